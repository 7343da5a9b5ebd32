"""Validates the model and data arguments of `sample_posterior`, and builds the `Evidence`."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import (
    is_array,
    suggest_match,
    validate_counts,
    validate_float,
    validate_period_lengths,
    validate_vector,
)
from ..._errors import InputError, Unsupported
from ...distributions import FREQUENCIES, SAMPLED, SEVERITIES, Truncated, as_severity
from ...distributions.family import Family
from ...distributions.frequency import Frequency, NegativeBinomial, Poisson
from ...distributions.sample import Sample, validate_column, validate_sample
from ...distributions.severities.gpd import GPD
from ...distributions.severities.lognormal import Lognormal
from ..mcmc.options import check_cascade
from ..priors.joint import JointPrior
from ..priors.scalar import InverseGammaPrior, Prior, ScalarPrior
from .evidence import Evidence
from .sources import External, check_scenarios, validate_items
from .user_density import check_bounds, validate_keys

COUNT_FAMILIES = (Poisson, NegativeBinomial)
# The arguments that describe the truncation and censoring of the losses.
RECORDING = ("threshold", "censored_at", "yearly_thresholds")


def is_family(model: Any) -> bool:
    """Whether `model` is meant as a family, and not as a log density."""
    return issubclass(model if isinstance(model, type) else type(model), str | Family)


def gather_evidence(family: Any, data: Any, **args: Any) -> Evidence:
    """`args` holds the keywords of `sample_posterior` that describe the model."""
    args = defaultdict(lambda: None, args)
    family = _resolve_family("family", family, (*SAMPLED.values(), *COUNT_FAMILIES))
    sources = {key: args[key] for key in ("years", "counts", "external", "scenarios")}
    if family in COUNT_FAMILIES:
        for name in (*RECORDING, "counts", "frequency", "external", "scenarios", "splice_at"):
            if args[name] is not None:
                raise InputError(f"{name} requires a severity family; got {family.__name__}")
        model = init_evidence(None, family, fixed=args["fixed"])
    else:
        sources["external"] = validate_items("external", args["external"], External)
        sources["scenarios"] = check_scenarios(args["scenarios"])
        has_counts = args["years"] is not None or args["counts"] is not None
        has_exposure = any(source.exposure and source.weight for source in sources["external"])
        rate = Evidence(severity=family, frequency=Poisson).frequency_names[0]
        needs_rate = has_counts or has_exposure or rate in _get_prior_names(args["prior"])
        implied = Poisson if needs_rate or sources["scenarios"] else None
        options = {key: args[key] for key in ("threshold", "splice_at", "body", "fixed")}
        sources |= {key: args[key] for key in RECORDING}
        if is_array(args["threshold"]):
            # A saved posterior's threshold may be below every per-loss threshold that it holds.
            options["threshold"] = args["lowest"] if "lowest" in args else _find_min_threshold(args)
        frequency = implied if args["frequency"] is None else args["frequency"]
        model = init_evidence(family, frequency, **options)
    evidence = extend_evidence(model, data, **sources)
    return attach_priors(evidence, args["prior"], args["bounds"], args["cascade"])


def init_evidence(
    severity: Any,
    frequency: Any,
    *,
    threshold: Any = None,
    splice_at: Any = None,
    body: Any = None,
    fixed: Any = None,
) -> Evidence:
    """The families and their known parameters, with no data yet. `frequency` may be an instance."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict keyed by parameter name, not {fixed!r}")
    fixed, known = dict(fixed or {}), frequency if isinstance(frequency, Frequency) else None
    if frequency is not None:
        frequency = _resolve_family(
            "frequency", type(known) if known else frequency, COUNT_FAMILIES
        )
    threshold = _resolve_threshold(severity, threshold, splice_at, fixed) if severity else 0.0
    if splice_at is not None:
        if severity is not GPD:
            raise InputError(f"the tail of a splice is a GPD, not a {severity.family}")
        splice_at = validate_float("splice_at", splice_at, above=threshold)
        body = None if body is None else as_severity(body)
        if body is not None and body.cdf(np.nextafter(threshold, -1)) > 0:
            body = Truncated(body, threshold)
    elif body is not None:
        raise InputError("body requires splice_at, the amount below which it applies")
    model = Evidence(
        severity=severity, frequency=frequency, threshold=threshold, splice_at=splice_at, body=body
    )
    if known:
        fixed |= zip(model.frequency_names, known.parameters.values(), strict=True)
    values = validate_keys("fixed", fixed, tuple(model.slots)).items()
    return replace(
        model, fixed={k: model.get_support(k).check(f"the fixed {k}", x) for k, x in values}
    )


