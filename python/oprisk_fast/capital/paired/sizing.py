"""How many paired years a model needs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from ..._checks import validate_integer
from ..._errors import InputError
from ..model.cell import Cell
from ..model.insurance import Policy
from .paired_years import YEARS, PairedYears, most_years
from .scaling import scaled

_MOST_YEARS, _MOST_CELL_YEARS = 2**20, 2**24
# The relative standard error wanted in the effect of so small a change in every frequency.
_AIM, _FACTOR = 0.025, 0.98
# The bad years of more cells are the copula's to find, which it does for any tails.
_FEW_CELLS = 8


def checked_years(years: Any) -> int | None:
    """Those that a user asks for."""
    return None if years is None else validate_integer("years", years, at_least=4096, at_most=10**7)


def affordable(cells: Sequence[Cell], lists: Sequence[Sequence[Policy]]) -> int:
    """The most years that are taken unasked, where these `lists` of policies are settled."""
    return min(_MOST_YEARS, most_years(cells, lists), max(_MOST_CELL_YEARS // len(cells), YEARS))


def enough_years(make: Callable[[int], PairedYears], least: int, most: int) -> PairedYears:
    """What `make` gives for the `least` years, or for up to `most` if those are too few.

    Tail sampling favours large losses. Where a bad year is rather one of many losses, few of the
    years lie near the VaR.
    """
    paired = make(least)
    if len(paired.cells) > _FEW_CELLS:
        return paired
    with suppress(InputError):  # not every count can be thinned
        fewer = {cell.name: scaled(cell, _FACTOR) for cell in paired.cells}
        probe = paired.shift(fewer, None).gross
        wanted = paired.years * (probe.se / (_AIM * probe.value)) ** 2 if probe.value else 0
        if min(wanted, most) > 1.5 * paired.years:
            return make(int(min(wanted, most)))
    return paired
