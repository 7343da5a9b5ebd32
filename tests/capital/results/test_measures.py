import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import oprisk_fast as op
from support.error_kinds import expect_error
from support.models import EXPONENTIAL, W2, SumOfExponentials, covers_at_95, near

CELL = op.Cell("a", op.Poisson(2), EXPONENTIAL)
EXACT = SumOfExponentials(stats.poisson(2))


def run_plain(cell, years=100_000, rng=1, **options):
    return op.simulate(cell, years=years, method="plain", rng=rng, **options)


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    years=st.integers(1, 30_000),
    rate=st.sampled_from([0, 0.01, 0.9, 3]),
    thousandths=st.integers(1, 999),
    severity=st.sampled_from([EXPONENTIAL, op.Empirical([1.0, 2.0])]),
)
def test_var_and_es_match_annual_totals(years, rate, thousandths, severity):
    loss = run_plain(op.Cell("a", op.Poisson(rate), severity), years).gross
    level = thousandths / 1000
    totals = np.sort(loss.losses)
    var = totals[-(-years * thousandths // 1000) - 1]
    assert len(totals) == years
    assert loss.value_at_risk(level).value == var
    shortfall = var + np.maximum(totals - var, 0).mean() / (1 - level)
    assert loss.expected_shortfall(level).value == pytest.approx(shortfall, rel=1e-12)


def test_intervals_have_nominal_coverage():
    losses = [run_plain(CELL, 20_000, seed).gross for seed in range(400)]
    assert covers_at_95([loss.value_at_risk(0.99) for loss in losses], EXACT.value_at_risk(0.99))
    shortfalls = [loss.expected_shortfall(0.99) for loss in losses]
    assert covers_at_95(shortfalls, EXACT.expected_shortfall(0.99))
    assert covers_at_95([loss.mean() for loss in losses], 2)
    # The control: the same check rejects a VaR that is off by 2%.
    wrong = 1.02 * EXACT.value_at_risk(0.99)
    assert not covers_at_95([loss.value_at_risk(0.99) for loss in losses], wrong)


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_other_measures_match_closed_forms(method):
    loss = op.simulate(CELL, years=200_000, method=method, rng=1).gross
    assert near(loss.exceedance_probability(6), EXACT.sf(6))
    assert near(loss.upper_partial_moment(6), EXACT.stop_loss(6))
    assert near(loss.upper_partial_moment(0, 2), 4 + 2**2)
    assert near(loss.unexpected_loss(0.99), EXACT.value_at_risk(0.99) - 2)
    shortfall, spectral = loss.expected_shortfall(0.95), loss.spectral(lambda u: 20 * (u > 0.95))
    assert spectral.value == pytest.approx(shortfall.value, rel=1e-4)
    assert spectral.se == pytest.approx(shortfall.se, rel=0.02)
    # With φ(u) = 2u the measure is the mean of the worse of two years.
    x = np.linspace(0, 40, 801)
    worse = np.trapezoid([1 - (1 - EXACT.sf(amount)) ** 2 for amount in x], x)
    assert near(loss.spectral(lambda u: 2 * u), worse)


def test_unobserved_event_has_upper_bound():
    probability = run_plain(CELL, 1000).gross.exceedance_probability(100)
    assert (probability.value, probability.high) == (0, pytest.approx(1 - 0.025**0.001))


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_tiny_rate_gives_zero_var_and_accurate_es(method):
    cell = op.Cell("rare", op.Poisson(2e-4), op.Lognormal(0, 1))
    loss = op.simulate(
        cell, years=10**7 if method == "plain" else 10**5, method=method, rng=1
    ).gross
    assert loss.value_at_risk(0.999) == op.Estimate(0, 0, 0, 0)
    assert near(loss.expected_shortfall(0.999), 2e-4 * math.exp(0.5) / 0.001)


@pytest.mark.parametrize(
    "severity", [op.GPD(1, 1), op.Pareto(0.9, 1), op.GAndH(1, 1, 0.5, 1)], ids=repr
)
def test_infinite_mean_is_reported_as_infinite(severity):
    cell = op.Cell("wild", op.Poisson(2), severity, insurance=[op.Insurance(limit=100)])
    result = run_plain([cell, CELL])
    for loss in (result.gross, result.net, result.cells["wild"].gross):
        for measure in (loss.mean, loss.std, lambda loss=loss: loss.expected_shortfall(0.99)):
            with pytest.warns(op.OpriskWarning, match="infinite"):
                estimate = measure()
            assert estimate.value == math.inf
            assert math.isnan(estimate.se)
    assert any("the mean is infinite" in text for text in result.warnings)
    assert near(result.cells["a"].gross.mean(), 2)


def test_infinite_variance_gives_no_standard_error():
    with pytest.warns(op.OpriskWarning, match="no standard error"):
        mean = run_plain(W2, 10_000).gross.mean()
    assert math.isfinite(mean.value)
    assert np.isnan([mean.se, mean.low, mean.high]).all()


def test_steep_spectrum_is_infinite_with_finite_mean():
    loss = run_plain(op.Cell("a", op.Poisson(1), op.Pareto(1.5, 1)), 1000).gross
    with pytest.warns(op.OpriskWarning, match="infinite"):
        assert loss.spectral(lambda u: 0.5 / np.sqrt(1 - u)).value == math.inf
    with expect_error("phi must integrate to 1"):
        loss.spectral(lambda u: u)


def test_max_loss_makes_moments_finite():
    on_cell = op.Cell("a", op.Poisson(2), op.GPD(1, 1), max_loss=99)
    on_severity = op.Cell("a", op.Poisson(2), op.GPD(1, 1, max_loss=99))
    assert run_plain(on_cell).gross.mean() == run_plain(on_severity).gross.mean()
    assert near(run_plain(on_cell).gross.mean(), 2 * math.log(100))


def test_too_few_years_warn():
    with pytest.warns(op.OpriskWarning, match="only 10 simulated years lie beyond the 99.9% VaR"):
        run_plain(CELL, 10_000).gross.value_at_risk(0.999)
    with pytest.warns(op.OpriskWarning, match="years have a loss"):
        run_plain(op.Cell("a", op.Poisson(1e-4), EXPONENTIAL)).gross.expected_shortfall(0.99)


def test_relief_is_capped():
    cell = op.Cell("a", op.Poisson(2), EXPONENTIAL, insurance=[op.Insurance(recovery_rate=0.5)])
    gross = run_plain(cell).gross.value_at_risk(0.99).value
    assert run_plain(cell).capital(0.99) == pytest.approx(0.8 * gross)
    assert run_plain(cell, relief_cap=1).capital(0.99) == pytest.approx(0.5 * gross)
