"""Convert table entries to sheet values: unrounded numbers with formats that round them.

Each number format is derived from the entry's text, so a sheet shows the same digits as a page.
"""

import datetime
import math
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._html import format_entry, format_number, format_significant
from ...capital import Estimate
from ..pages.page import Link
from ..tables.entries import Numeric

NONE, MISSING, NO_ERROR = format_entry(None), "not available", "not known"
_NUMERIC_PLACEHOLDERS = (NONE, MISSING, NO_ERROR, format_number(math.inf), format_number(-math.inf))
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<integer>\d+(?:,\d{3})*)(?:\.(?P<decimals>\d+))?"
    r"(?P<power>e[-+]?\d+)?(?P<percent>%?)"
)
# A format cannot round to tens or hundreds, but each comma at its end drops three digits.
_SCALES = ("", "k", "m", "bn", "tn")


class Value(NamedTuple):
    """The content of a spreadsheet cell, its displayed text, and its number format if any."""

    content: str | float | datetime.date
    display: str
    number_format: str | None = None

    @property
    def is_numeric(self) -> bool:
        """Whether it is a number, or a placeholder for one."""
        return self.number_format is not None or self.content in _NUMERIC_PLACEHOLDERS


def make_text(content: str) -> Value:
    return Value(content, content)


def _find_rounding_exponent(value: float, token: re.Match[str]) -> int | None:
    """Return the power of ten to which `value` was rounded to give `token`, or None."""
    printed = float(token[0].replace(",", "").removesuffix("%"))
    value *= 100 if token["percent"] else 1
    finest = int((token["power"] or "e0")[1:]) - len(token["decimals"] or "")
    zeros = 0 if token["decimals"] else len(re.sub(r"^.*[1-9]|^0$|,", "", token["integer"]))
    exponents = range(finest, finest + zeros + 1)
    tolerance = 1e-15 * abs(value)
    matches = (p for p in exponents if abs(value - printed) <= 0.5001 * 10.0**p + tolerance)
    return next(matches, None)


def _build_number_format(value: float, token: re.Match[str], exponent: int) -> str:
    def format_decimals(count: int) -> str:
        return "." * (count > 0) + "0" * count

    if token["power"]:
        return f"0{format_decimals(len(token['decimals'] or ''))}E+00"
    integer = "0" if re.fullmatch(r"\d{4,}", token["integer"]) else "#,##0"
    if exponent < 3 or token["percent"]:
        return integer + format_decimals(-exponent) + token["percent"]
    scale = min((len(token["integer"].replace(",", "")) - 1) // 3, len(_SCALES) - 1)
    return f'{integer}{format_decimals(3 * scale - exponent)}{"," * scale}"{_SCALES[scale]}"'


def _round_to_tens(value: Value) -> Value:
    """A format cannot round 407 to 410, but it can show "410" for whatever lies from 405 to 415."""
    token = _NUMBER.fullmatch(value.display)
    if token is None or token[0] != token["integer"] or not isinstance(value.content, float):
        return value
    if not (exponent := _find_rounding_exponent(value.content, token)) or value.content >= 1e6:
        return value
    printed, half = int(token[0].replace(",", "")), 10**exponent // 2
    # With no separator, which would read as a decimal mark in half of Europe.
    code = f'[<{printed - half}]0;[<={printed + half}]"{printed}";0'
    return value._replace(number_format=code)


def _quote_affix(affix: str) -> str:
    return '"' + affix.replace('"', "'") + '"' if affix else ""


def _convert_number(value: float, template: str, keep_affixes: bool = False) -> Value:
    """Derive the number format from `template`, with the text around it if `keep_affixes`."""
    if math.isnan(value):
        return make_text(MISSING)
    if math.isinf(value):
        return make_text(format_number(value))
    for source in (template, format_significant(value, 2)):
        for token in _NUMBER.finditer(source):
            if (exponent := _find_rounding_exponent(value, token)) is None:
                continue
            affixes = source[: token.start()], source[token.end() :]
            before, after = affixes if keep_affixes and max(map(len, affixes)) < 30 else ("", "")
            prefix = _quote_affix(before)
            code = _build_number_format(value, token, exponent) + _quote_affix(after)
            if token["sign"] == "+":
                code = f"+{code};{prefix}-{code};{prefix}{code}"
            return Value(float(value), before + token[0] + after, prefix + code)
    return Value(float(value), repr(value), "General")


def _unwrap_entry(entry: Any) -> Any:
    return entry.value if isinstance(entry, Numeric) else entry


def convert_entry(entry: Any) -> list[Value]:
    """Return one value; two for an estimate with its error, or for the bounds of an interval."""
    if entry is None:
        return [make_text(NONE)]
    if isinstance(entry, Link):
        return [make_text(entry.text)]
    value = _unwrap_entry(entry)
    if isinstance(value, bool):
        return [make_text("yes" if value else "no")]
    if isinstance(value, datetime.date):
        day = value.isoformat()
        return [Value(value, day, "yyyy-mm-dd") if value.year > 1900 else make_text(day)]
    if not isinstance(value, Estimate | tuple | numbers.Real):
        return [make_text(str(value))]
    template = entry.template if isinstance(entry, Numeric) else format_entry(entry)
    if isinstance(value, tuple):
        return [_convert_number(bound, template) for bound in value]
    if not isinstance(value, Estimate):
        return [_convert_number(float(value), template, keep_affixes=True)]
    value_text, _, error_text = template.partition(" ± ")
    error = make_text(NO_ERROR)
    if not math.isnan(value.se):
        error_text = error_text or format_entry(value).partition(" ± ")[2]
        error = _convert_number(value.se, error_text, keep_affixes=True)
    return [_convert_number(value.value, value_text, keep_affixes=True), error]


def _expand_title(title: str, entries: Sequence[Any]) -> list[str]:
    kinds = {type(_unwrap_entry(entry)) for entry in entries}
    if tuple in kinds and Estimate in kinds:
        return [f"{title}, value or low end", "Standard error, or high end"]
    if tuple in kinds:
        return [f"{title}, low", f"{title}, high"]
    return [title, "± std. error"] if Estimate in kinds else [title]


def convert_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], round_to_tens: bool = False
) -> tuple[list[str], list[list[Value]]]:
    """Split standard errors and interval bounds into separate columns.

    `round_to_tens` needs one number format per value, and Excel limits their number.
    """
    titles = [
        _expand_title(title, [row[index] for row in rows]) for index, title in enumerate(header)
    ]

    def convert_row(row: Sequence[Any]) -> Iterator[Value]:
        for entry, columns in zip(row, titles, strict=True):
            values = [_round_to_tens(x) if round_to_tens else x for x in convert_entry(entry)]
            yield from values + [make_text(NONE * (entry is None))] * (len(columns) - len(values))

    expanded_header = [title for columns in titles for title in columns]
    return expanded_header, [list(convert_row(row)) for row in rows]
