"""Annual lognormal losses in NumPy, with every loss stored, and policies by their definitions."""

import numpy as np
from scipy import stats


class ReferenceYears:
    """`cells` maps a name to its rate, mu and sigma. A t copula takes `correlation` and 4 degrees
    of freedom; a correlation of 1 is comonotonic, and None is independence."""

    def __init__(self, cells, correlation, size, seed=1):
        self.rng, self.size, self.losses = np.random.default_rng(seed), size, {}
        shared, t_scale = self.rng.normal(size=size), np.sqrt(4 / self.rng.chisquare(4, size))
        for name, (rate, mu, sigma) in cells.items():
            years = np.repeat(np.arange(size), self.rng.poisson(rate, size))
            amounts = self.rng.lognormal(mu, sigma, len(years))
            if correlation is not None:
                shocks = self.rng.normal(size=size)
                scores = t_scale * (correlation**0.5 * shared + (1 - correlation) ** 0.5 * shocks)
                moved = np.empty(size, int)
                moved[np.argsort(np.bincount(years, amounts, size))] = np.argsort(scores)
                years = moved[years]
            self.losses[name] = years, amounts
        self.gross = sum(np.bincount(*pair, size) for pair in self.losses.values())

    def compute_maxima(self):
        largest = np.zeros(self.size)
        for pair in self.losses.values():
            np.maximum.at(largest, *pair)
        return largest

    def settle(self, policies):
        """Each year's net loss and recovery."""
        net, paid = self.gross.copy(), np.zeros(self.size)
        for policy in policies:
            claims, start = np.zeros(self.size), 0 if policy.franchise else policy.deductible
            for years, amounts in (self.losses[name] for name in policy.cells or self.losses):
                large = amounts > policy.deductible
                covered = np.minimum(amounts[large] - start, policy.limit)
                claims += np.bincount(years[large], covered, self.size)
            count = policy.reinstatements
            limit = policy.annual_limit if count is None else (1 + count) * policy.limit
            used = np.clip(claims - policy.annual_deductible, 0, limit)
            used *= self.rng.random(self.size) < policy.recovery_probability
            paid += policy.share * used
            if policy.reinstatement_premium:
                restored = np.minimum(used / policy.limit, count)
                net += policy.reinstatement_premium * policy.premium * restored
        return net - paid, paid


def estimate_quantile(years, level):
    """Return the quantile and its standard error, from the order statistics one binomial standard
    deviation to either side."""
    step = stats.bernoulli(level).std() / len(years) ** 0.5
    low, value, high = np.quantile(years, [level - step, level, level + step])
    return value, (high - low) / 2


def estimate_mean(years):
    return years.mean(), stats.sem(years)


def is_consistent(estimate, reference):
    """Whether an `Estimate` and a (value, se) `reference` agree within four standard errors."""
    return abs(estimate.value - reference[0]) <= 4 * np.hypot(estimate.se, reference[1])
