"""A cell made ready for the kernels, whole or split, and what its years cost."""

from dataclasses import dataclass

import numpy as np

from ..._errors import Unsupported
from ..._kernels.compiled_cell import CompiledCell
from ..._kernels.small_sums import TABLE_KNOTS, TABLE_MAX_LOG_ODDS
from ...distributions import CountTable, Poisson
from ..model.cell import Cell
from .splitting import Split, split_of

# A table takes about as long to make as this many losses take to draw.
_LOSSES_TO_A_TABLE = 600_000


@dataclass(frozen=True)
class CellSampler:
    kernel: CompiledCell
    rate: float  # of the losses that are drawn singly
    # About how many nanoseconds a year takes. Only their ratios matter.
    plain_cost: float
    tail_cost: float
    split: Split | None = None
    largest_share: float = 1.0  # of the bad years, those that a large loss makes
    refusal: str | None = None  # why a split that would pay was not made

    @property
    def error(self) -> float:
        return self.split.error if self.split else 0.0


def repays_a_table(cell: Cell, years: float) -> bool:
    # A count that is itself a table takes a dozen of them, each a sum over its entries.
    entries = _entries(cell)
    return years * cell._rate > _LOSSES_TO_A_TABLE * (20 + entries / 4 if entries else 1)


def _entries(cell: Cell) -> int:
    law = cell._frequencies._canonical
    return len(law.counts) if isinstance(law, CountTable) else 0


def kernel_of(cell: Cell, split: Split | None) -> CompiledCell:
    if split is None:
        return cell._compile()
    # Where nothing is large, no loss is drawn, and any recipe will do.
    share = split.large_share * (split.large_share > 1e-100)
    low = np.nextafter(split.amount, np.inf) * (share > 0)
    return cell._compile(share, low, split.tables, split.companions)


def sampler_of(cell: Cell, level: float, years: float, large_rate: float = 0) -> CellSampler:
    """The cell is split if so many `years` repay the table. `large_rate` is for `split_of`."""
    split, refusal = None, None
    try:
        split = split_of(cell, None, large_rate) if repays_a_table(cell, years) else None
    except Unsupported as cause:
        refusal = str(cause)
    kernel = kernel_of(cell, split)
    rate = cell._rate * (1 if split is None else split.large_share)
    dealt = isinstance(cell.frequency, Poisson) and rate < 16 and not cell.predictive
    each_year = 3 + 6 * (split is not None) + 4 * len(cell._all_insurance) + 30 * cell.predictive
    plain = each_year + (0 if dealt else 8) + rate * (20 if kernel.slow else 3)
    tail = each_year + (35 if dealt else 100) + rate * (1500 if kernel.slow else 6)
    if entries := _entries(cell):
        tail += 10 * (entries if split is None else len(split.tables) + 10)
    if split is None:
        return CellSampler(kernel, rate, plain, tail, refusal=refusal)
    share = _largest_share(cell, split, 1 - level)
    return CellSampler(kernel, rate, plain, tail, split, share)


def _largest_share(cell: Cell, split: Split, tail: float) -> float:
    """By how far each part alone rises above an ordinary year, with the chance `tail`."""
    # Insurance takes the large losses away, so the net year may be made the other way.
    least = 0.35 if cell._all_insurance else 0.15
    if cell._rate * split.large_share <= tail:
        return least
    log_odds = np.linspace(-TABLE_MAX_LOG_ODDS, TABLE_MAX_LOG_ODDS, TABLE_KNOTS)
    middle, high = np.interp([0, -np.log(tail)], log_odds, split.tables[0, :-1])
    ratio = (high - middle) / cell._severities.isf(tail / cell._rate)
    return float(np.clip(1 / (1 + ratio**3), least, 1 - least))
