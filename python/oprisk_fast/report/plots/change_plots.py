"""Plots of changes in capital: variants, steps between two models, and a validation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._html import format_significant
from ...capital import Estimate
from ...workflow.model_difference import Difference
from ...workflow.validation.backtest import BacktestYear
from ...workflow.validation.evaluator import Effect
from ...workflow.validation.pack import Validation
from ..tables.change_tables import format_step_label
from ..tables.entries import format_value
from .axes import Axes, append_unit, escape_label, format_axes, label_rows
from .style import BAND, BLUE, GREY, INK, ORANGE

_MAX_STEPS = 16
MAX_LABEL_LENGTH = 50


def _format_change(figure: Estimate) -> str:
    formatted = format_value(figure) if figure.se > 0 else format_significant(figure.value, 3)
    return "+" * (figure.value > 0) + formatted


def _draw_bar(ax: Axes, row: int, start: float, step: Estimate, label: str = "") -> None:
    """Draw a bar with its Monte Carlo error, and annotate it with `label` or its size."""
    sign, low, high = -1 if step.value < 0 else 1, start + step.low, start + step.high
    ax.barh(row, step.value, 0.62, left=start, color=BLUE if sign < 0 else ORANGE)
    ax.plot([low, high], [row, row], color=INK, linewidth=0.8)
    _annotate(ax, label or _format_change(step), low if sign < 0 else high, row, sign)


def _annotate(ax: Axes, label: str, x: float, row: int, sign: int) -> None:
    offset: dict[str, Any] = {"xytext": (4 * sign, 0), "textcoords": "offset points"}
    side = "right" if sign < 0 else "left"
    ax.annotate(label, (x, row), ha=side, va="center", fontsize=7.5, **offset)


def _format_bar_axes(ax: Axes, title: str, labels: list[str]) -> Axes:
    low, high = ax.dataLim.intervalx
    margin = 0.14 * (high - low) or 0.01 * abs(high) or 1  # for the annotations
    ax.set_xlim(low - margin, high + margin)
    format_axes(ax, title, "").grid(False, axis="y")
    return label_rows(ax, [escape_label(label, MAX_LABEL_LENGTH) for label in labels])


def plot_changes(ax: Axes, changes: Mapping[str, Estimate], unit: str | None) -> Axes:
    """Plot a bar for each named change in capital."""
    for row, change in enumerate(changes.values()):
        _draw_bar(ax, row, 0, change)
    ax.axvline(0, color=INK, linewidth=0.7)
    return _format_bar_axes(ax, append_unit("Change in capital", unit), list(changes))


def list_waterfall_bars(difference: Difference) -> list[tuple[str, Estimate]]:
    """List the largest steps, increases first, and then the sum of the others."""
    shown = difference.steps[: _MAX_STEPS - (len(difference.steps) > _MAX_STEPS)]
    bars = [(format_step_label(x), x.change) for x in sorted(shown, key=lambda x: -x.change.value)]
    if remainder := difference.steps[len(shown) :]:
        bars.append((f"{len(remainder)} smaller steps", difference.together(remainder)))
    return bars


def plot_waterfall(ax: Axes, difference: Difference) -> Axes:
    """Plot the steps. The two capitals are markers, as the axis need not include zero."""
    bars = list_waterfall_bars(difference)
    ends = difference.old.value + np.cumsum([0, *(step.value for _, step in bars)])
    for row, (_, step) in enumerate(bars, 1):
        _draw_bar(ax, row, ends[row - 1], step)
    for row, end in enumerate(ends):
        ax.plot([end, end], [row, row + 1], color=GREY, linewidth=0.6, zorder=0.9)
    for row, capital in ((0, difference.old), (len(ends), difference.new)):
        ax.plot(capital.value, row, "D", color=INK, markersize=5)
        _annotate(ax, f" {format_value(capital)}", capital.value, row, 1)
    labels = ["Old capital", *(label for label, _ in bars), "New capital"]
    return _format_bar_axes(ax, append_unit("Capital", difference.unit), labels)


def plot_tornado(ax: Axes, bars: Mapping[str, Sequence[Effect]], unit: str | None) -> Axes:
    """Plot each label's largest decrease and increase, with their Monte Carlo errors."""
    for row, effects in enumerate(bars.values()):
        steps = [(effect.change.capital, effect.setting) for effect in effects if effect.change]
        for sign in (-1, 1):
            if not (directed := [pair for pair in steps if sign * pair[0].value > 0]):
                continue
            step, setting = max(directed, key=lambda pair: abs(pair[0].value))
            _draw_bar(ax, row, 0, step, escape_label(setting))
    ax.axvline(0, color=INK, linewidth=0.7)
    low, high = min(ax.dataLim.x0, 0), max(ax.dataLim.x1, 0)
    margin = 0.27 * (high - low) or 1  # for the annotations
    ax.set_xlim(low - margin, high + margin)
    format_axes(ax, append_unit("Change in capital", unit), "").grid(False, axis="y")
    return label_rows(ax, [escape_label(label, MAX_LABEL_LENGTH) for label in bars])


