"""Exchange rates and price indices: specified directly, or in a table by year."""

import datetime
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..amounts import is_number, parse_amounts, strip_percent_signs
from ..checks.amount_checks import find_row_currencies
from ..checks.rate_checks import check_base_year, check_exchange_rates, check_price_levels
from ..column import Column
from ..column_choice import compute_share, find_date_columns
from ..dates import parse_dates, to_years
from ..money_units import is_currency_code, normalize_currency
from ..non_loss_rows import is_total_label
from ..questions import format_key
from ..reader_options import PriceIndex, YearlyTable
from ..reconciliation import LossesBuilder
from ..sheets import Sheet
from ..text import quote_cell

type TableOpener = Callable[[YearlyTable], Sheet]
type _YearlyValues = dict[tuple[str, int | None], float]
"""A value for each name and year. The year is None where one value holds for all years."""

_MAX_CELLS = 10**5


def _normalize_key(name: Any) -> str:
    """Among rates, a bare $ is the US dollar."""
    return "USD" if (code := normalize_currency(name)) == "$" else code


def _parse_years(sheet: Sheet) -> tuple[int | None, list[Any]]:
    """The column of years, if there is one, and each row's year: 0 for units, totals and notes."""
    for column in find_date_columns(sheet, ())[:1]:
        cells = sheet.grid.get_column(column)
        days = parse_dates(cells, None, holds_years=True).first
        for row in np.flatnonzero(days == 0).tolist():
            has_values = any(map(is_number, sheet.grid.get_row(row).values()))
            if has_values and not is_total_label(cells[row]):
                raise sheet.make_error(f"{quote_cell(cells[row])} is no year", row)
        return column, np.where(days > 0, to_years(days.clip(1)), 0).tolist()
    return None, [None] * len(sheet)


def _parse_yearly_table(sheet: Sheet, name: str | None, *, is_index: bool) -> _YearlyValues:
    """A table with a column for each name. A table of rates may have a column of names instead.

    In an index, a column of percentages gets a name that ends in %, and may be negative.
    """
    if len(sheet) * len(sheet.names) > _MAX_CELLS:
        raise sheet.make_error(f"a table by year may have {_MAX_CELLS:,} cells at most")
    sheet.check_field_counts(np.arange(len(sheet)))
    (year_column, years), samples = _parse_years(sheet), sheet.samples
    others = [c for c in range(len(sheet.names)) if c != year_column and samples[c]]
    numeric = [
        c
        for c in others
        if compute_share(samples[c], lambda x: is_number(str(x).rstrip("%"))) >= 0.5
    ]
    labels = [c for c in others if c not in numeric and not is_index and len(numeric) == 1]
    labels.sort(key=lambda column: -compute_share(samples[column], is_currency_code))
    if len(numeric) == 1 and is_currency_code(sheet.names[numeric[0]]) and year_column is not None:
        labels = [column for column in labels if compute_share(samples[column], is_currency_code)]
    result: _YearlyValues = {}
    for column in numeric if name is None else [sheet.find_column(name, "column")]:
        cells, header = sheet.grid.get_column(column), sheet.names[column]
        stripped, has_sign = strip_percent_signs(cells.to_list())
        if is_percent := is_index and ("%" in header or has_sign.any()):
            cells, header = Column.from_cells(stripped), f"{header.rstrip('%')}%"
        amounts = parse_amounts(cells, None)
        if amounts.ambiguous.any():
            # A rate has three decimals more often than it is in the thousands.
            amounts = parse_amounts(cells, "," if "," in cells[amounts.ambiguous.argmax()] else ".")
            if amounts.decimal == "," and sheet.delimiter == ",":
                raise sheet.make_error("write the values with a decimal point, and no other mark")
        names = sheet.grid.get_column(labels[0]).to_list() if labels else [header] * len(sheet)
        for row in np.flatnonzero(cells.filled & np.not_equal(years, 0)).tolist():
            key, minimum = (_normalize_key(names[row]), years[row]), -100 * is_percent
            if not minimum < amounts.values[row] < math.inf:
                raise sheet.make_error(
                    f"{quote_cell(cells[row])} is no number above {minimum}", row
                )
            if key in result:
                problem = f"{names[row]} is given twice" + f" for {key[1]}" * (key[1] is not None)
                raise sheet.make_error(f"{problem}: give one value for each year", row)
            result[key] = float(amounts.values[row])
    return result


def _map_keys(keys: Any, get_value: Callable[[int], float]) -> FloatArray:
    """`get_value` of each non-negative integer key, called once for each distinct key."""
    if keys.max(initial=0) > 4 * len(keys):
        used, keys = np.unique(keys, return_inverse=True)
        return np.array(list(map(get_value, used.tolist())))[keys]
    values = np.bincount(keys).astype(float)
    used = np.flatnonzero(values)
    values[used] = list(map(get_value, used.tolist()))
    return values[keys]


