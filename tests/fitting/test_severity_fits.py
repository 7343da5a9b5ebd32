import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import oprisk_fast as op
from oprisk_fast.distributions.sample import read_sample
from oprisk_fast.fitting.ranking import RANKABLE
from support import danish
from support.synthetic import draw

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

IN_SCIPY = {
    "lognormal": stats.lognorm,
    "gpd": stats.genpareto,
    "pareto": stats.pareto,
    "weibull": stats.weibull_min,
    "gamma": stats.gamma,
    "burr": stats.burr12,
    "inverse-gaussian": stats.invgauss,
}
SAMPLES = {
    "danish": danish.LOSSES[::4],
    "lognormal": draw(op.Lognormal(12, 2.5), 150, 1),
    "light": draw(op.Weibull(1.4, 3), 80, 2),
    "wild": draw(op.GPD(2, 1e-3), 60, 3),
}


@pytest.mark.parametrize("family", IN_SCIPY)
@pytest.mark.parametrize("sample", SAMPLES)
def test_likelihood_is_at_least_scipys(family, sample):
    losses, reference = SAMPLES[sample], IN_SCIPY[family]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        loglik = reference.logpdf(losses, *reference.fit(losses, floc=0)).sum()
    fit = op.fit(family, losses)
    assert fit.loglik >= loglik - 1e-6
    assert_allclose(fit.loglik, fit.distribution.logpdf(losses).sum())


def test_log_gamma_with_fixed_minimum_matches_gamma_of_logs():
    losses = draw(op.LogGamma(3, 2), 500, 1)
    shape, _, scale = stats.gamma.fit(np.log(losses), floc=0)
    fit = op.fit(op.LogGamma, losses, fixed={"minimum": 1})
    assert_allclose(list(fit.parameters.values()), [shape, 1 / scale, 1], rtol=1e-6)
    assert fit.se["minimum"] == 0
    assert op.fit(op.LogGamma, losses).loglik >= fit.loglik


@pytest.mark.parametrize("family", ["lognormal", "weibull", "burr"])
def test_scipy_cannot_improve_a_truncated_fit(family):
    losses = danish.LOSSES[danish.LOSSES >= 3]
    fit, reference = op.fit(family, losses, threshold=3), IN_SCIPY[family]

    def compute_nll(logs):
        arguments = (*np.exp(logs[:-1]), 0, np.exp(logs[-1]))
        return (
            losses.size * reference.logsf(3, *arguments)
            - reference.logpdf(losses, *arguments).sum()
        )

    with np.errstate(all="ignore"):
        optimum = optimize.minimize(
            compute_nll, np.zeros(reference.numargs + 1), method="Nelder-Mead"
        )
    assert fit.loglik >= -optimum.fun - 1e-6


TRUTHS = [
    (op.Lognormal(1, 1.5), {}),
    (op.Weibull(0.6, 4), {}),
    (op.Gamma(2.5, 3), {}),
    (op.LogGamma(4, 3, 0.5), {}),
    (op.Burr(2, 0.8, 3), {}),
    (op.InverseGaussian(4, 2), {}),
    (op.GAndH(6, 2, 0.7, 0.15), {}),
    (op.GAndH(6, 2, 0.7, 0.15), {"method": "mle"}),
]


@pytest.mark.parametrize("below", [0, 0.25])
@pytest.mark.parametrize(("truth", "options"), TRUTHS, ids=repr)
def test_fit_recovers_known_parameters(truth, options, below):
    losses = draw(truth, 12_000, 5)
    threshold = truth.ppf(below) if below else None
    fit = op.fit(type(truth), losses, threshold=threshold, **options)
    for name, value in truth.parameters.items():
        assert abs(fit.parameters[name] - value) < 3.5 * fit.se[name] < 2 * value
    assert fit.n + fit.left_out == losses.size
    assert fit.mass_below_threshold == pytest.approx(below, abs=0.12)


