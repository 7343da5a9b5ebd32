"""Shared policies where cells are sampled apart, and then coupled through tables.

The total is exact: a slot also holds its year's claims, which are added up and settled. A cell's
own weighted years lack the other cells' claims. Each takes those of a donor: a year of the copula,
drawn given that the cell has nearly the same rank, and read from the same batch's tables.
"""

from bisect import bisect_left
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray
from ..._kernels import coupling
from ..._kernels.settling import add_claim_contributions, add_claims
from ..._kernels.streams import RandomStream
from ..._parallel import CancellationToken, run_tasks
from ..model.copulas import Copula
from ..model.insurance_programme import InsuranceProgramme
from ..model.shared_layer import SharedLayer, divide_by_claims
from .accumulator import BASES, Accumulator, Series
from .policy_years import SettledYears, tally_of
from .simulated_years import Grid, rising_order
from .worker import FOR_DONORS, Years
from .year_tables import Slots

# Donors are drawn at the middles of strata, which are even in this root of the survival chance.
ROOT = 4
_FEWEST_DONORS, _MOST_DONORS, _MOST_STRATA = 96, 4096, 512  # for a cell in a batch


class CoveredYears(NamedTuple):
    """A covered cell's weighted years, of equal batches in turn, while they wait for donors."""

    number: int
    series: Years  # gross, net and paid, before the shared policies
    weights: FloatArray
    claiming: NDArray[np.intp]  # the years that have a claim
    claims: list[FloatArray]  # in those, by layer
    places: FloatArray  # their survival chances' roots
    tables: list[FloatArray]  # claims by layer, batch and slot: from all batches, and its own


def tabulate_covered(
    number: int, series: Years, weights: FloatArray, slots: Slots, offsets: FloatArray
) -> tuple[CoveredYears, FloatArray]:
    """The second is what `tabulate` gives."""
    rows, rising = np.empty((len(offsets), len(slots.chances), 4)), rising_order(series[0])
    numbers, above = np.arange(len(weights), dtype=float), np.empty(len(weights))
    coupling.fill_rank_table(rising, series[0], numbers, weights, slots.edges, offsets, rows, above)
    years = rows[..., 1::2].astype(np.intp)
    rows[..., 1::2] = series[1][years]
    claiming = np.flatnonzero(sum(series[4:], series[3]) > 0)
    survival = np.maximum(above[claiming], 0) / len(weights)
    claims, tables = ([each[at] for each in series[3:]] for at in (claiming, years))
    own = CoveredYears(
        number, series[:3], weights, claiming, claims, survival ** (1 / ROOT), tables
    )
    return own, rows


class ClaimTables(NamedTuple):
    """One batch's claims: for each layer, by its cells and their slots, in pairs."""

    layers: Sequence[SharedLayer]
    tables: list[FloatArray]

    def claims(self, picked: NDArray[np.uint16]) -> list[FloatArray]:
        """By layer: two rows of the years' sums, as in `add_claims`."""
        sums = [np.empty((2, picked.shape[1])) for _ in self.layers]
        for layer, tables, out in zip(self.layers, self.tables, sums, strict=True):
            add_claims(tables, np.array(layer.cells), picked, out)
        return sums

    def settle(
        self,
        picked: NDArray[np.uint16],
        nets: FloatArray,
        key: tuple[int, int],
        block: int,
        piece: int,
    ) -> SettledYears:
        """A piece of a batch's years. Its net totals, of both kinds, take in the policies."""
        # The blocks of a pass use the low bits, and a batch has at most 8 pieces.
        settled = SettledYears.of(self.layers, self.claims(picked), key, block | piece << 5)
        for settlement in settled.settlements:
            nets += settlement.change
        if self.layers:
            np.maximum(nets, 0, out=nets)
        return settled

    def enter(
        self,
        into: Accumulator,
        batch: int,
        pieces: Sequence[SettledYears],
        totals: FloatArray,
        weights: FloatArray,
    ) -> None:
        """`totals` has the rows gross and net, and then their twins."""
        start = 0
        for settled in pieces if self.layers else ():
            span = slice(start, start := start + settled.claims[0].shape[1])
            for row, pair in enumerate((totals[:2, span], totals[2:, span])):
                settled.enter(into, batch, [*pair], row, weights[span], twin=bool(row))
        for policy in (policy for layer in self.layers for policy in layer.policies):
            # The cells' own years give the sums.
            for what in ("paid", "premium"):
                into.tally(tally_of(what, policy), batch, len(weights), 0, 0)

    def add_shares(
        self,
        settled: SettledYears,
        some: slice,
        picked: NDArray[np.uint16],
        bins: NDArray[np.int32],
        weights: FloatArray,
        shares: FloatArray,
        twin: int,
    ) -> None:
        """What the policies add to `coupling.add_shares` of the net loss, in `some` years.
        The next three arguments are of those years alone."""
        for tables, layer, claims, settlement in zip(self.tables, *settled, strict=True):
            scaled = weights * divide_by_claims(settlement.change[twin, some], claims[twin, some])
            add_claim_contributions(
                tables, twin, np.array(layer.cells), picked, bins, scaled, shares
            )


