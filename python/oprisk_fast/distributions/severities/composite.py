"""Severities made of other severities: truncated, spliced and mixed."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np

from ..._checks import validate_vector
from ..._errors import InputError
from ..family import NOT_NEGATIVE, POSITIVE, PROBABILITY, Support, to_scalar
from ..sampler_spec import SamplerSpec
from ..severity import Severity, step_down
from .from_scipy import as_severity


def build_split_spec(pieces: Sequence[tuple[Any, SamplerSpec]]) -> SamplerSpec:
    """Nested splits that draw each recipe in proportion to its weight, the first at small s."""
    if len(pieces) > 8:  # a loss passes through each split, so many pieces form a tree
        halves = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
        pieces = [(sum(weight for weight, _ in half), build_split_spec(half)) for half in halves]
    total, recipe = pieces[-1]
    for weight, piece in reversed(pieces[:-1]):
        total = total + weight
        share = to_scalar(weight / np.where(total > 0, total, 1.0))
        recipe = SamplerSpec("split", (share,), children=(piece, recipe))
    return recipe


class Composite(Severity):
    """Calls each component once per result: two calls would double the work per nesting level."""

    @abstractmethod
    def _integrate_mass(self, low: Any, high: Any) -> Any: ...

    @abstractmethod
    def _approximate_logsf(self, x: Any) -> Any:
        """`_logsf`, but with low relative accuracy near 0."""

    @property
    @abstractmethod
    def _far_quantile(self) -> float:
        """Approximately isf(1e-12), computed from the components without a root search."""

    def _get_mass(self, low: Any, high: Any) -> Any:
        with np.errstate(all="ignore"):
            mass = self._integrate_mass(low, np.where(high >= self._cap, np.inf, high))
        return to_scalar(np.where(low >= self._cap, 0.0, np.minimum(mass, 1)))

    def _select_quantile(self, p: Any, s: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.clip(self._solve_quantile(np.minimum(p, 1), np.minimum(s, 1)), 0, self._cap)


def approximate_logsf(child: Severity, x: Any) -> Any:
    if isinstance(child, Composite):
        return np.where(x >= child._cap, -np.inf, child._approximate_logsf(x))
    return child.logsf(x)


def get_far_quantile(child: Severity) -> float:
    if isinstance(child, Composite):
        return min(child._far_quantile, child._cap)
    return np.max(child.isf(1e-12))


# The samplers and moments must represent survival probabilities far below the retained mass.
MIN_MASS = 1e-100


class Truncated(Composite):
    """A severity given that low ≤ X ≤ high, as for losses recorded from a threshold up.

    Truncation drops the losses outside the range. To keep large losses at a limit, use `max_loss`.

    Parameters
    ----------
    severity : Severity or frozen scipy.stats distribution
        The distribution of all losses.
    low, high : float
        The range, in the unit of the amounts. Both ends belong to it.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "truncated"
    _supports: ClassVar = {
        "severity": None,
        "low": NOT_NEGATIVE,
        "high": Support(above=0, infinite=True),
    }
    severity: Severity
    low: float
    high: float

    def __init__(
        self,
        severity: Any,
        low: float = 0.0,
        high: float = np.inf,
        *,
        max_loss: float | None = None,
    ) -> None:
        super().__init__(as_severity(severity), low, high, max_loss=max_loss)
        if self.low >= self.high:
            raise InputError(
                f"Truncated low ({self.low:.12g}) must be below high ({self.high:.12g})"
            )
        self._require_mass()

    def _require_mass(self) -> None:
        if not self._mass >= MIN_MASS:
            raise InputError(
                f"{self.severity!r} has almost no mass from low={self.low:g} to high={self.high:g}"
                f": {self._mass:.3g}, below the minimum of {MIN_MASS:g}"
            )

    @property
    def _edge(self) -> float:
        return step_down(self.low)

    @cached_property
    def _mass(self) -> Any:
        return self.severity._get_mass(self._edge, self.high)

    @cached_property
    def _log_mass_above(self) -> Any:
        return self.severity.logsf(self._edge)

    def _integrate_mass(self, low: Any, high: Any) -> Any:
        ends = np.maximum(low, self._edge), np.minimum(high, self.high)
        return np.divide(self.severity._get_mass(*ends), self._mass)

    def _logpdf(self, x: Any) -> Any:
        inside = (x >= self.low) & (x <= self.high)
        return np.where(inside, self.severity.logpdf(x) - np.log(self._mass), -np.inf)

    def _cdf(self, x: Any) -> Any:
        return np.divide(self.severity._get_mass(self._edge, np.minimum(x, self.high)), self._mass)

    def _sf(self, x: Any) -> Any:
        if self.high == np.inf:
            return np.exp(self._logsf(x))
        return np.divide(self.severity._get_mass(np.maximum(x, self._edge), self.high), self._mass)

    def _logsf(self, x: Any) -> Any:
        if self.high == np.inf:
            return np.minimum(self.severity.logsf(x) - self._log_mass_above, 0)
        below = self._cdf(x)
        return np.where(below < 0.5, np.log1p(-below), np.log(self._sf(x)))

    def _approximate_logsf(self, x: Any) -> Any:
        if self.high == np.inf:
            return np.minimum(approximate_logsf(self.severity, x) - self._log_mass_above, 0)
        return np.log(self._sf(x))

    @cached_property
    def _far_quantile(self) -> float:
        if isinstance(self.severity, Composite):
            return min(max(get_far_quantile(self.severity), self.low), self.high)
        return np.max(self.isf(1e-12))

    def _solve_quantile(self, p: Any, s: Any) -> Any:
        return self.severity._solve_range_quantile(self.low, self.high, p, s)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        ends = np.maximum(low, self._edge), np.minimum(high, self.high)
        return self.severity._partial_moment(k, *ends) / self._mass

    def _tail_index(self) -> Any:
        return self.severity.tail_index if self.high == np.inf else np.inf

    def _get_negative_mass(self) -> Any:
        return np.divide(self.severity.mass_below_zero, self._mass) if self.low == 0 else 0.0

    def _build_range_spec(self, low: float, high: float) -> SamplerSpec:
        return self.severity._build_spec(max(low, self.low), min(high, self.high))


