import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import oprisk_fast as op
from oprisk_fast.distributions import as_frequency
from oprisk_fast.distributions.frequency import thin_frequency

COUNTS = np.arange(400)


def make_discrete(masses):
    return stats.rv_discrete(values=(COUNTS[: len(masses)], masses))


def make_zero_modified(distribution, zero):
    return make_discrete(
        np.append(zero, (1 - zero) * distribution.pmf(COUNTS[1:]) / distribution.sf(0))
    )


PAIRS = [
    (op.Poisson(3.5), stats.poisson(3.5)),
    (op.Poisson(0), stats.poisson(0)),
    (op.NegativeBinomial(6, 2), stats.nbinom(2, 0.25)),
    (op.NegativeBinomial(6, 1e18), stats.poisson(6)),
    (op.Binomial(20, 0.3), stats.binom(20, 0.3)),
    (op.Binomial(5, 1), stats.binom(5, 1)),
]
TABULATED_PAIRS = [
    (op.CountTable([0.1, 0.5, 0.4], [7, 0, 2]), make_discrete([0.5, 0, 0.4, 0, 0, 0, 0, 0.1])),
    (op.CountTable([1]), make_discrete([1])),
    (op.CountTable([1], [3]), make_discrete([0, 0, 0, 1])),
    (op.ZeroTruncated(op.Poisson(1.5)), make_zero_modified(stats.poisson(1.5), 0)),
    (op.ZeroTruncated(op.Poisson(1e-9)), make_zero_modified(stats.poisson(1e-9), 0)),
    (
        op.ZeroModified(op.NegativeBinomial(6, 2), 0.6),
        make_zero_modified(stats.nbinom(2, 0.25), 0.6),
    ),
    (op.ZeroModified(op.Binomial(3, 0.3), 0.01), make_zero_modified(stats.binom(3, 0.3), 0.01)),
    (op.ZeroModified(stats.logser(0.7), 0.2), make_zero_modified(stats.logser(0.7), 0.2)),
    (op.MixedPoisson(op.Gamma(2, 3)), stats.nbinom(2, 0.25)),
    (
        op.MixedPoisson(op.Uniform(2, 30)),
        make_discrete(
            (stats.gamma.sf(2, COUNTS + 1) - stats.gamma.sf(30, COUNTS + 1)).clip(0) / 28
        ),
    ),
    *(
        (as_frequency(distribution), distribution)
        for distribution in (
            stats.betabinom(30, 2, 5),
            stats.poisson(3, loc=2),
            stats.geom(0.4, loc=-1),
        )
    ),
]


@pytest.mark.parametrize(("actual", "expected"), PAIRS)
def test_classical_frequency_matches_scipy(actual, expected):
    for name in ("pmf", "logpmf", "cdf", "sf"):
        assert_allclose(getattr(actual, name)(COUNTS), getattr(expected, name)(COUNTS), rtol=1e-10)
    assert actual.ppf(0) == 0
    check_quantiles_moments_and_draws(actual, expected)


@pytest.mark.parametrize(("actual", "expected"), TABULATED_PAIRS)
def test_tabulated_frequency_matches_scipy(actual, expected):
    for name in ("pmf", "cdf", "sf"):
        actual_values, expected_values = (
            getattr(distribution, name)(COUNTS) for distribution in (actual, expected)
        )
        assert_allclose(actual_values, expected_values, rtol=1e-9, atol=1e-14)
    check_quantiles_moments_and_draws(actual, expected)
    sample, mass = actual.sample(50_000, rng=1), expected.pmf(COUNTS)
    gaps = np.bincount(sample, minlength=COUNTS.size) - sample.size * mass
    assert np.all(np.abs(gaps) <= 4.5 * np.sqrt(sample.size * mass * (1 - mass)) + 2)


def check_quantiles_moments_and_draws(actual, expected):
    assert_allclose(actual.ppf([0.3, 0.999]), expected.ppf([0.3, 0.999]))
    mass = expected.pmf(COUNTS)
    mean = mass @ COUNTS
    assert_allclose([actual.mean(), actual.std() ** 2], [mean, mass @ (COUNTS - mean) ** 2])
    z = np.array([0, 0.4, 1, -1, 0.6 + 0.7j, np.exp(1e-9j)])
    assert_allclose(actual.pgf(z), z[:, None] ** COUNTS @ mass, atol=1e-14)
    assert_allclose(thin_frequency(actual, 0.3).pgf(z), actual.pgf(0.7 + 0.3 * z), atol=1e-14)
    sample = actual.sample((100, 100), rng=1)
    assert abs(sample.mean() - mean) <= 4 * actual.std() / 100
    assert pickle.loads(pickle.dumps(actual)) == actual == type(actual)(**actual.parameters)


