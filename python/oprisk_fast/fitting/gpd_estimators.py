"""The three estimators of the generalised Pareto distribution, and replicates of two of them."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy
from scipy import special

from .._checks import FloatArray
from .._errors import Diagnostic, InputError
from .._newton import compute_covariance
from ..distributions import GPD, Severity
from ..distributions.sample import Sample
from .fitted import Fit
from .maximum_likelihood import assemble

_GRID = np.linspace(0, 1, 20)
# ln(1 + θ) at which the end point of the distribution is within 1e-13 of the largest excess.
_MIN_LOG_THETA = -30.0
# A larger sample is searched in condensed form, and only the last steps use every loss.
_MAX_UNCONDENSED = 1000


def _compute_slope(theta: Any, y: FloatArray, shares: FloatArray) -> Any:
    """The slope in θ = xi/scale of the log-likelihood, already maximised over xi."""
    t = np.multiply.outer(theta, y)
    xi, rise = np.log1p(t) @ shares, (t / (1 + t)) @ shares
    slope = (1 - rise / xi - rise) / theta
    # At θ = 0, the exponential, that form is 0/0.
    if np.any(tiny := np.abs(theta) < 1e-8):
        return np.where(tiny, (y * y) @ shares / (2 * y @ shares) - y @ shares, slope)
    return slope


def _find_peak(y: FloatArray, shares: FloatArray, low: float, high: float) -> float:
    """The ln(1 + θ) at which the slope changes sign. A ValueError means that it does not."""
    return scipy.optimize.brentq(
        lambda w: float(_compute_slope(math.expm1(w), y, shares)), low, high, xtol=1e-12
    )


def _estimate_mle(excesses: FloatArray) -> tuple[float, float, tuple[float, float]]:
    """xi, the scale and their standard errors, by a search in one dimension.

    Given θ = xi/scale, the best xi is the mean of ln(1 + θy). A grid in ln(1 + θ) brackets each
    local maximum. Below xi = −1 the likelihood has no bound, so xi = −1 is a candidate too.
    """
    largest = float(excesses[-1])
    y, equal = excesses / largest, np.full(excesses.size, 1 / excesses.size)
    nodes, shares = Sample(y).condense() if y.size > _MAX_UNCONDENSED else (y, equal)
    smallest = y[np.searchsorted(y, 0, side="right")]
    bottom, top = math.asinh(_MIN_LOG_THETA), math.asinh(min(5 - math.log(smallest), 700))
    grid = np.sinh(bottom + (top - bottom) * _GRID)
    slopes = _compute_slope(np.expm1(grid), nodes, shares)
    # Negative log-likelihood for each loss, xi, and the scale.
    candidates = []
    for i in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)):
        peak = _find_peak(nodes, shares, grid[i], grid[i + 1])
        for width in () if nodes is y else (1e-4, 1e-2, 1):
            with contextlib.suppress(ValueError):
                peak = _find_peak(y, equal, peak - width, peak + width)
                break
        theta = math.expm1(peak)
        xi = float(np.log1p(theta * y).mean())
        scale = xi / theta if theta else float(y.mean())
        if xi > -1:
            candidates.append((math.log(scale) + xi + 1, xi, scale))
    if not candidates and y[0] == 0 and np.all(slopes[grid > -1] > 0):
        raise InputError(
            f"{np.count_nonzero(y == 0):,} of the {y.size:,} losses equal the threshold, so the "
            "likelihood of the gpd has no maximum: move the threshold off that amount",
            kind="too-few-data",
        )
    _, xi, scale = min([*candidates, (0.0, -1.0, 1.0)])
    matrix = (
        compute_covariance(_compute_information(nodes / scale, shares, xi), y.size)
        if xi > -0.5
        else None
    )
    xi_se, log_se = (math.nan, math.nan) if matrix is None else np.sqrt(np.diag(matrix)).tolist()
    return xi, scale * largest, (xi_se, scale * largest * log_se)


def _compute_information(y: FloatArray, shares: FloatArray, xi: float) -> FloatArray:
    """The observed information of one excess in xi and ln(scale); `y` is in units of the scale."""
    t, ratio = xi * y, y / (1 + xi * y)
    # The second derivative of ln(1 + t)/t, by its series where the closed form cancels.
    closed = (2 * np.log1p(t) - t * (2 + 3 * t) / (1 + t) ** 2) / xi**3
    second = np.where(np.abs(t) < 1e-3, y**3 * (2 / 3 - 1.5 * t + 2.4 * t * t), closed)
    cross = ((1 + xi) * ratio * ratio - ratio) @ shares
    scale_term = (1 + xi) * (ratio / (1 + t)) @ shares
    return np.array([[(second - ratio * ratio) @ shares, cross], [cross, scale_term]], float)


def _estimate_pwm(excesses: FloatArray) -> tuple[float, float]:
    mean = float(excesses.mean())
    weighted = float(np.mean(excesses * np.linspace(1, 0, excesses.size)))
    return 2 - mean / (mean - 2 * weighted), 2 * mean * (weighted / (mean - 2 * weighted))


def _estimate_moments(excesses: FloatArray) -> tuple[float, float]:
    mean = float(excesses.mean())
    xi = (1 - 1 / float(np.var(excesses / mean, ddof=1))) / 2
    return xi, mean * (1 - xi)


def _compute_variances(method: str, xi: float) -> tuple[float, float]:
    """n times the variances of xi and of ln(scale)."""
    if method == "pwm":
        divisor = (1 - 2 * xi) * (3 - 2 * xi)
        xi_term = (1 - xi) * (2 - xi) ** 2 * (1 - xi + 2 * xi**2)
        return xi_term / divisor, (7 - 18 * xi + 11 * xi**2 - 2 * xi**3) / divisor
    factor = (1 - xi) ** 2 / ((1 - 2 * xi) * (1 - 3 * xi) * (1 - 4 * xi))
    return factor * (1 - 2 * xi) ** 2 * (1 - xi + 6 * xi**2), 2 * factor * (1 - 6 * xi + 12 * xi**2)


def _is_xi_plausible(limit: float, excesses: FloatArray, xi: float, scale: float) -> bool:
    """Whether a one-sided likelihood-ratio test at 5% fails to reject xi = `limit`."""

    def get_nll(xi: float, scale: float) -> float:
        return -float(GPD._make_batch(xi=xi, scale=scale).logpdf(excesses).sum())

    bounds = math.log(scale) - 10, math.log(scale) + 2
    result = scipy.optimize.minimize_scalar(lambda u: get_nll(limit, math.exp(u)), bounds=bounds)
    return bool(2 * (result.fun - get_nll(xi, scale)) < special.ndtri(0.95) ** 2)


def fit_gpd(sample: Sample, method: str = "mle") -> Fit:
    """The GPD whose location is the threshold."""
    excesses, reason = sample.losses - sample.low, None
    with np.errstate(all="ignore"):
        xi, scale, errors = _estimate_mle(excesses)
    if method != "mle":
        # These estimators cannot reach a large xi, so their own value cannot show that they fail.
        mle, limit = (xi, scale), 0.5 if method == "pwm" else 0.25
        xi, scale = (_estimate_pwm if method == "pwm" else _estimate_moments)(excesses)
        errors = math.nan, math.nan
        detail = f"it gives {xi:.3g}, and maximum likelihood {mle[0]:.3g}"
        if max(xi, mle[0]) >= limit:
            reason = f"is biased and has no standard errors from xi = {limit} up; {detail}"
        else:
            if _is_xi_plausible(limit, excesses, *mle):
                reason = f"is biased from xi = {limit} up, which the data do not exclude; {detail}"
            xi_se, log_se = np.sqrt(np.divide(_compute_variances(method, xi), excesses.size))
            errors = float(xi_se), scale * float(log_se)
    return assemble(
        GPD,
        sample,
        {"xi": xi, "scale": scale, "location": sample.low},
        se=dict(zip(("xi", "scale"), errors, strict=True)),
        method=method,
        warnings=(Diagnostic("estimator-bias", f"method {method!r} {reason}"),) if reason else (),
        _at_boundary=method == "mle" and xi == -1,
    )


# Each of the largest losses is drawn. Lower ranks are grouped in classes of this relative width.
_CLASS_WIDTH = 0.03
# Moments cannot distinguish very heavy tails, so the search for xi is bounded.
_XI_BOUNDS, _BISECTIONS = (-5.0, 5.0), 16


def _draw_hazards(size: int, count: int, rng: np.random.Generator) -> tuple[FloatArray, ...]:
    """`count` samples of `size` exponentials, descending and grouped, of shape (count, classes);
    the classes' shares of a sample; and their ranks, scaled to [0, 1]."""
    steps = int(np.log(size) / _CLASS_WIDTH) + 2
    edges = np.unique(np.append(0, np.rint(np.geomspace(1, size, steps))))
    ranks = (edges[:-1] + edges[1:] + 1) / 2
    gaps = rng.dirichlet(np.diff(ranks, prepend=0, append=size + 1), count)
    return -np.log(np.cumsum(gaps, axis=1)[:, :-1]), np.diff(edges) / size, (ranks - 1) / (size - 1)


