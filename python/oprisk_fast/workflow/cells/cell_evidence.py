"""Convert a Bayesian cell's families, fixed parameters and external files for the samplers."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import (
    InputError,
    Unsupported,
    capture_warnings,
    emit_warnings,
    prefix_warnings,
    warn,
)
from ...bayes import External, bootstrap_prior, empirical_rate_prior, empirical_severity_prior
from ...bayes.priors.scalar import Prior
from ...bayes.target.arguments import init_evidence
from ...bayes.target.evidence import Evidence, Source
from ...bayes.target.evidence_checks import diagnose_external_source
from ...distributions import GPD, Empirical, LogGamma, Pareto, Poisson, Spliced
from ...distributions.family import get_supports
from ...distributions.sample import Sample, read_sample
from ...distributions.severity import get_threshold_parameter
from ...fitting import fit
from ...fitting.estimation import plan_splice
from ...fitting.tail_estimators import resolve_splice
from ...lossfile.losses import require_single_threshold
from ...modelfile.bayes_keys import ExternalTable
from ...modelfile.schema import CellTable
from .cell_data import CellData, build_sample, get_sample_options
from .groups import filter_by_labels, find_label_combinations
from .prior_table import describe_priors


def reject_ignored_keys(table: CellTable) -> None:
    """Reject the keys that would have no effect on a Bayesian cell."""
    if table.extrapolate:
        raise InputError(
            'extrapolate needs estimate = "mle": a Bayesian cell models the losses from its '
            "threshold up"
        )
    for key in sorted({"method", "degree"} & table.severity.model_fields_set):
        raise InputError(f"severity: {key} is a fitting option; a posterior is set by sampler")
    for scenario in table.scenario:
        if scenario.loss > (table.severity.max_loss or np.inf):
            raise InputError(
                f'the scenario "{scenario}" lies above max_loss = {table.severity.max_loss:,.12g}, '
                "so it could never happen: raise max_loss, or drop the scenario"
            )
    if table.scenario_prior and not table.scenario:
        raise InputError("scenario_prior needs scenarios")
    uses_kde = table.scenario_prior or any(entry.bootstrap for entry in table.external)
    if table.cascade != "kde" and not uses_kde:
        table.reject_keys('without cascade = "kde", scenario_prior or an external bootstrap', "kde")
    if table.previous is not None and table.losses is not None and table.losses.index is not None:
        raise Unsupported(
            "previous cannot go with index, as a saved posterior's losses cannot be brought to "
            "another year's prices",
            "start afresh from all the losses",
        )
    if table.previous is not None:
        reason = "beside previous, as the saved posterior brings its own priors and method"
        table.reject_keys(reason, "prior", "bounds", "cascade", "scenario_prior")
        if table.sampler.start is not None or any(e.by or e.bootstrap for e in table.external):
            raise InputError(f"start, by and bootstrap have no effect {reason}")


def build_joint_model(data: CellData, threshold: float | None) -> Evidence:
    """Return the model. A fully specified frequency is omitted unless a source depends on it."""
    table = data.table
    family, fixed = table.severity.kind, table.severity.parameters
    splice: dict[str, Any] = {}
    if family is Spliced:
        family, (fixed, splice) = GPD, _resolve_splice(data)
    frequency = None
    if (
        table.frequency.missing_parameters
        or table.scenario
        or any(source.exposure for source in table.external)
    ):
        frequency = table.frequency.kind
        model_names = Evidence(severity=family, frequency=frequency).frequency_names
        names = dict(zip(get_supports(frequency), model_names, strict=True))
        fixed |= {names[name]: value for name, value in table.frequency.parameters.items()}
    if len(data.amounts) and table.previous is None and "minimum" not in fixed:
        fixed |= _fit_minimum(family, _build_truncated_sample(data, threshold), threshold)
    return init_evidence(family, frequency, threshold=threshold or None, fixed=fixed, **splice)


def _fit_minimum(family: Any, sample: Sample, threshold: float | None) -> dict[str, float]:
    """Fix `minimum` at its fitted value where it has no default, as no sampler estimates it."""
    if not ((family is Pareto and not threshold) or (family is LogGamma and sample.losses[0] <= 1)):
        return {}
    with capture_warnings():
        minimum = fit(family, sample, threshold=threshold).parameters["minimum"]
    text = (
        f"the posterior holds the {family.family}'s minimum at its fitted value, {minimum:,.12g}, "
        "and so leaves out its uncertainty: give the minimum in severity, if you know it"
    )
    warn("held-parameter", text)
    return {"minimum": minimum}


def _build_truncated_sample(data: CellData, threshold: float | None) -> Sample:
    losses = data.amounts if data.losses is None else build_sample(data.losses)
    return read_sample(losses, threshold)[0]


def _resolve_splice(data: CellData) -> tuple[dict[str, float], dict[str, Any]]:
    """Return the fixed parameters, and the `splice_at` and `body` arguments of the model."""
    table, is_update = data.table.severity, data.table.previous is not None
    fixed = {name: table.parameters[name] for name in table.parameters.keys() & {"tail_weight"}}
    for tail in table.get_nested_to_fit("tail"):
        if tail.kind is not GPD:
            raise InputError(f"the tail of a Bayesian splice is a gpd, not a {tail.family}")
        fixed |= tail.parameters
    sample = _build_truncated_sample(data, data.threshold)
    point, body = table.parameters.get("splice_at", "auto"), None
    if isinstance(point, str):
        if is_update or not len(data.amounts):
            reason = (
                "previous keeps its splice" if is_update else "the cell has no losses of its own"
            )
            raise InputError(f"splice_at must be an amount, as {reason}")
        point, diagnostics = resolve_splice(sample, point, data.rng)
        emit_warnings(diagnostics)
    for body_table in table.nested.get("body", ()):
        if not body_table.missing_parameters:
            body = body_table.distribution
        elif table.get_nested_to_fit("body")[0].kind is not Empirical:
            if is_update:
                raise InputError(
                    'previous cannot update a fitted body: use body = "empirical", or give the '
                    "body's parameters in both years"
                )
            body, body_fit, *_ = plan_splice(sample, point, body_table.kind).fit_body(sample)
            assert body_fit is not None
            emit_warnings(prefix_warnings("in the body, ", body_fit.warnings))
            data.notes.append("the body is fitted to the internal losses by maximum likelihood")
    return fixed, {"splice_at": point, "body": body}


def read_external(table: ExternalTable, model: Evidence, data: CellData) -> External:
    """Read the source that `table` names, and add a summary of its rows to the cell's notes."""
    losses = data.context.read(table)
    if table.by or table.bootstrap:
        require_single_threshold(losses, "a source with by or bootstrap")
    source = External(
        losses.amounts,
        **get_sample_options(losses),
        weight=table.weight,
        scale=table.scale,
        exposure=table.exposure,
    )
    terms = table.model_dump(include={"weight", "scale", "exposure"}, exclude_defaults=True)
    line = f"external: {losses}" + "".join(f"; {key} {value:,.6g}" for key, value in terms.items())
    if table.weight:
        sample = _select_in_support(source, model)
        if unused := len(losses) - sample.losses.size:
            line += f"; {unused:,} lie below {sample.threshold:,.12g} and are not used"
        if not sample.losses.size and table.exposure is None:
            warn(
                "left-out",
                f"{losses.file.name} has no loss from {sample.threshold:,.12g} up, so adds nothing",
            )
        elif table.by or table.bootstrap:
            # These sources become priors, so they bypass the sampler's own input checks.
            emit_warnings(diagnose_external_source(source, sample))
    data.notes.append(line)
    return source