def truncate_from(severity: Severity, threshold: float | None) -> Severity:
    """The losses from `threshold` up, under the same cap."""
    if not threshold or severity.ppf(0) >= threshold:
        return severity
    return Truncated(severity._with_cap(None), threshold, max_loss=severity.max_loss)


class Blend(Composite):
    """A weighted sum of distributions."""

    @property
    @abstractmethod
    def _children(self) -> list[tuple[Any, Severity]]:
        """Weights and severities, the heaviest tail first."""

    def _sum_logs(self, function: Callable[[Severity, Any], Any], x: Any) -> Any:
        terms = (np.log(weight) + function(child, x) for weight, child in self._children)
        return reduce(np.logaddexp, terms)

    def _logpdf(self, x: Any) -> Any:
        return self._sum_logs(lambda child, x: child.logpdf(x), x)

    def _logsf(self, x: Any) -> Any:
        logs = self._approximate_logsf(x)
        if np.all(logs < -1):
            return logs
        below = self._cdf(x)
        return np.where(below < 0.5, np.log1p(-below), logs)

    def _approximate_logsf(self, x: Any) -> Any:
        return self._sum_logs(approximate_logsf, x)

    @cached_property
    def _far_quantile(self) -> float:
        return max(get_far_quantile(child) for _, child in self._children)

    def _integrate_mass(self, low: Any, high: Any) -> Any:
        return sum(weight * child._get_mass(low, high) for weight, child in self._children)

    def _cdf(self, x: Any) -> Any:
        return np.minimum(sum(weight * child.cdf(x) for weight, child in self._children), 1)

    def _sf(self, x: Any) -> Any:
        return np.minimum(sum(weight * child.sf(x) for weight, child in self._children), 1)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        return sum(
            np.where(weight > 0, weight * child._partial_moment(k, low, high), 0.0)
            for weight, child in self._children
        )

    def _get_upper_bound(self) -> Any:
        return reduce(np.maximum, (child.isf(0.0) for _, child in self._children))

    def _tail_index(self) -> Any:
        indices = (np.where(w > 0, child.tail_index, np.inf) for w, child in self._children)
        return reduce(np.minimum, indices)

    def _get_negative_mass(self) -> Any:
        return sum(weight * child.mass_below_zero for weight, child in self._children)

    def _build_range_spec(self, low: float, high: float) -> SamplerSpec:
        # A blend need not be monotone in s, so each component is truncated and reweighted.
        shares = [(w * child._get_mass(step_down(low), high), child) for w, child in self._children]
        return build_split_spec(
            [(w, child._build_spec(low, high)) for w, child in shares if np.any(w > 0)]
        )


