"""A named policy of one cell on the lattice, against NumPy and the simulation."""

from dataclasses import replace

import numpy as np
import pytest

import oprisk_fast as op
from support.error_kinds import expect_error
from support.policies import CELLS, PARAMETERS, simulate_reference

LAYER = op.Policy(
    "xl", cells=["a"], deductible=10, limit=15, reinstatements=1, reinstatement_premium=1, premium=6
)
VARIED = replace(LAYER, annual_deductible=5, share=0.3, default_probability=0.05)


def collect_figures(result):
    policy_result = result.policies["xl"]
    return {
        "net VaR": result.net.value_at_risk(0.99),
        "net ES": result.net.expected_shortfall(0.99),
        "net mean": result.net.mean(),
        "paid": policy_result.expected_recovery,
        "premium": policy_result.expected_reinstatement_premium,
        "attached": policy_result.attach_probability,
        "exhausted": policy_result.exhaust_probability,
        "paid VaR": policy_result.recovery.value_at_risk(0.95),
        "most paid": policy_result.recovery.value_at_risk(0.999),
        "paid ES": policy_result.recovery.expected_shortfall(0.9),
        "relief": policy_result.relief(0.99, capped=False),
        "capped relief": policy_result.relief(0.99),
    }


@pytest.mark.parametrize(
    ("policy", "method"),
    [(LAYER, "plain"), (VARIED, "tail"), (replace(LAYER, reinstatements=np.inf), "hybrid")],
)
def test_reinstated_layer_matches_simulation(policy, method):
    expected, actual = (
        collect_figures(op.simulate(CELLS[0], policies=policy, method=engine, years=2**18, rng=1))
        for engine in ("fft", method)
    )
    for name, figure in actual.items():
        error = np.hypot(figure.se, expected[name].se) + 1e-6
        assert abs(figure.value - expected[name].value) < 4 * error, name


def test_fft_policy_matches_numpy():
    reference = simulate_reference(
        [VARIED], 200_000, np.random.default_rng(1), None, {"a": PARAMETERS["a"]}
    )
    result = op.simulate(CELLS[0], policies=VARIED, method="fft")
    actual = collect_figures(result) | {"net": result.net.mean()}
    for name in ("paid", "premium", "attached", "exhausted"):
        sample = reference[name, "xl"]
        assert abs(actual[name].value - sample.mean()) < 4 * sample.std() / 200_000**0.5
    beyond = np.mean(reference["net", None] > actual["net VaR"].value)
    assert abs(beyond - 0.01) < 4 * (0.01 / 200_000) ** 0.5


HALF = replace(LAYER, share=0.5, default_probability=0.1, insurer="Mutual")


@pytest.mark.parametrize(
    ("method", "policies", "pattern"),
    [
        ("fft", replace(LAYER, cells=None), "policy 'xl', which 4 cells share"),
        ("fft", replace(LAYER, franchise=True), "the franchise of policy 'xl'"),
        ("fft", [HALF, replace(HALF, name="two")], "'xl' and 'two', which share a layer"),
        ("fft", [HALF, replace(HALF, name="two", cells="b")], "'two', which default together"),
        ("panjer", LAYER, "the reinstatements of policy 'xl' in cell 'a'"),
    ],
)
def test_lattice_rejects_unsupported_policy_by_name(method, policies, pattern):
    with expect_error(pattern, kind="unsupported"):
        op.simulate(CELLS, policies=policies, method=method)


def test_cross_check_covers_single_cell_policy_and_names_shared_one():
    shared = op.Policy("both", cells=["b", "c"], annual_limit=20)
    result = op.simulate(CELLS[:3], policies=[LAYER, shared], years=2**15, rng=1)
    rows = {row.cell: row for row in op.capital.cross_check(result, level=0.99) if row.net}
    assert rows["a"].fft is not None
    assert not rows["a"].disagrees
    assert all("policy 'both', which 2 cells share" in rows[x].note for x in (None, "b", "c"))
