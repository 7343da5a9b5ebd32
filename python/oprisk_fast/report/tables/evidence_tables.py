"""Goodness-of-fit tests and the back-test, as sentences and tables."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from ..._html import format_number, format_significant
from ...workflow.validation.fit_tests import ALPHA, CellTests, count_rejections
from ...workflow.validation.pack import Validation
from .entries import Numeric, Rows, format_digits, format_level

type Content = list[str | tuple[str, Sequence[str], Sequence[Sequence[Any]]]]
"""Sentences and (caption, header, rows) tables. A `limit` truncates lists; None keeps all."""
_TESTS = {
    "frequency": {"mean": "Mean", "dispersion": "Spread", "trend": "Trend"},
    "severity": {"ks": "KS", "ad": "AD", "ad_upper": "Tail AD"},
}


def truncate_table(
    caption: str, header: Sequence[str], rows: list[Any], limit: int | None
) -> Content:
    if limit is not None and len(rows) > limit:
        caption += f" ({limit} of {len(rows)}; --json and --report have all)"
    return [(caption, header, rows[:limit])] if rows else []


def _abbreviate_names(names: Sequence[str], limit: int | None) -> str:
    shown = names[: limit and 2]
    return "; ".join(shown) + f" and {len(names) - len(shown)} more" * (len(names) > len(shown))


def _pluralize_reason(reason: str) -> str:
    """Reword the reason for one cell so that it applies to several."""
    return re.sub(r"^its ", "each one's ", re.sub(r"^(it|the cell) ", "each ", reason))


def group_reasons(
    prefix: str, pairs: Iterable[tuple[str, str | None]], limit: int | None
) -> list[str]:
    """Return one sentence for each distinct reason in the (cell name, reason) `pairs`."""
    cells = defaultdict(list)
    for name, reason in pairs:
        cells[reason].append(name)
    return [
        f"{prefix} {_abbreviate_names(names, limit)}: "
        f"{_pluralize_reason(cause) if names[1:] else cause}."
        for cause, names in cells.items()
        if cause
    ]


def _format_probability(value: float | None) -> str | None:
    if value is None:
        return None
    if value < 0.001:
        return Numeric("<0.001", value, template=f"{value:.1g}")
    return Numeric(f"{value:.{2 if value >= 0.0995 else 3}f}", value)


def _find_min_p_value(cell: CellTests) -> float:
    tests = [*cell.frequency.tests.values(), *cell.severity.tests.values()]
    return min((test["p_value"] for test in tests), default=2)


def _build_test_row(cell: CellTests) -> list[Any]:
    row: list[Any] = [cell.cell, cell.losses]
    for component, names in _TESTS.items():
        tests = getattr(cell, component).tests
        p_values = (tests[name]["p_value"] if tests else None for name in names)
        row += [p and Numeric(f"{p:.1g}{' !' * (p <= ALPHA)}", p) for p in p_values]
    return row


def describe_rejections(cells: list[CellTests], component: str) -> list[str]:
    """Summarize the tests of `component`, "frequency" or "severity"; empty if there are none."""
    tested, rejected, expected = count_rejections(cells, component)
    if tested == 1:
        return [f"The {component} is {'' if rejected else 'not '}rejected at {ALPHA:.0%}."]
    return [
        f"The {component} is rejected at {ALPHA:.0%} in {len(rejected)} of {tested} cells; "
        f"up to about {expected:.2g} false rejections are expected."
    ] * bool(tested)


def tabulate_p_values(cells: list[CellTests], with_method: bool) -> Rows:
    header = ["Cell", "Losses", *(title for names in _TESTS.values() for title in names.values())]
    rows = [
        _build_test_row(cell) + [cell.severity.method or ""] * with_method
        for cell in cells
        if cell.frequency.tests or cell.severity.tests
    ]
    return header + ["Severity tested by"] * with_method, rows


def describe_fit_tests(validation: Validation, limit: int | None) -> Content:
    cells = sorted(validation.fit_tests, key=_find_min_p_value)
    content: Content = []
    for component in _TESTS:
        content += describe_rejections(cells, component)
        untested = ((cell.cell, getattr(cell, component).untested) for cell in cells)
        content += group_reasons(f"No test of the {component} of", untested, limit)
    caption = "p-values for the yearly counts and for the amounts, the least first; ! rejects"
    content += truncate_table(caption, *tabulate_p_values(cells, with_method=limit is None), limit)
    if failed := sum(cell.severity.failed_refits for cell in cells):
        succeeded = sum(cell.severity.resamples or 0 for cell in cells)
        total = failed + succeeded
        content.append(f"{failed:,} of the {total:,} samples for the tests could not be refitted.")
    return content


def describe_backtest(validation: Validation, limit: int | None) -> Content:
    test, has_many_cells, rows = validation.backtest, len(validation.run.cells) > 1, []
    for year in test.years:
        start = year.start.year if year.start.timetuple().tm_yday == 1 else year.start
        label = Numeric(str(start), start)
        figures: list[Any] = [None, None, "failed"]
        if year.var is not None and year.median is not None:
            figures = [format_digits(x, 2) for x in (year.median, year.var.value)]
            figures.append(_format_probability(year.chance))
        observed = format_digits(year.observed, 3)
        rows.append([label, *[year.cells] * has_many_cells, observed, *figures])
    header = ["Year", *["Cells"] * has_many_cells, "Observed", "Median"]
    header.append(f"VaR {format_level(validation.level)}")
    header.append("Exceedance probability")
    caption = "Each year's gross loss, against the model fitted to the years before it"
    content = truncate_table(caption, header, rows, None)
    if test.p_value is not None and test.power is not None:
        count = sum(year.failure is None for year in test.years)
        verdict = "are too large" if test.p_value < 0.05 else "are not too large"
        needed = (
            f" A power of 80% takes about {format_significant(test.years_needed or 0, 2)} years."
        )
        has_low_power = test.power < 0.8
        content += [
            f"VaR exceedances: {test.breaches} in {count} year{'s' * (count != 1)} "
            f"({format_number(test.expected_breaches, 2)} expected). Taken together the "
            f"losses {verdict} "
            f"for the model (p {_format_p_value(test.p_value)}).",
            f"{'This cannot confirm the VaR. ' * has_low_power}Were every loss twice what the "
            "model says, these years would show an exceedance with a probability of "
            f"{'only ' * (test.power < 0.5)}{format_significant(100 * test.power, 2)}%."
            f"{needed * (has_low_power and bool(test.years_needed))}",
            f"Hindsight and limits: {'; '.join(test.hindsight)}.",
        ]
    return [*content, *group_reasons("No back-test of", test.left_out.items(), limit)]


def _format_p_value(p_value: float) -> str:
    return "< 0.001" if p_value < 0.001 else f"= {_format_probability(p_value)}"
