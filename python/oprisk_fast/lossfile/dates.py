"""Dates as people write them. Each becomes the first and the last day that it can mean."""

import calendar
import datetime
import functools
import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._names import normalize_name
from .column import Column, Mask, TextBuffer

ORDERS = ("dmy", "mdy", "ymd")
type Span = tuple[int, int]
"""First and last day, as `date.toordinal` counts them; zeros for no date."""

type Days = NDArray[np.int32]

_NO_DATE = (0, 0)
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
# English, German, French, Spanish, Italian, Dutch and Portuguese; any unique prefix counts.
_MONTHS = [
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
_TIME = re.compile(r"(?:t|,? )\d{1,2}:\d\d.*|(?<=[a-z]{3}\d{4}):\d\d:.*|(?<=^\d{8})t\d{4,6}z?")
_TIME_OF_DAY = re.compile(rb"(?<=\d)(?:T|,? )\d{1,2}:\d\d")
_ISO = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})(?:[T ][0-9]{2}:[0-9:.+Z-]{2,30})?")
_ISO_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
_TWO_YEARS = re.compile(r"(?:fy|gj|wj)? ?(\d\d|\d{4}) ?[-/–] ?(\d\d|\d{4})")
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()
_NOISE = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\b"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b|^fy|^'"
)
_TOKEN = re.compile(r"[0-9]+|[^-/.,_ 0-9年月日]+")
_SERIAL = re.compile(r"([1-7][0-9]{4})(?:[.,][0-9]+)?")


@functools.lru_cache(maxsize=256)
def _parse_month_name(word: str) -> int:
    word = unicodedata.normalize("NFD", word).encode("ascii", "ignore").decode()
    months = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(word) >= 3 and len(months) == 1 else 0


def _make_span(
    year: str, month: int | None = None, day: str | None = None, months: int = 1
) -> Span:
    number = int(year) if len(year) in (2, 4) else 0
    if len(year) == 2:
        number += 2000 if number < 69 else 1900
    if not 1800 <= number < 2200 or len(day or "") > 2:
        return _NO_DATE
    if month is None:
        month, months = 1, 12
    try:
        if day is not None:
            return (datetime.date(number, month, int(day)).toordinal(),) * 2
        last = month + months - 1
        end = datetime.date(number, last, calendar.monthrange(number, last)[1])
        return datetime.date(number, month, 1).toordinal(), end.toordinal()
    except ValueError, OverflowError:
        return _NO_DATE


def _parse_unambiguous(tokens: list[str]) -> Span:
    """A year, a month, a quarter, or a day whose order of fields is unambiguous."""
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    words = [token for token in tokens if token not in numbers]
    match sorted(numbers, key=lambda token: len(token) != 4), words:
        case [digits], [] if len(digits) in (4, 6, 8):
            return _make_span(
                digits[:4], int(digits[4:6]) if digits[4:] else None, digits[6:] or None
            )
        case [year, month], [] | ["m"] if len(year) == 4 and len(month) <= 2:
            return _make_span(year, int(month))
        case [year, quarter], ["q"] if len(year) == 4:
            return _make_span(year, 3 * int(quarter) - 2, months=3)
        case [year, month, day], [] if len(tokens[0]) == 4 and len(month) <= 2:
            return _make_span(year, int(month), day)
        case [year], [name]:
            return _make_span(year, _parse_month_name(name))
        case [year, day], [name] if len(year) == 4:
            return _make_span(year, _parse_month_name(name), day)
        case [day, year], [name]:
            return _make_span(year, _parse_month_name(name), day)
    return _NO_DATE


def _parse_fiscal_year(text: str) -> Span:
    """2019/20, 2019-2020 and FY19/20 are the year that starts in 2019."""
    match = _TWO_YEARS.fullmatch(text)
    if match and (int(match[1]) + 1 - int(match[2])) % 10 ** min(map(len, match.groups())) == 0:
        return _make_span(match[1])
    return _NO_DATE


def shift_to_fiscal_year(span: Span, month: int) -> Span:
    """A calendar year as the fiscal year that starts in it. Any shorter span stays as it is."""
    if month == 1 or span[1] - span[0] < 364 or datetime.date.fromordinal(span[0]).month > 1:
        return span
    year = datetime.date.fromordinal(span[0]).year
    first, following = (datetime.date(year + offset, month, 1).toordinal() for offset in (0, 1))
    return first, following - 1


