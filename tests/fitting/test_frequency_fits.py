import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import oprisk_fast as op
from oprisk_fast.fitting import dispersion_test
from support.synthetic import draw

COUNTS = [3, 4, 5, 0, 0, 3, 1, 4, 8, 5]


def test_poisson_fit_includes_zero_counts():
    fit = op.fit(op.Poisson, COUNTS)
    assert_allclose([fit.parameters["rate"], fit.se["rate"]], [3.3, 0.33**0.5])
    assert_allclose(fit.loglik, stats.poisson.logpmf(COUNTS, 3.3).sum())
    for counts, years in [(33, 10), (COUNTS, 10), ([30, 3], [9.5, 0.5])]:
        assert op.fit(op.Poisson, counts, years=years).distribution == fit.distribution


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("size", [0.2, 3, 40])
def test_negative_binomial_fit_matches_numerical_maximum_and_curvature(size, uneven):
    rng = np.random.default_rng(1)
    years = rng.uniform(0.5, 2, 400) if uneven else np.ones(400)
    counts = rng.negative_binomial(size * years, size / (size + 30))

    def compute_nll(mean, size):
        return -stats.nbinom.logpmf(counts, size * years, size / (size + mean)).sum()

    optimum = optimize.minimize(
        lambda u: compute_nll(*np.exp(u)), np.log([30, size]), method="Nelder-Mead"
    )
    fit = op.fit(op.NegativeBinomial, counts, years=years)
    assert fit.loglik >= -optimum.fun - 1e-9
    mean, best = fit.parameters.values()
    curvature = (
        compute_nll(mean, 1.001 * best)
        - 2 * compute_nll(mean, best)
        + compute_nll(mean, 0.999 * best)
    )
    assert_allclose(fit.se["size"], 0.001 * best / np.sqrt(curvature), rtol=1e-3)


def test_binomial_fit_maximises_profile_likelihood():
    counts = draw(op.Binomial(12, 0.6), 800, 1)
    profile = {n: stats.binom.logpmf(counts, n, counts.mean() / n).sum() for n in range(12, 60)}
    assert op.fit(op.Binomial, counts).parameters["trials"] == max(profile, key=profile.get)
    fixed_fit = op.fit(op.Binomial, counts, fixed={"trials": 12})
    assert abs(fixed_fit.parameters["p"] - 0.6) < 3 * fixed_fit.se["p"] < 0.016


@pytest.mark.parametrize(
    ("family", "counts", "message"),
    [
        (op.Poisson, [0, 0, 0], "may be as high as 0.999"),
        (op.Poisson, [1, 30, 2, 40], "over-dispersed"),
        (op.NegativeBinomial, [5, 5, 6, 5], "at its boundary"),
        (op.Binomial, COUNTS, "at its boundary"),
    ],
)
def test_frequency_fit_emits_diagnostics(family, counts, message):
    with pytest.warns(op.OpriskWarning, match=message):
        fit = op.fit(family, counts)
    assert_allclose([fit.distribution.mean(), fit.distribution.var()], np.mean(counts), rtol=1e-5)


def test_dispersion_test_matches_pearson_statistic():
    pearson = stats.chisquare(COUNTS)
    assert_allclose(dispersion_test(COUNTS), [pearson.statistic / 9, pearson.pvalue])


@pytest.mark.parametrize(
    ("family", "counts", "options", "kind", "message"),
    [
        (op.Poisson, [], {}, "bad-input", "no counts"),
        (op.Poisson, [1, 2.5], {}, "bad-input", "not an amount"),
        (op.Poisson, [1, -2], {}, "bad-input", r"counts\[1\] is -2"),
        (op.Poisson, [1, 2], {"years": 0}, "bad-input", "years must be above 0"),
        (op.Poisson, [1, 2], {"years": [1]}, "bad-input", "1 periods, for 2 counts"),
        (op.Poisson, [1, 2], {"threshold": 1}, "bad-input", "threshold does not apply"),
        (op.NegativeBinomial, [7], {}, "bad-input", "too few counts"),
        (op.Binomial, [7, 2], {"fixed": {"trials": 5}}, "bad-input", "cannot come from 5 trials"),
    ],
)
def test_frequency_fit_rejects_invalid_input(family, counts, options, kind, message):
    with pytest.raises(op.InputError, match=message) as error:
        op.fit(family, counts, **options)
    assert error.value.kind == kind
