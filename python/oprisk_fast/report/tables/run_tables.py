"""The text and tables of a run, shared by the terminal, the HTML report and the workbook."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

from ..._errors import Diagnostic
from ..._html import format_entry, format_number, format_significant
from ...capital import Comparison, Estimate
from ...capital.results.capital_allocation import apply_relief_cap
from ...capital.uncertainty.ranges import upper_end_of
from ...workflow.figures import AnnualLoss, CellFigures, Measures, SourceFigures
from ...workflow.model import Run, get_figures
from .entries import (
    CREDIBLE_INTERVAL,
    Numeric,
    Rows,
    format_bounds,
    format_coarse,
    format_digits,
    format_interval,
    format_level,
    format_percent,
    format_value,
    format_within,
    get_interval_label,
)

_ERROR_LEGEND = "(± is one standard error; bounds 95%)"
_MAX_TOTAL_WARNINGS = 6  # gross and net, at three levels
_MAX_STABLE_RATIO = 1.1  # a bound that is known to within this factor needs no note


def get_at_level(run: Run, by_level: Any) -> Any:
    """Return the entry for `run.level` from a list with one entry per level."""
    return by_level[run.levels.index(run.level)]


def get_var(run: Run, loss: Measures | SourceFigures) -> Estimate:
    return get_at_level(run, loss.levels).var


def get_capital(run: Run, level: float | None = None) -> tuple[Estimate, bool]:
    """Return the capital, with the error of its VaR, and whether the cap on relief binds."""
    total, index = get_figures(run).total, run.levels.index(level or run.level)
    gross, net = total.gross.levels[index].var, total.net.levels[index].var
    return (estimate := apply_relief_cap(gross, net, run.result.relief_cap)), estimate is not net


def format_headline(run: Run) -> str:
    """Format the capital and its parameter-uncertainty interval, rounded by the interval."""
    figure, ranges = get_capital(run)[0], get_figures(run).total.uncertainty
    prefix, unit = f"Capital at {format_level(run.level)}: ", f" {run.unit}" if run.unit else ""
    if ranges is None:
        return prefix + format_entry(figure) + unit
    bounds = get_at_level(run, ranges.levels).capital
    label = get_interval_label(run.uncertainty)
    return f"{prefix}{format_within(figure.value, bounds)}{unit}, with a {label} of {bounds}"


def describe_replicates(run: Run) -> str | None:
    if (ranges := get_figures(run).total.uncertainty) is None:
        return None
    counts = {"failed": ranges.failed, "with no mean loss": ranges.infinite_mean}
    exceptions = "".join(f", {count} {label}" for label, count in counts.items() if count)
    return f"{ranges.replicates} replicates by {ranges.method}{exceptions}"


def describe_unstable_bound(run: Run) -> str:
    """Return a sentence to append if the replicates are too few to fix the upper bound."""
    if run.uncertainty is None or (ranges := get_figures(run).total.uncertainty) is None:
        return ""
    upper = upper_end_of(run.uncertainty, run.level)
    if upper.high <= _MAX_STABLE_RATIO * upper.low:
        return ""
    bounds = get_at_level(run, ranges.levels).capital
    low, high = (format_within(x, bounds) for x in (upper.low, upper.high))
    return f" Its upper bound varies with the seed: read it as {low} to {high}."


def get_error_label(run: Run) -> str:
    """The name of the numerical error, which excludes parameter uncertainty."""
    return "Monte Carlo error" if run.result.years else "Discretisation error"


def _describe_numerical_error(run: Run) -> str:
    se, simulated = get_capital(run)[0].se, bool(run.result.years)
    label = get_error_label(run)
    if 0 < se < math.inf:
        return f"{label}: ± {format_significant(se, 2)} in the capital {_ERROR_LEGEND}."
    detail = "it could not be estimated for the capital"
    if se == 0:
        reason = ", as the years ranked around it have the same loss, such as a cap or 0"
        detail = f"none in the capital{reason * simulated}"
    return f"{label}: {detail}. Elsewhere ± is one standard error."


def describe_uncertainties(run: Run) -> list[str]:
    """Return one line each on parameter uncertainty, numerical error and model choice."""
    if origin := describe_replicates(run):
        parameters = f"Parameter uncertainty: that interval ({origin})."
        parameters += describe_unstable_bound(run)
    elif get_figures(run).settings["uncertainty"]:
        parameters = "Parameter uncertainty: there is no interval, as no parameter is estimated."
    else:
        parameters = "Parameter uncertainty: no interval was requested."
    return [
        parameters,
        _describe_numerical_error(run),
        "Model choice: not included; 'oprisk validate' tries other families and copulas.",
    ]


def tabulate_intervals(title: str, loss: AnnualLoss) -> Rows:
    """Tabulate each VaR and the capital with its parameter-uncertainty interval."""
    rows = []
    for index, intervals in enumerate(loss.uncertainty.levels if loss.uncertainty else ()):
        figures = {"VaR": (loss.gross.levels[index].var.value, intervals.gross)}
        if loss.insured:
            figures["Net VaR"] = loss.net.levels[index].var.value, intervals.net
        if loss.insured and loss.capital:
            figures["Capital"] = loss.capital[index].value, intervals.capital
        for name, (value, bounds) in figures.items():
            assert bounds is not None
            amounts = value, bounds.low, bounds.median, bounds.high
            row = (format_within(amount, bounds) for amount in amounts)
            rows.append([f"{name} {format_level(intervals.level)}", *row])
    return [title, "Estimate", "Low", "Median", "High"], rows


def describe_basel(run: Run) -> str:
    """Format the Basel standardised capital and its components; empty if not requested."""
    if (basel := run.basel) is None:
        return ""
    amount = format_number(basel.capital) + (f" {run.unit}" if run.unit else "")
    details = f"BIC {format_number(basel.indicator_component)}, ILM {basel.multiplier:.4g}"
    details += f"; {basel.note}" if basel.note else ""
    if basel.losses:
        details += f"; LC {format_number(basel.loss_component)}, from {basel.losses}"
    return f"Basel standardised approach: {amount} ({details})"


def _collect_measures(loss: Measures) -> dict[str, Any]:
    rows = {"Mean": loss.mean}
    for key, name in (("var", "VaR"), ("es", "ES")):
        rows |= {f"{name} {format_level(row.level)}": getattr(row, key) for row in loss.levels}
    return rows


def _format_capitals(loss: AnnualLoss) -> dict[str, Numeric]:
    """Format the capital at each level, rounded by the error of the VaR that determines it."""
    capitals = {}
    for index, row in enumerate(loss.capital or ()):
        gross, net = loss.gross.levels[index].var, loss.net.levels[index].var
        binding_var = gross if row.value > net.value else net
        capitals[f"Capital {format_level(row.level)}"] = format_value(binding_var, row.value)
    return capitals


def tabulate_annual_loss(run: Run, title: str, loss: AnnualLoss) -> Rows:
    """Tabulate the measures of the total or of a cell: gross, and net if it is insured."""
    header = [title]
    rows: dict[str, list[Any]] = {}
    for basis in ("gross", "net")[: 1 + loss.insured]:
        header += [basis.capitalize(), get_error_label(run)]
        for name, figure in _collect_measures(getattr(loss, basis)).items():
            rows.setdefault(name, [name]).extend([figure, format_interval(figure.low, figure.high)])
    if loss.insured:
        rows |= {name: [name, "", "", value, ""] for name, value in _format_capitals(loss).items()}
    return header, list(rows.values())


def tabulate_plug_in(loss: AnnualLoss, at_means: AnnualLoss) -> Rows:
    """Compare the gross predictive measures with those at the posterior means."""
    predictive = _collect_measures(loss.gross) | _format_capitals(loss)
    plug_in = _collect_measures(at_means.gross) | _format_capitals(at_means)
    rows = []
    for name, figure in predictive.items():
        ratio = figure.value / plug_in[name].value if plug_in[name].value else math.nan
        add_on = format_percent(ratio - 1, sign="+") if 0 < ratio < math.inf else None
        rows.append([name, figure, plug_in[name], add_on])
    header = ["Drawn or fixed parameters", "Predictive", "Plug-in", "Parameter-uncertainty add-on"]
    return header, rows


def rank_cells(run: Run) -> list[CellFigures]:
    """Return the cells in descending order of gross VaR."""
    return sorted(get_figures(run).cells, key=lambda cell: -get_var(run, cell.gross).value)


def tabulate_cells(run: Run) -> Rows:
    """Return a row for each cell, in descending order of gross VaR."""
    total = get_figures(run).total
    cells = rank_cells(run)
    columns = {
        f"Cells at {format_level(run.level)}": [cell.name for cell in cells],
        "Mean": [format_coarse(cell.gross.mean) for cell in cells],
        "VaR": [get_var(run, cell.gross) for cell in cells],
    }
    if total.uncertainty:
        intervals = [
            get_at_level(run, cell.uncertainty.levels).gross if cell.uncertainty else None
            for cell in cells
        ]
        columns[get_interval_label(run.uncertainty)] = list(map(format_bounds, intervals))
    if total.insured:
        columns["Net VaR"] = [format_coarse(get_var(run, cell.net)) for cell in cells]
    if total.plug_in:
        columns["Plug-in VaR"] = [
            format_coarse(get_var(run, cell.plug_in.gross)) if cell.plug_in else None
            for cell in cells
        ]
    if total.allocation:
        contributions = get_at_level(run, total.allocation).gross
        columns["ES contribution"] = [format_digits(contributions[cell.name], 3) for cell in cells]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def describe_diversification(run: Run) -> str:
    total = get_figures(run).total
    benefit = get_at_level(run, total.diversification).gross
    line = f"Diversification: {format_significant(benefit, 3)}"
    if 0 < (summed := benefit + get_var(run, total.gross).value) < math.inf:
        line += f", or {benefit / summed:.1%} of the sum of the cells' VaRs"
    return line


def _format_check_label(check: Comparison) -> str:
    return (check.cell or "Total") + ", net" * check.net


def _format_fft_var(check: Comparison) -> Estimate | Numeric | None:
    """Include the FFT's error only if it exceeds a tenth of the Monte Carlo error."""
    if check.fft is None or check.fft.se > check.simulated.se / 10:
        return check.fft
    return format_value(check.simulated, check.fft.value)


