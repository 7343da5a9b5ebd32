"""A cell's annual loss under each replicate, from a short tail-sampled run on common numbers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._checks import FloatArray
from ..._errors import InputError, capture_warnings
from ..._kernels.compiled_cell import CompiledCell
from ..._kernels.streams import derive_root_key
from ..._parallel import CancellationToken
from ...distributions.family import take_rows
from ..model.cell import Cell
from ..model.shared_layer import SharedLayer, approximate_standalone_net
from ..montecarlo.cell_sampler import kernel_of, sampler_of
from ..montecarlo.importance_sampling import tilt_of, variance_ratio
from ..montecarlo.splitting import split_of
from .cell_replicates import Replicates, Replicator, with_parts

# Nanoseconds that a table of small sums takes to make.
_TABLE_COST = 3e6
# The fewest and the most years of a replicate. Among many cells, their errors average out.
FEW_CELLS_YEARS, MANY_CELLS_YEARS = (1024, 8192), (512, 2048)
# Variances, over that of plain years. The second is for a split cell, or one among many.
_ROUGH, _VERY_ROUGH = 0.3, 0.75


class SortedYears(NamedTuple):
    """A row for the estimate and one for each replicate. `order` is from the worst year down."""

    losses: FloatArray
    survival: FloatArray
    order: Any

    @classmethod
    def of(cls, losses: FloatArray, weights: FloatArray) -> SortedYears:
        order = np.argsort(losses, axis=1)[:, ::-1]
        return cls(losses, np.cumsum((weights / len(weights)).take(order), axis=1), order)

    def years_at(self, tails: FloatArray) -> Any:
        """By row, the years that have these chances of a worse one."""
        ranks = [row[:-1].searchsorted(tails, "right") for row in self.survival]
        return np.take_along_axis(self.order, np.array(ranks), axis=1)

    def quantiles(self, tails: FloatArray) -> FloatArray:
        return np.take_along_axis(self.losses, self.years_at(tails), axis=1)


class CellYears:
    def __init__(
        self,
        number: int,
        replicates: Replicates,
        level: float,
        key: tuple[int, int],
        years: tuple[int, int] = FEW_CELLS_YEARS,
    ) -> None:
        """A trial on the estimate sets how many years keep a replicate's VaR to about 2%."""
        self._number, self._replicates, self._key = number, replicates, key
        self._paired: CompiledCell | None = None
        estimate, first = replicates.estimate, replicates.batches[0][1]
        try:
            slow = first._compile().slow
        except InputError:
            slow = False
        cost = 100 + estimate._rate * (1500 if slow else 6)
        to_split = cost * years[0] > _TABLE_COST
        while True:
            sampler = sampler_of(estimate, level, np.inf if to_split else 0)
            cost = sampler.tail_cost + sampler.rate * 1500 * slow
            self._tilt = tilt_of(sampler.largest_share, level=level)
            self._years = int(np.clip(3 * _TABLE_COST / cost, 64, years[0]))
            series, weights = self._draw(sampler.kernel, 0, 1)
            self.trial = approximate_standalone_net(estimate._layers, series), weights
            ratios = [variance_ratio(x, weights, min(level, 0.99)) for x in self.trial[0][:2]]
            wanted = np.clip(1e4 * ratios[0], self._years, years[1])
            if to_split or wanted * cost < 2 * _TABLE_COST:
                break
            to_split = True
        self._split, self._kernel = sampler.split, sampler.kernel
        # Where the tilt finds few bad years, a short run's VaR is rough. Its error can be taken
        # out only if all replicates share it, which takes the slower draws of paired years.
        if max(ratios) > (_VERY_ROUGH if self._split or years == MANY_CELLS_YEARS else _ROUGH):
            self._paired = sampler.kernel
        self._years = int(
            max(min(wanted, _TABLE_COST / (6 if to_split else 2) / cost), self._years)
        )

    def _draw(
        self, kernel: CompiledCell, row: int, rows: int
    ) -> tuple[list[FloatArray], FloatArray]:
        span = (0, self._years, row, rows)
        return kernel.sample_tail(self._key, self._number, span, self._tilt, paired=self._paired)

    @property
    def layers(self) -> tuple[SharedLayer, ...]:
        return self._replicates.estimate._layers

    def _kernels(self, size: int, batch: Cell) -> Iterator[tuple[CompiledCell, int, int] | None]:
        """For each replicate: a kernel, the row in it and its rows. None if it cannot be drawn."""
        try:
            whole = None if self._split else batch._compile()
        except InputError:
            whole = None
        for row in range(size):
            if whole is not None:
                yield whole, row, size
                continue
            # As a batch of one, a severity needs no table of its quantiles.
            one, drawn = (
                with_parts(
                    batch, take_rows(batch._frequencies, row), take_rows(batch._severities, at)
                )
                for at in (row, [row])
            )
            try:
                yield kernel_of(drawn, self._split and split_of(one, self._split)), 0, 1
            except InputError:
                yield None

    def simulate(
        self, poll: CancellationToken | None = None
    ) -> tuple[list[FloatArray], FloatArray, Any]:
        """Years by row, their weights, and the rows that failed. The years are gross; if insured,
        net of the cell's own insurance; and then the claims on each of its shared `layers`."""
        first, weights = self._draw(self._kernel, 0, 1)
        rows = [first[:2] + first[3:]]
        # Parameters too extreme to draw from count as the worst, not as missing.
        worst = [weights * np.inf] * len(first[:2]) + [weights * 0] * len(first[3:])
        for size, batch in self._replicates.batches:
            for kernel in self._kernels(size, batch):
                if poll is not None:
                    poll()
                drawn = self._draw(*kernel)[0] if kernel else None
                rows.append(drawn[:2] + drawn[3:] if drawn else worst)
        series = [np.minimum(each, 1e300) for each in zip(*rows, strict=True)]
        return series, weights, series[0][1:].min(axis=1) == 1e300


def replicated_var(cell: Cell, level: float, replicates: int, rng: Any) -> FloatArray:
    """The cell's gross VaR under each replicate of its parameters."""
    key = derive_root_key(rng)
    with capture_warnings():
        series, weights, _ = CellYears(0, Replicator(replicates, key)(cell), level, key).simulate()
    return SortedYears.of(series[0], weights).quantiles(np.array([1 - level]))[1:, 0]
