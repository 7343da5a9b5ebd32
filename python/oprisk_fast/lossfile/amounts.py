"""Amounts as people write them: decimal commas, grouped thousands, currency signs, 25K."""

import math
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._checks import FloatArray
from .._names import normalize_name, normalize_whitespace
from .column import Codes, Column, Mask, TextBuffer
from .money_units import CURRENCY, MULTIPLE, get_exponent, normalize_currency

_FORMATTED = re.compile(
    rf"(?P<open>[-+(]?) ?(?P<before>{CURRENCY})? ?(?P<sign>[-+(]?) ?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?(?:[.,](?!-))?)(?P<exponent>e[-+]?\d+)?(?:[.,]--?)?"
    rf"(?: ?(?P<suffix>{MULTIPLE})\.?)?? ?(?P<close>[-)]?) ?(?P<after>{CURRENCY})?\)?",
    re.IGNORECASE,
)
_PUNCTUATION = str.maketrans("−–—’‘`", "---'''")
_PLAIN = re.compile(r"[0-9]+(\.[0-9]+)?")
_FLOAT_SHAPE = re.compile(r"-?1+\.1+(?:[eE][-+]?1+)?")
_TO_SHAPE = str.maketrans("0123456789", "1" * 10)
# An integer of this many digits, and a power of ten up to as many, is exact in a double.
_EXACT_DIGITS = 15
_MAX_LENGTH = 400


def _compile_number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Groups of three digits, or the Indian groups of two before a last one of three."""
    grouped = rf"[1-9]\d{{0,2}}([{group}' ])(?:(?:\d{{3}}\1)*|(?:\d\d\1)+)\d{{3}}"
    return re.compile(rf"(?:\d*|{grouped})(?:[{decimal}]\d*)?")


_WITH_POINT, _WITH_COMMA = _compile_number_pattern(".", ","), _compile_number_pattern(",", ".")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ",' "), str.maketrans(",", ".", ".' ")


class ParsedAmount(NamedTuple):
    """A cell's value with a decimal point and with a decimal comma; NaN where it has none."""

    point: float
    comma: float
    currency: str = ""
    suffixed: bool = False


_NOT_A_NUMBER = ParsedAmount(math.nan, math.nan)


def parse_amount(cell: Any) -> ParsedAmount:
    if not isinstance(cell, str):
        is_native = isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)
        return ParsedAmount(float(cell), float(cell)) if is_native else _NOT_A_NUMBER
    if len(cell) >= _MAX_LENGTH:
        return _NOT_A_NUMBER
    if (plain := _PLAIN.fullmatch(cell)) and len(plain[1] or "") != 4:
        return ParsedAmount(float(cell), math.nan if plain[1] else float(cell))
    text = normalize_whitespace(cell).translate(_PUNCTUATION).removeprefix("'")
    # NFKC turns full-width digits into ASCII, but would also turn a superscript into a digit.
    if not text.isascii() and not any(c.isdigit() and not c.isdecimal() for c in text):
        text = unicodedata.normalize("NFKC", text)
    match = _FORMATTED.fullmatch(text)
    if match is None or (match["suffix"] and match["exponent"]):
        return _NOT_A_NUMBER
    digits, exponent = match["digits"], match["exponent"] or ""
    sign = -1 if (match["open"] + match["sign"] + match["close"]).strip("+") else 1
    power = f"e{get_exponent(match)}" if match["suffix"] else exponent
    point = comma = math.nan
    if _WITH_POINT.fullmatch(digits) and not (exponent and "," in digits):
        point = sign * float(digits.translate(_FROM_POINT) + power)
    if _WITH_COMMA.fullmatch(digits) and not (exponent and "." in digits):
        comma = sign * float(digits.translate(_FROM_COMMA) + power)
    currency = normalize_currency(match["before"] or match["after"] or "")
    return ParsedAmount(point, comma, currency, bool(match["suffix"]))


def is_number(cell: Any) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if isinstance(cell, str) and _PLAIN.fullmatch(cell):
        return len(cell) < _MAX_LENGTH
    point, comma, *_ = parse_amount(cell)
    return not (math.isnan(point) and math.isnan(comma))


@dataclass(frozen=True)
class Amounts:
    """A column parsed with one `decimal` mark. `values` is NaN where a cell is no such number.

    `is_mark_known` if the mark was specified or some cell proves it. Otherwise `ambiguous` flags
    the cells, such as 1,234, whose value depends on it. `currency_codes` index `currency_names`,
    whose entry 0 is "" for no sign.
    """

    values: FloatArray
    decimal: str
    is_mark_known: bool
    ambiguous: Mask
    suffixed: Mask
    currency_codes: Any
    currency_names: list[str]


type _ParsedColumn = tuple[FloatArray, FloatArray, Codes, list[ParsedAmount]]
"""Each row's values with either mark, and its index into a list that has its sign and suffix."""