def to_datetime(days: Days, unit: str) -> NDArray[np.datetime64]:
    return (days - _UNIX_EPOCH).astype("datetime64[D]").astype(f"datetime64[{unit}]")


def to_years(days: Days, year_starts: int = 1) -> NDArray[np.int32]:
    """The year in which each day's fiscal year starts."""
    low, high = (int(days.min()), int(days.max())) if len(days) else (1, 1)
    if high - low + 1 < len(days):
        return to_years(np.arange(low, high + 1, dtype=np.int32), year_starts)[days - low]
    return (to_datetime(days, "M").astype(np.int32) - (year_starts - 1)) // 12 + 1970


def parse_date(cell: Any, day_offset: int = 0) -> tuple[Span, Span, Span]:
    """A cell's date in each of the `ORDERS`. A serial number is shifted by `day_offset`."""
    if isinstance(cell, datetime.date):
        span = (cell.toordinal(), cell.toordinal())
        return span, span, span
    if isinstance(cell, str) and (interval := _ISO_INTERVAL.fullmatch(cell)):
        first, last = (parse_date(day)[0][0] for day in interval.groups())
        return ((first, last) if 0 < first <= last else _NO_DATE,) * 3
    if isinstance(cell, str) and (iso := _ISO.fullmatch(cell)):
        return (_make_span(iso[1], int(iso[2]), iso[3]),) * 3
    text = _NOISE.sub("", _TIME.sub("", normalize_name(cell))) if len(str(cell)) < 80 else ""
    tokens = _TOKEN.findall(text)
    if serial := _SERIAL.fullmatch(text):
        span = (_SPREADSHEET_EPOCH + day_offset + int(serial[1]),) * 2
    elif len(tokens) == 3 and len(tokens[0]) < 3 and re.fullmatch("[0-9]+", "".join(tokens)):
        a, b, c = tokens
        return _make_span(c, int(b), a), _make_span(c, int(a), b), _make_span(a, int(b), c)
    else:
        span = _parse_unambiguous(tokens)
        if span == _NO_DATE and len(text) > 5:
            span = _parse_fiscal_year(text.strip())
    return span, span, span


def parse_bound(value: Any) -> tuple[Span, ...]:
    """What `from` or `to` can mean. There, 2005/06 is a fiscal year, and 2005-06 a month."""
    if (
        isinstance(value, str)
        and "/" in value
        and (span := _parse_fiscal_year(normalize_name(value)))[0]
    ):
        return (span,)
    return parse_date(value)


def is_date(cell: Any) -> bool:
    """Whether a cell is a date in any order."""
    return any(first for first, _ in parse_date(cell))


def _parse_year_number(cell: Any) -> tuple[Span, Span, Span]:
    """A column of years may number them 1, 2, 3, ..."""
    if has_short_year := re.fullmatch("fy ?'?([0-9]{2})", text := normalize_name(cell)):
        return (_make_span(has_short_year[1]),) * 3
    if not re.fullmatch("[1-9][0-9]{0,2}", text):
        return parse_date(cell)
    span = datetime.date(int(text), 1, 1).toordinal(), datetime.date(int(text), 12, 31).toordinal()
    return span, span, span


@dataclass(frozen=True)
class Dates:
    """A column of dates, as day numbers; 0 where a cell is no date.

    Where the column does not settle whether 01/02/2024 is in January or in February, `first` and
    `last` span both, and `ambiguous` is set. `has_short_year` marks two-digit years.
    """

    first: Days
    last: Days
    ambiguous: Mask
    has_short_year: Mask
    order: str

    def take(self, rows: Any) -> Dates:
        flags = self.ambiguous[rows], self.has_short_year[rows]
        return Dates(self.first[rows], self.last[rows], *flags, self.order)

    def format_date(self, row: int) -> str | None:
        """A row's day, month or year, or else the days between which it lies."""
        if not self.first[row]:
            return None
        first, last = (datetime.date.fromordinal(days[row]) for days in (self.first, self.last))
        if first == last or self.ambiguous[row]:
            return " or ".join(dict.fromkeys(map(str, (first, last))))
        if (first.year, first.month) == (last.year, last.month):
            return f"{first:%Y-%m}"
        whole_year = first.year == last.year and (last - first).days > 363
        return str(first.year) if whole_year else f"{first:%Y-%m} to {last:%Y-%m}"

    def align_century(self, years: Dates) -> Dates:
        """With two-digit years moved by a century, where a column of years says so."""
        rows = np.flatnonzero(self.has_short_year & (years.first > 0) & ~years.has_short_year)
        gaps = to_years(years.first[rows]) - to_years(self.first[rows])
        rows, gaps = rows[abs(abs(gaps) - 100) <= 1], gaps[abs(abs(gaps) - 100) <= 1]
        first, last = self.first.copy(), self.last.copy()
        for days in (first, last):
            months = to_datetime(days[rows], "M")
            moved = (months + np.timedelta64(1200, "M") * np.sign(gaps)).astype("datetime64[D]")
            days[rows] += (moved - months.astype("datetime64[D]")).astype(np.int32)
        return replace(self, first=first, last=last)