def claim_tables(
    cover: InsuranceProgramme, cells: Mapping[int, CoveredYears], batches: int
) -> list[ClaimTables]:
    left = {number: iter(own.tables) for number, own in cells.items()}
    stacks = [np.stack([next(left[n]) for n in layer.cells], axis=1) for layer in cover.layers]
    return [ClaimTables(cover.layers, [each[b] for each in stacks]) for b in range(batches)]


class Donors(NamedTuple):
    """The years that are drawn given one cell's rank. Arrays are by batch and donor."""

    strata: int
    slots: NDArray[np.uint16]  # the cell's own, which the donors' claims include
    sums: list[FloatArray | None]  # by the cell's layers; None where no other cell claims

    def claims(self, own: CoveredYears, batch: NDArray[np.intp]) -> list[FloatArray]:
        """Each layer's claims from all its cells, in the cell's years that have any. Those are of
        the batches `batch`."""
        if not self.slots.size:
            return own.claims
        each = self.slots.shape[1] // self.strata
        stratum = np.minimum((own.places * self.strata).astype(np.intp), self.strata - 1)
        donor = (batch * self.strata + stratum) * each + own.claiming % each
        drawn = 2 * (batch * own.tables[0].shape[1] + self.slots.take(donor)) + 1
        return [
            claims if sums is None else claims + np.maximum(sums.take(donor) - table.take(drawn), 0)
            for claims, sums, table in zip(own.claims, self.sums, own.tables, strict=True)
        ]


