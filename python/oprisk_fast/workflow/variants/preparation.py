"""Prepare a model's variants: apply their changes to the losses, and re-estimate the cells."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from ..._errors import (
    Diagnostic,
    InputError,
    Unsupported,
    add_error_context,
    capture_warnings,
    emit_warnings,
    prefix_warnings,
)
from ..._html import format_number
from ...capital import Variant
from ...capital.model.cell import get_plug_in_distributions
from ...capital.model.labels import select_cells
from ...capital.model.variant import LOSS_DATA_FIELDS, as_variants
from ...capital.paired.what_ifs import WhatIf, what_if
from ...lossfile.losses import Losses
from ...modelfile.loss_keys import LossesTable
from ...modelfile.schema import CellTable, GroupTable, ModelTable
from ..cells.context import Context, ModelCell
from ..correlations import resolve_dependence
from .refits import CellChange, Refitter, add_loss, remove_loss


def prepare_variants(
    model: ModelTable,
    overrides: Variant | Iterable[Variant] | None,
    context: Context,
    list_tables: Callable[[], Sequence[tuple[CellTable, GroupTable | None]]],
    cells: Mapping[str, ModelCell],
    warnings: Iterable[Diagnostic],
    progress: Callable[[str, int, int], None],
) -> list[WhatIf]:
    """Prepare `overrides`, or else the model's variants. Errors precede any simulation."""
    variants = list(as_variants(overrides))
    for table in model.variant if overrides is None else ():
        with add_error_context(f"variant {table.name!r}"):
            resolved = resolve_dependence(
                table.dependence, [entry.cell for entry in cells.values()], context
            )
        variants.append(table.to_variant(resolved.dependence))
    if not variants:
        return []
    with capture_warnings():
        refitter = Refitter(context, list_tables(), cells, warnings)
    what_ifs = []
    for index, variant in enumerate(variants):
        progress("Preparing variants", index, len(variants))
        what_ifs.append(_prepare_variant(variant, refitter))
    return what_ifs


def _prepare_variant(variant: Variant, refitter: Refitter) -> WhatIf:
    cells, location = [entry.cell for entry in refitter.cells.values()], f"variant {variant.name!r}"
    with add_error_context(location):
        names = [cell.name for cell in select_cells(cells, variant.cells, variant.where)]
        keys = [key for key in LOSS_DATA_FIELDS if getattr(variant, key) is not None]
        changes = {}
        if keys:
            changes = _build_changes(
                variant, _filter_fitted(variant, names, keys[0], refitter), refitter
            )
        result = refitter.refit(changes, resample_pools=True)
    emit_warnings(prefix_warnings(f"{location}: ", result.caveats))
    return what_if(variant, cells, {name: entry.cell for name, entry in result.cells.items()})


def _filter_fitted(
    variant: Variant, names: Sequence[str], key: str, refitter: Refitter
) -> list[str]:
    """Return the `names` that are estimated from losses. An explicitly named cell must be."""
    if variant.add_loss is not None and len(names) > 1:
        raise InputError(f"add_loss needs one cell, not {len(names)}: name it in cells")
    fitted = list(filter(refitter.uses_losses, names))
    for name in names if variant.cells is not None or len(names) == 1 else ():
        if name not in fitted:
            reason = "no losses" if refitter.cells[name].losses is None else "every parameter given"
            raise InputError(f"{key} cannot apply to cell {name!r}, which has {reason}", cell=name)
    if not fitted:
        raise InputError(f"{key} cannot apply, as none of its cells is estimated from losses")
    return fitted


def _build_changes(
    variant: Variant, names: Sequence[str], refitter: Refitter
) -> dict[str, CellChange]:
    tables = (
        {} if variant.threshold is None else _set_thresholds(variant.threshold, names, refitter)
    )
    losses = {
        name: refitter.context.read(tables[name]) if name in tables else refitter.cells[name].losses
        for name in names
    }
    by_cell = {name: item for name, item in losses.items() if item is not None}
    dropped = _find_largest_rows(variant.drop_largest, by_cell) if variant.drop_largest else {}
    added = np.ravel(variant.add_loss or ()).tolist()
    for amount in added:
        _check_added_loss(amount, names[0], by_cell[names[0]], refitter)
    return {
        name: CellChange(
            {"losses": tables[name]} if name in tables else {},
            partial(_edit_losses, dropped.get(name, ()), added)
            if name in dropped or added
            else None,
        )
        for name in names
    }


def _edit_losses(rows: Sequence[int], added: Sequence[float], losses: Losses) -> Losses:
    for row in rows:
        losses = remove_loss(row, losses)
    for amount in added:
        losses = add_loss(amount, losses)
    return losses


def _set_thresholds(
    threshold: float, names: Sequence[str], refitter: Refitter
) -> dict[str, LossesTable]:
    """Return the `losses` tables whose threshold differs from `threshold`, updated to it."""
    tables, lowered, added_count = {}, [], 0
    for name in names:
        table, losses = refitter.tables[name].losses, refitter.cells[name].losses
        assert table is not None
        assert losses is not None
        if (reason := refitter.explain_fixed_threshold(name)) is not None:
            raise Unsupported(f"threshold cannot apply to cell {name!r}, as {reason}", cell=name)
        if threshold != (table.threshold or 0):
            tables[name] = table.model_copy(update={"threshold": threshold})
        if threshold < (table.threshold or 0):
            lowered.append(table.threshold)
            with add_error_context(f"cell {name!r}", name):
                added_count += len(refitter.context.read(tables[name])) - len(losses)
    if not tables:
        raise InputError(f"the threshold is {threshold:,.12g} already")
    if lowered and not added_count:
        raise InputError(
            f"no loss lies from the threshold of {threshold:,.12g} up to the model's "
            f"{max(lowered):,.12g}, so such losses were not recorded: a threshold can only rise"
        )
    return tables


def _find_largest_rows(count: int, by_cell: dict[str, Losses]) -> dict[str, list[int]]:
    """Return the rows of the `count` largest losses, by cell. A shared row is listed for each."""
    amounts = {}
    for item in by_cell.values():
        for index in np.argsort(-item.amounts, kind="stable")[: count + 1].tolist():
            amounts[item.sha256, item.sheet, int(item.row_numbers[index])] = item.amounts[index]
    if count >= len(amounts):
        raise InputError(f"drop_largest is {count:,}, but its cells have {len(amounts):,} loss(es)")
    largest = set(sorted(amounts, key=lambda key: -amounts[key])[:count])
    rows = {
        name: [
            row for row in item.row_numbers.tolist() if (item.sha256, item.sheet, row) in largest
        ]
        for name, item in by_cell.items()
    }
    return {name: item for name, item in rows.items() if item}


def _check_added_loss(amount: float, name: str, losses: Losses, refitter: Refitter) -> None:
    with capture_warnings():
        cap = get_plug_in_distributions(refitter.cells[name].cell)[1].max_loss
    if amount < (losses.threshold or 0):
        violation = (
            f"below the threshold of cell {name!r}, {format_number(losses.threshold or 0, 12)}"
        )
    elif cap is not None and amount > cap:
        violation = f"above the max_loss of cell {name!r}, {format_number(cap, 12)}"
    else:
        return
    raise InputError(
        f"add_loss of {amount:,.12g} lies {violation}; it is in the model's unit", cell=name
    )
