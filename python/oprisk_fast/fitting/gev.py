"""The generalised extreme-value distribution of the largest loss in a block of time."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import scipy
from scipy import special

from .._checks import FloatArray, validate_choice, validate_vector
from .._errors import Diagnostic, InputError, emit_warnings, warn
from ..distributions.numerics import log1p_ratio
from ..distributions.sample import Sample
from ..distributions.search_space import make_linear_axis, make_log_axis, make_sinh_axis
from .columns import Z_95, Table, build_interval
from .maximum_likelihood import average_chunks, search

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_XI = make_linear_axis(-1, 10)
# An interval that extends e^25 scales from the location is reported as unbounded.
_MAX_LOG_LEVEL = 25


def block_maxima(losses: Any, dates: Any, *, block: str = "year") -> FloatArray:
    """The largest loss of each calendar month, quarter or year.

    Parameters
    ----------
    losses : array_like
    dates : array_like
        One for each loss: dates, or ISO text such as "2024-03-31".
    block : {"month", "quarter", "year"}

    Returns
    -------
    ndarray
        In order of time. A block with no loss has no maximum, and is reported in a warning.
    """
    amounts = validate_vector("losses", losses, at_least=0)
    length = _MONTHS[validate_choice("block", block, _MONTHS)]
    try:
        if np.asarray(dates).dtype.kind in "iuf" and amounts.size:
            raise ValueError("they are numbers; write a year as text, such as '2024'")
        months = np.asarray(dates).astype("datetime64[M]")
    except (TypeError, ValueError) as error:
        raise InputError(f"dates must hold only dates: {error}") from None
    if months.shape != amounts.shape or np.isnat(months).any():
        raise InputError(f"dates must hold one date for each of the {amounts.size:,} losses")
    blocks, block_index = np.unique(months.astype(np.int64) // length, return_inverse=True)
    maxima = np.zeros(blocks.size)
    np.maximum.at(maxima, block_index, amounts)
    if blocks.size and (empty := int(np.ptp(blocks)) + 1 - blocks.size):
        warn(
            "empty-blocks",
            f"{empty:,} of the {empty + blocks.size:,} {block}s have no loss and are left out, so "
            f"a return period counts only {block}s with a loss: a longer block avoids this",
        )
    return maxima


def _average_loglik(maxima: FloatArray, location: Any, scale: Any, xi: Any) -> FloatArray:
    def compute_terms(x: FloatArray) -> FloatArray:
        y = (x - location) / scale
        gumbel = y * log1p_ratio(xi * y)
        return -np.log(scale) - (1 + xi) * gumbel - np.exp(-gumbel)

    return average_chunks(maxima, compute_terms)


def _map_gumbel(gumbel: Any, xi: Any) -> Any:
    """The quantile, in scales above the location, at which the standard Gumbel's is `gumbel`."""
    return gumbel * special.exprel(xi * gumbel)


