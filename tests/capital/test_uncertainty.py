"""Confidence intervals of a VaR under parameter uncertainty."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.capital import parameter_uncertainty
from oprisk_fast.capital.uncertainty import replicated_var
from oprisk_fast.capital.uncertainty.ranges import upper_end_of
from oprisk_fast.fitting import replicates
from oprisk_fast.fitting.replicates import draw_frequencies, draw_severities
from support import danish
from support.error_kinds import expect_error

pytestmark = [
    pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning"),
    pytest.mark.full_ranges,
]

ONCE = op.Binomial(1, 1)
LOSSES = op.Lognormal(1, 0.8).sample(40, rng=1)
FIT = op.fit(op.Lognormal, LOSSES)


def compute_intervals(cells, **options):
    return parameter_uncertainty(op.simulate(cells, years=50_000, rng=1, **options), rng=1)


def compute_confidence(amount, level, losses=LOSSES):
    """The confidence that a lognormal's `level` quantile is below `amount`: a non-central t."""
    logs, root = np.log(losses), np.sqrt(len(losses))
    gap = (np.log(amount) - logs.mean()) / logs.std(ddof=1)
    return stats.nct.cdf(gap * root, len(losses) - 1, stats.norm.ppf(level) * root)


def is_exact(interval, confidence):
    """Within four standard errors of 400 replicates."""
    pairs = zip(vars(interval).values(), (0.025, 0.5, 0.975), strict=True)
    return all(abs(confidence(x) - p) < 4 * np.sqrt(p * (1 - p) / 400) for x, p in pairs)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "terms", [{"max_loss": 15}, {"insurance": op.Insurance(deductible=15, limit=1e6)}]
)
def test_interval_is_centred_when_no_single_loss_dominates(terms, seed):
    """A short run's VaR is off by up to a tenth there. Another rate gives a replicate other years,
    so it does not share that error unless the years are paired."""
    fit = op.fit(op.Lognormal, op.Lognormal(0, 2).sample(20_000, rng=1))
    result = op.simulate(
        op.Cell("a", op.fit(op.Poisson, [1200], years=100), fit, **terms), method="fft"
    )
    interval = parameter_uncertainty(result, rng=seed).value_at_risk(net=True)
    expected = result.net.value_at_risk(0.999).value
    assert 0.92 * expected < interval.low <= expected <= interval.high < 1.08 * expected
    assert interval.median == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_lognormal_has_exact_interval(method):
    original = compute_intervals(op.Cell("a", ONCE, FIT), method=method)
    uncertainty = pickle.loads(pickle.dumps(original))
    for level in (0.9, 0.999):
        assert is_exact(uncertainty.value_at_risk(level), partial(compute_confidence, level=level))
    assert uncertainty.method == "likelihood"
    assert (uncertainty.failed, uncertainty.infinite_mean) == (0, 0)


@pytest.mark.parametrize("family", [op.Lognormal, op.GPD, op.Weibull])
def test_interval_is_stable_under_round_off_in_fit(family):
    """They differ between processors, as do those of indexed losses."""
    first, second = (
        vars(compute_intervals(op.Cell("a", op.Poisson(4), op.fit(family, losses))).value_at_risk())
        for losses in (LOSSES, LOSSES * (1 + 1e-15))
    )
    assert second == pytest.approx(first, rel=1e-4)


def test_posterior_has_credible_interval():
    posterior = op.sample_posterior(op.Lognormal, LOSSES, rng=1)
    draws = np.exp(posterior.draws["mu"] + stats.norm.ppf(0.999) * posterior.draws["sigma"])
    uncertainty = compute_intervals(op.Cell("a", ONCE, posterior))
    assert is_exact(uncertainty.value_at_risk(), lambda x: np.mean(draws <= x))
    assert uncertainty.method == "posterior"


def test_cells_sharing_fit_share_uncertainty_gross_and_net():
    cells = [op.Cell(n, ONCE, FIT, insurance=op.Insurance(recovery_rate=0.5)) for n in "ab"]
    uncertainty = compute_intervals(cells, dependence=op.Dependence("comonotonic"))
    assert is_exact(uncertainty.value_at_risk(), lambda x: compute_confidence(x / 2, 0.999))
    assert is_exact(uncertainty.value_at_risk(net=True), lambda x: compute_confidence(x, 0.999))
    assert is_exact(uncertainty.capital(), lambda x: compute_confidence(x / 1.6, 0.999))
    assert is_exact(uncertainty.value_at_risk(cell="b"), lambda x: compute_confidence(x, 0.999))


