"""A cell's losses as the Basel loss component counts them: by booking, and net of insurance."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._checks import FloatArray
from .._errors import InputError, capture_warnings
from .._names import split_words
from ..lossfile.checks.amount_checks import find_insurance_columns
from ..lossfile.dates import to_datetime
from ..lossfile.losses import Losses
from ..lossfile.reconciliation import LossesBuilder
from ..modelfile.loss_keys import FileTable
from .cells.context import Context

_ACCOUNTING = re.compile(r"account|book|post|buchung|comptab|contab")


class Bookings(NamedTuple):
    """Net `amounts` in the model's unit, not indexed, and the first and last day of each or None.

    `sources` describes the columns used beyond those that the cell reads.
    """

    amounts: FloatArray
    days: tuple[Any, Any] | None
    sources: list[str]


def _prepare_all_years(table: FileTable, losses: Losses, context: Context) -> LossesBuilder:
    """Also the events before the period, since they may have bookings within it."""
    assert losses.period is not None
    keys, unit = table.to_reader_arguments() | {"index": None}, context.get_target_unit(table.scale)
    unbounded = {
        "start": None,
        "end": None,
        "years": losses.period.years,
        "date": losses.date_column,
    }
    with capture_warnings():
        try:
            builder = context.reader.prepare(table.file, keys | unbounded, unit)[0]
            if builder.observation.dates is not None:
                return builder
        except InputError:  # rows outside the period need not be valid
            pass
        return context.reader.prepare(table.file, keys, unit)[0]


def read_bookings(table: FileTable, losses: Losses, floor: float, context: Context) -> Bookings:
    """The bookings of the events that reach the cell's threshold, and `floor` when net."""
    builder = _prepare_all_years(table, losses, context)
    parsed, rows, names = builder.table, builder.booking_rows, builder.sheet.names
    amounts, sources = parsed.amounts.values[rows], []
    recoveries = [parsed.roles["recovery"]] if "recovery" in parsed.roles else []
    for column in [c for c in find_insurance_columns(parsed) if c not in recoveries][:1]:
        recoveries.append(column)
        sources.append(f"net of {names[column]!r}")
    amounts = np.nan_to_num(amounts)
    for column in recoveries:
        values = np.nan_to_num(parsed.get_money(column).values[rows])
        amounts -= -values if (values <= 0).all() else values
    amounts *= builder.booking_factors * builder.options.scale
    codes = np.arange(len(builder.sheet)) if parsed.event_codes is None else parsed.event_codes
    events = np.unique(codes[rows], return_inverse=True)[1]
    is_large = np.bincount(events, amounts)[events] >= floor * (1 - 1e-12)
    counted = is_large & np.isin(codes[rows], codes[builder.rows])
    if builder.observation.dates is None or builder.observation.column is None:
        return Bookings(amounts[counted], None, sources)
    rows, dates = rows[counted], parsed.booking_dates[builder.observation.column]
    first, last = dates.first[rows], dates.last[rows]
    for column in [c for c in parsed.all_date_columns if _ACCOUNTING.search(split_words(names[c]))][
        :1
    ]:
        booked = parsed.get_dates(column).take(rows)
        first, last = np.where(booked.first > 0, [booked.first, booked.last], [first, last])
        sources += [f"dated by {names[column]!r}"] * (column != builder.observation.column)
    return Bookings(amounts[counted], (to_datetime(first, "D"), to_datetime(last, "D")), sources)
