"""Resolve the model's dependence: read any correlation sheet, and order it by cell."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks import FloatArray, suggest_match
from .._errors import (
    InputError,
    add_error_context,
    capture_warnings,
    emit_warnings,
    prefix_warnings,
    warn,
)
from .._html import format_distinct
from .._names import normalize_name
from ..capital import Cell, Dependence
from ..capital.model import correlation_blocks as blocks
from ..capital.model.cell import as_cells
from ..capital.model.dependence import build_copula
from ..lossfile.correlation_grid import MATRIX_DETECTOR, LabelledMatrix, read_matrix
from ..lossfile.questions import format_toml
from ..modelfile.dependence_keys import CorrelationTable, DependenceOnSheet
from ..modelfile.validation import validate_table
from .cells.context import Context
from .cells.workshops import to_toml_types

_MAX_LISTED_REPAIRS = 10


@dataclass(frozen=True)
class Repair:
    labels: tuple[str, str]
    stated: float
    used: float


@dataclass(frozen=True)
class CorrelationSheet:
    """`matrix` is the one used, ordered as `labels`. `repairs` lists its largest changes."""

    file: str
    sheet: str | None
    by: str | None
    labels: list[str]
    matrix: list[list[float]]
    repairs: list[Repair]


class ResolvedDependence(NamedTuple):
    dependence: Dependence | None
    sheet: CorrelationSheet | None = None


def _get_cell_keys(cells: Sequence[Any], by: str | None) -> list[str | None]:
    """Return the label that identifies each cell on the sheet."""
    return [cell.name if by is None else cell.labels.get(by) for cell in cells]


def _suggest_fix(matrix: LabelledMatrix, label: str, cells: Sequence[Any], by: str | None) -> str:
    """For a `label` that matches no cell, suggest another `by` or a similar value."""
    labels = set(map(normalize_name, matrix.labels))
    for other in dict.fromkeys([None, *(key for cell in cells[:50] for key in cell.labels)]):
        if labels <= {normalize_name(value) for value in _get_cell_keys(cells, other) if value}:
            if other is None:
                return "the labels are the cells' names, so leave out by"
            return f"set by = {format_toml(other)}"
    known = dict.fromkeys(filter(None, _get_cell_keys(cells, by)))
    return f"delete its row and column, or rename it; {suggest_match(label, known):.500}"


def _index_cells(matrix: LabelledMatrix, cells: Sequence[Any], by: str | None) -> Any:
    """Return each cell's index in `matrix.labels`."""
    values, sheet = _get_cell_keys(cells, by), matrix.sheet
    for cell in (cell for cell, value in zip(cells, values, strict=True) if value is None):
        assert by is not None
        names = dict.fromkeys(key for other in cells for key in other.labels)
        hint = (
            "give it one" if any(values) else suggest_match(by, names) if names else "leave out by"
        )
        raise InputError(f"by: cell {cell.name!r} has no label {by!r}; {hint}", cell=cell.name)
    indices = {normalize_name(label): index for index, label in enumerate(matrix.labels)}
    cell_keys = set(map(normalize_name, values))
    for index in (index for key, index in indices.items() if key not in cell_keys):
        label = matrix.labels[index]
        verb = "is named" if by is None else f"has the {by}"
        hint = _suggest_fix(matrix, label, cells, by)
        hint = sheet.format_encoding_hint([label]).removeprefix("; ") or hint
        raise matrix.make_error(f"no cell {verb} {label!r}: {hint}", index)
    for cell, value in zip(cells, values, strict=True):
        if normalize_name(value) not in indices:
            owner = "" if by is None else f", the {by} of cell {cell.name!r}"
            raise sheet.make_error(f"there is no row for {value!r}{owner}: add a row and a column")
    if by is None and len(cell_keys) < len(cells):
        raise sheet.make_error("two cells' names differ only in case or spacing: rename one")
    return np.array([indices[normalize_name(value)] for value in values])


def _complete_matrix(matrix: LabelledMatrix, sizes: Any, by: str | None) -> FloatArray:
    """Return the matrix with its diagonal filled in. `sizes` is the cell count per label."""
    values, labels = matrix.values.copy(), matrix.labels
    diagonal = np.diag(values).copy()
    for g in np.flatnonzero(np.abs(diagonal - 1) > 1e-9)[:1] if by is None else ():
        message = f"{labels[g]!r} has {diagonal[g]:.12g} with itself"
        raise matrix.make_error(f"{message}: write 1 on the diagonal, or leave it empty", g)
    for g in np.flatnonzero(np.isnan(diagonal) & (sizes > 1))[:1]:
        message = f"the diagonal is empty, but {labels[g]!r} has {sizes[g]} cells"
        raise matrix.make_error(f"{message}: write there the correlation of two of them", g)
    np.fill_diagonal(values, np.where(np.isnan(diagonal), 1, diagonal))
    for g, h in np.argwhere(np.isnan(np.tril(values)))[:1]:
        message = f"{labels[g]!r} and {labels[h]!r} have no correlation in either triangle"
        raise matrix.make_error(f"{message}: write one, even if it is 0", g)
    if len(ones := np.flatnonzero((diagonal == 1) & (sizes > 1))):
        names = ", ".join(repr(labels[g]) for g in ones[:3]) + " and others" * (len(ones) > 3)
        warn(
            "likely-slip",
            f"the diagonal is 1 for {names}, so all cells of one {by} have their bad years "
            "together: if that is not meant, write there the correlation of two such cells",
        )
    return values


