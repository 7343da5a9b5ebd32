"""Checks of the observation period, by which the count of losses is divided."""

import datetime
from typing import Any

import numpy as np

from ...fitting.data_checks import check_coverage
from ..column import Rows
from ..dates import Dates, to_years
from ..period import DAY, Period
from ..questions import MATERIAL_SHARE, ask_question, format_key, format_setting
from ..reader_options import Usage
from ..reconciliation import LossesBuilder

_DAYS_PER_YEAR = 365.25
_to_date = datetime.date.fromordinal


def format_bound(builder: LossesBuilder, day: datetime.date, *, last: bool = False) -> Any:
    """A value for `from` or `to`: the year alone, where the day is its first or its `last`."""
    is_year = (day.month, day.day) == ((12, 31) if last else (1, 1))
    return day.year if is_year and builder.options.year_starts == 1 else str(day)


def check_date_column(builder: LossesBuilder, usage: Usage) -> None:
    """A column with hardly any distinct days holds the date of an export, and not of the losses."""
    table, observation, options = builder.table, builder.observation, builder.options
    if observation.dates is None or (options.years is not None and options.index is None):
        return
    dates = table.booking_dates[observation.column or 0]
    rows, name = table.records, observation.column_name

    def check() -> None:
        days = dates.first[rows][dates.first[rows] > 0]
        if len(days) < 10 or (dates.last[rows] - dates.first[rows]).max() > 0:
            return
        counts = np.unique(days, return_counts=True)[1]
        if (day_count := len(counts)) > len(days) / 10:
            if day_count > 20 and counts[0] > 0.3 * len(days):
                text = f"{counts[0]:,} rows have the file's first date, as after a migration"
                ask_question("dates", f"{text}: set {format_key('start')} to a later day", "start")
            return
        others = {c: table.get_dates(c).first[rows] for c in table.all_date_columns}
        longer = [
            table.sheet.names[column]
            for column, other in others.items()
            if np.mean(other > 0) > 0.9 and np.ptp(other[other > 0]) > 1.25 * np.ptp(days) + 365
        ]
        text = f"column {name!r} dates {len(days):,} rows with only {day_count:,} distinct day(s)"
        if longer:
            hint = f"if it is the date of an export, set {format_setting('date', longer[0])}"
            ask_question("dates", f"{text}: {hint}", "date", longer)
        elif day_count == 1 and len(days) >= 20 and not options.has_period:
            ask_question(
                "dates", f"{text}: set {format_key('years')} to the period's length", "years"
            )

    table.compute_once(("date column", name, options.has_period), check)


def check_future_dates(builder: LossesBuilder, usage: Usage) -> None:
    """A future date is a typo, which matters if it stretches the period by an empty year."""
    dates, rows = builder.observation.dates, builder.rows
    tomorrow = datetime.date.today().toordinal() + 1  # it is that day already in some time zone
    period = builder.observation.period
    if (
        (end := builder.options.end)
        and period
        and (end.toordinal() - tomorrow) / _DAYS_PER_YEAR > max(MATERIAL_SHARE * period.years, 1)
    ):
        text = f"the period ends on {end}, in the future, so the rate is too low"
        ask_question("period", f"{text}: set {format_key('end')} to its last observed day", "end")
    if dates is None or not len(future := rows[dates.first[rows] > tomorrow]):
        return
    years = np.unique(to_years(dates.first[builder.table.observed]))
    years = years[years > 1]  # excludes undated rows
    is_detached = ((np.diff(years) > 1) & (years[1:] > _to_date(tomorrow).year)).any()
    ask_question(
        "dates",
        f"{len(future):,} row(s) are dated in the future, the first being row "
        f"{builder.sheet.row_numbers[future[0]]}, on {_to_date(dates.first[future[0]])}"
        + "; two-digit years run from 1969 to 2068" * bool(dates.has_short_year[future[0]])
        + f": correct them, or give the period's end as {format_key('end')}",
        "end",
        required=is_detached and not builder.options.has_period,
    )


def check_filtered_years(builder: LossesBuilder, usage: Usage) -> None:
    """A year that `where` or `exclude` removes from inside the period was not observed."""
    table, observation = builder.table, builder.observation
    if not observation.is_filtered or builder.options.years is not None or not observation.period:
        return
    inside = table.observed[observation.contains(table.observed)]
    remaining = observation.get_fiscal_years(observation.period_rows)
    if len(removed := np.setdiff1d(observation.get_fiscal_years(inside), remaining)):
        years = observation.period.years - len(removed)
        ask_question(
            "period",
            f"every row of {', '.join(map(str, removed[:10]))} is left out, but the period is "
            f"{observation.period}, so the rate is too low: set {format_setting('years', years)} "
            f"without {format_key('start')} and {format_key('end')}",
            "years",
            [years],
            answer={"years": years, "start": None, "end": None},
        )


