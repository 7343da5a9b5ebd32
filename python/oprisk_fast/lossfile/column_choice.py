"""Which columns hold the amounts and the dates, by their values and by their names."""

import datetime
import math
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from .._names import normalize_name, normalize_whitespace, split_words
from . import names
from .amounts import is_number, parse_amounts
from .column import Column
from .dates import is_date
from .money_units import parse_unit
from .questions import AmbiguousInputError, format_key, make_choice_error
from .sheets import Sample, Sheet
from .text import is_error, is_placeholder, quote_cell

_MAX_CANDIDATES = 20
# Another column competes with the best-named one if its sum is at least this share of that one's.
_RIVAL_SHARE = 1 / 3
_NEAR_NUMBER = re.compile(r"\W*(?:\w+\.? )?\W*\d.{0,25}")


def compute_share(sample: Sample, predicate: Callable[[Any], Any]) -> float:
    """The share of the sampled cells that satisfy the predicate."""
    return sum(map(bool, map(predicate, sample.values()))) / len(sample) if sample else 0.0


def is_non_numeric_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or (not is_number(cell) and is_date(cell))


def is_year(cell: Any) -> bool:
    return bool(re.fullmatch(r"(?:19[5-9]|20[0-6])\d", normalize_whitespace(cell)))


def _parse_sample(sample: Sample) -> dict[int, float]:
    """By row, the magnitude of each number."""
    values = abs(parse_amounts(Column.from_cells(list(sample.values())), None).values).tolist()
    return {row: value for row, value in zip(sample, values, strict=True) if math.isfinite(value)}


def _is_ordinal(sample: Sample) -> bool:
    """Whether the values are ratings, flags, years or identifiers."""
    values = _parse_sample(sample)
    if len(values) < 5 or not all(value.is_integer() for value in values.values()):
        return False
    low, high = min(values.values()), max(values.values())
    # Identifiers are unique, and are either dense or all of about the same size.
    is_unique = len(set(values.values())) == len(values)
    is_identifier = is_unique and (high - low <= 1.1 * max(values) + 1 or high < 1.5 * low)
    return is_identifier or high <= 10 or compute_share(sample, is_year) == 1


def _has_numeric_dates(sample: Sample) -> bool:
    """Whether the values are all days as YYYYMMDD, or are recurring and consecutive years."""
    cells = [normalize_whitespace(cell) for cell in sample.values()]
    if len(cells) < 5 or not all(map(str.isdecimal, cells)):
        return False
    if all(map(is_year, cells)):
        years = set(map(int, cells))
        return 1 < len(years) < len(cells) and len(years) >= 0.8 * (max(years) - min(years) + 1)
    return all(len(cell) == 8 and is_year(cell[:4]) and is_date(cell) for cell in cells)


def _is_word(cell: Any) -> bool:
    return not (re.search(r"\d", str(cell)) or is_placeholder(cell) or is_error(cell))


def _can_be_small_amounts(name: str, sample: Sample) -> bool:
    """For an ordinal column: integers up to 10 may be amounts in millions."""
    values = list(_parse_sample(sample).values())
    is_small = len(set(values)) < len(values) and max(values) <= 10
    return is_small and (
        names.is_vague_amount_name(name) or (max(values) > 5 and not names.can_be_rating_name(name))
    )


def _can_hold_amounts(name: str, sample: Sample) -> bool:
    """For a column with the name of amounts, of which most cells are not numbers."""
    if names.can_be_rating_name(name) and "losses" not in split_words(name):
        return bool(parse_unit(name).currency)
    near_numbers = compute_share(
        sample,
        lambda c: _NEAR_NUMBER.fullmatch(normalize_whitespace(c)) and not is_non_numeric_date(c),
    )
    return names.is_exact_amount_name(name) or near_numbers >= 0.5 or bool(_parse_sample(sample))


def _add_rivals(sheet: Sheet, preferred: list[int], others: list[int]) -> list[int]:
    """The `preferred` columns and those `others` of a comparable sum, the likeliest first."""
    sums = {c: sum(_parse_sample(sheet.samples[c]).values()) for c in [*preferred, *others]}
    minimum = _RIVAL_SHARE * max(sums[column] for column in preferred)
    rivals = [column for column in sums if column in preferred or sums[column] >= minimum]
    if not any(names.is_exact_amount_name(sheet.names[column]) for column in preferred):
        # A much smaller column is a count, unless it has decimals as money does.
        samples = {c: _parse_sample(sheet.samples[c]).values() for c in others if c not in rivals}
        rivals += [c for c, values in samples.items() if not all(map(float.is_integer, values))]
    exact = [column for column in rivals if names.is_exact_amount_name(sheet.names[column])]
    return exact + sorted((c for c in rivals if c not in exact), key=sums.__getitem__, reverse=True)


