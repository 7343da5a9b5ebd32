import numpy as np
import pytest
from scipy import stats

from oprisk_fast._kernels.streams import RandomStream
from oprisk_fast.capital.model.copulas import FullMatrix, draw_quasi_gamma, draw_quasi_normal

UNITS = np.array([0, 1, 0, 2, 1, 0])
YEARS = 60_000


def expand_blocks(table):
    return np.where(np.eye(len(UNITS)), 1.0, np.array(table)[np.ix_(UNITS, UNITS)])


MATRICES = {
    "units": (expand_blocks([[0.6, 0.3, -0.2], [0.3, 0.4, 0.1], [-0.2, 0.1, 1]]), 3),
    "units that move as one": (expand_blocks([[1, 0.3, 0], [0.3, 1, 0.5], [0, 0.5, 1]]), 3),
    "closer between units than within": (expand_blocks([[0, 0.3, 0], [0.3, 0, 0], [0, 0, 1]]), 6),
    "no two alike": (0.7 ** np.abs(np.subtract.outer(range(6), range(6))), 6),
    "all opposed": (np.where(np.eye(6), 1, -0.2), 6),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("fixed_cell", [None, 0, 3, 4])
def test_scores_are_conditionally_normal(name, fixed_cell):
    matrix, factors = MATRICES[name]
    copula = FullMatrix(matrix, None)
    assert len(copula._root) == factors
    starts, column = np.zeros(7, np.intp), np.zeros(6)
    if fixed_cell is not None:
        starts[fixed_cell + 1 :], column = YEARS, matrix[fixed_cell]
    conditions = np.full(starts[-1], 2.0)
    scores = copula.draw_factors(RandomStream((1, 2)), YEARS, starts, conditions).shocks
    assert scores.mean(axis=1) == pytest.approx(2 * column, abs=4 / YEARS**0.5)
    expected = matrix - np.outer(column, column)
    assert np.cov(scores) == pytest.approx(expected, abs=4 * (2 / YEARS) ** 0.5)


SIZE = 2**14


def draw_uniforms(seed, shape, size=SIZE):
    stream = RandomStream((seed, 0))
    normal, gamma = draw_quasi_normal(stream, size), draw_quasi_gamma(stream, shape, size)
    return stats.norm.cdf(normal), stats.gamma.cdf(gamma, shape)


@pytest.mark.parametrize("shape", [0.75, 2.5, 500])
def test_quasi_random_draws_follow_r2_steps(shape):
    # The plastic number, whose powers give the steps.
    root = np.roots([1, 0, -1, -1]).real.max()
    for uniforms, step in zip(draw_uniforms(1, shape), (1 / root, 1 / root**2), strict=True):
        assert np.diff(uniforms) % 1 == pytest.approx(step, abs=1e-5)


def test_quasi_random_pairs_have_low_discrepancy():
    counts = np.histogram2d(*draw_uniforms(2, 2.5), 8, [(0, 1)] * 2)[0]
    assert counts.var() < counts.mean() / 10


def test_quasi_random_pair_is_marginally_independent():
    pairs = np.array([draw_uniforms(seed, 2.5, 3) for seed in range(400)])[..., -1]
    assert stats.chisquare(np.histogram2d(*pairs.T, 4, [(0, 1)] * 2)[0].ravel()).pvalue > 0.01
