"""Summaries, and the numbers that the pictures of a fit hold."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

import pyinla
from pyinla import PyINLAError
from pyinla.plots import band, forest, raster
from pyinla.plots.calibration import pit_histogram

HELD = {"prec": {"initial": 1, "fixed": True}}
NASTY = r"$\nosuch{$ <script>"


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(3)
    level = rng.integers(0, 6, 150)
    data = pd.DataFrame({"x": rng.normal(size=150), "id": np.array([NASTY, "_b", *"cdef"])[level]})
    data = data.assign(y=1 + data.x + rng.normal(size=6)[level] + rng.normal(0, 0.5, 150), g=[NASTY, "_a"] * 75)
    data = data.assign(t=np.repeat(np.arange(75) % 10, 2))
    data.loc[0, "y"] = np.nan
    formula = "y ~ x + g + f(id, hyper=pc, name=name) + f(t, model='rw1', replicate=g, hyper=held)"
    context = {"pc": {"prec": pyinla.priors.pc_prec(2, 0.05)}, "held": HELD, "name": NASTY}
    return data, pyinla.inla(formula, data, control_fixed={"mean": 0.5, "prec": 4}, context=context)


def numbers(text, label):
    return [float(each) for each in re.search(rf"^ +{re.escape(label)}  (.*)$", text, re.M)[1].split()]


def test_summary(mixed):
    fit = pyinla.Fit.__new__(pyinla.Fit)
    vars(fit).update({key: value for key, value in vars(mixed[1]).items() if key not in ("dic", "waic")})
    text = str(fit.summary())
    assert numbers(text, "x") == pytest.approx(fit.summary_fixed.loc["x"].tolist(), abs=1e-4)
    name = "for the Gaussian observations"
    precision, deviation = fit.marginals_hyperpar[f"Precision {name}"], numbers(text, f"Stdev {name}")
    assert deviation[0] == pytest.approx(precision.expect(lambda tau: tau**-0.5), abs=1e-4)
    assert deviation[2] == pytest.approx(precision.quantile(0.975) ** -0.5, abs=1e-4)
    assert "150, 1 of them predicted" in text and "10 × 2 replicates" in text and f"{fit.mlik:.2f}" in text
    assert "DIC" not in text and "dic" not in vars(fit)
    assert f"{fit.waic.value:.2f}" in str(fit.summary()) and "DIC" not in str(fit.summary())
    assert "DIC" in str(fit.summary(criteria=True))

    trouble = replace(fit.diagnostics, converged=False, warnings=("Mind <b>this</b>.",))
    fit._posterior = replace(fit._posterior, diagnostics=trouble)
    assert "NOT CONVERGED" in str(fit.summary()) and "Warning: Mind <b>this</b>." in str(fit.summary())
    assert repr(fit).endswith("150 rows, NOT CONVERGED, 1 warning>")
    html = fit._repr_html_()
    assert "<script>" not in html and "&lt;script&gt;" in html and "&lt;b&gt;this" in html


@pytest.mark.parametrize(("centre", "spread"), [(1e6, 1e-2), (0, 1e-9), (3e12, 1e11), (1e10, 1)])
def test_a_printed_interval_keeps_its_width(centre, spread):
    data = pd.DataFrame({"y": centre + spread * np.array([-1.0, 0, 1, 2])})
    held = {"hyper": {"prec": {"initial": -2 * np.log(spread), "fixed": True}}}
    row = numbers(str(pyinla.inla("y ~ 1", data, control_family=held).summary()), "Intercept")
    assert (row[4] - row[2]) / spread == pytest.approx(1.96, rel=0.02)


def test_labels_are_never_mathtext(mixed):
    fit = mixed[1]
    figure = fit.plot()
    figure.canvas.draw()  # fails on an unknown command, if any label is parsed
    texts = [each.get_text() for each in figure.findobj(Text)]
    assert {NASTY, f"Stdev for {NASTY}", f"{NASTY} (iid)", "_a", "_b"} <= set(texts)


def test_terms_and_fixed_effects(mixed):
    fit = mixed[1]
    ax, table = fit.plot_term(NASTY), fit.summary_random[NASTY]
    assert [each.get_text() for each in ax.get_yticklabels()] == list(table.index)
    assert np.array(ax.collections[0].get_segments())[:, :, 0] == pytest.approx(table.iloc[:, [2, 4]].to_numpy())
    ax, table = fit.plot_term("t", replicate="_a"), fit.summary_random["t"].xs("_a", level=1)
    assert ax.lines[-1].get_ydata() == pytest.approx(table["mean"].to_numpy())
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(table["0.975quant"].max())
    assert fit.plot_fixed().lines[-1].get_xdata() == pytest.approx(fit.summary_fixed["mean"].to_numpy()[1:])
    with pytest.raises(PyINLAError, match="more than one"):
        fit.plot_term()


def test_many_groups_and_many_levels():
    data = pd.DataFrame({"t": np.tile(range(5), 8), "g": np.repeat(list("abcdefgh"), 5), "row": range(40)})
    formula = "y ~ f(t, model='rw1', replicate=g, hyper=h) + f(row, hyper=h)"
    fit = pyinla.inla(formula, data.assign(y=data.row**2 % 7), "poisson", context={"h": HELD})
    assert np.ravel(fit.plot_term("t").collections[0].get_array()).tolist() == list(fit.summary_random["t"]["mean"])
    assert list(fit.plot_term("row").lines[-1].get_ydata()) == sorted(fit.summary_random["row"]["mean"])


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("x", stats.norm(0.5, 0.5).pdf),
        (f"Stdev for {NASTY}", stats.expon(scale=2 / -np.log(0.05)).pdf),
        ("Precision for the Gaussian observations", stats.gamma(1, scale=2e4).pdf),
        ("Log precision for the Gaussian observations", stats.loggamma(1, loc=np.log(2e4)).pdf),
    ],
)
def test_prior_and_posterior(mixed, name, density):
    posterior, prior = mixed[1].plot_prior(name).lines
    assert prior.get_ydata() == pytest.approx(density(prior.get_xdata()))
    assert np.trapezoid(posterior.get_ydata(), posterior.get_xdata()) == pytest.approx(1, abs=0.01)


def test_a_flat_prior_is_only_named():
    data = pd.DataFrame({"y": np.arange(20.0)})
    ax = pyinla.inla("y ~ 1", data, control_family={"prior": "flat"}).plot_prior("Stdev for the Gaussian observations")
    assert len(ax.lines) == 1 and "flat" in ax.get_legend().get_texts()[1].get_text()


def test_a_walk_over_categories_is_drawn_by_label():
    ages = pd.Categorical(["young", "old", "middle"], ["young", "middle", "old"], ordered=True)
    fit = pyinla.inla("y ~ f(age, model='rw1', hyper=h)", {"age": ages, "y": [1, 9, 4]}, "poisson", context={"h": HELD})
    assert [each.get_text() for each in fit.plot_term().get_yticklabels()] == list(ages.categories)


def test_marginals_share_axes(mixed):
    marginals = mixed[1].marginals_fixed
    ax = marginals["Intercept"].plot(marginals["x"].plot(lw=3))
    x, density = ax.lines[0].get_data()
    assert x[density.argmax()] == pytest.approx(marginals["x"].mode, abs=1e-3)
    assert ax.lines[0].get_linewidth() == 3 and ax.lines[0].get_color() != ax.lines[1].get_color()


def heights(ax):
    return [bar.get_height() for bar in ax.containers[0]]


def test_pit_of_counts_is_flat():
    y = np.repeat([0, 1, 2], [9, 6, 1])  # in the exact proportions of a binomial
    exact = stats.binom(2, 0.25)
    assert heights(pit_histogram(exact.cdf(y - 1), exact.cdf(y))) == pytest.approx(np.ones(10))
    data = pd.DataFrame({"y": [*np.tile(y, 30), np.nan]})
    assert heights(pyinla.inla("y ~ 1", data, "binomial", Ntrials=2).plot_pit()) == pytest.approx(np.ones(10), abs=0.02)


def test_pit_of_measurements(mixed):
    expected = np.histogram(mixed[1].cpo["pit"].dropna(), 5, (0, 1), density=True)[0]
    assert heights(mixed[1].plot_pit(bins=5)) == pytest.approx(expected)


def test_predictive_check_shows_overdispersion():
    y = np.repeat([0, 6], 100)
    ax = pyinla.inla("y ~ 1", pd.DataFrame({"y": [np.nan, *y]}), "poisson").plot_predictive(100, rng=1)
    (x, replicated), (_, observed) = (line.get_data() for line in ax.lines)
    assert observed == pytest.approx(np.where(x < 6, 0.5, 1))
    assert replicated == pytest.approx(stats.poisson.cdf(x, 3), abs=0.03)


def test_censored_times_are_refused():
    data = pd.DataFrame({"t": [1.0, 2, 3, 4], "e": [1, 0, 1, 1]})
    fit = pyinla.inla("inla.surv(t, e) ~ 1", data, "exponentialsurv")
    for picture in fit.plot_pit, fit.plot_predictive:
        with pytest.raises(PyINLAError, match="censored"):
            picture()


def test_pictures_of_tables(mixed):
    table = mixed[1].summary_fixed
    assert list(band(table, [3, 1, 2]).lines[0].get_ydata()) == list(table["mean"].iloc[[1, 2, 0]])
    ticks = forest(table.set_axis([1234567.0, 1234568.0, 1 / 3])).get_yticklabels()
    assert [each.get_text() for each in ticks] == ["1234567", "1234568", "0.333333"]
    for call, message in [
        (lambda: band(table), "numbers or dates"),
        (lambda: band(table, [1]), "each of the 3 rows"),
        (lambda: forest(table[["mean"]]), "summary table"),
        (lambda: forest(table, ax="left"), "one matplotlib Axes"),
        (lambda: raster(table["mean"]), "two dimensions"),
        (lambda: raster(table * np.nan), "every value is missing"),
        (lambda: raster(table.assign(mean="text")), "must be numbers"),
        (lambda: mixed[1].plot_prior(["x"]), "Unknown fixed effect"),
    ]:
        with pytest.raises(PyINLAError, match=message):
            call()


def test_to_xarray_holds_the_tables(germany):
    fit = germany[1]
    found = fit.to_xarray().sel(statistic="sd")
    assert list(found["fitted"].values) == list(fit.summary_fitted_values["sd"])
    assert list(found["fixed"].values) == list(fit.summary_fixed["sd"])
