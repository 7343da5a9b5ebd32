"""Join the fits of a body and a tail.

The likelihood is a product of two factors. One is the tail's, for the losses above the splice. The
other is for the body and the tail's weight, and treats those losses as censored at the splice.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import FloatArray
from .._errors import InputError, prefix_warnings
from ..distributions import Empirical, Pareto, Severity, Spliced
from ..distributions.parametric import Parametric
from ..distributions.sample import MIN_LOSS_COUNT, Sample
from ..distributions.search_space import make_log_axis
from ..distributions.severities.empirical import fit_product_limit
from .fitted import Fit
from .maximum_likelihood import (
    Components,
    assemble,
    maximise,
    perturb,
    sum_loglik,
    truncate_to,
)


class Body(NamedTuple):
    distribution: Severity
    fit: Fit | None
    tail_weight: float
    weight_se: float


def select_tail(sample: Sample, splice_at: float) -> Sample:
    """The losses above `splice_at`, if there are enough on both sides."""
    losses, above = sample.losses, sample.above(splice_at)
    if sample.exact.losses[0] > splice_at:
        raise InputError(
            f"no loss is at or below splice_at = {splice_at:g} (the smallest is {losses[0]:g}), "
            "so the splice has no body: raise it, or fit the tail's family alone"
        )
    if (count := above.exact.losses.size) < MIN_LOSS_COUNT:
        qualifier = " that are not censored" * (count < above.losses.size)
        raise InputError(
            f"too few losses for a tail: {count}{qualifier} above splice_at = {splice_at:g} "
            f"(the largest is {losses[-1]:g}), and it needs at least {MIN_LOSS_COUNT}"
        )
    return above


def count_body(sample: Sample, splice_at: float) -> tuple[FloatArray, float, float] | None:
    """The body's losses, the tail's share of all and its error; unless some threshold or some
    censoring lies within the body."""
    if sample.non_iid_reason:
        sample = sample.select(sample.entries < splice_at)
        if sample.highest_threshold > sample.low or any(sample.losses[sample.censored] < splice_at):
            return None
    exact, count = sample.exact.losses, max(sample.losses.size, 1)
    below = exact[: np.searchsorted(exact, splice_at, side="right")]
    weight = (count - below.size) / count
    return below, weight, math.sqrt(weight * (1 - weight) / count)


def censor_at_splice(sample: Sample, splice_at: float) -> Sample:
    """The losses that could have been recorded in the body, censored just above its end."""
    sample, end = sample.select(sample.entries < splice_at), math.nextafter(splice_at, math.inf)
    limits = np.where(sample.censored & (sample.losses < splice_at), sample.losses, end)
    losses = np.where(sample.censored, limits, np.minimum(sample.losses, end))
    return replace(sample, losses=losses, limits=limits)


def fit_empirical_body(sample: Sample, splice_at: float) -> Body:
    """The empirical distribution of the losses up to `splice_at`, and the tail's weight."""
    if counted := count_body(sample, splice_at):
        return Body(Empirical(counted[0]), None, *counted[1:])
    censored = censor_at_splice(sample, splice_at)
    if censored.losses[-1] <= splice_at:
        raise InputError(
            f"no loss above splice_at = {splice_at:g} has a threshold below it, so the tail's "
            "weight is unknown: raise splice_at, or fit one family",
            kind="too-few-data",
        )
    distribution, weight = fit_product_limit(censored), float(censored.estimate_sf()[-1])
    # Greenwood's formula.
    risk = censored.count_at_risk()[~censored.censored].astype(float)
    return Body(distribution, None, weight, weight * math.sqrt(np.sum(1 / (risk * (risk - 1)))))


def compute_effective_counts(sample: Sample, splice_at: float) -> tuple[float, float]:
    """The numbers of i.i.d. losses above and below the splice that would estimate the tail's weight
    as precisely as `sample` does."""
    censored = censor_at_splice(sample, splice_at)
    above, below = int(np.sum(censored.losses > splice_at)), censored.exact.losses.size
    if not (above and below) or count_body(sample, splice_at):
        return above, below
    _, _, weight, se = fit_empirical_body(sample, splice_at)
    ess = weight * (1 - weight) / se**2
    return ess * weight, ess * (1 - weight)


def fit_joint_body(
    family: type[Parametric],
    censored: Sample,
    splice_at: float,
    initial: Fit,
    near: Mapping[str, float] | None,
) -> Body:
    """Fit the body and the weight jointly, from an `initial` fit that ignores their dependence."""
    below = replace(censored.exact, high=splice_at)
    space = family._search_space(below)
    fixed = {k: v for k, v in initial.parameters.items() if k not in space.axes}
    # The likelihood is the same for any tail distribution above the splice.
    placeholder = Pareto(1.0, 2 * splice_at)

    def build(parameters: dict[str, Any]) -> Components:
        body = family._make_batch(**{name: parameters[name] for name in space.axes}, **fixed)
        weight = parameters["odds"] / (1 + parameters["odds"])
        return [(1 - weight, truncate_to(below, body)), (weight, placeholder)]

    first = {"odds": (np.count_nonzero(censored.losses > splice_at) + 0.5) / below.losses.size}
    starts = [start | first for start in (initial.parameters, *space.starts)]
    axes = space.axes | {"odds": make_log_axis(1e-8, 1e8)}
    best = maximise(
        f"the {family.family}", build, censored, axes, starts, near and {**near, **first}
    )
    se, odds = best.se, best.parameters["odds"]
    weight_se, diagnostics = se.pop("odds") / (1 + odds) ** 2, best.warnings
    fit = assemble(family, below, best.parameters | fixed, se=se, warnings=diagnostics)
    fit = replace(fit, _at_boundary=bool(diagnostics), _perturbed=perturb(best, build))
    return Body(fit.distribution, fit, odds / (1 + odds), weight_se)


def join_fits(sample: Sample, splice_at: float, lower: Body, tail: Fit) -> Fit:
    body, weight = lower.fit, lower.tail_weight
    distribution = Spliced(lower.distribution, tail.distribution, splice_at, weight)
    parameters = tail.parameters | {"splice_at": splice_at, "tail_weight": weight}
    se = tail.se | {"splice_at": 0.0, "tail_weight": lower.weight_se}
    loglik, free, ground_up, perturbed = tail.loglik, math.nan, None, None
    if body is not None:
        parameters = {f"body_{k}": v for k, v in body.parameters.items()} | parameters
        se = {f"body_{k}": v for k, v in body.se.items()} | se
        loglik, free = sum_loglik(distribution, sample), body._free + tail._free + 1
        perturbed = body._perturbed and body._perturbed + (tail._perturbed or ())
        if body.ground_up is not None:
            recorded_share = body.distribution._mass / body.ground_up.cdf(splice_at)
            share = weight / (weight + (1 - weight) / recorded_share)
            ground_up = Spliced(body.ground_up, tail.distribution, splice_at, share)
    return Fit(
        family=Spliced.family,
        distribution=distribution,
        parameters=parameters,
        se=se,
        loglik=loglik,
        data=sample.losses,
        method=tail.method,
        ground_up=ground_up if sample.low else distribution,
        warnings=(
            *prefix_warnings("in the body, ", body.warnings if body else ()),
            *prefix_warnings("in the tail, ", tail.warnings),
        ),
        _free=free,
        _at_boundary=tail._at_boundary or (body is not None and body._at_boundary),
        _body=body,
        _tail=tail,
        _perturbed=perturbed,
    )