def _rank_amount_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """The plausible columns, the likeliest first.

    A name that says just "loss" or "amount" is trusted. A narrower or vaguer one, such as "Legal
    costs" or "Value", is trusted only where the other numbers are much smaller integers.
    """
    header, samples = sheet.names, sheet.samples

    def is_numeric(column: int) -> bool:
        return not len(sheet) or compute_share(samples[column], is_number) >= 0.5

    named = [c for c in columns if names.is_amount_name(header[c])]
    named = [c for c in named if is_numeric(c) or _can_hold_amounts(header[c], samples[c])]
    exact = [c for c in named if names.is_exact_amount_name(header[c])]
    if any(map(is_numeric, exact)):  # then "Damage", over words such as "total", is a label
        labels = [c for c in exact if compute_share(samples[c], _is_word) > 0.5]
        named, exact = ([c for c in group if c not in labels] for group in (named, exact))
    if len(named) == 1 and exact and is_numeric(exact[0]) and not _is_ordinal(samples[exact[0]]):
        return exact
    numeric = [c for c in columns if names.can_be_amount_name(header[c]) and is_numeric(c)]
    numeric = [
        c
        for c in numeric
        if compute_share(samples[c], is_year) < 1 and not _has_numeric_dates(samples[c])
    ] or numeric
    money = [c for c in numeric if not _is_ordinal(samples[c])]
    vague = [
        c for c in money if names.is_vague_amount_name(header[c]) or parse_unit(header[c]).size
    ]
    ordinal = [c for c in named if _is_ordinal(samples[c])]
    if money and (ratings := [c for c in ordinal if names.can_be_rating_name(header[c])]):
        named, exact = ([c for c in group if c not in ratings] for group in (named, exact))
        if not named and not vague:
            return ratings + money
    if exact:
        # An exact name over ratings, or over cells that are not numbers, is not trusted alone.
        is_suspect = all(c in ordinal or not is_numeric(c) for c in exact)
        return _add_rivals(sheet, exact, named + vague * is_suspect)
    if preferred := named or vague:
        return _add_rivals(sheet, preferred, money)
    small = [c for c in numeric if c not in money and _can_be_small_amounts(header[c], samples[c])]
    numeric = sorted(small + money) if money else numeric
    headed = [c for c in numeric if c not in sheet.unnamed or (c in money and small)] or numeric
    return headed or (columns if len(header) == 1 and not names.is_date_name(header[0]) else [])


def find_amount_column(sheet: Sheet, reserved: Collection[int]) -> int:
    """The one column that holds the losses. The `reserved` columns have other roles."""
    columns = [column for column in sheet.used_columns if column not in reserved]
    candidates = _rank_amount_columns(sheet, columns)
    if len(candidates) > 1:
        problem = f"{sheet.format_location()}: the losses could be in any of"
        raise make_choice_error(problem, "amount", [sheet.names[c] for c in candidates])
    if not candidates:
        listed = ", ".join(quote_cell(sheet.names[c]) for c in columns[:_MAX_CANDIDATES]) or "none"
        message = (
            f"no column of amounts found among {listed}: set {format_key('amount')} to its name"
        )
        message += sheet.format_encoding_hint(sheet.names)
        numeric = [c for c in columns if compute_share(sheet.samples[c], is_number) >= 0.5]
        options = [sheet.names[column] for column in numeric[:_MAX_CANDIDATES]]
        raise AmbiguousInputError(f"{sheet.format_location()}: {message}", "amount", options)
    return candidates[0]


def list_date_columns(sheet: Sheet, columns: Collection[int]) -> Iterator[list[int]]:
    """Groups of `columns` that hold dates, the best-named group first."""
    header, samples = sheet.names, sheet.samples
    named = [c for c in columns if names.is_date_name(header[c]) and samples[c]]
    years = [c for c in named if names.is_year_name(header[c])]
    yield [c for c in named if normalize_name(header[c]) == "date"]
    yield [c for c in named if c not in years and compute_share(samples[c], is_date) >= 0.5]
    yield years
    # Twenty cells are enough to rule out most columns of a wide table.
    dated = [c for c in columns if any(map(is_non_numeric_date, [*samples[c].values()][:20]))]
    yield [c for c in dated if compute_share(samples[c], is_non_numeric_date) >= 0.5]


def find_date_columns(sheet: Sheet, reserved: Collection[int]) -> list[int]:
    """The columns that could date the losses. Full dates are preferred to years."""
    header, samples = sheet.names, sheet.samples
    columns = [column for column in sheet.used_columns if column not in reserved]
    groups = list(list_date_columns(sheet, columns))
    # A constant column is the date of the export, if another column varies.
    varying = [[c for c in group if len(set(samples[c].values())) > 1] for group in groups]
    groups = varying if any(varying) and len(sheet) >= 10 else groups
    fallback = [c for c in columns if len(header) == 2 and compute_share(samples[c], is_year) == 1]
    fallback = fallback or [c for c in columns if "date" in split_words(header[c]).split()]
    fallback = fallback or [c for c in columns if _has_numeric_dates(samples[c])]
    candidates = next(filter(None, groups), fallback)[:_MAX_CANDIDATES]

    def count_dates(column: int) -> float:
        return compute_share(samples[column], is_date) * len(samples[column])

    # A column with many empty cells competes with fuller ones, whatever their names.
    if candidates and (count := max(map(count_dates, candidates))) < 0.9 * len(sheet.sampled_rows):
        candidates += [c for group in groups for c in group if 0.9 * count_dates(c) > count]
    return list(dict.fromkeys(candidates))[:_MAX_CANDIDATES]
