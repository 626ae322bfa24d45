import formulaic
import numpy as np
import pandas as pd
import pytest

from pyinla import PyINLAError, PyINLAWarning, group
from pyinla.formula import compile_model, control


def fixed(formula, data, **options):
    return compile_model(formula, data, **options).parts.fixed


@pytest.mark.parametrize(
    "right",
    [
        *("1", "x + a", "a + b - 1", "0 + x + a", "a*b", "a:b", "a:b - 1", "x:a", "x*a + z", "a/b", "x %in% a"),
        *("x:z + z + x", "(x + z + b)**2", "a*b*x", "x*z - x:z", "(x + z):b", "log(x/4)*z", "np.sqrt(x) + I(z**2)"),
        *("C(k)", "C(k):b + x", "C(a, contr.sum)", "C(a, contr.treatment(base='mid'))", "C(k, contr.helmert)*x"),
        *("C(k, levels=[3, 1, 2, 4])", "center(x) + scale(z)", "poly(x, 3)", "poly(x, 2, raw=True):b", "bs(x, df=5)"),
        *("cr(x, df=4) - 1", "cc(x, df=3) - 1", "C(k, contr.poly)"),
    ],
)
def test_design_is_formulaics(table, right):
    want = formulaic.model_matrix(right, table, context={})
    got = fixed(f"y ~ {right}", table)
    assert list(got.names) == list(want.columns)
    np.testing.assert_allclose(got.design.toarray(), want.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("I(-x^2)", lambda d: -(d.x**2)),
        ("I(2^-x)", lambda d: 2.0**-d.x),
        ("I(x^2^0.5)", lambda d: d.x ** (2**0.5)),
        ("I(x - z - 1)", lambda d: d.x - d.z - 1),
        ("I(x / 2 * z)", lambda d: d.x / 2 * d.z),
        ("I(t %% 3 + t %/% 3)", lambda d: d.t % 3 + d.t // 3),
        ("I(x > 2 & !(z < 0) | k == 1)", lambda d: (d.x > 2) & (d.z >= 0) | (d.k == 1)),
        ("I(a %in% c('low', 'mid'))", lambda d: d.a != "high"),
        ("ifelse(b == 'u', x, 0)", lambda d: d.x * (d.b == "u")),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("I((t * 1000000)^4)", lambda d: (d.t * 1e6) ** 4),
        ("I((x - mean(x)) / sd(x))", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("I(x - x.mean())", lambda d: d.x - d.x.mean()),
        ("as.numeric(factor(a))", lambda d: d.a.map({"high": 1, "low": 2, "mid": 3})),
        ("I(c(5, 6, 7, 9)[k - 1])", lambda d: d.k.map({1: 5, 2: 6, 3: 7, 4: 9})),
        ("I({'u': 2, 'v': 7}[b])", lambda d: d.b.map({"u": 2, "v": 7})),
        ("I(1:48)", lambda d: np.arange(1, 49)),
        ("I(a in {'low': 0, 'mid': 0})", lambda d: d.a != "high"),
        ("scale(x, center=(x > 0).all())", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("I(x * (k.astype('int8') @ t.astype('int8')))", lambda d: d.x * (d.k * d.t).sum()),
        ("seq(to=10, length.out=48)", lambda d: np.arange(-37, 11)),
        ("seq(95, by=-2)", lambda d: np.arange(95, 0, -2)),
        ("seq(49, from=2)", lambda d: np.arange(2, 50)),
        ("seq(1, 48, length.out=48)", lambda d: np.arange(1, 49)),
        ("pmax(z, 0)", lambda d: d.z.clip(lower=0)),
    ],
)
def test_expressions(table, text, truth):
    np.testing.assert_allclose(fixed(f"y ~ 0 + {text}", table).design.toarray()[:, 0], np.asarray(truth(table), float))


def test_factors_in_r_spelling(table):
    names = fixed('y ~ factor(k / 1) + relevel(factor(a), ref="mid")', table).names
    assert names[1:4] == ("factor(k / 1)[T.2]", "factor(k / 1)[T.3]", "factor(k / 1)[T.4]")
    assert [name.rpartition(")")[2] for name in names[4:]] == ["[T.high]", "[T.low]"]


def test_priors_by_name(table):
    default = fixed("y ~ x", table)
    assert (default.mean.tolist(), default.precision.tolist()) == ([0, 0], [0, 0.001])
    settings = {"prec": {"alow": 7, "a": 2, "log(x/4)": 3, "default": 5}, "prec.intercept": 1, "mean": 4}
    chosen = fixed("y ~ a + log(x/4) + z", table, control_fixed=settings)
    assert (chosen.mean.tolist(), chosen.precision.tolist()) == ([0, 4, 4, 4, 4], [1, 7, 2, 3, 5])
    with pytest.warns(PyINLAWarning, match="both in prec and as prec_intercept"):
        assert fixed("y ~ 1", table, control_fixed={"prec": {"Intercept": 1}, "prec_intercept": 2}).precision == 1


@pytest.mark.parametrize(
    ("right", "in_r"),
    [  # in R: colnames(model.matrix(~ right - 1, table))
        ("M", ["M1", "M2"]),
        ("M:b", ["M1:bu", "M2:bu", "M1:bv", "M2:bv"]),
        ("poly(x, 2)", ["poly(x, 2)1", "poly(x, 2)2"]),
        ("poly(x, 2, raw=TRUE)", ["poly(x, 2, raw = TRUE)1", "poly(x, 2, raw = TRUE)2"]),
        ("cbind(x, z)", ["cbind(x, z)x", "cbind(x, z)z"]),
        ("factor(k %% 2)", ["factor(k%%2)0", "factor(k%%2)1"]),
        ("factor(z > 0)", ["factor(z > 0)FALSE", "factor(z > 0)TRUE"]),
        ("b + I(z > 0)", ["bu", "bv", "I(z > 0)TRUE"]),
        ("b + C(a, contr.poly)", ["bu", "bv", "C(a, contr.poly).L", "C(a, contr.poly).Q"]),
    ],
)
def test_columns_by_their_names_in_r(table, right, in_r):
    places = {name: k + 1 for k, name in enumerate(in_r)}
    options = {"control_fixed": {"mean": places}, "context": {"M": table[["x", "z"]].to_numpy()}}
    assert fixed(f"y ~ {right} - 1", table, **options).mean.tolist() == list(places.values())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prec_intercep": 1}, "Did you mean 'prec_intercept'"),
        ({"prec": {"xx": 1}}, "Did you mean 'x'"),
        ({"prec": -1}, "negative"),
        ({"mean": np.inf}, "finite"),
        ({"mean": [1, 2]}, "finite number"),
        ({"prec.intercept": 1, "prec_intercept": 2}, "twice"),
    ],
)
def test_bad_priors(table, settings, message):
    with pytest.raises(PyINLAError, match=message):
        fixed("y ~ x", table, control_fixed=settings)


