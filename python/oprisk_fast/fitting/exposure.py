"""The rate of losses above one threshold, from counts that were recorded above higher ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray
from .._errors import Diagnostic, InputError
from ..distributions import Frequency, Severity, as_severity
from .fitted import Fit
from .frequencies import fit_counts
from .maximum_likelihood import DELTA, compute_logsf

# A smaller recorded share carries no information, and `fit_counts` accepts no shorter period.
_MIN_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Recording:
    """The `severity` of the losses that a rate is to count, and the thresholds of its counts.

    With `by_year` there is one threshold for each count. Otherwise there is one for each loss, and
    a loss that had the probability p of reaching its threshold has the weight 1/p.
    """

    severity: Fit | Severity
    thresholds: FloatArray
    by_year: bool
    # Whether the thresholds of the losses are in the order of time, as their counts are.
    in_order: bool = False

    def compute_probabilities(self, amounts: FloatArray) -> FloatArray:
        source = self.severity
        severity = source.distribution if isinstance(source, Fit) else as_severity(source)
        return severity.sf(np.nextafter(amounts, -1))

    def get_shares(self, counts: NDArray[np.float64 | np.int64], lengths: Any) -> FloatArray:
        """The share of its losses that each count recorded."""
        masses = self.compute_probabilities(self.thresholds)
        if (unreachable := (masses < _MIN_SHARE) & (counts > 0 if self.by_year else True)).any():
            raise InputError(
                f"losses were recorded from {self.thresholds[unreachable][0]:,.12g} up, which the "
                "severity almost never reaches, so they do not tell the number of smaller ones"
            )
        if self.by_year:
            return np.maximum(masses, _MIN_SHARE)
        year, share = np.arange(counts.size), 1 / np.mean(1 / masses) if masses.size else 1.0
        if not self.in_order or np.count_nonzero(counts) < 2:
            return np.full(counts.size, share)
        # Indexing gives the thresholds a trend, which must not be mistaken for over-dispersion.
        slope = np.polyfit(np.repeat(year, counts.astype(np.intp)), np.log(masses), 1)[0]
        trend = np.exp(slope * (year - year.mean()))
        return share * trend / np.average(trend, weights=lengths)

    def get_variance(self, counts: FloatArray, lengths: FloatArray) -> float:
        """The variance that the estimation of the shares adds to ln(rate)."""
        amounts, index = np.unique(self.thresholds, return_inverse=True)
        masses = np.maximum(self.compute_probabilities(amounts), _MIN_SHARE)
        years = np.bincount(index, lengths if self.by_year else 1 / masses[index])
        # Minus the derivative of ln(rate) in the logarithm of each probability.
        slopes = years * masses if self.by_year else years
        slopes, total = slopes / slopes.sum(), counts.sum()
        sampling = 0.0 if self.by_year else float(slopes @ (1 / masses) / years.sum() - 1 / total)
        if not isinstance(self.severity, Fit):
            return sampling
        if self.severity._perturbed:
            with np.errstate(all="ignore"):
                logsfs = [compute_logsf(batch, amounts) for batch in self.severity._perturbed]
            changes = [np.nan_to_num(logs[1:] - logs[0]) @ slopes / DELTA for logs in logsfs]
            return sampling + float(np.sum(np.concatenate(changes) ** 2))
        # With no covariance to propagate, estimate each step between thresholds nonparametrically,
        # from its risk set. This is conservative.
        at_risk = np.cumsum(years) * self.severity.n / (years @ masses)
        beyond = 1 - np.cumsum(slopes)[:-1]
        return sampling + float(np.sum(beyond**2 * np.diff(1 / masses) / at_risk[:-1]))


def fit_recorded_counts(
    family: type[Frequency],
    counts: FloatArray,
    lengths: FloatArray,
    fixed: Mapping[str, float],
    recording: Recording,
) -> Fit:
    """The frequency of all the losses that the severity describes, recorded or not."""
    shares = recording.get_shares(counts, lengths)
    fit, name = fit_counts(family, counts, lengths, fixed, shares), family._scale
    se, diagnostics = fit.se[name], fit.warnings
    if name not in fixed and counts.any():
        se = math.sqrt(se**2 + fit.parameters[name] ** 2 * recording.get_variance(counts, lengths))
    if (share := float(lengths @ shares / lengths.sum())) < 0.25:
        text = (
            f"the severity implies that the thresholds record only {share:.1%} of the losses, so "
            "the rate depends mostly on the severity's shape; raise the lowest threshold"
        )
        diagnostics += (Diagnostic("mass-below-threshold", text),)
    return replace(fit, se=fit.se | {name: se}, warnings=diagnostics)
