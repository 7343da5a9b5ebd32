"""A cell's annual loss in closed form, for the engines that do not simulate."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..._checks import FloatArray
from ..._errors import Unsupported
from ...distributions.numerics import clipped_log1p
from ..model.cell import Cell
from ..model.insurance import Insurance, require_terms
from .count_distributions import Count
from .layers import Band, LossShare, subtract_layers

# Each policy that may fail doubles the work.
_MAX_UNCERTAIN_POLICIES = 6
PER_LOSS_TERMS = (
    "deductible", "limit", "default_probability", "recovery_probability", "recovery_rate",
    "remaining_days", "name", "cells", "where", "premium", "share", "insurer",
)  # fmt: skip
_ANNUAL_TERMS = ("annual_deductible", "annual_limit", "reinstatements", "reinstatement_premium")
TERMS = (*PER_LOSS_TERMS, *_ANNUAL_TERMS)

# E[z^Y] − 1 of an amount Y on a lattice, at some points z. The first z is real, and the largest.
type Transform = Callable[[Any], Any]


class Bounded(NamedTuple):
    """A value, and a bound on its numerical error."""

    value: float
    error: float = 0.0

    def scale(self, factor: float) -> Bounded:
        return Bounded(factor * self.value, factor * self.error)


def mix_logs(weights: Sequence[float], logs: Sequence[Any]) -> Any:
    """Return ln Σ weight · e^log, accurately both for `logs` near 0 and far below it. The first
    entry of each array must be its largest."""
    if len(logs) == 1:
        return logs[0]
    top = np.logaddexp.reduce(np.log(weights) + [log[0].real for log in logs])
    mixed = sum(w * scipy.special.expm1(log - top) for w, log in zip(weights, logs, strict=True))
    return top + clipped_log1p(mixed if np.iscomplexobj(mixed) else np.maximum(mixed, -1))


def _compute_cumulants(count: Count, share: LossShare, order: int) -> list[float]:
    m1, m2, m3 = (count.mean * share.moment(k) if k <= order else 0.0 for k in (1, 2, 3))
    c = count.contagion
    # A product overflows to infinity, where a power would raise.
    return [m1, m2 + c * m1 * m1, m3 + 3 * c * m1 * m2 + count.third_cumulant_ratio * m1 * m1 * m1]


@dataclass(frozen=True)
class CompoundSum:
    """Y₁ + … + Y_N, where one of the `states` is drawn per year and defines Y.

    A state is a probability, and the share of a loss when one subset of the policies pays.
    """

    name: str
    count: Count
    states: tuple[tuple[float, LossShare], ...]

    @property
    def transform_count(self) -> int:
        """The number of transforms per lattice for its annual terms."""
        return 0

    @cached_property
    def mean(self) -> Bounded:
        return Bounded(self.cumulant(1), 0.0)

    @property
    def positive_mass(self) -> Bounded:
        """P(L > 0)."""
        return Bounded(self.compute_hit_probability(s.positive_mass for _, s in self.states))

    def iter_atoms(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield amounts that should be lattice points, with their annual rates."""
        for weight, share in self.states:
            yield share.atoms[0], self.count.mean * weight * share.atoms[1]

    def to_lattice(self, width: float, points: int) -> CompoundSum:
        """Return this sum as represented on a lattice of this `width` and number of `points`."""
        return self

    def log_transform(self, transform: Transform) -> Any:
        """ln E[z^L]."""
        logs = [self.count.log_pgf(transform(share)) for _, share in self.states]
        return mix_logs([weight for weight, _ in self.states], logs)

    def log_lower_bound(self, transform: Transform) -> Any:
        """ln E[z^B] at real z, for a lower bound B on L less any one of its losses."""
        logs = [self.count.log_pgf_of_others(transform(share)) for _, share in self.states]
        return mix_logs([weight for weight, _ in self.states], logs)

    @property
    def tail_index(self) -> float:
        return min(share.tail_index for _, share in self.states) if self.count.mean else math.inf

    def cumulant(self, order: int) -> float:
        """The mean, the variance or the third central moment."""
        if order >= self.tail_index:
            return math.inf
        if self.count.mean == 0:
            return 0.0
        weights = np.array([weight for weight, _ in self.states])
        k1, k2, k3 = np.array([_compute_cumulants(self.count, s, order) for _, s in self.states]).T
        gap = k1 - weights @ k1
        with np.errstate(over="ignore", invalid="ignore"):
            return float(weights @ (k1, k2 + gap**2, k3 + 3 * k2 * gap + gap**3)[order - 1])

    def exceedance_rate(self, amounts: FloatArray) -> FloatArray:
        """The mean annual number of losses whose share exceeds each of `amounts`."""
        return self.count.mean * np.sum([w * share.sf(amounts) for w, share in self.states], axis=0)

    def compute_hit_probability(self, probabilities: Iterable[float]) -> float:
        """P(the year has a marked loss), from the probability of a mark in each state."""
        pairs = zip(self.states, probabilities, strict=True)
        return -sum(weight * math.expm1(self.count.log_pgf(-p)) for (weight, _), p in pairs)


