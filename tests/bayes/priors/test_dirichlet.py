import pickle

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.bayes import DirichletProcess

BASE, LOSSES = op.Lognormal(1, 1.2), [2.0, 2.0, 5.0, 11.0, 30.0, 0.5]
PROCESS = DirichletProcess(BASE, 4, LOSSES)


def test_process_is_weighted_mean_of_base_and_losses():
    assert PROCESS.cdf(2) == pytest.approx((4 * BASE.cdf(2) + 3) / 10)
    assert PROCESS.sf(1e4) == pytest.approx(0.4 * BASE.sf(1e4))
    assert PROCESS.mean() == pytest.approx((4 * BASE.mean() + sum(LOSSES)) / 10)
    assert DirichletProcess(BASE, 4, []).ppf(0.9) == pytest.approx(BASE.ppf(0.9))


def test_sequential_updates_equal_batch_update():
    assert DirichletProcess(BASE, 4).update(LOSSES[:2]).update(LOSSES[2:]) == PROCESS
    assert pickle.loads(pickle.dumps(PROCESS)) == PROCESS


def test_band_matches_stick_breaking():
    rng = np.random.default_rng(1)
    breaks = rng.beta(1, 10, (10_000, 150))
    weights = breaks * np.cumprod(1 - breaks, axis=1) / (1 - breaks)
    from_base, observed = rng.lognormal(1, 1.2, breaks.shape), rng.choice(LOSSES, breaks.shape)
    atoms = np.where(rng.random(breaks.shape) < 0.4, from_base, observed)
    cdf = (weights * (atoms <= 5)).sum(axis=1)
    low, high = PROCESS.band(5, 0.9)
    assert [np.mean(cdf < low), np.mean(cdf > high)] == pytest.approx([0.05] * 2, abs=0.009)


def test_band_has_zero_width_outside_support():
    low, high = DirichletProcess(op.Pareto(1, 1), 2, [3], max_loss=9).band([0.5, 9])
    assert low.tolist() == high.tolist() == [0, 1]


def test_sample_draws_atoms_and_tail():
    draws = PROCESS.sample(400_000, rng=1)
    for hits, probability in [(draws == 2, 0.2), (draws > 100, 0.4 * BASE.sf(100))]:
        assert stats.binomtest(int(hits.sum()), len(draws), probability).pvalue > 0.001


def test_simulate_accepts_process():
    mean = op.simulate(op.Cell("a", op.Poisson(3), PROCESS), years=200_000, rng=1).gross.mean()
    assert mean.value == pytest.approx(3 * PROCESS.mean(), abs=4 * mean.se)