def test_fixed_cell_has_no_interval_or_importance():
    fixed_cell = op.Cell("given", op.Poisson(2), op.Lognormal(1, 0.8))
    assert compute_intervals(fixed_cell) is None
    uncertainty = compute_intervals([fixed_cell, op.Cell("fitted", ONCE, FIT)])
    assert uncertainty.value_at_risk(cell="given") is None
    assert uncertainty.importance() == pytest.approx({"given": 0, "fitted": 1})
    with expect_error(r"reach to the level 0\.9999"):
        uncertainty.capital(0.999999)


def test_high_rate_is_split_in_each_replicate():
    """With 10⁵ losses a year the VaR follows the mean, so it has the rate's uncertainty."""
    counted = op.fit(op.Poisson, [10], years=1e-4)
    replicated_vars = replicated_var(op.Cell("a", counted, op.Weibull(1, 1)), 0.999, 40, rng=1)
    rates = (replicated_vars - 3.09 * np.sqrt(2 * replicated_vars)) / 1e4
    assert stats.kstest(rates, stats.gamma(10.5).cdf).pvalue > 1e-3


def test_overdispersed_counts_give_t_interval_of_mean():
    counts = op.NegativeBinomial(400, 100).sample(8, rng=1)
    draws = draw_frequencies(op.fit(op.NegativeBinomial, counts), 20_000, np.random.default_rng(1))
    expected = stats.t.interval(0.95, 7, counts.mean(), stats.sem(counts))
    assert np.quantile(draws.mean(), [0.025, 0.975]) == pytest.approx(
        expected, abs=0.25 * stats.sem(counts)
    )


def test_splice_varies_body_weight_and_automatic_point():
    rng, losses = np.random.default_rng(1), danish.LOSSES[::4]
    fixed, chosen = (
        op.fit(op.Spliced, losses, threshold=1, splice_at=point) for point in (5, "auto")
    )
    batches = [batch for _, batch in draw_severities(fixed, 400, rng).batches]
    body = losses[losses <= 5]
    assert np.std([b.body.mean() for b in batches]) == pytest.approx(stats.sem(body), rel=0.45)
    weights = np.concatenate([batch.tail_weight for batch in batches])
    assert weights.std() == pytest.approx(fixed.se["tail_weight"], rel=0.15)
    assert len({batch.splice_at for _, batch in draw_severities(chosen, 5, rng).batches}) > 2


def test_dirichlet_process_interval_matches_band():
    process = op.bayes.DirichletProcess(op.Lognormal(1, 0.8), 20, LOSSES)
    interval = compute_intervals(op.Cell("a", ONCE, process)).value_at_risk(0.8)
    # At each end of the range, the band of the distribution function just reaches the level.
    assert process.band(interval.low)[1] == pytest.approx(0.8, abs=0.06)
    assert process.band(interval.high)[0] == pytest.approx(0.8, abs=0.06)


def test_failed_refits_and_infinite_means_are_counted(monkeypatch):
    heavy = op.fit(op.Pareto, op.Pareto(1.1, 1).sample(30, rng=2), threshold=1)
    share = stats.gamma.cdf(1, 30, scale=heavy.parameters["alpha"] / 30)
    uncertainty = compute_intervals(op.Cell("a", ONCE, heavy))
    assert abs(uncertainty.infinite_mean - 400 * share) < 4 * np.sqrt(400 * share * (1 - share))

    mixture = op.fit(op.Mixture, LOSSES)
    monkeypatch.setattr(replicates, "draw_data", lambda *_: np.ones(40))
    with pytest.warns(op.OpriskWarning, match=r"cell 'a': 100 replicate\(s\) could not be fitted"):
        assert compute_intervals(op.Cell("a", ONCE, mixture)).failed == 100


