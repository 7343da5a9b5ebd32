"""The sections of a run's report on its dependence and its workshop's answers."""

from ...workflow.model import Run
from ..tables import dependence_tables, workshop_tables
from .cell_sections import link_cells
from .page import Block, Section, TableBlock

# A larger correlation matrix does not fit a page.
MAX_MATRIX_SIZE = 8


def build_dependence(run: Run) -> Section | None:
    if len(run.cells) == 1:
        return None
    blocks: list[Block] = [
        f"{dependence_tables.describe_copula(run)}. {dependence_tables.explain_copula(run)}",
        TableBlock(
            "Diversification, before insurance", *dependence_tables.tabulate_diversification(run)
        ),
    ]
    blocks += filter(None, [workshop_tables.describe_correlation_source(run)])
    if (repairs := workshop_tables.tabulate_repairs(run))[2]:
        blocks.append(TableBlock(*repairs))
    if (by_label := workshop_tables.tabulate_label_correlations(run)) and len(
        by_label[2]
    ) <= MAX_MATRIX_SIZE:
        blocks.append(TableBlock(*by_label))
    elif (matrix := dependence_tables.get_matrix(run)) is not None:
        if len(matrix) <= MAX_MATRIX_SIZE:
            table = dependence_tables.tabulate_correlations(run, matrix)
            blocks.append(TableBlock("The copula's correlations", *table))
        else:
            table = dependence_tables.tabulate_strongest_pairs(run, matrix, 5)
            blocks.append(TableBlock("Pairs with the strongest correlation", *table))
    return Section("Dependence", "dependence", blocks, sheet="Dependence")


def build_workshop(run: Run) -> Section | None:
    if not (tables := list(workshop_tables.tabulate_answers(run))):
        return None
    legend = "Once in N years is a mean of 1/N events a year. A maximum caps each single loss."
    blocks: list[Block] = [" ".join([legend, *workshop_tables.list_notes(run)])]
    for caption, header, rows in [*tables, workshop_tables.tabulate_implied(run)]:
        blocks.append(TableBlock(caption, header, link_cells(run, rows)))
    return Section("Workshop answers", "workshop", blocks, sheet="Workshop")
