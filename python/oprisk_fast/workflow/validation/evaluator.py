"""Evaluate a change to a finished run, on common random numbers."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from ..._errors import InputError, capture_warnings
from ...capital.paired.paired_errors import Shift
from ...capital.paired.paired_years import PairedYears
from ...capital.paired.scaling import ScaledCell, scaled
from ..model import Run, prepare_refit
from ..variants.refits import ModelChange, RefitResult, Refitter


@dataclass(frozen=True)
class Effect:
    """The effect of a `ModelChange`, or the `failure` that prevented its evaluation.

    `caveats` lists the diagnostic kinds that the changed cells emit and the base run did not.
    """

    name: str
    cell: str | None
    setting: str
    change: Shift | None
    failure: str | None = None
    caveats: list[str] = field(default_factory=list)


class ChangeEvaluator(Refitter):
    """Evaluates every change on the same `years` simulated years; None selects the default."""

    def __init__(self, run: Run, years: int | None, n_jobs: int | None) -> None:
        self.run, self.level, self.dependence = run, run.level, run.result.dependence
        with capture_warnings():
            super().__init__(*prepare_refit(run, n_jobs), run.cells, run.warnings)
        self._years = years

    @cached_property
    def paired(self) -> PairedYears:
        cells, cap = [entry.cell for entry in self.run.cells.values()], self.run.result.relief_cap
        policies = [result.policy for result in self.run.result.policies.values()]
        seed = self.run.seed
        return PairedYears(cells, self.dependence, self.level, cap, self._years, seed, policies)

    def evaluate(self, change: ModelChange, refitted: RefitResult | None = None) -> Effect:
        """Return the effect of `change`. Pass `refitted` to reuse cells that `refit` returned."""
        effect = Effect(change.name, change.cell, change.setting, None)
        try:
            result = refitted or self.refit(change.cells, resample_pools=len(change.cells) > 1)
            cells = {name: ScaledCell(entry.cell) for name, entry in result.cells.items()}
            for name, factors in change.cells.items():
                cell = (result.cells.get(name) or self.run.cells[name]).cell
                cells[name] = scaled(cell, factors.frequency_factor, factors.severity_factor)
            with capture_warnings():
                shift = self.paired.shift(cells, change.dependence)
        except InputError as error:
            return replace(effect, failure=str(error))
        return replace(effect, change=shift, caveats=sorted({x.kind for x in result.caveats}))
