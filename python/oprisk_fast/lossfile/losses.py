"""The losses taken from a file."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray
from .._errors import Diagnostic, Unsupported
from .column import Rows
from .money_units import Unit
from .period import Period
from .reconciliation import Step, combine_steps, get_shared_steps


@dataclass(frozen=True, eq=False, repr=False)
class Losses:
    """The losses taken from a file, with an account of every row that was not.

    Attributes
    ----------
    file, sheet, sha256
        The path, the worksheet (None for a text file), and the hash of the file's bytes. A frame
        has the path <frame>, and an empty hash.
    rows : int
        The non-empty rows under the header: the losses plus all that `left_out` counts.
    amount_column, date_column : str
        The columns used; `date_column` is None where there is none.
    amounts : ndarray
        The losses, in the file's order, once converted, indexed and scaled.
    dates : ndarray of datetime64, or None
        Their dates, in days, months or years: the finest unit that the file settles.
    threshold : float or None
        The collection threshold, in the unit of `amounts`; the lowest, where there are several.
    thresholds : ndarray or None
        The threshold of each loss, where they differ, as they do after indexing.
    yearly_thresholds : ndarray or None
        Beside `thresholds`, the threshold of each year of the period, with loss-free years and a
        last partial year. None where the years are unknown, or the thresholds do not go by year.
    censored_at : ndarray or None
        For each loss, the amount from which it means "at least this"; inf where there is none.
    period : Period or None
        The observation period, with `years`, `start` and `end`, where it is known.
    annual_counts, annual_totals : ndarray or None
        The number and the sum of the losses in each whole year of the period, zeros included,
        where the dates tell.
    left_out : dict
        The number of rows left out, by reason.
    reconciliation : tuple
        The steps from the file to the losses. Each entry has a `step`, and the `rows` and the
        `amount` that it adds. The first is the file; the last is what is modelled, their sum.
    row_numbers : ndarray
        Each loss's row in the file; for an event, its first.
    other_inputs : tuple of dict
        The `file`, `sha256` and `rows` of each table of rates or of an index.
    warnings : tuple of str
    """

    file: Path
    sheet: str | None
    sha256: str
    rows: int
    amount_column: str
    date_column: str | None
    amounts: FloatArray
    dates: NDArray[np.datetime64] | None
    threshold: float | None
    period: Period | None
    annual_counts: NDArray[np.int64] | None
    annual_totals: FloatArray | None
    left_out: dict[str, int] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = ()
    thresholds: FloatArray | None = None
    yearly_thresholds: FloatArray | None = None
    censored_at: FloatArray | None = None
    reconciliation: tuple[Step, ...] = ()
    row_numbers: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    other_inputs: tuple[dict[str, Any], ...] = ()
    _unit: Unit = field(default_factory=Unit)
    _selected_rows: Rows = field(default_factory=lambda: np.empty(0, np.intp))

    def __len__(self) -> int:
        return len(self.amounts)

    def __str__(self) -> str:
        text = f"{len(self):,} loss{'' if len(self) == 1 else 'es'}"
        if self.thresholds is not None:
            highest = self.thresholds.max(initial=self.threshold or 0)
            text += f" over thresholds of {self.threshold:,.7g} to {highest:,.7g}"
        elif self.threshold:
            text += f" of at least {self.threshold:,.12g}"
        if self.censored_at is not None:
            text += f", {np.sum(self.amounts >= self.censored_at):,} of them censored,"
        sheet = f"sheet {self.sheet!r}, " if self.sheet else ""
        text += f" from {self.file.name} ({sheet}column {self.amount_column!r})"
        if self.period:
            text += f", {self.period}"
        if self.left_out:
            reasons = (f"{count:,} {reason}" for reason, count in self.left_out.items())
            text += "; rows left out: " + ", ".join(reasons)
        return text

    def __repr__(self) -> str:
        return f"<Losses: {self}>"


def get_unit(losses: Losses) -> Unit:
    """The unit of the amounts, as far as the file states it."""
    return losses._unit  # noqa: SLF001


def get_yearly_counts(losses: Losses) -> tuple[list[int], list[float]] | None:
    """The count and the length of each year of the period, a last partial year included."""
    if losses.annual_counts is None or losses.period is None:
        return None
    counts, (full_years, rest) = losses.annual_counts.tolist(), divmod(losses.period.years, 1)
    if rest:
        return [*counts, len(losses) - sum(counts)], [1.0] * int(full_years) + [rest]
    return counts, [1.0] * int(full_years)


def require_single_threshold(losses: Losses, feature: str) -> Losses:
    """`losses`, for a `feature` that supports only one threshold and no censoring."""
    if losses.thresholds is not None:
        raise Unsupported(
            f"{feature} takes no threshold that differs by loss, as index makes it do"
        )
    if losses.censored_at is not None:
        raise Unsupported(f"{feature} takes no censored_at")
    return losses


type SharedReconciliation = tuple[list[str], list[Losses], tuple[Step, ...]]
"""The names of some cells, their losses, and one reconciliation for them all."""


def reconcile_cells(cells: Iterable[tuple[str, Losses]]) -> list[SharedReconciliation]:
    """One for cells that take disjoint rows of a file; or one each, where they overlap."""
    files: dict[Any, dict[str, Losses]] = {}
    for name, losses in cells:
        key = (
            losses.file,
            losses.sheet,
            losses.amount_column,
            get_shared_steps(losses.reconciliation),
        )
        files.setdefault(key, {})[name] = losses
    result = []
    for losses_by_cell in files.values():
        selections = [losses._selected_rows for losses in losses_by_cell.values()]  # noqa: SLF001
        rows = np.sort(np.concatenate(selections))
        for names in (
            [list(losses_by_cell)] if np.diff(rows).all() else [[name] for name in losses_by_cell]
        ):
            members = [losses_by_cell[name] for name in names]
            result.append(
                (names, members, combine_steps([losses.reconciliation for losses in members]))
            )
    return result
