"""The sections that the report of any run may have."""

import math
from collections import Counter
from functools import partial
from typing import Any

from ..._html import format_number, format_significant
from ...capital import Estimate, Range
from ...lossfile.questions import list_accepted_kinds
from ...workflow.model import Run, get_figures
from ..plots.annual_losses import MAX_BARS, plot_allocation, plot_exceedance, plot_insurance
from ..tables import dependence_tables, history_tables, loss_tables, run_tables, total_tables
from ..tables.entries import (
    format_coarse,
    format_level,
    format_percent,
    format_value,
    format_within,
    get_interval_label,
)
from ..tables.measure_tables import describe_appetite
from .cell_sections import build_history_blocks, link_cells
from .fit_section import summarize_fit_tests
from .page import Block, Cards, Collapsible, Facts, Plot, Plots, Section, TableBlock, Warnings
from .sections import build_model_listing, build_reproducibility

_MAX_WARNINGS = 12
_ANNUAL_LOSS_CAPTION = (
    "Annual loss as computed: ± is one standard error, and the bounds beside it span 95%"
)
_BORROWED_NOTE = "; the interval leaves out how borrowers differ from their group"


def _build_card(
    label: str, figure: Estimate, bounds: Range | None, run: Run
) -> tuple[str, Any, str]:
    if bounds is not None:
        remark = f"{get_interval_label(run.uncertainty)}\n{bounds}"
        return label, format_within(figure.value, bounds), remark
    if run.uncertainty is not None and math.isfinite(figure.value):
        return label, format_significant(figure.value, 3), "before parameter uncertainty"
    if math.isinf(figure.value):
        remark = "see the warnings"
    elif math.isnan(figure.se):
        remark = "has no standard error"
    elif figure.se > 0:
        remark = (
            f"± {format_number(figure.se, 2)} ({100 * figure.se / (figure.value or math.inf):.2g}%)"
        )
    else:
        remark = "no Monte Carlo error" if run.result.years else "exact"
    return label, figure.value, remark


def build_warning_summary(run: Run, hint: str = "see All warnings") -> Block:
    """Summarize similar warnings if there are many, so that a distinct one stays visible."""
    if len(run.warnings) > _MAX_WARNINGS:
        return Warnings(run_tables.summarize_warnings(run.warnings, hint))
    return Warnings(run.warnings) if run.warnings else "There are no warnings."


def describe_capital_rule(run: Run) -> str:
    if run.result.net is run.result.gross:
        return "There is no insurance, so the capital is the gross VaR."
    if run_tables.get_capital(run)[1]:
        cap = format_level(run.result.relief_cap)
        return f"Insurance may take at most {cap} off the gross VaR, and that cap sets the capital."
    return "The capital is the net VaR: the relief from insurance is within its cap."


def _describe_contributions(run: Run) -> str | None:
    if not (allocation := get_figures(run).total.allocation):
        return None
    contributions = run_tables.get_at_level(run, allocation).gross
    if not 0 < (total := sum(contributions.values())) < math.inf:
        return None
    names = sorted(contributions, key=lambda name: -contributions[name])[:3]
    return "; ".join(f"{name} {contributions[name] / total:.0%}" for name in names)


def _describe_data(run: Run) -> str | None:
    if not (datasets := [cell.losses for cell in get_figures(run).cells if cell.losses]):
        return None
    line = f"{sum(losses.count for losses in datasets):,} losses"
    line += f" in {len(datasets)} of {len(run.cells)} cells" * (len(datasets) < len(run.cells))
    if days := [day for losses in datasets for day in (losses.from_, losses.to) if day]:
        line += f", from {min(days)} to {max(days)}"
    return line


def _describe_other_levels(run: Run) -> str:
    total, lines = get_figures(run).total, []
    for index, capital in enumerate(total.capital or ()):
        formatted = format_value(total.net.levels[index].var, capital.value)
        if total.uncertainty and (bounds := total.uncertainty.levels[index].capital):
            formatted = format_within(capital.value, bounds)
        lines += [f"{formatted} at {format_level(capital.level)}"] * (capital.level != run.level)
    return "; ".join(lines)


