import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyinla
from pyinla import PyINLAError, PyINLAWarning
from pyinla.formula import compile_model

CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)


def terms(right, data, **context):
    return compile_model(f"y ~ {right}", data, context=context).parts.terms


def test_two_spellings_have_one_meaning(table):
    pasted = 'f(t, model="rw2", scale.model=TRUE, hyper=list(prec=list(prior="pc.prec", param=c(1, 0.01))))'
    python = 'f(t, model="rw2", scale_model=True, hyper={"prec": pyinla.priors.pc_prec(1, 0.01)})'
    first, second = (terms(text, table)[0].component for text in (pasted, python))
    theta = np.array([0.3])
    np.testing.assert_array_equal(first.values(theta), second.values(theta))
    assert first.log_prior(theta)[0] == second.log_prior(theta)[0] == pyinla.priors.pc_prec(1, 0.01).log_density(0.3)


def test_a_repeated_term_is_kept_with_a_warning(table):
    with pytest.warns(PyINLAWarning, match=r"f\(k\) is repeated"):
        assert [term.name for term in terms('f(k, model="iid") + f(k, model = "iid")', table)] == ["k", "k.2"]
    assert len(terms('f(k) + f(k, name="again")', table)) == 2


def test_names(table):
    found = terms('f(k) + f(k, x) + f(t, name="k.2") + f(inla.group(x, n=5), model="rw1")', table)
    assert [term.name for term in found] == ["k", "k.3", "k.2", "inla.group(x, n=5)"]
    with pytest.raises(PyINLAError, match="no other term"):
        terms('f(k, name="u") + f(t, name="u")', table)


def test_weight_and_missing_index(table):
    want = np.eye(4)[table.k - 1] * table.x.to_numpy()[:, None]
    table.loc[2, ["k", "x"]], want[2] = np.nan, 0
    np.testing.assert_array_equal(terms("f(k, x)", table)[0].design.toarray(), want)


def test_long_ids_keep_their_digits(table):
    table["id"] = (table.k + 2**60).astype("Int64").where(table.index > 0)
    assert terms("f(id)", table)[0].component.size == 4
    specification = compile_model("y ~ f(id)", table.assign(id=table.k + 2**60)).specification
    assert specification.extended(table[:2]).parts.terms[0].component.size == 4
    for right in "f(id)", "0 + factor(id)":
        with pytest.warns(PyINLAWarning, match="ids may have become one"):
            terms(right, table.assign(id=table.k + 2.0**60))
    unsigned = pd.array([2**63, 1] * 24, "UInt64")
    assert compile_model("y ~ 0 + id", table.assign(id=unsigned)).parts.fixed.design[0, 0] == 2.0**63


def test_range_ends_and_values(table):
    data = table.assign(n=table.k)
    assert terms('f(t, model="rw1", values=1:n)', data, n=12)[0].component.size == 12
    assert terms('f(t, model="rw1", values=1:max(t))', data, t=20)[0].component.size == 8


def test_replicates_vary_slowest(table):
    design = terms("f(k, replicate=b)", table)[0].design.toarray()
    np.testing.assert_array_equal(design, np.eye(8)[table.k - 1 + 4 * (table.b == "v")])


def test_copy(table):
    copy, source = terms('f(I(5 - k), x, name="back", copy="k") + f(k)', table)
    assert (copy.source, source.name, copy.hyper[0].fixed, copy.hyper[0].default) == ("k", "k", True, 1)
    np.testing.assert_array_equal(copy.design.toarray(), np.eye(4)[4 - table.k] * table.x.to_numpy()[:, None])
    for freed in ("fixed=FALSE", "hyper=list(beta=list(fixed=FALSE))"):
        assert not terms(f'f(k) + f(k, x, copy="k", {freed})', table)[1].hyper[0].fixed
    with pytest.warns(PyINLAWarning, match="fixed both in hyper= and beside it"):
        terms('f(k) + f(k, x, copy="k", fixed=TRUE, hyper=list(beta=list(fixed=FALSE)))', table)
    with pytest.raises(PyINLAError, match="Did you mean 'k'"):
        terms('f(k) + f(t, copy="kk")', table)
    with pytest.raises(PyINLAError, match="constr"):
        terms('f(k) + f(k, copy="k", constr=TRUE)', table)


