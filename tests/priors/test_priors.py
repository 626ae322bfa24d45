import itertools
import json
import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

from pyinla import PyINLAError, priors
from pyinla.priors import distances

GRID = np.linspace(-6, 6, 121)
PROPER = [
    priors.loggamma(2, 0.5),
    priors.normal(1, 0.3),
    priors.logitbeta(2, 0.7),
    priors.pc_prec(1, 0.01),
    priors.pc_sigma(2, 0.1),
    priors.pc_range(3, 0.2),
    priors.pc_range(3, 0.2, dimension=1),
    priors.pc_cor0(0.5, 0.4),
    priors.pc_cor1(0.5, 0.8),
    priors.pc_mgamma(7),
    priors.pc_dof(15, 0.5),
    priors.pc_alphaw(5),
]
TABLE = priors.table(GRID, 3 - GRID**2 / 2)


def mass(prior, low=-math.inf, high=math.inf):
    edges = [low, *(edge for edge in (-30, 0, 30) if low < edge < high), high]
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(lambda theta: math.exp(prior.log_density(theta)), *piece)[0] for piece in pieces)


@pytest.mark.parametrize("prior", [*PROPER, TABLE], ids=lambda prior: prior.name)
class TestEveryPrior:
    def test_is_normalised(self, prior):
        assert mass(prior, *prior.bounds) == pytest.approx(1, abs=1e-6)

    def test_derivative_is_the_slope(self, prior):
        for theta in (-5.5, -1, -0.3, -0.01, 0.02, 0.06, 0.7, 3.4, 3.6, 4.1, 5.9):
            slope = (prior.log_density(theta + 1e-5) - prior.log_density(theta - 1e-5)) / 2e-5
            assert prior.derivative(theta) == pytest.approx(slope, rel=1e-6, abs=1e-5)

    def test_survives_json_and_pickle(self, prior):
        rebuilt = priors.from_name(*json.loads(json.dumps([prior.name, prior.param])))
        for copy in (rebuilt, pickle.loads(pickle.dumps(prior))):
            assert copy == prior
            assert copy.log_density(0.4) == prior.log_density(0.4)


@pytest.mark.parametrize("prior", PROPER, ids=repr)
def test_tails_are_finite_and_slope_inwards(prior):
    for theta in (-1e4, -700, -50, 50, 700, 1e4):
        assert -math.inf < prior.log_density(theta) < prior.log_density(0.0)
        assert -math.inf < prior.derivative(theta) * theta < 0


def test_textbook_priors_agree_with_scipy():
    assert priors.loggamma(2, 0.5).log_density(1.3) == pytest.approx(stats.loggamma(2, loc=math.log(2)).logpdf(1.3))
    assert priors.normal(1, 0.25).log_density(-2) == pytest.approx(stats.norm(1, 2).logpdf(-2))
    assert priors.logitbeta(1, 1).log_density(0.8) == pytest.approx(stats.logistic.logpdf(0.8))
    assert priors.flat().log_density(9) == priors.normal(0, 0).log_density(9) == 0


@pytest.mark.parametrize(
    ("prior", "low", "high", "expected"),
    [
        (priors.pc_prec(3, 0.01), -math.inf, -2 * math.log(3), 0.01),
        (priors.pc_sigma(2, 0.1), math.log(2), math.inf, 0.1),
        (priors.pc_range(3, 0.2, 3), -math.inf, math.log(3), 0.2),
        (priors.pc_cor0(0.5, 0.4), -math.log(3), math.log(3), 0.6),
        (priors.pc_cor1(0.5, 0.8), math.log(3), math.inf, 0.8),
        (priors.pc_dof(15, 0.3), -math.inf, math.log(13), 0.3),
    ],
)
def test_tail_probability_is_the_stated_one(prior, low, high, expected):
    assert mass(prior, low, high) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("dof", [2.5, 8, 30, 40, 90])
def test_distance_of_a_t_follows_from_its_entropy(dof):
    entropy = stats.t(dof, scale=math.sqrt(1 - 2 / dof)).entropy()
    expected = math.sqrt(2 * (stats.norm.entropy() - entropy))
    assert distances.from_gaussian(math.log(dof - 2)).value == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("shape", [0.4, 0.97, 1.04, 1.06, 3])
def test_distance_of_a_weibull_follows_from_its_entropy(shape):
    weibull = stats.weibull_min(shape)
    expected = math.sqrt(2 * (weibull.mean() - weibull.entropy()))
    assert distances.from_exponential(math.log(shape)).value == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("size", [0.01, 1, 50, 60, 1000])
def test_distance_of_a_gamma(size):
    expected = math.sqrt(2 * (math.log(size) - special.psi(size)))
    assert distances.from_poisson(math.log(size)).value == pytest.approx(expected, rel=1e-10)


def test_table_reproduces_a_smooth_density_and_reads_r_text():
    text = "table: " + " ".join(str(value) for value in TABLE.param)
    for prior in (TABLE, priors.from_name(text), priors.table(GRID[::-1], -(GRID[::-1] ** 2) / 2)):
        assert prior.bounds == (-6, 6)
        assert prior.log_density(0.537) == pytest.approx(stats.norm.logpdf(0.537), abs=1e-7)
        assert prior.log_density(6.1) == -math.inf


def test_table_invents_no_peak_beside_a_cliff():
    prior = priors.table(GRID, np.where(np.abs(GRID) < 2.05, 0, -1e4))
    assert max(prior.log_density(theta) for theta in np.linspace(-6, 6, 5001)) < math.log(1 / 4) + 0.13


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (priors.loggamma, (1, 0), "0 < b"),
        (priors.normal, (0, -1), "needs 0 < precision"),
        (priors.normal, ("a", 1), "mean"),
        (priors.pc_prec, (1, 1), "alpha < 1"),
        (priors.pc_prec, (math.nan, 0.1), "0 < u"),
        (priors.pc_dof, (2, 0.5), "2 < u"),
        (priors.pc_cor1, (0.5, 0.4), "0.5"),
        (priors.pc, (1.5, 0.5), "u=1.5"),
        (priors.pc, (None, 0.5), "u=None"),
        (priors.table, ([0, 1], [0, 1, 2]), "same length"),
        (priors.table, ([0, 1, 1], [0, 1, 2]), "twice"),
        (priors.table, ([0, 1], [0, -math.inf]), "finite"),
        (priors.from_name, ("table: 1 2 3",), "for each"),
        (priors.from_name, ("pc.perc", (1, 0.1)), "Did you mean 'pc.prec'"),
        (priors.from_name, ("expression: return(0)",), "function"),
        (priors.pc(0.5, 0.5).derivative, (0.0,), "bym2"),
    ],
)
def test_bad_priors_are_refused(make, arguments, message):
    with pytest.raises(PyINLAError, match=message):
        make(*arguments)
