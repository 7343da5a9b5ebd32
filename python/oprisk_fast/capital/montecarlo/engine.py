"""A Monte Carlo run: its rounds of years, to a number or to a tolerance."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property

from ..._errors import Diagnostic, InputError, capture_warnings
from ..._html import format_distinct
from ..model.cell import Cell
from ..model.dependence import Dependence
from ..model.insurance_programme import InsuranceProgramme
from ..results.result import Result
from .accumulator import Accumulator
from .estimators import FEW_YEARS
from .method_choice import FIRST_ROUND, choose
from .outcome import Outcome

type Progress = Callable[[int, int], object]

MAX_LOSSES = 10**14
MAX_YEARS = 10**11


@dataclass
class RunState:
    """All that changes as a run goes on, which is what a checkpoint keeps."""

    accumulator: Accumulator = field(default_factory=lambda: Accumulator({}))
    # The years at the end of each round; the last may be under way.
    goals: list[int] = field(default_factory=list)
    steps: int = 0  # done in the last round
    errors: list[float] = field(default_factory=list)  # at the end of each round but the last
    whole: bool = True  # False in the middle of a change


class MonteCarlo:
    def __init__(
        self,
        cells: Sequence[Cell],
        cover: InsuranceProgramme,
        dependence: Dependence | None,
        method: str,
        level: float,
        years: int,
        tolerance: float | None,
        key: tuple[int, int],
        n_jobs: int | None,
        allocating: bool = False,
    ) -> None:
        """`years` is the most to simulate. `allocating` keeps what `Contributions` needs."""
        self._cells, self._cover, self._dependence, self._key = cells, cover, dependence, key
        self._level, self._most, self._n_jobs, self._auto = level, years, n_jobs, method == "auto"
        self.method, self._years = choose(
            cells, cover, dependence, method, level, years, tolerance, key, n_jobs
        )
        self._tolerance, self._allocating = tolerance, allocating
        self.state = RunState()

    def limit_losses(self, may_shorten: bool) -> None:
        """Refuse a run that would draw too many losses, or cut its most years to the limit."""
        rate = sum(sampler.rate for sampler in self._years.samplers)
        if self._most * rate > MAX_LOSSES and not may_shorten:
            raise InputError(
                f"{self._most:,} years at {rate:,.0f} losses a year are {self._most * rate:.2g} "
                f"losses; the limit is {MAX_LOSSES:.0e}, so simulate at most "
                f"{int(MAX_LOSSES / rate):,} years",
                kind="too-large",
            )
        self._most = min(self._most, int(MAX_LOSSES / max(rate, 1)))

    def run(self, progress: Progress) -> list[Diagnostic]:
        """Simulate from the present state to the end. Returns a warning for a missed tolerance."""
        state, tolerance = self.state, self._tolerance
        if not state.goals:
            first = math.inf if tolerance is None else self._years.first_round(tolerance)
            state.goals.append(int(min(max(first, FIRST_ROUND), self._most)))
        while True:
            self._finish_round(progress)
            if tolerance is None or (error := self._relative_error()) <= tolerance:
                return []
            if reason := self._reason_to_stop(error):
                missed = f"the tolerance of {tolerance:g} was not reached in {self.years:,} years"
                if math.isfinite(error):
                    error_text = format_distinct(error, tolerance, 2)
                    missed += f" (the VaR's relative standard error is {error_text})"
                return [Diagnostic("tolerance", missed + reason)]
            # Aim past the mark: stopping at the first error that looks small would bias it low.
            growth = min(1.2 * (error / tolerance) ** 2, 32) if error < math.inf else 4
            state.whole = False
            state.errors.append(error)
            state.goals.append(min(int(self.years * growth), self._most))
            state.steps, state.whole = 0, True

    @property
    def years(self) -> int:
        return self.state.accumulator.years

    def _finish_round(self, progress: Progress) -> None:
        state = self.state
        *_, start, goal = 0, *state.goals
        grids = self._years.grids(goal)
        state.whole = False
        state.accumulator.summarise(grids)
        state.whole = True
        steps = self._years.steps(
            goal - start, len(state.goals) - 1, grids, state.steps, self._n_jobs, self._allocating
        )
        with closing(steps):
            for answer in steps:
                state.whole = False
                state.accumulator.absorb(answer)
                state.steps, state.whole = state.steps + 1, True
                progress(self.years, goal)
        vars(self).pop("outcome", None)

    @cached_property
    def outcome(self) -> Outcome:
        years = None
        if self._auto and self._years.weighted:
            years = _OrdinaryYears(
                self._cells, self._cover, self._dependence, self.years, self._key
            )
        return Outcome(self._cells, self._cover, self._years, self.state.accumulator, years)

    def _relative_error(self) -> float:
        """Of the total's VaR, in the worse of gross and net."""
        error = 0.0
        for loss in dict.fromkeys(self.outcome.total):
            var, beyond = loss._quantile(self._level)
            known = beyond >= FEW_YEARS and math.isfinite(var.se)
            error = max(error, var.se / (var.value or var.high or 1) if known else math.inf)
        return error

    def _reason_to_stop(self, error: float) -> str | None:
        if self.years >= self._most:
            return ", which is the cap: raise years"
        # Eight times the years would cut a pure simulation error to a third.
        past = zip(self.state.goals, self.state.errors, strict=False)
        stuck = any(8 * years <= self.years and error > 0.7 * old for years, old in past)
        if stuck and any(cell.predictive for cell in self._cells):
            return "; what remains is the error of the posterior's draws: take more"
        return None


@dataclass
class _OrdinaryYears:
    """Unweighted years of the same model and seed, simulated when they are first asked for."""

    cells: Sequence[Cell]
    cover: InsuranceProgramme
    dependence: Dependence | None
    years: int
    key: tuple[int, int]

    @cached_property
    def result(self) -> Result:
        model = self.cells, self.cover, self.dependence
        run = MonteCarlo(*model, "unweighted", 0.5, self.years, None, self.key, None)
        run.run(lambda *_: None)
        with capture_warnings():
            return run.outcome.result(run.method, 0, self.dependence, [])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "result"}
