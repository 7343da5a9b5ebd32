"""Tests of whether losses were recorded completely: in amount, and in time.

Each result can refuse an input, so each test has a false-alarm probability near 1e-4 or below.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._checks import FloatArray
from .._errors import InputError, capture_warnings
from .estimation import fit

_UNTRUNCATED_FAMILIES = ("lognormal", "weibull", "gamma", "inverse-gaussian", "log-gamma", "gpd")
_TRUNCATED_FAMILIES = ("lognormal", "gpd")
_MIN_LOG_LIKELIHOOD_RATIO = 11
_MATERIAL_RATIO = 1.25
_MAX_FITTED = 2000
_STRONG, _MODERATE = 1e-6, 1e-3


def _fit_quantile(family: str, losses: FloatArray, threshold: float | None) -> tuple[float, float]:
    """The log-likelihood and the 99.99% quantile of a fit; −inf and NaN if it fails."""
    # With a free minimum, a log-gamma would estimate the threshold itself.
    fixed = {"minimum": 1.0} if family == "log-gamma" else None
    try:
        with capture_warnings():
            result = fit(family, losses, threshold=threshold, fixed=fixed)
    except InputError:
        return -math.inf, math.nan
    return result.loglik, float(result.distribution.isf(1e-4))


def _drop_low_strays(losses: FloatArray) -> FloatArray:
    """The sorted losses from where their density jumps, if it does so in the lowest tenth.

    In an exponential lower tail of ln(loss), the spacings times their ranks are independent and
    exponential, so the ratio of their means below and above a point has an F distribution.
    """
    losses, window = np.sort(losses), 10
    if losses.size < 50:
        return losses
    ranks = np.arange(1, losses.size // 10 + window + 1)
    sums = np.append(0, np.cumsum(ranks * np.diff(np.log(losses[: ranks.size + 1]))))
    counts, sizes = ranks[:-window], np.minimum(ranks[:-window], window)
    below, above = sums[counts] - sums[counts - sizes], sums[counts + window] - sums[counts]
    # Ties from rounding would pass for a jump.
    is_untied = np.unique(losses[: ranks.size]).size > 0.8 * ranks.size
    p_values = special.betainc(window, sizes, above / np.maximum(above + below, 1e-300))
    return losses[counts[p_values.argmin()] :] if is_untied and p_values.min() < _STRONG else losses


def detect_truncation(
    losses: FloatArray, threshold: float | None, family: str | None, test_count: int
) -> float | None:
    """A round amount well above `threshold` from which the losses were recorded, if there is one.

    The sample must have a sharp lower edge that no untruncated family explains, and truncation
    must move a high quantile of the `family` by a material factor.
    """
    losses = _drop_low_strays(losses)
    if (
        np.unique(losses[:: losses.size // 1000 + 1]).size < 20
        or 1.5 * (threshold or 0) >= losses.min()
    ):
        return None
    logs = np.log(losses)
    # Amounts that start at their rounding step have an edge because they are rounded.
    if losses[0] < 2.5 * np.diff(losses)[np.diff(logs) > 1e-6].min(initial=math.inf):
        return None
    step = min((logs.size - 1) // 5, 20)
    edge_width, next_width = logs[step] - logs[0], logs[5 * step] - logs[step]
    expected_below = logs.size * special.ndtr((logs[0] - logs.mean()) / logs.std())
    if expected_below < 3 or edge_width > next_width / 2:
        return None
    sample = losses[:: -(-losses.size // _MAX_FITTED)]
    family = family if family in (*_UNTRUNCATED_FAMILIES, "burr", "pareto") else "lognormal"
    truncated = {f: _fit_quantile(f, sample, sample[0]) for f in {*_TRUNCATED_FAMILIES, family}}
    families = {*_UNTRUNCATED_FAMILIES, family}
    untruncated = {f: _fit_quantile(f, sample, threshold or None) for f in families}
    log_ratio = max(truncated.values())[0] - max(untruncated.values())[0]
    is_immaterial = abs(np.log(truncated[family][1] / untruncated[family][1])) < np.log(
        _MATERIAL_RATIO
    )
    if not log_ratio > _MIN_LOG_LIKELIHOOD_RATIO + math.log(test_count) or is_immaterial:
        return None
    # The roundest amount within five mean spacings below the smallest loss.
    minimum, exponent = float(sample[0]), math.floor(math.log10(sample[0]))
    for digits in range(-exponent, 3 - exponent):
        rounded = round(math.floor(minimum * 10**digits) / 10**digits, digits)
        if minimum * math.exp(-5 * edge_width / step) <= rounded <= minimum:
            return rounded
    return minimum


def detect_cap(losses: FloatArray) -> float | None:
    """An amount at or near the top at which more losses pile up than rounding explains."""
    values, counts = np.unique(losses, return_counts=True)
    for index in range(counts.size - 1, max(counts.size - 6, 9), -1):
        usual = int(counts[max(index - 20, 0) : index].max())
        above = int(counts[index + 1 :].sum())
        # Estimates heap at round amounts too, so a pile below the largest loss must be far higher.
        minimum = max(10 * above, 10 * usual, losses.size / 50) if above else 2 + 2 * usual
        if counts[index] >= minimum:
            return float(values[index])
    return None


class Coverage(NamedTuple):
    """Indices of the first and the last date that belong to the period that was really observed.

    `gap` is the index of a date after which a year or more is missing, or None. `share` is that of
    the assumed period which was not observed. `is_certain` if the evidence justifies a refusal.
    """

    first: int
    last: int
    gap: int | None
    share: float
    is_certain: bool


def _estimate_dispersion(times: FloatArray) -> float:
    """Pearson's dispersion of the counts in the non-empty years that sorted `times` span."""
    years, counts = np.unique(np.floor(times), return_counts=True)
    exposures = np.minimum(years + 1, times[-1]) - np.maximum(years, times[0])
    # Dates that are only years all lie mid-year, and then each year was observed in full.
    exposures = np.ones(years.size) if np.unique(times).size == years.size else exposures + 1 / 365
    expected = exposures * (times.size / exposures.sum())
    return max(np.sum((counts - expected) ** 2 / expected) / max(years.size - 1, 1), 1)


