"""Severities on a bounded range, as elicited from experts."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..._errors import InputError
from ..family import NOT_NEGATIVE, POSITIVE, Support
from ..sampler_spec import SamplerSpec, tabulate_ppf
from ..severity import Severity, step_down


class Ranged(Severity):
    """X = minimum + (maximum − minimum) · Y, for a Y from 0 to 1."""

    _estimable = False
    minimum: float
    maximum: float

    def __init__(self, *values: Any, max_loss: float | None) -> None:
        super().__init__(*values, max_loss=max_loss)
        name, low, high = type(self).__name__, self.minimum, self.maximum
        if not low < high:
            hint = "; for one fixed amount, use an empirical severity" * (low == high)
            raise InputError(
                f"{name} minimum ({low:,.12g}) must be below maximum ({high:,.12g}){hint}"
            )
        if not low <= (mode := self._values.get("most_likely", low)) <= high:
            raise InputError(
                f"{name} most_likely ({mode:,.12g}) must lie from minimum ({low:,.12g}) to "
                f"maximum ({high:,.12g})"
            )

    @property
    def _width(self) -> float:
        return self.maximum - self.minimum

    def _normalize(self, x: Any) -> tuple[Any, Any]:
        return _normalize(x, self.minimum, self.maximum)

    def _mask_support(self, x: Any, logs: Any) -> Any:
        return np.where((x < self.minimum) | (x > self.maximum), -np.inf, logs)

    @abstractmethod
    def _cdf(self, x: Any) -> Any: ...

    @abstractmethod
    def _sf(self, x: Any) -> Any: ...

    def _logsf(self, x: Any) -> Any:
        below = self._cdf(x)
        return np.where(below < 0.5, np.log1p(-below), np.log(self._sf(x)))

    def _get_upper_bound(self) -> Any:
        return self.maximum

    @abstractmethod
    def _compute_variance(self) -> float: ...

    def var(self) -> Any:
        # A narrow range far from zero would lose its precision in E[X²] − E[X]².
        return self._compute_variance() if self._cap >= self.maximum else super().var()

    @cached_property
    def _full_spec(self) -> SamplerSpec:
        return tabulate_ppf(self._isf, self._ppf)

    def _build_range_spec(self, low: float, high: float) -> SamplerSpec:
        """Reuse the full range's table, unless [low, high] is too far into the lower tail."""
        low, high = max(low, self.minimum), min(high, self.maximum)
        if (low, high) == (self.minimum, self.maximum):
            return dataclasses.replace(self._full_spec, low=low, high=high)
        uncapped = self._with_cap(None)
        start, mass = uncapped.sf(high), uncapped._get_mass(step_down(low), high)
        if mass < 1e-6 * start:
            return super()._build_range_spec(low, high)
        return dataclasses.replace(self._full_spec, start=start, mass=mass, low=low, high=high)


def _normalize(x: Any, start: float, end: float) -> tuple[Any, Any]:
    """(x − start)/(end − start) and its complement, each computed without cancellation."""
    x = np.clip(x, start, end)
    return (x - start) / (end - start), (end - x) / (end - start)


def _integrate_beta(
    k: int, low: Any, high: Any, shapes: tuple[float, float], start: float, end: float
) -> Any:
    """E[X^k; low < X ≤ high] for a beta variable that is scaled to [start, end]."""
    (a, b), total = shapes, 0.0
    (before, after_low), (up_to, after) = _normalize(low, start, end), _normalize(high, start, end)
    upper = before > a / (a + b)
    for j in range(k + 1):
        if weight := math.comb(k, j) * np.power(start, k - j) * np.power(end - start, j):
            first, second = np.where(upper, b, a + j), np.where(upper, a + j, b)
            mass = special.betainc(first, second, np.where(upper, after_low, up_to))
            mass = mass - special.betainc(first, second, np.where(upper, after, before))
            total += weight * special.poch(a, j) / special.poch(a + b, j) * np.maximum(mass, 0)
    return total + np.zeros(np.broadcast_shapes(np.shape(low), np.shape(high)))


