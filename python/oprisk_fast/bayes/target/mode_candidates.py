"""Candidates for further modes of a posterior: each bin of a histogram prior, each cluster of a KDE
prior, and the centre of a prior that the data contradict."""

import itertools
import math

import numpy as np

from ..._checks import FloatArray
from ..priors.joint import KDEPrior
from ..priors.scalar import FlatPrior, HistogramPrior, Prior, ScalarPrior
from .evidence import Evidence, resolve_names

_MAX_COMBINATIONS = 200
_MAX_KDE_POINTS = 12


def list_mode_candidates(
    evidence: Evidence, names: tuple[str, ...], guess: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray | None:
    """Shape (candidates, len(names)), with NaN where a candidate leaves a parameter unspecified.
    None for one source of losses under the default priors."""
    choices = []
    for key, prior in evidence.priors.items():
        covered = resolve_names(key)
        if not isinstance(prior, FlatPrior) and set(covered) <= set(names):
            indices = [names.index(name) for name in covered]
            power = 1 if covered == key else 0.5
            points = _select_points(prior, low[indices], high[indices]) ** power
            choices.append([{}, *(dict(zip(covered, point, strict=True)) for point in points)])
    if not (choices or evidence.scenarios or len(evidence.samples) > 1):
        return None
    if math.prod(map(len, choices)) <= _MAX_COMBINATIONS:
        combined = list(itertools.product(*choices))[1:]
    else:
        # Each candidate individually, and a random subset of their combinations.
        rng = np.random.default_rng(0)
        combined = [(option,) for choice in choices for option in choice[1:]]
        for _ in range(_MAX_COMBINATIONS // 2):
            combined.append(tuple(choice[rng.integers(len(choice))] for choice in choices))
    merged = ({name: x for item in items for name, x in item.items()} for items in combined)
    rows = np.array([guess, *([row.get(name, np.nan) for name in names] for row in merged)])
    return np.where((low < rows) & (rows < high), rows, np.nan)


def _select_points(prior: Prior, low: FloatArray, high: FloatArray) -> FloatArray:
    if isinstance(prior, HistogramPrior):
        edges = np.clip(prior.edges, low, high)
        nonempty = (np.array(prior.weights) > 0) & (np.diff(edges) > 0)
        return (edges[:-1] + edges[1:])[nonempty, None] / 2
    if isinstance(prior, KDEPrior):
        # Farthest-point sampling, so that every cluster gets a point.
        scaled, chosen = prior._whiten()[1].T, [0]
        distances = np.full(len(scaled), np.inf)
        while len(chosen) < min(_MAX_KDE_POINTS, len(scaled)):
            distances = np.minimum(distances, np.square(scaled - scaled[chosen[-1]]).sum(axis=1))
            chosen.append(int(distances.argmax()))
        return prior.points[chosen]
    return np.atleast_2d(prior.ppf(0.5) if isinstance(prior, ScalarPrior) else prior.mean())
