"""Fit a frequency to counts of losses, and test them for over-dispersion and for a trend."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from .._checks import FloatArray, validate_counts, validate_period_lengths
from .._errors import Diagnostic, InputError, Unsupported
from .._html import format_number
from ..distributions import Binomial, Frequency, NegativeBinomial
from .fitted import Fit

# A size, or a number of trials, this many times the mean approximates the Poisson limit.
_POISSON_SIZE = 1e9
_POISSON_TRIALS = 1e6


class Statistic(NamedTuple):
    """The outcome of a test.

    Attributes
    ----------
    value
        The test statistic.
    p_value
        The probability of one as extreme, if the hypothesis holds.
    """

    value: float
    p_value: float


def read_counts(counts: Any, years: Any) -> tuple[FloatArray, FloatArray]:
    """The counts, and the years that each one covers."""
    counts = validate_counts(counts)
    if not counts.size:
        raise InputError("there are no counts: give the number of losses in each year, 0 included")
    counts.flags.writeable = False
    return counts, validate_period_lengths(years, counts.size)


def dispersion_test(counts: Any, *, years: Any = None) -> Statistic:
    """Test whether counts vary more than a Poisson allows.

    Parameters
    ----------
    counts : array_like
        Losses in each period, those with none included.
    years : float or array_like, optional
        The length of the whole period, or of each. By default each count covers one year.

    Returns
    -------
    Statistic
        The variance divided by the mean, which is near 1 for a Poisson, and the one-sided p-value
        of n − 1 times that ratio as a χ² with n − 1 degrees of freedom.
    """
    counts, lengths = read_counts(counts, years)
    if counts.size < 2 or not counts.any():
        raise InputError("a test of dispersion needs at least two counts, and at least one loss")
    expected = lengths * counts.sum() / lengths.sum()
    chi_square, df = float(np.sum((counts - expected) ** 2 / expected)), counts.size - 1
    return Statistic(chi_square / df, float(special.chdtrc(df, chi_square)))


class _CountFit(NamedTuple):
    parameters: dict[str, float]
    se: dict[str, float]
    loglik: float
    warning: Diagnostic | None = None


def _diagnose_poisson_limit(family: type[Frequency], dispersion: str) -> Diagnostic:
    text = f"the {family.family} is at its boundary and reduces to a poisson"
    return Diagnostic("fit-boundary", f"the counts are not {dispersion}, so {text}")


def _sum_logpmf(counts: FloatArray, expected: FloatArray) -> float:
    return float(np.sum(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1)))


def _fit_poisson(counts: FloatArray, lengths: FloatArray, fixed: Mapping[str, float]) -> _CountFit:
    period = float(lengths.sum())
    rate = fixed.get("rate", float(counts.sum()) / period)
    se, warning = math.sqrt(rate / period), None
    testable = counts.size > 1 and counts.any()
    if testable and (test := dispersion_test(counts, years=lengths)).p_value < 0.01:
        warning = Diagnostic(
            "over-dispersion",
            f"the counts are over-dispersed: their variance is {test.value:.3g} times their mean "
            f"(p = {test.p_value:.2g}), so a negative-binomial fits better than a poisson",
        )
    return _CountFit({"rate": rate}, {"rate": se}, _sum_logpmf(counts, rate * lengths), warning)


def _fit_negative_binomial(
    counts: FloatArray, lengths: FloatArray, fixed: Mapping[str, float], shares: Any = 1.0
) -> _CountFit:
    # Years are independent, so a period of e years has e times the mean and e times the size.
    # Recording only a share of the losses lowers the mean, and leaves the size.
    exposures = lengths * shares
    poisson_mean = fixed.get("mean", float(counts.sum() / exposures.sum()))

    def estimate_mean(size: float) -> float:
        if "mean" in fixed or np.ptp(shares) == 0 or not poisson_mean:
            return poisson_mean

        def compute_score(mean: float) -> float:
            return float(np.sum((counts - mean * exposures) / (size + mean * shares)))

        return scipy.optimize.brentq(compute_score, 0, 2 * np.max(counts / exposures), rtol=1e-14)

    def compute_size_score(log_size: float) -> float:
        size = math.exp(log_size)
        means = estimate_mean(size) * shares
        digamma = special.psi(counts + size * lengths) - special.psi(size * lengths)
        remainder = np.sum((means * lengths - counts) / (size + means))
        return float(lengths @ (digamma - np.log1p(means / size)) + remainder)

    size, size_se = fixed.get("size"), math.nan
    if size is None:
        _check_counts(counts, "size", NegativeBinomial)
        excess = float(np.mean(((counts - poisson_mean * exposures) ** 2 - counts) / lengths))
        # The likelihood has a maximum just when the variance, with divisor n, exceeds the mean.
        square = float(np.mean(np.square(poisson_mean * shares)))
        guess = math.log(square / excess) if excess > 0 and poisson_mean > 0 else math.inf
        ends = (guess + width for width in (0.5, 1, 2, 4, 8) if guess < math.inf)
        if (end := next((end for end in ends if compute_size_score(end) < 0), None)) is None:
            return _CountFit(
                {"mean": poisson_mean, "size": _POISSON_SIZE * max(poisson_mean, 1)},
                {"mean": math.sqrt(poisson_mean / exposures.sum()), "size": math.nan},
                _sum_logpmf(counts, poisson_mean * exposures),
                _diagnose_poisson_limit(NegativeBinomial, "over-dispersed"),
            )
        size = math.exp(scipy.optimize.brentq(compute_size_score, guess - 30, end, xtol=1e-13))
        means = estimate_mean(size) * shares
        slopes = special.polygamma(1, size * lengths) - special.polygamma(
            1, counts + size * lengths
        )
        information = lengths @ (lengths * slopes - means / (size * (size + means)))
        information += np.sum((means * lengths - counts) / (size + means) ** 2)
        size_se = 1 / math.sqrt(information) if information > 0 else math.nan
    mean = estimate_mean(size)
    periods = NegativeBinomial._make_batch(mean=mean * exposures, size=size * lengths)
    se = {"mean": math.sqrt(mean / np.sum(exposures / (1 + mean * shares / size))), "size": size_se}
    return _CountFit({"mean": mean, "size": size}, se, float(periods.logpmf(counts).sum()))


def _fit_binomial(counts: FloatArray, lengths: FloatArray, fixed: Mapping[str, float]) -> _CountFit:
    if np.any(lengths != 1):
        raise InputError("a binomial is fitted to counts of one year each")
    mean, max_count = float(counts.mean()), int(counts.max())

    def estimate_p(trials: float) -> float:
        return fixed.get("p", mean / max(trials, 1))

    def get_loglik(trials: float) -> float:
        # The logarithm of the mass keeps its precision with many trials, where `logpmf` loses them.
        binomial = Binomial._make_batch(trials=trials, p=estimate_p(trials))
        mass = binomial.pmf(counts)
        return float(np.sum(np.log(mass) if mass.all() else binomial.logpmf(counts)))

    trials, warning = fixed.get("trials"), None
    if trials is None:
        _check_counts(counts, "trials", Binomial)
        trials = limit = int(_POISSON_TRIALS * max(mean, 1))
        if "p" in fixed:
            trials = limit = max(limit, min(int(2 * max_count / (fixed["p"] or 1)), 2**53))
        if "p" in fixed or counts.var() < mean:
            # The profile likelihood is unimodal, so use a ternary search.
            low, high = max_count, limit
            while high - low > 2:
                left, right = low + (high - low) // 3, high - (high - low) // 3
                low, high = (left, high) if get_loglik(left) < get_loglik(right) else (low, right)
            trials = max(range(low, high + 1), key=get_loglik)
        if trials == limit:
            warning = _diagnose_poisson_limit(Binomial, "under-dispersed")
    elif trials < max_count:
        raise InputError(f"a count of {max_count:,} cannot come from {trials:,} trials")
    p = estimate_p(trials)
    # An estimate of the trials is too skewed for a standard error, and p moves with it.
    has_se = "trials" in fixed and trials > 0
    p_se = (p * (1 - p) / trials / counts.size) ** 0.5 if has_se else np.nan
    se = {"trials": math.nan, "p": p_se}
    if p == 1 and "p" not in fixed:
        se["p"] = math.nan
        text = f"every count is {max_count:,}, so the binomial is at its boundary p = 1"
        warning = Diagnostic("fit-boundary", text)
    return _CountFit({"trials": trials, "p": p}, se, get_loglik(trials), warning)


def _check_counts(counts: FloatArray, name: str, family: type[Frequency]) -> None:
    if counts.size < 2 or not counts.any():
        raise InputError(
            f"too few counts to estimate the {name} of a {family.family}: it needs at least two "
            f"periods and one loss; fit a poisson, or fix the {name}"
        )


def fit_counts(
    family: type[Frequency],
    counts: FloatArray,
    lengths: FloatArray,
    fixed: Mapping[str, float],
    shares: Any = 1.0,
) -> Fit:
    """Maximum likelihood for counts over periods of the given `lengths`, in years, each of which
    recorded one of the `shares` of its losses."""
    if family is NegativeBinomial:
        result = _fit_negative_binomial(counts, lengths, fixed, shares)
    elif family is Binomial and np.any(shares != 1):
        reason = "a binomial cannot be fitted to counts whose thresholds differ"
        raise Unsupported(reason, "fit a poisson or a negative-binomial")
    else:
        estimate = _fit_binomial if family is Binomial else _fit_poisson
        result = estimate(counts, lengths * shares, fixed)
    lengths = lengths * shares
    if not counts.any() and family._scale not in fixed:
        period = float(lengths.sum())
        text = (
            f"there is no loss in {period:g} years, so the estimated rate is 0, its boundary; "
            f"at 95% confidence a poisson's may be as high as {-math.log(0.05) / period:.3g}"
        )
        se = result.se | {family._scale: math.nan}
        result = result._replace(se=se, warning=Diagnostic("few-losses", text))
    return Fit(
        family=family.family,
        distribution=family(**result.parameters),
        parameters=result.parameters,
        se=result.se | dict.fromkeys(fixed, 0.0),
        loglik=result.loglik,
        data=counts,
        warnings=(result.warning,) if result.warning else (),
        _lengths=lengths,
        _free=len(result.parameters) - len(fixed),
        _at_boundary=result.warning is not None and result.warning.kind == "fit-boundary",
    )


_SIGNIFICANCE = 0.01
# With many losses any drift is significant. It matters once the rate differs by this factor.
_MATERIAL_RATIO = 1.25
# A longer monotone series is assumed to be sorted, as in a table of policies by claim count.
_MAX_SORTED = 30
# The bound on ln(last rate/first rate).
_MAX_LOG_GROWTH = 200.0


class Trend(NamedTuple):
    """The fitted yearly rate in the first and in the last period, and the trend's p-value."""

    first_rate: float
    last_rate: float
    p_value: float

    def is_far_from(self, rate: float) -> bool:
        return not rate / _MATERIAL_RATIO < self.last_rate < rate * _MATERIAL_RATIO

    def __str__(self) -> str:
        first, last = (
            format_number(round(rate, 2), 3) for rate in (self.first_rate, self.last_rate)
        )
        return f"a trend, from about {first} to {last} losses a year (p = {self.p_value:.1g})"


