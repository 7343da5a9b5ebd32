"""Convert a workshop's sheet to one cell table per scenario."""

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

from ..._errors import (
    InputError,
    add_error_context,
    capture_warnings,
    emit_warnings,
    prefix_warnings,
    warn,
)
from ..._html import format_significant
from ..._names import normalize_name
from ...capital import Cell, Insurance
from ...capital.model.answers import Answers
from ...distributions import Severity
from ...lossfile.questions import refuse_questions
from ...lossfile.scenario_columns import AMOUNTS, find_scenario_columns, make_header_detector
from ...lossfile.scenario_rows import ScenarioRow, read_scenarios
from ...lossfile.sheets import Sheet
from ...modelfile.family_keys import SeverityTable
from ...modelfile.schema import CellTable, ScenarioCellTable, check_cell_count
from ...modelfile.validation import validate_table
from ...modelfile.workshop_keys import WorkshopTable
from .build import build_cell
from .context import Context
from .input_checks import check_source_unit

# Warn if the loss at this return period (years) exceeds this multiple of the severe loss.
_RETURN_PERIOD, _MAX_SEVERE_MULTIPLE = 1000, 100


def _to_severity_keys(severity: Severity) -> dict[str, Any]:
    return {"family": severity.family, **severity.parameters, "max_loss": severity.max_loss}


def build_alternative_severities(table: ScenarioCellTable) -> dict[str, SeverityTable]:
    """Return the other severities that match the scenario's answers exactly, by family name."""
    answers, tables = table.origin.answers, {}
    for family in (name for name in answers.families if name != table.severity.family):
        with suppress(InputError):
            tables[family] = validate_table(
                SeverityTable, _to_severity_keys(answers.build_severity(family))
            )
    return tables


def _build_answers(row: ScenarioRow, table: WorkshopTable) -> Answers:
    """Merge a row with the table's defaults. Either `severe_once_*` in the row overrides both."""
    in_row = {k: value * (table.scale if k in AMOUNTS else 1) for k, value in row.numbers.items()}
    values = table.defaults | in_row
    severe = {key for key in values if key.startswith("severe_once")}
    active = (severe & in_row.keys() or severe) if "severe" in in_row else set()
    return Answers(**{key: value for key, value in values.items() if key not in severe - active})


def _check_extrapolation(location: str, name: str, answers: Answers, severity: Severity) -> None:
    """Warn of an extreme tail, which results when `severe` is barely rarer than `typical`."""
    if answers.severe is None:
        return
    events = max(_RETURN_PERIOD * answers.frequency.mean(), 10 * answers.events)
    if (loss := severity.isf(1 / events)) > _MAX_SEVERE_MULTIPLE * answers.severe:
        years = format_significant(events / answers.frequency.mean(), 3)
        ratio = format_significant(loss / answers.severe, 2) if math.isfinite(loss) else "countless"
        text = (
            f"{location}: the answers imply a loss of {ratio} times the severe one once in {years} "
            "years; if that cannot happen, give a maximum, or revisit how rare the severe loss is"
        )
        warn("extrapolation", f"cell {name!r}: {text}", name)


def _convert_row(row: ScenarioRow, sheet: Sheet, table: WorkshopTable) -> ScenarioCellTable:
    with add_error_context(sheet.format_location(row.index), row.name):
        answers = _build_answers(row, table)
        # The table's family applies only to rows whose answers it can match.
        family = table.family if isinstance(table.family, str) else None
        severity = answers.build_severity(
            row.family or (family if family in answers.families else None)
        )
        keys = {
            "name": row.name,
            "frequency": {"family": "poisson", "rate": answers.frequency.mean()},
            "severity": _to_severity_keys(severity),
            "insurance": table.insurance,
            "labels": row.labels,
            "origin": (table.file, sheet.name, int(sheet.row_numbers[row.index]), answers),
        }
        cell_table = validate_table(ScenarioCellTable, keys)
    _check_extrapolation(f"row {sheet.row_numbers[row.index]}", row.name, answers, severity)
    return cell_table


def read_scenario_tables(
    table: WorkshopTable, context: Context, frame: Any = None
) -> list[ScenarioCellTable]:
    """Read the sheet, or `frame` if given. Unresolved questions are added to `context`."""
    tables: list[ScenarioCellTable] = []
    layout = table.sheet, table.encoding, table.header_row, make_header_detector(table.columns)
    with context.collect_questions("", table.accept):
        sheet = context.read_sheet(table.file if frame is None else frame, *layout)
        location, target = sheet.format_location(), context.get_target_unit(table.scale)
        try:
            with capture_warnings() as diagnostics:
                columns = find_scenario_columns(sheet, table.columns)
                selection = table.where, table.exclude
                rows, unit = read_scenarios(sheet, columns, table.decimal, *selection, target)
        finally:
            emit_warnings(prefix_warnings(f"{location}: ", diagnostics))
        with add_error_context(location):
            check_cell_count(len(rows))
        unit = unit._replace(multiple=unit.multiple and unit.multiple / table.scale)
        amounts = [row.numbers[role] for row in rows for role in AMOUNTS if role in row.numbers]
        check_source_unit(
            location, unit, table.scale, median(amounts or [0]) * table.scale, context
        )
        tables += [_convert_row(row, sheet, table) for row in rows]
    return tables


