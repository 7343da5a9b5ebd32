"""Adapters that give every kind of `scipy.stats` distribution the same accurate functions.

Moments and far tails come from the density and the cdf, because many quantile functions are slow,
or inaccurate beyond 1e-16.
"""

__lazy_modules__ = ["cloudpickle", "scipy.stats.sampling"]

import io
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import scipy
from numpy.polynomial import chebyshev
from scipy.stats.sampling import NumericalInversePolynomial

from ..._checks import FloatArray
from ..._errors import InputError
from ..numerics import accumulate_both_ways

type Function = Callable[[Any], Any]

_NODES = chebyshev.chebpts2(20)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_TOLERANCE = 1e-11
# Noise in a formula fails the accuracy test however often a piece is bisected.
_MAX_INACCURATE = 4096
_MAX_BISECTIONS = 45
# The absolute error of a probability that is subtracted from 1, or interpolated.
_NOISE = 2e-13
# ln 1e-280: below it a formula starts to underflow.
LOG_TINY = -645.0


class Integral:
    """The integral of a function over ascending `edges`, as polynomials on pieces between them.

    `noise` gives the error in the function's values, which is added to the tolerance.
    """

    def __init__(self, function: Function, edges: FloatArray, noise: Function = np.zeros_like):
        low, high = edges[:-1], edges[1:]
        pieces: list[FloatArray] = []
        while low.size:
            middle, radius = (low + high) / 2, (high - low) / 2
            values = np.nan_to_num(function(middle + radius * _NODES[:, None]))
            series = _TO_SERIES @ values
            # The nodes themselves are rounded, which shows in a narrow piece.
            relative_offset = np.abs(middle) / radius
            allowed = _TOLERANCE * values.max(0) + 4e-15 * relative_offset * np.ptp(values, axis=0)
            coarse = np.abs(series[-2:]).sum(0) > allowed + noise(high) + 1e-290
            coarse &= relative_offset < 1e14
            coarse &= coarse.sum() <= _MAX_INACCURATE and len(pieces) < _MAX_BISECTIONS
            pieces.append(np.vstack([low, high, radius * series])[:, ~coarse])
            low = np.append(low[coarse], middle[coarse])
            high = np.append(middle[coarse], high[coarse])
        table = np.hstack(pieces)
        table = table[:, np.argsort(table[0])]
        self._low, self._high = table[:2]
        self._series = chebyshev.chebint(table[2:], lbnd=-1)
        self._areas = self._series.sum(0)
        self._before = np.append(0, np.cumsum(self._areas[:-1]))
        self._after = np.append(np.cumsum(self._areas[:0:-1])[::-1], 0)

    def split(self, x: Any) -> tuple[Any, Any]:
        """The integral below `x` and above it. Each keeps its precision where it is small."""
        x = np.clip(x, self._low[0], self._high[-1])
        index = np.searchsorted(self._low, x, side="right") - 1
        position = 2 * (x - self._low[index]) / (self._high[index] - self._low[index]) - 1
        area = chebyshev.chebval(position, self._series[:, index], tensor=False)
        area = np.where(position <= -1, 0, np.where(position >= 1, self._areas[index], area))
        return self._before[index] + area, self._after[index] + (self._areas[index] - area)


def _make_graded_edges(start: float, end: float) -> FloatArray:
    """Ascending edges from `start` to `end`, geometrically refined towards `end`."""
    return np.unique(np.append(end + (start - end) * 0.25 ** np.arange(1, 25), [start, end]))


def _make_doubling_edges(start: float, spread: float) -> FloatArray:
    """Edges from `start`, whose distance from it doubles up to 1e120 times the `spread`."""
    edges = np.unique(start + spread * np.append(0, 2.0 ** np.arange(-2, 400)))
    return edges[edges < 1e300]


def _count_prefix(mask: Any) -> int:
    """The number of leading true entries of `mask`."""
    return int(np.argmin(np.append(mask, False)))


def approximate_far_logsf(logpdf: Function, x: Any) -> Any:
    """ln P(X > x) from the density and its slope: exact for a power law, and close far out."""
    index = (logpdf(x * (1 - 1e-5)) - logpdf(x * (1 + 1e-5))) / 2e-5 - 1
    return np.where(index > 0, logpdf(x) + np.log(x / index), -np.inf)


class _Adapter:
    sf: Function

    def logsf(self, x: Any) -> Any:
        # SciPy's logsf integrates the density again for each far point.
        return np.log(self.sf(x))


