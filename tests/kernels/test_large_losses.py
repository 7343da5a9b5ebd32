import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast._kernels.large_losses import LargeLosses
from oprisk_fast.capital.montecarlo.cell_sampler import sampler_of
from oprisk_fast.capital.montecarlo.importance_sampling import tilt_of

KEY, YEARS, THRESHOLD = (1, 2), 1500, 20.0
COUNTS = [op.Poisson(0.3), op.Poisson(9), op.Poisson(700), op.NegativeBinomial(30, 2)]


def simulate_three_blocks(kernel, tail, large):
    if tail:
        return kernel.sample_tail(KEY, 0, (0, YEARS, 0, 3), tilt_of(0.8), None, 3, large=large)[0]
    blocks = [kernel.simulate(KEY, 0, (n, YEARS, n, 3), large=large)[0] for n in range(3)]
    return np.concatenate(blocks, axis=1)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("tail", [False, True])
@pytest.mark.parametrize("frequency", COUNTS, ids=repr)
def test_stored_losses_reproduce_layer_claims(frequency, tail, split):
    cell = op.Cell("a", frequency, op.Lognormal(0, 2), insurance=op.Insurance(deductible=THRESHOLD))
    kernel, large = sampler_of(cell, 0.999, 1e9 * split).kernel, LargeLosses(THRESHOLD)
    series = simulate_three_blocks(kernel, tail, large)
    years, amounts = large.to_arrays()
    assert amounts.min() > THRESHOLD
    assert np.bincount(years, amounts - THRESHOLD, 3 * YEARS) == pytest.approx(series[2], rel=1e-12)
    assert np.array_equal(series, simulate_three_blocks(kernel, tail, None))


@pytest.mark.parametrize("frequency", COUNTS[:3], ids=repr)
def test_sparse_simulation_numbers_loss_free_years(frequency):
    kernel, large = op.Cell("a", frequency, op.Lognormal(0, 2))._compile(), LargeLosses(0)
    kernel.simulate(KEY, 0, (0, YEARS, 0, 1), sparse=True, large=large)
    (gross,), _ = kernel.simulate(KEY, 0, (0, YEARS, 0, 1))
    assert np.bincount(*large.to_arrays(), YEARS) == pytest.approx(gross, rel=1e-12)


def test_infinite_threshold_stores_no_losses():
    large = LargeLosses(np.inf)
    simulate_three_blocks(op.Cell("a", op.Poisson(3), op.Lognormal(0, 2))._compile(), False, large)
    assert [len(array) for array in large.to_arrays()] == [0, 0]
