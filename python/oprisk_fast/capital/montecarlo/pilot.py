"""A short trial that plans the tail sampling of several cells. Any plan is exact; it sets only
how precise a run is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from ..._kernels.streams import RandomStream
from ..._parallel import CancellationToken, run_tasks
from ..model.cell import Cell
from ..model.copulas import Copula
from ..model.shared_layer import approximate_standalone_net
from .cell_sampler import CellSampler, repays_a_table, sampler_of
from .direct import TRIAL_KEY
from .importance_sampling import Tilt, tilt_of, variance_ratio, weighted_quantiles
from .year_tables import ORDINARY, CopulaSampler, Slots, slots_of, tabulate

_CELL_YEARS, _COPULA_YEARS, _SLOTS = 1024, 4096, 96
_LEAST_SHARE, _FEW_CELLS = 1 / 128, 3
_POWERS = (2, 3, 5, 8)
# Of the tilted years, those spent on the levels below the one aimed at.
_BROAD = 0.15
_STEEPEST = 3  # by this factor at most a tilt falls from one of the trial's slots to the next
# Nanoseconds: to sort and keep a cell's year; to look a cell up; and for the rest of a year.
_TO_TABULATE, _TO_LOOK_UP, _TO_COUPLE = 30, 5, 100


@dataclass(frozen=True)
class TailPlan:
    samplers: Sequence[CellSampler]
    tilts: list[Tilt]
    shares: FloatArray  # each cell's own years, over the total's
    places: FloatArray  # see `Slots.places`
    log_tilts: FloatArray  # by cell and place, for the `CopulaSampler`
    origins: FloatArray  # low losses, gross and net: of each cell, then of the total
    var: list[float]  # the total's: gross and, if that differs, net
    variance: float  # about the VaR's relative variance, times the years; 0 if unknown
    work: float  # variance × nanoseconds a year, where plain years have a variance of 1
    leading: float  # the largest share of one cell in the bad years

    def sampler(self, copula: Copula, slots: Slots) -> CopulaSampler:
        at = np.interp(slots.places, self.places, np.arange(len(self.places)))
        below = np.minimum(at.astype(int), len(self.places) - 2)
        low, high = self.log_tilts[:, below], self.log_tilts[:, below + 1]
        return CopulaSampler(copula, slots, np.exp(low + (at - below) * (high - low)))


def _try_cell(
    slots: Slots,
    level: float,
    years: float,
    share: float,
    task: tuple[int, Cell],
    poll: CancellationToken,
) -> tuple[CellSampler, FloatArray, float]:
    """A cell's sampler, its table, and the variance that tail sampling leaves in its figures."""
    number, cell = task
    while True:
        sampler = sampler_of(cell, level, share * years)
        span = (0, int(np.clip(1e8 / sampler.tail_cost, 16, _CELL_YEARS)), 0, 1)
        tilt = tilt_of(sampler.largest_share)
        series, weights = sampler.kernel.sample_tail(TRIAL_KEY, number, span, tilt, poll)
        series = approximate_standalone_net(cell._layers, series)
        # So few years show the heavy ones only at 99%. A gain there is several times that at 99.9%.
        ratio = max(variance_ratio(losses, weights, min(level, 0.99)) for losses in series[:2])
        ratio *= min(max(ratio, 100 * (1 - level), 0.2), 1)
        if repays_a_table(cell, share * years) or not repays_a_table(cell, min(ratio, 1) * years):
            return sampler, tabulate(series, weights, slots, np.array([0.5]))[0], ratio
        share = 1


def plan_tail(
    cells: Sequence[Cell], copula: Copula, level: float, years: float, n_jobs: int | None
) -> TailPlan:
    """For a run of about so many `years`."""
    slots = slots_of(copula, _SLOTS)
    # For cells that are drawn quickly, threads would only fight over the interpreter.
    slow = sum(cell._rate for cell in cells if cell.predictive) > 100 * len(cells)
    # Where there are few cells, each one's own figures are read too, and cost little to sharpen.
    least = min(max((_FEW_CELLS / len(cells)) ** 2, 0.5 / len(cells), _LEAST_SHARE), 1)
    trial = partial(_try_cell, slots, level, years, least)
    samplers, *tried = zip(*run_tasks(trial, enumerate(cells), n_jobs if slow else 1), strict=True)
    rows, ratios = map(np.array, tried)
    indices = np.array([np.median(cell._severities.tail_index) for cell in cells])
    tilts = Tilts(np.minimum(rows, 1e300), slots, indices, level)
    first = CopulaSampler(copula, slots, np.sum([tilts.broad(b) for b in tilts.bases], axis=0))
    sums, weights, picked = first.draw(RandomStream(TRIAL_KEY), _COPULA_YEARS, tilts.rows)
    flat = picked.astype(np.intp) + len(slots.chances) * np.arange(len(cells))[:, None]
    bad = [_bad_years(sums[:, basis].copy(), weights, flat, level) for basis in tilts.bases]
    best = np.mean([tilts.best(basis, years) for basis, years in enumerate(bad)], axis=0)
    variances = np.array([years.mean_weight(best) - (1 - level) for years in bad]).clip(0)

    # A cell gets the years that its part in the total needs, and no fewer than keep its own
    # figures as precise as plain years would. Where the tilt does it harm, it is nearly left out.
    parts = np.max([tilts.parts(basis, years) for basis, years in enumerate(bad)], axis=0)
    left = np.minimum(ratios, 1.2)
    shares = np.clip(np.maximum(parts, left), least, 1)
    strengths = np.where(ratios < 1, 1, 0.2)
    cost = shares @ [sampler.tail_cost + _TO_TABULATE for sampler in samplers]
    cost += _TO_LOOK_UP * len(cells) + _TO_COUPLE
    predictive = any(cell.predictive for cell in cells)
    gentle = _without_cliffs(np.log(np.maximum(best, 1e-300)))
    return TailPlan(
        samplers=samplers,
        tilts=[
            tilt_of(s.largest_share, strength=x) for s, x in zip(samplers, strengths, strict=True)
        ],
        shares=shares,
        places=slots.places,
        log_tilts=gentle,
        origins=np.vstack([tilts.rows[:, -1, :2], np.quantile(sums[:, :2], 0.01, axis=0)]),
        var=[years.var for years in bad],
        variance=0 if predictive else max(variances * [y.slope**2 for y in bad]) / (1 - level),
        work=float((variances.max() + parts**2 @ (left / shares)) * cost),
        leading=float(parts.max()),
    )