def test_correlated_coefficients(table):
    (term,) = terms('f(k, cbind(z, x), model="besag", graph=g)', table, g=CHAIN)
    regions = np.eye(4)[table.k - 1]
    want = np.hstack([regions * table[[name]].to_numpy() for name in ("z", "x")])
    np.testing.assert_array_equal(term.design.toarray()[:, term.component.tables()[""][0]], want)


@pytest.mark.parametrize("model", ["besag", "bym2"])
def test_projector(table, model):
    matrix = np.random.default_rng(0).uniform(size=(48, 4))
    formula = f'y ~ f(field, model="{model}", graph=g, A.local=A)'
    compiled = compile_model(formula, table, context={"g": CHAIN, "A": sparse.csr_array(matrix)})
    (term,) = compiled.specification.extended({"A": matrix[:2]}).parts.terms
    by_index = terms(f'f(k, model="{model}", graph=g)', table.iloc[:4], g=CHAIN)[0].design.toarray()
    np.testing.assert_allclose(term.design.toarray(), np.vstack([matrix, matrix[:2]]) @ by_index)
    for context, message in [({"A": matrix[:, :3]}, "3 columns"), ({"A": matrix[1:]}, "48 rows")]:
        with pytest.raises(PyINLAError, match=message):
            compile_model(formula, table, context={"g": CHAIN} | context)
    with pytest.raises(PyINLAError, match="would be ignored"):
        compile_model(formula, table.assign(field=1), context={"g": CHAIN, "A": matrix})


def test_errors_name_the_term(table):
    for right in ('f(k, model="rw3")', "f(k, konstr=TRUE)", 'f(k, model="besag", graph=absent)'):
        with pytest.raises(PyINLAError, match=r"f\(k\)|'k'"):
            terms(right, table)


def test_linear_combinations(table):
    lincomb = {"one": {"x": 2, "(Intercept)": 1, "b": {"v": -1}}, "two": {"k": [1, np.nan, 0, 3], "a": [5, 6]}}
    compiled = compile_model('y ~ x + a + f(k) + f(k, copy="k") + f(b)', table, lincomb=lincomb)
    assert compiled.combination_names == ("one", "two")
    want = [[0, 0, 0, 0, 0, -1, 1, 2, 0, 0], [1, 0, 0, 3, 0, 0, 0, 0, 5, 6]]
    np.testing.assert_array_equal(compiled.parts.combinations.toarray(), want)
    frame = pd.DataFrame({"x": [1, 2]}, index=["p", "q"])
    assert compile_model("y ~ x", table, lincomb=frame).parts.combinations.toarray().tolist() == [[0, 1], [0, 2]]
    for labels in ["mid", "low"], ["a[T.mid]", "a[T.low]"]:
        compiled = compile_model("y ~ a", table, lincomb={"one": {"a": pd.Series([5, 6], labels)}})
        assert compiled.parts.combinations.toarray().tolist() == [[0, 6, 5]]
    for bad, message in [
        ({"xx": 1}, "Did you mean 'x'"),
        ({"k": {9: 1}}, "labelled 9"),
        ({"k": [1]}, "4 weights"),
        ({"k": {1: [1, 2]}}, "one number for each"),
    ]:
        with pytest.raises(PyINLAError, match=f"lincomb 'bad'.*{message}"):
            compile_model("y ~ x + f(k)", table, lincomb={"bad": bad})


def test_labels_with_dots_are_not_options(table):
    data = table.assign(b=table.b.map({"u": "St. Ives", "v": "St. Just"}))
    towns = {"St. Ives": ["St. Just"], "St. Just": ["St. Ives"]}
    right = 'f(b, model="besag", graph=g) + f(k, group=b, control.group=list(model="besag", graph=g))'
    assert [term.component.size for term in terms(right, data, g=towns)] == [2, 8]
