"""Report how a loss file would be read, with every unresolved option."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import Diagnostic, InputError, capture_warnings
from ..lossfile.loss_table import ParsedLossTable
from ..lossfile.losses import Losses, get_yearly_counts
from ..lossfile.period import add_years
from ..lossfile.questions import Question, validate_accept
from ..lossfile.reader import LossReader
from ..lossfile.reader_options import Options, Usage
from .column_profile import count_by_label, format_cell, profile_columns, suggest_unused_columns
from .result_file import build_document

FORMAT = 1
_PREVIEW_ROW_COUNT = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inspection:
    """What `inspect_losses` returns. An unavailable attribute is None, or empty.

    Attributes
    ----------
    file, sheet, header_row, rows
        The path, the worksheet, the header's row, and the number of non-empty rows under it.
    columns : list of dict
        Each column's `name`, what it `holds`, the rows `filled`, an `example`, and its `role`.
    preview : list of dict
        The first rows, each with its `row`, its `date` and `amount` as read, and both as written.
    choices : list of dict
        Each has a `key` of `read_losses`, a `question` and some `options`. The file is refused
        without an answer to one that is `required`, whose `kind` is that of the refusal. The
        figures here rest on the value that is `assumed`, and `settings` has every key that sets.
    losses : Losses or None
        The losses, with those assumptions.
    by_year, by_label : list of dict, and dict of such lists by column
        The `count` and the `amount` of the losses for each `year` or `label`.
    problem : str or None
        The error that remains whatever the choices.
    warnings : tuple of str
    """

    file: Path
    sheet: str | None
    header_row: int | None
    rows: int
    columns: list[dict[str, Any]]
    preview: list[dict[str, Any]] = field(default_factory=list)
    choices: list[dict[str, Any]]
    losses: Losses | None
    by_year: list[dict[str, Any]] = field(default_factory=list)
    by_label: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    problem: str | None
    warnings: tuple[Diagnostic, ...]

    def to_dict(self) -> dict[str, Any]:
        """The content of the JSON of `oprisk inspect`."""
        document = vars(self) | {"file": str(self.file)}
        if self.losses is not None:
            document["losses"] = summarize_losses(self.losses)
        return build_document(FORMAT, document, self.warnings)

    def __repr__(self) -> str:
        keys = ", ".join(choice["key"] for choice in self.choices) or "none"
        summary = self.problem if self.losses is None else self.losses
        return f"<Inspection: {summary or self.file}; open choices: {keys}>"


def summarize_losses(losses: Losses) -> dict[str, Any]:
    period = losses.period
    return {
        "count": len(losses),
        "amount": losses.amounts.sum(),
        "threshold": losses.threshold,
        "years": period and period.years,
        "from": period and period.start,
        "to": period and period.end,
        "left_out": losses.left_out,
        "reconciliation": losses.reconciliation,
    }


def inspect_losses(file: str | os.PathLike[str] | Any, **options: Any) -> Inspection:
    """Do what `oprisk inspect` does: show how a file would be read, and fit nothing.

    Where `read_losses` would stop and ask, this notes the question, assumes a likely answer and
    reads on.

    Parameters
    ----------
    file, **options
        As for `read_losses`.

    Returns
    -------
    Inspection

    Raises
    ------
    InputError
        If an option is invalid, or the file holds no table.
    """
    accept = validate_accept(options.pop("accept", None))
    reader = LossReader()
    review = reader.review(file, options, Usage(), accept)
    losses, resolved = review.losses, Options.from_arguments(review.keys)
    sheet, details = reader.read_loss_sheet(file, resolved), dict[str, Any]()
    warnings = () if losses is None else losses.warnings
    # A warning that a key would resolve is shown once, as an optional choice.
    optional = [w for w in warnings if isinstance(w, Question) and w.options]
    choices = [_to_choice(question, review.keys) for question in [*review.questions, *optional]]
    roles: dict[int, str] = {}
    with suppress(InputError), capture_warnings():
        table = reader.read_table(file, resolved)
        suggestions = list(suggest_unused_columns(table))
        if losses is not None:
            details |= {
                "by_year": _tabulate_by_year(losses),
                "by_label": count_by_label(table, losses),
            }
            if losses.period is None:
                suggestions.append(("years", "No dates give the period, so there is no rate.", []))
        choices += (
            _make_choice(key, text, values)
            for key, text, values in suggestions
            if getattr(resolved, key) is None
        )
        used = (c for c in table.booking_dates if losses and sheet.names[c] == losses.date_column)
        date_column = next(used, next(iter(table.booking_dates), None))
        roles = {column: key for key, column in table.roles.items()}
        roles |= {} if date_column is None else {date_column: "date"}
        details["preview"] = list(_preview_rows(table, date_column))
    return Inspection(
        file=sheet.path,
        sheet=sheet.name,
        header_row=sheet.header_row,
        rows=len(sheet),
        columns=list(profile_columns(sheet, roles)),
        choices=choices,
        losses=losses,
        problem=None if review.error is None else str(review.error),
        warnings=tuple(warning for warning in warnings if warning not in optional),
        **details,
    )


def _make_choice(key: str, question: str, options: Sequence[Any]) -> dict[str, Any]:
    choice = {"key": key, "question": question, "options": list(options), "assumed": None}
    return choice | {"required": False, "kind": None, "settings": {}}


def _to_choice(question: Question, keys: dict[str, Any]) -> dict[str, Any]:
    """`keys` are the arguments with which the losses were finally read."""
    settings = {key: keys.get(key) for key in question.answer} if question.required else {}
    return _make_choice(question.key, str(question), question.options) | {
        "assumed": settings.get(question.key),
        "required": question.required,
        "kind": question.kind,
        "settings": settings,
    }


def _preview_rows(table: ParsedLossTable, date_column: int | None) -> Iterator[dict[str, Any]]:
    for row in table.records[:_PREVIEW_ROW_COUNT].tolist():
        cells = table.sheet.grid.get_row(row)
        dates = None if date_column is None else table.booking_dates[date_column]
        yield {
            "row": int(table.sheet.row_numbers[row]),
            "date": dates and dates.format_date(row),
            "amount": float(table.amounts.values[row]),
            "date_as_written": dates and format_cell(cells.get(date_column or 0, "")),
            "amount_as_written": format_cell(cells.get(table.roles["amount"], "")),
        }


def _tabulate_by_year(losses: Losses) -> list[dict[str, Any]]:
    if (yearly := get_yearly_counts(losses)) is None or losses.annual_totals is None:
        return []
    assert losses.period is not None
    start = losses.period.start
    totals = np.append(losses.annual_totals, losses.amounts.sum() - losses.annual_totals.sum())
    rows = []
    for index, (count, length) in enumerate(zip(*yearly, strict=True)):
        year = f"year {index + 1}" if start is None else str(add_years(start, index).year)
        if start is not None and (start.month, start.day) != (1, 1):
            year += f"/{(start.year + index + 1) % 100:02}"
        year += " (in part)" * (length < 1)
        rows.append({"year": year, "count": count, "amount": float(totals[index]) * bool(count)})
    return rows
