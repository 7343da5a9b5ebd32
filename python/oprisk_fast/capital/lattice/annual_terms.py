"""The net loss of a cell whose policies have annual deductibles or limits.

Annual terms act on the sum of a layer's claims, which depends on the parts of the same losses below
and above the layer. So the loss range is split into segments at the layers' edges. Given the number
of losses that end in each segment, the segments' sums are independent and univariate. The net
loss's transform is a mixture over those numbers, built from the top segment down.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._checks import FloatArray
from ..._errors import Unsupported
from ...distributions import Empirical, Severity, Truncated
from ...distributions.severity import step_down
from ..model.cell import Cell
from ..model.insurance import Insurance, require_terms
from . import compound_sum
from .annual_claims import Claim, Claims, Curve, get_annual_band, list_payment_outcomes
from .compound_sum import Bounded, CompoundSum, IndependentSum, Transform, mix_logs
from .count_distributions import Count
from .layers import Band, LossShare
from .refinement import Lattice

MAX_TRANSFORMS = 5000
# Probabilities relative to P(any loss): counts below the first are dropped, and those below the
# second get a coarser lattice.
_NEGLECTED, _UNLIKELY = 1e-15, 1e-7
# Claim sums on lattices up to this size are cached across windows of the net loss.
_MAX_CACHED_CLAIM_POINTS = 2**10

type PartitionFunction = Callable[[Partition], Any]


class Partition(NamedTuple):
    """Of the losses that reach a segment, `passing` exceed it and `ending` end in it.

    Its probability is `conditional` given the number that reach the segment, and `weight` overall.
    """

    conditional: float
    weight: float
    passing: int
    ending: Count


@dataclass(frozen=True, eq=False)
class Segment:
    """The loss interval [low, high): the layer of `policy`, or a gap between layers.

    `partitions` are keyed by the number of losses that reach it. For the first segment, where that
    may be huge, it is random and the key is 0. `severity` is conditional on ending in the segment.
    """

    low: float
    high: float
    policy: Insurance | None
    severity: Severity
    partitions: dict[int, list[Partition]]

    def __iter__(self) -> Iterator[Partition]:
        return (term for row in self.partitions.values() for term in row)

    def intersect(self, bands: Sequence[Band]) -> LossShare:
        """Return the part of a loss ending in this segment that lies in it and in `bands`."""
        clipped = (Band(max(b.low, self.low), min(b.high, self.high), b.slope) for b in bands)
        return LossShare(self.severity, tuple(band for band in clipped if band.high > band.low))

    @cached_property
    def claim(self) -> Claim:
        return Claim(self.severity, (Band(self.low, self.high, 1.0),))

    @cached_property
    def weights(self) -> dict[Count, float]:
        """The probability of each count of losses that end in the segment."""
        weights: dict[Count, float] = defaultdict(float)
        for term in self:
            weights[term.ending] += term.weight
        return weights

    @cached_property
    def work(self) -> int:
        """The cost in transforms. A lattice for a sum of claims costs about eight."""
        return sum(1 for _ in self) + 8 * len(self.weights) * (self.policy is not None)


def _partition_first(count: Count, passes: float, min_mass: float) -> list[Partition]:
    outcomes = count.list_thinnings(passes, min_mass, MAX_TRANSFORMS)
    return [Partition(mass, mass, passing, ending) for mass, passing, ending in outcomes]


def _partition_next(below: Segment, passes: float, min_mass: float) -> dict[int, list[Partition]]:
    reaching: dict[int, float] = defaultdict(float)
    for term in below:
        reaching[term.passing] += term.weight
    partitions = {}
    for n, weight in sorted(reaching.items()):
        numbers = np.arange(-MAX_TRANSFORMS, MAX_TRANSFORMS) + int(n * passes)
        numbers = numbers[(numbers >= 0) & (numbers <= n)]
        masses = scipy.stats.binom.pmf(numbers, n, passes)
        is_likely = masses >= min(min_mass / weight, masses.max())
        pairs = zip(masses[is_likely], numbers[is_likely].tolist(), strict=True)
        partitions[n] = [Partition(p, weight * p, k, Count.from_constant(n - k)) for p, k in pairs]
        if sum(map(len, partitions.values())) > MAX_TRANSFORMS:
            break
    return partitions


def split_into_segments(
    count: Count, severity: Severity, policies: Sequence[Insurance]
) -> list[Segment]:
    """Return the segments that any loss reaches, stopping once one exceeds `MAX_TRANSFORMS`."""
    edges: list[tuple[float, Insurance | None]] = [(0.0, None)]
    for policy in sorted(policies, key=lambda policy: policy.deductible):
        # Adjacent layers may have a gap or an overlap of round-off size.
        if math.isclose(policy.deductible, edges[-1][0], rel_tol=1e-13):
            edges.pop()
        edges += [(policy.deductible, policy), (policy.deductible + policy.limit, None)]
    min_mass = _NEGLECTED * min(count.mean, 1)
    segments: list[Segment] = []
    for (low, owner), (high, _) in zip(edges, [*edges[1:], (math.inf, None)], strict=True):
        top = step_down(high) if high < math.inf else high
        passes = severity.sf(top) / severity.sf(step_down(low))
        truncated: Severity = Empirical([low])
        if severity._get_mass(step_down(low), top) > 1e-100:
            truncated = Truncated._make_batch(severity=severity, low=low, high=top)
        if segments:
            partitions = _partition_next(segments[-1], passes, min_mass)
        else:
            partitions = {0: _partition_first(count, passes, min_mass)}
        segments.append(Segment(low, high, owner, truncated, partitions))
        if segments[-1].work > MAX_TRANSFORMS or not any(term.passing for term in segments[-1]):
            break
    return segments


@lru_cache(256)
def _get_claims(segment: Segment, count: Count, points: int) -> Claims:
    return Claims(count, segment.claim, points)


@dataclass(frozen=True)
class LatticeNetSum(CompoundSum):
    """A net loss on one lattice. Its `states` give the retained loss outside the annual layers."""

    segments: Sequence[Segment]
    width: float
    points: int
    # The mean retained amount of each annual layer, recorded while its curves are built.
    _means: dict[tuple[Segment, Partition], float] = field(default_factory=dict)

    @cached_property
    def _fine_claims(self) -> Callable[[Segment, Count, int], Claims]:
        return lru_cache(max(2**19 // self.points, 16))(_get_claims.__wrapped__)

    def _build_curves(self, segment: Segment, term: Partition) -> list[tuple[float, Curve]]:
        """Return (probability, retained claims) of an annual layer, for payment and non-payment."""
        assert segment.policy is not None
        likely = segment.weights[term.ending] > _UNLIKELY * min(self.count.mean, 1)
        points = self.points if likely else self.points // 4
        get_claims = _get_claims if points <= _MAX_CACHED_CLAIM_POINTS else self._fine_claims
        claims = get_claims(segment, term.ending, points)
        full = term.passing and term.passing * segment.policy.limit
        outcomes = list_payment_outcomes(segment.policy)
        curves = [(p, claims.build_curve(bands, full, self.width)) for p, bands in outcomes]
        self._means[segment, term] = sum(p * curve.mean for p, curve in curves)
        return curves

    @cached_property
    def mean(self) -> Bounded:
        """Valid only after `log_transform` has been called."""
        layers = sum(term.weight * mean for (_, term), mean in self._means.items())
        return Bounded(self.cumulant(1) + layers, 0.0)

    def _build_gap_log_pgf(self, segment: Segment, transform: Transform) -> PartitionFunction:
        """Return partition → ln E[z^Y] of the amount retained in a gap, with a row per state."""
        shares = [segment.intersect(share.bands) for _, share in self.states]
        ending = np.array([transform(share) for share in shares])
        if segment.high == math.inf:
            return lambda term: term.ending.log_pgf(ending)
        full = [transform(LossShare(Empirical([segment.high]), share.bands)) for share in shares]
        passing = Count.from_constant(1).log_pgf(np.array(full))
        return lambda term: term.ending.log_pgf(ending) + term.passing * passing

    def _build_transform(self, segment: Segment, transform: Transform) -> PartitionFunction:
        """Return partition → E[z^Y] − 1 of the amount retained in any segment."""
        if segment.policy:
            return lambda term: sum(p * transform(c) for p, c in self._build_curves(segment, term))
        log = self._build_gap_log_pgf(segment, transform)
        return lambda term: scipy.special.expm1(log(term))

    def log_transform(self, transform: Transform) -> Any:
        # E[z^Y] − 1 of all higher segments, by the number of losses that reach them.
        above: dict[int, Any] = {0: 0.0}
        for segment in reversed(self.segments[1:]):
            evaluate, onward = self._build_transform(segment, transform), above
            above = {
                n: sum(t.conditional * _multiply_m1(evaluate(t), onward[t.passing]) for t in row)
                for n, row in segment.partitions.items()
            }
        # The first segment may hold so many losses that only the logarithm is accurate.
        first, log1p = self.segments[0], Count.from_constant(1).log_pgf
        if first.policy:
            evaluate = self._build_transform(first, transform)
            logs = [log1p(_multiply_m1(evaluate(term), above[term.passing])) for term in first]
        else:
            evaluate = self._build_gap_log_pgf(first, transform)
            logs = [evaluate(term) + log1p(above[term.passing]) for term in first]
        shape, masses = (len(self.states), logs[0].shape[-1]), [term.conditional for term in first]
        by_state = zip(*(np.broadcast_to(log, shape) for log in logs), strict=True)
        mixed = [mix_logs(masses, state) for state in by_state]
        return mix_logs([weight for weight, _ in self.states], mixed)

    def log_lower_bound(self, transform: Transform) -> Any:
        """From the losses that end below every annual layer."""
        first = self.segments[0]
        if first.policy:
            return 0.0
        ending = self.count.thin_to_mean(sum(term.conditional * term.ending.mean for term in first))
        states = tuple((weight, first.intersect(share.bands)) for weight, share in self.states)
        return CompoundSum(self.name, ending, states).log_lower_bound(transform)


def _multiply_m1(first: Any, second: Any) -> Any:
    """Return (1 + first)(1 + second) − 1 without cancellation."""
    return first + second + first * second


def has_annual_terms(policy: Insurance) -> bool:
    has_limits = policy.annual_deductible > 0 or policy._annual_limit < math.inf
    return has_limits or len(policy._relief_bands) > 1


def build_claims_lattice(cell: Cell, policy: Insurance) -> Lattice:
    return Lattice(IndependentSum([compound_sum.build_claims_sum(cell, policy, "method 'fft'")]))


def compute_expected_payment(cell: Cell, policy: Insurance) -> Bounded:
    """What the policy pays in a mean year."""
    if not (paid := policy._pay_probability * policy._share):
        return Bounded(0.0)
    low, high, _ = get_annual_band(policy)
    return build_claims_lattice(cell, policy).compute_layer_mean(low, high).scale(paid)


@dataclass(frozen=True)
class AnnualSum(CompoundSum):
    """A cell's net loss under annual terms.

    Its `states` describe a one-loss year, which determines the far tail, so `cumulant` is not that
    of the net loss. `rest` is the loss retained outside the layers that have annual terms.
    """

    cell: Cell
    rest: CompoundSum
    segments: Sequence[Segment]

    @property
    def _policies(self) -> list[Insurance]:
        return [segment.policy for segment in self.segments if segment.policy]

    @property
    def transform_count(self) -> int:
        return len(self.rest.states) * sum(segment.work for segment in self.segments)

    @cached_property
    def mean(self) -> Bounded:
        terms = [self.rest.mean]
        for policy in self._policies:
            claims = build_claims_lattice(self.cell, policy)
            for probability, bands in list_payment_outcomes(policy):
                for low, high, slope in bands:
                    terms.append(claims.compute_layer_mean(low, high).scale(probability * slope))
        return Bounded(*np.sum(terms, axis=0).tolist())

    @cached_property
    def positive_mass(self) -> Bounded:
        """Needs a lattice if fully paid losses can add up to an annual limit."""
        single_loss = super().positive_mass
        limits = [p._annual_limit for p in self._policies if not p.annual_deductible]
        limits = [limit for limit in limits if limit < math.inf]
        any_loss = self.cell._severities.sf(0.0)
        if not limits or all(share.positive_mass == any_loss for _, share in self.states):
            return single_loss

        def evaluate(points: int) -> Bounded:
            discretised = self.to_lattice(1e-6 * min(limits), points)
            log = discretised.log_transform(lambda share: np.array([-min(share.positive_mass, 1)]))
            return Bounded(max(-math.expm1(log[0]), single_loss.value), 0.0)

        return Lattice(IndependentSum((self,))).refine(evaluate, noise=1e-13)

    def iter_atoms(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        yield from super().iter_atoms()
        yield from self.rest.iter_atoms()
        for policy in self._policies:
            claims = build_claims_lattice(self.cell, policy).portfolio[0]
            yield from claims.iter_atoms()
            paid = policy._share * np.array([policy.annual_deductible, policy._annual_limit])
            amounts = np.append(paid, policy.annual_deductible)
            amounts = amounts[(amounts > 0) & (amounts < math.inf)]
            yield amounts, np.full(amounts.size, claims.positive_mass.value)

    def to_lattice(self, width: float, points: int) -> CompoundSum:
        return LatticeNetSum(self.name, self.count, self.rest.states, self.segments, width, points)


def _build_net_sum(cell: Cell, method: str) -> CompoundSum:
    engine = f"method {method!r}"
    gross = compound_sum.build_gross_sum(cell, engine)
    require_terms(cell.insurance, compound_sum.TERMS, engine, cell.name)
    paying = [policy for policy in cell.insurance if policy._pay_probability * policy._share]
    states = compound_sum.build_retained_states(cell, paying, engine)
    annual = [policy for policy in paying if has_annual_terms(policy)]
    if not annual or gross.positive_mass.value == 0:
        return CompoundSum(cell.name, gross.count, states)
    if method != "fft":
        try:
            require_terms(cell.insurance, compound_sum.PER_LOSS_TERMS, engine, cell.name)
        except Unsupported as error:
            raise Unsupported(error.reason, "use method 'fft'", cell.name) from None
    per_loss = [
        Insurance(deductible=p.deductible, limit=p.limit) if p in annual else p for p in paying
    ]
    rest = replace(gross, states=compound_sum.build_retained_states(cell, per_loss, engine))
    segments = split_into_segments(gross.count, cell._severities, annual)
    net = AnnualSum(cell.name, gross.count, states, cell, rest, segments)
    if net.transform_count > MAX_TRANSFORMS:
        lowest = min(annual, key=lambda policy: policy.deductible)
        edge = lowest.deductible or lowest.limit
        title = getattr(lowest, "name", cell.insurance.index(lowest) + 1)
        raise Unsupported(
            f"{engine} cannot model the annual terms of policy {title!r} "
            f"in cell {cell.name!r}: {gross.count.mean * cell._severities.sf(edge):,.4g} losses a "
            f"year pass {edge:,.12g}, which are too many to condition on",
            "simulate it instead",
            cell.name,
        )
    return net


def build_total(cells: Sequence[Cell], method: str, *, net: bool) -> IndependentSum:
    """The total of independent `cells`, with every insurance term that the `method` can model."""
    if net:
        return IndependentSum(_build_net_sum(cell, method) for cell in cells)
    return IndependentSum(compound_sum.build_gross_sum(c, f"method {method!r}") for c in cells)
