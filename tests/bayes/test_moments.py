"""The finiteness of predictive moments depends on the mixture, not on individual draws."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast._errors import capture_warnings
from oprisk_fast.files import load_model
from support.posteriors import (
    MODEL_FILES,
    get_kinds,
    make_losses,
    raises_input_error,
    sample_quietly,
)

FIFTEEN, HUNDREDS = (make_losses(op.Lognormal(3, 2), n) for n in (15, 400))
LIGHT = op.Lognormal(0, 0.5)


def run_and_measure(cell, measure):
    """Apply `measure` to a short run; return its value and the kinds of its warnings."""
    with capture_warnings():
        result = op.simulate(cell, years=4000, method="plain", rng=1)
    with capture_warnings() as diagnostics:
        return measure(pickle.loads(pickle.dumps(result))), get_kinds(diagnostics)


def get_mean(result):
    return result.gross.mean()


@pytest.mark.parametrize("name", ["fifteen_losses", "scenarios_alone"])
def test_log_t_of_few_losses_has_infinite_mean_and_shortfall(name):
    with capture_warnings():
        run = load_model(MODEL_FILES / f"{name}.toml").run(seed=1, years=20_000)
        assert run.result.gross.mean().value == math.inf
        assert run.result.gross.expected_shortfall(0.999).value == math.inf
        assert math.isfinite(run.result.gross.value_at_risk(0.999).value)
        assert math.isfinite(run.plug_in.gross.mean().value)
    assert any(w.kind == "infinite-moment" and "sigma" in w for w in run.result.warnings)


@pytest.mark.parametrize(("size", "sigma"), [(30, 2), (35, 1), (100, 2)])
def test_practical_order_equals_max_slope_of_log_t(size, sigma):
    losses = make_losses(op.Lognormal(3, sigma), size)
    scale = np.log(losses).std() * math.sqrt(1 + 1 / size)
    t = np.linspace(1, 20, 400)
    expected = np.max(stats.t.pdf(t, size) / stats.t.sf(t, size)) / scale
    theory, practice, _ = sample_quietly(op.Lognormal, losses)._moments[1]
    assert theory == 0
    assert practice == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (op.Lognormal(1, 1), {}),
        (op.Weibull(0.7, 3), {}),
        (op.GPD(0.1, 3), {}),
        (op.GPD(0.1, 3), {"splice_at": 1}),
        (op.Pareto(4, 1), {"threshold": 1}),
        (op.LogGamma(3, 5), {}),
        (op.Burr(3, 2, 5), {}),
        (op.GAndH(20, 3, 0.4, 0.05), {}),
    ],
    ids=lambda item: getattr(item, "family", ""),
)
def test_large_sample_gives_finite_mean_with_warning(truth, options):
    losses = make_losses(truth, 500)
    posterior = sample_quietly(type(truth), losses, **options, draws=200, warmup=100)
    estimate, warned = run_and_measure(op.Cell("a", op.Poisson(2), posterior), get_mean)
    tolerance = 4 * estimate.se + 0.03 * truth.mean()
    assert estimate.value == pytest.approx(2 * truth.mean(), abs=tolerance)
    assert "infinite-moment" in warned


@pytest.mark.parametrize(
    ("family", "options", "cap"),
    [
        (op.Lognormal, {"fixed": {"sigma": 1}}, None),
        (op.Lognormal, {"bounds": {"sigma": (0, 2)}}, None),
        (op.Lognormal, {}, 100),
        (op.GPD, {"prior": {"xi": bayes.UniformPrior(-0.4, 0.4)}}, None),
        (op.Gamma, {}, None),
        (op.InverseGaussian, {}, None),
    ],
)
def test_mixture_with_finite_mean_does_not_warn(family, options, cap):
    posterior = sample_quietly(family, make_losses(op.Lognormal(1, 0.7), 100), **options, draws=300)
    cell = op.Cell("a", op.Poisson(2), posterior, max_loss=cap)
    estimate, warned = run_and_measure(cell, get_mean)
    assert math.isfinite(estimate.se)
    assert "infinite-moment" not in warned + get_kinds(cell._list_diagnostics())


@pytest.mark.parametrize(
    ("family", "fixed", "prior", "order"),
    [
        (op.Lognormal, {"mu": 0}, bayes.NormalPrior(1, 0.4), 2.5),
        (op.Lognormal, {"sigma": 1}, bayes.GammaPrior(2, rate=0.8), 0.8),
        (op.Gamma, {"shape": 2}, bayes.InverseGammaPrior(1.5, 1), 1.5),
        (op.GPD, {"scale": 1}, bayes.UniformPrior(0, 0.8), 1.25),
        (op.Burr, {"scale": 1, "c": 2}, bayes.UniformPrior(0.3, 4), 0.6),
        (op.InverseGaussian, {"mu": 1}, bayes.GammaPrior(0.5, rate=1), 1.5),
        (op.Poisson, {}, bayes.InverseGammaPrior(1.8, 1), 1.8),
        (op.NegativeBinomial, {"mean": 3}, bayes.GammaPrior(0.5, rate=1), 1.5),
    ],
)
def test_theoretical_order_matches_closed_form(family, fixed, prior, order):
    moments = sample_quietly(family, fixed=fixed, prior=prior, draws=100)._moments
    assert min(item.theory for item in moments) == pytest.approx(order)


@pytest.mark.parametrize(
    ("terms", "finite"),
    [({}, [False, True, False]), ({"limit": 50}, [False, False, True])],
)
def test_insurance_limit_determines_which_means_are_finite(terms, finite):
    policy = op.Insurance(deductible=5, **terms)
    cell = op.Cell("a", op.Poisson(2), sample_quietly(op.Lognormal, FIFTEEN), insurance=policy)
    estimates, _ = run_and_measure(cell, lambda r: (get_mean(r), r.net.mean(), r.expected_recovery))
    assert [math.isfinite(item.value) for item in estimates] == finite


@pytest.mark.parametrize("annual_limit", [math.inf, 10])
def test_infinite_mean_count_is_bounded_only_by_annual_limit(annual_limit):
    rate = sample_quietly(op.Poisson, prior=bayes.InverseGammaPrior(0.9, 0.01))
    policy = op.Insurance(limit=1, annual_limit=annual_limit)
    cell = op.Cell("a", rate, LIGHT, insurance=policy, max_loss=3)
    estimates, _ = run_and_measure(cell, lambda r: (get_mean(r), r.net.mean(), r.expected_recovery))
    assert [math.isfinite(item.value) for item in estimates] == [False, False, annual_limit == 10]


def test_infinite_mean_propagates_to_total_ruin_and_premium():
    few, many = (
        op.Cell(f"{x.size}", op.Poisson(1), sample_quietly(op.Lognormal, x))
        for x in (FIFTEEN, HUNDREDS)
    )
    other = op.Cell("light", op.Poisson(1), LIGHT)
    assert run_and_measure([few, other], get_mean)[0].value == math.inf
    (estimate, warnings), _ = run_and_measure([many, other], lambda r: (get_mean(r), r.warnings))
    assert math.isfinite(estimate.value)
    assert [(w.kind, w.cell) for w in warnings] == [("infinite-moment", "400")]
    with capture_warnings():
        ruin = op.capital.ruin_probability(few, reserve=9, income=9, horizon=1, paths=100, rng=1)
    assert ruin.safety_loading == -1
    with raises_input_error("parameter uncertainty", "unsupported"):
        op.capital.premium(few, "expected-value", 0.1)
