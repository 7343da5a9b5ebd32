import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.bayes import Scenario
from oprisk_fast.bayes.elicit.experts import FAMILIES
from support.posteriors import raises_input_error

SCENARIOS = [Scenario(50, 5, 1.5), Scenario(400, 60, 2)]


@pytest.mark.parametrize("family", FAMILIES)
def test_elicit_prior_reproduces_statement(family):
    for spread in ({"sd": 0.06}, {"cv": 0.2}):
        prior = bayes.elicit_prior(family, mean=0.3, **spread)
        assert (prior.mean(), prior.std()) == pytest.approx((0.3, 0.06))
    prior = bayes.elicit_prior(family, mean=0.3, between=(0.1, 0.4), probability=0.7)
    assert (prior.mean(), prior.cdf(0.4) - prior.cdf(0.1)) == pytest.approx((0.3, 0.7))
    prior = bayes.elicit_prior(family, quantiles={0.99: 0.9, 0.5: 0.01})
    assert prior.ppf([0.5, 0.99]) == pytest.approx([0.01, 0.9])
    prior = bayes.elicit_prior(family, between=(0.2, 0.21), probability=0.9)
    assert prior.interval(0.9) == pytest.approx((0.2, 0.21))


@pytest.mark.parametrize("family", FAMILIES[:-1])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_elicit_prior_is_unit_invariant(family, unit):
    def compute_quantile(unit):
        terms = {"mean": 2 * unit, "between": (unit, 5 * unit), "probability": 0.8}
        return bayes.elicit_prior(family, **terms).ppf(0.4) / unit

    assert compute_quantile(unit) == pytest.approx(compute_quantile(1))


def test_elicit_lognormal_matches_moments_or_quantiles():
    by_moments = bayes.elicit_lognormal(mean=20, sd=30)
    assert (by_moments.mean(), by_moments.std()) == pytest.approx((20, 30))
    by_quantiles = bayes.elicit_lognormal(quantiles={0.5: 10, 0.99: 400})
    assert by_quantiles.ppf([0.5, 0.99]) == pytest.approx([10, 400])


def test_elicit_mu_reproduces_mean_loss():
    prior = bayes.elicit_mu(sigma=2, mean_loss=10, between=(8, 12), probability=2 / 3)
    mean_loss = stats.lognorm(prior.sigma, scale=np.exp(prior.mu + 2))
    assert (mean_loss.mean(), mean_loss.cdf(12) - mean_loss.cdf(8)) == pytest.approx((10, 2 / 3))


def test_elicit_sigma_reproduces_ratio():
    prior = bayes.elicit_sigma(ratio=20, levels=(0.5, 0.99), between=(8, 60), probability=0.8)

    def compute_ratio(sigma):
        return stats.lognorm.ppf(0.99, sigma) / stats.lognorm.ppf(0.5, sigma)

    assert compute_ratio(prior.mean()) == pytest.approx(20)
    ratios = compute_ratio(prior.ppf((np.arange(10_000) + 0.5) / 10_000))
    assert np.mean((ratios > 8) & (ratios < 60)) == pytest.approx(0.8, abs=2e-4)


@pytest.mark.parametrize(
    ("family", "terms", "message"),
    [
        ("gamma", {"mean": 3, "between": (1, 2), "probability": 0.8}, "from 1 to 2 .*estimate 3"),
        ("gamma", {"mean": 1, "between": (2, 0.5), "probability": 0.8}, "between .* 2 to 0.5"),
        ("gamma", {"mean": 1, "between": (0.5, 2), "probability": 80}, "probability.*write 0.8"),
        ("gamma", {"mean": 1, "between": (0.5, 2)}, "probability=None"),
        ("gamma", {"mean": 1, "sd": 1, "cv": 1}, "not mean with sd with cv"),
        ("gamma", {"mean": -1, "cv": 1}, "mean .* above 0"),
        ("beta", {"mean": 0.5, "sd": 0.6}, "an sd below 0.5"),
        ("lognormal", {"quantiles": {0.5: 10, 0.9: 8}}, "a 0.9 quantile above 10 would work"),
        ("lognormal", {"quantiles": {0.5: 10}}, "quantiles .*{0.5: 10}"),
        ("gama", {"mean": 1, "cv": 1}, "did you mean 'gamma'"),
    ],
)
def test_elicit_prior_rejects_inconsistent_statement(family, terms, message):
    with raises_input_error(message):
        bayes.elicit_prior(family, **terms)