class DonorDraws:
    def __init__(
        self,
        cover: InsuranceProgramme,
        copula: Copula,
        slots: Slots,
        key: tuple[int, int],
        years: int,
    ) -> None:
        """A batch of the total has so many `years`."""
        self.cover, self._copula, self._slots, self.key = cover, copula, slots, key
        self._sharing = sorted({n for each in cover.layers if each.cells[1:] for n in each.cells})
        # Where all cells are alike to the copula, the same years serve each of them.
        self._sets = 1 if copula.exchangeable else len(self._sharing)
        wanted = min(years // (8 * max(self._sets, 1)), 2**17 // max(len(self._sharing), 1))
        wanted = min(max(wanted, _FEWEST_DONORS), _MOST_DONORS)
        self._each = -(-wanted // _MOST_STRATA)
        self._strata = wanted // self._each
        edges = np.linspace(0, 1, self._strata + 1) ** ROOT
        self._given = np.repeat(copula.invert_survival((edges[1:] + edges[:-1]) / 2), self._each)

    def picked(self, block: int) -> NDArray[np.uint16]:
        """Every cell's slots in a batch's donors. A cell's own is drawn too, and never used."""
        cells, slots, size = self._copula.cell_count, self._slots, len(self._given)
        stream = RandomStream(self.key, 0, block, FOR_DONORS)
        starts = size * np.searchsorted(self._sharing[: self._sets], np.arange(cells + 1))
        given = np.tile(self._given, self._sets)
        shift, scale, shocks = self._copula.draw_factors(stream, len(given), starts, given)
        nothing = np.zeros((cells, len(slots.chances), 4)), np.zeros((cells, len(slots.chances)))
        free, places = np.zeros_like(starts), (slots.slot_of, slots.bits, slots.zero)
        return coupling.aggregate_cells(
            stream, shocks, shift, scale, free, given[:0], *places, *nothing
        )[2]

    def years_of(self, cell: int) -> slice:
        """A cell's donors among the `picked` years, from its worst stratum down."""
        size = len(self._given)
        first = size * (bisect_left(self._sharing, cell) % self._sets)
        return slice(first, first + size)

    def __call__(
        self, task: tuple[int, ClaimTables], poll: CancellationToken
    ) -> tuple[dict[int, NDArray[np.uint16]], list[FloatArray]]:
        """For one batch: each cell's slots in its own donors, and each layer's claims in all."""
        block, tables = task
        picked = self.picked(block)
        slots = {cell: picked[cell, self.years_of(cell)].copy() for cell in self._sharing}
        return slots, [sums[1] for sums in tables.claims(picked)]

    def donors(
        self, cells: Iterable[int], tables: Sequence[ClaimTables], block: int, n_jobs: int | None
    ) -> Iterator[Donors]:
        """Of each of these `cells`, in a pass that starts at `block`."""
        batches = list(run_tasks(self, enumerate(tables, block), n_jobs)) if self._sharing else []
        layers = [np.stack(each) for each in zip(*(sums for _, sums in batches), strict=True)]
        for cell in cells:
            if cell not in self._sharing:
                yield Donors(self._strata, np.zeros((0, 0), np.uint16), [])
                continue
            sums = [
                claims[:, self.years_of(cell)] if layer.cells[1:] else None
                for layer, claims in zip(self.cover.layers, layers, strict=True)
                if cell in layer.cells
            ]
            yield Donors(self._strata, np.stack([slots[cell] for slots, _ in batches]), sums)


def _settle_own(
    key: tuple[int, int],
    block: int,
    sizes: FloatArray,
    task: tuple[CoveredYears, Sequence[SharedLayer], Donors, Mapping[Series, Grid]],
    poll: CancellationToken,
) -> Accumulator:
    """A covered cell's own figures, and its parts of its policies' means. Those count for `sizes`,
    the years of the total's batches, since the cells have numbers of years of their own."""
    (own, layers, donors, grids), batches = task, len(sizes)
    # The cells' years are not the same years, so each has defaults of its own.
    key = key[0], key[1] ^ (1 + own.number)
    gross, net, paid = own.series[0], own.series[1].copy(), own.series[2].copy()
    into, years = Accumulator(grids), len(gross) // batches
    batch, weights = own.claiming // years, own.weights[own.claiming]
    settled = SettledYears.of(layers, donors.claims(own, batch), key, block)
    change, recovered = np.zeros((2, len(own.claiming)))
    for claims, layer, sums, settlement in zip(own.claims, *settled, strict=True):
        change += claims * divide_by_claims(settlement.change, sums)
        for policy, amounts, saved in zip(layer.policies, *settlement[1:], strict=True):
            parts = {"paid": claims * divide_by_claims(amounts, sums)}
            if policy.reinstatement_premium:
                parts["premium"] = claims * divide_by_claims(amounts - saved, sums)
            recovered += parts["paid"]
            for what, part in parts.items():
                means = np.bincount(batch, part * weights, batches) / years
                into.tally(tally_of(what, policy), slice(batches), 0, means * sizes, 0)
    net[own.claiming] = np.maximum(net[own.claiming] + change, 0)
    paid[own.claiming] += recovered
    into.enter_batches(own.number, [gross, net, paid], own.weights, batches)
    return into.close(0)


def settle_own_years(
    cells: Mapping[int, CoveredYears],
    tables: Sequence[ClaimTables],
    draws: DonorDraws,
    block: int,
    sizes: Sequence[int],
    grids: Mapping[Series, Grid],
    n_jobs: int | None,
) -> Generator[Accumulator]:
    """Each covered cell's own figures, in a pass that starts at `block`."""
    each = zip(cells.items(), list(draws.donors(cells, tables, block, n_jobs)), strict=True)
    tasks = (
        (
            own,
            draws.cover.get_layers(number),
            donors,
            {key: grids[key] for basis in BASES if (key := (number, basis)) in grids},
        )
        for (number, own), donors in each
    )
    yield from run_tasks(partial(_settle_own, draws.key, block, np.array(sizes)), tasks, n_jobs)
