"""The changes of the tornado chart, and those that remove or add a single loss."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._html import format_number
from ...capital import Dependence
from ...capital.model.cell import get_plug_in_distributions
from ...distributions.severity import step_down
from ...modelfile.family_keys import SeverityTable
from ...modelfile.validation import validate_table
from ..variants.refits import CellChange, ModelChange, add_loss, remove_loss
from .evaluator import ChangeEvaluator, Effect

# This many cells, those with the largest tail contributions, are also changed individually.
LEADING_CELL_COUNT = 5
SPLICE_POINT = "splice point"
_STEP = 0.1
_THRESHOLD_FACTORS = (1.25, 2)
LARGEST_LOSS_COUNT = 10
# The sizes of a hypothetical next loss, as multiples of the cell's largest loss.
_NEXT_LOSS_FACTORS = (0.1, 0.5, 1, 2, 5, 10)


def _vary_factors(names: Sequence[str], cell: str | None) -> Iterator[ModelChange]:
    for name in ("frequency", "severity"):
        for step in (-_STEP, _STEP):
            keys: dict[str, Any] = {f"{name}_factor": 1 + step}
            yield ModelChange(name, f"{step:+.0%}", cell, dict.fromkeys(names, CellChange(**keys)))


def _vary_thresholds(
    evaluator: ChangeEvaluator, names: Sequence[str], cell: str | None
) -> Iterator[ModelChange]:
    """Only raise thresholds, because the losses below a threshold are missing or incomplete."""
    tables = {name: evaluator.tables[name].losses for name in names if evaluator.uses_losses(name)}
    raised = {name: t for name, t in tables.items() if t and not _explain_fixed(evaluator, name)}
    for factor in _THRESHOLD_FACTORS if raised else ():
        changes = {
            name: CellChange({"losses": t.model_copy(update={"threshold": t.threshold * factor})})
            for name, t in raised.items()
        }
        yield ModelChange("threshold", f"× {factor:g}", cell, changes)


def _explain_fixed(evaluator: ChangeEvaluator, name: str) -> str | None:
    table = evaluator.tables[name].losses
    return (
        evaluator.explain_fixed_threshold(name)
        if table and table.threshold
        else "it has no threshold"
    )


def get_splice_point(evaluator: ChangeEvaluator, name: str) -> float | None:
    """Return the splice point, or None unless the cell estimates a splice from its losses."""
    cell, table = evaluator.run.cells[name], evaluator.tables[name].severity
    if table.family != "spliced" or not table.missing_parameters or cell.losses is None:
        return None
    return getattr(cell.cell.plug_in().severity, "splice_at", None)


def replace_keys(table: SeverityTable, **keys: Any) -> SeverityTable:
    return validate_table(SeverityTable, table.model_dump(exclude_unset=True) | keys)


def _vary_splice_point(evaluator: ChangeEvaluator, name: str) -> Iterator[ModelChange]:
    """Move the splice point to double, and to halve, the number of losses in the tail."""
    if (point := get_splice_point(evaluator, name)) is None:
        return
    cell = evaluator.run.cells[name]
    assert cell.losses is not None
    amounts = np.sort(cell.severity_fit.data if cell.severity_fit else cell.losses.amounts)[::-1]
    count = int(np.sum(amounts > point))
    for rank in (min(2 * count, (count + len(amounts)) // 2), count // 2):
        amount = float(f"{amounts[min(rank, len(amounts) - 1)]:.3g}") if len(amounts) else point
        if amount != point:
            severity = replace_keys(evaluator.tables[name].severity, splice_at=amount)
            change = CellChange({"severity": severity})
            yield ModelChange(SPLICE_POINT, f"at {format_number(amount)}", name, {name: change})


def _vary_sources(evaluator: ChangeEvaluator, name: str) -> Iterator[ModelChange]:
    table = evaluator.tables[name]

    def to_change(label: str, setting: str, **keys: Any) -> ModelChange:
        return ModelChange(label, setting, name, {name: CellChange(keys)})

    for index, source in enumerate(table.external):
        # With `by`, the between-bank variance sets the weight, so only removal is tested.
        weights = (source.weight / 2, min(2 * source.weight, 1) or 0.1) if not source.by else ()
        suffix = f" (source {index + 1})" * (sum(x.file == source.file for x in table.external) > 1)
        for weight in sorted({0.0, *weights} - {source.weight}):
            external = [*table.external]
            external[index] = source.model_copy(update={"weight": weight})
            yield to_change(f"weight of {source.file}{suffix}", f"at {weight:g}", external=external)
    for index, scenario in enumerate(table.scenario):
        before, after = table.scenario[:index], table.scenario[index + 1 :]
        for setting, factor in (("half as often", 2), ("twice as often", 0.5)):
            changed = replace(scenario, once_in_years=factor * scenario.once_in_years)
            yield to_change(f"scenario {scenario}", setting, scenario=[*before, changed, *after])
        if before or after or not (table.scenario_prior or table.dirichlet or not table.losses):
            yield to_change(f"scenario {scenario}", "left out", scenario=[*before, *after])
    for factor in (0.5, 2) if table.dirichlet else ():
        assert table.dirichlet is not None
        concentration = factor * table.dirichlet.concentration
        process = table.dirichlet.model_copy(update={"concentration": concentration})
        yield to_change("concentration", f"at {concentration:g}", dirichlet=process)


def _shift_correlation(correlation: Any, step: float) -> Any:
    """Add `step` to the mean correlation. A convex combination keeps a matrix valid."""
    if not isinstance(correlation, tuple):
        return round(max(min(correlation + step, 1), min(correlation, 0)), 12)
    matrix, mean = np.array(correlation), average_off_diagonal(correlation)
    target, gap = (np.ones_like(matrix), 1 - mean) if step > 0 else (np.eye(len(matrix)), mean)
    return matrix + min(abs(step) / gap, 1) * (target - matrix) if gap > 0 else correlation


def average_off_diagonal(matrix: Any) -> float:
    values = np.array(matrix)
    return float(values[~np.eye(len(values), dtype=bool)].mean() if values.ndim else values)


def _vary_dependence(base: Dependence | None) -> Iterator[ModelChange]:
    if base is None or base.copula == "comonotonic":
        base = Dependence("gaussian", correlation=float(base is not None))
    for step in (-_STEP, _STEP):
        if base.tau is not None:
            changed = replace(base, tau=round(min(max(base.tau + step, 0), 0.99), 12))
            name, setting = "Kendall's tau", f"at {changed.tau:.3g}"
        else:
            changed = replace(base, correlation=_shift_correlation(base.correlation, step))
            name, setting = "correlation", f"at {average_off_diagonal(changed.correlation):.3g}"
        if changed != base:
            yield ModelChange(name, setting, dependence=changed)
    for df in (max(base.df / 2, 0.5), 2 * base.df) if base.df else ():
        yield ModelChange("degrees of freedom", f"at {df:g}", dependence=replace(base, df=df))


def list_sensitivities(evaluator: ChangeEvaluator, leading: Sequence[str]) -> list[ModelChange]:
    names, changes = list(evaluator.tables), list[ModelChange]()
    if len(names) > 1:
        changes += [*_vary_factors(names, None), *_vary_thresholds(evaluator, names, None)]
        changes += _vary_dependence(evaluator.dependence)
    for name in leading[:LEADING_CELL_COUNT]:
        changes += [*_vary_factors([name], name), *_vary_thresholds(evaluator, [name], name)]
    for name in names:
        changes += [*_vary_splice_point(evaluator, name), *_vary_sources(evaluator, name)]
    return changes


def list_fixed_thresholds(evaluator: ChangeEvaluator) -> dict[str, str]:
    """Return the reason, by cell name, for each threshold that is not varied."""
    return {
        name: reason
        for name in filter(evaluator.uses_losses, evaluator.tables)
        if (reason := _explain_fixed(evaluator, name))
    }


@dataclass(frozen=True, kw_only=True)
class LargeLoss(Effect):
    """The effect of removing the loss in file `row`. If `censored`, `amount` is a lower bound."""

    amount: float
    censored: bool
    row: int
    date: str | None


@dataclass(frozen=True, kw_only=True)
class NextLoss(Effect):
    """The effect of one more loss. `chance` is the model's P(annual maximum ≥ `amount`)."""

    amount: float
    chance: float


