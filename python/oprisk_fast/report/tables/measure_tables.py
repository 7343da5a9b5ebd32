"""Tables of a run's further measures, risk appetite and annual maximum loss."""

import math
from collections.abc import Sequence
from typing import Any

from ..._html import format_entry, format_number
from ...capital import AppetitePoint, Assessment, Estimate
from ...workflow.further_measures import PROBABILITY_MEASURES, Measure
from ...workflow.model import Run, get_figures
from .entries import Numeric, Rows, format_digits, format_interval, format_level, format_value
from .run_tables import get_error_label

_NAMES = {
    "std": "Standard deviation",
    "unexpected_loss": "Unexpected loss {level}",
    "exceedance_probability": "Exceedance probability of {amount}",
    "upper_partial_moment": "Partial moment of order {order} above {amount}",
    "spectral": "Spectral",
    "premium": "Premium, {principle}, loading {loading}",
    "ruin_at_horizon": "Probability of ruin at year {horizon}",
    "ruin_within_horizon": "Probability of ruin by year {horizon}",
}


def _format_exact(value: float) -> str:
    return f"{value:,.12g}"


def _format_name(measure: Measure) -> str:
    arguments = dict(measure.arguments)
    for key, value in measure.arguments.items():
        if not isinstance(value, str):
            arguments[key] = format_level(value) if key == "level" else _format_exact(value)
    if measure.measure == "spectral":
        return "Spectral, " + " ".join(*arguments.items()).replace("_", " ")
    return _NAMES[measure.measure].format(**arguments)


def _format_probability(probability: Estimate) -> Numeric:
    if not probability.se > 0:
        return Numeric(f"{format_number(100 * probability.value, 4)}%", probability)
    formatted = format_entry(Estimate(100 * probability.value, 100 * probability.se))
    return Numeric(formatted.replace(" ±", "% ±") + "%", probability)


def _format_percent_interval(probability: Estimate) -> Any:
    if not math.isfinite(probability.low):
        return ""
    formatted = (
        f"{format_number(100 * probability.low, 4)}%–{format_number(100 * probability.high, 4)}%"
    )
    return Numeric(formatted, (probability.low, probability.high))


def _format_measure(measure: Measure, basis: str) -> list[Any]:
    """Return two table entries: the measure and its interval."""
    if (figure := getattr(measure, basis)) is None:
        return [None, ""]
    if measure.measure in PROBABILITY_MEASURES:
        return [_format_probability(figure), _format_percent_interval(figure)]
    if measure.measure == "premium":  # not simulated, so it has no Monte Carlo error
        return [Numeric(format_number(figure.value), figure), ""]
    return [figure, format_interval(figure.low, figure.high)]


def tabulate_total(run: Run, title: str = "") -> Rows:
    """Tabulate the total's measures, and the premiums if there is only one cell."""
    figures = get_figures(run)
    cell_measures = figures.cells[0].measures if len(figures.cells) == 1 else None
    premiums = [measure for measure in cell_measures or () if measure.measure == "premium"]
    listed = [*(figures.total.measures or ()), *premiums]
    bases = ("gross", "net")[: 1 + figures.total.insured]
    error_label = get_error_label(run)
    header = [title, *(name for basis in bases for name in (basis.capitalize(), error_label))]
    return header, [
        [_format_name(m), *(x for basis in bases for x in _format_measure(m, basis))]
        for m in listed
    ]


def tabulate_cells(run: Run) -> Rows:
    figures = get_figures(run)
    bases = ("gross", "net")[: 1 + figures.total.insured]
    rows = [
        [cell.name, _format_name(measure), *(_format_measure(measure, basis)[0] for basis in bases)]
        for cell in (figures.cells if len(figures.cells) > 1 else ())
        for measure in cell.measures or ()
    ]
    return ["Cell", "Measure", *map(str.capitalize, bases)], rows


def tabulate_appetite(run: Run, assessment: Assessment) -> Rows:
    rows = [
        [
            Numeric(_format_exact(point.amount), point.amount),
            format_level(point.limit),
            _format_probability(point.chance),
            _format_percent_interval(point.chance),
            point.verdict.upper() if point.verdict == "breached" else point.verdict,
        ]
        for point in assessment.points
    ]
    title = f"{assessment.basis.capitalize()} loss above"
    return [title, "Acceptable", "Modelled probability", get_error_label(run), "Verdict"], rows


def _join_amounts(points: Sequence[AppetitePoint], verdict: str, unit: str | None) -> str:
    """Join the amounts of the points with this `verdict`; empty if there are none."""
    amounts = [_format_exact(point.amount) for point in points if point.verdict == verdict]
    *first, last = amounts or [""]
    listed = f"{', '.join(first)} and {last}" if first else last
    return f"{listed} {unit}" if listed and unit else listed


def describe_appetite(assessment: Assessment, unit: str | None) -> str:
    breached = _join_amounts(assessment.points, "breached", unit)
    undecided = _join_amounts(assessment.points, "undecided", unit)
    clauses = [f"breached at {breached}"] * bool(breached)
    clauses += [f"too close to call at {undecided}"] * bool(undecided)
    return f"Risk appetite: {'; '.join(clauses) or 'met at every stated amount'}."


def list_appetite_notes(assessment: Assessment, simulated: bool) -> list[str]:
    notes = []
    if any(point.verdict == "undecided" for point in assessment.points):
        hint = " More simulated years may decide it." * simulated
        error = "Monte Carlo" if simulated else "discretisation"
        notes.append(f"Undecided: the acceptable probability is within the {error} error.{hint}")
    notes += [
        f"Between the stated amounts, near {format_digits(point.amount, 3)}, the probability of "
        f"{format_digits(100 * point.chance.value, 3)}% is above the "
        f"{format_digits(100 * point.limit, 3)}% of the line that joins them. That is no breach "
        "unless a limit is stated there."
        for point in assessment.between
    ]
    return notes


def tabulate_maximum_row(run: Run) -> Rows:
    """Tabulate the quantiles of the annual maximum loss in one row."""
    quantiles = get_figures(run).total.largest_loss or []
    header = ["Quantiles of the annual maximum loss"]
    header += [format_level(row.level) for row in quantiles]
    return header, [["Amount", *(format_value(row.amount) for row in quantiles)]]


def tabulate_maximum_loss(run: Run) -> Rows:
    """Tabulate those quantiles by level, with the gross VaR at the levels that have one."""
    total = get_figures(run).total
    quantiles, annual = total.largest_loss or [], {row.level: row.var for row in total.gross.levels}
    simulated = any(row.amount.se > 0 for row in quantiles)
    error_column = [get_error_label(run)] if simulated else []
    header = ["Level", "Return period", "Largest loss", *error_column, "Gross VaR"]
    rows = [
        [
            format_level(row.level),
            format_digits(1 / (1 - row.level), 3, " years"),
            row.amount,
            *[format_interval(row.amount.low, row.amount.high)] * simulated,
            annual.get(row.level),
        ]
        for row in quantiles
    ]
    return header, rows
