"""Descriptions of each cell, and the workbook's long tables of all cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._html import format_entry, format_number
from ...capital import Estimate
from ...capital.model.cell import MIN_REPORTED_MASS
from ...capital.model.insurance import get_specified_terms
from ...distributions.family import Description
from ...workflow.cells.context import ModelCell
from ...workflow.figures import CellFigures, DistributionFigures
from ...workflow.model import Run, get_figures
from . import run_tables
from .entries import (
    CREDIBLE_INTERVAL,
    Numeric,
    Rows,
    format_bounds,
    format_digits,
    format_interval,
    format_level,
    format_value,
    get_interval_label,
)


def format_parameter(value: Any, se: float | None = None) -> str:
    """Format a number, a list of numbers or a nested distribution."""
    if isinstance(value, Description):
        return _format_family(value, {})
    if isinstance(value, list):
        return "[" + ", ".join(map(format_parameter, value)) + "]"
    return format_entry(value) + (f" ± {format_number(se, 2)}" if se else "")


def _get_specified(description: Description) -> dict[str, Any]:
    return {name: value for name, value in description.parameters.items() if value is not None}


def _get_body_errors(errors: Mapping[str, float]) -> dict[str, float]:
    return {key.removeprefix("body_"): se for key, se in errors.items() if "body_" in key}


def _format_family(description: Description, errors: dict[str, float]) -> str:
    """Format a distribution, as in "gpd(xi 0.5 ± 0.14, scale 7 ± 1.1)"."""
    specified = _get_specified(description).items()
    arguments = ", ".join(
        f"{name} {format_parameter(value, errors.get(name))}" for name, value in specified
    )
    line = f"{description.family}({arguments})"
    if start := getattr(description, "truncated_at", None):
        line += f" from {format_number(start)} up"
    if (floored := getattr(description, "mass_below_zero", None) or 0) >= MIN_REPORTED_MASS:
        line += f"; {100 * floored:.3g}% of its mass is floored at zero"
    return line


def _describe_severity(description: DistributionFigures) -> list[tuple[str, str]]:
    errors = description.fit.se if description.fit else {}
    if description.family != "spliced":
        return [("Severity", _format_family(description, errors))]
    parameters = dict(description.parameters)
    body, tail = parameters.pop("body"), parameters.pop("tail")
    return [
        ("Severity", _format_family(replace(description, parameters=parameters), errors)),
        ("Body", _format_family(body, _get_body_errors(errors))),
        ("Tail", _format_family(tail, errors)),
    ]


def _get_frequency_errors(model_cell: ModelCell) -> dict[str, float]:
    """A fit's standard errors apply to the recorded rate, not to an extrapolated one."""
    fit = model_cell.frequency_fit
    return fit.se if fit is not None and fit.distribution == model_cell.frequency else {}


def describe_cell(run: Run, cell: CellFigures) -> list[tuple[str, str]]:
    """Return (label, text) pairs for a cell's data, distributions and insurance."""
    model_cell = run.cells[cell.name]
    lines = []
    if model_cell.losses is not None:
        pooled = f"; pooled from {model_cell.firms:,g} firms" if model_cell.firms != 1 else ""
        lines.append(("Data", f"{model_cell.losses}{pooled}"))
    errors = _get_frequency_errors(model_cell)
    lines.append(("Frequency", _format_family(cell.frequency, errors)))
    lines += _describe_severity(cell.severity)
    for policy in model_cell.cell.insurance:
        terms = ", ".join(
            f"{name} {value:.12g}" for name, value in get_specified_terms(policy).items()
        )
        lines.append(("Insurance", terms or "every loss in full"))
    if shared := [
        name
        for name, policy_result in run.result.policies.items()
        if cell.name in policy_result.cells
    ]:
        lines.append(("Shared policies", "; ".join(shared)))
    return lines + [("Note", note) for note in model_cell.notes]


def _join_names(names: list[str], max_names: int | None) -> str:
    omitted = len(names[max_names:]) if max_names else 0
    suffix = f"; and {omitted} more, named in the report" if omitted else ""
    return "; ".join(names[:max_names]) + suffix


