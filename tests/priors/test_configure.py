import math

import pytest
from scipy import stats

from pyinla import PyINLAError, PyINLAWarning, priors
from pyinla.priors import Deferred, Hyperparameter, configure, precision
from pyinla.priors.scales import FISHER, LOGIT

DEFAULTS = (
    precision("prec.spatial"),
    Hyperparameter("rho", "Rho for {}", "Rho_intern for {}", FISHER, priors.normal(0, 0.15)),
    Hyperparameter("phi", "Phi for {}", "Logit phi for {}", LOGIT, priors.pc(0.5, 0.5)),
)


def prior_of(setting, k=0):
    return configure(DEFAULTS, {f"theta{k + 1}": setting}, "f(t)")[k].prior


@pytest.mark.parametrize("key", ["prec.spatial", "prec_spatial", "theta1"])
@pytest.mark.parametrize("setting", [priors.pc_prec(1, 0.01), {"prior": "pc.prec", "param": [1, 0.01]}])
def test_spellings_mean_the_same(key, setting):
    assert configure(DEFAULTS, {key: setting}, "f(t)") == (
        precision("prec.spatial", priors.pc_prec(1, 0.01)),
        *DEFAULTS[1:],
    )


def test_param_alone_reparametrises_the_default():
    assert prior_of({"param": (4, 4)}) == priors.loggamma(4, 4)
    assert prior_of({"param": (0.2, 0.7)}, 2) == Deferred("pc", (0.2, 0.7))
    assert prior_of({"prior": "gaussian"}, 1) == DEFAULTS[1].prior


def test_a_prior_for_a_standard_deviation_on_a_precision():
    with pytest.warns(PyINLAWarning, match=r"The prior for a precision is 'pc\.prec'"):
        prior_of(priors.pc_sigma(1, 0.01))


def test_initial_and_fixed():
    (hyper,) = configure(DEFAULTS[:1], {"theta": {"initial": 6, "fixed": True}}, "f(t)")
    assert (hyper.initial, hyper.fixed, hyper.prior) == (6, True, DEFAULTS[0].prior)


def test_function_is_a_log_density_of_theta():
    prior = prior_of(lambda theta: -math.cosh(theta))
    assert prior.derivative(0.8) == pytest.approx(-math.sinh(0.8))
    with pytest.raises(PyINLAError, match="returned None"):
        prior_of(lambda theta: None).log_density(0)


@pytest.mark.parametrize(
    ("distribution", "k", "same"),
    [
        (stats.gamma(2, scale=4), 0, priors.loggamma(2, 0.25)),
        (stats.beta(0.5, 3), 2, priors.logitbeta(0.5, 3)),
        (stats.uniform(-1, 2), 1, priors.logitbeta(1, 1)),
        (stats.uniform(-5, 10), 1, priors.logitbeta(1, 1)),
    ],
)
def test_distribution_carries_the_jacobian(distribution, k, same):
    prior = prior_of(distribution, k)
    for theta in (-3, 0.2, 4):
        assert prior.log_density(theta) == pytest.approx(same.log_density(theta))
        assert prior.derivative(theta) == pytest.approx(same.derivative(theta), rel=1e-6)


def test_support_of_a_distribution_becomes_bounds():
    prior = prior_of(stats.uniform(3, 7))
    assert prior.bounds == pytest.approx((math.log(3), math.log(10)))
    assert [prior.log_density(edge) for edge in prior.bounds] == pytest.approx([math.log(3 / 7), math.log(10 / 7)])


@pytest.mark.parametrize(
    ("hyper", "message"),
    [
        ({"roh": {}}, "Did you mean 'rho'"),
        ({"theta": {}}, "theta1"),
        ({"rho": {}, "theta2": {}}, "same hyperparameter"),
        ({"rho": {"inital": 1}}, "Did you mean 'initial'"),
        ({"rho": {"initial": math.inf}}, "finite"),
        ({"rho": {"fixed": 0.7}}, "True or False"),
        ({"rho": 0.7}, "'fixed': True"),
        ({"rho": priors.pc_prec(1, 0.1)}, "another kind"),
        ({"theta1": priors.pc_cor0(0.5, 0.5)}, "another kind"),
        ({"theta1": priors.pc(0.5, 0.5)}, "another kind"),
        ({"theta1": priors.flat}, "arguments"),
        ({"theta1": {"prior": "pc.prec"}}, r"param=\(u, alpha\)"),
        ({"theta1": {"prior": priors.flat(), "param": 1}}, "holds its own"),
        ({"theta1": {"prior": stats.uniform(3, 7), "initial": 0}}, "outside"),
        ({"theta1": stats.gamma}, "all its parameters"),
        ({"theta1": stats.poisson(2)}, "continuous"),
        ({"theta1": stats.uniform(-3, 1)}, "no mass"),
        (priors.flat(), "must be a dict"),
    ],
)
def test_bad_settings_are_refused_and_name_the_owner(hyper, message):
    with pytest.raises(PyINLAError, match=message) as caught:
        configure(DEFAULTS, hyper, "f(t)")
    assert "f(t)" in str(caught.value)
