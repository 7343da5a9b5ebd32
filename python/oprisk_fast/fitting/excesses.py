"""What lies above a threshold: mean excesses, the GPD's stability, and single-loss risk."""

from typing import Any

import numpy as np

from .._checks import FloatArray, validate_level, validate_vector
from .._errors import InputError
from ..distributions import GPD, Empirical, Severity, Spliced, as_severity
from ..distributions.sample import Sample, read_sample
from .columns import Z_95, Table, build_interval
from .fitted import Fit, format_condition
from .gpd_estimators import fit_gpd
from .maximum_likelihood import fit_by_likelihood

_MIN_EXCEEDANCES = 10


def _count_exceedances(sample: Sample, thresholds: Any, min_count: int) -> tuple[Any, Any]:
    """The thresholds, and the number of losses above each."""
    amounts = validate_vector("thresholds", np.atleast_1d(thresholds), at_least=0)
    counts = sample.losses.size - np.searchsorted(sample.losses, amounts, side="right")
    if np.any(too_few := counts < min_count):
        raise InputError(
            f"too few losses above the threshold {amounts[too_few][0]:g}: {counts[too_few][0]}, "
            f"and at least {min_count} are needed"
        )
    return amounts.reshape(np.shape(thresholds)), counts.reshape(np.shape(thresholds))


def select_thresholds(
    sample: Sample, rows: int, min_count: int, max_share: float = 1.0
) -> FloatArray:
    """Up to `rows` losses with from `min_count` to `max_share`·n above them, even in ln(count)."""
    losses = sample.losses
    counts = (
        np.geomspace(min_count, max(max_share * losses.size - 1, min_count), rows)
        .round()
        .astype(np.intp)
    )
    amounts = np.unique(losses[-counts[counts < losses.size] - 1])
    return amounts[amounts < losses[-min(min_count, losses.size)]]


def mean_excess(losses: Any, thresholds: Any = None) -> Table:
    """The mean of X − u over the losses above each threshold u.

    For a GPD with xi < 1 it is a line of slope xi/(1 − xi), so the tail starts where it becomes
    straight.

    Parameters
    ----------
    losses : array_like
    thresholds : float or array_like, optional
        By default up to 200 of the losses themselves.

    Returns
    -------
    Table
        `threshold`, the `count` above it, `mean_excess`, its standard error `se`, and the 95%
        interval from `low` to `high`. That is normal in the logarithm, so it stays above 0. It is
        too narrow for xi ≥ 0.5.
    """
    sample, _ = read_sample(losses)
    sample.check_size("a mean-excess table", 4)
    if thresholds is None:
        thresholds = select_thresholds(sample, 200, 3)
    amounts, counts = _count_exceedances(sample, thresholds, 2)
    # Moments about the largest loss would cancel in a heavy tail; about the median they do not.
    centre = np.median(sample.losses)
    descending = sample.losses[::-1] - centre
    first, second = (np.cumsum(descending**power)[counts - 1] / counts for power in (1, 2))
    se = np.sqrt(np.maximum(second - first**2, 0) / (counts - 1))
    mean = first + centre - amounts
    factor = np.exp(Z_95 * se / mean)
    columns = build_interval("mean_excess", mean, se, (mean / factor, mean * factor))
    return Table("Mean excess", threshold=amounts, count=counts, **columns)


def stability(losses: Any, thresholds: Any = None) -> Table:
    """The GPD by maximum likelihood above each threshold.

    Once the GPD holds, xi and the modified scale (scale − xi·threshold) stay level as the
    threshold rises.

    Parameters
    ----------
    losses : array_like
    thresholds : float or array_like, optional
        By default up to 20, with at least 10 losses above each.

    Returns
    -------
    Table
        `threshold`, the `count` above it, `xi` with its standard error `se` and 95% interval from
        `low` to `high`, `scale`, `scale_se` and `modified_scale`.
    """
    sample, _ = read_sample(losses)
    sample.check_size("a stability table", _MIN_EXCEEDANCES + 1)
    if thresholds is None:
        thresholds = select_thresholds(sample.exact, 20, _MIN_EXCEEDANCES)
    _count_exceedances(sample.exact, thresholds, 3)
    amounts, counts = _count_exceedances(sample, thresholds, 3)
    rows = np.empty((amounts.size, 4))
    for row, amount in zip(rows, amounts.flat, strict=True):
        tail = sample.above(float(amount))
        fit = fit_by_likelihood(GPD, tail, {}) if tail.non_iid_reason else fit_gpd(tail)
        row[:] = fit.parameters["xi"], fit.se["xi"], fit.parameters["scale"], fit.se["scale"]
    xi, se, scale, scale_se = rows.T.reshape(4, *amounts.shape)
    return Table(
        "GPD above each threshold",
        threshold=amounts,
        count=counts,
        **build_interval("xi", xi, se),
        scale=scale,
        scale_se=scale_se,
        modified_scale=scale - xi * amounts,
    )


def _compute_risk(severity: Severity, levels: FloatArray) -> dict[str, Any]:
    quantile = severity.ppf(levels)
    excess = severity._partial_moment(1, quantile, np.inf) - quantile * severity.sf(quantile)
    return {"quantile": quantile, "shortfall": quantile + np.maximum(excess, 0) / (1 - levels)}


def single_loss_risk(severity: Any, levels: Any) -> Table:
    """The quantile and the expected shortfall of one loss, not of a year's total.

    For a GPD tail above u that holds N of the n losses, these are
    q = u + scale/xi · (((1 − level)·n/N)^(−xi) − 1) and (q + scale − xi·u)/(1 − xi).

    Parameters
    ----------
    severity : Fit or Severity
        A fit's level is among all the losses that it was given. Those that it left out, below its
        threshold, enter as an empirical distribution.
    levels : float or array_like

    Returns
    -------
    Table
        `level`, `quantile` and `shortfall`, which is infinite where the mean is. A fit with a
        threshold adds `conditional_quantile` and `conditional_shortfall`, for a loss that is known
        to reach the threshold.
    """
    checked = np.reshape([validate_level(p) for p in np.atleast_1d(levels)], np.shape(levels))
    caption, fit = "Risk of a single loss", severity if isinstance(severity, Fit) else None
    columns = _compute_risk(as_severity(fit.distribution if fit else severity), checked)
    if fit is None or not fit.threshold:
        return Table(caption, level=checked, **columns)
    conditional = {f"conditional_{name}": column for name, column in columns.items()}
    if fit._omitted.size:
        count = fit.n + fit._omitted.size
        combined = Spliced(Empirical(fit._omitted), fit.distribution, fit.threshold, fit.n / count)
        columns = _compute_risk(combined, checked)
        caption = f"{caption} among all {count:,}; conditional:"
    return Table(f"{caption}{format_condition(fit)}", level=checked, **columns, **conditional)
