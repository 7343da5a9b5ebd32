"""The steps from the rows and the amounts in a file to those that are modelled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .._checks import FloatArray
from .._errors import InputError
from .column import Mask, Rows
from .loss_table import ParsedLossTable
from .observation import ObservationPeriod
from .reader_options import Options

_FIRST, _WHERE, _LAST = "in the file", "left out by where", "modelled"
_SHARED_PREFIXES = (
    _FIRST, "signs reversed", "relabelled", "left out as totals", "left out as notes",
    "left out by exclude", "left out as duplicates",
)  # fmt: skip


@dataclass(frozen=True)
class Step:
    """What a step adds to the number of rows and to their sum.

    The first step is the file. The last is what is modelled, and so the sum of all the others.
    """

    step: str
    rows: int
    amount: float


def sum_finite(values: FloatArray) -> float:
    return float(total if np.isfinite(total := values.sum()) else values[np.isfinite(values)].sum())


def count_left_out(steps: Sequence[Step]) -> dict[str, int]:
    return {step.step.removeprefix("left out "): -step.rows for step in steps[1:-1] if step.rows}


def _build_shared_steps(table: ParsedLossTable, negate: bool) -> tuple[list[Step], float]:
    """The steps before `where`, and the sum that they leave."""
    values = table.amounts.values
    total = sum_finite(values)
    steps = [Step(_FIRST, len(values), -total if negate else total)]
    steps += [Step("signs reversed", 0, 2 * total)] if negate else []
    for name, count in table.mapped_counts.items():
        steps.append(Step(f"relabelled by label_map: {count:,} in {name}", 0, 0.0))
    for reason, rows in table.dropped.items():
        if len(rows):
            steps.append(Step(f"left out {reason}", -len(rows), 0 - sum_finite(values[rows])))
    return steps, sum_finite(values[table.records])


class LossesBuilder:
    """One selection of a table's rows while it is prepared. Each change is recorded in `steps`.

    Attributes
    ----------
    rows, amounts, columns
        The current rows of the sheet, their amounts, and their further values by option key.
    selected_rows
        The rows that match `where`.
    booking_rows, booking_factors
        The rows before events are merged, and the factor for each one's unit and currency.
    gross_amounts, nominal_amounts
        The events' amounts before recoveries; and the final ones before `index` and `scale`.
    """

    observation: ObservationPeriod
    booking_rows: Rows
    booking_factors: FloatArray
    gross_amounts: FloatArray
    nominal_amounts: FloatArray

    def __init__(self, table: ParsedLossTable, options: Options) -> None:
        self.table, self.sheet, self.options = table, table.sheet, options
        self.rows = table.select_rows(options.where, may_be_empty=options.has_period)
        self.selected_rows, self.amounts = self.rows, table.amounts.values[self.rows]
        self.columns: dict[str, Any] = {}
        steps, total = table.compute_once(
            "steps", lambda: _build_shared_steps(table, options.negate)
        )
        self.steps: list[Step] = list(steps)
        if change := len(self.rows) - len(table.records):
            self.steps.append(Step(_WHERE, change, sum_finite(self.amounts) - total))

    def drop(self, mask: Mask, reason: str) -> None:
        if count := int(np.count_nonzero(mask)):
            name = f"left out {reason}"
            earlier = next((step for step in self.steps if step.step == name), Step(name, 0, 0.0))
            self.steps = [step for step in self.steps if step is not earlier]
            amount = earlier.amount - sum_finite(self.amounts[mask])
            self.steps.append(Step(name, earlier.rows - count, amount))
            self.keep(~mask)

    def keep(self, mask: Mask) -> None:
        self.rows, self.amounts = self.rows[mask], self.amounts[mask]
        self.columns = {key: values[mask] for key, values in self.columns.items()}

    def set_amounts(self, amounts: FloatArray, step: str) -> None:
        self.steps.append(Step(step, 0, sum_finite(amounts - self.amounts)))
        self.amounts = amounts

    def multiply(self, factors: Any, step: str) -> None:
        """Convert the amounts and the further columns to another unit."""
        self.set_amounts(self.amounts * factors, step)
        self.columns = {key: values * factors for key, values in self.columns.items()}

    def reject(self, mask: Mask, problem: str) -> NoReturn:
        """Raise an error about the first current row in the `mask`."""
        raise InputError(self.sheet.format_row_message(self.rows[mask], problem))

    def finish_steps(self) -> tuple[Step, ...]:
        return (*self.steps, Step(_LAST, len(self.rows), sum_finite(self.amounts)))


def get_shared_steps(steps: Sequence[Step]) -> tuple[Step, ...]:
    """The steps before `where`."""
    return tuple(step for step in steps if step.step.startswith(_SHARED_PREFIXES))


def combine_steps(reconciliations: Sequence[Sequence[Step]]) -> tuple[Step, ...]:
    """One reconciliation for cells that have the same shared steps, and no row in common."""
    shared = get_shared_steps(reconciliations[0])
    order: list[str] = []
    sums: dict[str, Any] = {}
    for steps in reconciliations:
        index = len(order)
        for step in reversed([step for step in steps[len(shared) :] if step.step != _WHERE]):
            if step.step not in sums:
                order.insert(index, step.step)
            index = order.index(step.step)
            sums[step.step] = sums.get(step.step, 0) + np.array([step.rows, step.amount])
    summed = [Step(name, int(sums[name][0]), float(sums[name][1])) for name in order]
    before = [*shared, *summed[:-1]]
    row_count = summed[-1].rows - sum(step.rows for step in before)
    unselected = Step(_WHERE, row_count, summed[-1].amount - sum(step.amount for step in before))
    return (*shared, *[unselected] * bool(row_count), *summed)
