"""A year's largest loss, against closed forms and plain NumPy."""

import math

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.capital import largest_loss
from support.draws import Draws
from support.error_kinds import expect_error
from support.models import near
from support.reference_years import ReferenceYears, estimate_mean, estimate_quantile, is_consistent

LEVELS = np.array([0.5, 0.9, 0.999, 1 - 1e-12])
PARETO = op.Pareto(2, 1)
PARAMETERS = {"a": (3, 1, 1.3), "b": (12, 0.5, 1), "c": (1, 2, 0.8)}
CELLS = [op.Cell(x, op.Poisson(n), op.Lognormal(*rest)) for x, (n, *rest) in PARAMETERS.items()]


@pytest.mark.parametrize(
    ("frequency", "shares"),
    [
        (op.Poisson(10), -np.log(LEVELS) / 10),  # Fréchet
        (op.Poisson(1e6), -np.log(LEVELS) / 1e6),
        (op.NegativeBinomial(10, 1), (1 - LEVELS) / LEVELS / 10),  # log-logistic
        (op.Binomial(4, 0.5), -2 * np.expm1(np.log(LEVELS) / 4)),
    ],
)
def test_pareto_losses_match_closed_form(frequency, shares):
    largest = largest_loss(op.Cell("a", frequency, PARETO, insurance=op.Insurance(limit=5)))
    assert largest.quantile(LEVELS).value == pytest.approx(shares**-0.5, rel=1e-6)
    probabilities = largest.exceedance_probability(shares**-0.5)
    assert probabilities.value == pytest.approx(1 - LEVELS, rel=1e-6, abs=0)
    assert not probabilities.se.any()


def test_independent_poisson_cells_add_their_rates():
    largest = largest_loss([op.Cell(str(n), op.Poisson(n), op.Pareto(2, n)) for n in (1, 2, 3)])
    assert largest.quantile(0.99).value == pytest.approx(math.sqrt(36 / -math.log(0.99)))


def test_quantiles_handle_zero_cap_and_atoms():
    rare = largest_loss(op.Cell("a", op.Poisson(0.1), PARETO, max_loss=5))
    assert rare.quantile([0.9, 0.999]).value.tolist() == [0, pytest.approx(5)]
    assert rare.exceedance_probability([0, 5]).value == pytest.approx([-math.expm1(-0.1), 0])
    steps = largest_loss(op.Cell("a", op.Binomial(1, 1), op.Empirical([1, 2, 3, 4])))
    assert steps.quantile([0.2, 0.5, 0.51, 0.99]).value == pytest.approx([1, 2, 3, 4])
    assert largest_loss(op.Cell("a", op.Poisson(0), PARETO)).quantile(0.999).value == 0


def test_posterior_is_averaged_over_draws():
    prior = {"rate": op.bayes.GammaPrior(2, rate=1)}
    rates = op.sample_posterior(op.Poisson, [3, 5], prior=prior, rng=1)
    estimate = largest_loss(op.Cell("a", rates, PARETO)).exceedance_probability(2)
    assert near(estimate, 1 - (1 + 0.25 / 3) ** -10)
    assert not near(estimate, -math.expm1(-0.25 * 10 / 3))

    sigma = np.tile([0.5, 2], 32)
    cell = op.Cell("a", op.Poisson(9), Draws(None, op.Lognormal._make_batch(mu=0, sigma=sigma)))
    expected = -np.expm1(-9 * stats.lognorm(sigma).sf(20)).mean()
    assert largest_loss(cell).exceedance_probability(20).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("correlation", "dependence"),
    [(0.5, op.Dependence("t", correlation=0.5, df=4)), (1, op.Dependence("comonotonic"))],
)
def test_copula_matches_numpy(correlation, dependence):
    maxima = ReferenceYears(PARAMETERS, correlation, 150_000).compute_maxima()
    largest = largest_loss(CELLS, dependence=dependence, rng=1)
    for level in (0.5, 0.9, 0.99):
        assert is_consistent(largest.quantile(level), estimate_quantile(maxima, level))
    assert is_consistent(largest.exceedance_probability(30), estimate_mean(maxima > 30))
    independent = largest_loss(CELLS).exceedance_probability(30)
    assert not is_consistent(independent, estimate_mean(maxima > 30))


def test_interval_beyond_simulated_years_covers_any_dependence():
    cells = [op.Cell(x, op.Binomial(1, 1), PARETO) for x in "ab"]
    largest = largest_loss(cells, dependence=op.Dependence("comonotonic"), rng=1)
    assert near(largest.quantile(0.99), 10)
    far = largest.exceedance_probability(1e20)
    assert (far.low, far.high) == pytest.approx((1e-40, 2e-40), rel=1e-6, abs=0)


def test_invalid_arguments_name_parameter():
    with expect_error("dependence must be a Dependence"):
        largest_loss(CELLS, dependence="t")
    with expect_error("amount"):
        largest_loss(CELLS).exceedance_probability(-1)
    with expect_error("level"):
        largest_loss(CELLS).quantile(99)
