"""Effective draws per second, beside a Numba random walk and emcee.

Ours is timed end to end: checks, the search for the mode, warm-up, draws and diagnostics. The peers
start at the mode with a ready-tuned proposal, and neither that nor their diagnostics is timed.
Every contender's means and variances must agree with a quadrature or a closed form.
"""

import functools
import math
from unittest import mock

import emcee
import numba
import numpy as np
import pytest
from scipy import special, stats

import oprisk_fast as op
import workloads
from oprisk_fast.bayes import MHSA, External, FlatPrior, Scenario
from oprisk_fast.bayes.mcmc.convergence import diagnose_convergence, estimate_mcse
from oprisk_fast.distributions import condensed
from oprisk_fast.workflow.sampler_trials import build_published_evidence

EXCESS = workloads.DANISH[workloads.DANISH > 10] - 10
LOGNORMAL = {"mh": "mh", "annealing": "mh-sa", "Newton": MHSA(search="newton")}
WARM_UPS = {"mh": 1_000_000, "annealing": 30_000}
DRAWS = 10_000
G_AND_H = workloads.CELLS["W3"].severity.sample(3000, rng=1)
FAMILIES = [op.Lognormal, op.GPD, op.Weibull]


def least_ess(parameters):
    return min(diagnose_convergence(np.ascontiguousarray(draws)).ess_bulk for draws in parameters)


def assert_moments(parameters, known):
    """`known` has a mean and a variance for each parameter's draws, of shape (chains, draws)."""
    for draws, (mean, variance) in zip(parameters, known, strict=True):
        for values, exact in ((draws, mean), (np.square(draws - mean), variance)):
            assert abs(values.mean() - exact) < 4 * estimate_mcse(np.ascontiguousarray(values))


@pytest.fixture(scope="module")
def exact_gpd():
    """The moments of xi and of ln scale under Jeffreys' prior, from SciPy's density on a grid."""
    xi, log_scale = np.meshgrid(np.linspace(-0.2, 1.6, 90), np.linspace(0.9, 3, 90))
    logs = stats.genpareto.logpdf(EXCESS, xi[..., None], scale=np.exp(log_scale)[..., None])
    weights = special.softmax(logs.sum(axis=-1) - np.log((1 + xi) * np.sqrt(1 + 2 * xi)))
    means = [np.sum(weights * x) for x in (xi, log_scale)]
    return [
        (m, np.sum(weights * (x - m) ** 2)) for x, m in zip((xi, log_scale), means, strict=True)
    ]


def exact_lognormal():
    """Under flat priors mu is a Student t, and sigma² an inverse gamma."""
    logs = np.log(build_published_evidence().losses)
    shape, scale = logs.size / 2 - 1, logs.size * logs.var() / 2
    variance, sigma = scale / (shape - 1), math.sqrt(scale) * special.poch(shape, -0.5)
    return [(logs.mean(), variance / logs.size), (sigma, variance - sigma**2)]


@pytest.fixture(scope="module")
def shape():
    """The posterior's mean, and the root of its covariance, in (xi, ln scale)."""
    draws = op.sample_posterior(op.GPD, workloads.DANISH, threshold=10, rng=0).draws
    points = np.array([draws["xi"].ravel(), np.log(draws["scale"].ravel())])
    return points.mean(axis=1), np.linalg.cholesky(np.cov(points))


@numba.njit(fastmath=True)
def log_posterior(xi, log_scale, excess, largest, one_log):
    slope = xi * math.exp(-log_scale)
    if xi <= -0.5 or slope * largest <= -1:
        return -1e300
    if one_log:
        # Our kernel's trick. Unguarded, as here, it overflows on a few hundred losses.
        product = 1.0
        for y in excess:
            product *= 1 + slope * y
        total = math.log(product)
    else:
        total = 0.0
        for y in excess:
            total += math.log(1 + slope * y)
    prior = -math.log(1 + xi) - 0.5 * math.log(1 + 2 * xi)
    return prior - excess.size * log_scale - (1 + 1 / xi) * total


