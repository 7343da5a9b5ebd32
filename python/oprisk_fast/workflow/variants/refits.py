"""Changes to a model, and the re-estimation of the cells that they affect."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._errors import Diagnostic, capture_warnings
from ...capital import Dependence
from ...lossfile.losses import Losses
from ...lossfile.period import add_years
from ...modelfile.loss_keys import FileTable
from ...modelfile.schema import CellTable, GroupTable
from ..cells.build import build_cell
from ..cells.context import Context, ModelCell

# The diagnostic kinds that affect the reliability of a changed cell's figures.
_CAVEAT_KINDS = ("convergence", "fit-boundary", "infinite-moment", "prior-bound")


@dataclass(frozen=True)
class CellChange:
    """Changes to one cell, applied in the order of these attributes.

    Attributes
    ----------
    keys
        Validated values that replace those of the cell's table.
    losses
        Edits the cell's internal losses, both for the cell and for its group's shared fit.
    frequency_factor, severity_factor
        Multiply the mean count and each loss, once the cell is estimated.
    """

    keys: Mapping[str, Any] = field(default_factory=dict)
    losses: Callable[[Losses], Losses] | None = None
    frequency_factor: float = 1.0
    severity_factor: float = 1.0


@dataclass(frozen=True)
class ModelChange:
    """Changes to `cells`, keyed by name, and a `dependence` that replaces the model's.

    `name`, `setting` and `cell` label the change: what changes, its new value, and the cell if any.
    """

    name: str
    setting: str = ""
    cell: str | None = None
    cells: Mapping[str, CellChange] = field(default_factory=dict)
    dependence: Dependence | None = None


def remove_loss(row: int, losses: Losses) -> Losses:
    """Return `losses` without the loss in file row `row`."""
    mask = losses.row_numbers != row
    if mask.all():
        return losses
    index = int(mask.argmin())
    names = ("amounts", "dates", "thresholds", "censored_at", "row_numbers")
    columns = {name: x[mask] for name in names if (x := getattr(losses, name)) is not None}
    return _update_annual_totals(
        replace(losses, **columns), _find_year_index(losses, index), -1, losses.amounts[index]
    )


def add_loss(amount: float, losses: Losses) -> Losses:
    """Return `losses` with a loss of `amount` added to the last year. The period is unchanged."""
    values: dict[str, Any] = {"amounts": amount, "censored_at": np.inf, "row_numbers": np.int64(0)}
    values["thresholds"] = losses.threshold
    if losses.yearly_thresholds is not None:
        values["thresholds"] = min(losses.yearly_thresholds[-1], amount)
    if losses.dates is not None:
        values["dates"] = losses.dates.max() if len(losses) else np.datetime64("NaT", "D")
    columns: dict[str, Any] = {
        k: np.append(x, v) for k, v in values.items() if (x := getattr(losses, k)) is not None
    }
    return _update_annual_totals(replace(losses, **columns), -1, 1, amount)


def _find_year_index(losses: Losses, index: int) -> int | None:
    """Return the index of the complete year of loss `index`, or None for a final partial year.

    Without a start date, the loss is assigned to the year with the largest total.
    """
    if losses.annual_totals is None or not losses.annual_totals.any() or losses.period is None:
        return None
    if losses.dates is not None and (start := losses.period.start):
        count = len(losses.annual_totals)
        starts = np.array([add_years(start, n) for n in range(count + 1)], losses.dates.dtype)
        year = int(np.searchsorted(starts, losses.dates[index], "right")) - 1
        if year == count and losses.period.years > count:
            return None
        if 0 <= year < count and losses.annual_totals[year]:
            return year
    return int(losses.annual_totals.argmax())


def _update_annual_totals(losses: Losses, year: int | None, delta: int, amount: float) -> Losses:
    counts, totals = losses.annual_counts, losses.annual_totals
    if year is None or counts is None or totals is None or not len(counts):
        return losses
    counts, totals = counts.copy(), totals.copy()
    counts[year] += delta
    totals[year] += delta * amount
    return replace(losses, annual_counts=counts, annual_totals=totals)


class RefitResult(NamedTuple):
    """`caveats` are the diagnostics of `_CAVEAT_KINDS` that the base run did not emit."""

    cells: dict[str, ModelCell]
    caveats: Sequence[Diagnostic] = ()


class _ChangedContext(Context):
    """A context that substitutes `tables` when reading, and applies `edits` to the losses."""

    estimate_by_source = False

    def __init__(
        self,
        refitter: Refitter,
        tables: Mapping[str, FileTable],
        edits: Mapping[str, Sequence[Callable[[Losses], Losses]]],
    ) -> None:
        base = refitter.context
        super().__init__(base.directory, base.seed, base.n_jobs, base.settings)
        self.reader, self._cache = base.reader, refitter.loss_cache
        self._tables, self._edits = tables, edits
        self.borrowed_fits = {} if edits else base.borrowed_fits
        self.pool_context = self if tables else base

    def read(self, table: FileTable) -> Losses:
        table = self._tables.get(repr(table), table)
        if (key := repr(table)) not in self._cache:
            self._cache[key] = super().read(table)
        losses = self._cache[key]
        for edit in self._edits.get(_make_selection_key(table), ()):
            losses = edit(losses)
        return losses


def _make_selection_key(table: FileTable) -> str:
    return repr((type(table), table.file, table.sheet, table.where))


class Refitter:
    """Re-estimates `cells`, which were built from `tables` and emitted `warnings`."""

    def __init__(
        self,
        context: Context,
        tables: Sequence[tuple[CellTable, GroupTable | None]],
        cells: Mapping[str, ModelCell],
        warnings: Iterable[Diagnostic],
    ) -> None:
        self.context, self.cells, self.loss_cache = context, cells, dict[str, Losses]()
        self.tables = {table.name: table for table, _ in tables}
        self.groups = {table.name: group for table, group in tables}
        self._base_warnings = {(w.kind, w.cell) for w in warnings}

    def uses_losses(self, name: str) -> bool:
        """Whether any of the cell's parameters is estimated from its internal losses."""
        cell = self.cells[name]
        estimated = cell.frequency_fit or cell.severity_fit or self.tables[name].estimate == "bayes"
        return cell.losses is not None and bool(estimated or cell.cell.predictive)

    def is_pooled(self, name: str) -> bool:
        return self.cells[name].shared_severity == "pooled"

    def is_borrower(self, name: str) -> bool:
        return self.cells[name].shared_severity == "borrowed"

    def explain_fixed_threshold(self, name: str) -> str | None:
        """Return the reason that the cell's threshold cannot be changed, or None if it can."""
        table = self.tables[name]
        if table.losses is not None and isinstance(table.losses.threshold, dict):
            return "its threshold is a column"
        return (
            None
            if table.frequency.missing_parameters
            else "its frequency is given for this threshold"
        )

    def refit(
        self, changes: Mapping[str, CellChange], *, resample_pools: bool = False
    ) -> RefitResult:
        """Re-estimate the cells that `changes` affect. Raise `InputError` if one fails.

        A pooled cell is conditioned on its unchanged pool, unless `resample_pools` is set. Then the
        pools are sampled again from the losses that the changed tables select.
        """
        affected = {name for name, change in changes.items() if change.keys or change.losses}
        edits = defaultdict(list)
        for name, change in changes.items():
            if change.losses is not None and (source := self.tables[name].losses) is not None:
                group = self.groups[name]
                for key in {
                    _make_selection_key(source),
                    _make_selection_key(group.losses if group else source),
                }:
                    edits[key].append(change.losses)
                if group is not None:
                    affected |= {
                        n for n, g in self.groups.items() if g is group and self.is_borrower(n)
                    }
        replaced = (
            name for name, change in changes.items() if resample_pools and "losses" in change.keys
        )
        tables = {repr(self.tables[x].losses): changes[x].keys["losses"] for x in replaced}
        context, cells = _ChangedContext(self, tables, edits), {}
        with capture_warnings() as warnings:
            for name in (name for name in self.tables if name in affected):
                keys = changes[name].keys if name in changes else {}
                table = self.tables[name].model_copy(update=dict(keys))
                cells[name] = build_cell(table, context, self.groups[name])
        new = (w for w in warnings if (w.kind, w.cell) not in self._base_warnings)
        return RefitResult(cells, [w for w in new if w.kind in _CAVEAT_KINDS])