def test_intervals_deduct_shared_limit_once():
    """The two cells have the same loss, so in a bad year each gets half of the annual limit."""
    cells = [op.Cell(name, ONCE, FIT) for name in "ab"]
    policy, dependence = op.Policy("both", annual_limit=6), op.Dependence("comonotonic")
    uncertainty = compute_intervals(cells, policies=policy, dependence=dependence)
    net = uncertainty.value_at_risk(net=True)
    assert is_exact(net, lambda x: compute_confidence((x + 6) / 2, 0.999))
    cell_net = uncertainty.value_at_risk(net=True, cell="a")
    assert is_exact(cell_net, lambda x: compute_confidence(x + 3, 0.999))
    assert uncertainty.capital() == net != uncertainty.value_at_risk()


@pytest.mark.parametrize("others", [[], [op.Cell("b", ONCE, op.Lognormal(-9, 0.1))]])
def test_intervals_include_reinstatement_premium(others):
    terms = {"limit": 15, "reinstatements": 1, "reinstatement_premium": 1, "premium": 5}
    policy = op.Policy("a", cells="a", **terms)
    uncertainty = compute_intervals([op.Cell("a", ONCE, FIT), *others], policies=policy)
    for cell in (None, "a"):
        interval = uncertainty.value_at_risk(net=True, cell=cell)
        assert is_exact(interval, lambda x: compute_confidence(x + 10, 0.999))


def test_letter_value_replicates_centre_on_estimate():
    """The likelihood of these losses peaks at h = 0, far from the letter values' estimate."""
    fit = op.fit(op.GAndH, danish.LOSSES)
    [(_, batch)] = draw_severities(fit, 400, np.random.default_rng(1)).batches
    assert np.median(batch.h) == pytest.approx(fit.parameters["h"], abs=fit.se["h"] / 2)
    assert batch.g.std() == pytest.approx(fit.se["g"], rel=0.2)
    result = op.simulate(op.Cell("a", op.Poisson(197), fit), years=50_000, rng=1)
    uncertainty = parameter_uncertainty(result, rng=1)
    assert uncertainty.capital().low < result.capital() < uncertainty.capital().high
    assert not uncertainty.warnings


def test_matched_letter_values_ignore_largest_loss():
    losses = np.sort(op.Truncated(op.GAndH(10, 3, 0.8, 0.2), 8).sample(300, rng=1))
    ends = []
    for sample in (losses, np.append(losses[:-1], 1000 * losses[-1])):
        fit = op.fit(op.GAndH, sample, threshold=8)
        [(_, batch)] = draw_severities(fit, 400, np.random.default_rng(1)).batches
        ends.append(np.quantile(batch.severity.h, [0.1, 0.9]))
    assert ends[1] == pytest.approx(ends[0], abs=0.04)


@pytest.mark.parametrize("method", ["pwm", "moments"])
def test_moment_replicates_match_estimator_spread(method):
    """With a tail that ends, they are far less precise than the likelihood."""
    fit = op.fit(op.GPD, op.GPD(-0.45, 2, 1).sample(5000, rng=1), threshold=1, method=method)
    [(_, batch)] = draw_severities(fit, 400, np.random.default_rng(1)).batches
    for name in ("xi", "scale"):
        drawn = getattr(batch, name)
        assert drawn.mean() == pytest.approx(fit.parameters[name], abs=fit.se[name] / 4)
        assert drawn.std() == pytest.approx(fit.se[name], rel=0.15)


@pytest.mark.parametrize(
    ("mu", "pattern"), [(3, "above its own.*too high"), (-1, "below.*too low")]
)
def test_estimate_outside_interval_warns(mu, pattern):
    cell = op.Cell("a", ONCE, replace(FIT, distribution=op.Lognormal(mu, 0.8)))
    with pytest.warns(op.OpriskWarning, match=f"cell 'a': the VaR at 99.9%, .* lies {pattern}"):
        uncertainty = compute_intervals(cell)
    assert [(w.kind, w.cell) for w in uncertainty.warnings] == [("estimator-bias", "a")]
    other = op.Cell("b", ONCE, op.Lognormal(-9, 0.1), insurance=op.Insurance(limit=1))
    total, cell_warning = compute_intervals([cell, other]).warnings
    assert total.startswith("the total: the capital at 99.9%")
    assert cell_warning.cell == "a"


def test_upper_bound_error_contains_exact_value():
    uncertainty = compute_intervals(op.Cell("a", ONCE, FIT))
    end = upper_end_of(uncertainty, 0.999)
    assert end.median == uncertainty.capital().high
    assert 0.93 < compute_confidence(end.low, 0.999) < 0.975 < compute_confidence(end.high, 0.999)
