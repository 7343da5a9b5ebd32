import math
import pickle

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast._kernels import simd
from support.draws import Draws
from support.models import EXPONENTIAL, W1, W3, W4, SumOfExponentials, near

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

# Both aggregation paths: a low Poisson rate is scattered, and other counts are summed in runs.
COUNTS = [
    (op.Poisson(0.3), stats.poisson(0.3)),
    (op.Poisson(5), stats.poisson(5)),
    (op.Poisson(30), stats.poisson(30)),
    (op.NegativeBinomial(4, 0.7), stats.nbinom(0.7, 0.7 / 4.7)),
    (op.Binomial(6, 0.4), stats.binom(6, 0.4)),
    (op.Binomial(3, 1), stats.binom(3, 1)),
]


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("method", ["plain", "tail"])
@pytest.mark.parametrize(
    ("frequency", "count"), COUNTS, ids=[repr(frequency) for frequency, _ in COUNTS]
)
def test_compound_exponential_matches_exact_measures(frequency, count, method):
    exact = SumOfExponentials(count)
    loss = op.simulate(
        op.Cell("a", frequency, EXPONENTIAL), years=100_000, method=method, rng=3
    ).gross
    assert near(loss.mean(), count.mean())
    assert near(loss.std(), math.sqrt(count.mean() + count.var()))
    for level in (0.5, 0.9, 0.999):
        assert near(loss.value_at_risk(level), exact.value_at_risk(level))
        assert near(loss.expected_shortfall(level), exact.expected_shortfall(level))


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("trials", [1, 31, 32, 33, 511, 512, 513, 5000])
def test_buffer_boundary_neither_drops_nor_duplicates_losses(trials):
    layers = [op.Insurance(deductible=1, limit=0.5), op.Insurance(deductible=2)]
    cell = op.Cell("a", op.Binomial(trials, 1), op.Empirical([3.0]), insurance=layers)
    result = op.simulate(cell, years=333, method="plain", rng=1)
    assert set(result.gross.losses) == {3.0 * trials}
    assert set(result.net.losses) == {1.5 * trials}


@pytest.mark.parametrize("frequency", [op.Poisson(0.5), op.Poisson(4), op.Poisson(20)])
def test_policy_terms_match_formula_in_each_year(frequency):
    terms = {"annual_deductible": 7, "annual_limit": 40, "recovery_rate": 0.9}
    lower = op.Insurance(deductible=2, limit=5, remaining_days=200, **terms)
    upper = op.Insurance(deductible=8, remaining_days=900)
    expired = op.Insurance(deductible=0, limit=2, remaining_days=90)
    cell = op.Cell("a", frequency, op.Empirical([10.0]), insurance=[lower, upper, expired])
    result = op.simulate(cell, years=5000, method="plain", rng=1)
    count = result.gross.losses / 10
    paid = 0.9 * 200 / 365 * np.clip(5 * count - 7, 0, 40) + 2 * count
    np.testing.assert_allclose(result.net.losses, 10 * count - paid, rtol=1e-14)
    assert result.expected_recovery.value == pytest.approx(paid.mean(), rel=1e-12)


def test_default_and_dispute_are_drawn_per_year_and_policy():
    probabilities = {"default_probability": 0.2, "recovery_probability": 0.75}
    layers = [
        op.Insurance(limit=1, **probabilities),
        op.Insurance(deductible=1, limit=2, **probabilities),
    ]
    cell = op.Cell("a", op.Binomial(5, 1), op.Empirical([10.0]), insurance=layers)
    net = op.simulate(cell, years=50_000, method="plain", rng=1).net.losses
    values, counts = np.unique(net, return_counts=True)
    assert values.tolist() == [35, 40, 45, 50]
    assert stats.chisquare(counts, 50_000 * np.array([0.36, 0.24, 0.24, 0.16])).pvalue > 1e-3


@pytest.mark.parametrize("rate", [3, 30])
def test_policy_leaves_gross_losses_unchanged(rate):
    policy = op.Insurance(deductible=3, limit=9, default_probability=0.3)
    uninsured, insured = (
        op.simulate(
            op.Cell("a", op.Poisson(rate), EXPONENTIAL, insurance=policies), years=3000, rng=1
        )
        for policies in ([], [policy])
    )
    np.testing.assert_array_equal(uninsured.gross.losses, insured.gross.losses)
    assert near(insured.expected_recovery, 0.7 * rate * (math.exp(-3) - math.exp(-12)))


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_unlimited_layer_gives_exact_net_for_huge_losses(method):
    severity = op.Pareto(0.1, 1)
    cell = op.Cell("a", op.Poisson(3), severity, insurance=[op.Insurance(deductible=1)])
    result = op.simulate(cell, years=50_000, method=method, rng=1)
    assert result.gross.mean().value == result.expected_recovery.value == math.inf
    assert near(result.net.mean(), 3)
    assert result.net.value_at_risk(0.99).value == stats.poisson(3).ppf(0.99)


