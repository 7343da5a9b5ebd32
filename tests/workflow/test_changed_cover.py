"""Variants, differences and validations of models with shared policies, against plain NumPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.capital.paired.joint_cover import widened
from oprisk_fast.files import diff_models, load_model
from oprisk_fast.workflow.validation.evaluator import ChangeEvaluator
from oprisk_fast.workflow.variants.refits import CellChange, ModelChange
from support.changes import compute_shapley
from support.policies import CELLS, PARAMETERS, simulate_reference

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
BASE = {name: PARAMETERS[name] for name in "ab"}
LARGER = BASE | {"a": (3.0, 1 + math.log(1.5), 1.3)}
NARROW = {"deductible": 5, "limit": 30, "annual_limit": 30}
WIDE = {"deductible": 3, "limit": 100, "reinstatements": 1}
RUN = "[run]\nseed = 1\nyears = 20_000\nlevels = [0.99]\nrelief_cap = 1\nuncertainty = false\n"


def simulate_net_vars(cells, terms):
    """Return the 99% net VaR of each of 20 batches, on common random numbers."""
    policies = [op.Policy("p", **terms)] if terms else []
    years = simulate_reference(policies, 100_000, np.random.default_rng(1), parameters=cells)[
        "net", None
    ]
    return np.quantile(years.reshape(20, -1), 0.99, axis=1)


def is_close(estimate, batches):
    error = np.hypot(estimate.se, stats.sem(batches))
    assert error < 0.1 * abs(estimate.value)
    return abs(estimate.value - batches.mean()) <= 4 * error


def format_policy(terms, table="policy"):
    return f'[[{table}]]\nname = "p"\n' + "".join(f"{k} = {v}\n" for k, v in terms.items())


def write_model(path, cells, terms, extra=""):
    tables = (
        f'[[cell]]\nname = "{name}"\nfrequency = {{ family = "poisson", rate = {rate} }}\n'
        f'severity = {{ family = "lognormal", mu = {mu}, sigma = {sigma} }}\n'
        for name, (rate, mu, sigma) in cells.items()
    )
    path.write_text(RUN + "".join(tables) + format_policy(terms) + extra)
    return path


def test_variants_keep_or_replace_policies(tmp_path):
    variants = {
        'cells = "a"\nseverity_factor = 1.5\n': (LARGER, WIDE),
        "policy = []\n": (BASE, None),
        format_policy(NARROW, "variant.policy"): (BASE, NARROW),
    }
    text = "".join(f'[[variant]]\nname = "{n}"\n{keys}' for n, keys in enumerate(variants))
    run, base = (
        load_model(write_model(tmp_path / "m.toml", BASE, WIDE, text)).run(),
        simulate_net_vars(BASE, WIDE),
    )
    for result, changed in zip(run.result.variants.values(), variants.values(), strict=True):
        assert is_close(result.change(0.99).net, simulate_net_vars(*changed) - base)
        assert (result.change(0.99).gross.value == 0) == (changed[0] is BASE)
    evaluator, larger = ChangeEvaluator(run, 2**14, None), {"a": CellChange(severity_factor=1.5)}
    assert is_close(evaluator.paired.base.capital.estimate(), base)
    effect = evaluator.evaluate(ModelChange("severity", "", "a", larger))
    assert is_close(effect.change.capital, simulate_net_vars(LARGER, WIDE) - base)


def test_diff_separates_policy_from_added_cell(tmp_path):
    def build_model(applied):
        cells = BASE | ({"c": (2, 2, 1.2)} if "added" in applied else {})
        return cells, WIDE if "insurance" in applied else NARROW

    def diff_steps(applied):
        new = write_model(tmp_path / "new.toml", *build_model(applied))
        return diff_models(
            write_model(tmp_path / "old.toml", *build_model(())), new, years=2**14
        ).steps

    expected = compute_shapley(
        ("added", "insurance"), lambda applied: simulate_net_vars(*build_model(applied))
    )
    steps = {step.name: step for step in diff_steps(expected)}
    assert all(is_close(steps[name].change, expected[name]) for name in expected)
    assert (steps["insurance"].setting, steps["insurance"].gross.value) == ("policy p", 0)
    assert [step.name for step in diff_steps(["added"])] == ["added"]


def test_added_cell_keeps_policies_unless_overlapping():
    shared, single = op.Policy("p", deductible=5, limit=30), op.Policy("q", cells="c", limit=5)
    old = CELLS[:2], [shared]
    new = CELLS[:3], [single, replace(shared, cells=list("cba"))]
    assert widened(old, new) == widened(new, old) == (replace(shared, cells=list("abc")), single)
    insured = replace(CELLS[2], insurance=op.Insurance(limit=10))
    new = [*CELLS[:2], insured], [replace(shared, deductible=10)]
    assert widened(old, new) == (replace(shared, cells=list("ab")),)


def test_unlimited_policy_makes_net_mean_finite():
    cell = op.Cell("wild", op.Poisson(1), op.Pareto(0.9, 1))
    variants = [op.Variant("bare", policy=[]), op.Variant("more", frequency_factor=2)]
    cover = op.Policy("all", deductible=10)
    results = op.simulate(cell, policies=cover, variants=variants, years=20_000, rng=1).variants
    assert results["bare"].net.mean().value == math.inf
    mean = results["more"].net.mean()
    assert abs(mean.value - 2 * (1 + 10 * (10**0.1 - 1))) <= 4 * mean.se


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"cells": '["z"]'}, "policy 'p': no cell is named 'z'"), ({"share": 2}, "share must be")],
)
def test_variant_policy_is_validated_before_run(tmp_path, keys, message):
    text = '[[variant]]\nname = "v"\n' + format_policy(NARROW | keys, "variant.policy")
    with pytest.raises(op.InputError, match=f"m.toml: variant 'v': .*{message}"):
        load_model(write_model(tmp_path / "m.toml", BASE, WIDE, text)).run()
