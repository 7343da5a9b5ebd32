"""Plots of one parameter of a posterior."""

from collections.abc import Mapping

import numpy as np

from ..._checks import FloatArray
from ...bayes import Posterior
from ...bayes.posterior import evaluate_log_prior, get_parameter_draws
from .axes import Axes, escape_label, format_axes, label_rows
from .style import BAND, BLUE, CYCLE, GREEN, GREY, INK, ORANGE

# The same colours as in `single_losses`.
_SOURCE_COLOURS = {"internal": INK, "external": ORANGE, "scenarios": GREEN}
_TRACE_POINTS = 600  # over all chains


def _compute_plot_range(draws: FloatArray) -> tuple[float, float]:
    """Return the range of nearly all draws, excluding outliers that would compress the plot."""
    minimum, lower, upper, maximum = np.quantile(draws, [0.001, 0.25, 0.75, 0.999])
    margin = 4 * (upper - lower) or 1e-3 * abs(upper) or 1.0
    low, high = max(minimum, lower - margin), min(maximum, upper + margin)
    return (low, high) if low < high else (low - margin, high + margin)


def _estimate_density(draws: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the bin centres and heights of a smoothed histogram, scaled to a peak of 1."""
    counts, edges = np.histogram(draws, 40, _compute_plot_range(draws))
    smooth = np.convolve(np.pad(counts, 1, "edge"), [1, 2, 1], "valid")
    return (edges[1:] + edges[:-1]) / 2, smooth / smooth.max()


def _evaluate_prior(posterior: Posterior, name: str) -> tuple[FloatArray, FloatArray, float] | None:
    """Return a wide grid around the posterior, the relative prior density on it, and its mode."""
    low, high = _compute_plot_range(get_parameter_draws(posterior, name))
    grid = np.linspace(low - 4 * (high - low), high + 4 * (high - low), 601)
    if (logs := evaluate_log_prior(posterior, name, grid)) is None or not np.isfinite(logs).any():
        return None
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    peak = int(logs.argmax())
    if not (0 < peak < grid.size - 1 and -np.inf < logs[peak - 1] < logs[peak]):
        # A peak at the edge of the support, as of most improper priors, cannot normalize the curve.
        peak = int(np.where((low <= grid) & (grid <= high), logs, -np.inf).argmax())
    heights = np.exp(np.minimum(logs - logs[peak], 1))
    return grid, np.where(heights < 1.05, heights, np.nan), grid[peak]


def plot_posterior(
    ax: Axes, posterior: Posterior, name: str, *, others: Mapping[str, Posterior] | None = None
) -> Axes:
    """A parameter's prior against its posterior, each scaled to a peak of 1.

    A joint prior is cut at the posterior means of the other parameters.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    posterior : Posterior
        As `sample_posterior` returns it.
    name : str
        The parameter, one of the keys of `posterior.draws`.
    others : mapping of str to Posterior, optional
        Further posteriors to draw under these labels, such as those from each source alone.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    values, heights = _estimate_density(get_parameter_draws(posterior, name))
    ax.fill_between(values, heights, color=BLUE, **BAND)
    ax.plot(values, heights, color=BLUE, label="Posterior")
    # The x range includes every mode, but not the full spread of an uninformative source.
    visible = [values[0], values[-1]]
    margin = (values[-1] - values[0]) / 3
    if (prior := _evaluate_prior(posterior, name)) is not None:
        ax.plot(*prior[:2], "--", color=GREY, label="Prior")
        visible.append(prior[2])
    for index, (label, other) in enumerate((others or {}).items(), 1):
        if name in other.draws:
            values, heights = _estimate_density(other.draws[name])
            colour = _SOURCE_COLOURS.get(label.lower(), CYCLE[index % len(CYCLE)])
            ax.plot(values, heights, color=colour, linewidth=1, label=escape_label(label))
            visible.append(values[heights.argmax()])
    ax.set_xlim(min(visible) - margin, max(visible) + margin)
    rows = (len(ax.get_legend_handles_labels()[1]) + 1) // 2
    ax.set_ylim(0, 1.1 + 0.17 * rows)
    format_axes(ax, escape_label(name), "Relative density", legend="upper center", columns=2)
    ax.set_yticks([0, 0.5, 1])
    return ax


def plot_trace(ax: Axes, posterior: Posterior, name: str) -> Axes:
    """Each chain's draws of a parameter, thinned evenly. Sound chains overlap, with no trend.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    posterior : Posterior
        As `sample_posterior` returns it.
    name : str
        The parameter, one of the keys of `posterior.draws`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    chains = get_parameter_draws(posterior, name)[: len(CYCLE)]
    steps = np.arange(0, chains.shape[1], 1 + chains.size // _TRACE_POINTS)
    for chain, colour in zip(chains, CYCLE, strict=False):
        ax.plot(steps, chain[steps], color=colour, linewidth=0.5, alpha=0.8)
    return format_axes(ax, "Draw", escape_label(name))


def plot_autocorrelation(ax: Axes, posterior: Posterior, name: str, *, lags: int = 40) -> Axes:
    """The autocorrelation of a parameter's draws. The sooner it falls to 0, the better.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    posterior : Posterior
        As `sample_posterior` returns it.
    name : str
        The parameter, one of the keys of `posterior.draws`.
    lags : int, default 40
        The largest lag that is shown.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    values = posterior.autocorrelation(name, lags)
    # One path with gaps is far smaller and quicker than a bar for each lag.
    stems = np.column_stack([np.zeros_like(values), values, np.full_like(values, np.nan)])
    ax.plot(np.repeat(np.arange(values.size), 3), stems.ravel(), color=BLUE, solid_capstyle="butt")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set_ylim(min(np.nanmin(values, initial=0), 0) - 0.05, 1.05)
    return format_axes(ax, "Lag", "Autocorrelation")


def plot_efficiency(
    ax: Axes,
    posteriors: Mapping[str, Posterior],
    name: str,
    *,
    seconds: Mapping[str, float] | None = None,
) -> Axes:
    """A parameter's effective sample size by each named sampler: per draw, or per second.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    posteriors : mapping of str to Posterior
        Each sampler's posterior, under its label.
    name : str
        A parameter that all of them have.
    seconds : mapping of str to float, optional
        The time that each took, under the same labels. With it, the sizes are per second.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that it was given.
    """
    rates = []
    for label, posterior in posteriors.items():
        size = get_parameter_draws(posterior, name).size
        rates.append(posterior.summary[name].ess_bulk / (seconds[label] if seconds else size))
    positions = np.arange(len(rates))
    ax.plot(rates, positions, "o", color=BLUE)
    ax.margins(x=0.1)
    if not seconds:
        ax.set_xlim(left=0)
    format_axes(ax, "ESS a second" if seconds else "ESS a draw", "", log="x" if seconds else "")
    return label_rows(ax, [escape_label(label) for label in posteriors])
