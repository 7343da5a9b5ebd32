"""Table entries that display as text and keep their numeric value for a workbook.

An entry is text, None, a number, a date, an `Estimate` or a `Numeric`. A number that is converted
to a plain string would reach Excel as text.
"""

import math
from typing import Any, Self

from ..._html import choose_digits, format_entry, format_significant
from ...capital import Estimate, Range, Uncertainty
from ...capital.uncertainty.ranges import method_of

type Rows = tuple[list[str], list[list[Any]]]  # header, rows of entries
type Captioned = tuple[str, list[str], list[list[Any]]]  # caption, header, rows of entries
CONFIDENCE_INTERVAL, CREDIBLE_INTERVAL = "95% confidence interval", "95% credible interval"


def get_interval_label(uncertainty: Uncertainty | None, cell: str | None = None) -> str:
    """Name the interval of the total or of `cell`: credible, unless a fit contributes to it."""
    methods = set(((uncertainty and method_of(uncertainty, cell)) or "").split(" + "))
    return CREDIBLE_INTERVAL if methods <= {"posterior", "error factors"} else CONFIDENCE_INTERVAL


class Numeric(str):
    """The text of a `value`: a number, an `Estimate`, or the two bounds of an interval.

    A workbook holds the value, and shows it with the digits, the sign and the affixes
    that the text has, as in `Numeric(f"{change:+.1%}", change)` or `Numeric("12 years", 12.3)`.
    If the text does not contain the value, the number format is derived from `template`.
    """

    value: Any
    template: str

    def __new__(cls, display: str, value: Any, template: str | None = None) -> Self:
        entry = super().__new__(cls, display)
        entry.value, entry.template = value, template or str(display)
        return entry


def format_level(probability: float) -> Numeric:
    """Format a level or another specified probability as a percentage, without rounding."""
    return Numeric(f"{100 * probability:.10g}%", probability)


def format_digits(value: float, digits: int, suffix: str = "") -> Numeric:
    """Format `value` to `digits` significant digits, with `suffix` if it is finite."""
    return Numeric(format_significant(value, digits) + suffix * math.isfinite(value), value)


def format_percent(value: float | None, decimals: int = 1, sign: str = "") -> Numeric | None:
    """Format a fraction as a percentage; with `sign` "+", as a signed change."""
    if value is None or not math.isfinite(value):
        return None
    return Numeric(f"{value:{sign}z,.{decimals}%}", value)


def format_value(estimate: Estimate, value: float | None = None) -> Numeric:
    """Format `estimate`, or `value` if set, to the digits that its standard error supports."""
    display = format_entry(Estimate(estimate.value if value is None else value, estimate.se))
    return Numeric(display.partition(" ± ")[0], estimate if value is None else value)


def format_coarse(estimate: Estimate) -> Numeric:
    """Format to three digits, or to two if the standard error exceeds a tenth of the value."""
    return format_digits(estimate.value, 2 if abs(estimate.value) < 10 * estimate.se else 3)


def format_within(value: float, bounds: Range) -> Numeric:
    """Format `value` to the digits that the width of `bounds` supports."""
    return format_digits(value, choose_digits(bounds.low, bounds.high))


def format_bounds(bounds: Range | None) -> Numeric | None:
    return None if bounds is None else Numeric(str(bounds), (bounds.low, bounds.high))


def format_interval(low: float, high: float) -> str:
    """Format to three digits, or to as many as distinguish `low` from `high`."""
    if not math.isfinite(low):
        return ""
    dash = "–" if low >= 0 and math.isfinite(high) else " to "
    magnitude = max(abs(low), abs(high))
    digits = max(choose_digits(magnitude - (high - low), magnitude), 3)
    return Numeric(
        f"{format_significant(low, digits)}{dash}{format_significant(high, digits)}", (low, high)
    )
