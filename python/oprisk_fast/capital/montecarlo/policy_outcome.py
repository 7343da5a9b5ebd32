"""From what a run has gathered to the results of its shared policies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..model.cell import Cell, combine_tail_indices
from ..model.insurance import Policy
from ..model.insurance_programme import InsuranceProgramme, with_layers
from ..model.shared_layer import SharedLayer
from ..results.estimate import Z95, Estimate, build_symmetric_estimate
from ..results.insurance_results import PolicyLabel, PolicyResult
from ..results.measures import Label, LossDistribution, estimate_if_finite
from .accumulator import Accumulator, Series
from .direct import DirectYears
from .estimators import Estimators, sample_mean
from .policy_years import series_of, tally_of
from .reliability import SimulatedLoss, check_unseen
from .relief import HalvedLoss, SimulatedRelief
from .tabled import TabledYears
from .unseen import unseen_moment

_HEAVIEST_YEAR = 8  # the most that a year of tail sampling weighs


def _ordinary_recoveries(years: Any, name: str) -> FloatArray:
    return years.result.policies[name].recovery.losses  # type: ignore[no-any-return]


@dataclass
class PolicyOutcome:
    cells: Sequence[Cell]
    cover: InsuranceProgramme
    years: DirectYears | TabledYears
    gathered: Accumulator
    ordinary: Any  # as in `Outcome`
    net: LossDistribution

    def _parts(self, series: Series, label: Label, index: float) -> tuple[Any, dict[str, Any]]:
        """The arguments of `TwinnedEstimators`."""
        kind: Any = {"batched": self.years.batched, "weighted": self.years.weighted}
        twins = self.gathered.parts.get((series, True))
        twin = Estimators(label, index, tuple(twins), **kind) if twins else None
        return (label, index, tuple(self.gathered.parts[series, False])), kind | {"twin": twin}

    def _halved(self, series: Series) -> HalvedLoss:
        parts, kind = self._parts(series, Label(None), math.inf)
        return HalvedLoss(*parts, **kind, table_error=0)

    @cached_property
    def _totals(self) -> tuple[HalvedLoss, HalvedLoss]:
        return self._halved(series_of("gross")), self._halved(series_of("net"))

    def _mean(self, tally: str) -> Estimate:
        if (sums := self.gathered.recoveries.get(tally)) is None:
            return build_symmetric_estimate(0, 0)
        years, totals, squares = sums[:, sums[0] > 0]
        return sample_mean(years, totals, None if self.years.batched else squares)

    def _chance(self, what: str, policy: Policy) -> Estimate:
        """With the interval of Clopper and Pearson, for as many independent years as would give the
        same error. It holds for a chance that few years show, or none."""
        own, twin = self._mean(tally_of(what, policy)), tally_of(what, policy, True)
        error = self._mean(twin) if twin in self.gathered.recoveries else own
        chance, years = min(own.value, 1), float(self.gathered.years)
        if self.years.batched and error.se > 0 and 0 < chance < 1:
            years = chance * (1 - chance) * (Z95 / (error.high - error.value)) ** 2
        elif self.years.weighted:
            years /= _HEAVIEST_YEAR
        hits, misses = years * chance, years * (1 - chance)
        low = special.betaincinv(hits, misses + 1, 0.025) if hits > 0 else 0
        high = special.betaincinv(hits + 1, misses, 0.975) if misses > 0 else 1
        return Estimate(chance, error.se, float(low), float(high))

    def result(self, policy: Policy, relief_cap: float) -> PolicyResult:
        numbers, label = self.cover.get_cell_indices(policy), PolicyLabel(None, policy.name)
        layer = (SharedLayer(numbers, (policy,)),)
        alone = [with_layers(replace(self.cells[n], insurance=()), layer) for n in numbers]
        index = combine_tail_indices([cell._get_tail_indices()[2] for cell in alone])
        unseen = None
        if not self.years.weighted:
            unseen = partial(unseen_moment, alone, "paid", self.gathered.years)
        paid = self._mean(tally_of("paid", policy))
        if unseen is not None and not paid.se < 0.1 * paid.value and index > 2:
            check_unseen(label, "expected recovery", unseen(), paid)
        premium = self._mean(tally_of("premium", policy))
        parts, kind = self._parts(series_of("paid", policy), label, index)
        # Only a layer from the ground up takes the tables of small sums.
        error = sum(self.years.samplers[n].error for n in numbers) * (policy.deductible == 0)
        limited = math.isfinite(policy._annual_limit)
        return PolicyResult(
            policy=policy,
            cells=tuple(cell.name for cell in alone),
            recovery=SimulatedLoss(
                *parts,
                **kind,
                table_error=error,
                unseen=unseen,
                together=self.years.together(self.gathered.years) if numbers[1:] else math.inf,
                sample=self.ordinary and partial(_ordinary_recoveries, self.ordinary, policy.name),
            ),
            expected_recovery=estimate_if_finite(
                label, "expected recovery", index, index, lambda: paid, True
            ),
            expected_reinstatement_premium=replace(premium, low=np.maximum(premium.low, 0)),
            attach_probability=self._chance("attached", policy),
            exhaust_probability=self._chance("exhausted", policy)
            if limited
            else build_symmetric_estimate(0, 0),
            _relief_cap=relief_cap,
            _relief=SimulatedRelief(
                *self._totals, self._halved(series_of("without", policy)), self.net
            ),
        )
