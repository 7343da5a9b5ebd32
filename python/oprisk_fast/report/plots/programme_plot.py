"""Insurance programmes: what each costs, against the capital that it saves."""

from typing import Any

import numpy as np

from ..._errors import InputError
from ...capital import Programmes
from .axes import Axes, append_unit, draw_placeholder, escape_label, format_axes
from .style import BLUE, GREY, INK

_MAX_LABELS, _MAX_NAME_LENGTH = 12, 28


def plot_programmes(
    ax: Axes, programmes: Programmes, *, capped: bool = True, unit: str | None = None
) -> Axes:
    """Premium against relief, with its Monte Carlo error, and the efficient programmes marked.

    Parameters
    ----------
    ax
        The Matplotlib axes to draw on.
    programmes
        From `price_programmes`, or a result's `programmes`. One with no premium is left out.
    capped
        Whether to draw the relief of capital, or that of the net VaR, which has no cap. Either way
        it is the capital that decides which are efficient.
    unit
        That of the amounts.

    Returns
    -------
    Axes
        The same axes.
    """
    if not isinstance(programmes, Programmes):
        raise InputError(f"expected what price_programmes returns, not {programmes!r:.200}")
    if not (priced := [item for item in programmes.values() if item.premium is not None]):
        return draw_placeholder(ax, "No programme states all its premiums")
    reliefs = [item.relief if capped else item.relief_before_cap for item in priced]
    x, efficient = np.array([p.premium for p in priced]), np.array([p.efficient for p in priced])
    y, low, high = np.array([(item.value, item.low, item.high) for item in reliefs]).T
    is_small = len(priced) <= _MAX_LABELS
    prominent = efficient | is_small
    ax.vlines(x[prominent], low[prominent], high[prominent], color=INK, linewidth=0.7)
    if not efficient.all():
        style: dict[str, Any] = {"color": GREY, "fillstyle": "none", "label": "Others"}
        style |= {"markersize": 5, "alpha": 1} if is_small else {"markersize": 2.5, "alpha": 0.5}
        ax.plot(x[~efficient], y[~efficient], "o", **style)
    if efficient.any():
        ax.plot(x[efficient], y[efficient], "D", color=BLUE, markersize=5, label="Efficient")
    if efficient.any() and capped:
        frontier_x, frontier_y = np.sort(x[efficient]), np.sort(y[efficient])
        steps = np.append(frontier_x, x.max()), np.append(frontier_y, frontier_y.max())
        ax.step(*steps, where="post", color=BLUE, linewidth=0.7, zorder=1.5)
    left, right = ax.set_xlim(-0.03 * (x.max() or 1), 1.08 * (x.max() or 1))
    extent = max(high.max(), 0) - min(low.min(), 0) or 1
    bottom, top = ax.set_ylim(min(low.min(), 0) - 0.04 * extent, max(high.max(), 0) + 0.14 * extent)
    positions = np.column_stack([(x - left) / (right - left), (y - bottom) / (top - bottom)])
    order = np.argsort(~efficient, kind="stable")
    labelled = order[prominent[order]][:_MAX_LABELS]
    _label_points(ax, {priced[index].name: positions[index] for index in labelled})
    label = "Relief of capital" if capped else "Relief before the cap"
    titles = append_unit("Premium", unit), append_unit(label, unit)
    return format_axes(ax, *titles, legend="lower right")


def _label_points(ax: Axes, positions: dict[str, Any]) -> None:
    """Label each of `positions`, in axes fractions, unless it would overlap an earlier label."""
    size = np.multiply(ax.bbox.size, 72 / ax.figure.dpi)  # in points
    occupied: list[tuple[float, float, float]] = []
    for name, position in positions.items():
        label, (x, y) = escape_label(name, _MAX_NAME_LENGTH), position * size
        width = 4.3 * len(label)
        offsets = [(dx, dy) for dy in (4, -11, 13, -20) for dx in (4, -4 - width)]
        for dx, dy in offsets:
            start, end, height = x + dx, x + dx + width, y + dy
            overlaps = any(start < b and a < end and abs(height - c) < 9 for a, b, c in occupied)
            if not overlaps and start > 0 and end < size[0] and 0 < height < size[1] - 7:
                occupied.append((start, end, height))
                side = "left" if dx > 0 else "right"
                style: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
                ax.annotate(label, position, (4 * np.sign(dx), dy), ha=side, fontsize=7.5, **style)
                break
