"""The section of a run's report with the goodness-of-fit tests of each cell."""

from weakref import WeakKeyDictionary

from ..._errors import capture_warnings
from ...workflow.model import Run
from ...workflow.validation.fit_tests import ALPHA, CellTests, count_rejections, run_quick_tests
from ..tables import evidence_tables, run_tables
from ..tables.evidence_tables import group_reasons
from .cell_sections import MAX_PLOTTED_CELLS, link_cells
from .page import Block, Section, TableBlock

_COMPONENTS = ("frequency", "severity")
_LEGEND = (
    "Mean, spread and trend test the counts. KS (Kolmogorov–Smirnov) and AD (Anderson–Darling) "
    "test the amounts, on few samples; 'oprisk validate' tests every cell."
)
# The summary, this section and the workbook all use the test results.
_TEST_CACHE: WeakKeyDictionary[Run, list[CellTests]] = WeakKeyDictionary()


def _run_tests(run: Run) -> list[CellTests]:
    if run not in _TEST_CACHE:
        with capture_warnings():
            names = [cell.name for cell in run_tables.rank_cells(run)]
            _TEST_CACHE[run] = run_quick_tests(run, names, MAX_PLOTTED_CELLS)
    return _TEST_CACHE[run]


def summarize_fit_tests(run: Run) -> str | None:
    """Summarize the tests in one line; None if no test applies."""
    clauses = []
    for component in _COMPONENTS:
        tested, rejected, _ = count_rejections(_run_tests(run), component)
        if tested > 1:
            count = len(rejected) or "none"
            clauses.append(f"the {component} is rejected in {count} of {tested} cells")
        elif tested:
            qualifier = " of the one cell tested" * (len(run.cells) > 1)
            clauses.append(f"the {component}{qualifier} is {'' if rejected else 'not '}rejected")
    return f"At the {ALPHA:.0%} level, {', and '.join(clauses)}" if clauses else None


def build_fit_tests(run: Run) -> Section | None:
    if not (tests := _run_tests(run)):
        return None
    cells = sorted(tests, key=lambda cell: not (cell.frequency.rejected or cell.severity.rejected))
    header, rows = evidence_tables.tabulate_p_values(cells, with_method=True)
    verdicts, notes = [], []
    for component in _COMPONENTS:
        verdicts += evidence_tables.describe_rejections(cells, component)
        untested = ((cell.cell, getattr(cell, component).untested) for cell in tests)
        notes += group_reasons(f"No test of the {component} of", untested, 2)
    caption = "p-values for the yearly counts and for the amounts; ! marks a rejection"
    table = TableBlock(caption, header, link_cells(run, rows))
    notes += [_LEGEND] * bool(rows)
    blocks: list[Block] = [*filter(None, [" ".join(verdicts)]), table, " ".join(notes)]
    return Section("Tests of fit", "tests", blocks, sheet="Tests of fit")
