"""The coordinates and bounds of a fit's search. They derive from the data, and scale with it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .sample import Sample


@dataclass(frozen=True)
class Axis:
    """A coordinate for one parameter, free of units, in which the likelihood is near quadratic.

    `low` and `high` bound the parameter. With `closed`, `low` is a valid estimate; otherwise it
    approximates a limit of the family.
    """

    value: Callable[[Any], Any]
    position: Callable[[Any], Any]
    low: float
    high: float
    closed: bool = False


def make_linear_axis(low: float, high: float, *, closed: bool = False) -> Axis:
    return Axis(np.asarray, np.asarray, low, high, closed)


def make_log_axis(low: float, high: float) -> Axis:
    return Axis(np.exp, np.log, low, high)


def make_sinh_axis(centre: float, spread: float, half_width: float) -> Axis:
    """Linear near `centre` and logarithmic far off, which straightens the ridge of a truncation."""
    return Axis(
        lambda u: centre + spread * np.sinh(u),
        lambda value: np.arcsinh((value - centre) / spread),
        centre - half_width,
        centre + half_width,
    )


def around(value: float, factor: float = 1e8) -> Axis:
    return make_log_axis(value / factor, value * factor)


def scale_axis(sample: Sample) -> Axis:
    axis = make_sinh_axis(*sample.log_moments, half_width=230)
    return Axis(
        lambda u: np.exp(axis.value(u)),
        lambda value: axis.position(np.log(value)),
        np.exp(axis.low),
        np.exp(axis.high),
    )


class SearchSpace(NamedTuple):
    axes: dict[str, Axis]
    starts: list[dict[str, float]]
