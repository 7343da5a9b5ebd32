"""Maximum likelihood for a mixture of severities."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..distributions import Mixture
from ..distributions.parametric import Parametric
from ..distributions.sample import Sample
from ..distributions.search_space import Axis, make_log_axis
from .fitted import Fit
from .maximum_likelihood import (
    Components,
    check_regularity,
    fix_at_threshold,
    maximise,
    perturb,
    sum_loglik,
    truncate_to,
)

# A component can collapse onto one loss, or tied losses, which makes the likelihood unbounded.
# Its spread in ln x is therefore kept above this share of the whole sample's.
_MIN_SPREAD = 0.03


def _build_axes(family: type[Parametric], sample: Sample) -> dict[str, Axis]:
    axes = family._search_space(sample).axes
    min_spread = _MIN_SPREAD * float(sample.logs.std())
    for name, (low, high) in family._get_spread_bounds(min_spread).items():
        axes[name] = make_log_axis(max(axes[name].low, low), min(axes[name].high, high))
    return axes


def _build_starts(families: Sequence[type[Parametric]], sample: Sample) -> list[dict[str, float]]:
    """Each start gives the components consecutive slices of the sorted losses."""
    count, starts = sample.losses.size, []
    for power in (1.0, 0.3, 0.08, 2.5):
        cuts = (np.linspace(0, 1, len(families) + 1) ** power * count).astype(int)
        start: dict[str, float] = {}
        for i, (family, (first, last)) in enumerate(zip(families, pairwise(cuts), strict=True), 1):
            piece = sample.losses[first:last]
            subset = Sample(piece, sample.low) if np.unique(piece[piece > 0]).size > 2 else sample
            start |= {f"{k}_{i}": v for k, v in family._search_space(subset).starts[0].items()}
            start[f"odds_{i}"] = max(last - first, 1) / max(cuts[1], 1)
        starts.append(start)
    return starts


def fit_mixture(
    families: Sequence[type[Parametric]], sample: Sample, near: Mapping[str, float] | None = None
) -> Fit:
    """Each component is truncated by itself, so the weights are shares of the recorded losses."""
    numbers = range(1, len(families) + 1)
    numbered = list(zip(numbers, families, strict=True))
    axes = {f"{k}_{i}": a for i, family in numbered for k, a in _build_axes(family, sample).items()}
    axes |= {f"odds_{i}": make_log_axis(1e-5, 1e5) for i in numbers[1:]}
    sample.check_size(f"a mixture of {len(families)} components", 3 * len(axes))
    fixed = {f"{k}_{i}": v for i, f in numbered for k, v in fix_at_threshold(f, sample).items()}

    def get_arguments(parameters: Mapping[str, Any], i: int) -> dict[str, Any]:
        return {name: {**parameters, **fixed}[f"{name}_{i}"] for name in families[i - 1]._supports}

    def compute_weights(parameters: Mapping[str, Any]) -> list[Any]:
        odds = [parameters.get(f"odds_{i}", 1.0) for i in numbers]
        return [value / sum(odds) for value in odds]

    def build(parameters: dict[str, Any]) -> Components:
        batches = [
            truncate_to(sample, f._make_batch(**get_arguments(parameters, i))) for i, f in numbered
        ]
        return list(zip(compute_weights(parameters), batches, strict=True))

    if near is not None:
        near = {**near, **{f"odds_{i}": near[f"weight_{i}"] / near["weight_1"] for i in numbers}}
    best = maximise("the mixture", build, sample, axes, _build_starts(families, sample.exact), near)
    weights = np.array(compute_weights(best.parameters))
    # The delta method, from the odds against the first component to the weights.
    slopes = (np.eye(weights.size) - weights[:, None])[:, 1:] * weights[0]
    odds_covariance = best.covariance[1 - weights.size :, 1 - weights.size :]
    errors = np.sqrt(np.diag(slopes @ odds_covariance @ slopes.T))

    parameters: dict[str, float] = {}
    se, components = {}, []
    for i, family in numbered:
        args = get_arguments(best.parameters, i)
        components.append(family(**args))
        parameters |= {f"weight_{i}": float(weights[i - 1])} | {f"{k}_{i}": args[k] for k in args}
        se[f"weight_{i}"] = float(errors[i - 1])
    recorded = Mixture([truncate_to(sample, component) for component in components], weights)
    ground_up = None
    if not sample.low or not any(family._threshold_parameter for family in families):
        unscaled = weights / [component.sf(sample.low) for component in components]
        ground_up = Mixture(components, unscaled / unscaled.sum())
    fit = Fit(
        family=Mixture.family,
        distribution=recorded,
        parameters=parameters,
        se={name: (best.se | se).get(name, 0.0) for name in parameters},
        loglik=sum_loglik(recorded, sample),
        data=sample.losses,
        ground_up=ground_up,
        warnings=best.warnings,
        _free=len(axes),
        _perturbed=perturb(best, build) if sample.non_iid_reason else None,
        _at_boundary=bool(best.warnings),
    )
    return check_regularity(fit, components)
