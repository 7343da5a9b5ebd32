"""Plots of a result: exceedance curve, insurance, allocation and risk appetite."""

import math

import numpy as np

from ... import _checks
from ..._html import choose_digits, format_number, format_significant
from ...capital import Appetite, Assessment, CapitalAllocation, CellResult, Result, Uncertainty
from ...capital.results.measures import compute_exceedance_curves
from ...capital.uncertainty.ranges import band_of, method_of
from ..tables.entries import get_interval_label
from .axes import Axes, append_unit, draw_placeholder, escape_label, format_axes, label_rows
from .style import BLUE, GREEN, GREY, INK, ORANGE

MAX_BARS = 15
# Shapes differ as well as colours.
_VERDICT_MARKERS = {
    "within": ("Within", "o", GREEN),
    "undecided": ("Too close to call", "D", GREY),
    "breached": ("Breached", "X", "#c1121f"),
}


def plot_exceedance(
    ax: Axes,
    result: Result | CellResult,
    *,
    level: float = 0.999,
    plug_in: Result | CellResult | None = None,
    uncertainty: Uncertainty | None = None,
    unit: str | None = None,
) -> Axes:
    """The probability that a year's loss exceeds each amount, gross and net.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    result : Result or CellResult
        What `simulate` returned, or one of its `cells`.
    level : float, default 0.999
        The VaR at this level is marked, with its Monte Carlo error.
    plug_in : Result or CellResult, optional
        The same model with its parameters fixed. Its gross curve is added.
    uncertainty : Uncertainty, optional
        Adds a band for parameter uncertainty: the 95% confidence or credible interval.
    unit : str, optional
        The unit of the amounts, for the labels of the axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> from matplotlib.figure import Figure
    >>> from oprisk_fast import report
    >>> cell = op.Cell("fraud", op.Poisson(5), op.Lognormal(0, 1))
    >>> result, figure = op.simulate(cell, years=100_000, rng=1), Figure()
    >>> report.plot_exceedance(figure.subplots(), result, unit="EUR m").get_xlabel()
    'Annual loss (EUR m)'
    >>> figure.savefig("exceedance.svg")
    """
    level = _checks.validate_level(level)
    curves = [("Gross", result.gross, BLUE, "-")]
    if result.net is not result.gross:
        curves.append(("Net", result.net, ORANGE, "--"))
    if plug_in is not None:
        curves.append(("Gross, plug-in", plug_in.gross, GREY, "-."))
    probabilities, quantiles = compute_exceedance_curves([loss for _, loss, _, _ in curves], level)
    visible = (quantiles > 0) & (quantiles < 1e300)
    if not visible.any():
        return draw_placeholder(ax, "Nearly every year is loss-free")
    cell = result.cell.name if isinstance(result, CellResult) else None
    ranges = uncertainty if uncertainty is not None and method_of(uncertainty, cell) else None
    for (name, loss, colour, line), amounts, mask in zip(curves, quantiles, visible, strict=True):
        var = loss.value_at_risk(level)
        formatted = format_number(var.value, 4)
        if ranges is not None:
            low, high = band_of(ranges, np.array([1 - level]), name == "Net", cell)
            formatted = format_significant(var.value, choose_digits(low[0], high[0]))
        label = f"{name}: {100 * level:.10g}% VaR {formatted}"
        zorder = 1.9 if colour == GREY else 2
        ax.plot(amounts[mask], probabilities[mask], line, color=colour, label=label, zorder=zorder)
        if 0 < var.value < 1e300:
            ax.plot(var.value, 1 - level, "o", color=colour, markersize=4.5, zorder=zorder)
            if var.low > 0 and var.high < 1e300:
                ax.plot([var.low, var.high], [1 - level] * 2, "|-", color=colour, linewidth=1)
    amounts = quantiles[visible]
    if ranges is not None:
        for net, colour in enumerate((BLUE, ORANGE)[: 1 + (result.net is not result.gross)]):
            low, high = band_of(ranges, probabilities, bool(net), cell)
            mask = (low > 0) & (high < 1e290)
            label = f"{curves[net][0]}: {get_interval_label(ranges, cell)}"
            ax.fill_betweenx(
                probabilities, low, high, mask, color=colour, alpha=0.13, lw=0, label=label
            )
            amounts = np.append(amounts, high[mask])
    ax.axhline(1 - level, color=GREY, linewidth=0.7, linestyle=":")
    is_wide = amounts.max() > 30 * amounts.min()
    return format_axes(
        ax,
        append_unit("Annual loss", unit),
        "Exceedance probability",
        log="xy" if is_wide else "y",
        legend="lower left" if is_wide else "upper right",
    )