def _without_cliffs(log_tilts: FloatArray) -> FloatArray:
    """A rare cell's loss falls to nothing somewhere between two of the trial's slots. The run's
    finer slots there hold large losses too, and with no tilt it would seldom see them."""
    slope = np.log(_STEEPEST) * np.arange(log_tilts.shape[1])
    return np.maximum.accumulate(log_tilts + slope, axis=1) - slope


class _BadYears(NamedTuple):
    """Some of the trial's years beyond the VaR."""

    var: float
    slope: float  # of ln VaR against the logarithm of the return period
    shares: FloatArray  # of their weight
    slots: NDArray[np.intp]  # by cell and year, into a flat table of cells by slots

    def mean_weight(self, tilts: FloatArray) -> float:
        """Under these tilts. That is about the variance of P(L > VaR), over that of plain years."""
        return self.shares @ (1 / (ORDINARY + (1 - ORDINARY) * tilts.take(self.slots).sum(axis=0)))


def _bad_years(
    totals: FloatArray, weights: FloatArray, slots: NDArray[np.intp], level: float
) -> _BadYears:
    levels = np.maximum(1 - (1 - level) * np.array([2, 1, 0.5]), 0)
    low, var, high = weighted_quantiles(totals, weights, levels)
    bad = np.flatnonzero(totals >= var if var else totals > 0)
    bad = bad[:: 1 + len(bad) // 400]
    slope = (np.log(high) - np.log(low)) / np.log(4) if low > 0 else 0
    return _BadYears(var, slope, weights[bad] / weights[bad].sum(), slots[:, bad])


class Tilts:
    """Tilts by cell and slot, as powers of a loss's excess over the cell's median.

    A basis is 0 for gross and 1 for net.
    """

    def __init__(self, rows: FloatArray, slots: Slots, indices: FloatArray, level: float) -> None:
        self.rows, self._chances = rows, slots.chances
        losses = np.maximum.accumulate(rows[:, ::-1, :2], axis=1)[:, ::-1].transpose(2, 0, 1)
        middle, far = np.searchsorted(slots.edges, [0.5, 1 - level]) - 1
        self.bases = range(1 + bool((losses[0] != losses[1]).any()))
        self._usual = losses[..., middle].sum(axis=1)
        self._excess = np.maximum(losses - losses[..., middle, None], 1e-300)
        self._largest = np.maximum(self._excess[..., far].max(axis=1), 1e-9 * self._excess.max())
        self._growth = (np.minimum(indices / 2.5, 1) * (indices > 1))[:, None]

    def _power(self, basis: int, power: float, knee: float) -> FloatArray:
        """The power holds up to `knee`; beyond it the tilt grows slowly, for the ES."""
        logs = np.clip(np.log(self._excess[basis]) - np.log(knee), -40, 40)
        tilts = np.exp(np.minimum(power * logs, self._growth * logs))
        return tilts / (tilts @ self._chances).sum()

    def broad(self, basis: int) -> FloatArray:
        return self._power(basis, 1.7, self._largest[basis])

    def _reach(self, basis: int, bad: _BadYears) -> float:
        return max(bad.var - self._usual[basis], self._largest[basis])

    def best(self, basis: int, bad: _BadYears) -> FloatArray:
        broad = _BROAD * self.broad(basis)
        knees = np.geomspace(self._largest[basis] / 3, self._reach(basis, bad), 4)
        tried = (broad + (1 - _BROAD) * self._power(basis, p, k) for k in knees for p in _POWERS)
        return min(tried, key=bad.mean_weight)

    def parts(self, basis: int, bad: _BadYears) -> FloatArray:
        """Each cell's share of the bad years' excess."""
        parts = (
            np.minimum(self._excess[basis].take(bad.slots), self._reach(basis, bad)) @ bad.shares
        )
        return parts / (parts.sum() or 1)
