"""Internal losses, external losses and scenarios in one posterior."""

import itertools

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast.bayes import External, Scenario
from support.posteriors import (
    DANISH,
    SAMPLERS,
    assert_moments,
    assert_same_draws,
    get_kinds,
    integrate_moments,
    raises_input_error,
)

TRUTH = op.Lognormal(2, 1.2)
INTERNAL = op.Truncated(TRUTH, 3).sample(35, rng=1)
OTHER = op.Truncated(TRUTH, 10).sample(120, rng=2)
SCENARIOS = [Scenario(60, 4), Scenario(150, 30, 2), Scenario(400, 300)]
EXTERNAL = External(OTHER, threshold=10)
SHORT_RUN = {"draws": 1500, "warmup": 200, "rng": 1}


def sample(family, data=None, **options):
    return op.sample_posterior(family, data, **SHORT_RUN | options)


def sum_scenario_terms(rate_above):
    return sum(
        stats.norm.logpdf(
            -np.log(s.once_in_years), np.log(rate_above(s.loss)), np.log(s.error_factor) / 1.645
        )
        for s in SCENARIOS
    )


@pytest.fixture(scope="module")
def three_source_moments():
    def log_density(mu, sigma, rate):
        model = stats.lognorm(sigma, scale=np.exp(mu))
        internal = sum(model.logpdf(x) for x in INTERNAL) - 35 * model.logsf(3)
        internal = internal + stats.poisson.logpmf(35, 10 * rate)
        external = sum(model.logpdf(x) for x in OTHER) - 120 * model.logsf(10)
        external = external + stats.poisson.logpmf(120, 70 * rate * model.sf(10) / model.sf(3))
        prior = stats.norm.logpdf(mu, 2, 1) + stats.gamma.logpdf(sigma, 3) - 0.5 * np.log(rate)
        return (
            prior
            + internal
            + 0.4 * external
            + sum_scenario_terms(lambda x: rate * model.sf(x) / model.sf(3))
        )

    axes = {"mu": (0.2, 3.2), "sigma": (0.8, 1.9), "rate": (1.5, 6.5)}
    return integrate_moments(log_density, **{k: np.linspace(*ends, 50) for k, ends in axes.items()})


@pytest.mark.filterwarnings("ignore:the chains have not converged")
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_three_sources_with_unequal_thresholds_match_quadrature(three_source_moments, sampler):
    external = External(OTHER * 7, threshold=70, scale=1 / 7, weight=0.4, exposure=70)
    prior = {"mu": bayes.NormalPrior(2, 1), "sigma": bayes.GammaPrior(3, rate=1)}
    sources = {"threshold": 3, "years": 10, "external": external, "scenarios": SCENARIOS}
    method = SAMPLERS[sampler]
    posterior = sample(op.Lognormal, INTERNAL, **sources, prior=prior, method=method, draws=2500)
    assert_moments(posterior, three_source_moments)


def test_splice_with_scenarios_in_body_and_tail_matches_quadrature():
    above, body = INTERNAL[INTERNAL > 20], INTERNAL[INTERNAL <= 20]
    retained = OTHER[OTHER >= 30]

    def log_density(xi, scale, tail_weight):
        tail = stats.genpareto(xi, 20, scale)
        with np.errstate(all="ignore"):
            total = sum(map(tail.logpdf, [*above, *retained])) - len(retained) * tail.logsf(30)
            total = total + sum_scenario_terms(lambda x: 3.5 * tail_weight * tail.sf(x))
        total = total + stats.beta.logpdf(tail_weight, len(above) + 0.5, len(body) + 0.5)
        rate = 3.5 * (tail_weight + (1 - tail_weight) * np.mean(body >= 8))
        total = total + stats.norm.logpdf(np.log(2), np.log(rate), np.log(1.5) / 1.645)
        return np.nan_to_num(total, nan=-np.inf) - np.log(scale * (1 + xi) * np.sqrt(1 + 2 * xi))

    sources = {"external": External(OTHER, threshold=30), "frequency": op.Poisson(3.5)}
    scenarios = [*SCENARIOS, Scenario(8, 0.5, 1.5)]
    posterior = sample(op.GPD, INTERNAL, threshold=3, splice_at=20, scenarios=scenarios, **sources)
    axes = {"xi": (0.01, 0.9), "scale": (2, 55), "tail_weight": (0.02, 0.65)}
    nodes = {name: np.linspace(*ends, 45) for name, ends in axes.items()}
    assert_moments(posterior, integrate_moments(log_density, **nodes))
    assert posterior.left_out == len(OTHER) - len(retained)
    assert posterior.severity.sf(20) == pytest.approx(posterior.summary["tail_weight"].mean)


