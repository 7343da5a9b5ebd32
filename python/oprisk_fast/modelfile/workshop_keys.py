"""The keys of a `[[workshop]]`."""

from typing import Annotated, Any, Self

import pydantic
from pydantic import Field, PlainValidator, ValidationInfo

from .._checks import validate_choice, validate_float
from .._errors import InputError
from ..capital.model.answers import QUANTILE_FAMILIES, THREE_POINT_FAMILIES
from ..lossfile.scenario_columns import ROLES
from .insurance_keys import CellPolicies
from .loss_keys import Accept, Label, Option, Path, Where
from .validation import Integer, Positive, TomlTable

_BOUNDS: dict[str, Any] = {
    "severe_once_in_events": {"above": 2},
    "severe_once_in_years": {"above": 0},
    "error_factor": {"at_least": 1, "at_most": 1000},
}


def _validate_value_or_column(value: Any, info: ValidationInfo) -> Any:
    """Accept a constant for all rows, or {"column": name}."""
    key = str(info.field_name)
    if isinstance(value, dict):
        if list(value) != ["column"] or not isinstance(value["column"], str):
            raise InputError(f'must name a column as {{ column = "..." }}, not {value!r:.60}')
        return value
    if key == "family":
        return validate_choice(key, value, [*QUANTILE_FAMILIES, *THREE_POINT_FAMILIES])
    if isinstance(value, str):
        return {"column": value}
    try:
        return validate_float(key, value, **_BOUNDS[key])
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{key} ")) from None


_ValueOrColumn = Annotated[Any, PlainValidator(_validate_value_or_column)]


class WorkshopTable(TomlTable):
    """A sheet of scenarios and how to read it: the arguments of `read_workshop`."""

    file: Path
    sheet: Label = None
    severe_once_in_events: _ValueOrColumn = None
    severe_once_in_years: _ValueOrColumn = None
    family: _ValueOrColumn = None
    error_factor: _ValueOrColumn = None
    name: str | None = None
    once_in_years: str | None = None
    rate: str | None = None
    typical: str | None = None
    severe: str | None = None
    minimum: str | None = None
    most_likely: str | None = None
    maximum: str | None = None
    where: Where = Field(default_factory=dict)
    exclude: Where = Field(default_factory=dict)
    scale: Positive = 1
    insurance: CellPolicies = []
    accept: Accept = []
    decimal: Option = None
    encoding: str | None = None
    header_row: Annotated[Integer, Field(ge=1)] | None = None

    @pydantic.model_validator(mode="after")
    def _check_severe_definition(self) -> Self:
        if {"severe_once_in_events", "severe_once_in_years"} <= self.defaults.keys():
            raise InputError("set severe_once_in_events or severe_once_in_years, and not both")
        return self

    @property
    def columns(self) -> dict[str, str]:
        """The column names that the keys specify, by role."""
        values = {role: getattr(self, role) for role in ROLES}
        return {
            role: value["column"] if isinstance(value, dict) else value
            for role, value in values.items()
            if isinstance(value, dict) or (isinstance(value, str) and role != "family")
        }

    @property
    def defaults(self) -> dict[str, float]:
        """The values for rows that leave these keys empty."""
        return {key: value for key in _BOUNDS if isinstance(value := getattr(self, key), float)}
