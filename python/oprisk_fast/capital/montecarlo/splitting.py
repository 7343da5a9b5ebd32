"""Splits a cell's losses at an amount: a table gives the small ones' yearly sum.

The two parts are independent only for Poisson counts. Given k large losses, the generating function
of the small count is that for k = 0, to the power 1 + c·k, where c is the count's contagion. So a
binomial has a table for each k, and a negative binomial adds a companion sum for each large loss.
A count outside those families has a table for each k too, from its own probabilities.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import FloatArray
from ..._errors import Unsupported
from ..._kernels.small_sums import TABLE_KNOTS, TABLE_MAX_LOG_ODDS
from ...distributions import Severity
from ..lattice.count_distributions import Count, TabledCount
from ..model.cell import Cell

# With fewer small losses a year, drawing them costs no more than the table.
FEWEST_SMALL = 6
# The table's error, in standard deviations of the small sum: aimed at, and the most accepted.
AIM, WORST = 1e-4, 1e-3
_STRETCHES = 1024
_MOST_POINTS = 2**15
_MOST_TABLES = 64
# The table's knots, and the places half way between them.
_LOG_ODDS = np.linspace(-TABLE_MAX_LOG_ODDS, TABLE_MAX_LOG_ODDS, 2 * TABLE_KNOTS - 1)
_CHANCES = np.gradient(1 / (1 + np.exp(-_LOG_ODDS)))
# From the median up to a chance of 1e-7, the error is the largest gap; else the mean gap.
_UPPER = slice(TABLE_KNOTS - 1, int(np.searchsorted(_LOG_ODDS, 16.1)))


class Split(NamedTuple):
    least: float  # where the stretches start
    amount: float
    large_share: float
    tables: FloatArray
    companions: FloatArray | None
    error: float  # how far the tables may move a year's total


class _Stretches(NamedTuple):
    """Narrow stretches of the small losses above zero: their means, and their chances."""

    means: FloatArray
    chances: FloatArray

    def halved(self) -> _Stretches:
        """With neighbours joined."""
        firsts = np.arange(0, len(self.means), 2)
        chances = np.add.reduceat(self.chances, firsts)
        return _Stretches(np.add.reduceat(self.means * self.chances, firsts) / chances, chances)


class _Small(NamedTuple):
    """The count of the small losses for one table: its generating function is that of `law` to
    the `power`. The table's error counts with the `weight`."""

    law: Count
    power: float = 1.0
    weight: float = 1.0


def split_of(cell: Cell, like: Split | None = None, large_rate: float = 0) -> Split | None:
    """None where a split would save nothing. `Unsupported` says why it cannot be made.

    A replicate is split at the amounts of the split that it is `like`, and needs no precise table.
    A `large_rate` is the mean number of large losses to aim at, if that moves the split but little.
    """
    if cell._rate < FEWEST_SMALL:
        return None
    if cell.predictive:
        raise _refusal(cell, "each of its posterior's draws would need a table")
    slack = 1.0 if like is None else math.inf
    severity, count = cell._severities, Count.from_frequency(cell._frequencies)
    with np.errstate(all="ignore"):
        least, amount = like[:2] if like else _range_of_small(cell, count.mean, large_rate)
        edges = np.append(0, np.geomspace(least, amount, _STRETCHES)) if least < amount else None
        edges = np.array([0, amount]) if edges is None else edges
        survival = severity.sf(edges)
        large, small = count.mean * survival[-1], count.mean * (survival[0] - survival[-1])
        if not (small >= FEWEST_SMALL - 1 and amount < 1e150):
            return None
        stretches = _stretches(severity, edges, survival)
        if isinstance(count, TabledCount):
            # Its small counts have left out the large losses already.
            stretches = stretches._replace(chances=stretches.chances / (1 - survival[-1]))
        # Of all losses but the large ones; those of zero add nothing.
        smalls = _small_counts(cell, count, large)
        tables, error, spread = _tabulate(smalls, stretches, slack)
        companions = None
        if count.contagion > 0 and not isinstance(count, TabledCount):
            companion = _Small(smalls[0].law, count.contagion)
            companions, doubt, _ = _tabulate([companion], stretches, slack, spread)
            error += (1 + large) * doubt
    if len(stretches.means) < _STRETCHES // 8:
        # A few amounts may be multiples of one unit, and the table knows nothing of its steps.
        error = max(error, float(np.diff(stretches.means, prepend=0).min()) / 2)
    if not error <= slack * WORST * spread:
        raise _refusal(cell, "the sum of its small losses has steps too sharp for a table")
    return Split(
        least, amount, survival[-1], tables, None if companions is None else companions[0], error
    )


