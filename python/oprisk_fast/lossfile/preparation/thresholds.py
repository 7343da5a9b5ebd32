"""The amounts from which losses are recorded, and from which they are censored."""

from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..._errors import InputError
from ..questions import ask_question
from ..reconciliation import LossesBuilder
from .bookings import ROUNDING


def set_censoring_points(builder: LossesBuilder) -> None:
    """Broadcast a `censored_at` that is one number, and validate columns of either limit."""
    table, options = builder.table, builder.options
    threshold = options.threshold if isinstance(options.threshold, float) else 0
    if isinstance(options.censored_at, float):
        builder.columns["censored_at"] = np.full(len(builder.rows), options.censored_at)
        if options.censored_at <= threshold:
            raise InputError(f"censored_at must be above the threshold, {threshold:,.12g}")
    if "threshold" in table.roles:
        threshold = builder.columns["threshold"]
        rows, column = builder.rows[threshold < 0], table.roles["threshold"]
        table.reject_rows(rows, column, lambda cell: f"the threshold {cell} is negative")
    if (points := builder.columns.get("censored_at")) is None:
        return
    if (too_low := points <= threshold).any():
        builder.reject(
            too_low,
            f"the point of censoring, {points[too_low][0]:,.12g}, is not above "
            f"{'the threshold' if np.any(threshold) else 'zero'}; if there is none, leave it empty",
        )
    if "censored_at" in table.roles and (far := builder.amounts > 100 * points).any():
        ask_question(
            "likely-slip",
            f"row {builder.sheet.row_numbers[builder.rows[far][0]]}: a loss of "
            f"{builder.amounts[far][0]:,.12g} counts only as at least {points[far][0]:,.12g}; "
            f"column {options.censored_at!r} must hold amounts, and not flags",
            "censored_at",
        )


def apply_threshold(builder: LossesBuilder) -> None:
    """A loss equal to its threshold stays, even if rounding has left it just below."""
    options = builder.options

    def get_thresholds() -> Any:
        return builder.columns.get("threshold", options.threshold or 0)

    is_exact = builder.table.unit_factors is None and not builder.table.unit.multiple
    tolerance = ROUNDING * bool(
        options.event or options.recovery or options.currency or not is_exact
    )
    builder.drop(builder.amounts < get_thresholds() * (1 - tolerance), "below the threshold")
    builder.amounts = np.maximum(builder.amounts, get_thresholds())
    builder.drop(builder.amounts == 0, "with an amount of zero")
    if (points := builder.columns.get("censored_at")) is not None:
        # Net of its recovery, a point may lie at or below the threshold.
        is_close = abs(points - builder.amounts) < tolerance * builder.amounts
        is_censored = is_close | (points <= get_thresholds())
        builder.columns["censored_at"] = np.where(is_censored, builder.amounts, points)
    if options.index is not None and isinstance(options.threshold, float) and options.threshold:
        builder.columns["threshold"] = np.full(len(builder.rows), options.threshold)


def find_yearly_thresholds(builder: LossesBuilder) -> FloatArray | None:
    """Each year's threshold before indexing. A year with no row has that of the year before."""
    options, edges = builder.options, builder.observation.year_edges
    if edges is None or not options.threshold:
        return None
    years = builder.observation.get_year_indices(builder.rows)
    # Where only the period's length is known, its loss-free years may lie at either end.
    if options.years is not None and (years is None or years.max(initial=-1) < len(edges) - 2):
        return None
    if isinstance(options.threshold, float):
        return np.full(len(edges) - 1, options.threshold)
    if years is None or not len(years):
        return None
    yearly = np.full(len(edges) - 1, np.nan)
    yearly[years] = builder.columns["threshold"]
    if not np.allclose(yearly[years], builder.columns["threshold"], rtol=1e-9, atol=0):
        return None
    known = np.flatnonzero(~np.isnan(yearly))
    # A threshold that goes both up and down belongs to each loss's source, and not to its year.
    if (np.diff(yearly[known]) > 0).any() and (np.diff(yearly[known]) < 0).any():
        return None
    previous = np.searchsorted(known, np.arange(len(yearly)), side="right") - 1
    return yearly[known[np.maximum(previous, 0)]]


def summarize_thresholds(builder: LossesBuilder, yearly: Any, scale: float) -> dict[str, Any]:
    """The threshold fields of `Losses`: one value where all agree, else each loss's and year's."""
    by_loss = builder.columns.get("threshold")
    values = np.concatenate([v for v in (np.empty(0), by_loss, yearly) if v is not None])
    if not len(values):
        threshold = builder.options.threshold
        return {"threshold": threshold * scale if isinstance(threshold, float) else None}
    if values.min() == values.max():
        return {"threshold": float(values[0])}
    return {"threshold": float(values.min()), "thresholds": by_loss, "yearly_thresholds": yearly}
