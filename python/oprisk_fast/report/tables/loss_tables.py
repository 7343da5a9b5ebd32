"""Reconciliation tables, from the rows of a loss file to the modelled losses."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from ...lossfile.losses import Losses, SharedReconciliation, reconcile_cells
from ...lossfile.reconciliation import Step
from ...workflow.model import Run
from .entries import Captioned, Numeric


def format_amount(value: float, reference: float | None = None, sign: str = "") -> str:
    """Format to two decimals, or to seven digits of `reference` (default: `value`) if finer."""
    size = abs(value if reference is None else reference)
    if not size < 1e16:
        return Numeric(f"{value:{sign}.7g}", value)
    decimals = max(6 - math.floor(math.log10(size)), 2) if size else 2
    return Numeric(f"{value:{sign},.{min(decimals, 15)}f}", value)


def _tabulate_steps(caption: str, steps: Sequence[Step]) -> Captioned:
    """Tabulate each step's change in rows and amount, and the running totals."""
    rows: list[list[Any]] = []
    count, total = 0, 0.0
    for step in steps[:-1]:
        count, total = count + step.rows, total + step.amount
        reference = abs(total) + abs(step.amount)
        amount = format_amount(step.amount, reference, "+") if step.amount else ""
        change = [Numeric(f"{step.rows:+,}", step.rows) if step.rows else "", amount]
        rows.append([step.step, *(change if rows else ["", ""]), count, format_amount(total)])
    rows.append([steps[-1].step, "", "", steps[-1].rows, format_amount(steps[-1].amount)])
    return caption, ["Step", "± rows", "± amount", "Rows", "Amount"], rows


def tabulate_reconciliation(losses: Losses) -> Captioned:
    caption = f"Reconciliation of column {losses.amount_column!r}"
    return _tabulate_steps(caption, losses.reconciliation)


def _tabulate_shared(
    reconciliations: Iterable[SharedReconciliation], role: str = ""
) -> list[Captioned]:
    tables = []
    for names, shares, steps in reconciliations:
        cells = f"cell {names[0]}" if len(names) == 1 else f"{len(names)} cells"
        source = f"{shares[0].file.name}, column {shares[0].amount_column!r}"
        tables.append(_tabulate_steps(f"Reconciliation of {source}, for {cells}{role}", steps))
    return tables


def reconcile_internal_losses(run: Run) -> list[SharedReconciliation]:
    return reconcile_cells(
        (name, cell.losses) for name, cell in run.cells.items() if cell.losses is not None
    )


def tabulate_reconciliations(run: Run) -> list[Captioned]:
    """Return a table for each set of cells that partition a file, and for each external source."""
    sources: dict[Any, SharedReconciliation] = {}
    for name, cell in run.cells.items():
        for losses in cell.external_losses:
            steps = losses.reconciliation
            sources.setdefault((losses.file, steps), ([], [losses], steps))[0].append(name)
    internal = _tabulate_shared(reconcile_internal_losses(run))
    return internal + _tabulate_shared(sources.values(), ", as an external source")
