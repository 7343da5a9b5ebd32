"""Figures and tables as HTML, for notebooks and reports. Text is always escaped."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

# Control characters, line separators, bidirectional marks and surrogates.
_CONTROL_CHARACTERS = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def escape_controls(string: str, keep: str = "") -> str:
    """`string` with control and bidirectional characters escaped, except those in `keep`."""
    return _CONTROL_CHARACTERS.sub(lambda m: m[0] if m[0] in keep else ascii(m[0])[1:-1], string)


def format_number(value: float, digits: int = 5) -> str:
    """`value` to `digits` significant digits, with thousands separators; never "inf" or "nan"."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "infinite" if value > 0 else "−infinite"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def format_significant(value: float, digits: int) -> str:
    """As `format_number`, but also rounding the integer part to `digits` digits."""
    return format_number(float(f"{value:.{digits}g}"), max(digits, 5))


def format_distinct(value: float, other: float, digits: int = 3) -> str:
    """`value` to at least `digits` significant digits, and to enough to differ from `other`."""
    while digits < 17 and value != other and f"{value:.{digits}g}" == f"{other:.{digits}g}":
        digits += 1
    return f"{value:.{digits}g}"


def choose_digits(low: float, high: float) -> int:
    """The significant digits to show for an estimate in [low, high]: 2 to 6, more if narrower."""
    if not 0 < high - low < math.inf:
        return 5 if high == low else 2
    return min(max(2, math.ceil(math.log10(high / (high - low)) + 1.3)), 6)


def format_with_error(value: float, se: float) -> str:
    """`value` ± `se`, rounded to the second digit of `se`, with at most 12 significant digits."""
    magnitude = math.floor(math.log10(max(abs(value), se)))
    exponent = max(int(f"{se:.1e}".partition("e")[2]) - 1, magnitude - 11)
    if not -5 < magnitude < 15:
        return f"{value:.{magnitude - exponent}e} ± {se:.1e}"
    texts = [f"{round(x, -exponent) + 0.0:,.{max(-exponent, 0)}f}" for x in (value, se)]
    return f"{texts[0]} ± {texts[1] if se >= 10.0**exponent else f'{se:.1e}'}"


def format_entry(entry: Any) -> str:
    """A table entry as plain text. An estimate reads "value ± standard error".

    An estimate with an unknown error gets three digits; one with an error of 0 is exact.
    """
    if entry is None:
        return "–"
    if isinstance(entry, str):
        return entry
    if not hasattr(entry, "se"):
        return format_number(entry)
    if math.isfinite(entry.value) and 0 < entry.se < math.inf:
        return format_with_error(entry.value, entry.se)
    return format_number(entry.value) if entry.se == 0 else format_significant(entry.value, 3)


def _escape_entry(entry: Any) -> str:
    return escape(escape_controls(format_entry(entry)))


def render_table(
    caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]], notes: Iterable[str] = ()
) -> str:
    """A table of text, numbers and estimates, with a list of `notes` under it."""

    def render_row(tag: str, entries: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escape_entry(e)}</{tag}>" for e in entries) + "</tr>"

    body = "".join(render_row("td", row) for row in rows)
    items = "".join(f"<li>{_escape_entry(note)}</li>" for note in notes)
    # The two classes stop a notebook from typesetting a name such as $x$ as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<table><caption>{_escape_entry(caption)}</caption>"
        f"<thead>{render_row('th', header)}</thead><tbody>{body}</tbody></table>"
        + (f"<ul>{items}</ul>" if items else "")
        + "</div>"
    )
