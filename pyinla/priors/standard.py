"""The textbook priors. The classes are in lower case because users call them as they would functions."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyinla.priors.named import POSITIVE, REAL, Named, capped_exp, softplus
from pyinla.priors.scales import Logit, Scale


@dataclass(frozen=True)
class loggamma(Named):
    """exp(θ) is Gamma with shape `a` and rate `b`."""

    a: float
    b: float
    name = "loggamma"
    limits = (POSITIVE, POSITIVE)

    def log_density(self, theta: float) -> float:
        return self.a * (math.log(self.b) + theta) - math.lgamma(self.a) - self.b * capped_exp(theta)

    def derivative(self, theta: float) -> float:
        return self.a - self.b * capped_exp(theta)


@dataclass(frozen=True)
class normal(Named):
    """θ is Gaussian with this `mean` and variance 1 / `precision`. A precision of 0 gives the flat prior."""

    mean: float
    precision: float
    name = "normal"
    limits = (REAL, (-math.ulp(0.0), math.inf))

    def log_density(self, theta: float) -> float:
        if self.precision == 0:
            return 0.0
        gap = theta - self.mean
        return 0.5 * (math.log(self.precision / math.tau) - self.precision * gap * gap)

    def derivative(self, theta: float) -> float:
        return self.precision * (self.mean - theta)


@dataclass(frozen=True)
class flat(Named):
    """The improper density 1 for θ."""

    name = "flat"

    def log_density(self, theta: float) -> float:
        return 0.0

    def derivative(self, theta: float) -> float:
        return 0.0


@dataclass(frozen=True)
class logitbeta(Named):
    """1 / (1 + exp(−θ)) is Beta(`a`, `b`), so (1, 1) is uniform on a `Logit` scale whose centre is 0."""

    a: float
    b: float
    name = "logitbeta"
    limits = (POSITIVE, POSITIVE)

    def log_density(self, theta: float) -> float:
        log_beta = math.lgamma(self.a) + math.lgamma(self.b) - math.lgamma(self.a + self.b)
        return -self.a * softplus(-theta) - self.b * softplus(theta) - log_beta

    def derivative(self, theta: float) -> float:
        return self.a - (self.a + self.b) * math.exp(-softplus(-theta))

    def suits(self, scale: Scale) -> bool:
        return isinstance(scale, Logit)
