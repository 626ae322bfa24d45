import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pyinla


@pytest.mark.parametrize(("A", "e"), [([[1, 0, 0], [0, 1, 1]], [0.3, 0]), ([[1, 1, 1], [0, 1, 1]], [0.3, 0])])
def test_a_node_that_the_constraints_fix(A, e):
    """x = (0.3, u, −u)"""
    fit = pyinla.inla(
        "y ~ -1 + f(i, initial=0, fixed=True, extraconstr=held)",
        {"y": [1, 4, 0], "i": [0, 1, 2]},
        "poisson",
        context={"held": {"A": np.array(A), "e": e}},
        control_inla={"strategy": "laplace"},
    )
    u = np.linspace(-5, 5, 1001)
    mass = special.softmax(4 * u - 2 * np.cosh(u) - u * u)
    mean, sd = mass @ u, np.sqrt(mass @ u**2 - (mass @ u) ** 2)
    for table in fit.summary_random["i"], fit.summary_linear_predictor:
        assert_allclose(table[["mean", "sd"]], [[0.3, 0], [mean, sd], [-mean, sd]], atol=2e-3)