def _refusal(cell: Cell, cause: str) -> Unsupported:
    reason = f"method 'hybrid' cannot split the losses of cell {cell.name!r}, as {cause}"
    return Unsupported(reason, 'use "auto", "tail" or "plain"', cell.name)


def highest_split(cell: Cell) -> float:
    """Up to this amount, each of the cell's policies takes a loss whole or not at all."""
    return min((each.deductible or each.limit for each in cell._all_insurance), default=math.inf)


def _range_of_small(cell: Cell, rate: float, large_rate: float) -> tuple[float, float]:
    """Where the stretches start, and the split: as high as leaves the small sum smooth."""
    chances = np.geomspace(1 - 1e-9, 0.5 / rate, 32)
    *amounts, rare = cell._severities.isf(np.append(chances, 1e-3 / rate))
    spread = math.sqrt(max(-rate * np.trapezoid(np.square(amounts), chances), 0))
    amount = min(max(amounts[-1], min(3 * spread, rare)), highest_split(cell))
    if 0 < large_rate < rate:
        aimed = min(float(cell._severities.isf(large_rate / rate)), highest_split(cell))
        amount = aimed if amount / 2 < aimed < 1.5 * amount else amount
    return max(amounts[0] * (1 - 1e-9), 1e-5 * min(amount, spread)), amount


def _stretches(severity: Severity, edges: FloatArray, survival: FloatArray) -> _Stretches:
    chances = -np.diff(survival)
    sums = severity._partial_moment(1, edges[:-1], edges[1:])
    used = chances > 0
    return _Stretches(np.clip(sums / chances, edges[:-1], edges[1:])[used], chances[used])


def _small_counts(cell: Cell, count: Count, large: float) -> list[_Small]:
    """For each table. More large losses than the last is for have a chance under 1e-12."""
    if isinstance(count, TabledCount):
        share = large / count.mean
        most = int(count.table._thin(share).ppf(1 - 1e-12))
        outcomes = (
            count.list_thinnings(share, 0, most + 1)[: most + 1] if most < _MOST_TABLES else []
        )
        if [outcome.selected for outcome in outcomes] != list(range(most + 1)):
            raise _refusal(cell, "its count can have too many large losses in a year")
        return [_Small(rest, 1, min(1e3 * p, 1) * (rest.mean > 0)) for p, _, rest in outcomes]
    c = count.contagion
    given_none = Count(count.mean / (1 + c * large), c)
    if c >= 0:
        return [_Small(given_none)]
    most = 2 + int(np.argmax(scipy.special.pdtrc(np.arange(1000), large) < 1e-12) or 1000)
    if most > _MOST_TABLES:
        raise _refusal(cell, "its binomial count has too many losses that reach a layer")
    # Its tables are all alike, so the first two tell the error.
    numbers = range(min(most, round(-1 / c)) + 1)
    return [_Small(given_none, max(1 + c * k, 1e-300), k < 2) for k in numbers]


