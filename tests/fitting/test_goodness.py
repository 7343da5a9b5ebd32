import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import oprisk_fast as op
from oprisk_fast.fitting import goodness_of_fit, rank, two_sample_tests
from support import danish
from support.synthetic import draw

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")


def test_statistics_match_definitions():
    fit = op.fit(op.Lognormal, draw(op.Gamma(3, 1), 30, 1))
    actual = goodness_of_fit(fit, resamples=0).statistics
    edges = np.concatenate([[0], fit.distribution.cdf(fit.data), [1]])

    def integrate_distance(weight):
        return 30 * sum(
            integrate.quad(lambda u, i=i: (i / 30 - u) ** 2 * weight(u), edges[i], edges[i + 1])[0]
            for i in range(31)
        )

    assert_allclose(actual["ks"].value, stats.kstest(fit.data, fit.distribution.cdf).statistic)
    assert_allclose(actual["ad"].value, integrate_distance(lambda u: 1 / (u * (1 - u))))
    assert_allclose(actual["ad_upper"].value, integrate_distance(lambda u: 1 / (1 - u) ** 2))
    assert np.isnan(actual["ks"].p_value)


@pytest.mark.parametrize("truth", [op.Lognormal(0, 1), op.Poisson(6)], ids=repr)
def test_p_values_are_uniform_when_the_family_is_right(truth):
    fits = [op.fit(type(truth), data) for data in draw(truth, (80, 60), 1)]
    tests = [goodness_of_fit(fit, resamples=9, rng=i).statistics for i, fit in enumerate(fits)]
    error = np.sqrt(1 / 12 / len(fits))
    for name in tests[0]:
        assert abs(np.mean([test[name].p_value for test in tests]) - 0.55) < 3.3 * error
    if "ks" in tests[0]:
        # The control: tabulated p-values fail the same check.
        assert np.mean([stats.kstwo.sf(test["ks"].value, 60) for test in tests]) > 0.55 + 4 * error


def test_goodness_of_fit_rejects_wrong_family():
    light = goodness_of_fit(op.fit(op.Gamma, danish.LOSSES[:300]), resamples=19, rng=1)
    assert {statistic.p_value for statistic in light.statistics.values()} == {0.05}
    counts = draw(op.NegativeBinomial(5, 1), 200, 1)
    poisson = goodness_of_fit(op.fit(op.Poisson, counts), resamples=49, rng=1)
    assert poisson.statistics["chi_square"].p_value == 0.02


def test_goodness_of_fit_is_independent_of_n_jobs():
    fit = op.fit(op.Spliced, danish.LOSSES, splice_at=10)
    serial = goodness_of_fit(fit, resamples=25, rng=1)
    assert serial.statistics["ad"].p_value > 0.1
    assert goodness_of_fit(pickle.loads(pickle.dumps(fit)), resamples=25, rng=1, n_jobs=3) == serial


@pytest.mark.parametrize(
    "options",
    [
        {"family": "lognormal"},
        {"family": "g-and-h"},
        {"family": "polynomial-g-and-h"},
        {"family": "mixture"},
        {"family": "spliced", "body": "weibull", "splice_at": 5},
    ],
    ids=lambda options: options["family"],
)
def test_refit_matches_loglik_of_fresh_fit(options):
    fit = op.fit(data=danish.LOSSES, threshold=1, **options)
    data = np.sort(draw(fit.distribution, fit.n, 1))
    refit = fit._refit(data, fit.parameters)
    assert refit.loglik > op.fit(data=data, threshold=1, **options).loglik - 0.01


def test_two_samples_are_compared_from_a_common_threshold():
    internal, external = draw(op.Lognormal(0, 1), (2, 600), 1)
    external = external[external > 1]
    assert all(test.p_value < 1e-6 for test in two_sample_tests(internal, external).values())
    tests = two_sample_tests(internal, external, threshold=1)
    assert all(test.p_value > 0.05 for test in tests.values())
    assert_allclose(tests["rank_sum"].value, np.mean(internal[internal >= 1, None] > external))


def test_rank_finds_true_family_and_covers_its_quantile():
    truth, calls = op.GPD(0.4, 2, 1), []
    ranking = rank(
        draw(truth, 1500, 1),
        threshold=1,
        families=["gamma", op.GPD, "pareto"],
        resamples=39,
        rng=1,
        progress=lambda *counts: calls.append(counts),
    )
    assert ranking.best is ranking.candidates[0]
    assert ranking.best.fit.family == "gpd"
    assert ranking.best.low < truth.ppf(0.999) < ranking.best.high
    assert ranking.to_pandas()["aic"].is_monotonic_increasing
    assert calls[-1] == (3, 3)
    assert "gpd" in repr(pickle.loads(pickle.dumps(ranking)))
    assert "<td>gpd</td>" in ranking._repr_html_()


def test_rank_continues_after_failed_family():
    ranking = rank([1.5, 2, 3, 4.5, 7, 11, 30], resamples=0)
    assert set(ranking.failed) == {"g-and-h", "spliced"}
    assert len(ranking.candidates) == 8
    assert any("extrapolation" in diagnostic for diagnostic in ranking.warnings)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: goodness_of_fit(op.GPD(0, 1)), "bad-input", "result of fit"),
        (lambda: goodness_of_fit(op.fit("empirical", [1, 2])), "bad-input", "nothing to test"),
        (lambda: goodness_of_fit(op.fit("poisson", 30, years=10)), "bad-input", "one year each"),
        (lambda: two_sample_tests([1, 2, 3], [1]), "too-few-data", "second sample"),
        (lambda: rank([1, 2, 3], families=["poisson"]), "bad-input", "unknown family"),
        (lambda: rank([1, 2, 3], families=["g-and-h"]), "bad-input", "no family could be fitted"),
        (lambda: rank([1, 2, 3], splice_at=9), "bad-input", "too few losses for a tail"),
    ],
)
def test_goodness_and_rank_reject_invalid_input(call, kind, message):
    with pytest.raises(op.InputError, match=message) as error:
        call()
    assert error.value.kind == kind