class Spliced(Blend):
    """One severity up to and including `splice_at`, and another above it.

    P(X > x) = tail_weight · P(T > x | T ≥ splice_at) from the splice up. Below it, the body given
    that it is at most `splice_at` carries the remaining weight.

    Parameters
    ----------
    body, tail : Severity or frozen scipy.stats distribution
        The tail is usually ``GPD(xi, scale, location=splice_at)``.
    splice_at : float
        Above 0, in the unit of the amounts.
    tail_weight : float
        The probability that a loss comes from the tail.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "spliced"
    _supports: ClassVar = {
        "body": None,
        "tail": None,
        "splice_at": POSITIVE,
        "tail_weight": PROBABILITY,
    }
    body: Severity
    tail: Severity
    splice_at: float
    tail_weight: float

    def __init__(
        self,
        body: Any,
        tail: Any,
        splice_at: float,
        tail_weight: float,
        *,
        max_loss: float | None = None,
    ) -> None:
        children = as_severity(body), as_severity(tail)
        super().__init__(*children, splice_at, tail_weight, max_loss=max_loss)
        for _, side in self._children:
            side._require_mass()

    @cached_property
    def _children(self) -> list[tuple[Any, Any]]:
        return [
            (self.tail_weight, Truncated._make_batch(severity=self.tail, low=self.splice_at)),
            (1 - self.tail_weight, Truncated._make_batch(severity=self.body, high=self.splice_at)),
        ]

    def _logpdf(self, x: Any) -> Any:
        above, below = (np.log(weight) + side.logpdf(x) for weight, side in self._children)
        return np.where(x > self.splice_at, above, below)

    def _solve_quantile(self, p: Any, s: Any) -> Any:
        (upper, tail), (lower, body) = self._children
        # 1 − p rounds, and must not carry the level of the splice itself into the tail.
        in_tail = (s < upper * (1 - 1e-14)) | (lower == 0)
        high = tail.isf(np.minimum(s / upper, 1))
        shares = np.fmin(p / lower, 1), np.fmax(s - upper, 0) / np.fmax(lower, MIN_MASS)
        return np.where(in_tail, high, body._solve_quantile(*shares))


class Mixture(Blend):
    """A loss comes from ``components[i]`` with probability ``weights[i]``.

    Parameters
    ----------
    components : sequence of Severity or frozen scipy.stats distributions
    weights : sequence of float
        One for each component, 0 or more, adding up to 1.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "mixture"
    _supports: ClassVar = {"components": None, "weights": None}
    components: tuple[Severity, ...]
    weights: tuple[float, ...]

    def __init__(
        self, components: Iterable[Any], weights: Any, *, max_loss: float | None = None
    ) -> None:
        if not isinstance(components, Iterable):
            raise InputError(f"Mixture components must be a list, not {components!r}")
        children = tuple(as_severity(component) for component in components)
        shares = validate_vector("Mixture weights", weights, at_least=0)
        if len(children) != shares.size:
            raise InputError(f"Mixture has {len(children)} components but {shares.size} weights")
        # Weights copied from a printout add up only to its six digits.
        if abs(shares.sum() - 1) > 1e-5:
            raise InputError(f"Mixture weights must add up to 1, not {shares.sum():.8g}")
        if abs(shares.sum() - 1) > 1e-15:  # else a fit's weights would differ in their last digit
            shares = shares / shares.sum()
        super().__init__(children, tuple(shares.tolist()), max_loss=max_loss)

    @cached_property
    def _children(self) -> list[tuple[Any, Severity]]:
        # Survival probabilities near 0 have the finest resolution, so the heaviest tail gets them.
        return sorted(self._flatten(1.0), key=lambda pair: -get_far_quantile(pair[1]))

    def _flatten(self, share: Any) -> Iterator[tuple[Any, Severity]]:
        """The weighted components, with each uncapped nested mixture replaced by its components."""
        for weight, child in zip(self.weights, self.components, strict=True):
            if isinstance(child, Mixture) and child.max_loss is None:
                yield from child._flatten(share * weight)
            elif np.any(share * weight):
                yield share * weight, child

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(s for w, p in self._children for s in (np.shape(w), p._shape)))
