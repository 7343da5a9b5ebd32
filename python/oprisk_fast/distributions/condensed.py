"""A large sample as a few weighted nodes, for a likelihood that has no sufficient statistics.

The sorted losses are split into panels. An m-node Gauss rule for a panel's losses sums any
polynomial of degree under 2m exactly, and so a smooth log density almost exactly. Each panel has
two rules, so that the kernel can estimate their error.
"""

import itertools
import math

import numpy as np
from scipy import special

from .._checks import FloatArray
from .._kernels.families import MAX_PANELS, RULE_SIZES

_MIN_CONDENSED = 400
# The number of losses at each end that are too sparse for a rule, and are kept individually.
_END_COUNT = 8


def pack_panels(losses: FloatArray) -> FloatArray:
    """Pack, in one vector: the numbers of panels and of end losses, the panels' boundary indices,
    the weights, the nodes, the end losses, and all the losses in ascending order."""
    # Losses of adjacent rank need similar numbers of root-search steps, and share a SIMD vector.
    x = np.sort(losses)
    if x.size < _MIN_CONDENSED or x[0] == x[-1]:
        return np.concatenate([[0, x.size, 0], x])
    # Even steps in the normal score. A coarse rule's error grows with the number of losses, and
    # falls with the eighth power of the step.
    z_max, step = -special.ndtri(_END_COUNT / x.size), 1.9 * x.size**-0.125
    scores = np.linspace(-z_max, z_max, min(math.ceil(2 * z_max / step), MAX_PANELS) + 1)
    starts = np.unique(np.round(x.size * special.ndtr(scores)).astype(int))
    # A skewed density is much closer to a polynomial in ln(distance from the smallest loss).
    offset = x[x > x[0]][: 2 * _END_COUNT][-1] - x[0]
    logs = np.log1p((x - x[0]) / offset)
    rules = [_fit_rule(logs[a:b], m) for a, b in itertools.pairwise(starts) for m in RULE_SIZES]
    nodes, weights = np.hstack(rules)
    ends = np.concatenate([x[: starts[0]], x[starts[-1] :]])
    amounts = x[0] + offset * np.expm1(nodes)
    return np.concatenate([[starts.size - 1, ends.size], starts, weights, amounts, ends, x])


def _fit_rule(values: FloatArray, size: int) -> FloatArray:
    """Golub–Welsch nodes and weights, of shape (2, size). Up to `size` values are used as nodes."""
    points, counts = np.unique(values, return_counts=True)
    if (padding := size - points.size) >= 0:
        return np.array([np.pad(points, (0, padding), "edge"), np.pad(counts, (0, padding))])
    middle, half_width = (points[-1] + points[0]) / 2, (points[-1] - points[0]) / 2
    scaled = (points - middle) / half_width
    powers = np.polynomial.chebyshev.chebvander(scaled, size - 1)
    basis = np.linalg.qr(np.sqrt(counts)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh(basis.T * scaled @ basis)
    return np.array([middle + half_width * nodes, values.size * vectors[0] ** 2])
