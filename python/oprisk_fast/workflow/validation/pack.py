"""`validate_model`, its result, and the result's JSON."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from ..._errors import Diagnostic, add_error_context, capture_warnings, emit_warnings, warn
from ...capital import Estimate, Range
from ...capital.paired.bad_year import BadYear, bad_year
from ...capital.paired.sizing import checked_years
from .. import result_file
from ..capital_run import Progress
from ..model import Model, Run, get_figures, load_model
from ..variants.refits import ModelChange
from .backtest import Backtest, run_backtest
from .evaluator import ChangeEvaluator, Effect
from .fit_tests import CellTests, run_cell_tests, warn_rejections
from .model_range import ModelRange, compute_model_range
from .sensitivities import (
    SPLICE_POINT,
    LargeLoss,
    NextLoss,
    list_fixed_thresholds,
    list_largest_losses,
    list_next_losses,
    list_sensitivities,
)

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation:
    """What `validate_model` returns. Except for `run`, the attributes are the keys of the JSON.

    A change has a `name`, a `setting` and a `cell`. Its `change` holds an `Estimate` for each of
    `gross`, `net` and `capital`; or it is None, and `failure` says why.

    Attributes
    ----------
    run : Run
        The run of the unchanged model.
    seed, level, unit
        Those of the run.
    years : int
        The simulated years on which every change is run.
    capital, paired_capital : float
        That of the run, and that of those years, from which the changes are measured.
    gross, net : Estimate
        The VaRs.
    parameter_range : Range or None
        The capital's 95% confidence interval from parameter uncertainty.
    fit_tests : list
        For each cell, the tests of its `frequency` and its `severity`.
    backtest
        Its `years`, `breaches`, `p_value` and `power`.
    sensitivities, largest_losses, next_loss : list of changes
    fixed_thresholds : dict
        For each cell whose threshold is not among the sensitivities, the reason.
    model_range
        The `low` and `high` capital over `families` and `copulas`, and the same for the `cells`.
    bad_year
        The composition of the years near the gross VaR; None if that VaR is zero.
    failed : int
        The changes and back-test years that could not be estimated.
    warnings : tuple of str
        The run's, and then the validation's own.
    """

    run: Run
    seed: int
    years: int
    level: float
    unit: str | None
    capital: float
    paired_capital: float
    gross: Estimate
    net: Estimate
    parameter_range: Range | None
    fit_tests: list[CellTests]
    backtest: Backtest
    sensitivities: list[Effect]
    fixed_thresholds: dict[str, str]
    largest_losses: list[LargeLoss]
    next_loss: list[NextLoss]
    model_range: ModelRange
    bad_year: BadYear | None
    failed: int
    warnings: tuple[Diagnostic, ...]

    def to_dict(self) -> dict[str, Any]:
        """The content of the JSON."""
        content = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "run"}
        return result_file.build_document(
            FORMAT, content | {"inputs": self.run.inputs}, self.warnings
        )

    def to_json(self) -> str:
        """What `oprisk validate --json` writes."""
        return result_file.format_json(self.to_dict())

    def __repr__(self) -> str:
        return f"<Validation of {self.run.model.path.name}: {self.years:,} years, seed {self.seed}>"


def list_failures(validation: Any) -> list[tuple[str, str]]:
    """Return (label, reason) for each failed refit in a `Validation`, or a dict of its sections."""
    sections = vars(validation) if isinstance(validation, Validation) else validation
    model_range = sections["model_range"]
    effects = [*sections["sensitivities"], *sections["largest_losses"], *sections["next_loss"]]
    effects += [*model_range.families, *model_range.copulas, *model_range.bounds]
    effects += [item for cell in model_range.cells for item in cell.families]
    years = [
        (f"back-test of the year from {y.start}", y.failure) for y in sections["backtest"].years
    ]
    named = [
        (
            f"{effect.name} {effect.setting}" + f" in {effect.cell!r}" * bool(effect.cell),
            effect.failure,
        )
        for effect in effects
    ]
    return [(label, reason) for label, reason in [*years, *named] if reason is not None]


def _compute_sections(evaluator: ChangeEvaluator, progress: Progress) -> dict[str, Any]:
    def track(stage: str, items: Sequence[Any]) -> Iterator[Any]:
        for index, item in enumerate(items):
            progress(stage, index, len(items))
            yield item

    def evaluate_all(stage: str, kind: type, pairs: Sequence[tuple[ModelChange, Any]]) -> list[Any]:
        return [
            kind(**vars(evaluator.evaluate(change)), **extra)
            for change, extra in track(stage, pairs)
        ]

    progress("Bad years", 0, 1)
    tail_years = bad_year(evaluator.paired)
    leading = [cell.name for cell in tail_years.cells] if tail_years else list(evaluator.tables)
    changes = list_sensitivities(evaluator, leading)
    effects = [*map(evaluator.evaluate, track("Sensitivities", changes))]
    splices = [effect for effect in effects if effect.name == SPLICE_POINT]
    return {
        "bad_year": tail_years,
        "fit_tests": [
            run_cell_tests(evaluator, name) for name in track("Testing", list(evaluator.tables))
        ],
        "backtest": run_backtest(evaluator, partial(progress, "Back-testing")),
        "sensitivities": effects,
        "fixed_thresholds": list_fixed_thresholds(evaluator),
        "largest_losses": evaluate_all("Largest losses", LargeLoss, list_largest_losses(evaluator)),
        "next_loss": evaluate_all("Next loss", NextLoss, list_next_losses(evaluator, leading)),
        "model_range": compute_model_range(
            evaluator, leading, splices, partial(progress, "Other models")
        ),
    }


def validate_model(
    model: Model | str | os.PathLike[str],
    *,
    years: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Validation:
    """Do what `oprisk validate` does: run a model, test it, and change it part by part.

    Parameters
    ----------
    model
        A model file, or what `load_model` returned.
    years
        The simulated years on which every change is run: 131,072 by default, or fewer where
        posteriors have over a thousand losses a year. The model's own run keeps its own.
    seed
        Replaces the model's.
    n_jobs
        Parallel jobs for the model's own run and for the samplers. They do not change the figures.
    progress
        Called periodically with the stage name, the completed step count and the total.

    Returns
    -------
    Validation
        Its `warnings` are also issued. A change that cannot be estimated is no error: it is
        counted, and listed with its cause.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> from pathlib import Path
    >>> _ = Path("model.toml").write_text('''
    ... [[cell]]
    ... name = "fraud"
    ... frequency = { family = "poisson", rate = 10 }
    ... severity = { family = "lognormal", mu = 0, sigma = 1 }
    ... ''')
    >>> validation = op.files.validate_model("model.toml", years=20_000, seed=1)
    >>> round(validation.capital, -1), validation.failed
    (60.0, 0)
    """
    years = checked_years(years)
    model = model if isinstance(model, Model) else load_model(model)
    with capture_warnings() as messages:
        run = model.run(seed=seed, uncertainty=True, variants=[], n_jobs=n_jobs, progress=progress)
        with add_error_context(str(model.path)):
            evaluator = ChangeEvaluator(run, years, n_jobs)
            sections = _compute_sections(evaluator, progress or (lambda *_: None))
        warn_rejections(sections["fit_tests"])
        if failed := list_failures(sections):
            label, reason = failed[0]
            text = f"{len(failed)} of the validation's refits failed; the first is the {label}"
            warn("failed-refits", f"{text}: {reason}")
        total, index = get_figures(run).total, run.levels.index(run.level)
        capital = run.result.capital(run.level)
    emit_warnings(messages)
    return Validation(
        run=run,
        seed=run.seed,
        years=evaluator.paired.years,
        level=run.level,
        unit=run.unit,
        capital=capital,
        paired_capital=evaluator.paired.base.capital.value,
        gross=total.gross.levels[index].var,
        net=total.net.levels[index].var,
        parameter_range=total.uncertainty.levels[index].capital if total.uncertainty else None,
        failed=len(failed),
        warnings=tuple(messages),
        **sections,
    )