def list_largest_losses(evaluator: ChangeEvaluator) -> list[tuple[ModelChange, dict[str, Any]]]:
    """Return a removal for each large loss, with the other fields of its `LargeLoss`."""
    changes: list[tuple[ModelChange, dict[str, Any]]] = []
    for name in filter(evaluator.uses_losses, evaluator.tables):
        losses = evaluator.run.cells[name].losses
        assert losses is not None
        censored = losses.amounts >= (np.inf if losses.censored_at is None else losses.censored_at)
        for index in np.argsort(-losses.amounts, kind="stable")[:LARGEST_LOSS_COUNT]:
            amount, row = float(losses.amounts[index]), int(losses.row_numbers[index])
            edit = {name: CellChange(losses=partial(remove_loss, row))}
            date = None if losses.dates is None else str(losses.dates[index])
            change = ModelChange(f"loss of {format_number(amount)}", "left out", name, edit)
            fields = {"amount": amount, "censored": bool(censored[index]), "row": row, "date": date}
            changes.append((change, fields))
    return sorted(changes, key=lambda pair: -pair[1]["amount"])[:LARGEST_LOSS_COUNT]


def list_next_losses(
    evaluator: ChangeEvaluator, leading: Sequence[str]
) -> list[tuple[ModelChange, dict[str, Any]]]:
    """Return hypothetical losses for the first `leading` cell that is estimated from losses."""
    for name in filter(evaluator.uses_losses, leading):
        cell, changes = evaluator.run.cells[name], []
        if not cell.losses:
            continue
        frequency, severity = get_plug_in_distributions(cell.cell)
        sizes = (
            float(f"{factor * cell.losses.amounts.max():.2g}") for factor in _NEXT_LOSS_FACTORS
        )
        lowest, highest = cell.losses.threshold or 0, severity.max_loss or np.inf
        for amount in sorted({min(size, highest) for size in sizes if size >= lowest}):
            edit = {name: CellChange(losses=partial(add_loss, amount))}
            probability = 1 - float(np.real(frequency.pgf(1 - severity.sf(step_down(amount)))))
            change = ModelChange("next loss", f"of {format_number(amount)}", name, edit)
            changes.append((change, {"amount": amount, "chance": probability}))
        return changes
    return []
