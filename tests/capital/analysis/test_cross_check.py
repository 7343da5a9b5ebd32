from dataclasses import replace

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.analysis.cross_check import cross_check
from support.draws import Draws
from support.error_kinds import expect_error

LAYER = op.Insurance(deductible=500, limit=1500)
HEAVY = op.Cell("heavy", op.Poisson(10), op.Lognormal(0, 2), insurance=LAYER)
LIGHT = op.Cell("light", op.Poisson(50), op.Gamma(2, 3))


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_correct_run_agrees_in_every_row(method):
    rows = cross_check(op.simulate([HEAVY, LIGHT], years=200_000, method=method, rng=1))
    subjects = [(None, False), (None, True), ("heavy", False), ("heavy", True), ("light", False)]
    assert [(row.cell, row.net) for row in rows] == subjects
    assert not any(row.disagrees for row in rows)
    assert rows[2].single_loss == pytest.approx(rows[2].fft.value, rel=0.01)
    assert rows[2].note == ""
    assert "inaccurate" in rows[4].note


def test_slightly_biased_sampler_is_flagged():
    right = op.simulate(LIGHT, years=200_000, method="plain", rng=1)
    wrong = op.Cell("light", op.Poisson(50), op.Gamma(2, 3.05))
    result = replace(right, gross=op.simulate(wrong, years=400_000, method="plain", rng=1).gross)
    with pytest.warns(op.OpriskWarning, match="total: .* differ by more than"):
        (row,) = cross_check(result)
    assert row.disagrees


def test_atoms_raise_no_false_alarm():
    # The level is close to a step, so the simulated VaR falls on either side of it.
    cell = op.Cell("a", op.Binomial(1, 0.0101), op.Empirical([5]))
    for seed in range(20):
        (row,) = cross_check(op.simulate(cell, years=20_000, method="plain", rng=seed), level=0.99)
        assert not row.disagrees


def test_unsupported_row_has_reason():
    annual = replace(HEAVY, insurance=op.Insurance(annual_limit=100))
    uncertain = replace(LIGHT, frequency=Draws(op.Poisson._make_batch(rate=np.linspace(1, 2, 640))))
    copula = op.Dependence("gaussian", correlation=0.3)
    result = op.simulate([annual, uncertain], years=100_000, level=0.9, dependence=copula, rng=1)
    total, _, gross, net, predictive = cross_check(result, level=0.9)
    assert "parameter uncertainty" in total.note
    assert gross.fft is not None
    assert net.fft is not None
    assert "parameter uncertainty" in predictive.note
    assert total.fft is net.single_loss is predictive.fft is None
    with expect_error("'fft' cannot model the parameter uncertainty", kind="unsupported"):
        op.simulate(uncertain, method="fft")


def test_cross_check_rejects_lattice_result():
    with expect_error("simulation"):
        cross_check(op.simulate(LIGHT, method="fft"))
