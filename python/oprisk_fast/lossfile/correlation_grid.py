"""A sheet of correlations, with labels along its top and down its side."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import FloatArray
from .._errors import InputError, warn
from .._names import normalize_name, normalize_whitespace
from ..capital.model.cell import MAX_CELLS
from .formats.grid import TOP_ROW_COUNT
from .headers import HeaderDetector, TopRows, get_lower_tier
from .sheets import Sheet
from .text import is_placeholder, quote_cell

_NUMBER = re.compile(r"'?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(%?)")
_TOLERANCE = 1e-9


def _find_header(rows: TopRows) -> int | None:
    """The first row of which most entries are repeated as labels of the rows below it."""
    filled = [[normalize_name(cell) for cell in row if cell != ""] for row in rows]
    sides = [{*row[:2], *row[-1:]} for row in filled]
    for index, row in enumerate(map(set, filled)):
        repeated = row & set().union(*sides[index + 1 :])
        if len(repeated) >= max(0.6 * min(len(row), TOP_ROW_COUNT - 20), 2):
            return index
    return None


MATRIX_DETECTOR = HeaderDetector("the correlations", _find_header)


@dataclass(frozen=True)
class LabelledMatrix:
    """`values` is symmetric, and NaN where neither triangle has an entry.

    `rows` has each label's row in the sheet, and `sources` the row of each entry; −1 is none.
    """

    sheet: Sheet
    labels: list[str]
    rows: list[int]
    values: FloatArray
    sources: Any

    def make_error(self, message: str, label: int | np.integer) -> InputError:
        row = self.rows[label]
        return (
            _make_header_error(self.sheet, message)
            if row < 0
            else self.sheet.make_error(message, row)
        )


def _make_header_error(sheet: Sheet, message: str) -> InputError:
    row = f", row {sheet.header_row}" if sheet.header_row else ""
    return InputError(f"{sheet.format_location()}{row}: {message}")


def _parse_correlation(cell: Any) -> tuple[float, bool]:
    """A cell's number, and whether it has a percent sign. No correlation groups its thousands."""
    if result := _NUMBER.fullmatch(normalize_name(cell)[:400].replace("−", "-").replace("–", "-")):
        return float(result[1].replace(",", ".")), bool(result[2])
    return math.nan, False


def _find_label_column(sheet: Sheet) -> int | None:
    """The column of the rows' labels: the one that repeats the most of the header."""
    top = {*map(normalize_name, sheet.names), *map(get_lower_tier, sheet.names)}
    scores = {}
    for index in [*sheet.used_columns[:3], *sheet.used_columns[-1:]] if len(sheet) else ():
        cells = list(filter(None, map(normalize_name, sheet.grid.get_column(index).to_list())))
        is_text = bool(cells) and all(math.isnan(_parse_correlation(cell)[0]) for cell in cells)
        scores[index] = len(top.intersection(cells)) + is_text, is_text
    return max(
        (index for index in scores if scores[index][0]), key=scores.__getitem__, default=None
    )


def _parse_row(
    sheet: Sheet, row: int, columns: dict[int, int], cache: dict[Any, Any]
) -> dict[int, tuple[float, bool]]:
    """By label. `cache` has the parsed value of each distinct cell."""
    result = {}
    for index, cell in sheet.grid.get_row(row).items():
        if index not in columns:
            continue
        if cell not in cache:
            cache[cell] = None if is_placeholder(cell) else _parse_correlation(cell)
        if cache[cell] is None:
            continue
        if math.isnan(cache[cell][0]):
            problem = f"{quote_cell(cell)} under {sheet.names[index]!r} is no correlation"
            raise sheet.make_error(f"{problem}: write one such as 0.25 or 25%", row)
        result[columns[index]] = cache[cell]
    return result


def _convert_percentages(matrix: LabelledMatrix, has_percent_sign: Any) -> FloatArray:
    """Bare numbers are percentages only under a diagonal of 100."""
    values, diagonal = matrix.values, np.diag(matrix.values)[~np.diag(has_percent_sign)]
    bare = np.abs(values[~has_percent_sign])
    percent = bool((diagonal == 100).any())
    if percent and ((bare > 0) & (bare < 1)).any() and not ((bare > 1) & (bare < 100)).any():
        raise matrix.sheet.make_error("the diagonal is 100, but the rest is below 1: write 1 there")
    shares = np.where(has_percent_sign | percent, values / 100, values)
    for g, h in np.argwhere(np.abs(shares) > 1 + _TOLERANCE)[:1]:
        problem = (
            f"{values[g, h]:.12g}{'%' if has_percent_sign[g, h] else ''} under {matrix.labels[h]!r}"
        )
        hint = "write percentages with a % sign, or with 100 on the diagonal"
        raise matrix.make_error(f"{problem} is not between -1 and 1: {hint}", g)
    return np.clip(shares, -1, 1)


