"""The workbook of a run, a validation or a difference of two models."""

import os
from pathlib import Path
from typing import Any

from ..._errors import InputError, capture_warnings
from ..._writing import check_not_input_path, check_writable
from ...capital.model.cell import list_posteriors
from ...workflow.model import Run, list_input_paths
from ...workflow.model_difference import Difference
from ...workflow.validation.pack import Validation
from ..pages import difference_page, run_page, run_sections, validation_page
from ..pages.allocation_section import build_units_sheet
from ..pages.assumption_sections import MAX_MATRIX_SIZE
from ..pages.page import Facts, Section, TableBlock
from ..pages.run_page import build_sections
from ..pages.sections import build_warnings_sheet, describe_priors
from ..plots.style import BLUE, GREY, ORANGE
from ..tables import cell_tables, dependence_tables, run_tables, total_tables
from ..tables.entries import Rows, format_level, get_interval_label
from .book import require_xlsx_extra, write_book
from .chart import Chart, ChartLine

# The order of the sheets. Unlisted sheets go between the two lists.
_FIRST_SHEETS = ("Summary", "Exceedance", "Measures", "Appetite", "Units", "Cells")
_LAST_SHEETS = (
    "Cells at other levels",
    "Correlations",
    "Parameters",
    "Sources",
    "Data",
    "Reconciliation",
    "Warnings",
    "Inputs",
)
_MAX_CORRELATION_CELLS = 250


def _build_summary(run: Run) -> Section:
    blocks: list[Any] = [
        run_tables.format_headline(run) + ".",
        TableBlock("", *total_tables.tabulate_key_figures(run)),
        f"{run_sections.describe_capital_rule(run)} {total_tables.describe_precision(run)}",
        Facts(run_sections.list_key_facts(run)),
        run_sections.build_warning_summary(run, "see the sheet Warnings"),
    ]
    if len(run.cells) > 1:
        header, rows = run_tables.tabulate_cells(run)
        caption = "The cells with the largest VaR" if len(rows) > 5 else "Each cell on its own"
        blocks.append(TableBlock(caption, header, rows[:5]))
    levels: list[Any] = run_sections.build_level_tables(run)
    return Section("Capital", "capital", blocks + levels, sheet="Summary")


def _format_legend(run: Run) -> str:
    legend = f"{run_tables.get_error_label(run)} is given as one standard error."
    if run.uncertainty is not None:
        legend += f" A {get_interval_label(run.uncertainty)} is the parameter uncertainty."
    return legend


def _build_exceedance(run: Run) -> Section:
    header, rows = total_tables.tabulate_exceedance(run)
    curves = [ChartLine("Gross", BLUE), ChartLine("Net", ORANGE, "dash")]
    curves.append(ChartLine("Gross, plug-in", GREY, "dash_dot", 1.5))
    curves = [curve for curve in curves if curve.title in header]
    if run.uncertainty is not None:
        label = get_interval_label(run.uncertainty)
        titles = (f"{label} of gross, {bound}" for bound in ("low", "high"))
        curves += [ChartLine(title, "#8fb0d6", "square_dot", 1.25) for title in titles]
    table = TableBlock(f"Annual loss, in {run.unit}" if run.unit else "Annual loss", header, rows)
    blocks: list[Any] = [Chart(curves), table, _format_legend(run)]
    if not any(0 < row[2].value < 1e290 for row in rows):
        blocks[0] = "There is no curve to draw."
    return Section("Loss exceedance", "exceedance", blocks, sheet="Exceedance")


def _build_listing(title: str, sheet: str, table: Rows, *notes: str) -> list[Section]:
    return [Section(title, "", [*notes, TableBlock("", *table)], sheet=sheet)] if table[1] else []


def _tabulate_priors(run: Run) -> Rows:
    rows = [
        [name, *prior]
        for name, model_cell in run.cells.items()
        for posterior in list_posteriors(model_cell.cell)
        for prior in describe_priors(posterior)
    ]
    return ["Cell", "Parameter", "Prior"], rows


