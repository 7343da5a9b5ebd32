"""Which moments of the predictive count and loss (mixtures over the posterior) are finite.

Every draw of a lognormal has all moments, yet their mixture, a log-t, has none. The theoretical
order compares the posterior's decay with a moment's growth. The practical order is the mixture's
tail index at the largest amount that the draws resolve.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._checks import FloatArray
from ..distributions.parametric import Growth
from ..distributions.uncertain import Moments
from .mcmc.chain_plan import ParameterBlock
from .target.default_priors import complete_priors
from .target.evidence import Evidence
from .target.terms import build_parameter_blocks, compute_ranges

# The practical order overrides the theoretical only beyond this factor, which exceeds its noise.
_OVERRIDE_FACTOR = 1.2
# The draws resolve the tail while their effective sample fraction there is at least this.
_MIN_ESS_FRACTION = 0.0125
# Two extreme values of a parameter, and the increase in the log of the first moment between them.
# The second pair is for a density that overflows at the first.
_PROBES = {
    "power": [(1e250, 1e260, math.log(1e10))],
    "exponential": [(1e8, 2e8, 1e8)],
    "gaussian": [(1e8, 2e8, 1.5e16), (100, 200, 1.5e4)],
    "inverse": [(1e-250, 1e-260, math.log(1e10))],
}
# From this order up, the posterior is taken to decay faster than any power.
_MAX_FINITE_ORDER = 5


def assess_moments(evidence: Evidence, draws: Mapping[str, FloatArray]) -> tuple[Moments, Moments]:
    """The finite orders of the predictive count, and of the predictive loss."""
    priors = complete_priors(evidence)[0]
    blocks, ranges = build_parameter_blocks(evidence, priors, {}), compute_ranges(evidence, priors)

    def iter_limits(growths: Mapping[str, Growth]) -> Iterator[tuple[float, str]]:
        for block, name in ((b, name) for b in blocks for name in b.names if name in growths):
            yield _compute_order_limit(block, name, growths[name], ranges[name], draws), name

    count = loss = Moments()
    kinds: tuple[Growth, ...] = ("power", "inverse")
    growths = dict(zip(evidence.frequency_names, kinds, strict=False))
    theory, name = min(iter_limits(growths), default=(math.inf, ""))
    if theory < math.inf:
        is_inverse = growths[name] == "inverse"
        index = _estimate_hill_index(1 / draws[name] if is_inverse else draws[name])
        count = _combine_orders(theory, is_inverse + index, name)
    if evidence.severity is None:
        return count, loss
    theory, name = min(iter_limits(evidence.severity._growth), default=(math.inf, ""))
    if theory < math.inf:
        loss = _combine_orders(theory, _estimate_tail_slope(evidence, draws), name)
    # Where the tail index is uncertain, its smallest draw sets the practical order.
    theory, name = _find_min_tail_index(evidence, ranges)
    if theory < loss.theory:
        loss = Moments(theory, loss.practice, name if loss.practice > 1 else loss.cause)
    return count, loss


def _combine_orders(theory: float, observed: float, name: str) -> Moments:
    overrides = observed > _OVERRIDE_FACTOR * max(theory, 1)
    return Moments(theory, observed if overrides else theory, name)


def _find_min_tail_index(
    evidence: Evidence, ranges: Mapping[str, tuple[float, float]]
) -> tuple[float, str]:
    """The minimum over the corners of `ranges`, and the parameters on which it depends."""
    names = [name for name in evidence.severity_names if name in ranges]
    corners = np.array([*itertools.product(*(ranges[name] for name in names))])
    corners = np.where(corners == 0, 1e-100, corners).clip(-1e100, 1e100)
    family = evidence.build_family(dict(zip(names, corners.T, strict=True)))
    indices = np.broadcast_to(family.tail_index, len(corners)).reshape((2,) * len(names))
    causes = [n for axis, n in enumerate(names) if (indices != np.flip(indices, axis)).any()]
    # An index that depends on no free parameter is already visible in every draw.
    return (round(float(indices.min()), 12) if causes else math.inf), " and ".join(causes)


def _compute_order_limit(
    block: ParameterBlock,
    name: str,
    growth: Growth,
    allowed: tuple[float, float],
    draws: Mapping[str, FloatArray],
) -> float:
    """The order at which a moment's growth in `name` equals the posterior's decay.

    The other parameters are fixed at the draws where any one of them is smallest or largest.
    """
    towards_zero = growth in ("inverse", "explosive")
    if allowed[0] > 0 if towards_zero else allowed[1] < math.inf:
        return math.inf
    if growth == "explosive":
        return 0.0
    density, rows = block.density(), np.column_stack([draws[key] for key in block.names])
    rows, column = rows[[*rows.argmin(axis=0), *rows.argmax(axis=0)]], block.names.index(name)

    def evaluate(value: float) -> FloatArray:
        rows[:, column] = value
        free = density.to_free(rows)
        # A parameter with no bound is its own coordinate, and the mass is per unit of its log.
        return density.free_log_density(free) + math.log(value) * (free[:, column] == value)

    for near, far, increase in _PROBES[growth]:
        with np.errstate(invalid="ignore"):
            decays = np.fmin(evaluate(near) - evaluate(far), np.inf)
        if (decay := max(float(decays.min()), 0) / increase) < math.inf:
            break
    order = math.sqrt(decay) if growth == "gaussian" else decay + (growth == "inverse")
    return round(order, 2) if order < _MAX_FINITE_ORDER else math.inf


def _estimate_hill_index(values: FloatArray) -> float:
    """Hill's estimate of the tail index of a parameter's draws, from the largest twentieth."""
    logs = np.log(np.sort(values)[-max(values.size // 20, 2) :])
    return 1 / max(float(np.mean(logs[1:] - logs[0])), 1e-6)


def _estimate_tail_slope(evidence: Evidence, draws: Mapping[str, FloatArray]) -> float:
    """−d ln S/d ln x of the predictive loss, at the largest amount that the draws resolve."""
    family = evidence.build_family(draws)
    start = family.logsf(evidence.base) if evidence.base else 0.0

    def compute_weights(log_amount: float) -> tuple[Any, Any]:
        logs = family.logsf(math.exp(log_amount)) - start
        return np.exp(logs - logs.max()), logs.max()

    low, high = math.log(evidence.base or 1e-100), 600.0
    with np.errstate(invalid="ignore"):
        for _ in range(16):
            weights, _ = compute_weights(middle := (low + high) / 2)
            min_ess = max(_MIN_ESS_FRACTION * weights.size, 2)
            resolved = weights.sum() ** 2 >= min_ess * (weights @ weights)
            low, high = (middle, high) if resolved else (low, middle)
    weights, offset = compute_weights(low)
    densities = np.exp(family.logpdf(math.exp(low)) + low - start - offset)
    return float(densities.sum() / weights.sum())
