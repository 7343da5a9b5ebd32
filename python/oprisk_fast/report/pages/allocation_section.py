"""The section of a run's report on the capital of each business unit."""

from functools import partial

from ...capital import CapitalAllocation
from ...workflow.model import Run
from ..plots.annual_losses import MAX_BARS, plot_unit_capital
from ..tables import allocation_tables
from .cell_sections import link_cells
from .page import Block, Collapsible, Plot, Plots, Section, TableBlock


def _build_table(run: Run, allocation: CapitalAllocation) -> TableBlock:
    header, rows = allocation_tables.tabulate_units(run, allocation, detailed=True)
    if allocation.cells is None:
        rows = link_cells(run, rows)
    rows.append(allocation_tables.build_total_row(run, allocation, header))
    return TableBlock(allocation_tables.format_caption(allocation), header, rows)


def _build_plot(run: Run, allocation: CapitalAllocation) -> Plots:
    caption = f"By {allocation.by}: allocated and stand-alone capital. Lines: Monte Carlo error."
    caption += f" The largest {MAX_BARS} are drawn." * (len(allocation.parts) > MAX_BARS)
    plot = Plot(
        caption,
        partial(plot_unit_capital, allocation=allocation, unit=run.unit),
        height=0.9 + 0.3 * min(len(allocation.parts), MAX_BARS),
        left=0.4 + 0.06 * min(max(16, *map(len, allocation.parts)), 42),
    )
    return Plots([plot], columns=1)


def _build_subtotals(run: Run, allocation: CapitalAllocation) -> Collapsible:
    tables = []
    for name, (header, (*cells, subtotal)) in allocation_tables.tabulate_subtotals(run, allocation):
        tables.append(TableBlock(name, header, [*link_cells(run, cells), subtotal]))
    return Collapsible(f"The cells of each {allocation.by}, with subtotals", tables)


def _build_introduction(run: Run) -> list[Block]:
    paragraphs = allocation_tables.describe_rule(run), allocation_tables.list_notes(run)
    return [" ".join(sentences) for sentences in paragraphs]


def _build_other_levels(run: Run) -> list[TableBlock]:
    others = allocation_tables.select_allocations(run, set(run.levels) - {run.level})
    return [_build_table(run, allocation) for allocation in others if allocation.cells]


def build_units(run: Run) -> Section | None:
    if not (allocations := allocation_tables.select_allocations(run)):
        return None
    *labels, cells = allocations
    blocks = _build_introduction(run)
    for allocation in labels:
        blocks += [
            build(run, allocation) for build in (_build_table, _build_plot, _build_subtotals)
        ]
    cell_table = _build_table(run, cells)
    blocks.append(Collapsible("By cell", [cell_table]) if labels else cell_table)
    if others := _build_other_levels(run):
        blocks.append(Collapsible("At other levels", others))
    return Section("Capital by unit" if labels else "Capital by cell", "units", blocks)


def build_units_sheet(run: Run) -> list[Section]:
    """The allocation by cell is omitted if there are labels, as the Cells sheet has it."""
    if not (allocations := allocation_tables.select_allocations(run)):
        return []
    tables = [_build_table(run, allocation) for allocation in allocations[:-1] or allocations]
    blocks = [*_build_introduction(run), *tables, *_build_other_levels(run)]
    return [Section("Allocated capital", "units", blocks, sheet="Units")]
