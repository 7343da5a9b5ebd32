"""How often 95% intervals hold the truth, for losses that are inflated, truncated and censored."""

import math
from collections import defaultdict

import numpy as np

import oprisk_fast as op
from known.row import Row
from support.synthetic import inflated

SOURCE = "Nominal coverage"
ABOUT = """
Each model gives 200 synthetic databases of 30 years under 5% inflation, recorded from 1,000 and
censored at 50,000 in each year's own prices. One is Poisson(150) with Lognormal(8, 2), the other
NegativeBinomial(80, 10) with GPD(0.7, 4,000, 1,000). A row is the fraction of 95% intervals that
contain the true parameter, and may differ by 3.3 binomial standard errors.
"""
DATABASES = 200
MODELS = [
    (op.Poisson(150), op.Lognormal(8, 2)),
    (op.NegativeBinomial(80, 10), op.GPD(0.7, 4000, 1000)),
]


def _held(frequency, severity, seed):
    """For each parameter, whether the fit's interval and the posterior's hold it."""
    data = inflated(frequency, op.Truncated(severity, 1000), 1000, 50_000, years=30, seed=seed)
    how = {"threshold": data.thresholds, "censored_at": data.censored_at}
    yearly = {"yearly_thresholds": data.yearly_thresholds}
    sizes = op.fit(type(severity), data.amounts, **how)
    counts = op.fit(type(frequency), data.counts, severity=sizes, **yearly)
    how |= yearly | {"counts": data.counts, "frequency": type(frequency), "rng": seed}
    summary = op.sample_posterior(type(severity), data.amounts, **how, draws=500).summary
    for fit, truth in (sizes, severity), (counts, frequency):
        for name, value in truth.parameters.items():
            if name in summary:
                error = abs(fit.parameters[name] - value)
                yield f"{truth.family} {name}, fit", error < 1.96 * fit.se[name]
                yield (
                    f"{truth.family} {name}, posterior",
                    summary[name].low < value < summary[name].high,
                )


def rows() -> list[Row]:
    held = defaultdict(list)
    for model in MODELS:
        for seed in range(DATABASES):
            for what, holds in _held(*model, seed):
                held[what].append(holds)
    allowed = 3.3 * math.sqrt(0.95 * 0.05 / DATABASES)
    return [Row(f"Coverage of {what}", 0.95, np.mean(each), allowed) for what, each in held.items()]
