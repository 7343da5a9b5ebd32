"""Find the header row of a table, and its columns by name."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._checks import suggest_match
from .._errors import InputError
from .._names import normalize_name, normalize_whitespace, split_words
from .amounts import is_number
from .dates import is_date
from .names import get_subject, is_amount_name, is_date_name

type TopRows = Sequence[Sequence[Any]]
"""The first non-empty rows of a table."""

_TIER_SEPARATOR = " / "
_BLANK = " \t\xa0\u200b\ufeff"
_DIGIT = re.compile(r"\d")
_LETTER = re.compile(r"[^\W\d]")


class HeaderDetector(NamedTuple):
    """For a table of other `content` than losses. `find_header` gives its header's row, or None."""

    content: str
    find_header: Callable[[TopRows], int | None]


def _is_value(cell: Any) -> bool:
    if isinstance(cell, str) and not _DIGIT.search(cell):
        return False
    return is_number(cell) or is_date(cell)


def _can_be_name(cell: Any) -> bool:
    has_words = isinstance(cell, str) and ":" not in cell and _LETTER.search(cell)
    return bool(has_words) and len(get_subject(cell).split()) <= 5


def _count_filled(row: Sequence[Any]) -> int:
    return len([cell for cell in row if not isinstance(cell, str) or cell.strip(_BLANK)])


def score_header(row: Sequence[Any]) -> tuple[int, int]:
    """How many of the roles amount and date the row names, and its number of filled cells."""
    names = list(filter(_can_be_name, filter(_LETTER.search, map(str, filter(None, row)))))
    return any(map(is_amount_name, names)) + any(map(is_date_name, names)), _count_filled(row)


def _has_amounts_below(rows: TopRows, index: int) -> bool:
    """Whether a row names amounts above numbers. In a data row, "Data loss" is above text."""
    columns = [
        c for c, cell in enumerate(rows[index]) if _can_be_name(cell) and is_amount_name(cell)
    ]
    below = rows[index + 1 : index + 6]
    return any(is_number(row[column]) for column in columns for row in below if column < len(row))


def find_header(rows: TopRows) -> int | None:
    """The index of the header of a table of losses, if it has one."""
    widths = list(map(_count_filled, rows))
    has_values = [any(map(_is_value, filter(None, row))) or 0 in row for row in rows]
    data_widths = Counter(w for w, is_data in zip(widths, has_values, strict=True) if is_data)
    usual_width = max(data_widths, key=data_widths.__getitem__, default=1)
    best, best_score = None, (False, 0, 0, 0)
    data_row_count = data_rows_above_best = 0
    for index, row in enumerate(rows):
        if data_row_count > 20:
            break
        role_count, width = score_header(row)
        if has_values[index] and not (role_count == 2 and _has_amounts_below(rows, index)):
            data_row_count += width >= usual_width
            continue
        # A title such as "Loss report" names amounts too, but it is narrower than the table, or
        # has more words than the column's name.
        amount_names = filter(is_amount_name, filter(None, row))
        word_count = min((len(get_subject(cell).split()) for cell in amount_names), default=0)
        is_wide = width >= min(usual_width, 2) and 2 * width >= usual_width
        score = (is_wide, role_count, width, -word_count)
        # Below a header with data, a row that only has shorter names is one more data row.
        compared = 3 if data_row_count > data_rows_above_best else 4
        if score[:compared] > best_score[:compared] and (role_count or not data_row_count):
            best, best_score, data_rows_above_best = index, score, data_row_count
    return best if best_score[0] or best_score[1] else None


def read_header(rows: TopRows, index: int, field_count: int) -> tuple[list[str], int]:
    """The names in row `index`, joined with any second tier, and the first data row's index."""
    width = min(field_count, max(map(len, rows)))

    def get_texts(row: int) -> list[str]:
        cells = rows[row] if 0 <= row < len(rows) else []
        return [*(c if c == "" else normalize_whitespace(c) for c in cells), *[""] * width][:width]

    above, header, below = get_texts(index - 1), get_texts(index), get_texts(index + 1)
    if _are_tiers(header, below):
        # A data row may hold no value either. A second tier names the values that the header
        # leaves unnamed, or else has nothing above any value.
        valued = [column for column, cell in enumerate(get_texts(index + 2)) if _is_value(cell)]
        if any(below[c] and not header[c] for c in valued) or (
            valued and all(below[c] in ("", header[c]) for c in valued) and not all(below)
        ):
            return _join_tiers(header, below), index + 2
    names = list(filter(None, header))
    is_incomplete = len(set(names)) < len(names) or any(
        upper and lower in ("", upper) for upper, lower in zip(above, header, strict=True)
    )
    is_second_tier = is_incomplete and _are_tiers(above, header)
    return _join_tiers(above, header) if is_second_tier else header, index + 1


def _are_tiers(upper: list[str], lower: list[str]) -> bool:
    """Whether two rows are all names, and one above spans several below, as a merged cell does."""
    if any(map(_is_value, filter(None, upper + lower))) or sum(map(bool, upper)) < 2:
        return False
    return not any(name.endswith(":") for name in upper) and any(
        upper[c - 1] and not upper[c] and lower[c - 1] and lower[c] for c in range(1, len(upper))
    )


def _join_tiers(upper: list[str], lower: list[str]) -> list[str]:
    names, spanning_name = [], ""
    for over, under in zip(upper, lower, strict=True):
        tiers = [over or (spanning_name if under else ""), under]
        names.append(_TIER_SEPARATOR.join(dict.fromkeys(filter(None, tiers))))
        spanning_name = tiers[0] if under and under != over else ""
    return names


def get_lower_tier(name: str) -> str:
    return normalize_name(name.rpartition(_TIER_SEPARATOR)[2])


def match_columns(names: Sequence[str], name: str) -> list[int]:
    """The columns with that name, under the strictest comparison that gives any."""
    for normalize in (normalize_whitespace, normalize_name, split_words):
        target = normalize(name)
        if columns := [column for column, other in enumerate(names) if normalize(other) == target]:
            return columns
    columns = [c for c, other in enumerate(names) if get_lower_tier(other) == normalize_name(name)]
    return columns if len(columns) == 1 else []


def find_named_column(names: Sequence[str], name: str, key: str) -> int:
    columns = match_columns(names, name)
    if len(columns) > 1:
        raise InputError(f"{len(columns)} columns are named {name!r}: rename all but one")
    if not columns:
        raise InputError(f"{key}: there is no column {name!r}; {suggest_match(name, names):.1000}")
    return columns[0]
