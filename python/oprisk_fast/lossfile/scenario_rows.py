"""A workshop's sheet as scenarios: each row's name, answers and labels."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError, warn
from .._names import normalize_name, normalize_whitespace
from ..capital.model.cell import MAX_CELLS
from .amounts import Amounts, is_number, parse_amounts, strip_percent_signs
from .checks.amount_checks import check_decimal_mark, check_suffixes
from .checks.label_checks import check_labels, find_excluded_statuses
from .column import Column, Rows
from .label_column import LabelColumn
from .money_units import Unit, are_different_currencies, compute_conversion
from .non_loss_rows import is_footnote, is_total_label
from .questions import ask_question, format_setting
from .scenario_columns import AMOUNTS, ANSWERS, check_label_columns
from .sheets import Sheet
from .text import quote_cell

_MAX_ROWS, _MAX_COLUMNS = 10 * MAX_CELLS, 200
# Not "tbd" or "#N/A": an answer that is still to come must not pass for "no cap".
_NO_ANSWER = re.compile(r"[-–—∞]*|n\W?a\.?|nan|none|no cap|unlimited")
_ONCE_IN = r"(?:(?:1|one|once)[- ]?(?:in|every)[- ]?)?(.*?)(?:[- ]?{}s?)?"
# "1 in 20 years" is 20, but only in a column of years.
_PERIOD_PATTERNS = {
    role: re.compile(_ONCE_IN.format(role.rpartition("_")[2][:-1]), re.IGNORECASE)
    for role in ANSWERS
    if "once_in" in role
}

type _Selection = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class ScenarioRow:
    """`index` is the row of the `Sheet`, and `numbers` has its answers by role."""

    index: int
    name: str
    numbers: dict[str, float]
    family: str | None
    labels: dict[str, str]


def _read_answers(sheet: Sheet, role: str, column: int) -> list[Any]:
    """A column of answers, in which "n/a" and the like are empty, and "1 in 20" is 20."""
    cells, pattern = sheet.grid.get_column(column).to_list(), _PERIOD_PATTERNS.get(role)
    for row, cell in enumerate(cells):
        if _NO_ANSWER.fullmatch(normalize_name(cell)):
            cells[row] = ""
        elif (
            pattern
            and isinstance(cell, str)
            and (match := pattern.fullmatch(normalize_whitespace(cell)))
        ):
            cells[row] = match[1] or cell
    return cells


def _get_labels(sheet: Sheet, name: str, key: str, rows: Rows) -> LabelColumn:
    column = sheet.find_column(name, key)
    return LabelColumn(sheet, sheet.names[column], sheet.grid.get_column(column), rows)


def _select_rows(sheet: Sheet, rows: Rows, key: str, selection: _Selection, checked: Rows) -> Rows:
    """The rows that `where` keeps, or that `exclude` leaves. Labels are `checked` in those rows."""
    for name, values in selection.items():
        labels = _get_labels(sheet, name, key, np.intersect1d(rows, checked))
        codes = labels.require_codes(key, values, strict=key == "where")
        check_labels(labels, key, values, lambda _: True)
        rows = rows[labels.has_codes(codes, rows) == (key == "where")]
    return rows


def _find_scenario_rows(
    sheet: Sheet,
    column: int,
    answers: Mapping[str, list[Any]],
    where: _Selection,
    exclude: _Selection,
) -> Rows:
    """The selected rows, without headings, units, footnotes and totals. `column` has the names."""
    names, header = sheet.grid.get_column(column).to_list(), normalize_name(sheet.names[column])
    rows = np.array([r for r, name in enumerate(names) if normalize_name(name) != header], np.intp)
    is_named = np.array([bool(normalize_whitespace(name)) for name in names], bool)
    is_total = np.array(list(map(is_total_label, names)), bool)
    has_number = np.array(
        [any(map(is_number, cells)) for cells in zip(*answers.values(), strict=True)], bool
    )
    is_scenario = (has_number | (is_named & (sheet.grid.count_filled_by_row() > 1))) & ~is_total
    scenarios = rows[is_scenario[rows]]
    rows = _select_rows(sheet, rows, "exclude", exclude, scenarios)
    if len(others := rows[~is_scenario[rows]]):
        listed = ", ".join(map(sheet.format_row_preview, others))
        warn("left-out", f"{len(others)} row(s) hold no scenario: row {listed:.300}")
    # A name alone is a heading only if the sheet starts with one, and has several.
    bare = [r for r in others if is_named[r] and not is_total[r] and not is_footnote(names[r])]
    headings = [row for row in bare if row + 1 in scenarios]
    has_headings = len(headings) > 1 and headings[0] < scenarios[0]
    for row in (row for row in bare if not (has_headings and row in headings)):
        # Below the last scenario, a gap or a total ends the table.
        last = scenarios[-1] if len(scenarios) else row
        if (
            not (np.diff(sheet.row_numbers[last : row + 1]) > 1).any()
            and not is_total[last:row].any()
        ):
            setting = format_setting(
                "exclude", {sheet.names[column]: normalize_whitespace(names[row])}
            )
            text = f"row {sheet.format_row_preview(row)} has a name but no answers"
            ask_question("left-out", f"{text}: fill them in, or set {setting}", "exclude")
    return _select_rows(sheet, rows[is_scenario[rows]], "where", where, scenarios)


def _parse_answers(
    sheet: Sheet,
    columns: Mapping[str, int],
    answers: Mapping[str, list[Any]],
    rows: Rows,
    decimal: str | None,
) -> dict[str, Amounts]:
    """All the columns share one decimal mark. A rate may be a percentage."""
    rates, has_sign = strip_percent_signs(answers.get("rate", []))
    answers = {role: rates if role == "rate" else cells for role, cells in answers.items()}
    pooled = parse_amounts(
        Column.from_cells([c[row] for c in answers.values() for row in rows]), decimal
    )
    result = {}
    for role, cells in answers.items():
        column, header = Column.from_cells(cells), sheet.names[columns[role]]
        parsed = result[role] = parse_amounts(
            column, pooled.decimal if pooled.is_mark_known else None
        )
        check_decimal_mark(sheet, column, parsed, rows)
        for row in rows.tolist():
            is_money = role not in AMOUNTS and (parsed.suffixed[row] or parsed.currency_codes[row])
            if cells[row] != "" and (math.isnan(parsed.values[row]) or is_money):
                hint = "write a plain number" + ", or one such as 1.2m" * (role in AMOUNTS)
                hint += ", or leave it empty for no cap" * (role == "maximum")
                if is_number(cells[row]) and not is_money:
                    hint = f"the sheet's decimal mark is {pooled.decimal!r}"
                problem = f"{quote_cell(cells[row])} in column {header!r} is no number"
                raise sheet.make_error(f"{problem}: {hint}", row)
        if role == "rate":
            is_percent = has_sign | bool(re.search(r"%|per ?cent", header, re.IGNORECASE))
            # A workbook stores a cell that shows 20% as 0.2.
            if (
                sheet.name
                and is_percent[rows].all()
                and not has_sign.any()
                and not (parsed.values[rows] > 1).any()
            ):
                text = f"column {header!r} is read as percentages, but holds no value above 1"
                ask_question(
                    "unit", f"{text}: if 0.2 means 20%, remove the % from the header", "rate"
                )
            result[role] = replace(parsed, values=parsed.values / np.where(is_percent, 100, 1))
    return result


def _convert_amounts(
    sheet: Sheet, columns: Mapping[str, int], parsed: dict[str, Amounts], rows: Rows, target: Unit
) -> Unit:
    """Convert `parsed` to the `target` unit where its own is known; return the resulting unit."""
    roles = [role for role in parsed if role in AMOUNTS]
    units = {role: sheet.find_unit(columns[role]) for role in roles}
    signs = {
        parsed[r].currency_names[code] for r in roles for code in parsed[r].currency_codes[rows]
    }
    currencies = sorted(filter(None, signs | {unit.currency for unit in units.values()}))
    if are_different_currencies(*currencies):
        text = f"the amounts are in {' and '.join(currencies)}, but are taken as one currency"
        ask_question(
            "currency", f"{text}: convert them, or give each currency a [[workshop]] with a scale"
        )
    multiples = {unit.multiple for unit in units.values() if unit.multiple}
    values, suffixed = (
        np.concatenate([getattr(parsed[r], f)[rows] for r in roles]) for f in ("values", "suffixed")
    )
    # A column that names no unit has that of the others. Beside 1.2m, a plain amount is in ones.
    shared = Unit(
        min(multiples, default=1.0 if suffixed.any() else None), next(iter(currencies), None)
    )
    if not multiples:
        cells = Column.from_cells(
            [c for r in roles for c in sheet.grid.get_column(columns[r]).take(rows).to_list()]
        )
        check_suffixes(sheet, cells, values, suffixed, np.tile(rows, len(roles)))
    if not any(unit.size for unit in units.values()) and not shared.multiple:
        return shared  # a sign in a cell says nothing about thousands or millions
    factor = compute_conversion(shared, target, values)
    if len({unit.size for unit in units.values() if unit.size}) > 1 and not target.size:
        listed = " and ".join(repr(sheet.names[columns[role]]) for role in roles)
        ask_question(
            "unit",
            f"columns {listed} name different units: set unit in [run], and no scale",
            "unit",
        )
    size = shared.size and shared.size / factor
    for role in roles if size else ():
        column_size = units[role].size if multiples and units[role].size else shared.size
        sizes = np.where(parsed[role].suffixed, 1, column_size or 1)
        parsed[role] = replace(parsed[role], values=parsed[role].values * sizes / (size or 1))
    return Unit(size, shared.currency)


def _read_names(sheet: Sheet, column: int, rows: Rows) -> list[str]:
    cells, first_rows = sheet.grid.get_column(column).to_list(), dict[str, int]()
    for row in rows.tolist():
        if not normalize_whitespace(cells[row]):
            raise sheet.make_error(
                f"the scenario has no name: fill in {sheet.names[column]!r}", row
            )
        if (earlier := first_rows.setdefault(normalize_name(cells[row]), row)) != row:
            raise sheet.make_error(
                f"the name {quote_cell(cells[row])} is that of row {sheet.row_numbers[earlier]} "
                "too: a name of its own would work, such as one that adds the unit",
                row,
            )
    return [normalize_whitespace(cells[row]) for row in rows]


def _read_labels(
    sheet: Sheet, columns: Mapping[str, int], rows: Rows, where: _Selection
) -> list[dict[str, str]]:
    """Each row's values in all other columns. Labels that differ only in case get one spelling."""
    others = [column for column in sheet.used_columns if column not in columns.values()]
    check_label_columns(sheet, columns, others)
    labels = [_get_labels(sheet, sheet.names[column], "label", rows) for column in others]
    selected = [sheet.names[sheet.find_column(name, "where")] for name in where]
    for column in (column for column in labels if column.name not in selected):
        if values := [column.labels[c] for c in find_excluded_statuses(column) if column.counts[c]]:
            setting = format_setting("exclude", {column.name: values})
            ask_question("status", f"scenarios marked {quote_cell(values[0])} count: set {setting}")
    return [{c.name: label for c in labels if (label := c.labels[c.codes[row]])} for row in rows]


