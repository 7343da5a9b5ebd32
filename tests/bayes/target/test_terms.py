"""The compiled log posterior against SciPy and the distributions' own functions.

The kernel drops constants, so each test compares differences between points.
"""

import mpmath
import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast._kernels import simd
from oprisk_fast.bayes.priors.joint import KDEPrior
from oprisk_fast.bayes.target.arguments import gather_evidence
from oprisk_fast.bayes.target.default_priors import complete_priors
from oprisk_fast.bayes.target.terms import build_parameter_blocks

POINTS = {
    op.Lognormal: [(1, 1.2), (-3, 2.5), (4, 0.1), (-60, 1.3)],
    op.Pareto: [(1.5,), (0.2,), (9,)],
    op.GPD: [(0.5, 3), (0, 3), (1e-15, 3), (-1e-8, 2), (1e-5, 9), (-0.1, 500), (30, 1e-20)],
    op.Weibull: [(0.6, 4), (0.05, 1e-9), (2.5, 40)],
    op.Gamma: [(0.7, 5), (0.003, 9), (40, 0.3), (2, 0.01)],
    op.LogGamma: [(3, 2), (0.5, 0.4), (60, 30)],
    op.Burr: [(2, 1.5, 4), (0.3, 9, 900), (60, 0.01, 1.4), (0.8, 1e9, 1e12), (1, 2, 1e-9)],
    op.InverseGaussian: [(5, 2), (0.2, 30), (1e9, 3), (4, 1e-9), (0.01, 1e-7), (90, 4000)],
    op.GAndH: [
        (5.8, 11, 2, 0.04),
        (3, 2, 0, 0.3),
        (20, 5, -1.5, 0.2),
        (1, 3, 0.8, 1e-12),
        (9, 0.01, 4, 2),
        (30, 4, 1e-9, 0.001),
        (4, 1, 3, 0.01),
    ],
}


def evaluate_kernel(evidence, points, priors=None):
    """The log posterior in the parameters themselves; with flat priors unless they are given."""
    if priors is None:
        priors = {(name,): bayes.FlatPrior() for name in evidence.free}
    points, total = np.array(points, float), 0
    for block in build_parameter_blocks(evidence, priors, {}):
        density = block.density()
        x = points[:, [evidence.free.index(name) for name in block.names]]
        u = density.to_free(x)
        slopes = density.from_free(u + 1e-4) - density.from_free(u - 1e-4)
        logs = np.where(u == x, 0, np.log(np.abs(slopes) / 2e-4))
        total = total + density.free_log_density(u) - logs.sum(axis=1)
    return total


def assert_differences(actual, expected):
    expected = np.asarray(expected, float)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual - actual[0], expected - expected[0], rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("family", POINTS, ids=lambda family: family.family)
@pytest.mark.parametrize("size", [1, 8, 13, 300])
def test_likelihood_of_two_sources_matches_definition(instruction_set, family, size):
    rng = np.random.default_rng(size)
    threshold = 1.5 if family in (op.Pareto, op.GPD) else 0
    internal, other = (low + rng.lognormal(1, 1.3, size) for low in (1.5, 6))
    external = bayes.External(other / 2, threshold=3, scale=2, weight=0.3)
    evidence = gather_evidence(family, internal, threshold=threshold, external=external)

    def compute_expected(point):
        severity = family(*point, *[threshold][: bool(threshold)])
        truncated = severity.logpdf(other) - severity.logsf(6)
        return severity.logpdf(internal).sum() + 0.3 * truncated.sum()

    assert_differences(
        evaluate_kernel(evidence, POINTS[family]), [*map(compute_expected, POINTS[family])]
    )


def test_weibull_likelihood_is_exact_around_series_cutoff():
    losses = np.exp(np.linspace(0, 10, 200))
    points = [(shape, 5000) for shape in (1e-6, 0.01, 0.5, 1.5, 2.56, 2.57, 4)]
    expected = [stats.weibull_min.logpdf(losses, c, scale=scale).sum() for c, scale in points]
    assert_differences(evaluate_kernel(gather_evidence(op.Weibull, losses), points), expected)


def test_gpd_likelihood_is_zero_beyond_upper_endpoint(instruction_set):
    values = evaluate_kernel(gather_evidence(op.GPD, [1, 2, 10]), [(-0.4, 3.99), (-0.4, 4.01)])
    assert values[0] == -np.inf
    assert np.isfinite(values[1])


def test_g_and_h_zero_loss_has_mass_below_zero():
    losses, points = np.array([0, 0, 3, 5.8, 40]), POINTS[op.GAndH][:3]
    severities = [op.GAndH(*point) for point in points]
    expected = [s.logpdf(losses[2:]).sum() + 2 * np.log(s.mass_below_zero) for s in severities]
    assert_differences(evaluate_kernel(gather_evidence(op.GAndH, losses), points), expected)


def test_burr_likelihood_is_exact_across_chunks(instruction_set):
    losses, points = np.geomspace(0.9, 1.1, 2500), [(0.01, 1, 1), (3, 2, 1), (500, 0.1, 1.05)]
    expected = [stats.burr12.logpdf(losses, c, k, scale=scale).sum() for c, k, scale in points]
    assert_differences(evaluate_kernel(gather_evidence(op.Burr, losses), points), expected)


SKEWED = op.GAndH(5.8, 11.02, 2.072, 0.04)
LARGE_SAMPLES = {
    "skewed": lambda: SKEWED.sample(3000, rng=1),
    "rounded": lambda: SKEWED.sample(3000, rng=2).round(),
    "symmetric": lambda: op.GAndH(50, 5, 0, 0.2).sample(1000, rng=3),
    "in clumps": lambda: np.append(*op.Lognormal(0, 0.05).sample((2, 300), rng=4) * [[1], [900]]),
    "three amounts": lambda: np.repeat([1.0, 5, 70], 200),
}


