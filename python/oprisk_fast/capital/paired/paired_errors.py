"""The change in a VaR between two sets of years that share their random numbers, and its error.

A single order statistic jumps from year to year as the model moves, which would drown a small
change. So a VaR is read here as the mean of the quantiles over a narrow band of chances. That is a
mean of clipped years, which each batch estimates by itself, so the batches give the error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..._kernels.binning import compute_layer_means, select_years_near
from ..montecarlo.importance_sampling import weighted_quantiles
from ..montecarlo.simulated_years import rising_order
from ..results.estimate import Estimate, build_symmetric_estimate
from ..results.variant_result import Shift as Shift

# To either side, as a share of the tail's chance. It adds 0.08% to a VaR of tail index 1, so no
# change is known better than to about that share of itself.
BAND, _BAND_ERROR = 0.05, 0.001
# The quantiles jump within a band whose mean is further from its middle than this share of its
# width. With so many years in the band, or at its foot, that is four times what chance does.
_JUMP, _FEWEST_TO_TELL = 0.15, 64
# They bend within it if the mean of this narrower band differs by so many standard errors.
_CORE, _BEND = BAND / 4, 4

# The totals by batch, year and column, and the index of one column.
type Column = tuple[FloatArray, int]


class Batched(NamedTuple):
    """A figure, each batch's own, and a `gap` that counts as a further error: for a VaR, how far it
    lies from the mean of a band in which the quantiles jump or bend."""

    value: float
    batches: FloatArray
    gap: float = 0.0

    def estimate(self, other_error: float = 0.0) -> Estimate:
        largest, count = float(np.abs(self.batches).max()) or 1.0, len(self.batches)
        se = largest * float(np.std(self.batches / largest, ddof=1)) / math.sqrt(count)
        se = math.hypot(se, _BAND_ERROR * self.value, self.gap, other_error)
        return build_symmetric_estimate(self.value, se, float(special.stdtrit(count - 1, 0.975)))

    def less(self, other: Batched) -> Estimate:
        gap = self.gap - other.gap
        return Batched(self.value - other.value, self.batches - other.batches, gap).estimate()


class Readings(NamedTuple):
    gross: Batched
    net: Batched
    capital: Batched

    def less(self, base: Readings) -> Shift:
        return Shift(*(new.less(old) for new, old in zip(self, base, strict=True)))


def _tails(level: float, width: float) -> FloatArray:
    return np.minimum((1 - level) * np.array([1 + width, 1 - width]), 1)


def band_of_years(
    losses: FloatArray, weights: FloatArray, level: float, width: float
) -> tuple[FloatArray, FloatArray]:
    """Two chances of a larger loss, `width` to either side of the level's, and their amounts."""
    tails = _tails(level, width)
    return tails, weighted_quantiles(losses.ravel(), weights.ravel(), 1 - tails)


def read_var(losses: Column, twins: Column, weights: FloatArray, level: float) -> Batched:
    """The `twins` are the years from each batch's own tables, with the tables' errors too."""
    often, seldom = tails = _tails(level, BAND)
    near, own, above = select_years_near(*losses, weights, *weights.size * tails[::-1])
    order = rising_order(near)[::-1]
    falling, reached = near[order], (above + np.cumsum(own[order])) / weights.size

    def quantiles(chances: FloatArray) -> FloatArray:
        return falling.take(np.searchsorted(reached, chances), mode="clip")

    def by_batch(chances: FloatArray) -> FloatArray:
        low, high = quantiles(chances)
        within = compute_layer_means(*twins, weights, low, high) - chances[1] * (high - low)
        return low + within / (chances[0] - chances[1])  # type: ignore[no-any-return]

    low, high, middle = quantiles(np.append(tails, 1 - level))
    shares = np.diff(np.clip(reached, seldom, often), prepend=seldom) / (often - seldom)
    value, batches = float(low + shares @ (falling - low)), by_batch(tails)
    gap = float(middle - value)
    years = 1 / (shares @ shares or math.inf)  # in the band, were their weights equal
    can_tell = years >= _FEWEST_TO_TELL or np.count_nonzero(falling == low) >= _FEWEST_TO_TELL
    misses = can_tell and abs(gap) > _JUMP * (high - low)
    if can_tell and not misses and abs(gap) > 2 * _BAND_ERROR * value:
        bend = Batched(0, by_batch(_tails(level, _CORE)) - batches)
        misses = abs(bend.batches.mean()) > _BEND * bend.estimate().se
    return Batched(float(middle), batches, gap) if misses else Batched(value, batches)


def read_totals(totals: FloatArray, weights: FloatArray, level: float, cap: float) -> Readings:
    """`totals` are by batch and year, with the columns of `tabulate`. `cap` is that on relief."""
    totals = np.ascontiguousarray(totals)
    gross = net = read_var((totals, 0), (totals, 2), weights, level)
    if any((batch[:, 0] != batch[:, 1]).any() for batch in totals):
        net = read_var((totals, 1), (totals, 3), weights, level)
    return with_capital(gross, net, cap)


def with_capital(gross: Batched, net: Batched, cap: float) -> Readings:
    floor = Batched((1 - cap) * gross.value, (1 - cap) * gross.batches, (1 - cap) * gross.gap)
    return Readings(gross, net, floor if floor.value > net.value else net)


def read_mean(totals: FloatArray, weights: FloatArray, column: int) -> Batched:
    """The mean loss: gross for `column` 0, and net for 1."""
    own, twins = (np.average(totals[..., column + x], 1, weights) for x in (0, 2))
    return Batched(float(own.mean()), twins)


def read_shortfall(
    totals: FloatArray, weights: FloatArray, column: int, level: float, var: float
) -> Batched:
    """The ES beyond that `var`, whose own error counts only in the second order."""
    totals = np.ascontiguousarray(totals)
    own, twins = (compute_layer_means(totals, column + x, weights, var, math.inf) for x in (0, 2))
    return Batched(var + float(own.mean()) / (1 - level), var + twins / (1 - level))
