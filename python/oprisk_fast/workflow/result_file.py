"""The result JSON, and the capital table as CSV."""

import csv
import dataclasses
import datetime
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import Diagnostic, InputError, add_error_context
from .._version import __version__
from ..capital import Estimate
from ..lossfile.questions import list_accepted_kinds
from ..lossfile.text import decode_text, read_bytes
from .figures import AnnualLoss, RunFigures
from .further_measures import PROBABILITY_MEASURES
from .policy_figures import PolicyFigures
from .variants.variant_figures import iter_variant_rows

FORMAT = 1
_REQUIRED_KEYS = (
    "version",
    "seed",
    "years",
    "method",
    "unit",
    "warnings",
    "inputs",
    "total",
    "cells",
)
CSV_COLUMNS = ("cell", "basis", "measure", "level", "value", "se", "low", "high", "unit")
# A spreadsheet evaluates text that starts with one of these signs, or its full-width form.
_FORMULA_START = re.compile(r"^(?=[\t\r\n]|\s*[-=+@－＝＋＠])")
_UNITLESS_MEASURE = re.compile(
    "|".join(
        [
            *PROBABILITY_MEASURES,
            r"policy_\w+_probability|appetite|accepted|upper_partial.*order=(?!1\))",
        ]
    )
)


def to_json_types(value: Any) -> Any:
    """Convert `value` to JSON types. Infinity and NaN become None."""
    if dataclasses.is_dataclass(value):
        pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        value = {f.name.rstrip("_"): v for f, v in pairs if v is not None or not f.metadata}
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        return str(value)
    return value.isoformat() if isinstance(value, datetime.date) else value


def serialize_diagnostics(warnings: Iterable[Diagnostic]) -> list[dict[str, Any]]:
    return [
        {"kind": warning.kind, "cell": warning.cell, "text": str(warning)}
        | ({"accepted": True} if warning.accepted else {})
        for warning in warnings
    ]


def build_document(
    format_version: int, content: Any, warnings: Iterable[Diagnostic]
) -> dict[str, Any]:
    """Return `content`, a dataclass or mapping, in JSON types with a header and diagnostics."""
    header = {"format": format_version, "version": __version__}
    return header | to_json_types(content) | {"diagnostics": serialize_diagnostics(warnings)}


