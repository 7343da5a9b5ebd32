"""Axis formatting, tick placement and text escaping for all plots."""

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import FloatArray
from ..._html import escape_controls
from .style import GREY

if TYPE_CHECKING:
    import matplotlib.axes

type Axes = matplotlib.axes.Axes
_LEGEND: dict[str, Any] = {
    "frameon": False,
    "handlelength": 1.6,
    "handletextpad": 0.5,
    "labelspacing": 0.25,
    "columnspacing": 1,
    "borderpad": 0.1,
}
_SUFFIXES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))


def escape_label(text: str, max_length: int = 60) -> str:
    """Escape and truncate user text, so that Matplotlib draws it as typed and XML can hold it."""
    text = escape_controls(re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text))
    if len(text) > max_length:
        text = f"{text[: max_length // 2]}…{text[1 - max_length // 2 :]}"
    return text.replace("$", r"\$")


def append_unit(label: str, unit: str | None) -> str:
    return f"{label} ({escape_label(unit, 24)})" if unit else label


def _format_tick(value: float, _position: Any = None) -> str:
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.3g}".replace("e-0", "e-").replace("e+", "e")
    for size, suffix in _SUFFIXES:
        if abs(value) >= size:
            return f"{value / size:.6g}{suffix}"
    return f"{value:,.6g}"


def _choose_log_ticks(low: float, high: float, max_ticks: int) -> FloatArray | None:
    """Return round values between `low` and `high`; None if linear spacing suits better."""
    if high < 4 * low:
        return None
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for mantissas in ((1, 2, 5), (1, 3), (1,)):
        ticks = np.outer(10.0**powers, mantissas).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if ticks.size <= max_ticks:
            break
    return ticks[:: max(math.ceil(ticks.size / max_ticks), 1)]


def format_axes(
    ax: Axes, x: str, y: str, *, log: str = "", legend: Any = None, columns: int = 1
) -> Axes:
    """Label and scale the axes. `log` names the logarithmic ones, and `legend` a corner."""
    from matplotlib import ticker

    max_ticks = 9 if ax.bbox.width > 5 * ax.figure.dpi else 6
    for name, axis in (("x", ax.xaxis), ("y", ax.yaxis)):
        locator: ticker.Locator = ticker.MaxNLocator(max_ticks - 1, steps=[1, 2, 5, 10])
        if name in log:
            ax.set(**{f"{name}scale": "log"})
            low, high = sorted(getattr(ax, f"get_{name}lim")())
            if (ticks := _choose_log_ticks(low, high, max_ticks)) is not None:
                locator = ticker.FixedLocator(ticks.tolist())
        axis.set_major_locator(locator)
        axis.set_major_formatter(_format_tick)
        axis.set_minor_locator(ticker.NullLocator())
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.grid(True, color="#e5e7eb", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(loc=legend, ncols=columns, **_LEGEND)
    return ax


def draw_placeholder(ax: Axes, reason: str) -> Axes:
    ax.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def thin_ranks(size: int, max_count: int = 130) -> np.ndarray:
    """Thin the ranks 1 (largest loss) to `size` geometrically, keeping both extremes dense."""
    if size <= max_count:
        return np.arange(1, size + 1)
    from_top = np.geomspace(1, size, max_count)
    from_bottom = size + 1 - np.geomspace(1, size / 2, max_count // 6)
    return np.unique(np.rint(np.concatenate([from_top, from_bottom])).astype(int))


def label_rows(ax: Axes, labels: list[str]) -> Axes:
    """Label the y positions 0, 1, … from the top down."""
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return ax
