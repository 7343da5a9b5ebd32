"""What the columns of a loss file hold, for `oprisk inspect`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._names import normalize_name, normalize_whitespace, split_words
from ..lossfile import names
from ..lossfile.amounts import is_number
from ..lossfile.column_choice import compute_share, is_non_numeric_date, is_year
from ..lossfile.dates import is_date
from ..lossfile.loss_table import ParsedLossTable
from ..lossfile.losses import Losses
from ..lossfile.sheets import Sample, Sheet
from ..lossfile.text import quote_cell

_MAX_LABELS, _MAX_COLUMNS = 30, 12


def format_cell(cell: Any) -> str:
    return normalize_whitespace(cell).removesuffix(" 00:00:00")[:60]


def _classify_column(name: str, sample: Sample) -> str:
    if not sample:
        return "nothing"
    if (
        names.is_year_name(name)
        and compute_share(sample, lambda c: is_year(c) or is_date(c)) >= 0.5
    ):
        return "years"
    if compute_share(sample, is_date if names.is_date_name(name) else is_non_numeric_date) >= 0.5:
        return "dates"
    return "numbers" if compute_share(sample, is_number) >= 0.5 else "text"


def profile_columns(sheet: Sheet, roles: dict[int, str]) -> Iterator[dict[str, Any]]:
    for column, (name, sample) in enumerate(zip(sheet.names, sheet.samples, strict=True)):
        cells = sheet.grid.get_column(column)
        if len(filled := np.flatnonzero(cells.filled)) or column not in sheet.unnamed:
            sample = sample or dict(enumerate(cells.take(filled[:20]).to_list()))
            yield {
                "name": name,
                "holds": _classify_column(name, sample),
                "filled": len(filled),
                "example": format_cell(next(iter(sample.values()), "")),
                "role": roles.get(column),
            }


def count_by_label(table: ParsedLossTable, losses: Losses) -> dict[str, list[dict[str, Any]]]:
    """For each column of few labels, the losses under each. An event has its first row's label."""
    sheet, result = table.sheet, {}
    columns = [
        column
        for column, sample in enumerate(sheet.samples)
        if len(set(map(normalize_name, sample.values()))) <= min(_MAX_LABELS, len(sample) / 2)
        and column != table.roles["amount"]
        and _classify_column(sheet.names[column], sample) == "text"
    ]
    rows = np.searchsorted(sheet.row_numbers, losses.row_numbers)
    for labels in map(table.get_labels, columns[:_MAX_COLUMNS]):
        counts, sums = (
            np.bincount(labels.codes[rows]),
            np.bincount(labels.codes[rows], losses.amounts),
        )
        if 0 < (label_count := np.count_nonzero(counts)) <= 2 * _MAX_LABELS:
            result[labels.name] = [
                {
                    "label": labels.labels[code],
                    "count": int(counts[code]),
                    "amount": float(sums[code]),
                }
                for code in np.argsort(-counts, kind="stable")[:label_count]
            ]
    return result


def suggest_unused_columns(table: ParsedLossTable) -> Iterator[tuple[str, str, list[Any]]]:
    """The key, the question and the options for each kind of column that a key could use."""
    sheet = table.sheet
    numeric = [
        sheet.names[column]
        for column in sheet.used_columns
        if column not in table.roles.values()
        and _classify_column(sheet.names[column], sheet.samples[column]) in ("numbers", "nothing")
    ]
    if columns := [
        n for n in numeric if names.is_recovery_name(n) and not names.is_insurance_name(n)
    ]:
        listed = " or ".join(map(quote_cell, columns[:5]))
        yield "recovery", f"The recoveries in {listed} are not subtracted.", columns
    if columns := [name for name in numeric if "threshold" in split_words(name)]:
        listed = " or ".join(map(quote_cell, columns[:5]))
        yield (
            "threshold",
            f"The thresholds in {listed} are not used.",
            [{"column": c} for c in columns],
        )
