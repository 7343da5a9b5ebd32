import math

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast._kernels import simd
from oprisk_fast._kernels.loss_sampler import LossSampler
from oprisk_fast._kernels.streams import derive_root_key

SIZE = 400_000
BODY = op.Empirical([1.0, 2.0, 2.0, 3.5, 9.0])

# Each severity with its SciPy reference, or None to use its Python formulas (not the kernels').
SEVERITIES = [
    (op.Lognormal(0, 2), stats.lognorm(2)),
    (op.Pareto(1.5, 3), stats.pareto(1.5, scale=3)),
    (op.GPD(0.8, 45, 10), stats.genpareto(0.8, 10, 45)),
    (op.GPD(0, 2), stats.expon(scale=2)),
    (op.GPD(1e-15, 2), stats.expon(scale=2)),
    (op.GPD(-0.3, 2), stats.genpareto(-0.3, scale=2)),
    (op.Weibull(0.4, 5), stats.weibull_min(0.4, scale=5)),
    (op.Gamma(0.3, 4), stats.gamma(0.3, scale=4)),
    (op.Gamma(50, 1), stats.gamma(50)),
    (op.Burr(2, 0.8, 3), stats.burr12(2, 0.8, scale=3)),
    (op.GAndH(5.8, 11.02, 2.072, 0.04), None),
    (op.GAndH(30, 2, 0, 0.2), None),
    (op.LogGamma(3, 2), None),
    (op.InverseGaussian(2, 0.7), None),
    (op.Truncated(op.Lognormal(-4.6, 2.2), 1), None),
    (op.Truncated(op.Lognormal(0, 1), 0.5, 4), None),
    (op.Truncated(op.Gamma(2, 1), 30), None),
    (op.Lognormal(0, 2, max_loss=50), None),
    (BODY, None),
    (op.Spliced(BODY, op.GPD(0.5, 7, 10), 10, 0.05), None),
    (op.Spliced(op.Lognormal(0, 1), op.Pareto(2, 3), 3, 0.6), None),
    (op.distributions.as_severity(stats.fisk(3, scale=2)), None),
    (op.distributions.as_severity(stats.triang(0.3, scale=10)), stats.triang(0.3, scale=10)),
]
MIXTURE = op.Mixture([op.Weibull(2, 1), op.GPD(0.6, 3), op.Lognormal(1, 1)], [0.6, 0.1, 0.3])
NAMES = [f"{number}-{distribution.family}" for number, (distribution, _) in enumerate(SEVERITIES)]


def assert_counts_fit(hits, probabilities):
    """An exact binomial test at each of many points; together they fail once in 10**4."""
    lower, upper = (
        stats.binom.cdf(hits, SIZE, probabilities),
        stats.binom.sf(hits - 1, SIZE, probabilities),
    )
    assert np.minimum(lower, upper).min() > 1e-4 / (2 * len(hits))


def assert_sample_fits(sample, exact):
    tails = np.geomspace(2e-5, 0.5, 16)
    quantiles = np.concatenate([exact.isf(tails), exact.ppf(tails)])
    assert_counts_fit(
        SIZE - np.searchsorted(np.sort(sample), quantiles, "right"), exact.sf(quantiles)
    )


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    ("distribution", "exact"), [*SEVERITIES, (MIXTURE, None)], ids=[*NAMES, "mixture"]
)
def test_losses_follow_their_distribution_in_both_tails(distribution, exact):
    assert_sample_fits(distribution.sample(SIZE, rng=1), exact or distribution)


def test_tail_check_detects_small_parameter_error():
    with pytest.raises(AssertionError):
        assert_sample_fits(op.Lognormal(0, 2).sample(SIZE, rng=1), stats.lognorm(2.03))


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("distribution", "exact"), SEVERITIES, ids=NAMES)
def test_inversion_matches_isf_in_extreme_tails(distribution, exact):
    s = np.concatenate([np.geomspace(1e-20, 0.49, 400), 1 - np.geomspace(1e-6, 0.49, 100)])
    expected = (exact or distribution).isf(s)
    atol = 1e-7 if isinstance(exact, type(stats.triang(0.3))) and exact.dist.name == "triang" else 0
    actual = LossSampler(distribution._build_spec()).invert(s)
    np.testing.assert_allclose(actual, expected, rtol=3e-10, atol=atol + 1e-13)


def test_instruction_sets_draw_the_same_losses():
    samples, original = [], simd.get_instruction_set()
    for name in simd.list_instruction_sets():
        simd.set_instruction_set(name)
        samples.append([distribution.sample(3000, rng=5) for distribution, _ in SEVERITIES])
    simd.set_instruction_set(original)
    for other in samples:
        np.testing.assert_allclose(other, samples[0], rtol=1e-12, atol=1e-14)


COUNTS = [
    *[(op.Poisson(r), stats.poisson(r)) for r in (1e-6, 0.171, 9.9, 100, 4e4, 1e5, 1e9)],
    *[
        (op.NegativeBinomial(mean, size), stats.nbinom(size, size / (size + mean)))
        for mean, size in [(3, 0.5), (100, 7), (40, 0.01), (1e6, 50)]
    ],
    *[
        (op.Binomial(n, p), stats.binom(n, p))
        for n, p in [(1, 0.3), (20, 0.97), (10**9, 0.4), (10**9, 1e-8), (7, 1), (7, 0)]
    ],
]


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    ("distribution", "exact"), COUNTS, ids=[repr(distribution) for distribution, _ in COUNTS]
)
def test_counts_follow_their_distribution_in_both_tails(distribution, exact):
    sample = distribution.sample(SIZE, rng=2)
    assert_sample_fits(sample, exact)
    assert abs(sample.mean() - exact.mean()) <= 4 * exact.std() / math.sqrt(SIZE) + 1 / SIZE


def test_poisson_sampler_resolves_tiny_rate():
    hits = sum(op.Poisson(1e-6).sample(10**7, rng=seed).sum() for seed in range(6))
    assert abs(hits - 60) <= 4 * math.sqrt(60)


def test_quantile_table_rejects_noisy_function():
    from oprisk_fast.distributions.sampler_spec import tabulate_ppf

    def draw_noise(p):
        return 1 + np.random.default_rng(1).random(len(p))

    with pytest.raises(op.InputError, match="too rough"):
        tabulate_ppf(draw_noise, draw_noise)


@pytest.mark.parametrize("shape", [1e-6, 0.4, 0.99])
@pytest.mark.parametrize(("low", "high"), [(3e-4, np.inf), (1, 5), (18, np.inf)])
def test_truncated_gamma_with_small_shape_passes_ks_test(shape, low, high):
    gamma = op.Gamma._make_batch(shape=np.array([shape]), scale=np.array([3.0]))
    recipe = op.Truncated._make_batch(severity=gamma, low=low, high=high)._build_spec()
    assert recipe.kind == "gamma"
    sf = stats.gamma(shape, scale=3).sf
    survivals = (sf(LossSampler(recipe).sample(derive_root_key(1), 10_000)) - sf(high)) / (
        sf(low) - sf(high)
    )
    assert stats.kstest(survivals, "uniform").pvalue > 1e-3
