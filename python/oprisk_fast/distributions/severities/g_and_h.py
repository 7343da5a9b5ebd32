"""Tukey's g-and-h severity, with constant or polynomial g and h."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._checks import FloatArray, validate_vector
from ..._errors import InputError
from ..condensed import pack_panels
from ..family import NOT_NEGATIVE, POSITIVE, REAL, Support
from ..numerics import LOG_ROOT_2PI, log1p_ratio, log_exprel, log_normal_mass
from ..parametric import DataSummary, PriorSpec, ScoreSeverity
from ..sample import Sample
from ..search_space import SearchSpace, around, make_linear_axis, make_sinh_axis


class _Tukey(ScoreSeverity):
    """X = a + b·T(Z), with T(z) = (e^(gz) − 1)/g · e^(hz²/2)."""

    _gives_zero = True
    _scale, _shift = "b", "a"
    a: float
    b: float

    @abstractmethod
    def _evaluate_g_h(self, z: Any) -> tuple[Any, Any]: ...

    def _get_elasticity(self, z: Any) -> Any:
        """z · T′(z)/T(z), which is positive wherever T increases."""
        g, h = self._evaluate_g_h(z)
        return 1 / special.exprel(-g * z) + h * z * z

    def _compute_log_ratio(self, z: Any) -> Any:
        """ln(T(z)/z)."""
        g, h = self._evaluate_g_h(z)
        return log_exprel(g * z) + 0.5 * h * z * z

    def _from_score(self, z: Any) -> Any:
        g, h = self._evaluate_g_h(z)
        end = np.where((h == 0) & (g * np.sign(z) < 0), np.divide(-1, g), z)
        return self.a + self.b * np.where(np.isinf(z), end, z * np.exp(self._compute_log_ratio(z)))

    def _to_score(self, x: Any) -> Any:
        y = (x - self.a) / self.b
        sign, target = np.sign(y), np.log(np.abs(y))
        # With h = 0 one side ends at −1/g.
        g, h = self._evaluate_g_h(sign * 1e3)
        outside = np.isinf(y) | ((h == 0) & (g * y <= -1))
        is_trivial = outside | ~np.isfinite(target)
        # Newton's method on ln|z|, where T is close to linear, kept inside a shrinking bracket.
        u = np.where(is_trivial, 0.0, np.log(np.arcsinh(np.abs(y))))
        low, high = np.full_like(u, -750.0), np.full_like(u, 350.0)
        for _ in range(300):
            z = sign * np.exp(u)
            residual = np.where(is_trivial, 0.0, u + self._compute_log_ratio(z) - target)
            low, high = np.where(residual < 0, u, low), np.where(residual > 0, u, high)
            step = np.where(residual == 0, 0.0, np.clip(residual / self._get_elasticity(z), -2, 2))
            small = np.abs(step) < 1e-9
            u = np.where(small | ((low < u - step) & (u - step < high)), u - step, (low + high) / 2)
            if np.all(small | (high - low < 1e-14)):
                break
        return sign * np.where(outside, np.inf, np.exp(u))

    def _logpdf(self, x: Any) -> Any:
        z = self._to_score(x)
        slope = np.log(self.b * self._get_elasticity(z)) + self._compute_log_ratio(z)
        return np.where(np.isinf(z), -np.inf, -0.5 * z * z - LOG_ROOT_2PI - slope)

    def _tail_index(self) -> Any:
        return np.divide(1, np.abs(self._evaluate_g_h(np.inf)[1]))

    def _get_negative_mass(self) -> Any:
        return self._cdf(np.float64(0))


class GAndH(_Tukey):
    """X = a + b · (e^(gZ) − 1)/g · e^(hZ²/2) for a standard normal Z, floored at zero.

    `mass_below_zero` is the share of losses that the floor moves to zero.

    Parameters
    ----------
    a : float
        The median, in the unit of the amounts.
    b : float
        The scale, above 0, in the unit of the amounts.
    g : float
        Skewness. At 0 the first factor is Z.
    h : float
        Tail weight, 0 or more. The tail index is 1/h.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "g-and-h"
    _supports: ClassVar = {"a": REAL, "b": POSITIVE, "g": REAL, "h": NOT_NEGATIVE}
    _estimators = ("letter-values", "mle")
    _growth: ClassVar = {"a": "power", "b": "power", "g": "gaussian"}
    g: float
    h: float

    def __init__(
        self, a: float, b: float, g: float, h: float, *, max_loss: float | None = None
    ) -> None:
        super().__init__(a, b, g, h, max_loss=max_loss)

    def _evaluate_g_h(self, z: Any) -> tuple[Any, Any]:
        return self.g, self.h

    def _to_score(self, x: Any) -> Any:
        if np.any(self.h != 0):
            return super()._to_score(x)
        y = (x - self.a) / self.b + np.zeros(self._shape)
        inside = (self.g * y > -1) & np.isfinite(y)
        return y * np.where(inside, log1p_ratio(self.g * y), np.inf)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        # Expanding the power leaves Gaussian integrals. Their sum cancels as g^k.
        mask_low_mass = (k * self.h < 1) & (np.abs(self.g) ** k > 1e-4)
        start, end = self._to_score(low), self._to_score(high)
        total = 0.0
        for j in range(k + 1):
            root = np.sqrt(1 - j * self.h)
            factor = math.comb(k, j) * np.power(self.a, k - j) * np.divide(self.b, self.g) ** j
            for i in range(j + 1):
                shift = i * self.g / root
                mass = log_normal_mass(root * start - shift, root * end - shift)
                term = factor * math.comb(j, i) * np.exp(0.5 * shift * shift + mass) / root
                total = total + (-1) ** (j - i) * term
        return (
            total
            if np.all(mask_low_mass)
            else np.where(mask_low_mass, total, super()._integrate_power(k, low, high))
        )

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        median = float(np.median(sample.losses))
        spread = float(np.mean(np.abs(sample.losses - median)))
        lower, upper = np.quantile(sample.losses, [0.16, 0.84])
        b = float(upper - lower) / 2 or spread
        axes = {
            "a": make_sinh_axis(median, b, 100 * b),
            "b": around(b, 1e4),
            "g": make_linear_axis(-10, 10),
            "h": make_linear_axis(0, 5, closed=True),
        }
        return SearchSpace(axes, [{"a": median, "b": b, "g": g, "h": 0.1} for g in (0.5, 2.0)])

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        return {
            "a": ("normal", data.typical, data.vague_sd * data.spread),
            "b": ("lognormal", math.log(data.spread), 3.0),
            "g": ("normal", 1.0, 2.0 if data.enough else 1.0),
            "h": ("gamma", 1, 3 if data.enough else 10),
        }

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"a": data.typical, "b": data.spread / 1.35, "g": 1.0, "h": 0.1}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        return np.concatenate([[np.sum(losses == 0)], pack_panels(losses[losses > 0])])


