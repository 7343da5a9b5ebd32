"""Load a model file, and turn it into cells or into a finished run."""

import hashlib
import os
import re
import secrets
import tomllib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from .._errors import Diagnostic, InputError, add_error_context, capture_warnings, emit_warnings
from .._parallel import check_jobs
from ..capital import Cell, Comparison, Policy, Result, StandardisedCapital, Uncertainty, Variant
from ..capital.model.insurance_programme import build_programme
from ..capital.model.labels import build_units
from ..capital.montecarlo.checkpoint import Checkpoint
from ..capital.paired.steps import Side
from ..capital.results.result import describe_run
from ..lossfile.questions import AmbiguousInputError, refuse_questions, validate_accept
from ..lossfile.text import decode_text, read_bytes
from ..modelfile.schema import CellTable, GroupTable, ModelTable, RunTable, check_cell_count
from ..modelfile.syntax import parse_toml
from ..modelfile.validation import validate_table
from . import result_file
from .capital_run import Progress, compute_run
from .cells.build import build_cell
from .cells.context import Context, ModelCell, resolve_path
from .cells.groups import expand_group, sample_pools
from .cells.input_checks import check_group, check_model_inputs, warn_of_copied_limits
from .cells.workshops import check_unique_names, read_scenario_tables
from .correlations import resolve_dependence
from .figures import RunFigures
from .history import check_trends
from .variants.preparation import prepare_variants

MAX_BYTES = 2**20
type _Tables = list[tuple[CellTable, GroupTable | None]]


