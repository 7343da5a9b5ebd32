"""A cell's VaR under each replicate of its fits, in closed form, where many cells are compared."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..._errors import Unsupported, capture_warnings
from ...distributions import Frequency, Severity
from ...distributions.family import take_rows
from ...fitting import Fit
from ...fitting.replicates import draw_frequencies, draw_severities
from ..lattice.annual_terms import build_total
from ..lattice.refinement import Lattice
from ..model.cell import Cell

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Resampled bodies of a splice. They matter little, and each costs as much as all the tails.
_BODIES = 8


class ReplicatedVar(NamedTuple):
    value: float
    replicates: FloatArray
    infinite_mean: float  # the share of the replicates
    failed: int  # refits, whose replicates were shared among the others


def _approximate(frequency: Frequency, severity: Severity, level: float, size: int) -> Any:
    """The mean year, plus the larger of the single-loss and the shifted-gamma distances from it.

    The moments are those of losses limited to the single-loss figure, so they always exist.
    """
    rate, contagion = frequency.mean() + np.zeros(size), frequency._get_contagion()
    depth = np.log(np.maximum(rate / (1 - level), 1))
    chances = np.exp(-np.outer(np.append(1, (1 + _NODES) / 2), depth))
    amounts = severity.isf(chances)
    largest = np.where(depth > 0, np.minimum(amounts[0], 1e300), 0)
    weights = chances * np.vstack([np.ones(size), np.outer(_WEIGHTS / 2, depth)])
    ratios = np.minimum(amounts / largest, 1)
    first, second, third = (rate * np.sum(weights * ratios**k, axis=0) for k in (1, 2, 3))
    variance = second + contagion * first**2
    skewness = (third + contagion * first * (3 * second + 2 * contagion * first**2)) / variance**1.5
    shape = 4 / skewness**2
    spread = np.sqrt(variance / shape) * (special.gammaincinv(shape, level) - shape)
    return np.nan_to_num(largest * (first + np.fmax(1 + contagion * first, spread)))


def _by_fft(frequency: Frequency, severity: Severity, level: float) -> float:
    """To about 0.1%, which takes a fraction of the time of the method "fft"."""
    lattice = Lattice(build_total([Cell("fit", frequency, severity)], "fft", net=False), "fft")
    if lattice._is_loss_free(1 - level):
        return 0.0
    before = np.inf
    for _, value in lattice._iter_quantile_windows(1 - level):
        if abs(value - before) <= 2e-3 * value:
            break
        before = value
    return value


def closed_form_var(
    frequency: Fit, severity: Fit, level: float, count: int, rng: np.random.Generator
) -> ReplicatedVar:
    """The VaR at the estimates is by FFT. The approximation gives each replicate's ratio to it."""
    estimates = frequency.distribution, severity.distribution
    with capture_warnings(), np.errstate(all="ignore"):
        rough = float(_approximate(*estimates, level, 1)[0])
        try:
            value = _by_fft(*estimates, level)
        except Unsupported:
            value = rough
        if not count:
            return ReplicatedVar(value, np.empty(0), 0.0, 0)
        counts = draw_frequencies(frequency, count, rng)
        draws = draw_severities(severity, count, rng, _BODIES)
        replicates, endless, start = [], 0, 0
        for size, batch in draws.batches:
            rows = slice(start, start := start + size)
            replicates.append(_approximate(take_rows(counts, rows), batch, level, size))
            endless += int(np.broadcast_to(batch.tail_index <= 1, size).sum())
        scaled = np.concatenate(replicates) * (value / rough if value and rough else 1)
    return ReplicatedVar(value, scaled, endless / count, draws.failed)
