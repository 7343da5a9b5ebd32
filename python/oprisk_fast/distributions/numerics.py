"""Numerical building blocks of the severities. Callers silence floating-point warnings."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import special

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)

# Normal scores that span every moment: 1e-21 of the mass lies below, and 1e-149 above, where a
# power of the loss with a finite mean still fits a double.
LOWEST_SCORE, HIGHEST_SCORE = -9.5, 26.0
_STEP = 0.5


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """SciPy's families warn for each extreme point at which their formula or root search fails."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def clipped_log1p(w: Any) -> Any:
    """ln(1 + w), with −1000 for ln 0, which complex arithmetic would turn into NaN."""
    return np.nan_to_num(special.log1p(w), nan=np.nan, neginf=-1e3, posinf=np.inf)


def accumulate_both_ways(terms: Any) -> tuple[Any, Any]:
    """The sums of terms[:i] and of terms[i:], for i = 0 … n."""
    return np.append(0, terms.cumsum()), np.append(terms[::-1].cumsum()[::-1], 0)


def log1p_ratio(x: Any) -> Any:
    """ln(1 + x)/x, which is 1 at 0."""
    return np.where(x == 0, 1.0, np.log1p(x) / x)


def log_exprel(x: Any) -> Any:
    """ln((e^x − 1)/x), without overflow."""
    return np.maximum(x, 0) + np.log(special.exprel(-np.abs(x)))


def log_expm1(x: Any) -> Any:
    """ln(e^x − 1) for x ≥ 0, without overflow."""
    return x + np.log(-np.expm1(-x))


def integrate_exp(rate: Any, width: Any) -> Any:
    """∫ e^(rate·t) dt from 0 to `width`, which may be infinite."""
    improper = np.where(rate < 0, np.divide(-1, rate), np.inf)
    return np.where(width == np.inf, improper, width * special.exprel(rate * width))


def log_excess(x: Any, minimum: Any) -> Any:
    """ln(x/minimum) from the minimum up, and 0 below it."""
    return np.log1p(np.maximum(x - minimum, 0) / minimum)


def log_normal_mass(low: Any, high: Any) -> Any:
    """ln P(low < Z ≤ high) for a standard normal Z, accurate in both tails."""
    flip = low > 0
    near = special.log_ndtr(np.where(flip, -low, high))
    far = special.log_ndtr(np.where(flip, -high, low))
    return np.where(far < near, near + np.log(-np.expm1(far - near)), -np.inf)


def gamma_mass(shape: Any, low: Any, high: Any) -> Any:
    """P(low < G ≤ high) for a gamma G of unit scale, accurate in both tails."""
    # Where `low` and `high` almost coincide, rounding can make the difference negative.
    if np.all(low <= shape):
        return np.maximum(special.gammainc(shape, high) - special.gammainc(shape, low), 0)
    upper = np.maximum(special.gammaincc(shape, low) - special.gammaincc(shape, high), 0)
    return np.where(low > shape, upper, gamma_mass(shape, np.minimum(low, shape), high))


def gamma_logpdf(shape: Any, x: Any) -> Any:
    """The log density of a gamma of unit scale."""
    return special.xlogy(shape - 1, x) - x - special.gammaln(shape)


def gamma_logsf(shape: Any, x: Any) -> Any:
    """ln P(G > x) for a gamma G of unit scale, also where the probability underflows."""
    upper = special.gammaincc(shape, x)
    result = np.where(upper > 0.5, np.log1p(-special.gammainc(shape, x)), np.log(upper))
    far = (upper < 1e-290) & (x > shape) & np.isfinite(x)
    if np.any(far):
        # Legendre's continued fraction, which converges in a few terms for such a large x.
        fraction = np.inf
        for term in range(12, -1, -1):
            fraction = x + 2 * term + 1 - shape - (term + 1) * (term + 1 - shape) / fraction
        result = np.where(far, gamma_logpdf(shape, x) + np.log(x / fraction), result)
    return result


def bisect_floats(predicate: Callable[[Any], Any]) -> Any:
    """The smallest double x ≥ 0 at which the monotone `predicate` is true; elementwise.

    Bisecting the bit patterns takes 63 steps at any scale, and is exact at atoms.
    """
    shape = np.shape(predicate(np.float64(0)))
    low = np.full(shape, -1, dtype=np.int64)
    high = np.full(shape, np.inf).view(np.int64)
    for _ in range(63):
        middle = np.asarray(high - (high - low) // 2)
        is_true = predicate(middle.view(np.float64))
        low, high = np.where(is_true, low, middle), np.where(is_true, middle, high)
    return high.view(np.float64)


@cache
def get_gauss_rule() -> tuple[Any, Any]:
    nodes, weights = np.polynomial.legendre.leggauss(10)
    return (nodes + 1) / 2, weights / 2


def integrate_normal(function: Callable[[Any], Any], low: Any, high: Any, batch: bool) -> Any:
    """∫ function(z) φ(z) dz from `low` to `high`, within the span of scores above; elementwise.

    Complete panels are integrated once for all limits, so a million limits cost ten calls of that
    length. With `batch`, the function's parameters run along the last axis of the limits.
    """

    def evaluate(z: Any) -> Any:
        return function(z) * np.exp(-0.5 * z * z - LOG_ROOT_2PI)

    def integrate(start: Any, width: Any) -> Any:
        nodes, weights = get_gauss_rule()
        start, width = np.broadcast_arrays(start, width)
        if batch or start.size > 1000:
            total = sum(
                w * evaluate(start + width * t) for t, w in zip(nodes, weights, strict=True)
            )
        else:
            total = evaluate(start[..., None] + width[..., None] * nodes) @ weights
        return np.where(width > 0, total * width, 0.0)

    low = np.clip(np.nan_to_num(low), LOWEST_SCORE, HIGHEST_SCORE)
    high = np.maximum(np.minimum(np.nan_to_num(high), HIGHEST_SCORE), low)
    first, last = np.ceil(low / _STEP) * _STEP, np.floor(high / _STEP) * _STEP
    last_start = np.maximum(first, last)
    total = integrate(low, np.minimum(first, high) - low) + integrate(last_start, high - last_start)
    span = np.min(first, initial=HIGHEST_SCORE), np.max(last, initial=LOWEST_SCORE)
    edges = np.arange(span[0], span[1], _STEP)
    for edge, area in zip(edges, integrate(edges[:, None] if batch else edges, _STEP), strict=True):
        total = total + np.where((first <= edge) & (edge < last), area, 0.0)
    return total
