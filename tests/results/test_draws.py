"""Joint draws, exceedance and the export to ArviZ."""

import numpy as np
import pandas as pd
import pytest
from results.workflow_cases import CONTEXT, OLD, TERMS, fitted, tables
from scipy import stats

import pyinla
from pyinla import PyINLAError, PyINLAWarning

N = 20_000
PROPER = {
    "control_fixed": {"prec_intercept": 4, "mean_intercept": 1, "prec": 1},
    "control_inla": {"int_strategy": "eb"},
}


@pytest.fixture(scope="module")
def fit():
    """Counts so small that the marginals are skewed."""
    old, _ = tables()
    data = old.assign(y=old.y // 12, size=old["size"] / 12)
    return fitted(f"x + offset(s1 / 4) + {TERMS['rw1']}", data, lincomb={"sum": {"Intercept": 1, "x": 2}})


@pytest.fixture(scope="module")
def draws(fit):
    return fit.sample(N, rng=0)


def test_draws_have_the_corrected_marginals(fit, draws):
    pairs = {"fixed": fit.marginals_fixed, "t": fit.marginals_random["t"], "lincomb": fit.marginals_lincomb}
    pairs["predictor"] = {label: fit.marginals_linear_predictor[label] for label in ("r0", "r7", "r9")}
    most = 0
    for name, marginals in pairs.items():
        for label, marginal in marginals.items():
            values = draws[name].loc[:, label].to_numpy()
            skewness = marginal.mass @ ((marginal.x - marginal.mean) / marginal.sd) ** 3
            assert abs(values.mean() - marginal.mean) < 0.03 * marginal.sd
            assert values.std() == pytest.approx(marginal.sd, rel=0.03)
            assert stats.skew(values) == pytest.approx(skewness, abs=0.12)
            most = max(most, abs(skewness)) if name == "fixed" else most
    assert most > 0.2


def test_each_draw_meets_the_constraint_and_adds_up(draws):
    old, _ = tables()
    assert np.abs(draws.t.sum("t_label")).max() < 1e-10
    eta = draws.fixed.to_numpy() @ [np.ones(OLD), old.x] + draws.t.loc[:, old.t.to_numpy()].to_numpy()
    np.testing.assert_allclose(draws.predictor, eta + old.s1.to_numpy() / 4, atol=1e-10)
    assert list(draws.row) == list(old.index)


def test_hyperparameters_are_smooth_and_coupled(fit, draws):
    precision = draws.hyperpar.loc[:, "Precision for t"].to_numpy()
    assert len(np.unique(precision)) > 0.99 * N
    assert stats.kstest(precision, fit.marginals_hyperpar["Precision for t"].cdf).statistic < 0.015
    assert stats.spearmanr(precision, np.square(np.diff(draws.t)).sum(axis=1)).statistic < -0.8


def test_gaussian_draws_have_the_dense_covariance():
    old, _ = tables("gaussian")
    known = {"scale": None, "control_family": {"initial": 0, "fixed": True}, "control_fixed": {"prec_intercept": 1}}
    draws = fitted("f(k, initial=0, fixed=True)", old, "gaussian", **known).sample(N, rng=0)
    A = np.column_stack([np.eye(3)[old.k], np.ones(OLD)])
    np.testing.assert_allclose(
        np.cov(np.hstack([draws.k, draws.fixed]).T), np.linalg.inv(np.eye(4) + A.T @ A), atol=0.01
    )


def test_groups_copies_and_clashing_names_are_labelled():
    old, _ = tables()
    terms = (
        "f(t, model='rw1', replicate=k, name='row', hyper=pc) + f(t, x, replicate=k, copy='row', fixed=False, name='c')"
    )
    fit = fitted(terms, old, control_inla={"strategy": "laplace", "nodes": {"row": [(1, 0)]}, "int_strategy": "eb"})
    draws = fit.sample(50, rng=0)
    field = draws["f(row)"]
    assert field.dims == ("draw", "row_label", "row_replicate") and np.abs(field.sum("row_label")).max() < 1e-10
    copy = field.to_numpy() * draws.hyperpar.loc[:, "Beta for c"].to_numpy()[:, None, None]
    np.testing.assert_allclose(draws.c, copy)
    eta = field.to_numpy()[:, old.t - 1, old.k] + old.x.to_numpy() * copy[:, old.t - 1, old.k]
    np.testing.assert_allclose(draws.predictor, eta + draws.fixed.to_numpy(), atol=1e-10)
    assert fit.to_xarray()["f(row)"].loc["sd", 5, 2] == fit.summary_random["row"].loc[(5, 2), "sd"]


def test_a_seed_repeats_and_bad_counts_are_refused(fit):
    assert fit.sample(5, rng=3).equals(fit.sample(5, rng=np.random.default_rng(3)))
    assert not fit.sample(5, rng=3).equals(fit.sample(5, rng=4))
    for n in (0, 2.5, True, 10**400):
        with pytest.raises(PyINLAError, match="n must be"):
            fit.sample(n)


def test_exceedance_is_the_tail_of_the_marginal(fit, draws):
    upper = fit.summary_fitted_values["0.975quant"]
    np.testing.assert_allclose(fit.exceedance(upper[::-1]), 0.025, atol=1e-4)
    np.testing.assert_allclose(fit.exceedance(0.1, "t"), (draws.t > 0.1).mean("draw"), atol=0.015)
    np.testing.assert_allclose(fit.exceedance(np.log(1.5), "predictor"), fit.exceedance(1.5), atol=1e-9)
    assert (fit.exceedance(0) == 1).all() and (fit.exceedance(np.inf) == 0).all()
    with pytest.raises(PyINLAError, match="Unknown quantity 'time'"):
        fit.exceedance(0, "time")
    with pytest.raises(PyINLAError, match="one for each of the 60 rows"):
        fit.exceedance([1, 2])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_probability_never_exceeds_one(link):
    fit = fitted("x", tables("binomial")[0], "binomial", control_family={"link": link})
    np.testing.assert_allclose(fit.exceedance(fit.summary_fitted_values["0.025quant"]), 0.975, atol=1e-4)
    assert (fit.exceedance(1) == 0).all() and (fit.exceedance(-0.1) == 1).all()


def test_replicates_have_the_predictive_moments():
    old, new = tables()
    fit = fitted("x", pd.concat([old, new.assign(size=[np.nan, 2, 2, 2, 2, 2])]))
    y, expected = fit.sample_predictive(3000, rng=0), fit.predict(old, "observation")
    assert np.abs((y.mean("draw")[:OLD] - expected["mean"]) / expected["sd"]).max() < 0.08
    np.testing.assert_allclose(y.std("draw")[:OLD], expected["sd"], rtol=0.06)
    assert list(y.isnull().any("draw").to_numpy().nonzero()[0]) == [OLD]


def test_prior_draws_follow_the_priors():
    fit = fitted(f"x + {TERMS['ar1']}", tables()[0], **PROPER)
    draws = fit.sample(800, rng=0, prior=True)
    precision, rho = draws.hyperpar.to_numpy().T
    for values, law in [
        (precision**-0.5, stats.expon(scale=-1 / np.log(0.1))),
        (2 * np.arctanh(rho), stats.norm(0, 0.15**-0.5)),
        (draws.fixed[:, 0], stats.norm(1, 0.5)),
        (draws.t[:, 4] * precision**0.5, stats.norm()),
        ((draws.t[:, 5] - rho * draws.t[:, 4]) * (precision / (1 - rho**2)) ** 0.5, stats.norm()),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 0.001


def test_a_joint_prior_is_drawn_jointly():
    draws = fitted(TERMS["iid2d"], tables()[0], **PROPER).sample(150, rng=0, prior=True)
    first, _, rho = draws.hyperpar.to_numpy().T
    # Under the Wishart with 4 degrees of freedom, these are χ² with 3 and with 4.
    assert stats.kstest(first, stats.chi2(3).cdf).statistic < 0.14
    assert stats.kstest(first / (1 - rho**2), stats.chi2(4).cdf).statistic < 0.14


def test_improper_priors_are_held_or_refused():
    old, _ = tables()
    fit = fitted(TERMS["rw2"], old)
    with pytest.warns(PyINLAWarning, match="'Intercept' at the posterior mean, and the flat directions of 't'"):
        draws = fit.sample(20, rng=0, prior=True)
    np.testing.assert_allclose(draws.fixed, fit.summary_fixed["mean"].iloc[0])
    np.testing.assert_allclose(draws.t.to_numpy() @ np.vander(np.arange(12), 2), 0, atol=1e-8)
    with pytest.raises(PyINLAError, match="'Precision for t' is improper"):
        fitted("f(t, prior='flat')", old, **PROPER).sample_predictive(5, prior=True)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_summarises_and_cross_validates():
    arviz = pytest.importorskip("arviz")
    old, new = tables()
    fit = fitted("x + f(k, hyper=pc)", pd.concat([old, new]))
    exported = fit.to_arviz(500, rng=0)
    summary = arviz.summary(exported, var_names=["fixed", "hyperpar"])
    assert float(summary.loc["fixed[x]", "mean"]) == pytest.approx(fit.summary_fixed.loc["x", "mean"], abs=0.01)
    rates = old["size"].to_numpy() * np.exp(exported.posterior["predictor"].to_numpy()[..., :OLD])
    np.testing.assert_allclose(exported.log_likelihood["y"], stats.poisson.logpmf(old.y.to_numpy(), rates))
    loo = arviz.loo(exported)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(np.log(fit.cpo.cpo).sum(), abs=1.5)
    np.testing.assert_array_equal(exported.observed_data["y"], old.y)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_log_likelihood_of_coxph_is_by_subject():
    pytest.importorskip("arviz")
    old, _ = tables("weibullsurv")
    hazard = {"n_intervals": 3, "initial": 2, "fixed": True}
    fit = pyinla.inla("inla.surv(y, 1) ~ x", old, "coxph", context=CONTEXT, control_hazard=hazard)
    pointwise = fit.to_arviz(1000, rng=0).log_likelihood["y"]
    assert pointwise.shape == (2, 1000, OLD)
    assert -2 * float(pointwise.sum("row").mean()) == pytest.approx(fit.dic.value - fit.dic.p_eff, abs=0.4)
