"""Losses that are censored, or that each have a threshold of their own."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import oprisk_fast as op
from oprisk_fast.fitting import goodness_of_fit, rank
from support import danish
from support.synthetic import draw, inflated

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

LOGNORMAL = op.Truncated(op.Lognormal(8, 2), 1000)
SPLICE = op.Spliced(op.Lognormal(1, 0.8), op.GPD(0.4, 5, 8), 8, 0.15)


def simulate_recorded(truth, size, seed):
    """Losses with four thresholds, and limits both in the middle and in the tail."""
    rng = np.random.default_rng(seed)
    thresholds = truth.ppf(np.array([0.05, 0.3, 0.6, 0.87]))[rng.choice([0, 0, 0, 1, 2, 3], size)]
    limits = rng.choice([*truth.ppf([0.7, 0.97]), np.inf], size)
    options = {
        "threshold": thresholds,
        "censored_at": np.where(limits > thresholds, limits, np.inf),
    }
    return truth.sample(size, rng=seed) if truth.family == "mixture" else draw(
        truth, size, 99
    ), options


def get_kinds(result):
    return {warning.kind for warning in result.warnings}


def test_ties_at_maximum_warn_without_censored_at():
    losses = np.minimum(draw(LOGNORMAL, 3000, 1), 50_000)
    with pytest.warns(op.OpriskWarning, match="equal the largest, 50,000.*censored_at"):
        naive = op.fit(op.Lognormal, losses, threshold=1000)
    assert naive.parameters["sigma"] < 1.7
    assert "censored" in get_kinds(rank(losses, threshold=1000, families="gpd", resamples=0))
    fit = op.fit(op.Lognormal, losses, threshold=1000, censored_at=50_000)
    assert abs(fit.parameters["sigma"] - 2) < 3 * fit.se["sigma"] < 0.3
    assert (fit.censored, fit.warnings) == (np.sum(losses == 50_000), ())
    assert f"{fit.censored} censored" in repr(fit)


def test_rounded_amounts_do_not_warn_of_censoring():
    rounded = np.ceil(draw(op.Gamma(4, 1), 2000, 1))
    for losses in (danish.LOSSES, rounded, np.repeat(danish.LOSSES[:40], 3)):
        assert "censored" not in get_kinds(op.fit(op.Lognormal, losses))


def test_censored_fit_matches_scipy():
    losses = draw(op.Weibull(0.7, 3), 150, 1)
    limits = draw(op.Lognormal(1.5, 1), 150, 2)
    data = stats.CensoredData.right_censored(np.minimum(losses, limits), losses >= limits)
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    fit = op.fit(op.Weibull, losses, censored_at=limits)
    assert_allclose(list(fit.parameters.values()), [shape, scale], rtol=1e-4)


@pytest.mark.parametrize("family", ["lognormal", "gpd"])
def test_loglik_matches_definition_with_per_loss_thresholds_and_limits(family):
    losses, thresholds = draw(op.Lognormal(1, 1.2), 1500, 1), draw(op.Gamma(2, 0.7), 1500, 2)
    limits = thresholds + draw(op.Lognormal(2, 1), 1500, 3)
    fit = op.fit(family, losses, threshold=thresholds, censored_at=limits)
    x, t, c = (column[losses >= thresholds] for column in (losses, thresholds, limits))
    assert (fit.n, fit.censored, fit.threshold) == (x.size, np.sum(x >= c), thresholds.min())

    def compute_nll(point):
        shape, scale = point[0], np.exp(point[1])
        reference = stats.lognorm(shape, 0, scale)
        if family == "gpd":
            reference = stats.genpareto(shape, thresholds.min(), scale)
        return -np.sum(
            np.where(x < c, reference.logpdf(x), reference.logsf(c)) - reference.logsf(t)
        )

    optimum = optimize.minimize(compute_nll, [0.8, 1], method="Nelder-Mead")
    assert fit.loglik == pytest.approx(-optimum.fun, abs=1e-4)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (op.Weibull(0.6, 4), {}),
        (op.Gamma(2.5, 3), {}),
        (op.LogGamma(4, 3, 0.5), {}),
        (op.Burr(2, 0.8, 3), {}),
        (op.InverseGaussian(4, 2), {}),
        (op.Pareto(1.5, 1), {}),
        (op.GAndH(6, 2, 0.7, 0.15), {}),
        (op.GAndH(6, 2, 0.7, 0.15), {"method": "mle"}),
        (op.PolynomialGAndH(50, 2, [0.5, 0.03], [0.1, 0.005], 3.7), {}),
        (op.Mixture([op.Lognormal(1, 0.5), op.Lognormal(3, 0.7)], [0.7, 0.3]), {}),
        (SPLICE, {"splice_at": 8, "body": "lognormal"}),
        (SPLICE, {"splice_at": 8}),
    ],
    ids=lambda value: getattr(value, "family", None) or "-".join(map(str, value.values())),
)
def test_censored_fit_recovers_every_family(truth, options):
    losses, recording = simulate_recorded(truth, 6000, 1)
    fit = pickle.loads(pickle.dumps(op.fit(type(truth), losses, **recording, **options)))
    probabilities = np.array([0.8, 0.5, 0.2, 0.05, 0.01])
    actual = fit.distribution.sf(op.Truncated(truth, fit.threshold).isf(probabilities))
    # Errors of shares among the 1,000 losses that have the lowest threshold and no limit.
    assert np.all(
        np.abs(actual - probabilities) < 2.5 * np.sqrt(probabilities * (1 - probabilities) / 1000)
    )
    expected = {"body_mu": 1, "body_sigma": 0.8, "xi": 0.4, "mu_2": 3} | truth.parameters
    for name in fit.parameters.keys() & expected.keys() - {"tail_weight"}:
        assert not fit.se[name] or abs(fit.parameters[name] - expected[name]) < 3.5 * fit.se[name]


def test_tail_weight_accounts_for_thresholds_and_limits_in_body():
    losses, recording = simulate_recorded(SPLICE, 6000, 1)
    for body in ("empirical", "lognormal"):
        fit = op.fit(op.Spliced, losses, splice_at=8, body=body, **recording)
        assert abs(fit.parameters["tail_weight"] - 0.15 / 0.95) < 3 * fit.se["tail_weight"] < 0.025


def test_empirical_fit_matches_product_limit_estimate():
    losses, limits = draw(op.Lognormal(0, 1), 200, 1), np.tile([np.inf, 1.5], 100)
    limits[losses.argmax()] = np.inf
    data = stats.CensoredData.right_censored(np.minimum(losses, limits), losses >= limits)
    fit = op.fit(op.Empirical, losses, censored_at=limits)
    assert_allclose(fit.distribution.sf(losses), stats.ecdf(data).sf.evaluate(losses), atol=2e-4)
    assert f"<{200 - fit.censored} losses" in repr(fit.distribution)
    # Of the two that could be seen at 1, one lies there; then one of three, and one of two.
    truncated = op.fit(op.Empirical, [1, 3, 4, 5], threshold=[0, 0, 2, 2]).distribution
    assert_allclose(truncated.sf([1, 3, 4]), [1 / 2, 1 / 3, 1 / 6], atol=0.006)


def test_equal_thresholds_and_unreached_limits_change_nothing():
    expected_fit = op.fit(op.GPD, danish.LOSSES, threshold=10, method="pwm")
    thresholds = np.full(danish.LOSSES.size, 10)
    actual_fit = op.fit(op.GPD, danish.LOSSES, threshold=thresholds, censored_at=1e3, method="pwm")
    assert repr(actual_fit) == repr(expected_fit)


def test_censored_statistics_match_definitions():
    losses, limits = draw(op.Gamma(3, 1), 30, 1), np.tile([2.5, 4.5], 15)
    fit = op.fit(op.Lognormal, losses, censored_at=limits)
    actual = goodness_of_fit(fit, resamples=0).statistics
    levels = fit.distribution.cdf(np.minimum(losses, limits))
    steps = stats.ecdf(stats.CensoredData.right_censored(levels, losses >= limits)).cdf
    edges = np.append(0, steps.quantiles)

    def integrate_distance(weight):
        pieces = zip(steps.evaluate(edges), edges, edges[1:], strict=False)
        return 30 * sum(
            integrate.quad(lambda u, f=f: (f - u) ** 2 * weight(u), *ends)[0] for f, *ends in pieces
        )

    assert_allclose(actual["ad"].value, integrate_distance(lambda u: 1 / (u * (1 - u))))
    assert_allclose(actual["ad_upper"].value, integrate_distance(lambda u: 1 / (1 - u) ** 2))
    gaps = [steps.evaluate(edges[1:]) - edges[1:], edges[1:] - steps.evaluate(edges[:-1])]
    assert_allclose(actual["ks"].value, np.max(gaps))


@pytest.mark.parametrize("limits_known", [True, False])
def test_censored_p_values_are_uniform(limits_known):
    p_values = []
    for seed in range(20):
        data = inflated(op.Poisson(6), op.Pareto(1, 1), 1, 6, seed=seed)
        limits = np.where(
            limits_known | (data.amounts == data.censored_at), data.censored_at, np.inf
        )
        fit = op.fit(op.Pareto, data.amounts, threshold=data.thresholds, censored_at=limits)
        p_values.append(
            [s.p_value for s in goodness_of_fit(fit, resamples=4, rng=seed).statistics.values()]
        )
    assert np.all(np.abs(np.mean(p_values, axis=0) - 0.6) < 3 * np.sqrt(0.08 / 20))


def test_rank_finds_true_family_with_censoring():
    data = inflated(op.Poisson(150), op.GPD(0.6, 2, 1), 1, 40, seed=1)
    recording = {"threshold": data.thresholds, "censored_at": data.censored_at}
    ranking = rank(
        data.amounts, families=["gamma", "gpd", "pareto"], resamples=9, rng=1, **recording
    )
    assert ranking.best.fit.family == "gpd"
    assert (
        ranking.best.statistics["ad"].p_value
        > 0.1
        == ranking.candidates[-1].statistics["ad"].p_value
    )
    assert any("censored at" in diagnostic for diagnostic in ranking.warnings)
    assert "tail-start" in get_kinds(op.fit(op.Spliced, data.amounts, **recording))


def fit_frequency_with_severity(family, data, /, **options):
    recording = {"threshold": data.thresholds, "censored_at": data.censored_at}
    severity = op.fit(data=data.amounts, **recording, **options)
    return op.fit(family, data.counts, severity=severity, yearly_thresholds=data.yearly_thresholds)


@pytest.mark.parametrize(
    "options", [{"family": "pareto"}, {"family": "spliced", "splice_at": 12, "tail": "pareto"}]
)
def test_rate_standard_error_includes_severity_uncertainty(options):
    truth = op.Poisson(150), op.Pareto(1.2, 1)
    samples = [inflated(*truth, 1, 50, years=4, inflation=1, seed=seed) for seed in range(50)]
    fits = [fit_frequency_with_severity(op.Poisson, data, **options) for data in samples]
    scores = np.array([(fit.parameters["rate"] - 150) / fit.se["rate"] for fit in fits])
    assert abs(scores.mean()) < 3 / np.sqrt(50)
    assert abs(scores.std() - 1) < 3 / np.sqrt(100)
    assert fits[0].se["rate"] > 1.05 * fits[0].parameters["rate"] / np.sqrt(samples[0].counts.sum())


def test_negative_binomial_fit_thins_each_year():
    data = inflated(op.NegativeBinomial(8, 3), op.Pareto(1, 1), 1, np.inf, years=40, seed=1)
    assert not data.counts.all()
    shares, thresholds = 1 / data.yearly_thresholds, data.yearly_thresholds
    fit = op.fit(
        "negative-binomial", data.counts, severity=op.Pareto(1, 1), yearly_thresholds=thresholds
    )

    def compute_nll(logs):
        mean, size = np.exp(logs)
        return -stats.nbinom.logpmf(data.counts, size, size / (size + mean * shares)).sum()

    optimum = optimize.minimize(compute_nll, [2, 1])
    assert_allclose(list(fit.parameters.values()), np.exp(optimum.x), rtol=1e-4)
    assert_allclose(fit.loglik, -optimum.fun)
    assert_allclose(
        list(fit.se.values()), np.exp(optimum.x) * np.diag(optimum.hess_inv) ** 0.5, 0.1
    )


def test_per_loss_thresholds_weight_each_loss():
    scores = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        thresholds = rng.choice([1, 8], rng.poisson(600))
        severity = op.fit(op.Pareto, rng.pareto(1, thresholds.size) + 1, threshold=thresholds)
        fit = op.fit(op.Poisson, severity.n, years=10, severity=severity)
        scores.append((fit.parameters["rate"] - 60) / fit.se["rate"])
    assert abs(np.mean(scores)) < 3 / np.sqrt(60)
    assert abs(np.std(scores) - 1) < 3 / np.sqrt(120)


FOUR_LOSSES = {"data": [1, 2, 5, 6]}
COUNTS = {"data": [3, 4], "severity": op.Pareto(1, 1)}


@pytest.mark.parametrize(
    ("family", "options", "kind", "message"),
    [
        (
            "gpd",
            {"censored_at": 50, "method": "pwm"},
            "unsupported",
            "'pwm' cannot allow for censored losses",
        ),
        (
            "gpd",
            FOUR_LOSSES | {"threshold": [0, 0, 1, 1], "method": "moments"},
            "unsupported",
            "thresholds that differ",
        ),
        ("empirical", {"censored_at": 50}, "unsupported", "censored losses at the top"),
        (
            "empirical",
            FOUR_LOSSES | {"threshold": [0, 0, 3, 3]},
            "unsupported",
            "no loss above 2 has a threshold below",
        ),
        (
            "spliced",
            {"censored_at": 50, "splice_at": 49.9},
            "bad-input",
            "0 that are not censored above",
        ),
        ("gamma", FOUR_LOSSES | {"censored_at": 3}, "too-few-data", "2 that are not censored"),
        ("gamma", {"threshold": [1, 2]}, "bad-input", "threshold has 2 amounts, for 2,167 losses"),
        (
            "gamma",
            FOUR_LOSSES | {"threshold": [1, np.inf, 1, 1]},
            "bad-input",
            r"threshold\[1\] is inf",
        ),
        (
            "gamma",
            FOUR_LOSSES | {"censored_at": [9, np.nan, 9, np.inf]},
            "bad-input",
            r"censored_at\[1\] is nan",
        ),
        ("gamma", FOUR_LOSSES | {"censored_at": [9, 0, 9, 9]}, "bad-input", "no limit, give inf"),
        (
            "gamma",
            {"censored_at": 2, "threshold": 3},
            "bad-input",
            "censored at 2, below its threshold of 3",
        ),
        ("gamma", {"censored_at": "top"}, "bad-input", "censored_at must be a number"),
        ("poisson", {"data": [3], "censored_at": 2}, "bad-input", "censored_at does not apply"),
        ("poisson", {"data": [3], "yearly_thresholds": [2]}, "bad-input", "needs severity"),
        ("poisson", COUNTS, "bad-input", "needs yearly_thresholds"),
        ("poisson", COUNTS | {"yearly_thresholds": [1, 1e9]}, "bad-input", "almost never reaches"),
        (
            "binomial",
            COUNTS | {"yearly_thresholds": [1, 2]},
            "unsupported",
            "binomial cannot be fitted",
        ),
    ],
)
def test_censored_fit_rejects_invalid_input(family, options, kind, message):
    with pytest.raises(op.InputError, match=message) as error:
        op.fit(family, **{"data": danish.LOSSES} | options)
    assert error.value.kind == kind
