import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pyinla import PyINLAError, PyINLAWarning
from pyinla.likelihoods import Observations, create, surv

ETA = 0.3
FAMILIES = [
    ("exponentialsurv", [], stats.expon(scale=np.exp(-ETA))),
    ("weibullsurv", [10 * np.log(1.7)], stats.weibull_min(1.7, scale=np.exp(-ETA / 1.7))),
    ("lognormalsurv", [np.log(4)], stats.lognorm(0.5, scale=np.exp(ETA))),
    ("loglogisticsurv", [np.log(2.5)], stats.fisk(2.5, scale=np.exp(ETA / 2.5))),
]


@pytest.mark.parametrize(("family", "theta", "truth"), FAMILIES, ids=[row[0] for row in FAMILIES])
@pytest.mark.parametrize(("entry", "time", "end"), [(0, 0.5, 0.9), (0.2, 0.5, 3), (2, 3, 4), (0.2, 0.5, np.inf)])
def test_every_kind_of_censoring_with_truncation(family, theta, truth, entry, time, end):
    likelihood = create(family, Observations(surv(np.full(5, time), range(5), end, entry)))
    late, now, early = truth.sf([end, time, entry])
    expected = [now, truth.pdf(time), early - now, now - late, truth.pdf(time) * early / (early - late)]
    eta, theta = np.full(5, ETA), np.array(theta)
    np.testing.assert_allclose(np.exp(likelihood.log_density(eta, theta)), np.array(expected) / early, rtol=1e-9)
    np.testing.assert_allclose(likelihood.cdf(eta, theta)[[1, 4]], (early - now) / np.array([early, early - late]))


def test_time_zero():
    likelihood = create("exponentialsurv", Observations(surv([0, 0, 0], [0, 1, 3], 2)))
    expected = [0, ETA, stats.expon.logcdf(2 * np.exp(ETA))]
    np.testing.assert_allclose(likelihood.log_density(np.full(3, ETA), np.empty(0)), expected)
    with pytest.raises(PyINLAError, match="above 0, but row 1"):
        create("weibullsurv", Observations(surv([0, 0], [0, 1])))


def test_a_narrow_chance_keeps_its_logarithm():
    likelihood = create("exponentialsurv", Observations(surv([2, 2], 3, 5)))
    value, slope, _, _ = likelihood.derivatives(np.array([-700.0, 10.0]), np.empty(0))
    np.testing.assert_allclose(value, [np.log(3) - 700, -2 * np.exp(10)], rtol=1e-12)
    np.testing.assert_allclose(slope, [1, -2 * np.exp(10)], rtol=1e-12)


def test_rows_are_selected_and_missing_ones_marked():
    response = surv(pd.Series([1, None, 3, 4], dtype="Int64"), pd.Series([True, True, None, False], dtype="boolean"))
    assert len(response) == 4
    assert response.missing.tolist() == [False, True, True, False]
    kept = response[~response.missing]
    assert (kept.time.tolist(), kept.event.tolist()) == ([1, 4], [1, 0])
    assert surv(np.ma.masked_equal([1, 9999], 9999)).missing.tolist() == [False, True]


def test_columns_in_different_orders():
    with pytest.warns(PyINLAWarning, match="event has another index"):
        surv(pd.Series([1, 2]), pd.Series([1, 0])[::-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": pd.Series([1, -2], index=["a", "b"])}, "row 'b' has -2"),
        ({"time": [1, np.inf]}, "finite"),
        ({"time": pd.Series(pd.to_timedelta([1, 2], unit="D"))}, "durations"),
        ({"time": [np.timedelta64(3, "D")]}, "durations"),
        ({"event": [1, 5]}, "0, 1, 2, 3 or 4"),
        ({"event": ["dead", "alive"]}, "numbers"),
        ({"event": [1, 0, 1]}, "one value for each row"),
        ({"event": [1, 3]}, "time2"),
        ({"event": [1, 4], "time2": 1.5}, "time2"),
        ({"time2": [3, 4]}, "ignored"),
        ({"truncation": [0, 3]}, "later than time"),
        ({"truncation": [0, np.nan]}, "0 or more"),
        ({"event": 2, "truncation": [0, 2]}, "left-censored"),
    ],
)
def test_impossible_times_are_refused(arguments, message):
    with pytest.raises(PyINLAError, match=message):
        surv(**{"time": [1, 2], **arguments})