def draw_gpd(fit: Fit, count: int, rng: np.random.Generator) -> Severity:
    """A batch of replicates of a fit by moments or probability-weighted moments, by inversion.

    Each replicate draws one sample's random numbers, and solves for the parameters that would give
    the observed mean and spread, which increases with xi at any scale. A parametric bootstrap would
    repeat the estimates' bias, and understate the uncertainty of a tail that looks light by chance.
    """
    hazards, shares, ranks = _draw_hazards(fit.n, count, rng)

    def summarize(excesses: FloatArray, shares: FloatArray, ranks: FloatArray) -> FloatArray:
        mean = excesses @ shares
        ratios = excesses / mean[..., None]
        return np.array([mean, (-ratios * ranks if fit.method == "pwm" else ratios**2) @ shares])

    location, size = fit.parameters["location"], fit.n
    observed = summarize(fit.data - location, np.full(size, 1 / size), np.linspace(1, 0, size))
    xi, step = np.full(count, np.mean(_XI_BOUNDS)), np.ptp(_XI_BOUNDS) / 2
    for iteration in range(_BISECTIONS + 1):
        mean, spread = summarize(hazards * special.exprel(xi[:, None] * hazards), shares, ranks)
        if iteration < _BISECTIONS:
            xi = xi + np.where(spread < observed[1], 1, -1) * (step := step / 2)
    return GPD._make_batch(xi=xi, scale=observed[0] / mean, location=location)
