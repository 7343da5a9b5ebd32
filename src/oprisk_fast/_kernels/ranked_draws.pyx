"""Tail sampling of a posterior, whose tail years need both a heavy draw and a large maximum loss.

A year is a point in the unit square: the exceedance probability of its maximum loss, and the rank
of its draw by tail heaviness. The square is partitioned into boxes. Sorted by loss, they form one
probability scale, to which the usual tilt applies. Any order is unbiased; it affects only variance.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t

from oprisk_fast._kernels.loss_sampler cimport (
    BUFFER, PADDED_BUFFER, LossSampler, Scratch, Severity, fill_losses
)
from oprisk_fast._kernels.simd cimport Runs

# Draws are ranked by their loss at this survival probability.
cdef double SURVIVAL = 1e-3
# The boxes' edges, and the number of draws that represent each interval of ranks.
_PROBABILITIES = np.append(0, 0.5 ** np.arange(48, -1, -1))
_RANKS = np.append(0, 0.5 ** np.arange(12, -0.1, -0.5))
_SAMPLES = 6


cdef class RankedDraws:
    """The parameter rows of `sampler`, ranked for a cell with `rate` losses per year."""

    cdef object order, boxes, edges
    cdef dict orders

    def __cinit__(self, LossSampler sampler not None, double rate):
        rows = sampler.severity.rows
        self.order = _argsort_descending(
            _invert_uncapped(sampler, np.arange(rows), np.full(rows, SURVIVAL))
        )
        self.orders = {1: self.order}
        ranks = _RANKS[1:] - np.outer(np.arange(0.5, _SAMPLES) / _SAMPLES, np.diff(_RANKS))
        survival = np.minimum(0.75 * _PROBABILITIES[1:] / max(rate, 1), 0.75)
        grid = np.broadcast_arrays(self.order[(ranks * rows).astype(int)][..., None], survival)
        losses = _invert_uncapped(sampler, grid[0].ravel(), grid[1].ravel())
        rank, column = np.divmod(
            _argsort_descending(losses.reshape(_SAMPLES, -1).max(axis=0)), len(survival)
        )
        sides = [_PROBABILITIES[column], np.diff(_PROBABILITIES)[column]]
        sides += [_RANKS[rank], np.diff(_RANKS)[rank]]
        self.boxes = np.column_stack([*sides, *sides[:2]])
        self.edges = np.append(0, np.cumsum(sides[1] * sides[3]))

    def sort_by_batch(self, Py_ssize_t batches):
        """Return the row indices, with each batch's slice sorted by descending tail heaviness."""
        if batches not in self.orders:
            batch = ((self.order + np.int64(1)) * batches - 1) // len(self.order)
            self.orders[batches] = self.order[np.argsort(batch.astype(np.uint16), kind="stable")]
        return self.orders[batches]

    def build_boxes(self, density):
        """The rows of a `Box` array, for the density of a `Tilt`."""
        probabilities = np.append(0, 0.5 ** np.arange(len(density) - 1, -1, -1))
        levels = np.append(0, np.cumsum(density[::-1] * np.diff(probabilities)))
        boxes = self.boxes.copy()
        areas = boxes[:, 1] * boxes[:, 3]
        # A box whose area is lost in the cumulative sum still needs a positive probability.
        masses = np.maximum(
            np.diff(np.interp(self.edges, probabilities, levels)), density.min() * areas
        )
        masses /= masses.sum()
        boxes[:, 4], boxes[:, 5] = masses, areas / masses
        return boxes


def _argsort_descending(losses):
    """Argsort with each index packed into the low bits of its loss, so that ties are portable."""
    low = (1 << len(losses).bit_length()) - 1
    keys = ~(np.abs(losses).view(np.int64) | low) | np.arange(len(losses))
    keys.sort()
    return (keys & low).astype(np.int32)


def _invert_uncapped(LossSampler sampler, rows, survival):
    """The loss of each of the `rows` at its `survival` probability."""
    cdef Severity uncapped = sampler.severity
    cdef Py_ssize_t count = len(rows), start
    cdef double[::1] x = np.append(survival, np.full(PADDED_BUFFER, 0.5))
    cdef int32_t[::1] ones = np.ones(PADDED_BUFFER, np.int32), labels = rows.astype(np.int32)
    cdef unsigned char[::1] scratch = np.zeros((uncapped.depth + 1) * sizeof(Scratch), "B")
    cdef Runs runs
    uncapped.cap = INFINITY
    for start in range(0, count, BUFFER):
        runs = Runs(&ones[0], &labels[start], min(count - start, <Py_ssize_t>BUFFER))
        fill_losses(&uncapped, NULL, &x[start], runs.count, runs, <Scratch*>&scratch[0])
    return x.base[:count]
