"""Capital allocation and stand-alone figures, against closed forms and NumPy."""

import dataclasses
import math
import pickle

import joblib
import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from known.allocation import CASES, ONE, PARETO, Case
from support import policies
from support.error_kinds import expect_error

UNITS = {"a": "X", "b": "X", "c": "Y", "d": "Y"}
CELLS = [dataclasses.replace(c, labels={"Unit": UNITS[c.name]}) for c in policies.CELLS]
POLICY = op.Policy("p", cells=["a", "b", "c"], deductible=10, limit=100, annual_limit=120)
MATRIX = np.array([[1, 0.7, 0.1, 0], [0.7, 1, 0.2, 0], [0.1, 0.2, 1, 0.4], [0, 0, 0.4, 1]])
T_COPULA = op.Dependence("t", correlation=MATRIX, df=4)


def build_exponential_cells(units):
    """A cell for each letter. Their sum is a gamma, in which each has the same share on average."""
    severity = op.Weibull(1, 1)
    return [op.Cell(f"c{i}", ONE, severity, labels={"unit": unit}) for i, unit in enumerate(units)]


def compute_z_score(estimate, expected, extra_se=0.0):
    return abs(estimate.value - expected) / math.hypot(estimate.se, extra_se)


@pytest.mark.parametrize(
    "name",
    [
        "plain, Gaussian copula, a posterior",
        "plain, infinite mean",
        "tail, t copula, the cap binds",
        "tail, Gaussian copula, by the VaR",
    ],
)
def test_parts_match_quadrature(name):
    assert max(map(compute_z_score, CASES[name].found(1), CASES[name].exact(), strict=True)) < 4


def test_unit_error_matches_spread_over_seeds():
    cells, parts, roots = build_exponential_cells("AAAAAB"), [], []
    for seed in range(20):
        result = op.simulate(cells, years=1000, allocate_by="unit", rng=seed)
        parts.append(result.capital_allocation(0.8, by="unit").parts["A"])
        *cell_parts, _ = result.capital_allocation(0.8).parts.values()
        roots.append(math.hypot(*(part.se for part in cell_parts)))
    errors = np.array([part.se for part in parts])
    gaps = np.array([part.value - 5 / 6 * stats.gamma(6).ppf(0.8) for part in parts])
    assert 0.6 < np.sqrt(np.mean(np.square(gaps / errors))) < 1.4
    assert np.mean(roots) - errors.mean() > 4 * stats.sem(roots - errors)


def test_comonotonic_errors_include_marginal_sampling():
    """Years that are paired by rank are alike in every batch, however far off each sample is."""
    cells = [op.Cell(name, ONE, op.Lognormal(0, 1)) for name in "ab"]
    options = {"dependence": op.Dependence("comonotonic"), "allocate_by": "cell", "years": 5000}
    result = op.simulate(cells, **options, rng=1)
    part, total_var = result.capital_allocation(0.9).parts["a"], result.gross.value_at_risk(0.9)
    assert compute_z_score(part, stats.lognorm(1).ppf(0.9)) < 4
    assert part.se > 1.1 * total_var.se / 2


@pytest.fixture(scope="module")
def reference_years():
    rng, years = np.random.default_rng(1), 200_000
    scores = policies.draw_t_scores(MATRIX, 4, years, rng)
    restricted = dataclasses.replace(POLICY, cells=["c"])
    rest = {name: policies.PARAMETERS[name] for name in "cd"}
    full = policies.simulate_reference([POLICY], years, rng, scores)
    return full, policies.simulate_reference([restricted], years, rng, scores[2:], rest)


@pytest.mark.parametrize(("method", "cap"), [("hybrid", 1), ("tail", 1), ("tail", 0.1)])
def test_shared_policy_under_copula_matches_numpy(reference_years, method, cap):
    options = {"dependence": T_COPULA, "policies": POLICY, "relief_cap": cap, "method": method}
    result = op.simulate(CELLS, **options, years=50_000, level=0.99, allocate_by="unit", rng=2)
    allocation, (full, standalone) = result.capital_allocation(0.99, by="UNIT"), reference_years

    def allocate(basis, years):
        total = full[basis, None][years]
        var = np.quantile(total, 0.99)
        sums = np.array([full[basis, cell][years][total > var].sum() for cell in "abcd"])
        return var * sums.reshape(2, 2).sum(axis=1) / sums.sum()

    def compute_figures(years):
        gross, net = allocate("gross", years), allocate("net", years)
        counted = min(1, cap * gross.sum() / (gross - net).sum())
        standalone_vars = [
            np.quantile(standalone[basis, None][years], 0.99) for basis in ("gross", "net")
        ]
        return [*gross - counted * (gross - net), *standalone_vars]

    errors = np.std([compute_figures(slice(index, None, 16)) for index in range(16)], axis=0) / 4
    unit_y = allocation.stand_alone["Y"]
    actual = [*allocation.parts.values(), unit_y.gross, unit_y.net]
    assert max(map(compute_z_score, actual, compute_figures(slice(None)), errors, strict=True)) < 4
    assert (allocation.by, allocation.cells) == ("Unit", {"X": ("a", "b"), "Y": ("c", "d")})
    by_cell = result.capital_allocation(0.99)
    allocated = sum(map(float, allocation.parts.values()))
    assert allocated == pytest.approx(result.capital(0.99), rel=1e-12)
    assert allocation.parts["X"].value == pytest.approx(sum(by_cell.parts[c].value for c in "ab"))
    assert by_cell.stand_alone["d"].gross == result.cells["d"].gross.value_at_risk(0.99)