def _symmetrize(matrix: LabelledMatrix, shares: FloatArray) -> LabelledMatrix:
    labels, rows, sheet = matrix.labels, matrix.rows, matrix.sheet
    for g, h in np.argwhere(np.abs(shares - shares.T) > _TOLERANCE)[:1]:
        raise matrix.make_error(
            f"{labels[g]!r} and {labels[h]!r} have {shares[g, h]:.10g} here, but "
            f"{shares[h, g]:.10g} in row {sheet.row_numbers[rows[h]]}: make the two equal, or "
            "leave one triangle empty",
            g,
        )
    is_specified, indices = ~np.isnan(shares), np.array(rows)
    values = np.fmax(shares, shares.T)
    return LabelledMatrix(
        sheet, labels, rows, values, np.where(is_specified, indices[:, None], indices)
    )


def _find_value_columns(sheet: Sheet, label_column: int) -> dict[int, str]:
    """The columns of correlations, with their labels. A column of remarks is skipped."""
    row_labels = set(map(normalize_name, sheet.grid.get_column(label_column).to_list()))
    top: dict[str, tuple[int, str]] = {}
    for index in (
        index
        for index in sheet.used_columns
        if index > label_column or label_column == sheet.used_columns[-1] > index
    ):
        label, cells = sheet.names[index], sheet.samples[index].values()
        if normalize_name(label) not in row_labels and get_lower_tier(label) in row_labels:
            label = label.rpartition(" / ")[2]
        if (
            normalize_name(label) not in row_labels
            and cells
            and all(math.isnan(_parse_correlation(x)[0]) for x in cells)
        ):
            warn("left-out", f"the column {label!r} holds no correlation")
        elif index in sheet.unnamed:
            raise sheet.make_error(f"{label} has correlations, but no label above them")
        elif top.setdefault(normalize_name(label), (index, label))[0] != index:
            raise _make_header_error(sheet, f"two columns are labelled {label!r}: keep one")
    return dict(top.values())


def read_matrix(sheet: Sheet) -> LabelledMatrix:
    """The rows may come in any order, and either triangle may be left empty."""
    if max(len(sheet), len(sheet.used_columns)) > MAX_CELLS + 20:
        limit = f"the limit is {MAX_CELLS:,} labels"
        raise InputError(f"{sheet.format_location()} is too large: {limit}", kind="too-large")
    sheet.check_field_counts(np.arange(len(sheet)))
    if (label_column := _find_label_column(sheet)) is None or not (
        top := _find_value_columns(sheet, label_column)
    ):
        raise sheet.make_error(
            "there is no matrix with the same labels along its top and down its side"
        )
    labels, columns = [*top.values()], {index: position for position, index in enumerate(top)}
    indices = {normalize_name(label): position for position, label in enumerate(labels)}
    rows, entries, cache = dict[int, int](), {}, dict[Any, Any]()
    for row, label in enumerate(sheet.grid.get_column(label_column).to_list()):
        result = _parse_row(sheet, row, columns, cache)
        if not result and normalize_name(label) not in indices:
            warn("left-out", f"row {sheet.format_row_preview(row)} holds no correlation")
            continue
        if not normalize_whitespace(label):
            raise sheet.make_error("the row has correlations, but no label", row)
        if (position := indices.setdefault(normalize_name(label), len(labels))) == len(labels):
            labels.append(normalize_whitespace(label))
        if (earlier := rows.setdefault(position, row)) != row:
            problem = (
                f"{quote_cell(label)} labels row {sheet.row_numbers[earlier]} too: keep one of them"
            )
            raise sheet.make_error(problem, row)
        entries[position] = result
    values, has_percent_sign = (
        np.full((len(labels),) * 2, np.nan),
        np.zeros((len(labels),) * 2, bool),
    )
    for position, result in (entry for entry in entries.items() if entry[1]):
        values[position, [*result]], has_percent_sign[position, [*result]] = zip(
            *result.values(), strict=True
        )
    matrix = LabelledMatrix(
        sheet, labels, [rows.get(g, -1) for g in range(len(labels))], values, None
    )
    return _symmetrize(matrix, _convert_percentages(matrix, has_percent_sign))
