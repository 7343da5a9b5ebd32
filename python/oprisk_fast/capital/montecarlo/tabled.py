"""Tail sampling of several cells: each alone into a table, then the copula through the tables.

Independent cells take the same road. A long run goes in passes, each with fresh tables.
"""

import itertools
import math
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._checks import FloatArray
from ..._kernels.coupling import add_contributions
from ..._kernels.streams import RandomStream
from ..._parallel import CancellationToken, run_tasks
from ..model.copulas import Copula
from ..model.insurance_programme import InsuranceProgramme
from .accumulator import BASES, TOTAL, Accumulator, Series
from .allocation import ShareBins, batch_of, share_stride
from .cell_sampler import CellSampler
from .importance_sampling import Tilt
from .pilot import TailPlan
from .policy_years import policy_grids
from .schedule import BATCHES, STORED_YEARS, part_of
from .shared_tables import (
    ClaimTables,
    CoveredYears,
    DonorDraws,
    claim_tables,
    settle_own_years,
    tabulate_covered,
)
from .simulated_years import Grid, bin_bits
from .worker import FOR_COPULA, FOR_SLOTS, Years
from .year_tables import CopulaSampler, Slots, slots_of, tabulate

_PASS_YEARS = 2**21
_STORED_CELL_YEARS = 2**23
_WAITING_YEARS = 2**22  # of the cells that share policies, in a pass
_FEWEST_IN_A_BATCH = 64
_DRAWN_AT_ONCE = 8192  # years
_PIECES = 8
_LEADING = 0.9


class _Table(NamedTuple):
    """One cell's task in a pass."""

    number: int
    sampler: CellSampler
    tilt: Tilt
    years: int  # in each batch
    drawn: Any = None  # its series and weights, where those were made in pieces


