"""Replicates of a workshop's scenario, from its error factor."""

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ...distributions import Frequency, Lognormal, Severity
from ...distributions.severities.bounded import Ranged
from ...fitting.replicates import RESAMPLES, Draws, split_count
from ..model.cell import Cell

_AMOUNTS = ("scale", "location", "minimum", "most_likely", "maximum")


def _shared_errors(count: int, rng: np.random.Generator) -> FloatArray:
    """Normal scores for how often, and for how large; the second rise from replicate to replicate.

    All scenarios share them. Were their errors independent, they would cancel, and cutting a
    scenario into ten would narrow the range. An even lattice steadies the ends of the range.
    """
    steps = np.arange(count)
    golden = np.argsort(np.argsort((steps * (5**0.5 - 1) / 2 + rng.random()) % 1))
    return special.ndtri((np.array([golden, steps]) + 0.5) / count)


def _scaled(severity: Severity, factor: FloatArray | float) -> Severity:
    given = severity.parameters
    if isinstance(severity, Lognormal):
        return severity._make_batch(**given | {"mu": severity.mu + np.log(factor)})
    return severity._make_batch(
        **given | {key: given[key] * factor for key in _AMOUNTS if key in given}
    )


def within_error_factor(
    cell: Cell, count: int, rng: np.random.Generator
) -> tuple[Frequency, Draws]:
    """The rate and the amounts are each within the factor 9 times in 10. `rng` is every cell's."""
    often, large = cell._error_factor ** (_shared_errors(count, rng) / special.ndtri(0.95))
    frequency, severity = cell._frequencies, cell._severities
    if isinstance(severity, Ranged):
        # Each of these needs a table of its own, so neighbours share one.
        parts = np.split(large, np.cumsum(split_count(count, RESAMPLES))[:-1])
        batches = [(len(part), _scaled(severity, float(np.median(part)))) for part in parts]
    else:
        batches = [(count, _scaled(severity, large))]
    return frequency._make_batch(rate=frequency.mean() * often), Draws(batches, {"error factors"})