def test_control_leaves_values_alone():
    given = {"int.strategy": {"a.b": 1}}
    assert control("control_inla", given, ["int_strategy"]) == {"int_strategy": {"a.b": 1}}


def test_collinear_columns(table):
    formula = "y ~ x + z + I(2 * x + 1)"
    with pytest.warns(PyINLAWarning, match=r"'Intercept', 'x', 'I\(2 \* x \+ 1\)' are collinear.*prior"):
        fixed(formula, table)
    with pytest.raises(PyINLAError, match=r"'Intercept', 'x', 'I\(2 \* x \+ 1\)' .*improper"):
        fixed(formula, table, control_fixed={"prec": 0})
    assert len(fixed("y ~ I(t + 2000) + I((t + 2000)^2) + I(x * 1e9)", table, control_fixed={"prec": 0}).names) == 4


def test_level_without_an_observed_response(table):
    with pytest.warns(PyINLAWarning, match=r"'a\[T.low\]' is zero in every observed row"):
        fixed("y ~ a", table.assign(y=table.y.where(table.a != "low")))


def test_group_gives_medians_of_right_closed_bins():
    x = pd.Series([0, 1, 2, 5, np.nan, 6, 10], index=list("abcdefg"))
    pd.testing.assert_series_equal(group(x, 2), pd.Series([1.5, 1.5, 1.5, 1.5, np.nan, 8, 8], index=x.index))
    np.testing.assert_array_equal(group([0, 1, 10], n=5, idx_only=True), [1, 1, 5])
    x = np.random.default_rng(0).exponential(size=200)
    bins = pd.cut(x, np.quantile(x, [0, 0.625 / 3.25, 0.5, 2.625 / 3.25, 1]), include_lowest=True)  # R: ppoints(3)
    want = pd.Series(x).groupby(bins, observed=True).transform("median")
    np.testing.assert_allclose(group(x, 4, "quantile"), want)


@pytest.mark.parametrize("right", ["big:x", "x:I(x > 2)", "big:a", "big:x:z + x + z"])
def test_a_boolean_without_its_margin_gets_a_warning(table, right):
    with pytest.warns(PyINLAWarning, match="R would fit both cases"):
        fixed(f"y ~ {right}", table.assign(big=table["z"] > 0))


@pytest.mark.parametrize("right", ["big*x", "x + big:x", "a + big:a", "big*a*x"])
def test_a_boolean_with_its_margin_spans_what_a_factor_does(table, right):
    data = table.assign(big=table["z"] > 0)
    ours, as_factor = (fixed(f"y ~ {each}", data).design.toarray() for each in (right, right.replace("big", "C(big)")))
    assert ours.shape[1] == as_factor.shape[1] == np.linalg.matrix_rank(np.hstack([ours, as_factor]))