def _describe_shared_severity(run: Run) -> str:
    counts = Counter(cell.shared_severity for cell in run.cells.values() if cell.shared_severity)
    line = "; ".join(
        f"{mode} in {count} of {len(run.cells)} cells" for mode, count in counts.items()
    )
    needs_note = "borrowed" in counts and run.uncertainty is not None
    return line.capitalize() + _BORROWED_NOTE * needs_note


def list_key_facts(run: Run) -> list[tuple[str, str]]:
    """Return the (label, text) pairs of the summary that apply to `run`."""
    appetite = get_figures(run).total.appetite
    facts = {
        "At other levels": _describe_other_levels(run),
        "Risk appetite": appetite and describe_appetite(appetite, run.unit).partition(": ")[2],
        "Largest ES contributions": _describe_contributions(run),
        "Dependence": dependence_tables.describe_copula(run) if len(run.cells) > 1 else None,
        "Data": _describe_data(run),
        "Shared severity": _describe_shared_severity(run),
        "Tests of fit": summarize_fit_tests(run),
        "Basel standardised": run_tables.describe_basel(run).partition(": ")[2],
    }
    return [(label, fact) for label, fact in facts.items() if fact]


def build_level_tables(run: Run) -> list[Block]:
    total, label = get_figures(run).total, get_interval_label(run.uncertainty)
    tables = {f"Parameter uncertainty: {label}": run_tables.tabulate_intervals("Figure", total)}
    tables[_ANNUAL_LOSS_CAPTION] = run_tables.tabulate_annual_loss(run, "Figure", total)
    if total.plug_in:
        caption = "Parameters drawn each year (predictive), against fixed at their means (plug-in)"
        tables[caption] = run_tables.tabulate_plug_in(total, total.plug_in)
    return [TableBlock(caption, *table) for caption, table in tables.items() if table[1]]


def build_summary(run: Run) -> Section:
    levels = build_level_tables(run)
    error = "Monte Carlo" if run.result.years else "discretisation"
    blocks: list[Block] = [
        Cards([_build_card(*figure, run) for figure in total_tables.list_key_figures(run)]),
        f"{describe_capital_rule(run)} {total_tables.describe_precision(run)}",
        Facts(list_key_facts(run)),
        build_warning_summary(run),
        Collapsible(f"Every level, with its parameter uncertainty and {error} error", levels),
    ]
    return Section(f"Capital, in {run.unit}" if run.unit else "Capital", "capital", blocks)


def build_exceedance(run: Run) -> Section:
    plot = partial(
        plot_exceedance,
        result=run.result,
        level=run.level,
        plug_in=run.plug_in,
        uncertainty=run.uncertainty,
        unit=run.unit,
    )
    caption = "The probability that a year's total exceeds each amount. Dots mark the VaR."
    if run.uncertainty:
        caption += f" Each band is the {get_interval_label(run.uncertainty)} of the VaR."
    return Section("Loss exceedance", "exceedance", [Plots([Plot(caption, plot)], columns=1)])


def build_history(run: Run) -> Section | None:
    figures = get_figures(run)
    if not (blocks := build_history_blocks(figures.total.history, history_tables.LEGEND)):
        return None
    header, rows = history_tables.tabulate_least_likely(figures.cells)
    if len(run.cells) > 1 and rows:
        caption = "Among many cells, some small exceedance probabilities are expected"
        blocks.append(TableBlock(caption, header, link_cells(run, rows)))
    return Section("Beside history", "history", blocks, sheet="History")


def build_allocation(run: Run) -> Section | None:
    if len(run.cells) == 1:
        return None
    header, rows = run_tables.tabulate_cells(run)
    blocks: list[Block] = []
    if get_figures(run).total.allocation:
        bars = min(len(rows), MAX_BARS)
        plot = Plot(
            "Each cell's mean loss in the years that make up the total's ES; they add up to it."
            + " The worst net years are not the worst gross years, so a cell's net contribution"
            " can be the larger." * get_figures(run).total.insured,
            partial(plot_allocation, result=run.result, level=run.level, unit=run.unit),
            height=0.8 + 0.26 * bars,
            left=0.4 + 0.06 * min(max(16, *map(len, run.cells)), 42),
        )
        blocks.append(Plots([plot], columns=1))
    else:
        blocks.append(f"Method {run.result.method} does not allocate the ES to the cells.")
    caption = "Each cell on its own, the largest VaR first"
    blocks.append(TableBlock(caption, header, link_cells(run, rows)))
    return Section("Cells and allocation", "allocation", blocks)


