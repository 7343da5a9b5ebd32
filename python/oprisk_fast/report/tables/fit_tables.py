"""The text and tables of `oprisk fit`."""

import math
from typing import Any

from ..._html import choose_digits, format_entry, format_number, format_significant
from ...capital import Estimate
from ...fitting import Candidate, Fit, Ranking, Statistic
from ...fitting.candidates import is_weighed
from ...fitting.columns import get_rows
from ...fitting.fitted import format_condition, get_splice_fits
from ...workflow.cells.cell_data import describe_recording
from ...workflow.family_choice import Findings, format_with_interval
from ...workflow.group_choice import GroupFindings
from .entries import CONFIDENCE_INTERVAL, Captioned, format_level

_TESTS = {"ks": "KS", "ad": "AD", "ad_upper": "upper-tail AD"}


def _format_compact(value: float, digits: int = 3) -> str:
    """Use scientific notation from 1e6 up, to keep a table narrow in any unit."""
    if not 1e6 <= value < math.inf:
        return format_significant(value, digits)
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def format_estimates(fit: Fit) -> str:
    """Format each parameter to the second digit of its standard error."""
    figures = {name: Estimate(value, fit.se[name]) for name, value in fit.parameters.items()}
    if fit.family == "spliced":
        figures.pop("location", None)
    return ", ".join(f"{name} = {format_entry(figure)}" for name, figure in figures.items())


def _format_with_interval(value: float, low: float, high: float) -> list[str]:
    """Return two table entries: the value and its interval."""
    digits = choose_digits(low, high)
    return [_format_compact(value, digits), _format_interval(low, high, digits)]


def _format_statistic(statistic: Statistic) -> str:
    value = _format_compact(statistic.value)
    return value if math.isnan(statistic.p_value) else f"{value} ({statistic.p_value:.2f})"


def _format_interval(low: float, high: float, digits: int = 3) -> str:
    if math.isnan(low):
        return "–"
    return f"{_format_compact(low, digits)} to {_format_compact(high, digits)}"


def _format_quantile(candidate: Candidate) -> list[str]:
    return [_format_compact(candidate.quantile), _format_interval(candidate.low, candidate.high)]


def describe_quantile(ranking: Ranking, candidate: Candidate) -> str:
    amount, bounds = _format_quantile(candidate)
    line = f"{format_level(ranking.level)} loss {amount}{format_condition(candidate.fit)}"
    return line if math.isnan(candidate.low) else f"{line}, {CONFIDENCE_INTERVAL} {bounds}"


def format_tests(candidate: Candidate) -> str:
    statistics = candidate.statistics.items()
    return ", ".join(f"{_TESTS[key]} {_format_statistic(test)}" for key, test in statistics)


def describe_frequency(findings: Findings) -> list[str]:
    lines = [note.capitalize() for note in describe_recording(findings.losses)]
    if (fit := findings.frequency) is not None:
        threshold = findings.losses.threshold
        counted = f", of losses from {format_number(threshold)} up" if threshold else ""
        lines.append(f"Frequency a year: {fit.family}, {format_estimates(fit)}{counted}")
    if (test := findings.dispersion) is not None:
        ratio = f"The variance of the yearly counts is {test.value:.3g} times their mean"
        lines.append(f"{ratio} (p = {test.p_value:.2g} for a poisson)")
    return lines


def _format_name(ranking: Ranking, candidate: Candidate) -> str:
    return candidate.name + " *" * (candidate is ranking.proposed)


def format_headline(findings: Findings) -> list[str]:
    """Describe the proposed severity, its annual VaR, and the interval over all severities."""
    annual, proposed = findings.annual, findings.ranking.proposed
    name = "a GPD " * (proposed in findings.ranking.splices) + proposed.name
    if annual is None:
        advice = "Give --years, or --from and --to, or a column of dates with --date."
        unknown = f"There is no annual VaR, as the period is unknown. {advice}"
        return [f"The proposed severity is {name}", unknown]
    value, low, high = format_with_interval(annual.proposed, annual.low, annual.high)
    lines = [
        f"Annual {format_level(annual.level)} VaR {value} by the proposed severity, {name}",
        f"{CONFIDENCE_INTERVAL} {low} to {high}, over parameters, families and splice points",
    ]
    if math.isnan(annual.low):
        lines[1] = "It has no confidence interval without refitted samples: give --resamples 39."
    if annual.infinite_mean >= 0.005:
        lines.append(f"In {annual.infinite_mean:.0%} of the replicates a loss has no mean.")
    return lines


def _format_weight(candidate: Candidate) -> str:
    if not candidate.weight:
        return "0" if is_weighed(candidate.fit) else "–"
    return f"{candidate.weight:.0%}" if candidate.weight >= 0.005 else "<1%"


