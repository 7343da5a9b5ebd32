"""Measures at arrays of levels and amounts."""

import numpy as np
import pytest

import oprisk_fast as op
from support.error_kinds import expect_error
from support.models import EXPONENTIAL

CELLS = [
    op.Cell("a", op.Poisson(2), EXPONENTIAL, insurance=op.Insurance(deductible=2)),
    op.Cell("b", op.Poisson(1), EXPONENTIAL),
]
LEVELS, AMOUNTS = [[0.99, 0.5], [0.9, 0.99]], [[8, 0], [3.5, 8]]


def run_cells(method="plain"):
    return op.simulate(CELLS, years=None if method == "fft" else 20_000, method=method, rng=1)


@pytest.mark.parametrize("method", ["plain", "tail", "fft"])
def test_array_entries_match_scalar_calls(method):
    loss, fresh = run_cells(method).net, run_cells(method).net
    cases = dict.fromkeys(["value_at_risk", "expected_shortfall", "unexpected_loss"], LEVELS)
    cases |= dict.fromkeys(["exceedance_probability", "upper_partial_moment"], AMOUNTS)
    for name, arguments in cases.items():
        estimates = getattr(loss, name)(arguments)
        for index, argument in np.ndenumerate(arguments):
            single = getattr(fresh, name)(argument)
            assert vars(estimates[index]) == pytest.approx(vars(single), rel=1e-12)
            assert estimates.se[index] == estimates[index].se


def test_estimate_array_supports_indexing():
    loss = run_cells().gross
    estimates = loss.upper_partial_moment([[1], [2], [3]], order=(1, 2))
    assert isinstance(estimates, op.capital.EstimateArray)
    assert (len(estimates), estimates.low.shape) == (3, (3, 2))
    assert np.asarray(estimates[1:]).shape == (2, 2)
    assert list(estimates[2]) == [loss.upper_partial_moment(3, order) for order in (1, 2)]
    assert loss.value_at_risk([]).value.shape == (0,)
    assert loss.value_at_risk(np.array(0.9)) == loss.value_at_risk([0.9])[0]


def test_result_measures_return_float_arrays():
    result, levels = run_cells(), np.array([0.99, 0.9])
    assert result.capital(levels).tolist() == [result.capital(p) for p in levels]
    assert result.diversification(levels, net=True)[1] == result.diversification(0.9, net=True)
    assert result.allocation(levels)["b"].tolist() == [result.allocation(p)["b"] for p in levels]


def test_long_curve_warns_once():
    with pytest.warns(op.OpriskWarning, match=r"exceed 100, .*\(and 49 like it\)") as caught:
        run_cells("tail").gross.exceedance_probability(np.linspace(100, 200, 50))
    assert [warning.message.kind for warning in caught] == ["few-years"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -2],), "x must be at least 0, not -2"),
        (([1, "2"],), "x must be a number, not '2'"),
        (([True],), "x must be a number, not True"),
        (([1, [2, 3]],), "x must be a number"),
        ((np.ma.array([1, 2], mask=[0, 1]),), "masked"),
        (([1, 2], [1, 2, 3]), r"shapes \(2,\) and \(3,\)"),
    ],
)
def test_array_entries_are_validated(arguments, message):
    with expect_error(message):
        run_cells().gross.upper_partial_moment(*arguments)