def _tabulate_large_matrix(run: Run) -> Rows:
    """Tabulate a correlation matrix that is too large for the section on dependence."""
    matrix = dependence_tables.get_matrix(run)
    if matrix is None or not MAX_MATRIX_SIZE < len(matrix) <= _MAX_CORRELATION_CELLS:
        return [], []
    return dependence_tables.tabulate_correlations(run, matrix)


def _build_run_sheets(run: Run) -> list[Section]:
    others = [level for level in run.levels if level != run.level]
    standalone_note = (
        "The VaR and ES are each cell's on its own, so they do not add up to the total's."
    )
    notes = [" ".join([*[standalone_note] * (len(run.cells) > 1), _format_legend(run)])]
    cells = f"Cells at {format_level(run.level)}"
    other_sheet, other_table = _LAST_SHEETS[0], cell_tables.tabulate_figures(run, others)
    scenarios = cell_tables.tabulate_all_scenarios(run)
    sources = cell_tables.tabulate_all_sources(run)
    sections = [
        _build_summary(run),
        _build_exceedance(run),
        *build_units_sheet(run),
        *_build_listing(cells, "Cells", cell_tables.tabulate_figures(run, [run.level]), *notes),
        *_build_listing(other_sheet, other_sheet, other_table, *notes),
        *_build_listing("Parameters", "Parameters", cell_tables.tabulate_parameters(run)),
        *_build_listing("The losses behind each cell", "Data", cell_tables.tabulate_data(run)),
        *(section for section in build_sections(run) if section.sheet),
        *_build_listing("Scenarios, as stated and as modelled", "Sources", scenarios),
        *_build_listing("What each source says alone", "Sources", sources),
        *_build_listing("Priors", "Sources", _tabulate_priors(run)),
        *_build_listing("The copula's correlations", "Correlations", _tabulate_large_matrix(run)),
        build_warnings_sheet(run.warnings),
    ]
    order = {name: index - len(_FIRST_SHEETS) for index, name in enumerate(_FIRST_SHEETS)}
    order |= {name: index for index, name in enumerate(_LAST_SHEETS, 1)}
    return sorted(sections, key=lambda section: order.get(section.sheet or "", 0))


def check_workbook(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` if a workbook cannot be written to `path`."""
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"cannot write a workbook to {path}: end the name in .xlsx")
    require_xlsx_extra()
    check_writable(path)


@capture_warnings()
def write_xlsx(path: str | os.PathLike[str], found: Run | Validation | Difference) -> None:
    """Write the Excel workbook of `--xlsx`. It needs the `xlsx` extra.

    Parameters
    ----------
    path : str or path-like
        Ends in .xlsx. The file is written atomically, and never over an input.
    found : Run, Validation or Difference
        What `load_model(...).run()`, `validate_model` or `diff_models` returned.

    Examples
    --------
    >>> from pathlib import Path
    >>> from oprisk_fast import files, report
    >>> _ = Path("model.toml").write_text('''
    ... [[cell]]
    ... name = "fraud"
    ... frequency = { family = "poisson", rate = 5 }
    ... severity = { family = "lognormal", mu = 0, sigma = 1 }
    ... ''')
    >>> run = files.load_model("model.toml").run(years=200_000)
    >>> report.write_xlsx("capital.xlsx", run)
    """
    if not isinstance(found, Run | Validation | Difference):
        raise InputError(
            "found must be the result of load_model(file).run(), validate_model or diff_models; "
            f"got {found!r}"
        )
    check_workbook(path)
    run = found.run if isinstance(found, Validation) else found
    for model in run.models if isinstance(run, Difference) else [run.model]:
        check_not_input_path(path, list_input_paths(model))
    if isinstance(found, Run):
        write_book(path, *run_page.format_titles(found), _build_run_sheets(found))
    else:
        page: Any = validation_page if isinstance(found, Validation) else difference_page
        *sections, inputs = page.build_sections(found)
        sections += [build_warnings_sheet(found.warnings), inputs]
        title, subtitle = page.format_titles(found)
        write_book(path, title, subtitle, sections)
