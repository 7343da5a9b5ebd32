"""The figures of a run, as dataclasses whose fields are the keys of the result JSON."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

from .._errors import Diagnostic, warn
from ..bayes.scenario_check import ModelledScenario, compute_return_period
from ..capital import (
    Assessment,
    CapitalAllocation,
    Cell,
    CellResult,
    Comparison,
    Dependence,
    Estimate,
    LossDistribution,
    Range,
    Result,
    StandardisedCapital,
    Uncertainty,
)
from ..capital.model.cell import get_mass_below_zero, get_plug_in_distributions, list_posteriors
from ..capital.uncertainty.ranges import method_of
from ..distributions import Truncated, Uncertain
from ..distributions.family import Description, describe
from ..distributions.severity import apply_cap
from ..fitting import Fit
from ..lossfile.losses import Losses
from ..lossfile.reconciliation import Step
from .cells.context import ModelCell
from .correlations import CorrelationSheet
from .further_measures import LargestAtLevel, Measure
from .history import History, ModelledLoss, build_histories
from .policy_figures import PolicyFigures, ProgrammeFigures
from .scenario_figures import WorkshopFigures, build_workshop_figures
from .variants.variant_figures import VariantFigures

_SUMMARY_KEYS = ("mean", "sd", "low", "median", "high", "ess_bulk", "ess_tail", "r_hat")
# The JSON leaves out a field with this metadata where it is None.
_OPTIONAL = {"optional": True}


@dataclass(frozen=True)
class AtLevel:
    level: float
    var: Estimate
    es: Estimate | None = field(default=None, metadata=_OPTIONAL)


@dataclass(frozen=True)
class Capital:
    level: float
    value: float


@dataclass(frozen=True)
class ByBasis:
    level: float
    gross: Any
    net: Any


@dataclass(frozen=True)
class Measures:
    mean: Estimate
    levels: list[AtLevel]


@dataclass(frozen=True)
class RangesAtLevel:
    level: float
    gross: Range | None
    net: Range | None
    capital: Range | None = field(default=None, metadata=_OPTIONAL)


@dataclass(frozen=True)
class Ranges:
    method: str
    levels: list[RangesAtLevel]
    replicates: int | None = field(default=None, metadata=_OPTIONAL)
    failed: int | None = field(default=None, metadata=_OPTIONAL)
    infinite_mean: int | None = field(default=None, metadata=_OPTIONAL)


@dataclass(kw_only=True)
class AnnualLoss:
    """The annual loss of a cell or of the total. Without insurance, `net is gross`."""

    gross: Measures
    net: Measures
    expected_recovery: Estimate
    uncertainty: Ranges | None = None
    capital: list[Capital] | None = field(default=None, metadata=_OPTIONAL)
    diversification: list[ByBasis] | None = field(default=None, metadata=_OPTIONAL)
    allocation: list[ByBasis] | None = field(default=None, metadata=_OPTIONAL)
    capital_allocation: list[CapitalAllocation] | None = field(default=None, metadata=_OPTIONAL)
    measures: list[Measure] | None = field(default=None, metadata=_OPTIONAL)
    appetite: Assessment | None = field(default=None, metadata=_OPTIONAL)
    largest_loss: list[LargestAtLevel] | None = field(default=None, metadata=_OPTIONAL)
    history: History | None = field(default=None, metadata=_OPTIONAL)
    plug_in: AnnualLoss | None = field(default=None, metadata=_OPTIONAL)

    @property
    def insured(self) -> bool:
        return self.net is not self.gross


@dataclass(frozen=True)
class Estimates:
    parameters: dict[str, float]
    se: dict[str, float]
    loglik: float


@dataclass(frozen=True)
class DistributionFigures(Description):
    truncated_at: float | None = field(default=None, metadata=_OPTIONAL)
    mass_below_zero: float | None = field(default=None, metadata=_OPTIONAL)
    fit: Estimates | None = field(default=None, metadata=_OPTIONAL)


@dataclass(frozen=True)
class LossFileFigures:
    file: str
    count: int
    threshold: float | None
    years: float | None
    from_: datetime.date | None
    to: datetime.date | None
    firms: float
    left_out: dict[str, int]
    reconciliation: tuple[Step, ...]


@dataclass(frozen=True)
class SourceFigures:
    source: str
    posterior: dict[str, dict[str, float]]
    levels: list[AtLevel]


@dataclass(kw_only=True)
class CellModel:
    name: str
    labels: dict[str, str] | None = field(default=None, metadata=_OPTIONAL)
    frequency: DistributionFigures
    severity: DistributionFigures
    losses: LossFileFigures | None = field(default=None, metadata=_OPTIONAL)
    external_losses: list[LossFileFigures] | None = field(default=None, metadata=_OPTIONAL)
    posterior: dict[str, dict[str, float]] | None = field(default=None, metadata=_OPTIONAL)
    scenarios: list[ModelledScenario] | None = field(default=None, metadata=_OPTIONAL)
    workshop: WorkshopFigures | None = field(default=None, metadata=_OPTIONAL)
    shared_severity: str | None = field(default=None, metadata=_OPTIONAL)
    notes: tuple[str, ...]


@dataclass(kw_only=True)
class CellFigures(AnnualLoss, CellModel):
    sources: list[SourceFigures] | None = field(default=None, metadata=_OPTIONAL)


@dataclass(frozen=True, kw_only=True)
class RunFigures:
    seed: int
    years: int | None
    method: str
    unit: str | None
    warnings: tuple[Diagnostic, ...]
    inputs: tuple[dict[str, Any], ...]
    settings: Mapping[str, Any]
    dependence: Dependence | None
    correlation_sheet: CorrelationSheet | None = field(default=None, metadata=_OPTIONAL)
    total: AnnualLoss
    cells: list[CellFigures]
    policies: list[PolicyFigures] | None = field(default=None, metadata=_OPTIONAL)
    variants: list[VariantFigures] | None = field(default=None, metadata=_OPTIONAL)
    programmes: list[ProgrammeFigures] | None = field(default=None, metadata=_OPTIONAL)
    basel: StandardisedCapital | None = field(default=None, metadata=_OPTIONAL)
    checks: tuple[Comparison, ...] | None = field(default=None, metadata=_OPTIONAL)


def build_annual_loss(result: Result | CellResult, levels: Sequence[float]) -> AnnualLoss:
    def build_measures(loss: LossDistribution) -> Measures:
        return Measures(
            loss.mean(),
            [AtLevel(p, loss.value_at_risk(p), loss.expected_shortfall(p)) for p in levels],
        )

    gross = build_measures(result.gross)
    net = gross if result.net is result.gross else build_measures(result.net)
    return AnnualLoss(gross=gross, net=net, expected_recovery=result.expected_recovery)


def build_total(result: Result, levels: Sequence[float], *, allocate: bool = True) -> AnnualLoss:
    def tabulate(measure: Any) -> list[ByBasis]:
        return [ByBasis(level, measure(level), measure(level, net=True)) for level in levels]

    figures = build_annual_loss(result, levels)
    figures.capital = [Capital(level, result.capital(level)) for level in levels]
    if allocate and len(result.cells) > 1:
        figures.diversification = tabulate(result.diversification)
        figures.allocation = None if result.years is None else tabulate(result.allocation)
    return figures


def build_ranges(
    uncertainty: Uncertainty | None, levels: Sequence[float], cell: str | None = None
) -> Ranges | None:
    if uncertainty is None or (method := method_of(uncertainty, cell)) is None:
        return None
    rows = [
        RangesAtLevel(
            level,
            uncertainty.value_at_risk(level, cell=cell),
            uncertainty.value_at_risk(level, net=True, cell=cell),
            capital=uncertainty.capital(level) if cell is None else None,
        )
        for level in levels
    ]
    counts = (
        (uncertainty.replicates, uncertainty.failed, uncertainty.infinite_mean)
        if cell is None
        else ()
    )
    return Ranges(method, rows, *counts)


def _describe_distribution(
    distribution: Any, fit: Fit | None, **fields: Any
) -> DistributionFigures:
    estimates = Estimates(fit.parameters, fit.se, fit.loglik) if fit else None
    return DistributionFigures(**vars(describe(distribution)), fit=estimates, **fields)


def _summarize_posterior(cell: Cell) -> dict[str, dict[str, float]]:
    return {
        name: {key: getattr(summary, key) for key in _SUMMARY_KEYS}
        for posterior in list_posteriors(cell)
        for name, summary in posterior.summary.items()
    }


def _summarize_losses(losses: Losses, firms: float = 1) -> LossFileFigures:
    years, start, end = astuple(losses.period) if losses.period else (None, None, None)
    reconciliation = losses.left_out, losses.reconciliation
    name, count = losses.file.name, len(losses)
    return LossFileFigures(name, count, losses.threshold, years, start, end, firms, *reconciliation)


def build_cell_figures(entry: ModelCell, result: Result, levels: Sequence[float]) -> CellFigures:
    """For a posterior, the families and parameters reported are those at the posterior means."""
    name, (frequency, severity), truncated_at = (
        entry.cell.name,
        get_plug_in_distributions(entry.cell),
        None,
    )
    if isinstance(severity, Truncated) and severity.high == math.inf:
        # A cell without internal losses takes its threshold from another source.
        threshold = None if entry.losses is None else entry.losses.threshold
        if severity.low == threshold or isinstance(entry.cell.severity, Uncertain):
            truncated_at, severity = severity.low, apply_cap(severity.severity, severity.max_loss)
    floored = get_mass_below_zero(entry.cell)
    figures = CellFigures(
        name=name,
        labels=dict(entry.cell.labels) or None,
        frequency=_describe_distribution(frequency, entry.frequency_fit),
        severity=_describe_distribution(
            severity, entry.severity_fit, truncated_at=truncated_at, mass_below_zero=floored
        ),
        losses=None if entry.losses is None else _summarize_losses(entry.losses, entry.firms),
        external_losses=list(map(_summarize_losses, entry.external_losses)) or None,
        posterior=_summarize_posterior(entry.cell) if entry.cell.predictive else None,
        scenarios=[
            compute_return_period(s, entry.frequency, entry.severity) for s in entry.scenarios
        ]
        or None,
        workshop=build_workshop_figures(entry),
        shared_severity=entry.shared_severity,
        notes=entry.notes,
        **vars(build_annual_loss(result.cells[name], levels)),
    )
    if math.isinf(figures.expected_recovery.value):
        text = f"cell {name!r}: the expected recovery is infinite, as the cover has no limit"
        warn("infinite-moment", text, name)
    return figures


def add_history(
    total: AnnualLoss,
    rows: Sequence[CellFigures],
    cells: Mapping[str, ModelCell],
    result: Result,
    level: float,
) -> None:
    def summarize(source: Result | CellResult, figures: AnnualLoss) -> ModelledLoss:
        var = next(row.var for row in figures.gross.levels if row.level == level)
        return ModelledLoss(source.gross, figures.gross.mean.value, var.value)

    modelled: dict[str | None, ModelledLoss] = {None: summarize(result, total)}
    modelled |= {row.name: summarize(result.cells[row.name], row) for row in rows}
    total.history, by_cell = build_histories(cells, modelled, level)
    for row in rows:
        row.history = by_cell.get(row.name)


def build_source_figures(
    name: str, cell: Cell, result: Result, levels: Sequence[float]
) -> SourceFigures:
    """Return the figures of a `cell` estimated from the single source `name`."""
    return SourceFigures(
        name,
        _summarize_posterior(cell),
        [AtLevel(p, result.gross.value_at_risk(p)) for p in levels],
    )