def test_standalone_cell_gets_full_shared_limit():
    cells = [op.Cell(name, ONE, op.Uniform(0, 100)) for name in "ab"]
    policy = op.Policy("p", limit=100, annual_limit=30)
    result = op.simulate(cells, policies=policy, years=20_000, allocate_by="cell", rng=1)
    standalone = result.capital_allocation(0.9).stand_alone["a"]
    assert compute_z_score(standalone.net, 60) < 4
    assert compute_z_score(standalone.capital, 72) < 4


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_allocation_changes_no_other_figure_and_is_reproducible(method, tmp_path):
    options = {"dependence": T_COPULA, "policies": POLICY, "method": method, "years": 9000}
    options |= {"level": 0.95, "rng": 3}
    without = op.simulate(CELLS, **options)
    result = op.simulate(CELLS, **options, allocate_by="unit")
    assert result.net.expected_shortfall(0.95) == without.net.expected_shortfall(0.95)
    assert result.allocation(0.95, net=True) == without.allocation(0.95, net=True)
    allocation = result.capital_allocation(0.95, by="unit")
    assert pickle.loads(pickle.dumps(result)).capital_allocation(0.95, by="unit") == allocation

    def stop(done, planned):
        if done > planned / 2:
            raise KeyboardInterrupt

    options["checkpoint"] = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        op.simulate(CELLS, **options, allocate_by="unit", progress=stop)
    with expect_error("other settings", kind="checkpoint"):
        op.simulate(CELLS, **options)
    with joblib.parallel_config(backend="threading", n_jobs=3):
        resumed = op.simulate(CELLS, **options, allocate_by="unit")
    assert resumed.capital_allocation(0.95, by="unit") == allocation


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_tolerance_run_allocates_all_rounds(method):
    tolerance = {"plain": 0.004, "tail": 0.001}[method]
    options = {"method": method, "tolerance": tolerance, "level": 0.99, "allocate_by": "unit"}
    result = op.simulate(build_exponential_cells("AAB"), **options, rng=1)
    assert result.years > 2**16
    for allocation in result.capital_allocation([0.9, 0.99], by="unit"):
        total_var, unit_var = stats.gamma([3, 2]).ppf(allocation.level)
        assert compute_z_score(allocation.parts["A"], total_var * 2 / 3) < 4
        assert compute_z_score(allocation.stand_alone["A"].capital, unit_var) < 4


def test_tail_index_selects_rule():
    def run(alpha, rule):
        case = Case("tail", 20_000, first=(op.Pareto(alpha, 1),), rule=rule)
        return case.run(1).capital_allocation()

    assert [run(alpha, "auto").rule for alpha in (2.5, 1.5, 0.9)] == ["es", "var", "var"]
    with pytest.warns(op.OpriskWarning, match="the ES has no standard error"):
        assert math.isnan(run(1.5, "es").parts["a"].se)
    with expect_error("allocation_rule \"es\" .* cell 'a'"):
        run(0.9, "es")


def test_allocation_warns_below_target_level():
    result = Case("tail", 20_000, first=PARETO, rule="var").run(1, level=0.99999)
    with pytest.warns(op.OpriskWarning, match="allocation at 90% is imprecise"):
        result.capital_allocation(0.9)


def test_unlabelled_cells_form_one_part():
    cells = build_exponential_cells(["A", None, "B", ""])
    result = op.simulate(cells, years=20_000, allocate_by=["unit"], rng=1)
    part = result.capital_allocation(0.9, by="unit").parts["(no unit)"]
    assert compute_z_score(part, stats.gamma(4).ppf(0.9) / 2) < 4


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_single_unit_gets_all_capital(method):
    cells = build_exponential_cells("A")
    result = op.simulate(cells, method=method, years=20_000, allocate_by="unit", rng=1)
    allocation = result.capital_allocation(0.99, by="unit")
    assert allocation.parts == {"A": result.gross.value_at_risk(0.99)}
    assert allocation.stand_alone["A"].capital == allocation.parts["A"]


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@pytest.mark.parametrize("method", ["plain", "tail"])
def test_zero_capital_gives_zero_parts(method):
    cells = [op.Cell(name, op.Poisson(1e-4), op.Lognormal(0, 1)) for name in "ab"]
    result = op.simulate(cells, method=method, years=20_000, allocate_by="cell", rng=1)
    assert [part.value for part in result.capital_allocation(0.99).parts.values()] == [0, 0]


@pytest.mark.parametrize(
    ("options", "by", "message"),
    [
        ({}, "cell", "allocates no capital: give it allocate_by"),
        ({"allocate_by": "cell"}, "unit", "allocates by 'cell': name 'unit' in its allocate_by"),
        ({"allocate_by": "units"}, "", "no cell has the label 'units'; did you mean 'unit'"),
        ({"allocate_by": [1]}, "", "must be .cell. or names of labels"),
        ({"allocation_rule": "euler"}, "", "unknown allocation_rule 'euler'"),
        ({"allocate_by": "unit", "method": "fft"}, "", "'fft' cannot allocate the capital"),
    ],
)
def test_allocation_rejects_invalid_arguments(options, by, message):
    with expect_error(message, "unsupported" if "method" in options else "bad-input"):
        op.simulate(build_exponential_cells("AB"), years=100, **options).capital_allocation(by=by)