class DensityTail(_Adapter):
    """The functions of a distribution whose own P(X > x) breaks down far out, as 1 − cdf does.

    Beyond the first of the `edges`, that probability is the integral of the density.
    """

    def __init__(self, functions: Any, edges: FloatArray) -> None:
        self._original, self._start, self._end = functions, edges[0], edges[-1]
        self._integral = Integral(lambda x: np.exp(functions.logpdf(x)), edges)
        self._remainder = np.exp(approximate_far_logsf(functions.logpdf, self._end))
        self.logpdf, self.ppf, self.isf = functions.logpdf, functions.ppf, functions.isf

    def sf(self, x: Any) -> Any:
        x = np.asarray(x)
        survival = np.array(self._integral.split(x)[1] + self._remainder)
        if (near := x < self._start).any():
            survival[near] = self._original.sf(x[near])
        if (far := x > self._end).any():
            survival[far] = np.exp(approximate_far_logsf(self.logpdf, x[far]))
        return survival

    def cdf(self, x: Any) -> Any:
        near = self._original.cdf(np.minimum(x, self._start))
        return np.where(x < self._start, near, 1 - self.sf(np.maximum(x, self._start)))


def repair_tail(functions: Any) -> Any:
    """Wrap an unbounded distribution's `functions` in `DensityTail` if its sf is inaccurate."""
    median, start = functions.ppf(np.array([0.5, 0.999]))
    if start <= 0:
        return functions
    edges = _make_doubling_edges(start, start - median)
    scale = functions.logpdf(edges) + np.log(edges)
    edges = edges[: _count_prefix(scale > LOG_TINY) + 1]
    if edges.size < 2 or np.isnan(scale[0]):
        return functions
    # Move the last edge back to where the density does not underflow.
    last = np.linspace(edges[-2], edges[-1], 65)
    last = last[: _count_prefix(functions.logpdf(last) + np.log(last) > LOG_TINY)]
    edges = np.union1d(edges[:-1], last[::-8])
    # x times the density is within a modest factor of P(X > x), whatever the tail.
    gaps = np.log(functions.sf(edges)) - functions.logpdf(edges) - np.log(edges)
    if edges.size < 2 or (np.abs(gaps) < 25).all():
        return functions
    repaired = DensityTail(functions, edges)
    return repaired if abs(repaired.sf(start) / functions.sf(start) - 1) < 1e-6 else functions


class PartialMoment:
    """E[X^k; low < X ≤ high] by parts: from P(X ≤ x) up to the median, and from P(X > x) on.

    Unlike a density those have no poles, and each is small where cancellation could occur.
    """

    def __init__(self, severity: Any, k: int) -> None:
        self._severity, self._k = severity, k
        bottom, median, upper = np.maximum(severity._functions.ppf([0, 0.5, 0.999]), 0)
        self._median, self._head = median, None
        top = float(severity._get_upper_bound())

        def noise(x: Any) -> Any:
            return np.where((x < 2 * upper - median) | (top < np.inf), _NOISE * k * x ** (k - 1), 0)

        if bottom < median:
            edges = _make_graded_edges(median, bottom)
            self._head = Integral(lambda x: k * x ** (k - 1) * severity._cdf(x), edges, noise)
        if top < np.inf:
            edges = _make_graded_edges(median, top)
        else:
            edges = _make_doubling_edges(median, (upper - median) / 8 or 1.0)
            logs = severity._logsf(edges)
            # A light tail ends within its last piece; a heavy one is extrapolated as a Pareto.
            edges = edges[: _count_prefix((logs > LOG_TINY) & (logs + k * np.log(edges) < 650)) + 1]
            if severity._tail_index() < np.inf and edges.size > 2:
                edges = edges[:-1]
        self._end = edges[-1]
        self._tail = Integral(lambda x: k * self._weight_sf(x, k - 1), edges, noise)

    def _weight_sf(self, x: Any, power: int) -> Any:
        """x^power · P(X > x), although either factor may overflow or underflow."""
        s = self._severity._sf(x)
        return np.where(s > 0, (x * s ** (1 / power)) ** power if power else s, 0)

    def _integrate_remainder(self, x: Any) -> Any:
        """∫ k·t^(k−1)·P(X > t) dt from an `x` past the last edge, where the tail is Pareto."""
        index, k = self._severity._tail_index(), self._k
        if index <= k:
            return np.full(np.shape(x), np.inf)
        return self._weight_sf(self._end, k) * k / (index - k) * (x / self._end) ** (k - index)

    def integrate_power(self, low: Any, high: Any) -> Any:
        k, total = self._k, 0.0
        if self._head is not None:
            for sign, end in ((-1, low), (1, high)):
                x = np.minimum(end, self._median)
                total += sign * (x**k * self._severity._cdf(x) - self._head.split(x)[0])
        low, high = np.maximum(low, self._median), np.maximum(high, self._median)
        (before, after), (reached, left) = self._tail.split(low), self._tail.split(high)
        area = np.where(after < before, after - left, reached - before)
        if np.any(high > self._end):
            first, last = (self._integrate_remainder(np.maximum(x, self._end)) for x in (low, high))
            area = area + np.where(
                high > self._end, np.where(first < np.inf, first - last, first), 0
            )
        return np.maximum(total + (area + self._weight_sf(low, k) - self._weight_sf(high, k)), 0)


