"""The change in capital from one model to another, as steps that add up."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._checks import FloatArray, check_memory
from ..._errors import Diagnostic
from ...distributions import Poisson
from ..model.cell import Cell
from ..model.dependence import Dependence
from ..model.insurance import Policy
from ..model.insurance_programme import build_programme
from ..results.estimate import Z95, Estimate
from .joint_cover import widened
from .joint_dependence import on_both
from .paired_errors import Batched, Shift, read_totals
from .paired_years import YEARS, PairedYears, Setting
from .scaling import ScaledCell, with_frequency_of
from .shapley import sets_needed, share_out
from .sizing import affordable, enough_years

FREQUENCY, SEVERITY, ADDED, REMOVED = "frequency", "severity", "added", "removed"
INSURANCE, DEPENDENCE, RELIEF_CAP, LEVEL = "insurance", "dependence", "relief cap", "level"
_TURNED = {ADDED: REMOVED, REMOVED: ADDED}
_MOST_READ = 2**27  # years, over all sets of steps: a few seconds


@dataclass(frozen=True)
class Side:
    """One of the two models."""

    cells: Sequence[Cell]
    dependence: Dependence | None
    relief_cap: float
    level: float
    policies: Sequence[Policy] = ()


class Part(NamedTuple):
    """What one step changes."""

    name: str
    cell: str | None = None


@dataclass(frozen=True, eq=False)
class Steps:
    """The figures are for gross, net and capital: each the value, the gap and the batches."""

    parts: list[Part]
    years: int
    _before: FloatArray
    _after: FloatArray
    _shares: FloatArray  # by pair of orders, and by part

    @property
    def orders(self) -> int | None:
        """How many were drawn; None if all were taken."""
        return 2 * len(self._shares) if len(self._shares) > 1 else None

    def capitals(self) -> tuple[Estimate, Estimate, Estimate]:
        """The old, the new, and the change."""
        ends = self._before, self._after, self._after - self._before
        old, new, change = (_estimate(figures[-1]) for figures in ends)
        return old, new, change

    def share(self, parts: Collection[tuple[str, str | None]]) -> Shift:
        """That of these parts together."""
        by_pair = self._shares[:, [part in parts for part in self.parts]].sum(axis=1)
        errors = np.zeros(3)
        if (pairs := len(by_pair)) > 1:
            # The spread of so few is itself in doubt, which the interval must allow for.
            errors = by_pair[..., 0].std(axis=0, ddof=1) / pairs**0.5
            errors *= special.stdtrit(pairs - 1, 0.975) / Z95
        return Shift(*map(_estimate, by_pair.mean(axis=0), errors, strict=True))


def _estimate(figures: FloatArray, error: float = 0.0) -> Estimate:
    return Batched(figures[0] + 0.0, figures[2:], figures[1]).estimate(error)


def _policies(cell: Cell) -> list[Any]:
    return sorted(cell.insurance, key=lambda policy: policy.deductible)


def reinsured(one: Side, other: Side) -> list[str]:
    """The cells in common whose own policies differ."""
    theirs = {cell.name: _policies(cell) for cell in other.cells}
    return [c.name for c in one.cells if c.name in theirs and _policies(c) != theirs[c.name]]


def shared_policies(one: Side, other: Side) -> list[tuple[Policy, ...]]:
    """Those of each, for the cells of both."""
    ours, theirs = (one.cells, one.policies), (other.cells, other.policies)
    return [widened(ours, theirs), widened(theirs, ours)]


def doubts_of(side: Side) -> list[Diagnostic]:
    """Those that a run of the model would give about its cells."""
    return [doubt for cell in side.cells for doubt in cell._list_diagnostics()]


def _outline(side: Side) -> list[str]:
    """Sets two models in an order that does not depend on which is called the old."""
    cells = sorted(repr((c.name, c._frequencies, c._severities, _policies(c))) for c in side.cells)
    shared = sorted(repr(vars(policy)) for policy in side.policies)
    return [*cells, *shared, repr(replace(side, cells=(), policies=()))]


class _Mixtures:
    """The models between two: a set of steps is made as in the `second`, and no other."""

    def __init__(self, first: Side, second: Side) -> None:
        self.sides = first, second
        self.cells = ours, theirs = [{c.name: c for c in side.cells} for side in self.sides]
        self.names = sorted(ours | theirs)
        self.copulas = on_both(
            ([*ours], first.dependence), ([*theirs], second.dependence), self.names
        )
        self._insured = set(reinsured(first, second))
        self.policies = shared_policies(first, second)
        self.parts = list(self._differing())
        self._bits: dict[tuple[Any, ...], int] = {x: 1 << n for n, x in enumerate(self.parts)}
        self._version = cache(self._made)

    def _differing(self) -> Iterator[Part]:
        (ours, theirs), (first, second) = self.cells, self.sides
        if first.relief_cap != second.relief_cap:
            yield Part(RELIEF_CAP)
        if first.level != second.level:
            yield Part(LEVEL)
        for name in self.names:
            if name not in ours or name not in theirs:
                yield Part(ADDED if name in theirs else REMOVED, name)
                continue
            if ours[name]._frequencies != theirs[name]._frequencies:
                yield Part(FREQUENCY, name)
            if ours[name]._severities != theirs[name]._severities:
                yield Part(SEVERITY, name)
        if self._insured or self.policies[0] != self.policies[1]:
            yield Part(INSURANCE)
        if self.copulas[0] != self.copulas[1]:
            yield Part(DEPENDENCE)

    def _has(self, made: int, name: str, cell: str | None = None) -> bool:
        return bool(made & self._bits.get((name, cell), 0))

    def base(self) -> list[Cell]:
        """The first model's cells, and those that only the second has."""
        return [self.cells[0].get(name) or self.cells[1][name] for name in self.names]

    def end(self, side: int) -> list[Cell]:
        """A model's own cells, and the other's with no losses."""
        cells = [self.cells[side].get(cell.name) or _absent(cell) for cell in self.base()]
        return list(build_programme(cells, self.policies[side]).attach_layers(cells))

    def table_bytes(self) -> int:
        """Each version of a cell has a table under each copula."""
        own = Counter([*self._insured, *(part.cell for part in self.parts if part.cell)])
        tables = sum(2**count - 1 for count in own.values()) * len(set(self.copulas))
        return tables * 2**10 * min(max(2**15 // len(self.names), 128), 4096)

    def _made(self, name: str, counts: bool, sizes: bool, cover: bool) -> ScaledCell:
        """Each of the three as in the second model, or else the first."""
        if name not in self.cells[0] or name not in self.cells[1]:
            return ScaledCell(_absent(self.cells[0].get(name) or self.cells[1][name]))
        # An unchanged part goes with the other, so that a joint posterior stays whole.
        if Part(FREQUENCY, name) not in self._bits:
            counts = sizes
        elif Part(SEVERITY, name) not in self._bits:
            sizes = counts
        cell = with_frequency_of(self.cells[counts][name], self.cells[sizes][name])
        return ScaledCell(replace(cell, insurance=self.cells[cover][name].insurance))

    def setting(self, made: int) -> Setting:
        changed, insurance = {}, self._has(made, INSURANCE)
        for name in self.names:
            if name in self.cells[0] and name in self.cells[1]:
                counts, sizes = self._has(made, FREQUENCY, name), self._has(made, SEVERITY, name)
                if any(state := (counts, sizes, insurance and name in self._insured)):
                    changed[name] = self._version(name, *state)
            elif self._has(made, REMOVED, name) or not (
                name in self.cells[0] or self._has(made, ADDED, name)
            ):
                changed[name] = self._version(name, False, False, False)
        copula = self.copulas[1] if self._has(made, DEPENDENCE) else None
        return Setting(changed, copula, self.policies[insurance])

    def figures(self, made: int, totals: FloatArray, weights: FloatArray) -> FloatArray:
        level = self.sides[self._has(made, LEVEL)].level
        cap = self.sides[self._has(made, RELIEF_CAP)].relief_cap
        read = read_totals(totals, weights, level, cap)
        return np.array([np.append([each.value, each.gap], each.batches) for each in read])


def _absent(cell: Cell) -> Cell:
    return replace(cell, frequency=Poisson(0))


def steps_between(
    old: Side, new: Side, years: int | None, seed: int, progress: Callable[[int, int], None]
) -> Steps:
    """With the two swapped, every figure is the same but for its sign."""
    turned = _outline(new) < _outline(old)
    mixtures = _Mixtures(*((new, old) if turned else (old, new)))
    base, ends, count = mixtures.base(), [*map(mixtures.end, (0, 1))], len(mixtures.parts)
    check_memory("the tables of the cells' years", mixtures.table_bytes())
    level, lists = max(old.level, new.level), mixtures.policies
    aims = [end for end, own in zip(ends, lists, strict=True) if (end, own) != (base, lists[0])]

    def make(years: int) -> PairedYears:
        copula = mixtures.copulas[0]
        return PairedYears(base, copula, level, 1, years, seed, lists[0], lists[1:], aims=aims)

    progress(0, 1)
    limit = min(affordable(end, lists) for end in ends)
    most = min(_MOST_READ // sets_needed(count), limit)
    least = min(YEARS if most >= YEARS else YEARS // 2, limit)
    paired = make(years) if years else enough_years(make, least, most)

    def figures_of(sets: Sequence[int]) -> Iterator[FloatArray]:
        for done, drawn in enumerate(paired.walk(map(mixtures.setting, sets))):
            progress(done, len(sets))
            yield mixtures.figures(sets[done], *drawn)

    before, after, shares = share_out(count, figures_of, seed)
    if not turned:
        return Steps(mixtures.parts, paired.years, before, after, shares)
    parts = [Part(_TURNED.get(name, name), cell) for name, cell in mixtures.parts]
    return Steps(parts, paired.years, after, before, -shares)