def test_instruction_sets_agree():
    cells, runs, original = [W1, W3, W4], [], simd.get_instruction_set()
    for name in simd.list_instruction_sets():
        simd.set_instruction_set(name)
        plain, tail = (op.simulate(cells, years=9000, method=m, rng=7) for m in ("plain", "tail"))
        figures = [tail.net.value_at_risk(0.999).value, tail.gross.expected_shortfall(0.99).value]
        runs.append([*plain.net.losses, *figures])
    simd.set_instruction_set(original)
    for run in runs:
        np.testing.assert_allclose(run, runs[0], rtol=1e-12)


def alternate_values(first, second):
    return np.tile([float(first), float(second)], 320)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("method", ["plain", "tail"])
@pytest.mark.parametrize(
    "scaled",
    [
        lambda scale: op.Weibull._make_batch(shape=1.0, scale=scale),
        lambda scale: op.GPD._make_batch(xi=0 * scale, scale=scale),
        lambda scale: op.Gamma._make_batch(shape=1 + 0 * scale, scale=scale),
    ],
    ids=["weibull", "gpd", "gamma"],
)
def test_parameters_are_drawn_once_a_year_and_jointly(scaled, method):
    frequencies = op.Poisson._make_batch(rate=alternate_values(2, 14))
    draws = Draws(frequencies, scaled(alternate_values(1, 3)))
    loss = op.simulate(op.Cell("a", draws, draws), years=12_000, method=method, rng=1).gross
    few, many = SumOfExponentials(stats.poisson(2)), SumOfExponentials(stats.poisson(14))
    for x in (1, 10, 40, 80):
        assert near(loss.exceedance_probability(x), (few.sf(x) + many.sf(x / 3)) / 2)


@pytest.mark.parametrize("method", ["plain", "tail"])
@pytest.mark.parametrize(
    "build",
    [
        lambda v: op.Truncated._make_batch(
            severity=op.Lognormal._make_batch(mu=-v, sigma=v / 2), low=2.0
        ),
        lambda v: op.Truncated._make_batch(
            severity=op.Gamma._make_batch(shape=v / 2, scale=1.0), low=3.0
        ),
        lambda v: op.LogGamma._make_batch(shape=v, rate=3 * v + 3),
        lambda v: op.GAndH._make_batch(a=v, b=v, g=v / 4, h=v / 30),
        lambda v: op.Spliced._make_batch(
            body=op.Empirical([1.0, 2.0]),
            tail=op.GPD._make_batch(xi=v / 20, scale=v, location=2.0),
            splice_at=2.0,
            tail_weight=v / 10,
        ),
    ],
    ids=["truncated lognormal", "truncated gamma", "log-gamma", "g-and-h", "spliced"],
)
def test_predictive_losses_match_mixture_over_draws(build, method):
    severities = build(alternate_values(1, 3))
    cell = op.Cell("a", op.Binomial(1, 1), Draws(None, severities))
    loss = op.simulate(cell, years=30_000, method=method, rng=2).gross
    for x in np.mean([severities.isf(s) for s in (0.7, 0.1, 0.01)], axis=1):
        assert near(loss.exceedance_probability(x), np.mean(severities.sf(x)))


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("rates", [(0.5, 9.9), (10, 13), (100, 100.5), (9, 700)])
def test_counts_with_varying_rate_match_poisson_mixture(rates):
    frequency = Draws(op.Poisson._make_batch(rate=alternate_values(*rates)))
    cell = op.Cell("a", frequency, op.Empirical([1.0]))
    years = 400_000 if max(rates) < 200 else 50_000
    counts = op.simulate(cell, years=years, method="plain", rng=1).gross.losses.astype(int)
    observed = np.bincount(counts)
    expected = years * np.mean(
        [stats.poisson.pmf(np.arange(len(observed)), r) for r in rates], axis=0
    )
    common = expected > 10
    observed, expected = (
        np.append(x[common], years - x[common].sum()) for x in (observed, expected)
    )
    assert stats.chisquare(observed, expected).pvalue > 1e-3


def test_standard_error_includes_posterior_sampling_error():
    """With 64 draws of the rate, the mean is far less certain than 100,000 years suggest."""
    rates = np.random.default_rng(1).gamma(2, 1, 64)
    cell = op.Cell("a", Draws(op.Poisson._make_batch(rate=rates)), EXPONENTIAL)
    mean = op.simulate(cell, years=100_000, method="plain", rng=1).gross.mean()
    assert mean.se == pytest.approx(math.sqrt(2 / 64), rel=0.5)


def test_compiled_cell_survives_pickling():
    compiled = W4._compile()
    runs = [
        kernel.simulate((1, 2), 0, (0, 999, 0, 1))[0]
        for kernel in (compiled, pickle.loads(pickle.dumps(compiled)))
    ]
    np.testing.assert_array_equal(*runs)
