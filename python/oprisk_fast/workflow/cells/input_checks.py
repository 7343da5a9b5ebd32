"""Checks of a model's inputs before anything is fitted: each loss file, and what spans several."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..._checks import FloatArray
from ..._errors import add_error_context, capture_warnings, emit_warnings, prefix_warnings, warn
from ...capital import Insurance
from ...capital.model.insurance_programme import InsuranceProgramme
from ...distributions.severity import get_threshold_parameter
from ...lossfile.losses import Losses, get_unit
from ...lossfile.money_units import Unit, are_different_currencies
from ...lossfile.questions import ask_question
from ...lossfile.reader_options import Usage
from ...modelfile.loss_keys import FileTable
from ...modelfile.schema import CellKeys, CellTable, GroupTable
from ...modelfile.validation import to_list
from .context import Context

# A median loss of e^30, about 10^13, is too much in any currency; and 10^10 in these.
_MAX_MU, _MAX_MEDIAN, _MAJOR_CURRENCIES = 30, 1e10, ("EUR", "USD", "$", "GBP", "CHF")
_MAX_SHAPE = 10
_MAX_UNIT_RATIO = 100
_SAMPLE_KINDS = ("forgotten-threshold", "censored", "trend")


def _describe_usage(table: CellKeys) -> Usage:
    severity = table.severity
    start = (
        severity.parameters.get(get_threshold_parameter(severity.kind) or "")
        if table.estimate == "bayes"
        else 0
    )
    return Usage(
        fits_severity=bool(severity.missing_parameters),
        fits_rate=bool(table.frequency.missing_parameters),
        family=severity.family,
        start=start or 0,
        is_insured=bool(table.insurance),
    )


def check_model_inputs(
    tables: Sequence[tuple[CellTable, GroupTable | None]],
    cover: InsuranceProgramme,
    context: Context,
) -> None:
    """Add to `context.questions` all that the cells' tables and files leave open."""
    insured = {index for policy in cover.policies for index in cover.get_cell_indices(policy)}
    losses = []
    for index, (table, _) in enumerate(tables):
        usage = _describe_usage(table)
        is_insured = usage.is_insured or index in insured
        usage = replace(usage, cell=table.name, test_count=len(tables), is_insured=is_insured)
        losses.append(_check_cell(table, usage, context))
    groups = {id(group): group for _, group in tables if group is not None}
    for group in groups.values():
        check_group(group, context, only_sample=True)
    accepted = [kind for table, _ in tables for kind in table.accept]
    with context.collect_questions("", accepted):
        for policy in cover.policies:
            members = [losses[index] for index in cover.get_cell_indices(policy)]
            # A cell with no losses of its own may have far larger ones than the others.
            amounts = [member.amounts for member in members if member is not None and len(member)]
            if len(amounts) == len(members):
                _check_policy_units([policy], np.concatenate(amounts), f"policy {policy.name!r}")
    with context.collect_questions("run"):
        if (level := max(context.settings.levels)) < 0.5:
            ask_question(
                "likely-slip",
                f"the level {level:g} gives the loss of a good year: for one that is exceeded with "
                f"that probability, set levels = [{1 - level:.12g}]",
                "levels",
            )


def check_group(group: GroupTable, context: Context, *, only_sample: bool = False) -> None:
    """Check a group's losses together, which shows what each sparse cell hides."""
    is_uniform = not any(
        {"losses", "frequency", "severity"} & each.keys() for each in group.override
    )
    if only_sample and not is_uniform:
        return
    accept = [
        *group.accept,
        *(k for each in group.override for k in to_list(each.get("accept", []))),
    ]
    review = context.review(group.losses, _describe_usage(group), accept)
    accepted = [] if review.losses is None else [w for w in review.losses.warnings if w.accepted]
    with context.collect_questions(f"group {group.name or ' / '.join(group.by)!r}"):
        diagnostics = [*review.questions, *accepted]
        emit_warnings(d for d in diagnostics if d.kind in _SAMPLE_KINDS or not only_sample)


def _check_cell(table: CellTable, usage: Usage, context: Context) -> Losses | None:
    title, losses = f"cell {table.name!r}", None
    with add_error_context(title, table.name):
        if table.losses:
            with context.collect_questions(title, table.accept, table.name):
                losses = _check_source(table.losses, usage, table, context)
        start = max(usage.start, table.threshold or 0, (losses and losses.threshold) or 0)
        for external in table.external:
            usage = replace(usage, fits_severity=bool(external.weight), fits_rate=False)
            usage = replace(usage, start=start / external.scale)
            with context.collect_questions(title, table.accept, table.name):
                _check_source(external, usage, table, context)
        with context.collect_questions(title, table.accept, table.name):
            with capture_warnings() as diagnostics:
                _check_parameters(table, losses, context.unit)
            emit_warnings(prefix_warnings(f"{title}: ", diagnostics, table.name))
    return losses


