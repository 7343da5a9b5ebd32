"""Counts outside the (a, b, 0) class in each engine, against sums of gamma distributions."""

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.capital import approximate_var, premium
from support.error_kinds import expect_error
from support.models import EXPONENTIAL, SumOfExponentials, near
from support.reference_years import estimate_quantile, is_consistent

COUNTS = np.arange(600)


def build_reference(masses):
    return SumOfExponentials(stats.rv_discrete(values=(COUNTS, masses / masses.sum())))


def set_zero_mass(distribution, zero):
    return np.append(zero, (1 - zero) * distribution.pmf(COUNTS[1:]) / distribution.sf(0))


def compute_mixed_masses(low, high):
    return (stats.gamma.sf(low, COUNTS + 1) - stats.gamma.sf(high, COUNTS + 1)).clip(0)


TABLE = op.CountTable([0.5, 0.3, 0.15, 0.05], [0, 1, 4, 12])
FREQUENCIES = {
    "table": (TABLE, np.bincount([0, 1, 4, 12], [0.5, 0.3, 0.15, 0.05], COUNTS.size)),
    "truncated": (op.ZeroTruncated(op.Poisson(1.5)), set_zero_mass(stats.poisson(1.5), 0)),
    "modified": (
        op.ZeroModified(op.NegativeBinomial(3, 2), 0.9),
        set_zero_mass(stats.nbinom(2, 0.4), 0.9),
    ),
    "logarithmic": (stats.logser(0.6), stats.logser.pmf(COUNTS, 0.6)),
    "mixed": (op.MixedPoisson(op.Uniform(60, 120)), compute_mixed_masses(60, 120)),
}


MASSES = {case: masses for case, (_, masses) in FREQUENCIES.items()}


def build_cell(case, name="a", **more):
    return op.Cell(name, FREQUENCIES[case][0], EXPONENTIAL, **more)


@pytest.mark.parametrize("case", FREQUENCIES)
@pytest.mark.parametrize("method", ["fft", "plain", "tail"])
def test_every_engine_matches_gamma_sums(case, method):
    loss = op.simulate(build_cell(case), method=method, years=30_000, level=0.99, rng=1).gross
    expected = build_reference(MASSES[case])
    assert near(loss.value_at_risk(0.99), expected.value_at_risk(0.99))
    assert near(loss.expected_shortfall(0.99), expected.expected_shortfall(0.99))


@pytest.mark.parametrize("case", ["truncated", "modified", "logarithmic"])
def test_panjer_supports_ab1_class(case):
    var = op.simulate(build_cell(case), method="panjer").gross.value_at_risk(0.999)
    assert var.value == pytest.approx(build_reference(MASSES[case]).value_at_risk(0.999), 1e-4)


def test_panjer_rejects_other_counts():
    with expect_error(r"cell 'a' is not of the \(a, b, 1\) class", kind="unsupported"):
        op.simulate(build_cell("table"), method="panjer")


def test_hybrid_method_splits_tabled_count():
    cell = build_cell("mixed", insurance=op.Insurance(deductible=4, limit=2))
    result = op.simulate(cell, method="hybrid", years=10**6, rng=1)
    expected = build_reference(MASSES["mixed"])
    assert result.method == "hybrid"
    assert near(result.gross.mean(), 90)
    assert near(result.net.mean(), 90 * (1 - np.exp(-4) + np.exp(-6)))
    assert near(result.gross.value_at_risk(0.999), expected.value_at_risk(0.999))


@pytest.mark.parametrize("method", ["fft", "tail"])
def test_annual_terms_and_shared_policies_match_numpy(method):
    rng, size = np.random.default_rng(1), 200_000
    years = np.repeat(np.arange(size), rng.choice(TABLE.counts, size, p=TABLE.probabilities))
    losses = rng.exponential(size=years.size)
    paid = np.clip(np.bincount(years, np.clip(losses - 1, 0, 2), size) - 0.5, 0, 3)
    policy = op.Policy("p", deductible=1, limit=2, annual_deductible=0.5, annual_limit=3)
    result = op.simulate(build_cell("table"), policies=policy, method=method, years=50_000, rng=1)
    net = np.bincount(years, losses, size) - paid
    assert is_consistent(result.net.value_at_risk(0.99), estimate_quantile(net, 0.99))


def test_near_comonotonic_copula_adds_quantiles():
    cells = [build_cell("table"), build_cell("truncated", "b")]
    joined = op.Dependence("gaussian", correlation=1 - 1e-9)
    result = op.simulate(cells, dependence=joined, method="tail", years=100_000, rng=1)
    expected = sum(build_reference(MASSES[x]).value_at_risk(0.999) for x in ("table", "truncated"))
    assert near(result.gross.value_at_risk(0.999), expected)


def test_variant_thins_table_and_rejects_multiplying():
    fewer, more = (op.Variant("v", frequency_factor=factor) for factor in (0.8, 1.2))
    result = op.simulate(build_cell("table"), variants=fewer, years=20_000, level=0.99, rng=1)
    thinned = stats.binom.pmf(COUNTS[:, None], TABLE.counts, 0.8) @ TABLE.probabilities
    before, after = (build_reference(x).value_at_risk(0.99) for x in (MASSES["table"], thinned))
    assert near(result.variants["v"].change(0.99).gross, after - before)
    with expect_error(r"variant 'v': cell 'a'.* not multiplied by 1\.2", kind="unsupported"):
        op.simulate(build_cell("table"), variants=more)


def test_closed_forms_use_count_moments():
    masses = compute_mixed_masses(60, 120) / 60
    raw = [masses @ np.prod([COUNTS + j for j in range(k)], 0) for k in (1, 2, 3)]
    sd = np.sqrt(raw[1] - raw[0] ** 2)
    skewness = (raw[2] - 3 * raw[0] * sd**2 - raw[0] ** 3) / sd**3
    expected = stats.pearson3.ppf(0.99, skewness, raw[0], sd)
    actual = approximate_var(build_cell("mixed"), 0.99, method="shifted-gamma")
    assert actual == pytest.approx(expected)
    growth = np.log(MASSES["table"] @ 0.9 ** -COUNTS.astype(float)) / 0.1
    assert premium(build_cell("table"), "exponential", 0.1) == pytest.approx(growth)