def format_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def load_result(file: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a result JSON written by this release or an earlier one.

    Parameters
    ----------
    file
        What `oprisk run --json` wrote, or the text of `Run.to_json` in a file.

    Returns
    -------
    dict
        The file's content, as `Run.to_dict` gives it.

    Raises
    ------
    InputError
        If the file is not a result, is truncated, or has a later format.
    """
    data = read_bytes(Path(file), limit=2**30, limit_text="1 GiB in a result file")
    with add_error_context(str(file)):
        try:
            result = json.loads(decode_text(data)[0])
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not valid JSON: {error}") from None
        if not isinstance(result, dict) or "format" not in result:
            raise InputError("this is not a result of oprisk run")
        if (version := result["format"]) != FORMAT:
            raise InputError(f"format is {version!r}, but this release reads format {FORMAT}")
        for key in (key for key in _REQUIRED_KEYS if key not in result):
            raise InputError(f"this is not a result of oprisk run: it lacks {key!r}")
    return result


def _iter_loss_rows(loss: AnnualLoss, prefix: str = "") -> Iterator[tuple[str, str, Any, Any]]:
    for basis, measures in (("gross", loss.gross), ("net", loss.net)):
        yield basis, f"{prefix}mean", None, measures.mean
        for row in measures.levels:
            yield basis, f"{prefix}var", row.level, row.var
            yield basis, f"{prefix}es", row.level, row.es
        for benefit in loss.diversification or ():
            yield basis, "diversification", benefit.level, getattr(benefit, basis)
    yield "", f"{prefix}expected_recovery", None, loss.expected_recovery
    for capital in loss.capital or ():
        yield "", f"{prefix}capital", capital.level, capital.value
    for largest in loss.largest_loss or ():
        yield "gross", "largest_loss", largest.level, largest.amount
    for ranges in loss.uncertainty.levels if loss.uncertainty else ():
        intervals = {"gross": ranges.gross, "net": ranges.net, "": ranges.capital}
        for basis, interval in intervals.items():
            if interval:
                estimate = Estimate(interval.median, math.nan, interval.low, interval.high)
                yield basis, "var_range" if basis else "capital_range", ranges.level, estimate
    yield from _iter_measure_rows(loss)
    if loss.plug_in:
        yield from _iter_loss_rows(loss.plug_in, "plug_in_")


def _format_measure(measure: str, arguments: Mapping[str, Any]) -> str:
    """Format as `measure(key=value, ...)`. The level is omitted, as it has a separate column."""
    terms = [
        f"{key}={value if isinstance(value, str) else format(value, '.12g')}"
        for key, value in arguments.items()
        if key != "level"
    ]
    return f"{measure}({', '.join(terms)})" if terms else measure


def _iter_measure_rows(loss: AnnualLoss) -> Iterator[tuple[str, str, Any, Any]]:
    for measure in loss.measures or ():
        name = _format_measure(measure.measure, measure.arguments)
        for basis in (basis for basis in ("gross", "net") if getattr(measure, basis)):
            yield basis, name, measure.arguments.get("level"), getattr(measure, basis)
    if (appetite := loss.appetite) is not None:
        for point in appetite.points:
            terms = {"amount": point.amount, "limit": point.limit}
            yield appetite.basis, _format_measure("appetite", terms), None, point.chance


def _iter_policy_rows(policy: PolicyFigures) -> Iterator[tuple[str, Any, Estimate]]:
    for level, figures in [(None, policy), *((row.level, row) for row in policy.levels)]:
        for key, figure in vars(figures).items():
            if isinstance(figure, Estimate):
                yield _format_measure(f"policy_{key}", {"name": policy.name}), level, figure


def _iter_allocation_rows(total: AnnualLoss) -> Iterator[tuple[str, str, str, Any, Any]]:
    """An allocation unit is not a cell, so its name goes in the measure column."""
    for allocation in total.capital_allocation or ():
        for name, amount in allocation.parts.items():
            if allocation.cells is None:
                yield name, "", "capital_allocation", allocation.level, amount
                continue
            unit, standalone = f"({allocation.by}={name})", allocation.stand_alone[name]
            yield "", "", f"capital_allocation{unit}", allocation.level, amount
            yield "", "gross", f"stand_alone_var{unit}", allocation.level, standalone.gross
            yield "", "net", f"stand_alone_var{unit}", allocation.level, standalone.net
            yield "", "", f"stand_alone_capital{unit}", allocation.level, standalone.capital


def _format_csv_field(value: Any) -> Any:
    if isinstance(value, str):
        return _FORMULA_START.sub("'", value)
    if value is None or math.isnan(value):
        return ""
    return "infinite" if math.isinf(value) else float(value)


def format_csv(figures: RunFigures) -> str:
    """Format the total's rows, which have no cell name, followed by each cell's."""
    total = figures.total
    rows = [("", *row) for row in _iter_loss_rows(total)]
    if figures.basel:
        rows.append(("", "", "basel_capital", None, figures.basel.capital))
    for cell in figures.cells:
        name = cell.name
        rows += [(name, *row) for row in _iter_loss_rows(cell)]
        for allocation in total.allocation or ():
            rows += [
                (name, basis, "es_allocation", allocation.level, getattr(allocation, basis)[name])
                for basis in ("gross", "net")
            ]
    rows += _iter_allocation_rows(total)
    rows += iter_variant_rows(figures.variants or ())
    rows += [
        ("", "", *row) for policy in figures.policies or () for row in _iter_policy_rows(policy)
    ]
    for kind in list_accepted_kinds(figures.warnings):
        rows.append(("", "", f"accepted(kind={kind})", None, None))
    text = io.StringIO()
    # Quote all text, so that a name with a semicolon survives where that is the delimiter.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(CSV_COLUMNS)
    for *keys, figure in rows:
        numbers = dataclasses.astuple(figure) if hasattr(figure, "se") else (figure, *[None] * 3)
        unit = None if _UNITLESS_MEASURE.match(keys[2]) else figures.unit
        writer.writerow(map(_format_csv_field, [*keys, *numbers, unit]))
    return text.getvalue()
