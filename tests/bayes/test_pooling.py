"""The hierarchical model, against importance sampling from its prior."""

import numpy as np
import pytest
from scipy import special, stats

import oprisk_fast as op
from oprisk_fast.bayes.mcmc.chains import SamplerConfig
from oprisk_fast.bayes.mcmc.convergence import estimate_mcse
from oprisk_fast.bayes.pooling import Pool
from oprisk_fast.bayes.target.arguments import gather_evidence
from support.posteriors import raises_input_error

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

LOSSES = {
    ("a", "x"): [3.6, 7.5, 9.3, 21.0],
    ("a", "y"): [12.0, 27.0, 66.0, 183.0],
    ("b", "x"): [3.3, 5.7, 6.6],
    ("b", "y"): [],
}
SHORT_RUN = {"draws": 300, "warmup": 200, "chains": 2, "rng": 1}


def build_cell(losses):
    return gather_evidence("lognormal", losses, threshold=0.5)


@pytest.fixture(scope="module")
def pool():
    cells = {key: build_cell(losses) for key, losses in LOSSES.items()}
    return Pool(cells, SamplerConfig("auto", 10_000, 500, 4), np.random.default_rng(1))


@pytest.fixture(scope="module")
def prior_draws(pool):
    """mu and ln(sigma), by draw and cell."""
    rng, size, model = np.random.default_rng(2), 200_000, pool._model
    z = 4 * model.scales * rng.standard_normal((size, 1, 2))
    for effects in ([0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 2, 3]):
        spread = np.abs(model.scales * rng.standard_normal((size, 1, 2)))
        z = z + spread * rng.standard_normal((size, max(effects) + 1, 2))[:, effects]
    return model.origin + z @ model.basis.T


def compute_exact_means(prior, losses):
    """The posterior means and their standard errors."""
    logs = 0
    for (mu, log_sigma), amounts in zip(prior.transpose(1, 2, 0), losses.values(), strict=True):
        sigma = np.exp(log_sigma)
        offset = -log_sigma - special.log_ndtr((mu - np.log(0.5)) / sigma)
        logs = logs + sum(offset - ((x - mu) / sigma) ** 2 / 2 for x in np.log(amounts))
    weights = special.softmax(logs)
    means = np.tensordot(weights, prior, 1)
    return means, np.sqrt(np.tensordot(weights**2, (prior - means) ** 2, 1))


def compute_z_scores(posterior, means, errors):
    draws = posterior.draws["mu"], np.log(posterior.draws["sigma"])
    errors = np.hypot(errors, [estimate_mcse(x) for x in draws])
    return np.abs([x.mean() for x in draws] - means) / errors


def test_pool_matches_exact_posterior(pool, prior_draws):
    means, errors = compute_exact_means(prior_draws, LOSSES)
    actual = [pool.build_posterior(key, build_cell(x), None, None) for key, x in LOSSES.items()]
    assert max(compute_z_scores(*row).max() for row in zip(actual, means, errors, strict=True)) < 4
    # Control: the check distinguishes one cell's posterior from another's.
    assert compute_z_scores(actual[3], means[1], errors[1]).max() > 6


def test_changed_cell_is_resampled_exactly(pool, prior_draws):
    changed = [3.3, 5.7, 6.6, 36.0]
    means, errors = compute_exact_means(prior_draws, LOSSES | {("b", "x"): changed})
    posterior = pool.build_posterior(("b", "x"), build_cell(changed), None, None)
    assert compute_z_scores(posterior, means[2], errors[2]).max() < 4


def test_cavity_prior_times_likelihood_equals_posterior():
    rng = np.random.default_rng(1)
    losses = {j: rng.lognormal(rng.normal(0, 0.3), 1, 8) for j in range(30)}
    pooled = op.bayes.pool("lognormal", losses, fixed={"sigma": 1}, rng=1, draws=1000)
    for key, posterior in pooled.items():
        prior = posterior._evidence.priors["mu",]
        precision = prior.sigma**-2 + 8
        mean = (prior.mu / prior.sigma**2 + np.log(losses[key]).sum()) / precision
        assert posterior.draws["mu"].mean() == pytest.approx(mean, abs=0.05)
        assert posterior.draws["mu"].std() == pytest.approx(precision**-0.5, rel=0.2)


@pytest.mark.parametrize(
    ("truth", "fixed"),
    [
        (op.GPD(0.4, 2, 1), None),
        (op.Pareto(1.5, 1), None),
        (op.Weibull(0.7, 4), None),
        (op.Gamma(2, 3), None),
        (op.LogGamma(3, 2, 0.5), {"minimum": 0.5}),
        (op.Burr(2, 1.5, 4), None),
        (op.InverseGaussian(5, 6), None),
        (op.GAndH(6, 2, 0.6, 0.1), None),
    ],
    ids=lambda value: getattr(value, "family", ""),
)
def test_pool_recovers_shared_tail(truth, fixed):
    recorded = op.Truncated(truth, 1)
    losses = {j: recorded.sample(size, rng=j) for j, size in enumerate([120, 120, 2])}
    sparse = op.bayes.pool(type(truth), losses, threshold=1, fixed=fixed, **SHORT_RUN)[2]
    low, high = np.quantile(sparse._get_severities().isf(0.05), [0.1, 0.9])
    assert low < recorded.isf(0.05) < high < 6 * low


def test_pool_applies_thresholds_and_censoring_per_cell():
    losses = {j: stats.lognorm(1.5).rvs(1500, random_state=j) for j in range(3)}
    observed = losses | {2: losses[2].clip(max=3)}
    keys = {"threshold": {0: 0.1, 1: 1, 2: None}, "censored_at": {0: None, 1: None, 2: 3}}
    for posterior in op.bayes.pool("lognormal", observed, **keys, **SHORT_RUN).values():
        assert abs(posterior.summary["sigma"].mean - 1.5) < 4 * posterior.summary["sigma"].sd < 0.4


def test_pooled_draws_are_independent_of_n_jobs_and_round_trip(tmp_path):
    serial, parallel = (
        op.bayes.pool("lognormal", LOSSES, n_jobs=n, **SHORT_RUN)["a", "y"] for n in (1, 2)
    )
    parallel.save(tmp_path / "cell.npz")
    loaded = op.bayes.Posterior.load(tmp_path / "cell.npz")
    assert np.array_equal(serial.draws["mu"], loaded.draws["mu"])


@pytest.mark.parametrize(
    ("family", "losses", "keys", "message", "kind"),
    [
        ("spliced", LOSSES, {}, "severity 'spliced'", "unsupported"),
        (op.Poisson, LOSSES, {}, "severity 'poisson'", "unsupported"),
        ("lognormal", [[1, 2], [3, 4]], {}, "losses must be a dict", "bad-input"),
        ("lognormal", {}, {}, "two cells .* 0 in 0", "too-few-data"),
        ("lognormal", {"a": range(1, 30), "b": []}, {}, "two cells .* 29 in 1", "too-few-data"),
        ("lognormal", LOSSES | {"c": [1]}, {}, "as many labels", "bad-input"),
        ("lognormal", {"a": [1], "b": [-1]}, {}, r"losses\['b'\]", "bad-input"),
        ("lognormal", LOSSES, {"threshold": {"a": 1}}, "threshold .* keys", "bad-input"),
        ("lognormal", LOSSES, {"fixed": {"mu": 0, "sigma": 1}}, "is fixed", "bad-input"),
    ],
)
def test_pool_rejects_invalid_arguments(family, losses, keys, message, kind):
    with raises_input_error(message, kind):
        op.bayes.pool(family, losses, **keys)
