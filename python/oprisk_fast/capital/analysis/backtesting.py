"""Backtesting: the model's probability of a history at least as severe as the observed one."""

import math
from collections.abc import Iterable

import numpy as np

from ..._checks import FloatArray
from ...distributions.severity import step_down
from ..model.cell import Cell
from ..montecarlo.estimators import Estimators
from ..montecarlo.simulated_years import Bins
from ..results.measures import LossDistribution

# These probabilities need two digits, which this many simulated years give.
_SAMPLE_YEARS = 20_000
_POINTS = 2048
# FFT wrap-around is damped by exp(-_TILT).
_TILT = 16


class DiscreteAnnualLoss:
    """A discrete approximation of an annual loss: `values` with the probabilities `masses`."""

    def __init__(self, loss: LossDistribution) -> None:
        if isinstance(loss, Estimators):
            self.values, self.masses = _subsample_years(loss)
        else:
            edges = np.append(np.linspace(1, 0.05, 400, endpoint=False), np.geomspace(0.05, 1e-7))
            self.values = loss._quantiles(1 - (edges[1:] + edges[:-1]) / 2)
            self.masses = -np.diff(edges)

    def compute_max_p_value(self, amounts: FloatArray) -> float:
        """P(any year's loss ≥ its entry of `amounts`), for independent years."""
        distinct, repeats = np.unique(amounts, return_counts=True)
        below = np.array([self.masses @ (self.values < x * (1 - 1e-9)) for x in distinct])
        return float(np.clip(1 - np.prod(below**repeats), 0, 1))

    def compute_mean_p_value(self, amount: float, years: int) -> float:
        """P(the mean loss of `years` independent years ≥ `amount`).

        Only sums below years · amount matter, so a small grid serves however heavy the tail is.
        """
        minimum = self.values.min()
        if not (span := years * (amount * (1 - 1e-9) - minimum)) > 0:
            return 1.0
        # Rounding each year adds variance, so more years need more points.
        size = _POINTS * 2 ** min(int(math.log2(years / 16 + 1)), 7)
        end = size // 2
        positions = np.minimum((self.values - minimum) * ((end - 0.5) / span), size)
        lower = positions.astype(np.intp)
        upper = self.masses * (positions - lower)
        masses = np.bincount(lower, self.masses - upper, size)[:end]
        masses[1:] += np.bincount(lower, upper, size)[: end - 1]
        damping = np.exp(-_TILT / size * np.arange(end))
        sums = np.fft.irfft(np.fft.rfft(masses * damping, size) ** years)[:end] / damping
        return float(np.clip(1 - sums.sum(), 0, 1))


def _subsample_years(loss: Estimators) -> tuple[FloatArray, FloatArray]:
    """Return values and masses from whole batches, as only a whole stratified batch is unbiased."""
    chosen = loss._kept[:: max(loss._years // _SAMPLE_YEARS, 1)]
    batches = [batch.points() if isinstance(batch, Bins) else batch for batch in chosen]
    years = sum(batch.years for batch in batches)
    values = np.concatenate([batch.values for batch in batches])
    by_batch = [np.ones(len(b.values)) if b.weights is None else b.weights for b in batches]
    weights = np.concatenate(by_batch)
    if len(values) < years and weights.sum() < years:
        values, weights = np.append(values, 0.0), np.append(weights, years - weights.sum())
    return values, weights / weights.sum()


def compute_loss_p_value(amount: float, exposures: Iterable[tuple[Cell, float]]) -> float:
    """P(any loss ≥ `amount`), over `exposures` of (cell, years observed).

    One posterior draw applies to all of a cell's years.
    """
    no_exceedance = 1.0
    for cell, years in exposures:
        frequency, shares = cell._frequencies, cell._severities.sf(step_down(amount))
        if np.ndim(frequency.mean()):
            shares = np.resize(shares, np.shape(frequency.mean()))
        no_exceedance *= float(np.mean(frequency.pgf(1 - shares) ** years))
    return max(1 - no_exceedance, 0.0)


def estimate_unrecorded(cell: Cell, thresholds: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return, for each threshold, the mean annual sum of the losses below it and P(X ≥
    threshold)."""
    severity, edges = cell.plug_in()._severities, np.nextafter(thresholds, -1)
    shares = severity.sf(edges)
    sums = cell._rate * np.maximum(severity.limited_mean(edges) - edges * shares, 0)
    return sums, np.maximum(shares, 1e-6)
