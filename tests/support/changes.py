"""Changes in the 99.9% VaR by FFT, and Shapley values by their definition."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import stats

import oprisk_fast as op

LEVEL = 0.999
LAYER = op.Insurance(deductible=200, limit=500, recovery_probability=0.9)


def compute_fft_vars(cells, level=LEVEL):
    """Return the gross and the net VaR."""
    result = op.simulate(cells, method="fft")
    return np.array([loss.value_at_risk(level).value for loss in (result.gross, result.net)])


def compute_shapley(steps, figure):
    """Each step's mean effect over every order. `figure` takes a frozen set of steps."""
    figure, orders = cache(figure), list(itertools.permutations(steps))

    def compute_effect(step, order):
        before = frozenset(order[: order.index(step)])
        return figure(before | {step}) - figure(before)

    return {
        step: np.mean([compute_effect(step, order) for order in orders], axis=0) for step in steps
    }


def _compute_lognormal_cdf(rate, mu, sigma, limit=0, *, top, size):
    """Return grid edges and the annual loss's cdf at them, by an independent tilted FFT.

    Each loss is net of a layer of `limit` over 50.
    """
    edges, tilt = (np.arange(size) + 0.5) * top / size, np.exp(-15 * np.arange(size) / size)
    masses = np.diff(
        stats.norm.cdf((np.log(edges + limit * (edges >= 50)) - mu) / sigma), prepend=0
    )
    lattice = np.fft.irfft(np.exp(rate * (np.fft.rfft(masses * tilt) - 1))) / tilt
    return edges, np.cumsum(lattice.clip(0), axis=-1).clip(max=1)


def compute_gaussian_var(cells, correlation, top=4000, size=2**12):
    """Of Poisson-lognormal cells, which are independent given the copula's common factor."""
    factors, weights = np.polynomial.hermite_e.hermegauss(60 if correlation else 1)
    spectrum = 1
    for cell in cells:
        edges, below = _compute_lognormal_cdf(*cell, top=top, size=size)
        scores = stats.norm.ppf(below) - correlation**0.5 * factors[:, None]
        masses = np.diff(stats.norm.cdf(scores / (1 - correlation) ** 0.5), prepend=0)
        spectrum = spectrum * np.fft.rfft(masses, len(cells) * len(edges))
    total = np.fft.irfft(weights @ spectrum / weights.sum())[: len(edges)]
    return np.interp(LEVEL, np.cumsum(total), edges)


def _build_single_case(frequency, severity, **terms):
    cell, more = op.Cell("a", frequency(1), severity, **terms), frequency(1.02)
    return [cell], None, compute_fft_vars(replace(cell, frequency=more)) - compute_fft_vars(cell)


def _build_posterior_case():
    losses = np.random.default_rng(1).lognormal(0, 1.5, 100)  # synthetic
    posterior = op.sample_posterior(
        op.Lognormal, losses, frequency=op.Poisson, years=10, rng=1, draws=256
    )
    rate, mu, sigma = (posterior.draws[name].reshape(-1, 1) for name in ("rate", "mu", "sigma"))

    def compute_var(factor):
        edges, below = _compute_lognormal_cdf(factor * rate, mu, sigma, top=1200, size=2**11)
        return np.interp(LEVEL, below.mean(axis=0), edges)

    return (
        [op.Cell("a", posterior, posterior)],
        None,
        np.full(2, compute_var(1.02) - compute_var(1)),
    )


def _build_copula_case():
    parameters = {"a": (8, 0.5, 1.7), "b": (3, 2, 1.2), "c": (40, 0.5, 1)}
    cells = [
        op.Cell(x, op.Poisson(rate), op.Lognormal(*rest)) for x, (rate, *rest) in parameters.items()
    ]
    before, after = (
        compute_gaussian_var([(f * 8, 0.5, 1.7), parameters["b"], parameters["c"]], 0.4)
        for f in (1, 1.02)
    )
    return cells, op.Dependence("gaussian", correlation=0.4), np.full(2, after - before)


# Each gives the cells, their dependence, and what 2% more losses in cell "a" do, gross and net.
TWO_PERCENT = {
    "Poisson(0.17), lognormal(3, 2)": lambda: _build_single_case(
        lambda f: op.Poisson(0.17 * f), op.Lognormal(3, 2)
    ),
    "Poisson(8), lognormal(0.5, 2), insured": lambda: _build_single_case(
        lambda f: op.Poisson(8 * f), op.Lognormal(0.5, 2), insurance=LAYER
    ),
    "Poisson(10,000), lognormal(0, 1)": lambda: _build_single_case(
        lambda f: op.Poisson(1e4 * f), op.Lognormal(0, 1)
    ),
    "Poisson(4), Weibull(1.5, 1)": lambda: _build_single_case(
        lambda f: op.Poisson(4 * f), op.Weibull(1.5, 1)
    ),
    "negative binomial(20, 2), lognormal(0, 1)": lambda: _build_single_case(
        lambda f: op.NegativeBinomial(20 * f, 2), op.Lognormal(0, 1)
    ),
    "the same, with a deductible among its ordinary losses": lambda: _build_single_case(
        lambda f: op.NegativeBinomial(20 * f, 2),
        op.Lognormal(0, 1),
        insurance=op.Insurance(deductible=22, limit=50),
    ),
    "a posterior of rate, mu and sigma, from 100 losses": _build_posterior_case,
    "one of three cells under a Gaussian copula": _build_copula_case,
}
