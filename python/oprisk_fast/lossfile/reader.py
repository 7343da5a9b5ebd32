"""The one reader of loss files."""

import datetime
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, capture_warnings, emit_warnings, prefix_warnings, warn
from .._names import normalize_name
from .checks import check_rows, check_sample
from .checks.amount_checks import find_single_currency
from .formats.frames import get_frame_library
from .loss_table import ParsedLossTable
from .losses import Losses
from .money_units import Unit, compute_conversion
from .preparation.pipeline import prepare_losses
from .questions import (
    AmbiguousInputError,
    Question,
    refuse_questions,
    split_questions,
    validate_accept,
)
from .reader_options import Options, Usage, YearlyTable
from .reconciliation import LossesBuilder
from .sheets import FRAME_PATH, Sheet, read_sheet

_MAX_ATTEMPTS = 12


def read_losses(
    file: str | os.PathLike[str] | Any,
    *,
    threshold: float | Mapping[str, str] | None = None,
    amount: str | None = None,
    date: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    years: float | None = None,
    start: int | str | datetime.date | None = None,
    end: int | str | datetime.date | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    skip: str | Sequence[str] | None = None,
    negate: bool = False,
    exclude: Mapping[str, Any] | None = None,
    event: str | None = None,
    recovery: str | None = None,
    currency: Mapping[str, Any] | None = None,
    index: Mapping[str, Any] | None = None,
    scale: float = 1,
    censored_at: float | Mapping[str, str] | None = None,
    year_starts: int = 1,
    duplicates: str | None = None,
    event_amount: str | None = None,
    label_map: Mapping[str, Mapping[str, str]] | None = None,
    accept: str | Sequence[str] | None = None,
) -> Losses:
    """Read and prepare the losses in a file or a data frame.

    Rows are selected, converted, added up by event and reduced by their recoveries. The
    threshold is applied to the result, which is then indexed and scaled.

    Parameters
    ----------
    file : path, or a pandas or polars frame
        A CSV, TSV or Parquet file or a workbook, which may be packed by gzip, Zstandard or zip.
    threshold : float or {"column": name}, optional
        Smaller losses are left out and counted. Losses equal to it are kept.
    amount, date : str, optional
        Column names, in any letter case. By default the columns are found.
    sheet : str or int, optional
        A worksheet's name or its position from 1, or the name of a file in a zip file.
    where : mapping, optional
        Keep the rows in which each named column holds the value, or one of a list of values.
    years : float, optional
        The length of the observation period.
    start, end : year, date or text, optional
        The period's bounds, both included (`from` and `to` in a model file). By default it is
        the whole years from the first date in the file to the last.
    decimal : {".", ","}, optional
    date_order : {"dmy", "mdy", "ymd"}, optional
    encoding : str, optional
        These three settle what the file itself leaves open; an error asks for them.
    header_row : int, optional
        The header's row, from 1; 0 for none. By default it is found.
    skip : list of {"empty", "text", "negative"}, optional
        Leave out and count such amounts, which are otherwise errors.
    negate : bool
        The file books losses as negative amounts.
    exclude : mapping, optional
        Leave out the rows in which any named column holds the value, or one of a list of values.
    event : str, optional
        A column of identifiers. An event's rows are added up, and its date is their earliest.
    recovery : str, optional
        A column of recoveries other than insurance, which are subtracted.
    currency : mapping, optional
        ``{"column": "Ccy", "rates": {"EUR": 1, "USD": 0.9}}``. Amounts are multiplied by the
        rates, which may also be ``{"file": path}``, a table by year.
    index : mapping, optional
        ``{"rate": 0.03, "to": 2025}``, or ``{"file": path, "to": 2025}`` for a table of price
        levels by calendar year. The threshold is indexed too.
    scale : float
        The last factor, into the model's unit.
    censored_at : float or {"column": name}, optional
        Amounts from here up mean "at least this". Like `threshold`, it is stated before `index`
        and `scale`.
    year_starts : int
        The first month of the fiscal year.
    duplicates : {"drop", "keep"}, optional
        What to do with rows that equal an earlier row in every column.
    event_amount : {"sum", "latest"}, optional
        Whether an event's rows are bookings to add up, or snapshots of which the last counts.
    label_map : mapping, optional
        ``{"Line": {"Ret.": "Retail"}}`` replaces labels in a column, before all other steps.
    accept : list of str, optional
        Kinds of refusal to override. Each then becomes one of the `warnings`.

    Returns
    -------
    Losses

    Raises
    ------
    InputError
        Naming the file, the row and the cause, or listing every question that the file leaves open.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> from pathlib import Path
    >>> rows = ["date,loss", "2023-03-01,120", "2023-07-15,4", "2024-11-30,75"]
    >>> _ = Path("losses.csv").write_text("\\n".join(rows))
    >>> losses = op.files.read_losses("losses.csv", threshold=10)
    >>> losses.amounts.tolist(), losses.annual_counts.tolist()
    ([120.0, 75.0], [1, 1])
    """
    keys = dict(locals())
    return LossReader().read_checked(keys.pop("file"), keys, Usage(is_known=False, fits_rate=False))


