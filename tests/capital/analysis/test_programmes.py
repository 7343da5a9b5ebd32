"""Programmes priced on one set of years, against plain NumPy, FFT and whole runs."""

import math
from dataclasses import replace

import joblib
import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital import Policy, price_programmes
from oprisk_fast.capital.paired import paired_years
from oprisk_fast.capital.paired.pricing import efficient
from support.error_kinds import expect_error
from support.models import near
from support.reference_years import ReferenceYears, estimate_mean, estimate_quantile, is_consistent

PARAMETERS = {"fraud": (3, 1, 1.3), "theft": (2, 1.5, 1), "fire": (1, 2, 0.8)}
CELLS = [op.Cell(x, op.Poisson(n), op.Lognormal(*rest)) for x, (n, *rest) in PARAMETERS.items()]
CRIME = Policy("crime", cells=["fraud", "theft"], deductible=10, limit=40, premium=8)
OFFERS = {
    "shared limit": [replace(CRIME, annual_limit=50)],
    "reinstated": [replace(CRIME, reinstatements=1, reinstatement_premium=1)],
    "contested": [replace(CRIME, recovery_probability=0.7)],
    "franchise": [replace(CRIME, franchise=True, annual_deductible=30)],
    "from the ground": [Policy("all", limit=6, annual_limit=30, premium=20)],
    "stop loss": [Policy("all", annual_deductible=100, annual_limit=50, premium=2)],
    "tower": [
        replace(CRIME, share=0.6),
        replace(CRIME, name="second", share=0.3, annual_limit=20),
        Policy("top", deductible=50, premium=5),
    ],
}
FRAUD = op.Cell("fraud", op.Poisson(60), op.Lognormal(0, 1.5))


def solve_by_fft(cell, level=0.999, **terms):
    covered = replace(cell, insurance=[*cell.insurance, op.Insurance(**terms)] if terms else ())
    result = op.simulate(covered, method="fft")
    return result.net.value_at_risk(level).value, result.expected_recovery.value


@pytest.mark.parametrize(
    ("correlation", "dependence"),
    [
        (None, None),
        (0.5, op.Dependence("t", correlation=0.5, df=4)),
        (1, op.Dependence("comonotonic")),
    ],
)
def test_every_term_matches_numpy(correlation, dependence):
    reference = ReferenceYears(PARAMETERS, correlation, 200_000)
    priced = price_programmes(CELLS, OFFERS, dependence=dependence, level=0.98, years=2**15, rng=1)
    gross_var = estimate_quantile(reference.gross, 0.98)
    assert is_consistent(priced.gross_var, gross_var)
    for name, policies in OFFERS.items():
        net, paid = reference.settle(policies)
        assert is_consistent(priced[name].net_var, estimate_quantile(net, 0.98)), name
        assert is_consistent(priced[name].expected_recovery, estimate_mean(paid)), name
        assert not is_consistent(priced[name].net_var, gross_var), name


def test_split_cell_with_insurance_matches_fft():
    cell = replace(FRAUD, insurance=op.Insurance(deductible=400, limit=300))
    layers = {"a": {"deductible": 20, "limit": 100}, "b": {"deductible": 21, "limit": 100}}
    offers = {name: Policy("crime", **terms) for name, terms in layers.items()}
    priced = price_programmes(cell, offers, relief_cap=0.3, rng=1)
    before, base_recovery = solve_by_fft(FRAUD, deductible=400, limit=300)
    (a, paid), (b, _) = (solve_by_fft(cell, **terms) for terms in layers.values())
    floor = 0.7 * solve_by_fft(FRAUD)[0]
    assert a < floor < before
    assert near(priced["a"].net_var, a)
    assert near(priced["a"].expected_recovery, paid - base_recovery)
    assert near(priced["a"].relief_before_cap, before - a)
    assert near(priced["a"].capital, floor)
    assert near(priced["a"].relief, before - floor)
    assert priced.difference("a", "b").value == 0

    step = price_programmes(cell, offers, relief_cap=1, rng=1).difference("b", "a")
    assert near(step, b - a)
    assert step.se < priced["a"].net_var.se / 10


def test_posterior_is_priced_as_mixed_count():
    prior = {"rate": op.bayes.GammaPrior(2, rate=1)}
    rates = op.sample_posterior(op.Poisson, [3, 5], prior=prior, rng=1)
    cell, terms = op.Cell("a", rates, op.Weibull(1, 1)), {"deductible": 1, "limit": 2}
    (programme,) = price_programmes(cell, [Policy("a", **terms)], years=2**15, rng=1).values()
    var, paid = solve_by_fft(replace(cell, frequency=op.NegativeBinomial(10 / 3, 10)), **terms)
    assert near(programme.net_var, var)
    assert near(programme.expected_recovery, paid)