def _derive_shape_rule(shape: str, parsed: ParsedAmount) -> tuple[float, float, float]:
    """How to parse all cells of one `shape`, which is a cell with each digit replaced by 1.

    Returns the signed factor on the integer that the digits form, for a decimal point and for a
    decimal comma, and the minimum integer for which those factors hold.
    """
    digit_count = shape.count("1")
    if shape.isascii() and not digit_count:
        return math.nan, math.nan, 0
    has_other_digits = any(c.isnumeric() and c != "1" for c in shape)
    has_exponent = re.search("e[-+]?1", normalize_name(shape).translate(_PUNCTUATION))
    if has_other_digits or has_exponent or not 0 < digit_count <= _EXACT_DIGITS:
        return math.nan, math.nan, math.inf
    point, comma = (float(f"{value / int('1' * digit_count):.0e}") for value in parsed[:2])
    # The comma of 1,234 may group thousands, but that of 0,234 may not.
    with_zero = parse_amount(shape.replace("1", "0", 1))
    is_same = list(map(math.isnan, with_zero[:2])) == list(map(math.isnan, (point, comma)))
    return point, comma, 0 if is_same else 10 ** (digit_count - 1)


def _parse_by_cell(column: Column) -> _ParsedColumn:
    codes, distinct = column.factorize()
    parsed = list(map(parse_amount, distinct.to_list()))
    point, comma = (np.array([amount[mark] for amount in parsed])[codes] for mark in (0, 1))
    return point, comma, codes, parsed


def _parse_by_shape(column: Column) -> _ParsedColumn:
    """A column of text has few shapes, so `parse_amount` runs once for each shape."""
    codes, distinct = column.factorize(by_shape=True)
    shapes = [cell.translate(_TO_SHAPE) for cell in distinct.to_list()]
    parsed = list(map(parse_amount, shapes))
    rules = list(map(_derive_shape_rule, shapes, parsed, strict=True))
    *factors, minimum = np.array(rules).reshape(-1, 3).T
    digits = column.parse_digits()
    # 0.1 is not exact in binary, so the digits are divided by 10 instead.
    point, comma = (digits / np.where(abs(f) < 1, np.rint(1 / f), 1).take(codes) for f in factors)
    for values, factor in zip((point, comma), factors, strict=True):
        values *= np.where(abs(factor) < 1, 1, factor).take(codes)
    irregular = digits < minimum[codes]
    if not irregular.any():
        return point, comma, codes, parsed
    pairs = zip(shapes, parsed, strict=True)
    is_float = np.array([bool(_FLOAT_SHAPE.fullmatch(s)) and math.isnan(p.comma) for s, p in pairs])
    rows = np.flatnonzero(irregular & is_float[codes])
    for chunk in np.split(rows, range(2**16, len(rows), 2**16)):
        point[chunk] = list(map(float, column.take(chunk).to_list()))
    rows = np.flatnonzero(irregular & ~is_float[codes])
    point[rows], comma[rows], cell_codes, parsed_cells = _parse_by_cell(column.take(rows))
    codes[rows] = cell_codes + len(parsed)
    return point, comma, codes, parsed + parsed_cells


def parse_amounts(column: Column, decimal: str | None) -> Amounts:
    """Parse a column with the `decimal` mark, or else with the one that more of its cells prove."""
    if isinstance(column.values, TextBuffer):
        point, comma, codes, parsed = _parse_by_shape(column)
    elif column.values.dtype == object:
        point, comma, codes, parsed = _parse_by_cell(column)
    else:
        point = comma = column.values[column.index]
        codes, parsed = np.zeros(len(column), np.int32), [_NOT_A_NUMBER]
    no_point, no_comma = np.isnan(point), np.isnan(comma)
    point_count, comma_count = np.sum(no_comma & ~no_point), np.sum(no_point & ~no_comma)
    is_mark_known = decimal is not None or bool(point_count + comma_count)
    decimal = decimal or ("," if comma_count > point_count else ".")
    names = {"": 0}
    currency_codes = [names.setdefault(amount.currency, len(names)) for amount in parsed]
    return Amounts(
        point if decimal == "." else comma,
        decimal,
        is_mark_known,
        (point != comma) & ~no_point & (not is_mark_known),
        np.array([amount.suffixed for amount in parsed], bool)[codes],
        np.array(currency_codes, np.uint8)[codes],
        list(names),
    )


def strip_percent_signs(cells: list[Any]) -> tuple[list[Any], Mask]:
    """The cells without a trailing %, and which of them had one."""
    has_sign = np.array([isinstance(cell, str) and cell.endswith("%") for cell in cells], bool)
    return [c[:-1] if strip else c for c, strip in zip(cells, has_sign, strict=True)], has_sign
