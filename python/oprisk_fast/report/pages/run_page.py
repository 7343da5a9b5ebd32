"""The report of a run: the capital, its breakdown, its evidence, and reproducibility."""

import os
from collections.abc import Callable

from ..._errors import InputError, capture_warnings
from ..._writing import check_not_input_path, check_writable
from ...capital.results.result import describe_run
from ...workflow.model import Run, list_input_paths
from ..plots.style import require_report_extra
from . import measure_sections, run_sections, variant_sections
from .allocation_section import build_units
from .assumption_sections import build_dependence, build_workshop
from .cell_sections import build_cells
from .fit_section import build_fit_tests
from .page import Section, write_page
from .sections import format_model_path
from .variant_sections import build_policies, build_programmes

# In page order. A builder returns None if its section does not apply to the run.
_SECTION_BUILDERS: tuple[Callable[[Run], Section | None], ...] = (
    # The distribution of the annual loss.
    run_sections.build_summary,
    run_sections.build_exceedance,
    measure_sections.build_appetite,
    measure_sections.build_measures,
    measure_sections.build_largest_loss,
    # Its breakdown.
    build_units,
    run_sections.build_allocation,
    build_dependence,
    # Insurance and variants.
    run_sections.build_insurance,
    build_policies,
    variant_sections.build_variants,
    build_programmes,
    # Evidence for the model.
    build_fit_tests,
    build_workshop,
    run_sections.build_history,
    run_sections.build_checks,
    # Reference.
    build_cells,
    run_sections.build_reconciliation,
    run_sections.build_warnings,
    run_sections.build_run_record,
)


def build_sections(run: Run) -> list[Section]:
    return [section for build in _SECTION_BUILDERS if (section := build(run))]


def format_titles(run: Run) -> tuple[str, str]:
    facts = [f"{format_model_path(run.model)}: {describe_run(run.result)}"]
    facts += [f"amounts in {run.unit}"] if run.unit else []
    return "Operational-risk capital", ", ".join(facts)


@capture_warnings()
def write_run(path: str | os.PathLike[str], run: Run) -> None:
    """Write the HTML page of `oprisk run --report`. It needs the `report` extra.

    Parameters
    ----------
    path : str or path-like
        The file is written atomically, and never over an input of the run.
    run : Run
        What `load_model(...).run()` returned.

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
    >>> report.write_run("capital.html", run)
    """
    require_report_extra()
    if not isinstance(run, Run):
        raise InputError(f"run must be the result of load_model(file).run(); got {run!r}")
    check_writable(path)
    check_not_input_path(path, list_input_paths(run.model))
    write_page(path, *format_titles(run), build_sections(run))
