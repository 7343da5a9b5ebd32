"""Simulate a model's cells, and compute every figure of the run."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from .._errors import Diagnostic, capture_warnings, emit_warnings, prefix_warnings
from ..capital import Cell, Result, Uncertainty, cross_check, parameter_uncertainty, simulate
from ..capital.model.labels import BY_CELL, build_units
from ..capital.montecarlo.checkpoint import Checkpoint
from ..capital.paired.what_ifs import WhatIf, with_priced
from ..capital.uncertainty.ranges import figures_outside
from ..modelfile.schema import ModelTable, RunTable
from . import figures
from .basel_losses import compute_basel_capital
from .cells.context import Context, ModelCell
from .correlations import resolve_dependence
from .further_measures import build_largest_figures, compute_direct_measures, compute_measures
from .policy_figures import build_policy_figures, build_programme_figures
from .variants.variant_figures import build_variant_figures

type Progress = Callable[[str, int, int], None]

# The VaR from a single source is only explanatory, so it needs less precision.
_MAX_SOURCE_YEARS = 10**6


def compute_run(
    table: ModelTable,
    settings: RunTable,
    context: Context,
    cells: Mapping[str, ModelCell],
    check: bool,
    progress: Progress,
    messages: list[Diagnostic],
    checkpoint: Checkpoint | None,
    what_ifs: Sequence[WhatIf],
) -> tuple[Result, Result | None, Uncertainty | None, figures.RunFigures]:
    """Return the result, the plug-in result, the parameter uncertainty and the figures.

    `messages` is the list in which the caller captures warnings.
    """
    assert settings.seed is not None
    levels, level = tuple(settings.levels), max(settings.levels)
    run_options = settings.model_dump(include={"years", "method", "tolerance", "relief_cap"})
    all_cells = [entry.cell for entry in cells.values()]
    dependence, sheet = resolve_dependence(table.dependence, all_cells, context)

    def run_engine(stage: str, run_cells: list[Cell], **changes: Any) -> Result:
        progress(stage, 0, 1)
        options: dict[str, Any] = {
            **run_options,
            "dependence": dependence,
            "policies": table.policy,
        }
        options |= changes
        return simulate(
            run_cells,
            **options,
            level=level,
            rng=settings.seed,
            n_jobs=context.n_jobs,
            progress=partial(progress, stage),
        )

    basel = None if table.basel is None else compute_basel_capital(table.basel, cells, context)
    coupled = (dependence is not None and len(cells) > 1) or bool(table.policy)
    direct = compute_direct_measures(
        table.measures, all_cells, coupled, settings.seed, context.n_jobs
    )
    by = _resolve_allocate_by(settings, all_cells)
    allocation_options = {"allocate_by": by, "allocation_rule": settings.allocation_rule}
    result = run_engine("Simulating", all_cells, checkpoint=checkpoint, **allocation_options)
    emit_warnings(result.warnings)
    on_variant = partial(progress, "Variants")
    result = with_priced(result, what_ifs, levels, settings.seed, on_variant)
    total = figures.build_total(result, levels)
    rows = [figures.build_cell_figures(entry, result, levels) for entry in cells.values()]
    policies = [build_policy_figures(policy, levels) for policy in result.policies.values()]
    allocations = [result.capital_allocation(p, by=name) for p in levels for name in by]
    total.capital_allocation = allocations or None
    figures.add_history(total, rows, cells, result, level)
    total.measures = compute_measures(table.measures, result, levels) + direct.get(None, []) or None
    for row in rows:
        measures = compute_measures(table.measures, result.cells[row.name], levels)
        row.measures = measures + direct.get(row.name, []) or None
    total.largest_loss = build_largest_figures(result, levels, settings.seed)
    total.appetite = table.appetite.assess(result) if table.appetite else None

    uncertainty = None
    if settings.uncertainty:
        on_replicate = partial(progress, "Ranges")
        uncertainty = parameter_uncertainty(
            result, level=level, rng=settings.seed, n_jobs=context.n_jobs, progress=on_replicate
        )
    if uncertainty is not None and len(levels) > 1:
        emit_warnings(figures_outside(uncertainty, levels))
    total.uncertainty = figures.build_ranges(uncertainty, levels)
    for row in rows:
        row.uncertainty = figures.build_ranges(uncertainty, levels, row.name)

    plug_in = None
    if any(cell.predictive for cell in all_cells):
        with capture_warnings() as diagnostics:
            plug_in = run_engine(
                "Plug-in", [cell.plug_in() for cell in all_cells], checkpoint=checkpoint
            )
            total.plug_in = figures.build_total(plug_in, levels, allocate=False)
            for row in (row for row in rows if cells[row.name].cell.predictive):
                row.plug_in = figures.build_annual_loss(plug_in.cells[row.name], levels)
        _emit_new_warnings("plug-in", diagnostics, messages)

    years = min(result.years or _MAX_SOURCE_YEARS, _MAX_SOURCE_YEARS)
    method = "auto" if settings.method == "hybrid" else settings.method
    for row, entry in zip(rows, cells.values(), strict=True):
        for source, pair in entry.by_source.items():
            with capture_warnings() as diagnostics:
                source_cell = Cell(entry.cell.name, *pair, max_loss=entry.cell.max_loss)
                standalone = dict.fromkeys(("tolerance", "dependence", "policies"))
                outcome = run_engine(
                    "Sources", [source_cell], years=years, method=method, **standalone
                )
                row.sources = [
                    *(row.sources or ()),
                    figures.build_source_figures(source, source_cell, outcome, levels),
                ]
            _emit_new_warnings(f"{source} alone", diagnostics, messages)

    checks = None
    if check:
        # The other engines do not support posteriors, so they check the plug-in run.
        simulated = plug_in or result
        if simulated.years is None:
            simulated = run_engine("Simulating", all_cells, method="auto")
        progress("Checking", 0, 1)
        checks = cross_check(simulated, level=level)

    run_figures = figures.RunFigures(
        seed=settings.seed,
        years=result.years,
        method=result.method,
        unit=settings.unit,
        warnings=tuple(messages),
        inputs=tuple(context.inputs),
        settings=run_options | {"uncertainty": settings.uncertainty} | allocation_options,
        dependence=dependence,
        correlation_sheet=sheet,
        total=total,
        cells=rows,
        policies=policies or None,
        variants=[*map(build_variant_figures, result.variants.values())] or None,
        programmes=build_programme_figures(result.programmes),
        basel=basel,
        checks=checks,
    )
    return result, plug_in, uncertainty, run_figures


def _resolve_allocate_by(settings: RunTable, cells: list[Cell]) -> list[str]:
    """Return the labels to allocate by. The default is by cell, if several cells are simulated."""
    if settings.allocate_by is not None:
        return list(build_units(cells, settings.allocate_by))
    return [BY_CELL] if len(cells) > 1 and settings.method not in ("fft", "panjer") else []


def _emit_new_warnings(prefix: str, warnings: list[Diagnostic], messages: list[Diagnostic]) -> None:
    """Emit an auxiliary run's `warnings`, except those already in `messages`."""
    emit_warnings(prefix_warnings(f"{prefix}: ", (w for w in warnings if w not in messages)))
