import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast._kernels.streams import RandomStream
from oprisk_fast.capital.model.dependence import build_copula
from oprisk_fast.capital.montecarlo.simulated_years import rising_order
from support.copulas import joint_sf
from support.error_kinds import expect_error
from support.models import EXPONENTIAL, W4, near

CELLS = [
    op.Cell("a", op.Poisson(20), EXPONENTIAL),
    op.Cell("b", op.Poisson(20), op.Lognormal(0, 1), insurance=[op.Insurance(deductible=4)]),
    op.Cell("c", op.Poisson(20), op.Weibull(0.5, 1)),
]
MATRIX = [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]
COPULAS = [
    op.Dependence("gaussian", correlation=MATRIX),
    op.Dependence("t", correlation=MATRIX, df=3),
    op.Dependence("comonotonic"),
    op.Dependence("gumbel", tau=0.3),
]
YEARS = 100_000


def run_plain(dependence, cells=CELLS, years=YEARS):
    return op.simulate(cells, years=years, method="plain", dependence=dependence, rng=1)


@pytest.mark.parametrize("dependence", COPULAS, ids=lambda dependence: dependence.copula)
def test_copula_only_reorders_years(dependence):
    coupled, independent = run_plain(dependence), run_plain(None)
    for name in "abc":
        pairs = []
        for result in (coupled, independent):
            cell = result.cells[name]
            order = np.argsort(cell.gross.losses)
            pairs.append([cell.gross.losses[order], cell.net.losses[order]])
        np.testing.assert_array_equal(*pairs)
    added = sum(cell.net.losses for cell in coupled.cells.values())
    np.testing.assert_allclose(coupled.net.losses, added, rtol=1e-14)


@pytest.mark.parametrize("dependence", COPULAS[:2], ids=lambda dependence: dependence.copula)
def test_joint_tail_matches_elliptical_copula(dependence):
    totals = [cell.gross.losses for cell in run_plain(dependence).cells.values()]
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        shape = [[1, MATRIX[i][j]], [MATRIX[i][j], 1]]
        for tail in (0.5, 0.02):
            if dependence.df:
                corner = [stats.t.ppf(tail, 3)] * 2
                expected = stats.multivariate_t(shape=shape, df=3, seed=1).cdf(corner, maxpts=10**5)
            else:
                expected = stats.multivariate_normal(cov=shape).cdf([stats.norm.ppf(tail)] * 2)
            in_tail = [totals[k] > np.quantile(totals[k], 1 - tail) for k in (i, j)]
            assert abs(np.mean(in_tail[0] & in_tail[1]) - expected) < 4 * np.sqrt(expected / YEARS)


@pytest.mark.parametrize("tau", [0.05, 0.4, 0.9])
@pytest.mark.parametrize("copula", ["gumbel", "clayton", "frank"])
def test_archimedean_copula_has_its_tau_and_joint_tail(copula, tau):
    scores = build_copula(op.Dependence(copula, tau=tau), 2).draw_scores(
        RandomStream((1, 2)), YEARS
    )
    # Kendall's tau has a variance of at most 4/(9 n).
    assert abs(stats.kendalltau(*scores).statistic - tau) < 4 * np.sqrt(4 / 9 / YEARS)
    for tail in (0.5, 0.02):
        expected = joint_sf(copula, tau, tail, tail)
        in_tail = scores > np.quantile(scores, 1 - tail, axis=1, keepdims=True)
        assert abs(in_tail.all(axis=0).mean() - expected) < 4 * np.sqrt(expected / YEARS)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [({}, "needs tau"), ({"tau": 1}, "at most 0.99"), ({"tau": 0.2, "df": 3}, "takes no df")],
)
def test_dependence_rejects_invalid_tau(options, pattern):
    with expect_error(pattern):
        op.Dependence("gumbel", **options)


def test_rising_order_matches_stable_argsort():
    rng = np.random.default_rng(1)
    close = 1 + rng.integers(50, size=999) * 2.0**-52
    values = rng.permutation([*rng.normal(size=999), *close, *-close, 0, 0, np.inf, np.inf])
    np.testing.assert_array_equal(rising_order(values), np.argsort(values, kind="stable"))


def test_comonotonic_vars_add_up():
    result = run_plain(op.Dependence("comonotonic"), [*CELLS, W4], 400_000)
    for level in (0.5, 0.999):
        assert result.diversification(level) == pytest.approx(0, abs=1e-9)
    assert run_plain(None).diversification(0.999) > 0


@pytest.mark.parametrize("dependence", [None, *COPULAS])
@pytest.mark.parametrize("net", [False, True])
def test_allocation_equals_cell_mean_in_tail_years(dependence, net):
    result, basis = run_plain(dependence), "net" if net else "gross"
    total = getattr(result, basis)
    shares = result.allocation(0.99, net=net)
    assert sum(shares.values()) == pytest.approx(total.expected_shortfall(0.99).value, rel=1e-12)
    worst = np.argsort(total.losses)[-1000:]
    for name, share in shares.items():
        losses = getattr(result.cells[name], basis).losses[worst]
        assert abs(share - losses.mean()) < 0.3 * stats.sem(losses)


def test_zero_correlation_matches_independence():
    cells = [op.Cell(name, op.Poisson(5), op.Lognormal(0, 2)) for name in "ab"]
    result = run_plain(op.Dependence("gaussian", correlation=0), cells, 600_000)
    assert near(result.gross.value_at_risk(0.999), 1779.16)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"correlation": [[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]]}, "not symmetric: row 1, column 2"),
        ({"correlation": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "semi-definite"),
        ({"correlation": [[1, 0], [0, 1]]}, "2 × 2, for 3 cells"),
        ({"correlation": [[1, 0], [0]]}, "one length"),
        ({"correlation": 0.5 * np.eye(3)}, "1 on its diagonal"),
        ({"correlation": np.full((3, 3), np.nan)}, "between -1 and 1"),
        ({"correlation": -0.6}, "only from -0.5 up"),
        ({"correlation": -0.5000001}, r"of -0\.5000001: .* from -0\.5 up"),
        ({"correlation": 0.9999999 * np.eye(3)}, r"diagonal: row 1, column 1 is 0\.9999999"),
        ({"correlation": 1.5}, "at most 1"),
        ({}, "needs correlation"),
        ({"correlation": 0.1, "df": 4}, "takes no df"),
    ],
)
def test_dependence_rejects_invalid_correlation(options, pattern):
    with expect_error(pattern):
        run_plain(op.Dependence("gaussian", **options))


@pytest.mark.parametrize("method", ["panjer", "fft"])
def test_lattice_methods_reject_copula(method):
    with expect_error("independent cells", kind="unsupported"):
        op.simulate(CELLS, method=method, dependence=COPULAS[0])
