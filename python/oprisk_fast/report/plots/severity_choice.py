"""The annual VaR under each severity that `oprisk fit` tried."""

import numpy as np

from ...fitting import Ranking
from ...workflow.annual_var import AnnualVar
from .axes import Axes, draw_placeholder, format_axes, label_rows
from .style import BAND, BLUE, GREY, ORANGE

# The x range extends at most this factor beyond the overall interval, despite any outlier.
_MAX_RANGE_FACTOR = 30


def plot_annual_vars(ax: Axes, ranking: Ranking, annual: AnnualVar) -> Axes:
    """Plot each severity's VaR and confidence interval, over the band of the overall interval."""
    shown = [candidate for candidate in ranking.by_weight if candidate in annual.each]
    figures = np.array([annual.each[candidate] for candidate in shown])
    drawable = figures[(figures > 0) & (figures < 1e200)]
    if not (drawable.size and 0 < annual.proposed < 1e200):
        return draw_placeholder(ax, "The VaR is 0, or too large to draw")
    left = np.fmax(drawable.min(), annual.low / _MAX_RANGE_FACTOR) / 1.15
    right = np.fmin(drawable.max(), annual.high * _MAX_RANGE_FACTOR) * 1.15
    band = np.clip([annual.low, annual.high], left, right)
    ax.fill_betweenx([-1, len(shown)], *band, color=BLUE, **BAND)
    for row, (candidate, (value, *bounds)) in enumerate(zip(shown, figures, strict=True)):
        colour = ORANGE if candidate is ranking.proposed else BLUE if candidate.weight else GREY
        ax.plot(np.clip(bounds, left, right), [row, row], color=colour)
        marker = "o" if left <= value <= right else "<" if value < left else ">"
        ax.plot(np.clip(value, left, right), row, marker, color=colour, markersize=5, clip_on=False)
    ax.set_xlim(left, right)
    format_axes(ax, f"Annual {100 * annual.level:.10g}% VaR", "", log="x")
    return label_rows(ax, [candidate.name for candidate in shown])
