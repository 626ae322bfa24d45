"""Every family, link and variant against scipy.stats and finite differences."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from pyinla.likelihoods import Observations, create, surv
from pyinla.likelihoods.registry import BUILT_IN

ETA = np.array([-1.1, -0.4, 0.1, 0.5, 0.9, 1.4])
COMPANIONS = {
    "E": np.array([0.5, 2, 1, 3, 1.5, 4]),
    "Ntrials": np.array([1.0, 4, 6, 3, 9, 12]),
    "scale": np.array([1, 0.5, 2, 1.5, 3, 0.8]),
}
TIMES = np.array([0.3, 1.2, 0.7, 2.5, 0.1, 1.6])
INVERSES = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
}
CASES = [(family, link, variant) for family in BUILT_IN for link in family.links for variant in family.variants]
pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0].name}-{case[1]}-{case[2]}")


def made(case, censored=True):
    family, link, variant = case
    y = {"beta": TIMES / 3, "tweedie": TIMES * (TIMES > 0.2)}.get(family.name, TIMES)
    if family.name in ("gaussian", "t", "stochvol"):
        y = TIMES - 0.7
    if family.discrete:
        y = np.array([0.0, 1, 0, 3, 2, 11])
    if family.survival:
        y = surv(y, [1, 0, 2, 3, 4, 3], y + 0.8, y * [0.5, 0.5, 0, 0, 0.5, 0.5]) if censored else surv(y)
    used = {
        name: COMPANIONS[name] for name in family.uses if (family.name, name) != ("nbinomial", "scale") or variant == 2
    }
    likelihood = create(family.name, Observations(y, **used), link=link, variant=variant)
    theta = {"loglogistic": [1.8], "weibull": [4.0], "t": [0.4, 2.0], "lognormal": [1.3]}
    return likelihood, np.array(theta.get(family.name.removesuffix("surv"), [0.4, -0.7][: len(family.hyper)]))


class Inflated:
    def __init__(self, base, p, hurdle):
        self.base, self.weight = base, (1 - p) / (base.sf(0) if hurdle else 1)

    def logpmf(self, y):
        return np.log(np.where(y == 0, self.cdf(0), self.weight * self.base.pmf(y)))

    def cdf(self, y):
        return 1 - self.weight * self.base.sf(y)

    def stats(self):
        mean, variance = self.base.stats()
        return self.weight * mean, self.weight * (variance + mean**2) - (self.weight * mean) ** 2


class CompoundPoisson:
    def __init__(self, mean, p, phi):
        self.count = stats.poisson(mean ** (2 - p) / (phi * (2 - p)))
        self.shape, self.scale = (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)
        j = np.arange(1, 300)[:, None]
        self.masses, self.sums = self.count.pmf(j), stats.gamma(j * self.shape, scale=self.scale)

    def logpdf(self, y):
        return np.log(np.where(y == 0, self.count.pmf(0), np.sum(self.masses * self.sums.pdf(y + (y == 0)), axis=0)))

    def cdf(self, y):
        return self.count.pmf(0) + np.sum(self.masses * self.sums.cdf(y), axis=0)

    def stats(self):
        mean = self.count.mean() * self.shape * self.scale
        return mean, mean * (1 + self.shape) * self.scale


def truth(name, likelihood, theta):
    mu, s, n, exposure = INVERSES[likelihood.link.name](ETA), likelihood.scale, likelihood.Ntrials, likelihood.E
    first, variant = np.exp(theta[0]) if len(theta) else None, likelihood.variant
    if name.startswith("zeroinflated"):
        return Inflated(truth(name[12:-1], likelihood, theta), special.expit(theta[-1]), name.endswith("0"))
    match name.removesuffix("surv"):
        case "gaussian":
            return stats.norm(mu, (first * s) ** -0.5)
        case "lognormal":
            return stats.lognorm((first * s) ** -0.5, scale=np.exp(mu))
        case "t":
            dof = 2 + np.exp(theta[1])
            return stats.t(dof, mu, (first * s * stats.t(dof).var()) ** -0.5)
        case "stochvol":
            return stats.norm(0, np.sqrt(mu))
        case "poisson":
            return stats.poisson(exposure * mu)
        case "nbinomial":
            size = first * (1, exposure, s)[variant]
            return stats.nbinom(size, size / (size + exposure * mu))
        case "binomial":
            return stats.binom(n, mu)
        case "betabinomial":
            total = 1 / special.expit(theta[0]) - 1
            return stats.betabinom(n, mu * total, (1 - mu) * total)
        case "gamma":
            return stats.gamma(first * s, scale=mu / (first * s))
        case "beta":
            return stats.beta(mu * first * s, (1 - mu) * first * s)
        case "tweedie":
            return CompoundPoisson(mu, 1 + special.expit(theta[0]), np.exp(theta[1]) / s)
        case "exponential":
            return stats.expon(scale=1 / mu)
        case "weibull":
            return stats.weibull_min(first**0.1, scale=1 / mu if variant else mu ** -(first**-0.1))
        case "loglogistic":
            return stats.fisk(first, scale=1 / mu if variant else mu ** (1 / first))


def test_density_cdf_and_moments_agree_with_scipy(case):
    likelihood, theta = made(case, censored=False)
    expected, y = truth(likelihood.name, likelihood, theta), likelihood.y
    log_density = expected.logpmf(y) if likelihood.discrete else expected.logpdf(y)
    np.testing.assert_allclose(likelihood.log_density(ETA, theta), log_density, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(likelihood.cdf(ETA, theta), expected.cdf(y), rtol=1e-9)
    np.testing.assert_allclose(likelihood.moments(ETA, theta), expected.stats(), rtol=1e-9)


def test_derivatives_agree_with_finite_differences(case):
    likelihood, theta = made(case)
    eta, h = ETA + np.array([[0], [-1.5], [1], [-9], [9]]), 1e-5

    def at(eta, theta):
        return np.array(likelihood.derivatives(eta, theta))

    def check(exact, ahead, behind):
        assert np.all(
            np.abs(exact - (ahead - behind)[:3] / (2 * h)) < 1e-6 * np.abs(exact) + 1e-8 * (1 + np.abs(ahead[0]))
        )

    exact, by_theta = at(eta, theta), likelihood.theta_derivatives(eta, theta)
    assert by_theta.shape == (len(theta), 3, *eta.shape)
    np.testing.assert_allclose(exact[0], likelihood.log_density(eta, theta), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(exact[:, 0], at(ETA, theta), rtol=1e-13, atol=1e-14)
    check(exact[1:], at(eta + h, theta), at(eta - h, theta))
    for k, step in enumerate(h * np.eye(len(theta))):
        check(by_theta[k], at(eta, theta + step), at(eta, theta - step))


def test_draws_for_new_rows_have_the_moments_and_the_cdf(case):
    likelihood, theta = made(case, censored=False)
    new = likelihood.for_rows(replace(likelihood.observations, y=np.full(len(ETA), np.nan)))
    count = 4000
    draws = new.sample(np.tile(ETA, (count, 1)), theta, np.random.default_rng(1))
    mean, variance = new.moments(ETA, theta)
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        assert np.all(np.abs(values.mean(axis=0) - expected) <= 4.5 * values.std(axis=0) / np.sqrt(count) + 1e-9)
    np.testing.assert_allclose(np.mean(draws <= likelihood.y, axis=0), likelihood.cdf(ETA, theta), atol=0.03)


@pytest.mark.parametrize("shift", [0, -12, 12, 30])
def test_tails_hold_no_nan(case, shift):
    likelihood, theta = made(case)
    sizes = np.array([0, 5, 40, 200, 700])
    eta, theta = np.tile(np.r_[-sizes, sizes][:, None], len(ETA)) * 1.0, theta + shift
    with np.errstate(all="ignore"):
        exact, by_theta = np.array(likelihood.derivatives(eta, theta)), likelihood.theta_derivatives(eta, theta)
        assert np.all(likelihood.log_density(eta, theta) < np.inf)
        if shift == 0:
            cdf = likelihood.cdf(eta, theta)
            assert np.all((cdf >= 0) & (cdf <= 1))
    assert not np.isnan(exact).any()
    assert not np.isnan(by_theta).any()
    assert np.isfinite(exact[:, exact[0] > -1e280]).all()
    if shift == 0:
        assert np.isfinite(exact[..., np.abs(eta) <= 200]).all()
    if likelihood.discrete:
        assert np.all(exact[0] < 1e-9)


def test_flags_tell_the_truth(case):
    likelihood, theta = made(case, censored=False)
    _, _, second, third = likelihood.derivatives(ETA + np.linspace(-6, 6, 25)[:, None], theta)
    assert not likelihood.log_concave or np.all(second <= 1e-12)
    assert likelihood.quadratic == (not third.any() and not likelihood.survival)


def test_starts_are_finite_even_for_one_row_and_it_pickles(case):
    likelihood, theta = made(case)
    copy = pickle.loads(pickle.dumps(likelihood))
    np.testing.assert_array_equal(copy.log_density(ETA, theta), likelihood.log_density(ETA, theta))
    for bound in (likelihood, likelihood.for_rows(Observations(likelihood.observations.y[:1]))):
        eta = bound.initial_predictor()
        start = bound.start(eta.var() / 2)
        assert start.shape == theta.shape
        assert np.isfinite(bound.derivatives(eta, start)).all()
