"""Plots of single losses against a model of them."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import fitting
from ..._checks import FloatArray, validate_vector
from ..._errors import InputError
from ..._html import format_number
from ...bayes import Posterior
from ...bayes.posterior import build_thinned_batches, require_evidence
from ...distributions import Severity, as_severity
from ...distributions.sample import Sample, read_sample
from ...fitting.fitted import get_sample
from .axes import Axes, append_unit, draw_placeholder, escape_label, format_axes, thin_ranks
from .style import BAND, BLUE, CYCLE, DOTS, GREEN, GREY, INK, ORANGE, PURPLE


class _EmpiricalPoints(NamedTuple):
    """A thinned sample of one source's losses, with their empirical exceedance probabilities."""

    amounts: FloatArray
    probabilities: FloatArray
    style: dict[str, Any]


class _PlottedModel:
    """A severity, a fit or a posterior; for the last, averaged over its draws."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.draws: Severity | None = None
        self.rates: FloatArray | None = None
        if isinstance(model, Posterior):
            if model.severity is None:
                raise InputError(
                    "this posterior describes no severity, so it has no losses to plot"
                )
            counts, self.draws = build_thinned_batches(model, 400)
            if counts and np.ndim(counts.mean()):
                self.rates = counts.mean()
            model = model.severity
        self.severity = as_severity(model.distribution if isinstance(model, fitting.Fit) else model)

    def compute_sf_by_draw(self, amounts: FloatArray) -> FloatArray:
        """Return exceedance probabilities of shape (amounts, draws)."""
        return (self.draws or self.severity).sf(amounts[:, None])

    def average_draws(self, probabilities: FloatArray) -> FloatArray:
        """Average over axis 1, weighting each draw by its rate of losses."""
        is_unweighted = self.rates is None or probabilities.shape[1] == 1
        return np.average(probabilities, axis=1, weights=None if is_unweighted else self.rates)

    def sf(self, amounts: FloatArray) -> FloatArray:
        return self.average_draws(self.compute_sf_by_draw(amounts))

    def isf(self, probabilities: FloatArray) -> FloatArray:
        quantiles = self.severity.isf(probabilities)
        if self.draws is None or not (quantiles > 0).any():
            return quantiles
        positive = quantiles[quantiles > 0]
        grid = np.geomspace(positive.min() / 3, positive.max() * 30, 120)
        grid = np.union1d(grid, positive[:: 1 + positive.size // 40])
        logs = np.log(np.maximum(self.sf(grid), 1e-300))
        return np.exp(np.interp(-np.log(probabilities), -logs, np.log(grid)))

    def collect_points(
        self, losses: Any, threshold: Any, censored_at: Any
    ) -> list[_EmpiricalPoints]:
        sources = []
        if isinstance(self.model, Posterior):
            evidence = require_evidence(self.model)
            if losses is None:
                is_plain = evidence.thresholds is None and evidence.limits is None
                losses = evidence.losses if is_plain else evidence.all_internal.recorded
            colours = (ORANGE, PURPLE, GREY)
            for index, source in enumerate(evidence.external_sources):
                style = {"label": source.name.capitalize(), "color": colours[index % 3]}
                sources.append((source.recorded, style | {"marker": "^"}))
        elif isinstance(self.model, fitting.Fit) and losses is None:
            losses = get_sample(self.model)
        if losses is not None:
            style = {"label": "Internal" if sources else "Losses", "color": INK}
            sources.append((read_sample(losses, threshold, censored_at)[0], style))
        computed = [self._compute_points(*source) for source in sources]
        return [points for points in computed if points.amounts.size]

    def _compute_points(self, sample: Sample, style: dict[str, Any]) -> _EmpiricalPoints:
        # A source records only the losses above its threshold.
        threshold = max(sample.low, float(self.severity.ppf(0)) if sample.low else 0)
        sample = read_sample(sample, threshold)[0]
        recorded = self.sf(np.nextafter([threshold], -1))[0]
        ranks = thin_ranks(sample.exact.losses.size)
        amounts = sample.exact.losses[-ranks]
        probabilities = recorded * sample.estimate_sf(padding=1)[~sample.censored][-ranks]
        mask = (amounts > 0) & (probabilities > 0)
        return _EmpiricalPoints(amounts[mask], probabilities[mask], DOTS | style)


def plot_qq(
    ax: Axes,
    model: Any,
    losses: ArrayLike | None = None,
    *,
    threshold: ArrayLike | None = None,
    censored_at: ArrayLike | None = None,
    unit: str | None = None,
) -> Axes:
    """Observed losses against the model's quantiles at rank/(n + 1), on logarithmic axes.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    model : Severity, Fit or Posterior
        A posterior gives its predictive quantiles, and adds its external losses.
    losses : array_like, optional
        By default those that the fit or the posterior was given.
    threshold : float or array_like, optional
        From where `losses` were recorded, if the model reaches below it.
    censored_at : float or array_like, optional
        As in `fit`. A censored loss has no dot. With those, or with a threshold for each loss, the
        levels are those of the product-limit estimate.
    unit : str, optional
        The unit of the amounts, for the labels of the axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    model = _PlottedModel(model)
    drawn = np.zeros(0)
    sources = model.collect_points(losses, threshold, censored_at)
    for amounts, probabilities, style in sources:
        expected = model.isf(probabilities)
        mask = (expected > 0) & (expected < 1e300)
        ax.plot(expected[mask], amounts[mask], **style)
        drawn = np.concatenate([drawn, expected[mask], amounts[mask]])
    if drawn.size == 0:
        return draw_placeholder(ax, "There are no losses")
    ends = [drawn.min(), drawn.max()]
    ax.plot(ends, ends, color=BLUE, linewidth=1, zorder=1)
    expected = "Model quantile" if model.draws is None else "Predictive quantile"
    labels = (append_unit(label, unit) for label in (expected, "Observed loss"))
    # With a single set of points, the legend's marker could be mistaken for an outlier.
    is_single = len(sources) == 1 and sources[0].style["label"] == "Losses"
    return format_axes(ax, *labels, log="xy", legend=None if is_single else "upper left")


