"""The contract of `Severity`, checked on every family."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import oprisk_fast as op
from oprisk_fast.distributions import SEVERITIES, as_severity
from oprisk_fast.distributions.severity import apply_cap as with_cap

# Each with the same distribution in SciPy, where there is one.
CONTINUOUS = [
    (op.Lognormal(0.3, 2), stats.lognorm(2, scale=np.exp(0.3))),
    (op.Pareto(3.5, 2), stats.pareto(3.5, scale=2)),
    (op.Pareto(1, 2), stats.pareto(1, scale=2)),
    (op.GPD(0.2, 3, 1), stats.genpareto(0.2, 1, 3)),
    (op.GPD(1, 3), stats.genpareto(1, 0, 3)),
    (op.GPD(0, 3), stats.expon(0, 3)),
    (op.GPD(-0.4, 3), stats.genpareto(-0.4, 0, 3)),
    (op.Weibull(0.4, 5), stats.weibull_min(0.4, scale=5)),
    (op.Weibull(3, 5), stats.weibull_min(3, scale=5)),
    (op.Gamma(0.5, 2), stats.gamma(0.5, scale=2)),
    (op.Gamma(40, 2), stats.gamma(40, scale=2)),
    (op.LogGamma(1, 4, 2), stats.pareto(4, scale=2)),
    (op.LogGamma(2.5, 3.2, 2), None),
    (op.LogGamma(2.5, 0.9), None),
    (op.Burr(2, 1.8, 3), stats.burr12(2, 1.8, scale=3)),
    (op.Burr(0.7, 1.2, 3), stats.burr12(0.7, 1.2, scale=3)),
    (op.Burr(1e6, 4e-6, 3), None),
    (op.InverseGaussian(2, 3), stats.invgauss(2 / 3, scale=3)),
    (op.InverseGaussian(50, 0.02), stats.invgauss(2500, scale=0.02)),
    (op.GAndH(7, 14, 2, 0), None),
    (op.GAndH(1, 2, 2, 0), stats.lognorm(2)),
    (op.PERT(10, 40, 250), stats.beta(1.5, 4.5, 10, 240)),
    (op.PERT(0, 0, 3, shape=30), stats.beta(1, 31, 0, 3)),
    (op.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    (op.Triangular(0, 5, 5), stats.triang(1, 0, 5)),
    (op.Uniform(2, 7), stats.uniform(2, 5)),
    (op.Truncated(op.PERT(0, 9, 10), 3, 9.5), None),
    (op.Truncated(op.Lognormal(-4.6, 2.2), 1), None),
    (op.Truncated(op.Lognormal(-150, 10), 1), None),
    (op.Truncated(op.Lognormal(20, 2), 0, 5), None),
    (op.Truncated(op.Weibull(0.02, 1e-100), 1), None),
    (op.Truncated(op.Gamma(2, 1), 80), None),
    (op.Truncated(op.Pareto(0.7, 1), 2, 90), stats.truncpareto(0.7, 45, scale=2)),
    (op.Spliced(op.Lognormal(0, 1), op.GPD(0.25, 2, 4), 4, 0.1), None),
    (op.Mixture([op.Lognormal(0, 0.5), op.Pareto(3.5, 2)], [0.8, 0.2]), None),
    (op.Truncated(op.Mixture([op.Gamma(2, 1), op.Lognormal(1, 1)], [0.6, 0.4]), 2, 30), None),
    (as_severity(stats.lomax(3.5)), stats.lomax(3.5)),
    (op.WithSecondary(op.Gamma(2, 3), op.Gamma(0.5, 3), 1), None),
    (op.WithSecondary(op.PERT(10, 40, 250), op.Pareto(3.5, 100), 0.2), None),
]
WITH_ATOMS = [
    op.GAndH(5.8, 11.02, 2.072, 0.04),
    op.GAndH(1, 1, 0, 0.1),
    op.GAndH(3, 2, -0.5, 0.2),
    op.GAndH(3, 2, -0.5, 0),
    op.GAndH(3, 2, 0.5, 1.1),
    op.PolynomialGAndH(3, 2, [0.5, 0.02], [0.05, 0.004], 3),
    op.Empirical([0, 1, 2, 2, 7.5]),
    op.Truncated(op.Empirical([0, 1, 2, 2, 7.5]), 2),
    op.Spliced(op.Empirical([1, 2, 4, 4, 9]), op.GPD(0.3, 2, 4), 4, 0.2),
    op.Pareto(0.5, 1, max_loss=300),
    op.Truncated(op.Lognormal(0, 2, max_loss=20), 1),
    op.Mixture([op.Lognormal(0, 2, max_loss=5), op.Weibull(1, 3)], [0.5, 0.5], max_loss=9),
    as_severity(stats.norm(1, 2)),
    op.WithSecondary(op.Empirical([0, 2, 7.5]), op.Weibull(1, 3, max_loss=9), 0.4),
]
SMOOTH = [severity for severity, _ in CONTINUOUS]
LEVELS = np.array([1e-4, 0.03, 0.31, 0.5, 0.77, 0.93, 0.999])


def parametrize_severities(severities):
    return pytest.mark.parametrize("severity", severities, ids=lambda item: repr(item)[:60])


parametrize_all = parametrize_severities(SMOOTH + WITH_ATOMS)


def integrate_sf(severity, power, top):
    """E[min(X, top)^power], as the integral of the survival function in ln x."""
    odds = np.exp(np.linspace(-30, 30, 61))
    breakpoints = [
        *severity.ppf(1 / (1 + odds)),
        *severity.ppf(np.linspace(0, 1, 101)),
        1,
        2,
        4,
        5,
        top,
    ]
    edges = np.log(np.unique(np.clip(breakpoints, 1e-12 * min(top, 1), top)))
    edges = edges[np.append(np.diff(edges) > 1e-12, True)]
    pieces = integrate.tanhsinh(
        lambda u: power * np.exp(power * u + severity.logsf(np.exp(u))),
        edges[:-1],
        edges[1:],
        rtol=1e-9,
        maxlevel=5,
    )
    return pieces.integral.sum() + np.exp(power * edges[0]) * severity.sf(np.exp(edges[0]) / 2)


def test_cases_cover_every_family():
    assert {item.family for item in SMOOTH + WITH_ATOMS} == {*SEVERITIES, "scipy"}


@pytest.mark.parametrize(("actual", "expected"), [pair for pair in CONTINUOUS if pair[1]])
def test_severity_matches_scipy(actual, expected):
    x = expected.ppf(LEVELS)
    for name in ("pdf", "logpdf", "cdf", "sf", "logsf"):
        assert_allclose(
            getattr(actual, name)(x), getattr(expected, name)(x), rtol=1e-9, err_msg=name
        )
    assert_allclose(actual.ppf(LEVELS), x, rtol=1e-9)
    assert_allclose(actual.isf(LEVELS), expected.isf(LEVELS), rtol=1e-9)


@parametrize_severities(SMOOTH)
def test_quantiles_invert_cdf_in_far_tail(severity):
    assert_allclose(severity.cdf(severity.ppf(LEVELS)), LEVELS, rtol=1e-8)
    if severity.isf(0) == np.inf:
        far = np.array([1e-9, 1e-20, 1e-60, 1e-120])
        assert_allclose(severity.sf(severity.isf(far)), far, rtol=1e-8)
        assert_allclose(severity.logsf(severity.isf(far)), np.log(far), rtol=1e-10)


@parametrize_all
def test_ppf_is_generalized_inverse(severity):
    x = severity.ppf(LEVELS)
    assert np.all(severity.cdf(x * (1 + 1e-9)) >= LEVELS - 1e-12)
    assert np.all(severity.cdf(x * (1 - 1e-7) - 1e-300) < LEVELS)
    assert_allclose(severity.isf(1 - LEVELS), x, rtol=1e-8)
    assert_allclose(severity.cdf(x) + severity.sf(x), 1, rtol=1e-12)


@parametrize_all
def test_pdf_is_derivative_of_cdf(severity):
    x = 1.0001 * severity.ppf(LEVELS[1:-1]) + 1e-3
    slope = (severity.sf(x * (1 - 1e-6)) - severity.sf(x * (1 + 1e-6))) / (2e-6 * x)
    assert_allclose(severity.pdf(x), slope, rtol=1e-5)


@parametrize_all
def test_moments_and_limited_means_match_integral_of_sf(severity):
    limits = severity.ppf([0.45, 0.995])
    assert_allclose(
        severity.limited_mean(limits), [integrate_sf(severity, 1, x) for x in limits], rtol=1e-7
    )
    assert severity.limited_mean(0) == 0
    assert_allclose(severity.limited_mean(np.inf), severity.mean(), rtol=1e-12)
    assert_allclose(
        with_cap(severity, limits[1]).moment(3), integrate_sf(severity, 3, limits[1]), rtol=1e-7
    )
    for k in (1, 2):
        if severity.tail_index <= k:
            assert severity.moment(k) == np.inf
        else:
            assert_allclose(
                severity.moment(k), integrate_sf(severity, k, severity.isf(1e-100)), rtol=1e-6
            )
    if severity.tail_index <= 2:
        assert severity.var() == severity.std() == np.inf
    else:
        assert_allclose(severity.std() ** 2 + severity.mean() ** 2, severity.moment(2))


@parametrize_all
def test_tail_index_matches_slope_of_far_tail(severity):
    near, far = severity.isf([1e-100, 1e-120])
    if severity.tail_index < np.inf:
        assert_allclose(np.log(far / near) / np.log(1e20), 1 / severity.tail_index, atol=0.1)
    else:
        assert severity.moment(3) < np.inf


@parametrize_all
def test_functions_handle_edge_values_and_shapes(severity):
    assert_allclose(severity.cdf([-np.inf, -1, np.inf, np.nan]), [0, 0, 1, np.nan])
    assert_allclose(severity.sf([-1, 1e300, np.inf, np.nan]), [1, 0, 0, np.nan], atol=1e-100)
    assert_allclose(severity.pdf([-1, 1e300, np.inf, np.nan]), [0, 0, 0, np.nan], atol=1e-100)
    assert not np.isnan([severity.pdf(0), severity.cdf(0), severity.limited_mean(1e300)]).any()
    assert np.isnan(severity.ppf([-0.1, 1.1, np.nan])).all()
    assert 0 <= severity.ppf(0) <= severity.ppf(1e-9) <= severity.ppf(0.999) <= severity.ppf(1)
    assert severity.isf(0) == severity.ppf(1)
    for name in ("pdf", "cdf", "sf", "ppf", "isf", "limited_mean"):
        function = getattr(severity, name)
        assert type(function(0.5)) is float
        assert function(np.full((2, 3), 0.5)).shape == (2, 3)
        assert function([]).shape == (0,)


@parametrize_all
def test_samples_follow_the_distribution(severity):
    losses = severity.sample(50_000, rng=1)
    x = severity.ppf(LEVELS[1:]) * (1 + 1e-9)
    expected = severity.cdf(x)
    error = np.sqrt(expected * (1 - expected) / losses.size)
    assert np.all(np.abs(np.mean(losses[:, None] <= x, axis=0) - expected) <= 4.5 * error + 1e-12)
    assert severity.ppf(0) * (1 - 1e-12) <= losses.min() <= losses.max() <= severity.isf(0)
    assert severity.sample((2, 3), rng=1).shape == (2, 3)


@parametrize_all
def test_severity_is_immutable_hashable_and_picklable(severity):
    copy = pickle.loads(pickle.dumps(severity))
    assert repr(copy) == repr(severity)
    assert np.array_equal(copy.sample(9, rng=2), severity.sample(9, rng=2))
    json.dumps(dataclasses.asdict(severity._describe()), allow_nan=False)
    with pytest.raises(AttributeError):
        severity.max_loss = 3
    rebuilt = type(severity)(**severity.parameters, max_loss=severity.max_loss)
    assert rebuilt == severity != with_cap(severity, 0.5)
    assert hash(rebuilt) == hash(severity)


@parametrize_all
def test_cap_moves_tail_mass_to_max_loss(severity):
    cap = severity.ppf(0.7)
    capped = with_cap(severity, cap)
    assert (capped.tail_index, capped.sf(cap), capped.ppf(0.99)) == (np.inf, 0, cap)
    assert_allclose(capped.mean(), severity.limited_mean(cap))
    assert_allclose(capped.sample(99, rng=3), np.minimum(severity.sample(99, rng=3), cap))


@pytest.mark.parametrize("wrap", ["plain", "truncated", "spliced", "capped"])
@pytest.mark.parametrize(
    ("family", "rows"),
    [
        (op.Lognormal, [(0, 2), (1, 0.5)]),
        (op.Pareto, [(0.8, 1), (3, 1)]),
        (op.GPD, [(1.2, 1, 0), (0, 2, 0), (-0.2, 3, 0)]),
        (op.GAndH, [(3, 1, 0, 0), (3, 2, 1, 0.1), (3, 1, 1, 1.5)]),
        (op.Weibull, [(0.5, 1), (2, 3)]),
        (op.Gamma, [(0.5, 1), (4, 2)]),
        (op.LogGamma, [(2, 0.8, 1), (3, 4, 1)]),
        (op.Burr, [(1, 0.3, 1), (2, 3, 2)]),
    ],
)
def test_batch_matches_scalar_instances(family, rows, wrap):
    def wrap_severity(severity):
        if wrap == "truncated":
            return op.Truncated._make_batch(severity=severity, low=2.0)
        if wrap == "spliced":
            body = op.Empirical([1, 2])
            return op.Spliced._make_batch(body=body, tail=severity, splice_at=2.0, tail_weight=0.3)
        return with_cap(severity, 40 if wrap == "capped" else None)

    def compute_figures(item):
        return [item.mean(), item.tail_index, item.mass_below_zero, item.sf(4.0), item.isf(1e-3)]

    batch = family._make_batch(**dict(zip(family._supports, np.array(rows, float).T, strict=True)))
    expected = [compute_figures(wrap_severity(family(*row))) for row in rows]
    assert_allclose(np.transpose(compute_figures(wrap_severity(batch))), expected, rtol=1e-9)


def test_limited_mean_at_threshold_is_robust_to_rounding():
    """Here the incomplete gamma function falls between 10 and the float just below it."""
    severity = op.Truncated(op.Weibull(0.20017719228277742, 0.011740628161843058), 10)
    assert severity.limited_mean(10) == pytest.approx(10)
