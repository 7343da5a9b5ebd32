"""Posteriors known in closed form or by quadrature, by every sampler and by both cascades."""

import math

import numpy as np

import oprisk_fast as op
from known.row import Row
from oprisk_fast import bayes
from oprisk_fast._errors import capture_warnings
from oprisk_fast.workflow.sampler_trials import build_published_evidence
from support.posteriors import DANISH, SAMPLERS, make_losses_with_log_moments

SOURCE = "Closed form or quadrature"
ABOUT = """
*Danish above 20* is the 36 fire losses above 20, and the yearly counts 3 4 5 0 0 3 1 4 8 5, with
Gamma(0.001, rate 0.001) priors on alpha, 1/xi, the scale and the rate. A *cascade* updates a
lognormal's Jeffreys prior by external losses and then by internal ones. Their logarithms have:

| Cascade | Internal: number, mean, sd | External: number, mean, sd |
|---|---|---|
| 1 | 35, 16.416, 1.322 | 300, 16.193, 1.006 |
| 2 | 300, 16.490, 1.478 | 3,000, 16.210, 0.977 |
| 3 | 300, 16.490, 1.478 | 300, 16.193, 1.006 |

A figure may differ by four standard errors, from the chains' effective size. The KDE route smooths
its prior, so it may differ by a quarter or a fifth of the posterior's sd in cascade 1, and must
warn in the others, where it fails. [Posteriors](bayes.md) cites the published run.
"""
VAGUE = bayes.GammaPrior(0.001, rate=0.001)
COUNTS = [3, 4, 5, 0, 0, 3, 1, 4, 8, 5]
# The mean, the standard deviation, and the quantiles at 2.5%, 50% and 97.5%.
DANISH_FIGURES = {
    "Pareto alpha": (1.8111, 0.3018, 1.2685, 1.7944, 2.4488),
    "GPD 1/xi": (None, None, 0.705, 1.483, 3.98),
    "GPD scale": (10.279, 3.223, 5.201, 9.866, 17.73),
    "yearly rate": (3.2998, 0.5744, 2.2714, 3.2665, 4.5171),
}
# The internal and the external logs' size, mean and sd; then the mean and sd of mu and of sigma.
CASCADES = [
    ((35, 16.416, 1.322), (300, 16.193, 1.006), (16.2163, 0.0573), (1.0481, 0.0406)),
    ((300, 16.490, 1.478), (3000, 16.210, 0.977), (16.2355, 0.0180), (1.0360, 0.0128)),
    ((300, 16.490, 1.478), (300, 16.193, 1.006), (16.3415, 0.0521), (1.2745, 0.0369)),
]


def _figures(what, known, draws, ess):
    """Rows for those of the five figures that are known, each within four standard errors."""
    mean, sd, *quantiles = known
    if mean is not None:
        yield Row(f"{what}, mean", mean, draws.mean(), 4 * sd / math.sqrt(ess) + 5e-5)
        error = np.square(draws - mean).std() / (2 * sd * math.sqrt(ess))
        yield Row(f"{what}, sd", sd, draws.std(), 4 * error + 5e-5)
    for p, quantile in zip((0.025, 0.5, 0.975), quantiles, strict=False):
        if quantile is not None:
            reach = 4 * math.sqrt(p * (1 - p) / ess)
            low, ours, high = np.quantile(draws, [p - reach, p, p + reach])
            yield Row(f"{what}, {p:.1%} point", quantile, ours, (high - low) / 2)


def _ess(posterior):
    return min(min(s.ess_bulk, s.ess_tail) for s in posterior.summary.values())


def _danish(label, method):
    options = {"method": method, "rng": 1, "draws": 25_000 if label == "auto" else 5000}
    pareto = op.sample_posterior(op.Pareto, DANISH, threshold=20, prior=VAGUE, **options)
    priors = {"xi": bayes.InverseGammaPrior(0.001, 0.001), "scale": VAGUE}
    gpd = op.sample_posterior(op.GPD, DANISH, threshold=20, prior=priors, **options)
    rate = op.sample_posterior(op.Poisson, COUNTS, prior=VAGUE, **options)
    ours = pareto.draws["alpha"], 1 / gpd.draws["xi"], gpd.draws["scale"], rate.draws["rate"]
    for (what, known), draws, posterior in zip(
        DANISH_FIGURES.items(), ours, (pareto, gpd, gpd, rate), strict=True
    ):
        wanted = known if label == "auto" else (None, None, known[2], None, known[4])
        yield from _figures(f"Danish above 20, {what} by {label}", wanted, draws, _ess(posterior))


def _cascade(number, internal, external, mu, sigma):
    losses, outside = (
        make_losses_with_log_moments(*internal),
        bayes.External(make_losses_with_log_moments(*external)),
    )
    options = {"external": outside, "rng": 1, "draws": 5000}
    for route, method in (("conjugate", "auto"), ("MH", "mh")):
        posterior = op.sample_posterior(op.Lognormal, losses, method=method, **options)
        for name, known in (("mu", mu), ("sigma", sigma)):
            what = f"Cascade {number}, {name} by the {route} route"
            yield from _figures(what, known, posterior.draws[name], _ess(posterior))
    kde = op.sample_posterior(op.Lognormal, losses, cascade="kde", **options)
    warns = any("KDE prior" in text for text in kde.warnings)
    what = f"Cascade {number}, the KDE route warns (1 for yes)"
    yield Row(what, int(number > 1), int(warns), 0, "Published failure")
    if number == 1:
        # Smoothing widens the prior; the published run is off by 0.005 for the same reason.
        for name, (mean, sd) in (("mu", mu), ("sigma", sigma)):
            ours = kde.summary[name]
            yield Row(f"Cascade 1, {name} by the KDE route, mean", mean, ours.mean, sd / 4)
            yield Row(f"Cascade 1, {name} by the KDE route, sd", sd, ours.sd, sd / 5)


def _published_acceptance():
    evidence = build_published_evidence()
    method = bayes.MHSA(width="published", heavy_share=0)
    posterior = op.sample_posterior(
        op.Lognormal, evidence.losses, prior=evidence.priors, method=method, draws=2500, rng=1
    )
    # The published share comes from 1,250 iterations.
    tolerance = 3 * math.sqrt(0.803 * 0.197 / 1250)
    what = "35 lognormal losses, flat prior: acceptance for mu by MH-SA with the published width"
    return Row(what, 0.803, posterior.summary["mu"].acceptance, tolerance, "Published")


def rows():
    with capture_warnings():
        found = [row for label, method in SAMPLERS.items() for row in _danish(label, method)]
        found += [row for i, cascade in enumerate(CASCADES, 1) for row in _cascade(i, *cascade)]
        return [*found, _published_acceptance()]