@pytest.mark.parametrize(
    ("truth", "threshold", "method"),
    [
        (op.Truncated(op.Lognormal(1, 1), 1), 1, "mle"),
        (op.Pareto(1.5, 2), 2, "mle"),
        (op.GPD(0.5, 2, 10), 10, "mle"),
        (op.GPD(0.1, 2), 0, "pwm"),
        (op.GPD(-0.1, 2), 0, "moments"),
    ],
    ids=repr,
)
def test_standard_errors_match_the_spread_of_the_estimates(truth, threshold, method):
    family = getattr(truth, "severity", truth)
    samples = draw(truth, (150, 1000), 7)
    fits = [op.fit(type(family), x, threshold=threshold, method=method) for x in samples]
    for name, value in family.parameters.items():
        if fits[0].se[name]:
            scores = np.array([(fit.parameters[name] - value) / fit.se[name] for fit in fits])
            assert abs(scores.mean()) < 0.35
            assert abs(scores.std() - 1) < 3.5 / np.sqrt(2 * len(fits))


@pytest.mark.parametrize("threshold", [None, 1])
@pytest.mark.parametrize("family", RANKABLE)
def test_fit_is_scale_equivariant(family, threshold):
    losses = danish.LOSSES[::3]
    small = op.fit(family, losses, threshold=threshold)
    large = op.fit(family, 1e6 * losses, threshold=threshold and 1e6)
    levels = [0.1, 0.9, 0.999]
    assert_allclose(large.distribution.ppf(levels), 1e6 * small.distribution.ppf(levels), rtol=1e-5)
    assert len(large.warnings) == len(small.warnings)
    assert pickle.loads(pickle.dumps(small)).distribution == small.distribution


def test_fit_includes_losses_equal_to_threshold():
    fit = op.fit(op.Pareto, danish.LOSSES, threshold=1)
    assert (fit.n, fit.left_out) == (2167, 0)
    assert_allclose(fit.parameters["alpha"], 1 / np.log(danish.LOSSES).mean(), rtol=1e-7)
    assert_allclose([fit.aic, fit.bic], np.array([2, np.log(2167)]) - 2 * fit.loglik)
    assert fit.ground_up is None


@pytest.mark.parametrize("family", ["lognormal", "weibull"])
def test_fit_at_pareto_limit_warns_and_simulates(family):
    losses = draw(op.LogGamma(0.7, 1.2), 400, 1)
    with pytest.warns(op.OpriskWarning, match="at a boundary"):
        fit = op.fit(family, losses, threshold=1)
    assert np.isnan(list(fit.se.values())).all()
    assert any("below the threshold" in diagnostic for diagnostic in fit.warnings)
    assert fit.loglik > op.fit(op.Pareto, losses, threshold=1).loglik - 2
    assert stats.kstest(fit.distribution.sample(5000, rng=1), fit.distribution.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("truth", "size", "options", "message"),
    [
        (op.GPD(-0.7, 1), 500, {}, "standard errors do not exist"),
        (op.GPD(-1.5, 1), 200, {}, "xi = -1, the boundary"),
        (op.GPD(1.5, 1), 500, {}, "mean is infinite"),
        (op.GPD(0.8, 1), 500, {"method": "pwm"}, "biased"),
        (op.GPD(0.4, 1), 500, {"method": "moments"}, "biased"),
        (op.Lognormal(0, 1), 8, {}, "only 8 losses"),
        (op.GAndH(2, 2, 0.5, 0.1), 900, {}, "below zero"),
    ],
    ids=repr,
)
def test_fit_emits_diagnostics(truth, size, options, message):
    with pytest.warns(op.OpriskWarning, match=message):
        fit = op.fit(type(truth), draw(truth, size, 1), **options)
    assert np.isfinite(list(fit.parameters.values())).all()


@pytest.mark.parametrize("xi", [-0.45, 0.02, 0.7, 4])
def test_gpd_profile_search_matches_general_search(xi):
    losses = draw(op.GPD(xi, 2), 3000, 4)
    profile, general = op.fit(op.GPD, losses), op.fit(op.GPD, losses, fixed={"location": 0})
    assert profile.loglik >= general.loglik - 1e-9
    assert profile.se == pytest.approx(general.se, rel=5e-3)


def test_gpd_moments_estimator_matches_formula():
    losses = draw(op.GPD(0.1, 2), 300, 1)
    ratio = losses.mean() ** 2 / losses.var(ddof=1)
    fit = op.fit(op.GPD, losses, method="moments")
    expected = [(1 - ratio) / 2, losses.mean() * (1 + ratio) / 2, 0]
    assert_allclose(list(fit.parameters.values()), expected)