def check_years_option(builder: LossesBuilder, usage: Usage) -> None:
    """With `years`, every row counts, so the rows must fit into that many years."""
    years, observation = builder.options.years, builder.observation
    if years is None or observation.dates is None or not len(builder.rows):
        return
    days = np.sort(observation.dates.first[builder.rows])
    window_ends = np.searchsorted(days, days + (years + 1 / 12) * _DAYS_PER_YEAR, side="right")
    outside_share = 1 - (window_ends - np.arange(len(days))).max() / len(days)
    # The observed years need not be consecutive.
    year_count = len(np.unique(observation.get_fiscal_years(builder.rows)))
    if outside_share and (year_count > years or outside_share < MATERIAL_SHARE):
        ask_question(
            "period",
            f"years is {years:g}, but the losses run from {_to_date(days[0])} to "
            f"{_to_date(days[-1])}, so the rate is too high: correct {format_key('years')}, or to "
            f"use part of the file, set {format_key('start')} and {format_key('end')} instead",
            "years",
            answer={"years": None},
            required=outside_share >= MATERIAL_SHARE,
        )


def check_period_coverage(builder: LossesBuilder, usage: Usage) -> None:
    """A partial year, a mistyped year or a missing export would lower the rate unnoticed."""
    observation, options = builder.observation, builder.options
    if (dates := observation.dates) is not None and (period := observation.period) is not None:
        key = observation.column, period, repr(observation.date_filter), options.start, options.end
        builder.table.compute_once(key, lambda: _check_coverage(builder, dates, period))


def _select_dated_rows(builder: LossesBuilder, dates: Dates, start: int, end: int) -> Rows:
    """In date order, the losses that show which part of the period was observed."""
    table, observation = builder.table, builder.observation
    rows = observation.period_rows if observation.is_filtered else table.records
    rows = rows[(dates.first[rows] >= start) & (dates.last[rows] <= end)]
    # Losses booked at each month's end are as many observations as there are months.
    if (dates.first[rows] == dates.last[rows]).all():
        return rows[np.unique(dates.first[rows], return_index=True)[1]]
    return rows[np.argsort(dates.first[rows], kind="stable")]


def _suggest_bounds(builder: LossesBuilder, first: int, last: int, count: int) -> dict[str, Any]:
    """Whole years if few of `count` losses are expected outside the dates; or else months."""
    observation, margin = builder.observation, 3 * (last - first) / count
    start, end = observation.get_year_start(first), observation.get_year_start(last, 1) - DAY
    if first - start.toordinal() > margin:
        start = _to_date(first).replace(day=1)
    if end.toordinal() - last > margin:
        end = (_to_date(last).replace(day=28) + 4 * DAY).replace(day=1) - DAY
    return {"start": format_bound(builder, start), "end": format_bound(builder, end, last=True)}


def _check_coverage(builder: LossesBuilder, dates: Dates, period: Period) -> None:
    options = builder.options
    start, end = (period.start or datetime.date.min), (period.end or datetime.date.max)
    if not len(rows := _select_dated_rows(builder, dates, start.toordinal(), end.toordinal())):
        return
    first, last = dates.first[rows], np.sort(dates.last[rows])
    origin = start.toordinal() if period.start else first[0]
    starts, ends = (first - origin) / _DAYS_PER_YEAR, (last + 1 - origin) / _DAYS_PER_YEAR
    length = (end.toordinal() + 1 - origin) / _DAYS_PER_YEAR if period.end else period.years
    if ends[-1] > length or (coverage := check_coverage(starts, ends, length)) is None:
        return
    is_default = np.array([not options.start, not options.end]) & (not options.years)
    text = f"the period is taken as {period}, but "
    if coverage.gap is not None:
        if is_default.any():
            since, until = _to_date(last[coverage.gap] + 1), _to_date(first[coverage.gap + 1] - 1)
            years = round(period.years - int(coverage.share * length + 0.02), 2)
            text += (
                f"no loss is dated from {since} to {until}: if that time was not observed, set "
                f"{format_setting('years', years)}; if it was, set {format_key('start')} and "
                f"{format_key('end')}"
            )
            answer = {"years": years, "start": None, "end": None}
            ask_question("period", text, "years", [years], answer=answer)
        return
    # A bound that the user has set is trusted, unless it lies years from every date.
    default_share = is_default @ [starts[coverage.first], length - ends[coverage.last]] / length
    empty_years = length - (ends[-1] - starts[0])
    if default_share < 0.02 and (empty_years < 1.5 or len(rows) < 30):
        return
    earliest, latest = first[coverage.first], last[coverage.last]
    bounds = _suggest_bounds(builder, earliest, latest, len(rows))
    hint = "set the period that was observed, such as "
    hint += " and ".join(format_setting(key, value) for key, value in bounds.items())
    has_strays = is_default @ [coverage.first, len(rows) - 1 - coverage.last]
    if has_strays:
        row = rows[0] if coverage.first else rows[-1]
        number = builder.sheet.row_numbers[row]
        text += f"apart from a few such as row {number} ({dates.format_date(row)}), "
        hint = f"correct those dates, or {hint}"
    text += f"the losses run only from {_to_date(earliest)} to {_to_date(latest)}"
    is_material = has_strays or default_share >= MATERIAL_SHARE or empty_years > length / 2
    ask_question(
        "period",
        f"{text}, so the rate is too low: {hint}",
        "start",
        [bounds["start"]],
        answer=bounds | {"years": None},
        required=coverage.is_certain and is_material,
    )
