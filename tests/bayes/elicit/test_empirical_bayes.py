import numpy as np
import pytest
from scipy import optimize, stats

import oprisk_fast as op
from oprisk_fast import bayes
from support.posteriors import raises_input_error


def maximize(compute_loglik, start):
    options = {"xatol": 1e-6, "fatol": 1e-9}
    return optimize.minimize(
        lambda x: -compute_loglik(*x), start, method="Nelder-Mead", options=options
    ).x


def sample_banks(rng, count=12):
    parameters = bayes.NormalInverseChi2Prior(10, 4, 12, 1.5).sample(count, rng=rng)
    return [rng.lognormal(mu, sigma, rng.integers(5, 30)) for mu, sigma in parameters]


def test_rate_prior_maximises_the_negative_binomial_likelihood():
    rng = np.random.default_rng(1)
    exposures = rng.uniform(2, 20, 40)
    counts = rng.poisson(rng.gamma(3, 2, 40) * exposures)
    shape, rate = maximize(
        lambda a, b: stats.nbinom.logpmf(counts, a, b / (b + exposures)).sum(), [3, 1]
    )
    prior = bayes.empirical_rate_prior(counts, exposures=exposures)
    assert (prior.shape, prior.rate) == pytest.approx((shape, rate), rel=1e-4)


def test_rate_prior_by_moments_recovers_truth_with_unequal_exposures():
    rng = np.random.default_rng(2)
    exposures = rng.uniform(1, 5, 50_000)
    counts = rng.poisson(rng.gamma(3, 0.5, 50_000) * exposures)
    prior = bayes.empirical_rate_prior(counts, exposures=exposures, method="moments")
    assert (prior.shape, prior.rate) == pytest.approx((3, 2), rel=0.06)


def test_yearly_counts_equal_totals_with_exposures():
    by_year = bayes.empirical_rate_prior({"a": [1, 0, 2], "b": [9, 14], "c": [4]})
    assert by_year == bayes.empirical_rate_prior([3, 23, 4], exposures=[3, 2, 1])


@pytest.mark.parametrize("method", ["likelihood", "moments"])
def test_rate_prior_of_similar_banks_is_pooled_and_warns(method):
    with pytest.warns(op.OpriskWarning, match="in rate") as caught:
        prior = bayes.empirical_rate_prior([5, 6, 5, 4], method=method)
    assert caught[0].message.kind == "narrow-prior"
    assert (prior.shape, prior.rate) == pytest.approx((20, 4), rel=1e-5)


def test_lognormal_prior_maximises_the_multivariate_t_likelihood():
    banks = sample_banks(np.random.default_rng(3))
    (prior,) = bayes.empirical_severity_prior(op.Lognormal, banks).values()

    def compute_loglik(mu, weight, df, scale):
        return sum(
            stats.multivariate_t(
                [mu] * len(y), scale**2 * (np.eye(len(y)) + 1 / weight), df
            ).logpdf(y)
            for y in map(np.log, banks)
        )

    estimate = np.array(prior._pack_numbers())
    for step in [*0.002 * np.eye(4), *-0.002 * np.eye(4)]:
        assert compute_loglik(*estimate * (1 + step)) < compute_loglik(*estimate)


def test_normal_prior_with_known_sigma_matches_closed_form():
    logs = np.random.default_rng(4).normal(np.arange(6)[:, None], 2, (6, 10))
    prior = bayes.empirical_severity_prior("lognormal", np.exp(logs), fixed={"sigma": 2})["mu"]
    means = logs.mean(axis=1)
    assert (prior.mu, prior.sigma**2) == pytest.approx((means.mean(), means.var() - 0.4), rel=1e-5)


@pytest.mark.parametrize("family", [op.Pareto, op.Gamma])
def test_pareto_and_gamma_priors_maximise_the_beta_prime_likelihood(family):
    rng = np.random.default_rng(5)
    values = rng.exponential(1 / rng.gamma(6, 0.3, (25, 1)), (25, 20))
    expected = maximize(
        lambda a, b: stats.betaprime.logpdf(values.sum(1), 20, a, scale=b).sum(), [6, 3]
    )
    if family is op.Pareto:
        priors = bayes.empirical_severity_prior(family, 7 * np.exp(values), threshold=7)
    else:
        priors = bayes.empirical_severity_prior(family, values, fixed={"shape": 1})
    assert priors.popitem()[1]._pack_numbers() == pytest.approx(expected, rel=1e-4)


def test_gpd_priors_match_quadrature():
    rng = np.random.default_rng(6)
    pairs = zip(rng.normal(0.5, 0.3, 10), rng.lognormal(2, 0.6, 10), strict=True)
    banks = [5 + stats.genpareto.rvs(xi, 0, scale, 80, random_state=rng) for xi, scale in pairs]
    xi, log_scale = np.meshgrid(np.linspace(-0.7, 2, 90), np.linspace(-1, 5, 90))
    with np.errstate(divide="ignore"):
        model = stats.genpareto(xi, 5, np.exp(log_scale))
        tables = np.array([model.logpdf(x[:, None, None]).sum(0) for x in banks])
    likelihoods = np.exp(tables - tables.max(axis=(1, 2), keepdims=True))

    def compute_loglik(m1, s1, m2, s2):
        xi_pdf, scale_pdf = stats.norm.pdf(xi[0], m1, s1), stats.norm.pdf(log_scale[:, 0], m2, s2)
        return np.log(likelihoods @ xi_pdf @ scale_pdf).sum()

    priors = bayes.empirical_severity_prior(op.GPD, banks, threshold=5, rng=1)
    actual = [*priors["xi"]._pack_numbers(), *priors["scale"]._pack_numbers()]
    assert actual == pytest.approx(maximize(compute_loglik, [0.5, 0.3, 2, 0.6]), abs=0.015)


def test_bootstrap_prior_has_sampling_spread_of_size():
    losses = np.random.default_rng(7).lognormal(3, 2, 400)
    logs = np.log(losses)
    prior = bayes.bootstrap_prior(op.Lognormal, losses, samples=400, size=50, rng=1)
    assert prior.names == ("mu", "sigma")
    expected = stats.norm(logs.mean(), logs.std() / 50**0.5)
    assert stats.kstest(prior.points[:, 0], expected.cdf).pvalue > 1e-3
    parallel = bayes.bootstrap_prior(op.Lognormal, losses, samples=400, size=50, rng=1, n_jobs=2)
    assert prior == parallel


def test_severity_prior_warns_on_losses_below_threshold():
    with pytest.warns(op.OpriskWarning, match="1 losses below 2"):
        bayes.empirical_severity_prior(op.Pareto, [[1, 2.1, 2.2, 2.1], [90, 400, 7e3]], threshold=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bayes.empirical_rate_prior([3]), "counts .* two banks"),
        (lambda: bayes.empirical_rate_prior([0, 0]), "counts are all 0"),
        (lambda: bayes.empirical_rate_prior([1, 2], exposures=[1]), "2 banks .*exposures, not 1"),
        (lambda: bayes.empirical_severity_prior(op.Pareto, [[1, 2], [3]]), "needs a threshold"),
        (lambda: bayes.empirical_severity_prior(op.Poisson, [[1, 2], [3]]), "family .*Poisson"),
        (lambda: bayes.empirical_severity_prior(op.Lognormal, [[1, 2], []]), "banks .* in 1"),
    ],
)
def test_empirical_priors_reject_invalid_banks(call, message):
    with raises_input_error(message):
        call()