# Each atom is a jump in the samplers' quantile table, whose capacity is about this many.
MAX_ATOMS = 2000
NEGLIGIBLE = 1e-22
# Less likely atoms are never drawn, but an exponential premium can depend on them.
_MAX_ATOM_OFFSET = 20 * MAX_ATOMS


def pickle_variable(variable: Any) -> bytes:
    """One of SciPy's newer distributions, whose classes and transforms are often local."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # Normal.__new__() gives a StandardNormal, which would ignore its mu and sigma.
            if type(value) is scipy.stats.Normal:
                return object.__new__, (type(value),), vars(value)
            return super().reducer_override(value)

    Pickler(file := io.BytesIO()).dump(variable)
    return file.getvalue()


class RandomVariable(_Adapter):
    """One of SciPy's newer distributions, such as `scipy.stats.Normal`, under the older names."""

    def __init__(self, variable: Any) -> None:
        self.logpdf, self.cdf, self.ppf = variable.logpdf, variable.cdf, variable.icdf
        self.sf, self.isf = variable.ccdf, variable.iccdf


class NumericalInverse(_Adapter):
    """A distribution for which SciPy has only a density, with its functions interpolated from that.

    SciPy would search over an integral for each quantile, which takes minutes.
    """

    def __init__(self, frozen: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            self._inverse = NumericalInversePolynomial(
                frozen, center=frozen.median(), domain=frozen.support(), u_resolution=1e-13
            )
        self.logpdf = frozen.logpdf
        edges = np.append(self.ppf(scipy.special.expit(np.arange(-36, 37, 2))), frozen.support())
        self._integral = Integral(frozen.pdf, np.unique(edges[np.isfinite(edges)]))

    def cdf(self, x: Any) -> Any:
        return np.clip(self._integral.split(x)[0], 0, 1)

    def sf(self, x: Any) -> Any:
        return np.clip(self._integral.split(x)[1], 0, 1)

    def ppf(self, p: Any) -> Any:
        return self._inverse.ppf(p)

    def isf(self, s: Any) -> Any:
        return self._inverse.ppf(np.where(s > 0, np.minimum(1 - s, 1 - 2.0**-53), 1))


class Atoms(_Adapter):
    """The atoms of a discrete distribution, with the functions of a continuous one.

    SciPy's are defined on integers only, and its quantiles fail in the far tail.
    """

    def __init__(self, frozen: Any, name: str) -> None:
        family, (bottom, self._top) = getattr(frozen, "dist", None), frozen.support()
        if family is not None and hasattr(family, "xk"):
            amounts, masses = family.xk + (bottom - family.xk[0]), family.pk
        else:
            # SciPy subtracts `loc` again, and finds no mass where rounding leaves a non-integer.
            shift, unshifted = 0.0, frozen
            if family is not None:
                shapes, keywords = frozen.args[: family.numargs], dict(frozen.kwds)
                shift = keywords.pop("loc", sum(frozen.args[family.numargs :]))
                unshifted = family(*shapes, **keywords)
            numbers = unshifted.median() + np.arange(-MAX_ATOMS, _MAX_ATOM_OFFSET)
            amounts, masses = numbers + shift, unshifted.pmf(numbers)
        likely, retained = masses > NEGLIGIBLE, masses > 1e-290
        if likely.sum() > MAX_ATOMS or not abs(masses.sum() - 1) < 1e-8:
            raise InputError(
                f"{name} has more than {MAX_ATOMS:,} possible amounts: use a continuous "
                "distribution, or draw a large sample from it and use Empirical"
            )
        self.amounts: FloatArray = amounts[retained].astype(float)
        self.masses: FloatArray = masses[retained] / masses[retained].sum()
        self._below, self._above = np.minimum(accumulate_both_ways(self.masses), 1)

    def logpdf(self, x: Any) -> Any:
        return np.full(np.shape(x), -np.inf)

    def cdf(self, x: Any) -> Any:
        return self._below[np.searchsorted(self.amounts, x, side="right")]

    def sf(self, x: Any) -> Any:
        return self._above[np.searchsorted(self.amounts, x, side="right")]

    # A level that equals a step must not be rounded past it.
    def ppf(self, p: Any) -> Any:
        return self.amounts.take(np.searchsorted(self._below[1:], p * (1 - 1e-14)), mode="clip")

    def isf(self, s: Any) -> Any:
        x = self.amounts.take(np.searchsorted(-self._above[1:], -s * (1 + 1e-14)), mode="clip")
        return np.where(s > 0, x, self._top)

    def integrate_power(self, k: int, low: Any, high: Any) -> Any:
        below, above = accumulate_both_ways(self.masses * np.maximum(self.amounts, 0) ** k)
        first, last = (np.searchsorted(self.amounts, x, side="right") for x in (low, high))
        far = above[first] < below[first]
        return np.where(far, above[first] - above[last], below[last] - below[first])
