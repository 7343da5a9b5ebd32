"""Years of the total: the copula's draws pick slots, and each slot points to a cell's own year."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from ..._kernels.coupling import fill_rank_table
from ..._kernels.stored_claims import add_indexed, group_by_stratum
from ..._kernels.streams import RandomStream
from ..model.copulas import Copula, OneFactor
from ..model.dependence import Dependence, build_copula
from ..model.insurance_programme import InsuranceProgramme
from ..montecarlo.importance_sampling import POWER
from ..montecarlo.pilot import TailPlan
from ..montecarlo.schedule import BATCHES
from ..montecarlo.simulated_years import rising_order
from ..montecarlo.worker import FOR_COPULA, FOR_SLOTS
from ..montecarlo.year_tables import slots_of
from .own_years import OwnYears

# In no simple ratio to a usual number of slots, or a batch would see one end of every group.
_GROUPS = 256 * 0.5**0.25


class SlotTable(NamedTuple):
    """A version of a cell, by batch and slot."""

    years: OwnYears
    rows: FloatArray  # as `tabulate` gives them
    pointers: NDArray[np.int32]  # to the years of the two net losses
    reach: FloatArray  # the largest gross loss that this slot or a later one points to


class Coupled:
    """The `totals` are by batch and year, and net of the cells' own insurance only.

    `cover` is the model's. It only orders the tables, so that a change disturbs them least.
    """

    def __init__(
        self,
        own: Sequence[OwnYears],
        cover: InsuranceProgramme,
        dependence: Dependence | None,
        plan: TailPlan,
        key: tuple[int, int],
        size: int,
    ) -> None:
        count, self._cover, self.key = len(own), cover, key
        copula, self._tight = copula_on(dependence, count), _is_tight(dependence, count)
        self._slots = slots_of(copula, max(min(size // 2, 2**15 // count, 4096), 128))
        # Evenly spaced. `_net_order` has a pattern that chance offsets would fall in step with in
        # the pooled tables alone, where the batches could not show the error.
        stream = RandomStream(key, 0, 0, FOR_SLOTS)
        spaced = (stream.uniform(1) + np.arange(BATCHES)) / BATCHES
        # Each cell has them in another order. In one order, a batch would take every cell's year
        # from the same end of its group, and so tie their net losses together.
        self._offsets = spaced[np.argsort(stream.uniform(count * BATCHES).reshape(count, -1))]
        self.tables = [self.table(number, years) for number, years in enumerate(own)]
        sampler = plan.sampler(copula, self._slots)
        self.totals, self.weights = np.empty((BATCHES, size, 4)), np.empty((BATCHES, size))
        self._picked = np.empty((count, BATCHES, size), np.uint16)
        for batch in range(BATCHES):
            stream = RandomStream(key, 0, batch, FOR_COPULA)
            drawn = sampler.draw(stream, size, np.array([t.rows[batch] for t in self.tables]))
            self.totals[batch], self.weights[batch], self._picked[:, batch] = drawn
        self._by_slot: dict[int, tuple[NDArray[np.int32], NDArray[np.int32]]] = {}

    def table(self, number: int, years: OwnYears, *, whole: bool = False) -> SlotTable:
        """With `whole`, a slot's net loss is that of the very year of its gross loss."""
        gross, left, order = years.gross, years.net, rising_order(years.gross)
        rows = np.empty((BATCHES, len(self._slots.chances), 4))
        places, offsets = np.arange(len(gross), dtype=float), self._offsets[number]
        rest = places, years.weights, self._slots.edges, offsets
        fill_rank_table(order, gross, *rest, rows)
        pointing, whole = rows, whole or self._tight
        for layer in () if whole else self._cover.get_layers(number):
            left = left - sum(policy._share for policy in layer.policies) * years.claims(layer)[0]
        if left is not gross and not whole:
            pointing = np.empty_like(rows)
            fill_rank_table(_net_order(order, left, years.weights), gross, *rest, pointing)
        pointers = pointing[..., 1::2].astype(np.int32, order="C")
        rows[..., 1::2] = years.net[pointers]
        pointed = np.maximum(pointing[:, ::-1, 0], pointing[:, ::-1, 2])
        return SlotTable(
            years, rows, pointers, np.maximum.accumulate(pointed, axis=1)[:, ::-1].copy()
        )

    def blur(self, chance: float) -> float:
        """The relative error that the slots' width may leave in a joint chance of about that size.

        Within a slot the cells are independent. Only a tight copula can tell, by up to a quarter of
        the slot's chance.
        """
        chances, slot = self._slots.chances, np.searchsorted(self._slots.edges[1:-1], chance)
        return min(chances[slot] / (4 * chance), 1) if self._tight else 0.0

    def swap(self, totals: FloatArray, number: int, old: SlotTable, new: SlotTable) -> None:
        """Put another table of that cell into the `totals`."""
        starts = new.rows.shape[1] * np.arange(BATCHES)[:, None]
        totals += (new.rows - old.rows).reshape(-1, 4).take(self._picked[number] + starts, axis=0)

    def add(
        self, sums: FloatArray, number: int, table: SlotTable, values: FloatArray, floor: float
    ) -> None:
        """Add a cell's `values`, one for each own year, to `sums` by row, batch and year.

        The rows are from the tables of all batches, and from the batch's own. A year whose gross
        loss is not above `floor` must have a value of 0.
        """
        picked = self._picked[number]
        if number not in self._by_slot:
            self._by_slot[number] = group_by_stratum(picked, table.rows.shape[1])
        add_indexed(
            values, table.pointers, table.reach, floor, picked, *self._by_slot[number], sums
        )

    def gross_by_cell(self, chosen: NDArray[np.bool_]) -> FloatArray:
        batches, pairs = np.nonzero(chosen)[0], zip(self.tables, self._picked, strict=True)
        return np.array([table.rows[batches, picked[chosen], 0] for table, picked in pairs])


