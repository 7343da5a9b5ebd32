"""The observation period of some rows, and the year in which each falls."""

import datetime
import functools
import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray
from .._errors import InputError, warn
from .._names import normalize_whitespace
from .column import Mask, Rows
from .dates import ORDERS, Dates, is_date, to_datetime, to_years
from .loss_table import ParsedLossTable
from .names import is_date_name
from .period import DAY, Period, add_years, make_period
from .questions import AmbiguousInputError, format_key, make_choice_error
from .reader_options import Options
from .text import is_placeholder, quote_cell

_MAX_YEARS = 5000


class ObservationPeriod:
    """The `period` of some rows of a table, and their `dates`, which come from `column`.

    By default the period is the whole years of the `period_rows`. Those are all the file's rows,
    since a cell whose losses all fell in 2019 was observed in the other years too; only a `where`
    or an `exclude` on a column of dates narrows them.
    """

    def __init__(self, table: ParsedLossTable, rows: Rows, options: Options) -> None:
        self._table, self._options = table, options
        years, start, end = options.years, options.start, options.end
        has_month = options.year_starts > 1 or start or end
        self._first_month = options.year_starts if has_month else table.sheet.year_starts
        required = years is None or options.index is not None
        self.column = self._choose_column(rows, by_day=bool(start or end), required=required)
        self.dates: Dates | None = None if self.column is None else table.event_dates[self.column]
        self._check_dates(rows, required=required)
        self.date_filter = {name: v for name, v in options.where.items() if is_date_name(name)}
        self.is_filtered = any(map(is_date_name, [*self.date_filter, *options.exclude]))
        self.period_rows = table.observed
        if self.is_filtered:
            self.period_rows = table.select_rows(self.date_filter, may_be_empty=True)
        self.period: Period | None = None
        if years is not None:
            self.period, self._first_day = Period(years), self._find_first_day(rows, years)
            return
        if self.dates is not None and not (start and end):
            key = "default period", self.column, repr(self.date_filter), start, end
            start, end = table.compute_once(key, lambda: self._complete_bounds(options))
        elif bool(start) != bool(end):
            problem = "there are no dates to complete the period: give both from and to"
            raise table.sheet.make_error(problem)
        self.period, self._first_day = make_period(start, end) if start and end else None, start

    @property
    def column_name(self) -> str | None:
        has_dates = self.dates is not None and self.column is not None
        return self._table.sheet.names[self.column or 0] if has_dates else None

    def _choose_column(self, rows: Rows, *, by_day: bool, required: bool) -> int | None:
        """The fullest date column, if all agree on the year, or with `by_day` on the day."""
        sheet = self._table.sheet
        days = {column: dates.first[rows] for column, dates in self._table.event_dates.items()}
        best = max(days, key=lambda column: np.count_nonzero(days[column]), default=None)
        for other in (other for column, other in days.items() if column != best):
            assert best is not None
            pair = other[other > 0], days[best][other > 0]
            if not by_day and pair[1].all():
                pair = to_years(pair[0], self._first_month), to_years(pair[1], self._first_month)
            if (pair[0] == pair[1]).all():
                continue
            if not required:
                return None
            problem = f"{sheet.format_location()}: the losses could be dated by any of"
            columns = sorted(days, key=lambda column: column != best)
            raise make_choice_error(problem, "date", [sheet.names[column] for column in columns])
        return best

    def _check_dates(self, rows: Rows, *, required: bool) -> None:
        """Refuse rows without a date; or, if dates are not `required`, use none."""
        if self.dates is None or self.column is None:
            return
        if not len(undated := rows[self.dates.first[rows] == 0]):
            return
        table, name, order = self._table, self.column_name, self.dates.order

        def describe(cell: Any) -> str:
            if not normalize_whitespace(cell):
                return f"the date in column {name!r} is empty"
            if is_date(cell):
                return (
                    f"the date {quote_cell(cell)} does not match the column's date_order, {order}"
                )
            return f"{quote_cell(cell)} in column {name!r} is not a date"

        cells = table.get_cells(self.column).take(undated)
        message = table.sheet.format_row_message(undated, describe(cells[0]))
        if self._options.index is not None:
            raise InputError(f"{message}, and {format_key('index')} needs a date for every loss")
        years = to_years(self.dates.first[self.dates.first > 0], self._first_month)
        if required:
            hint = f"set {format_key('date')} to another column, or give {format_key('years')}"
            message += f"; correct it, {hint} as the period's length"
            raise AmbiguousInputError(
                message, "years", [int(np.ptp(years)) + 1] if len(years) else []
            )
        if len(years):
            # Among real dates, a word is more likely the label of a total than a missing date.
            is_missing = cells.test_cells(lambda c: is_placeholder(c) or re.search(r"\d", str(c)))
            table.reject_rows(undated[~is_missing], self.column, describe)
        warn(
            "dates",
            f"row {table.sheet.row_numbers[undated[0]]}: {describe(cells[0])}; "
            f"{len(undated):,} such row(s) count as losses, and no dates are used",
        )
        self.dates = None

    def _reject_straddling(self, rows: Rows, question: str) -> None:
        """Raise for `rows` whose dates could lie on either side of a boundary."""
        assert self.dates is not None
        assert self.column is not None
        if not len(rows):
            return
        cell = self._table.get_cells(self.column)[rows[0]]
        problem = f"the date {quote_cell(cell)} leaves open {question}"
        message = self._table.sheet.format_row_message(rows, problem)
        if not self.dates.ambiguous[rows[0]]:
            kind = "calendar" if self._first_month == 1 else "fiscal"
            raise InputError(f"{message}: make the period whole {kind} years, or set year_starts")
        message += f': set {format_key("date_order")} to "dmy", "mdy" or "ymd"'
        raise AmbiguousInputError(message, "date_order", ORDERS)

    def get_year_start(self, day: Any, offset: int = 0) -> datetime.date:
        """The first day of the fiscal year that holds `day`, or of the one `offset` years later."""
        year = to_years(np.array([day], np.int32), self._first_month)[0]
        return datetime.date(max(year + offset, 1), self._first_month, 1)

    def get_fiscal_years(self, rows: Rows) -> NDArray[np.int32]:
        """The fiscal year of each of the `rows` that has a date."""
        days = np.zeros(0, np.int32) if self.dates is None else self.dates.first[rows]
        return to_years(days[days > 0], self._first_month)

    def _complete_bounds(self, options: Options) -> tuple[Any, Any]:
        assert self.dates is not None
        rows = self.period_rows[self.dates.first[self.period_rows] > 0]
        first, last = self.dates.first[rows], self.dates.last[rows]
        wide = np.flatnonzero(first != last)
        years = (to_years(days[wide], self._first_month) for days in (first, last))
        self._reject_straddling(rows[wide[np.not_equal(*years)]], "its year")
        if not len(rows):
            return None, None
        start = options.start or self.get_year_start(first.min())
        return start, options.end or self.get_year_start(last.max(), 1) - DAY

    def _find_first_day(self, rows: Rows, years: float) -> datetime.date | None:
        """A first day from which so many `years` hold all the rows, if there is one."""
        if self.dates is None or not len(rows):
            return None
        days = self.dates.first[rows]
        if np.ptp(self.get_fiscal_years(rows)) < int(years):
            return self.get_year_start(days.min())
        first, last = (datetime.date.fromordinal(int(day)) for day in (days.min(), days.max()))
        return first if make_period(first, last).years <= years else None

    def contains(self, rows: Rows) -> Mask:
        """Which rows fall in the period."""
        period = self.period
        if self.dates is None or period is None or period.start is None or period.end is None:
            return np.ones(len(rows), bool)
        first, last = self.dates.first[rows], self.dates.last[rows]
        start, end = period.start.toordinal(), period.end.toordinal()
        inside = (first >= start) & (last <= end)
        straddling = ~inside & (last >= start) & (first <= end)
        self._reject_straddling(rows[straddling], "whether the loss falls in the period")
        return inside

    def get_calendar_years(
        self, rows: Rows, option: str, *, by_booking: bool = False
    ) -> NDArray[np.int32]:
        """The calendar year of each row's event, or of its booking, which `option` requires."""
        if not len(rows):
            return np.zeros(0, np.int32)
        if self.dates is None or self.column is None:
            problem = f"{option} needs a date for every loss: set {format_key('date')}"
            raise self._table.sheet.make_error(problem)
        dates = self._table.booking_dates[self.column] if by_booking else self.dates
        years, ambiguous = to_years(dates.first[rows]), dates.ambiguous[rows]
        straddling = years[ambiguous] != to_years(dates.last[rows[ambiguous]])
        self._reject_straddling(rows[ambiguous][straddling], "its year")
        return years

    @functools.cached_property
    def has_yearly_dates(self) -> bool:
        """Whether the dates are no finer than years."""
        dates, rows = self.dates, self._table.records[:100]
        return dates is not None and bool((dates.last[rows] - dates.first[rows] >= 364).any())

    @functools.cached_property
    def year_edges(self) -> list[datetime.date] | None:
        """The first day of each year of the period, a last partial one too, and the day after."""
        if self.period is None or self._first_day is None or self.period.years > _MAX_YEARS:
            return None
        full_years, rest = divmod(self.period.years, 1)
        edges = [add_years(self._first_day, year) for year in range(int(full_years) + 1)]
        if rest:
            day_count = (add_years(self._first_day, int(full_years) + 1) - edges[-1]).days
            edges.append(edges[-1] + math.ceil(rest * day_count - 1e-6 * (rest > 1e-3)) * DAY)
        return edges

    def get_year_indices(self, rows: Rows) -> NDArray[np.intp] | None:
        """The year of the period, from 0, in which each row falls, if the dates determine it."""
        if self.dates is None or (edges := self.year_edges) is None:
            return None
        inner = np.array([edge.toordinal() for edge in edges[1:-1]], np.int32)
        first, last = self.dates.first[rows], self.dates.last[rows]
        indices, wide = np.searchsorted(inner, first, side="right"), first != last
        is_certain = indices[wide] == np.searchsorted(inner, last[wide], side="right")
        return indices if is_certain.all() else None

    def aggregate_by_year(self, rows: Rows, amounts: FloatArray) -> tuple[Any, Any]:
        """The count and the sum in each full year of the period, or None twice."""
        indices = self.get_year_indices(rows) if len(rows) else rows
        if self.period is None or self.period.years > _MAX_YEARS or indices is None:
            return None, None
        size = int(self.period.years)
        sums = np.bincount(indices, amounts, size)[:size].astype(float)
        return np.bincount(indices, minlength=size)[:size], sums

    def get_datetimes(self, rows: Rows) -> NDArray[np.datetime64] | None:
        """The dates in the finest unit that is certain for all of them."""
        if self.dates is not None:
            first, last = self.dates.first[rows], self.dates.last[rows]
            wide = first != last
            for unit in "DMY":
                if (to_datetime(first[wide], unit) == to_datetime(last[wide], unit)).all():
                    return to_datetime(first, unit)
        return None
