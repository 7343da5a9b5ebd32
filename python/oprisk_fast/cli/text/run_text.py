"""A finished run, laid out for the terminal."""

from typing import Any

from ..._html import format_entry, format_number
from ...capital.model.cell import MIN_REPORTED_MASS
from ...capital.results.result import describe_run
from ...distributions.family import Description
from ...lossfile.losses import SharedReconciliation
from ...lossfile.reconciliation import count_left_out
from ...report.tables import (
    allocation_tables,
    change_tables,
    history_tables,
    loss_tables,
    measure_tables,
    policy_tables,
    run_tables,
    workshop_tables,
)
from ...report.tables.cell_tables import describe_cell, describe_shared_severity, format_parameter
from ...report.tables.entries import format_level, get_interval_label
from ...report.tables.loss_tables import reconcile_internal_losses
from ...workflow.figures import AnnualLoss, CellFigures
from ...workflow.history import History
from ...workflow.model import Run, get_figures
from .terminal import print_captioned, print_lines, print_table

_MAX_DETAILED_CELLS = 5
_MAX_ALLOCATED_CELLS, _MAX_ROWS = 10, 50
_MAX_LISTED_CELLS = 20


def print_run(run: Run) -> None:
    total, cells = get_figures(run).total, get_figures(run).cells
    _print_headline(run)
    _print_annual_loss(run, "Annual loss" if len(cells) == 1 else "All cells", total)
    if total.plug_in:
        print_table(*run_tables.tabulate_plug_in(total, total.plug_in))
    print_table(*measure_tables.tabulate_maximum_row(run), optional=[(2,), (4,), (3,), (1,)])
    _print_measures(run)
    _print_history(total.history, history_tables.LEGEND)
    is_compact = len(cells) > _MAX_DETAILED_CELLS
    if is_compact and (unlikely := history_tables.tabulate_least_likely(cells))[1]:
        print_table(*unlikely)
    if len(cells) > 1:
        header, rows = run_tables.tabulate_cells(run)
        print_table(header, rows[:_MAX_LISTED_CELLS], optional=[(1,)])
        if smaller := len(rows[_MAX_LISTED_CELLS:]):
            print_lines(f"The CSV, the JSON and the report have the {smaller} smaller cells too.")
        print_lines(run_tables.describe_diversification(run))
    if run.result.variants:
        caption = change_tables.format_variant_caption(run)
        print_captioned(caption, *change_tables.tabulate_variants(run), optional=[(4, 5)])
    _print_allocation(run)
    _print_policies(run)
    if run.checks:
        print_table(*run_tables.tabulate_checks(run))
        print_lines(*run_tables.list_check_notes(run))
    _print_workshop(run)
    if is_compact:
        _print_cells_compactly(run)
    for cell in () if is_compact else cells:
        _print_cell(run, cell)
    # A reconciliation with no intermediate step adds nothing to the line on the data.
    changed = [table for table in loss_tables.tabulate_reconciliations(run) if len(table[2]) > 2]
    for table in changed[:_MAX_DETAILED_CELLS]:
        print_captioned(*table, optional=[(1,)])
    if omitted := len(changed[_MAX_DETAILED_CELLS:]):
        print_lines(f"The JSON and the report have {omitted} more reconciliation(s).")


def _print_headline(run: Run) -> None:
    result, capped = run.result, run_tables.get_capital(run)[1]
    print_lines(run_tables.format_headline(run), style="bold")
    print_lines(
        *run_tables.describe_uncertainties(run), *describe_shared_severity(run, max_names=3)
    )
    if capped:
        cap = format_level(result.relief_cap)
        print_lines(f"The cap on insurance relief, {cap} of gross VaR, binds.")
    if (appetite := get_figures(run).total.appetite) is not None:
        style = "bold" if appetite.verdict == "breached" else None
        print_lines(measure_tables.describe_appetite(appetite, run.unit), style=style)
    if run.basel is not None:
        print_lines(run_tables.describe_basel(run))
    copula = f", {result.dependence.copula} copula" if result.dependence else ""
    print_lines(f"{describe_run(result)}{copula}, seed {run.seed}")


