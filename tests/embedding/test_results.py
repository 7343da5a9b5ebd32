"""VaR and ES through the compiled API."""

import contextlib
import math
from ctypes import byref, c_void_p

import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import embedding as c
from oprisk_fast.embedding import Handle
from support.embedding import doubles

MEASURES = {
    "value_at_risk": c.oprisk_value_at_risk,
    "expected_shortfall": c.oprisk_expected_shortfall,
}
# Its year is Gamma(3), and the insurer pays half.
GAMMA = op.Cell("a", op.Binomial(3, 1), op.Weibull(1, 1), insurance=op.Insurance(recovery_rate=0.5))


@contextlib.contextmanager
def open_handle(kind, *arguments):
    handle = c_void_p()
    status = getattr(c, f"oprisk_{kind}_new")(*arguments, byref(handle))
    assert status == c.OPRISK_OK, c.oprisk_last_error()
    yield handle
    getattr(c, f"oprisk_{kind}_free")(handle)


def read_estimates(function, result, level):
    gross, net = doubles(*[0] * 4), doubles(*[0] * 4)
    assert function(result, level, gross, net) == c.OPRISK_OK, c.oprisk_last_error()
    return op.Estimate(*gross), op.Estimate(*net)


@pytest.mark.parametrize("method", [None, b"plain", b"hybrid", b"tail", b"fft"])
def test_each_method_matches_exact_measures(method):
    var = stats.gamma.isf(0.01, 3)
    expected = {"value_at_risk": var, "expected_shortfall": 3 * stats.gamma.sf(var, 4) / 0.01}
    years = 0 if method == b"fft" else 50_000
    # The cell is freed before the result is read.
    with open_handle("result", Handle(GAMMA), method, years, 0, 0.99, 1) as result:
        for name, function in MEASURES.items():
            for estimate, share in zip(
                read_estimates(function, result, 0.99), (1, 0.5), strict=True
            ):
                assert abs(estimate.value - share * expected[name]) < 4 * estimate.se < 0.5
                assert estimate.low < estimate.value < estimate.high


@pytest.mark.parametrize(
    ("family", "values", "severity"),
    [
        (b"gpd", (0.3, 2, 1), op.GPD(0.3, 2, 1, max_loss=90)),
        (b"empirical", (1, 7, 99), op.Empirical([1, 7, 99], max_loss=90)),
    ],
)
def test_c_cell_is_bit_identical_to_python(family, values, severity):
    policy = c.oprisk_default_policy()
    policy[:2] = 5, 20
    layer = op.Insurance(deductible=5, limit=20)
    cell = op.Cell("a", op.NegativeBinomial(7, 2), severity, insurance=layer)
    expected = op.simulate(cell, method="tail", tolerance=0.01, level=0.99, rng=5)
    with (
        open_handle("frequency", b"negative-binomial", doubles(7, 2), 2) as counts,
        open_handle("severity", family, doubles(*values), 3, 90) as losses,
        open_handle("cell", counts, losses, policy, 1) as handle,
        open_handle("result", handle, b"tail", 0, 0.01, 0.99, 5) as result,
    ):
        for name, function in MEASURES.items():
            expected_estimates = [
                getattr(loss, name)(0.99) for loss in (expected.gross, expected.net)
            ]
            assert list(read_estimates(function, result, 0.99)) == expected_estimates


def test_warnings_are_reported_in_c_and_python():
    cell = Handle(op.Cell("a", op.Poisson(1), op.Pareto(0.9, 1)))
    with contextlib.ExitStack() as stack:
        with pytest.warns(op.OpriskWarning, match="infinite"):
            result = stack.enter_context(open_handle("result", cell, b"plain", 20_000, 0, 0.9, 1))
        assert c.oprisk_warning(result, 0).startswith(b"infinite-moment: ")
        assert c.oprisk_warning(result, 1) is None
        shortfall = doubles(*[0] * 4)
        with pytest.warns(op.OpriskWarning, match="the ES is infinite"):
            assert c.oprisk_expected_shortfall(result, 0.9, shortfall, None) == c.OPRISK_OK
        assert b"the ES is infinite" in c.oprisk_warning(result, 1)
        assert shortfall[0] == math.inf
        assert math.isnan(shortfall[1])


def test_invalid_option_error_names_parameter():
    cell, result = Handle(GAMMA), c_void_p()
    for options, parameter in [
        ((b"quick", 0, 0, 0.9), b"method"),
        ((None, 0, 0, 99.9), b"level"),
        ((None, 0, -1, 0.9), b"tolerance"),
        ((None, -5, 0, 0.9), b"years"),
    ]:
        assert c.oprisk_result_new(cell, *options, 1, byref(result)) == c.OPRISK_BAD_ARGUMENT
        assert parameter in c.oprisk_last_error()
        c.oprisk_result_free(result)
    assert c.oprisk_value_at_risk(cell, 0.9, None, None) == c.OPRISK_BAD_ARGUMENT
    assert c.oprisk_last_error() == b"`result` is the handle of a cell"