def _interpolate_beta_ppf(a: float, b: float) -> Callable[[Any], Any]:
    """A beta's ppf up to its median, by Chebyshev interpolation: SciPy's takes microseconds.

    The quantile at p is t = p^(1/a) times a smooth function of t.
    """
    top = 0.5 ** (1 / a)

    def compute_ratio(u: Any) -> Any:
        t = top * (u + 1) / 2
        return special.betaincinv(a, b, t**a) / t

    series = chebyshev.chebinterpolate(compute_ratio, 40)
    if not np.abs(series[-3:]).max() < 1e-13 * series[0]:
        return lambda p: special.betaincinv(a, b, p)
    series = chebyshev.chebtrim(series, 1e-13 * series[0])

    def quantile(p: Any) -> Any:
        t = p ** (1 / a)
        return t * chebyshev.chebval(2 / top * t - 1, series)

    return quantile


class PERT(Ranged):
    """A beta distribution from `minimum` to `maximum`, whose mode is `most_likely`.

    The mean is (minimum + shape · most_likely + maximum)/(shape + 2).

    Parameters
    ----------
    minimum, most_likely, maximum : float
        In the unit of the amounts, from 0 up. No loss lies outside the range.
    shape : float
        The weight of the most likely amount, up to 1,000; FAIR calls it the confidence. It is 4 in
        the classical PERT, and 0 gives the uniform distribution.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).

    Examples
    --------
    >>> import oprisk_fast as op
    >>> round(op.PERT(10, 40, 250).mean(), 6)
    70.0
    """

    family = "pert"
    _supports: ClassVar = {
        "minimum": NOT_NEGATIVE,
        "most_likely": NOT_NEGATIVE,
        "maximum": POSITIVE,
        "shape": Support(at_least=0, at_most=1000),
    }
    most_likely: float
    shape: float

    def __init__(
        self,
        minimum: float,
        most_likely: float,
        maximum: float,
        shape: float = 4.0,
        *,
        max_loss: float | None = None,
    ) -> None:
        super().__init__(minimum, most_likely, maximum, shape, max_loss=max_loss)

    @cached_property
    def _beta(self) -> tuple[float, float]:
        below, above = self._normalize(self.most_likely)
        return 1 + self.shape * float(below), 1 + self.shape * float(above)

    def _logpdf(self, x: Any) -> Any:
        (a, b), (below, above) = self._beta, self._normalize(x)
        logs = special.xlogy(a - 1, below) + special.xlogy(b - 1, above) - special.betaln(a, b)
        return self._mask_support(x, logs - math.log(self._width))

    def _cdf(self, x: Any) -> Any:
        return special.betainc(*self._beta, self._normalize(x)[0])

    def _sf(self, x: Any) -> Any:
        return special.betainc(*self._beta[::-1], self._normalize(x)[1])

    def _ppf(self, p: Any) -> Any:
        x = self.minimum + self._width * special.betaincinv(*self._beta, p)
        return np.where(p < 1, np.minimum(x, self.maximum), self.maximum)

    def _isf(self, s: Any) -> Any:
        # SciPy's inverse may give NaN for a tiny s, where no double lies nearer to the maximum.
        x = self.maximum - self._width * np.nan_to_num(special.betaincinv(*self._beta[::-1], s))
        return np.where(s < 1, np.maximum(x, self.minimum), self.minimum)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        return _integrate_beta(k, low, high, self._beta, self.minimum, self.maximum)

    def _compute_variance(self) -> float:
        a, b = self._beta
        return self._width * self._width * a * b / ((a + b) ** 2 * (a + b + 1))

    @cached_property
    def _full_spec(self) -> SamplerSpec:
        lower, upper = _interpolate_beta_ppf(*self._beta), _interpolate_beta_ppf(*self._beta[::-1])
        return tabulate_ppf(
            lambda s: self.maximum - self._width * upper(s),
            lambda p: self.minimum + self._width * lower(p),
        )


