import math

import pytest

from oprisk_fast.capital.analysis.basel import standardised_capital
from support.error_kinds import expect_error


@pytest.mark.parametrize(("indicator", "component"), [(5e8, 6e7), (1e9, 1.2e8), (30e9, 4.47e9)])
def test_coefficients_are_marginal(indicator, component):
    assert standardised_capital(indicator).capital == pytest.approx(component)


def test_capital_is_scale_invariant():
    euros = standardised_capital(35e9, [4e8] * 10)
    millions = standardised_capital(35e3, [400] * 10, euros_per_unit=1e6)
    assert millions.capital * 1e6 == pytest.approx(euros.capital)
    assert euros.capital == pytest.approx(5.37e9 * math.log(math.e - 1 + (6 / 5.37) ** 0.8))


def test_only_last_ten_years_count():
    assert standardised_capital(35e9, [1e12] + [2e8] * 10).loss_component == 3e9


@pytest.mark.parametrize(
    ("indicator", "years", "use", "reason"),
    [(1e9, 10, True, "at most €1bn"), (2e9, 4, True, "five years"), (2e9, 10, False, "by choice")],
)
def test_multiplier_is_held_at_one_with_reason(indicator, years, use, reason):
    figure = standardised_capital(indicator, [1e9] * years, use_losses=use)
    assert figure.multiplier == 1
    assert reason in figure.note


def test_five_loss_free_years_give_minimum_multiplier():
    assert standardised_capital(2e9, [0] * 5).multiplier == pytest.approx(math.log(math.e - 1))


@pytest.mark.parametrize(
    ("arguments", "name"), [((0,), "business_indicator"), ((2e9, [1, -1]), r"annual_losses\[1\]")]
)
def test_invalid_input_names_parameter(arguments, name):
    with expect_error(name):
        standardised_capital(*arguments)


def test_loss_floor_excludes_smaller_losses():
    figure = standardised_capital(35e9, [[19_999, 20_000, 1e8], []] * 3, loss_floor=20_000)
    assert figure.loss_component == 15 * (1e8 + 20_000) / 2
    assert (figure.loss_floor, figure.loss_years) == (20_000, 6)
    assert figure.losses == "the losses from 20,000 up given for the last 6 years"
    assert standardised_capital(35e9, [[1, 2], [3]]).loss_component == 45


def test_loss_floor_rejects_annual_totals():
    with expect_error("loss_floor applies to single losses"):
        standardised_capital(35e9, [1e8] * 10, loss_floor=20_000)
