"""Tests of a cell's losses and counts against its model, however that was estimated.

Resampling stops once every p-value is clearly large (Besag and Clifford's sequential test), so a
good fit costs a few dozen refits, and only a poor one hundreds.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import FloatArray
from .._errors import InputError, Unsupported
from ..distributions import Empirical, Frequency, Severity, Spliced, Truncated
from ..distributions.sample import Sample
from .fitted import Fit
from .frequencies import Statistic
from .goodness import GoodnessOfFit, compute_distances, draw_data
from .ranking import MAX_BOOTSTRAP_LOSSES


class StoppingRule(NamedTuple):
    """The stopping rule. An exceedance is a replicated distance at least as large as observed."""

    min_samples: int
    min_exceedances: int
    max_samples: int


_MIN_LOSS_COUNT = 5
_SERIES_COUNT = 999

type _Distances = dict[str, float]


def _run_sequential_test(
    draw_pair: Callable[[], tuple[_Distances, _Distances]], rounds: StoppingRule
) -> tuple[GoodnessOfFit, int]:
    """`draw_pair` gives observed and replicated distances. Also returns the failed refit count."""
    samples, exceedances, failed = [], np.zeros(3), 0
    for _ in range(rounds.max_samples):
        try:
            observed, replicated = draw_pair()
        except InputError:
            failed += 1
            continue
        samples.append([*observed.values()])
        exceedances += np.array([*replicated.values()]) >= samples[-1]
        if len(samples) >= rounds.min_samples and exceedances.min() >= rounds.min_exceedances:
            break
    if len(samples) < min(rounds.min_samples, rounds.max_samples // 2):
        raise InputError(f"{failed} of {rounds.max_samples} refits failed", kind="too-few-data")
    pairs = zip(np.median(samples, axis=0), (exceedances + 1) / (len(samples) + 1), strict=True)
    statistics = [Statistic(float(value), float(p_value)) for value, p_value in pairs]
    return GoodnessOfFit(dict(zip(observed, statistics, strict=True)), len(samples), ()), failed


def _check_size(sample: Sample) -> None:
    if sample.losses.size < _MIN_LOSS_COUNT:
        raise Unsupported(f"a test needs at least {_MIN_LOSS_COUNT} losses")


def assess_fit(
    fit: Fit, rounds: StoppingRule, rng: np.random.Generator
) -> tuple[GoodnessOfFit, int]:
    """Each sample is fitted again. A splice with an empirical body is tested on its tail."""
    if fit._tail is not None and fit._body is None:
        fit = fit._tail
    if fit._sample is None or fit.method == "empirical":
        raise Unsupported("an empirical severity is its own data")
    if fit.n > MAX_BOOTSTRAP_LOSSES:
        raise Unsupported(
            f"with over {MAX_BOOTSTRAP_LOSSES:,} losses the refits would take minutes"
        )
    _check_size(fit._sample)
    observed = compute_distances(fit.distribution, fit._sample)

    def draw_pair() -> tuple[_Distances, _Distances]:
        replicate = fit._refit(draw_data(fit, rng), fit.parameters)
        assert replicate._sample is not None
        return observed, compute_distances(replicate.distribution, replicate._sample)

    return _run_sequential_test(draw_pair, rounds)


def assess_severities(
    draw_severity: Callable[[], Severity],
    sample: Sample,
    rounds: StoppingRule,
    rng: np.random.Generator,
) -> tuple[GoodnessOfFit, int]:
    """Nothing is fitted again. With a posterior's draws, these are posterior predictive checks."""
    first = draw_severity()
    if isinstance(first, Empirical):
        raise Unsupported("an empirical severity is its own data")
    tail_only = isinstance(first, Spliced) and isinstance(first.body, Empirical)
    if isinstance(first, Spliced) and tail_only:
        sample = sample.above(first.splice_at)
    _check_size(sample)
    template = Fit(
        family="", distribution=None, parameters={}, se={}, loglik=0, data=sample.losses, _free=0
    )

    def draw_pair() -> tuple[_Distances, _Distances]:
        severity = draw_severity()
        if isinstance(severity, Spliced) and tail_only:
            severity = Truncated(severity.tail, sample.low)
        replicate = draw_data(replace(template, distribution=severity, _sample=sample), rng)
        assert isinstance(replicate, Sample)
        return compute_distances(severity, sample), compute_distances(severity, replicate)

    return _run_sequential_test(draw_pair, rounds)


def _compute_count_statistics(counts: FloatArray) -> dict[str, FloatArray]:
    """For each row of counts (series, years): the mean, variance/mean and slope/mean."""
    years = np.arange(counts.shape[1]) - (counts.shape[1] - 1) / 2
    mean = counts.mean(axis=1)
    scale = np.maximum(mean, 1e-9)
    spread, slope = counts.var(axis=1, ddof=1), counts @ years / (years @ years)
    return {"mean": mean, "dispersion": spread / scale, "trend": slope / scale}


def assess_counts(
    frequency: Frequency, counts: Sequence[int], rng: np.random.Generator
) -> dict[str, Statistic]:
    """Compare the counts of complete years with series drawn from `frequency`. The tests of the
    mean and of a trend are two-sided."""
    if len(counts) < 4:
        raise Unsupported("a test needs the counts of at least 4 whole years")
    series = np.vstack([counts, frequency.sample((_SERIES_COUNT, len(counts)), rng=rng)])
    results = {}
    for name, values in _compute_count_statistics(series.astype(float)).items():
        # Counts give ties, which rounding must not break.
        epsilon = 1e-9 * abs(values[0])
        high, low = np.mean(values >= values[0] - epsilon), np.mean(values <= values[0] + epsilon)
        p_value = high if name == "dispersion" else min(2 * min(high, low), 1)
        results[name] = Statistic(float(values[0]), float(p_value))
    return results