def check_coverage(starts: FloatArray, ends: FloatArray, length: float) -> Coverage | None:
    """Whether part of a period of `length` years is too empty to have been observed.

    Each date spans from one of the sorted `starts` to its end, in years from the period's start.
    The counts are deflated by their dispersion, so that a quiet year is not taken for a gap.
    """
    if (count := starts.size) < 5:
        return None
    max_strays = min(max(3, count // 50), count // 4)
    dispersion = _estimate_dispersion(((starts + ends) / 2)[max_strays : count - max_strays])
    size = count / dispersion

    def count_strays(distances: FloatArray) -> int:
        """`distances` are those of the outermost dates from one end of the period."""
        strays = np.arange(max_strays + 1) / dispersion
        p_values = special.betainc(size - strays, strays + 1, 1 - distances / length)
        best = int(p_values.argmin())
        return best if p_values[best] < _STRONG and distances[best] >= 0.99 else 0

    first = count_strays(starts[: max_strays + 1])
    last = count - 1 - count_strays(length - ends[::-1][: max_strays + 1])
    covered = min((ends[last] - starts[first]) / length, 1)
    if first or last < count - 1:
        return Coverage(first, last, None, 1 - covered, True)
    gaps = starts[1:] - ends[:-1]
    if gaps.max() >= 0.99 and size * (1 - gaps.max() / length) ** (size - 1) < _STRONG:
        return Coverage(first, last, int(gaps.argmax()), gaps.max() / length, True)
    # The distribution function of the range of uniform dates.
    p_value = covered ** (size - 1) * (size - (size - 1) * covered) if size > 1 else 1
    if p_value >= _MODERATE or covered > 0.98:
        return None
    return Coverage(first, last, None, 1 - covered, p_value < 1e-5 or covered < 1 / _MATERIAL_RATIO)
