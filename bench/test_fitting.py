"""The GPD by maximum likelihood, standard errors included, beside `scipy.stats.genpareto.fit`."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op

DANISH = Path(__file__).parents[1] / "examples" / "danish" / "danish_fire.csv"
FIRES = np.loadtxt(DANISH, delimiter=",", skiprows=1, usecols=1)
SAMPLES = {
    "109 Danish losses": FIRES[FIRES > 10],
    "2,000 losses": op.GPD(0.5, 7, 10).sample(2_000, rng=1),
    "100,000 losses": op.GPD(0.5, 7, 10).sample(100_000, rng=1),
}


def rounds(losses):
    return 2 if losses.size > 10_000 else 20


@pytest.mark.parametrize("name", SAMPLES)
def test_ours(measure, name):
    losses = SAMPLES[name]
    fit = measure(f"gpd {name}", lambda: op.fit(op.GPD, losses, threshold=10), 5 * rounds(losses))
    assert abs(fit.parameters["xi"] - 0.5) < 3 * fit.se["xi"]


@pytest.mark.parametrize("name", SAMPLES)
def test_scipy(measure, name):
    losses = SAMPLES[name]
    # With the location given SciPy solves the same problem, and is faster than with it free.
    found = measure(f"scipy {name}", lambda: stats.genpareto.fit(losses, floc=10), rounds(losses))
    ours = op.fit(op.GPD, losses, threshold=10)
    assert ours.loglik >= stats.genpareto.logpdf(losses, *found).sum() - 1e-8


def ratios():
    for name in SAMPLES:
        yield (
            f"GPD fit of {name}: times as fast as SciPy",
            lambda figures, name=name: figures[f"scipy {name}"] / figures[f"gpd {name}"],
            ">= 10",
        )
