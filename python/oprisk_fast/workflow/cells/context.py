"""The inputs (`Context`) and outputs (`ModelCell`) of estimating a cell."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, capture_warnings, emit_warnings
from ...capital import Cell
from ...distributions import Frequency, Severity, Uncertain
from ...lossfile.losses import Losses
from ...lossfile.money_units import Unit, parse_unit
from ...lossfile.questions import AmbiguousInputError, Question, split_questions
from ...lossfile.reader import LossReader, Review
from ...lossfile.reader_options import Usage
from ...lossfile.sheets import Sheet
from ...modelfile.loss_keys import FileTable
from ...modelfile.schema import CellTable, RunTable


def resolve_path(directory: Path, file: str) -> Path:
    """Resolve a path from a model file, which may use Windows separators."""
    path = directory / file
    return path if "\\" not in file or path.exists() else directory / file.replace("\\", "/")


class Context:
    """The files, seed and job count of one run.

    `inputs` lists each file read, and `questions` the unresolved input checks.
    """

    # Whether a Bayesian cell also estimates a posterior from each source separately.
    estimate_by_source = True

    def __init__(
        self, directory: Path, seed: int, n_jobs: int | None, settings: RunTable | None = None
    ) -> None:
        self.directory, self.n_jobs, self.seed = directory, n_jobs, seed
        self.settings = settings or RunTable()
        self.unit = parse_unit(self.settings.unit or "")
        self.reader = LossReader(self.resolve_path)
        self.inputs: list[dict[str, Any]] = []
        self.questions: list[Question] = []
        # By title, the unit of each checked source of amounts that states one.
        self.source_units: dict[str, Unit] = {}
        self._checked: dict[str, Losses] = {}
        self._seen: set[str] = set()
        # Caches the fits to all of a group's losses, for the cells that borrow their severity.
        self.borrowed_fits: dict[str, Any] = {}
        # The context that samples the pools. One that edits losses delegates to the unedited one.
        self.pool_context = self
        self.pools: dict[int, Any] = {}
        self.dependences: dict[str, Any] = {}

    def resolve_path(self, file: str) -> Path:
        return resolve_path(self.directory, file)

    def record_input(self, file: str, sha256: str, rows: int, **details: Any) -> None:
        """Add a file to `inputs`, under the name that the model file gives it."""
        entry = {"file": file, "sha256": sha256, "rows": rows, **details}
        if entry not in self.inputs:
            self.inputs.append(entry)

    def get_target_unit(self, scale: float) -> Unit:
        """The unit to which a file is converted: the model's, unless the model sets a `scale`."""
        return self.unit if scale == 1 else Unit()

    def add_questions(self, title: str, questions: Iterable[Question], cell: str | None) -> None:
        """A question that several cells share is listed under the `title` of the first."""
        for question in (question for question in questions if question not in self._seen):
            self._seen.add(question)
            prefix = f"{title}: " if title and not question.cell else ""
            self.questions.append(question.with_prefix(prefix, cell))

    @contextmanager
    def collect_questions(
        self, title: str, accept: Sequence[str] = (), cell: str | None = None
    ) -> Iterator[None]:
        """Collect the block's questions. They suppress an `InputError`, which they may cause."""
        error = None
        with capture_warnings() as diagnostics:
            try:
                yield
            except AmbiguousInputError as blocking:
                diagnostics.append(blocking.to_question())
            except InputError as raised:
                error = raised
        questions, warnings = split_questions(diagnostics, [*self.settings.accept, *accept])
        emit_warnings(warnings)
        if error and not questions:
            raise error
        self.add_questions(title, questions, cell)

    def review(self, table: FileTable, usage: Usage, accept: Sequence[str]) -> Review:
        arguments, unit = table.to_reader_arguments(), self.get_target_unit(table.scale)
        return self.reader.review(
            table.file, arguments, usage, [*self.settings.accept, *accept], unit
        )

    def check(self, table: FileTable, usage: Usage, accept: Sequence[str]) -> Losses | None:
        """The checked losses, or None if they leave questions open, which are then emitted."""
        review = self.review(table, usage, accept)
        if review.questions:
            emit_warnings(review.questions)
            return None
        if review.losses is None:
            raise review.error or AssertionError
        emit_warnings(review.losses.warnings)
        self._checked[repr(table)] = review.losses
        return review.losses

    def read(self, table: FileTable) -> Losses:
        """Return the losses that `table` selects. Each file is parsed once."""
        if (losses := self._checked.get(repr(table))) is None:
            unit = self.get_target_unit(table.scale)
            losses = self.reader.read(table.file, table.to_reader_arguments(), unit)
        sheet = {} if losses.sheet is None else {"sheet": losses.sheet}
        self.record_input(table.file, losses.sha256, losses.rows, **sheet)
        for entry in losses.other_inputs:
            self.record_input(**entry)
        return losses

    def read_sheet(self, file: Any, *layout: Any) -> Sheet:
        """Read a sheet other than a loss table. `layout` has the arguments of `read_sheet`."""
        sheet = self.reader.read_sheet(file, *layout)
        self.record_input(**sheet.describe_input())
        return sheet

    def create_rng(self, name: str) -> np.random.Generator:
        """Return a generator keyed by `name`, so that adding a cell changes no other's draws."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])


@dataclass(frozen=True, eq=False, kw_only=True)
class CellEstimate:
    """A cell's frequency and severity, and their sources.

    Attributes
    ----------
    frequency, severity
        Distributions, or posteriors.
    frequency_fit, severity_fit : Fit or None
        The fits, where the parameters were fitted.
    external, scenarios : tuple of bayes.External, tuple of bayes.Scenario
        The other sources of a Bayesian cell.
    by_source : mapping
        For "internal", "external" or "scenarios", the frequency and severity from that source.
    """

    frequency: Frequency | Uncertain
    severity: Severity | Uncertain
    frequency_fit: Any = None
    severity_fit: Any = None
    external: tuple[Any, ...] = ()
    scenarios: tuple[Any, ...] = ()
    by_source: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelCell(CellEstimate):
    """A `CellEstimate` with the `cell` to simulate, its `losses`, and `notes` on the estimate."""

    cell: Cell
    losses: Losses | None
    external_losses: tuple[Losses, ...] = ()
    firms: float = 1
    notes: tuple[str, ...] = ()
    # "borrowed" or "pooled"; and whether the cell has fewer losses than its group's `min_losses`.
    shared_severity: str | None = None
    few_losses: bool = False
    table: CellTable = field(repr=False)
