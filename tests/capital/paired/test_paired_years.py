"""Changes on common random numbers, against differences of FFT figures and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.paired.bad_year import bad_year
from oprisk_fast.capital.paired.paired_years import PairedYears
from oprisk_fast.capital.paired.scaling import scaled
from support.changes import compute_fft_vars
from support.models import near

LEVEL = 0.999
COVER = op.Insurance(deductible=200, limit=500, recovery_probability=0.9)
FRAUD = op.Cell("fraud", op.Poisson(8), op.Lognormal(0.5, 2), insurance=COVER)
DAMAGE = op.Cell("damage", op.NegativeBinomial(5, 3), op.GPD(0.3, 10))


def paired(cells, dependence=None, years=2**15, seed=1, cap=1.0):
    return PairedYears(cells, dependence, LEVEL, cap, years, seed)


def exact(*cells):
    return compute_fft_vars(cells)


def test_larger_losses_leave_the_policy_and_the_cap_where_they_are():
    def cell(factor):
        return replace(FRAUD, severity=op.Lognormal(0.5 + np.log(factor), 2, max_loss=1500))

    shift = paired([cell(1)]).shift({"fraud": scaled(cell(1), severity=0.8)}, None)
    gross, net = exact(cell(0.8)) - exact(cell(1))
    assert near(shift.gross, gross)
    assert near(shift.net, net)
    assert not near(shift.net, -0.2 * exact(cell(1))[1])


def test_no_change_is_exactly_none_and_a_scale_passes_through_any_copula():
    cells = [replace(FRAUD, insurance=()), DAMAGE]
    years = paired(cells, op.Dependence("gumbel", tau=0.3), years=4096)
    assert years.shift({"fraud": scaled(cells[0])}, None).capital == op.Estimate(0, 0, 0, 0)
    shift = years.shift({cell.name: scaled(cell, severity=1.1) for cell in cells}, None)
    assert shift.gross.value == pytest.approx(0.1 * years.base.gross.value, rel=1e-9)


def test_comonotonic_cells_add_their_vars_and_the_cap_on_relief_sets_the_capital():
    shift = paired([FRAUD, DAMAGE], cap=0.05).shift({}, op.Dependence("comonotonic"))
    assert near(shift.gross, (exact(FRAUD) + exact(DAMAGE) - exact(FRAUD, DAMAGE))[0])
    assert shift.capital.value == pytest.approx(0.95 * shift.gross.value)


def test_a_posterior_of_the_rate_is_scaled_draw_by_draw():
    """A gamma rate makes a negative binomial count."""
    prior = {"rate": op.bayes.GammaPrior(2, rate=1)}
    rates = op.sample_posterior(op.Poisson, [3, 5], prior=prior, rng=1)
    cell, counts = op.Cell("a", rates, op.Weibull(1, 1)), op.NegativeBinomial
    before, after = (exact(replace(cell, frequency=counts(f * 10 / 3, 10)))[0] for f in (1, 1.5))
    assert near(paired([cell]).shift({"a": scaled(cell, 1.5)}, None).gross, after - before)


def test_the_errors_are_not_smaller_than_the_spread_over_seeds_nor_far_larger():
    copula, more = op.Dependence("t", correlation=0.3, df=4), {"fraud": scaled(FRAUD, 1.1)}
    shifts = [paired([FRAUD, DAMAGE], copula, 8192, seed).shift(more, None) for seed in range(16)]
    for basis in ("gross", "net"):
        values, errors = np.array([[*vars(getattr(s, basis)).values()][:2] for s in shifts]).T
        assert 0.3 < values.std(ddof=1) / errors.mean() < 1.6


def test_a_bad_year_is_made_as_in_plain_years():
    rng, size, level = np.random.default_rng(1), 400_000, 0.99
    rates, sigmas = {"heavy": 1.5, "light": 4}, {"heavy": 1.0, "light": 0.5}
    totals, largest = np.zeros((2, size)), np.zeros(size)
    for row, name in enumerate(rates):
        years = np.repeat(np.arange(size), rng.poisson(rates[name], size))
        losses = rng.lognormal(0, sigmas[name], len(years))
        totals[row] = np.bincount(years, losses, size)
        np.maximum.at(largest, years, losses)
    total = totals.sum(axis=0)
    low, var, high = np.quantile(total, [0.988, level, 0.992])
    bad = (low <= total) & (total <= high)

    cells = [op.Cell(x, op.Poisson(rates[x]), op.Lognormal(0, sigmas[x])) for x in rates]
    year = bad_year(PairedYears(cells, None, level, 0.2, 2**16, 1))
    # 1,600 plain years give a share to about 0.012.
    assert year.cells[0].name == "heavy"
    assert year.cells[0].share == pytest.approx(np.mean(totals[0, bad] / total[bad]), abs=0.03)
    assert year.cells[0].leads == pytest.approx(np.mean(totals[0, bad] > totals[1, bad]), abs=0.05)
    assert year.single_losses[0].chance == pytest.approx(np.mean(largest[bad] > var / 2), abs=0.06)
    assert (year.low, year.high) == pytest.approx((low, high), rel=0.02)