@numba.njit(fastmath=True)
def random_walk(excess, start, step, draws, rng, one_log):
    out = np.empty((2, 4, draws))
    largest = excess.max()
    for chain in range(4):
        xi, log_scale = start
        current = log_posterior(xi, log_scale, excess, largest, one_log)
        for i in range(draws):
            z, w = rng.standard_normal(), rng.standard_normal()
            new_xi, new_log_scale = xi + step[0, 0] * z, log_scale + step[1, 0] * z + step[1, 1] * w
            value = log_posterior(new_xi, new_log_scale, excess, largest, one_log)
            if current - value < rng.standard_exponential():
                xi, log_scale, current = new_xi, new_log_scale, value
            out[0, chain, i], out[1, chain, i] = xi, log_scale
    return out


def log_posteriors(points):
    xi, log_scale = points.T
    with np.errstate(invalid="ignore", divide="ignore"):
        total = np.log1p(np.outer(xi * np.exp(-log_scale), EXCESS)).sum(axis=1)
        prior = -np.log1p(xi) - 0.5 * np.log1p(2 * xi)
        value = prior - EXCESS.size * log_scale - (1 + 1 / xi) * total
    return np.where(np.isnan(value), -np.inf, value)


def test_gpd_auto(measure, figures, exact_gpd):
    posterior = measure(
        "GPD auto", lambda: op.sample_posterior(op.GPD, workloads.DANISH, threshold=10, rng=1), 5
    )
    assert_moments([posterior.draws["xi"], np.log(posterior.draws["scale"])], exact_gpd)
    figures["GPD auto ESS"] = least_ess(posterior.draws.values())


@pytest.mark.parametrize("peer", ["Numba", "Numba with one log"])
def test_gpd_numba(measure, figures, shape, exact_gpd, peer):
    mean, root = shape
    step = 2.38 / math.sqrt(2) * root

    def sample():
        rng = np.random.Generator(np.random.SFC64(1))
        return random_walk(EXCESS, mean, step, DRAWS, rng, peer != "Numba")

    draws = measure(f"GPD {peer}", sample, 5)
    assert_moments(draws, exact_gpd)
    figures[f"GPD {peer} ESS"] = least_ess(draws)


def test_gpd_emcee(measure, figures, shape, exact_gpd):
    mean, root = shape
    walkers = mean + np.random.default_rng(1).standard_normal((32, 2)) @ root.T
    start = emcee.State(walkers, random_state=np.random.RandomState(1).get_state())

    def sample():
        sampler = emcee.EnsembleSampler(len(walkers), 2, log_posteriors, vectorize=True)
        sampler.run_mcmc(start, 2000)
        return sampler.get_chain().T

    draws = measure("GPD emcee", sample, 1, warm=False)
    assert_moments(draws, exact_gpd)
    figures["GPD emcee ESS"] = least_ess(draws)


def published(sampler, **effort):
    losses, flat = build_published_evidence().losses, dict.fromkeys(["mu", "sigma"], FlatPrior())
    method = LOGNORMAL[sampler]
    return lambda: op.sample_posterior(
        op.Lognormal, losses, prior=flat, method=method, rng=1, **effort
    )


@pytest.mark.parametrize("sampler", LOGNORMAL)
def test_published_lognormal(measure, figures, sampler):
    posterior = measure(f"lognormal {sampler}", published(sampler), 3)
    assert_moments(posterior.draws.values(), exact_lognormal())
    figures[f"lognormal {sampler} ESS"] = least_ess(posterior.draws.values())


@pytest.mark.parametrize("sampler", WARM_UPS)
def test_iterations(measure, sampler):
    """A long warm-up is bare iterations, without the costs that all samplers share."""
    measure(f"{sampler} warm-up", published(sampler, warmup=WARM_UPS[sampler], draws=4, chains=1))
    # Four draws show nothing, so the same chain is run on, untimed.
    longer = published(sampler, warmup=WARM_UPS[sampler], draws=DRAWS, chains=1)()
    assert_moments(longer.draws.values(), exact_lognormal())


def test_g_and_h(measure, figures):
    """3,000 losses of W3's severity. The peer is our own sampler, summing over every loss."""
    sample = functools.partial(op.sample_posterior, op.GAndH, G_AND_H, draws=500, rng=1)
    ours = measure("g-and-h", sample)
    figures["g-and-h ESS"] = least_ess(ours.draws.values())
    assert_same_posterior(ours, g_and_h_loss_by_loss())