def describe_shared_severity(run: Run, max_names: int | None = None) -> list[str]:
    """Name the cells with a borrowed or pooled severity, at most `max_names` in each list."""

    def select_names(mode: str, is_sparse: bool) -> list[str]:
        cells = run.cells.items()
        return [name for name, p in cells if (p.shared_severity, p.few_losses) == (mode, is_sparse)]

    lines = []
    if borrowed := select_names("borrowed", True):
        lines.append(
            f"Borrowed severity, in {len(borrowed)} of {len(run.cells)} cells; the interval leaves "
            f"out how they differ from their group: {_join_names(borrowed, max_names)}."
        )
    sparse, others = select_names("pooled", True), select_names("pooled", False)
    if count := len(sparse) + len(others):
        is_all = count == len(run.cells)
        line = f"Pooled severity, in {'all' if is_all else f'{count} of'} {len(run.cells)} cells."
        if sparse:
            line += f" With few losses of their own: {_join_names(sparse, max_names)}."
        if others and not is_all:
            line += f" With enough: {_join_names(others, max_names)}."
        lines.append(line)
    return lines


def _tabulate_records(records: Sequence[Mapping[str, Any]]) -> Rows:
    """Build a table with a column for each key that has a value in any record."""
    keys = dict.fromkeys(key for record in records for key in record)
    header = [key for key in keys if any(record.get(key) not in (None, "") for record in records)]
    return header, [[record.get(key, "") for key in header] for record in records]


def _collect_figures(run: Run, cell: CellFigures, index: int) -> dict[str, Any]:
    total, gross, net = get_figures(run).total, cell.gross.levels[index], cell.net.levels[index]
    intervals = cell.uncertainty and cell.uncertainty.levels[index]
    record: dict[str, Any] = {"Mean": cell.gross.mean, "VaR": gross.var}
    title = f"{get_interval_label(run.uncertainty)} of VaR"
    record |= {title: intervals and format_bounds(intervals.gross), "ES": gross.es}
    if total.insured:
        record |= {"Net VaR": net.var, "Net ES": net.es}
        record["Expected recovery"] = cell.expected_recovery
    record["Plug-in VaR"] = cell.plug_in and cell.plug_in.gross.levels[index].var
    if total.allocation:
        contribution = total.allocation[index].gross[cell.name]
        record["ES contribution"] = format_digits(contribution, 3)
    for allocation in total.capital_allocation or ():
        if allocation.cells is None and allocation.level == gross.level:
            record["Part of the capital"] = allocation.parts[cell.name]
    return record


def tabulate_figures(run: Run, levels: Sequence[float]) -> Rows:
    """Return a row for each cell and level, with the cell's labels, by descending VaR."""
    cells = run_tables.rank_cells(run)
    labels = [cell.labels or {} for cell in cells]
    names = list(dict.fromkeys(name for cell_labels in labels for name in cell_labels))
    header, rows = _tabulate_records(
        [_collect_figures(run, cell, run.levels.index(level)) for level in levels for cell in cells]
    )
    has_level = list(levels) != [run.level]
    label_rows = [[cell_labels.get(name, "") for name in names] for cell_labels in labels]
    prefixes = [
        [cell.name, *label_row, *[format_level(level)] * has_level]
        for level in levels
        for cell, label_row in zip(cells, label_rows, strict=True)
    ]
    rows = [prefix + row for prefix, row in zip(prefixes, rows, strict=True)]
    return ["Cell", *names, *["Level"] * has_level, *header], rows


def _format_specified(value: float) -> Numeric:
    return Numeric(f"{value:,.6g}" if abs(value) < 1e6 else f"{value:,.0f}", value)


