"""Goodness of fit, with p-values from a parametric bootstrap; and tests between two samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from .._checks import FloatArray, validate_integer
from .._errors import Diagnostic, InputError, emit_warnings
from .._parallel import CancellationToken, run_tasks
from ..distributions import Frequency, Severity
from ..distributions.sample import Sample, read_sample
from .fitted import Fit
from .frequencies import Statistic

_RESAMPLES_PER_TASK = 10


@dataclass(frozen=True)
class GoodnessOfFit:
    """How far the data lie from a fit.

    Attributes
    ----------
    statistics : dict of Statistic
        For a severity "ks" (Kolmogorov–Smirnov), "ad" (Anderson–Darling) and "ad_upper" (its
        upper-tail form); for a frequency "chi_square". A small p-value speaks against the fit.
    resamples : int
        The refitted samples behind the p-values, which cannot fall below 1/(resamples + 1).
    warnings : tuple of str
    """

    statistics: dict[str, Statistic]
    resamples: int
    warnings: tuple[Diagnostic, ...]


def _compute_hazards(severity: Severity, sample: Sample) -> FloatArray:
    """−ln P(X > loss), given that X reaches the loss's own threshold."""
    log_above = severity.logsf(sample.losses)
    if sample.thresholds is not None:
        with np.errstate(invalid="ignore"):
            log_above = np.fmin(log_above - severity.logsf(np.nextafter(sample.entries, -1)), 0)
    # The floor keeps the statistic finite, though huge, for a loss outside the support.
    return -np.maximum(log_above, -300.0)


def compute_distances(severity: Severity, sample: Sample) -> dict[str, float]:
    """KS; n∫(Fₙ − F)²/(F(1 − F)) dF; and n∫(Fₙ − F)²/(1 − F)² dF.

    F is each loss's distribution given its own threshold, so the values of F are uniform. Fₙ is
    their product-limit estimate, and the integrals end at the last value if that is censored.
    """
    n, zeros = sample.losses.size, np.count_nonzero(sample.losses == 0)
    hazards = Sample(_compute_hazards(severity, sample))
    if sample.non_iid_reason:
        limits = np.where(sample.censored, hazards.losses, np.inf)
        hazards = hazards.record(hazards.losses, limits)
    log_above, after = -hazards.losses, hazards.estimate_sf()
    before, below = np.append(1.0, after[:-1]), -np.expm1(log_above)
    # The floor at zero is an atom: nothing lies to its left.
    ks = max(np.max(1 - after - below), np.max((below - 1 + before)[zeros:], initial=0))
    if sample.thresholds is None:
        ks = max(ks, severity.mass_below_zero - zeros / n)
    # A loss equal to the threshold has F = 0, which alone would make the statistic infinite.
    log_below = np.log(np.where(below > 0, below, 0.5 / n))
    drop, last_survival = before - after, after[-1]
    squares = drop * (before + after)
    ad = -(2 * drop - squares) @ log_below - squares @ log_above - 1
    upper = squares @ np.exp(-log_above) + 2 * drop @ log_above
    if last_survival:
        above = np.exp(log_above[-1])
        ad += (1 - last_survival) ** 2 * log_below[-1] - last_survival**2 * log_above[-1] + above
        upper += last_survival**2 / above + 2 * last_survival * log_above[-1] - above
    return {"ks": float(ks), "ad": float(n * ad), "ad_upper": float(n * upper)}


def _compute_chi_square(frequency: Frequency, counts: FloatArray) -> dict[str, float]:
    """Pearson's statistic, on classes that expect 5 counts, or a quarter of a short series."""
    min_mass = min(5 / counts.size, 0.25)
    tails = np.geomspace(min_mass, 0.5, 20)
    edges, last_cdf = [], 0.0
    candidates = np.unique(frequency.ppf(np.concatenate([tails, 1 - tails])))
    for edge, below in zip(candidates, frequency.cdf(candidates), strict=True):
        if below - last_cdf >= min_mass and 1 - below >= min_mass / 2:
            edges.append(edge)
            last_cdf = below
    expected = counts.size * np.diff(frequency.cdf(edges), prepend=0, append=1)
    observed = np.bincount(np.searchsorted(edges, counts), minlength=expected.size)
    return {"chi_square": float(np.sum((observed - expected) ** 2 / expected))}


def _compute_statistics(fit: Fit) -> dict[str, float]:
    if fit._sample is None:
        return _compute_chi_square(fit.distribution, fit.data)
    return compute_distances(fit.distribution, fit._sample)


def _invert_hazards(severity: Severity, hazards: FloatArray, thresholds: FloatArray) -> FloatArray:
    probabilities = np.exp(-hazards) * severity.sf(np.nextafter(thresholds, -1))
    return np.maximum(severity.isf(probabilities), thresholds)


def _draw_limits(severity: Severity, sample: Sample, rng: np.random.Generator) -> FloatArray | None:
    """A limit for each loss. If only the censored losses have one, each other loss draws one above
    its amount, from the product-limit estimate of the hazards at the limits."""
    limits, censored = sample.limits, sample.censored
    if limits is None or not censored.any() or np.isfinite(limits[~censored]).any():
        return limits
    hazards = _compute_hazards(severity, sample)
    order = np.lexsort((censored, hazards))
    cumulative = -np.cumsum(np.log1p(-(1 - 1e-12) * censored[order] / np.arange(order.size, 0, -1)))
    indices = np.searchsorted(cumulative, cumulative + rng.standard_exponential(order.size))
    hazards[order] = np.append(hazards[order], np.inf)[indices]
    return np.where(censored, limits, _invert_hazards(severity, hazards, sample.entries))


