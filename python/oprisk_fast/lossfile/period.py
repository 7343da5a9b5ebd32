"""The period over which losses were observed."""

import datetime
from dataclasses import dataclass
from typing import Any

from .._errors import InputError
from .dates import parse_bound, shift_to_fiscal_year

DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class Period:
    """An observation period.

    Attributes
    ----------
    years : float
        Its length. Years with no loss count.
    start, end : datetime.date or None
        Its first and last day; None where only the length is known.
    """

    years: float
    start: datetime.date | None = None
    end: datetime.date | None = None

    def __str__(self) -> str:
        length = f"{self.years:,.4g} year{'' if self.years == 1 else 's'}"
        if self.start is None or self.end is None:
            return length
        if (self.start.month, self.start.day, self.end.month, self.end.day) == (1, 1, 12, 31):
            return f"{self.start.year} to {self.end.year} ({length})"
        return f"{self.start} to {self.end} ({length})"


def parse_period_bound(
    name: str, value: Any, year_starts: int, *, last: bool
) -> datetime.date | None:
    """The first or `last` day of a year, a month or a date."""
    if value is None:
        return None
    spans = {shift_to_fiscal_year(span, year_starts) for span in parse_bound(value) if span[0]}
    if len(spans) != 1:
        raise InputError(f"{name} must be a year or a date such as 2024-12-31, not {value!r}")
    return datetime.date.fromordinal(spans.pop()[last])


def add_years(start: datetime.date, years: int) -> datetime.date:
    """The same day `years` later; 29 February becomes 1 March."""
    return start.replace(year=start.year + years, day=1) + (start.day - 1) * DAY


def make_period(start: datetime.date, end: datetime.date) -> Period:
    """The period from one day to another, both included."""
    if end < start:
        raise InputError(f"the period ends ({end}) before it starts ({start}): check from and to")
    after = end + DAY
    full_years = after.year - start.year
    full_years -= add_years(start, full_years) > after
    last, following = add_years(start, full_years), add_years(start, full_years + 1)
    return Period(full_years + (after - last) / (following - last), start, end)
