"""Checks of what a fit assumes: a known threshold, exact amounts and a constant rate."""

import numpy as np

from ...distributions.sample import is_threshold_missing
from ...fitting.data_checks import detect_cap, detect_truncation
from ...fitting.frequencies import fit_trend
from ..questions import ask_question, format_key, format_setting
from ..reader_options import Usage
from ..reconciliation import LossesBuilder
from .period_checks import format_bound

_TREND_P_VALUE = 1e-4
# These families estimate where they start, or fit their tail separately.
_SELF_BOUNDED_FAMILIES = ("empirical", "spliced", "log-gamma", "g-and-h", "polynomial-g-and-h")


def check_threshold(builder: LossesBuilder, usage: Usage) -> None:
    """A fit that ignores the collection threshold has far too light a tail."""
    amounts, threshold = builder.nominal_amounts, builder.options.threshold
    is_immune = usage.family in _SELF_BOUNDED_FAMILIES or (
        usage.family == "pareto" and not threshold
    )
    if not usage.fits_severity or is_immune or isinstance(threshold, str) or threshold == 0:
        return
    if usage.start and len(amounts):
        threshold = max(threshold or 0, usage.start * np.median(amounts / builder.amounts))
    detected = detect_truncation(amounts, threshold, usage.family, usage.test_count)
    if detected or is_threshold_missing(amounts, threshold, min_count=100):
        value = detected or float(amounts.min())
        edge = (
            f"the smallest, {amounts.min():,.12g}" if value <= amounts.min() else f"{value:,.12g}"
        )
        ask_question(
            "forgotten-threshold",
            f"the losses crowd against {edge}: if smaller ones were "
            f"not recorded, set {format_setting('threshold', value)} for this file, or the tail is "
            "far too light; if all were recorded, set it to 0",
            "threshold",
            [value],
            required=detected and usage.is_known,
        )


def check_censoring(builder: LossesBuilder, usage: Usage) -> None:
    """Amounts that were recorded only up to a limit pile up at it."""
    amounts = builder.gross_amounts
    is_fitted = usage.fits_severity and usage.family != "empirical"
    if is_fitted and builder.options.censored_at is None and (cap := detect_cap(amounts)):
        count = np.sum(amounts == cap)
        ask_question(
            "censored",
            f"{count:,} of the {len(amounts):,} losses pile up at {cap:,.12g}: if "
            f"amounts were recorded only up to that, set {format_setting('censored_at', cap)}",
            "censored_at",
            [cap],
            required=usage.is_known,
        )


def check_trend(builder: LossesBuilder, usage: Usage) -> None:
    """With a strong trend, the mean rate of the period is not next year's."""
    observation, rows = builder.observation, builder.rows
    if "threshold" in builder.columns:  # only losses that every year would have recorded
        rows = rows[builder.amounts >= builder.columns["threshold"].max(initial=0)]
    years, edges = observation.get_year_indices(rows), observation.year_edges
    if not usage.fits_rate or years is None or edges is None:
        return
    lengths = np.diff([edge.toordinal() for edge in edges]) / 365.25
    counts = np.bincount(years, minlength=len(lengths)).astype(float)
    # The mean rate from each year to the end of the period.
    rates = (np.cumsum(counts[::-1]) / np.cumsum(lengths[::-1]))[::-1]
    trend = fit_trend(counts, lengths)
    if (
        not trend
        or trend.p_value * usage.test_count >= _TREND_P_VALUE
        or not trend.is_far_from(rates[0])
    ):
        return
    # The first year from which the mean is near the trend's end, or the counts have no trend.
    index = 0
    while index < len(rates) - 1 and trend.is_far_from(rates[index]):
        index += 1
        if (later := fit_trend(counts[index:], lengths[index:])) and later.p_value > 0.2:
            break
    start = format_bound(builder, edges[index])
    ask_question(
        "trend",
        f"the counts have {trend}, so their mean of {rates[0]:,.3g} is not next year's rate: fit "
        f"only recent years, as with {format_setting('start', start)}, or give the rate that you "
        f"expect; if inflation lifts losses over the threshold, set {format_key('index')}",
        "start",
        [start],
        answer={"start": start, "years": None},
    )
