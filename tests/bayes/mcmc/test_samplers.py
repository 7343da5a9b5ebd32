"""Each sampler on each family, against quadrature or a closed form."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import bayes
from support.posteriors import (
    DANISH,
    SAMPLERS,
    assert_moments,
    assert_same_draws,
    integrate_moments,
)

LOSSES = 2 + np.random.default_rng(3).lognormal(1, 0.9, 25)
FIRST, SECOND = bayes.GammaPrior(4, rate=2), bayes.InverseGammaPrior(6, 10)
GRID = np.geomspace(0.02, 40, 140)
# The log density and the log survival function, from SciPy.
MODELS = {
    op.Lognormal: lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    op.Weibull: lambda shape, scale: stats.weibull_min(shape, scale=scale),
    op.Gamma: lambda shape, scale: stats.gamma(shape, scale=scale),
    op.LogGamma: lambda shape, rate: stats.gamma(shape, scale=1 / rate),
}


@functools.cache
def compute_exact_moments(family, threshold):
    is_log = family is op.LogGamma
    x, low = (np.log(LOSSES), np.log(threshold or 1)) if is_log else (LOSSES, threshold)

    def log_density(first, second):
        with np.errstate(all="ignore"):
            model = MODELS[family](first[..., None], second[..., None])
            total = (model.logpdf(x) - model.logsf(low)).sum(axis=-1)
        total = np.where(np.isfinite(total), total, -np.inf)
        return total + FIRST.logpdf(first) + SECOND.logpdf(second)

    return integrate_moments(log_density, **dict.fromkeys(list(family._supports)[:2], GRID))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("threshold", [0, 2])
@pytest.mark.parametrize("family", MODELS, ids=lambda family: family.family)
def test_severity_posterior_matches_quadrature(family, threshold, sampler):
    moments = compute_exact_moments(family, threshold)
    priors = dict(zip(moments, (FIRST, SECOND), strict=True))
    options = {"threshold": threshold, "prior": priors, "method": SAMPLERS[sampler], "rng": 1}
    with op._errors.capture_warnings():
        posterior = op.sample_posterior(family, LOSSES, **options, draws=3000, warmup=200, chains=2)
    assert_moments(posterior, moments)


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_negative_binomial_posterior_matches_quadrature(sampler):
    counts = np.array([3, 4, 5, 0, 0, 3, 1, 4, 8, 5])

    def log_density(mean, size):
        total = sum(stats.nbinom.logpmf(k, size, size / (size + mean)) for k in counts)
        return total + FIRST.logpdf(mean) + SECOND.logpdf(size)

    priors = {"mean": FIRST, "size": SECOND}
    posterior = op.sample_posterior(
        op.NegativeBinomial, counts, prior=priors, method=SAMPLERS[sampler], draws=1500, rng=1
    )
    assert_moments(posterior, integrate_moments(log_density, mean=GRID, size=GRID))


def test_auto_sampler_covers_ridge_of_truncated_lognormal():
    losses = op.Pareto(1.2, 2).sample(30, rng=1)
    pivot = np.log(np.sort(losses)[15])

    def log_density(mu, sigma):
        z, z_low = (np.log(losses) - mu[..., None]) / sigma[..., None], (np.log(2) - mu) / sigma
        total = stats.norm.logpdf(z).sum(axis=-1) - 30 * (np.log(sigma) + stats.norm.logsf(z_low))
        total = total + stats.norm.logpdf(mu, pivot, 10)
        return total + stats.lognorm.logpdf(sigma, 1.2, 0, np.exp(0.4))

    posterior = op.sample_posterior(op.Lognormal, losses, threshold=2, draws=2500, rng=1)
    axes = {"mu": np.linspace(-45, 3, 300), "sigma": np.geomspace(0.3, 12, 100)}
    assert_moments(posterior, integrate_moments(log_density, **axes))
    assert posterior.summary["mu"].ess_tail > 3000


@functools.cache
def compute_g_and_h_moments():
    def log_density(g, h):
        severity = op.GAndH._make_batch(a=4.0, b=3.0, g=g.T, h=h.T)
        total = sum(severity.logpdf(x) for x in LOSSES[:12]) - 12 * severity.logsf(2)
        return total.T + stats.norm.logpdf(g, 1, 0.5) + stats.gamma.logpdf(h, 4, scale=0.05)

    g, h = np.linspace(-1.5, 3, 30), np.geomspace(0.004, 1.5, 30)
    return integrate_moments(log_density, g=g, h=h)


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_g_and_h_posterior_matches_quadrature(sampler):
    priors = {"g": bayes.NormalPrior(1, 0.5), "h": bayes.GammaPrior(4, scale=0.05)}
    options = {"threshold": 2, "prior": priors, "fixed": {"a": 4, "b": 3}, "rng": 1, "chains": 2}
    posterior = op.sample_posterior(
        op.GAndH, LOSSES[:12], **options, method=SAMPLERS[sampler], draws=1000, warmup=100
    )
    assert_moments(posterior, compute_g_and_h_moments())


NORMAL = bayes.NormalPrior(1, 0.5)
CONJUGATE = [
    (op.Lognormal, "mu", NORMAL, {"sigma": 0.8}, bayes.update_lognormal),
    (op.Pareto, "alpha", FIRST, {"minimum": 2}, bayes.update_pareto),
]


@pytest.mark.parametrize(("family", "name", "prior", "fixed", "update"), CONJUGATE)
def test_auto_sampler_draws_conjugate_posterior_exactly(family, name, prior, fixed, update):
    posterior = op.sample_posterior(family, LOSSES, prior=prior, fixed=fixed, draws=2000, rng=1)
    assert posterior.method == "exact"
    expected = update(prior, LOSSES, **fixed)
    assert stats.kstest(posterior.draws[name].ravel(), expected.cdf)[1] > 0.001
    assert abs(posterior.autocorrelation(name, 1)[1]) < 4 / np.sqrt(8000)


def test_auto_sampler_draws_variance_gamma_scale_and_rate_exactly():
    options = {"draws": 2000, "rng": 1}
    logs = op.sample_posterior(
        op.Lognormal, LOSSES, prior={"variance": SECOND}, fixed={"mu": 1.5}, **options
    )
    amounts = op.sample_posterior(op.Gamma, LOSSES, prior=SECOND, fixed={"shape": 2}, **options)
    rate = op.sample_posterior(op.Poisson, [0], years=3, **options)
    squares = np.square(np.log(LOSSES) - 1.5).sum()
    for posterior, draws, expected in (
        (logs, logs.draws["sigma"] ** 2, stats.invgamma(6 + 12.5, scale=10 + squares / 2)),
        (amounts, amounts.draws["scale"], stats.invgamma(6 + 50, scale=10 + LOSSES.sum())),
        (rate, rate.draws["rate"], stats.gamma(0.5, scale=1 / 3)),
    ):
        assert posterior.method == "exact"
        assert stats.kstest(draws.ravel(), expected.cdf)[1] > 0.001


def test_vague_prior_without_losses_is_proper():
    vague = bayes.GammaPrior(0.001, rate=0.001)
    rates = op.sample_posterior(op.Poisson, [0, 0], prior=vague, rng=1).draws["rate"]
    for edge in (1e-100, 1e-3):
        expected = stats.gamma.sf(edge, 0.001, scale=1 / 2.001)
        assert abs(np.mean(rates > edge) - expected) < 4 * np.sqrt(expected / rates.size)


def test_gibbs_draws_every_known_conditional():
    """The external count ties the rate to the severity, but its conditional is still a gamma."""

    def log_density(mu, sigma):
        total = sum(stats.norm.logpdf(y, mu, sigma) for y in np.log(LOSSES))
        return total + NORMAL.logpdf(mu) + SECOND.logpdf(sigma**2) + np.log(sigma)

    options = {"method": "gibbs", "draws": 2000, "rng": 1}
    priors = {"mu": NORMAL, "variance": SECOND}
    posterior = op.sample_posterior(op.Lognormal, LOSSES, prior=priors, **options)
    assert_moments(posterior, integrate_moments(log_density, mu=GRID, sigma=GRID))
    assert [row.acceptance for row in posterior.summary.values()] == [1, 1]

    external = bayes.External([9, 20], threshold=8, exposure=2)
    evidence = {"threshold": 2, "fixed": {"alpha": 1}, "years": 5, "external": external}
    tied = op.sample_posterior(op.Pareto, LOSSES, **evidence, **options)
    assert_moments(tied, {"rate": (27.5 / 5.5, 27.5**0.5 / 5.5)})
    assert tied.summary["rate"].acceptance == 1


def test_bounds_truncate_posterior():
    posterior = op.sample_posterior(op.Poisson, [3, 4], bounds={"rate": (3, 5)}, draws=2000, rng=1)
    expected = stats.gamma(7.5, scale=0.5)
    mean = expected.expect(lb=3, ub=5, conditional=True)
    variance = expected.expect(lambda x: (x - mean) ** 2, lb=3, ub=5, conditional=True)
    assert_moments(posterior, {"rate": (mean, variance**0.5)})


def test_mh_sa_handles_mode_on_boundary():
    for search in ("anneal", "newton"):
        method = bayes.MHSA(search=search)
        posterior = op.sample_posterior(op.Poisson, [0], years=2, method=method, draws=3000, rng=1)
        assert_moments(posterior, {"rate": (0.25, 0.5**0.5 / 2)})


def test_mh_does_not_tune_specified_step():
    """A normal walk of s standard deviations accepts (2/π) arctan(2/s) of its steps."""
    method = bayes.MH(step={"mu": 0.2})
    posterior = op.sample_posterior(op.Lognormal, LOSSES, fixed={"sigma": 1}, method=method, rng=1)
    assert posterior.summary["mu"].acceptance == pytest.approx(2 / np.pi * np.arctan(2), abs=0.01)


@pytest.mark.parametrize("family", [op.Lognormal, op.GPD, op.Weibull, op.Gamma])
def test_posterior_is_unit_invariant(family):
    small, large = (
        op.sample_posterior(family, unit * LOSSES, threshold=unit * 2, draws=2500, rng=1)
        for unit in (1e-3, 1e9)
    )
    name = {op.Lognormal: "sigma", op.GPD: "xi"}.get(family, "shape")
    first, second = small.summary[name], large.summary[name]
    assert abs(first.mean - second.mean) < 4 * np.hypot(first.mcse, second.mcse)


def sample_danish(**options):
    return op.sample_posterior(op.GPD, DANISH, threshold=10, years=11, draws=1000, rng=5, **options)


def test_draws_do_not_depend_on_jobs_backend_or_other_threads():
    serial = sample_danish()
    assert serial.draws["xi"].shape == (4, 1000)
    assert serial.left_out == 2167 - 109
    assert len(np.unique(serial.draws["xi"][:, -1])) == 4
    assert_same_draws(serial, sample_danish(n_jobs=3))
    assert_same_draws(serial, pickle.loads(pickle.dumps(serial)))
    with ThreadPoolExecutor(2) as pool:
        for other in pool.map(lambda _: sample_danish(), range(2)):
            assert_same_draws(serial, other)
    with joblib.parallel_config("loky"):
        assert_same_draws(serial, sample_danish(n_jobs=2))
