"""The options of the reader, validated once for Python, the model file and the command line."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import suggest_match, validate_choice, validate_float, validate_integer
from .._errors import InputError, add_error_context
from .dates import ORDERS
from .formats.frames import get_frame_library
from .period import parse_period_bound

SKIP_REASONS = {
    "empty": "with an empty amount",
    "text": "with text for an amount",
    "negative": "with a negative amount",
}


@dataclass(frozen=True)
class YearlyTable:
    """A file of rates or of index values."""

    file: Any
    sheet: Any = None
    column: str | None = None


@dataclass(frozen=True)
class Currency:
    """`column` is None where the amounts carry signs. `rates` come before those of `table`."""

    column: str | None
    rates: dict[str, float]
    table: YearlyTable | None


@dataclass(frozen=True)
class PriceIndex:
    rate: float | None
    table: YearlyTable | None
    to: int | None


def _validate_keys(value: Any, known: Iterable[str], example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table such as {example}, not {value!r:.60}")
    for key in value:
        if key not in known:
            raise InputError(f"unknown key {key!r}: {suggest_match(str(key), known)}")
    return dict(value)


def _validate_column(name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"must be the name of a column, not {name!r:.60}")
    return name


def _pop_table(keys: dict[str, Any], *other_keys: str) -> YearlyTable | None:
    """Take out of `keys` those that name a file."""
    arguments = {key: keys.pop(key) for key in ("file", "sheet", *other_keys) if key in keys}
    if arguments and "file" not in arguments:
        raise InputError(f"{min(arguments)} needs file")
    if (
        arguments
        and not isinstance(file := arguments["file"], str | os.PathLike)
        and not get_frame_library(file)
    ):
        raise InputError(f"file must be a path, not {file!r:.60}")
    return YearlyTable(**arguments) if arguments else None


def _validate_level(name: str, value: Any, **bounds: Any) -> float | str:
    """An amount, or the name of a column of them."""
    if not isinstance(value, Mapping):
        return validate_float(name, value, **bounds)
    with add_error_context(name):
        return _validate_column(
            _validate_keys(value, ["column"], '{ column = "Name" }').get("column")
        )


def _validate_currency(value: Any) -> Currency:
    keys = _validate_keys(
        value, ["column", "rates"], '{ column = "Ccy", rates = { EUR = 1, USD = 0.9 } }'
    )
    if not isinstance(rates := keys.get("rates"), Mapping) or not rates:
        raise InputError('it needs rates, such as { EUR = 1, USD = 0.9 } or { file = "rates.csv" }')
    table = _pop_table(rates := dict(rates))
    fixed = {
        str(code): validate_float(f"the rate of {code}", rate, above=0)
        for code, rate in rates.items()
    }
    return Currency(_validate_column(keys["column"]) if "column" in keys else None, fixed, table)


def _validate_index(value: Any) -> PriceIndex:
    keys = _validate_keys(
        value, ["rate", "to", "file", "sheet", "column"], "{ rate = 0.03, to = 2025 }"
    )
    table = _pop_table(keys, "column")
    if (table is None) == ("rate" not in keys):
        raise InputError("give either a yearly rate, or a file with a value for each year")
    if table is None and "to" not in keys:
        raise InputError("rate requires to, the base year")
    rate = None if table else validate_float("rate", keys["rate"], above=-1)
    if rate is not None and rate >= 1:
        raise InputError(f"rate is {rate:.0%} a year: for {rate:g}% write {rate / 100:g}")
    to = validate_integer("to", keys["to"], at_least=1, at_most=9999) if "to" in keys else None
    return PriceIndex(rate, table, to)


def _validate_selection(value: Any) -> dict[str, list[Any]]:
    if not isinstance(value, Mapping):
        raise InputError(f"it must map column names to values, not be {value!r:.60}")
    sequence_types = list | tuple | set | frozenset | range | np.ndarray
    lists = {
        str(name): list(v) if isinstance(v, sequence_types) else [v] for name, v in value.items()
    }
    for name in (name for name, values in lists.items() if not values):
        raise InputError(f"the list of values for {name!r} is empty")
    return lists


def _validate_label_map(value: Any) -> dict[str, dict[str, Any]]:
    tables = value.values() if isinstance(value, Mapping) else [None]
    if not all(isinstance(t, Mapping) and all(map(np.isscalar, t.values())) for t in tables):
        example = '{ Line = { "Ret." = "Retail" } }'
        raise InputError(f"must be a table such as {example}, not {value!r:.60}")
    return {str(name): dict(table) for name, table in value.items()}


def _validate_skip(value: Any) -> tuple[str, ...]:
    kinds = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return tuple(validate_choice("kind of amount", kind, SKIP_REASONS) for kind in kinds)


def _validate_flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"must be true or false, not {value!r:.60}")
    return bool(value)


# The messages of these name the key themselves.
_SCALAR_VALIDATORS: dict[str, Any] = {
    "threshold": lambda name, value: _validate_level(name, value, at_least=0),
    "censored_at": lambda name, value: _validate_level(name, value, above=0),
    "years": lambda name, value: validate_float(name, value, above=0),
    "scale": lambda name, value: validate_float(name, value, above=0),
    "header_row": lambda name, value: validate_integer(name, value, at_most=2**30),
    "year_starts": lambda name, value: validate_integer(name, value, at_least=1, at_most=12),
    "decimal": lambda name, value: validate_choice(name, value, [".", ","]),
    "date_order": lambda name, value: validate_choice(name, value, ORDERS),
    "duplicates": lambda name, value: validate_choice(name, value, ["drop", "keep"]),
    "event_amount": lambda name, value: validate_choice(name, value, ["sum", "latest"]),
}
_STRUCTURE_VALIDATORS: dict[str, Any] = {
    "where": _validate_selection,
    "exclude": _validate_selection,
    "skip": _validate_skip,
    "negate": _validate_flag,
    "event": _validate_column,
    "recovery": _validate_column,
    "currency": _validate_currency,
    "index": _validate_index,
    "label_map": _validate_label_map,
}


def to_arguments(table: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a model file's `losses`, as `read_losses` names them."""
    names = {"from": "start", "to": "end"}
    return {names.get(key, key): value for key, value in table.items() if key != "file"}


