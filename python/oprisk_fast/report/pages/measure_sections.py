"""The sections of a run's report on further measures, the largest loss and the risk appetite."""

from functools import partial

from ...workflow.model import Run, get_figures
from ..plots.annual_losses import plot_assessment
from ..tables import measure_tables
from .cell_sections import link_cells
from .page import Block, Plot, Plots, Section, TableBlock


def build_measures(run: Run) -> Section | None:
    blocks: list[Block] = []
    if (total := measure_tables.tabulate_total(run, "Measure"))[1]:
        blocks.append(TableBlock("The annual loss", *total))
    header, rows = measure_tables.tabulate_cells(run)
    if rows:
        blocks.append(TableBlock("Each cell", header, link_cells(run, rows)))
    return Section("Further measures", "measures", blocks, sheet="Measures") if blocks else None


def build_largest_loss(run: Run) -> Section:
    caption = "Quantiles of the annual maximum loss, before insurance"
    blocks: list[Block] = [
        TableBlock(caption, *measure_tables.tabulate_maximum_loss(run)),
        "Where it is close to the gross VaR, a bad year is one large loss, and a policy's limit "
        "for each loss matters most. Where it is far below, a bad year is many losses.",
    ]
    return Section("Largest loss", "largest", blocks, sheet="Largest loss")


def build_appetite(run: Run) -> Section | None:
    if (assessment := get_figures(run).total.appetite) is None:
        return None
    plot = Plot(
        "A point is breached where the curve passes above it. The dotted line only joins the "
        "stated points.",
        partial(plot_assessment, result=run.result, assessment=assessment, unit=run.unit),
    )
    blocks: list[Block] = [
        measure_tables.describe_appetite(assessment, run.unit),
        Plots([plot], columns=1),
        TableBlock(
            "Annual exceedance probability", *measure_tables.tabulate_appetite(run, assessment)
        ),
        *measure_tables.list_appetite_notes(assessment, run.result.years is not None),
        "The verdicts allow for the error of the computation, and not for that of the model.",
    ]
    return Section("Risk appetite", "appetite", blocks, sheet="Appetite")
