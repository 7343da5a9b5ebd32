"""The total's key figures and its exceedance curve, as tables."""

import math
from typing import Any

from ..._html import format_entry, format_number
from ...capital import Estimate, Range
from ...capital.results.measures import compute_exceedance_curves
from ...workflow.model import Run, get_figures
from . import run_tables
from .entries import (
    Numeric,
    Rows,
    format_bounds,
    format_digits,
    format_level,
    format_within,
    get_interval_label,
)
from .run_tables import get_at_level

_BODY_PROBABILITIES = (0.95, 0.9, 0.8, 0.7, 0.5, 0.3, 0.2, 0.1)
_TAIL_PROBABILITIES = [lead / 10**power for power in range(2, 12) for lead in (5, 2, 1)]


def list_key_figures(run: Run) -> list[tuple[str, Estimate, Range | None]]:
    """Return (label, estimate, parameter-uncertainty interval or None) at `run.level`."""
    total = get_figures(run).total
    gross, net = get_at_level(run, total.gross.levels), get_at_level(run, total.net.levels)
    intervals = get_at_level(run, total.uncertainty.levels) if total.uncertainty else None
    capital = run_tables.get_capital(run)[0]
    return [
        (f"Capital at {format_level(run.level)}", capital, intervals and intervals.capital),
        ("Gross VaR", gross.var, intervals and intervals.gross),
        *[("Net VaR", net.var, intervals and intervals.net)] * total.insured,
        ("Gross ES", gross.es, None),
        ("Gross mean", total.gross.mean, None),
    ]


def describe_precision(run: Run) -> str:
    """Explain the rounding of the capital, and what its error and its interval exclude."""
    figure, origin = run_tables.get_capital(run)[0], run_tables.describe_replicates(run)
    computed = f"The capital is computed as {format_entry(figure)}"
    if 0 < figure.se < math.inf:
        computed += f" ({run_tables.get_error_label(run)}: one standard error)"
    if origin:
        parameters = (
            f", and is shown to the digits that its {get_interval_label(run.uncertainty)} allows. "
            f"That interval is the parameter uncertainty, from {origin}."
            f"{run_tables.describe_unstable_bound(run)}"
        )
    elif get_figures(run).settings["uncertainty"]:
        parameters = ". It has no parameter uncertainty, as no parameter is estimated."
    else:
        parameters = ". No interval for parameter uncertainty was requested."
    return (
        f"{computed}{parameters} The choice of model is a further uncertainty; 'oprisk validate' "
        "tries other families and copulas."
    )


def tabulate_key_figures(run: Run) -> Rows:
    figures = list_key_figures(run)
    if run.uncertainty is None:
        return ["Figure", "Value"], [[label, figure] for label, figure, _ in figures]
    rows = []
    for label, figure, bounds in figures:
        value = format_within(figure.value, bounds) if bounds else format_digits(figure.value, 3)
        rows.append([label, value, format_bounds(bounds)])
    return ["Figure", "Value", get_interval_label(run.uncertainty)], rows


def tabulate_exceedance(run: Run) -> Rows:
    """Tabulate the VaR at round return periods and the run's levels, over the plotted range."""
    result, uncertainty = run.result, run.uncertainty
    min_probability = compute_exceedance_curves([result.gross], run.level)[0][-1] * (1 - 1e-9)
    plotted = [p for p in (*_BODY_PROBABILITIES, *_TAIL_PROBABILITIES) if p >= min_probability]
    levels = {round(1 - probability, 12): 1 - probability for probability in plotted}
    levels |= {round(level, 12): level for level in run.levels}
    losses = {"Gross": result.gross}
    if result.net is not result.gross:
        losses["Net"] = result.net
    header = ["Annual exceedance probability", "Return period (years)", *losses]
    if uncertainty:
        header += [f"{get_interval_label(uncertainty)} of {name.lower()}" for name in losses]
    header += ["Gross, plug-in"] * (run.plug_in is not None)
    rows = []
    for level in sorted(levels.values()):
        probability = float(f"{1 - level:.9g}")
        return_period = Numeric(format_number(1 / probability, 3), 1 / probability)
        row: list[Any] = [format_level(probability), return_period]
        row += [loss.value_at_risk(level) for loss in losses.values()]
        if uncertainty:
            intervals = (uncertainty.value_at_risk(level, net=name == "Net") for name in losses)
            row += map(format_bounds, intervals)
        rows.append([*row, run.plug_in.gross.value_at_risk(level)] if run.plug_in else row)
    return header, rows