class _Pass(NamedTuple):
    key: tuple[int, int]
    number: int  # of its first block
    batches: int
    slots: Slots
    allocating: bool  # the twins' shares are kept too, by batch
    comonotonic: bool

    def draw(self, task: tuple[_Table, range], poll: CancellationToken) -> tuple[Years, FloatArray]:
        table, batches = task
        span = (self.number + batches.start, table.years, batches.start, self.batches)
        kernel = table.sampler.kernel
        return kernel.sample_tail(self.key, table.number, span, table.tilt, poll, len(batches))

    def tabulate(
        self, task: tuple[_Table, Mapping[Series, Grid]], poll: CancellationToken
    ) -> tuple[Accumulator | CoveredYears, FloatArray]:
        (table, grids), batches = task, self.batches
        series, weights = table.drawn or self.draw((table, range(batches)), poll)
        # All cells pick at the same shares of their slots, which keeps comonotonic ones so.
        offsets = RandomStream(self.key, 0, self.number, FOR_SLOTS).uniform(batches)
        if self.comonotonic:
            # Its total rises in steps, a slot at a time, and chance offsets would leave them rough.
            offsets = (np.argsort(offsets) + offsets[0]) / batches
        if series[3:]:
            return tabulate_covered(table.number, series, weights, self.slots, offsets)
        own = Accumulator(grids)
        own.enter_batches(table.number, series, weights, batches)
        return own.close(0), tabulate(series, weights, self.slots, offsets)

    def couple(
        self,
        sampler: CopulaSampler,
        bins: Sequence[ShareBins],
        grids: Mapping[Series, Grid],
        task: tuple[int, int, FloatArray, ClaimTables],
        poll: CancellationToken,
    ) -> Accumulator:
        batch, years, rows, shared = task
        stream = RandomStream(self.key, 0, self.number + batch, FOR_COPULA)
        totals, weights = np.empty((4, years)), np.empty(years)
        shares = [[each.empty(len(rows)) for each in bins] for _ in range(1 + self.allocating)]
        pieces, start = -(-years // _DRAWN_AT_ONCE), 0
        stride, total = share_stride(years), Accumulator(grids)
        settlements = []
        for piece in range(pieces):
            poll()
            span = slice(start, start := start + part_of(years, piece, pieces))
            sums, weights[span], picked = sampler.draw(stream, span.stop - span.start, rows)
            totals[:, span] = sums.T
            settled = shared.settle(
                picked, totals[1::2, span], self.key, self.number + batch, piece
            )
            settlements.append(settled)
            some = slice((batch + piece) % stride, None, stride)
            slots, scaled = np.ascontiguousarray(picked[:, some]), stride * weights[span][some]
            for twin, kept in enumerate(shares):
                for column, (each, own) in enumerate(zip(bins, kept, strict=True), 2 * twin):
                    places = each.places(totals[column, span][some])
                    add_contributions(rows, column, slots, places, scaled, own)
                shared.add_shares(settled, some, slots, places, scaled, kept[-1], twin)
        shared.enter(total, batch, settlements, totals, weights)
        total.enter(TOTAL, batch, [*totals[: len(bins)]], weights)
        total.enter(TOTAL, batch, [*totals[2 : 2 + len(bins)]], weights, twin=True)
        for twin, kept in enumerate(shares):
            for name, each, sums in zip(BASES, bins, kept, strict=False):
                total.enter_shares(batch_of(name, batch) if twin else name, each.shares(sums))
        return total.close(years)


class TabledYears:
    weighted = batched = True

    def __init__(
        self,
        key: tuple[int, int],
        copula: Copula,
        plan: TailPlan,
        insured: bool,
        cover: InsuranceProgramme,
    ) -> None:
        self.samplers, self._key, self._copula, self._plan = plan.samplers, key, copula, plan
        self.comonotonic = getattr(copula, "correlation", None) == 1
        # Other cells smooth the steps from slot to slot, unless they follow or hardly count.
        self.stepped = self.comonotonic or plan.leading > _LEADING
        self._bases, self._cover = BASES[: 1 + insured], cover
        waiting = sum(plan.shares[list(layer.cells)].sum() for layer in cover.layers)
        self._pass_years = int(min(max(_WAITING_YEARS / (waiting or 1), 2**15), _PASS_YEARS))

    def first_round(self, tolerance: float) -> float:
        return min(0.8 * self._plan.variance / tolerance**2, _PASS_YEARS)

    def together(self, years: int) -> float:
        return math.inf

    def grids(self, years: int) -> dict[Series, Grid]:
        count = len(self.samplers)
        owners = [TOTAL] * (3 * years > STORED_YEARS)
        owners += range(count * bool(years * self._plan.shares.sum() > _STORED_CELL_YEARS))
        grids = {}
        if TOTAL in owners or years * len(self._cover.policies) > _STORED_CELL_YEARS:
            grids = policy_grids(self._cover, self._plan.origins[TOTAL].tolist(), True)
        return grids | {
            (owner, basis): Grid(bin_bits(1 if owner == TOTAL else count, True), origin, True)
            for owner in owners
            for basis, origin in zip(self._bases, self._plan.origins[owner].tolist(), strict=False)
        }

    def steps(
        self,
        years: int,
        round_number: int,
        grids: Mapping[Series, Grid],
        skip: int,
        n_jobs: int | None,
        allocating: bool,
    ) -> Generator[Accumulator]:
        """Each cell's own years, then each batch of the total's, pass after pass."""
        passes = -(-years // self._pass_years)
        for place in range(passes):
            size = part_of(years, place, passes)
            count = len(self.samplers) + min(BATCHES, size)
            if skip < count:
                with closing(
                    self._pass(size, round_number << 48 | place << 8, grids, n_jobs, allocating)
                ) as steps:
                    yield from itertools.islice(steps, skip, None)
            skip = max(skip - count, 0)

    def _pass(
        self,
        years: int,
        number: int,
        grids: Mapping[Series, Grid],
        n_jobs: int | None,
        allocating: bool,
    ) -> Generator[Accumulator]:
        cells, batches, plan = len(self.samplers), min(BATCHES, years), self._plan
        # The slots' bias falls with the square of their number: at 200 it is 0.02% of an ES. Many
        # cells get fewer, for the sake of memory.
        wanted = min(max(years // 256, 768), 4096)
        room = 2**15 if years > _PASS_YEARS // 2 else 2**14
        slots = slots_of(self._copula, max(min(wanted, room // cells), 192))
        work = _Pass(self._key, number, batches, slots, allocating, self.comonotonic)
        sizes = np.maximum(plan.shares * years // batches, min(_FEWEST_IN_A_BATCH, years))
        costs = sizes * [sampler.tail_cost for sampler in self.samplers]
        tables = []
        for cell in np.argsort(-costs, kind="stable").tolist():
            table = _Table(cell, self.samplers[cell], plan.tilts[cell], int(sizes[cell]))
            if costs[cell] > max(costs.sum() / 4, 1e6):
                table = table._replace(drawn=self._in_pieces(work, table, n_jobs))
            tables.append(table)
        rows = np.empty((batches, cells, len(slots.chances), 4))
        tasks = (
            (table, {key: grids[key] for b in BASES if (key := (table.number, b)) in grids})
            for table in tables
        )
        size, waiting = 64 * batches * int(sizes.max()), {}
        with closing(run_tasks(work.tabulate, tasks, n_jobs, task_bytes=size)) as answers:
            for table, (own, filled) in zip(tables, answers, strict=True):
                rows[:, table.number] = filled
                if isinstance(own, CoveredYears):
                    waiting[table.number] = own
                else:
                    yield own
        shared = claim_tables(self._cover, waiting, batches)
        in_batches = [part_of(years, batch, batches) for batch in range(batches)]
        if waiting:
            draws = DonorDraws(self._cover, self._copula, slots, self._key, in_batches[0])
            yield from settle_own_years(waiting, shared, draws, number, in_batches, grids, n_jobs)
            waiting.clear()
        pairs = zip(self._bases, plan.origins[TOTAL], plan.var * 2, strict=False)
        couple = partial(
            work.couple,
            plan.sampler(self._copula, slots),
            [ShareBins.around(var, origin) for _, origin, var in pairs],
            {key: grid for key, grid in grids.items() if key[0] == TOTAL},
        )
        shares = zip(range(batches), in_batches, rows, shared, strict=True)
        yield from run_tasks(couple, shares, n_jobs, task_bytes=32 * cells * _DRAWN_AT_ONCE)

    @staticmethod
    def _in_pieces(work: _Pass, table: _Table, n_jobs: int | None) -> tuple[Years, FloatArray]:
        """One task for a cell that takes most of the time would leave the other jobs idle."""
        stride = -(-work.batches // _PIECES)
        starts = range(0, work.batches, stride)
        tasks = ((table, range(start, min(start + stride, work.batches))) for start in starts)
        series, weights = zip(*run_tasks(work.draw, tasks, n_jobs), strict=True)
        return [np.concatenate(each) for each in zip(*series, strict=True)], np.concatenate(weights)
