"""Changes in capital: a validation's effects, a run's variants, and two models' difference."""

from collections.abc import Sequence
from typing import Any

from ..._html import format_entry, format_significant, format_with_error
from ...capital import Estimate
from ...capital.results.variant_result import VariantResult
from ...workflow.model import Run
from ...workflow.model_difference import Difference, DifferenceStep
from ...workflow.validation.evaluator import Effect
from .entries import Numeric, Rows, format_level
from .run_tables import get_capital

_CAVEATS = {
    "convergence": "chains not converged",
    "fit-boundary": "fit at a boundary",
    "infinite-moment": "a tail so heavy that, uncapped, a moment is infinite",
    "prior-bound": "at a prior's bound",
}


def get_change(effect: Effect) -> float:
    """Return the change in capital; 0 if the refit failed."""
    return effect.change.capital.value if effect.change else 0.0


def format_change(change: Estimate, base: float) -> Numeric:
    """Format a signed change. One below 1e-9 × `base` is round-off, and is shown as 0."""
    if max(abs(change.value), change.se) <= 1e-9 * base:
        return Numeric("0", change)
    digits = (
        format_with_error(change.value, change.se)
        if change.se > 0
        else format_significant(change.value, 4)
    )
    return Numeric("+" * (change.value > 0) + digits, change)


def format_relative(change: float, base: float) -> Numeric | None:
    if not base > 0:
        return None
    if change > 2 * base:
        factor = f"× {format_significant(1 + change / base, 2)}"
        return Numeric(factor, change / base, template=f"{change / base:+,.0%}")
    percentage = f"{change / base:+.{0 if abs(change) >= 0.095 * base else 1}%}"
    return Numeric("0%" if percentage[1:] == "0.0%" else percentage, change / base)


def format_change_columns(effect: Effect, capital: float) -> list[Any]:
    """Format the change in capital with its error, and as a fraction of `capital`."""
    if effect.change is None:
        return ["failed", None]
    change = format_change(effect.change.capital, capital)
    marked = Numeric(change + " *" * bool(effect.caveats), change.value)
    return [marked, format_relative(get_change(effect), capital)]


def describe_caveats(effects: Sequence[Effect]) -> list[str]:
    kinds = sorted({kind for effect in effects for kind in effect.caveats})
    return [f"* The refit warns: {'; '.join(_CAVEATS[kind] for kind in kinds)}."] if kinds else []


def _format_label(effect: Effect, has_many_cells: bool) -> str:
    """With `has_many_cells`, the label names the cell that is changed."""
    if effect.cell is not None and has_many_cells:
        return f"{effect.cell}: {effect.name}"
    is_global = has_many_cells and effect.name in ("frequency", "severity", "threshold")
    return "all cells: " * is_global + effect.name


def group_effects(effects: Sequence[Effect], has_many_cells: bool) -> dict[str, list[Effect]]:
    """Group effects by label for a tornado chart, in descending order of spread."""
    bars: dict[str, list[Effect]] = {}
    for effect in effects:
        bars.setdefault(_format_label(effect, has_many_cells), []).append(effect)

    def compute_spread(label: str) -> float:
        changes = [0.0, *map(get_change, bars[label])]
        return max(changes) - min(changes)

    labels = sorted(bars, key=compute_spread, reverse=True)
    return {label: sorted(bars[label], key=get_change) for label in labels}


def _build_variant_row(variant: VariantResult, run: Run, level: float) -> list[Any]:
    change, base = variant.change(level), get_capital(run, level)[0].value
    changes = [format_change(step, base) for step in (change.capital, change.gross, change.net)]
    # The baseline is the run's capital, or the capital in the years with common random numbers.
    baseline = variant.capital(level).value - change.capital.value
    baseline = baseline if baseline > 1e-9 * base else 0
    relative_change = format_relative(change.capital.value, baseline)
    return [variant.capital(level), changes[0], relative_change, *changes[1:]]