def test_gpd_fit_is_accurate_at_zero_xi():
    # The likelihood is flat in xi at 0 just when the mean square is twice the squared mean.
    base = stats.expon.ppf((np.arange(200) + 0.5) / 200)
    power = optimize.brentq(
        lambda p: np.mean(base ** (2 * p)) - 2 * np.mean(base**p) ** 2, 0.9, 1.2
    )
    losses = base**power
    fit = op.fit(op.GPD, losses)
    assert_allclose([fit.parameters["xi"], fit.parameters["scale"]], [0, losses.mean()], atol=1e-7)
    assert fit.se["xi"] == pytest.approx(200**-0.5, rel=0.15)
    fixed_fit = op.fit(op.GPD, losses, fixed={"xi": 0})
    assert_allclose(
        [fixed_fit.parameters["scale"], fixed_fit.aic], [losses.mean(), fit.aic - 2], rtol=1e-7
    )


def test_letter_values_are_exact_on_exact_quantiles():
    levels = (np.arange(1, 2**14 + 1) - 1 / 3) / (2**14 + 1 / 3)
    constant = op.GAndH(50, 2, 0.8, 0.1)
    fit = op.fit(op.GAndH, constant.ppf(levels))
    assert_allclose(list(fit.parameters.values()), [50, 2, 0.8, 0.1], rtol=0.03)
    curved = op.PolynomialGAndH(50, 2, [0.5, 0.03], [0.1, 0.005], 3.7)
    for threshold in (None, 48):
        fit = op.fit(op.PolynomialGAndH, curved.ppf(levels), threshold=threshold)
        assert_allclose(fit.ground_up.ppf([0.5, 0.9, 0.999]), curved.ppf([0.5, 0.9, 0.999]), 0.01)
        assert fit.parameters["g1"] == pytest.approx(0.03, rel=0.15)


def test_non_monotone_polynomials_are_limited_by_z_max():
    losses = np.minimum(op.GAndH(20, 2, 0.6, 0.3).ppf(np.linspace(1e-3, 1 - 1e-3, 4000)), 45)
    with pytest.warns(op.OpriskWarning, match="non-monotone"):
        fit = op.fit(op.PolynomialGAndH, losses)
    assert np.all(np.diff(fit.distribution.ppf(np.linspace(0.01, 1 - 1e-9, 999))) > 0)


def test_mixture_is_recovered_from_truncated_losses():
    truth = op.Mixture([op.Lognormal(1, 0.5), op.Weibull(1.2, 40)], [0.7, 0.3])
    losses = draw(truth, 5000, 1)
    fit = op.fit(op.Mixture, losses, threshold=1.5, components=[op.Lognormal, "weibull"])
    recorded = 0.3 * truth.components[1].sf(1.5) / truth.sf(1.5)
    expected = {"mu_1": 1, "sigma_1": 0.5, "weight_2": recorded, "shape_2": 1.2, "scale_2": 40}
    for name, value in expected.items():
        assert abs(fit.parameters[name] - value) < 3.5 * fit.se[name] < 0.25 * value
    assert fit.se["weight_1"] == pytest.approx(fit.se["weight_2"])
    assert_allclose(op.Truncated(fit.ground_up, 1.5).sf([3, 50]), fit.distribution.sf([3, 50]))


def test_splice_with_fitted_body_is_recovered():
    truth = op.Spliced(op.Lognormal(1, 0.8), op.GPD(0.4, 5, 8), 8, 0.15)
    losses = draw(truth, 6000, 2)
    fit = op.fit(op.Spliced, losses, threshold=1, body=op.Lognormal, splice_at=8)
    expected = {"body_mu": 1, "body_sigma": 0.8, "xi": 0.4, "scale": 5}
    for name, value in (expected | {"tail_weight": 0.15 / truth.sf(1)}).items():
        assert abs(fit.parameters[name] - value) < 3.5 * fit.se[name] < 0.5 * value
    assert_allclose(fit.loglik, fit.distribution.logpdf(fit.data).sum())
    assert_allclose(op.Truncated(fit.ground_up, 1).sf([3, 50]), fit.distribution.sf([3, 50]))