def build_insurance(run: Run) -> Section | None:
    total = get_figures(run).total
    if not total.insured:
        return None
    levels, by_level = (total.gross.levels, total.net.levels, total.capital or ()), []
    for gross, net, capital in zip(*levels, strict=True):
        shares = [_format_relief(gross.var.value, amount.value) for amount in (net.var, capital)]
        var_entries = map(format_value, (gross.var, net.var))
        counted = format_value(net.var, capital.value)
        by_level.append([format_level(gross.level), *var_entries, shares[0], counted, shares[1]])
    by_cell: list[list[Any]] = []
    for cell in get_figures(run).cells:
        shared = [policy for policy in run.result.policies.values() if cell.name in policy.cells]
        if policies := [*run.cells[cell.name].cell.insurance, *shared]:
            before, after = (run_tables.get_var(run, loss) for loss in (cell.gross, cell.net))
            figures = format_value(before), format_value(after)
            recovery = format_coarse(cell.expected_recovery)
            reduction = _format_relief(before.value, after.value)
            by_cell.append([cell.name, len(policies), recovery, *figures, reduction])
    by_cell = link_cells(run, sorted(by_cell, key=lambda row: -row[2].value))
    plot = Plot(
        "The share of the gross VaR that insurance removes. Dotted: the level of the capital.",
        partial(plot_insurance, result=run.result, level=run.level),
        height=2.6,
    )
    paid = format_coarse(total.expected_recovery) + (f" {run.unit}" if run.unit else "")
    relief = ["Gross VaR", "Net VaR", "Relief"]
    blocks: list[Block] = [
        f"Insurance pays {paid} in a mean year.",
        TableBlock("The total", ["Level", *relief, "Capital", "Relief counted"], by_level),
        Plots([plot], columns=1),
    ]
    if len(run.cells) > 1:
        header = ["Cell", "Policies", "Expected recovery", *relief]
        blocks.append(TableBlock(f"Insured cells at {format_level(run.level)}", header, by_cell))
    return Section("Insurance", "insurance", blocks, sheet="Insurance")


def _format_relief(before: float, after: float) -> str | None:
    return format_percent(1 - after / before) if 0 < before < math.inf else None


def build_checks(run: Run) -> Section | None:
    if not run.checks:
        return None
    table = TableBlock("Simulation beside two other engines", *run_tables.tabulate_checks(run))
    blocks: list[Block] = [table, *run_tables.list_check_notes(run)]
    return Section("Cross-check", "check", blocks, sheet="Cross-check")


def build_run_record(run: Run) -> Section:
    command = ["oprisk", "run", run.model.path.name]
    for name, value in {**run.overrides, "seed": run.seed}.items():
        if name != "uncertainty":
            command += [f"--{name}", str(value)]
        elif not value:
            command.append("--no-uncertainty")
    command += ["--check"] * bool(run.checks)
    if accepted := list_accepted_kinds(run.warnings):
        command += ["--accept", ",".join(accepted)]
    inputs = [{"file": run.model.path.name, "sha256": run.model.sha256}, *run.inputs]
    return build_reproducibility(command, run.seed, inputs, build_model_listing(run.model))


def build_reconciliation(run: Run) -> Section | None:
    blocks: list[Block] = [
        TableBlock(*table) for table in loss_tables.tabulate_reconciliations(run)
    ]
    if len(blocks) > 2:
        blocks = [Collapsible(f"{len(blocks)} accounts, from a file's rows to its losses", blocks)]
    name = "Reconciliation"
    return Section(name, "reconciliation", blocks, sheet=name) if blocks else None


def build_warnings(run: Run) -> Section | None:
    count = len(run.warnings)
    if count <= _MAX_WARNINGS or len(run_tables.summarize_warnings(run.warnings)) == count:
        return None
    listed = Collapsible(f"{count:,} warnings", [Warnings(run.warnings)])
    return Section("All warnings", "warnings", [listed])
