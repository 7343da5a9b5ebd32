"""Shared policies in each method, against plain NumPy."""

import functools

import joblib
import numpy as np
import pytest

import oprisk_fast as op
from support.draws import Draws
from support.policies import CELLS, PARAMETERS, draw_t_scores, simulate_reference

LOWER = {"cells": ["a", "b", "c"], "deductible": 10, "limit": 30, "reinstatements": 1}
RISKY = {"insurer": "Mutual", "default_probability": 0.1}
POLICIES = [
    op.Policy("lead", **LOWER, **RISKY, share=0.6, premium=8, reinstatement_premium=1),
    op.Policy("follow", **LOWER, share=0.3, annual_deductible=5, recovery_probability=0.8),
    op.Policy("top", cells=["a", "b"], deductible=40, annual_limit=150, recovery_rate=0.9, **RISKY),
    op.Policy("small", cells=["d"], deductible=4, limit=10, franchise=True, annual_limit=20),
]
MATRIX = np.array([[1, 0.7, 0.1, 0], [0.7, 1, 0.3, 0], [0.1, 0.3, 1, 0.2], [0, 0, 0.2, 1]])
COPULAS = {"none": None, "t": 0.5 + 0.5 * np.eye(4), "matrix": MATRIX}
YEARS, PARTS, LEVEL = 320_000, 32, 0.99


@functools.cache
def truth(copula):
    rng, matrix = np.random.default_rng(1), COPULAS[copula]
    scores = None if matrix is None else draw_t_scores(matrix, 4, YEARS, rng)
    return simulate_reference(POLICIES, YEARS, rng, scores)


def z_score(found, figure, *samples):
    parts = [figure(*(x[part::PARTS] for x in samples)) for part in range(PARTS)]
    error = np.hypot(found.se, np.std(parts, ddof=1) / PARTS**0.5)
    return (found.value - figure(*samples)) / (error + 1e-9)


def var(sample):
    return np.quantile(sample, LEVEL)


def z_scores(result, known):
    scores = {}
    for name, part in {None: result, **result.cells}.items():
        scores["var", name] = z_score(part.net.value_at_risk(LEVEL), var, known["net", name])
        scores["mean", name] = z_score(part.net.mean(), np.mean, known["net", name])
        scores["paid", name] = z_score(part.expected_recovery, np.mean, known["paid", name])
    for name, part in result.policies.items():
        means = {
            "paid": part.expected_recovery,
            "premium": part.expected_reinstatement_premium,
            "attached": part.attach_probability,
            "exhausted": part.exhaust_probability,
        }
        scores |= {(k, name): z_score(x, np.mean, known[k, name]) for k, x in means.items()}
        high = part.recovery.value_at_risk(0.9)
        scores["var", name] = z_score(high, lambda x: np.quantile(x, 0.9), known["paid", name])
        totals = known["without", name], known["net", None], known["gross", None]
        relief = part.relief(LEVEL, capped=False)
        scores["relief", name] = z_score(relief, lambda x, y, _: var(x) - var(y), *totals)
        scores["capped", name] = z_score(
            part.relief(LEVEL),
            lambda x, y, z: max(var(x), 0.8 * var(z)) - max(var(y), 0.8 * var(z)),
            *totals,
        )
    return scores


@pytest.mark.parametrize(
    ("method", "copula"),
    [*((m, c) for m in ("plain", "tail") for c in ("none", "t")), ("tail", "matrix")],
)
def test_every_figure_matches_numpy(method, copula):
    correlation = {"t": 0.5, "matrix": MATRIX}.get(copula)
    dependence = None if copula == "none" else op.Dependence("t", correlation=correlation, df=4)
    options = {"method": method, "dependence": dependence, "years": 2**17, "level": LEVEL}
    result = op.simulate(CELLS, policies=POLICIES, rng=2, **options)
    scores = z_scores(result, truth(copula))
    assert {key: z for key, z in scores.items() if not abs(z) < 4} == {}


@pytest.mark.parametrize("method", ["plain", "tail"])
@pytest.mark.parametrize(("second", "chance"), [(" MUTUAL", 0.3), ("other", 0.51), (None, 0.51)])
def test_one_insurer_defaults_on_all_its_policies_together(method, second, chance):
    cells = [op.Cell(name, op.Poisson(20), op.Lognormal(0, 1)) for name in "ab"]
    policies = [
        op.Policy(name, cells=name, default_probability=0.3, insurer=insurer)
        for name, insurer in (("a", "Mutual"), ("b", second))
    ]
    result = op.simulate(cells, policies=policies, years=2**14, method=method, rng=4)
    found = result.net.exceedance_probability(1e-6)
    assert abs(found.value - chance) < 4 * found.se < 0.1


@pytest.mark.parametrize("method", ["plain", "hybrid", "tail"])
def test_a_seed_gives_the_same_bits_on_any_number_of_jobs(method):
    def figures():
        options = {"dependence": op.Dependence("t", correlation=0.5, df=4), "level": 0.95}
        result = op.simulate(
            CELLS, policies=POLICIES, years=20_000, method=method, rng=1, **options
        )
        parts = [result, result.cells["a"]]
        reliefs = [each.relief(0.95) for each in result.policies.values()]
        return [part.net.expected_shortfall(0.95) for part in parts] + reliefs

    with joblib.parallel_config(backend="threading", n_jobs=3):
        together = figures()
    assert together == figures()


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_a_posterior_shares_a_limit_like_any_other_cell(method):
    rate, mu, sigma = PARAMETERS["a"]
    posterior = Draws(None, op.Lognormal._make_batch(mu=mu, sigma=np.full(3200, sigma)))
    cells = [op.Cell("a", op.Poisson(rate), posterior), *CELLS[1:]]
    options = {"method": method, "years": 2**16, "level": LEVEL}
    scores = z_scores(op.simulate(cells, policies=POLICIES, rng=3, **options), truth("none"))
    assert {key: z for key, z in scores.items() if not abs(z) < 4} == {}
