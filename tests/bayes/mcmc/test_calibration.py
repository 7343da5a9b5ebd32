"""Simulation-based calibration: with parameters drawn from the prior and data from them, the true
value's rank among the posterior draws is uniform."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.bayes.mcmc import chains
from support.posteriors import SAMPLERS

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
REPLICATES, DRAWS = 160, 24


def simulate_lognormal(rng):
    """Conjugate, and with one loss, so that a wrong factor of sigma moves the posterior far."""
    prior = bayes.NormalInverseChi2Prior(0, 1, 2, 0.3)
    mu, sigma = prior.sample(1, rng=rng)[0]
    return {"mu": mu, "sigma": sigma}, (op.Lognormal, [rng.lognormal(mu, sigma)]), {"prior": prior}


def simulate_gpd(rng):
    priors = {"xi": bayes.NormalPrior(0.5, 0.1), "scale": bayes.LognormalPrior(1, 0.7)}
    xi, scale = rng.normal(0.5, 0.1), rng.lognormal(1, 0.7)
    losses = 10 + scale / xi * (rng.random(4) ** -xi - 1)
    return {"xi": xi, "scale": scale}, (op.GPD, losses), {"prior": priors, "threshold": 10}


def compute_max_score(model, method):
    """The largest of the z statistics of the ranks' mean and variance, on the normal scale."""
    rng = np.random.default_rng(7)
    shares, thin = [], 10 if method == "mh" else 4
    for _ in range(REPLICATES):
        truth, arguments, options = model(rng)
        config = {"draws": DRAWS * thin, "warmup": 6 * thin, "chains": 1}
        posterior = op.sample_posterior(*arguments, **options, **config, method=method, rng=rng)
        ranks = [np.sum(posterior.draws[name][0, ::thin] < x) for name, x in truth.items()]
        shares.append((ranks + rng.random(len(ranks))) / (DRAWS + 1))
    z = stats.norm.ppf(shares)
    scores = [z.mean(axis=0), (np.square(z).mean(axis=0) - 1) / np.sqrt(2)]
    return np.abs(scores).max() * np.sqrt(REPLICATES)


CASES = [(simulate_lognormal, name) for name in SAMPLERS]
CASES += [(simulate_gpd, "mh-sa"), (simulate_gpd, "auto")]


@pytest.mark.parametrize(("model", "sampler"), CASES)
def test_posterior_ranks_are_uniform(model, sampler):
    assert compute_max_score(model, SAMPLERS[sampler]) < 3.3


@pytest.mark.parametrize(
    ("model", "sampler"),
    [(simulate_lognormal, "mh"), (simulate_lognormal, "mh-sa"), (simulate_gpd, "auto")],
)
def test_calibration_fails_without_the_hastings_factor(model, sampler, monkeypatch):
    run_chain = chains.run_chain

    def run_unadjusted(density, plan, *rest):
        return run_chain(density, dataclasses.replace(plan, hastings=False), *rest)

    monkeypatch.setattr(chains, "run_chain", run_unadjusted)
    assert compute_max_score(model, SAMPLERS[sampler]) > 3.3
