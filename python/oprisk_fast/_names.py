"""Normalization of names and labels for comparison."""

import functools
import re
import unicodedata
from typing import Any, Literal

_INVISIBLE = re.compile(r"[\x00\u200b\u200e\u200f\ufeff]")
_INTEGRAL_DECIMAL = re.compile(r"^(\d+)\.0+$")


def _normalize_unicode(form: Literal["NFC", "NFKC"], text: str) -> str:
    """Skip texts over 1,000 characters: reordering combining marks takes quadratic time."""
    return unicodedata.normalize(form, text) if len(text) <= 1000 else text


def normalize_whitespace(value: Any) -> str:
    """A cell as text on one line, without invisible characters; 3.0 in a workbook is "3"."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if (text := str(value)).isascii() and "\0" not in text:
        return " ".join(text.split())
    return " ".join(_normalize_unicode("NFC", _INVISIBLE.sub("", text)).split())


def normalize_name(value: Any) -> str:
    """The comparison key of a name: NFKC, case-folded, and with "3.0" as "3"."""
    text = _normalize_unicode("NFKC", normalize_whitespace(value)).casefold()
    return _INTEGRAL_DECIMAL.sub(r"\1", text) if text.endswith("0") and "." in text else text


@functools.lru_cache(2**15)
def _split_text(text: str) -> str:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[a-z]{3})(?=[0-9])", " ", normalize_whitespace(text))
    return re.sub(r"[-_.]", " ", normalize_name(spaced))


def split_words(name: Any) -> str:
    """A name as lower-case words between spaces: GrossLoss and gross_loss give "gross loss"."""
    return _split_text(name[:500] if isinstance(name, str) else normalize_whitespace(name))
