import math
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import oprisk_fast as op
from oprisk_fast.capital.lattice import refinement
from support.error_kinds import expect_error

METHODS = ["fft", "panjer"]


def solve_cell(frequency, severity, method="fft", **options):
    return op.simulate(op.Cell("a", frequency, severity, **options), method=method)


class GammaSums:
    """Exact figures for gamma losses, whose sum of n is again a gamma."""

    def __init__(self, counts, shape, scale):
        n = np.arange(max(counts.ppf(1e-18), 1), counts.isf(1e-15) + 1)
        self.weights, self.shapes, self.scale = counts.pmf(n), n * shape, scale

    def sf(self, x):
        return self.weights @ stats.gamma.sf(x, self.shapes, scale=self.scale)

    def var(self, level):
        top = 100 * (1 + self.shapes[-1]) * self.scale
        return optimize.brentq(lambda x: self.sf(x) - (1 - level), 0, top, xtol=1e-14)

    def stop_loss(self, x):
        above = stats.gamma.sf(x, self.shapes + 1, scale=self.scale)
        return self.weights @ (self.shapes * self.scale * above) - x * self.sf(x)


def assert_accurate(estimate, expected, precision=2e-4):
    slack = 1e-10 * expected
    assert estimate.low - slack <= expected <= estimate.high + slack
    assert estimate.high - estimate.low <= 2 * precision * expected


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("frequency", "counts"),
    [
        (op.Poisson(3), stats.poisson(3)),
        (op.NegativeBinomial(20, 1.5), stats.nbinom(1.5, 1.5 / 21.5)),
        (op.Binomial(30, 0.4), stats.binom(30, 0.4)),
    ],
)
@pytest.mark.parametrize("level", [0.2, 0.999, 1 - 1e-6])
def test_error_bound_contains_exact_value(method, frequency, counts, level):
    expected = GammaSums(counts, 0.7, 300)
    loss = solve_cell(frequency, op.Gamma(0.7, 300), method).gross
    var = expected.var(level)
    assert_accurate(loss.value_at_risk(level), var)
    assert_accurate(loss.expected_shortfall(level), var + expected.stop_loss(var) / (1 - level))
    assert_accurate(loss.exceedance_probability(var), 1 - level)


@pytest.mark.parametrize(("method", "rate"), [("panjer", 2000), ("fft", 2000), ("fft", 1e5)])
def test_high_rate_does_not_underflow(method, rate):
    expected = GammaSums(stats.poisson(rate), 2, 3).var(0.999)
    loss = solve_cell(op.Poisson(rate), op.Gamma(2, 3), method).gross
    assert_accurate(loss.value_at_risk(0.999), expected)


@pytest.mark.parametrize(("method", "rate"), [("panjer", 1e5), ("fft", 1e9)])
def test_coarse_lattice_warns(monkeypatch, method, rate):
    monkeypatch.setitem(refinement._MAX_POINTS, method, 2**12)
    with pytest.warns(op.OpriskWarning, match="numerical error"):
        var = solve_cell(op.Poisson(rate), op.Gamma(2, 3), method).gross.value_at_risk(0.999)
    assert_accurate(var, stats.norm.isf(1e-3, 6 * rate, math.sqrt(54 * rate)), 0.2)


