"""One task of a simulation that draws every cell in every year: blocks in, an accumulator out."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..._checks import FloatArray
from ..._kernels.compiled_cell import CompiledCell
from ..._kernels.streams import RandomStream
from ..._parallel import CancellationToken
from ..model.copulas import Copula
from ..model.shared_layer import SharedLayer
from .accumulator import BASES, TOTAL, Accumulator, Series
from .allocation import TailShares, batch_of, shares_of
from .importance_sampling import Tilt
from .policy_years import settle_cells
from .schedule import YearBlock
from .simulated_years import Grid, rising_order

# Stream purposes. The compound kernel has 0 to 5.
FOR_COPULA, FOR_SLOTS, FOR_DONORS = 6, 7, 32
_SCORED_AT_ONCE = 8192  # years
_BATCH_BITS = 6  # a batch's shares have at most 2**6 bins to an octave

# Gross losses; with insurance, net losses and recoveries too; then any shared layers' claims.
type Years = list[FloatArray]


@dataclass(frozen=True)
class Worker:
    """All that a task needs. It is sent as it is to other processes."""

    cells: tuple[CompiledCell, ...]
    key: tuple[int, int]
    tilt: Tilt | None = None  # for one cell alone
    copula: Copula | None = None
    batched: bool = False
    sparse: bool = False
    layers: tuple[SharedLayer, ...] = ()
    grids: Mapping[Series, Grid] = field(default_factory=dict)
    share_grids: Mapping[str, Grid] = field(default_factory=dict)
    allocating: bool = False  # shares are kept by batch too, from twins if there is a copula

    def __call__(self, blocks: list[YearBlock], poll: CancellationToken) -> Accumulator:
        accumulator = Accumulator(self.grids)
        if self.copula is not None:
            self._enter_coupled(accumulator, self.copula, blocks, poll)
        for block in blocks if self.copula is None else ():
            poll()
            if len(self.cells) == 1:
                self._enter_alone(accumulator, block, poll)
            else:
                self._enter_all(accumulator, [block], self.years(block, poll))
        return accumulator.close(sum(block.years for block in blocks))

    def years(self, block: YearBlock, poll: CancellationToken | None) -> list[Years]:
        return [cell.simulate(self.key, n, block, poll)[0] for n, cell in enumerate(self.cells)]

    def _enter_alone(
        self, accumulator: Accumulator, block: YearBlock, poll: CancellationToken
    ) -> None:
        kept = weights = None
        if self.tilt is None:
            series, kept = self.cells[0].simulate(self.key, 0, block, poll, sparse=self.sparse)
        else:
            series, weights = self.cells[0].sample_tail(self.key, 0, block, self.tilt, poll)
        batch = block.batch * self.batched
        if self.layers:
            settled = settle_cells(self.layers, [series], self.key, block.number)
            settled.enter(
                accumulator, block.batch, series, slice(None), weights, years=block.years, kept=kept
            )
            settled.enter_means(accumulator, batch, slice(None), block.years, weights)
        accumulator.enter(0, batch, series, weights, years=block.years, kept=kept)
        for paid in series[2:]:
            accumulator.enter_recoveries(0, batch, block.years, paid[None], weights)

    def _enter_coupled(
        self,
        accumulator: Accumulator,
        copula: Copula,
        blocks: list[YearBlock],
        poll: CancellationToken,
    ) -> None:
        cells = []
        for number, cell in enumerate(self.cells):
            poll()
            pieces = [cell.simulate(self.key, number, block, poll)[0] for block in blocks]
            cells.append([np.concatenate(series) for series in zip(*pieces, strict=True)])
        scores = self._scores(copula, blocks[0].number, len(cells[0][0]), poll)
        batches = np.repeat([block.batch for block in blocks], [block.years for block in blocks])
        starts = np.searchsorted(batches, np.arange(blocks[0].batches + 1))
        spans = [slice(*pair) for pair in itertools.pairwise(starts)]
        by_batch = [list(own) for _, own in itertools.groupby(blocks, lambda block: block.batch)]
        parts = list(zip(by_batch, spans, strict=True)) if self.batched else [(blocks, slice(None))]
        for own in by_batch if self.batched or self.allocating else ():
            span = spans[own[0].batch]
            twins = [[values[span].copy() for values in series] for series in cells]
            _coupled(twins, scores[:, span], poll)
            if self.batched:
                self._enter_all(accumulator, own, twins, twin=True)
            else:
                settle_cells(self.layers, twins, self.key, own[0].number)
            if self.allocating:
                self._enter_batch(accumulator, own[0].batch, self._shares(total_of(twins), twins))
        _coupled(cells, scores, poll)
        for own, span in parts:
            self._enter_all(accumulator, own, [[x[span] for x in series] for series in cells])

    def _scores(
        self, copula: Copula, number: int, years: int, poll: CancellationToken
    ) -> FloatArray:
        stream, scores = RandomStream(self.key, 0, number, FOR_COPULA), np.zeros(0)
        for start in range(0, years, _SCORED_AT_ONCE):
            poll()
            drawn = copula.draw_scores(stream, min(_SCORED_AT_ONCE, years - start))
            scores = scores if start else np.empty((len(drawn), years))
            scores[:, start : start + _SCORED_AT_ONCE] = drawn
        return scores

    def _enter_all(
        self,
        accumulator: Accumulator,
        blocks: list[YearBlock],
        cells: list[Years],
        twin: bool = False,
    ) -> None:
        """The years of these `blocks`, which are of one batch if errors come from batches."""
        batch, start = blocks[0].batch * self.batched, 0
        # Only a twin's years are still those of their own batch.
        with_means = twin == (self.batched and self.copula is not None)
        settled = settle_cells(self.layers, cells, self.key, blocks[0].number)
        total = total_of(cells)
        for block in blocks if self.layers else ():
            span = slice(start, start := start + block.years)
            settled.enter(accumulator, block.batch, [x[span] for x in total], span, twin=twin)
            if with_means:
                settled.enter_means(accumulator, batch, span, block.years, None)
        for owner, series in [(TOTAL, total), *enumerate(cells)]:
            accumulator.enter(owner, batch, series, twin=twin)
            for paid in series[2:] if with_means else ():
                accumulator.enter_recoveries(owner, batch, len(paid), paid[None], None)
        shares = {} if twin else self._shares(total, cells)
        for basis, each in shares.items():
            accumulator.enter_shares(basis, each)
        if self.allocating and self.copula is None:
            self._enter_batch(accumulator, blocks[0].batch, shares)

    def _shares(self, total: Years, cells: list[Years]) -> dict[str, TailShares]:
        return {
            basis: shares_of(
                values, [own[min(place, len(own) - 1)] for own in cells], self.share_grids[basis]
            )
            for place, (basis, values) in enumerate(zip(BASES, total, strict=False))
        }

    def _enter_batch(self, into: Accumulator, batch: int, shares: dict[str, TailShares]) -> None:
        for basis, each in shares.items():
            spare = max(self.share_grids[basis].bits - _BATCH_BITS, 0)
            into.enter_shares(batch_of(basis, batch), each.coarser(spare))


def _coupled(cells: list[Years], scores: FloatArray, poll: CancellationToken) -> list[Years]:
    """Reorder each cell's years, in place, to the ranks of its scores."""
    for number, series in enumerate(cells):
        poll()
        if number < len(scores):
            target = rising_order(np.ascontiguousarray(scores[number]))
        if len(series) == 1:
            series[0][target] = np.sort(series[0])
            continue
        # Stable, so that years with equal gross and unequal net fall alike on every machine.
        order = rising_order(series[0])
        for values in series:
            values[target] = values[order]
    return cells


def total_of(cells: list[Years]) -> Years:
    """The cells' series added up. A cell without insurance has its gross as its net."""
    total = [np.zeros_like(cells[0][0]) for _ in range(max(map(len, cells)))]
    with np.errstate(over="ignore"):
        for series in cells:
            for whole, part in zip(total, series * 2 if len(series) == 1 else series, strict=False):
                whole += part
    return total