def _plot_scenarios(ax: Axes, posterior: Any) -> tuple[FloatArray, FloatArray]:
    if not isinstance(posterior, Posterior) or not (
        scenarios := require_evidence(posterior).scenarios
    ):
        return np.zeros(0), np.zeros(0)
    rows = [
        (scenario.loss, scenario.once_in_years, scenario.error_factor) for scenario in scenarios
    ]
    amounts, years, factors = np.array(rows).T
    probabilities = 1 / (years * posterior.frequency.mean())  # type: ignore[union-attr]
    ax.vlines(amounts, probabilities / factors, probabilities * factors, color=GREEN, linewidth=1)
    ax.plot(amounts, probabilities, "D", color=GREEN, markersize=4, label="Scenarios")
    return amounts, probabilities / factors


def plot_tail(
    ax: Axes,
    model: Any,
    losses: ArrayLike | None = None,
    *,
    threshold: ArrayLike | None = None,
    censored_at: ArrayLike | None = None,
    others: Mapping[str, Any] | None = None,
    unit: str | None = None,
) -> Axes:
    """The log-log plot: the exceedance probability, observed and by the model.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    model : Severity, Fit or Posterior
        A posterior gives its predictive curve with a 95% credible band, its external losses and
        its scenarios.
    losses : array_like, optional
        By default those that the fit or the posterior was given.
    threshold : float or array_like, optional
        From where `losses` were recorded, if the model reaches below it.
    censored_at : float or array_like, optional
        As in `plot_qq`.
    others : mapping of str to Severity, Fit or Posterior, optional
        Further models to draw, under these labels.
    unit : str, optional
        The unit of the amounts, for the labels of the axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    primary = _PlottedModel(model)
    sources = primary.collect_points(losses, threshold, censored_at)
    for source in sources:
        ax.plot(source.amounts, source.probabilities, **source.style)
    marked = [source[:2] for source in sources] + [_plot_scenarios(ax, model)]
    amounts, probabilities = (np.concatenate(column) for column in zip(*marked, strict=True))
    min_probability = min(probabilities.min(initial=1) / 10, 1e-3)
    if not sources:
        min_probability = min(min_probability, 1e-5) if probabilities.size == 0 else min_probability
        amounts = np.append(amounts, primary.severity.isf([0.95, 0.5, 0.1, min_probability]))
    amounts = amounts[(amounts > 0) & (amounts < 1e290)]
    if amounts.size == 0:
        return draw_placeholder(ax, "There are no losses")
    largest = amounts.max()
    max_amount = np.clip(primary.severity.isf(min_probability), 1.1 * largest, 10 * largest)
    grid = np.geomspace(amounts.min(), max_amount, 100)
    curves = np.maximum(primary.compute_sf_by_draw(grid), min_probability / 1e3)
    label = getattr(model, "family", "Model") if others else "Model"
    label = "Predictive" if primary.draws else label
    ax.plot(grid, primary.average_draws(curves), color=BLUE, label=label)
    if primary.draws:
        low, high = np.quantile(curves, [0.025, 0.975], axis=1)
        ax.fill_between(grid, low, high, color=BLUE, **BAND)
    for index, (name, other) in enumerate((others or {}).items()):
        curve = np.maximum(_PlottedModel(other).sf(grid), min_probability / 1e3)
        line, colour = ("--", "-.", ":")[index % 3], CYCLE[(1 + index) % len(CYCLE)]
        ax.plot(grid, curve, line, color=colour, linewidth=1.2, label=escape_label(name))
    ax.set_ylim(min_probability, 1.3)
    is_truncated = np.any(getattr(model, "threshold", None) if threshold is None else threshold)
    start = float(primary.severity.ppf(0)) if is_truncated else 0
    condition = f",\namong those from {format_number(start)} up" if start else ""
    labels = append_unit("Single loss", unit), f"Exceedance probability{condition}"
    return format_axes(ax, *labels, log="xy", legend="lower left")


def _plot_with_band(ax: Axes, table: fitting.Table, x: str, y: str) -> None:
    ax.plot(table[x], table[y], color=BLUE)
    ax.fill_between(table[x], table["low"], table["high"], color=BLUE, **BAND)


def _mark_tail_start(ax: Axes, position: float | None) -> str | None:
    if position is None:
        return None
    ax.axvline(position, color=ORANGE, linestyle="--", linewidth=1, label="Start of the tail")
    return "best"


def _validate_losses(losses: ArrayLike, min_distinct: int) -> FloatArray | None:
    """Return `losses` as an array; None with fewer than `min_distinct` positive values."""
    amounts = validate_vector("losses", losses, at_least=0)
    return amounts if np.unique(amounts[amounts > 0]).size >= min_distinct else None


def plot_mean_excess(
    ax: Axes, losses: ArrayLike, *, splice_at: float | None = None, unit: str | None = None
) -> Axes:
    """The mean excess by threshold, with a 95% confidence band. It is linear for a GPD tail.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    losses : array_like
        Their amounts. With fewer than 6 different ones, the plot says that they are too few.
    splice_at : float, optional
        Marks the amount at which the tail starts.
    unit : str, optional
        The unit of the amounts, for the labels of the axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    if (amounts := _validate_losses(losses, 6)) is None:
        return draw_placeholder(ax, "Too few different losses")
    _plot_with_band(ax, fitting.mean_excess(amounts), "threshold", "mean_excess")
    ax.set_ylim(bottom=0)
    labels = (append_unit(label, unit) for label in ("Threshold", "Mean excess"))
    return format_axes(ax, *labels, legend=_mark_tail_start(ax, splice_at))


