"""A copula on annual totals needs only each cell's own distribution, kept here as a table.

The copula's scores are cut into slots, which narrow towards the bad years. For each batch a slot
holds one of the cell's weighted years with such a rank, gross and net together. A sum over the
cells' slots is then a year of the total.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from ..._kernels import coupling
from ..._kernels.streams import RandomStream
from ..model.copulas import Copula
from .importance_sampling import POWER
from .simulated_years import rising_order

# The share of the years that are drawn as in nature. No year weighs more than its inverse.
ORDINARY = 0.1


class Slots(NamedTuple):
    """From the worst years down."""

    edges: FloatArray  # the survival probabilities, from 0 to 1
    # For each slot, a quadratic from a share of its chance to the score there.
    scores: FloatArray
    # An `OpSlotMap` of `_kernels/vector/table.h`.
    slot_of: NDArray[np.uint16]
    bits: int
    zero: int

    @property
    def chances(self) -> FloatArray:
        return np.diff(self.edges)

    @property
    def places(self) -> FloatArray:
        """Where the slots' middles lie, on a scale on which they are about evenly spaced."""
        return ((self.edges[1:] + self.edges[:-1]) / 2) ** (1 / POWER)


def slots_of(copula: Copula, count: int) -> Slots:
    """About `count` slots. Their edges move to the nearest scores that the kernel can tell apart,
    and get the exact chances of those."""
    bits = 8 if count <= 320 else 10 if count <= 1024 else 12
    wanted = copula.invert_survival(np.maximum(np.arange(1, count) / count, 1e-3) ** POWER)
    one, shift = np.float64(1).view(np.int64), 52 - bits
    steps = ((1 + np.abs(wanted)).view(np.int64) - one) >> shift
    rising = np.unique(np.where(wanted < 0, -steps, steps))
    inner = (np.sign(rising) * ((one + (np.abs(rising) << shift)).view(float) - 1))[::-1]
    ends = np.concatenate([np.minimum(rising[:1], 0) - 1, rising, np.maximum(rising[-1:], 0) + 1])
    slot_of = np.repeat(np.arange(len(rising), -1, -1, dtype=np.uint16), np.diff(ends))
    edges = np.concatenate([[0], copula.survival(inner), [1]])
    high, low, middle = (
        inner[:-1],
        inner[1:],
        copula.invert_survival((edges[1:-2] + edges[2:-1]) / 2),
    )
    bend = np.clip(2 * (high + low) - 4 * middle, low - high, high - low)
    scores = np.pad([high, low - high - bend, bend], [(0, 0), (1, 1)], "edge")
    return Slots(edges, scores, slot_of, bits, int(-ends[0]))


def tabulate(
    series: Sequence[FloatArray], weights: FloatArray, slots: Slots, offsets: FloatArray
) -> FloatArray:
    """By batch and slot: gross and net from all batches' years, then from that batch's own."""
    rows = np.empty((len(offsets), len(slots.edges) - 1, 4))
    gross, net = series[0], series[min(1, len(series) - 1)]
    coupling.fill_rank_table(rising_order(gross), gross, net, weights, slots.edges, offsets, rows)
    return rows


class CopulaSampler:
    """Draws the copula's years by importance sampling, after Arbenz, Cambou and Hofert.

    A year picks one cell and one of its slots, in proportion to the slot's chance times its tilt,
    and draws the other cells given that score. Against nature, such a year is then as likely as the
    sum of all its cells' tilts. Any tilts are exact; good ones rise as a cell makes a year bad.
    """

    def __init__(self, copula: Copula, slots: Slots, tilts: FloatArray) -> None:
        self.copula, self.slots = copula, slots
        # Only scores above the median are favoured, and the first slot has no far edge.
        tilts = tilts * ((slots.edges[1:] <= 0.5) & (slots.edges[:-1] > 0))
        mass = np.cumsum(tilts * slots.chances)
        self._tilted = 1 - ORDINARY if mass[-1] > 0 else 0.0
        self._tilts = np.ascontiguousarray(tilts / (mass[-1] or 1))
        self._levels = np.append(0, mass / (mass[-1] or 1))

    def draw(
        self, stream: RandomStream, years: int, rows: FloatArray
    ) -> tuple[FloatArray, FloatArray, NDArray[np.uint16]]:
        """The years' sums of the cells' `rows`, their weights, and each cell's slots."""
        count = int(self._tilted * years)
        starts, given = coupling.draw_conditioning_scores(
            stream.uniform(count), self._levels, self.slots.scores
        )
        shift, scale, shocks = self.copula.draw_factors(stream, years, starts, given)
        sums, tilts, picked = coupling.aggregate_cells(
            stream, shocks, shift, scale, starts, given, *self.slots[2:], rows, self._tilts
        )
        return sums, years / (years - count + count * tilts), picked