def plot_backtest(ax: Axes, years: Sequence[BacktestYear], unit: str | None) -> Axes:
    """Plot each year's loss with the median and VaR of the model fitted to the earlier years."""
    positions = np.arange(len(years))
    lines = [
        ("VaR", [year.var and year.var.value for year in years], "--", ORANGE),
        ("Median", [year.median for year in years], "-", BLUE),
        ("Observed", [year.observed for year in years], "o", INK),
    ]
    amounts = np.array([values for _, values, _, _ in lines], float)
    for (label, _, style, colour), values in zip(lines, amounts, strict=True):
        marker: dict[str, Any] = {} if style == "o" else {"marker": "."}
        ax.plot(positions, values, style, color=colour, label=label, **marker)
    ax.margins(y=0.25)
    log = "y" * bool(np.nanmin(amounts) > 0)
    format_axes(
        ax, "", append_unit("Gross annual loss", unit), log=log, legend="upper left", columns=3
    )
    ax.set_xticks(positions, [str(year.start.year) for year in years])
    return ax


def plot_next_loss(ax: Axes, validation: Validation) -> Axes:
    """Plot the capital after refitting with one more loss of each size."""
    steps = [(loss.amount, loss.change.capital) for loss in validation.next_loss if loss.change]
    amounts = [amount for amount, _ in steps]
    low, value, high = validation.capital + np.array([(s.low, s.value, s.high) for _, s in steps]).T
    ax.plot(amounts, value, "o-", color=ORANGE, markersize=4, label="With that loss")
    ax.fill_between(amounts, low, high, color=ORANGE, **BAND)
    ax.axhline(validation.capital, color=GREY, linestyle="--", label="Today")
    labels = (append_unit(label, validation.unit) for label in ("The next loss", "Capital"))
    return format_axes(ax, *labels, log="x", legend="upper left")


def plot_models(ax: Axes, validation: Validation, models: Sequence[tuple[str, Effect]]) -> Axes:
    """Plot the capital under each of `models`, over the band of parameter uncertainty."""
    steps = {label: effect.change.capital.value for label, effect in models if effect.change}
    capitals = validation.capital + np.array([*steps.values()])
    if (bounds := validation.parameter_range) is not None and bounds.high < np.inf:
        ax.axvspan(bounds.low, bounds.high, color=BLUE, **BAND)
    ax.axvline(validation.capital, color=BLUE)
    ax.plot(capitals, range(len(steps)), "o", color=ORANGE)
    log = "x" * bool(min(capitals.min(), validation.capital, bounds.low if bounds else 1) > 0)
    format_axes(ax, append_unit("Capital", validation.unit), "", log=log)
    return label_rows(ax, [escape_label(label, MAX_LABEL_LENGTH) for label in steps])
