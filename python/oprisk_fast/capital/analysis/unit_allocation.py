"""Allocation of a run's capital to cells or units, and their stand-alone simulations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from ... import _checks
from ..._checks import FloatArray
from ..._errors import InputError, capture_warnings
from ..._names import normalize_name
from ..model.cell import Cell, combine_tail_indices
from ..model.dependence import Dependence
from ..model.insurance_programme import InsuranceProgramme, build_programme
from ..model.labels import BY_CELL, Units
from ..montecarlo.accumulator import BASES
from ..montecarlo.contributions import Contributions, Jackknifed, band_of, spread
from ..montecarlo.engine import MonteCarlo
from ..results.capital_allocation import (
    RULES,
    CapitalAllocation,
    apply_relief_cap,
    compute_standalone,
)
from ..results.estimate import Estimate
from ..results.measures import Label, LossDistribution
from ..results.result import Result

# Gross and net.
type LossPair = tuple[LossDistribution, LossDistribution]

# A stand-alone run gets the total's years divided by the unit count, within the first two bounds.
# With many units the third lowers the minimum, to limit memory.
_MIN_UNIT_YEARS, _MAX_UNIT_YEARS, _MAX_TOTAL_YEARS = 2**17, 2**21, 2**24
# The upper confidence limit of a Poisson count exceeds the normal one by about this many events.
_MISSED_YEARS = 2


def choose_allocation_rule(cells: Sequence[Cell], requested: Any) -> str:
    """Choose by the model's tail index, as a sample ES is finite even if the true one is not."""
    rule = _checks.validate_choice("allocation_rule", requested, RULES)
    indices = [cell._get_tail_indices()[0] for cell in cells]
    if rule == "es" and (index := combine_tail_indices(indices)) <= 1:
        name = cells[indices.index(index)].name
        raise InputError(
            f'allocation_rule "es" needs a finite mean, which cell {name!r} lacks: use "var", or '
            "give its severity a max_loss",
            cell=name,
        )
    return rule if rule != "auto" else "es" if combine_tail_indices(indices) > 2 else "var"


class _UnitLabel(Label):
    def __str__(self) -> str:
        return self.detail


@dataclass(frozen=True)
class Portfolio:
    """Cells with their policies and dependence."""

    cells: Sequence[Cell]
    cover: InsuranceProgramme
    dependence: Dependence | None

    def select_cells(
        self, indices: Sequence[int]
    ) -> tuple[list[Cell], InsuranceProgramme, Dependence | None]:
        """Restrict the model to the cells at `indices`. Each policy keeps its full limit."""
        cells, dependence, policies = [self.cells[index] for index in indices], self.dependence, []
        for policy in self.cover.policies:
            if names := [
                self.cells[i].name for i in self.cover.get_cell_indices(policy) if i in indices
            ]:
                policies.append(replace(policy, cells=names, where=None))
        if dependence is not None and isinstance(dependence.correlation, tuple):
            matrix = np.array(dependence.correlation)[np.ix_(indices, indices)]
            dependence = Dependence(dependence.copula, correlation=matrix, df=dependence.df)
        return cells, build_programme(cells, policies), dependence if cells[1:] else None

    def has_shared_policy(self, index: int) -> bool:
        return any(layer.cells[1:] for layer in self.cover.get_layers(index))