@pytest.mark.once
def test_g_and_h_loss_by_loss(measure, figures):
    peer = measure("g-and-h loss by loss", g_and_h_loss_by_loss.__wrapped__, 1, warm=False)
    figures["g-and-h loss by loss ESS"] = least_ess(peer.draws.values())
    assert_same_posterior(peer, op.sample_posterior(op.GAndH, G_AND_H, draws=500, rng=2))


@functools.cache
def g_and_h_loss_by_loss():
    with mock.patch.object(condensed, "_MIN_CONDENSED", math.inf):
        return op.sample_posterior(op.GAndH, G_AND_H, draws=500, rng=1)


def assert_same_posterior(one, other):
    for a, b in zip(one.summary.values(), other.summary.values(), strict=True):
        assert abs(a.mean - b.mean) < 4 * math.hypot(a.mcse, b.mcse)
        assert abs(a.sd / b.sd - 1) < 4 / math.sqrt(min(a.ess_tail, b.ess_tail))


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.family)
def test_three_sources(measure, figures, family):
    truth = {
        op.Lognormal: op.Truncated(op.Lognormal(2, 1.5), 5),
        op.GPD: op.GPD(0.6, 12, 5),
        op.Weibull: op.Truncated(op.Weibull(0.4, 6), 5),
    }[family]
    internal = truth.sample(35, rng=1)
    external = External(op.Truncated(truth, 20).sample(3000, rng=2), threshold=20, weight=0.5)
    scenarios = [Scenario(truth.isf(1 / (3.5 * years)), years) for years in (5, 20, 100)]
    sources = {"threshold": 5, "years": 10, "external": external, "scenarios": scenarios}
    posterior = measure(
        f"three sources {family.family}",
        lambda: op.sample_posterior(family, internal, **sources, draws=2000, warmup=200, rng=1),
    )
    assert least_ess(posterior.draws.values()) >= 4000


def test_w1(measure):
    cell, years = workloads.CELLS["W1"], workloads.YEARS["W1"]
    var = measure("W1 beside the samplers", lambda: workloads.value_at_risk(cell, years), 1)
    exact = op.simulate(cell, method="fft").gross.value_at_risk(0.999).value
    assert abs(var.value - exact) < 4 * var.se


def ratios():
    def rate(f, name):
        return f[f"{name} ESS"] / f[name]

    def per_iteration(f, sampler):
        return f[f"{sampler} warm-up"] / WARM_UPS[sampler]

    yield "GPD posterior, auto: ESS per second", lambda f: rate(f, "GPD auto"), None
    for peer, target in (("Numba", ">= 5"), ("emcee", ">= 300"), ("Numba with one log", None)):
        yield (
            f"GPD posterior, ESS per second: auto / {peer}",
            lambda f, peer=peer: rate(f, "GPD auto") / rate(f, f"GPD {peer}"),
            target,
        )
    yield (
        "lognormal posterior, time of an iteration: annealing MH-SA / MH",
        lambda f: per_iteration(f, "annealing") / per_iteration(f, "mh"),
        "<= 150",
    )
    yield (
        "lognormal posterior, ESS per draw: annealing MH-SA / MH",
        lambda f: f["lognormal annealing ESS"] / f["lognormal mh ESS"],
        ">= 3",
    )
    yield (
        "lognormal posterior, ESS per second: Newton MH-SA / MH",
        lambda f: rate(f, "lognormal Newton") / rate(f, "lognormal mh"),
        ">= 1",
    )
    yield (
        "g-and-h posterior of 3,000 losses, ESS per second: ours / loss by loss",
        lambda f: rate(f, "g-and-h") / rate(f, "g-and-h loss by loss"),
        ">= 10",
    )
    for name in (family.family for family in FAMILIES):
        yield (
            f"three sources, {name}: time to an ESS of 4,000 / W1",
            lambda f, name=name: f[f"three sources {name}"] / f["W1 beside the samplers"],
            "<= 1",
        )
