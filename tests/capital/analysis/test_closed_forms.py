"""Approximations and premium principles."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import oprisk_fast as op
from oprisk_fast.capital.analysis.approximations import approximate_var
from oprisk_fast.capital.analysis.premiums import premium
from support.error_kinds import expect_error

PARETO = op.Cell("p", op.Poisson(10), op.Pareto(2, 3))
GAMMA = op.Cell("g", op.Poisson(50), op.Gamma(2, 3))


def test_single_loss_matches_closed_form():
    assert approximate_var(PARETO, 0.999) == pytest.approx(300)
    assert approximate_var(PARETO, 0.999, method="single-loss-mean") == pytest.approx(360)
    assert approximate_var(op.Cell("rare", op.Poisson(1e-4), op.Pareto(2, 3)), 0.999) == 0


def test_single_loss_supports_total_and_net():
    layer = op.Insurance(deductible=100, limit=150)
    other = op.Cell("q", op.Poisson(30), op.Pareto(2, 3), insurance=layer)
    assert approximate_var([PARETO, other], 0.999) == pytest.approx(600)
    assert approximate_var(other, 0.997, net=True) == pytest.approx(150)


@pytest.mark.parametrize(
    ("frequency", "xi"), [(op.NegativeBinomial(50, 1), 0.7), (op.Poisson(50), 1.0)]
)
def test_mean_correction_removes_most_error(frequency, xi):
    cell = op.Cell("a", frequency, op.GPD(xi, 1))
    expected = op.simulate(cell, method="fft").gross.value_at_risk(0.9999).value
    corrected = approximate_var(cell, 0.9999, method="single-loss-mean")
    assert abs(corrected - expected) < 0.15 * abs(approximate_var(cell, 0.9999) - expected)


def test_single_loss_supports_empirical_severity():
    cell = op.Cell("a", op.Poisson(1), op.Empirical(np.arange(1, 101)))
    assert approximate_var(cell, 0.945) == 95
    with pytest.warns(op.OpriskWarning, match="largest loss possible"):
        assert approximate_var(cell, 0.999) == 100


def test_moment_approximations_match_formulas():
    mean, sd, z = 300, math.sqrt(50 * 54), stats.norm.ppf(0.999)
    skewness = 50 * 648 / sd**3
    normal_power = mean + sd * (z + skewness * (z * z - 1) / 6)
    assert approximate_var(GAMMA, 0.999, method="normal-power") == pytest.approx(normal_power)
    shifted = stats.gamma(4 / skewness**2, mean - 2 * sd / skewness, sd * skewness / 2)
    assert approximate_var(GAMMA, 0.999, method="shifted-gamma") == pytest.approx(shifted.isf(1e-3))


@pytest.mark.parametrize("frequency", [op.NegativeBinomial(200, 20), op.Binomial(400, 0.5)])
def test_shifted_gamma_is_close_for_other_counts_and_net_losses(frequency):
    layer = op.Insurance(deductible=3, limit=4, recovery_rate=0.5)
    cell = op.Cell("a", frequency, op.Gamma(2, 3), insurance=layer)
    expected = op.simulate(cell, method="fft").net.value_at_risk(0.999).value
    actual = approximate_var(cell, 0.999, method="shifted-gamma", net=True)
    assert actual == pytest.approx(expected, rel=5e-4)


def test_moment_approximations_reject_or_warn_on_heavy_tails():
    with expect_error("three moments, and cell 'p'", kind="unsupported"):
        approximate_var(PARETO, 0.99, method="normal-power")
    skewed = op.Cell("a", op.Poisson(5), op.Lognormal(0, 2))
    with pytest.warns(op.OpriskWarning, match="skewness"):
        approximate_var(skewed, 0.99, method="shifted-gamma")


@pytest.mark.parametrize(
    ("principle", "loading", "expected"),
    [
        ("expected-value", 0.2, 360),
        ("standard-deviation", 0.5, 300 + 0.5 * math.sqrt(2700)),
        ("variance", 0.01, 327),
        ("exponential", 0.1, 50 * (0.7**-2 - 1) / 0.1),
        ("exponential", 0.33, 50 * (0.01**-2 - 1) / 0.33),
        ("exponential", 0, 300),
    ],
)
def test_premium_principles_match_closed_forms(principle, loading, expected):
    assert premium(GAMMA, principle, loading) == pytest.approx(expected, rel=1e-8)


def test_exponential_premium_supports_atoms_and_contagion():
    cell = op.Cell("a", op.NegativeBinomial(2, 4), op.Empirical([1, 2, 7]))
    mgf = np.exp(0.1 * np.array([1, 2, 7])).mean()
    assert premium(cell, "exponential", 0.1) == pytest.approx(-40 * math.log(1.5 - mgf / 2))


def test_exponential_premium_of_heavy_tail_layer_matches_quadrature():
    excess = integrate.quad(lambda y: 0.05 * math.exp(0.05 * y) * 9 / (y + 10) ** 2, 0, 40)[0]
    layer = op.Insurance(deductible=10, limit=40)
    assert premium(PARETO, "exponential", 0.05, layer=layer) == pytest.approx(10 * excess / 0.05)


@pytest.mark.parametrize(
    ("frequency", "severity", "principle"),
    [
        (op.Poisson(1), op.Pareto(2, 3), "variance"),
        (op.Poisson(1), op.Pareto(1, 3), "expected-value"),
        (op.Poisson(1), op.Lognormal(0, 0.1), "exponential"),
        (op.Poisson(1), op.Weibull(0.95, 0.1), "exponential"),
        (op.Poisson(1), op.Gamma(2, 10), "exponential"),
        (op.NegativeBinomial(10, 1), op.Gamma(2, 3), "exponential"),
    ],
)
def test_divergent_premium_is_infinite(frequency, severity, principle):
    with pytest.warns(op.OpriskWarning, match="infinite"):
        assert premium(op.Cell("a", frequency, severity), principle, 0.1) == math.inf


@pytest.mark.parametrize("annual_limit", [12, math.inf])
def test_layer_premium_matches_simulation(annual_limit):
    layer = op.Insurance(
        deductible=5,
        limit=6,
        annual_deductible=4,
        annual_limit=annual_limit,
        default_probability=0.2,
        recovery_rate=0.9,
    )
    cell = op.Cell("a", op.Poisson(10), op.Pareto(2, 3), insurance=layer)
    result = op.simulate(cell, method="plain", years=400_000, rng=2)
    paid = result.gross.losses - result.net.losses
    for principle, sample, transform in [
        ("variance", paid + 0.05 * (paid - paid.mean()) ** 2, lambda price: price),
        ("exponential", np.exp(0.05 * paid), lambda price: math.exp(0.05 * price)),
    ]:
        actual = transform(premium(cell, principle, 0.05, layer=layer))
        assert abs(actual - sample.mean()) < 4 * stats.sem(sample)


def test_invalid_arguments_name_parameter():
    with expect_error("did you mean 'variance'"):
        premium(GAMMA, "varience", 0.1)
    with expect_error("loading"):
        premium(GAMMA, "variance", -1)
    with expect_error("level"):
        approximate_var(GAMMA, 99.9)