def fit_trend(counts: FloatArray, lengths: FloatArray, shares: Any = 1) -> Trend | None:
    """A log-linear trend, or None for counts that cannot show one.

    The counts are of successive periods of these `lengths`, which recorded these `shares` of their
    losses. The test is the quasi-Poisson F test, which is robust to over-dispersion.
    """
    size, total, steps = counts.size, counts.sum(), np.diff(counts)
    if size < 4 or not total or (size > _MAX_SORTED and (steps.min() >= 0 or steps.max() <= 0)):
        return None
    exposures, times = lengths * shares, (np.cumsum(lengths) - lengths / 2) / lengths.sum() - 0.5

    def predict_counts(growth: float) -> FloatArray:
        weights = exposures * np.exp(growth * times)
        return weights * (total / weights.sum())

    def compute_score(growth: float) -> float:
        return float(times @ (counts - predict_counts(growth)))

    # Where every loss lies in the first or the last period, no finite growth fits best.
    growth = math.copysign(_MAX_LOG_GROWTH, compute_score(0))
    if compute_score(growth) * growth < 0:
        growth = scipy.optimize.brentq(compute_score, 0, growth, xtol=1e-6)
    fitted = predict_counts(growth)
    deviance = 2 * special.xlogy(counts, fitted / predict_counts(0)).sum()
    dispersion = max(np.sum((counts - fitted) ** 2 / fitted) / (size - 2), 1)
    p_value = float(special.fdtrc(1, size - 2, max(deviance, 0) / dispersion))
    first, last = (fitted / exposures)[[0, -1]].tolist()
    return Trend(first, last, p_value)


def diagnose_trend(
    counts: FloatArray, lengths: FloatArray, shares: Any, rate: float, test_count: int = 1
) -> list[Diagnostic]:
    """A warning if the counts have a trend that ends far from the modelled yearly `rate`.

    `test_count` tests share the probability of a false alarm.
    """
    trend = fit_trend(counts, lengths, shares)
    if trend is None or trend.p_value * test_count >= _SIGNIFICANCE or not trend.is_far_from(rate):
        return []
    text = (
        f"the counts have {trend}, so the modelled rate of {format_number(rate, 3)} is "
        f"probably too "
        f"{'low' if trend.last_rate > rate else 'high'} for next year: give the rate that you "
        "expect, or fit only recent years by setting from"
    )
    hint = "; if inflation lifts losses over the threshold, set index"
    return [Diagnostic("trend", text + hint * (trend.last_rate > trend.first_rate))]
