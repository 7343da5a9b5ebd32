"""Each exact posterior must be prior × likelihood, up to a constant."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import oprisk_fast as op
from oprisk_fast import bayes
from support.posteriors import raises_input_error

X = np.array([3.1, 12.0, 2.0, 45.5, 7.7])
N = np.array([0, 3, 1, 0, 6])
GAMMA, INVERSE = bayes.GammaPrior(2.5, rate=1.5), bayes.InverseGammaPrior(3, 2)
BETA, JOINT = bayes.BetaPrior(2, 7), bayes.NormalInverseChi2Prior(1, 2, 4, 0.7)
NORMAL = bayes.NormalPrior(1, 0.3)
# The update, its prior, its data and its known parameters.
CASES = {
    "poisson": (bayes.update_poisson, GAMMA, N, {}),
    "mu": (bayes.update_lognormal, NORMAL, X, {"sigma": 1.7}),
    "variance": (bayes.update_lognormal, INVERSE, X, {"mu": 1.5}),
    "both": (bayes.update_lognormal, JOINT, X, {}),
    "pareto": (bayes.update_pareto, GAMMA, X, {"minimum": 2}),
    "gamma rate": (bayes.update_gamma, GAMMA, X, {"shape": 0.6}),
    "gamma scale": (bayes.update_gamma, INVERSE, X, {"shape": 0.6}),
    "binomial": (bayes.update_binomial, BETA, N, {"trials": 8}),
    "negative binomial": (bayes.update_negative_binomial, BETA, N, {"size": 3.5}),
}
LOGLIKS = {
    "poisson": lambda t: stats.poisson(t).logpmf(N),
    "mu": lambda t: stats.lognorm(1.7, scale=np.exp(t)).logpdf(X),
    "variance": lambda t: stats.lognorm(t**0.5, scale=np.exp(1.5)).logpdf(X),
    "both": lambda t: stats.lognorm(t[1], scale=np.exp(t[0])).logpdf(X),
    "pareto": lambda t: stats.pareto(t, scale=2).logpdf(X),
    "gamma rate": lambda t: stats.gamma(0.6, scale=1 / t).logpdf(X),
    "gamma scale": lambda t: stats.gamma(0.6, scale=t).logpdf(X),
    "binomial": lambda t: stats.binom(8, t).logpmf(N),
    "negative binomial": lambda t: stats.nbinom(3.5, t).logpmf(N),
}


@pytest.mark.parametrize("case", CASES)
def test_posterior_is_prior_times_likelihood(case):
    (update, prior, data, known), loglik = CASES[case], LOGLIKS[case]
    posterior = update(prior, data, **known)
    points = prior.sample(5, rng=1)
    differences = [posterior.logpdf(t) - prior.logpdf(t) - loglik(t).sum() for t in points]
    assert np.ptp(differences) < 1e-9


@pytest.mark.parametrize("case", CASES)
def test_sequential_updates_equal_batch_update(case):
    update, prior, data, known = CASES[case]
    stepwise = update(prior, [], **known)
    for value in data:
        stepwise = update(stepwise, value, **known)
    assert stepwise._pack_numbers() == pytest.approx(update(prior, data, **known)._pack_numbers())


def test_update_poisson_accepts_total_with_years():
    assert bayes.update_poisson(GAMMA, 10, years=5) == bayes.update_poisson(GAMMA, N)


def test_predictive_counts_match_poisson_mixture():
    expected, _ = quad(lambda t: stats.poisson.pmf(4, 3 * t) * np.exp(GAMMA.logpdf(t)), 0, 50)
    assert bayes.predictive_counts(GAMMA, years=3).pmf(4) == pytest.approx(expected)


def test_update_grid_matches_conjugate_update_without_underflow():
    rates = np.linspace(1.5, 2.5, 200)
    counts = np.tile(N, 400)
    grid = bayes.update_grid(
        np.exp(GAMMA.logpdf(rates)), counts, hypotheses=[op.Poisson(rate) for rate in rates]
    )
    assert grid.weights @ rates == pytest.approx(bayes.update_poisson(GAMMA, counts).mean())
    assert grid.history.shape == (2001, 200)


def test_update_grid_records_history():
    grid = bayes.update_grid([1, 1], [3, 1.5], hypotheses=[op.Pareto(1, 1), op.Pareto(1, 2)])
    assert grid.history == pytest.approx(np.array([[1 / 2, 1 / 2], [1 / 3, 2 / 3], [1, 0]]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bayes.update_poisson(GAMMA, [1, 2.5]), r"counts\[1\] is 2.5"),
        (lambda: bayes.update_poisson(BETA, [1]), "GammaPrior, not BetaPrior"),
        (lambda: bayes.update_lognormal(JOINT, [1, 0]), r"losses\[1\] is 0"),
        (lambda: bayes.update_lognormal(JOINT, X, sigma=1), "mu=None and sigma=1"),
        (lambda: bayes.update_pareto(GAMMA, X, minimum=3), r"losses\[2\] is 2, below"),
        (lambda: bayes.update_binomial(BETA, N, trials=5), r"counts\[4\] is 6"),
        (lambda: bayes.update_grid([1, 0], likelihoods=[0, 1]), "observation 0 is impossible"),
        (lambda: bayes.update_grid([1, 1], likelihoods=[1, 1, 1]), "2 weights for 3"),
        (lambda: bayes.update_grid([1, 1], [1]), "either data and hypotheses"),
    ],
)
def test_updates_reject_invalid_arguments(call, message):
    with raises_input_error(message):
        call()
