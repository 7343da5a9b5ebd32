from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import oprisk_fast as op
from oprisk_fast.capital.lattice import copula_total
from support.error_kinds import expect_error
from support.models import EXPONENTIAL

CELLS = [
    op.Cell("a", op.Poisson(5), op.Lognormal(0, 1)),
    op.Cell("b", op.Poisson(2), op.Gamma(2, 3)),
]
COPULAS = {
    "gaussian": op.Dependence("gaussian", correlation=0.5**0.5),
    "t": op.Dependence("t", correlation=0.5**0.5, df=4),
    **{name: op.Dependence(name, tau=0.5) for name in ("gumbel", "clayton", "frank")},
}


@pytest.fixture(autouse=True)
def limit_draws(monkeypatch):
    monkeypatch.setattr(copula_total, "_MAX_YEARS", 2**15)


def compute_joint_tail(copula, s):
    """P(two cells both exceed their 1 − `s` quantiles), at a Kendall's tau of 0.5."""
    if copula == "clayton":
        return (2 * s**-2 - 1) ** -0.5
    if copula == "gumbel":
        return 2 * s - 1 + (1 - s) ** np.sqrt(2)
    if copula == "frank":
        return -np.log1p(np.expm1(-5.736283 * s) ** 2 / np.expm1(-5.736283)) / 5.736283
    shape, df = [[1, 0.5**0.5], [0.5**0.5, 1]], 4 if copula == "t" else 1e9
    edge = np.full(2, special.stdtrit(df, s))
    return stats.multivariate_t.cdf(edge, shape=shape, df=df, maxpts=10**5, random_state=1)


@pytest.mark.parametrize("copula", COPULAS)
def test_weighted_draws_match_closed_form_copula(copula):
    draws = copula_total._CopulaSampler(COPULAS[copula], np.array([0.2, 0.3, 0.5]), 1e-3)
    tails, weights = draws.draw(np.random.default_rng(1), 50_000)
    for s in (0.6, 0.01):
        joint = compute_joint_tail(copula, s)
        for hits, expected in [(tails[1] < s, s), (tails[::2].max(0) < s, joint)]:
            assert abs(np.mean(hits * weights) - expected) < 4 * stats.sem(hits * weights)


def test_interval_contains_total_of_independent_cells():
    expected = op.simulate(CELLS, method="fft").gross.value_at_risk(0.999).value
    independence = op.Dependence("gaussian", correlation=0)
    total = copula_total.estimate_total_var(CELLS, independence, 1e-3, net=False)
    low, high = total.get_interval(4)
    assert 0.96 * expected < low < expected < high < 1.04 * expected


def test_comonotonic_quantiles_add_gross_and_net():
    policy = op.Insurance(annual_deductible=1, annual_limit=2, recovery_rate=0.5)
    cells = [op.Cell(name, op.Binomial(1, 1), EXPONENTIAL, insurance=policy) for name in "ab"]
    result = op.simulate(cells, dependence=op.Dependence("comonotonic"), years=50_000, rng=1)
    gross, net, *_ = op.capital.cross_check(result, level=0.99)
    assert (gross.fft.value, net.fft.value) == pytest.approx(
        np.log(1e4) - np.array([0, 2]), rel=1e-5
    )
    assert not gross.disagrees
    assert not net.disagrees


@pytest.mark.parametrize("copula", ["gumbel", "clayton", "frank"])
def test_simulation_and_check_use_same_copula_orientation(copula):
    result = op.simulate(CELLS, dependence=COPULAS[copula], years=100_000, level=0.99, rng=1)
    total = op.capital.cross_check(result, level=0.99)[0]
    assert abs(total.fft.value - total.simulated.value) < 4 * np.hypot(
        total.fft.se, total.simulated.se
    )


def test_cross_check_flags_only_wrong_copula():
    policy = op.Insurance(annual_deductible=10, annual_limit=20, default_probability=0.2)
    cells = [replace(CELLS[0], insurance=policy), CELLS[1]]
    copula = op.Dependence("t", correlation=0.5, df=4)
    result = op.simulate(cells, dependence=copula, years=200_000, level=0.99, rng=1)
    rows = op.capital.cross_check(result, level=0.99)
    assert all(row.fft and not row.disagrees for row in rows)
    with pytest.warns(op.OpriskWarning, match="the total.* differ by more than"):
        rows = op.capital.cross_check(
            replace(result, dependence=op.Dependence("t", correlation=0.2, df=4)), level=0.99
        )
    assert [row.disagrees for row in rows] == [True, True, False, False, False]


def test_net_total_rejects_per_loss_terms():
    cells = [replace(CELLS[0], insurance=op.Insurance(deductible=5)), CELLS[1]]
    with expect_error("per-loss terms of cell 'a'", kind="unsupported"):
        copula_total.estimate_total_var(cells, op.Dependence("comonotonic"), 0.01, net=True)