def tabulate_variants(run: Run, *, every_level: bool = False) -> Rows:
    """The changes in gross and net VaR are included only if they differ."""
    levels = run.levels if every_level else [run.level]
    header = ["Variant", "Level", "Capital", "Change", "Relative", "In gross VaR", "In net VaR"]
    rows = [
        [name, format_level(level), *_build_variant_row(variant, run, level)]
        for level in sorted(levels, reverse=True)
        for name, variant in run.result.variants.items()
    ]
    columns = [0, *[1] * every_level, 2, 3, 4, *[5, 6] * any(row[5] != row[6] for row in rows)]
    return [header[index] for index in columns], [[row[index] for index in columns] for row in rows]


def format_variant_caption(run: Run) -> str:
    years = next(iter(run.result.variants.values())).years
    return f"Variants at {format_level(run.level)}, each on the same {years:,} years as the model"


def format_step_label(step: DifferenceStep) -> str:
    return step.name if step.cell is None else f"{step.cell}: {step.name}"


def _get_scale(difference: Difference) -> float:
    return max(difference.old.value, difference.new.value)


def format_difference(difference: Difference) -> list[str]:
    unit = f" {difference.unit}" if difference.unit else ""
    distinct = dict.fromkeys(map(format_level, (difference.old_level, difference.level)))
    levels = " and then ".join(distinct)
    relative_change = format_relative(difference.change.value, difference.old.value)
    change = format_change(difference.change, _get_scale(difference)) + unit
    change += f" ({relative_change})" if relative_change else ""
    return [
        f"Capital at {levels}: from {format_entry(difference.old)} to "
        f"{format_entry(difference.new)}{unit}",
        f"Change: {change}" if difference.steps else "The two models are the same.",
    ]


def describe_difference_method(difference: Difference) -> str:
    orders = f"{difference.orders} orders drawn at random" if difference.orders else "every order"
    averaging = f" Each step has its mean effect over {orders}, so the steps add up to the change."
    return (
        f"Both models are run on the same {difference.years:,} years, from seed {difference.seed}."
        + averaging * (len(difference.steps) > 1)
        + " ± is the Monte Carlo error (one standard error) of the years"
        + " and of those orders" * bool(difference.orders)
        + "; it excludes parameter uncertainty."
    )


def tabulate_steps(difference: Difference, max_rows: int | None = None) -> Rows:
    """Tabulate the `max_rows` largest steps, and sum the others in one row."""
    scale, shown = _get_scale(difference), difference.steps[:max_rows]
    header = ["Step", "Capital", "Of the old", "Gross VaR", "Net VaR", "What differs"]
    rows: list[list[Any]] = [
        [
            format_step_label(step),
            format_change(step.change, scale),
            format_relative(step.change.value, difference.old.value),
            format_change(step.gross, scale),
            format_change(step.net, scale),
            step.setting,
        ]
        for step in shown
    ]
    if remainder := difference.steps[len(shown) :]:
        row = _sum_steps(f"{len(remainder)} smaller steps", remainder, difference)
        rows.append([*row, None, None, ""])
    if all(step.gross == step.net for step in difference.steps):
        return header[:3] + header[5:], [row[:3] + row[5:] for row in rows]
    return header, rows


def _sum_steps(label: str, steps: Sequence[DifferenceStep], difference: Difference) -> list[Any]:
    total = difference.together(steps)
    relative_change = format_relative(total.value, difference.old.value)
    return [label, format_change(total, _get_scale(difference)), relative_change]


def tabulate_kinds(difference: Difference) -> Rows:
    """Sum the steps of each kind. There are no rows for 8 steps or fewer."""
    kinds: dict[str, list[DifferenceStep]] = {}
    for step in difference.steps:
        kinds.setdefault(step.name, []).append(step)
    rows = [[*_sum_steps(name, steps, difference), len(steps)] for name, steps in kinds.items()]
    return ["Kind of step", "Capital", "Of the old", "Steps"], rows * (len(difference.steps) > 8)
