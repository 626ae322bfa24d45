"""The arguments of f()."""

import numpy as np
import pandas as pd
import pytest

import pyinla
from pyinla import PyINLAError, PyINLAWarning, inla, priors, register_component
from pyinla.components import Custom, create
from pyinla.components.registry import REGISTRY

INDEX = pd.Series([1, 2, 3, 4])
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("besga", {}, "Did you mean 'besag'"),
        ("rw1", {"scalemodel": True}, "Did you mean 'scale_model'"),
        ("iid", {"graph": CHAIN}, "argument for model 'iid': 'graph'"),
        ("besag", {}, "needs graph="),
        ("rw1", {"cyclic": "no"}, "True or False"),
        ("iid", {"n": 2.5}, "whole number"),
        ("iid", {"values": [1, 1]}, "repeats 1"),
        ("iid", {"values": {1, 2, 3, 4}}, "list of the nodes"),
        ("iid", {"values": [[1], [2, 3]]}, "list of the nodes"),
        ("iid", {"group": pd.Series([[1], [2], [1], [2]])}, "one label in each row"),
        ("iid", {"extraconstr": {"A": np.eye(4)[:2], "e": [[1], [2, 3]]}}, "e of extraconstr"),
        ("rw1", {"values": [1, 3, 2, 4]}, "increasing"),
        ("bym2", {"graph": CHAIN, "scale_model": False}, "always scaled"),
        ("bym", {"graph": CHAIN, "constr": False, "extraconstr": {"A": np.ones(8)}}, "needs constr=True"),
        ("besag", {"graph": CHAIN, "rankdef": 2}, "1 null directions"),
        ("rw1", {"extraconstr": {"A": np.ones(4), "e": 1}}, "contradict"),
        ("iid", {"extraconstr": {"A": np.ones(3), "e": 0}}, "one per node: 4"),
        ("iid", {"extraconstr": {"A": np.eye(4)}}, "none of the 4 nodes free"),
        ("iid", {"control_group": {"model": "ar1"}}, "needs group="),
        ("iid", {"group": INDEX, "control_group": {"model": "ar1", "cyclik": True}}, "Did you mean 'cyclic'"),
        ("iid", {"group": INDEX, "control_group": {"model": "exchangable"}}, "Did you mean 'exchangeable'"),
        ("iid", {"group": INDEX, "coefficients": ["a", "b"]}, "cannot have a group"),
        ("iid", {"initial": [1, 2]}, "1 hyperparameters"),
        ("iid", {"initial": 1, "hyper": {"prec": {"initial": 2}}}, "both in hyper="),
        ("iid", {"fixed": True, "hyper": {"prec": {"fixed": False}}}, "both in hyper="),
        ("iid2d", {"n": 5}, "multiple of 2"),
    ],
)
def test_errors_name_the_term(model, options, message):
    with pytest.raises(PyINLAError, match=rf"f\(term\).*{message}"):
        create(model, INDEX, name="term", **options)


def test_shorthands_run_through_the_hyperparameters():
    tau, rho = create("ar1", INDEX, name="t", initial=np.array([1.0, 2]), fixed=[False, True], param=[3, 4, 5, 6]).hyper
    assert (tau.initial, tau.fixed, tau.prior) == (1, False, priors.loggamma(3, 4))
    assert (rho.initial, rho.fixed, rho.prior) == (2, True, priors.normal(5, 6))
    assert create("iid", INDEX, name="t", prior="pc.prec", param=[1, 0.1]).hyper[0].prior == priors.pc_prec(1, 0.1)
    assert not create("ar1", INDEX, name="t").hyper[1].fixed


def test_only_one_scale_of_a_product_is_free():
    def free(**options):
        return [hyper.name.format("t") for hyper in create("iid", INDEX, name="t", **options).hyper if not hyper.fixed]

    assert free(group=INDEX, control_group={"model": "rw1"}) == ["Precision for t"]
    assert free(group=INDEX, control_group={"model": "ar1"}) == ["Precision for t", "GroupRho for t"]
    assert free(group=INDEX, control_group={"model": "ar1", "hyper": {"theta": {"fixed": True}}}) == ["Precision for t"]
    precisions = [f"Precision for t ({name})" for name in "xab"]
    assert free(coefficients=list("xab")) == [*precisions, "Rho x:a for t", "Rho x:b for t", "Rho a:b|x for t"]


