"""What a task, and then the whole run, has gathered."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from .allocation import TailShares
from .schedule import BATCHES
from .simulated_years import Bins, Grid, Points, merged

TOTAL = -1
BASES = ("gross", "net")

# A cell's number or TOTAL, and one of the BASES; or see `policy_years.series_of`.
type Series = tuple[int, str]


class Accumulator:
    """Series that have a grid are kept in bins, and the others year by year.

    Cells are coupled across all batches at once, which leaves the batches alike. A series then has
    a twin, coupled within each batch: a little biased, but with the spread that its errors need.
    """

    def __init__(self, grids: Mapping[Series, Grid]) -> None:
        self.years = 0
        # By series, and whether it is the twin.
        self.parts: dict[tuple[Series, bool], list[Any]] = defaultdict(list)
        # By cell: each batch's years, its sum of recoveries, and that of their squares.
        # The shared policies' sums go by the names of `policy_years.tally_of`.
        self.recoveries: dict[int | str, FloatArray] = {}
        self.shares: dict[str, TailShares] = {}
        self._grids = grids
        self._binners: dict[tuple[Series, bool, int], list[Any]] = {}

    def enter(
        self,
        owner: int,
        batch: int,
        series: list[FloatArray],
        weights: FloatArray | None = None,
        *,
        years: int | None = None,
        kept: NDArray[np.uint64] | None = None,
        twin: bool = False,
    ) -> None:
        """Take in gross losses and, where there is insurance, net losses."""
        for basis, values in zip(BASES, series, strict=False):
            points = Points(batch, years or len(values), values, weights, kept=kept)
            self.keep((owner, basis), twin, points)

    def enter_batches(
        self, owner: int, series: list[FloatArray], weights: FloatArray, batches: int
    ) -> None:
        """The same with recoveries, for the weighted years of equal batches in turn."""
        years, by_batch = len(weights) // batches, list(weights.reshape(batches, -1))
        for basis, values in zip(BASES, series, strict=False):
            rows = values.reshape(batches, -1)
            self.parts[(owner, basis), False] += map(
                Points, range(batches), repeat(years), rows, by_batch
            )
        for paid in series[2:]:
            self.enter_recoveries(owner, 0, years, paid.reshape(batches, -1), weights)
        self.summarise(self._grids)

    def keep(self, series: Series, twin: bool, points: Points) -> None:
        if series not in self._grids:
            self.parts[series, twin].append(points)
            return
        if (key := (series, twin, points.batch)) not in self._binners:
            self._binners[key] = [0, self._grids[series].binner()]
        self._binners[key][0] += points.years
        self._binners[key][1].add(points.values, points.weights)

    def enter_recoveries(
        self, owner: int | str, batch: int, years: int, paid: FloatArray, weights: FloatArray | None
    ) -> None:
        """`paid` has a row for each batch from `batch` on, of so many `years` each."""
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = paid if weights is None else paid * weights.reshape(paid.shape)
            sums = weighted.sum(axis=1), (weighted * paid).sum(axis=1)
            self.tally(owner, slice(batch, batch + len(paid)), years, *sums)

    def tally(self, owner: int | str, batch: int | slice, *sums: Any) -> None:
        """Add to the years, the sum and the sum of squares of a batch, or of several."""
        rows = self.recoveries.setdefault(owner, np.zeros((3, BATCHES)))
        for row, more in zip(rows, sums, strict=True):
            row[batch] += more

    def enter_shares(self, basis: str, shares: TailShares) -> None:
        self.shares[basis] = self.shares[basis] + shares if basis in self.shares else shares

    def close(self, years: int) -> Accumulator:
        """End a task of `years` years, and leave only what can be sent to another process."""
        self.years += years
        for (series, twin, batch), (count, binner) in self._binners.items():
            bins = Bins(batch, count, self._grids[series], *binner.export())
            self.parts[series, twin].append(bins)
        self._binners, self._grids = {}, {}
        return self

    def summarise(self, grids: Mapping[Series, Grid]) -> None:
        """Put into bins the years of any series that has gained a grid."""
        self._grids = grids
        for (series, twin), parts in self.parts.items():
            while series in grids and parts and isinstance(parts[0], Points):
                self.keep(series, twin, parts.pop(0))
        self.close(0)

    def absorb(self, task: Accumulator) -> None:
        self.years += task.years
        for key, parts in task.parts.items():
            own = self.parts[key]
            known = len(own) if isinstance(parts[0], Bins) else 0
            for part in (part for part in parts[:known] if part.batch < known):
                own[part.batch] = merged([own[part.batch], part])
            own += [part for part in parts if part.batch >= known] if known else parts
        for owner, sums in task.recoveries.items():
            self.recoveries[owner] = self.recoveries.get(owner, 0) + sums
        for basis, shares in task.shares.items():
            self.enter_shares(basis, shares)
