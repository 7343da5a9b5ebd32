"""Tables of a workshop's specified and modelled answers, and of its correlation sheet."""

from collections.abc import Iterator
from typing import Any

from ..._html import format_distinct, format_number
from ...workflow.figures import CellFigures
from ...workflow.model import Run, get_figures
from ...workflow.scenario_figures import WorkshopFigures
from .dependence_tables import format_correlation
from .entries import Captioned, Numeric, format_digits

_TITLES = {
    "once_in_years": "Once in years",
    "rate": "Rate",
    "typical": "Typical",
    "severe": "Severe",
    "minimum": "Minimum",
    "most_likely": "Most likely",
    "maximum": "Maximum",
}
_IMPLIED = {
    "mean": "Mean loss",
    "severe_once_in_events": "Severe: once in events",
    "severe_once_in_years": "Severe: once in years",
    "maximum_once_in_years": "Maximum: once in years",
}


def _list_scenarios(run: Run) -> list[tuple[CellFigures, WorkshopFigures]]:
    return [(cell, cell.workshop) for cell in get_figures(run).cells if cell.workshop]


def _group_scenarios(
    run: Run,
) -> Iterator[tuple[list[str], list[tuple[CellFigures, WorkshopFigures]]]]:
    """Yield (answer keys in use, scenarios) for each kind of scenario."""
    for kind in ("typical", "most_likely"):
        if scenarios := [pair for pair in _list_scenarios(run) if kind in pair[1].stated]:
            keys = [key for key in _TITLES if any(key in row.stated for _, row in scenarios)]
            yield keys, scenarios


def _format_answer(value: float | None) -> Numeric | None:
    return None if value is None else Numeric(format_number(float(f"{value:.12g}")), value)


def _format_pair(row: WorkshopFigures, key: str) -> list[Numeric | None]:
    modelled = row.modelled[key] if key in row.stated else None
    return [_format_answer(row.stated.get(key)), _format_answer(modelled)]


def tabulate_answers_compactly(run: Run) -> Iterator[Captioned]:
    """Put the specified and the modelled value in one entry, for a narrow terminal."""
    for keys, scenarios in _group_scenarios(run):
        severe = ["severe_once_in_years"] * ("severe" in keys)
        rows = [
            [
                cell.name,
                *("/".join(filter(None, _format_pair(row, key))) or None for key in keys),
                *(_format_return_period(row, key) for key in severe),
            ]
            for cell, row in scenarios
        ]
        header = [_TITLES[key].removesuffix(" years") for key in keys] + ["Severe once in"] * len(
            severe
        )
        yield "Workshop answers, stated/modelled; periods in years", ["Scenario", *header], rows


def _format_return_period(row: WorkshopFigures, key: str) -> str:
    return "/".join(filter(None, _format_pair(row, key))) or format_digits(row.modelled[key], 3)


def tabulate_answers(run: Run) -> Iterator[Captioned]:
    """Put the specified and the modelled value in separate columns."""
    for keys, scenarios in _group_scenarios(run):
        titles = (f"{_TITLES[key]}, {side}" for key in keys for side in ("stated", "modelled"))
        rows = [
            [cell.name, *(x for key in keys for x in _format_pair(row, key))]
            for cell, row in scenarios
        ]
        description = "a typical and a severe loss" if "severe" in keys else "three points"
        yield f"Scenarios with {description}", ["Scenario", *titles], rows


def tabulate_implied(run: Run) -> Captioned:
    scenarios = _list_scenarios(run)
    keys = [key for key in _IMPLIED if any(key in row.modelled for _, row in scenarios)]
    columns: dict[str, list[Any]] = {
        "Scenario": [cell.name for cell, _ in scenarios],
        "Row": [row.row for _, row in scenarios],
        "Family": [cell.severity.family for cell, _ in scenarios],
    }
    for key in keys:
        if any(specified := [_format_answer(row.stated.get(key)) for _, row in scenarios]):
            columns[f"{_IMPLIED[key]}, stated"] = specified
        modelled = (row.modelled.get(key) for _, row in scenarios)
        title = _IMPLIED[key] + ", modelled" * any(specified)
        columns[title] = [value and format_digits(value, 3) for value in modelled]
    if any(factors := [_format_answer(row.stated.get("error_factor")) for _, row in scenarios]):
        columns["Error factor"] = factors
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return "How rare the severe loss is, and what else the answers imply", list(columns), rows


def list_notes(run: Run) -> list[str]:
    """Explain how the answers were interpreted."""
    rows = [row for _, row in _list_scenarios(run)]
    events = {row.stated.get("severe_once_in_events") for row in rows if "severe" in row.stated}
    lines = []
    if len(events) == 1 and (count := events.pop()):
        lines.append(f"Typical is the median, and one event in {count:,.6g} is at least severe.")
    elif any("severe" in row.stated for row in rows):
        lines.append("Typical is the median, and severe the loss of a single event.")
    exact_count = sum("error_factor" not in row.stated for row in rows)
    if exact_count and run.uncertainty is not None:
        lines.append(
            f"The interval takes as exact the {exact_count} scenario(s) with no error factor."
        )
    elif exact_count:
        lines.append("The answers are taken as exact; an error_factor would give an interval.")
    return lines[: None if get_figures(run).settings["uncertainty"] or not exact_count else -1]


def describe_correlation_source(run: Run) -> str:
    if (sheet := get_figures(run).correlation_sheet) is None:
        return ""
    line = f"Correlations by {sheet.by or 'cell'}, from {sheet.file}"
    line += f", sheet {sheet.sheet}" * bool(sheet.sheet)
    return line + f"; two cells of one {sheet.by} have its diagonal entry" * bool(sheet.by) + "."


def tabulate_label_correlations(run: Run) -> Captioned | None:
    if (sheet := get_figures(run).correlation_sheet) is None or sheet.by is None:
        return None
    pairs = zip(sheet.labels, sheet.matrix, strict=True)
    rows = [[label, *map(format_correlation, row)] for label, row in pairs]
    return f"The copula's correlations, by {sheet.by}", [sheet.by, *sheet.labels], rows


def tabulate_repairs(run: Run) -> Captioned:
    sheet = get_figures(run).correlation_sheet
    rows = [
        [
            " with ".join(repair.labels),
            Numeric(f"{repair.stated:.12g}", repair.stated),
            Numeric(format_distinct(repair.used, repair.stated), repair.used),
        ]
        for repair in (sheet.repairs if sheet else ())
    ]
    return "The largest changes of the repair", ["Pair", "Stated", "Used"], rows
