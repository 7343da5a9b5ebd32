"""Copulas by their textbook formulas, and exact totals of two cells under them."""

import numpy as np
from scipy import integrate, optimize, stats


def solve_frank_theta(tau):
    def compute_tau(theta):
        return 1 + 4 * (integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta - 1) / theta

    return optimize.brentq(lambda theta: compute_tau(theta) - tau, 0.01, 500)


def joint_sf(copula, tau, a, b):
    """P(U < a, V < b), where U and V are two cells' exceedance probabilities."""
    if copula == "gumbel":
        theta = 1 / (1 - tau)
        return (
            a
            + b
            + np.expm1(-(((-np.log1p(-a)) ** theta + (-np.log1p(-b)) ** theta) ** (1 / theta)))
        )
    if copula == "clayton":
        theta = 2 * tau / (1 - tau)
        return (a**-theta + b**-theta - 1) ** (-1 / theta)
    theta = solve_frank_theta(tau)
    exp_a, exp_b = np.exp(-theta * a), np.exp(-theta * b)
    return -np.log((exp_a + exp_b - exp_a * exp_b - np.exp(-theta)) / -np.expm1(-theta)) / theta


def conditional_sf(dependence, a, b):
    """P(V < b | U = a), where U and V are two cells' exceedance probabilities."""
    a, b = np.clip(a, 1e-14, 1 - 1e-9), np.clip(b, 1e-14, 1 - 1e-9)
    if dependence is None:
        return b
    if dependence.copula == "comonotonic":
        return 1.0 * (b > a)
    if dependence.tau is not None:
        step = 1e-4 * np.minimum(a, 1 - a)
        low, high = (joint_sf(dependence.copula, dependence.tau, a + h, b) for h in (-step, step))
        return (high - low) / (2 * step)
    rho, df = dependence.correlation, dependence.df
    rho = rho if np.isscalar(rho) else rho[0][1]
    if df is None:
        return stats.norm.sf((stats.norm.isf(b) - rho * stats.norm.isf(a)) / np.sqrt(1 - rho**2))
    x, y = stats.t.isf(a, df), stats.t.isf(b, df)
    return stats.t.sf((y - rho * x) / np.sqrt((1 - rho**2) * (df + x * x) / (df + 1)), df + 1)


class TwoCells:
    """The total of two annual losses, by quadrature over the first one's rank.

    `first` is its inverse survival function, and `second` the other's survival function.
    """

    def __init__(self, dependence, first, second, points=8001):
        edges = 1 / (1 + np.exp(np.linspace(25, -15, points)))
        self.dependence, self.second = dependence, second
        self.ranks, self.masses = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        self.losses = first(self.ranks)

    def _conditional_sf(self, x):
        rest = self.second(np.maximum(x - self.losses, 0))
        return np.where(self.losses > x, 1, conditional_sf(self.dependence, self.ranks, rest))

    def sf(self, x):
        return self.masses @ self._conditional_sf(x)

    def parts(self, level, rule):
        """Return the VaR allocated to the two cells, by the "es" or the "var" `rule`."""
        var, tail = self.value_at_risk(level), 1 - level
        if rule == "es":
            inside, mean = self._conditional_sf(var), self.expected_shortfall(level)
        else:
            low, high = (self.value_at_risk(level + side * tail / 2) for side in (-1, 1))
            nodes, weights = np.polynomial.legendre.leggauss(5)
            inside = self._conditional_sf(low) - self._conditional_sf(high)
            mean = weights @ [self.value_at_risk(level + node * tail / 2) for node in nodes] / 2
        share = self.masses @ (self.losses * inside) / tail / mean
        return var * np.array([share, 1 - share])

    def value_at_risk(self, level):
        return optimize.brentq(lambda x: self.sf(x) - (1 - level), 1e-6, 1e5, rtol=1e-7)

    def expected_shortfall(self, level):
        var, (nodes, weights) = self.value_at_risk(level), np.polynomial.legendre.leggauss(40)
        amounts = var * np.exp(3 * (nodes + 1))
        return var + 3 * weights @ (amounts * [self.sf(x) for x in amounts]) / (1 - level)