def tabulate_checks(run: Run) -> Rows:
    rows = []
    for check in run.checks:
        verdict = "DISAGREES" if check.disagrees else "agrees" if check.fft else ""
        single = check.single_loss and format_digits(check.single_loss, 3)
        figures = check.simulated, _format_fft_var(check), single
        rows.append([_format_check_label(check), *figures, verdict])
    measure = "plug-in VaR" if run.plug_in else "VaR"
    title = f"Check of {measure} {format_level(run.level)}"
    return [title, "Simulated", "FFT", "Single-loss", ""], rows


def list_check_notes(run: Run) -> list[str]:
    notes: dict[str, list[str]] = {}
    for check in run.checks:
        if check.note:
            notes.setdefault(check.note, []).append(_format_check_label(check))
    return [
        "; ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3) + f": {note}"
        for note, names in notes.items()
    ]


def tabulate_posterior(cell: CellFigures) -> Rows:
    rows = [
        [name, s["mean"], s["sd"], format_interval(s["low"], s["high"]), s["ess_bulk"], s["r_hat"]]
        for name, s in (cell.posterior or {}).items()
    ]
    return ["Posterior", "Mean", "sd", CREDIBLE_INTERVAL, "ESS", "R-hat"], rows


def tabulate_scenarios(cell: CellFigures, title: str = "Scenario") -> Rows:
    """Tabulate the specified and the modelled return period of each scenario's loss."""
    rows = [
        [
            Numeric(f"at least {format_number(s.loss)}", s.loss),
            Numeric(f"{format_number(s.once_in_years)} years", s.once_in_years),
            Numeric(
                f"{format_number(s.modelled_once_in_years, 3)} years", s.modelled_once_in_years
            ),
            format_interval(s.low, s.high),
        ]
        for s in cell.scenarios or ()
    ]
    return [title, "Stated: once in", "Modelled: once in", CREDIBLE_INTERVAL], rows