def _print_allocation(run: Run) -> None:
    # The allocation by cell comes last, and is printed only if there is none by label.
    allocations = allocation_tables.select_allocations(run)
    for allocation in allocations[:-1] or allocations:
        header, rows = allocation_tables.tabulate_units(run, allocation)
        listed = rows[: _MAX_LISTED_CELLS if allocation.cells else _MAX_ALLOCATED_CELLS]
        if omitted := len(rows) - len(listed):
            listed.append(allocation_tables.build_remainder_row(allocation, omitted, header))
        listed.append(allocation_tables.build_total_row(run, allocation, header))
        print_captioned(allocation_tables.format_caption(allocation), header, listed)
    if allocations:
        print_lines(
            " ".join([*allocation_tables.describe_rule(run), *allocation_tables.list_notes(run)])
        )


def _print_measures(run: Run) -> None:
    if (table := measure_tables.tabulate_total(run, "Further measures"))[1]:
        print_table(*table, optional=[(2, 4)])
    header, rows = measure_tables.tabulate_cells(run)
    if rows:
        named = [[f"{cell}: {name}", *rest] for cell, name, *rest in rows[:_MAX_ROWS]]
        print_table(["Each cell", *header[2:]], named)
    if omitted := len(rows[_MAX_ROWS:]):
        print_lines(f"The CSV, the JSON and the report have the other {omitted} too.")
    if (appetite := get_figures(run).total.appetite) is not None:
        table = measure_tables.tabulate_appetite(run, appetite)
        print_captioned("Risk appetite", *table, optional=[(3,)])
        print_lines(*measure_tables.list_appetite_notes(appetite, run.result.years is not None))


def _print_policies(run: Run) -> None:
    if run.result.policies:
        print_table(*policy_tables.tabulate_annual_figures(run)[1:], optional=[(4,)])
        print_table(*policy_tables.tabulate_relief(run)[1:])
        print_lines(policy_tables.RELIEF_LEGEND)


def _print_workshop(run: Run) -> None:
    for caption, header, rows in workshop_tables.tabulate_answers_compactly(run):
        print_captioned(caption, header, rows[:_MAX_ROWS])
        if omitted := len(rows[_MAX_ROWS:]):
            print_lines(f"The JSON and the report have the other {omitted} too.")
    print_lines(*workshop_tables.list_notes(run))
    if source := workshop_tables.describe_correlation_source(run):
        print()
        print_lines(source)
        print_captioned(*workshop_tables.tabulate_repairs(run))


def _print_annual_loss(run: Run, title: str, loss: AnnualLoss) -> None:
    if loss.uncertainty:
        label = get_interval_label(run.uncertainty, getattr(loss, "name", None))
        print_table(*run_tables.tabulate_intervals(label, loss))
    print_table(*run_tables.tabulate_annual_loss(run, title, loss), optional=[(2, 4)])
    if loss.insured:
        print_lines(f"Expected recovery: {format_entry(loss.expected_recovery)} a year")


def _print_history(history: History | None, *legend: str) -> None:
    if history is not None and (table := history_tables.tabulate_history(history))[1]:
        print_table(*table)
        print_lines(*legend, *history_tables.list_notes(history))


def _print_cell(run: Run, cell: CellFigures) -> None:
    print()
    print_lines(f"Cell {cell.name}", style="bold")
    print_lines(*(f"{label}: {fact}" for label, fact in describe_cell(run, cell)))
    if cell.posterior:
        print_table(*run_tables.tabulate_posterior(cell), optional=[(3,)])
    if cell.scenarios:
        print_table(*run_tables.tabulate_scenarios(cell), optional=[(3,)])
    if cell.sources:
        print_table(*run_tables.tabulate_sources(run, cell, "Source"))
    if len(run.cells) > 1:
        _print_annual_loss(run, "Annual loss", cell)
        _print_history(cell.history)