def test_splice_without_internal_losses_requires_tail_weight_prior():
    external = External(OTHER, threshold=10, exposure=70)
    options = {"splice_at": 10, "body": TRUTH, "external": external, "scenarios": SCENARIOS}
    with raises_input_error("tail_weight"):
        sample(op.GPD, **options)
    posterior = sample(op.GPD, prior={"tail_weight": bayes.BetaPrior(40, 60)}, **options)
    marginal = bayes.by_source(posterior, rng=1).posteriors["external"]
    assert marginal.summary["rate"].median == pytest.approx(120 / 70 / 0.4, rel=0.03)


def test_splice_tail_weight_has_beta_posterior():
    posterior = sample(op.GPD, DANISH, threshold=1, splice_at=10)
    expected = stats.beta(109.5, 2058.5)
    assert stats.kstest(posterior.draws["tail_weight"].ravel(), expected.cdf)[1] > 0.001


FAMILIES = [op.Lognormal, op.Pareto, op.GPD, op.Weibull, op.Gamma, op.LogGamma, op.GAndH]


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.family)
def test_external_weight_0_excludes_and_weight_1_pools(family):
    extra = op.Truncated(TRUTH, 3).sample(25, rng=3)
    fixed = {"a": 7, "h": 0.1} if family is op.GAndH else None

    def sample_with(losses, years, **external):
        source = External(extra, exposure=8, **external) if external else None
        options = {"threshold": 3, "years": years, "external": source, "fixed": fixed, "chains": 2}
        return sample(family, losses, **options)

    assert_same_draws(sample_with(INTERNAL, 10), sample_with(INTERNAL, 10, weight=0))
    pooled, weighted = sample_with([*INTERNAL, *extra], 18), sample_with(INTERNAL, 10, weight=1)
    for first, second in zip(pooled.summary.values(), weighted.summary.values(), strict=True):
        assert abs(first.mean - second.mean) < 4 * np.hypot(first.mcse, second.mcse)


SOURCES = {
    "internal": {"data": INTERNAL, "years": 10},
    "external": {"external": External(OTHER, threshold=10, exposure=70)},
    "scenarios": {"scenarios": SCENARIOS},
}


@pytest.mark.parametrize(
    "names", [names for size in (1, 2, 3) for names in itertools.combinations(SOURCES, size)]
)
def test_any_subset_of_sources_defines_a_cell(names):
    """The simulated probability of a year with a loss ≥ 60 matches the joint draws."""
    sources = {key: value for name in names for key, value in SOURCES[name].items()}
    posterior = sample(op.Lognormal, threshold=3, **sources, draws=3000)
    assert posterior.warnings == ()
    mu, sigma, rate = (draws.ravel() for draws in posterior.draws.values())
    model = stats.lognorm(sigma, scale=np.exp(mu))
    assert 0.08 < np.median(rate * model.sf(60) / model.sf(3)) < 0.5
    expected = np.mean(1 - np.exp(-rate * model.sf(60) / model.sf(3)))
    policy = op.Insurance(deductible=60, limit=1e-6, annual_limit=1e-6)
    cell = op.Cell("cell", posterior, posterior, insurance=policy)
    with op._errors.capture_warnings():
        recovery = op.simulate(cell, years=50_000, method="plain", rng=1).expected_recovery
    assert abs(recovery.value / 1e-6 - expected) < 4 * np.sqrt(expected / 50_000)


def test_period_without_losses_informs_rate():
    posterior = sample(op.Lognormal, [], threshold=10, years=8, external=EXTERNAL)
    assert_moments(posterior, {"rate": (0.5 / 8, 0.5**0.5 / 8)})


def test_too_few_scenarios_warn():
    with pytest.warns(op.OpriskWarning, match="identify mu, sigma, rate"):
        posterior = op.sample_posterior(op.Lognormal, scenarios=SCENARIOS[0], rng=1)
    assert "default-prior" in get_kinds(posterior.warnings)


@pytest.mark.filterwarnings("ignore:the chains have not converged")
@pytest.mark.parametrize(
    ("family", "options"),
    [(op.Lognormal, {"external": EXTERNAL, "scenarios": SCENARIOS}), (op.GPD, {"splice_at": 15})],
)
def test_sequential_updates_equal_batch_posterior(family, options, tmp_path):
    options = options | {"threshold": 4}
    sample(family, INTERNAL[:28], years=8, **options).save(tmp_path / "old")
    last = op.Posterior.load(tmp_path / "old")
    empty_year = bayes.update_posterior(last, [], years=1, **SHORT_RUN)
    updated = bayes.update_posterior(empty_year, INTERNAL[28:], years=1, **SHORT_RUN)
    batch = sample(family, INTERNAL, years=10, **options)
    assert updated.left_out == batch.left_out > 0
    assert_same_draws(updated, batch)
    with raises_input_error("give years"):
        bayes.update_posterior(last, [5])


