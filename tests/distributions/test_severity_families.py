"""Hard cases of single families, against mpmath, and bad input."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import oprisk_fast as op
from oprisk_fast.distributions import SEVERITIES, as_severity


@pytest.fixture(autouse=True)
def _use_high_precision():
    with mp.workdps(80):
        yield


@pytest.mark.parametrize("xi", [0, 1e-15, -1e-15, 1e-8, -1e-8, 1e-300, -0.003, 1, 1 + 1e-12])
def test_gpd_is_accurate_at_removable_singularities(xi):
    gpd, exact_xi = op.GPD(xi, 2, 1), mp.mpf(xi) + mp.mpf("1e-40")
    for x in (1 + 2**-30, 1.5, 30.0, 500.0):
        hazard = mp.log1p(exact_xi * (x - 1) / 2) / exact_xi
        assert_allclose(gpd.logsf(x), float(-hazard), rtol=1e-14)
        assert_allclose(gpd.cdf(x), float(-mp.expm1(-hazard)), rtol=1e-14)
        assert_allclose(gpd.logpdf(x), float(-(1 + exact_xi) * hazard - mp.log(2)), rtol=1e-14)
        limited = 1 + 2 * mp.expm1((exact_xi - 1) * hazard) / (exact_xi - 1)
        assert_allclose(gpd.limited_mean(x), float(limited), rtol=1e-13)
    for s in (0.9, 1e-3, 1e-100):
        exact = 1 + 2 * mp.expm1(-exact_xi * mp.log(s)) / exact_xi
        assert_allclose(gpd.isf(s), float(exact), rtol=1e-13)
    if xi < 0.5:
        assert_allclose(
            [gpd.mean(), gpd.var()], [1 + 2 / (1 - xi), 4 / (1 - xi) ** 2 / (1 - 2 * xi)]
        )


@pytest.mark.parametrize("g", [2.072, 0, 1e-12, -0.7])
@pytest.mark.parametrize("h", [0.04, 1e-9, 0.9])
def test_g_and_h_matches_transform_of_normal(g, h):
    severity, exact_g = op.GAndH(40, 3, g, h), mp.mpf(g) + mp.mpf("1e-40")
    for z in (-1.2, 1e-3, 2.5, 12):
        x = float(40 + 3 * mp.expm1(exact_g * z) / exact_g * mp.exp(h * mp.mpf(z) ** 2 / 2))
        assert_allclose(severity.isf(float(mp.ncdf(-z))), x, rtol=1e-12)
        assert_allclose(severity.sf(x), float(mp.ncdf(-z)), rtol=1e-9)


def test_g_and_h_reports_mass_below_zero():
    severity = op.GAndH(5.8, 11.02, 2.072, 0.04)
    assert round(severity.mass_below_zero, 3) == 0.014
    assert severity.cdf(0) == severity.mass_below_zero
    assert severity.ppf(0.01) == 0
    assert op.Truncated(severity, 1).mass_below_zero == 0


def test_polynomial_g_and_h_follows_its_polynomials_up_to_z_max():
    severity = op.PolynomialGAndH(3, 2, [0.5, 0.02], [0.05, 0.004], 3)
    for z, square in [(2, 4), (5, 9)]:
        g, h = 0.5 + 0.02 * square, 0.05 + 0.004 * square
        expected = 3 + 2 * np.expm1(g * z) / g * np.exp(h * z * z / 2)
        assert_allclose(severity.isf(stats.norm.sf(z)), expected)
    assert_allclose(severity.tail_index, 1 / 0.086)


@pytest.mark.parametrize("x", [1e-3, 50, 700, 1e5])
def test_gamma_tails_do_not_underflow(x):
    exact = float(mp.log(mp.gammainc(2.5, x, regularized=True)))
    assert_allclose(op.Gamma(2.5, 1).logsf(x), exact, rtol=1e-12)
    if x < 100:
        assert_allclose(op.LogGamma(2.5, 4, 3).logsf(3 * np.exp(x / 4)), exact, rtol=1e-10)


@pytest.mark.parametrize(("mu", "shape"), [(2, 3), (1, 1e4), (1e3, 1e-3)])
@pytest.mark.parametrize("ratio", [0.9, 3, 1e3, 1e7, 1e11])
def test_inverse_gaussian_tail_does_not_cancel(mu, shape, ratio):
    x = mp.mpf(mu * ratio)
    a, b = mp.sqrt(shape / x) * (x / mu - 1), mp.sqrt(shape / x) * (x / mu + 1)
    exact = mp.log(mp.ncdf(-a) - mp.exp(2 * mp.mpf(shape) / mu) * mp.ncdf(-b))
    assert_allclose(op.InverseGaussian(mu, shape).logsf(mu * ratio), float(exact), rtol=1e-10)


def test_empirical_quantiles_are_exact_at_its_steps():
    severity = op.Empirical(np.arange(100, 0, -1))
    assert np.array_equal(severity.ppf(np.arange(1, 101) / 100), np.arange(1, 101))
    assert np.array_equal(severity.isf(np.arange(100) / 100), np.arange(100, 0, -1))


def test_spliced_assigns_splice_point_to_body():
    severity = op.Spliced(op.Empirical([1, 4, 9]), op.GPD(0.5, 2, 4), 4, 0.1)
    assert_allclose(severity.cdf([1, 3.9, 4]), [0.45, 0.45, 0.9])
    assert severity.ppf(0.9) == 4
    assert_allclose(severity.sf(8), 0.1 * 2.0**-2)


@pytest.mark.parametrize(
    ("frozen", "index"),
    [
        (stats.pareto(1), 1),
        (stats.fisk(2.5, scale=1e6), 2.5),
        (stats.t(3), 3),
        (stats.invgamma(0.7), 0.7),
        (stats.halfcauchy(), 1),
        (stats.lognorm(4), np.inf),
        (stats.weibull_min(0.2), np.inf),
        (stats.beta(2, 3), np.inf),
    ],
)
def test_tail_index_is_estimated_for_scipy_distribution(frozen, index):
    severity = as_severity(frozen)
    assert severity.tail_index == index
    assert (severity.mean() == np.inf) == (index <= 1)


NUMERIC = [family for family in SEVERITIES.values() if all(family._supports.values())]


@pytest.mark.parametrize("family", NUMERIC)
@pytest.mark.parametrize("invalid", [np.nan, np.inf, "1", None, [1.0], -1.0])
def test_invalid_parameter_error_names_parameter(family, invalid):
    for name, support in family._supports.items():
        if invalid != -1.0 or support.above is not None or support.at_least is not None:
            with pytest.raises(op.InputError, match=f"{family.__name__} {name} must be"):
                family(**dict.fromkeys(family._supports, 1.0) | {name: invalid})


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: op.Lognormal(0, 1, max_loss=0), "bad-input", "max_loss must be above 0"),
        (lambda: op.Empirical([]), "bad-input", "at least one loss"),
        (lambda: op.Empirical([1, -2]), "bad-input", r"losses\[1\] is -2"),
        (lambda: op.Truncated(op.Lognormal(0, 1), 5, 2), "bad-input", "must be below high"),
        (lambda: op.Truncated(op.GPD(-0.5, 1), 3), "bad-input", "no mass"),
        (lambda: op.Truncated(op.Lognormal, 3), "bad-input", r"write Lognormal\(mu, sigma\)"),
        (lambda: op.Spliced(op.Pareto(2, 9), op.Pareto(2, 9), 5, 0.1), "bad-input", "no mass"),
        (lambda: op.Spliced(op.Gamma(1, 1), op.Pareto(2, 5), 5, 1.1), "bad-input", "tail_weight"),
        (
            lambda: op.Mixture([op.Gamma(1, 1)], [0.5, 0.5]),
            "bad-input",
            "1 components but 2 weights",
        ),
        (lambda: op.Mixture([op.Gamma(1, 1)] * 2, [0.5, 0.6]), "bad-input", "add up to 1"),
        (lambda: op.PolynomialGAndH(1, 1, [1, -0.3], [0], 3), "bad-input", "non-monotone.*z_max=3"),
        (lambda: op.PolynomialGAndH(1, 1, [], [0], 3), "bad-input", "at least one coefficient"),
        (lambda: as_severity("lognormal"), "bad-input", "or a frozen scipy"),
        (lambda: as_severity(stats.gamma(-1)), "bad-input", "does not accept"),
        (lambda: as_severity(stats.gamma([1, 2])), "bad-input", "not arrays"),
        (lambda: as_severity(stats.uniform(-2, 1)), "bad-input", "no mass above zero"),
        (lambda: op.Gamma(1, 1).sample(-1), "bad-input", "size"),
        (lambda: op.Gamma(1, 1).sample(10**14), "too-large", "memory"),
        (lambda: op.Gamma(1, 1).moment(0.5), "bad-input", "whole"),
        (lambda: op.Gamma(1, 1).cdf("x"), "bad-input", "takes numbers"),
    ],
)
def test_severity_rejects_invalid_input(make, kind, message):
    with pytest.raises(op.InputError, match=message) as error:
        make()
    assert error.value.kind == kind
