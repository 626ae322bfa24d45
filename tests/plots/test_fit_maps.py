"""`plot_map` on regions: each number must land on its own region."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm
from shapely import box

import pyinla
from pyinla import PyINLAError
from pyinla.plots import choropleth

STRIP = geopandas.GeoDataFrame({"id": list("cabd")}, geometry=[box(k, 0, k + 1, 1) for k in (2, 0, 1, 3)])
CHAIN = pyinla.Graph.from_edges([("a", "b"), ("b", "c"), ("c", "d")])
HELD = {"prec": {"initial": 1, "fixed": True}}


def colours(ax):
    return np.ma.filled(ax.collections[0].get_array(), np.nan)


def from_the_west(ax):
    return colours(ax)[np.argsort([path.vertices[:, 0].min() for path in ax.collections[0].get_paths()])]


@pytest.fixture(scope="module")
def panel():
    data = pd.DataFrame({"id": list("dbca") * 2, "year": np.repeat([2020, 2021], 4), "y": [9, 2, 5, 1, 3, 8, 0, 20]})
    formula = 'y ~ f(id, model="bym2", graph=g, replicate=year, hyper=h)'
    hyper = HELD | {"phi": {"initial": 0, "fixed": True}}
    return data, pyinla.inla(formula, data, "poisson", context={"g": CHAIN, "h": hyper})


def test_a_bundled_graph_needs_no_argument(germany):
    data, fit = germany
    ax = pickle.loads(pickle.dumps(fit)).plot_map()
    risk = fit.summary_fitted_values["mean"].set_axis(data["region"])
    expected = colours(choropleth(pyinla.datasets.load_germany().geometry, risk))
    assert colours(ax) == pytest.approx(expected)
    assert isinstance(ax.collections[0].norm, LogNorm)
    assert ax.figure.axes[1].get_ylabel() == "Relative risk, posterior mean"

    data, graph = data.assign(region=data["region"] - 1), pyinla.datasets.load_germany().graph
    from_zero = pyinla.inla('Y ~ f(region, model="besag", graph=g)', data, "poisson", E="E", context={"g": graph})
    assert colours(from_zero.plot_map()) == pytest.approx(expected, rel=1e-4)


def test_another_graph_of_the_same_size_has_no_map():
    assert pyinla.datasets.map_of(pyinla.Graph.from_chain(544)) is None


@pytest.mark.parametrize("term", ["id", "id.spatial"])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, lambda m: m.mean),
        ({"statistic": "sd"}, lambda m: m.sd),
        ({"statistic": 0.8}, lambda m: m.quantile(0.8)),
        ({"exp": True}, lambda m: m.expect(np.exp)),
        ({"exp": True, "statistic": "0.025quant"}, lambda m: np.exp(m.quantile(0.025))),
        ({"exp": True, "exceeds": 1.5}, lambda m: 1 - m.cdf(np.log(1.5))),
    ],
)
def test_statistics_of_a_term(panel, term, options, expected):
    fit = panel[1]
    ax = fit.plot_map(term, geometry=STRIP, id_column="id", replicate=2021, colorbar=False, **options)
    assert from_the_west(ax) == pytest.approx([expected(fit.marginals_random[term][k, 2021]) for k in "abcd"], abs=2e-3)


def test_fitted_values_of_chosen_rows(panel):
    data, fit = panel
    shuffled = (data["year"] == 2021)[::-1]
    for region in None, "id", data["id"][::-1], list(data["id"]):
        ax = fit.plot_map("fitted", geometry=STRIP.set_index("id"), rows=shuffled, region=region, exceeds=4)
        assert from_the_west(ax) == pytest.approx(
            [1 - fit.marginals_fitted_values[k].cdf(4) for k in (7, 5, 6, 4)], abs=2e-3
        )


def test_rows_that_share_a_label_keep_their_own_quantiles(panel):
    data = panel[0][:4].set_axis([0, 0, 1, 1])
    fit = pyinla.inla("y ~ f(id, hyper=h)", data, "poisson", context={"h": HELD})
    ax = fit.plot_map("fitted", 0.975, geometry=STRIP.set_index("id"), colorbar=False)
    assert from_the_west(ax) == pytest.approx(fit.summary_fitted_values["0.975quant"].iloc[[3, 1, 2, 0]], rel=1e-3)


def test_a_lattice_is_numbered_down_its_columns():
    data = pd.DataFrame({"cell": np.arange(1, 13), "y": np.arange(12.0)})
    formula, held = 'y ~ f(cell, model="rw2d", nrow=3, ncol=4, hyper=h)', {"hyper": HELD}
    fit = pyinla.inla(formula, data, control_family=held, context={"h": HELD})
    assert colours(fit.plot_map()) == pytest.approx(np.arange(12).reshape(4, 3).T - 5.5, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate": 2020, "geometry": None}, "needs geometry="),
        ({}, "Choose a replicate"),
        ({"replicate": 1999}, "not 1999"),
        ({"replicate": 2020, "group": 1}, "has no group"),
        ({"term": "fitted"}, "have several rows"),
        ({"term": "fitted", "exp": True}, "response scale already"),
        ({"term": "fitted", "rows": [0, 1]}, "each of the 8 rows"),
        ({"term": "di"}, "Unknown term"),
        ({"statistic": "stdev"}, "Unknown statistic"),
        ({"statistic": 95}, "or a probability"),
        ({"statistic": "sd", "exceeds": 1}, "not both"),
        ({"exp": True, "exceeds": 0}, "positive with exp"),
        ({"replicate": 2020, "boundary": STRIP}, "Unknown argument .* 'boundary'"),
    ],
)
def test_refusals(panel, options, message):
    with pytest.raises(PyINLAError, match=message):
        panel[1].plot_map(**{"geometry": STRIP.set_index("id")} | options)
