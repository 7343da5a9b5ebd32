"""Models with exactly known annual losses, and the test of an estimate against one."""

import math

import numpy as np
from scipy import optimize, stats

import oprisk_fast as op

G_AND_H = op.GAndH(5.8, 11.02, 2.072, 0.04)
W1 = op.Cell("W1", op.Poisson(100), op.Lognormal(0, 2))
W2 = op.Cell("W2", op.Poisson(25), op.GPD(0.8, 45))
W3 = op.Cell("W3", op.Poisson(25), G_AND_H)
W4 = op.Cell("W4", op.Poisson(0.171), G_AND_H, insurance=[op.Insurance(deductible=500, limit=1500)])
EXPONENTIAL = op.Weibull(1, 1)


def near(estimate, exact, errors=4.0):
    """Whether `exact` lies within so many of the estimate's own standard errors."""
    return abs(estimate.value - exact) <= errors * estimate.se + 1e-12 * abs(exact)


def covers_at_95(estimates, exact):
    """Whether the intervals hold `exact` as often as 95% ones do, within 3.3 standard errors."""
    share = np.mean([estimate.low <= exact <= estimate.high for estimate in estimates])
    return abs(share - 0.95) <= 3.3 * math.sqrt(0.95 * 0.05 / len(estimates))


class SumOfExponentials:
    """Unit exponential losses with a SciPy count: given n of them, the total is Gamma(n)."""

    def __init__(self, count):
        self.n = np.arange(1, int(count.isf(1e-15)) + 2)
        self.mass = count.pmf(self.n)

    def sf(self, x):
        return self.mass @ stats.gamma.sf(x, self.n)

    def stop_loss(self, x):
        return self.mass @ (self.n * stats.gamma.sf(x, self.n + 1)) - x * self.sf(x)

    def value_at_risk(self, level):
        if self.sf(0) <= 1 - level:
            return 0.0
        return optimize.brentq(lambda x: self.sf(x) - (1 - level), 0, 10.0 * self.n[-1] + 50)

    def expected_shortfall(self, level):
        var = self.value_at_risk(level)
        return var + self.stop_loss(var) / (1 - level)
