"""Diagnostics of input that is valid but probably a mistake."""

import math

from ..._errors import Diagnostic
from ...distributions.sample import diagnose_ties, is_threshold_missing
from .evidence import Evidence, Source
from .sources import External

# Sources whose amounts differ by this factor probably have different units.
_UNIT_RATIO = 100


def diagnose_input(evidence: Evidence) -> list[Diagnostic]:
    diagnostics = _diagnose_counts(evidence) + _diagnose_held_parameters(evidence)
    diagnostics += diagnose_ties(evidence.all_internal.recorded)
    weighted = [source for source in evidence.external if source.weight]
    for source, sample in zip(weighted, evidence.external_sources, strict=True):
        diagnostics += diagnose_external_source(source, sample)
        largest = evidence.losses.max() if evidence.losses.size >= 5 else math.inf
        if sample.losses.size and sample.threshold > _UNIT_RATIO * largest:
            text = (
                f"the {sample.name} losses begin at {sample.threshold:,.10g}, and the largest "
                f"internal one is {largest:,.6g}, so neither can check the other. If their "
                "units differ, set the external scale"
            )
            diagnostics.append(Diagnostic("unit", text))
    return diagnostics


def diagnose_external_source(source: External, sample: Source) -> list[Diagnostic]:
    """`sample` holds the losses of `source` that the cell uses."""
    if source.losses.size and not sample.losses.size:
        text = (
            f"all {source.losses.size:,} {sample.name} losses lie below "
            f"{sample.threshold:,.10g} and were left out: check their unit, scale and "
            "threshold"
        )
        return [Diagnostic("left-out", text)]
    censoring = diagnose_ties(sample.recorded, f"the {sample.name} source's")
    if source.threshold is None and is_threshold_missing(
        sample.losses, sample.threshold, min_count=200
    ):
        text = (
            f"the {sample.name} source is taken to record every loss from "
            f"{sample.threshold:,.12g} up, but its losses crowd above "
            f"{source.losses.min():,.6g}. If it has a collection threshold, set threshold in "
            "external; else the severity is too high"
        )
        return [Diagnostic("forgotten-threshold", text), *censoring]
    return censoring


def _diagnose_held_parameters(evidence: Evidence) -> list[Diagnostic]:
    if (family := evidence.severity) is None:
        return []
    text = (
        "a posterior holds the {0}'s {1} at {2:g}, whereas a fit estimates it, so the two are "
        "different models and their tails may be far apart. Give the {1} yourself, and both use it"
    )
    held = {
        name: value
        for name, value in family._fixed_parameters.items()
        if name not in evidence.fixed
    }
    return [Diagnostic("held-parameter", text.format(family.family, *x)) for x in held.items()]


def _diagnose_counts(evidence: Evidence) -> list[Diagnostic]:
    retained, below = evidence.losses.size, evidence.below_threshold
    if below and evidence.count == retained + below:
        text = (
            f"the counts include the {below:,} losses below the threshold, "
            "but the severity does not, so the rate is too high: count from the threshold up"
        )
        return [Diagnostic("count-mismatch", text)]
    if retained and evidence.counts and evidence.count != retained:
        location = f" from {evidence.threshold:,.10g} up" if evidence.threshold else ""
        text = (
            f"the counts add up to {evidence.count:,.0f}, but there are {retained:,} "
            f"losses{location}. The rate follows the counts, so check that they count the same "
            "kind of loss"
        )
        return [Diagnostic("count-mismatch", text)]
    rate = evidence.frequency_names[:1]
    uncounted = retained and not (evidence.years or evidence.has_exposure)
    if uncounted and rate and rate[0] in evidence.free and rate[0] not in evidence.prior_names:
        text = (
            f"the {retained:,} internal losses have no period, so only the scenarios inform the "
            f"{rate[0]}: give years or counts"
        )
        return [Diagnostic("period", text)]
    return []