def tabulate_sources(run: Run, cell: CellFigures, title: str) -> Rows:
    """Tabulate a cell's posterior means and VaR from each single source, and from all."""
    names = list(cell.posterior or {})
    sources = [
        (f"{source.source} alone", source.posterior, get_var(run, source))
        for source in cell.sources or ()
    ]
    sources.append(("all sources", cell.posterior or {}, get_var(run, cell.gross)))
    rows = [
        [label, *(summary.get(name, {}).get("mean") for name in names), figure]
        for label, summary, figure in sources
    ]
    return [title, *names, f"VaR {format_level(run.level)}"], rows


def summarize_warnings(warnings: Iterable[Diagnostic], hint: str = "") -> list[str]:
    """Replace four or more warnings of one kind by the first and a count.

    Warnings about the total, units and policies have no cell. The total's come first, so the first
    `_MAX_TOTAL_WARNINGS` such warnings of each kind are listed separately.
    """
    groups: dict[object, list[Diagnostic]] = {}
    counts: Counter[str] = Counter()
    for diagnostic in warnings:
        counts[diagnostic.kind] += not diagnostic.cell
        is_separate = not diagnostic.cell and counts[diagnostic.kind] <= _MAX_TOTAL_WARNINGS
        key = diagnostic if is_separate else (diagnostic.kind, not diagnostic.cell)
        groups.setdefault(key, []).append(diagnostic)
    lines: list[str] = []
    for first, *others in groups.values():
        if len({diagnostic.cell or diagnostic for diagnostic in (first, *others)}) < 4:
            lines += [first, *others]
        else:
            lines.append(f"{first} (and {len(others)} like it{hint and '; '}{hint})")
    return lines
