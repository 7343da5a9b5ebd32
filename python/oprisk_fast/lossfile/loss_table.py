"""A loss file with its amounts and dates parsed, from which each cell of a model takes its rows."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray
from .._errors import InputError, capture_warnings, emit_warnings
from .._names import normalize_name, normalize_whitespace
from . import names
from .amounts import Amounts, is_number, parse_amounts
from .column import Codes, Column, Mask, Rows
from .column_choice import compute_share, find_amount_column, find_date_columns, list_date_columns
from .dates import Dates, parse_dates
from .label_column import LabelColumn
from .money_units import Unit, compute_conversion, parse_unit
from .non_loss_rows import NonLossRows
from .questions import format_key
from .reader_options import Options
from .sheets import Sheet
from .text import is_error, is_placeholder


class ParsedLossTable:
    """A sheet parsed once. A bad cell is an error only for a model cell that selects its row.

    Attributes
    ----------
    roles
        By option key, the column that the option names or that was detected.
    unit, unit_factors
        The unit of the amounts; and each row's factor into it, where a column of units varies.
    unconverted_columns
        The further columns of money whose header names another unit, but too vaguely to convert.
    observed, records
        The rows that are not totals or notes; and those that `exclude` and `duplicates` leave.
    dropped
        By reason, the rows that are not records.
    booking_dates, event_dates
        For each column that could date the losses, each row's date; and that of its event.
    event_codes
        For each row, a code that the rows of one event share; None without `event`.
    mapped_counts
        By column name, the number of cells that `label_map` replaces.
    """

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self.sheet, self._options, self._cache = sheet, options, dict[Any, Any]()
        self._label_maps = {
            sheet.find_column(name, "label_map"): {normalize_name(k): v for k, v in table.items()}
            for name, table in options.label_map.items()
        }
        self.mapped_counts: dict[str, int] = {}
        for column in self._label_maps:
            self.get_cells(column)
        self.roles = sheet.find_role_columns(options.roles)
        if "amount" not in self.roles:
            self.roles["amount"] = find_amount_column(sheet, self.roles.values())
        self.amount_name = sheet.names[self.roles["amount"]]
        self.unit, self.unit_factors = self._find_unit()
        self.unconverted_columns: set[int] = set()
        amounts = parse_amounts(self.get_cells(self.roles["amount"]), options.decimal)
        self.amounts = self._convert_money(amounts, 1)
        if options.negate:
            self.amounts = replace(self.amounts, values=0 - self.amounts.values)
        date_columns = [self.roles["date"]] if "date" in self.roles else [
            column
            for column in find_date_columns(sheet, self.roles.values())
            if self.get_cells(column).filled.any()
        ]  # fmt: skip
        self.booking_dates = {column: self.get_dates(column) for column in date_columns}
        dated = [dates.first > 0 for dates in self.booking_dates.values()]
        self.non_losses = NonLossRows(
            sheet, self.roles["amount"], self.amounts.values, np.any(dated, 0) if dated else None
        )
        self.dropped: dict[str, Any] = {
            "as totals": self.non_losses.totals,
            "as notes": self.non_losses.notes,
        }
        self.observed: Rows = np.delete(
            np.arange(len(sheet)), self.non_losses.totals + self.non_losses.notes
        )
        self.records = self.observed
        self.exclusions = self.find_labels("exclude", options.exclude, strict=False)
        for labels, codes in self.exclusions:
            self._drop_records("by exclude", labels.has_codes(codes, self.records))
        if options.duplicates == "drop":
            self._drop_records("as duplicates", self.find_originals(self.records) != self.records)
        self.event_codes: Codes | None = None
        if "event" in self.roles:
            self.event_codes, self.unidentified_rows = self.encode_identifiers(self.roles["event"])
        self.event_dates = {c: self._get_earliest(d) for c, d in self.booking_dates.items()}

    def _drop_records(self, reason: str, mask: Mask) -> None:
        self.dropped[reason] = [*self.dropped.get(reason, []), *self.records[mask].tolist()]
        self.records = self.records[~mask]

    def compute_once[T](self, key: Any, compute: Callable[[], T]) -> T:
        """The cached result of `compute`, whose warnings are emitted again at each call."""
        if key not in self._cache:
            with capture_warnings() as diagnostics:
                self._cache[key] = compute(), diagnostics
        emit_warnings(self._cache[key][1])
        return self._cache[key][0]

    def get_cells(self, column: int) -> Column:
        """A column, after `label_map`."""

        def read_column() -> Column:
            cells = self.sheet.grid.get_column(column)
            if (mapping := self._label_maps.get(column)) is None:
                return cells
            codes, distinct = cells.factorize()
            mapped = distinct.test_cells(lambda cell: normalize_name(cell) in mapping)
            self.mapped_counts[self.sheet.names[column]] = int(mapped[codes].sum())
            labels = [mapping.get(normalize_name(cell), cell) for cell in distinct.to_list()]
            return Column.from_cells(labels).take(codes)

        return self.compute_once(("cells", column), read_column)

    def get_labels(self, column: int) -> LabelColumn:
        """A column as labels, which are counted among the current `records`."""
        rows = self.records
        arguments = self.sheet, self.sheet.names[column], self.get_cells(column), rows
        return self.compute_once(("labels", column, len(rows)), lambda: LabelColumn(*arguments))

    def get_dates(self, column: int) -> Dates:
        sheet, options = self.sheet, self._options

        def parse_column(column: int) -> Dates:
            return parse_dates(
                self.get_cells(column),
                options.date_order,
                holds_years=names.is_year_name(sheet.names[column]),
                year_starts=options.year_starts,
                day_offset=sheet.day_offset,
            )

        dates = self.compute_once(("dates", column), lambda: parse_column(column))
        year_columns = [c for c in sheet.used_columns if names.is_year_name(sheet.names[c])]
        for other in year_columns[:3] if dates.has_short_year.any() else ():
            dates = dates.align_century(parse_column(other))
        return dates

    def get_money(self, column: int) -> Amounts:
        """A further column of money, in the unit of the amounts, which may settle its mark."""

        def parse_column() -> Amounts:
            money = parse_amounts(self.get_cells(column), self._options.decimal)
            if money.ambiguous.any() and self.amounts.is_mark_known:
                money = parse_amounts(self.get_cells(column), self.amounts.decimal)
            unit = self.sheet.find_unit(column)
            factor = compute_conversion(unit, self.unit, money.values)
            if factor == 1 and unit.size and self.unit.size not in (None, unit.size):
                self.unconverted_columns.add(column)
            return self._convert_money(money, factor)

        is_amount = column == self.roles["amount"]
        return self.amounts if is_amount else self.compute_once(("money", column), parse_column)

    def _convert_money(self, money: Amounts, factor: float) -> Amounts:
        """In `unit`: under "Loss (EUR m)", 250K is 0.25, and so is 250 under "Recovery (EUR k)"."""
        if not (size := self.unit.size) or self.unit_factors is not None:
            return money
        return replace(
            money, values=np.where(money.suffixed, money.values / size, money.values * factor)
        )

    @functools.cached_property
    def unit_columns(self) -> list[int]:
        """Up to three columns that hold each row's currency or unit, such as "EUR k"."""

        def holds_units(name: str, sample: dict[int, Any]) -> bool:
            if names.is_currency_name(name) and not names.is_amount_name(name):
                # ISO 4217 has numeric codes too.
                return (
                    compute_share(
                        sample,
                        lambda c: (
                            is_number(c) and not re.fullmatch(r"\d{2,3}", normalize_whitespace(c))
                        ),
                    )
                    < 0.5
                )
            cells = [cell for cell in sample.values() if isinstance(cell, str) and len(cell) < 20]
            # A column of single letters may hold grades, so it needs the name of one of units.
            is_graded = (
                all(len(c) == 1 and c.isalpha() for c in cells) and "unit" not in name.lower()
            )
            if is_graded or is_number(cells[0]) or len(set(cells)) > 50:
                return False
            return compute_share(sample, lambda c: parse_unit(c, whole_text=True).size) > 0.9

        sheet = self.sheet
        return [
            c
            for c in sheet.used_columns
            if sheet.samples[c] and holds_units(sheet.names[c], sheet.samples[c])
        ][:3]

    def _find_unit(self) -> tuple[Unit, FloatArray | None]:
        unit = self.sheet.find_unit(self.roles["amount"])
        for column in () if unit.multiple else self.unit_columns:
            codes, distinct = self.get_cells(column).factorize()
            units = [parse_unit(cell, whole_text=True) for cell in distinct.to_list()[:1000]]
            if any(row_unit.multiple for row_unit in units) and len(units) == len(distinct):
                sizes = np.array([row_unit.size or np.nan for row_unit in units])
                smallest = float(np.nanmin(sizes))
                is_varying = np.nanmax(sizes) > smallest
                return unit._replace(multiple=smallest), sizes[
                    codes
                ] / smallest if is_varying else None
        return unit, None

    @functools.cached_property
    def all_date_columns(self) -> list[int]:
        """Every column of dates, whether or not it could date the losses."""
        others = [c for c in self.sheet.used_columns if c not in self.roles.values()]
        groups = list_date_columns(self.sheet, others)
        return list(dict.fromkeys([*self.booking_dates, *(c for g in groups for c in g)]))[:8]

    @functools.cached_property
    def label_columns(self) -> list[int]:
        """Up to 20 columns without a role in which few values recur."""
        samples, used = self.sheet.samples, [*self.roles.values(), *self.booking_dates]
        few = [
            c
            for c, cells in enumerate(samples)
            if c not in used and 0 < len(set(cells.values())) <= 50
        ]
        return [
            c
            for c in few
            if len(set(samples[c].values())) <= 2 or not is_number(next(iter(samples[c].values())))
        ][:20]

    def find_originals(self, rows: Rows) -> Rows:
        """For each of the `rows`, the first of them that equals it in every column."""
        _, keys, counts = np.unique(self.amounts.values[rows], False, True, True)
        positions = np.flatnonzero(counts[keys] > 1)
        keys, originals = keys[positions], rows.copy()
        for column in range(len(self.sheet.names)):
            codes = self.get_cells(column).take(rows[positions]).factorize()[0]
            _, keys, counts = np.unique(keys * (len(codes) + 1) + codes, False, True, True)
            positions, keys = positions[counts[keys] > 1], keys[counts[keys] > 1]
            if not len(positions):
                break
        _, first, keys = np.unique(keys, return_index=True, return_inverse=True)
        originals[positions] = rows[positions[first]][keys]
        return originals

    def encode_identifiers(self, column: int) -> tuple[Codes, Rows]:
        """A code for each row, and the rows with a placeholder, each of which has its own code."""
        codes, distinct = self.get_cells(column).to_text().factorize()
        # "No 17" is an identifier, though "no id" is a placeholder.
        unknown = np.flatnonzero(distinct.parse_digits() == 0)
        unknown = unknown[
            distinct.take(unknown).test_cells(lambda c: is_placeholder(c) or is_error(c))
        ]
        rows = np.flatnonzero(np.isin(codes, unknown))
        codes[rows] = len(distinct) + np.arange(len(rows))
        return codes, rows

    @functools.cached_property
    def event_sizes(self) -> NDArray[np.intp]:
        """The number of records with each event code."""
        assert self.event_codes is not None
        code_count = self.event_codes.max(initial=0) + 1
        return np.bincount(self.event_codes[self.records], minlength=code_count)

    def _get_earliest(self, dates: Dates) -> Dates:
        """For each row that has a date, the earliest date of its event."""
        if self.event_codes is None:
            return dates
        rows = self.records[dates.first[self.records] > 0]
        events, sources = self.event_codes[rows], np.arange(len(self.sheet))
        earliest = np.full(len(self.event_sizes), np.iinfo(np.int64).max)
        np.minimum.at(earliest, events, (dates.first[rows].astype(np.int64) << 32) + rows)
        sources[rows] = earliest[events] & (2**32 - 1)
        return dates.take(sources)

    @functools.cached_property
    def valuation_days(self) -> Any:
        """What orders an event's rows: the dates that vary most within events, or else zeros."""
        best, best_count = np.zeros(len(self.sheet), np.int32), 0
        for dates in map(self.get_dates, self.all_date_columns):
            if (count := int(np.sum(dates.first != self._get_earliest(dates).first))) > best_count:
                best, best_count = dates.first, count
        return best

    def reject_rows(self, rows: Rows, column: int, describe: Callable[[Any], str]) -> None:
        """If there are any `rows`, raise an error about the first one's cell in `column`."""
        if len(rows):
            problem = describe(self.get_cells(column)[rows[0]])
            raise InputError(self.sheet.format_row_message(rows, problem))

    def find_labels(
        self, key: str, selection: Mapping[str, list[Any]], *, strict: bool
    ) -> list[tuple[LabelColumn, list[int]]]:
        """For each column of `where` or `exclude`, its labels and the codes of the values."""
        columns = [self.get_labels(self.sheet.find_column(name, key)) for name in selection]
        pairs = zip(columns, selection.values(), strict=True)
        return [(c, c.require_codes(key, values, strict=strict)) for c, values in pairs]

    def select_rows(self, where: Mapping[str, list[Any]], *, may_be_empty: bool) -> Rows:
        """The records that match `where`."""
        if len(self.sheet.overfull_rows):
            self.compute_once("field counts", lambda: self.sheet.check_field_counts(self.observed))
        if not (conditions := self.find_labels("where", where, strict=not may_be_empty)):
            return self.records
        labels, codes = min(conditions, key=lambda pair: pair[0].counts[pair[1]].sum())
        rows = labels.find_rows(codes)
        for labels, codes in conditions:
            rows = rows[labels.has_codes(codes, rows)]
        self._reject_split_events(rows, conditions)
        return rows

    def _reject_split_events(
        self, rows: Rows, conditions: list[tuple[LabelColumn, list[int]]]
    ) -> None:
        if self.event_codes is None:
            return
        events, counts = np.unique(self.event_codes[rows], return_counts=True)
        for event in events[counts < self.event_sizes[events]][:1]:
            members = self.records[self.event_codes[self.records] == event]
            for labels, codes in conditions:
                if not (matches := labels.has_codes(codes, members)).all():
                    first, other = members[0], members[matches != matches[0]][0]
                    name = normalize_whitespace(self.get_cells(self.roles["event"])[first])
                    raise self.sheet.make_error(
                        f"event {name!r:.60} has {labels.format_label(other)} in column "
                        f"{labels.name!r}, but {labels.format_label(first)} in row "
                        f"{self.sheet.row_numbers[first]}: the rows of an event must agree on "
                        f"their labels; to leave some of them out, use {format_key('exclude')}",
                        other,
                    )
