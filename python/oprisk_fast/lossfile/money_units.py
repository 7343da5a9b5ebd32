"""Currencies and multiples, as in "Loss (EUR m)"."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._checks import FloatArray
from .._names import normalize_name, split_words

_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DEM DKK EGP EUR GBP HKD HRK HUF IDR ILS INR ISK "
    "JPY KES KRW KWD MAD MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB "
    "TRY TWD UAH USD VND ZAR"
)
CURRENCY = (
    rf"(?:{_CODES.replace(' ', '|')}|(?:US|HK|NZ|AU|CA|[ACRS])?\$|[£¥\u20a0-\u20c0฿円元원]"
    r"|euros?|[dns]?kr\.?|s?fr\.?|rs\.?|zł|kč|ft|lei|руб\.?)"
)
_SYNONYMS = {
    "€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "US$": "USD", "FR": "CHF", "SFR": "CHF",
    "₹": "INR", "RS": "INR", "ZŁ": "PLN", "KČ": "CZK", "A$": "AUD", "AU$": "AUD", "C$": "CAD",
    "CA$": "CAD", "HK$": "HKD", "NZ$": "NZD", "R$": "BRL", "S$": "SGD", "円": "JPY", "RMB": "CNY",
    "DKR": "DKK", "NKR": "NOK", "SKR": "SEK", "₩": "KRW", "원": "KRW", "฿": "THB", "FT": "HUF",
    "LEI": "RON", "РУБ": "RUB", "₽": "RUB", "₺": "TRY", "₪": "ILS", "₦": "NGN", "₴": "UAH",
    "₫": "VND", "₱": "PHP",
}  # fmt: skip
_SHARED_SIGNS = {
    "$": "ARS AUD BRL CAD CLP COP HKD MXN NZD SGD TWD USD",
    "¥": "JPY CNY",
    "元": "HKD TWD CNY",
    "KR": "DKK ISK NOK SEK",
}
_WORDS_BY_EXPONENT = {
    3: "k|thousands?|tsd|tausend|t(?=eur|€|chf|usd)",
    5: "lakhs?",
    6: "m|mm|mn|mln|mio|mill|millions?|millionen|millones|milioni|miljoen",
    7: "crores?",
    9: "b|bn|bln|billions?|mrd|mld|milliards?|milliarden?",
}
MULTIPLE = "|".join(f"(?P<e{exponent}>{words})" for exponent, words in _WORDS_BY_EXPONENT.items())
_THOUSANDS = r"(?:x? ?1[,' ]?|')?000'?s?|miles|migliaia|milliers|milhares|duizend\w*|tys"
_UNIT = re.compile(
    rf"(?<![\w',])(?<!\d )(?P<before>{CURRENCY})? ?"
    rf"(?:{MULTIPLE}|(?P<thousands>{_THOUSANDS})|(?P<cents>cents?))?(?P<after>{CURRENCY})?(?!\w)",
    re.IGNORECASE,
)
_COMPARISON = re.compile(r"(?:over|above|from|[<>≥≤])\D{0,6}\d[\d,' ]*\w*|\b(?:19|20)\d\d\b")


class Unit(NamedTuple):
    """`multiple` is 1e6 for millions. Either field is None where it is not stated."""

    multiple: float | None = None
    currency: str | None = None

    @property
    def size(self) -> float | None:
        """The currency units in one of this unit. A currency alone states a size of 1."""
        return self.multiple or (1.0 if self.currency else None)


def get_exponent(match: re.Match[str]) -> int | None:
    """The power of ten that `MULTIPLE` matched."""
    return next((exponent for exponent in _WORDS_BY_EXPONENT if match[f"e{exponent}"]), None)


def parse_unit(text: Any, *, whole_text: bool = False) -> Unit:
    """The unit that a header names. With `whole_text`, the text must hold nothing else."""
    words = _COMPARISON.sub("", re.sub("\\bd['’]", "", split_words(text)[:200]).replace("’", "'"))
    # A cell that reads "€1,000" is an amount, though in a header that is a unit.
    if whole_text and (
        "1" in words or re.search(r"\w", re.sub(r"\b(?:in|of)\b", "", _UNIT.sub("", words)))
    ):
        return Unit()
    matches = list(_UNIT.finditer(words))
    signs = (match[side] for match in matches for side in ("before", "after") if match[side])
    # "FR" and "KR" are more often countries than francs and crowns.
    currencies = {normalize_currency(s) for s in signs if not re.fullmatch("[a-z]{2}", s)}
    # Without a currency, "(b)" is more likely a footnote mark than billions.
    exponents = {
        3 if match["thousands"] else -2 if match["cents"] else get_exponent(match)
        for match in matches
        if currencies or match[0].strip() != "b"
    }
    multiples = [10.0**exponent for exponent in exponents if exponent]
    # An unknown word beside the currency may be a multiple, so whole units are not certain.
    brackets = (
        _UNIT.sub("", text)
        for text in re.findall(r"[(\[](.*?)[)\]]", words)
        if any(m[0].strip() for m in _UNIT.finditer(text))
    )
    if not multiples and any(
        re.search(r"\b(?!(?:in|gross|net)\b)[^\W\d]", text) for text in brackets
    ):
        return Unit()
    return Unit(
        multiples[0] if len(multiples) == 1 else None,
        currencies.pop() if len(currencies) == 1 else None,
    )


def compute_conversion(source: Unit, target: Unit, amounts: FloatArray) -> float:
    """The factor from the `source` to the `target` unit, or 1 where that is not certain.

    Amounts in millions are often headed just "EUR", so a currency alone is not trusted where
    the median of the `amounts` is below 100.
    """
    if not source.size or not target.size or source.size == target.size:
        return 1.0
    if not source.multiple and 2 * np.sum(abs(amounts) >= 100) < np.sum(abs(amounts) > 0):
        return 1.0
    return source.size / target.size


def normalize_currency(text: Any) -> str:
    """One spelling for a currency's code, sign and name. A shared sign, such as $, stays a sign."""
    return _SYNONYMS.get(code := normalize_name(text).upper().rstrip("."), code)


def is_currency_code(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) == 3 and cell in _CODES.split()


def are_different_currencies(*names: str | None) -> bool:
    """Whether no currency has all these normalized names. Unknown names are ignored."""
    known = [name for name in names if name in _SHARED_SIGNS or is_currency_code(name)]
    meanings = [set(_SHARED_SIGNS.get(name, name).split()) for name in known if name]
    return bool(meanings) and not set.intersection(*meanings)