def _print_cells_compactly(run: Run) -> None:
    """Print a line for each loss file, and a table for the cells of each pair of families."""
    print()
    print_lines("Data and parameters", style="bold")
    print_lines(*map(_describe_file, reconcile_internal_losses(run)))
    groups: dict[str, list[CellFigures]] = {}
    listed = {cell.name for cell in run_tables.rank_cells(run)[:_MAX_LISTED_CELLS]}
    for cell in (cell for cell in get_figures(run).cells if cell.name in listed):
        groups.setdefault(_describe_families(cell), []).append(cell)
    for kind, cells in groups.items():
        _print_parameters(kind, cells)
    if omitted := len(run.cells) - len(listed):
        print_lines(f"The JSON and the report have those of the {omitted} smaller cells too.")
    for cell in get_figures(run).cells:
        if cell.scenarios:
            table = run_tables.tabulate_scenarios(cell, f"{cell.name}: scenario")
            print_table(*table, optional=[(3,)])
        if cell.sources:
            print_table(*run_tables.tabulate_sources(run, cell, cell.name))


def _describe_families(cell: CellFigures) -> str:
    severity = cell.severity
    kind = f"{cell.frequency.family} and {severity.family}"
    if severity.family == "spliced":
        components = severity.parameters
        kind += f" ({components['body'].family} body, {components['tail'].family} tail)"
    if threshold := cell.losses and cell.losses.threshold:
        kind += f", recorded from {format_number(threshold)} up"
    return kind + ", posterior means" * (cell.posterior is not None)


def _flatten_parameters(description: Description, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in description.parameters.items():
        if not isinstance(value, Description):
            flat[prefix + name] = value
        elif value.family != "empirical":
            flat |= _flatten_parameters(value, "body " * (name == "body"))
    if (floored := getattr(description, "mass_below_zero", None) or 0) >= MIN_REPORTED_MASS:
        flat["floored at 0"] = floored
    return flat


def _print_parameters(kind: str, cells: list[CellFigures]) -> None:
    """Print the parameters that all `cells` share once, and their notes as footnotes."""
    values = [
        ({"losses": cell.losses.count} if cell.losses else {})
        | _flatten_parameters(cell.frequency)
        | _flatten_parameters(cell.severity)
        for cell in cells
    ]
    names = list(dict.fromkeys(name for row in values for name in row))
    shared = [name for name in names if all(row.get(name) == values[0].get(name) for row in values)]
    print()
    facts = [kind, *(f"{name} {format_parameter(values[0][name])}" for name in shared)]
    if len(cells) == 1:
        print_lines(f"{cells[0].name}: " + "; ".join([*facts, *cells[0].notes]))
        return
    print_lines(f"{len(cells)} cells: " + "; ".join(facts))
    distinct = dict.fromkeys(note for cell in cells for note in cell.notes)
    notes = {note: index for index, note in enumerate(distinct, 1)}
    names = [name for name in names if name not in shared]
    rows = [
        [
            cell.name + "".join(f" ({notes[note]})" for note in cell.notes),
            *(format_parameter(row.get(name)) for name in names),
        ]
        for cell, row in zip(cells, values, strict=True)
    ]
    print_table(["Cell", *names], rows)
    print_lines(*(f"({index}) {note}" for note, index in notes.items()))


def _describe_file(reconciliation: SharedReconciliation) -> str:
    _, shares, steps = reconciliation
    first = shares[0]
    if len(shares) == 1:
        return str(first)
    line = f"{steps[-1].rows:,} losses in {len(shares)} cells from {first.file.name}"
    periods = dict.fromkeys(str(losses.period) for losses in shares if losses.period)
    line += f" (column {first.amount_column!r})" + (f", {' or '.join(periods)}" if periods else "")
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in count_left_out(steps).items())
    return f"{line}; rows left out: {reasons}" if reasons else line
