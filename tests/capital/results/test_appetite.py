"""A risk appetite against annual losses with known exceedance probabilities."""

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from support.error_kinds import expect_error
from support.models import EXPONENTIAL, SumOfExponentials, near

CELL = op.Cell("a", op.Poisson(2), EXPONENTIAL, insurance=op.Insurance(deductible=1))
EXACT = SumOfExponentials(stats.poisson(2))


def run_cell(method, years=20_000, rng=1):
    return op.simulate(CELL, years=None if method == "fft" else years, method=method, rng=rng)


@pytest.mark.parametrize("method", ["plain", "tail", "fft"])
def test_points_are_assessed_on_specified_basis(method):
    amounts, result = [9, 3, 6], run_cell(method)
    limits = [EXACT.sf(x) * factor for x, factor in zip(amounts, [1.6, 1.1, 0.8], strict=True)]
    assessment = op.Appetite(amounts, limits, basis="gross").assess(result)
    assert [point.verdict for point in assessment.points] == ["within", "breached", "within"]
    assert all(near(point.chance, EXACT.sf(point.amount)) for point in assessment.points)
    assert (assessment.verdict, assessment.between) == ("breached", ())
    assert op.Appetite(amounts, limits).assess(result.cells["a"]).verdict == "within"


@pytest.mark.parametrize(("method", "amount"), [("plain", 6), ("plain", 14), ("tail", 19)])
def test_limit_at_true_probability_is_usually_undecided(method, amount):
    appetite = op.Appetite(amount, EXACT.sf(amount), basis="gross")
    verdicts = [appetite.assess(run_cell(method, 2000, seed)).verdict for seed in range(100)]
    assert verdicts.count("undecided") >= 88


def test_unobserved_probability_is_not_treated_as_zero():
    assessment = op.Appetite([500, 600], [0.01, 1e-9]).assess(run_cell("tail"))
    actual = [(point.chance.value, point.verdict) for point in assessment.points]
    assert actual == [(0, "within"), (0, "undecided")]
    assert assessment.verdict == "undecided"


def test_breach_between_points_is_listed_but_not_counted():
    ends = [(x, 1.2 * EXACT.sf(x)) for x in (1, 12)]
    assessment = op.Appetite(*zip(*ends, strict=True), basis="gross").assess(run_cell("fft"))
    worst = max(np.geomspace(*ends, 9), key=lambda point: EXACT.sf(point[0]) / point[1])
    assert assessment.verdict == "within"
    assert [(p.amount, p.limit) for p in assessment.between] == [pytest.approx(worst)]


def test_probability_below_coupled_block_resolution_warns():
    cells = [op.Cell(name, op.Poisson(0.1), EXPONENTIAL) for name in "ab"]
    dependence = op.Dependence("gaussian", correlation=0.5)
    result = op.simulate(cells, years=300_000, method="plain", dependence=dependence, rng=1)
    op.Appetite(50, 0.01).assess(result)
    with pytest.warns(op.OpriskWarning, match="coupled"):
        op.Appetite(50, 1e-5).assess(result)
    with pytest.warns(op.OpriskWarning, match="coupled"):
        result.gross.exceedance_probability(result.gross.losses.max() * 0.999)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [0.1]), "amounts has 2 entries and chances has 1"),
        (([], []), "amounts has 0 entries"),
        (([0], [0.1]), "amounts must be above 0"),
        (([1], [5]), r"chances .* not 5 \(for 5% write 0.05\)"),
        (([1, 1], [0.1, 0.2]), "amounts contains 1 twice"),
        (([1, 2], [0.9, 0.99]), "chances .* 1 has 0.9 and 2 has 0.99"),
        ((["many"], [0.1]), "amounts must hold only numbers"),
    ],
)
def test_appetite_rejects_invalid_points(arguments, message):
    with expect_error(message):
        op.Appetite(*arguments)
