"""The look-ups that join cells under a copula, each against the same sum in NumPy."""

import numpy as np
import pytest

from oprisk_fast._kernels.binning import select_between
from oprisk_fast._kernels.coupling import draw_conditioning_scores, fill_rank_table
from oprisk_fast._kernels.settling import add_claim_contributions, add_claims
from oprisk_fast.capital.montecarlo.simulated_years import Points


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_conditioning_scores_skip_zero_probability_strata(rng, count):
    probabilities = rng.random((5, 7)) * (rng.random((5, 7)) < 0.7)
    probabilities[[0, 2, 4]] = 0
    levels = np.append(0, np.cumsum(probabilities))
    levels /= levels[-1]
    uniforms, scores = rng.random(count), rng.normal(size=(3, 7))
    starts, forced = draw_conditioning_scores(uniforms, levels, scores)
    fraction, integral = np.modf(
        np.interp((np.arange(count) + uniforms) / count, levels, range(36))
    )
    cells, strata = np.divmod(integral.astype(int), 7)
    assert np.diff(starts).tolist() == np.bincount(cells, minlength=5).tolist()
    assert forced == pytest.approx(np.polyval(scores[::-1, strata], fraction))


def test_rank_table_reports_exceedance_weights(rng):
    gross, weights, above = rng.random(60), rng.random(60), np.empty(60)
    edges, rows = np.linspace(0, 1, 6), np.empty((3, 5, 4))
    fill_rank_table(np.argsort(gross), gross, gross, weights, edges, rng.random(3), rows, above)
    assert above == pytest.approx((gross > gross[:, None]) @ weights + weights / 2)


@pytest.mark.parametrize("years", [0, 3, 2500])
@pytest.mark.parametrize("count", [1, 4, 7])
def test_claim_sums_and_contributions_match_numpy(rng, count, years):
    cells, tables = np.sort(rng.choice(9, count, replace=False)), rng.random((count, 20, 2))
    picked = rng.integers(20, size=(9, years), dtype=np.uint16)
    gathered = tables[np.arange(count)[:, None], picked[cells]]
    add_claims(tables, cells, picked, claims := np.empty((2, years)))
    assert claims == pytest.approx(gathered.sum(axis=0).T)
    bins, rates = rng.integers(6, size=years, dtype=np.int32), rng.random(years)
    add_claim_contributions(tables, 1, cells, picked, bins, rates, shares := np.zeros((10, 6)))
    expected = np.zeros((10, 6))
    expected[1 + cells] = [
        np.bincount(bins, rates * cell_claims, 6) for cell_claims in gathered[..., 1]
    ]
    assert shares == pytest.approx(expected)


def test_point_selection_matches_numpy_mask(rng):
    values, weights = rng.integers(10, size=300).astype(float), rng.random(300)
    spans = slice(0), slice(101), slice(101, None)
    selected = select_between([Points(0, 0, values[s], weights[s]) for s in spans], 3, 6)
    inside = (values > 3) & (values <= 6)
    assert (selected[0].tolist(), selected[1].tolist()) == (
        values[inside].tolist(),
        weights[inside].tolist(),
    )
    assert selected[2] == pytest.approx(weights[values > 6].sum())
