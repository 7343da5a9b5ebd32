"""The sections of a run's report on each cell's data, distributions and diagnostics."""

from functools import partial
from typing import Any

import numpy as np

from ...bayes import Posterior
from ...capital.model.cell import get_plug_in_distributions, list_posteriors
from ...distributions.sample import Sample
from ...workflow.cells.cell_data import build_sample
from ...workflow.cells.context import ModelCell
from ...workflow.figures import CellFigures
from ...workflow.history import History
from ...workflow.model import Run, get_figures
from ..plots.annual_losses import plot_exceedance
from ..plots.single_losses import plot_qq, plot_tail
from ..plots.style import BAND, GREY
from ..tables import cell_tables, history_tables, run_tables
from ..tables.entries import format_value
from .page import Block, Collapsible, Facts, Link, Plot, Plots, Section, TableBlock, Warnings
from .sections import build_posterior_blocks, build_tail_plots

# A plot takes a twentieth of a second and 9 kB, and a cell has four or more.
MAX_PLOTTED_CELLS = 10
_MAX_EXPANDED_CELLS = 3


def _map_anchors(run: Run) -> dict[str, str]:
    return {name: f"cell-{index}" for index, name in enumerate(run.cells, 1)}


def link_cells(run: Run, rows: list[list[Any]]) -> list[list[Any]]:
    """Replace the cell name that starts each row by a link to that cell's section."""
    anchors = _map_anchors(run)
    return [[Link(name, anchors[name]), *entries] for name, *entries in rows]


def _build_loss_plots(run: Run, model_cell: ModelCell) -> list[Plot]:
    cell, losses = model_cell.cell, model_cell.losses
    model: Any = (
        cell.severity
        if isinstance(cell.severity, Posterior)
        else get_plug_in_distributions(cell)[1]
    )
    sample = Sample(np.zeros(0)) if losses is None else build_sample(losses)
    threshold = None if losses is None else losses.threshold
    data = {"model": model, "losses": sample, "threshold": threshold, "unit": run.unit}
    cap = cell.max_loss if isinstance(model, Posterior) else None

    def plot_capped_tail(ax: Any) -> None:
        # The posterior does not include the cell's max_loss.
        end = plot_tail(ax, **data).get_xlim()[1]
        if cap is not None and ax.has_data() and cap < end:
            ax.axvspan(cap, end, color=GREY, **BAND)
            ax.set_xlim(right=end)

    shaded = " Grey, if any, is beyond max_loss." * (cap is not None)
    plots = [Plot(f"Log-log plot of single losses.{shaded}", plot_capped_tail)]
    if sample.losses.size or model_cell.external:
        qq = "QQ plot. Above the line, a loss is larger than expected."
        plots.append(Plot(qq, partial(plot_qq, **data)))
    if sample.losses.size:
        splice_at = getattr(cell.plug_in().severity, "splice_at", None)
        return plots + build_tail_plots(sample, splice_at, run.unit)
    if len(run.cells) > 1:
        annual = run.result.cells[cell.name]
        curve = partial(
            plot_exceedance,
            result=annual,
            level=run.level,
            uncertainty=run.uncertainty,
            unit=run.unit,
        )
        plots.append(Plot("The cell's own annual loss.", curve))
    return plots


def _describe_annual_counts(model_cell: ModelCell) -> list[tuple[str, str]]:
    counts = None if model_cell.losses is None else model_cell.losses.annual_counts
    if counts is None or counts.size > 50:
        return []
    return [("Losses by year", "; ".join(f"{count:,}" for count in counts))]


def build_history_blocks(history: History | None, *legend: str) -> list[Block]:
    if history is None or not (table := history_tables.tabulate_history(history))[1]:
        return []
    remarks = " ".join([*legend, *history_tables.list_notes(history)])
    return [TableBlock("The model beside the losses on record", *table), *filter(None, [remarks])]


def _build_blocks(run: Run, cell: CellFigures, plotted: bool, warnings: list[str]) -> list[Block]:
    name = cell.name
    model_cell = run.cells[name]
    facts = cell_tables.describe_cell(run, cell)
    after_data = int(model_cell.losses is not None)
    facts[after_data:after_data] = _describe_annual_counts(model_cell)
    blocks: list[Block] = [Facts(facts)]
    if len(run.cells) > 1:
        blocks.append(Warnings(warnings))
        blocks.append(TableBlock("Annual loss", *run_tables.tabulate_annual_loss(run, "", cell)))
        blocks += build_history_blocks(cell.history)
    if cell.scenarios:
        scenarios = run_tables.tabulate_scenarios(cell)
        blocks.append(TableBlock("Each scenario, as stated and as modelled", *scenarios))
    if cell.sources:
        sources = run_tables.tabulate_sources(run, cell, "Source")
        blocks.append(TableBlock("What each source says alone", *sources))
    if plotted:
        blocks.append(Plots(_build_loss_plots(run, model_cell)))
    by_source = {
        source.capitalize(): posteriors[-1]
        for source, pair in model_cell.by_source.items()
        if (posteriors := [component for component in pair if isinstance(component, Posterior)])
    }
    for posterior in list_posteriors(model_cell.cell):
        blocks += build_posterior_blocks(posterior, by_source)[: None if plotted else -1]
    return blocks


def _summarize_cell(run: Run, cell: CellFigures, warning_count: int) -> str:
    facts = [f"VaR {format_value(run_tables.get_var(run, cell.gross))}"]
    facts += [f"{cell.losses.count:,} losses"] if cell.losses else []
    facts += [f"{cell.shared_severity} severity"] if cell.shared_severity else []
    facts += [f"{warning_count} warning{'s' * (warning_count > 1)}"] if warning_count else []
    return ", ".join(facts)


def build_cells(run: Run, max_plotted: int | None = None) -> Section:
    """List a few cells expanded, in model order; many collapsed, by descending VaR."""
    cells, anchors = get_figures(run).cells, _map_anchors(run)
    limit, ranked = max_plotted or MAX_PLOTTED_CELLS, run_tables.rank_cells(run)
    plotted = {cell.name for cell in ranked[:limit]}
    warnings: dict[str | None, list[str]] = {}
    for diagnostic in run.warnings:
        warnings.setdefault(diagnostic.cell, []).append(diagnostic)

    def build_cell(cell: CellFigures) -> Collapsible:
        messages = warnings.get(cell.name, [])
        blocks = _build_blocks(run, cell, cell.name in plotted, messages)
        remark = _summarize_cell(run, cell, len(messages))
        return Collapsible(cell.name, blocks, remark, anchors[cell.name])

    title = f"Each of the {len(cells)} cells" if len(cells) > 1 else "The cell"
    note = f"Only the {limit} cells with the largest VaR have plots"
    note += "." if max_plotted else "; the report of 'oprisk validate' has more."
    blocks: list[Block] = [*cell_tables.describe_shared_severity(run)]
    blocks += [note] if len(cells) > limit else []
    if len(cells) <= _MAX_EXPANDED_CELLS:
        children = [Section(c.name, anchors[c.name], build_cell(c).blocks) for c in cells]
        return Section(title, "cells", blocks, children)
    blocks += map(build_cell, ranked[:MAX_PLOTTED_CELLS])
    if remainder := [*map(build_cell, ranked[MAX_PLOTTED_CELLS:])]:
        label = f"{len(remainder):,} smaller cell{'s' * (len(remainder) > 1)}"
        blocks.append(Collapsible(label, remainder))
    return Section(title, "cells", blocks)
