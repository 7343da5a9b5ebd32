"""One cell's weighted years. They keep their large losses, so any layer can be laid on later."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import FloatArray
from ..._kernels.compiled_cell import CompiledCell
from ..._kernels.large_losses import LargeLosses
from ..._kernels.stored_claims import StoredLosses
from ..model.cell import Cell
from ..model.insurance import Policy
from ..model.insurance_programme import with_layers
from ..model.shared_layer import SharedLayer
from ..montecarlo.cell_sampler import CellSampler, kernel_of, sampler_of
from ..montecarlo.importance_sampling import Tilt
from ..montecarlo.schedule import BATCHES
from ..montecarlo.simulated_years import rising_order
from ..montecarlo.splitting import highest_split
from ..montecarlo.worker import Years
from .scaling import ScaledCell

_LARGEST = 1e290  # so that sums stay finite
_ROOM = 0.8


class Streams(NamedTuple):
    """The random numbers that all versions of a cell share."""

    key: tuple[int, int]
    number: int
    size: int  # of a batch
    tilt: Tilt
    model: CellSampler  # of the cell as it is in the model

    def draw(self, kernel: CompiledCell, large: LargeLosses | None) -> tuple[Years, FloatArray]:
        span, model = (0, self.size, 0, BATCHES), self.model.kernel
        return kernel.sample_tail(
            self.key, self.number, span, self.tilt, None, BATCHES, large=large, paired=model
        )


class OwnYears:
    """They serve any layer that needs no loss below `floor`.

    If the losses above it are more than `room`, none is kept, and a layer draws them again.
    """

    def __init__(
        self, version: ScaledCell, sampler: CellSampler, streams: Streams, floor: float, room: float
    ) -> None:
        self.floor, self._version, self._streams = floor, version, streams
        self._split, (cell, unit) = sampler.split, version
        fits = BATCHES * streams.size * rate_above(cell, floor / unit) <= room
        large = LargeLosses(floor / unit)
        series, self.weights = streams.draw(sampler.kernel, large if fits else None)
        self.gross = self.net = np.minimum(series[0], _LARGEST) * unit
        if cell.insurance:
            self.net = np.minimum(series[1], _LARGEST) * unit
        self.kept = _kept(large, unit, self.gross, self.weights) if fits else None

    def claims(self, layer: SharedLayer) -> tuple[FloatArray, FloatArray]:
        """By year, up to what uses up all of the layer's policies; and each batch's mean."""
        first = layer.policies[0]
        most = max(policy.annual_deductible + policy._annual_limit for policy in layer.policies)
        if self.kept is not None:
            return self.kept.compute_claims(first._per_loss_terms, most)
        cell, unit = self._version
        covered = _under(cell, first.franchise, first.deductible / unit, first.limit / unit)
        claims = self._streams.draw(kernel_of(covered, self._split), None)[0][3]
        claims = np.minimum(np.minimum(claims, _LARGEST) * unit, most)
        return claims, (claims * self.weights).reshape(BATCHES, -1).mean(axis=1)


def _kept(large: LargeLosses, unit: float, gross: FloatArray, weights: FloatArray) -> StoredLosses:
    years, amounts = large.to_arrays()
    falling = rising_order(amounts)[::-1]
    amounts = np.minimum(amounts[falling], _LARGEST) * unit
    return StoredLosses(years[falling].astype(np.int32), amounts, gross, weights, BATCHES)


def floors_of(layers: Iterable[SharedLayer], cells: int) -> FloatArray:
    """For each cell, the amount up to which every layer takes a loss whole or not at all."""
    floors = np.full(cells, math.inf)
    for layer in layers:
        first, members = layer.policies[0], list(layer.cells)
        floors[members] = np.minimum(floors[members], first.deductible or first.limit)
    return floors


def rate_above(cell: Cell, floor: float) -> float:
    return cell._rate * float(np.mean(cell._severities.sf(floor))) if floor < math.inf else 0.0


def sampler_below(
    cell: Cell, floor: float, level: float, years: float, large_rate: float = 0
) -> CellSampler:
    """As `sampler_of`, with no split above `floor`."""
    if math.isinf(floor):
        return sampler_of(cell, level, years, large_rate)
    covered = _under(cell, False, deductible=floor, limit=floor)
    sampler = sampler_of(covered, level, years, large_rate)
    return replace(sampler, kernel=kernel_of(cell, sampler.split))


def sampler_with_room(cell: Cell, floor: float, level: float) -> CellSampler:
    """Split wherever it can be. Where large losses are rare, the split keeps clear of the
    deductibles, so that it can follow a small change to the cell."""
    sampler = sampler_below(cell, floor, level, math.inf)
    highest = _ROOM * min(floor, highest_split(cell))
    if sampler.split and sampler.split.amount > highest and sampler.rate < 1:
        return sampler_below(cell, floor, level, math.inf, rate_above(cell, highest))
    return sampler


def _under(cell: Cell, franchise: bool, deductible: float, limit: float) -> Cell:
    policy = Policy("layer", deductible=deductible, limit=limit, franchise=franchise)
    return with_layers(cell, (SharedLayer((0,), (policy,)),))
