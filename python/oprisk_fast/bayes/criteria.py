"""Information criteria, over the losses that the severity family describes and the counts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._checks import FloatArray
from .._errors import InputError
from .target.evidence import Evidence
from .target.terms import group_internal_counts

_CHUNK_SIZE = 1 << 19


@dataclass(frozen=True)
class Criterion:
    """An information criterion, from `Posterior.dic` or `Posterior.waic`.

    Attributes
    ----------
    value
        On the deviance scale: lower is better.
    effective_parameters
        The penalty p.
    """

    value: float
    effective_parameters: float


def compute_dic(
    evidence: Evidence, draws: Mapping[str, FloatArray], means: Mapping[str, float]
) -> Criterion:
    def compute_deviance(values: Mapping[str, Any]) -> float:
        return -2 * sum(w * float(x.mean(axis=1).sum()) for w, x in _iter_logliks(evidence, values))

    plug_in = compute_deviance({name: np.array([mean]) for name, mean in means.items()})
    penalty = compute_deviance(draws) - plug_in
    return Criterion(plug_in + 2 * penalty, penalty)


def compute_waic(evidence: Evidence, draws: Mapping[str, FloatArray]) -> Criterion:
    lppd = penalty = 0.0
    for weight, logs in _iter_logliks(evidence, draws):
        lppd += weight * np.sum(scipy.special.logsumexp(logs, axis=1) - math.log(logs.shape[1]))
        penalty += weight**2 * np.var(logs, axis=1).sum()
    return Criterion(float(-2 * (lppd - penalty)), float(penalty))


def _iter_logliks(evidence: Evidence, draws: Mapping[str, Any]) -> Iterator[tuple[float, Any]]:
    """Yield weights, and log likelihoods of shape (observations, draws)."""
    if not evidence.samples and not evidence.years:
        raise InputError("an information criterion needs a posterior of a family, with data")
    size = len(next(iter(draws.values())))
    rows = max(1, _CHUNK_SIZE // size)
    for source in evidence.samples:
        family, sample = evidence.build_family(draws), source.recorded
        for start in range(0, sample.losses.size, rows):
            chunk = sample.select(slice(start, start + rows))
            x = chunk.losses[:, None]
            logs = family.logpdf(x)
            if not x.all() and np.any(family.mass_below_zero):
                logs = np.where(x == 0, np.log(family.mass_below_zero), logs)
            if chunk.censored.any():
                logs = np.where(chunk.censored[:, None], family.logsf(x), logs)
            low = chunk.low if chunk.thresholds is None else chunk.entries[:, None]
            logs = logs - family.logsf(np.nextafter(low, -1))
            yield source.weight, np.broadcast_to(logs, (len(x), size))
    for counts, period, thresholds, mix, weight in group_internal_counts(evidence):
        # A sum of Poisson or of negative binomial years has every parameter times the period.
        merged = {**evidence.known, **draws}
        values = {name: period * merged[name] for name in evidence.frequency_names}
        if thresholds.size and (severity := evidence.build_severity(draws)):
            rate = evidence.frequency_names[0]
            sf = severity.sf(np.nextafter(thresholds, -1)[:, None])
            values[rate] = values[rate] / (mix @ (1 / sf))
        frequency = evidence.build_frequency(values)
        assert frequency
        yield weight, np.broadcast_to(frequency.logpmf(counts[:, None]), (counts.size, size))
