"""The Basel standardised approach, for comparison with the modelled capital."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_float, validate_vector
from ..._errors import InputError

# (from, to, marginal coefficient), in euros.
_BUCKETS = ((0.0, 1e9, 0.12), (1e9, 30e9, 0.15), (30e9, math.inf, 0.18))
LOSS_WINDOW_YEARS = 10


@dataclass(frozen=True)
class StandardisedCapital:
    """The standardised figure and its parts, in the unit of the business indicator.

    Attributes
    ----------
    capital : float
        BIC · ILM.
    indicator_component : float
        The business indicator component, BIC.
    loss_component : float
        LC; NaN where no losses were given.
    multiplier : float
        The internal loss multiplier, ILM.
    note : str
        Why the multiplier is held at 1, where it is.
    loss_floor : float or None
        The amount from which a loss counts, where one was set.
    loss_years : float
        How many years of losses LC rests on.
    losses : str
        Which losses those are, in words; empty where there are none.
    """

    capital: float
    indicator_component: float
    loss_component: float
    multiplier: float
    note: str
    loss_floor: float | None = None
    loss_years: float = 0
    losses: str = ""


def describe_losses(floor: float | None, source: str) -> str:
    return f"all losses {source}" if floor is None else f"the losses from {floor:,.12g} up {source}"


def _compute_annual_totals(years: Any, floor: float | None) -> FloatArray:
    """Return annual totals from `years`, which holds either totals or each year's single losses."""
    if floor is None:
        is_nested = isinstance(years, list | tuple) and all(np.ndim(year) == 1 for year in years)
        if not is_nested:
            return validate_vector("annual_losses", years, at_least=0)
    elif not isinstance(years, Collection) or any(np.ndim(year) == 0 for year in years):
        raise InputError(
            "loss_floor applies to single losses, but annual_losses holds yearly totals: "
            "list each year's losses, or leave one of the two out"
        )
    by_year = [
        validate_vector(f"annual_losses[{i}]", year, at_least=0) for i, year in enumerate(years)
    ]
    return np.array([year[year >= (floor or 0)].sum() for year in by_year])


def standardised_capital(
    business_indicator: float,
    annual_losses: ArrayLike | Sequence[ArrayLike] = (),
    *,
    euros_per_unit: float = 1.0,
    use_losses: bool = True,
    loss_floor: float | None = None,
) -> StandardisedCapital:
    """Capital under the Basel standardised approach, BIC · ILM.

    BIC is 12% of the business indicator up to €1bn, 15% of the part up to €30bn and 18% of the
    rest. ILM = ln(e − 1 + (LC/BIC)^0.8), where LC is 15 times the mean annual loss. ILM is 1 for
    an indicator of up to €1bn, and with under five years of losses.

    Parameters
    ----------
    business_indicator : float
        In the same unit as the losses.
    annual_losses : array_like
        The total of each year, oldest first, with 0 for a loss-free year. The last ten count.
        Or a list for each year, of its single losses.
    euros_per_unit : float
        What one unit is worth in euros: 1e6 for amounts in millions of euros.
    use_losses : bool
        False holds the multiplier at 1, as a supervisor may choose to.
    loss_floor : float, optional
        Only losses of at least this amount count, in the unit of the losses. The standard sets it
        at €20,000, or at €100,000 where a supervisor so chooses. It needs the single losses.

    Returns
    -------
    StandardisedCapital
        The capital and its components, with the losses and the multiplier that were used.
    """
    indicator = validate_float("business_indicator", business_indicator, above=0)
    euros = validate_float("euros_per_unit", euros_per_unit, above=0)
    floor = None if loss_floor is None else validate_float("loss_floor", loss_floor, at_least=0)
    losses = _compute_annual_totals(annual_losses, floor)[-LOSS_WINDOW_YEARS:]
    component = sum(
        share * max(min(indicator, high / euros) - low / euros, 0) for low, high, share in _BUCKETS
    )
    loss_component = 15 * float(losses.mean()) if losses.size else math.nan
    multiplier = 1.0
    if not use_losses:
        note = "the multiplier is 1 by choice"
    elif indicator <= _BUCKETS[0][1] / euros:
        note = "the multiplier is 1: the business indicator is at most €1bn"
    elif losses.size < 5:
        note = f"the multiplier is 1: it needs five years of losses, not {losses.size}"
    else:
        note = ""
        multiplier = math.log(math.e - 1 + (loss_component / component) ** 0.8)
    source = describe_losses(
        floor, f"given for the last {losses.size} year" + "s" * (losses.size > 1)
    )
    figures = component * multiplier, component, loss_component, multiplier, note
    return StandardisedCapital(*figures, floor, losses.size, source if losses.size else "")
