"""Variants of cells that are given in Python, against FFT."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.paired.paired_years import PairedYears
from oprisk_fast.capital.paired.scaling import scaled
from oprisk_fast.capital.paired.what_ifs import what_if, with_priced
from support.changes import LAYER, TWO_PERCENT, compute_fft_vars
from support.models import near

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
FRAUD = op.Cell("fraud", op.Poisson(8), op.Lognormal(0.5, 2), insurance=LAYER, labels={"unit": "R"})
DAMAGE = op.Cell("damage", op.NegativeBinomial(5, 3), op.GPD(0.3, 10))
QUICK = {"years": 20_000, "rng": 1}


@pytest.mark.parametrize("case", TWO_PERCENT)
def test_two_percent_more_losses_are_priced_within_a_tenth_at_the_default_size(case):
    cells, dependence, exact = TWO_PERCENT[case]()
    method = "auto" if dependence or cells[0].predictive else "fft"
    more = op.Variant("more", cells="a", frequency_factor=1.02)
    result = op.simulate(cells, dependence=dependence, method=method, variants=more, rng=1)
    change = result.variants["more"].change()
    for found, known in zip((change.gross, change.net), exact, strict=True):
        assert found.value == pytest.approx(known, rel=0.1)
        assert near(found, known)
        assert found.se < 0.05 * known


def test_the_error_is_as_large_as_the_distance_from_fft():
    """A root mean square of 40 standard normals has a standard error of 0.11."""
    exact = compute_fft_vars(replace(FRAUD, frequency=op.Poisson(9.6))) - compute_fft_vars(FRAUD)
    result = replace(op.simulate(FRAUD, method="fft"), years=2**14)
    more = [what_if(op.Variant("more", frequency_factor=1.2), [FRAUD])]
    shifts = [with_priced(result, more, [0.999], s).variants["more"].change() for s in range(40)]
    for basis, known in zip(("gross", "net"), exact, strict=True):
        scores = [(x.value - known) / x.se for x in (getattr(each, basis) for each in shifts)]
        assert math.hypot(*scores) / 40**0.5 == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("cover", [(), op.Insurance(deductible=22, limit=50)])
def test_more_losses_lower_no_bad_year_where_the_split_moves(cover):
    """A year that lost its one large loss to a higher split would fall by tens. So few would, that
    most runs would miss them, and have too high a change with too small an error."""
    cell = op.Cell("a", op.NegativeBinomial(20, 2), op.Lognormal(0, 1), insurance=cover)
    paired = PairedYears([cell], None, 0.999, 0.2, 2**16, 1)
    before, after = paired.totals[..., 0], paired.years_with({"a": scaled(cell, 1.02)})[0][..., 0]
    assert np.mean(abs(after - before - 3)[abs(before - 170) < 15] > 8) < 1e-4


def test_every_figure_at_every_level_is_that_of_the_changed_model():
    variants = [
        op.Variant("both", where={"unit": "R"}, frequency_factor=1.5, severity_factor=0.8),
        op.Variant("gone", cells=[FRAUD], frequency_factor=0),
        op.Variant("same", frequency_factor=1),
    ]
    result = op.simulate([FRAUD, DAMAGE], method="fft", variants=variants, rng=1)
    smaller = op.Lognormal(0.5 + math.log(0.8), 2)
    models = {"both": [replace(FRAUD, frequency=op.Poisson(12), severity=smaller)], "gone": []}
    for name, cells in models.items():
        found, exact = result.variants[name], op.simulate([*cells, DAMAGE], method="fft")
        assert (found.levels, found.cells) == ((0.99, 0.995, 0.999), ("fraud",))
        for ours, known in ((found.gross, exact.gross), (found.net, exact.net)):
            assert near(ours.mean(), known.mean().value)
            for level in found.levels:
                assert near(ours.value_at_risk(level), known.value_at_risk(level).value)
                assert near(ours.expected_shortfall(level), known.expected_shortfall(level).value)
                assert near(found.capital(level), exact.capital(level))
        assert found.capital().value == result.capital() + found.change().capital.value
    assert result.variants["same"].change().capital == op.Estimate(0, 0, 0, 0)
    assert pickle.loads(pickle.dumps(result.variants))["gone"].capital() == found.capital()
    with pytest.raises(op.InputError, match=r"0\.999, and not for 0\.9$"):
        found.change(0.9)


def test_a_variant_leaves_the_run_and_the_other_variants_as_they_are():
    one = op.Variant("one", severity_factor=1.1, cells="damage")
    other = op.Variant("other", dependence=op.Dependence("comonotonic"))
    none, alone, both = (
        op.simulate([FRAUD, DAMAGE], variants=each, **QUICK) for each in ([], [one], [other, one])
    )
    assert none.capital() == alone.capital() == both.capital()
    assert alone.variants["one"].change() == both.variants["one"].change()
    summed = compute_fft_vars(FRAUD) + compute_fft_vars(DAMAGE)
    assert near(both.variants["other"].gross.value_at_risk(0.999), summed[0])


def test_an_infinite_mean_stays_infinite_until_its_cell_is_taken_away():
    wild = op.Cell("wild", op.Poisson(0.01), op.Pareto(0.9, 10))
    variants = [op.Variant(f"{x}", cells="wild", frequency_factor=x) for x in (2, 0)]
    found = op.simulate([wild, DAMAGE], variants=variants, **QUICK).variants
    assert found["2"].gross.mean().value == math.inf
    assert near(found["0"].gross.mean(), 5 * 10 / 0.7)


def test_a_var_that_jumps_at_the_level_has_an_error_to_match():
    """The VaR goes from 0 to 100, and the mean over a band of chances only part of the way."""
    rare = op.Cell("a", op.Poisson(0.00098), op.Empirical([100.0]))
    more = op.Variant("more", frequency_factor=1.04)
    assert near(
        op.simulate(rare, method="fft", variants=more, rng=1).variants["more"].change().net, 100, 2
    )


@pytest.mark.parametrize("rate", [0.00102, 0.001055, 0.0012])
def test_a_var_just_past_the_loss_free_years_is_not_smoothed_away(rate):
    """The quantiles bend sharply there, so their mean over a band of chances is too low."""
    rare = op.Cell("a", op.Poisson(rate), op.Lognormal(5, 1))
    before, after = (
        compute_fft_vars(replace(rare, frequency=op.Poisson(x * rate)))[0] for x in (1, 2)
    )
    twice = op.Variant("twice", frequency_factor=2)
    found = op.simulate(rare, method="fft", variants=twice, rng=1).variants["twice"]
    assert near(found.change().capital, after - before)
    assert found.capital().value == pytest.approx(after, rel=0.003)


def test_the_error_of_a_large_capital_does_not_fall_on_a_small_remainder():
    big = op.Cell("big", op.Poisson(5), op.Lognormal(3, 2))
    small = op.Cell("small", op.Poisson(5), op.Lognormal(0, 1))
    variants = [op.Variant("closed", cells="big", frequency_factor=0)]
    variants.append(op.Variant("none", frequency_factor=0))
    found = op.simulate([big, small], method="plain", years=10**5, variants=variants, rng=1)
    closed, none = found.variants.values()
    assert near(closed.capital(), compute_fft_vars(small)[0])
    assert closed.capital().se < 1
    assert near(closed.gross.mean(), 5 * math.exp(0.5))
    assert closed.gross.expected_shortfall(0.999).value > closed.capital().value
    assert none.capital() == op.Estimate(0, 0, 0, 0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "variant 'v': it changes nothing"),
        ({"cells": "fruad", "frequency_factor": 2}, "no cell is named 'fruad'; did you mean"),
        ({"cells": [], "frequency_factor": 2}, "cells is an empty list"),
        ({"where": {"unit": "W"}, "severity_factor": 2}, "variant 'v': no cell has unit 'W'"),
        ({"frequency_factor": -1}, "frequency_factor must be at least 0"),
        ({"severity_factor": 0}, "severity_factor must be at least"),
        ({"frequency_factor": 3}, "variant 'v': cell 'few': Binomial p must be"),
        ({"drop_largest": 1}, "drop_largest changes a cell's losses.*load_model"),
        ({"dependence": "t"}, "dependence must be a Dependence"),
        ({"dependence": op.Dependence("gaussian", correlation=-0.9)}, "dependence: 3 cells cannot"),
        ({"cells": "fraud", "policy": []}, "cells has no effect"),
    ],
)
def test_what_cannot_apply_is_refused_before_the_run(keys, message):
    cells = [FRAUD, DAMAGE, op.Cell("few", op.Binomial(4, 0.5), op.Weibull(1, 1))]
    with pytest.raises(op.InputError, match=message):
        op.simulate(cells, variants=op.Variant("v", **keys), progress=pytest.fail)


def test_names_must_differ_and_a_copula_needs_two_cells():
    twice = [op.Variant(name, frequency_factor=2) for name in ("More", "more")]
    with pytest.raises(op.InputError, match="two variants are named 'More'"):
        op.simulate(FRAUD, variants=twice)
    with pytest.raises(op.InputError, match="the model has one cell"):
        op.simulate(FRAUD, variants=op.Variant("v", dependence=op.Dependence("comonotonic")))