def simulate_standalone_units(
    portfolio: Portfolio,
    units: Mapping[str, Units],
    years: int,
    level: float,
    key: tuple[int, int],
    n_jobs: int | None,
) -> dict[tuple[int, ...], LossPair]:
    """Simulate the units that the main run has no figures for, keyed by their cell indices. The
    main run samples the total's tail, so it is imprecise for a small unit."""
    losses: dict[tuple[int, ...], LossPair] = {}
    for label, members in units.items():
        memory_limit = max(_MAX_TOTAL_YEARS // len(members), _MIN_UNIT_YEARS // 4)
        min_years = min(years, _MIN_UNIT_YEARS, memory_limit)
        unit_years = min(max(years // len(members), min_years), _MAX_UNIT_YEARS)
        for value, indices in members.items():
            is_plain_cell = len(indices) == 1 and not portfolio.has_shared_policy(indices[0])
            if is_plain_cell or len(indices) == len(portfolio.cells) or tuple(indices) in losses:
                continue
            # The main run gives the warnings about the cells.
            with capture_warnings():
                model = portfolio.select_cells(indices)
                run = MonteCarlo(*model, "auto", level, unit_years, None, key, n_jobs)
                run.run(lambda *_: None)
            gross, net = losses[tuple(indices)] = run.outcome.total
            cell, name = value if label == BY_CELL else None, f"{label} {value!r} on its own"
            net._label, gross._label = _UnitLabel(cell, f"{name}, net"), _UnitLabel(cell, name)
    return losses


def build_contributions(run: MonteCarlo) -> list[Contributions]:
    """Return the gross and, with insurance, the net contributions; empty for a single cell."""
    shares, losses = run.state.accumulator.shares, zip(BASES, run.outcome.total, strict=True)
    return [Contributions(loss, shares, basis) for basis, loss in losses if basis in shares]


@dataclass(frozen=True)
class Allocator:
    """What `Result.capital_allocation` calls."""

    units: Mapping[str, Units]
    rule: str
    standalone: Mapping[tuple[int, ...], LossPair] = field(default_factory=dict)
    contributions: Sequence[Contributions] = ()

    def __call__(self, result: Result, level: float, by: Any) -> CapitalAllocation:
        names = {normalize_name(name): name for name in self.units}
        if not isinstance(by, str) or normalize_name(by) not in names:
            known = ", ".join(map(repr, self.units))
            raise InputError(f"this run allocates by {known}: name {by!r:.60} in its allocate_by")
        by = names[normalize_name(by)]
        units, cells = self.units[by], list(result.cells)
        standalone = {
            name: compute_standalone(*self._get_losses(result, indices), level, result.relief_cap)
            for name, indices in units.items()
        }
        members = {name: tuple(cells[i] for i in indices) for name, indices in units.items()}
        parts = dict(zip(units, self._allocate(result, level, [*units.values()]), strict=True))
        unit_cells = None if by == BY_CELL else members
        return CapitalAllocation(level, by, self.rule, parts, standalone, unit_cells)

    def _get_losses(self, result: Result, indices: list[int]) -> LossPair:
        if tuple(indices) in self.standalone:
            return self.standalone[tuple(indices)]
        source = result if indices[1:] else [*result.cells.values()][indices[0]]
        return source.gross, source.net

    def _allocate(self, result: Result, level: float, units: list[list[int]]) -> list[Estimate]:
        gross, net, cap = result.gross, result.net, result.relief_cap
        capital = apply_relief_cap(gross.value_at_risk(level), net.value_at_risk(level), cap)
        if len(units) == 1:
            return [capital]
        if math.isinf(capital.value):
            return [Estimate(math.nan)] * len(units)
        band, binds = band_of(self.rule, level), capital.value > net.value_at_risk(level).value
        with np.errstate(all="ignore"):
            bases = [basis.jackknifed(band, level, units) for basis in self.contributions]
            parts = _apply_cap_to_parts(bases[0], bases[-1], cap)
            if any(basis.lumped(band) for basis in self.contributions):
                Label(None).warn(
                    "allocation",
                    f"the allocation at {100 * level:.10g}% is imprecise, as that level is far "
                    "below the run's target level; run it as the highest level",
                )
            # If the ES has no standard error, neither have its contributions.
            losses = [gross] * binds + [net] if self.rule == "es" else []
            errors = [loss.expected_shortfall(level).se for loss in losses]
            if not all(map(math.isfinite, errors)):
                return [Estimate(value) for value in parts[0]]
            return _build_estimates(parts, min(basis.years for basis in bases))


def _apply_cap_to_parts(gross: Jackknifed, net: Jackknifed, cap: float) -> FloatArray:
    """Return the allocated capital, (1 + batches, units). If the cap binds, all units' relief is
    scaled by one factor, so only insured units get any, and the allocation is continuous."""
    before, after = (basis.var[:, None] * basis.shares for basis in (gross, net))
    relief = gross.var - net.var
    fraction = np.where(relief > cap * gross.var, 1 - cap * gross.var / relief, 0)[:, None]
    return np.where(fraction > 0, after + fraction * (before - after), after)


def _build_estimates(parts: FloatArray, years: float) -> list[Estimate]:
    """Return jackknife estimates from `parts`, (1 + batches, units), the full sample first.

    A run that misses a part's few tail years also understates its error. So each interval has a
    skewness correction, and a margin for `_MISSED_YEARS` tail years moving wholly to or from it.
    """
    values, left_out, capital = parts[0], parts[1:], parts[0].sum()
    errors, deviations = spread(left_out), left_out.mean(axis=0) - left_out
    critical = special.stdtrit(len(left_out) - 1, 0.975)
    skew = np.nan_to_num(np.sum((deviations / (errors + 1e-300)) ** 3, axis=0))
    correction = skew * (2 * critical**2 + 1) / 6
    low = values - (critical - np.minimum(correction, 0)) * errors - _MISSED_YEARS * values / years
    high = values + (critical + np.maximum(correction, 0)) * errors
    high += _MISSED_YEARS * (capital - values) / years
    return list(map(Estimate, values, errors, np.maximum(low, 0), high, strict=True))
