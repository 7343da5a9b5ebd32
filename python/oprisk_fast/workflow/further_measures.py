"""The measures requested in `[measures]`, and the quantiles of the annual maximum loss."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import FloatArray
from .._errors import Unsupported, add_error_context, capture_warnings
from ..capital import Cell, CellResult, Estimate, Result, largest_loss, premium, ruin_probability
from ..modelfile.measure_keys import MeasuresTable, SpectrumTable

PROBABILITY_MEASURES = ("exceedance_probability", "ruin_at_horizon", "ruin_within_horizon")
"""The measures that are probabilities, and have no currency unit."""
_LARGEST_LOSS_LEVELS = (0.5, 0.8, 0.9, 0.95)


@dataclass(frozen=True)
class Measure:
    """`gross` or `net` is None if the measure is defined only on the other basis."""

    measure: str
    arguments: dict[str, Any]
    gross: Estimate | None
    net: Estimate | None


def compute_direct_measures(
    table: MeasuresTable, cells: Sequence[Cell], coupled: bool, seed: int, n_jobs: int | None
) -> dict[str | None, list[Measure]]:
    """Return the premiums by cell name, and the total's ruin probability under the key None.

    Neither needs simulated years, so they are computed first, and an error wastes no simulation.
    """
    measures: dict[str | None, list[Measure]] = {}
    for cell in cells if table.premium else ():
        with add_error_context("measures: premium", cell.name):
            measures[cell.name] = [
                Measure("premium", arguments, Estimate(premium(cell, **arguments)), None)
                for arguments in (entry.model_dump() for entry in table.premium)
            ]
    if table.ruin_probability is not None:
        with add_error_context("measures: ruin_probability"):
            if coupled:
                raise Unsupported(
                    "it follows single losses, so it takes no dependence and no shared policy"
                )
            arguments = table.ruin_probability.model_dump()
            ruin = ruin_probability(cells, **arguments, rng=seed, n_jobs=n_jobs)
        del arguments["paths"]
        insured = any(cell.insurance for cell in cells)
        measures[None] = [
            Measure(f"ruin_{suffix}", arguments, None if insured else estimate, estimate)
            for suffix in ("at_horizon", "within_horizon")
            for estimate in [getattr(ruin, suffix)]
        ]
    return measures


def compute_measures(
    table: MeasuresTable, result: Result | CellResult, levels: Sequence[float]
) -> list[Measure]:
    """Return the measures of the total's annual loss, or of a cell's if `by_cell` is set."""
    if isinstance(result, CellResult) and not table.by_cell:
        return []
    measures = []
    for name, arguments, values in _list_calls(table, levels):
        gross = getattr(result.gross, name)(*values)
        net = gross if result.net is result.gross else getattr(result.net, name)(*values)
        measures.append(Measure(name, arguments, gross, net))
    return measures


def _list_calls(
    table: MeasuresTable, levels: Sequence[float]
) -> Iterator[tuple[str, dict[str, Any], list[Any]]]:
    """Yield a `LossDistribution` method's name, its displayed arguments and its actual ones."""
    if table.std:
        yield "std", {}, []
    for level in levels if table.unexpected_loss else ():
        yield "unexpected_loss", {"level": level}, [level]
    for amount in dict.fromkeys(table.exceedance_probability):
        yield "exceedance_probability", {"amount": amount}, [amount]
    for moment in dict.fromkeys(table.upper_partial_moment):
        yield "upper_partial_moment", moment.model_dump(), [moment.amount, moment.order]
    for spectrum in dict.fromkeys(table.spectral):
        yield "spectral", spectrum.model_dump(exclude_none=True), [_make_spectral_weight(spectrum)]


def _make_spectral_weight(spectrum: SpectrumTable) -> Callable[[FloatArray], FloatArray]:
    if (power := spectrum.proportional_hazard) is not None:
        return lambda u: power * (1 - u) ** (power - 1)
    aversion = spectrum.exponential
    assert aversion is not None
    return lambda u: aversion * np.exp(-aversion * (1 - u)) / -math.expm1(-aversion)


@dataclass(frozen=True)
class LargestAtLevel:
    level: float
    amount: Estimate


@capture_warnings()  # the run has already emitted its cells' warnings
def build_largest_figures(
    result: Result, levels: Sequence[float], seed: int
) -> list[LargestAtLevel]:
    cells, levels = (
        [entry.cell for entry in result.cells.values()],
        sorted({*_LARGEST_LOSS_LEVELS, *levels}),
    )
    amounts = largest_loss(cells, dependence=result.dependence, rng=seed).quantile(levels)
    return list(map(LargestAtLevel, levels, amounts, strict=True))