@dataclass
class Review:
    """The result of checking a file. Each question is followed by reading on with its answer.

    `keys` are the arguments with those answers, and `losses` are read with them. `error` is what
    ended the reading, if it was not a question.
    """

    keys: dict[str, Any]
    questions: list[Question]
    losses: Losses | None = None
    error: InputError | None = None


class LossReader:
    """`read_losses` with a cache, so that a file that many cells share is parsed once.

    `locate` gives the path of a file from the name that the user wrote.
    """

    def __init__(self, locate: Callable[[Any], Path] = Path) -> None:
        self._locate = locate
        self._sheets: dict[Any, Sheet] = {}
        self._tables: dict[Any, ParsedLossTable] = {}

    def read_sheet(self, file: Any, *layout: Any) -> Sheet:
        """`layout` has the further arguments of `sheets.read_sheet`."""
        is_frame = get_frame_library(file) is not None
        if not is_frame and not isinstance(file, str | os.PathLike):
            raise InputError(f"file must be a path, or a pandas or polars frame, not {file!r:.60}")
        source, path = (file, FRAME_PATH) if is_frame else (self._locate(file), Path(file))
        if (key := (id(file) if is_frame else source, repr(layout))) not in self._sheets:
            self._sheets[key] = read_sheet(source, path, *layout)
        return self._sheets[key]

    def read_loss_sheet(self, file: Any, options: Options, by: Sequence[str] = ()) -> Sheet:
        """The sheet, under the row that has the columns which the options name."""
        sheet = self.read_sheet(file, options.sheet, options.encoding, options.header_row)
        if options.header_row is not None:
            return sheet
        names = tuple(
            dict.fromkeys([*options.roles.values(), *options.exclude, *options.where, *by])
        )
        if (key := (id(sheet), names)) not in self._sheets:
            self._sheets[key] = sheet.with_columns(names)
        return self._sheets[key]

    def read_table(self, file: Any, options: Options, by: Sequence[str] = ()) -> ParsedLossTable:
        sheet = self.read_loss_sheet(file, options, by)
        if (key := (id(sheet), options.table_key)) not in self._tables:
            with np.errstate(all="ignore"):
                self._tables[key] = ParsedLossTable(sheet, options)
        return self._tables[key]

    def find_groups(
        self, file: Any, keys: Mapping[str, Any], by: Sequence[str]
    ) -> list[tuple[str, ...]]:
        """The combinations of labels that the rows have in the columns `by`, sorted."""
        options = Options.from_arguments(keys)
        table = self.read_table(file, options, by)
        sheet, rows = table.sheet, table.select_rows(options.where, may_be_empty=False)
        if not len(rows):
            raise sheet.make_error("there are no rows to group")
        columns = [table.get_labels(sheet.find_column(name, "by")) for name in by]
        codes = np.zeros(len(rows), np.int64)
        for labels in columns:
            for row in rows[labels.has_codes([labels.blank_code, *labels.error_codes], rows)][:1]:
                problem = f"column {labels.name!r} has {labels.format_label(row)}"
                raise sheet.make_error(f"{problem}, so the loss is in no group", row)
            pairs = codes * len(labels.labels) + labels.codes[rows]
            _, first, codes = np.unique(pairs, return_index=True, return_inverse=True)
        groups = [
            tuple(labels.labels[labels.codes[row]] for labels in columns) for row in rows[first]
        ]
        if hint := sheet.format_encoding_hint(groups):
            warn("encoding", f"{sheet.path}: check the cells' names{hint}")
        return sorted(groups, key=lambda group: list(map(normalize_name, group)))

    def prepare(
        self, file: Any, keys: Mapping[str, Any], unit: Unit | None = None
    ) -> tuple[LossesBuilder, Losses]:
        """The steps alone. Without `scale`, a unit that the file states is converted to `unit`."""
        options = Options.from_arguments(keys)
        table, other_inputs = self.read_table(file, options), []
        # Beside 1.2M, a plain amount is in whole units.
        stated = table.unit
        if not stated.size and table.compute_once("suffixed", table.amounts.suffixed.any):
            stated = Unit(1.0)
        if unit is not None and options.scale == 1:
            values = table.amounts.values
            scale = table.compute_once(unit, lambda: compute_conversion(stated, unit, values))
            options = replace(options, scale=scale)

        def open_table(source: YearlyTable) -> Sheet:
            sheet = self.read_sheet(source.file, source.sheet, None, None)
            other_inputs.append(sheet.describe_input())
            return sheet

        with np.errstate(all="ignore"):  # what overflows is refused at the end, by its row
            builder, fields = prepare_losses(table, options, open_table)
        sheet, size = table.sheet, stated.size and stated.size / options.scale
        return builder, Losses(
            file=sheet.path,
            sheet=sheet.name,
            sha256=sheet.sha256,
            rows=len(sheet),
            other_inputs=tuple(other_inputs),
            _unit=Unit(size, find_single_currency(builder)),
            **fields,
        )

    def read(self, file: Any, keys: Mapping[str, Any], unit: Unit | None = None) -> Losses:
        """Losses without checks or warnings, for a selection of rows that `review` has covered."""
        with capture_warnings():
            return self.prepare(file, keys, unit)[1]

    def review(
        self,
        file: Any,
        keys: Mapping[str, Any],
        usage: Usage,
        accept: Collection[str],
        unit: Unit | None = None,
    ) -> Review:
        """Read and check a file, and collect all its open questions. It raises nothing."""
        review = Review(dict(keys), [])
        for _ in range(_MAX_ATTEMPTS):
            review.losses, review.error, blocking = None, None, []
            with capture_warnings() as diagnostics, np.errstate(all="ignore"):
                try:
                    builder, losses = self.prepare(file, review.keys, unit)
                    check_rows(builder, usage)
                    if not any(q.answer for q in split_questions(diagnostics, accept)[0]):
                        check_sample(builder, usage)
                    review.losses = losses
                except AmbiguousInputError as error:
                    blocking.append(error.to_question())
                except InputError as error:
                    review.error = error
            path = FRAME_PATH if get_frame_library(file) else file
            questions, warnings = split_questions(prefix_warnings(f"{path}: ", diagnostics), accept)
            if review.losses is not None:
                review.losses = replace(review.losses, warnings=tuple(warnings))
            # An error is listed beside the questions, unless an assumed answer may have caused it.
            if review.error and questions and review.keys == keys and not questions[0].answer:
                blocking.append(Question(review.error.kind, str(review.error)))
            if not _record_questions(review, blocking + questions):
                break
        return review

    def read_checked(self, file: Any, keys: Mapping[str, Any], usage: Usage) -> Losses:
        """The losses, or a refusal with every open question. `keys` may include `accept`."""
        accept = validate_accept((keys := dict(keys)).pop("accept", None))
        review = self.review(file, keys, usage, accept)
        refuse_questions(review.questions)
        if review.losses is None:
            raise review.error or AssertionError
        emit_warnings(review.losses.warnings)
        return review.losses


def _record_questions(review: Review, questions: list[Question]) -> bool:
    """Add the questions and their answers to the review. Returns whether an answer is new."""
    # A question that comes up again is listed once, in the form that it had first.
    asked = {(question.kind, question.key) for question in review.questions}
    review.questions += (q for q in questions if (q.kind, q.key) not in asked)
    answers: dict[str, Any] = {}
    for question in questions:
        if question.answer and not answers.keys() & question.answer.keys():
            answers |= question.answer
    is_new = any(review.keys.get(key) != value for key, value in answers.items())
    review.keys |= answers
    return is_new
