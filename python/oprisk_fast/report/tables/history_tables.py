"""Tables that compare a model with the recorded losses."""

from typing import Any

from ...workflow.figures import CellFigures
from ...workflow.history import History, Observed, format_probability
from .entries import Numeric, Rows, format_digits

LEGEND = "The probability is the model's, of a figure at least as high in as many years."
_MAX_LISTED_CELLS = 3


def _format_probability(figure: Observed | None) -> str | None:
    if figure is None or figure.chance is None:
        return None
    return Numeric(format_probability(figure.chance), figure.chance)


def tabulate_history(history: History) -> Rows:
    since = history.worst_year_from
    year = "" if since is None else f", from {since}"
    year = f", {since.year}" if since and (since.month, since.day) == (1, 1) else year
    mean = history.modelled_mean
    figures = [
        ("Mean year", history.mean_year, mean and format_digits(mean, 3)),
        (f"Worst year{year}", history.worst_year, ""),
        ("Largest loss", history.largest_loss, ""),
    ]
    rows = [
        [label, observed.value, model, _format_probability(observed)]
        for label, observed, model in figures
        if observed
    ]
    duration = f", {history.years:,.4g} year{'s' * (history.years != 1)}" if history.years else ""
    return [f"History{duration}", "Recorded", "Modelled", "Exceedance probability"], rows


def list_notes(history: History) -> list[str]:
    return [f"{note[0].upper()}{note[1:]}." for note in history.notes]


def tabulate_least_likely(cells: list[CellFigures]) -> Rows:
    """Tabulate the cells with the smallest exceedance probabilities of their recorded figures."""
    ranked: list[tuple[float, list[Any]]] = []
    for cell in cells:
        if (history := cell.history) is not None:
            figures = history.mean_year, history.worst_year, history.largest_loss
            probabilities = [
                figure.chance for figure in figures if figure and figure.chance is not None
            ]
            if probabilities:
                ranked.append((min(probabilities), [cell.name, *map(_format_probability, figures)]))
    rows = [row for _, row in sorted(ranked, key=lambda pair: pair[0])[:_MAX_LISTED_CELLS]]
    return [f"Least likely of {len(ranked)} cells", "Mean year", "Worst year", "Largest loss"], rows
