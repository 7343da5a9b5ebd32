"""Tables of a run's shared policies and insurance programmes."""

from typing import Any

from ..._html import format_number
from ...capital import Estimate, Programmes
from ...workflow.model import Run, get_figures
from ...workflow.policy_figures import PolicyFigures
from .change_tables import format_change
from .entries import Captioned, Numeric, Rows, format_level, format_value
from .run_tables import get_at_level

_RETURN_PERIODS = (2, 5, 10, 20)
_MAX_NAMED_CELLS = 4

RELIEF_LEGEND = "Relief: what cancelling that policy alone adds to the net VaR, and to capital."
EFFICIENCY_LEGEND = (
    "Relief is measured against the model with no shared policy. A programme is efficient if no "
    "other saves more capital for the same premium, or as much for less."
)


def _get_policies(run: Run) -> list[PolicyFigures]:
    return get_figures(run).policies or []


def _drop_empty_columns(header: list[str], rows: list[list[Any]]) -> Rows:
    """Drop the columns in which every entry is None."""
    columns = [index for index in range(len(header)) if any(row[index] is not None for row in rows)]
    return [header[index] for index in columns], [[row[index] for index in columns] for row in rows]


def _format_probability(probability: Estimate) -> Numeric:
    """Show the upper bound for an event that occurred in no simulated year."""
    if probability.value == 0 < probability.high:
        return Numeric(f"under {format_number(100 * probability.high, 1)}%", probability.high)
    formatted = format_value(Estimate(100 * probability.value, 100 * probability.se))
    percentage = format_number(100 * probability.value, 3) if len(formatted) > 6 else formatted
    return Numeric(f"{percentage}%", probability.value)


def tabulate_annual_figures(run: Run) -> Captioned:
    header = ["Policy", "Attaches", "Exhausted", "Mean paid", "Reinstatement premiums"]
    rows = []
    for policy in _get_policies(run):
        attach, exhaust = policy.attach_probability, policy.exhaust_probability
        exhausted = _format_probability(exhaust) if exhaust.high > 0 else None
        is_charged = "reinstatement_premium" in policy.terms
        premiums = policy.expected_reinstatement_premium if is_charged else None
        amounts = policy.expected_recovery, premiums
        rows.append([policy.name, _format_probability(attach), exhausted, *amounts])
    return "Shared policies in a year", *_drop_empty_columns(header, rows)


def tabulate_relief(run: Run) -> Captioned:
    header = ["Policy", "Premium", "Relief before the cap", "After the cap"]
    header.insert(2, f"Paid at {format_level(run.level)}")
    rows = []
    for policy in _get_policies(run):
        figures = get_at_level(run, policy.levels)
        reliefs = figures.relief_before_cap, figures.relief
        rows.append([policy.name, policy.premium, format_value(figures.var), *reliefs])
    return f"Relief of capital at {format_level(run.level)}", *_drop_empty_columns(header, rows)


def tabulate_recoveries(run: Run) -> Captioned:
    """Tabulate quantiles of each policy's recovery, at round return periods and `run.levels`."""
    levels = sorted({*(1 - 1 / years for years in _RETURN_PERIODS), *run.levels})
    header = ["Policy", *map(format_level, levels), f"ES {format_level(run.level)}"]
    rows = []
    for policy in _get_policies(run):
        paid = run.result.policies[policy.name].recovery
        figures = [*map(paid.value_at_risk, levels), get_at_level(run, policy.levels).es]
        rows.append([policy.name, *map(format_value, figures)])
    return "Quantiles of each policy's annual recovery", header, rows


def tabulate_terms(run: Run) -> Captioned:
    def format_cells(names: tuple[str, ...]) -> str:
        if len(names) == len(run.cells) > 1:
            return f"All {len(names)}"
        omitted = len(names[_MAX_NAMED_CELLS:])
        return "; ".join(names[:_MAX_NAMED_CELLS]) + f"; and {omitted} more" * bool(omitted)

    def format_term(name: str, value: Any) -> str:
        if isinstance(value, bool | str):
            return name if value is True else f"{name} {value}"
        return f"{name} {format_number(value, 12)}"

    rows = [
        [
            policy.name,
            format_cells(policy.cells),
            ", ".join(format_term(*term) for term in policy.terms.items()) or "every loss in full",
        ]
        for policy in _get_policies(run)
    ]
    return "Their cells and terms", ["Policy", "Cells", "Terms"], rows


def tabulate_programmes(programmes: Programmes) -> Captioned:
    """Sort by ascending premium; programmes with no premium come last."""
    header = ["Programme", "Premium", "Mean paid", "Before the cap", "Relief", "Efficient"]
    rows = []
    for programme in sorted(programmes.values(), key=lambda x: (x.premium is None, x.premium)):
        estimates = programme.relief_before_cap, programme.relief
        reliefs = (format_change(relief, programmes.gross_var.value) for relief in estimates)
        verdict = "unknown" if programme.premium is None else "yes" if programme.efficient else "no"
        figures = [Numeric(x.removeprefix("+"), x.value) for x in reliefs]
        amounts = programme.premium, programme.expected_recovery
        rows.append([programme.name, *amounts, *figures, verdict])
    caption = f"Insurance programmes, and their relief at {format_level(programmes.level)}"
    return caption, header, rows
