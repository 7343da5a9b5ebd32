"""Settles the shared policies of simulated years, and keeps what their results need."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from ..._kernels.binning import sum_above
from ..model.insurance import Policy
from ..model.insurance_programme import InsuranceProgramme
from ..model.shared_layer import Settlement, SharedLayer, divide_by_claims
from .accumulator import BASES, TOTAL, Accumulator, Series
from .simulated_years import Grid, Points, bin_bits


def series_of(what: str, policy: Policy | None = None) -> Series:
    """A policy's series are "paid", and "without": the net total if it were cancelled. Its relief
    needs the "gross" and "net" totals by batch too, which the run's own series may not be."""
    return TOTAL, f"{what} by batch" if policy is None else tally_of(what, policy)


def tally_of(what: str, policy: Policy, twin: bool = False) -> str:
    """The key of "paid", "premium", "attached" or "exhausted" in `Accumulator.recoveries`."""
    return f"{'twin ' * twin}{what}: {policy.name}"


def policy_grids(
    cover: InsuranceProgramme, origins: Sequence[float], weighted: bool
) -> dict[Series, Grid]:
    """`origins` are those of the gross and the net total."""
    if not cover.policies:
        return {}
    bits = bin_bits(len(cover.policies), True)
    starts = {series_of(basis): origin for basis, origin in zip(BASES, origins, strict=True)}
    for policy in cover.policies:
        starts |= {series_of("paid", policy): 0.0, series_of("without", policy): origins[1]}
    return {series: Grid(bits, origin, weighted) for series, origin in starts.items()}


class SettledYears(NamedTuple):
    """For some years: each layer's claims from all its cells, and their settlement."""

    layers: Sequence[SharedLayer]
    claims: Sequence[FloatArray]
    settlements: Sequence[Settlement]

    @classmethod
    def of(
        cls,
        layers: Sequence[SharedLayer],
        claims: Sequence[FloatArray],
        key: tuple[int, int],
        block: int,
    ) -> SettledYears:
        pairs = zip(layers, claims, strict=True)
        return cls(layers, claims, [layer.settle(sums, key, block) for layer, sums in pairs])

    def by_policy(self) -> Iterator[tuple[Policy, FloatArray, FloatArray, FloatArray]]:
        """Each policy with its claims, what it pays, and that less its reinstatement premium."""
        for layer, claims, (_, paid, saved) in zip(*self, strict=True):
            for policy, *amounts in zip(layer.policies, paid, saved, strict=True):
                yield policy, claims, amounts[0], amounts[1]

    def enter(
        self,
        into: Accumulator,
        batch: int,
        totals: Sequence[FloatArray],
        at: int | slice,
        weights: FloatArray | None = None,
        *,
        twin: bool = False,
        years: int | None = None,
        kept: NDArray[np.uint64] | None = None,
    ) -> None:
        """Take in the row or the years `at`, whose gross and net `totals` are given."""
        size = years or len(totals[0])

        def keep(series: Series, values: FloatArray) -> None:
            into.keep(series, twin, Points(batch, size, values, weights, kept=kept))

        for basis, values in zip(BASES, totals, strict=False):
            keep(series_of(basis), values)
        for policy, claims, paid, saved in self.by_policy():
            keep(series_of("paid", policy), paid[at])
            keep(series_of("without", policy), np.maximum(totals[1] + saved[at], 0))
            for what, edge in zip(("attached", "exhausted"), policy._trigger_points, strict=True):
                weight = _weight_above(claims[at], weights, edge)
                into.tally(tally_of(what, policy, twin), batch, size, weight, weight)

    def enter_means(
        self, into: Accumulator, batch: int, at: slice, years: int, weights: FloatArray | None
    ) -> None:
        for policy, _, paid, saved in self.by_policy():
            into.enter_recoveries(tally_of("paid", policy), batch, years, paid[None, at], weights)
            if policy.reinstatement_premium:
                premiums = paid[None, at] - saved[None, at]
                into.enter_recoveries(tally_of("premium", policy), batch, years, premiums, weights)


def _weight_above(claims: FloatArray, weights: FloatArray | None, edge: float) -> float:
    if weights is None:
        return float(np.count_nonzero(claims > edge))
    return float(sum_above([Points(0, 0, claims, weights)], edge, 1)[0, 0])


def settle_cells(
    layers: Sequence[SharedLayer],
    cells: Sequence[list[FloatArray]],
    key: tuple[int, int],
    block: int,
) -> SettledYears:
    """For the same years of all cells. In each cell's series, the net loss and the recovery get
    their parts of the shared policies, and the claims are taken out."""
    own = [[cells[number].pop(3) for number in layer.cells] for layer in layers]
    settled = SettledYears.of(layers, [sum(each[1:], each[0]) for each in own], key, block)
    for layer, sums, settlement, each in zip(*settled, own, strict=True):
        change = divide_by_claims(settlement.change, sums)
        paid = divide_by_claims(sum(settlement.paid[1:], settlement.paid[0]), sums)
        for number, claims in zip(layer.cells, each, strict=True):
            cells[number][1] += claims * change
            cells[number][2] += claims * paid
    for number in {number for layer in layers for number in layer.cells}:
        np.maximum(cells[number][1], 0, out=cells[number][1])
    return settled