@dataclass(frozen=True, eq=False)
class Model:
    """A checked model file. Its loss files are read by `cells` and `run`.

    Attributes
    ----------
    path : Path
    text : str
    sha256 : str
        Of the file's bytes.
    """

    path: Path
    text: str = field(repr=False)
    sha256: str = field(repr=False)
    _table: ModelTable = field(repr=False)
    _directory: Path = field(repr=False)
    _warnings: tuple[Diagnostic, ...] = field(repr=False)

    @property
    def policies(self) -> tuple[Policy, ...]:
        """The `[[policy]]` tables, which `simulate` takes beside the model's `cells`."""
        return tuple(self._table.policy)

    def cells(self, *, seed: int | None = None, n_jobs: int | None = None) -> list[Cell]:
        """The model's cells, estimated as in a run with that seed, for use with `simulate`.

        Parameters
        ----------
        seed
            Replaces the model's. Where neither gives one, it is drawn.
        n_jobs
            Parallel jobs, as in joblib: -1 for every core.

        Returns
        -------
        list of Cell
            In the order of the result JSON.
        """
        context = self._create_context(self._resolve_settings({"seed": seed}).seed, n_jobs)
        return [entry.cell for entry in self._build_cells(context, lambda *_: None).values()]

    def run(
        self,
        *,
        years: int | None = None,
        seed: int | None = None,
        method: str | None = None,
        tolerance: float | None = None,
        uncertainty: bool | None = None,
        accept: str | Sequence[str] | None = None,
        check: bool = False,
        variants: Variant | Iterable[Variant] | None = None,
        n_jobs: int | None = None,
        progress: Callable[[str, int, int], None] | None = None,
        checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    ) -> Run:
        """Do what `oprisk run` does.

        Parameters
        ----------
        years, seed, method, tolerance, uncertainty
            Each replaces the key of that name in the model's `[run]` table.
        accept
            Kinds of refusal to override, besides those that the model accepts.
        check
            Compare the simulated VaR with the FFT and the single-loss approximation.
        variants
            They replace the model's, and are found in the `result.variants` of the run.
        n_jobs
            Parallel jobs, as in joblib: -1 for every core.
        progress
            Called periodically with the stage name, the completed step count and the total.
        checkpoint
            A file from which a run that was stopped resumes, as in `simulate`.

        Returns
        -------
        Run
            Its `warnings` are also issued as `OpriskWarning`. `load_model` has an example.
        """
        self = self._with_accept(accept)
        arguments = {"years": years, "seed": seed, "method": method, "tolerance": tolerance}
        arguments["uncertainty"] = uncertainty
        overrides = {key: value for key, value in arguments.items() if value is not None}
        store = checkpoint if isinstance(checkpoint, Checkpoint | None) else Checkpoint(checkpoint)
        settings = self._resolve_settings(overrides, store.seed if store else None)
        if store is not None:
            store.seed = settings.seed
        context = self._create_context(settings.seed, n_jobs)
        on_progress: Progress = progress or (lambda *_: None)
        with capture_warnings() as messages:
            messages += self._warnings
            cells = self._build_cells(context, on_progress)
            with add_error_context(str(self.path)):
                list_tables = partial(self._list_tables, context)
                what_ifs = prepare_variants(
                    self._table, variants, context, list_tables, cells, messages, on_progress
                )
                result, plug_in, parameter_ranges, figures = compute_run(
                    self._table,
                    settings,
                    context,
                    cells,
                    check,
                    on_progress,
                    messages,
                    store,
                    what_ifs,
                )
        if store is not None and store is not checkpoint:
            store.remove()
        emit_warnings(figures.warnings)
        keys = ("seed", "unit", "inputs", "basel", "warnings")
        return Run(
            model=self,
            overrides=overrides,
            levels=tuple(settings.levels),
            cells=cells,
            result=result,
            plug_in=plug_in,
            uncertainty=parameter_ranges,
            checks=figures.checks or (),
            _figures=figures,
            **{key: getattr(figures, key) for key in keys},
        )

    def _with_accept(self, accept: Any) -> Model:
        if not (kinds := validate_accept(accept)):
            return self
        run = self._table.run.model_copy(update={"accept": [*self._table.run.accept, *kinds]})
        return replace(self, _table=self._table.model_copy(update={"run": run}))

    def _resolve_settings(self, overrides: dict[str, Any], checkpoint_seed: Any = None) -> RunTable:
        raw = self._table.run.model_dump(exclude_none=True)
        # Convert NumPy scalars, which the strict schema rejects.
        raw |= {
            k: getattr(v, "item", lambda v=v: v)() for k, v in overrides.items() if v is not None
        }
        default_seed = checkpoint_seed if isinstance(checkpoint_seed, int) else secrets.randbits(32)
        return validate_table(RunTable, {"seed": default_seed} | raw)

    def _create_context(self, seed: int | None, n_jobs: int | None) -> Context:
        assert seed is not None
        return Context(self._directory, seed, check_jobs(n_jobs), self._table.run)

    def _list_tables(self, context: Context, progress: Progress = lambda *_: None) -> _Tables:
        tables: _Tables = [(table, None) for table in self._table.cell]
        for number, group in enumerate(self._table.group, 1):
            progress("Reading", number - 1, len(self._table.group))
            with add_error_context(title := f"group {group.name or number!r}"):
                try:
                    tables += [(table, group) for table in expand_group(group, context, title)]
                except AmbiguousInputError:
                    check_group(group, context)
            check_cell_count(len(tables))
        for workshop in self._table.workshop:
            with add_error_context("workshop"):
                scenarios = read_scenario_tables(workshop, context)
                check_unique_names(scenarios, [table for table, _ in tables])
            warn_of_copied_limits(workshop.insurance, len(scenarios), f"workshop {workshop.file!r}")
            tables += [(table, None) for table in scenarios]
            check_cell_count(len(tables))
        return tables

    def _build_cells(self, context: Context, progress: Progress) -> dict[str, ModelCell]:
        with add_error_context(str(self.path)):
            tables = self._list_tables(context, progress)
            cell_tables = [table for table, _ in tables]
            names = Counter(table.name for table in cell_tables)
            for name in (name for name, count in names.items() if count > 1):
                raise InputError(f"two cells are named {name!r}")
            # A group or workshop with an unresolved question may lack the cells that a policy
            # names.
            policies = [] if context.questions else self._table.policy
            check_model_inputs(tables, build_programme(cell_tables, policies), context)
            refuse_questions(context.questions)
            resolve_dependence(self._table.dependence, cell_tables, context)
            with add_error_context("run"):
                build_units(cell_tables, self._table.run.allocate_by)
            for number, group in enumerate(self._table.group, 1):
                if group.few_losses == "pool":
                    progress("Pooling", number - 1, len(self._table.group))
                    with add_error_context(f"group {group.name or number!r}"):
                        sample_pools(group, context)
            cells: dict[str, ModelCell] = {}
            for table, cell_group in tables:
                progress("Estimating", len(cells), len(tables))
                cells[table.name] = build_cell(table, context, cell_group)
        check_trends(cells)
        return cells


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """What `Model.run` returns.

    Attributes
    ----------
    model : Model
    overrides : dict
        The settings that replaced those of the model file.
    seed : int
        Given or drawn. With the same model, inputs and release it repeats the run.
    levels : tuple of float
    unit : str or None
    inputs : tuple of dict
        The `file`, `sha256` and `rows` of each file read.
    cells : mapping
        By name, each cell with its losses and its fits or posterior.
    result : Result
    plug_in : Result or None
        Where a cell has a posterior, the same model with the parameters at their posterior means.
    uncertainty : Uncertainty or None
        The parameter uncertainty; None if not requested, or if nothing is estimated.
    basel : StandardisedCapital or None
    checks : tuple of Comparison
        Of the plug-in run, where there is one.
    warnings : tuple of str
    """

    model: Model
    overrides: Mapping[str, Any]
    seed: int
    levels: tuple[float, ...]
    unit: str | None
    inputs: tuple[dict[str, Any], ...]
    cells: Mapping[str, ModelCell]
    result: Result
    plug_in: Result | None
    uncertainty: Uncertainty | None = None
    basel: StandardisedCapital | None
    checks: tuple[Comparison, ...]
    warnings: tuple[Diagnostic, ...]
    _figures: RunFigures

    @property
    def level(self) -> float:
        """The highest of the `levels`, which the simulation targets and the outputs show first."""
        return max(self.levels)

    def to_dict(self) -> dict[str, Any]:
        """The content of the result JSON."""
        return result_file.build_document(result_file.FORMAT, self._figures, self._figures.warnings)

    def to_json(self) -> str:
        """The result JSON, which `load_result` reads."""
        return result_file.format_json(self.to_dict())

    def to_csv(self) -> str:
        """The capital table, a row for each figure."""
        return result_file.format_csv(self._figures)

    def __repr__(self) -> str:
        return f"<Run of {self.model.path.name}: {describe_run(self.result)}, seed {self.seed}>"

    def _repr_html_(self) -> str:
        return self.result._repr_html_()


