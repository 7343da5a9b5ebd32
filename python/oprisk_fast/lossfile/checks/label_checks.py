"""Checks of labels: rows that a selection misses, and rows whose status says they do not count."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any

from ..._names import normalize_name, split_words
from ..column import Rows
from ..label_column import LabelColumn
from ..questions import MATERIAL_SHARE, ask_question, format_key, format_setting
from ..reader_options import Usage
from ..reconciliation import LossesBuilder
from ..text import quote_cell
from .row_checks import ask_to_exclude, is_material

_EXCLUDED_STATUS = re.compile(
    r"(?:is )?(?:rejected|cancell?ed|void(?:ed)?|deleted|duplicate|draft|withdrawn|reversed|retired"
    r"|no loss|near ?miss(?:es)?|storniert|abgelehnt|gelöscht|beinahe ?\w+)(?: flag)?\??"
)
# In such a column, "Rejected" or "Duplicate" is about something else than the loss.
_OTHER_SUBJECT = re.compile(r"insur|recover|appeal|cause|reason|description")
_TRUE = re.compile(r"y|yes|true|x|1|j|ja|wahr|oui")
_MAX_LABELS = 1000


def _find_common_prefix(first: str, second: str) -> str:
    pairs = takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))
    return first[: len(list(pairs))]


def _is_misspelling(first: str, second: str) -> bool:
    """Whether two normalized labels differ only by punctuation, or by one typo within a word."""
    if re.sub(r"\W", "", first) == re.sub(r"\W", "", second):
        return bool(re.fullmatch(r"\D*[^\W\d]{4}\D*", first))
    prefix = _find_common_prefix(first, second)
    suffix = _find_common_prefix(first[len(prefix) :][::-1], second[len(prefix) :][::-1])[::-1]
    removed, added = (text[len(prefix) : len(text) - len(suffix)] for text in (first, second))
    before, after = re.split(r"[\W\d_]", prefix)[-1], re.split(r"[\W\d_]", suffix)[0]
    if not (removed + added).isalpha() or len(before + removed + after) < 5:
        return False
    if len(removed) == len(added) == 1:  # but Iceland is not Ireland, nor LineA LineB
        return len(before) > 1 and bool(after)
    return len(removed + added) == 1 or (len(removed) == 2 and removed == added[::-1])


def check_labels(
    labels: LabelColumn, key: str, values: Sequence[Any], is_required: Callable[[Rows], bool]
) -> None:
    """Check one column of `where` or `exclude`. `is_required` says whether some rows matter."""
    codes, counts = labels.get_codes(values), labels.counts
    names = labels.code_by_name if len(labels.labels) <= _MAX_LABELS else {}
    others = {name: code for name, code in names.items() if code not in codes and counts[code]}

    def describe_rows(rows: Rows) -> str:
        return (
            f"{len(rows):,} row(s) have {labels.format_label(rows[0])} in column {labels.name!r} "
            f"and are {'left out' if key == 'where' else 'not excluded'}, the first being row "
            f"{labels.sheet.row_numbers[rows[0]]}"
        )

    for value, name in zip(values, map(normalize_name, values), strict=True):
        candidates = labels.find_similar_names(name) if others else []
        similar = [others[c] for c in candidates if c in others and _is_misspelling(name, c)]
        if name not in labels.code_by_name:
            is_typo = similar or any(other.startswith(f"{name} ") for other in others)
            text = labels.describe_missing(key, value)
            ask_question("empty-selection", text, key, required=is_typo)
            continue
        for code in similar:
            rows = labels.find_rows([code])
            setting = format_setting("label_map", {labels.name: {labels.labels[code]: str(value)}})
            text = f"{describe_rows(rows)}: if that is {quote_cell(value)}, set {setting}"
            is_common = len(rows) >= MATERIAL_SHARE * counts[labels.code_by_name[name]]
            ask_question("left-out", text, "label_map", required=is_common or is_required(rows))
    # An empty cell, or a ditto mark, hides the label; but in a column of flags it means no.
    blanks = [code for name, code in others.items() if not name.strip("\"'“”„〃")]
    is_flag = all(_TRUE.fullmatch(normalize_name(value)) for value in values)
    errors = [code for code in labels.error_codes if code not in codes]
    if len(rows := labels.find_rows(errors + blanks * (key == "where"))):
        hint = f"fill them in, or set {format_key('exclude')} or {format_key('label_map')} for them"
        required = (errors or not is_flag) and is_required(rows)
        ask_question("left-out", f"{describe_rows(rows)}: {hint}", "exclude", required=required)


def check_selections(builder: LossesBuilder, usage: Usage) -> None:
    """`where` and `exclude` must not miss rows through a typo, an empty cell or an error."""
    table, options = builder.table, builder.options
    is_required = partial(is_material, table, among=table.observed)
    wheres = table.find_labels("where", options.where, strict=False)
    for key, conditions in (("exclude", table.exclusions), ("where", wheres)):
        for (labels, _), values in zip(conditions, getattr(options, key).values(), strict=True):
            if len(labels.records):
                check = partial(check_labels, labels, key, values, is_required)
                table.compute_once((key, labels.name, repr(values)), check)
    for name in (name for name, count in table.mapped_counts.items() if not count):
        text = f"label_map changes no row of column {name!r}"
        ask_question("empty-selection", text, required=False)


def find_excluded_statuses(labels: LabelColumn) -> list[int]:
    """The codes that mark a row as no loss: by the label, or by the header of a flag."""
    header = split_words(labels.name)
    pattern = _TRUE if _EXCLUDED_STATUS.fullmatch(header) else _EXCLUDED_STATUS
    return [
        code
        for code, label in enumerate(labels.labels[:_MAX_LABELS])
        # "Closed - rejected" is a status, but "Rejected payment" is a cause.
        if any(pattern.fullmatch(split_words(text)) for text in re.split(r" - |[/:;,()]", label))
        and not _OTHER_SUBJECT.search(header)
    ]


def check_statuses(builder: LossesBuilder, usage: Usage) -> None:
    """Rejected events and near misses are not losses, unless `where` asks for them."""
    table, rows = builder.table, builder.booking_rows
    selected = [table.sheet.find_column(name, "where") for name in builder.options.where]
    for column in (column for column in table.label_columns if column not in selected):
        labels = table.get_labels(column)
        if codes := table.compute_once(
            ("statuses", column), partial(find_excluded_statuses, labels)
        ):
            flagged = rows[labels.has_codes(codes, rows) & (table.amounts.values[rows] != 0)]
            if values := [
                labels.labels[code] for code in codes if labels.counts[code] and len(flagged)
            ]:
                listed = " or ".join(map(quote_cell, values))
                text = f"rows with {listed} in column {labels.name!r} count as losses"
                ask_to_exclude(
                    builder,
                    "status",
                    text,
                    {labels.name: values},
                    is_material(table, flagged, rows),
                )
