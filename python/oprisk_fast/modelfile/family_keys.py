"""A cell's `frequency` and `severity` tables, and the distributions that they specify."""

import inspect
from functools import cached_property
from typing import Any, ClassVar, Self

import pydantic
from pydantic import ConfigDict

from .._checks import validate_choice
from .._errors import InputError, add_error_context
from ..distributions import FREQUENCIES, SEVERITIES, Lognormal, Severity
from ..distributions.family import get_supports, is_estimable
from ..distributions.severities.composite import truncate_from
from ..distributions.severity import get_threshold_parameter
from .syntax import MAX_DEPTH
from .validation import Integer, Positive, TomlTable, check_keys, to_list, validate_table

# Parameters that hold severities.
_NESTED = ("severity", "body", "tail", "components", "primary", "secondary")


def _convert_quantiles(table: dict[str, Any]) -> dict[str, Any]:
    """Return a lognormal's table with `quantiles` and `levels` converted to `mu` and `sigma`."""
    entries = dict(table)
    if entries.keys() & {"mu", "sigma"} or not entries.keys() >= {"quantiles", "levels"}:
        raise InputError(
            "a lognormal takes mu and sigma, or else two quantiles and their levels, such as "
            "quantiles = [10, 500], levels = [0.05, 0.95]"
        )
    return (
        Lognormal.from_quantiles(entries.pop("quantiles"), entries.pop("levels")).parameters
        | entries
    )


class FamilyTable(TomlTable):
    """A family and its specified parameters.

    Derived values are cached, because each level of nesting would otherwise multiply the work.
    """

    model_config = ConfigDict(extra="allow")
    _families: ClassVar[dict[str, Any]]

    family: str

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_names(cls, table: Any) -> Any:
        if isinstance(table, str):
            raise InputError(f'must be a table: {{ family = "{table}" }}')
        if isinstance(table, dict) and "family" in table:
            family = cls._families[validate_choice("family", table["family"], cls._families)]
            if family is Lognormal and table.keys() & {"quantiles", "levels"}:
                table = _convert_quantiles(table)
            check_keys(table, [*get_supports(family), *cls.list_keys()])
        return table

    @pydantic.model_validator(mode="after")
    def _check_values(self) -> Self:
        for name, value in self.parameters.items():
            support = get_supports(self.kind)[name]
            if support is not None and not (name == "splice_at" and isinstance(value, str)):
                support.check(name, value)
        if not self.missing_parameters:
            _ = self.distribution  # the constructor checks the parameters jointly
        elif not is_estimable(self.kind):
            raise InputError(
                f"{self.family} needs {' and '.join(self.missing_parameters)}: it is not fitted"
            )
        return self

    @property
    def kind(self) -> Any:
        """The family's class."""
        return self._families[self.family]

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters in the table, as written."""
        return dict(self.model_extra or {})

    @cached_property
    def missing_parameters(self) -> list[str]:
        """The names of the parameters to estimate."""
        return self._list_unspecified()

    def _list_unspecified(self) -> list[str]:
        parameters = inspect.signature(self.kind).parameters
        required = (name for name, spec in parameters.items() if spec.default is spec.empty)
        return [name for name in required if name not in self.parameters]

    @cached_property
    def distribution(self) -> Any:
        """The specified distribution. `missing_parameters` must be empty."""
        return self.kind(**self.parameters)


class FrequencyTable(FamilyTable):
    _families = FREQUENCIES

    @pydantic.model_validator(mode="before")
    @classmethod
    def _convert_to_mixed_poisson(cls, table: Any) -> Any:
        entries = table if isinstance(table, dict) else {}
        if entries.get("family") == "poisson" and isinstance(entries.get("rate"), dict):
            return entries | {"family": "mixed-poisson"}
        return table

    @cached_property
    def distribution(self) -> Any:
        values = self.parameters
        for name, schema in (("frequency", FrequencyTable), ("rate", SeverityTable)):
            if name in values and get_supports(self.kind)[name] is None:
                with add_error_context(name):
                    nested = validate_table(schema, values[name])
                    if missing := nested.missing_parameters:
                        raise InputError(
                            f"{nested.family} needs {' and '.join(missing)}: it is not fitted here"
                        )
                    values[name] = nested.distribution
        return self.kind(**values)


class SeverityTable(FamilyTable):
    _families = SEVERITIES

    max_loss: Positive | None = None
    method: str | None = None
    degree: Integer | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_depth(cls, table: Any) -> Any:
        level = [table]
        for _ in range(MAX_DEPTH + 1):
            values = (t[n] for t in level if isinstance(t, dict) for n in _NESTED if n in t)
            level = [item for value in values for item in to_list(value)]
        if level:
            raise InputError(f"severities may be nested at most {MAX_DEPTH} deep", kind="too-large")
        return table

    @cached_property
    def nested(self) -> dict[str, list[SeverityTable]]:
        """The nested severities by parameter, such as `tail`. A string is a family name."""
        return {name: self._validate_nested(name) for name in _NESTED if name in self.parameters}

    def _validate_nested(self, name: str) -> list[SeverityTable]:
        value = self.parameters[name]
        if isinstance(value, list) != (name == "components"):
            raise InputError(f"{name} must {'' if name == 'components' else 'not '}be a list")
        with add_error_context(name):
            return [
                validate_table(SeverityTable, {"family": item} if isinstance(item, str) else item)
                for item in to_list(value)
            ]

    def get_nested_to_fit(self, name: str) -> list[SeverityTable]:
        """Return the tables under `name`, if any, for fitting. Only a tail may fix parameters."""
        tables = self.nested.get(name, [])
        for table in tables:
            allowed = {"family", *(table.parameters if name == "tail" else ())}
            for key in sorted(table.model_fields_set - allowed):
                raise InputError(
                    f"{name}: {key} cannot be set while other parts are fitted: give every "
                    "parameter, or only the family"
                )
        return tables

    @cached_property
    def missing_parameters(self) -> list[str]:
        nested = ((name, table) for name, tables in self.nested.items() for table in tables)
        names = [f"{name} {key}" for name, table in nested for key in table.missing_parameters]
        return names + self._list_unspecified()

    @cached_property
    def distribution(self) -> Severity:
        for key in sorted({"method", "degree"} & self.model_fields_set):
            raise InputError(f"{key} is a fitting option, but every parameter is given")
        values = self.parameters
        for name in self.nested:
            severities = [table.distribution for table in self.nested[name]]
            values[name] = severities if name == "components" else severities[0]
        return self.kind(**values, max_loss=self.max_loss)

    def build_truncated(self, threshold: float | None) -> Severity | None:
        """Return the severity truncated at `threshold`, or None if a parameter is missing."""
        table, parameter = self, get_threshold_parameter(self.kind)
        if threshold and parameter and parameter not in self.parameters:
            table = validate_table(
                SeverityTable, self.model_dump(exclude_unset=True) | {parameter: threshold}
            )
        return None if table.missing_parameters else truncate_from(table.distribution, threshold)