def _iter_parameters(
    component: str, description: Description, errors: Mapping[str, float]
) -> Iterator[dict[str, Any]]:
    prefix = {"Part": component, "Family": description.family}
    specified = _get_specified(description)
    if start := getattr(description, "truncated_at", None):
        specified["from"] = start
    nested = {name: value for name, value in specified.items() if isinstance(value, Description)}
    for name, value in specified.items():
        if isinstance(value, list):
            for index, item in enumerate(value, 1):
                if isinstance(item, Description):
                    nested[f"{name} {index}"] = item
                else:
                    formatter = format_parameter if isinstance(item, list) else _format_specified
                    entry = formatter(item)
                    yield prefix | {"Parameter": f"{name} {index}", "Value": entry}
        elif isinstance(value, str | bool):
            yield prefix | {"Parameter": name, "Value": value}
        elif name not in nested:
            se = errors.get(name)
            entry = format_value(Estimate(value, se), value) if se else _format_specified(value)
            error = format_digits(se, 2) if se else ""
            yield prefix | {"Parameter": name, "Value": entry, "± error": error}
    if not specified:
        yield prefix
    for name, inner in nested.items():
        inner_errors = _get_body_errors(errors) if name == "body" else errors
        yield from _iter_parameters(f"{component}, {name}", inner, inner_errors)


def tabulate_parameters(run: Run) -> Rows:
    """Tabulate parameters with standard errors, posterior summaries and policy terms."""
    records = []
    for cell in get_figures(run).cells:
        model_cell, rows = run.cells[cell.name], list[dict[str, Any]]()
        errors, severity = _get_frequency_errors(model_cell), cell.severity
        means = " at the posterior means" * bool(cell.posterior)
        rows += _iter_parameters(f"Frequency{means}", cell.frequency, errors)
        errors = severity.fit.se if severity.fit else {}
        rows += _iter_parameters(f"Severity{means}", severity, errors)
        for name, s in (cell.posterior or {}).items():
            mean = format_value(Estimate(s["mean"], s["sd"]), s["mean"])
            row = {"Part": "Posterior", "Parameter": name, "Value": mean}
            row["± error"] = format_digits(s["sd"], 2)
            row[CREDIBLE_INTERVAL] = format_interval(s["low"], s["high"])
            row |= {"ESS": format_digits(s["ess_bulk"], 2), "R-hat": format_digits(s["r_hat"], 4)}
            rows.append(row)
        for index, policy in enumerate(model_cell.cell.insurance, 1):
            terms = Description("", get_specified_terms(policy) or {"cover": "every loss in full"})
            rows += _iter_parameters(f"Insurance {index}", terms, {})
        prefix = {"Cell": cell.name} | dict.fromkeys(["Part", "Family", "Parameter", "Value"], "")
        records += [prefix | row for row in rows]
    return _tabulate_records(records)


def tabulate_data(run: Run) -> Rows:
    """Return a row for each cell that has internal losses or notes on its estimate."""
    records = []
    for cell in get_figures(run).cells:
        record: dict[str, Any] = {"Cell": cell.name}
        if losses := cell.losses:
            record |= {"File": losses.file, "Losses": losses.count}
            record["Threshold"] = losses.threshold or ""
            record |= {"From": losses.from_, "To": losses.to, "Years": losses.years}
            record |= {"Firms": losses.firms if losses.firms != 1 else ""}
        record |= {"Severity": cell.shared_severity or "", "Notes": "; ".join(cell.notes)}
        records += [record] * bool(losses or cell.notes)
    return _tabulate_records(records)


def tabulate_all_scenarios(run: Run) -> Rows:
    """Tabulate the scenarios of every Bayesian cell."""
    cells = get_figures(run).cells
    rows = [[cell.name, *row] for cell in cells for row in run_tables.tabulate_scenarios(cell)[1]]
    return ["Cell", *run_tables.tabulate_scenarios(cells[0])[0]], rows


def tabulate_all_sources(run: Run) -> Rows:
    """Tabulate each Bayesian cell's VaR from each single source, and from all."""
    rows = [
        [cell.name, row[0], row[-1]]
        for cell in get_figures(run).cells
        if cell.sources
        for row in run_tables.tabulate_sources(run, cell, "")[1]
    ]
    return ["Cell", "Source", f"VaR {format_level(run.level)}"], rows
