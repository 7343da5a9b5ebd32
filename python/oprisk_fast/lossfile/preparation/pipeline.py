"""The steps of the preparation, in their order."""

from typing import Any

import numpy as np

from ..._errors import warn
from ..loss_table import ParsedLossTable
from ..observation import ObservationPeriod
from ..reader_options import Options
from ..reconciliation import LossesBuilder, count_left_out
from . import bookings, thresholds
from .rates import PriceLevels, TableOpener, find_exchange_rates


def prepare_losses(
    table: ParsedLossTable, options: Options, open_table: TableOpener
) -> tuple[LossesBuilder, dict[str, Any]]:
    """The finished builder, and the fields of `Losses` that the preparation determines."""
    builder = LossesBuilder(table, options)
    bookings.skip_undated(builder)
    builder.observation = observation = ObservationPeriod(table, builder.rows, options)
    _require_losses(builder)
    builder.drop(~observation.contains(builder.rows), "outside the period")
    bookings.take_amounts(builder)
    if options.event_amount == "latest":
        bookings.drop_earlier_snapshots(builder)
    builder.booking_rows, builder.booking_factors = builder.rows, np.ones(len(builder.rows))
    if table.unit_factors is not None:
        builder.booking_factors = table.unit_factors[builder.rows]
        if (missing := np.isnan(builder.booking_factors)).any():
            builder.reject(missing, "the amount has no unit, and those of other rows differ")
        builder.multiply(builder.booking_factors, "units converted")
    if options.currency is not None:
        rates = find_exchange_rates(builder, open_table)
        builder.booking_factors = builder.booking_factors * rates
        builder.multiply(rates, "currencies converted")
    if options.event is not None:
        bookings.merge_events(builder)
    builder.gross_amounts = builder.amounts
    thresholds.set_censoring_points(builder)
    if options.recovery is not None:
        bookings.subtract_recoveries(builder)
    has_yearly = options.index is not None or "threshold" in builder.columns
    yearly = thresholds.find_yearly_thresholds(builder) if has_yearly else None
    thresholds.apply_threshold(builder)
    builder.nominal_amounts = builder.amounts
    if options.index is not None:
        prices = PriceLevels(options.index, open_table)
        prices.apply(builder)
        yearly = None if yearly is None else yearly * prices.compute_yearly_factors(builder)
    if options.scale != 1:
        builder.multiply(options.scale, f"scaled by {options.scale:.12g}")
        yearly = None if yearly is None else yearly * options.scale
    if not (usable := np.isfinite(builder.amounts) & (builder.amounts > 0)).all():
        builder.reject(~usable, "the loss is too large or too small for a double, once prepared")
    steps = builder.finish_steps()
    counts, totals = observation.aggregate_by_year(builder.rows, builder.amounts)
    return builder, thresholds.summarize_thresholds(builder, yearly, options.scale) | {
        "amount_column": table.amount_name,
        "date_column": observation.column_name,
        "amounts": builder.amounts,
        "dates": observation.get_datetimes(builder.rows),
        "period": observation.period,
        "annual_counts": counts,
        "annual_totals": totals,
        "left_out": count_left_out(steps),
        "censored_at": builder.columns.get("censored_at"),
        "row_numbers": table.sheet.row_numbers[builder.rows],
        "reconciliation": steps,
        "_selected_rows": builder.selected_rows,
    }


def _require_losses(builder: LossesBuilder) -> None:
    table, rows = builder.table, builder.table.observed
    hint = "if none happened, give the period as years, or as from and to"
    if not len(rows) and builder.observation.period is None:
        raise table.sheet.make_error(f"there are no losses under the header; {hint}")
    if len(rows) and not table.compute_once("not zero", lambda: table.amounts.values[rows].any()):
        problem = f"every amount in column {table.amount_name!r} is zero, so there are no losses"
        if not builder.options.has_period:
            raise table.sheet.make_error(f"{problem}; {hint}")
        warn("left-out", problem)