class PolynomialGAndH(_Tukey):
    """A g-and-h whose g and h are polynomials in z², floored at zero.

    g(z) = g[0] + g[1]·z² + …, and likewise h. Beyond ±`z_max` both keep their values at `z_max`,
    since a polynomial is unreliable outside the range that it was fitted on. Coefficients that make
    the quantile function non-monotone are rejected.

    Parameters
    ----------
    a, b : float
        The median and the scale, as in `GAndH`.
    g, h : sequence of float
        Coefficients, the constant first.
    z_max : float
        The normal score where the polynomials end, above 0 and at most 8. The tail index is
        1/h(z_max).
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "polynomial-g-and-h"
    _supports: ClassVar = {
        "a": REAL,
        "b": POSITIVE,
        "g": None,
        "h": None,
        "z_max": Support(above=0, at_most=8),
    }
    _estimators = ("letter-values",)
    g: tuple[float, ...]
    h: tuple[float, ...]
    z_max: float

    def __init__(
        self,
        a: float,
        b: float,
        g: Sequence[float],
        h: Sequence[float],
        z_max: float,
        *,
        max_loss: float | None = None,
    ) -> None:
        terms = [
            tuple(validate_vector(f"PolynomialGAndH {name}", np.atleast_1d(values)).tolist())
            for name, values in (("g", g), ("h", h))
        ]
        if not all(terms):
            raise InputError("PolynomialGAndH needs at least one coefficient each for g and h")
        super().__init__(a, b, *terms, z_max, max_loss=max_loss)
        if not self._is_increasing():
            raise InputError(
                f"g={self.g} and h={self.h} give a non-monotone quantile function or h(z_max) < 0: "
                f"lower z_max={self.z_max:g} or change the coefficients"
            )

    def _is_increasing(self) -> Any:
        """Whether the quantile function is increasing. A batch runs along the first axis."""
        z = np.linspace(-self.z_max, self.z_max, 801)
        with np.errstate(all="ignore"):
            ascending = (self._get_elasticity(z) > 0) & (self._evaluate_g_h(self.z_max)[1] >= 0)
        return ascending.all(axis=-1, keepdims=ascending.ndim > 1)

    def _evaluate_g_h(self, z: Any) -> tuple[Any, Any]:
        square = np.minimum(np.abs(z), self.z_max) ** 2
        g, h = (sum(c * square**i for i, c in enumerate(terms)) for terms in (self.g, self.h))
        return g, h

    def _get_elasticity(self, z: Any) -> Any:
        dg, dh = (
            sum(i * c * z ** (2 * i - 2) for i, c in enumerate(terms) if i)
            for terms in (self.g, self.h)
        )
        t = self._evaluate_g_h(z)[0] * z
        # The derivative of ln((e^t − 1)/t), by its series where the closed form cancels.
        slope = np.where(np.abs(t) < 1e-4, 0.5 + t / 12, -1 / np.expm1(-t) - 1 / t)
        drift = np.where(np.abs(z) <= self.z_max, 2 * dg * z**3 * slope + dh * z**4, 0.0)
        return super()._get_elasticity(z) + drift

    @cached_property
    def _outer(self) -> GAndH:
        """The constant g-and-h that this one equals beyond ±z_max."""
        return GAndH(self.a, self.b, *self._evaluate_g_h(self.z_max))

    @cached_property
    def _junctions(self) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return float(self._from_score(-self.z_max)), float(self._from_score(self.z_max))

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        # In three parts, since quadrature loses its accuracy across a kink.
        start, end = (np.clip(self._to_score(x), -self.z_max, self.z_max) for x in (low, high))
        below = self._outer._partial_moment(k, low, np.minimum(high, self._junctions[0]))
        above = self._outer._partial_moment(k, np.maximum(low, self._junctions[1]), high)
        return below + self._integrate_scores(k, start, end) + above
