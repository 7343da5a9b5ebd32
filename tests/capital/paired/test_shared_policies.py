"""Shared policies in paired years, against FFT of the one cell that independent ones add up to."""

from dataclasses import replace

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.model.insurance import Policy
from oprisk_fast.capital.paired.bad_year import bad_year
from oprisk_fast.capital.paired.paired_years import PairedYears, Setting
from oprisk_fast.capital.paired.scaling import scaled
from support.models import near
from support.reference_years import ReferenceYears, estimate_quantile, is_consistent

LEVEL = 0.995
RATES = {"fraud": 30, "theft": 8, "fire": 2}
CELLS = [op.Cell(x, op.Poisson(rate), op.Lognormal(0, 1.5)) for x, rate in RATES.items()]
TERMS = {"deductible": 40, "limit": 100, "annual_limit": 120}
CRIME = Policy("crime", **TERMS)


def exact(rate=40, factor=1, **terms):
    severity = op.Lognormal(np.log(factor), 1.5)
    cell = op.Cell("all", op.Poisson(rate), severity, insurance=op.Insurance(**TERMS | terms))
    return op.simulate(cell, method="fft").net.value_at_risk(LEVEL).value


@pytest.fixture(scope="module")
def paired():
    return PairedYears(CELLS, None, LEVEL, 1, 2**15, 1, [CRIME])


@pytest.fixture(scope="module")
def before():
    return exact()


def test_a_changed_cell_stays_under_the_shared_limit(paired, before):
    assert near(paired.base.net.estimate(), before)
    shift = paired.shift({"fraud": scaled(CELLS[0], 1.04)}, None).net
    assert near(shift, exact(41.2) - before)
    assert shift.se < 0.1 * shift.value


def test_larger_losses_leave_the_policy_where_it_is(paired, before):
    shift = paired.shift({cell.name: scaled(cell, severity=1.2) for cell in CELLS}, None).net
    assert near(shift, exact(factor=1.2) - before)
    assert not near(shift, 0.2 * before)


def test_policies_are_replaced_or_removed(paired, before):
    assert paired.shift({}, None, [CRIME]).net == op.Estimate(0, 0, 0, 0)
    gone = paired.shift({}, None, [])
    assert near(gone.net, exact(annual_limit=np.inf, recovery_rate=0) - before)
    # This deductible lies below the losses that were kept, and below the split.
    terms = {"deductible": 2, "annual_limit": np.inf}
    assert near(paired.shift({}, None, [replace(CRIME, **terms)]).net, exact(**terms) - before)


def test_a_walk_gives_what_each_setting_gives_alone(paired):
    more, other = {"fire": scaled(CELLS[2], 2)}, (replace(CRIME, limit=50),)
    copula = op.Dependence("gumbel", tau=0.2)
    settings = [
        Setting(more),
        Setting(more, None, other),
        Setting({}, None, other),
        Setting(more, copula),
        Setting({}),
    ]
    for setting, (totals, _) in zip(settings, paired.walk(settings), strict=True):
        assert np.allclose(totals, paired.years_with(*setting)[0], rtol=1e-9)


def test_an_overlap_is_judged_in_the_models_own_amounts():
    cell = replace(CELLS[2], insurance=op.Insurance(deductible=10, limit=30))
    years = PairedYears([cell], None, LEVEL, 1, 4096, 1, [CRIME])
    assert years.shift({"fire": scaled(cell, severity=0.5)}, None).gross.value < 0
    with pytest.raises(op.InputError, match="overlap"):
        years.shift({}, None, [replace(CRIME, deductible=30)])


def test_a_bad_year_counts_the_recovery_and_sees_the_losses_behind_it(paired):
    year, bare = bad_year(paired), bad_year(PairedYears(CELLS, None, LEVEL, 1, 2**15, 1))
    assert year.recovered > 0.2
    assert year.single_losses[0].chance == pytest.approx(bare.single_losses[0].chance, abs=0.05)


@pytest.mark.parametrize("shared", [False, True])
def test_comonotonic_cells_share_their_ranks_but_not_their_claims(shared):
    laws = {"a": (6, 0, 0.7), "b": (6, 0, 0.7), "c": (6, 0, 0.7)}
    cells = [op.Cell(x, op.Poisson(n), op.Lognormal(*rest)) for x, (n, *rest) in laws.items()]
    policy = Policy("top", deductible=1.5)
    if not shared:
        cells = [replace(cell, insurance=op.Insurance(deductible=1.5)) for cell in cells]
    years = PairedYears(cells, op.Dependence("comonotonic"), 0.98, 1, 2**15, 1, [policy] * shared)
    net = ReferenceYears(laws, 1, 100_000).settle([policy])[0]
    assert is_consistent(years.base.net.estimate(), estimate_quantile(net, 0.98))
