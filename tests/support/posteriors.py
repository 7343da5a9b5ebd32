"""Data, and posteriors by quadrature from SciPy's densities, for the tests of the samplers."""

import math
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast._errors import capture_warnings
from oprisk_fast.bayes import MHSA

MODEL_FILES = Path(__file__).parents[1] / "fixtures/bayes"
DANISH_FILE = Path(__file__).parents[2] / "examples/danish/danish_fire.csv"
DANISH = np.loadtxt(DANISH_FILE, delimiter=",", skiprows=1, usecols=1)
SAMPLERS = {
    "mh": "mh",
    "mh-sa": "mh-sa",
    "newton": MHSA(search="newton"),
    "gibbs": "gibbs",
    "auto": "auto",
}


def make_losses(severity, n):
    """Synthetic losses at evenly spaced quantiles."""
    return severity.ppf((np.arange(n) + 0.5) / n)


def sample_quietly(family, data=None, **options):
    """Sample a short run. Its warnings are captured, and available only as `warnings`."""
    with capture_warnings():
        return op.sample_posterior(family, data, **{"draws": 1000, "rng": 1, **options})


def get_kinds(warnings):
    return [warning.kind for warning in warnings]


@contextmanager
def raises_input_error(pattern, kind="bad-input"):
    with pytest.raises(op.InputError, match=pattern) as caught:
        yield caught
    assert caught.value.kind == kind


def make_losses_with_log_moments(n, mean, sd):
    """Synthetic losses whose logs have exactly this mean and this divisor-n standard deviation."""
    grid = np.linspace(-1, 1, n)
    return np.exp(mean + sd * grid / grid.std())


def integrate_moments(log_density, **axes):
    """Each parameter's mean and standard deviation, on the product of the given nodes."""
    nodes = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    logs = log_density(*nodes)
    weights = np.exp(logs - logs.max())
    for spacing in np.meshgrid(*map(np.gradient, axes.values()), indexing="ij", sparse=True):
        weights = weights * spacing
    weights /= weights.sum()
    moments = {}
    for axis, (name, x) in enumerate(zip(axes, nodes, strict=True)):
        assert weights.take([0, -1], axis).sum() < 1e-3, f"the grid of {name} is too narrow"
        mean = (weights * x).sum()
        moments[name] = mean, math.sqrt((weights * (x - mean) ** 2).sum())
    return moments


def assert_moments(posterior, moments):
    """Means and variances agree within four Monte Carlo standard errors."""
    for name, (mean, sd) in moments.items():
        summary, squares = posterior.summary[name], (posterior.draws[name] - mean) ** 2
        assert abs(summary.mean - mean) < 4 * summary.mcse, name
        error = squares.std() / math.sqrt(min(summary.ess_bulk, summary.ess_tail))
        assert abs(squares.mean() - sd**2) < 4 * error, name


def assert_same_draws(actual, expected):
    assert list(actual.draws) == list(expected.draws)
    for name, values in actual.draws.items():
        np.testing.assert_array_equal(values, expected.draws[name])