def _tabulate(
    smalls: list[_Small], stretches: _Stretches, slack: float, spread: float | None = None
) -> tuple[FloatArray, float, float]:
    """Tables, their error, and the sum's standard deviation.

    The error is the gap to the same quantiles from half of the stretches and half of the points,
    with that of interpolation. A companion is added to a smooth sum, of the given `spread`.
    """
    count, power, _ = max(smalls, key=lambda small: small.weight)
    judged = [k for k, small in enumerate(smalls) if small.weight > 1e-6]
    checked, weights = [smalls[k] for k in judged], np.array([[smalls[k].weight] for k in judged])
    first, second = (count.mean * stretches.chances @ stretches.means**k for k in (1, 2))
    own = math.sqrt(max(float(power * (second + count.contagion * first * first)), 0))
    low, high = _window(smalls, stretches, max(own, 1e-3 * stretches.means[-1]))
    points = 2048
    rough = _quantiles(checked, stretches.halved(), low, high, points // 2)
    while True:
        tables = _quantiles(smalls, stretches, low, high, points)
        read = tables[judged, :-1]
        read[:, 1::2] = (read[:, :-1:2] + read[:, 2::2]) / 2
        gaps = np.abs(read - rough[:, :-1]) * weights
        error = max((gaps @ _CHANCES).max(), 0 if spread else gaps[:, _UPPER].max())
        allowed = slack * (AIM if points < 8192 else WORST) * (spread or own)
        if error <= allowed or points == _MOST_POINTS:
            return np.column_stack([tables[:, :-1:2], tables[:, -1]]), float(error), own
        rough = _quantiles(checked, stretches.halved(), low, high, 2 * points)
        points *= 4


def _window(smalls: list[_Small], stretches: _Stretches, spread: float) -> tuple[float, float]:
    """Amounts that the sum passes with a chance under 1e-13, by Chernoff's bound."""
    means, chances = stretches.halved().halved().halved()
    slopes = np.outer([-1, 1], 2.0 ** np.arange(-7, 5, 0.5) / spread)
    gains = np.expm1(slopes[..., None] * means) @ chances
    log_growth = cache(lambda count: count.log_pgf_real(gains))
    bounds = (np.max([power * log_growth(count) for count, power, _ in smalls], 0) + 30) / slopes
    return max(np.nanmax(bounds[0]), 0), max(np.nanmin(bounds[1]), 1.01 * stretches.means[-1])


def _quantiles(
    smalls: list[_Small], stretches: _Stretches, low: float, high: float, points: int
) -> FloatArray:
    """For each count: the sum's quantiles at `_LOG_ODDS` if it is not zero, then that chance."""
    step = max(high - low, 1.01 * stretches.means[-1]) / (points - 16)
    start = math.floor(low / step) - 6
    # Each mean is shared among four points so as to keep three moments. Two points would add
    # variance to every loss, and a high rate multiplies that.
    whole, f = np.divmod(stretches.means / step, 1)
    outer, inner = f * (f - 1) * stretches.chances / 6, (f + 1) * (f - 2) * stretches.chances / 2
    shares = np.concatenate([outer * (2 - f), inner * (f - 1), -inner * f, outer * (f + 1)])
    masses = np.bincount((whole.astype(np.intp) + np.arange(4)[:, None]).ravel(), shares, points)
    # From the point −1 on. E[z^X] − 1 = (z − 1) Σ P(X > k) z^k keeps the digits that a rate needs.
    beyond = np.append(np.cumsum(masses[:1:-1])[::-1], [0, -masses[0]])
    turns = -2j * np.pi / points * np.arange(points // 2 + 1)
    gains = scipy.special.expm1(turns) * scipy.fft.rfft(beyond)
    log_pgf = cache(lambda count: count.log_pgf(gains))
    edges = (start + 0.5 + np.arange(points)) * step
    smallest = min(stretches.means[0], high)
    rows = []
    for count, power, _ in smalls:
        logs = log_pgf(count)
        log_zero = power * float(count.log_pgf(-min(stretches.chances.sum(), 1)))
        lattice = np.roll(
            scipy.fft.irfft(scipy.special.expm1(power * logs) - math.expm1(log_zero)), -start
        )
        below, above = np.cumsum(lattice)[:-1], np.cumsum(lattice[:0:-1])[::-1]
        log_odds = np.log(np.maximum(below, 1e-300) / np.maximum(above, 1e-300))
        middle = int(np.argmax(below > above))
        # Round-off makes both ends uneven, so the order is restored from the middle outwards.
        log_odds[middle::-1] = np.minimum.accumulate(log_odds[middle::-1])
        log_odds[middle:] = np.maximum.accumulate(log_odds[middle:])
        amounts = np.maximum(np.interp(_LOG_ODDS, log_odds, edges[:-1]), smallest)
        rows.append(np.append(amounts, -math.expm1(log_zero)))
    return np.array(rows)
