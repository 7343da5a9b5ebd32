"""The text and tables of `oprisk validate`, shared by the terminal and the reports."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._html import choose_digits, format_number, format_significant
from ...workflow.model import get_figures
from ...workflow.validation.evaluator import Effect
from ...workflow.validation.model_range import MAX_AIC_DELTA, TOP_CELLS, CellUncertainty
from ...workflow.validation.pack import Validation, list_failures
from . import run_tables
from .change_tables import (
    describe_caveats,
    format_change,
    format_change_columns,
    get_change,
    group_effects,
)
from .entries import Numeric, format_digits, format_level, format_percent
from .evidence_tables import (
    Content,
    describe_backtest,
    describe_fit_tests,
    group_reasons,
    truncate_table,
)

_CHANGE_HEADER = ["Change in capital", "Relative"]


def format_model_range(validation: Validation) -> str | None:
    low, high = validation.model_range.low, validation.model_range.high
    digits = choose_digits(low, high)
    formatted = f"{format_significant(low, digits)} to {format_significant(high, digits)}"
    return Numeric(formatted, (low, high)) if low < high else None


def describe_uncertainties(validation: Validation) -> list[str]:
    """Return one line each on parameter uncertainty, numerical error and model choice."""
    choice = "no other family or copula is plausible, or could be tried"
    if bounds := format_model_range(validation):
        choice = f"{bounds}, over the plausible families and copulas"
    return [*run_tables.describe_uncertainties(validation.run)[:2], f"Model choice: {choice}."]


def describe_method(validation: Validation) -> str:
    return (
        f"Each change is run on the same {validation.years:,} simulated years, "
        f"seed {validation.seed}. ± is its Monte Carlo error."
    )


def _format_bar(change: float, max_change: float) -> str:
    size = round(6 * abs(change) / max_change) if max_change else 0
    return f"{'#' * size * (change < 0):.>6}|{'#' * size * (change > 0):.<6}"


def _describe_sensitivities(validation: Validation, limit: int | None) -> Content:
    bars = group_effects(validation.sensitivities, len(validation.run.cells) > 1)
    shown = list(bars.items())[:limit]
    max_change = max(abs(get_change(effect)) for effect in validation.sensitivities)
    insured, rows = validation.run.result.net is not validation.run.result.gross, []
    for label, effects in shown:
        for index, effect in enumerate(effects):
            row = [
                "" if index and limit is not None else label,
                effect.setting,
                *format_change_columns(effect, validation.paired_capital),
            ]
            if limit is not None:
                row.append(_format_bar(get_change(effect), max_change))
            elif insured:
                shift = effect.change
                row += [
                    shift and format_change(getattr(shift, b), validation.capital)
                    for b in ("gross", "net")
                ]
            rows.append(row)
    extra_columns = [""] if limit is not None else ["In gross VaR", "In net VaR"] * insured
    caption = "The widest swing first"
    if len(shown) < len(bars):
        caption += f" ({len(shown)} of {len(bars)}; --json and --report have all)"
    header = ["What is changed", "How", *_CHANGE_HEADER, *extra_columns]
    content: Content = [(caption, header, rows)]
    content += describe_caveats([effect for _, effects in shown for effect in effects])
    if any(effect.name == "threshold" for _, effects in shown for effect in effects):
        content.append("A higher threshold also takes the losses below it out of the model.")
    fixed = validation.fixed_thresholds.items()
    return [*content, *group_reasons("No other threshold for", fixed, limit)]


def _format_date(date: str | None) -> Numeric | None:
    day = np.datetime64(date or "NaT", "D").item()
    return None if day is None else Numeric(str(day), day)


def _describe_largest_losses(validation: Validation, limit: int | None) -> Content:
    if not validation.largest_losses:
        return ["No parameter is estimated from the model's own losses."]
    has_many_cells = len(validation.run.cells) > 1
    rows = [
        [
            *([loss.cell] * has_many_cells),
            Numeric("at least " * loss.censored + format_number(loss.amount, 4), loss.amount),
            _format_date(loss.date),
            loss.row,
            *format_change_columns(loss, validation.paired_capital),
        ]
        for loss in validation.largest_losses
    ]
    header = [*["Cell"] * has_many_cells, "Loss", "Date", "Row", *_CHANGE_HEADER]
    content = truncate_table("The model estimated again without each", header, rows, limit)
    return [*content, *describe_caveats(validation.largest_losses[:limit])]


def _format_return_period(probability: float) -> str:
    if not probability:
        return "never"
    return format_digits(1 / probability, 2, " years" if 1 / probability >= 1.05 else " year")


def _describe_next_loss(validation: Validation, _: int | None) -> Content:
    if not validation.next_loss:
        return []
    rows = [
        [
            loss.amount,
            _format_return_period(loss.chance),
            *format_change_columns(loss, validation.paired_capital),
        ]
        for loss in validation.next_loss
    ]
    caption = f"The model estimated again with one more loss in {validation.next_loss[0].cell}"
    header = ["Loss", "Return period", *_CHANGE_HEADER]
    return [(caption, header, rows), *describe_caveats(validation.next_loss)]


def _build_uncertainty_row(cell: CellUncertainty) -> list[Any]:
    ranked = sorted((effect for effect in cell.families if effect.change), key=get_change)
    digits, row = choose_digits(cell.low, cell.high), list[Any]([cell.cell])
    for extreme, amount, sign in ((ranked[:1], cell.low, -1), (ranked[-1:], cell.high, 1)):
        has_effect = extreme and sign * get_change(extreme[0]) > 0
        entry = format_digits(amount, digits, f" ({extreme[0].setting})") if has_effect else None
        row.append(entry)
    share = cell.parameter_share
    return [*row, None if share is None else format_percent(max(share, 0), 0)]


def list_alternatives(validation: Validation) -> list[tuple[str, Effect]]:
    """List the labelled alternatives to the entire model, in ascending order of capital."""
    models = validation.model_range
    families = models.families if len(models.cells) > 1 else models.cells[0].families
    labelled = [(effect.setting, effect) for effect in families]
    labelled += [(f"copula: {effect.setting}", effect) for effect in models.copulas]
    labelled += [(f"bound: {effect.setting}", effect) for effect in models.bounds]
    return sorted(labelled, key=lambda pair: get_change(pair[1]))


def _describe_model_choice(validation: Validation, limit: int | None) -> Content:
    models, listed = validation.model_range, list_alternatives(validation)
    rows = [
        [
            label,
            effect.change and format_digits(max(validation.capital + get_change(effect), 0), 3),
            *format_change_columns(effect, validation.paired_capital),
        ]
        for label, effect in listed
    ]
    content: Content = [
        f"A family is plausible if its AIC (or WAIC) is within {MAX_AIC_DELTA} of the least."
        + " So is each that matches a workshop's answers."
        * any(cell.workshop for cell in get_figures(validation.run).cells)
        + f" The slowest to fit are tried in the {TOP_CELLS} cells that add most to a bad year."
        * (len(models.cells) > TOP_CELLS)
        + " The copulas have the model's Kendall's tau. The bounds are not part of the range."
        * bool(models.copulas),
        *truncate_table(
            "Other models, one change at a time", ["Model", "Capital", *_CHANGE_HEADER], rows, None
        ),
        *describe_caveats([effect for _, effect in listed]),
    ]
    if not any(cell.families or cell.left_out for cell in models.cells):
        content.append("No other family is plausible.")
    excluded = ((cell.cell, cell.left_out) for cell in models.cells)
    content += group_reasons("No other family for", excluded, limit)
    if len(models.cells) == 1:
        return content
    by_parameters = max(models.cells, key=lambda cell: cell.parameter_share or 0)
    if (first := models.cells[0]).low < first.high:
        content.append(f"The choice of family matters most in {first.cell}.")
    if max_share := by_parameters.parameter_share:
        name = by_parameters.cell
        content.append(f"Parameter uncertainty is largest in {name}: {max_share:.0%} of the total.")
    cells = [cell for cell in models.cells if cell.families or cell.parameter_share]
    header = ["Cell", "Least", "Most", "Parameters"]
    caption = "The capital under each cell's other families, and its share of parameter uncertainty"
    return content + truncate_table(caption, header, [*map(_build_uncertainty_row, cells)], limit)


def _describe_tail_years(validation: Validation, limit: int | None) -> Content:
    if (year := validation.bad_year) is None:
        return [f"The gross VaR is 0: at {format_level(validation.level)} a year is loss-free."]
    probabilities = ", and ".join(
        f"{loss.chance:.0%} hold a single loss of over {format_significant(loss.amount, 2)} "
        f"({loss.fraction:.0%} of the VaR)"
        for loss in year.single_losses
    )
    bounds = (format_significant(bound, 3) for bound in (year.low, year.high))
    content: Content = [
        f"These are the years with a gross loss from {' to '.join(bounds)}. "
        f"Of them, {probabilities}."
        + f" The worst cell makes {year.leading_share:.0%} of the loss." * (len(year.cells) > 1)
        + f" Insurance pays {year.recovered:.0%}." * (year.recovered >= 0.005)
    ]
    rows = [
        [cell.name, format_percent(cell.share), format_percent(cell.leads, 0)]
        for cell in year.cells
    ]
    header = ["Cell", "Share of the loss", "Worst cell in"]
    return content + truncate_table("By cell", header, rows * (len(rows) > 1), limit)


def _list_failures(validation: Validation, limit: int | None) -> list[str]:
    lines = [f"{change}: {reason}" for change, reason in list_failures(validation)]
    omitted = len(lines[limit:]) if limit else 0
    return lines[:limit] + [f"and {omitted} more; --json and --report have all"] * bool(omitted)


def build_contents(validation: Validation, limit: int | None) -> dict[str, tuple[str, Content]]:
    """Return the title and the content of each non-empty section, by anchor."""
    period = format_number(float(f"{1 / (1 - validation.level):.3g}"))
    builders: dict[str, tuple[str, Callable[[Validation, int | None], Sequence[Any]]]] = {
        "tests": ("Tests of fit", describe_fit_tests),
        "backtest": ("Back-test", describe_backtest),
        "sensitivities": ("Sensitivities", _describe_sensitivities),
        "largest": ("The largest losses", _describe_largest_losses),
        "next": ("The next loss", _describe_next_loss),
        "models": ("Model choice", _describe_model_choice),
        "year": (f"A 1-in-{period} year", _describe_tail_years),
        "failed": ("Failed refits", _list_failures),
    }
    contents = {
        key: (title, [*build(validation, limit)]) for key, (title, build) in builders.items()
    }
    return {anchor: pair for anchor, pair in contents.items() if pair[1]}
