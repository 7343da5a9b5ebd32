"""The capital under other plausible families, and under other copulas."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import InputError, Unsupported, capture_warnings
from ...bayes import Posterior
from ...bayes.posterior import require_evidence
from ...capital import Dependence
from ...distributions import FITTED, SAMPLED
from ...distributions.severity import get_threshold_parameter
from ...fitting import Fit, fit
from ...fitting.fitted import get_splice_fits
from ...lossfile.losses import Losses
from ...modelfile.family_keys import SeverityTable
from ...modelfile.schema import ScenarioCellTable
from ...modelfile.validation import validate_table
from ..cells.cell_data import build_sample
from ..cells.context import ModelCell
from ..cells.workshops import build_alternative_severities
from ..variants.refits import CellChange, ModelChange, RefitResult
from .evaluator import ChangeEvaluator, Effect
from .sensitivities import average_off_diagonal, get_splice_point, replace_keys

# A family is plausible if its AIC, or WAIC, is within this of the minimum.
MAX_AIC_DELTA = 4
_MIN_LOSS_COUNT = 10
_FREQUENCY_PARAMETERS = {"rate", "mean", "size"}
# These families dominate the run time, so only this many leading cells try them.
_SLOW_FAMILIES, TOP_CELLS = ("burr", "log-gamma", "g-and-h"), 10
_T_DF = 4.0


@dataclass(frozen=True)
class CellUncertainty:
    """`parameter_share` is the cell's share of the total's parameter uncertainty. `low` and `high`
    bound the capital under its other plausible `families` and splice points."""

    cell: str
    parameter_share: float | None
    low: float
    high: float
    families: list[Effect]
    left_out: str | None


@dataclass(frozen=True)
class ModelRange:
    """The minimum and maximum capital, over the model and one change to it at a time.

    `families` has each family in all the cells where it is plausible, if those are several.
    `bounds` has independent and comonotonic cells, which do not count towards the range.
    """

    low: float
    high: float
    families: list[Effect]
    copulas: list[Effect]
    bounds: list[Effect]
    cells: list[CellUncertainty]


def _select_plausible(scores: dict[str, float]) -> list[str]:
    min_score = min(scores.values(), default=math.inf)
    return [name for name, score in scores.items() if score <= min_score + MAX_AIC_DELTA < math.inf]


def _is_interior(result: Fit) -> bool:
    """A fit at the boundary of its parameter space has degenerated to another family."""
    return all(diagnostic.kind != "fit-boundary" for diagnostic in result.warnings)


def _screen_by_aic(losses: Losses, families: Sequence[str]) -> list[str]:
    aics = {}
    for family in families:
        with capture_warnings(), suppress(InputError):
            if _is_interior(
                result := fit(family, build_sample(losses), threshold=losses.threshold)
            ):
                aics[family] = result.aic
    return _select_plausible(aics)


def _list_candidates(
    evaluator: ChangeEvaluator, name: str, families: Sequence[str]
) -> dict[str, SeverityTable]:
    """Return the alternative severities by label. Raise `Unsupported` if there can be none."""
    table, entry = evaluator.tables[name], evaluator.run.cells[name]
    severity, fitted = table.severity, entry.severity_fit
    if isinstance(table, ScenarioCellTable):
        return build_alternative_severities(table)
    if fitted is None and not isinstance(entry.severity, Posterior):
        raise Unsupported(
            "it has no family to estimate" if severity.missing_parameters else "it is given"
        )
    if fitted is not None and (tail := get_splice_fits(fitted)[1]):
        keys = {"splice_at": get_splice_point(evaluator, name), "method": None}
        return {
            f"{x} tail": replace_keys(severity, tail=x, **keys)
            for x in families
            if x != tail.family
        }
    group = evaluator.groups[name]
    if evaluator.is_pooled(name) and group and len(entry.losses or ()) < group.min_losses:
        raise Unsupported("it has too few losses to be fitted apart from its pool")
    if fitted is None:
        if severity.family == "spliced":
            raise Unsupported("the tail of a Bayesian splice is always a gpd")
        if (
            table.previous
            or table.sampler.start
            or {*table.prior, *table.bounds} - _FREQUENCY_PARAMETERS
        ):
            raise Unsupported("its priors or its start are stated for this family alone")
        # A fit is much quicker than a posterior, and rules out most families.
        if entry.losses is not None and len(entry.losses) >= _MIN_LOSS_COUNT:
            families = _screen_by_aic(entry.losses, families)
        elif not table.external:
            raise Unsupported("it has too few losses to tell families apart")
        families = [family for family in families if family in SAMPLED]
    if table.extrapolate:
        families = [family for family in families if not get_threshold_parameter(FITTED[family])]
    cap = {"max_loss": severity.max_loss}
    return {
        x: validate_table(SeverityTable, {"family": x} | cap)
        for x in families
        if x != severity.family
    }


def _compute_criterion(cell: ModelCell, pooled: bool = False) -> float:
    """Return the AIC (of the tail, for a splice), or the WAIC if there are external losses.

    Alternative families are fitted without pooling, so a `pooled` cell is refitted likewise.
    """
    if (result := cell.severity_fit) is not None:
        if cell.losses is not None and pooled:
            with capture_warnings(), suppress(InputError):
                result = fit(
                    result.family, build_sample(cell.losses), threshold=cell.losses.threshold
                )
        result = get_splice_fits(result)[1] or result
        return result.aic if _is_interior(result) and not math.isnan(result.aic) else math.inf
    if isinstance(cell.severity, Posterior) and require_evidence(cell.severity).external_sources:
        with capture_warnings(), suppress(InputError):
            return cell.severity.waic().value
    return 0.0


def _evaluate_families(
    evaluator: ChangeEvaluator, name: str, families: Sequence[str]
) -> Iterator[tuple[Effect, RefitResult | None]]:
    """Yield the effects of the plausible families, and of those whose estimation failed."""
    refits = {}
    for label, table in _list_candidates(evaluator, name, families).items():
        try:
            refits[label] = evaluator.refit({name: CellChange({"severity": table})})
        except InputError as error:
            yield Effect("family", name, label, None, str(error)), None
    scores = {label: _compute_criterion(result.cells[name]) for label, result in refits.items()}
    for label in _select_plausible(
        scores | {"": _compute_criterion(evaluator.run.cells[name], evaluator.is_pooled(name))}
    ):
        if label:
            yield (
                evaluator.evaluate(ModelChange("family", label, name), refits[label]),
                refits[label],
            )


def _list_copula_changes(
    dependence: Dependence | None,
) -> tuple[list[ModelChange], list[ModelChange]]:
    """Return the copulas with the model's Kendall's tau, and the two bounding copulas."""
    bounds = (
        {"comonotonic": Dependence("comonotonic")}
        if dependence != Dependence("comonotonic")
        else {}
    )
    others = {}
    if dependence is not None:
        bounds = {"independent": Dependence("gaussian", correlation=0.0)} | bounds
    if dependence is None or dependence.copula != "comonotonic":
        tau, correlation = (dependence.tau, dependence.correlation) if dependence else (0.0, None)
        if tau is None:
            tau = average_off_diagonal(2 / np.pi * np.arcsin(np.array(correlation)))
        else:
            correlation = math.sin(np.pi / 2 * tau)
        others["t, 4 degrees of freedom"] = Dependence("t", correlation=correlation, df=_T_DF)
        if dependence is not None:
            others["gaussian"] = Dependence("gaussian", correlation=correlation)
        for name in ("gumbel", "clayton", "frank") if tau > 0 else ():
            others[name] = Dependence(name, tau=min(tau, 0.99))
    return (
        [ModelChange("copula", x, dependence=d) for x, d in others.items() if d != dependence],
        [ModelChange("copula", x, dependence=d) for x, d in bounds.items()],
    )


def _compute_bounds(capital: float, effects: list[Effect]) -> tuple[float, float]:
    deltas = [0, *(effect.change.capital.value for effect in effects if effect.change)]
    return max(capital + min(deltas), 0), capital + max(deltas)


def compute_model_range(
    evaluator: ChangeEvaluator,
    leading: Sequence[str],
    splices: Sequence[Effect],
    progress: Callable[[int, int], None],
) -> ModelRange:
    """`leading` has all cells, by descending tail contribution; `splices` the splice effects."""
    run, cells = evaluator.run, list[CellUncertainty]()
    capital = run.result.capital(evaluator.level)
    shares = run.uncertainty.importance() if run.uncertainty else {}
    by_family: dict[str, list[RefitResult]] = defaultdict(list)
    for index, name in enumerate(leading):
        progress(index, len(leading) + 1)
        is_full_search = index < TOP_CELLS or evaluator.is_borrower(name)
        families = [family for family in FITTED if is_full_search or family not in _SLOW_FAMILIES]
        effects, left_out = [], None
        try:
            for effect, result in _evaluate_families(evaluator, name, families):
                effects.append(effect)
                by_family[effect.setting] += [result] if result and effect.change else []
        except Unsupported as reason:
            left_out = str(reason)
        cell_splices = (effect for effect in splices if effect.cell == name and effect.change)
        effects += [replace(effect, setting=f"splice {effect.setting}") for effect in cell_splices]
        cells.append(
            CellUncertainty(
                name, shares.get(name), *_compute_bounds(capital, effects), effects, left_out
            )
        )

    progress(len(cells), len(cells) + 1)
    joint = []
    for label, refits in by_family.items():
        if len(refits) > 1:
            refitted = {name: entry for item in refits for name, entry in item.cells.items()}
            result = RefitResult(refitted, [w for item in refits for w in item.caveats])
            joint.append(
                evaluator.evaluate(ModelChange("family", f"{label} in {len(refits)} cells"), result)
            )
    changes = _list_copula_changes(evaluator.dependence) if len(cells) > 1 else ([], [])
    copulas, bounds = ([*map(evaluator.evaluate, item)] for item in changes)
    all_effects = [*joint, *copulas, *(effect for cell in cells for effect in cell.families)]
    cells.sort(key=lambda cell: (cell.low - cell.high, -(cell.parameter_share or 0)))
    return ModelRange(*_compute_bounds(capital, all_effects), joint, copulas, bounds, cells)
