"""Posteriors of censored losses, and of losses with individual thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.bayes.target.arguments import gather_evidence
from oprisk_fast.bayes.target.terms import build_parameter_blocks
from support.posteriors import (
    SAMPLERS,
    assert_moments,
    assert_same_draws,
    integrate_moments,
    raises_input_error,
)
from support.synthetic import draw, inflated

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

PARETO = inflated(op.Poisson(8), op.Pareto(1.2, 1), 1, 6, years=8, inflation=0.2, seed=1)
SHORT_RUN = {"draws": 200, "warmup": 50, "chains": 2, "rng": 1}


def get_options(data, rows=slice(None), years=slice(None)):
    return {
        "threshold": data.thresholds[rows],
        "censored_at": data.censored_at[rows],
        "counts": data.counts[years],
        "yearly_thresholds": data.yearly_thresholds[years],
    }


def compute_loglik(severity, amounts, thresholds, limits):
    logs = np.where(amounts < limits, severity.logpdf(amounts), severity.logsf(limits))
    return np.sum((logs - severity.logsf(thresholds))[amounts >= thresholds])


def compute_loglik_change(evidence, start, end):
    """The change in the compiled log likelihood between two sets of parameters."""
    (block,) = build_parameter_blocks(evidence, {}, {})
    density = block.density()
    rows = np.array([[point[name] for name in block.names] for point in (start, end)])
    free = density.to_free(rows)
    # A positive parameter's free coordinate is its logarithm, which brings a Jacobian.
    return np.diff(density.free_log_density(free) - np.sum(free * (free != rows), axis=1))[0]


@pytest.mark.parametrize(
    "truth",
    [
        op.Lognormal(1, 1.5),
        op.Pareto(1.2, 1),
        op.GPD(0.4, 2, 1),
        op.Weibull(0.6, 4),
        op.Gamma(0.8, 6),
        op.LogGamma(2, 1.5),
        op.Burr(2, 0.8, 3),
        op.InverseGaussian(4, 2),
        op.GAndH(4, 2, 0.7, 0.15),
    ],
    ids=lambda truth: truth.family,
)
def test_compiled_likelihood_matches_definition(truth):
    data = inflated(op.Poisson(30), truth, 1, 8, years=6, inflation=0.2, seed=1)
    # Enough distinct thresholds that the likelihood uses quadrature over them.
    losses, thresholds = draw(truth, 900, 2), 1 + draw(op.Gamma(2, 0.5), 900, 3)
    external = bayes.External(
        losses / 2, threshold=thresholds / 2, censored_at=10, scale=2, weight=0.5
    )
    options = {"external": external, "frequency": op.NegativeBinomial}
    evidence = gather_evidence(type(truth), data.amounts, **get_options(data), **options)
    start = truth.parameters | {"mean": 30, "size": 5}
    end = start | {name: 1.1 * start[name] for name in evidence.free}

    def compute_expected(point):
        severity = type(truth)(**{name: point[name] for name in truth.parameters})
        means = point["mean"] * severity.sf(data.yearly_thresholds) / severity.sf(1)
        size = point["size"]
        total = stats.nbinom.logpmf(data.counts, size, size / (size + means)).sum()
        total += compute_loglik(severity, data.amounts, data.thresholds, data.censored_at)
        return total + 0.5 * compute_loglik(severity, losses, thresholds, 20)

    expected = compute_expected(end) - compute_expected(start)
    assert compute_loglik_change(evidence, start, end) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("method", SAMPLERS)
def test_samplers_match_joint_posterior_of_alpha_and_rate(method):
    data = PARETO
    uncensored = np.sum(data.amounts < data.censored_at)
    total = np.log(data.amounts / data.thresholds).sum()

    def log_density(alpha, rate):
        means = rate[..., None] * data.yearly_thresholds ** -alpha[..., None]
        counts = stats.poisson.logpmf(data.counts, means).sum(axis=-1)
        return (uncensored - 1) * np.log(alpha) - alpha * total + counts - np.log(rate) / 2

    axes = {"alpha": np.linspace(0.2, 3, 90), "rate": np.linspace(1, 28, 90)}
    options = {"method": SAMPLERS[method], "draws": 1000, "warmup": 300, "chains": 2, "rng": 1}
    posterior = op.sample_posterior(op.Pareto, data.amounts, **get_options(data), **options)
    assert_moments(posterior, integrate_moments(log_density, **axes))


def test_undeclared_censoring_warns():
    losses = np.minimum(draw(op.Truncated(op.Lognormal(8, 2), 1000), 3000, 1), 50_000)
    for sources in ({"data": losses}, {"external": bayes.External(losses)}):
        naive = op.sample_posterior(op.Lognormal, threshold=1000, **sources, **SHORT_RUN)
        assert "censored" in {warning.kind for warning in naive.warnings}
    posterior = op.sample_posterior(op.Lognormal, losses, threshold=1000, censored_at=50_000, rng=1)
    sigma = posterior.summary["sigma"]
    assert abs(sigma.mean - 2) < 3 * sigma.sd < 0.35
    assert not posterior.warnings
    fit = op.fit(op.Lognormal, losses, threshold=1000, censored_at=50_000)
    assert posterior.dic().value == pytest.approx(fit.aic, abs=1)


@pytest.mark.parametrize("is_external", [False, True])
def test_thresholds_within_year_weight_each_loss(is_external):
    losses, thresholds = draw(op.Pareto(1, 1), 2000, 1), np.tile([1, 8], 1000)
    sources = {"data": losses, "threshold": thresholds, "years": 10}
    if is_external:
        external = bayes.External(losses, threshold=thresholds, exposure=10)
        sources = {"threshold": 1, "external": external}
    rate = op.sample_posterior(op.Pareto, **sources, rng=1).summary["rate"]
    severity = op.fit(op.Pareto, losses, threshold=thresholds)
    fit = op.fit(op.Poisson, severity.n, years=10, severity=severity)
    assert abs(rate.mean - 200) < 3 * rate.sd
    assert_allclose([rate.mean, rate.sd], [fit.parameters["rate"], fit.se["rate"]], rtol=0.1)


def test_splice_supports_thresholds_in_body_and_tail():
    truth = op.Spliced(op.Truncated(op.Lognormal(1, 0.8), 1), op.GPD(0.4, 5, 8), 8, 0.15)
    data = inflated(op.Poisson(800), truth, 1, 40, years=6, inflation=0.6, seed=1)
    posterior = op.sample_posterior(op.GPD, data.amounts, splice_at=8, **get_options(data), rng=1)
    for name, value in {"xi": 0.4, "scale": 5, "tail_weight": 0.15, "rate": 800}.items():
        summary = posterior.summary[name]
        assert abs(summary.mean - value) < 3 * summary.sd < value / 2
    assert posterior.severity.cdf(3) == pytest.approx(truth.cdf(3), abs=0.04)


def test_save_and_update_preserve_thresholds_and_limits(tmp_path):
    data, late = PARETO, PARETO.year >= 4
    external = bayes.External([3, 5, 9], threshold=[2, 2, 4], censored_at=9, exposure=2)
    first = get_options(data, late, slice(4, None))
    options = {"external": external, **SHORT_RUN}
    saved = op.sample_posterior(op.Pareto, data.amounts[late], **first, **options)
    saved.save(tmp_path / "saved.npz")
    loaded = op.Posterior.load(tmp_path / "saved.npz")
    rest = get_options(data, ~late, slice(4))
    updated = bayes.update_posterior(loaded, data.amounts[~late], **rest, **SHORT_RUN)
    both = {key: np.append(first[key], rest[key]) for key in first}
    amounts = np.append(data.amounts[late], data.amounts[~late])
    assert_same_draws(updated, op.sample_posterior(op.Pareto, amounts, **both, **options))
    # An older release looks for these names, and so rejects the file.
    assert {"losses", "external_0"}.isdisjoint(np.load(tmp_path / "saved.npz").files)


def test_update_accepts_year_with_higher_threshold():
    old, new = draw(op.Pareto(1, 1), 50, 1), draw(op.Pareto(1, 4), 10, 2)
    before = op.sample_posterior(op.Pareto, old, threshold=1, years=1, **SHORT_RUN)
    updated = bayes.update_posterior(before, new, threshold=4, years=1, **SHORT_RUN)
    recorded = {"threshold": np.repeat([1, 4], [50, 10]), "yearly_thresholds": [1, 4]}
    batch = op.sample_posterior(op.Pareto, [*old, *new], counts=[50, 10], **recorded, **SHORT_RUN)
    assert_same_draws(updated, batch)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": [1, 2]}, "threshold has 2 amounts, for 3 losses"),
        ({"threshold": [], "data": []}, "threshold is empty"),
        ({"counts": [2, 1], "yearly_thresholds": [1, 2]}, "threshold must hold one for each loss"),
        ({"years": 2, "yearly_thresholds": [1, 2]}, "has 2 amounts, for 1 counts"),
        ({"family": "poisson", "threshold": None, "censored_at": 3}, "censored_at requires"),
    ],
)
def test_sample_posterior_rejects_invalid_thresholds_and_limits(options, message):
    with raises_input_error(message):
        op.sample_posterior(**{"family": "pareto", "data": [2, 3, 4], "threshold": 1} | options)
