"""Checks of exchange rates and price indices."""

import datetime
import math
from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..questions import ask_question, format_key
from ..reconciliation import LossesBuilder

# The order of magnitude of each currency's units per US dollar. Only ratios above 3 are used.
_UNITS_PER_DOLLAR = {
    "USD": 1, "EUR": 1, "GBP": 0.7, "CHF": 1, "CAD": 1.3, "AUD": 1.4, "SGD": 1.4, "PLN": 4,
    "DKK": 6.5, "CNY": 7, "HKD": 7.8, "NOK": 9, "SEK": 9, "ZAR": 15, "MXN": 18, "CZK": 22,
    "INR": 70, "JPY": 120, "HUF": 300, "KRW": 1200, "IDR": 14000,
}  # fmt: skip
# A base year may lie this far before the first loss, or after both the last loss and today.
_MAX_YEARS_BEFORE, _MAX_YEARS_AFTER = 10, 5


def check_exchange_rates(
    builder: LossesBuilder, names: list[str], codes: Any, rates: FloatArray
) -> None:
    """Banks quote 160 yen to the euro, but the amounts are multiplied by their `rates`."""
    thresholds = builder.columns.get("threshold", rates[:0])
    if len(thresholds) and 0 < thresholds.min() == thresholds.max() and np.ptp(rates):
        ask_question(
            "currency",
            f"the threshold is {thresholds[0]:,.12g} in every currency, and is converted like the "
            f"amounts: if it is converted already, set {format_key('threshold')} to that number",
            "threshold",
        )
    positive = np.flatnonzero(builder.amounts[:10_000] > 0)
    codes, log_rates = codes[positive], np.log(rates[positive])
    converted, is_base = np.log(builder.amounts[positive]) + log_rates, log_rates == 0
    assert builder.options.currency is not None
    bases = [code.upper() for code, rate in builder.options.currency.rates.items() if rate == 1]
    base = next(iter([*(names[code] for code in codes[is_base][:1]), *bases]), "")
    for code in np.unique(codes[~is_base]):
        log_rate, name = np.median(log_rates[codes == code]), names[code]
        if name in _UNITS_PER_DOLLAR and base in _UNITS_PER_DOLLAR:
            expected = math.log(_UNITS_PER_DOLLAR[base] / _UNITS_PER_DOLLAR[name])
            is_inverted = abs(expected) > math.log(3) and abs(log_rate + expected) < math.log(2)
            if not is_inverted and abs(log_rate - expected) > math.log(8):
                text = f"the rate of {name}, {math.exp(log_rate):.6g}, must be that of one unit"
                ask_question(
                    "likely-slip",
                    f"{text}, which is about {math.exp(expected):.1g} {base}",
                    "currency",
                )
        elif min(is_base.sum(), np.sum(codes == code)) >= 5:
            gap = np.median(converted[codes == code]) - np.median(converted[is_base])
            is_inverted = abs(gap) > math.log(30) and abs(gap - 2 * log_rate) < abs(gap) / 2
        else:
            continue
        if is_inverted:
            ask_question(
                "likely-slip",
                f"{format_key('currency')}: amounts in {name} are multiplied by their rate, "
                f"{math.exp(log_rate):.6g}, which seems inverted: "
                f"is {math.exp(-log_rate):.4g} meant?",
                "currency",
            )


def check_price_levels(source: str, values: FloatArray, is_inflation: bool) -> None:
    """`values` are in the order of their years: percentages if `is_inflation`, or else levels."""
    if is_inflation:
        if abs(values).max() < 0.25:
            text = f"{source} has no rate above 0.25%: if 0.02 means 2%, write 2 instead"
            ask_question("unit", text, "index")
        return
    # Yearly rates are small numbers that jump by more than prices ever do.
    changes = np.diff(np.log(values))
    if (changes < math.log(0.7)).any() or (values.max() < 20 and (abs(changes) > 0.2).any()):
        ask_question(
            "likely-slip",
            f"{source} changes by {math.expm1(changes[abs(changes).argmax()]):+.0%} between rows: "
            "it must hold price levels on one base, such as 100, 102.5, 104; for rates of "
            "inflation, add % to the column's header",
            "index",
        )


def check_base_year(builder: LossesBuilder, base_year: int, factors: FloatArray) -> None:
    """Old losses are rightly indexed to the present, so that year is never too far."""
    table, observation = builder.table, builder.observation
    years = table.compute_once(
        ("years", observation.column),
        lambda: np.unique(observation.get_fiscal_years(table.observed)),
    )
    latest = max(int(years[-1]), datetime.date.today().year)
    if not years[0] - _MAX_YEARS_BEFORE <= base_year <= latest + _MAX_YEARS_AFTER:
        ask_question(
            "likely-slip",
            f"the index leads to the year {base_year}, far from the file's {years[0]} to "
            f"{years[-1]}, and multiplies a typical loss by {np.median(factors):,.3g}: "
            "correct index.to",
            "index",
        )
