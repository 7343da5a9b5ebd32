"""Posteriors under generated priors, with reference marginals on a grid from SciPy's densities.

The priors are deliberately difficult: histograms with gaps and spikes, clustered KDEs, bounds that
truncate the likelihood, and narrow priors that the data contradict.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.bayes.priors.joint import KDEPrior
from support.posteriors import sample_quietly

# For each family: SciPy's form of it, the fixed parameters, and the two parameters' true values.
FAMILIES = {
    op.GPD: (lambda xi, scale: stats.genpareto(xi, scale=scale), {}, (0.4, 5.0)),
    op.Lognormal: (lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), {}, (2.0, 1.2)),
    op.Weibull: (lambda shape, scale: stats.weibull_min(shape, scale=scale), {}, (0.7, 6.0)),
    op.Gamma: (lambda shape, scale: stats.gamma(shape, scale=scale), {}, (1.5, 4.0)),
    op.Burr: (lambda c, k: stats.burr12(c, k, scale=5), {"scale": 5}, (1.6, 1.1)),
    op.InverseGaussian: (lambda mu, shape: stats.invgauss(mu / shape, scale=shape), {}, (6.0, 3.0)),
}
KINDS = ("gaps", "spike", "clusters", "bounded", "lognormal", "normal")
CELLS = 90
LIMIT = 4.5


class PriorSpec(NamedTuple):
    """A prior, an independent implementation of its log density, and the edges of a grid."""

    prior: Any
    logpdf: Any
    edges: np.ndarray


class Case(NamedTuple):
    family: type
    losses: np.ndarray
    options: dict
    # By parameter: the edges of cells, and the posterior CDF at each.
    marginals: dict


def _make_histogram(edges, weights):
    edges, weights = np.array(edges), np.array(weights, float)
    with np.errstate(divide="ignore"):
        logs = np.log(weights / np.diff(edges))
    cells = np.unique(np.linspace(edges[:-1], edges[1:], CELLS // 3 + 1))
    prior = bayes.HistogramPrior(edges, weights)
    return PriorSpec(prior, lambda x: logs[np.searchsorted(edges, x) - 1], cells)


def generate_prior(kind, name, truth, width, rng):
    """`width` is the approximate width of the likelihood, relative to the true value."""

    def shift_by(widths):
        return truth * np.exp(width * np.array(widths))

    if kind == "gaps":
        gap, shift = rng.uniform(1, 3.5), rng.uniform(-0.4, 0.4)
        edges = shift_by(
            np.array([-gap - rng.uniform(1, 3), -gap, gap, gap + rng.uniform(1, 3)]) + shift
        )
        return _make_histogram(edges, [rng.uniform(1, 9), 0, rng.uniform(1, 9)])
    if kind == "spike":
        centre = rng.uniform(-2.5, 2.5)
        edges = shift_by([-5, centre, centre + 10 ** rng.uniform(-4, -1), 5])
        return _make_histogram(edges, [1, rng.uniform(0.2, 3), 1])
    if kind == "bounded":
        low = rng.uniform(-1, 3)
        ends = np.sort(shift_by(rng.choice([-1, 1]) * np.array([low, low + rng.uniform(1, 4)])))
        return PriorSpec(bayes.UniformPrior(*ends), np.zeros_like, np.linspace(*ends, CELLS))
    if kind == "clusters":
        points = shift_by(np.array([-1, 0.1, 1]) * rng.uniform(1.5, 3) + rng.uniform(-0.4, 0.4))[
            ::2
        ]
        sd = points[0] * width * rng.uniform(0.02, 0.15)
        cells = np.unique(points[:, None] + sd * np.linspace(-5.5, 5.5, CELLS // 2))
        prior = KDEPrior(points, sd**2, name)
        return PriorSpec(
            prior,
            lambda x: special.logsumexp(-(((x[:, None] - points) / sd) ** 2) / 2, axis=1),
            cells[cells > 0],
        )
    centre, spread = rng.uniform(-3, 3), rng.uniform(0.3, 2)
    cells = shift_by(np.linspace(centre - 7 * spread, centre + 7 * spread, CELLS))
    if kind == "lognormal":
        reference = stats.lognorm(width * spread, scale=shift_by(centre))
        return PriorSpec(
            bayes.LognormalPrior(math.log(shift_by(centre)), width * spread),
            reference.logpdf,
            cells,
        )
    reference = stats.norm(shift_by(centre), shift_by(centre) * min(width * spread, 0.12))
    cells = reference.mean() + reference.std() * np.linspace(-8, 8, CELLS)
    return PriorSpec(bayes.NormalPrior(reference.mean(), reference.std()), reference.logpdf, cells)


def generate_case(family, kinds, size, truncated, seed):
    rng = np.random.default_rng(seed)
    factory, fixed, truths = FAMILIES[family]
    names, truth = list(family._supports)[:2], factory(*truths)
    share = 0.3 * (truncated and family is not op.GPD)
    threshold = float(truth.ppf(share))
    # Amounts repeat, so that the grid stays cheap for a large sample.
    amounts = truth.ppf(share + (1 - share) * (np.arange(10) + rng.uniform(0.2, 0.8, 10)) / 10)
    width = 1.3 / math.sqrt(size)
    specs = [generate_prior(*row, width, rng) for row in zip(kinds, names, truths, strict=True)]
    # Two Gauss points to a cell, on each axis.
    nodes = [
        (spec.edges[:-1, None] + np.diff(spec.edges)[:, None] * [0.2113249, 0.7886751]).ravel()
        for spec in specs
    ]
    pairs = zip(specs, nodes, strict=True)
    log_priors = [spec.logpdf(x) + np.log(np.diff(spec.edges)).repeat(2) for spec, x in pairs]
    model = factory(nodes[0][:, None, None], nodes[1][:, None])
    with np.errstate(all="ignore"):
        log_sf = model.logsf(threshold)[..., 0] if share else 0
        logs = model.logpdf(amounts).mean(axis=-1) - log_sf
    logs = (
        size * np.where(np.isfinite(logs), logs, -np.inf) + log_priors[0][:, None] + log_priors[1]
    )
    masses = special.softmax(logs)
    marginals = {
        name: (spec.edges[1:], masses.sum(axis=1 - axis).cumsum()[1::2])
        for axis, (name, spec) in enumerate(zip(names, specs, strict=True))
    }
    priors = {name: spec.prior for name, spec in zip(names, specs, strict=True)}
    options = {"prior": priors, "fixed": fixed, "threshold": threshold}
    return Case(family, amounts.repeat(size // 10), options, marginals)


def generate_random_case(seed):
    rng = np.random.default_rng([seed, 1])
    family = list(FAMILIES)[rng.integers(len(FAMILIES))]
    kinds, size = rng.choice(KINDS, 2), rng.choice([30, 100, 400])
    return generate_case(family, kinds, size, rng.random() < 0.4, seed)


def compute_max_score(case, method, seed, draws):
    """The largest difference between the draws' and the grid's CDFs, in batch-means standard
    errors; and whether the sampler emitted a convergence warning."""
    options = {"method": method, "draws": draws, "warmup": 200, "rng": seed}
    posterior = sample_quietly(case.family, case.losses, **case.options, **options)
    scores = []
    for name, (edges, cdf) in case.marginals.items():
        nearest = np.abs(cdf[:, None] - [0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97]).argmin(axis=0)
        below = posterior.draws[name].reshape(40, -1, 1) < edges[nearest]
        batches, expected = below.mean(axis=1), cdf[nearest].clip(0, 1)
        # A chain that misses a mode shows no variance, and a rare event too little.
        min_variance = (expected * (1 - expected) + 1e-3) / (4 * draws)
        errors = np.sqrt(np.maximum(batches.var(axis=0, ddof=1) / 40, min_variance))
        scores.append(np.abs(batches.mean(axis=0) - expected) / errors)
    return np.max(scores), any(warning.kind == "convergence" for warning in posterior.warnings)
