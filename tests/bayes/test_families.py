"""Every family that a fit can propose has a posterior, and that posterior can be simulated."""

import math

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast._errors import capture_warnings
from oprisk_fast._kernels.loss_sampler import LossSampler
from oprisk_fast.bayes import GammaPrior
from oprisk_fast.distributions import FITTED
from support.posteriors import (
    SAMPLERS,
    assert_moments,
    get_kinds,
    integrate_moments,
    make_losses,
    sample_quietly,
)

LOSSES = make_losses(op.Lognormal(1, 1), 40)
MODEL = """
[[cell]]
name = "a"
estimate = "bayes"
losses = {{ file = "losses.csv", years = 20{threshold} }}
frequency = {{ family = "poisson" }}
severity = {{ {severity} }}
sampler = {{ draws = 50, warmup = 50 }}
"""


def compute_log_prior(x, median, sigma):
    return stats.lognorm.logpdf(x, sigma, scale=median)


def compute_loglik(model, losses, threshold):
    with np.errstate(all="ignore"):
        total = (model.logpdf(losses)).sum(axis=-1) - len(losses) * model.logsf(threshold)[..., 0]
    return np.where(np.isfinite(total), total, -np.inf)


@pytest.mark.parametrize("threshold", [0, 1])
def test_inverse_gaussian_default_posterior_matches_grid(threshold):
    losses = make_losses(op.Truncated(op.InverseGaussian(4, 6), threshold), 60)

    def log_density(mu, shape):
        model = stats.invgauss((mu / shape)[..., None], scale=shape[..., None])
        priors = compute_log_prior(mu, losses[30], 2) + compute_log_prior(shape, losses[30], 3)
        return compute_loglik(model, losses, threshold) + priors

    expected = integrate_moments(
        log_density, mu=np.geomspace(0.3, 12, 90), shape=np.geomspace(0.05, 20, 60)
    )
    for method in SAMPLERS.values():
        posterior = sample_quietly(op.InverseGaussian, losses, threshold=threshold, method=method)
        assert_moments(posterior, expected)


def test_inverse_gaussian_shape_is_conjugate_under_gamma_prior():
    prior = GammaPrior(2, rate=1)
    posterior = sample_quietly(op.InverseGaussian, LOSSES, fixed={"mu": 4}, prior=prior)
    expected = stats.gamma(2 + 20, scale=1 / (1 + np.sum((LOSSES - 4) ** 2 / (32 * LOSSES))))
    assert posterior.method == "exact"
    assert stats.kstest(posterior.draws["shape"].ravel(), expected.cdf)[1] > 0.001


@pytest.mark.parametrize("threshold", [0, 1])
def test_burr_default_posterior_matches_grid(threshold):
    amounts = make_losses(op.Truncated(op.Burr(2.5, 0.8, 4), threshold), 15)

    def log_density(*logs):
        c, k, scale = np.broadcast_arrays(*map(np.exp, logs))
        model = stats.burr12(c[..., None], k[..., None], scale=scale[..., None])
        priors = stats.norm.logpdf(logs[0], 0.4, 1.5) + stats.norm.logpdf(logs[1], 0, 1.5)
        priors = priors + stats.norm.logpdf(logs[2], math.log(amounts[7]), 3)
        return 20 * compute_loglik(model, amounts, threshold) + priors

    axes = {"c": (0.3, 1.9), "k": (-1.6, 1.6), "scale": (0.7, 2.7)}
    expected = integrate_moments(
        log_density, **{name: np.linspace(*axes[name], 36) for name in axes}
    )
    posterior = sample_quietly(op.Burr, amounts.repeat(20), threshold=threshold)
    for name, (mean, sd) in expected.items():
        logs = np.log(posterior.draws[name])
        error = sd / math.sqrt(posterior.summary[name].ess_bulk)
        assert (logs.mean(), logs.std()) == pytest.approx((mean, sd), abs=4 * error)


@pytest.mark.parametrize("ratio", [1e-9, 1e-3, 0.5, 40, 1e6])
def test_compiled_inverse_gaussian_quantiles_invert_cdf(ratio):
    batch = op.InverseGaussian._make_batch(mu=np.array([3.0]), shape=np.array([3 * ratio]))
    small = np.geomspace(1e-200, 0.5, 60)
    sampler, single = LossSampler(batch._build_spec()), op.InverseGaussian(3, 3 * ratio)
    np.testing.assert_allclose(single.sf(sampler.invert(small)), small, rtol=1e-6)
    below = np.geomspace(1e-8, 0.5, 30)
    np.testing.assert_allclose(single.cdf(sampler.invert(1 - below)), below, rtol=1e-6)


@pytest.mark.parametrize("threshold", ["", ", threshold = 0.5"], ids=["untruncated", "truncated"])
@pytest.mark.parametrize("family", [*FITTED, "spliced"])
def test_simulated_exceedances_match_posterior_draws(model, tmp_path, family, threshold):
    np.savetxt(tmp_path / "losses.csv", LOSSES, header="amount", comments="")
    splice = ', body = "burr", tail = "gpd", splice_at = 5' * (family == "spliced")
    with capture_warnings():
        text = MODEL.format(threshold=threshold, severity=f'family = "{family}"{splice}')
        (cell,) = model(text).cells(seed=1)
        # With a negligible limit, the recovery counts the losses above the deductible.
        layer = op.Insurance(deductible=6, limit=1e-6)
        covered = op.Cell("a", cell.frequency, cell.severity, insurance=layer)
        recovery = op.simulate(covered, years=4000, method="plain", rng=1).expected_recovery
    expected = np.mean(cell._frequencies.mean() * cell._severities.sf(6))
    assert abs(recovery.value - 1e-6 * expected) < 4 * recovery.se


def test_log_gamma_posterior_warns_on_held_minimum():
    losses = make_losses(op.LogGamma(1.5, 1.2, 100), 200)
    (warning,) = sample_quietly(op.LogGamma, losses).warnings
    assert warning.kind == "held-parameter"
    assert "log-gamma's minimum at 1," in warning
    posterior = sample_quietly(op.LogGamma, losses, fixed={"minimum": 100})
    fitted = op.fit(op.LogGamma, losses, fixed={"minimum": 100})
    assert not posterior.warnings
    assert abs(posterior.summary["rate"].mean - fitted.parameters["rate"]) < fitted.se["rate"] / 4


@pytest.mark.parametrize("family", ["log-gamma", "pareto"])
def test_minimum_without_default_is_fixed_at_fitted_value(model, tmp_path, family):
    np.savetxt(tmp_path / "losses.csv", LOSSES, header="amount", comments="")
    with capture_warnings() as diagnostics:
        (cell,) = model(MODEL.format(threshold="", severity=f'family = "{family}"')).cells(seed=1)
        fitted = op.fit(family, LOSSES).parameters["minimum"]
        assert cell.severity.severity.minimum == pytest.approx(fitted)
    assert "held-parameter" in get_kinds(diagnostics)
