"""The objects of the Python API as handles, called through ctypes."""

import copy
import gc
from ctypes import byref, c_void_p

import numpy as np
import pytest
from numpy.ctypeslib import as_ctypes
from scipy import stats

import oprisk_fast as op
from oprisk_fast import embedding as c
from oprisk_fast.embedding import Handle

SIZE = 20_000


def draw_sample(function, handle, dtype=float):
    out = np.empty(SIZE, dtype)
    assert function(handle, Handle.stream(1), as_ctypes(out), SIZE) == c.OPRISK_OK
    return out


@pytest.mark.parametrize("distribution", [op.Poisson(7), op.NegativeBinomial(7, 2)], ids=repr)
def test_frequency_handle_draws_its_distribution(distribution):
    counts = draw_sample(c.oprisk_counts, Handle(distribution), np.int64)
    assert stats.binomtest(int(np.sum(counts > 4)), SIZE, distribution.sf(4)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("severity", "distribution"),
    [
        (op.PERT(0, 1, 4), stats.beta(2, 4, scale=4)),
        (op.Truncated(op.Weibull(1, 1), 3), stats.expon(3)),
        (stats.fisk(4), stats.fisk(4)),
    ],
)
def test_severity_handle_draws_its_distribution(severity, distribution):
    assert (
        stats.kstest(draw_sample(c.oprisk_losses, Handle(severity)), distribution.cdf).pvalue > 1e-3
    )


def test_fit_handle_equals_distribution_handle():
    fit = op.fit(op.Lognormal, [1.0, 2, 5, 9, 30] * 10)
    samples = (draw_sample(c.oprisk_losses, Handle(model)) for model in (fit, fit.distribution))
    np.testing.assert_array_equal(*samples)


def test_cell_handle_retains_distributions_cap_and_layers(capfd):
    layers = [
        op.Insurance(limit=2, recovery_probability=0, recovery_rate=0, remaining_days=0),
        op.Insurance(deductible=2, limit=5, annual_limit=16),
    ]
    cell = Handle(op.Cell("a", op.Binomial(5, 1), op.Pareto(2, 12), insurance=layers, max_loss=10))
    gc.collect()
    gross, net = np.empty((2, 100))
    status = c.oprisk_simulate(cell, Handle.stream(1), 100, as_ctypes(gross), as_ctypes(net))
    assert (status, set(gross), set(net)) == (c.OPRISK_OK, {50}, {34})
    assert capfd.readouterr().err == ""


def test_handle_rejects_unsupported_objects():
    with pytest.raises(op.InputError, match="no shared Policy"):
        Handle(op.Policy("crime", limit=5, reinstatements=1))
    posterior = op.sample_posterior(op.Lognormal, [1.0, 2, 5, 9] * 9, years=5, draws=500, rng=1)
    for model in (posterior, op.Cell("a", posterior, posterior)):
        with pytest.raises(op.InputError, match="not from a posterior"):
            Handle(model)
    with pytest.raises(op.InputError, match="a frequency must be such as Poisson"):
        c.oprisk_frequency_from_python(op.Pareto(2, 1), byref(c_void_p()))
    with pytest.raises(op.InputError, match="severity"):
        Handle("lognormal")
    for seed in (-1, 2**64, 0.5):
        with pytest.raises(op.InputError, match="seed"):
            Handle.stream(seed)
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(Handle.stream(1))
