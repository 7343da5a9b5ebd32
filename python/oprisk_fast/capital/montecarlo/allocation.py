"""Each cell's part in the total's tail years, kept by bin of the total."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from .simulated_years import Grid


class TailShares(NamedTuple):
    """For rising bins of the total: the weight of their years in row 0, then each cell's losses."""

    keys: NDArray[np.uint64]
    sums: FloatArray

    def __add__(self, other: TailShares) -> TailShares:  # type: ignore[override]
        if np.array_equal(self.keys, other.keys):
            return TailShares(self.keys, self.sums + other.sums)
        keys = _distinct(np.concatenate([self.keys, other.keys]))
        sums = np.zeros((len(self.sums), len(keys)))
        for part in (self, other):
            sums[:, np.searchsorted(keys, part.keys)] += part.sums
        return TailShares(keys, sums)

    def coarser(self, bits: int) -> TailShares:
        """In bins that are 2**bits times as wide."""
        keys = self.keys >> np.uint64(bits)
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        with np.errstate(over="ignore"):
            return TailShares(keys[starts], np.add.reduceat(self.sums, starts, axis=1))

    def tail_means(self, weight: float) -> FloatArray:
        """Each cell's mean loss in the largest years that together have `weight`."""
        falling = self.sums[:, self.sums[0] > 0][:, ::-1]
        before = np.cumsum(falling[0]) - falling[0]
        counted = np.clip((weight - before) / falling[0], 0, 1)
        return np.sum(falling[1:, counted > 0] * counted[counted > 0], axis=1) / weight


def batch_of(basis: str, batch: int) -> str:
    """The name under which a run that allocates its capital keeps one batch's shares."""
    return f"{basis} {batch}"


def share_stride(years: int) -> int:
    """Of a batch of so many tabled years, one in this many is allocated. That takes as long as
    drawing it, and a few of them do well enough."""
    return min(1 + years // 2048, 8)


def _distinct(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """As `np.unique`, whose hash table takes many times as long."""
    rising = np.sort(keys)
    return rising[np.append(True, rising[1:] != rising[:-1])]


def shares_of(total: FloatArray, cells: Sequence[FloatArray], grid: Grid) -> TailShares:
    distance = np.maximum(total - grid.origin, 0)
    each = distance.view(np.uint64) >> np.uint64(52 - grid.bits)
    keys = _distinct(each)
    numbers = np.empty(int(keys[-1]) + 1, np.intp)
    numbers[keys] = np.arange(len(keys))
    bins = numbers[each]
    rows = [np.bincount(bins, losses) for losses in (None, *cells)]
    return TailShares(keys, np.array(rows, dtype=float))


class ShareBins(NamedTuple):
    """Fixed bins for the kernel to fill: 32 to an octave, for 8 octaves on either side of a VaR."""

    origin: float
    first: int

    @classmethod
    def around(cls, var: float, origin: float) -> ShareBins:
        return cls(origin, (int(np.float64(abs(var - origin) or 1).view(np.int64)) >> 47) - 256)

    def empty(self, cells: int) -> FloatArray:
        return np.zeros((1 + cells, 512))

    def places(self, totals: FloatArray) -> NDArray[np.int32]:
        keys = ((totals - self.origin).view(np.int64) >> 47) - self.first
        return np.clip(keys, 0, 511).astype(np.int32)

    def shares(self, sums: FloatArray) -> TailShares:
        return TailShares(np.arange(512, dtype=np.uint64), sums)
