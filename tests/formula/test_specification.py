import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pyinla
from pyinla import PyINLAError, PyINLAWarning
from pyinla.formula import compile_model


def pickled(compiled):
    return pickle.loads(pickle.dumps(compiled.specification))


@pytest.mark.parametrize(
    "right",
    [
        *("a*x + factor(k)", "center(x) + scale(z)", "poly(x, 3)", "bs(x, df=5)", "I(x - mean(x))", "I(x / x.max())"),
        *("f(inla.group(x, n=6), model='rw1')", "C(a, contr.sum)", "I(s * x) + w", "f(b, x) + offset(z)"),
        "f(t, model='rw1', hyper={'prec': pyinla.priors.pc_prec(sd(y), 0.01)})",
    ],
)
def test_new_rows_are_coded_as_the_fitted_ones(table, right):
    scope = {"s": 2, "w": table.E.to_numpy(), "pyinla": pyinla, "unused": lambda: None}
    compiled = compile_model(f"y ~ {right}", table, scope=scope)
    new = table.assign(w=table.E).drop(columns="y").iloc[[7, 30]]
    old, more = compiled.parts, pickled(compiled).extended(new)
    rows = [*range(48), 7, 30]
    assert more.row_index.tolist() == rows
    assert more.parts.fixed.names == old.fixed.names
    assert more.parts.responses[0].rows.tolist() == list(range(48))
    np.testing.assert_allclose(more.parts.offset, old.offset[rows])
    for before, after in zip((old.fixed, *old.terms), (more.parts.fixed, *more.parts.terms), strict=True):
        np.testing.assert_allclose(after.design.toarray(), before.design.toarray()[rows], atol=1e-12)


def test_new_labels_of_a_term_become_nodes(table):
    table["b"] = pd.Categorical(table.b, ["v", "u"])
    (term,) = compile_model("y ~ f(b)", table).specification.extended({"b": ["w", "u", None]}).parts.terms
    assert term.design.toarray()[48:].tolist() == [[0, 0, 1], [0, 1, 0], [0, 0, 0]]


def test_faulty_new_data(table):
    specification = compile_model("y ~ a + x + f(k)", table, na_action="drop").specification
    good = {"a": ["low"], "x": [1.0], "k": [1]}
    for new, message in [
        (good | {"a": ["huge"]}, "'a' has the level 'huge'"),
        (good | {"x": [np.nan]}, "missing in row 0 of the new data"),
        (good | {"k": ["1"]}, "held numbers in the fit, but holds text"),
        ({"a": ["low"], "k": [1]}, "lacks the column 'x'"),
    ]:
        with pytest.raises(PyINLAError, match=message):
            specification.extended(new)


@pytest.mark.parametrize("name", ["shift", "center"])
def test_a_function_that_looks_at_all_rows_cannot_predict(table, name):
    compiled = compile_model(f"y ~ {name}(x)", table, context={name: lambda column: column - column.mean()})
    with pytest.raises(PyINLAError, match="changes for the fitted rows"):
        compiled.specification.extended({"x": [9.0]})
    with pytest.raises(PyINLAError, match="could not be pickled"):
        pickled(compiled).extended({"x": [9.0]})


def test_values_beyond_the_bins(table):
    with pytest.warns(PyINLAWarning, match="outermost bins"):
        compile_model("y ~ f(inla.group(x))", table).specification.extended({"x": [9.0]})


def test_exposures_and_offsets_of_new_rows(table):
    by_name = compile_model("y ~ 1", table, "poisson", E="E", offset="z").specification
    more = by_name.extended({"E": [5], "z": [2]})
    assert (more.row_values["E"][-1], more.parts.offset[-1]) == (5, 2)
    by_array = compile_model("y ~ 1", table, "poisson", E=table.E, offset=table.z).specification
    more = by_array.extended({"e": [5]}, E="e", offset=3)
    assert (more.row_values["E"][-1], more.parts.offset[-1]) == (5, 3)
    assert np.isnan(by_array.extended({"e": [5]}, offset=0).row_values["E"][-1])
    with pytest.raises(PyINLAError, match="Pass offset="):
        by_array.extended({"e": [5]})
    with pytest.raises(PyINLAError, match="Pass E="):
        by_array.with_data(table)
    np.testing.assert_array_equal(by_array.with_data(table, E="x", offset=0).row_values["E"], table.x)


def test_with_data_learns_afresh(table):
    formula, part = "y ~ a + center(x) + f(t, model=m, values=unique(t))", table[(table.a != "low") & (table.t < 6)]
    got = pickled(compile_model(formula, table, context={"m": "rw1"})).with_data(part).parts
    want = compile_model(formula, part, context={"m": "rw1"}).parts
    np.testing.assert_array_equal(got.fixed.design.toarray(), want.fixed.design.toarray())
    assert got.terms[0].component.size == 5


@pytest.mark.parametrize("right", ["I(x - x.mean())", "I(x).abs()", "np.arcsinh(x)", "own(x)"])
def test_code_is_flagged_and_runs_only_under_the_flag(table, right):
    specification = compile_model(f"y ~ {right}", table, scope={"np": np, "own": np.tanh}).specification
    assert specification.runs_user_code
    with pytest.raises(PyINLAError, match="may not"):
        replace(specification, runs_user_code=False).with_data(table)


def test_only_what_is_used_is_kept(table):
    scope = {"np": np, "pyinla": pyinla, "s": 2, "big": np.zeros(9)}
    formula = "y ~ np.log(s * x) + f(k, hyper={'prec': pyinla.priors.pc_prec(1, 0.01)})"
    specification = compile_model(formula, table, scope=scope).specification
    assert (specification.runs_user_code, specification.names) == (False, {"s": 2})
    assert set(specification.data) == {"y", "x", "k"}


def test_a_graph_file_is_read_once(table, tmp_path):
    path = tmp_path / "chain.graph"
    path.write_text("4\n1 1 2\n2 2 1 3\n3 2 2 4\n4 1 3\n")
    compiled = compile_model("y ~ f(k, model='besag', graph=path)", table, context={"path": path})
    path.unlink()
    assert pickled(compiled).extended({"k": [2]}).parts.terms[0].design.toarray()[-1].tolist() == [0, 1, 0, 0]


def test_a_date_is_the_same_node_as_its_timestamp(table):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.t, "D")
    specification = compile_model("y ~ f(day, model='rw1')", table.assign(day=days.dt.date)).specification
    (term,) = specification.extended({"day": days[:1]}).parts.terms
    np.testing.assert_array_equal(term.design.toarray()[-1], np.eye(8)[0])
    with pytest.raises(PyINLAError, match="Convert it"):
        specification.extended({"day": days[:1].dt.to_period("M")})