def test_splice_with_empirical_body_matches_sample():
    fit = op.fit(op.Spliced, danish.LOSSES, splice_at=10)
    assert fit.parameters["tail_weight"] == 109 / 2167
    assert_allclose(fit.distribution.cdf(3), np.mean(danish.LOSSES <= 3))
    assert np.isnan(fit.aic)
    by_quantile = op.fit(op.Spliced, danish.LOSSES, splice_at="95%", tail="pareto")
    assert by_quantile.parameters["minimum"] == np.sort(danish.LOSSES)[2058]
    automatic = op.fit(op.Spliced, danish.LOSSES, rng=3).parameters["splice_at"]
    assert automatic == op.fitting.double_bootstrap(danish.LOSSES, rng=3).threshold


def test_condensed_sample_preserves_smooth_means():
    sample, _ = read_sample(np.append(np.zeros(40), danish.LOSSES))
    amounts, shares = sample.condense()
    assert amounts.size < 200
    assert_allclose(shares @ np.sqrt(amounts), np.sqrt(sample.losses).mean(), rtol=1e-6)


def test_fit_accepts_any_column_type_without_mutation():
    losses = danish.LOSSES[:50].copy()
    columns = [losses, list(losses), pd.Series(losses), pl.Series(losses)]
    fits = [op.fit("gamma", column) for column in columns]
    assert len({fit.loglik for fit in fits}) == 1
    assert np.array_equal(losses, danish.LOSSES[:50])
    assert "shape = " in repr(fits[0])
    assert "<td>shape</td>" in fits[0]._repr_html_()


@pytest.mark.parametrize("family", RANKABLE)
def test_fit_rejects_too_few_or_equal_losses(family):
    with pytest.raises(op.InputError, match=r"too few losses.*: 2 from 5 up"):
        op.fit(family, [1, 2, 3, 6, 7], threshold=5)
    with pytest.raises(op.InputError, match="all 200 losses are equal"):
        op.fit(family, [4.0] * 200)


@pytest.mark.parametrize(
    ("family", "options", "kind", "message"),
    [
        ("lognorm", {}, "bad-input", "did you mean 'lognormal'"),
        (op.Lognormal(0, 1), {}, "bad-input", "must be a class"),
        ("truncated", {}, "bad-input", "give a threshold"),
        ("lognormal", {"data": [1, np.nan, 3]}, "bad-input", r"losses\[1\] is nan"),
        ("lognormal", {"data": [1, -2, 3]}, "bad-input", r"losses\[1\] is -2"),
        ("lognormal", {"data": [0, 1, 2, 3]}, "bad-input", "1 of the losses are 0"),
        ("lognormal", {"threshold": -1}, "bad-input", "threshold must be at least 0"),
        ("lognormal", {"method": "pwm"}, "bad-input", "unknown lognormal method"),
        ("lognormal", {"splice_at": 3}, "bad-input", "splice_at does not apply"),
        ("lognormal", {"fixed": {"sigm": 1}}, "bad-input", "did you mean 'sigma'"),
        ("lognormal", {"fixed": {"sigma": -1}}, "bad-input", "sigma must be above 0"),
        ("pareto", {"fixed": {"minimum": 5}}, "bad-input", "cannot give these losses"),
        ("gpd", {"fixed": {"xi": 1}, "method": "pwm"}, "bad-input", "no parameter can be fixed"),
        (
            "gpd",
            {"data": [1] * 90 + [2, 3, 9], "threshold": 1},
            "too-few-data",
            "90 of the 93 losses equal",
        ),
        ("g-and-h", {"data": [1] * 90 + [2, 3, 9]}, "bad-input", "too many losses are equal"),
        ("spliced", {"splice_at": 0.5}, "bad-input", "no body"),
        ("spliced", {"splice_at": 200}, "bad-input", "too few losses for a tail: 1 above"),
        ("spliced", {"splice_at": "top"}, "bad-input", "a quantile such as '90%'"),
        ("spliced", {"data": range(1, 50)}, "too-few-data", "give splice_at as an amount"),
        ("spliced", {"tail": "poisson", "splice_at": 5}, "bad-input", "unknown tail"),
        ("mixture", {"components": ["gamma"]}, "bad-input", "2 to 4"),
        ("empirical", {"threshold": 1e3}, "bad-input", "there are none from 1000 up"),
    ],
)
def test_severity_fit_rejects_invalid_input(family, options, kind, message):
    with pytest.raises(op.InputError, match=message) as error:
        op.fit(family, **{"data": danish.LOSSES} | options)
    assert error.value.kind == kind