def _select_in_support(source: External, model: Evidence) -> Source:
    """Return the source's losses that lie in the model's support, in the cell's unit."""
    return replace(model, external=(source,)).external_sources[0]


def build_external_priors(
    table: ExternalTable, source: External, model: Evidence, data: CellData
) -> dict[Any, Prior]:
    """Return the empirical-Bayes priors from a source with `by` or `bootstrap`."""
    if not source.weight:
        return {}
    assert model.severity is not None
    context, kde, pooled = data.context, data.table.kde, _select_in_support(source, model)
    if model.severity is GPD and pooled.threshold > model.base:
        raise InputError(
            f"its threshold, {pooled.threshold:,.12g}, is above the GPD's location, "
            f"{model.base:,.12g}, so its fits have another scale: raise the location, or leave out "
            "by and bootstrap"
        )
    names = set(model.severity_names) - {get_threshold_parameter(model.severity)}
    options: dict[str, Any] = {
        "threshold": pooled.threshold or None,
        "fixed": {name: value for name, value in model.fixed.items() if name in names},
        "rng": data.rng,
        "n_jobs": context.n_jobs,
    }
    if table.by is None:
        size = round(source.weight * pooled.losses.size)
        options |= {"samples": kde.points, "bandwidth": kde.bandwidth, "kernel": kde.kernel}
        prior = bootstrap_prior(model.severity, pooled.losses, size=size, **options)
        data.notes.append(f"prior from {len(prior.points):,} fits to resamples of {size:,} losses")
        return {prior.names: prior}

    banks = [
        External(
            context.read(filter_by_labels(table, [table.by], labels)).amounts,
            threshold=source.threshold,
            scale=table.scale,
        )
        for labels in find_label_combinations(table, [table.by], context)
    ]
    priors: dict[Any, Prior] = empirical_severity_prior(
        model.severity, [_select_in_support(bank, model).losses for bank in banks], **options
    )
    if table.exposure is not None:
        rate = model.frequency_names[0]
        recorded = (source.threshold or 0) * table.scale <= model.threshold
        if model.frequency is not Poisson or rate not in model.free or not recorded:
            raise InputError(
                "with by, exposure needs a Poisson rate that is not given, and a threshold no "
                "higher than the cell's"
            )
        counts = [(bank.losses * bank.scale >= model.threshold).sum() for bank in banks]
        priors[rate] = empirical_rate_prior(
            counts, exposures=[table.exposure / len(banks)] * len(banks)
        )
    data.notes += [f"{line}, from {len(banks):,} banks" for line in describe_priors(priors)]
    return priors