def _check_source(
    source: FileTable, usage: Usage, table: CellTable, context: Context
) -> Losses | None:
    losses = context.check(source, usage, table.accept)
    if losses is not None and len(losses):
        # An external source applies its scale after reading.
        unit, factor = get_unit(losses), 1 if source is table.losses else source.scale
        unit = unit._replace(multiple=unit.multiple and unit.multiple / factor)
        title = f"column {losses.amount_column!r} of {source.file}"
        check_source_unit(
            title, unit, source.scale, float(np.median(losses.amounts)) * factor, context
        )
    return losses


def check_source_unit(
    title: str, unit: Unit, scale: float, median: float, context: Context
) -> None:
    """All amounts must be in one unit: the model's, or else that of the first source to state one.

    `unit` is that of the source's amounts after its `scale`, and `multiple` is None if unknown.
    """
    model_title = f"the model's unit, {context.settings.unit!r}"
    references = [
        (model_title, Unit(context.unit.size, context.unit.currency)),
        *context.source_units.items(),
    ]
    for other_title, other in [pair for pair in references if pair[1].multiple][:1]:
        ratio = (unit.multiple or other.multiple or 1) / (other.multiple or 1)
        if not 1 / _MAX_UNIT_RATIO < ratio < _MAX_UNIT_RATIO:
            hint = (
                f"if its stated unit is right, set scale = {scale * ratio:.12g}"
                + ", or unit in [run]" * (not context.unit.size)
            )
            ask_question("unit", f"{title} is in another unit than {other_title}: {hint}", "scale")
    # A scale other than a power of ten may be an exchange rate.
    if not math.isclose(math.log10(scale), round(math.log10(scale)), abs_tol=1e-9):
        unit = unit._replace(currency=None)
    for other_title, other in [pair for pair in references if pair[1].currency][:1]:
        if are_different_currencies(unit.currency, other.currency):
            text = f"{title} is in {unit.currency}, but {other_title} is in {other.currency}"
            ask_question("currency", f"{text}: convert it with currency or scale", "currency")
    if (
        context.unit.currency in _MAJOR_CURRENCIES
        and median * (context.unit.size or 1) > _MAX_MEDIAN
    ):
        text = f"{title} has a median of {median:,.6g}, which is implausible in {model_title}"
        hint = f"for whole units, set scale = {scale / (context.unit.size or 1):.12g}"
        ask_question("unit", f"{text}: {hint}", "scale")
    if any(unit):
        context.source_units.setdefault(title, unit)


def _check_parameters(table: CellTable, losses: Losses | None, unit: Unit) -> None:
    severity = table.severity
    limits = {
        ("lognormal", "mu"): (_MAX_MU - math.log(unit.size or 1), "the mean of ln(loss)"),
        ("lognormal", "sigma"): (_MAX_SHAPE, "the standard deviation of ln(loss)"),
        ("gpd", "xi"): (_MAX_SHAPE, "the shape, such as 0.5"),
    }
    for (family, name), (limit, meaning) in limits.items():
        value = severity.parameters.get(name)
        if severity.family == family and isinstance(value, int | float) and value > limit:
            text = f"{name} is {value:,.12g}, but it is {meaning}, and not an amount"
            ask_question("likely-slip", text, name)
    if severity.max_loss and not severity.missing_parameters:
        with add_error_context("severity"):
            distribution = severity.build_truncated(None)
        if distribution is not None and distribution.sf(0.999 * severity.max_loss) > 0.99:
            text = f"max_loss is {severity.max_loss:,.12g}, and over 99% of the losses reach it"
            ask_question("likely-slip", f"{text}: state it in their unit", "max_loss")
    if losses is None or not len(losses):
        return
    if (cap := severity.max_loss) and (count := int((losses.amounts > cap).sum())):
        text = f"max_loss is {cap:,.12g}, but {count:,} of its own losses are larger"
        ask_question("likely-slip", text, "max_loss", required=count > len(losses) / 2)
    _check_policy_units(table.insurance, losses.amounts, "a policy")


def _check_policy_units(policies: Iterable[Insurance], amounts: FloatArray, title: str) -> None:
    for policy in policies:
        if policy.limit < np.median(amounts) / 100 or policy.deductible > 1e4 * amounts.max():
            ask_question(
                "unit",
                f"{title} has deductible {policy.deductible:,.12g} and limit "
                f"{policy.limit:,.12g}, but the losses run from {amounts.min():,.12g} to "
                f"{amounts.max():,.12g}: state them in the same unit",
                "limit",
            )


def warn_of_copied_limits(policies: Iterable[Insurance], cell_count: int, source: str) -> None:
    """For `policies` that are written once, and of which each of the cells gets a copy."""
    for policy in (each for each in policies if each.annual_limit < math.inf and cell_count > 1):
        limit = policy.annual_limit
        warn(
            "copied-limit",
            f"{source}: each of {cell_count:,} cells gets its own annual_limit of {limit:,.12g}, "
            f"which makes {cell_count * limit:,.12g} in all; if they share one limit, make it a "
            "[[policy]], or the net loss is too low",
        )
