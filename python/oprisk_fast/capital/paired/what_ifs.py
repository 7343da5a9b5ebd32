"""A run's variants: checked before the run, and priced after it on one set of paired years."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any, NamedTuple

from ..._checks import FloatArray
from ..._errors import InputError, Unsupported, add_error_context, capture_warnings, emit_warnings
from ..model.cell import Cell, combine_tail_indices
from ..model.dependence import build_copula
from ..model.insurance_programme import InsuranceProgramme, build_programme
from ..model.labels import select_cells
from ..model.variant import LOSS_DATA_FIELDS, Variant
from ..results.estimate import Estimate, build_symmetric_estimate
from ..results.insurance_results import Programmes
from ..results.measures import Label, LossDistribution, estimate_if_finite
from ..results.result import Result
from ..results.variant_result import VariantLoss, VariantResult
from .paired_errors import Batched, Readings, read_mean, read_shortfall, read_totals
from .paired_years import YEARS, PairedYears
from .pricing import priced
from .scaling import ScaledCell, scaled
from .sizing import affordable, enough_years

# A long run asks for precision, so the variants get a year for so many of its own. A short one asks
# for a quick look.
_OF_THE_RUN, _FEWEST_YEARS = 8, 2**14
_LARGE_CHANGE = 0.1


class WhatIf(NamedTuple):
    """A variant, and the cells that take the places of their namesakes."""

    variant: Variant
    changed: Mapping[str, ScaledCell]


def what_if(
    variant: Variant, cells: Sequence[Cell], refitted: Mapping[str, Cell] | None = None
) -> WhatIf:
    """`refitted` has the cells as the variant's changes to their losses leave them."""
    with add_error_context(f"variant {variant.name!r}"):
        for key in (
            key for key in LOSS_DATA_FIELDS if refitted is None and key in variant._specified
        ):
            advice = "write a model file, and pass the variant to load_model(file).run"
            raise Unsupported(f"{key} changes a cell's losses, which simulate has not", advice)
        if variant.policy is not None:
            build_programme(cells, variant.policy)
        changed = {name: ScaledCell(cell) for name, cell in (refitted or {}).items()}
        picked, given = select_cells(cells, variant.cells, variant.where), variant._specified
        factors = [given.get(key, 1.0) for key in ("frequency_factor", "severity_factor")]
        for cell in picked if factors != [1, 1] else ():
            with add_error_context(f"cell {cell.name!r}", cell.name):
                changed[cell.name] = scaled((refitted or {}).get(cell.name, cell), *factors)
        if variant.dependence is not None:
            with add_error_context("dependence"):
                if len(cells) == 1:
                    raise InputError("the model has one cell, so a copula would change nothing")
                build_copula(variant.dependence, len(cells))
    return WhatIf(variant, changed)


class _Figures(NamedTuple):
    """Of one set of paired years. The pairs are gross and net."""

    readings: dict[float, Readings]
    means: list[Batched]
    shortfalls: dict[float, list[Batched]]


def _read(totals: FloatArray, weights: FloatArray, levels: Sequence[float], cap: float) -> _Figures:
    readings = {level: read_totals(totals, weights, level, cap) for level in levels}
    shortfalls = {
        level: [read_shortfall(totals, weights, x, level, read[x].value) for x in (0, 1)]
        for level, read in readings.items()
    }
    return _Figures(readings, [read_mean(totals, weights, x) for x in (0, 1)], shortfalls)


def _moved(own: Estimate, old: Batched, new: Batched) -> Estimate:
    """The run's `own` figure plus its change. It is that of the paired years if the run's is
    infinite, or if after a large change the run's error would swamp what is left."""
    if not math.isfinite(own.value):
        return new.estimate()
    change = new.less(old)
    if change.value == change.se == 0:
        return own
    moved = build_symmetric_estimate(
        max(own.value + change.value, 0), math.hypot(own.se, change.se)
    )
    if abs(change.value) > _LARGE_CHANGE * old.value and new.estimate().se < moved.se / 4:
        # Taking every cell out of the totals leaves round-off.
        moved = new.estimate() if new.value > 1e-12 * old.value else build_symmetric_estimate(0, 0)
    return replace(moved, low=max(moved.low, 0))


def _capital(gross: Estimate, net: Estimate, cap: float) -> Estimate:
    floor = Estimate(*((1 - cap) * x for x in astuple(gross)))
    return floor if floor.value > net.value else net


def _figures_of(loss: LossDistribution, levels: Sequence[float]) -> VariantLoss:
    at_levels = (loss.value_at_risk, loss.expected_shortfall)
    return VariantLoss(loss.mean(), *({p: figure(p) for p in levels} for figure in at_levels))


