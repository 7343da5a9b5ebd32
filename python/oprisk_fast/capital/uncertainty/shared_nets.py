"""A cell's net loss under each replicate, where other cells' claims use up the same cover.

As in `montecarlo/shared_tables.py`, each of the cell's years takes those claims from a donor.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..model.copulas import Copula
from ..model.insurance_programme import InsuranceProgramme
from ..model.shared_layer import SharedLayer, divide_by_claims
from ..montecarlo.shared_tables import ROOT, DonorDraws
from .cell_years import SortedYears
from .totals import ReplicatedTotal

# The years that wait for donors: of all cells together, and the fewest and most of one.
_WAITING, _FEWEST, _MOST = 2**15, 192, 2048


class SharedNets:
    def __init__(self, cover: InsuranceProgramme, key: tuple[int, int]) -> None:
        self._cover, self._key = cover, key
        sharing = {n for layer in cover.layers if layer.cells[1:] for n in layer.cells}
        count = min(max(_WAITING // max(len(sharing), 1), _FEWEST), _MOST)
        edges = np.linspace(0, 1, count + 1) ** ROOT
        # The survival chances of the years that a cell keeps, and their weights.
        self.middles, self._weights = (edges[1:] + edges[:-1]) / 2, count * np.diff(edges)

    def net(
        self, layers: Sequence[SharedLayer], own: Sequence[FloatArray], sums: Sequence[FloatArray]
    ) -> FloatArray:
        """`own` is a cell's net loss before the `layers`, and its claims on each."""
        net = own[0]
        for layer, claims, whole in zip(layers, own[1:], sums, strict=True):
            change = layer.settle(whole, self._key, 0).change
            net = net + claims * divide_by_claims(change, whole)
        return np.maximum(net, 0) if layers else net

    def curves(
        self,
        waiting: Mapping[int, Sequence[FloatArray]],
        total: ReplicatedTotal,
        copula: Copula,
        tails: FloatArray,
    ) -> Iterator[tuple[int, FloatArray]]:
        """For each cell that waits with its years at the `middles`: its net quantiles by row."""
        if not waiting:
            return
        count = len(self.middles)
        draws = DonorDraws(self._cover, copula, total.slots, self._key, 8 * count)
        picked = draws.picked(0)
        tables = {layer: total.claims(layer) for layer in self._cover.layers if layer.cells[1:]}
        sums: dict[SharedLayer, Any] = {
            layer: sum(table.take(picked[number], axis=0) for number, table in cells.items())
            for layer, cells in tables.items()
        }
        for number, own in waiting.items():
            span = draws.years_of(number)
            donors = span.start + np.arange(count) * (span.stop - span.start) // count
            layers, wholes = self._cover.get_layers(number), list(own[1:])
            for place, layer in enumerate(layers):
                if layer in sums:
                    rest = sums[layer][donors] - tables[layer][number][picked[number, donors]]
                    wholes[place] = wholes[place] + np.maximum(rest, 0).T
            net = self.net(layers, own, wholes)
            yield number, SortedYears.of(net, self._weights).quantiles(tails)
