"""Piecewise linear functions of one loss: the whole loss, a layer, or the retained part."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._checks import FloatArray
from ...distributions import Severity
from ...distributions.severity import list_jumps


class Band(NamedTuple):
    """The fraction `slope` of the part of a loss between `low` and `high`."""

    low: float
    high: float
    slope: float


def subtract_layers(layers: Iterable[Band]) -> tuple[Band, ...]:
    """Return the bands that remain when the non-overlapping `layers` are ceded."""
    bands = []
    position = 0.0
    for low, high, slope in sorted(layer for layer in layers if layer.high > layer.low):
        # Adjacent layers may have a gap or an overlap of round-off size.
        low = position if math.isclose(low, position, rel_tol=1e-13) else low
        bands += [Band(position, low, 1.0), Band(low, high, 1 - slope)]
        position = high
    bands.append(Band(position, math.inf, 1.0))
    return tuple(band for band in bands if band.slope > 0 and band.high > band.low)


@dataclass(frozen=True)
class LossShare:
    """Y = Σ slope · (clip(X, low, high) − low) over ascending `bands`, for a loss X."""

    severity: Severity
    bands: tuple[Band, ...] = (Band(0.0, math.inf, 1.0),)

    def apply(self, losses: FloatArray) -> FloatArray:
        """Return Y for each of `losses`."""
        amounts = (slope * (np.clip(losses, low, high) - low) for low, high, slope in self.bands)
        return sum(amounts, np.zeros_like(losses))

    def _invert(self, amounts: FloatArray) -> FloatArray:
        """Return the largest loss X whose Y is at most each of `amounts`."""
        losses = np.full_like(amounts, np.inf)
        for low, high, slope in reversed(self.bands):
            start, end = self.apply(np.array([low, high]))
            losses = np.where(amounts < end, low + (amounts - start) / slope, losses)
        return losses

    def sf(self, amounts: FloatArray) -> FloatArray:
        """P(Y > amount), for amounts of at least 0."""
        return np.asarray(self.severity.sf(self._invert(amounts)))

    def logsf(self, amounts: FloatArray) -> FloatArray:
        return np.asarray(self.severity.logsf(self._invert(amounts)))

    def limited_mean(self, amounts: FloatArray) -> FloatArray:
        """E[min(Y, amount)]."""
        means = np.zeros_like(amounts)
        losses = self._invert(amounts)
        for low, high, slope in self.bands:
            inside, past = (losses > low) & (losses < high), losses >= high
            means[inside] += slope * self._compute_band_moment(low, losses[inside], 1)
            if past.any():
                means[past] += slope * self._compute_band_moment(low, high, 1)
        return means

    def _compute_band_moment(self, low: float, high: Any, order: int) -> Any:
        """E[min(X, high)^order − min(X, low)^order].

        A difference of limited moments would lose a remote layer in their round-off.
        """

        def compute_boundary_term(edge: Any) -> Any:
            survival = self.severity.sf(edge)
            return (np.where(survival > 0, edge, 0) * survival ** (1 / order)) ** order

        with np.errstate(over="ignore"):
            inside = self.severity._partial_moment(order, low, high)
            return inside + compute_boundary_term(high) - compute_boundary_term(low)

    @property
    def tail_index(self) -> float:
        is_open = self.bands and self.bands[-1].high == math.inf
        return float(self.severity.tail_index) if is_open else math.inf

    def moment(self, order: int) -> float:
        """E[Y^order]. In each band Y is linear in X, so limited moments of X give it exactly."""
        if order >= self.tail_index:
            return math.inf
        total = 0.0
        for low, high, slope in self.bands:
            intercept = float(self.apply(np.array(low))) - slope * low
            for j in range(1, order + 1):
                if factor := math.comb(order, j) * intercept ** (order - j) * slope**j:
                    total += factor * float(self._compute_band_moment(low, high, j))
        return max(total, 0.0)

    @cached_property
    def atoms(self) -> tuple[FloatArray, FloatArray]:
        """The positive amounts that Y takes with positive probability, and those probabilities."""
        edges = np.array([0.0, math.inf, *(edge for band in self.bands for edge in band[:2])])
        losses = np.unique(np.concatenate([edges, *list_jumps(self.severity)]))
        amounts, first, ties = np.unique(self.apply(losses), return_index=True, return_counts=True)
        at_least = np.asarray(self.severity.sf(np.nextafter(losses[first], 0)))
        masses = at_least - self.severity.sf(losses[first + ties - 1])
        # A continuous survival function also moves a little from one float to the next.
        is_atom = (masses > 1e-9 * at_least) & (amounts > 0) & (amounts < math.inf)
        return amounts[is_atom], masses[is_atom]

    @cached_property
    def positive_mass(self) -> float:
        """P(Y > 0)."""
        return float(self.sf(np.zeros(1))[0])