class Alone(Coupled):
    """One cell needs no copula: each of its years is a slot, and a year of the total."""

    def __init__(self, own: OwnYears, key: tuple[int, int]) -> None:
        self.key, self.tables = key, [self.table(0, own)]
        self.totals, self.weights = self.tables[0].rows, own.weights.reshape(BATCHES, -1)

    def table(self, number: int, years: OwnYears, *, whole: bool = False) -> SlotTable:
        rows = np.column_stack([years.gross, years.net] * 2).reshape(BATCHES, -1, 4)
        return SlotTable(years, rows, np.empty(0, np.int32), np.empty(0))

    def swap(self, totals: FloatArray, number: int, old: SlotTable, new: SlotTable) -> None:
        totals[:] = new.rows

    def add(
        self, sums: FloatArray, number: int, table: SlotTable, values: FloatArray, floor: float
    ) -> None:
        sums += values.reshape(BATCHES, -1)

    def gross_by_cell(self, chosen: NDArray[np.bool_]) -> FloatArray:
        return self.totals[None, chosen, 0]


def copula_on(dependence: Dependence | None, cells: int) -> Copula:
    return OneFactor(cells, 0.0) if dependence is None else build_copula(dependence, cells)


def _is_tight(dependence: Dependence | None, cells: int) -> bool:
    """Whether two cells' ranks often fall in one group of `_net_order`. That order would then tie
    their net losses more closely than the copula does."""
    if dependence is None:
        return False
    if dependence.tau is not None:
        return dependence.tau > 0.8
    correlation = 1 if dependence.correlation is None else dependence.correlation
    return bool(np.triu(np.broadcast_to(correlation, (cells, cells)), 1).max() > 0.98)


def _net_order(
    rising: NDArray[np.int64], net: FloatArray, weights: FloatArray
) -> NDArray[np.int64]:
    """The years by `rising` gross loss, but by net loss within narrow groups.

    Neighbours by gross loss may differ widely in net, and the least change would shuffle them among
    the slots. Every other group runs backwards, so that the copula favours neither end.
    """
    survival = np.cumsum(weights[rising[::-1]])[::-1] / len(net)
    groups = (_GROUPS * survival ** (1 / POWER)).astype(np.int64)
    keys = np.where(groups % 2, -net[rising], net[rising])
    by_net = rising_order(keys)
    return rising[by_net[np.argsort(-groups[by_net].astype(np.int16), kind="stable")]]