def extend_evidence(
    previous: Evidence,
    data: Any,
    *,
    years: Any = None,
    counts: Any = None,
    external: Any = None,
    scenarios: Any = None,
    threshold: Any = None,
    censored_at: Any = None,
    yearly_thresholds: Any = None,
) -> Evidence:
    """Add data to `previous`. For a model with only a frequency, `data` holds the counts."""
    sources = validate_items("external", external, External), check_scenarios(scenarios)
    if previous.severity is None:
        recording = threshold, censored_at, yearly_thresholds
        if any(sources) or any(value is not None for value in (counts, *recording)):
            raise InputError("the posterior of a frequency takes only the new counts, as data")
        return _add_period(previous, years, data, 0)
    new = validate_sample(() if data is None else data, threshold, censored_at)
    # New losses below the threshold of `previous` are excluded.
    low = previous.threshold if is_array(threshold) else max(new.low, previous.threshold)
    retained = replace(new, low=low)
    retained = retained.select(retained.losses >= retained.entries)
    if retained.limits is not None and (retained.limits < low).any():
        raise InputError(f"some losses are censored below the posterior's threshold of {low:,.12g}")
    counted = _add_period(previous, years, counts, retained.losses.size)
    yearly = _extend_yearly_thresholds(previous, counted.counts, retained, yearly_thresholds)
    evidence = replace(
        _add_losses(counted, retained),
        yearly_thresholds=yearly,
        below_threshold=previous.below_threshold + new.losses.size - retained.losses.size,
        external=previous.external + sources[0],
        scenarios=check_scenarios(previous.scenarios + sources[1]),
    )
    if data is not None and previous.years and evidence.years == previous.years:
        raise InputError("give years, the period that the new losses cover, or their counts")
    needs_rate = evidence.years or evidence.scenarios or evidence.has_exposure
    if needs_rate and evidence.frequency is None:
        raise InputError(
            "years, counts, exposure and scenarios require a frequency, and the earlier posterior "
            "has no frequency: sample it again with years"
        )
    _check_sources(evidence)
    _check_exposures(evidence)
    return evidence


def attach_priors(evidence: Evidence, prior: Any, bounds: Any, cascade: Any = None) -> Evidence:
    """Validate the user's priors, bounds and cascade, and add them to `evidence`."""
    cascade = None if cascade is None else check_cascade(cascade)
    if cascade and not (evidence.external_sources or evidence.scenarios):
        raise InputError("the KDE cascade needs external losses or scenarios for its first step")
    priors, bounds = _validate_priors(evidence, prior), check_bounds(bounds, evidence.free)
    return replace(evidence, priors=priors, bounds=bounds, cascade=cascade)


def _add_period(evidence: Evidence, years: Any, counts: Any, loss_count: int) -> Evidence:
    """Add observation periods. Without `counts`, `years` is one period with `loss_count` losses."""
    if counts is None and years is None:
        return evidence
    if counts is None and evidence.severity is None:
        raise InputError("years is given without counts: for no losses at all, pass [0]")
    numbers = validate_counts(loss_count if counts is None else counts)
    periods = validate_period_lengths(years, numbers.size)
    if counts is None and periods[0] > 1 and "size" in evidence.free:
        raise InputError("a negative binomial needs the number of losses in each year: give counts")
    counts, years = (*evidence.counts, *numbers.tolist()), (*evidence.periods, *periods.tolist())
    return replace(evidence, counts=counts, periods=years)


def _check_sources(evidence: Evidence) -> None:
    has_body = evidence.body is not None or (evidence.all_internal.exact <= evidence.base).any()
    if evidence.splice_at and not has_body:
        raise InputError(
            f"no internal loss lies at or below splice_at = {evidence.base:,.10g}, so the splice "
            "has no body: raise splice_at, or give body"
        )
    min_loss = max(evidence.threshold, 0 if evidence.splice_at else evidence.origin)
    for scenario in evidence.scenarios:
        if scenario.loss < min_loss:
            raise InputError(
                f'the scenario "{scenario}" lies below {min_loss:,.10g}, where the cell\'s losses '
                "begin: state it for a larger loss, or lower the threshold"
            )
    family = evidence.severity
    for source in (
        evidence.samples
        if family and not (family._threshold_parameter or family._gives_zero)
        else ()
    ):
        if count := int((source.losses <= evidence.origin).sum()):
            assert family
            subject = f"{count:,} of the {source.name} losses"
            for name in family._fixed_parameters:
                raise InputError(
                    f"{subject} are not above the {family.family}'s {name} of "
                    f"{evidence.origin:,.10g}: give a smaller one, as fixed={{'{name}': ...}}"
                )
            raise InputError(
                f"{subject} are 0, which a {family.family} severity cannot give: set a threshold"
            )


def _resolve_family(label: str, value: Any, supported: tuple[type[Family], ...]) -> Any:
    family = {**SEVERITIES, **FREQUENCIES}.get(value, value) if isinstance(value, str) else value
    if isinstance(family, type) and family in supported:
        return family
    if isinstance(value, Family):
        raise InputError(
            f"{label} takes a class, such as {type(value).__name__}, not {value!r}; "
            "known parameters go in fixed"
        )
    name = str(getattr(family, "family", family))
    hint = suggest_match(name, [option.family for option in supported])
    if name in {**SEVERITIES, **FREQUENCIES}:
        hint = f"choose from {', '.join(option.family for option in supported)}"
    raise InputError(f"the samplers do not cover the {label} {name!r}: {hint}", kind="unsupported")