def find_exchange_rates(builder: LossesBuilder, open_table: TableOpener) -> FloatArray:
    """Each current row's rate, for the year in which it was booked."""
    table, currency, rows = builder.table, builder.options.currency, builder.rows
    assert currency is not None
    rates: _YearlyValues = {}
    if currency.table is not None:
        sheet = open_table(currency.table)
        key = "rates", id(sheet)
        rates = table.compute_once(key, lambda: _parse_yearly_table(sheet, None, is_index=False))
    rates = rates | {(_normalize_key(code), None): rate for code, rate in currency.rates.items()}
    names, codes = find_row_currencies(table, rows, table.roles.get("currency"))
    names, years = list(map(_normalize_key, names)), 0 * codes
    if any(year is not None for _, year in rates):
        years = builder.observation.get_calendar_years(rows, "rates by year", by_booking=True)
    first, span = (int(years.min()), int(np.ptp(years)) + 1) if len(years) else (0, 1)

    def get_rate(key: int) -> float:
        name, year = names[key // span], first + key % span
        return rates.get((name, None), rates.get((name, year), math.nan))

    factors = _map_keys(codes.astype(np.int64) * span + (years - first), get_rate)
    if (missing := np.isnan(factors)).any():
        name, year = names[codes[missing.argmax()]], years[missing.argmax()]
        known = sorted({name for name, _ in rates})
        detail = (
            f" in {year}" if name in known else f"; there are rates for {', '.join(known):.200}"
        )
        problem = f"there is no rate for the currency {quote_cell(name)}{detail}"
        builder.reject(missing, problem if name else "it has no currency")
    check_exchange_rates(builder, names, codes, factors)
    return factors


class PriceLevels:
    """The factors from the prices of each calendar year to those of `base_year`."""

    def __init__(self, index: PriceIndex, open_table: TableOpener) -> None:
        self._rate, self.base_year, self._source = index.rate, index.to or 0, "the index"
        self._levels: dict[Any, float] = {}
        if index.table is None:
            return
        sheet = open_table(index.table)
        values = _parse_yearly_table(sheet, index.table.column, is_index=True)
        if not values or any(year is None for _, year in values):
            raise sheet.make_error("an index needs a column of years, and one of values")
        if len(names := list(dict.fromkeys(name for name, _ in values))) > 1:
            listed = ", ".join(map(quote_cell, names[:20]))
            raise sheet.make_error(f"the index could be in any of {listed}: set its column")
        self._source = f"the index in {sheet.path.name}"
        years, levels = np.array(sorted((year, value) for (_, year), value in values.items())).T
        # Percentages near 100 are levels, as in "% of 2015".
        is_inflation = names[0].endswith("%") and float(np.median(levels)) < 50
        check_price_levels(self._source, levels, is_inflation)
        if is_inflation:
            for year in years[:-1][np.diff(years) > 1][:1]:
                raise sheet.make_error(f"there is no rate of inflation for {year + 1:.0f}")
            years, levels = (
                np.append(years[0] - 1, years),
                np.append(1, np.cumprod(1 + levels / 100)),
            )
        self._levels = dict(zip(map(int, years), levels.tolist(), strict=True))
        self.base_year = self.base_year or max(self._levels)
        if self.base_year not in self._levels:
            raise sheet.make_error(f"the index has no value for {self.base_year}, its base year")

    def get_factor(self, year: int) -> float:
        """NaN where the index does not cover the year."""
        if self._rate is None:
            return self._levels[self.base_year] / self._levels.get(year, math.nan)
        distance = self.base_year - year
        return float(np.power(1 + self._rate, distance if abs(distance) <= 300 else np.nan))

    def _describe_missing(self, year: int) -> str:
        if self._rate is None:
            return f"{self._source} has no value for {year}"
        return f"the index cannot convert from the year {year} to {self.base_year}"

    def apply(self, builder: LossesBuilder) -> None:
        years = builder.observation.get_calendar_years(builder.rows, format_key("index"))
        factors = _map_keys(years, self.get_factor)
        if (missing := np.isnan(factors)).any():
            builder.reject(missing, self._describe_missing(years[missing][0]))
        if self._rate and len(years):
            check_base_year(builder, self.base_year, factors)
        builder.multiply(factors, f"indexed to {self.base_year}")

    def compute_yearly_factors(self, builder: LossesBuilder) -> FloatArray:
        """For each year of the period, the geometric mean of the factors of its days."""
        observation, factors = builder.observation, []
        for start, end in itertools.pairwise(observation.year_edges or []):
            new_year = end if observation.has_yearly_dates else datetime.date(start.year + 1, 1, 1)
            share = (min(new_year, end) - start) / (end - start)
            factors.append(1.0)
            for year, weight in ((start.year, share), (start.year + 1, 1 - share)):
                if weight and math.isnan(self.get_factor(year)):
                    problem = f"which is in the period, {observation.period}"
                    raise builder.sheet.make_error(f"{self._describe_missing(year)}, {problem}")
                factors[-1] *= self.get_factor(year) ** weight
        return np.array(factors)
