import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyinla import PyINLAError, PyINLAWarning, surv
from pyinla.formula import compile_model


def log_densities(compiled, k=0, theta=()):
    response = compiled.parts.responses[k]
    return response.likelihood.log_density(compiled.parts.offset[response.rows], np.array(theta))


def test_every_way_to_give_an_exposure(table):
    for formula, options in [
        ("y ~ 1", {"E": "E"}),
        ("y ~ 1", {"E": table.E}),
        ("y ~ 1", {"E": table.E.tolist()}),
        ("y ~ 1", {"offset": np.log(table.E)}),
        ("y ~ offset(log(E))", {}),
        ("y ~ offset(log(E) / 2) + offset(log(E) / 2 - 1)", {"offset": 1}),
    ]:
        got = log_densities(compile_model(formula, table, "poisson", **options))
        np.testing.assert_allclose(got, stats.poisson.logpmf(table.y, table.E))


def test_a_repeated_offset_counts_twice_with_a_warning(table):
    for _ in range(2):  # the second time, the formula comes from a cache
        with pytest.warns(PyINLAWarning, match=r"offset\(z\) is repeated"):
            compiled = compile_model("y ~ offset(z) + offset(x) + offset( z )", table)
    np.testing.assert_allclose(compiled.parts.offset, 2 * table.z + table.x)


def test_a_wrong_link_for_new_rows_does_not_blame_control_predictor(table):
    with pytest.raises(PyINLAError, match=r"^link is the number of a family, from 1 to 1, but is 2\.$"):
        compile_model("y ~ 1", table).specification.extended(table, link=2)


def test_a_prediction_row_needs_no_exposure_or_weight(table):
    table.loc[0, ["y", "E", "x"]] = np.nan
    (response,) = compile_model("y ~ 1", table, "poisson", E="E", weights="x").parts.responses
    np.testing.assert_array_equal(response.rows, np.arange(1, 48))
    np.testing.assert_array_equal(response.weights, table.x[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"E": "E"}, "does not use E"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "poisson", "E": "e"}, "Did you mean 'E'"),
        ({"family": "poisson", "E": [1, 2]}, "48 rows"),
        ({"family": ["poisson", "poisson"]}, "one family for each"),
        ({"weights": "z"}, "negative in rows"),
        ({"na_action": "dorp"}, "Did you mean 'drop'"),
        ({"control_hazard": {"n.intervals": 3}}, "only for"),
        ({"control_predictor": {"A": np.eye(48)}}, "A_local"),
        ({"control_predictor": {"link": 0}}, "from 1 to 1"),
        ({"control_family": {1: 2}}, "Unknown key"),
        ({"control_family": {"variant": np.arange(2)}}, "no variant"),
        ({"control_family": [{}, {}]}, "one dict for each"),
    ],
)
def test_faulty_arguments(table, options, message):
    with pytest.raises(PyINLAError, match=message):
        compile_model("y ~ 1", table, **options)


def test_several_likelihoods():
    data = {"n": [3, None, None, 1], "w": [None, 0.5, None, None], "E": [2, None, None, 4], "l": [None, 1, 2, None]}
    model = ("cbind(n, w) ~ 1", data, ["poisson", "gaussian"])
    compiled = compile_model(*model, E="E", control_predictor={"link": "l"})
    assert [response.rows.tolist() for response in compiled.parts.responses] == [[0, 3], [1]]
    assert compiled.family_of_row.tolist() == [0, 1, 1, 0]
    np.testing.assert_allclose(log_densities(compiled), stats.poisson.logpmf([3, 1], [2, 4]))
    np.testing.assert_allclose(log_densities(compiled, 1, [0.0]), stats.norm.logpdf([0.5]))
    assert compiled.specification.extended({"l": [1, 2]}).family_of_row[4:].tolist() == [0, 1]
    with pytest.warns(PyINLAWarning, match="none observes row 2"):
        compile_model(*model)
    with pytest.raises(PyINLAError, match="More than one response is observed in rows 0, 3"):
        compile_model("cbind(n, E) ~ 1", data, ["poisson", "gaussian"])


SUBJECTS = pd.DataFrame(
    {
        "time": [0.5, 2.0, np.nan, 3.7, 4.0, 1.8],
        "event": [1, 1, 1, 0, 1, 1],
        "entry": [0, 1.0, 0, 0.3, 0, 1.2],
        "x": [0.3, -1, 2, 0.5, 1, 0],
        "s": list("ppqqpq"),
    }
)


def test_coxph_has_the_piecewise_exponential_likelihood():
    hazard = {"n.intervals": 4, "strata.name": "s"}
    formula = "inla.surv(time, event, truncation=entry) ~ x + offset(x / 2)"
    compiled = compile_model(formula, SUBJECTS, "Cox.PH", control_hazard=hazard)
    parts, (baseline,), (response,) = compiled.parts, compiled.parts.terms, compiled.parts.responses
    assert baseline.name == "baseline.hazard"
    assert not baseline.design[compiled.reported_rows].nnz
    np.testing.assert_array_equal(parts.fixed.design.toarray()[:, 1], SUBJECTS.x[compiled.data_row_of])

    def ours(beta, levels):
        eta = parts.offset + parts.fixed.design @ beta + baseline.design @ levels.ravel()
        densities = response.likelihood.log_density(eta[response.rows], np.empty(0))
        return np.bincount(compiled.data_row_of[response.rows], densities)[[0, 1, 3, 4, 5]]

    def truth(beta, levels):
        for row in SUBJECTS.dropna().itertuples():
            log_hazard = beta[0] + (beta[1] + 0.5) * row.x + levels[int(row.s == "q")]
            middles = np.arange(row.entry + 0.05, row.time, 0.1)
            cumulative = 0.1 * np.exp(log_hazard[middles.astype(int)]).sum()
            yield row.event * log_hazard[int(np.ceil(row.time)) - 1] - cumulative

    rng = np.random.default_rng(0)
    points = [(rng.normal(size=2), rng.normal(size=(2, 5))) for _ in range(2)]
    first, second = (ours(*point) - list(truth(*point)) for point in points)
    np.testing.assert_allclose(first, second, atol=1e-9)  # they differ by a constant
    more = compiled.specification.extended({"x": [7.0]})
    assert more.parts.fixed.design.toarray()[more.reported_rows[-1]].tolist() == [1, 7]


def test_faulty_coxph():
    for formula, options, message in [
        ("time ~ x", {}, "inla.surv"),
        ("inla.surv(time, event + 1) ~ x", {}, "right censoring"),
        ("inla.surv(time, 0) ~ x", {}, "Every time is censored"),
        ("inla.surv(time - 0.5, event) ~ x", {}, "row 0"),
        ("outcome ~ x", {"control_hazard": {"cutpoints": [0, 1, 2]}}, "largest time, 4"),
        ("outcome ~ x", {"E": 2}, "does not use E"),
    ]:
        with pytest.raises(PyINLAError, match=message):
            compile_model(formula, SUBJECTS, "coxph", context={"outcome": surv(SUBJECTS.time)}, **options)