def _get_prior_names(prior: Any) -> set[str]:
    """The parameter names in a `prior` argument that is not yet validated."""
    keys = prior if isinstance(prior, Mapping) else getattr(prior, "names", ())
    return {name for key in keys for name in (key if isinstance(key, tuple) else (key,))}


def _resolve_threshold(family: Any, threshold: Any, splice_at: Any, fixed: dict[str, Any]) -> float:
    """A fixed location or minimum is an alias of `threshold`, and is removed from `fixed`."""
    if (name := family._threshold_parameter) in fixed:
        value = validate_float(f"the fixed {name}", fixed.pop(name), at_least=0)
        base = threshold if splice_at is None else splice_at
        if base is None:
            threshold = value
        elif base != value:
            raise InputError(f"the {name} is the threshold, {base}, so it cannot be {value:g}")
    threshold = 0.0 if threshold is None else validate_float("threshold", threshold, at_least=0)
    if name and not (threshold or family._gives_zero):
        raise InputError(
            f"a {family.__name__} severity needs a threshold above 0, which is its {name}"
        )
    return threshold


def _validate_priors(evidence: Evidence, prior: Any) -> dict[tuple[str, ...], Prior]:
    if isinstance(prior, JointPrior):
        prior = {prior.names: prior}
    elif isinstance(prior, ScalarPrior) and len(evidence.free) == 1:
        prior = {evidence.free[0]: prior}
    elif prior is not None and not isinstance(prior, Mapping):
        raise InputError(
            f"prior must be a joint prior, or a dict of priors on {', '.join(evidence.free)}; "
            "to build on an earlier posterior, use bayes.update_posterior"
        )
    priors: dict[tuple[str, ...], Prior] = {}
    covered: set[str] = set()
    for key, entry in (prior or {}).items():
        names = key if isinstance(key, tuple) else (key,)
        if not isinstance(entry, Prior):
            raise InputError(
                f"the prior of {key} must be one such as bayes.GammaPrior, not {entry!r}"
            )
        if names != (actual := getattr(entry, "names", names[:1])):
            raise InputError(f"the prior under {key!r} is about {', '.join(actual)}")
        priors[names] = entry
        if names == ("variance",) and evidence.severity is Lognormal:
            if not isinstance(entry, InverseGammaPrior):
                raise InputError("the prior of the variance must be inverse gamma; or use sigma")
            names = ("sigma",)
        for name in validate_keys("prior", dict.fromkeys(names), evidence.free):
            if name in covered:
                raise InputError(f"{name} has two priors")
            covered.add(name)
    return priors


def _find_min_threshold(args: Mapping[str, Any]) -> float:
    names = [name for name in ("threshold", "yearly_thresholds") if args[name] is not None]
    columns = {name: args[name] if is_array(args[name]) else [args[name]] for name in names}
    thresholds = np.concatenate(
        [validate_vector(name, column, at_least=0) for name, column in columns.items()]
    )
    if not thresholds.size:
        raise InputError("threshold is empty: with no losses, give it as one amount")
    return float(thresholds.min())


def _add_losses(evidence: Evidence, new: Sample) -> Evidence:
    def concatenate(old: Any, default: float, added: Any) -> Any:
        columns = (old, evidence.losses.size), (added, new.losses.size)
        values = np.concatenate([np.full(n, default) if x is None else x for x, n in columns])
        return values if np.any(values != default) else None

    observed = new.losses if new.limits is None else np.minimum(new.losses, new.limits)
    return replace(
        evidence,
        losses=np.concatenate([evidence.losses, observed]),
        thresholds=concatenate(evidence.thresholds, evidence.threshold, new.entries),
        limits=concatenate(evidence.limits, np.inf, new.limits),
    )


def _extend_yearly_thresholds(
    previous: Evidence, counts: tuple[float, ...], new: Sample, value: Any
) -> tuple[float, ...] | None:
    """The `yearly_thresholds` of `counts`, the last of which are those of the `new` losses."""
    added, known = np.array(counts[len(previous.counts) :]), previous.yearly_thresholds
    lowest = new.entries.min(initial=new.highest_threshold)
    if value is not None:
        yearly = validate_column("yearly_thresholds", value, added.size, "counts").clip(
            previous.threshold
        )
        if new.losses.size and new.thresholds is None and np.any(yearly[added > 0] > new.low):
            raise InputError("with yearly_thresholds, threshold must hold one for each loss")
    elif added.size and lowest < new.highest_threshold:
        return None
    else:
        yearly = np.full(added.size, lowest)
    if known is None:
        return None
    combined = (*(known or [previous.threshold] * len(previous.counts)), *yearly.tolist())
    return combined if max(combined, default=0) > previous.threshold else ()


def _check_exposures(evidence: Evidence) -> None:
    start = max(evidence.base, evidence.origin)
    for source in evidence.external:
        if not source.exposure or (limits := source.censored_at) is None:
            continue
        if np.any(limits[source.losses >= limits] * source.scale <= start):
            raise Unsupported(
                f"some external losses are censored at or below {start:,.10g}, so their number "
                "above that is unknown",
                "leave out exposure",
            )
