"""Runs that draw every cell in every year: plain and hybrid ones, and one cell's tail sampling."""

import itertools
import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._checks import check_memory
from ..._parallel import run_tasks
from ..model.copulas import Copula
from ..model.insurance_programme import InsuranceProgramme
from .accumulator import BASES, TOTAL, Accumulator, Series
from .cell_sampler import CellSampler
from .importance_sampling import Tilt
from .policy_years import policy_grids, settle_cells
from .schedule import STORED_CELL_YEARS, STORED_YEARS, YearBlock, YearSchedule
from .simulated_years import Grid, bin_bits
from .worker import Worker, total_of

# Trial years have a key of their own, so what they decide depends on the model and not the seed.
TRIAL_KEY = (0, 0)


class DirectYears:
    def __init__(
        self,
        samplers: Sequence[CellSampler],
        key: tuple[int, int],
        cover: InsuranceProgramme,
        *,
        copula: tuple[str, Copula] | None = None,
        predictive: bool = False,
        tilt: Tilt | None = None,
    ) -> None:
        self.samplers, self._cover = samplers, cover
        self.weighted = tilt is not None
        self.batched = self.weighted or predictive
        name, coupling = copula or (None, None)
        rate = sum(sampler.rate for sampler in samplers)
        cost = sum(each.tail_cost if tilt else each.plain_cost for each in samplers)
        self._schedule = YearSchedule(len(samplers), rate, cost, name, self.batched)
        kernels = tuple(sampler.kernel for sampler in samplers)
        sparse = rate < 1 and not any(sampler.split for sampler in samplers)
        self._worker = Worker(kernels, key, tilt, coupling, self.batched, sparse, cover.layers)

    def first_round(self, tolerance: float) -> float:
        """The years to begin with, if more than the least. Too few would be coupled too few."""
        return 0 if self._schedule.copula is None else 2**20

    def together(self, years: int) -> float:
        """How many years a copula couples at a time; infinite if that is all of them, or none."""
        if self._schedule.copula is None:
            return math.inf
        first = sum(block.years for block in next(self._schedule.tasks(years, 0, False)))
        return first if first < years else math.inf

    @cached_property
    def _origins(self) -> dict[Series, float]:
        cells = replace(self._worker, key=TRIAL_KEY).years(YearBlock(0, self._trial, 0, 1), None)
        settle_cells(self._cover.layers, cells, TRIAL_KEY, 0)
        owners = [*enumerate(cells), (TOTAL, total_of(cells))][: None if len(cells) > 1 else 1]
        return {
            (owner, basis): float(np.nan_to_num(losses, posinf=0).min())
            for owner, series in owners
            for basis, losses in zip(BASES, series, strict=False)
        }

    @property
    def _trial(self) -> int:
        return int(np.clip(1e6 / (1 + self._schedule.rate), 1, 16))

    def grids(self, years: int) -> dict[Series, Grid]:
        """The bins of each series that a run of so many years does not keep year by year."""
        count = len(self.samplers)
        cells_binned = count * years > STORED_CELL_YEARS
        grids = {}
        if years > STORED_YEARS or 2 * len(self._cover.policies) * years > STORED_CELL_YEARS:
            whole = TOTAL if count > 1 else 0
            origins = [self._origins.get((whole, basis), 0) for basis in BASES]
            grids = policy_grids(self._cover, origins, self.weighted)
        if years <= STORED_YEARS and not cells_binned:
            return grids
        return grids | {
            (owner, basis): Grid(
                bin_bits(1 if owner == TOTAL else count, self.batched), origin, self.weighted
            )
            for (owner, basis), origin in self._origins.items()
            if years > STORED_YEARS or owner != TOTAL
        }

    def steps(
        self,
        years: int,
        round_number: int,
        grids: Mapping[Series, Grid],
        skip: int,
        n_jobs: int | None,
        allocating: bool,
    ) -> Generator[Accumulator]:
        """The answers to a round's tasks, but for the first `skip`."""
        count, schedule = len(self.samplers), self._schedule
        worker, at_once = replace(self._worker, grids=grids), min(years, schedule.block_years)
        if count > 1:
            bits = min(bin_bits(count, self.batched), 10)
            totals = ((b, x) for (owner, b), x in self._origins.items() if owner == TOTAL)
            share_grids = {b: Grid(bits, x) for b, x in totals}
            worker = replace(worker, share_grids=share_grids, allocating=allocating)
        layers = self._cover.layers
        size = 32 * (count + len(self._cover.policies)) + 8 * sum(len(x.cells) for x in layers)
        if schedule.copula is not None:
            at_once = min(years, schedule.coupled_years(years))
            check_memory(f"coupling {count:,} cells", size * at_once)
        streamed = (TOTAL if count > 1 else 0, "gross") in grids
        tasks = itertools.islice(schedule.tasks(years, round_number, streamed), skip, None)
        return run_tasks(worker, tasks, n_jobs, task_bytes=size * at_once)