def read_scenarios(
    sheet: Sheet,
    columns: Mapping[str, int],
    decimal: str | None,
    where: _Selection,
    exclude: _Selection,
    target: Unit,
) -> tuple[list[ScenarioRow], Unit]:
    """The scenarios and their unit. Errors name the sheet, but the caller must in warnings."""
    if len(sheet) > _MAX_ROWS or len(sheet.used_columns) > _MAX_COLUMNS:
        limit = f"the limit is {_MAX_ROWS:,} rows and {_MAX_COLUMNS} columns of scenarios"
        raise InputError(f"{sheet.format_location()} is too large: {limit}", kind="too-large")
    sheet.check_field_counts(np.arange(len(sheet)))
    answers = {
        role: _read_answers(sheet, role, c) for role, c in columns.items() if role in ANSWERS
    }
    if not len(rows := _find_scenario_rows(sheet, columns["name"], answers, where, exclude)):
        raise sheet.make_error("there are no scenarios" + " left" * bool(where or exclude))
    names, labels = (
        _read_names(sheet, columns["name"], rows),
        _read_labels(sheet, columns, rows, where),
    )
    parsed = _parse_answers(sheet, columns, answers, rows, decimal)
    unit = _convert_amounts(sheet, columns, parsed, rows, target)
    if hint := sheet.format_encoding_hint([names, labels]):
        warn("encoding", f"check the names and labels{hint}")
    families = _read_answers(sheet, "family", columns["family"]) if "family" in columns else None
    return [
        ScenarioRow(
            row,
            name,
            {role: float(c.values[row]) for role, c in parsed.items() if answers[role][row] != ""},
            normalize_name(families[row]).replace("log-n", "logn") or None if families else None,
            row_labels,
        )
        for row, name, row_labels in zip(rows.tolist(), names, labels, strict=True)
    ], unit