@pytest.mark.parametrize(
    "rate", [op.PERT(0, 0.02, 0.5), op.PERT(50, 50, 9000, 2), op.Triangular(1, 4, 20)]
)
def test_mixed_poisson_adds_variance_of_rate(rate):
    count = op.MixedPoisson(rate)
    assert_allclose([count.mean(), count.var()], [rate.mean(), rate.mean() + rate.var()], 1e-8)
    assert_allclose(thin_frequency(count, 1.5).mean(), 1.5 * rate.mean())


def test_count_table_beyond_alias_limit_samples_by_inversion():
    sample = op.CountTable(np.full(5000, 1 / 5000)).sample(20_000, rng=1)
    assert stats.kstest((sample + 0.5) / 5000, "uniform").pvalue > 1e-3


def test_as_frequency_accepts_custom_scipy_distributions():
    custom = stats.rv_discrete(values=([1, 4], [0.75, 0.25]))
    assert as_frequency(custom) == op.CountTable([0.75, 0.25], [1, 4])
    assert as_frequency(custom(loc=2)).mean() == 3.75

    class Halving(stats.rv_discrete):
        def _pmf(self, k):
            return 0.5 ** (k + 1)

    assert_allclose(as_frequency(Halving(name="poisson")()).var(), 2)


@pytest.mark.parametrize(
    ("family", "arguments", "kind", "message"),
    [
        (op.Poisson, [-1], "bad-input", "Poisson rate must be at least 0"),
        (op.Poisson, [2e9], "bad-input", "at most 1,000,000,000"),
        (op.NegativeBinomial, [1, 0], "bad-input", "size must be above 0"),
        (op.NegativeBinomial, [np.nan, 1], "bad-input", "mean must be a finite"),
        (op.Binomial, [2.5, 0.5], "bad-input", "whole"),
        (op.Binomial, [2, 1.5], "bad-input", "p must be"),
        (op.Binomial, [10**12, 0.5], "bad-input", "trials × p"),
        (op.Poisson, [op.Gamma(1, 2)], "bad-input", "write MixedPoisson"),
        (
            op.MixedPoisson,
            [op.Lognormal(0, 1)],
            "bad-input",
            "a PERT, triangular, uniform or gamma",
        ),
        (op.MixedPoisson, [op.Uniform(0, 1e6)], "too-large", "exceeds 100,000"),
        (op.CountTable, [[0.5, 0.6]], "bad-input", "add up to 1, not 1.1"),
        (op.CountTable, [[0.5, 0.5], [1]], "bad-input", "2 probabilities but 1 counts"),
        (op.CountTable, [[0.5, 0.5], [1, 1]], "bad-input", "1 more than once"),
        (op.CountTable, [[0.5, 0.5], [0, 1.5]], "bad-input", "whole numbers"),
        (op.ZeroTruncated, [op.Poisson(0)], "bad-input", "never gives a loss"),
        (op.ZeroModified, [op.Poisson(1), 1.5], "bad-input", "zero_probability must be"),
        (as_frequency, [stats.zipf(2)], "too-large", "exceeds 100,000"),
        (as_frequency, [stats.skellam(2, 3)], "bad-input", "skellam.* starts at -inf"),
        (as_frequency, [stats.poisson(-1)], "bad-input", "SciPy does not accept"),
        (as_frequency, [stats.norm()], "bad-input", "frozen discrete distribution"),
        (thin_frequency, [op.CountTable([0.5, 0.5]), 1.1], "unsupported", "not multiplied by 1.1"),
        (
            thin_frequency,
            [op.ZeroTruncated(op.Poisson(1)), 1.1],
            "unsupported",
            "cannot be multiplied by 1.1",
        ),
    ],
)
def test_frequency_rejects_invalid_input(family, arguments, kind, message):
    with pytest.raises(op.InputError, match=message) as error:
        family(*arguments)
    assert error.value.kind == kind