def plot_insurance(ax: Axes, result: Result, *, level: float = 0.999) -> Axes:
    """The share of the gross VaR that insurance removes, by return period, against its cap.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    result : Result
        What `simulate` returned.
    level : float, default 0.999
        The level of the capital, whose return period is marked.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    level = _checks.validate_level(level)
    probabilities, (gross, net) = compute_exceedance_curves([result.gross, result.net], level)
    mask = (gross > 0) & np.isfinite(gross)
    if not mask.any():
        return draw_placeholder(ax, "Nearly every year is loss-free")
    relief = 100 * (1 - net[mask] / gross[mask])
    ax.plot(1 / probabilities[mask], relief, color=ORANGE, label="1 − net VaR/gross VaR")
    ax.axhline(100 * result.relief_cap, color=GREY, linestyle="--", label="Cap on relief")
    ax.axvline(1 / (1 - level), color=GREY, linewidth=0.7, linestyle=":")
    ax.set_ylim(0, 1.35 * max(relief.max(), 100 * result.relief_cap, 1))
    return format_axes(ax, "Return period (years)", "Relief (%)", log="x", legend="upper left")


def plot_allocation(
    ax: Axes, result: Result, *, level: float = 0.999, unit: str | None = None
) -> Axes:
    """Each cell's ES contribution, gross and net. Small cells share the last bar.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    result : Result
        What `simulate` returned, by a method that simulates years.
    level : float, default 0.999
        The level of the ES.
    unit : str, optional
        The unit of the amounts, for the labels of the axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    gross = result.allocation(level)
    bases = [("Gross", gross, BLUE)]
    if result.net is not result.gross:
        bases.append(("Net", result.allocation(level, net=True), ORANGE))
    if not math.isfinite(sum(gross.values())):
        return draw_placeholder(ax, "The ES is infinite, so it cannot be shared out")
    names = sorted(gross, key=lambda name: -gross[name])
    groups = [[name] for name in names]
    if len(names) > MAX_BARS:
        groups[MAX_BARS - 1 :] = [names[MAX_BARS - 1 :]]
    positions, thickness = np.arange(len(groups)), 0.76 / len(bases)
    for row, (label, contributions, colour) in enumerate(bases):
        lengths = [sum(contributions[name] for name in group) for group in groups]
        shift = (row - (len(bases) - 1) / 2) * thickness
        ax.barh(positions + shift, lengths, thickness, color=colour, label=label)
    ax.margins(x=0.2)  # space for the legend
    label = append_unit(f"{100 * level:.10g}% ES contribution", unit)
    format_axes(ax, label, "", legend="center right" if len(bases) > 1 else None)
    labels = [escape_label(g[0], 42) if len(g) == 1 else f"{len(g)} other cells" for g in groups]
    ax.grid(False, axis="y")
    return label_rows(ax, labels)


def plot_unit_capital(ax: Axes, allocation: CapitalAllocation, unit: str | None = None) -> Axes:
    """Plot the largest units' allocated capital, its Monte Carlo error and stand-alone capital."""
    names = sorted(allocation.parts, key=lambda name: -allocation.parts[name].value)[:MAX_BARS]
    allocated = np.array([[*vars(allocation.parts[name]).values()] for name in names])
    standalone = [allocation.stand_alone[name].capital.value for name in names]
    if not 0 < allocated[:, 0].sum() + sum(standalone) < math.inf:
        return draw_placeholder(ax, "There is no finite capital to share out")
    positions = np.arange(len(names))
    ax.barh(positions - 0.19, allocated[:, 0], 0.38, color=BLUE, label="Allocated")
    ax.hlines(positions - 0.19, allocated[:, 2], allocated[:, 3], color="black", linewidth=1)
    ax.barh(positions + 0.19, standalone, 0.38, color=GREY, alpha=0.55, label="Stand-alone")
    ax.margins(x=0.2)  # space for the legend
    label = append_unit(f"Capital at {100 * allocation.level:.10g}%", unit)
    format_axes(ax, label, "", legend="lower right")
    ax.grid(False, axis="y")
    return label_rows(ax, [escape_label(name, 42) for name in names])


def plot_appetite(
    ax: Axes, result: Result | CellResult, appetite: Appetite, *, unit: str | None = None
) -> Axes:
    """The annual exceedance probability of each amount, against the acceptable maximum.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    result : Result or CellResult
        What `simulate` returned, or one of its `cells`.
    appetite : Appetite
        Each of its points is marked with its verdict.
    unit : str, optional
        The unit of the amounts, for the labels of the axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    return plot_assessment(ax, result, appetite.assess(result), unit)


def plot_assessment(
    ax: Axes, result: Result | CellResult, assessment: Assessment, unit: str | None
) -> Axes:
    amounts, limits = np.array([(point.amount, point.limit) for point in assessment.points]).T
    curves = [("gross", BLUE, "-"), ("net", ORANGE, "--")][: 1 + (result.net is not result.gross)]
    losses = [getattr(result, basis) for basis, _, _ in curves]
    probabilities, quantiles = compute_exceedance_curves(losses, 1 - np.clip(limits[-1], 1e-9, 0.5))
    right = 3 * amounts[-1]
    for (basis, colour, line), curve in zip(curves, quantiles, strict=True):
        is_assessed = len(curves) == 1 or basis == assessment.basis
        mask = (curve > 0) & (curve < 1e300)
        label = basis.capitalize() + ", not judged" * (not is_assessed)
        alpha = 1 if is_assessed else 0.4
        ax.plot(curve[mask], probabilities[mask], line, color=colour, label=label, alpha=alpha)
        right = max(right, min(1.2 * curve[mask].max(initial=0), 100 * amounts[-1]))
    ax.plot(amounts, limits, ":", color=INK, label="Risk appetite")
    for verdict, (label, shape, colour) in _VERDICT_MARKERS.items():
        if (selected := np.array([point.verdict == verdict for point in assessment.points])).any():
            points = amounts[selected], limits[selected]
            ax.plot(*points, shape, color=colour, markersize=6.5, label=label)
    # Keep a curve visible even if it lies entirely to the left of the appetite.
    min_amount = quantiles[:, -1][quantiles[:, -1] > 0].min(initial=amounts[0])
    ax.set_xlim(min(amounts[0], min_amount) / 5, right)
    ax.set_ylim(min(probabilities[-1], limits[-1] / 2), 1.3)
    x = append_unit("Annual loss", unit)
    return format_axes(ax, x, "Exceedance probability", log="xy", legend="best")
