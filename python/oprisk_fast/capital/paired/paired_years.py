"""The years of a model, kept so that a change to it can be run on the same random numbers.

As in tail sampling, each cell's years fill a table, and the copula's draws pick from the tables.
The draws are kept. A changed cell is simulated again from its own streams, and its new table takes
the place of the old one in every sum. Another copula draws again, through the same cells' years.
Shared policies are settled last, on the large losses of the years that the tables point to.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray, check_memory
from ..._kernels.streams import derive_root_key
from ..model.cell import Cell
from ..model.dependence import Dependence
from ..model.insurance import Policy
from ..model.insurance_programme import InsuranceProgramme, build_programme
from ..model.labels import select_cells
from ..model.shared_layer import SharedLayer
from ..montecarlo.importance_sampling import POWER, tilt_of
from ..montecarlo.pilot import TailPlan, plan_tail
from ..montecarlo.schedule import BATCHES
from .coupled_years import Alone, Coupled, SlotTable, copula_on
from .own_years import OwnYears, Streams, floors_of, rate_above, sampler_below, sampler_with_room
from .paired_errors import Readings, Shift, read_totals
from .scaling import ScaledCell, scaled
from .settled_layers import Settled, after, settled

YEARS, _MOST_LOSSES = 2**17, 2**27
_KEPT_LOSSES = 2**24  # of all cells
_FEWEST_IN_A_BATCH = 128
# A change may make any cell matter, so this share of the tilted years is spread over them evenly.
_EVEN = 0.2
# With so few, every cell is split that can be, so that years of many small losses are tilted too.
_FEW_CELLS = 8


class Setting(NamedTuple):
    """Cells in place of their namesakes, and a copula and policies in place of the model's."""

    changed: Mapping[str, ScaledCell]
    dependence: Dependence | None = None
    policies: Sequence[Policy] | None = None


class _State(NamedTuple):
    """Where a walk stands in one copula's draws."""

    draws: Coupled
    totals: FloatArray  # before the shared policies
    tables: list[SlotTable]
    layers: dict[SharedLayer, Settled]