def plot_hill(ax: Axes, losses: ArrayLike, *, splice_at: float | None = None) -> Axes:
    """Hill's xi from the k largest losses, with a 95% confidence band. Read it where it is level.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    losses : array_like
        Their amounts. With fewer than 6 different ones, the plot says that they are too few.
    splice_at : float, optional
        The amount at which the tail starts. The number of losses above it is marked.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    if (amounts := _validate_losses(losses, 6)) is None:
        return draw_placeholder(ax, "Too few different losses")
    # Omit the smallest fifth: it carries no tail information, and would dominate the scale.
    ranks = thin_ranks(4 * int(np.count_nonzero(amounts)) // 5)
    _plot_with_band(ax, fitting.hill(amounts, ranks[ranks >= 3]), "k", "xi")
    ax.set_ylim(bottom=0)
    above = None if splice_at is None else max(int(np.sum(amounts > splice_at)), 1)
    return format_axes(ax, "Largest losses used", "xi", log="x", legend=_mark_tail_start(ax, above))


def plot_stability(
    ax: Axes, losses: ArrayLike | Sample, *, splice_at: float | None = None, unit: str | None = None
) -> Axes:
    """The GPD's xi by threshold, with a 95% confidence band. It is level once the GPD holds.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    losses : array_like
        Their amounts. With fewer than 15 different ones, the plot says that they are too few.
    splice_at : float, optional
        Marks the amount at which the tail starts.
    unit : str, optional
        The unit of the amounts, for the labels of the axes.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    sample = read_sample(losses)[0].above(0.0)
    if _validate_losses(sample.exact.losses, 15) is None:
        return draw_placeholder(ax, "Too few different losses")
    _plot_with_band(ax, fitting.stability(sample), "threshold", "xi")
    legend = _mark_tail_start(ax, splice_at)
    return format_axes(ax, append_unit("Threshold", unit), "xi", log="x", legend=legend)
