"""Figures that rest on what lies beyond the lattice, or on a remote part of the severity."""

import math

import numpy as np
import pytest
from scipy import special, stats

import oprisk_fast as op


def run_fft(severity, frequency=None, **options):
    cell = op.Cell("a", frequency or op.Binomial(1, 1), severity, **options)
    return op.simulate(cell, method="fft")


def is_accurate(estimate, expected, precision=2e-4):
    slack = 1e-11 * expected
    narrow = estimate.high - estimate.low <= 2 * precision * expected
    return narrow and estimate.low - slack <= expected <= estimate.high + slack


@pytest.mark.parametrize(
    ("severity", "phi", "expected"),
    [
        (op.Pareto(1.5, 1), lambda u: 0.7 * (1 - u) ** -0.3, 21),
        (op.Gamma(1, 1), lambda u: 0.3 * (1 - u) ** -0.7, 1 / 0.3),
    ],
)
def test_unbounded_spectrum_matches_closed_form(severity, phi, expected):
    assert is_accurate(run_fft(severity).gross.spectral(phi), expected)


def test_spectrum_without_power_law_warns_of_error():
    with pytest.warns(op.OpriskWarning, match="numerical error"):
        wang = run_fft(op.Lognormal(0, 3)).gross.spectral(
            lambda u: np.exp(3 * special.ndtri(u) - 4.5)
        )
    assert is_accurate(wang, math.exp(13.5), 0.01)


def test_moment_near_tail_index_is_accurate():
    assert is_accurate(run_fft(op.Pareto(1.5, 1)).gross.upper_partial_moment(0, 1.49), 150)


def test_light_tail_beyond_lattice_is_within_error():
    with pytest.warns(op.OpriskWarning, match="numerical error"):
        moment = run_fft(op.Empirical([1]), op.Poisson(3)).gross.upper_partial_moment(25, 2)
    assert (
        moment.low <= stats.poisson.pmf(np.arange(26, 60), 3) @ np.arange(1, 35) ** 2 <= moment.high
    )


def test_scipy_tail_beyond_its_quantile_function_is_accurate():
    loss, frozen = run_fft(stats.betaprime(2, 1.05)).gross, stats.betaprime(2, 1.05)
    assert is_accurate(loss.mean(), 40)
    expected = 40e3 * stats.betaprime(3, 0.05).sf(frozen.isf(1e-3))
    assert is_accurate(loss.expected_shortfall(0.999), expected)


@pytest.mark.parametrize("wrap", [lambda s: s, lambda s: op.Mixture([op.Truncated(s, 1)], [1])])
def test_discrete_scipy_severity_keeps_atoms(wrap):
    severity = wrap(stats.rv_discrete(values=([1, 2, 3, 4], [0.4, 0.3, 0.2, 0.1])))
    at_most_three = math.exp(-3) * (1 + 3 * 0.9 + 4.5 * 0.4 + 4.5 * 0.064)
    loss = run_fft(severity, op.Poisson(3)).gross
    assert is_accurate(loss.exceedance_probability(3), 1 - at_most_three)


def test_remote_layer_survives_round_off():
    result = run_fft(op.Weibull(1, 1), insurance=op.Insurance(deductible=40, limit=1))
    assert is_accurate(result.expected_recovery, math.exp(-40) - math.exp(-41))


def test_scipy_severity_needs_few_quantile_calls(monkeypatch):
    pert, call_sizes = stats.beta(15 / 7, 27 / 7, 15e3, 35e3), []
    for name in ("ppf", "isf"):
        original = getattr(pert, name)
        monkeypatch.setattr(pert, name, lambda q, f=original: call_sizes.append(np.size(q)) or f(q))
    var = run_fft(pert, op.Poisson(1)).gross.value_at_risk(0.99)
    assert sum(call_sizes) < 50
    rng = np.random.default_rng(1)
    year = np.repeat(np.arange(10**5), rng.poisson(1, 10**5))
    beyond = np.bincount(year, pert.rvs(year.size, random_state=rng), 10**5) > var.value
    assert abs(beyond.mean() - 0.01) < 4 * stats.sem(beyond)


def price_exponential(severity, loading, rate=1, **options):
    cell = op.Cell("a", op.Poisson(rate), severity)
    return op.capital.premium(cell, "exponential", loading, **options)


def test_exponential_premium_includes_far_tail():
    assert price_exponential(stats.poisson(3), 2) == pytest.approx(np.expm1(3 * np.expm1(2)) / 2)
    remote = op.Insurance(annual_limit=1000)
    actual = price_exponential(op.Empirical([1]), 2, 3, layer=remote)
    assert actual == pytest.approx(3 * math.expm1(2) / 2)
    for severity, loading in [(stats.geom(0.5), 0.7), (stats.gengamma(1, 0.9), 0.01)]:
        with pytest.warns(op.OpriskWarning, match="infinite"):
            assert price_exponential(severity, loading) == math.inf