def test_elicit_prior_suggests_feasible_probability():
    with raises_input_error("probability=0.5") as caught:
        bayes.elicit_prior("gamma", mean=1, between=(0, 3), probability=0.5)
    suggested = float(str(caught.value).split("between ")[1].split()[0])
    prior = bayes.elicit_prior("gamma", mean=1, between=(0, 3), probability=suggested)
    assert prior.cdf(3) == pytest.approx(suggested)


def test_elicit_sigma_reports_error_in_ratios():
    with raises_input_error("from 8 to 60 .*estimate 100"):
        bayes.elicit_sigma(ratio=100, levels=(0.5, 0.99), between=(8, 60), probability=0.8)


def test_scenario_severity_interpolates_scenarios():
    severity = bayes.scenario_severity(SCENARIOS[::-1], rate=4, threshold=2)
    assert 4 * severity.sf([2, 10, 50, 400, 3200]) == pytest.approx(
        [4, (4 / 5) ** 0.5, 1 / 5, 1 / 60, 1 / 720]
    )


def test_scenario_prior_of_pareto_matches_closed_form():
    prior = bayes.scenario_prior(op.Pareto, Scenario(100, 50, 2), rate=4, threshold=1, rng=1)
    expected = stats.norm(np.log(200) / np.log(100), np.log(2) / 1.645 / np.log(100))
    assert stats.kstest(prior.points[:, 0], expected.cdf).pvalue > 0.001


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize(
    ("family", "threshold"), [(op.Lognormal, 0), (op.Lognormal, 1), (op.GPD, 1), (op.Weibull, 0)]
)
def test_scenario_prior_reproduces_error_factors(family, threshold, unit):
    scenarios = [Scenario(50 * unit, 5, 1.3), Scenario(400 * unit, 200, 1.5)]
    prior = bayes.scenario_prior(
        family, scenarios, rate=4, threshold=threshold * unit, samples=200, rng=2
    )
    fixed = {"location": threshold * unit} if family is op.GPD else {}
    fits = [op.Truncated(family(*point, **fixed), threshold * unit) for point in prior.points]
    for scenario in scenarios:
        errors = [np.log(4 * fit.sf(scenario.loss) * scenario.once_in_years) for fit in fits]
        expected = stats.norm(0, np.log(scenario.error_factor) / 1.645)
        assert stats.kstest(errors, expected.cdf).pvalue > 1e-3


def test_scenario_prior_widens_with_uncertain_rate():
    fixed, uncertain = (
        bayes.scenario_prior("pareto", SCENARIOS, rate=rate, threshold=1, samples=300, rng=1).std()
        for rate in (4, bayes.LognormalPrior(np.log(4), 0.8))
    )
    assert uncertain > 2 * fixed


@pytest.mark.parametrize(
    ("scenarios", "rate", "message"),
    [
        (SCENARIOS, 0.1, "a once_in_years above 10 would work"),
        (SCENARIOS[:1], 4, "at least 2 scenarios"),
        ([Scenario(0.5, 5), Scenario(9, 50)], 4, "a loss above 1 would work"),
        ([Scenario(50, 9), Scenario(90, 5)], 4, "once_in_years above 9"),
        ([Scenario(50, 9), Scenario(90, 9)], 4, "least 50 .*least 90 .*once_in_years"),
    ],
)
def test_scenario_prior_rejects_infeasible_scenarios(scenarios, rate, message):
    with raises_input_error(message):
        bayes.scenario_prior(op.GPD, scenarios, rate=rate, threshold=1)