def test_rare_layer_of_minor_cell_has_precise_recovery():
    minor = op.Cell("minor", op.Poisson(0.1), op.Lognormal(0, 1))
    policy = Policy("rare", cells="minor", deductible=30, limit=10, annual_limit=10)
    (programme,) = price_programmes([*CELLS, minor], [policy], years=2**13, rng=1).values()
    paid = 0.1 * (minor.severity.limited_mean(40) - minor.severity.limited_mean(30))
    assert near(programme.expected_recovery, paid)
    assert programme.expected_recovery.se < 0.05 * paid  # plain years would see it 0.3 times


def price_briefly(cells=CELLS, programmes=OFFERS, **options):
    return price_programmes(cells, programmes, level=0.98, years=4096, rng=1, **options)


def test_any_jobs_and_backend_give_same_bits():
    serial = dict(price_briefly())
    assert dict(price_briefly(n_jobs=3)) == serial
    with joblib.parallel_config("multiprocessing"):
        assert dict(price_briefly(n_jobs=2)) == serial


def test_uncached_losses_are_redrawn(monkeypatch):
    cached = price_briefly([*CELLS[1:], FRAUD]).to_pandas()
    monkeypatch.setattr(paired_years, "_KEPT_LOSSES", 0)
    drawn = price_briefly([*CELLS[1:], FRAUD]).to_pandas()
    assert drawn.to_numpy(float) == pytest.approx(cached.to_numpy(float), rel=1e-9, abs=1e-9)


def test_default_years_ignore_policy_names():
    priced = price_briefly(CELLS, [replace(CRIME, name=x, recovery_probability=0.5) for x in "ab"])
    assert priced["1"].relief_before_cap == priced["2"].relief_before_cap


def test_empty_programme_is_free_and_unpriced_one_is_not():
    priced = price_briefly(programmes={"none": [], "open": replace(CRIME, premium=None), **OFFERS})
    assert (priced["none"].premium, priced["none"].relief_before_cap) == (
        0,
        op.Estimate(0, 0, 0, 0),
    )
    assert (priced["open"].premium, priced["open"].efficient) == (None, False)
    assert priced["tower"].premium == 21
    assert [item.name for item in priced.efficient] == ["stop loss"]
    assert "stop loss" in priced._repr_html_()


def test_efficient_programmes_are_undominated():
    premiums, reliefs = np.random.default_rng(1).integers(-1, 12, (2, 60))
    dominated = [
        r <= 0 or ((premiums <= p) & (reliefs >= r) & ((premiums < p) | (reliefs > r))).any()
        for p, r in zip(premiums, reliefs, strict=True)
    ]
    assert efficient(premiums.tolist(), reliefs.tolist(), 0) == [not x for x in dominated]


@pytest.mark.parametrize(("alpha", "kind"), [(0.3, "infinite-moment"), (1.5, "no-standard-error")])
def test_unlimited_cover_of_heavy_tail_warns(alpha, kind):
    cell = op.Cell("a", op.Poisson(3), op.Pareto(alpha, 1))
    offers = [Policy("a", deductible=5), Policy("a", deductible=5, annual_limit=9)]
    with pytest.warns(op.OpriskWarning) as caught:
        priced = price_programmes(cell, offers, level=0.99, years=2**15, rng=1)
    assert any("programme '1': the expected recovery" in str(item.message) for item in caught)
    assert {warning.kind for warning in priced.warnings} == {kind}
    assert math.isnan(priced["1"].expected_recovery.se)
    assert math.isinf(priced["1"].expected_recovery.value) == (alpha < 1)
    assert near(priced["1"].net_var, solve_by_fft(replace(cell, max_loss=5), 0.99)[0])
    assert priced["2"].expected_recovery.se > 0


def test_rarely_exceeded_annual_deductible_warns():
    with pytest.warns(op.OpriskWarning, match="fewer than 100 years"):
        price_briefly(programmes=[replace(CRIME, annual_deductible=400)])


@pytest.mark.parametrize(
    ("programmes", "message"),
    [
        ([], "programmes is empty"),
        (CRIME, "programmes must be lists of policies"),
        ({3: CRIME}, "name must be text"),
        ({"a": [op.Insurance()]}, "programme 'a': policies must be a Policy"),
        ([CRIME, replace(CRIME, cells="frau")], "programme '2': policy 'crime': no cell is named"),
        ([[CRIME, replace(CRIME, name="b")]], "programme '1': insurance layers overlap"),
    ],
)
def test_invalid_programmes_are_named(programmes, message):
    with expect_error(message):
        price_briefly(programmes=programmes)