def check_unique_names(scenarios: list[ScenarioCellTable], existing: list[CellTable]) -> None:
    names = {normalize_name(table.name) for table in existing}
    for table in (table for table in scenarios if normalize_name(table.name) in names):
        file, sheet, row, _ = table.origin
        location = file + ("" if sheet is None else f", sheet {sheet!r}")
        message = f"the name {table.name!r} is that of another cell of the model"
        raise InputError(f"{location}, row {row}: {message}: a name of its own would work")


def read_workshop(
    file: str | os.PathLike[str] | Any,
    *,
    severe_once_in_events: float | str | None = None,
    severe_once_in_years: float | str | None = None,
    family: str | Mapping[str, str] | None = None,
    error_factor: float | str | None = None,
    sheet: str | int | None = None,
    name: str | None = None,
    once_in_years: str | None = None,
    rate: str | None = None,
    typical: str | None = None,
    severe: str | None = None,
    minimum: str | None = None,
    most_likely: str | None = None,
    maximum: str | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Mapping[str, Any] | None = None,
    scale: float = 1,
    insurance: Insurance | Iterable[Insurance] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    accept: str | Iterable[str] | None = None,
) -> list[Cell]:
    """One cell for each scenario on a workshop's sheet, which matches its answers exactly.

    A row has a `name`, and `once_in_years` or `rate`: events come as a Poisson process, at a mean
    of 1/once_in_years a year. It has `typical` (the median), `severe` and perhaps `maximum` (a
    cap); or else `minimum`, `most_likely` and `maximum`. All other columns become labels.

    Parameters
    ----------
    file : path, or a pandas or polars frame
        Any kind that `read_losses` reads.
    severe_once_in_events : float, optional
        One event in so many costs at least `severe`.
    severe_once_in_years : float, optional
        Instead: such an event comes on average once in so many years. There is no default.
    family : str, optional
        "lognormal" (the default), "weibull", "gamma", "pareto" or "gpd" for the rows with a
        severe loss; "pert" (the default) or "triangular" for the others.
    error_factor : float, optional
        The rate and the amounts are each correct to within this factor, with probability 90%. It
        feeds `parameter_uncertainty`. For these four, a column of the same name, or one
        given as ``{"column": name}``, sets the value row by row.
    name, once_in_years, rate, typical, severe, minimum, most_likely, maximum : str, optional
        The header of that column, where it has another.
    scale : float
        Multiplies the amounts, into the model's unit.
    insurance : Insurance or list of them, optional
        Each scenario gets a separate copy of these policies.
    sheet, where, exclude, decimal, encoding, header_row, accept : optional
        As in `read_losses`.

    Returns
    -------
    list of Cell
        In the order of the rows.

    Raises
    ------
    InputError
        With the sheet, the row and a suggested correction.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> from pathlib import Path
    >>> rows = ["name,once in years,typical,severe", "Rogue trader,40,12,90"]
    >>> _ = Path("scenarios.csv").write_text("\\n".join(rows))
    >>> (cell,) = op.files.read_workshop("scenarios.csv", severe_once_in_events=20)
    >>> cell.frequency, round(cell.severity.ppf(0.95))
    (Poisson(rate=0.025), 90)
    """
    keys = {key: to_toml_types(value) for key, value in dict(locals()).items() if key != "file"}
    is_path = isinstance(file, str | os.PathLike)
    keys["file"] = os.fspath(file) if is_path else "frame"
    table = validate_table(
        WorkshopTable, {k: value for k, value in keys.items() if value is not None}
    )
    context = Context(Path(), 0, None)
    tables = read_scenario_tables(table, context, frame=None if is_path else file)
    refuse_questions(context.questions)
    return [build_cell(cell_table, context).cell for cell_table in tables]


def to_toml_types(value: Any) -> Any:
    """Convert an argument to the TOML types that the strict schema accepts."""
    if isinstance(value, Mapping):
        return {key: to_toml_types(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    is_sequence = isinstance(value, Iterable) and not isinstance(value, str)
    return [*map(to_toml_types, value)] if is_sequence else value
