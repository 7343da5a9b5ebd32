"""The annual VaR under each severity of a ranking, and a confidence interval across them all."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._checks import FloatArray
from .._errors import Diagnostic, InputError
from ..capital.uncertainty.closed_form import closed_form_var
from ..capital.uncertainty.ranges import lies_outside
from ..fitting import Candidate, Fit, Ranking
from ..fitting.candidates import has_posterior
from ..fitting.fitted import get_sample, get_splice_fits

_INTERVAL_LEVELS = np.array([0.025, 0.975])


class VarInterval(NamedTuple):
    """A point estimate of the VaR, and its 95% confidence interval conditional on the family."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class AnnualVar:
    """The gross VaR of a year's losses.

    Attributes
    ----------
    level : float
    proposed : float
        The VaR of the proposed model.
    low, high : float
        Its 95% confidence interval across parameters, families and splice points. NaN if a
        mixture or a polynomial g-and-h has weight, and the ranking has no resamples.
    infinite_mean : float
        The fraction of replicates whose severity has an infinite mean. They are not excluded.
    failed : int
        The number of replicates that failed, and are excluded from the interval.
    each : dict
        For each `Candidate`, its `value`, `low` and `high`.
    """

    level: float
    proposed: float
    low: float
    high: float
    infinite_mean: float
    failed: int
    each: dict[Candidate, VarInterval] = field(repr=False)


def _choose_replicate_count(ranking: Ranking, candidate: Candidate) -> int:
    if not has_posterior(candidate.fit):
        # These cannot be sampled from their likelihood, so each replicate is a slow refit.
        return 40 if ranking.resamples else 0
    if get_splice_fits(candidate.fit)[0] and get_sample(candidate.fit).non_iid_reason:
        return 40  # refits too
    return 400 if candidate.weight >= 0.05 or candidate is ranking.proposed else 120


def _compute_interval(
    value: float, replicates: FloatArray, weights: FloatArray | None = None
) -> VarInterval:
    if not replicates.size:
        return VarInterval(value, math.nan, math.nan)
    bounds = np.quantile(replicates, _INTERVAL_LEVELS, weights=weights, method="inverted_cdf")
    low, high = np.where(bounds < 1e290, bounds, np.inf).tolist()
    return VarInterval(value, low, high)


def compute_annual_var(
    ranking: Ranking,
    fit_frequency: Callable[[Fit], Fit],
    seed: int,
    *,
    include_rejected: bool = True,
) -> AnnualVar:
    """Pool the candidates' replicates by their weights.

    Each candidate has a separate random stream, so `include_rejected` changes no other figure.
    """
    results, failed = {}, 0
    required = (ranking.proposed, ranking.candidates[0], ranking.best, ranking.tail)
    for candidate in ranking.by_weight:
        if not (candidate.weight or include_rejected or candidate in required):
            continue
        count = _choose_replicate_count(ranking, candidate)
        rng = np.random.default_rng([seed, zlib.crc32(candidate.name.encode())])
        try:
            results[candidate] = closed_form_var(
                fit_frequency(candidate.fit), candidate.fit, ranking.level, count, rng
            )
        except InputError:
            # A candidate may imply no rate, as when its support ends below a higher threshold.
            if candidate is ranking.proposed:
                raise
            failed += count if candidate.weight else 0
    intervals = {
        candidate: _compute_interval(var.value, var.replicates)
        for candidate, var in results.items()
    }
    weights = {candidate: candidate.weight for candidate in results if candidate.weight} or {
        ranking.proposed: 1.0
    }
    weighted, masses = [results[candidate] for candidate in weights], list(weights.values())
    sizes = [var.replicates.size for var in weighted]
    pooled = np.concatenate([var.replicates for var in weighted]) if all(sizes) else np.empty(0)
    sample_weights = np.repeat(np.divide(masses, np.maximum(sizes, 1)), sizes)
    return AnnualVar(
        ranking.level,
        *_compute_interval(intervals[ranking.proposed].value, pooled, sample_weights),
        infinite_mean=float(np.average([var.infinite_mean for var in weighted], weights=masses)),
        failed=failed + sum(var.failed for var in weighted),
        each=intervals,
    )


def diagnose_proposed_var(annual: AnnualVar, proposed: Candidate) -> list[Diagnostic]:
    """Warn if the proposed VaR is outside the pooled interval, or its own family's interval."""
    value, conditional = annual.proposed, annual.each[proposed]
    if lies_outside(value, annual.low, annual.high):
        kind, interval, is_above = "model-choice", "the 95% range over all", value > annual.high
        interval += " the severities that the losses support"
    elif lies_outside(*conditional):
        kind, interval, is_above = "estimator-bias", "its own 95% range", value > conditional.high
    else:
        return []
    side, direction = ("above", "high") if is_above else ("below", "low")
    text = f"the proposed annual VaR lies {side} {interval}, so it is probably too {direction}"
    return [Diagnostic(kind, f"{text}: try another family")]
