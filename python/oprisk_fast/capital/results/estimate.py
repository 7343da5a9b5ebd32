"""Estimates with their numerical error, and measures evaluated over arrays of arguments."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _html
from ..._checks import FloatArray, is_array
from ..._errors import Diagnostic, InputError, capture_warnings, emit_warnings

Z95 = 1.959963984540054


@dataclass(frozen=True)
class Estimate:
    """A computed figure and its numerical error. `float(estimate)` is its value.

    The error is that of the computation, given the model. What does not exist is NaN: an infinite
    mean has ``value == inf`` and NaN for the rest. A figure with no standard error prints with
    three digits.

    Attributes
    ----------
    value, se
        The figure and its standard error.
    low, high
        A 95% interval of the Monte Carlo or discretisation error.
    """

    value: float
    se: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __post_init__(self) -> None:
        for name, number in vars(self).items():
            object.__setattr__(self, name, float(number))

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return _html.format_entry(self)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)


def widen_estimate(estimate: Estimate, error: float) -> Estimate:
    """Return `estimate` with an independent error of 95% half-width `error` added."""
    if not error > 0:
        return estimate
    value, se, low, high = vars(estimate).values()
    below, above = math.hypot(value - low, error), math.hypot(high - value, error)
    return Estimate(value, math.hypot(se, error / Z95), max(value - below, 0), value + above)


def build_symmetric_estimate(value: float, se: float, critical_value: float = Z95) -> Estimate:
    """Return an estimate with the interval `value` ± `critical_value` · `se`."""
    return Estimate(value, se, value - critical_value * se, value + critical_value * se)


type ArrayInput = Sequence[Any] | NDArray[Any]
type ValidatedArgument = tuple[Any, Callable[[Any], float]]
"""An argument, and the validator of one of its elements."""


@dataclass(frozen=True, eq=False)
class EstimateArray:
    """What a measure gives for an array of levels or amounts.

    An index picks an `Estimate` and a slice another `EstimateArray`, as in NumPy.
    `numpy.asarray` gives the values.

    Attributes
    ----------
    value, se, low, high : ndarray
        Those of `Estimate`, each in the shape of the argument.
    """

    value: FloatArray
    se: FloatArray
    low: FloatArray
    high: FloatArray

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Any:
        picked = [numbers[index] for numbers in vars(self).values()]
        return EstimateArray(*picked) if np.ndim(picked[0]) else Estimate(*picked)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.value, dtype) if copy else np.asarray(self.value, dtype)

    def __str__(self) -> str:
        return "[" + "; ".join(map(str, self)) + "]"


def _validate_elements(raw: Any, validate: Callable[[Any], float]) -> FloatArray:
    if np.ma.is_masked(raw):
        raise InputError("the array has masked entries: drop or fill them first")
    entries = np.asarray(raw, dtype=object)
    return np.array([validate(entry) for entry in entries.flat], float).reshape(entries.shape)


def map_broadcast(
    function: Callable[..., Any], width: int, *arguments: ValidatedArgument
) -> FloatArray:
    """Map `function`, which returns `width` numbers, to an array (width, *broadcast shape)."""
    raw = [_validate_elements(*argument) for argument in arguments]
    try:
        columns = np.broadcast_arrays(*raw)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in raw)
        raise InputError(f"arrays of the shapes {shapes} cannot be broadcast together") from None
    outputs = np.empty((width, columns[0].size))
    with capture_warnings() as diagnostics:
        # In ascending order: the tail sorted for one argument contains that of the next.
        for index in np.argsort(columns[0], axis=None, kind="stable"):
            outputs[:, index] = function(*(float(column.flat[index]) for column in columns))
    emit_warnings(_summarize_diagnostics(diagnostics))
    return outputs.reshape(width, *columns[0].shape)


def _summarize_diagnostics(diagnostics: Sequence[Diagnostic]) -> Iterator[Diagnostic]:
    """Collapse four or more diagnostics of one kind and cell, as a long curve gives hundreds."""
    groups: dict[tuple[str, str | None], list[Diagnostic]] = {}
    for diagnostic in diagnostics:
        groups.setdefault((diagnostic.kind, diagnostic.cell), []).append(diagnostic)
    for (kind, cell), (first, *others) in groups.items():
        if len(others) < 3:
            yield from (first, *others)
        else:
            yield Diagnostic(kind, f"{first} (and {len(others):,} like it)", cell)


def evaluate_measure(measure: Callable[..., Estimate], *arguments: ValidatedArgument) -> Any:
    """Return an `Estimate` for scalars, and an `EstimateArray` if any argument is an array."""
    if not any(is_array(raw) for raw, _ in arguments):
        return measure(*(validate(raw) for raw, validate in arguments))
    return EstimateArray(*map_broadcast(lambda *numbers: astuple(measure(*numbers)), 4, *arguments))


def evaluate_elementwise(function: Callable[[float], float], argument: ValidatedArgument) -> Any:
    """Return a float for a scalar `argument`, and an array for an array."""
    raw, validate = argument
    return map_broadcast(function, 1, argument)[0] if is_array(raw) else function(validate(raw))
