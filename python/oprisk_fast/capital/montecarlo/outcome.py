"""From what a run has gathered to its result."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..._errors import Diagnostic, capture_warnings, emit_warnings
from ..model.cell import Cell, combine_tail_indices
from ..model.dependence import Dependence
from ..model.insurance_programme import InsuranceProgramme
from ..results.estimate import Estimate, build_symmetric_estimate
from ..results.measures import Label, estimate_if_finite
from ..results.result import CellResult, Result
from .accumulator import TOTAL, Accumulator
from .direct import DirectYears
from .estimators import Estimators, sample_mean
from .policy_outcome import PolicyOutcome
from .reliability import SimulatedLoss, check_unseen
from .tabled import TabledYears
from .unseen import unseen_moment


def _ordinary_losses(years: Any, cell: str | None, basis: str) -> FloatArray:
    return getattr(years.result if cell is None else years.result.cells[cell], basis).losses


class Outcome:
    def __init__(
        self,
        cells: Sequence[Cell],
        cover: InsuranceProgramme,
        years: DirectYears | TabledYears,
        accumulator: Accumulator,
        ordinary_years: Any,
    ) -> None:
        """Weighted years are no sample; `ordinary_years`, if given, has a `result` with one."""
        self._cells, self._years, self._gathered = cover.attach_layers(cells), years, accumulator
        self._given, self._cover, self._ordinary = cells, cover, ordinary_years
        self._indices = [cell._get_tail_indices() for cell in self._cells]
        self.together = years.together(accumulator.years)

    @cached_property
    def total(self) -> tuple[SimulatedLoss, SimulatedLoss]:
        """Gross and net."""
        return self._losses(TOTAL if len(self._cells) > 1 else 0)

    def _members(self, owner: int) -> slice:
        return slice(None) if owner == TOTAL else slice(owner, owner + 1)

    def _label(self, owner: int) -> Label:
        return Label(None if owner == TOTAL else self._cells[owner].name)

    def _index(self, owner: int, place: int) -> float:
        return combine_tail_indices(
            [indices[place] for indices in self._indices[self._members(owner)]]
        )

    def _unseen(self, owner: int, basis: str) -> Callable[..., float] | None:
        if self._years.weighted:
            return None
        cells = self._cells[self._members(owner)]
        return partial(unseen_moment, cells, basis, self._gathered.years)

    def _losses(self, owner: int) -> tuple[SimulatedLoss, SimulatedLoss]:
        def loss(basis: str, label: Label, index: float) -> SimulatedLoss:
            kind = {"batched": self._years.batched, "weighted": self._years.weighted}
            twin = self._gathered.parts.get(((owner, basis), True))
            return SimulatedLoss(
                label,
                index,
                tuple(self._gathered.parts[(owner, basis), False]),
                **kind,
                twin=Estimators(label, index, tuple(twin), **kind) if twin else None,
                table_error=sum(each.error for each in self._years.samplers[self._members(owner)]),
                stepped=isinstance(self._years, TabledYears) and self._years.stepped,
                unseen=self._unseen(owner, basis),
                failing=failing if basis == "net" else 0.0,
                together=self.together if owner == TOTAL else math.inf,
                sample=self._ordinary
                and partial(_ordinary_losses, self._ordinary, label.cell, basis),
            )

        label = self._label(owner)
        cover = [each for cell in self._cells[self._members(owner)] for each in cell._all_insurance]
        failing = max((1 - each._pay_probability for each in cover), default=0.0)
        gross = loss("gross", label, self._index(owner, 0))
        return gross, loss("net", label.net, self._index(owner, 1)) if cover else gross

    def _recovery(self, owner: int) -> Estimate:
        kept, label, index = self._gathered.recoveries, self._label(owner), self._index(owner, 2)
        if owner in kept:
            years, sums, squares = kept[owner][:, kept[owner][0] > 0]
        elif owner == TOTAL and (cells := [x for n, x in kept.items() if isinstance(n, int)]):
            # Cells that were sampled apart have their own numbers of years.
            sums = sum(each[1, each[0] > 0] / each[0, each[0] > 0] for each in cells)
            years = squares = np.ones_like(sums)
        else:
            return build_symmetric_estimate(0, 0)
        mean = sample_mean(years, sums, None if self._years.batched else squares)
        # Only a mean that a few years carry can be far off, and the check takes time.
        unseen = None if mean.se < 0.1 * mean.value or index <= 2 else self._unseen(owner, "paid")
        if unseen is not None:
            check_unseen(label, "expected recovery", unseen(), mean)
        return estimate_if_finite(
            label, "expected recovery", index, index, lambda: mean, sampled=True
        )

    def result(
        self,
        method: str,
        relief_cap: float,
        dependence: Dependence | None,
        warnings: list[Diagnostic],
    ) -> Result:
        alone = len(self._cells) == 1
        with capture_warnings() as notes:
            results = {
                cell.name: CellResult(
                    cell, *(self.total if alone else self._losses(owner)), self._recovery(owner)
                )
                for owner, cell in enumerate(self._given)
            }
            recovery = self._recovery(0 if alone else TOTAL)
            shared = PolicyOutcome(
                self._given, self._cover, self._years, self._gathered, self._ordinary, self.total[1]
            )
            policies = {each.name: shared.result(each, relief_cap) for each in self._cover.policies}
        emit_warnings(notes)
        doubts = (note for cell in self._cells for note in cell._list_diagnostics())
        return Result(
            gross=self.total[0],
            net=self.total[1],
            expected_recovery=recovery,
            cells=results,
            policies=policies,
            method=method,
            years=self._gathered.years,
            relief_cap=relief_cap,
            dependence=dependence,
            warnings=(*warnings, *doubts, *notes),
            _tail_means={basis: kept.tail_means for basis, kept in self._gathered.shares.items()},
        )