def get_figures(run: Run) -> RunFigures:
    return run._figures  # noqa: SLF001


def prepare_refit(run: Run, n_jobs: int | None) -> tuple[Context, _Tables]:
    """Return a new context and each cell's table and group, to re-estimate the run's cells."""
    context = run.model._create_context(run.seed, n_jobs)  # noqa: SLF001
    return context, run.model._list_tables(context)  # noqa: SLF001


def get_run_settings(model: Model) -> RunTable:
    return model._table.run  # noqa: SLF001


def estimate_portfolio(
    model: Model, seed: int, n_jobs: int | None, progress: Progress
) -> tuple[Side, list[dict[str, Any]]]:
    """Return the portfolio that a run with `seed` would simulate, and the files read."""
    context, table = model._create_context(seed, n_jobs), model._table  # noqa: SLF001
    context.estimate_by_source = False
    emit_warnings(model._warnings)  # noqa: SLF001
    cells = [entry.cell for entry in model._build_cells(context, progress).values()]  # noqa: SLF001
    with add_error_context(str(model.path)):
        dependence = resolve_dependence(table.dependence, cells, context).dependence
        cover = build_programme(cells, table.policy)
    portfolio = Side(cells, dependence, table.run.relief_cap, max(table.run.levels), cover.policies)
    return portfolio, context.inputs


def list_input_paths(model: Model) -> list[Path]:
    """The model file, and every file that it names."""
    files = _find_file_keys(tomllib.loads(model.text))
    directory = model._directory  # noqa: SLF001
    return [directory / model.path.name, *(resolve_path(directory, file) for file in files)]


def _find_file_keys(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        yield value["file"]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _find_file_keys(item)


def load_model(file: str | os.PathLike[str], *, accept: str | Sequence[str] | None = None) -> Model:
    """Read and check a model file.

    Parameters
    ----------
    file
        A TOML file. The paths in it are relative to its directory.
    accept
        Kinds of refusal to override in every use of the model, besides those that it accepts.

    Returns
    -------
    Model
        No loss file has been read yet.

    Raises
    ------
    InputError
        Naming the file, the cell and the key.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> from pathlib import Path
    >>> _ = Path("model.toml").write_text('''
    ... [[cell]]
    ... name = "fraud"
    ... frequency = { family = "poisson", rate = 10 }
    ... severity = { family = "lognormal", mu = 0, sigma = 1 }
    ... ''')
    >>> run = op.files.load_model("model.toml").run(years=100_000, seed=1)
    >>> round(run.result.capital(0.999), -1)
    60.0
    """
    path = Path(file)
    if os.path.isfile(path / "model.toml"):
        raise InputError(f"{path} is a directory: did you mean {path / 'model.toml'}?")
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls"):
        raise InputError(
            f"{path} is a loss file, not a model file: 'oprisk fit' prints a model for it"
        )
    data = read_bytes(path, limit=MAX_BYTES, limit_text="1 MiB in a model file")
    with add_error_context(str(path)):
        text, guessed = decode_text(data)
        text = re.sub("\r\n?", "\n", text)
        raw = parse_toml(text)
        table = validate_table(ModelTable, raw)
    warnings: tuple[Diagnostic, ...] = ()
    if guessed and not str(raw).isascii():
        message = f"{path} is not UTF-8 and was read as Windows-1252: check names with accents"
        warnings = (Diagnostic("encoding", message),)
    sha256 = hashlib.sha256(data).hexdigest()
    return Model(path, text, sha256, table, path.parent.absolute(), warnings)._with_accept(accept)  # noqa: SLF001