@pytest.mark.parametrize("sample", LARGE_SAMPLES)
def test_g_and_h_quadrature_likelihood_is_within_tolerance(sample):
    losses, rng = LARGE_SAMPLES[sample](), np.random.default_rng(1)
    centres = np.repeat([(5.8, 11.02, 2.072, 0.04), (50, 5, 0.01, 0.2)], 8, axis=0)
    noise = rng.standard_normal(centres.shape) * np.tile(np.geomspace(0.01, 1, 8), 2)[:, None]
    points = np.vstack([centres * np.exp(noise), POINTS[op.GAndH][:3]])
    family = op.GAndH._make_batch(**dict(zip("abgh", points.T, strict=True)))
    expected = family.logpdf(losses[losses > 0, None]).sum(axis=0)
    if zeros := np.sum(losses == 0):
        expected += zeros * stats.norm.logcdf(family._to_score(np.float64(0)))
    expected += np.sum(losses > 0) * np.log(2 * np.pi) / 2
    before = simd.get_instruction_set()
    for name in simd.list_instruction_sets():
        simd.set_instruction_set(name)
        actual = evaluate_kernel(gather_evidence(op.GAndH, losses), points)
        simd.set_instruction_set(before)
        np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-4)


def test_truncated_gamma_likelihood_avoids_underflow():
    points = [(2, 1), (2.5, 0.1), (900, 1), (1100, 1)]
    expected = [
        stats.gamma.logpdf(1001, k, scale=s)
        - mpmath.log(mpmath.gammainc(k, 1000 / s, regularized=True))
        for k, s in points
    ]
    assert_differences(
        evaluate_kernel(gather_evidence(op.Gamma, [1001], threshold=1000), points), expected
    )


CENTRES = np.random.default_rng(0).normal([1, 2], 0.3, (37, 2))
PRIORS = [
    bayes.NormalPrior(1, 2),
    bayes.LognormalPrior(0.3, 0.8),
    bayes.GammaPrior(3, rate=2),
    bayes.InverseGammaPrior(3, 2),
    bayes.BetaPrior(2, 3.5),
    bayes.UniformPrior(0.1, 3),
    bayes.HistogramPrior([0, 0.3, 0.6, 2], [1, 5, 2]),
    *(
        KDEPrior(CENTRES[:, 0], 0.2, "rate", kernel=kernel)
        for kernel in ("gaussian", "epanechnikov", "triangular", "rectangular")
    ),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior.kind)
def test_scalar_prior_term_matches_logpdf(prior):
    evidence, x = gather_evidence(op.Poisson, None, prior=prior), np.array([0.2, 0.45, 0.7, 0.95])
    assert_differences(evaluate_kernel(evidence, x[:, None], evidence.priors), prior.logpdf(x))


@pytest.mark.parametrize(
    "prior",
    [
        bayes.NormalInverseChi2Prior(1, 3, 5, 2),
        KDEPrior(CENTRES, [[0.04, 0.01], [0.01, 0.02]], ("mu", "sigma")),
        KDEPrior(CENTRES[:, ::-1], [[0.04, 0.01], [0.01, 0.02]], ("sigma", "mu")),
    ],
)
def test_joint_prior_term_matches_logpdf(instruction_set, prior):
    evidence = gather_evidence(op.Lognormal, None, prior=prior)
    points = np.array([(1, 2), (0.3, 2.6), (4, 1), (-300, 9)])
    expected = prior.logpdf(points if prior.names[0] == "mu" else points[:, ::-1])
    assert_differences(evaluate_kernel(evidence, points, evidence.priors), expected)


def test_gpd_jeffreys_prior_matches_definition():
    evidence, points = gather_evidence(op.GPD, [1, 2, 7]), [(0.5, 2), (-0.3, 4), (3, 0.1)]
    expected = [
        stats.genpareto.logpdf([1, 2, 7], xi, scale=s).sum()
        - np.log(s * (1 + xi) * np.sqrt(1 + 2 * xi))
        for xi, s in points
    ]
    assert_differences(evaluate_kernel(evidence, points, complete_priors(evidence)[0]), expected)


def test_negative_binomial_with_partial_year_exposure_and_scenario_matches_scipy():
    counts, years = np.array([3, 0, 7, 3, 1]), np.array([1, 1, 1, 1, 0.25])
    evidence = gather_evidence(
        op.Pareto,
        None,
        threshold=1,
        counts=counts,
        years=years,
        frequency=op.NegativeBinomial,
        external=bayes.External([5, 9], threshold=4, exposure=6, weight=0.5),
        scenarios=bayes.Scenario(50, 20, 2),
    )

    def compute_expected(alpha, mean, size):
        def log_pmf(k, mean, size):
            return stats.nbinom.logpmf(k, size, size / (size + mean))

        external = stats.pareto.logpdf([5, 9], alpha, scale=4).sum()
        external += log_pmf(2, 6 * mean * 4**-alpha, 6 * size)
        expert = stats.norm.logpdf(-np.log(20), np.log(mean * 50**-alpha), np.log(2) / 1.645)
        return log_pmf(counts, years * mean, years * size).sum() + 0.5 * external + expert

    points = [(1.2, 3, 2), (0.6, 9, 0.2), (2, 1, 30_000)]
    assert_differences(
        evaluate_kernel(evidence, points), [compute_expected(*point) for point in points]
    )
