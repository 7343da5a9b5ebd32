"""The base class of the distributions of a single loss."""

import copy
import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._checks import FloatArray, validate_float, validate_integer
from .._kernels.loss_sampler import LossSampler
from .._kernels.streams import derive_root_key
from .family import Family, as_float_array, to_scalar, validate_size
from .numerics import HIGHEST_SCORE, bisect_floats, integrate_normal
from .sampler_spec import SamplerSpec, tabulate_ppf


class Severity(Family):
    """The distribution of one loss X ≥ 0, in the unit of the amounts.

    Functions broadcast as SciPy's do. With `max_loss` the loss is min(X, max_loss), and every
    function, moment and sample describes that capped loss.
    """

    # A family writes the private methods, for x ≥ 0 and with no cap. The public ones add the
    # floor at zero and the cap, and silence floating-point warnings.

    max_loss: float | None = None
    # The parameter that a collection threshold sets. Without one, the family is truncated there.
    _threshold_parameter: ClassVar[str | None] = None
    # Its kernel takes about a microsecond for a quantile, so it serves only a batch.
    _slow: ClassVar[bool] = False

    def __init__(self, *values: Any, max_loss: float | None) -> None:
        super().__init__(*values)
        if max_loss is not None:
            vars(self).update(max_loss=apply_cap(self, max_loss).max_loss)

    @abstractmethod
    def _logpdf(self, x: Any) -> Any: ...

    @abstractmethod
    def _logsf(self, x: Any) -> Any: ...

    def _sf(self, x: Any) -> Any:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Any) -> Any:
        return 0.0 - np.expm1(self._logsf(x))

    def _ppf(self, p: Any) -> Any:
        return self._solve_quantile(p, 1 - p)

    def _isf(self, s: Any) -> Any:
        return self._solve_quantile(1 - s, s)

    def _solve_quantile(self, p: Any, s: Any) -> Any:
        """The quantile for p = 1 − s, solved from the smaller, more precise, of the two."""
        if np.all(s == 0):
            return self._get_upper_bound() + np.zeros(np.broadcast_shapes(np.shape(s), self._shape))
        log_s = np.where(p < s, np.log1p(-np.maximum(p, 1e-320)), np.log(s))
        quantile = bisect_floats(lambda x: self._logsf(x) <= log_s)
        return np.where(s == 0, self._get_upper_bound(), quantile) if np.any(s == 0) else quantile

    def _get_upper_bound(self) -> Any:
        return np.inf

    def _tail_index(self) -> Any:
        return np.inf

    def _get_negative_mass(self) -> Any:
        return 0.0

    def _to_score(self, x: Any) -> Any:
        """The normal score Φ⁻¹(F(x))."""
        return -special.ndtri_exp(self._logsf(x))

    def _from_score(self, z: Any) -> Any:
        lower, upper = special.ndtr(z), special.ndtr(-z)
        if np.all(z >= 0):
            return self._isf(upper)
        return np.where(z < 0, self._ppf(lower), self._isf(upper))

    def _integrate_scores(self, k: int, low: Any, high: Any) -> Any:
        return integrate_normal(lambda z: self._from_score(z) ** k, low, high, bool(self._shape))

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        """E[X^k; low < X ≤ high]. This one integrates; families override it with closed forms."""
        top = np.where(high == np.inf, np.inf, self._to_score(high))
        total = self._integrate_scores(k, self._to_score(low), top)
        index = self._tail_index()
        if np.any((high == np.inf) & np.isfinite(index)):
            # Past the last panel the tail is Pareto.
            remainder = self._from_score(HIGHEST_SCORE) ** k * special.ndtr(-HIGHEST_SCORE)
            remainder = np.where(index > k, remainder / (1 - np.divide(k, index)), np.inf)
            total = total + np.where(high == np.inf, remainder, 0.0)
        return total

    def _kernel(self) -> SamplerSpec:
        """The sampler spec with no cap and no truncation."""
        if self._code is None:
            draws = np.arange(self._shape[0], dtype=float)
            return SamplerSpec("python", (draws,), inverse=self._invert_draws)
        return SamplerSpec(self._code, tuple(self._values.values()), slow=self._slow)

    def _invert_draws(self, draws: Any, s: FloatArray) -> Any:
        parameters = {k: v[draws] if np.ndim(v) else v for k, v in self._values.items()}
        return self._make_batch(**parameters).isf(s)

    @property
    def _is_tabulated(self) -> bool:
        """Whether the samplers use a quantile table, because there is no fast formula."""
        return (self._code is None or self._slow) and not self._shape

    @cached_property
    def _tables(self) -> dict[tuple[float, float], SamplerSpec]:
        return {}

    def _solve_range_quantile(self, low: float, high: float, p: Any, s: Any) -> Any:
        """The quantile for p = 1 − s given low ≤ X ≤ high, from the more precise tail."""
        edge = step_down(low)
        mass = self._get_mass(edge, high)
        x = self._select_quantile(self.cdf(edge) + p * mass, self.sf(high) + s * mass)
        return np.clip(x, low, high)

    def _select_quantile(self, p: Any, s: Any) -> Any:
        left = p < s
        if np.all(left):
            return self.ppf(p)
        x = self.isf(np.minimum(s, 1))
        return np.where(left, self.ppf(p), x) if np.any(left) else x

    def _build_range_spec(self, low: float, high: float) -> SamplerSpec:
        """The sampler spec with no cap, given low ≤ X ≤ high."""
        if low == 0 and high == np.inf and not self._is_tabulated:
            return self._kernel()
        uncapped = self._with_cap(None)
        start, mass = uncapped.sf(high), uncapped._get_mass(step_down(low), high)
        # start + mass·s loses precision in a range far into the lower tail.
        if not self._is_tabulated and (self._shape or mass > 1e-6 * start):
            return dataclasses.replace(self._kernel(), start=start, mass=mass, low=low, high=high)
        if (low, high) not in self._tables:
            table = tabulate_ppf(
                lambda s: uncapped._solve_range_quantile(low, high, 1 - s, s),
                lambda p: uncapped._solve_range_quantile(low, high, p, 1 - p),
            )
            self._tables[low, high] = dataclasses.replace(table, low=low, high=high)
        return self._tables[low, high]

    def _build_spec(self, low: float = 0.0, high: float = np.inf) -> SamplerSpec:
        """What the compiled samplers need to draw the capped loss, given low ≤ loss ≤ high."""
        recipe = self._build_range_spec(low, np.inf if self._cap <= high else high)
        return dataclasses.replace(recipe, cap=min(recipe.cap, self._cap))

    @property
    def _cap(self) -> float:
        return np.inf if self.max_loss is None else self.max_loss

    def _with_cap(self, max_loss: float | None) -> Self:
        other = copy.copy(self)
        vars(other).update(max_loss=max_loss)
        return other

    def _arguments(self) -> dict[str, Any]:
        return self._values | ({} if self.max_loss is None else {"max_loss": self.max_loss})

    def _evaluate_at(
        self, function: Callable[[Any], Any], x: ArrayLike, below: float, above: Any
    ) -> Any:
        x = as_float_array(x)
        with np.errstate(all="ignore"):
            inside = function(np.maximum(x, 0))
        above = np.where(np.isnan(x), np.nan, above)
        return to_scalar(np.where(x < 0, below, np.where(x < self._cap, inside, above)))

    def _evaluate_quantile(self, function: Callable[[Any], Any], q: ArrayLike) -> Any:
        q = as_float_array(q)
        valid = (q >= 0) & (q <= 1)
        with np.errstate(all="ignore"):
            x = function(np.where(valid, q, 0.5))
        return to_scalar(np.where(valid, np.clip(x, 0, self._cap) + 0.0, np.nan))

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the continuous part. Atoms, such as at zero or the cap, add nothing.

        Parameters
        ----------
        x
            Amounts.

        Returns
        -------
        float or ndarray
            Per unit of the amounts.
        """
        return to_scalar(np.exp(self.logpdf(x)))

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of `pdf`.

        Parameters
        ----------
        x
            Amounts.

        Returns
        -------
        float or ndarray
            −inf outside the support.
        """
        return self._evaluate_at(self._logpdf, x, -np.inf, -np.inf)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X ≤ x).

        Parameters
        ----------
        x
            Amounts.

        Returns
        -------
        float or ndarray
            The probability of a loss of at most each amount.
        """
        return self._evaluate_at(self._cdf, x, 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), accurate where it is tiny.

        Parameters
        ----------
        x
            Amounts.

        Returns
        -------
        float or ndarray
            The probability of a loss above each amount.
        """
        return self._evaluate_at(self._sf, x, 1.0, 0.0)

    def logsf(self, x: ArrayLike) -> Any:
        """ln P(X > x).

        Parameters
        ----------
        x
            Amounts.

        Returns
        -------
        float or ndarray
            Finite even where the probability itself underflows.
        """
        return self._evaluate_at(self._logsf, x, 0.0, -np.inf)

    def ppf(self, p: ArrayLike) -> Any:
        """The least x with P(X ≤ x) ≥ p; NaN for p outside [0, 1].

        Parameters
        ----------
        p
            Probabilities.

        Returns
        -------
        float or ndarray
            Amounts.
        """
        return self._evaluate_quantile(self._ppf, p)

    def isf(self, s: ArrayLike) -> Any:
        """The least x with P(X > x) ≤ s, accurate where s is tiny.

        Parameters
        ----------
        s
            Survival probabilities.

        Returns
        -------
        float or ndarray
            Amounts.
        """
        return self._evaluate_quantile(self._isf, s)

    def _get_mass(self, low: Any, high: Any) -> Any:
        """P(low < X ≤ high), from the more precise tail."""
        above = self.sf(low)
        if np.ndim(high) == 0 and high == np.inf:
            return above
        probability = np.where(above < 0.5, above - self.sf(high), self.cdf(high) - self.cdf(low))
        return to_scalar(np.maximum(probability, 0))

    def _partial_moment(self, k: int, low: Any, high: Any) -> Any:
        """E[X^k; low < X ≤ high] of the capped loss."""
        low = np.maximum(low, 0.0)
        top = np.minimum(high, self._cap)
        with np.errstate(all="ignore"):
            total = np.where(low < top, self._integrate_power(k, np.minimum(low, top), top), 0.0)
            if self.max_loss is None:
                return total
            cap = np.float64(self.max_loss)
            atom = np.exp(k * np.log(cap) + self._logsf(cap))
        return total + np.where((low < cap) & (cap <= high), atom, 0.0)

    def moment(self, k: int) -> Any:
        """E[X^k] for an integer k; infinite from the tail index up.

        Parameters
        ----------
        k
            The order, from 0 up.

        Returns
        -------
        float
            The moment about zero.
        """
        k = validate_integer("k", k)
        if k == 0:
            return 1.0
        moment = self._partial_moment(k, 0.0, np.inf)
        return to_scalar(np.where(self.tail_index > k, moment, np.inf))

    def mean(self) -> Any:
        """E[X]; infinite with a tail index of 1 or less."""
        return self.moment(1)

    def var(self) -> Any:
        """The variance; infinite with a tail index of 2 or less."""
        second = self.moment(2)
        with np.errstate(all="ignore"):
            variance = np.maximum(second - np.square(self.mean()), 0)
        return to_scalar(np.where(second == np.inf, np.inf, variance))

    def std(self) -> Any:
        """The standard deviation."""
        return to_scalar(np.sqrt(self.var()))

    def limited_mean(self, x: ArrayLike) -> Any:
        """E[min(X, x)]. A layer from d to d + l pays limited_mean(d + l) − limited_mean(d).

        Parameters
        ----------
        x
            Amounts.

        Returns
        -------
        float or ndarray
            The limited expected value at each amount.
        """
        x = as_float_array(x)
        beyond = np.where(x == np.inf, 0.0, x) * self.sf(x)
        return to_scalar(self._partial_moment(1, 0.0, x) + beyond)

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        """() for one distribution, and (draws,) for a batch."""
        shapes = []
        for name, value in self._values.items():
            if self._supports[name]:
                shapes.append(np.shape(value))
            elif isinstance(value, Severity):
                shapes.append(value._shape)
        return np.broadcast_shapes(*shapes)

    @property
    def tail_index(self) -> Any:
        """The α of P(X > x) ≈ x^(−α): moments below it exist. Infinite for a lighter tail."""
        with np.errstate(all="ignore"):
            index = self._tail_index() if self.max_loss is None else np.inf
        return to_scalar(index + np.zeros(self._shape))

    @property
    def mass_below_zero(self) -> Any:
        """The share of the formula's mass that lies below zero, and is moved to zero."""
        with np.errstate(all="ignore"):
            return to_scalar(self._get_negative_mass() + np.zeros(self._shape))

    def sample(self, size: int | tuple[int, ...], *, rng: Any = None) -> FloatArray:
        """Independent losses from the compiled sampler.

        Parameters
        ----------
        size
            How many to draw, or the shape of the array.
        rng
            A seed, or anything else that `numpy.random.default_rng` takes.

        Returns
        -------
        ndarray
            The losses.
        """
        shape, sampler = validate_size(size), LossSampler(self._build_spec())
        return sampler.sample(derive_root_key(rng), math.prod(shape)).reshape(shape)


def step_down(x: float) -> float:
    """The open lower edge that keeps an atom at `x`."""
    return math.nextafter(x, -math.inf)


def list_jumps(severity: Severity) -> Iterator[Any]:
    """Amounts among which are all the atoms: caps, the edges of ranges, and listed amounts."""
    for name in ("_cap", "low", "high", "splice_at", "losses", "_atoms"):
        yield np.maximum(np.ravel(getattr(severity, name, ())), 0)
    for value in severity.parameters.values():
        for component in value if isinstance(value, tuple) else [value]:
            if isinstance(component, Severity):
                yield from list_jumps(component)


def apply_cap(severity: Severity, max_loss: float | None) -> Severity:
    """`severity` under the lower of its own cap and `max_loss`."""
    if max_loss is None:
        return severity
    cap = min(severity._cap, validate_float("max_loss", max_loss, above=0, infinite=True))
    return severity._with_cap(None if cap == np.inf else cap)


def get_threshold_parameter(family: Any) -> str | None:
    """The parameter of `family` that a collection threshold sets, if any."""
    return getattr(family, "_threshold_parameter", None)