def _validate_or_repair(
    matrix: LabelledMatrix, stated: FloatArray, sizes: Any, repair: bool
) -> tuple[FloatArray, list[Repair]]:
    if (valid := blocks.correct_rounding(stated, sizes)) is not None:
        return valid, []
    labels, sheet = matrix.labels, matrix.sheet

    def locate(g: int, h: int) -> str:
        names = f"{labels[g]!r} with " + ("itself" if g == h else repr(labels[h]))
        return f"{names} (row {sheet.row_numbers[matrix.sources[h, g]]})"

    if not repair:
        message = blocks.describe_invalid(stated, sizes, locate)
        raise sheet.make_error(
            f"{message}. Revisit those, or set repair = true to take that matrix"
        )
    valid = blocks.find_nearest_valid(stated, sizes)
    changes = blocks.find_largest_changes(stated, valid, _MAX_LISTED_REPAIRS)
    entries = (
        f"{locate(g, h)} from {stated[g, h]:.12g} to {format_distinct(valid[g, h], stated[g, h])}"
        for g, h in changes[:3]
    )
    warn(
        "repaired-matrix",
        "the correlations cannot all hold at once, so the nearest valid ones are used. The "
        f"largest changes: {'; '.join(entries) or 'all below 0.000001'}",
    )
    return valid, [Repair((labels[g], labels[h]), stated[g, h], valid[g, h]) for g, h in changes]


def _read_correlation_sheet(
    table: CorrelationTable, cells: Sequence[Any], context: Context, source: Any
) -> tuple[FloatArray, CorrelationSheet]:
    sheet = context.read_sheet(
        source, table.sheet, table.encoding, table.header_row, MATRIX_DETECTOR
    )
    with capture_warnings() as diagnostics:
        matrix = read_matrix(sheet)
        groups = _index_cells(matrix, cells, table.by)
        sizes = np.bincount(groups)
        used, repairs = _validate_or_repair(
            matrix, _complete_matrix(matrix, sizes, table.by), sizes, table.repair
        )
    emit_warnings(prefix_warnings(f"{sheet.format_location()}: ", diagnostics))
    fields = table.file, sheet.name, table.by, matrix.labels, used.tolist(), repairs
    return blocks.expand_to_cells(used, groups), CorrelationSheet(*fields)


def resolve_dependence(
    dependence: Dependence | DependenceOnSheet | None, cells: Sequence[Any], context: Context
) -> ResolvedDependence:
    """`cells` are cells or their tables, in run order. Results are cached in `context`."""
    with add_error_context("dependence"):
        if not isinstance(dependence, DependenceOnSheet):
            if dependence is not None:
                build_copula(dependence, len(cells))
            return ResolvedDependence(dependence)
        table = dependence.correlation
        key = repr((dependence, [cell.name for cell in cells], _get_cell_keys(cells, table.by)))
        if key not in context.dependences:
            matrix, sheet = _read_correlation_sheet(table, cells, context, table.file)
            rows = tuple(map(tuple, matrix.tolist()))
            context.dependences[key] = ResolvedDependence(
                replace(dependence.copula, correlation=rows), sheet
            )
        return context.dependences[key]


def read_correlation(
    file: str | os.PathLike[str] | Any,
    cells: Iterable[Cell],
    *,
    by: str | None = None,
    repair: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
) -> FloatArray:
    """The correlation matrix of some cells, from a sheet with labels along its top and its side.

    Rows may come in any order, one triangle may be empty, and entries may be percentages.

    Parameters
    ----------
    file : path, or a pandas or polars frame
        Any kind that `read_losses` reads. A pandas frame may have the labels as its index.
    cells : list of Cell
        Each must be on the sheet, and each label on the sheet must have a cell.
    by : str, optional
        The sheet is labelled by this label of the cells, and not by their names. Its diagonal is
        then the correlation of two different cells that share the label.
    repair : bool
        If the matrix is not positive semi-definite, take the nearest that is (by the sum of
        squared changes, as in Higham's method), with a warning that lists the largest changes.
    sheet, encoding, header_row : optional
        As in `read_losses`.

    Returns
    -------
    ndarray
        In the order of `cells`, for `Dependence`.

    Raises
    ------
    InputError
        With the sheet and the row, or the pairs that are most inconsistent.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> from pathlib import Path
    >>> _ = Path("matrix.csv").write_text("\\n".join([",Fraud,IT", "Fraud,1,", "IT,25%,1"]))
    >>> cells = [op.Cell(name, op.Poisson(2), op.Lognormal(0, 1)) for name in ("IT", "Fraud")]
    >>> matrix = op.files.read_correlation("matrix.csv", cells)
    >>> matrix.tolist()
    [[1.0, 0.25], [0.25, 1.0]]
    >>> dependence = op.Dependence("t", correlation=matrix, df=4)
    """
    keys = {"by": by, "repair": repair, "sheet": sheet, "encoding": encoding}
    keys = to_toml_types(keys | {"header_row": header_row})
    is_path = isinstance(file, str | os.PathLike)
    table = validate_table(
        CorrelationTable, keys | {"file": os.fspath(file) if is_path else "frame"}
    )
    source: Any = table.file if is_path else file
    index: Any = getattr(source, "index", None)
    if hasattr(index, "nlevels") and index.name is None and index.isin(source.columns).any():
        source = source.rename_axis("labels")
    return _read_correlation_sheet(table, as_cells(cells), Context(Path(), 0, None), source)[0]