class PairedYears:
    """About so many `years` of the cells, aimed at the VaR at `level`. None leaves it open.

    Each of `aims` is another version of all the cells, whose VaR is aimed at just as much. Policies
    that are `foreseen` cost less later, and are paired more closely.
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        dependence: Dependence | None,
        level: float,
        relief_cap: float,
        years: int | None,
        seed: Any,
        policies: Sequence[Policy] = (),
        foreseen: Iterable[Sequence[Policy]] = (),
        *,
        aims: Sequence[Sequence[Cell]] = (),
    ) -> None:
        self.cells, self.level, self.relief_cap = tuple(cells), level, relief_cap
        self._cover, lists = build_programme(cells, policies), [policies, *foreseen]
        self._floors = _floors(cells, lists)
        years = years or min(YEARS, _most_years(cells, self._floors))
        self._key, self._size = derive_root_key(seed), max(-(-years // BATCHES), _FEWEST_IN_A_BATCH)
        self.years = self._size * BATCHES
        self._numbers = {cell.name: number for number, cell in enumerate(cells)}
        each_year = 4 * len(cells) + 200 + 64 * max(map(len, lists))
        check_memory(f"{self.years:,} paired years", each_year * self.years)
        self._simulate(dependence, aims)
        self.draws = self._coupled(dependence)
        self._layers = {x: settled(x, self.draws, self.draws.tables) for x in self._cover.layers}
        self.totals = after(self.draws.totals, self._layers.values())
        self.weights = self.draws.weights
        self.base = self._read(self.totals, self.weights)

    def shift(
        self,
        changed: Mapping[str, ScaledCell],
        dependence: Dependence | None,
        policies: Sequence[Policy] | None = None,
    ) -> Shift:
        """What that `Setting` does."""
        return self._read(*self.years_with(changed, dependence, policies)).less(self.base)

    def years_with(
        self,
        changed: Mapping[str, ScaledCell],
        dependence: Dependence | None = None,
        policies: Sequence[Policy] | None = None,
        *,
        whole: bool = False,
    ) -> tuple[FloatArray, FloatArray]:
        """The totals and their weights, by batch and year. A total has the columns of a table.

        With `whole`, a changed cell's net loss is that of the very year of its gross loss.
        """
        totals, weights = next(self.walk([Setting(changed, dependence, policies)], whole=whole))
        return np.maximum(totals, 0, out=totals), weights

    def walk(
        self, settings: Iterable[Setting], *, whole: bool = False
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        """As `years_with` for each in turn, at the cost of what differs from the one before.

        No `ScaledCell` object is simulated twice. The totals are overwritten by the next ones.
        """
        states: dict[Dependence | None, _State] = {}
        covers: dict[Any, tuple[InsuranceProgramme, list[float]]] = {}
        # The cell is kept beside its table, so that no other object gets its identity.
        made: dict[tuple[Any, ...], tuple[ScaledCell | None, SlotTable]] = {}
        for changed, dependence, policies in settings:
            dependence = dependence if len(self.cells) > 1 else None
            if dependence not in states:
                states[dependence] = self._start(dependence)
            draws, totals, tables, layers = states[dependence]
            cover, floors = self._cover_under(changed, policies, covers)
            for name, number in self._numbers.items():
                new, wanted, floor = changed.get(name), draws.tables[number], floors[number]
                if new or floor < wanted.years.floor:
                    if (mark := (number, id(new), id(draws), floor)) not in made:
                        years = self._changed_years(number, new, floor)
                        made[mark] = new, draws.table(number, years, whole=whole)
                    wanted = made[mark][1]
                if wanted is not tables[number]:
                    draws.swap(totals, number, tables[number], wanted)
                    tables[number] = wanted
            for layer in cover.layers:
                layers[layer] = settled(layer, draws, [*tables], layers.get(layer))
            yield after(totals, (layers[layer] for layer in cover.layers)), draws.weights

    def gross_by_cell(self, chosen: NDArray[np.bool_]) -> FloatArray:
        """Each cell's gross loss in the `chosen` years of the model as it is."""
        return self.draws.gross_by_cell(chosen)

    def _simulate(self, dependence: Dependence | None, aims: Sequence[Sequence[Cell]]) -> None:
        cells, level, sizes = self.cells, self.level, [self._size]
        if len(cells) > 1:
            copula = copula_on(dependence, len(cells))
            versions = (self._cover.attach_layers(cells), *aims)
            plans = [plan_tail(each, copula, level, self.years, None) for each in versions]
            self._plan = _evened(plans, level)
            sizes = np.maximum(self._plan.shares * sizes, _FEWEST_IN_A_BATCH).astype(int).tolist()
        self._streams, self._own = [], []
        for number, (cell, floor) in enumerate(zip(cells, self._floors.tolist(), strict=True)):
            if len(cells) <= _FEW_CELLS:
                sampler = sampler_with_room(cell, floor, level)
            else:
                sampler = self._plan.samplers[number]
                if floor < np.inf or self._cover.get_layers(number):
                    sampler = sampler_below(cell, floor, level, np.inf if sampler.split else 0)
            tilt = tilt_of(sampler.largest_share, level=level)
            streams = Streams(self._key, number, sizes[number], tilt, sampler)
            self._streams.append(streams)
            self._own.append(OwnYears(ScaledCell(cell), sampler, streams, floor, self._room))

    @property
    def _room(self) -> float:
        return _KEPT_LOSSES / min(len(self.cells) + 1, 16)

    def _changed_years(self, number: int, new: ScaledCell | None, floor: float) -> OwnYears:
        """A cell that was split is split again, or the same numbers would mean other things.

        It keeps its rate of large losses. Otherwise a few years would gain or lose one, and a run
        that misses those jumps has both a biased change and too small an error.
        """
        new, streams = new or ScaledCell(self.cells[number]), self._streams[number]
        if new.cell == self.cells[number] and floor / new.unit == self._floors[number]:
            return OwnYears(new, streams.model, streams, floor, self._room)
        years = np.inf if streams.model.split else 0
        if new.cell._rate > 10 * self.cells[number]._rate:
            years = streams.size * BATCHES
        large_rate = streams.model.rate if streams.model.split else 0
        sampler = sampler_below(new.cell, floor / new.unit, self.level, years, large_rate)
        return OwnYears(new, sampler, streams, floor, self._room)

    def _cover_under(
        self,
        changed: Mapping[str, ScaledCell],
        policies: Sequence[Policy] | None,
        known: dict[Any, tuple[InsuranceProgramme, list[float]]],
    ) -> tuple[InsuranceProgramme, list[float]]:
        """The policies set against the cells as changed, and the floors that they need."""
        policies = self._cover.policies if policies is None else tuple(policies)
        now = [changed.get(cell.name) or ScaledCell(cell) for cell in self.cells if policies]
        mark = policies, tuple((cell.insurance, cell.labels, unit) for cell, unit in now)
        if mark not in known:
            # A scaled cell's own insurance is in another unit than the policies.
            cells = [scaled(c, severity=1 / unit).cell if c.insurance else c for c, unit in now]
            cover = build_programme(cells, policies)
            floors = np.minimum(self._floors, floors_of(cover.layers, len(self.cells)))
            known[mark] = cover, floors.tolist()
        return known[mark]

    def _start(self, dependence: Dependence | None) -> _State:
        draws = self.draws if dependence is None else self._coupled(dependence)
        layers = dict(self._layers) if dependence is None else {}
        return _State(draws, draws.totals.copy(), [*draws.tables], layers)

    def _read(self, totals: FloatArray, weights: FloatArray) -> Readings:
        return read_totals(totals, weights, self.level, self.relief_cap)

    def _coupled(self, dependence: Dependence | None) -> Coupled:
        if len(self.cells) == 1:
            return Alone(self._own[0], self._key)
        return Coupled(self._own, self._cover, dependence, self._plan, self._key, self._size)


