"""The description of a distribution that the compiled samplers read, and quantile tables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray
from .._errors import InputError
from .._kernels.loss_sampler import OCTAVES, PIECE_BITS, TERMS
from .numerics import suppress_warnings

# An array holds one value for each posterior draw.
type Parameter = float | FloatArray


@dataclass(frozen=True, eq=False)
class SamplerSpec:
    """A map from a uniform survival probability s to a loss.

    The kernel moves s to ``start + mass * s``, applies the inverse survival function named by
    `kind`, and clips the loss to ``[low, min(high, cap)]``. Truncation sets `start`, `mass`,
    `low` and `high`; `cap` is `max_loss`.

    A kind is the code of a family in `_kernels/families.pyx` or `count_sampler.pyx`, with the
    `parameters` of its class; or one of these:

    - "empirical": `data` holds equally likely losses in descending order.
    - "table": `data` holds the pieces made by `tabulate_ppf`, or a `CountTable`'s entries.
    - "split", with a weight w: s < w goes to ``children[0]`` as s/w, the rest to ``children[1]``.
    - "python", with the indices of the draws: ``inverse(draws, s)`` gives the losses.
    """

    kind: str
    parameters: tuple[Parameter, ...] = ()
    start: Parameter = 0.0
    mass: Parameter = 1.0
    low: float = 0.0
    high: float = np.inf
    cap: float = np.inf
    data: FloatArray | None = None
    children: tuple[SamplerSpec, ...] = ()
    inverse: Callable[[Any, FloatArray], Any] | None = None
    slow: bool = False  # a loss may take a microsecond


# Each tail's probability, from 1/2 down to 2**-73, is cut into octaves, and each octave into eight
# pieces, so that the kernel finds a piece from the bits of the probability. A piece is halved until
# its polynomial is accurate, which also pins down kinks and jumps.
type Quantile = Callable[[FloatArray], Any]

# At its check points a piece has a relative error below LOSS_ERROR, or an error in probability
# below PROBABILITY_ERROR, the limit for a quantile function that computes 1 - s.
LOSS_ERROR = 1e-10
PROBABILITY_ERROR = 1e-15
MAX_PIECES = 200_000

_NODES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
# The ends and the middle are where interpolation through Chebyshev nodes errs most.
_CHECKS = np.array([-1.0, 0.0, 1.0])


def _evaluate_quantiles(
    isf: Quantile, ppf: Quantile, probabilities: FloatArray, left: NDArray[np.bool_]
) -> FloatArray:
    losses = np.empty_like(probabilities)
    with suppress_warnings():
        # Nothing is drawn closer than 2**-53 to the lower end.
        near_start = np.maximum(probabilities[left], 2.0**-54)
        for side, quantile, levels in [(left, ppf, near_start), (~left, isf, probabilities[~left])]:
            if levels.size:
                losses[side] = np.reshape(quantile(levels.ravel()), levels.shape)
        overflowed = ~np.isfinite(losses) & ~left[:, None] & (probabilities < PROBABILITY_ERROR)
        if overflowed.any():
            losses[overflowed] = np.ravel(isf(np.array([PROBABILITY_ERROR])))[0]
    if not np.isfinite(losses).all():
        worst = probabilities[~np.isfinite(losses)].max()
        raise InputError(
            f"the severity's quantile function is not finite at a tail probability of {worst:.3g}, "
            "so losses cannot be drawn from it"
        )
    return losses


def tabulate_ppf(isf: Quantile, ppf: Quantile) -> SamplerSpec:
    """Tabulate a distribution from its vectorised inverse survival and quantile functions."""
    octave = 2.0 ** np.arange(-OCTAVES - 1, -1)
    steps = 2**PIECE_BITS
    radius = np.repeat(octave / (2 * steps), 2 * steps)
    middle = np.repeat(np.outer(octave, 1 + (np.arange(steps) + 0.5) / steps).ravel(), 2)
    left = np.tile([False, True], OCTAVES * steps)
    with np.errstate(all="ignore"):
        negligible = 1e-6 * abs(np.ravel(isf(np.array([0.01])))[0])
    levels: list[FloatArray] = []
    count = 0
    while len(middle):
        points = middle[:, None] + radius[:, None] * np.concatenate([_NODES, _CHECKS])
        losses = _evaluate_quantiles(isf, ppf, points, left)
        centre = losses[:, -2:-1]
        pieces = np.linalg.solve(
            np.vander(_NODES, increasing=True), (losses[:, :TERMS] - centre).T
        ).T.copy()
        pieces[:, :1] += centre
        error = np.abs(pieces @ np.vander(_CHECKS, TERMS, increasing=True).T - losses[:, TERMS:])
        slope = np.ptp(losses, axis=1) / (2 * radius)
        allowed = LOSS_ERROR * np.maximum(np.abs(losses).min(axis=1), negligible)
        coarse = error.max(axis=1) > np.maximum(allowed, PROBABILITY_ERROR * slope)
        count += len(middle)
        if count > MAX_PIECES:
            raise InputError(
                "the severity's quantile function is too rough to tabulate to a relative error of "
                f"{LOSS_ERROR:g}; draw a large sample from it and use Empirical"
            )
        pieces[coarse, 0] = np.nan
        pieces[coarse, 1] = count + 2 * np.arange(coarse.sum())
        levels.append(pieces)
        radius = np.repeat(radius[coarse] / 2, 2)
        middle = np.repeat(middle[coarse], 2) + radius * np.tile([-1, 1], coarse.sum())
        left = np.repeat(left[coarse], 2)
    return SamplerSpec("table", data=np.concatenate(levels))
