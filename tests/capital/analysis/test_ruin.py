import math

import joblib
import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.analysis.ruin import ruin_probability
from support.draws import Draws
from support.error_kinds import expect_error

CELL = op.Cell("a", op.Poisson(4), op.Lognormal(0, 1))


def assert_near(estimate, expected):
    assert 0 < estimate.se < 0.05 * expected
    assert abs(estimate.value - expected) < 4 * estimate.se


def compute_exceedance(cells, amount):
    return op.simulate(cells, method="fft").net.exceedance_probability(amount).value


def test_fractional_horizon_matches_fft():
    ruin = ruin_probability(CELL, reserve=8, income=7, horizon=2.5, rng=1)
    scaled = op.Cell("a", op.Poisson(10), CELL.severity)
    assert_near(ruin.at_horizon, compute_exceedance(scaled, 25.5))
    assert ruin.safety_loading == pytest.approx(7 / (4 * math.exp(0.5)) - 1)


def test_zero_reserve_matches_ballot_theorem():
    cells = [
        op.Cell("a", op.NegativeBinomial(3, 2), op.Lognormal(0, 1)),
        op.Cell("b", op.Binomial(5, 0.3), op.Gamma(2, 2)),
    ]
    loss = op.simulate(cells, method="fft").gross
    # P(no ruin) = E[(1 - L/c)+] wherever the times of the losses are exchangeable.
    expected = (loss.mean().value - loss.upper_partial_moment(20).value) / 20
    ruin = ruin_probability(cells, reserve=0, income=20, horizon=1, rng=2)
    assert_near(ruin.within_horizon, expected)


def test_insurance_applies_all_terms():
    policy = op.Insurance(
        deductible=1, limit=5, annual_deductible=1, annual_limit=6, default_probability=0.3
    )
    cell = op.Cell("a", CELL.frequency, CELL.severity, insurance=policy)
    second_year = op.Cell("b", CELL.frequency, CELL.severity, insurance=policy)
    two_years = op.simulate([cell, second_year], method="plain", years=2_000_000, rng=3).net
    ruin = ruin_probability(cell, reserve=5, income=6, horizon=2, rng=4)
    assert_near(ruin.at_horizon, two_years.exceedance_probability(17).value)
    assert ruin.safety_loading == pytest.approx(12 / two_years.mean().value - 1, abs=0.01)


def test_path_uses_one_joint_posterior_draw():
    rates, mus = np.array([3.0, 5.0]), np.array([0.0, 0.5])
    draws = Draws(op.Poisson._make_batch(rate=rates), op.Lognormal._make_batch(mu=mus, sigma=0.5))
    parts = zip(rates, mus, strict=True)
    cells = [op.Cell("a", op.Poisson(4 * rate), op.Lognormal(mu, 0.5)) for rate, mu in parts]
    expected = np.mean([compute_exceedance(cell, 34) for cell in cells])
    ruin = ruin_probability(op.Cell("a", draws, draws), reserve=30, income=1, horizon=4, rng=5)
    assert_near(ruin.at_horizon, expected)


def test_seed_gives_same_result_for_any_jobs_and_backend(monkeypatch):
    monkeypatch.setattr("oprisk_fast.capital.analysis.ruin._BLOCK_STEPS", 20_000)

    def run(n_jobs):
        terms = {"reserve": 10, "income": 7, "horizon": 20, "paths": 2000}
        return ruin_probability(CELL, **terms, rng=6, n_jobs=n_jobs)

    serial = run(1)
    assert run(2) == run(7) == serial
    with joblib.parallel_config("loky"):
        assert run(2) == serial


def test_no_observed_ruin_gives_interval_and_warning():
    with pytest.warns(op.OpriskWarning, match="only 0 of 1,000 paths"):
        ruin = ruin_probability(CELL, reserve=1e6, income=7, horizon=1, paths=1000, rng=1)
    assert ruin.within_horizon.high == pytest.approx(1 - 0.025**0.001)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reserve": -1}, "reserve"),
        ({"horizon": math.inf}, "horizon"),
        ({"paths": 0}, "paths"),
        ({"horizon": 1e9}, "limits are"),
    ],
)
def test_invalid_input_names_parameter(change, message):
    with expect_error(message, kind="too-large" if "limits" in message else "bad-input"):
        ruin_probability(CELL, **{"reserve": 1, "income": 1, "horizon": 1} | change)