def most_years(cells: Iterable[Cell], lists: Iterable[Sequence[Policy]] = ()) -> int:
    """Those that a second or two allows. A posterior's losses are all drawn singly, and so are
    those that reach any of these `lists` of policies."""
    cells = list(cells)
    return _most_years(cells, _floors(cells, lists))


def _most_years(cells: Sequence[Cell], floors: FloatArray) -> int:
    pairs = zip(cells, floors, strict=True)
    drawn = sum(cell._rate if cell.predictive else rate_above(cell, x) for cell, x in pairs)
    return int(_MOST_LOSSES / (1 + drawn))


def _floors(cells: Sequence[Cell], lists: Iterable[Sequence[Policy]]) -> FloatArray:
    numbers = {cell.name: number for number, cell in enumerate(cells)}
    layers = (
        SharedLayer(
            tuple(numbers[c.name] for c in select_cells(cells, each.cells, each.where)), (each,)
        )
        for policies in lists
        for each in policies
    )
    return floors_of(layers, len(cells))


def _evened(plans: Sequence[TailPlan], level: float) -> TailPlan:
    plan, shares = plans[0], np.max([each.shares for each in plans], axis=0)
    aimed = np.mean([np.exp(each.log_tilts) for each in plans], axis=0)
    survival = plan.places**POWER
    even = 1 / np.maximum(survival, (1 - level) / 2) * (survival < 30 * (1 - level))
    even /= len(plan.samplers) * (even @ np.gradient(survival))
    return replace(plan, shares=shares, log_tilts=np.log((1 - _EVEN) * aimed + _EVEN * even))
