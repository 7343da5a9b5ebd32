"""Which column of a workshop's sheet holds which answer."""

import re
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any

from .._names import normalize_name, split_words
from ..capital.model.answers import Answers
from .amounts import is_number
from .headers import HeaderDetector, TopRows, get_lower_tier
from .money_units import CURRENCY, parse_unit
from .questions import ask_question
from .sheets import Sheet

ANSWERS = tuple(field.name for field in fields(Answers))
AMOUNTS = ("typical", "severe", "minimum", "most_likely", "maximum")
ROLES = ("name", *ANSWERS, "family")
_AMOUNT_SUFFIX = re.compile(rf"(?: loss)?(?: in \w.*| ?[(\[].*| {CURRENCY}.*)?$", re.IGNORECASE)
# The roles that a numeric column under another name may be meant for.
_SIMILAR_NAMES = {
    "maximum": r"\b(?:max\w*|caps?|capped|worst|upper|ceiling)\b",
    "error_factor": r"\b(?:error|err|ef|uncertainty)\b",
    "severe_once_in_years": r"\b(?:return period|severe\b.*\byears?)\b",
    "severe_once_in_events": r"\bsevere\b.*\b(?:events?|in)\b",
}
_INSURANCE = re.compile(r"\b(?:deductible|limit|retention|insur\w+|recover\w+)\b")


def _strip_punctuation(name: Any) -> str:
    return re.sub(r"[\W_]", "", normalize_name(name))


_ROLE_BY_NAME = {_strip_punctuation(role): role for role in ROLES}


def _find_role(header: Any) -> str | None:
    """In any case and spacing. Only an amount may add a unit: "Rate (per month)" is no rate."""
    name = get_lower_tier(text := str(header)[:200])
    if role := _ROLE_BY_NAME.get(
        _strip_punctuation(name), _ROLE_BY_NAME.get(_strip_punctuation(text))
    ):
        return role
    role = _ROLE_BY_NAME.get(_strip_punctuation(_AMOUNT_SUFFIX.sub("", name.replace("_", " "), 1)))
    return role if role in AMOUNTS else None


def _find_header(custom_names: frozenset[str], rows: TopRows) -> int | None:
    counts = [
        sum(bool(_find_role(c)) or _strip_punctuation(c) in custom_names for c in filter(None, row))
        for row in rows
    ]
    return counts.index(count) if (count := max(counts, default=0)) >= 3 else None


def make_header_detector(names_by_role: Mapping[str, str]) -> HeaderDetector:
    custom_names = frozenset(map(_strip_punctuation, names_by_role.values()))
    return HeaderDetector("the scenarios", partial(_find_header, custom_names))


def _format_role_key(role: str) -> str:
    return 'family = { column = "..." }' if role == "family" else f'{role} = "..."'


def find_scenario_columns(sheet: Sheet, names_by_role: dict[str, str]) -> dict[str, int]:
    """The columns by role. `names_by_role` has those that the model's keys name."""
    columns = sheet.find_role_columns(names_by_role)
    for column, header in enumerate(sheet.names):
        role = _find_role(header)
        if role is None or role in names_by_role or column in columns.values():
            continue
        if role in columns:
            raise sheet.make_error(
                f"both {sheet.names[columns[role]]!r} and {header!r} could be {role}: rename "
                f"one, or choose with {_format_role_key(role)}"
            )
        columns[role] = column
    has_three_points = "typical" not in columns and {"minimum", "most_likely"} & columns.keys()
    amounts = ["minimum", "most_likely", "maximum"] if has_three_points else ["typical", "severe"]
    for role in ("name", "rate" if "rate" in columns else "once_in_years", *amounts):
        if role not in columns:
            others = [repr(name) for c, name in enumerate(sheet.names) if c not in columns.values()]
            raise sheet.make_error(
                f"there is no column {role!r}{' or rate' * (role == 'once_in_years')}: add it, "
                f"or name it with {_format_role_key(role)}"
                + f", from {', '.join(others):.500}"
                * bool(others)
            )
    return columns


def check_label_columns(sheet: Sheet, columns: Mapping[str, int], labels: list[int]) -> None:
    """A cap, a family or a policy that is taken for a label would be ignored."""
    for column in labels:
        header, words = sheet.names[column], split_words(sheet.names[column])
        text = f"column {header!r} is only a label"
        if words in ("distribution", "severity distribution") and "family" not in columns:
            hint = f'to use it, set family = {{ column = "{header}" }}'
            ask_question("likely-slip", f"{text}: {hint}", "family")
        if any(
            len(str(c)) > 1 and parse_unit(c, whole_text=True).multiple
            for c in sheet.samples[column].values()
        ):
            ask_question(
                "unit", f"{text}: write the amounts in one unit, and name it in the header"
            )
        if not any(map(is_number, sheet.samples[column].values())):
            continue
        roles = (role for role, pattern in _SIMILAR_NAMES.items() if re.search(pattern, words))
        if _INSURANCE.search(words):
            hint = "insurance is set in the model, and not in the sheet"
            ask_question("likely-slip", f"{text}: {hint}", required=False)
        elif (role := next(roles, None)) and role not in columns:
            hint = f'if it holds the {role}, set {role} = "{header}"'
            # An error factor does not change the capital.
            ask_question("likely-slip", f"{text}: {hint}", role, required=role != "error_factor")
