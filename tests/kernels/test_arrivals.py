"""Years with common random numbers follow the cell's distribution, and vary smoothly with it."""

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.capital.montecarlo.cell_sampler import sampler_of
from oprisk_fast.capital.montecarlo.importance_sampling import tilt_of
from support.models import EXPONENTIAL, SumOfExponentials


def simulate_paired_years(frequency, split, years=2048):
    sampler = sampler_of(op.Cell("a", frequency, EXPONENTIAL), 0.999, np.inf if split else 0)
    assert (sampler.split is not None) == split
    tilt = tilt_of(0.5 if split else 1, strength=0.3)
    series, weights = sampler.kernel.sample_tail(
        (1, 2), 0, (0, years, 0, 8), tilt, None, 8, paired=sampler.kernel
    )
    return series[0], weights


@pytest.mark.parametrize(
    ("frequency", "count", "split"),
    [
        (op.Poisson(0.3), stats.poisson(0.3), False),
        (op.Poisson(600), stats.poisson(600), False),  # a year spans buffers
        (op.NegativeBinomial(4, 0.7), stats.nbinom(0.7, 0.7 / 4.7), False),
        (op.NegativeBinomial(30, 2), stats.nbinom(2, 2 / 32), True),
        (op.Binomial(6, 0.4), stats.binom(6, 0.4), False),
    ],
)
def test_paired_years_match_exact_tail_probabilities(frequency, count, split):
    (losses, weights), exact = simulate_paired_years(frequency, split), SumOfExponentials(count)
    for level in (0.8, 0.95, 0.99):
        above = weights * (losses > exact.value_at_risk(level))
        assert abs(above.mean() - (1 - level)) < 4 * stats.sem(above)


@pytest.mark.parametrize(
    ("counts", "split"),
    [(op.Poisson, False), *[(lambda x: op.NegativeBinomial(x, 2), s) for s in (False, True)]],
)
def test_paired_years_vary_smoothly_with_mean_count(counts, split):
    before, after = (simulate_paired_years(counts(mean), split)[0] for mean in (30, 30.3))
    assert np.mean(np.abs(after - before)) == pytest.approx(0.01 * before.mean(), rel=0.25)