def draw_data(fit: Fit, rng: np.random.Generator) -> FloatArray | Sample:
    """New data from the fit, recorded under the same thresholds and limits."""
    sample, distribution = fit._sample, fit.distribution
    if sample is None:
        return np.sort(distribution.sample(fit.n, rng=rng)).astype(np.float64)
    amounts = distribution.sample(fit.n, rng=rng)
    if (is_below := amounts < sample.entries).any():
        hazards = rng.standard_exponential(np.count_nonzero(is_below))
        amounts[is_below] = _invert_hazards(distribution, hazards, sample.entries[is_below])
    return sample.record(amounts, _draw_limits(distribution, sample, rng))


def _run_refits(
    fit: Fit,
    measure: Callable[[Severity], float] | None,
    rngs: list[np.random.Generator],
    poll: CancellationToken,
) -> list[list[float]]:
    rows = []
    for rng in rngs:
        poll()
        try:
            refit = fit._refit(draw_data(fit, rng), fit.parameters)
        except InputError:
            continue
        rows.append(
            [
                *_compute_statistics(refit).values(),
                measure(refit.distribution) if measure else math.nan,
            ]
        )
    return rows


def bootstrap(
    fit: Fit,
    resamples: int,
    rng: Any,
    n_jobs: int | None,
    measure: Callable[[Severity], float] | None = None,
) -> tuple[GoodnessOfFit, FloatArray]:
    """The goodness of fit, and `measure` of each refitted severity. No warning is emitted."""
    observed = _compute_statistics(fit)
    rngs = np.random.default_rng(rng).spawn(resamples)
    tasks = [rngs[i : i + _RESAMPLES_PER_TASK] for i in range(0, resamples, _RESAMPLES_PER_TASK)]
    results = run_tasks(partial(_run_refits, fit, measure), tasks, n_jobs)
    rows = np.reshape([row for result in results for row in result], (-1, len(observed) + 1))
    done, statistics = len(rows), {}
    for column, (name, value) in zip(rows.T, observed.items(), strict=False):
        # Counts give ties, which rounding must not break.
        exceedances = int(np.count_nonzero(column >= value - 1e-9 * abs(value)))
        statistics[name] = Statistic(value, (exceedances + 1) / (done + 1) if done else math.nan)
    text = (
        f"only {done} of {resamples} samples from the {fit.family} fit could be fitted again, so "
        "its p-values may be biased"
    )
    diagnostics = (Diagnostic("failed-refits", text),) if done < 0.95 * resamples else ()
    return GoodnessOfFit(statistics, done, diagnostics), rows[:, -1]


def goodness_of_fit(
    fit: Fit, *, resamples: int = 499, rng: Any = None, n_jobs: int | None = None
) -> GoodnessOfFit:
    """Test a fit against its own data.

    Tabulated p-values are far too large when the parameters come from the same data. So each of
    `resamples` samples is drawn from the fit, and fitted again in the same way. A splice keeps its
    splice point, and one with an empirical body is tested on its tail. Each loss keeps its own
    threshold, and the amount at which it would be censored.

    Parameters
    ----------
    fit : Fit
    resamples : int
        0 gives the statistics with no p-values.
    rng, n_jobs : optional
        The seed, and the number of joblib workers, which does not change the answer.

    Returns
    -------
    GoodnessOfFit
        The `statistics`, each with its p-value.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"goodness_of_fit takes the result of fit(), not {fit!r:.80}")
    if fit._tail is not None and fit._body is None:
        fit = fit._tail
    if fit.method == "empirical":
        raise InputError("an empirical severity is its own data, so there is nothing to test")
    if fit._lengths is not None and (np.any(fit._lengths != 1) or fit.n < 4):
        raise InputError("the χ² test needs at least 4 counts, of one year each and one threshold")
    result, _ = bootstrap(fit, validate_integer("resamples", resamples, at_most=10**6), rng, n_jobs)
    emit_warnings(result.warnings)
    return result


def two_sample_tests(
    first: Any, second: Any, *, threshold: float | None = None
) -> dict[str, Statistic]:
    """Test whether two sets of losses, such as internal and external, share a distribution.

    Parameters
    ----------
    first, second : array_like
    threshold : float, optional
        Compare only losses from here up. Give the higher of the two collection thresholds, or
        the tests find only that the thresholds differ.

    Returns
    -------
    dict of Statistic
        "rank_sum" (Wilcoxon–Mann–Whitney), whose value is the probability that a loss of `first`
        exceeds one of `second`, ties counting half; and "ks". Both are two-sided.
    """
    samples = [read_sample(losses, threshold)[0] for losses in (first, second)]
    for name, sample in zip(("first", "second"), samples, strict=True):
        sample.check_size(f"a test on the {name} sample")
    x, y = (sample.losses for sample in samples)
    ranks, ks = scipy.stats.mannwhitneyu(x, y), scipy.stats.ks_2samp(x, y)
    return {
        "rank_sum": Statistic(float(ranks.statistic) / (x.size * y.size), float(ranks.pvalue)),
        "ks": Statistic(float(ks.statistic), float(ks.pvalue)),
    }