@dataclass(frozen=True, eq=False)
class GEVFit:
    """P(M ≤ x) = exp(−(1 + xi·(x − location)/scale)^(−1/xi)), by maximum likelihood.

    A heavy tail has xi > 0; SciPy's `genextreme` takes c = −xi.

    Attributes
    ----------
    parameters, se : dict
        `location`, `scale` and `xi`, and their standard errors.
    loglik : float
    n : int
        The number of maxima.
    warnings : tuple of str
    """

    parameters: dict[str, float]
    se: dict[str, float]
    loglik: float
    n: int
    warnings: tuple[Diagnostic, ...]
    _covariance: FloatArray = field(repr=False)
    _maxima: FloatArray = field(repr=False)

    def return_level(self, periods: Any) -> Table:
        """The loss that a block's maximum exceeds once in each of `periods` blocks, on average.

        Parameters
        ----------
        periods : float or array_like
            Return periods, in blocks; above 1.

        Returns
        -------
        Table
            `period`, `loss`, its standard error `se` by the delta method, and the 95% interval
            from `low` to `high` by profile likelihood. An end that the maxima leave open is
            infinite.
        """
        blocks = validate_vector("periods", np.atleast_1d(periods)).reshape(np.shape(periods))
        if np.any(blocks <= 1):
            raise InputError(f"a return period must be above 1 block, not {blocks.min():g}")
        location, scale, xi = self.parameters.values()
        gumbel = -np.log(-np.log1p(-1 / blocks))
        growth = _map_gumbel(gumbel, xi)
        xi_slope = scale * (_map_gumbel(gumbel, xi + 1e-6) - _map_gumbel(gumbel, xi - 1e-6)) / 2e-6
        slopes = np.stack([np.ones_like(gumbel), growth, xi_slope], axis=-1)
        se = np.sqrt(np.sum(slopes @ self._covariance * slopes, axis=-1))
        with np.errstate(all="ignore"):
            ends = [
                np.vectorize(self._find_end, "d")(gumbel, side * se / scale) for side in (-1, 1)
            ]
        # No loss is negative, though the formula may reach below 0.
        floor = 0 if self._maxima[0] >= 0 else -np.inf
        columns = build_interval("loss", location + scale * growth, se, np.maximum(ends, floor))
        return Table("Return levels", period=blocks, **columns)

    def _find_end(self, gumbel: float, step: float) -> float:
        """The level at which the profile likelihood falls to its 95% limit, in the direction of
        `step`, which is a standard error in units of the scale."""
        if np.isnan(step):
            return np.nan
        location, scale, xi = self.parameters.values()
        maxima, peak = (self._maxima - location) / scale, self.loglik + self.n * np.log(scale)
        # The level, a well-determined second quantile and xi fix the scale, with no long ridge.
        pivot = 0.0 if gumbel > 0.5 else 1.5
        side, estimate = np.sign(gumbel - pivot), _map_gumbel(gumbel, xi)
        axes = {"other": make_sinh_axis(0, 1, 1e6), "xi": _XI}
        starts = [{"other": _map_gumbel(pivot, xi), "xi": xi}]

        @cache
        def compute_gap(position: float) -> float:
            level = np.sinh(position)

            def get_loglik(parameters: dict[str, Any]) -> FloatArray:
                other, xi = parameters.values()
                scale = (level - other) / (_map_gumbel(gumbel, xi) - _map_gumbel(pivot, xi))
                return _average_loglik(maxima, other - scale * _map_gumbel(pivot, xi), scale, xi)

            # A Gumbel as wide as the maxima covers them all, whatever the level.
            fallback = {"other": level - side * max(abs(level), np.ptp(maxima)), "xi": 0.0}
            best = search("the GEV", get_loglik, self.n, axes, [*starts, fallback], near=starts[0])
            starts.append(best.parameters)
            deviance = float(2 * (peak - self.n * get_loglik(best.parameters)))
            return np.sqrt(max(deviance, 0)) - Z_95

        inner = np.arcsinh(estimate)
        delta = np.clip(step / np.hypot(1, estimate), -0.5, 0.5)
        while compute_gap(inner + delta) < 0:
            inner, delta = inner + delta, np.clip(1.5 * delta, -1, 1)
            if abs(inner) > _MAX_LOG_LEVEL:
                return np.sign(step) * np.inf
        end = scipy.optimize.brentq(compute_gap, inner, inner + delta, xtol=1e-4 * abs(delta))
        return location + scale * np.sinh(end)


def fit_gev(maxima: Any) -> GEVFit:
    """Fit the generalised extreme-value distribution to block maxima, with xi ≥ −1.

    Parameters
    ----------
    maxima : array_like
        At least 5, such as `block_maxima` gives.

    Returns
    -------
    GEVFit
        Its `warnings` are also emitted as `OpriskWarning`.
    """
    sample = Sample(np.sort(validate_vector("maxima", maxima)))
    sample.check_size("a GEV fit", 5)
    values = sample.losses

    def get_loglik(parameters: dict[str, Any]) -> FloatArray:
        return _average_loglik(values, **parameters)

    lower, centre, upper = np.quantile(values, [0.1, np.exp(-1), 0.75])
    spread = (upper - lower) / 2 or float(values.std())
    axes = {
        "location": make_sinh_axis(centre, spread, 1e4 * spread),
        "scale": make_log_axis(1e-6 * spread, 1e6 * spread),
        "xi": _XI,
    }
    starts = [{"location": centre, "scale": spread, "xi": xi} for xi in (0.0, 0.5)]
    # This start covers every value, however far out.
    starts.append({"location": centre, "scale": float(values.std()), "xi": 0.0})
    best = search("the GEV", get_loglik, values.size, axes, starts)
    matrix, diagnostics = best.covariance, best.warnings
    if not diagnostics and (xi := best.parameters["xi"]) <= -0.5:
        matrix = np.full_like(matrix, np.nan)
        text = f"the GEV has xi = {xi:.3g}, and standard errors do not exist for xi ≤ −0.5"
        diagnostics = (Diagnostic("no-standard-error", text),)
    emit_warnings(diagnostics)
    se = dict(zip(axes, np.sqrt(np.diag(matrix)).tolist(), strict=True))
    with np.errstate(all="ignore"):
        total = float(get_loglik(best.parameters)) * values.size
    return GEVFit(best.parameters, se, total, values.size, diagnostics, matrix, values)
