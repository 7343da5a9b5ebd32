"""Simulated years as a run keeps them: one by one, or in bins that can be merged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from ..._kernels.binning import Binner, find_above


def rising_order(values: FloatArray) -> NDArray[np.int64]:
    """A stable argsort, several times faster than NumPy's.

    Each place rides in the low bits of its value through a plain sort. The few values that differ
    only in those bits are then put right by a merge sort, which is quick on nearly sorted input.
    """
    low = (1 << len(values).bit_length()) - 1
    bits = values.view(np.int64)
    keys = (bits ^ (bits >> 63 & np.iinfo(np.int64).max)) & ~low | np.arange(len(values))
    keys.sort()
    keys &= low
    nearly = values[keys]
    return keys if (nearly[1:] >= nearly[:-1]).all() else keys[np.argsort(nearly, kind="stable")]


class Points(NamedTuple):
    """Annual totals that stand for `years` years of one batch. Missing weight is loss-free."""

    batch: int
    years: int
    values: FloatArray
    weights: FloatArray | None = None
    # For bins: a value is its bin's mean, and the years lie about evenly within `reach` of it.
    reach: FloatArray | None = None
    # For bins: how far off a quantile read from that even spread may be.
    doubt: FloatArray | None = None
    # Where loss-free years are left out: a bit for each year, set if it has a value.
    kept: NDArray[np.uint64] | None = None
    # For bins: the sum of the squared weights of a bin's years.
    squares: FloatArray | None = None

    def every_year(self) -> FloatArray:
        if self.kept is None:
            return self.values
        bits = np.unpackbits(self.kept.astype("<u8").view(np.uint8), bitorder="little")
        totals = np.zeros(self.years)
        totals[bits[: self.years].view(bool)] = self.values
        return totals

    def take(self, places: NDArray[np.integer] | slice) -> Points:
        columns = (self.weights, self.reach, self.doubt, self.squares)
        weights, reach, doubt, squares = (None if c is None else c[places] for c in columns)
        values = self.values[places]
        return Points(self.batch, self.years, values, weights, reach, doubt, squares=squares)

    def squared_weights(self) -> FloatArray:
        if self.weights is None:
            return np.ones(len(self.values))
        return np.square(self.weights) if self.squares is None else self.squares

    def above(self, edge: float) -> Points:
        tops = self.values if self.reach is None else self.values + self.reach
        return self.take(find_above(tops, edge))

    def falling(self) -> Points:
        if self.weights is None:
            return Points(self.batch, self.years, np.sort(self.values)[::-1])
        return self.take(rising_order(self.values)[::-1])

    def cumulative(self) -> FloatArray:
        if self.weights is None:
            return np.arange(1.0, len(self.values) + 1)
        return np.cumsum(self.weights)


class Grid(NamedTuple):
    """Bins of the distance from `origin`, 2**bits to an octave.

    The origin is a low quantile of the annual loss, so that a distribution which is narrow for its
    size is still resolved.
    """

    bits: int
    origin: float
    weighted: bool = False

    def edges(self, value: float) -> list[float]:
        """The lower and upper edge of the bin that holds `value`."""
        shift = np.uint64(52 - self.bits)
        keys = (np.float64(value - self.origin).view(np.uint64) >> shift) + np.arange(2, dtype="u8")
        return sorted(np.maximum(self.origin + (keys << shift).view(float), 0).tolist())

    def binner(self) -> Binner:
        return Binner(self.bits, self.origin, self.weighted)


def bin_bits(series: int, batched: bool) -> int:
    """Many series, or a set of bins for each batch, share the memory by using wider bins."""
    return max(4, (10 if batched else 12) - round(0.7 * math.log2(series)))


class Bins(NamedTuple):
    batch: int
    years: int
    grid: Grid
    keys: NDArray[np.uint64]
    sums: FloatArray

    def from_near(self, edge: float) -> Bins:
        """Without most of the bins that lie wholly below `edge`."""
        distance = edge * (1 - 1e-9) - self.grid.origin
        if not distance > 0:
            return self
        # Bins below the origin have the sign bit, so they come last. A year's even spread can
        # reach a little past its own bin.
        key = np.float64(distance).view(np.uint64) >> np.uint64(52 - self.grid.bits)
        start = max(int(np.searchsorted(self.keys, key)) - 3, 0)
        return self._replace(keys=self.keys[start:], sums=self.sums[start:])

    def points(self) -> Points:
        shift = np.uint64(52 - self.grid.bits)
        start = (self.keys << shift).view(float)
        with np.errstate(invalid="ignore"):
            width = np.nan_to_num(((self.keys + np.uint64(1)) << shift).view(float) - start)
        weights, first, second, *rest = self.sums.T.copy()
        centre = first / weights
        # 1 for a bin that is filled evenly, and 0 for one that holds a single value.
        evenness = np.sqrt(12 * np.maximum(second / weights - centre**2, 0))
        reach = evenness * np.abs(width) / 2
        values = np.maximum(self.grid.origin + (start + centre * width), 0)
        doubt = 2 * reach * np.abs(1 - evenness)
        squares = rest[0] if rest else weights
        return Points(self.batch, self.years, values, weights, reach, doubt, squares=squares)


def merged(parts: Sequence[Bins]) -> Bins:
    binner = parts[0].grid.binner()
    for part in parts:
        binner.merge(part.keys, part.sums)
    years = sum(part.years for part in parts)
    return Bins(parts[0].batch, years, parts[0].grid, *binner.export())


def joined(parts: Sequence[Points]) -> Points:
    """Several parts of single years as one."""
    values = np.concatenate([part.values for part in parts])
    weights = [part.weights for part in parts if part.weights is not None]
    years = sum(part.years for part in parts)
    return Points(0, years, values, np.concatenate(weights) if weights else None)
