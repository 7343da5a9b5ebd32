"""The `[dependence]` table, whose correlations may be on a sheet."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from .._errors import InputError, add_error_context
from ..capital import Dependence
from .loss_keys import Label, Path
from .validation import Integer, TomlTable, make_validator, validate_table


class CorrelationTable(TomlTable):
    """The arguments of `read_correlation`."""

    file: Path
    sheet: Label = None
    by: Annotated[str, Field(min_length=1)] | None = None
    repair: bool = False
    header_row: Annotated[Integer, Field(ge=1)] | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class DependenceOnSheet:
    """`copula` has a placeholder correlation of 0 until the `correlation` sheet is read."""

    copula: Dependence
    correlation: CorrelationTable


_validate_inline = make_validator(Dependence).func


def _parse_dependence(table: Any) -> Dependence | DependenceOnSheet:
    if isinstance(table, DependenceOnSheet):
        return table
    entries = table if isinstance(table, dict) else {}
    for key in sorted(entries.keys() & CorrelationTable.list_keys()):
        raise InputError(f"unknown key {key!r} here: it belongs in correlation = {{ file = ... }}")
    if isinstance(sheet := entries.get("correlation"), str) and "." in sheet.strip("0123456789."):
        raise InputError(f'correlation: for a sheet, write {{ file = "{sheet:.200}" }}')
    if not isinstance(sheet, dict):
        return _validate_inline(table)  # type: ignore[call-arg]
    copula = _parse_dependence(table | {"correlation": 0.0})
    assert isinstance(copula, Dependence)
    with add_error_context("correlation"):
        return DependenceOnSheet(copula, validate_table(CorrelationTable, sheet))


type DependenceKeys = Annotated[Dependence | DependenceOnSheet, PlainValidator(_parse_dependence)]
