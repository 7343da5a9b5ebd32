"""What a column's name says about its content."""

import re
from typing import Any

from .._names import split_words
from .money_units import CURRENCY, MULTIPLE

_AMOUNT = re.compile(
    r"\b(?:loss(?:es)?|amounts?|amt|gross|severity|claims?|damages?|costs?|brutto"
    r"|\w*schaden|\w*verlust"
    r"|\w*betrag|\w*höhe|\w*summe|montant|perte|importe?|importo|monto|p[eé]rdida|perdita|bedrag"
    r"|schade|beløb|belopp|kwota|сумма|(?:loss|gross|net)(?:amount|loss)"
    r"|financial impact)\b"
)
# "Costs" alone may be a court's costs beside a fine, so it does not name the loss outright.
_NEUTRAL_WORD = re.compile(
    rf"(?!costs)(?:{_AMOUNT.pattern}|net|total|value|size|event|operational|{CURRENCY}|{MULTIPLE}|\W+)",
    re.I,
)
_VAGUE_AMOUNT = re.compile(rf"\b(?:value|size|net|wert|valor|impact)\b|^{CURRENCY}$", re.IGNORECASE)
_YEAR = re.compile(r"\b(?:year|yr|fy|\w*jahr|ann[ée]e|año|anno|jaar|år|rok|год)\b")
_DATE = re.compile(
    r"\b(?:date\w*|(?:loss|event)date|\w*datum|dato|data|fecha|day|month|quarter|period|time"
    r"|timestamp|occurred|discovered|booked|when|monat|дата)\b"
)
_IDENTIFIER = re.compile(r"\b(?:id|no|nr|num|number|ref|reference|index|row|code|count)\b|#")
_NOT_AMOUNT = re.compile(
    rf"{_IDENTIFIER.pattern}|\b(?:type|category|class|line|unit|status|description|currency"
    r"|recover\w+|insur\w+|versicherung\w*|threshold|limit|deductible|firm|bank)\b"
)
_EVENT_ID = re.compile(
    r"(?:\w+ ){0,3}(?:event|loss|incident|case|claim|ereignis|schaden)s? ?"
    r"(?:id|ref|reference|no|nr|number|nummer|key|#)|id|ref|reference"
)
_CURRENCY = re.compile(r"\b(?:currency|ccy|curr?|\w*währung\w*|devise|valuta|moneda|divisa)\b")
_QUALIFIER = re.compile(r"[(\[]| (?:in|per|at|before|after|net of|gross of) ")
_RATING = re.compile(r"\b(?:severity|impact|claims?|losses|rating|score|level|grade|band|flag)\b")


def get_subject(name: Any) -> str:
    """A name without its qualifiers: "loss" for "Loss (at year end)" or "Loss in EUR"."""
    return _QUALIFIER.split(words := split_words(name), 1)[0] or words


def is_year_name(name: Any) -> bool:
    return bool(_YEAR.search(get_subject(name)))


def is_date_name(name: Any) -> bool:
    """Whether the name is that of dates or of years."""
    return is_year_name(name) or bool(_DATE.search(get_subject(name)))


def is_amount_name(name: Any) -> bool:
    subject = get_subject(name)
    if not _AMOUNT.search(subject) or _NOT_AMOUNT.search(subject):
        return False
    return not is_date_name(name) or "data" in subject.split()


def is_exact_amount_name(name: Any) -> bool:
    """Whether no word narrows the name: true of "Gross loss", and false of "Tax amount"."""
    words = get_subject(name).replace("financial impact", "loss").split()
    return is_amount_name(name) and all(map(_NEUTRAL_WORD.fullmatch, words))


def is_vague_amount_name(name: Any) -> bool:
    """Whether the name suits a sum of money without saying which, as "Value" does."""
    return bool(_VAGUE_AMOUNT.search(split_words(name)))


def can_be_amount_name(name: Any) -> bool:
    """True of unknown names. "Loss class" passes too, since "Loss above deductible" must."""
    words = split_words(name)
    if is_date_name(name) or _IDENTIFIER.search(words):
        return False
    return bool(_AMOUNT.search(words)) or not _NOT_AMOUNT.search(words)


def can_be_rating_name(name: Any) -> bool:
    return bool(_RATING.search(split_words(name)))


def is_net_name(name: Any) -> bool:
    return bool(
        re.search(r"\bnet(?:to\w*|te|loss|amount)?\b|\bafter (?:insur|recov)", split_words(name))
    )


def is_currency_name(name: Any) -> bool:
    return bool(_CURRENCY.search(split_words(name)))


def is_recovery_name(name: Any) -> bool:
    return bool(re.search(r"\brecover|rückfl|erstattung", get_subject(name)))


def is_insurance_name(name: Any) -> bool:
    """Whether the name is about insurance, and not about what is apart from it."""
    words = split_words(name)
    other = r"\b(?:non|other|excl\w*|without|before|after|net|gross|ohne)\b"
    return bool(re.search(r"\binsur|versicherung", words)) and not re.search(other, words)


def is_payment_name(name: Any) -> bool:
    """Whether the name is that of money received, and not of a limit or a policy's number."""
    words = get_subject(name).strip()
    return bool(re.search(r"recover|pa(?:id|y)|proceeds|leistung|erstattung|^insurance$", words))


def is_event_name(name: Any) -> bool:
    """Whether the name is that of event identifiers."""
    return bool(_EVENT_ID.fullmatch(split_words(name).strip()))