def _loss(own: VariantLoss, basis: int, index: float, old: _Figures, new: _Figures) -> VariantLoss:
    """The run's `own` figures, moved. Moments of order `index` and above are infinite."""

    def moment(figure: Estimate, before: Batched, after: Batched) -> Estimate:
        if math.isfinite(figure.value) and math.isnan(figure.se):
            figure = Estimate(math.inf)  # it has no error, and may be far off
        return estimate_if_finite(
            Label(None), "", index, index, lambda: _moved(figure, before, after), True
        )

    return VariantLoss(
        moment(own.mean(), old.means[basis], new.means[basis]),
        {
            p: _moved(own.value_at_risk(p), old.readings[p][basis], read[basis])
            for p, read in new.readings.items()
        },
        {
            p: moment(own.expected_shortfall(p), old.shortfalls[p][basis], read[basis])
            for p, read in new.shortfalls.items()
        },
    )


def _moment_orders(cells: Sequence[Cell], cover: InsuranceProgramme) -> list[float]:
    """Those from which the moments of the gross and the net total are infinite."""
    indices = [cell._get_tail_indices() for cell in cover.attach_layers(cells)]
    return [combine_tail_indices(each[basis] for each in indices) for basis in (0, 1)]


def with_priced(
    result: Result,
    what_ifs: Sequence[WhatIf],
    levels: Sequence[float],
    seed: Any,
    progress: Callable[[int, int], None] = lambda *_: None,
) -> Result:
    """The `result` of a model, with its variants."""
    if not what_ifs:
        return result
    result = _with_variants(result, what_ifs, levels, seed, progress)
    doubts = () if result.programmes is None else result.programmes.warnings
    emit_warnings(doubts)
    return replace(result, warnings=result.warnings + doubts)


def _programmes(
    paired: PairedYears, own: InsuranceProgramme, variants: Sequence[Variant]
) -> Programmes | None:
    """The model's `own` policies, and those of each variant that changes nothing else."""
    covers = {
        x.name: build_programme(paired.cells, x.policy) for x in variants if x._changes_only_policy
    }
    if not any(cover.policies for cover in covers.values()):
        return None
    name = "the model's own"
    while name in covers:
        name += " policies"
    return priced(paired, {name: own} | covers if own.policies else covers, 1)


@capture_warnings()  # the run has given the warnings about its own figures
def _with_variants(
    result: Result,
    what_ifs: Sequence[WhatIf],
    levels: Sequence[float],
    seed: Any,
    progress: Callable[[int, int], None],
) -> Result:
    progress(0, len(what_ifs))
    cells, cap = [part.cell for part in result.cells.values()], result.relief_cap

    policies = result._cover.policies
    others = [variant.policy for variant, _ in what_ifs if variant.policy is not None]

    def make(years: int) -> PairedYears:
        level = max(levels)
        return PairedYears(cells, result.dependence, level, cap, years, seed, policies, others)

    own, most = max(result.years or YEARS, _FEWEST_YEARS), affordable(cells, [policies, *others])
    paired = enough_years(make, min(max(own // _OF_THE_RUN, min(own, YEARS)), most), most)
    old, found = _read(paired.totals, paired.weights, levels, cap), {}
    gross = _figures_of(result.gross, levels)
    net = gross if result.net is result.gross else _figures_of(result.net, levels)
    capitals = {p: _capital(gross.value_at_risk(p), net.value_at_risk(p), cap) for p in levels}
    for done, (variant, changed) in enumerate(what_ifs):
        progress(done, len(what_ifs))
        with add_error_context(f"variant {variant.name!r}"):
            drawn = paired.years_with(changed, variant.dependence, variant.policy)
        new = _read(*drawn, levels, cap)
        cover = result._cover if variant.policy is None else build_programme(cells, variant.policy)
        indices = _moment_orders([changed.get(x.name, ScaledCell(x)).cell for x in cells], cover)
        found[variant.name] = VariantResult(
            variant,
            tuple(cell.name for cell in cells if cell.name in changed),
            paired.years,
            _loss(gross, 0, indices[0], old, new),
            _loss(net, 1, indices[1], old, new),
            {
                p: _moved(capitals[p], old.readings[p].capital, read.capital)
                for p, read in new.readings.items()
            },
            {p: read.less(old.readings[p]) for p, read in new.readings.items()},
        )
    programmes = _programmes(paired, result._cover, [variant for variant, _ in what_ifs])
    return replace(result, variants=found, programmes=programmes)
