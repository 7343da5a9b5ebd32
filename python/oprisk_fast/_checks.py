"""Argument validation for the Python API. The kernels assume validated input."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError, warn
from ._memory import available_memory

type FloatArray = NDArray[np.float64]


def is_array(value: Any) -> bool:
    """Whether `value` has a dimension, as lists of unequal lengths do too."""
    try:
        return np.ndim(value) > 0
    except ValueError:
        return True


def validate_float(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    infinite: bool = False,
) -> float:
    """`value` as a float within the given bounds; finite unless `infinite` is set."""
    if isinstance(value, bool | np.bool_ | str | bytes) or is_array(value):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except TypeError, ValueError, OverflowError:
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise InputError(f"{name} must be a finite number, not {number}")
    bounds = [
        ("above", above, above is None or number > above),
        ("at least", at_least, at_least is None or number >= at_least),
        ("below", below, below is None or number < below),
        ("at most", at_most, at_most is None or number <= at_most),
    ]
    if not all(satisfied for _, _, satisfied in bounds):
        rule = " and ".join(f"{word} {x:,.12g}" for word, x, _ in bounds if x is not None)
        raise InputError(f"{name} must be {rule}, not {number:,.12g}")
    return number


def validate_integer(
    name: str, value: Any, *, at_least: int = 0, at_most: int | None = None
) -> int:
    """`value` as an int within the given bounds. An integral float such as 1e6 is accepted."""
    number = validate_float(name, value, at_least=at_least, at_most=at_most)
    if number != int(number):
        raise InputError(f"{name} must be a whole number, not {number!r}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def validate_level(value: Any, name: str = "level") -> float:
    """A probability level strictly between 0 and 1."""
    number = validate_float(name, value)
    if not 0 < number < 1:
        hint = f" (for {number:g}% write {number / 100:g})" if 50 <= number < 100 else ""
        raise InputError(f"{name} must lie strictly between 0 and 1, not {number:.12g}{hint}")
    return number


def validate_vector(name: str, values: Any, *, at_least: float | None = None) -> FloatArray:
    """A list or a NumPy, pandas or polars column as a new array of finite floats."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries: drop or fill them first")
    try:
        raw_array = np.asarray(values)
        # NumPy would turn each of these into numbers, such as a date into nanoseconds.
        kinds = {"M": "dates", "m": "time spans", "b": "true and false", "c": "complex numbers"}
        if raw_array.dtype.kind in kinds:
            raise TypeError(f"these are {kinds[raw_array.dtype.kind]}")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers: {error}") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = np.ascontiguousarray(array[:, 0])
    if array.ndim != 1:
        raise InputError(f"{name} must be one column of numbers, not of shape {array.shape}")
    invalid = ~np.isfinite(array)
    if at_least is not None:
        invalid |= array < at_least
    if invalid.any():
        index = int(invalid.argmax())
        rule = "finite" if at_least is None else f"finite and at least {at_least:g}"
        raise InputError(f"{name}[{index}] is {array[index]:g}; every value must be {rule}")
    return array


def validate_counts(counts: Any, name: str = "counts") -> FloatArray:
    """One count or a column of them, as non-negative integral floats."""
    values = validate_vector(name, [counts] if np.isscalar(counts) else counts, at_least=0)
    for index in np.flatnonzero(values % 1)[:1]:
        raise InputError(
            f"{name}[{index}] is {values[index]}; a count is a whole number, not an amount"
        )
    return values


def validate_period_lengths(years: Any, size: int) -> FloatArray:
    """The period in years of each of `size` counts. `years` is None, a total, or one per count."""
    if years is None:
        return np.ones(size)
    if not size:
        raise InputError("counts is empty: for no losses at all, pass [0]")
    if not is_array(years):
        return np.full(size, validate_float("years", years, above=0) / size)
    lengths = validate_vector("years", years, at_least=1e-9)
    if lengths.size > 1 and (np.abs(np.diff(lengths)) == 1).all() and lengths.min() >= 1900:
        raise InputError(
            f"years lists calendar years, from {lengths.min():g}, but it takes the length of "
            "each count's period: leave it out for yearly counts"
        )
    # Non-consecutive values could be exposures in firm-years, so this is only a warning.
    if np.unique(lengths).size == lengths.size > 1 and np.isin(lengths, range(1900, 2100)).all():
        warn("likely-slip", "years looks like calendar years, but is taken as lengths of periods")
    if lengths.size != size:
        raise InputError(f"years has {lengths.size} periods, for {size} counts")
    return lengths


def suggest_match(word: str, choices: Iterable[str]) -> str:
    """A phrase that names the closest of the `choices`, or else lists them."""
    words = list(choices)
    # Matching is quadratic in the lengths, so only the first 100 characters are compared.
    by_lower = {candidate.lower()[:100]: candidate for candidate in words}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower, n=1)
    if nearest:
        return f"did you mean {by_lower[nearest[0]]!r}?"
    return "choose from " + ", ".join(map(repr, words[:50])) + ", …" * (len(words) > 50)


def validate_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """`value`, if it is one of the `choices`."""
    words = list(choices)
    if not isinstance(value, str) or value not in words:
        raise InputError(f"unknown {name} {value!r}: {suggest_match(str(value), words)}")
    return value


def check_memory(description: str, size: float) -> None:
    """Raise InputError if `size` bytes exceed the available memory."""
    # Looking up the limits takes longer than filling a small array.
    if size > 2**24 and size > (memory := available_memory()):
        raise InputError(
            f"{description} would take {size / 2**30:,.2f} GiB; the limit is "
            f"{memory / 2**30:,.2f} GiB (half of this process's memory limit, or what is free)",
            kind="too-large",
        )
