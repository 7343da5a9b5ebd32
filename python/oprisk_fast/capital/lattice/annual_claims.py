"""The retained part of the annual claims on a policy, after its annual terms."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from ..._checks import FloatArray
from ..model.insurance import Insurance
from .compound_sum import CompoundSum, IndependentSum, weight_outcomes
from .count_distributions import Count
from .layers import Band, LossShare, subtract_layers
from .refinement import Lattice


def get_annual_band(policy: Insurance) -> Band:
    """Return the band of the annual claims that `policy` pays."""
    low = policy.annual_deductible
    return Band(low, low + policy._annual_limit, policy._share)


def list_payment_outcomes(policy: Insurance) -> list[tuple[float, tuple[Band, ...]]]:
    """Return (probability, retained bands of the annual claims) for payment and non-payment."""
    retained = subtract_layers(map(Band._make, policy._relief_bands))
    return weight_outcomes(policy._pay_probability, retained, subtract_layers([]))


class Claim(LossShare):
    """A `LossShare` with cached results, as it is evaluated again for every claim count."""

    @cached_property
    def _cache(self) -> dict[tuple[float, int], FloatArray]:
        return {}

    @cached_property
    def _mean(self) -> float:
        return super().moment(1)

    @cached_property
    def max_amount(self) -> float:
        return float(self.apply(np.asarray(self.severity.isf(0.0))))

    def moment(self, order: int) -> float:
        return self._mean if order == 1 else super().moment(order)

    def limited_mean(self, amounts: FloatArray) -> FloatArray:
        """Cached by the width and size of the lattice whose points are `amounts`."""
        if (means := self._cache.get(key := (amounts[-1], amounts.size))) is None:
            if sum(size for _, size in list(self._cache)) > 2**16:
                self._cache.clear()
            means = self._cache[key] = super().limited_mean(amounts)
        return means


@dataclass(frozen=True, eq=False)
class Curve:
    """An amount with a piecewise linear survival function, discretised like a `LossShare`.

    `beyond` is the part of its mean that lies past the last knot.
    """

    amounts: FloatArray
    survival: FloatArray
    beyond: float

    @cached_property
    def _areas(self) -> FloatArray:
        pieces = np.diff(self.amounts) * (self.survival[:-1] + self.survival[1:]) / 2
        return np.append(0, np.cumsum(pieces))

    @property
    def mean(self) -> float:
        return float(self._areas[-1]) + self.beyond

    @property
    def positive_mass(self) -> float:
        return float(self.survival[np.searchsorted(self.amounts, 0, side="right") - 1])

    @property
    def atoms(self) -> tuple[FloatArray, FloatArray]:
        jumps = (np.diff(self.amounts) == 0) & (self.amounts[1:] > 0)
        return self.amounts[1:][jumps], -np.diff(self.survival)[jumps]

    def limited_mean(self, amounts: FloatArray) -> FloatArray:
        index = np.searchsorted(self.amounts, amounts, side="right") - 1
        middle = (self.survival[index] + np.interp(amounts, self.amounts, self.survival)) / 2
        return self._areas[index] + (amounts - self.amounts[index]) * middle


class Claims:
    """A sum C of claims, on separate lattices.

    An annual limit may be far above the net loss of interest, or a deductible far below, so each
    interval of C is read from a window of its own scale.
    """

    def __init__(self, count: Count, claim: Claim, points: int) -> None:
        portfolio = IndependentSum((CompoundSum("", count, ((1.0, claim),)),))
        self._lattice = Lattice(portfolio, "fft")
        self._max_sum = count.max_count * claim.max_amount if portfolio.positive_mass > 0 else 0.0
        self._get_window_to = lru_cache(64)(partial(self._lattice.get_window_to, points=points))

    def _limited_mean(self, amount: float) -> float:
        if amount <= 0:
            return amount
        if amount >= self._max_sum:
            return self._lattice.portfolio.mean
        return self._get_window_to(amount).limited_mean(amount)

    def _get_knots(
        self, low: float, high: float, tolerance: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the knots of P(C > x) on [low, high], excluding atoms within `tolerance` of an
        end."""
        amounts, survival = np.zeros(2), np.array([1.0, 0.0])
        if high > tolerance and max(low, 0) < self._max_sum:
            window = self._get_window_to(min(high, self._max_sum))
            amounts, survival = window.curve
            if high > amounts[-1]:
                amounts, survival = np.append(amounts, amounts[-1]), np.append(survival, 0)
        elif low >= self._max_sum:
            amounts += self._max_sum
        first, last = np.searchsorted(amounts, [low + tolerance, high - tolerance])
        ends = np.interp([low + tolerance, high - tolerance], amounts, survival, left=1)
        return (
            np.concatenate([[low], amounts[first:last], [high]]),
            np.concatenate([ends[:1], survival[first:last], ends[1:]]),
        )

    def build_curve(self, bands: tuple[Band, ...], offset: float, width: float) -> Curve:
        """Return the part of C + `offset` that lies in `bands`, with knots up to `width`."""
        amounts, survival = [np.zeros(1)], [np.ones(1)]
        start = beyond = 0.0
        for low, high, slope in bands:
            top = min(high, low + max(width - start, 0) / slope)
            if top > low:
                x, s = self._get_knots(low - offset, top - offset, 1e-14 * top)
                amounts.append(start + slope * (x - x[0]))
                survival.append(s)
                start = amounts[-1][-1] if top == high else width
            if top < high:
                excess = self._limited_mean(high - offset) - self._limited_mean(top - offset)
                beyond += slope * excess
        amounts.append(amounts[-1][-1:])
        return Curve(np.concatenate(amounts), np.concatenate([*survival, [0]]), beyond)
