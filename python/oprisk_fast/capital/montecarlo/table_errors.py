"""Brings into the error bars what tables add: those of coupled years, and of small sums."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..results.estimate import Estimate, widen_estimate
from .estimators import Estimators
from .simulated_years import Points


def _moved(estimate: Estimate, value: float) -> Estimate:
    """The same errors, about another value."""
    if not math.isfinite(shift := value - estimate.value):
        return Estimate(value)
    return Estimate(value, estimate.se, estimate.low + shift, estimate.high + shift)


class TwinnedEstimators(Estimators):
    def __init__(
        self,
        *parts: Any,
        twin: Estimators | None,
        table_error: float,
        stepped: bool = False,
        **kept: Any,
    ) -> None:
        """The errors are those of the `twin`, if there is one; see `Accumulator`. Tables of small
        sums may have moved any year by `table_error`.

        A total of comonotonic cells, or with one leading cell, keeps the steps of a batch's small
        tables: its twin is `stepped`. On the flat of a step that shows next to no error, and the
        years' own spread counts instead.
        """
        super().__init__(*parts, **kept)
        self._twin, self._table_error, self._stepped = twin, table_error, stepped
        # The ES, the capital and the diversification each ask for the VaR again.
        self._vars: dict[float, tuple[Estimate, float]] = {}

    def _quantile(self, level: float) -> tuple[Estimate, float]:
        if level not in self._vars:
            self._vars[level] = self._widened_quantile(level)
        return self._vars[level]

    def _quantiles(self, levels: FloatArray) -> FloatArray:
        if len(levels) == 1 and levels[0] in self._vars:
            return np.array([self._vars[levels[0]][0].value])
        return super()._quantiles(levels)

    def _widened_quantile(self, level: float) -> tuple[Estimate, float]:
        if self._twin is None:
            estimate, beyond = super()._quantile(level)
        else:
            estimate, beyond = self._twin._quantile(level)
            estimate = _moved(estimate, float(self._quantiles(np.array([level]))[0]))
            if self._stepped:
                own = super()._quantile(level)[0]
                low, high = min(estimate.low, own.low), max(estimate.high, own.high)
                estimate = Estimate(estimate.value, max(estimate.se, own.se), low, high)
        # A loss-free year is exact, and so is a bound that insurance sets.
        return widen_estimate(estimate, self._table_error * (estimate.se > 0)), beyond

    def _average(self, edge: float, term: Callable[[Points], FloatArray]) -> Estimate:
        own = super()._average(edge, term)
        return own if self._twin is None else _moved(self._twin._average(edge, term), own.value)

    def _tail_mean(self, edge: float, order: int) -> Estimate:
        own = super()._tail_mean(edge, order)
        if self._twin is None or self._bins or not self._weighted:
            return own
        return _moved(self._twin._tail_mean(edge, order), own.value)

    def _partial_moment(self, x: float, order: float) -> Estimate:
        estimate = super()._partial_moment(x, order)
        if not self._table_error or not estimate.se > 0:
            return estimate
        moved = super()._partial_moment(x + self._table_error, order)
        return widen_estimate(estimate, estimate.value - moved.value)