def _factorize_days(column: Column) -> tuple[Any, list[Any]]:
    """Codes and distinct cells, ignoring the time of day, so that each day is parsed once."""
    max_bytes = None
    if isinstance(column.values, TextBuffer) and (column.values.get_sizes(column.index) > 10).any():
        codes, shapes = column.factorize(by_shape=True)
        times = [_TIME_OF_DAY.search(cell.encode()) for cell in shapes.to_list()]
        if any(times):
            max_bytes = np.array([time.start() + 1 if time else 2**31 for time in times])[codes]
    codes, distinct = column.factorize(max_bytes=max_bytes)
    return codes, distinct.to_list()


def _are_fiscal_years(cells: list[Any], holds_years: bool) -> bool:
    """2005/06 is June 2005 among other months, and a fiscal year among other such years."""
    texts = (
        normalize_name(cell)
        for cell in cells
        if isinstance(cell, str) and len(cell) < 20 and not _ISO.match(cell)
    )
    fiscal = [_parse_fiscal_year(text) != _NO_DATE for text in texts if _TWO_YEARS.fullmatch(text)]
    return 2 * sum(fiscal) > len(fiscal) and (holds_years or len(fiscal) > 1)


def parse_dates(
    column: Column,
    order: str | None,
    *,
    holds_years: bool = False,
    year_starts: int = 1,
    day_offset: int = 0,
) -> Dates:
    """Read a column in the given order of day, month and year, or else the one that fits best."""
    codes, cells = _factorize_days(column)
    fiscal = _are_fiscal_years(cells, holds_years)

    def parse_cell(cell: Any) -> list[Span]:
        if fiscal and _TWO_YEARS.fullmatch(text := normalize_name(cell)):
            spans = (_parse_fiscal_year(text),) * 3
        else:
            spans = _parse_year_number(cell) if holds_years else parse_date(cell, day_offset)
        return [shift_to_fiscal_year(span, year_starts) for span in spans]

    spans: Any = np.fromiter(
        map(parse_cell, cells), np.dtype((np.int32, (len(ORDERS), 2))), len(cells)
    )
    if order is not None:
        best_orders = [ORDERS.index(order)]
    else:
        valid_counts = np.bincount(codes, minlength=len(cells)) @ (spans[:, :, 0] > 0)
        best_orders = np.flatnonzero(valid_counts == valid_counts.max()).tolist()
        # 25/03/19 can be read year first too. That is rare, so it stays a candidate only if it
        # packs the dates into fewer years, which are not in the future.
        if len(best_orders) > 1 and best_orders[-1] == 2 and valid_counts.max() > 0:
            common_order, year_first = (
                spans[:, index, 0][spans[:, index, 0] > 0] for index in (best_orders[0], 2)
            )
            is_future = np.median(year_first) > datetime.date.today().toordinal()
            if is_future or np.ptp(year_first) >= np.ptp(common_order) - 366:
                best_orders.pop()
    firsts, lasts = (np.array([spans[:, index, end] for index in best_orders]) for end in (0, 1))
    first, last = firsts.min(axis=0), lasts.max(axis=0)
    has_short_year = np.array(
        [isinstance(c, str) and not re.search(r"\d{4}", c) for c in cells], bool
    )
    is_ambiguous = (first != firsts.max(axis=0)) & (first > 0)
    return Dates(
        first, last, is_ambiguous, has_short_year & (first > 0), ORDERS[best_orders[0]]
    ).take(codes)
