"""What a policy takes off the net VaR and the capital, with the error of that difference.

The totals with and without it come from the same years, so their errors mostly cancel. What remains
is found by balanced repeated replication: the batches are cut into two halves in many ways, and the
figure is read from each half.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ..._checks import FloatArray
from ..results.estimate import Z95, Estimate, build_symmetric_estimate
from ..results.measures import LossDistribution
from .estimators import Estimators
from .simulated_years import Points
from .table_errors import TwinnedEstimators

_AMOUNTS = 65
# A half's VaR is sought within so many of the 95% interval's reaches.
_REACHES = 3


def _weights_above(years: Points, amounts: FloatArray) -> FloatArray:
    """For rising `amounts`, of which the first lies below all of the years."""
    values = years.values
    weights = np.ones(len(values)) if years.weights is None else years.weights
    inside = (values if years.reach is None else values - years.reach) <= amounts[-1]
    beyond, values, weights = (weights * ~inside).sum(), values[inside], weights[inside]
    if years.reach is None:
        each = np.bincount(np.searchsorted(amounts, values), weights, len(amounts) + 1)
        return beyond + np.cumsum(each[::-1])[-2::-1]
    reach = np.maximum(years.reach[inside], 1e-300)
    with np.errstate(over="ignore"):
        shares = np.clip(0.5 + (values - amounts[:, None]) / (2 * reach), 0, 1)
    return beyond + (shares * weights).sum(axis=1)


def half_swings(loss: Estimators, level: float) -> FloatArray:
    """For each way to halve the batches: half of the gap between the two halves' VaRs."""
    var = loss._quantile(level)[0]
    batches = 1 + max(part.batch for part in loss._kept)
    reach = _REACHES * max(var.high - var.value, var.value - var.low)
    if not math.isfinite(reach + var.high) or batches < 8 or batches & (batches - 1):
        return np.full(1, math.nan)
    amounts = np.linspace(max(var.value - reach, 0), var.value + reach, _AMOUNTS)
    above, years = np.zeros((batches, _AMOUNTS)), np.zeros(batches)
    for part in loss._above(amounts[0]):
        above[part.batch] += _weights_above(part, amounts)
        years[part.batch] += part.years
    signs = scipy.linalg.hadamard(batches)[1:]
    first, second = (
        [np.interp(level - 1, -above[half].sum(0) / years[half].sum(), amounts) for half in halves]
        for halves in (signs > 0, signs < 0)
    )
    return np.subtract(first, second) / 2


class HalvedLoss(TwinnedEstimators):
    def halved(self, level: float) -> tuple[float, FloatArray, float]:
        """The VaR, its `half_swings`, and the doubt about its place within a bin."""
        known = vars(self).setdefault("_halved", {})
        if level not in known:
            (value,), (doubt,) = self._read(np.array([self._years * (1 - level)]))
            known[level] = float(value), half_swings(self._twin or self, level), float(doubt)
        return known[level]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class SimulatedRelief:
    gross: HalvedLoss
    net: HalvedLoss
    without: HalvedLoss
    total: LossDistribution  # the run's own net loss, which warns of too few years

    def __call__(self, level: float, cap: float) -> Estimate:
        self.total.value_at_risk(level)
        losses = (self.net, self.without, self.gross)[: 2 + (cap < 1)]
        values, swings, doubts = zip(*(loss.halved(level) for loss in losses), strict=True)

        def relief(side: int) -> FloatArray:
            moved = [
                x + (side * swing if side else 0) for x, swing in zip(values, swings, strict=True)
            ]
            floor = (1 - cap) * moved[2] if cap < 1 else 0
            return np.asarray(np.maximum(moved[1], floor) - np.maximum(moved[0], floor))

        with np.errstate(invalid="ignore", over="ignore"):
            value, gaps = float(relief(0)), (relief(1) - relief(-1)) / 2
            se = float(np.sqrt(np.mean(gaps * gaps)))
        if not math.isfinite(se):
            return Estimate(value)
        se = se and math.hypot(se, max(doubts[:2]) / Z95)
        return build_symmetric_estimate(value, se, float(scipy.special.stdtrit(len(gaps), 0.975)))
