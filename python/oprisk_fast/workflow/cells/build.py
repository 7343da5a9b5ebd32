"""Build a cell from its table: by maximum likelihood here, or through `BayesEstimator`."""

from dataclasses import replace
from typing import Any

from ..._errors import (
    InputError,
    add_error_context,
    capture_warnings,
    emit_warnings,
    prefix_warnings,
    warn,
)
from ...capital import Cell
from ...capital.model.cell import with_error_factor, with_fits
from ...distributions import Severity, Spliced, Truncated
from ...distributions.frequency import thin_frequency
from ...distributions.severity import apply_cap, step_down
from ...fitting import Fit, fit
from ...lossfile.losses import Losses
from ...modelfile.schema import CellTable, GroupTable, ScenarioCellTable
from .bayesian import BayesEstimator
from .cell_data import CellData, build_recording, build_sample, get_counts_and_exposures
from .context import CellEstimate, Context, ModelCell
from .groups import PoolMember, find_pool_member


def build_cell(table: CellTable, context: Context, group: GroupTable | None = None) -> ModelCell:
    """Read a cell's losses, and estimate the parameters that its table does not specify."""
    location = f"cell {table.name!r}"
    with add_error_context(location, table.name):
        data = CellData(table, context)
        with capture_warnings() as diagnostics:
            member = find_pool_member(data, group)
            if table.estimate == "bayes":
                estimate = BayesEstimator(data, member).estimate()
            else:
                estimate = _estimate_by_fit(data, group, member)
    # `check_trends` tests all cells together, to control the family-wise error rate.
    emit_warnings(
        prefix_warnings(f"{location}: ", (d for d in diagnostics if d.kind != "trend"), table.name)
    )
    severity, max_loss = estimate.severity, table.severity.max_loss
    if isinstance(severity, Severity):
        severity, max_loss = apply_cap(severity, max_loss), None
    terms: dict[str, Any] = {"insurance": table.insurance, "labels": table.labels}
    cell = Cell(table.name, estimate.frequency, severity, max_loss=max_loss, **terms)
    cell = with_fits(cell, estimate.frequency_fit, estimate.severity_fit)
    if isinstance(table, ScenarioCellTable):
        cell = with_error_factor(cell, table.origin.answers.error_factor or 1)
    return ModelCell(
        **vars(estimate),
        cell=cell,
        table=table,
        losses=data.losses,
        external_losses=tuple(map(context.read, table.external)),
        firms=data.firms,
        notes=tuple(data.notes),
        shared_severity=data.shared_severity,
        few_losses=group is not None and len(data.amounts) < group.min_losses,
    )


def _estimate_by_fit(
    data: CellData, group: GroupTable | None, member: PoolMember | None
) -> CellEstimate:
    table, severity = data.table, data.build_specified_severity()
    severity_fit = frequency_fit = None
    if severity is None:
        severity_fit = member.fit(data) if member else _fit_or_borrow_severity(data, group)
        severity = severity_fit.distribution
    if table.frequency.missing_parameters:
        assert data.losses is not None
        with add_error_context("frequency"):
            counts, years = get_counts_and_exposures(data.losses, table.frequency, data.firms)
            family, fixed = table.frequency.kind, table.frequency.parameters or None
            recording = build_recording(data.losses, severity_fit or severity)
            frequency_fit = fit(family, counts, years=years, fixed=fixed, severity=recording)
        start = severity.ppf(0)
        if severity_fit is None and (count := int((data.amounts < start).sum())):
            warn(
                "count-mismatch",
                f"the severity starts at {start:,.12g}, but the rate counts {count:,} smaller "
                "losses too: set the threshold in losses to match",
            )
    estimate = CellEstimate(
        frequency=frequency_fit.distribution if frequency_fit else table.frequency.distribution,
        severity=severity,
        frequency_fit=frequency_fit,
        severity_fit=severity_fit,
    )
    with add_error_context("extrapolate"):
        return _extrapolate(estimate, data) if table.extrapolate else estimate


def _fit_or_borrow_severity(data: CellData, group: GroupTable | None) -> Fit:
    table, losses, context = data.table, data.losses, data.context
    assert losses is not None
    assert table.losses is not None
    if group is None or len(losses) >= group.min_losses:
        return _fit_severity(data, losses)
    if group.few_losses != "borrow":
        hint = 'set few_losses = "borrow" or "pool" to draw on the whole group'
        if group.few_losses == "pool":
            hint = "leave it the group's severity, since no other cell has its own to pool with"
        raise InputError(
            f"it has {len(losses)} loss(es), fewer than the group's min_losses of "
            f"{group.min_losses}: {hint}, give its severity in an override, or lower min_losses",
            kind="too-few-data",
        )
    group_table = table.losses.model_copy(update={"where": group.losses.where})
    # A splice fit may use the cell's generator, so its cache key includes the cell's name.
    key = repr(
        (group_table, table.severity, data.threshold, table.severity.kind is Spliced and table.name)
    )
    if key not in context.borrowed_fits:
        with capture_warnings() as diagnostics:
            losses = context.read(group_table)
            context.borrowed_fits[key] = _fit_severity(data, losses), len(losses), diagnostics
    severity_fit, count, diagnostics = context.borrowed_fits[key]
    emit_warnings(diagnostics)
    data.shared_severity = "borrowed"
    data.notes.append(f"severity borrowed from all {count:,} losses of the group")
    return severity_fit


def _fit_severity(data: CellData, losses: Losses) -> Fit:
    table = data.table.severity
    with add_error_context("severity"):
        if table.kind is Truncated:
            raise InputError(
                "truncated is only given outright; to fit one, name the family itself and set the "
                "threshold in losses"
            )
        fixed = table.parameters
        options = {"splice_at": fixed.pop("splice_at", None), "rng": data.rng}
        for key in {"body", "tail", "components"} & set(fixed):
            nested = table.get_nested_to_fit(key)
            del fixed[key]
            fixed |= nested[0].parameters if key == "tail" else {}
            options[key] = (
                [item.family for item in nested] if key == "components" else nested[0].family
            )
        if "tail_weight" in fixed:
            raise InputError("a fitted splice takes its tail_weight from the losses: leave it out")
        # A borrowed severity is truncated at the cell's threshold, to match the cell's rate.
        threshold = losses.threshold if data.threshold is None else data.threshold
        options |= {"threshold": threshold, "method": table.method, "degree": table.degree}
        try:
            return fit(table.kind, build_sample(losses), fixed=fixed or None, **options)
        except InputError as error:
            text = "; ".join([f"{error} ({losses})", *losses.warnings])
            raise InputError(text, kind=error.kind) from None


def _extrapolate(recorded: CellEstimate, data: CellData) -> CellEstimate:
    """Add the losses below the threshold that the fitted family implies: rate / S(threshold)."""
    threshold = data.threshold
    if not threshold or recorded.frequency_fit is None:
        raise InputError("it needs losses with a threshold, and a frequency fitted to them")
    if recorded.severity_fit is not None:
        ground_up = recorded.severity_fit.ground_up
    else:
        ground_up = recorded.severity.severity if isinstance(recorded.severity, Truncated) else None
    if ground_up is None:
        raise InputError(
            "this severity starts at the threshold, and says nothing of smaller losses"
        )
    fraction = float(ground_up.sf(step_down(threshold)))
    data.notes.append(
        f"extrapolated below {threshold:,.12g}: {100 * fraction:.3g}% of all losses are recorded"
    )
    frequency = thin_frequency(recorded.frequency_fit.distribution, 1 / fraction)
    return replace(recorded, frequency=frequency, severity=ground_up)