def test_a_prior_for_the_fixed_scale_of_a_group_model_is_warned_of():
    def grouped(**settings):
        control = {"model": "rw1", "hyper": {"prec": {"prior": priors.pc_prec(1, 0.01), **settings}}}
        return create("iid", INDEX, name="t", group=INDEX, control_group=control)

    assert not grouped(fixed=False).hyper[1].fixed
    with pytest.warns(PyINLAWarning, match="control_group.*'prec' is fixed by default"):
        grouped()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("iid", lambda ids: {"extraconstr": {"A": pd.Series([1.0, 0, 0, 0], ids)}}),
        ("generic0", lambda ids: {"Cmatrix": pd.DataFrame(np.diag([1.0, 2, 3, 4]), columns=ids.astype(str))}),
        ("propercar", lambda ids: {"C": pd.DataFrame(CHAIN, ids, ids), "M": np.ones(4)}),
        ("propercar", lambda ids: {"C": CHAIN, "M": pd.Series(1.0, ids)}),
    ],
)
def test_a_table_whose_labels_are_in_another_order_is_warned_of(model, options):
    create(model, INDEX, name="t", **options(pd.Index([1, 2, 3, 4])))
    with pytest.warns(PyINLAWarning, match="by position.*another order"):
        create(model, INDEX, name="t", **options(pd.Index([3, 1, 2, 4])))


def test_the_labels_of_a_constraint_on_all_groups_are_checked_in_a_formula():
    data = pd.DataFrame({"i": list("aabb"), "k": [1, 2, 1, 2], "y": [0.3, 1, -1, 2]})
    sums = {"A": pd.Series([1.0, 1, 0, 0], pd.MultiIndex.from_frame(data[["i", "k"]]))}
    formula = "y ~ f(i, replicate=k, extraconstr=sums, initial=0, fixed=True)"
    with pytest.warns(PyINLAWarning, match="A of extraconstr is read by position"):
        inla(formula, data, context={"sums": sums}, control_family={"hyper": {"prec": {"fixed": True}}})


def test_the_constraints_of_an_interaction_stay_sparse():
    component = create("rw1", None, name="t", n=300, ngroup=12, control_group={"model": "rw1"})
    assert component.constraints.shape[0] == len(component.pins) == 300 + 12 - 1
    assert component.constraints.nnz < 2 * component.size


def test_z_and_linear_designs():
    Z = pd.DataFrame({"a": [1.0, 2, 0], "b": [0.0, 3, 4]})
    component = create("z", pd.Series([3, 1]), name="z", Z=Z)
    assert component.project(pd.Series([3, None, 1])).toarray().tolist() == [[0, 4], [0, 0], [1, 0]]
    assert list(component.tables()[""][1]) == ["a", "b"]
    assert create("linear", INDEX, name="x").project(pd.Series([2.5, None])).toarray().tolist() == [[2.5], [0]]
    with pytest.raises(PyINLAError, match="one column"):
        create("linear", INDEX, name="x").project(np.ones((4, 2)))


def test_registering(monkeypatch):
    class Noise(Custom):
        hyper = (priors.precision(),)

        def precision(self, theta):
            return np.exp(theta[0]) * np.eye(self.size) + (theta[0] > 3) * CHAIN

    monkeypatch.setitem(REGISTRY, "noise", Noise)
    register_component("noise", Noise)
    component = create("noise", INDEX, name="t", constr=True)
    assert component.log_determinant(np.array([2.0]))[0] == pytest.approx(6)
    with pytest.raises(PyINLAError, match="pattern must not depend on theta"):
        component.values(np.array([4.0]))
    with pytest.raises(PyINLAError, match="built in"):
        register_component("iid", Noise)


def test_a_constraint_on_a_slope_counts_in_any_unit_of_time():
    times = np.sort(np.random.default_rng(0).random(12))
    formula = 'y ~ f(t, model="crw2", extraconstr=flat_start, initial=log_precision, fixed=True)'
    noise, fits = {"hyper": {"prec": {"initial": 4, "fixed": True}}}, []
    for unit in (1, 1e10):
        context = {"flat_start": {"A": np.eye(24)[[12]], "e": [0]}, "log_precision": 3 * np.log(unit) - 3}
        data = {"t": times * unit, "y": np.cos(4 * times)}
        fits.append(pyinla.inla(formula, data, control_family=noise, context=context))
    assert fits[1].mlik == pytest.approx(fits[0].mlik, abs=1e-4)


def test_a_masked_matrix_is_refused():
    masked = np.ma.masked_equal([[2.0, -9999.0], [-9999.0, 2.0]], -9999)
    with pytest.raises(PyINLAError, match=r"nan at \[0, 1\]"):
        pyinla.inla('y ~ f(i, model="generic0", Cmatrix=C)', {"y": [1, 2], "i": [1, 2]}, context={"C": masked})