def tabulate_severities(findings: Findings) -> Captioned:
    """List the candidates by weight, with the annual VaR or, without a period, a loss quantile."""
    ranking, annual, rows = findings.ranking, findings.annual, []
    for candidate in ranking.by_weight:
        figures: list[Any] = _format_quantile(candidate)
        if annual is not None:
            var = annual.each.get(candidate)
            figures = [None, None] if var is None else _format_with_interval(*var)
        excess = candidate.fit.aic - ranking.candidates[0].fit.aic
        gap = f"{excess:,.1f}" if math.isfinite(excess) else None
        rows.append([_format_name(ranking, candidate), _format_weight(candidate), *figures, gap])
    caption = "Severities, best supported first; * is proposed."
    figure = f"Annual {format_level(ranking.level)} VaR"
    if annual is None:
        figure = f"{format_level(ranking.level)} loss"
        caption += f" The {figure} is one loss{format_condition(ranking.best.fit)}, not a year's."
    return caption, ["Severity", "Weight", figure, CONFIDENCE_INTERVAL, "AIC gap"], rows


def tabulate_families(ranking: Ranking) -> Captioned:
    loss, rows = f"{format_level(ranking.level)} loss", []
    for candidate in ranking.candidates:
        figures = candidate.fit.loglik, candidate.fit.aic, candidate.fit.bic
        criteria = (f"{x:,.1f}" if math.isfinite(x) else None for x in figures)
        rows.append([_format_name(ranking, candidate), *criteria, *_format_quantile(candidate)])
    meaning = f"one loss{format_condition(ranking.best.fit)}, not a year's"
    caption = f"Families, lowest AIC first. The {loss} is {meaning}."
    return caption, ["Family", "Log-lik.", "AIC", "BIC", loss, CONFIDENCE_INTERVAL], rows


def tabulate_tests(ranking: Ranking) -> Captioned:
    caption, candidates = "Tests of fit", (*ranking.candidates, *ranking.splices)
    if ranking.resamples:
        caption += f", with p-values from {ranking.resamples} refitted samples; a small p rejects."
        if any(math.isnan(candidate.statistics["ks"].p_value) for candidate in candidates):
            caption += " For every family's p-values and interval, add --resamples 99."
    rows = [
        [_format_name(ranking, c), *(_format_statistic(c.statistics[key]) for key in _TESTS)]
        for c in candidates
    ]
    return caption, ["Severity", *(f"{name} (p)" for name in _TESTS.values())], rows


def get_tail_start(splice: Candidate | None) -> tuple[float | None, int]:
    """Return the splice point of the GPD tail, or None, and the number of losses above it."""
    if splice is None or (gpd := get_splice_fits(splice.fit)[1]) is None:
        return None, 0
    return splice.fit.parameters["splice_at"], gpd.n


def tabulate_thresholds(findings: Findings) -> Captioned:
    start, rows = get_tail_start(findings.ranking.tail)[0], []
    for amount, count, *figures in get_rows(findings.thresholds) if findings.thresholds else ():
        label = format_number(amount) + " <" * (amount == start)
        rows.append([label, count, *(format_number(x, 3) for x in figures)])
    header = ["Threshold", "Losses above", "xi", "± se", "Scale", "Hill xi", "Mean excess"]
    return "The GPD holds from where xi stays level; --splice-at moves the start (<)", header, rows


def tabulate_groups(group_findings: GroupFindings) -> Captioned:
    """Tabulate each group's proposed model. A group with too few losses borrows its severity."""
    rows, level = [], 0.0
    for name, losses, findings in group_findings.rows:
        row = [name, len(losses), None, None, "borrowed", None, None]
        if findings is not None:
            proposed, level = findings.ranking.proposed, findings.ranking.level
            row[4:] = proposed.fit.family, *_format_quantile(proposed)
            if (counts := findings.frequency) and (annual := findings.annual):
                row[2:4] = _format_compact(counts.distribution.mean()), counts.family
                row[5:] = _format_with_interval(annual.proposed, annual.low, annual.high)
        rows.append(row)
    figure, meaning = "VaR", "the annual VaR, with its interval over parameters and families"
    if group_findings.losses.period is None:
        figure, meaning = "loss", "one recorded loss, as the period is unknown"
    header = ["Group", "Losses", "A year", "Frequency", "Severity"]
    header.append(f"{format_level(level)} {figure}")
    return f"The proposed families, and {meaning}", [*header, CONFIDENCE_INTERVAL], rows


def format_group_estimates(group_findings: GroupFindings) -> list[tuple[str, str]]:
    fits = [
        (name, findings.ranking.proposed.fit)
        for name, _, findings in group_findings.rows
        if findings
    ]
    return [(name, f"{fit.family}, {format_estimates(fit)}") for name, fit in fits]