def test_sequential_count_updates_equal_batch_posterior():
    last = op.sample_posterior(op.NegativeBinomial, [3, 9, 4], rng=1)
    batch = op.sample_posterior(op.NegativeBinomial, [3, 9, 4, 0], rng=2)
    assert_same_draws(bayes.update_posterior(last, [0], rng=2), batch)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "triangular", "rectangular"])
def test_univariate_kde_cascade_approximates_exact_cascade(kernel):
    cascade = bayes.KDECascade(kernel=kernel, bandwidth="silverman", points=1000)
    options = {"threshold": 3, "external": EXTERNAL, "fixed": {"sigma": 1.2}, "years": 10}
    exact = sample(op.Lognormal, INTERNAL, **options).summary
    smoothed = sample(op.Lognormal, INTERNAL, cascade=cascade, **options).summary
    for name in ("mu", "rate"):
        assert abs(smoothed[name].mean - exact[name].mean) < 0.15 * exact[name].sd
        assert smoothed[name].sd == pytest.approx(exact[name].sd, rel=0.12)


def test_kde_cascade_supports_scenarios_and_splice():
    options = {"threshold": 3, "years": 10, "splice_at": 15, "external": EXTERNAL}
    cascade = bayes.KDECascade(bandwidth="silverman", points=500)
    for extra in ({}, {"scenarios": SCENARIOS, "fixed": {"tail_weight": 0.4}}):
        exact = sample(op.GPD, INTERNAL, **options, **extra).summary
        smoothed = sample(op.GPD, INTERNAL, cascade=cascade, **options, **extra).summary
        for name, expected in exact.items():
            assert abs(smoothed[name].mean - expected.mean) < 0.5 * expected.sd


def test_by_source_samples_each_source_separately():
    options = {"threshold": 3, "years": 10, "draws": 3000}
    posterior = sample(op.Lognormal, INTERNAL, external=EXTERNAL, scenarios=SCENARIOS, **options)
    breakdown = bayes.by_source(posterior, rng=1)
    assert list(breakdown.posteriors) == ["internal", "external", "scenarios", "all"]
    assert breakdown.warnings == ()
    assert breakdown.posteriors["all"] is posterior
    assert breakdown.posteriors["external"].frequency is None
    expected = sample(op.Lognormal, INTERNAL, **options, warmup=1000)
    assert_same_draws(breakdown.posteriors["internal"], expected)


def test_by_source_reports_omitted_source_and_prior_conflict():
    prior = {"sigma": bayes.NormalPrior(5, 0.1)}
    with pytest.warns(op.OpriskWarning, match="the prior puts sigma between"):
        posterior = sample(op.Lognormal, [12], threshold=3, external=EXTERNAL, prior=prior)
    breakdown = bayes.by_source(posterior, rng=1)
    assert "the prior puts sigma between" in breakdown.warnings[0]
    assert "internal" not in breakdown.posteriors
    assert any("no figures from the internal data alone" in text for text in breakdown.warnings)


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ({"external": External(OTHER, threshold=10, scale=5)}, None),
        ({"external": External(OTHER)}, "the internal data put .* above .* and the external"),
        (
            {"external": External(OTHER, threshold=10, exposure=10)},
            "losses a year of at least 10",
        ),
        (
            {"scenarios": Scenario(10, 50)},
            r'"at least 10 once in 50 years" is .* once in 0\.\d+ years',
        ),
    ],
)
def test_conflicting_sources_warn(sources, message):
    losses = op.Truncated(TRUTH, 3).sample(35 if message else 1500, rng=1)
    with pytest.warns(op.OpriskWarning, match=f"the sources conflict: .*{message or ''}"):
        op.sample_posterior(op.Lognormal, losses, threshold=3, years=10, **sources, rng=1)


def test_consistent_sources_rarely_warn():
    rng = np.random.default_rng(1)
    with op._errors.capture_warnings() as caught:
        for _ in range(60):
            external = External(rng.lognormal(2, 1, 300))
            op.sample_posterior(
                op.Lognormal, rng.lognormal(2, 1, 30), external=external, draws=100, rng=rng
            )
    assert len(caught) <= 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: op.sample_posterior(op.GPD, scenarios=[Scenario(100, 20), Scenario(500, 10)]),
            '"at least 500 once in 10 years" and "at least 100 once in 20 years".* above 20',
        ),
        (lambda: op.sample_posterior(op.GPD, threshold=70, scenarios=SCENARIOS), "lies below 70"),
        (lambda: op.sample_posterior(op.GPD, external=OTHER), "takes bayes.External"),
        (lambda: Scenario(10, 5, 1), "error_factor must be above 1"),
        (lambda: Scenario(10, 0), "once_in_years must be above 0"),
        (lambda: External([1], weight=1.5), "weight .* at most 1, not 1.5"),
    ],
)
def test_invalid_scenarios_and_external_sources_are_rejected(make, message):
    with raises_input_error(message):
        make()
