import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from support.error_kinds import expect_error
from support.models import EXPONENTIAL, SumOfExponentials


def is_accurate(estimate, expected):
    slack = 1e-10 * expected
    narrow = estimate.high - estimate.low <= 4e-4 * expected
    return narrow and estimate.low - slack <= expected <= estimate.high + slack


def compute_payment(policy, claims):
    due = np.clip(claims - policy.annual_deductible, 0, policy.annual_limit)
    return policy.recovery_rate * due


def test_ground_up_policy_transforms_gross_loss():
    policy = op.Insurance(annual_deductible=12, annual_limit=6, default_probability=0.25)
    result = op.simulate(op.Cell("a", op.Poisson(10), EXPONENTIAL, insurance=policy), method="fft")
    gross = SumOfExponentials(stats.poisson(10))
    paid = 0.75 * (gross.stop_loss(12) - gross.stop_loss(18))
    assert is_accurate(result.expected_recovery, paid)
    assert is_accurate(result.net.mean(), 10 - paid)
    tail = 0.75 * gross.sf(26) + 0.25 * gross.sf(20)
    assert is_accurate(result.net.exceedance_probability(20), tail)
    excess = 0.75 * gross.stop_loss(26) + 0.25 * gross.stop_loss(20)
    assert is_accurate(result.net.upper_partial_moment(20), excess)
    assert result.net.value_at_risk(0.8).value == 12


def test_net_is_zero_until_annual_limit_is_exhausted():
    cell = op.Cell("a", op.Poisson(100), EXPONENTIAL, insurance=op.Insurance(annual_limit=125))
    net = pickle.loads(pickle.dumps(op.simulate(cell, method="fft"))).net
    gross = SumOfExponentials(stats.poisson(100))
    assert is_accurate(net.exceedance_probability(0), gross.sf(125))
    assert net.value_at_risk(0.9).value == 0
    assert is_accurate(net.expected_shortfall(0.999), gross.expected_shortfall(0.999) - 125)


def test_integer_amounts_match_enumeration():
    policy = op.Insurance(deductible=1, limit=5, annual_deductible=2, annual_limit=7)
    amounts = [1, 2, 2, 5, 9]
    cell = op.Cell("a", op.Binomial(4, 0.5), op.Empirical(amounts), insurance=policy)
    years = np.array(list(itertools.product([0] * 5 + amounts, repeat=4)))
    nets = np.sort(years.sum(1) - compute_payment(policy, np.clip(years - 1, 0, 5).sum(1)))
    net = op.simulate(cell, method="fft").net
    assert net.value_at_risk(0.99).value == nets[9899]
    assert net.expected_shortfall(0.99).value == pytest.approx(nets[9900:].mean())
    assert net.exceedance_probability(6).value == pytest.approx((nets > 6).mean())
    assert net.std().value == pytest.approx(nets.std())


def simulate_net(rng, counts, draw, policies):
    year = np.repeat(np.arange(counts.size), counts)
    losses = draw(year.size)
    net = np.bincount(year, losses, counts.size)
    for policy in policies:
        claims = np.bincount(
            year, np.clip(losses - policy.deductible, 0, policy.limit), counts.size
        )
        is_solvent = rng.random(counts.size) >= policy.default_probability
        net -= compute_payment(policy, claims) * is_solvent
    return net


def test_layer_tower_and_total_match_numpy():
    tower = [
        op.Insurance(deductible=2, limit=2, default_probability=0.3),
        op.Insurance(deductible=5, limit=4, annual_deductible=1, recovery_rate=0.8),
        op.Insurance(deductible=12, limit=9, annual_limit=6, default_probability=0.1),
    ]
    first = [op.Insurance(limit=3, annual_limit=4)]
    cells = [
        op.Cell("a", op.NegativeBinomial(1, 4), op.Lognormal(0.5, 1), insurance=tower),
        op.Cell("b", op.Poisson(2), op.Gamma(2, 1), insurance=first),
    ]
    rng, years = np.random.default_rng(1), 10**6
    counts = rng.negative_binomial(4, 0.8, years), rng.poisson(2, years)
    total = simulate_net(rng, counts[0], lambda n: rng.lognormal(0.5, 1, n), tower)
    total += simulate_net(rng, counts[1], lambda n: rng.gamma(2, 1, n), first)
    net = op.simulate(cells, method="fft").net
    var = net.value_at_risk(0.99).value
    for actual, sample in [
        (0.01, total > var),
        (net.expected_shortfall(0.99).value, var + np.maximum(total - var, 0) / 0.01),
        (net.mean().value, total),
        (net.exceedance_probability(0).value, total > 1e-12),
    ]:
        assert abs(actual - sample.mean()) < 4 * stats.sem(sample)


def test_unlimited_policy_makes_net_mean_finite():
    policy = op.Insurance(deductible=2, annual_deductible=3)
    cell = op.Cell("a", op.Binomial(1, 1), op.Pareto(0.5, 1), insurance=policy)
    with pytest.warns(op.OpriskWarning, match="expected recovery is infinite"):
        net = op.simulate(cell, method="fft").net
    assert is_accurate(net.mean(), 2 * math.sqrt(5) - 1)
    assert net.value_at_risk(0.999).value == 5


def test_fft_rejects_too_many_losses_in_layer():
    policy = op.Insurance(deductible=1, limit=1, annual_limit=50)
    cell = op.Cell("a", op.Poisson(1e4), EXPONENTIAL, insurance=policy)
    with expect_error("annual terms of policy 1 in cell 'a': 3,679 losses", kind="unsupported"):
        op.simulate(cell, method="fft")
    assert op.capital.premium(cell, "expected-value", 0, layer=policy) == pytest.approx(50)