class IndependentSum(tuple[CompoundSum, ...]):
    """The sum of independent annual losses."""

    def iter_shares(self) -> Iterator[tuple[float, LossShare]]:
        """Yield the annual rate and the share of every state of every summand."""
        return ((summand.count.mean * w, share) for summand in self for w, share in summand.states)

    @property
    def tail_index(self) -> float:
        return min(summand.tail_index for summand in self)

    def cumulant(self, order: int) -> float:
        return sum(summand.cumulant(order) for summand in self)

    @cached_property
    def mean(self) -> float:
        return sum(summand.mean.value for summand in self)

    @cached_property
    def positive_mass(self) -> float:
        """P(L > 0)."""
        return compute_union(summand.positive_mass.value for summand in self)

    @property
    def transform_count(self) -> int:
        return sum(summand.transform_count for summand in self)

    def exceedance_rate(self, amounts: FloatArray) -> FloatArray:
        return sum((summand.exceedance_rate(amounts) for summand in self), np.zeros_like(amounts))

    def bound_single_loss(self, rate: float) -> float:
        """Return an amount that no single share exceeds more than `rate` times a year."""
        bounds = [
            float(share.apply(np.asarray(share.severity.isf(rate / share_rate))))
            for share_rate, share in self.iter_shares()
            if share_rate > rate
        ]
        return max(bounds, default=0.0)


def compute_union(probabilities: Iterable[float]) -> float:
    """Return the probability of at least one of independent events."""
    return float(-np.expm1(scipy.special.log1p(-np.minimum(list(probabilities), 1)).sum()))


def weight_outcomes[T](pay_probability: float, paid: T, unpaid: T) -> list[tuple[float, T]]:
    """Return (probability, outcome) for payment and non-payment, omitting an impossible one."""
    return [(p, x) for p, x in [(pay_probability, paid), (1 - pay_probability, unpaid)] if p > 0]


def to_loss_bands(policy: Insurance, bands: Iterable[tuple[float, float, float]]) -> list[Band]:
    """Map `bands` of the annual claims on `policy` to bands of the loss of a one-loss year."""
    start, limit = policy.deductible, policy.limit
    shifted = (Band(start + min(low, limit), start + min(high, limit), s) for low, high, s in bands)
    return [band for band in shifted if band.high > band.low]


def build_gross_sum(cell: Cell, engine: str) -> CompoundSum:
    """Return the cell's loss before insurance. `engine` is named in errors."""
    if cell.predictive:
        reason = f"{engine} cannot model the parameter uncertainty of cell {cell.name!r}"
        raise Unsupported(reason, "simulate it, or use its plug-in estimates", cell.name)
    share = LossShare(cell._severities)
    return CompoundSum(cell.name, Count.from_frequency(cell._frequencies), ((1.0, share),))


def build_retained_states(
    cell: Cell, policies: Iterable[Insurance], engine: str
) -> tuple[tuple[float, LossShare], ...]:
    """Return the retained share in a one-loss year, for each subset of `policies` that may pay."""
    outcomes = []
    for policy in policies:
        ceded = to_loss_bands(policy, policy._relief_bands)
        outcomes.append(weight_outcomes(policy._pay_probability, ceded, []))
    if (uncertain_count := sum(len(pair) > 1 for pair in outcomes)) > _MAX_UNCERTAIN_POLICIES:
        limit = f"{engine} can model {_MAX_UNCERTAIN_POLICIES} policies that may fail to pay"
        reason = f"{limit}, and cell {cell.name!r} has {uncertain_count}"
        raise Unsupported(reason, "simulate it instead", cell.name)
    states = []
    for state in itertools.product(*outcomes):
        retained = subtract_layers(band for _, bands in state for band in bands)
        states.append((math.prod(p for p, _ in state), LossShare(cell._severities, retained)))
    return tuple(states)


def build_claims_sum(cell: Cell, policy: Insurance, engine: str) -> CompoundSum:
    """Return the annual claims on `policy`, before its annual terms and any non-payment."""
    require_terms([policy], TERMS, engine, cell.name)
    layer = Band(policy.deductible, policy.deductible + policy.limit, 1.0)
    share = LossShare(cell._severities, (layer,))
    return replace(build_gross_sum(cell, engine), states=((1.0, share),))