def validate_option(key: str, value: Any) -> Any:
    """One option in the form that `Options` holds."""
    if key in _STRUCTURE_VALIDATORS:
        with add_error_context(key):
            return _STRUCTURE_VALIDATORS[key](value)
    return _SCALAR_VALIDATORS[key](key, value) if key in _SCALAR_VALIDATORS else value


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_losses`. Text for `threshold` or `censored_at` names a column."""

    threshold: float | str | None = None
    amount: str | None = None
    date: str | None = None
    sheet: Any = None
    where: dict[str, list[Any]] = field(default_factory=dict)
    years: float | None = None
    start: Any = None
    end: Any = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    skip: tuple[str, ...] = ()
    negate: bool = False
    exclude: dict[str, list[Any]] = field(default_factory=dict)
    event: str | None = None
    recovery: str | None = None
    currency: Currency | None = None
    index: PriceIndex | None = None
    scale: float = 1
    censored_at: float | str | None = None
    year_starts: int = 1
    duplicates: str | None = None
    event_amount: str | None = None
    label_map: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Options:
        keys = _validate_keys(arguments, cls.__dataclass_fields__, "")
        keys = {
            key: validate_option(key, value) for key, value in keys.items() if value is not None
        }
        month = keys.get("year_starts", 1)
        keys["start"] = parse_period_bound("from", keys.get("start"), month, last=False)
        keys["end"] = parse_period_bound("to", keys.get("end"), month, last=True)
        if "years" in keys and (keys["start"] or keys["end"]):
            raise InputError("give the period either as years, or as from and to, not both")
        if "event_amount" in keys and "event" not in keys:
            raise InputError("event_amount requires event, the column of identifiers")
        return cls(**keys)

    @property
    def has_period(self) -> bool:
        return self.years is not None or bool(self.start and self.end)

    @property
    def roles(self) -> dict[str, str]:
        """The columns that are named, by the key that names each."""
        keys = ("amount", "date", "event", "recovery", "threshold", "censored_at")
        roles = {key: getattr(self, key) for key in keys}
        roles["currency"] = self.currency and self.currency.column
        return {k: str(v) for k, v in roles.items() if v is not None and not isinstance(v, float)}

    @property
    def table_key(self) -> str:
        """All that a `ParsedLossTable` depends on, apart from its sheet."""
        formats = self.decimal, self.date_order, self.negate, self.year_starts
        return repr((self.roles, self.exclude, self.duplicates, self.label_map, formats))


@dataclass(frozen=True, kw_only=True)
class Usage:
    """What a model does with the losses, which decides the checks that apply.

    Unless it `is_known`, the caller may still allow for a threshold or a cap, so those only warn.
    `family` is that of the fitted severity, where it is known, and `start` the amount from which
    the model uses the losses, in its unit. `test_count` cells share the false-alarm probability.
    """

    is_known: bool = True
    fits_severity: bool = True
    fits_rate: bool = True
    family: str | None = None
    start: float = 0
    is_insured: bool = False
    cell: str | None = None
    test_count: int = 1
