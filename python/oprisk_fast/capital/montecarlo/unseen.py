"""What a plain run is too short to see.

A sample cannot tell that a mean rests on losses rarer than any it holds: its standard error then
looks fine, and is far too small. The model can tell.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from ...distributions import Severity
from ...distributions.family import take_rows
from ..model.cell import Cell

# Losses count as unseen from the size that the whole run expects only this many to exceed.
_EXPECTED = 3


def unseen_moment(cells: Sequence[Cell], basis: str, years: int, order: int = 1) -> float:
    """About how much of E[L^order] lies in such losses. `basis` is "gross", "net" or "paid"."""
    with np.errstate(all="ignore"):
        return sum(_of_cell(cell, basis, years, order) for cell in cells)


def _exceeded(severity: Severity, chance: float) -> float:
    """The loss that is exceeded with this chance; for a posterior, on average over its draws."""
    each = np.ravel(severity.isf(chance))
    amounts = np.unique(np.quantile(np.minimum(each, 1e300), 1 - np.geomspace(1, 1e-3, 16)))
    return next(
        (float(x) for x in amounts if np.mean(severity.sf(x)) <= chance), float(amounts[-1])
    )


def _of_cell(cell: Cell, basis: str, years: int, order: int) -> float:
    severity, rate = cell._severities, cell._rate
    if rate == 0:
        return 0.0
    if severity._shape:
        severity = take_rows(severity, slice(None, None, 1 + severity._shape[0] // 500))

    @cache
    def start(of_years: float) -> float:
        """Where the unseen losses begin, if only this share of the years counts."""
        losses = years * of_years * rate
        return _exceeded(severity, _EXPECTED / losses) if losses > _EXPECTED else 0.0

    def power(k: int, low: float, high: float) -> float:
        """E[min(X, high)^k − min(X, low)^k]."""
        top, bottom = (np.power(x, k) * severity.sf(x) for x in (high, low))
        within = severity._partial_moment(k, low, high)
        return float(np.mean(within + (top if high < math.inf else 0) - bottom))

    def layer(low: float, high: float, of_years: float = 1.0) -> float:
        """E[Y^order], where Y is the unseen part of a loss from `low` to `high`."""
        low = max(low, start(of_years))
        if not low < high:
            return 0.0
        return sum(
            math.comb(order, k) * np.power(-low, order - k) * power(k, low, high)
            for k in range(1, order + 1)
        )

    # Stretches of a single loss, each with the share that a policy pays, and the chance of that.
    stretches = []
    for policy in cell._all_insurance:
        low, high = policy._loss_interval
        high = min(high, low + policy.annual_deductible + policy._annual_limit)
        stretches.append((low, high, policy._share, policy._pay_probability))
    edges = {0.0, math.inf, *(edge for stretch in stretches for edge in stretch[:2])}
    total = 0.0
    for low, high in itertools.pairwise(sorted(edges)):
        covers = [(part, pays) for begin, end, part, pays in stretches if begin <= low < end]
        paid = min(sum(part * pays for part, pays in covers), 1)
        kept = max(1 - sum(part for part, _ in covers), 0)
        if share := {"gross": 1, "net": kept, "paid": paid}[basis]:
            total += share**order * layer(low, high)
        # The rest reaches the net loss only in the years in which an insurer fails to pay.
        for part, pays in covers if basis == "net" else ():
            if pays < 1 and (more := (kept + part) ** order - kept**order):
                total += (1 - pays) * more * layer(low, high, 1 - pays)
    return rate * total
