"""The building blocks of the model file's schema, and its error messages."""

import inspect
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeAliasType, get_args

import pydantic
from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator

from .._checks import suggest_match
from .._errors import InputError


def to_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _coerce_integer(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


type OneOrMany[Item] = Annotated[list[Item], BeforeValidator(to_list)]
"""A list, or a single item, such as `[cell.insurance]` for `[[cell.insurance]]`."""
MAX_LENGTH_1000 = Field(max_length=1000)
"""Bounds a name or list that is copied, or compared pairwise, for every cell."""
type Integer = Annotated[int, BeforeValidator(_coerce_integer)]
type Positive = Annotated[float, Field(gt=0)]


def check_keys(keys: Iterable[str], allowed: Iterable[str]) -> None:
    """Reject the first of `keys` that is not in `allowed`, and suggest the closest match."""
    allowed = list(allowed)
    for key in keys:
        if key not in allowed:
            raise InputError(f"unknown key {key!r}: {suggest_match(key, allowed)}")


def make_validator(constructor: Callable[..., Any]) -> PlainValidator:
    """Return a validator that passes a table's keys to `constructor`, which checks the values."""
    parameters = inspect.signature(constructor).parameters

    def validate(table: Any) -> Any:
        if type(table) is constructor:  # already validated, as a key of a group
            return table
        if not isinstance(table, dict):
            raise InputError(f"must be a table of keys and values, not {table!r:.60}")
        check_keys(table, parameters)
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in table:
                raise InputError(f"the key {name!r} is missing")
        return constructor(**table)

    return PlainValidator(validate)


class TomlTable(pydantic.BaseModel):
    """A TOML table with strict types. NaN, infinity and unknown keys are rejected."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def list_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @pydantic.model_validator(mode="before")
    @classmethod
    def _reject_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and cls.model_config.get("extra") != "allow":
            # The plural of one of this table's keys is a misspelling, not a misplaced key.
            spellings = {name + suffix for name in cls.list_keys() for suffix in ("", "s")}
            for key in (key for key in table if key not in spellings):
                for name, field in cls.model_fields.items():
                    if _has_key(field.annotation, key):
                        raise InputError(f"unknown key {key!r} here: it belongs in {name!r}")
            check_keys(table, cls.list_keys())
        return table


def _has_key(annotation: Any, key: str) -> bool:
    if isinstance(annotation, TypeAliasType):
        return _has_key(annotation.__value__, key)
    if arguments := get_args(annotation):
        return any(_has_key(argument, key) for argument in arguments)
    is_table = isinstance(annotation, type) and issubclass(annotation, TomlTable)
    return is_table and key in annotation.list_keys()


_REQUIREMENTS = {
    "model_type": "a table of keys and values",
    "dict_type": "a table of keys and values",
    "list_type": "a list",
    "string_type": "text in quotes",
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "finite_number": "a finite number",
    "greater_than": "above {gt:,g}",
    "greater_than_equal": "at least {ge:,g}",
    "less_than": "below {lt:,g}",
    "less_than_equal": "at most {le:,g}",
}


def _format_location(raw: Any, location: Iterable[str | int]) -> list[str]:
    """Return the key path of a value. A list item is identified by name, or by 1-based index."""
    segments: list[str] = []
    for key in location:
        if isinstance(key, int):
            is_list = isinstance(raw, list)
            raw = raw[key] if is_list else raw
            name = raw.get("name") if isinstance(raw, dict) else None
            if segments and (is_list or isinstance(name, str)):
                segments[-1] += f" {name[:200]!r}" if isinstance(name, str) else f" {key + 1}"
        elif isinstance(raw, dict):
            segments.append(key)
            raw = raw.get(key)
    return segments


def validate_table[AnyKeys: TomlTable](schema: type[AnyKeys], raw: Any) -> AnyKeys:
    """Validate `raw` against `schema`. The `InputError` names the first error and its location."""
    try:
        return schema.model_validate(raw)
    except pydantic.ValidationError as error:
        details = error.errors()[0]
    segments, context, value = (
        _format_location(raw, details["loc"]),
        details.get("ctx", {}),
        details["input"],
    )
    kind = getattr(context.get("error"), "kind", "bad-input")
    if details["type"] == "missing":
        message = f"the key {segments.pop()!r} is missing"
    elif details["type"] == "value_error":
        message = str(context["error"])
    elif details["type"] == "literal_error":
        choices = re.findall("'([^']*)'", context["expected"])
        message = f"unknown value {value!r}: {suggest_match(str(value), choices)}"
    elif details["type"] in ("too_short", "string_too_short"):
        message = "must not be empty"
    elif details["type"] in ("too_long", "string_too_long"):
        noun = "characters" if isinstance(value, str) else "entries"
        message = f"must have at most {context['max_length']:,} {noun}, not {len(value):,}"
        kind = "too-large"
    elif details["type"] in _REQUIREMENTS:
        message = f"must be {_REQUIREMENTS[details['type']].format(**context)}, not {value!r:.60}"
    else:
        message = details["msg"]
    if segments and message.startswith(f"{segments[-1]}: "):  # the message has this prefix
        segments.pop()
    if message.startswith("must") and segments:
        message = f"{segments.pop()} {message}"
    raise InputError(": ".join([*segments, message]), kind=kind)
