"""Tables and notes on the capital allocated to business units and cells."""

import math
from collections.abc import Iterable
from typing import Any

from ...capital import CapitalAllocation
from ...workflow.model import Run, get_figures
from . import run_tables
from .entries import Rows, format_digits, format_interval, format_level, format_percent

_RULES = {
    "es": "in proportion to each one's mean loss in the years that make up the total's ES",
    "var": "in proportion to each one's mean loss in the years around the total's VaR",
}


def select_allocations(run: Run, levels: Iterable[float] | None = None) -> list[CapitalAllocation]:
    """Select the allocations at `levels` (default: `run.level`); those by cell come last."""
    requested = [run.level] if levels is None else list(levels)
    allocations = get_figures(run).total.capital_allocation or ()
    selected = [allocation for allocation in allocations if allocation.level in requested]
    return sorted(selected, key=lambda allocation: allocation.cells is None)


def _rank_units(allocation: CapitalAllocation) -> list[str]:
    return sorted(allocation.parts, key=lambda name: -allocation.parts[name].value)


def format_caption(allocation: CapitalAllocation) -> str:
    return f"Capital at {format_level(allocation.level)} by {allocation.by}"


def tabulate_units(run: Run, allocation: CapitalAllocation, *, detailed: bool = False) -> Rows:
    """Return a row for each unit, in descending order of allocated capital."""
    figures, rows = get_figures(run), []
    capital = run_tables.get_capital(run, allocation.level)[0].value
    means = {cell.name: cell.gross.mean.value for cell in figures.cells}
    for name in _rank_units(allocation):
        allocated, standalone = allocation.parts[name], allocation.stand_alone[name]
        cells = allocation.cells[name] if allocation.cells else [name]
        row: dict[str, Any] = {allocation.by[:1].upper() + allocation.by[1:]: name}
        columns: dict[str, Any] = {"Cells": len(cells)} if allocation.cells else {}
        if detailed:
            columns["Mean loss"] = format_digits(math.fsum(means[cell] for cell in cells), 3)
        columns["Allocated"] = allocated
        columns["Share"] = format_percent(allocated.value / capital) if capital else None
        if detailed:
            bounds = format_interval(allocated.low, allocated.high)
            columns[run_tables.get_error_label(run)] = bounds
        columns["Stand-alone"] = standalone.capital
        if detailed and figures.total.insured:
            columns |= {"Its gross VaR": standalone.gross, "Its net VaR": standalone.net}
        rows.append([*row.values(), *columns.values()])
    return [*row, *columns], rows


def build_total_row(run: Run, allocation: CapitalAllocation, header: list[str]) -> list[Any]:
    """Sum the additive columns of `header`."""
    capital, figures = run_tables.get_capital(run, allocation.level)[0], get_figures(run)
    sums = {
        "Cells": len(figures.cells),
        "Mean loss": format_digits(math.fsum(cell.gross.mean.value for cell in figures.cells), 3),
        "Allocated": capital,
        "Share": format_percent(1.0) if capital.value else None,
        run_tables.get_error_label(run): format_interval(capital.low, capital.high),
        "Stand-alone": format_digits(_sum_standalone(allocation), 4),
    }
    return ["Sum", *(sums.get(title, "") for title in header[1:])]


def build_remainder_row(allocation: CapitalAllocation, count: int, header: list[str]) -> list[Any]:
    """Sum the `count` smallest allocations into one row."""
    remainder = math.fsum(allocation.parts[name].value for name in _rank_units(allocation)[-count:])
    entries = (format_digits(remainder, 4) if title == "Allocated" else "" for title in header[1:])
    return [f"{count} smaller", *entries]


def _sum_standalone(allocation: CapitalAllocation) -> float:
    return math.fsum(standalone.capital.value for standalone in allocation.stand_alone.values())


def describe_rule(run: Run) -> list[str]:
    """Describe the allocation rule and the effect of insurance on it."""
    allocations, figures = select_allocations(run), get_figures(run)
    rule = allocations[0].rule
    lines = [f'Allocation rule "{rule}": the capital is shared {_RULES[rule]}.']
    if rule == "var" and figures.settings["allocation_rule"] == "auto":
        lines.append("A tail is too heavy for the ES contributions to have standard errors.")
    if run_tables.get_capital(run)[1]:
        lines.append("The cap on relief binds, so the relief of each is cut in one proportion.")
    elif figures.total.insured:
        lines.append("The losses are net of insurance.")
    return lines


def list_notes(run: Run) -> list[str]:
    """Explain the stand-alone capital and the errors."""
    allocations = select_allocations(run)
    lines = ["Stand-alone is the capital that each would need on its own."]
    if any(
        allocation.parts[name].low > allocation.stand_alone[name].capital.high
        for allocation in allocations
        for name in allocation.parts
    ):
        lines.append("A part can exceed it: the VaR, unlike the ES, does not always diversify.")
    if run.uncertainty is not None:
        lines.append("The errors are Monte Carlo errors, and exclude parameter uncertainty.")
    return lines


def tabulate_subtotals(run: Run, allocation: CapitalAllocation) -> list[tuple[str, Rows]]:
    """Return a table for each unit: a row for each of its cells, then the unit's subtotal."""
    by_cell = select_allocations(run, [allocation.level])[-1]
    header, rows = tabulate_units(run, by_cell)
    tables = []
    for name in _rank_units(allocation):
        members, allocated = set((allocation.cells or {})[name]), allocation.parts[name]
        cell_rows = [row for row in rows if row[0] in members]
        capital = run_tables.get_capital(run, allocation.level)[0].value
        portion = format_percent(allocated.value / capital) if capital else None
        subtotal = ["Together", allocated, portion, allocation.stand_alone[name].capital]
        tables.append((name, (header, [*cell_rows, subtotal])))
    return tables