def test_scipy_severity_matches_builtin():
    actual = solve_cell(op.Poisson(3), op.Weibull(0.9, 3)).gross.value_at_risk(0.999)
    frozen = stats.weibull_min(0.9, scale=3)
    reference = solve_cell(op.Poisson(3), frozen).gross.value_at_risk(0.999)
    assert reference.value == pytest.approx(actual.value, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_integer_amounts_give_exact_atoms(method):
    masses = np.zeros(1)
    term = np.ones(1)
    for n in range(40):
        masses = np.pad(masses, (0, len(term) - len(masses))) + stats.poisson.pmf(n, 3) * term
        term = np.convolve(term, np.bincount([3, 7, 7, 20]) / 4)
    loss = solve_cell(op.Poisson(3), op.Empirical([0.3, 0.7, 0.7, 2]), method).gross
    for level in (0.3, 0.99, 0.999):
        tenths = int(np.searchsorted(masses.cumsum(), level))
        assert loss.value_at_risk(level).value == tenths / 10
        beyond = masses[tenths + 1 :]
        assert loss.exceedance_probability(tenths / 10).value == pytest.approx(beyond.sum())
        excess = beyond @ np.arange(1, len(beyond) + 1) / (1 - level)
        assert loss.expected_shortfall(level).value == pytest.approx((tenths + excess) / 10)


def test_level_at_atom_boundary_takes_lower_amount():
    loss = solve_cell(op.Binomial(2, 0.5), op.Empirical([4])).gross
    assert [loss.value_at_risk(p).value for p in (0.25, 0.5, 0.75, 0.76)] == [0, 4, 4, 8]


def test_atom_off_lattice_is_within_error():
    loss = solve_cell(op.Binomial(1, 1), op.Empirical([1, 1, math.pi, math.sqrt(200)])).gross
    assert_accurate(loss.value_at_risk(0.6), math.pi)
    assert_accurate(loss.value_at_risk(0.9), math.sqrt(200))


def test_fixed_count_far_from_zero_is_accurate():
    var = solve_cell(op.Binomial(100, 1), op.Gamma(400, 1)).gross.value_at_risk(0.999)
    assert_accurate(var, stats.gamma.ppf(0.999, 40_000))


@pytest.mark.parametrize("method", METHODS)
def test_tiny_rate_is_accurate(method):
    loss = solve_cell(op.Poisson(1e-6), op.Lognormal(0, 2), method).gross
    assert loss.value_at_risk(0.999) == op.Estimate(0, 0, 0, 0)
    assert loss.expected_shortfall(0.999).value == pytest.approx(1e-3 * math.exp(2))
    assert loss.exceedance_probability(0).value == pytest.approx(-math.expm1(-1e-6))
    assert loss.value_at_risk(1 - 1e-7).value == pytest.approx(math.exp(2 * 1.2815516), rel=1e-4)


def test_full_insurance_leaves_zero_net():
    result = solve_cell(op.Poisson(5), op.Lognormal(0, 1), insurance=op.Insurance())
    assert result.net.expected_shortfall(0.999).value == 0
    assert result.net.upper_partial_moment(0, 2).value == 0
    assert result.expected_recovery.value == pytest.approx(5 * math.exp(0.5))


def test_moments_are_infinite_until_tail_is_ceded():
    with pytest.warns(op.OpriskWarning, match="expected recovery is infinite"):
        result = solve_cell(op.Poisson(2), op.Pareto(0.8, 1), insurance=op.Insurance(deductible=50))
    with pytest.warns(op.OpriskWarning, match="ES is infinite"):
        assert result.gross.expected_shortfall(0.999).value == math.inf
    assert "infinite" in result.warnings[0]
    capped = solve_cell(op.Poisson(2), op.Pareto(0.8, 1), max_loss=50).gross
    assert result.net.mean().value == pytest.approx(2 * (5 * 50**0.2 - 4))
    assert result.net.expected_shortfall(0.99).value == pytest.approx(
        capped.expected_shortfall(0.99).value, rel=2e-5
    )


@pytest.mark.parametrize("method", METHODS)
def test_per_loss_terms_and_total_match_simulation(method):
    policies = [
        op.Insurance(deductible=2, limit=3, recovery_rate=0.7, remaining_days=200),
        op.Insurance(deductible=5, limit=40, default_probability=0.1, recovery_probability=0.8),
        op.Insurance(deductible=50, remaining_days=60),
    ]
    cells = [
        op.Cell("a", op.NegativeBinomial(4, 2), op.Lognormal(0.5, 1.1), insurance=policies),
        op.Cell("b", op.Poisson(2), op.GPD(0.6, 2), max_loss=60),
        op.Cell("c", op.Poisson(1), op.Weibull(0.9, 3)),
    ]
    actual = op.simulate(cells, method=method)
    reference = op.simulate(cells, method="plain", years=1_000_000, rng=1)
    measures = [
        lambda r: r.gross.value_at_risk(0.99),
        lambda r: r.net.value_at_risk(0.999),
        lambda r: r.net.expected_shortfall(0.99),
        lambda r: r.net.mean(),
        lambda r: r.net.std(),
        lambda r: r.expected_recovery,
        lambda r: r.cells["a"].net.value_at_risk(0.99),
        lambda r: r.cells["a"].net.std(),
    ]
    for measure in measures:
        assert abs(measure(actual).value - measure(reference).value) < 4 * measure(reference).se
    assert (actual.method, actual.years) == (method, None)


def test_whole_distribution_measures_are_accurate():
    loss = solve_cell(op.Poisson(10), op.Lognormal(0, 1)).gross
    mean, variance = 10 * math.exp(0.5), 10 * math.exp(2)
    assert loss.std().value == pytest.approx(math.sqrt(variance))
    assert_accurate(loss.upper_partial_moment(0, 2), variance + mean**2)
    shortfall = loss.expected_shortfall(0.99).value
    assert_accurate(loss.spectral(lambda u: 100.0 * (u > 0.99)), shortfall)


def test_heavy_tail_is_extrapolated_beyond_lattice():
    loss = solve_cell(op.Poisson(25), op.GPD(0.8, 45)).gross
    assert_accurate(loss.spectral(lambda u: 1.0), 25 * 45 / 0.2)
    single = solve_cell(op.Binomial(1, 1), op.GPD(0.4, 1)).gross
    assert_accurate(single.upper_partial_moment(0, 2), 2 / (0.6 * 0.2))


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_var_is_scale_invariant(unit):
    unscaled = solve_cell(op.Poisson(10), op.GPD(0.5, 1)).gross.value_at_risk(0.999)
    scaled = solve_cell(op.Poisson(10), op.GPD(0.5, unit)).gross.value_at_risk(0.999)
    assert scaled.value / unit == pytest.approx(unscaled.value, rel=2e-5)


def test_results_ignore_call_order_and_survive_pickling():
    used, fresh = (solve_cell(op.Poisson(10), op.Lognormal(0, 2)) for _ in range(2))
    levels = np.array([0.5, 0.99, 0.99999])
    expected = [used.gross.value_at_risk(level).value for level in levels]
    assert used.gross._quantiles(levels) == pytest.approx(expected, rel=1e-3)
    copy = pickle.loads(pickle.dumps(used))
    assert copy.gross.value_at_risk(0.999) == fresh.gross.value_at_risk(0.999)


@pytest.mark.parametrize("term", ["annual_deductible", "annual_limit"])
def test_panjer_rejects_annual_terms(term):
    with expect_error(f"'panjer' cannot model the {term} of policy 1.*'fft'", kind="unsupported"):
        solve_cell(op.Poisson(1), op.Gamma(1, 1), "panjer", insurance=op.Insurance(**{term: 5}))


def test_lattice_rejects_unsupported_models_and_levels():
    with expect_error("unstable.* cell 'a'", kind="unsupported"):
        solve_cell(op.Binomial(10, 0.9), op.Gamma(1, 1), "panjer")
    uncertain = [op.Insurance(deductible=d, limit=1, default_probability=0.1) for d in range(7)]
    with expect_error("cell 'a' has 7", kind="unsupported"):
        solve_cell(op.Poisson(1), op.Gamma(1, 1), insurance=uncertain)
    with expect_error("level .*round-off", kind="unsupported"):
        solve_cell(op.Poisson(1), op.Gamma(1, 1)).gross.value_at_risk(1 - 1e-13)
