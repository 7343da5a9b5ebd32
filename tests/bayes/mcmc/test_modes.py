"""Posteriors with several modes, gaps and bounds, under every sampler."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast._errors import capture_warnings
from oprisk_fast.bayes.mcmc import chains
from oprisk_fast.files import load_model
from support import generated_posteriors as generated
from support.posteriors import (
    MODEL_FILES,
    SAMPLERS,
    assert_moments,
    get_kinds,
    make_losses,
    raises_input_error,
    sample_quietly,
)

LOSSES = np.loadtxt(MODEL_FILES / "gpd_losses.csv", skiprows=1)
GAP = {"xi": bayes.HistogramPrior([0.1, 0.35, 0.7, 0.9], [50, 0, 50])}


def sample_gpd(prior, **options):
    return sample_quietly(op.GPD, LOSSES, threshold=10, prior=prior, **options)


def assert_share(inside, expected):
    batches = inside.reshape(20, -1).mean(axis=1)
    assert abs(batches.mean() - expected) < 4 * batches.std(ddof=1) / np.sqrt(20) < 0.1


@pytest.fixture(scope="module")
def upper_share():
    """P(xi > 0.5) on a grid, with the scale's prior of 1/scale."""
    middles, scale = (np.arange(40) + 0.5) / 40, np.geomspace(4, 14, 40)[:, None]
    xi = np.append(0.1 + 0.25 * middles, 0.7 + 0.2 * middles)
    logs = stats.genpareto.logpdf(LOSSES, xi[:, None, None], 10, scale).sum(axis=-1)
    return special.softmax(logs)[xi > 0.5].sum()


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_samplers_weight_modes_on_both_sides_of_gap(sampler, upper_share):
    posterior = sample_gpd(GAP, method=SAMPLERS[sampler])
    assert upper_share == pytest.approx(0.54, abs=0.01)
    assert_share(posterior.draws["xi"] > 0.5, upper_share)
    assert get_kinds(posterior.warnings) == ["prior-bound"]


def test_var_of_bimodal_posterior_matches_grid_and_fft():
    with capture_warnings():
        (cell,) = load_model(MODEL_FILES / "two_modes.toml").cells(seed=2)
        var = op.simulate(cell, years=50_000, rng=2).gross.value_at_risk(0.999)
    assert abs(var.value - 16_356) < 4 * var.se < 2500


def test_start_on_bound_or_in_gap_moves_into_support():
    with capture_warnings():
        (cell,) = load_model(MODEL_FILES / "guess_on_a_wall.toml").cells(seed=1)
    assert cell.severity.summary["xi"].r_hat < 1.01
    narrow = {"xi": bayes.HistogramPrior([0.1, 0.10001, 0.9, 0.90001], [1, 0, 1])}
    posterior = sample_gpd(narrow, start={"scale": 8}, draws=200)
    assert posterior.draws["xi"].min() > 0.9
    with raises_input_error(r"the start, xi = 0\.5, .* outside the support"):
        sample_gpd(GAP, start={"xi": 0.5})


def test_gibbs_moves_combine_with_mode_jumps():
    """Sigma keeps its known conditional, while mu has two modes."""
    losses = make_losses(op.Lognormal(0, 1), 60)
    prior = {"mu": bayes.HistogramPrior([-1, -0.6, 0.62, 1], [1, 0, 1])}
    posterior = sample_quietly(op.Lognormal, losses, prior=prior, method="gibbs")
    mu = np.append(np.linspace(-1, -0.6, 4000), np.linspace(0.62, 1, 4000))
    squares = np.square(np.log(losses) - mu[:, None]).sum(axis=1)
    weights = special.softmax(-30.5 * np.log(squares))
    assert_share(posterior.draws["mu"] > 0, weights[mu > 0].sum())
    mean = weights @ np.sqrt(squares / 2) * special.poch(30.5, -0.5)
    assert_moments(posterior, {"sigma": (mean, np.sqrt(weights @ squares / 59 - mean**2))})
    assert posterior.summary["sigma"].acceptance == 1


@pytest.mark.parametrize("method", ["auto", "mh"])
def test_mode_search_finds_second_mode_of_user_density(method):
    def log_density(x):
        if abs(x[0]) > 20:
            raise OverflowError("outside the region that the chains visit")
        return np.logaddexp(-8 * (x[0] + 3) ** 2, np.log(3) - 8 * (x[0] - 3) ** 2)

    posterior = sample_quietly(log_density, start=[-3], method=method, draws=500, warmup=100)
    assert_share(posterior.draws["x0"] > 0, 0.75)


def test_mode_search_warns_on_too_many_modes():
    edges = (np.arange(60)[:, None] + [1, 1.001]).ravel()
    prior = bayes.HistogramPrior(edges, np.resize([1, 0], 119))
    posterior = sample_quietly(op.Poisson, prior=prior, draws=100)
    assert any(w.kind == "convergence" and "separate modes" in w for w in posterior.warnings)


@pytest.mark.parametrize("method", ["auto", "mh"])
def test_mass_at_bound_of_default_prior_warns(method):
    posterior = sample_quietly(op.GPD, make_losses(op.GPD(-0.8, 1), 1000), method=method)
    (warning,) = (w for w in posterior.warnings if w.kind == "prior-bound")
    assert "xi is concentrated at -0.5," in warning
    assert float(warning.split("median is ")[1].split(". ")[0]) == pytest.approx(-0.8, abs=0.05)


@pytest.mark.parametrize(
    ("options", "should_warn"),
    [
        ({"bounds": {"sigma": (None, 1)}}, True),
        ({"prior": {"mu": bayes.UniformPrior(3.5, 9)}}, True),
        ({"years": 10, "bounds": {"rate": (20, None)}}, True),
        ({"bounds": {"sigma": (None, 1.5)}}, False),
        ({"prior": {"mu": bayes.UniformPrior(0, 9)}}, False),
    ],
)
def test_bound_warns_only_if_data_conflict_with_it(options, should_warn):
    losses = make_losses(op.Lognormal(3, 1.5), 100)
    posterior = sample_quietly(op.Lognormal, losses, **options, draws=300)
    assert ("prior-bound" in get_kinds(posterior.warnings)) == should_warn


def test_prior_with_mode_at_its_bound_does_not_warn():
    priors = {"xi": bayes.GammaPrior(1, rate=4), "scale": bayes.LognormalPrior(0, 1)}
    assert not sample_quietly(op.GPD, prior=priors).warnings


@settings(max_examples=4, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_samplers_match_grid_under_generated_priors(seed):
    case = generated.generate_random_case(seed)
    for name, method in SAMPLERS.items():
        score, warned = generated.compute_max_score(case, method, seed, 1000)
        assert score < generated.LIMIT or warned, name


def test_grid_comparison_fails_without_mode_search(monkeypatch):
    case = generated.generate_random_case(1)
    score, warned = generated.compute_max_score(case, "mh", 1, 1000)
    assert score < generated.LIMIT
    assert not warned
    monkeypatch.setattr(chains, "find_modes", lambda *_: None)
    assert generated.compute_max_score(case, "mh", 1, 1000)[0] > generated.LIMIT