class Triangular(Ranged):
    """The density rises in a straight line to `most_likely`, and falls in one to `maximum`.

    Parameters
    ----------
    minimum, most_likely, maximum : float
        In the unit of the amounts, from 0 up. The mean is the mean of the three.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "triangular"
    _supports: ClassVar = {
        "minimum": NOT_NEGATIVE,
        "most_likely": NOT_NEGATIVE,
        "maximum": POSITIVE,
    }
    most_likely: float

    def __init__(
        self, minimum: float, most_likely: float, maximum: float, *, max_loss: float | None = None
    ) -> None:
        super().__init__(minimum, most_likely, maximum, max_loss=max_loss)

    @cached_property
    def _side_masses(self) -> tuple[Any, Any]:
        """The probabilities of a loss below the mode and above it."""
        return self._normalize(self.most_likely)

    def _logpdf(self, x: Any) -> Any:
        (below, above), (left, right) = self._normalize(x), self._side_masses
        return self._mask_support(x, np.log(2 * np.fmin(below / left, above / right) / self._width))

    @staticmethod
    def _compute_area(near: Any, far: Any, side: Any, other: Any) -> Any:
        """The mass within the normalized distance `near` of the end whose side is `side`."""
        past = side + (near - side) * (1 + far / other)
        return np.where(far == 0, 1.0, np.where(near < side, near * near / side, past))

    @staticmethod
    def _invert_area(mass: Any, side: Any, other: Any) -> Any:
        """The inverse of `_compute_area`."""
        past = (side + mass * other) / (1 + np.sqrt((1 - mass) * other))
        return np.where(mass <= side, np.sqrt(mass * side), past)

    def _cdf(self, x: Any) -> Any:
        return self._compute_area(*self._normalize(x), *self._side_masses)

    def _sf(self, x: Any) -> Any:
        return self._compute_area(*self._normalize(x)[::-1], *self._side_masses[::-1])

    def _ppf(self, p: Any) -> Any:
        x = self.minimum + self._width * self._invert_area(p, *self._side_masses)
        return np.where(p < 1, x, self.maximum)

    def _isf(self, s: Any) -> Any:
        x = self.maximum - self._width * self._invert_area(s, *self._side_masses[::-1])
        return np.where(s < 1, x, self.minimum)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        ascending = (2, 1), self.minimum, self.most_likely
        descending = (1, 2), self.most_likely, self.maximum
        sides = zip(self._side_masses, (ascending, descending), strict=True)
        return sum(mass * _integrate_beta(k, low, high, *beta) for mass, beta in sides if mass)

    def _compute_variance(self) -> float:
        return self._width * self._width * float(1 - math.prod(self._side_masses)) / 18


class Uniform(Ranged):
    """Every amount from `minimum` to `maximum` is equally likely.

    Parameters
    ----------
    minimum, maximum : float
        In the unit of the amounts, from 0 up.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "uniform"
    _supports: ClassVar = {"minimum": NOT_NEGATIVE, "maximum": POSITIVE}

    def __init__(self, minimum: float, maximum: float, *, max_loss: float | None = None) -> None:
        super().__init__(minimum, maximum, max_loss=max_loss)

    def _logpdf(self, x: Any) -> Any:
        return self._mask_support(x, -math.log(self._width))

    def _cdf(self, x: Any) -> Any:
        return self._normalize(x)[0]

    def _sf(self, x: Any) -> Any:
        return self._normalize(x)[1]

    def _ppf(self, p: Any) -> Any:
        return self.minimum * (1 - p) + self.maximum * p

    def _isf(self, s: Any) -> Any:
        return self.minimum * s + self.maximum * (1 - s)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        return _integrate_beta(k, low, high, (1, 1), self.minimum, self.maximum)

    def _compute_variance(self) -> float:
        return self._width * self._width / 12

    @cached_property
    def _full_spec(self) -> SamplerSpec:
        return SamplerSpec("gpd", (-1.0, self._width, self.minimum))
