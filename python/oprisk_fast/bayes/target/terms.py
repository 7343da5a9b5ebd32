"""A posterior as the terms that `log_posterior.pyx` sums, split into independent blocks."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import FloatArray
from ..._errors import InputError
from ..._kernels.families import HAS_LIKELIHOOD
from ..._kernels.log_posterior import Kind, Slot, TermDensity
from ..._kernels.moves import Move
from ...distributions import Poisson, Truncated
from ...distributions.parametric import BETA, NORMAL, NORMAL_IN_SIGMA, Form
from ...distributions.sample import count_amounts
from ..mcmc.chain_plan import IDENTITY, ParameterBlock, Reparameterization
from ..priors import scalar
from ..priors.joint import KDEPrior, NormalInverseChi2Prior
from .default_priors import JeffreysXi, PowerPrior
from .evidence import Evidence, Source, resolve_names
from .mode_candidates import list_mode_candidates


@dataclass(frozen=True, eq=False)
class Term:
    """`forms` has an entry for each slot that the term reads; a prior's are in its own order."""

    kind: Kind
    numbers: ArrayLike
    forms: dict[int, Form]

    @property
    def slots(self) -> tuple[int, ...]:
        return tuple(self.forms)


def build_parameter_blocks(
    evidence: Evidence, priors: Mapping[tuple[str, ...], Any], start: Mapping[str, float]
) -> list[ParameterBlock]:
    """Partition the free parameters into blocks that share no term."""
    terms = [*_build_data_terms(evidence)]
    ranges = compute_ranges(evidence, priors)
    guess, summary = _guess_start(evidence), evidence.summarize_data()
    for names, prior in priors.items():
        covered = resolve_names(names)
        terms += _build_prior_terms(prior, [evidence.slots[n] for n in covered], covered != names)
        if isinstance(prior, KDEPrior):
            guess |= zip(covered, prior.points[0], strict=True)

    groups = [{evidence.slots[name]} for name in evidence.free]
    for term in terms:
        if linked := [group for group in groups if not group.isdisjoint(term.forms)]:
            groups = [group for group in groups if group not in linked] + [set().union(*linked)]
    values = [1.0] * Slot.SLOTS
    values[Slot.SIZE] = math.inf
    for name, value in evidence.known.items():
        values[evidence.slots[name]] = value

    blocks = []
    for group in sorted(groups, key=min):
        names = tuple(name for name in evidence.free if evidence.slots[name] in group)
        block_terms = [term for term in terms if not group.isdisjoint(term.forms)]
        slots, bounds = sorted(group), [ranges[name] for name in names]
        low, high = np.array(bounds).T
        code = _get_kernel_code(evidence) or partial(_build_severity, evidence.severity)
        density = partial(TermDensity, names, low, high, code, slots, values, block_terms)
        point = np.array([start.get(n, _move_inside(guess[n], *ranges[n])) for n in names])
        step = np.full(len(names), 0.3)
        shift = evidence.severity._shift if evidence.severity else None
        if shift in names and ranges[shift] == (-math.inf, math.inf):
            # Its free coordinate has the unit of the amounts.
            step[names.index(shift)] *= summary.spread
        moves, powers = _choose_gibbs_moves(block_terms, slots, bounds)
        user_start = tuple(name in start for name in names)
        transform = _choose_transform(evidence, summary.typical) if 0 in group else IDENTITY
        block = ParameterBlock(names, density, point, step, user_start, moves, powers, transform)
        if not block.is_conjugate:
            candidates = list_mode_candidates(evidence, names, point, low, high)
            block = replace(block, candidates=candidates)
        blocks.append(block)
    return blocks


def _get_kernel_code(evidence: Evidence) -> str | None:
    """The severity's kernel code, if it has a compiled likelihood."""
    code = evidence.severity._code if evidence.severity else None
    return code if code and HAS_LIKELIHOOD[code] else None


def _build_severity(family: Any, values: list[float]) -> Any:
    return family._make_batch(**dict(zip(family._supports, np.array(values), strict=False)))


def _guess_start(evidence: Evidence) -> dict[str, float]:
    rate = (evidence.count + 0.5) / evidence.years if evidence.years else 1.0
    guess = dict(zip(evidence.frequency_names, (rate, 5.0), strict=False))
    guess["tail_weight"] = (evidence.internal.losses.size + 0.5) / (evidence.losses.size + 1)
    family = evidence.severity
    return guess | (family._first_guess(evidence.summarize_data()) if family else {})


def _choose_transform(evidence: Evidence, typical: float) -> Reparameterization:
    """Straighten the ridge of a truncated family, unless the user constrains its parameters."""
    names = evidence.severity_names
    constrained = {*evidence.fixed, *evidence.bounds, *(n for key in evidence.priors for n in key)}
    if not any(s.highest_threshold for s in evidence.samples) or constrained.intersection(names):
        return IDENTITY
    ridge = evidence.severity._ridge if evidence.severity else None
    return Reparameterization(*ridge[:2], math.log(typical), ridge[2]) if ridge else IDENTITY


def get_natural_range(evidence: Evidence, name: str) -> tuple[float, float]:
    """The values that a parameter's family allows."""
    allowed = evidence.get_support(name)
    low = next((edge for edge in (allowed.above, allowed.at_least) if edge is not None), -math.inf)
    return float(low), 1.0 if name == "tail_weight" else math.inf


def compute_ranges(
    evidence: Evidence, priors: Mapping[tuple[str, ...], Any]
) -> dict[str, tuple[float, float]]:
    """For each free parameter, the values that its family, its bounds and its prior allow."""
    ranges = {name: get_natural_range(evidence, name) for name in evidence.free}
    for name, bounds in evidence.bounds.items():
        ranges[name] = _clip_range(name, ranges[name], bounds, "its bounds")
    for (name, *others), prior in priors.items():
        if name in ranges and not others and hasattr(prior, "support"):
            ranges[name] = _clip_range(name, ranges[name], prior.support, "its prior")
    return ranges


def _clip_range(
    name: str, current: tuple[float, float], other: tuple[float, float], origin: str
) -> tuple[float, float]:
    low, high = max(current[0], other[0]), min(current[1], other[1])
    if not low < high:
        raise InputError(
            f"{name} must lie between {current[0]:g} and {current[1]:g}, but by {origin} "
            f"between {other[0]:g} and {other[1]:g}"
        )
    return low, high


def _move_inside(x: float, low: float, high: float) -> float:
    if low < x < high:
        return x
    if math.isfinite(high - low):
        return (low + high) / 2
    return low + 0.1 * (abs(low) or 1) if math.isfinite(low) else high - 0.1 * (abs(high) or 1)


def _choose_gibbs_moves(
    terms: list[Term], slots: list[int], ranges: list[tuple[float, float]]
) -> tuple[tuple[Move, ...], tuple[float, ...]]:
    """Each parameter's Gibbs move and power. Bounds inside the conditional's support rule it
    out."""
    moves, powers = [Move.WALK] * len(slots), [1.0] * len(slots)
    by_slot = [{term.forms[slot] for term in terms if slot in term.forms} for slot in slots]
    for j, (forms, bounds) in enumerate(zip(by_slot, ranges, strict=True)):
        rest = list(forms - {0.0})
        if forms <= {NORMAL, NORMAL_IN_SIGMA} and bounds == (-math.inf, math.inf):
            moves[j] = Move.NORMAL
        elif forms == {BETA} and bounds == (0, 1):
            moves[j] = Move.BETA
        elif len(rest) == 1 and isinstance(rest[0], float) and bounds == (0, math.inf):
            moves[j], powers[j] = Move.GAMMA, rest[0]
    if moves == [Move.NORMAL, Move.GAMMA] and by_slot[0] == {NORMAL_IN_SIGMA} and powers[1] == -2:
        moves = [Move.NORMAL_GAMMA, Move.NONE]
    return tuple(moves), tuple(powers)


def _build_power_term(slot: int, exponent: float, rate: float = 0.0, power: float = 0.0) -> Term:
    return Term(Kind.POWER, (exponent, rate, power), {slot: power})


def _build_prior_terms(prior: Any, slots: list[int], on_variance: bool) -> list[Term]:
    slot = slots[0]
    match prior:
        case scalar.FlatPrior() | scalar.UniformPrior():
            return []
        case PowerPrior():
            return [_build_power_term(slot, prior.exponent)]
        case scalar.GammaPrior():
            return [_build_power_term(slot, prior.shape - 1, prior.rate, 1.0)]
        case scalar.InverseGammaPrior():
            power = -2.0 if on_variance else -1.0
            return [_build_power_term(slot, power * prior.shape - 1, prior.scale, power)]
        case scalar.BetaPrior():
            return [Term(Kind.BETA, (prior.a - 1, prior.b - 1), {slot: BETA})]
        case scalar.NormalPrior():
            return [Term(Kind.NORMAL, prior._pack_numbers(), {slot: NORMAL})]
        case scalar.LognormalPrior():
            return [Term(Kind.LOGNORMAL, prior._pack_numbers(), {slot: None})]
        case scalar.HistogramPrior():
            return [Term(Kind.HISTOGRAM, prior._pack_numbers(), {slot: None})]
        case JeffreysXi():
            return [Term(Kind.JEFFREYS_XI, (), {slot: None})]
        case KDEPrior():
            return [Term(Kind.KDE, np.array(prior._pack_numbers()), dict.fromkeys(slots))]
        case NormalInverseChi2Prior():
            forms: dict[int, Form] = {slot: NORMAL_IN_SIGMA, slots[1]: -2.0}
            mu_term = Term(Kind.NORMAL_GIVEN_SIGMA, (prior.mu, prior.weight), forms)
            return [mu_term, *_build_prior_terms(prior._variance, slots[1:], True)]
    raise InputError(f"the samplers cannot evaluate a {type(prior).__name__}")


def _build_data_terms(evidence: Evidence) -> Iterator[Term]:
    for sample in evidence.samples:
        yield from _build_loss_terms(evidence, sample)
    if evidence.splice_at and evidence.losses.size:
        yield Term(Kind.BETA, evidence.splice_counts, {Slot.TAIL_WEIGHT: BETA})
    for group in group_internal_counts(evidence, pooled=evidence.frequency is Poisson):
        yield _build_count_term(evidence, group)
    for sample in evidence.external_sources:
        if sample.exposure and evidence.frequency:
            yield _build_count_term(evidence, _group_external_count(evidence, sample))
    if evidence.scenarios:
        yield _build_scenario_term(evidence)


def _build_loss_terms(evidence: Evidence, source: Source) -> Iterator[Term]:
    if source.exact.size:
        yield _build_uncensored_term(evidence, source)
    has_columns = source.thresholds is not None or source.limits is not None
    if has_columns and source.recorded.non_iid_reason:
        amounts, powers = source.recorded.get_survival_terms(condensed=True)
        # Each survival probability is conditional on the source's lowest threshold.
        rows = np.column_stack([[source.threshold, *amounts], [-powers.sum(), *powers]])
        forms = dict.fromkeys(range(len(evidence.severity_names)))
        yield Term(Kind.SURVIVALS, np.append([source.weight, len(rows)], rows), forms)


def _build_uncensored_term(evidence: Evidence, source: Source) -> Term:
    family, values, threshold = evidence.severity, source.exact, source.threshold
    assert family
    if _get_kernel_code(evidence):
        values = family._pack_losses(values, threshold, evidence.origin)
    truncated = threshold > evidence.origin
    header = (
        source.weight,
        threshold if truncated or family._threshold_parameter else 0.0,
        source.exact.size,
    )
    conjugate = family._get_conjugate_forms(truncated)
    forms = {slot: conjugate.get(name) for slot, name in enumerate(evidence.severity_names)}
    return Term(Kind.LOSSES, np.concatenate([header, values]), forms)


def _get_rate_slots(evidence: Evidence) -> dict[int, Form]:
    """The slots that the yearly rate of losses above an amount depends on."""
    return dict.fromkeys(slot for slot in evidence.slots.values() if slot != Slot.SIZE)


def _compute_body_sf(evidence: Evidence, amount: float) -> float:
    """P(X ≥ amount) for a loss from a splice's body."""
    if not evidence.splice_at or amount > evidence.splice_at:
        return 0.0
    return Truncated(evidence.splice_body, high=evidence.splice_at).sf(np.nextafter(amount, -1))


def _build_count_term(evidence: Evidence, group: CountGroup) -> Term:
    counts, period, thresholds, mix, weight = group
    is_poisson = evidence.frequency is Poisson
    if is_poisson and not thresholds.size:
        exposure = weight * period * counts.size
        return _build_power_term(Slot.RATE, weight * counts.sum(), exposure, 1.0)
    values, repeats = np.unique(counts[counts > 0], return_counts=True)
    # A source whose threshold is at the splice records only the tail.
    body_sf = [_compute_body_sf(evidence, x) if x < evidence.base else 0.0 for x in thresholds]
    base = max(evidence.base, evidence.origin)
    header = weight, period, base, counts.size, counts.sum(), values.size, thresholds.size
    tables = np.column_stack([values, repeats]), np.column_stack([thresholds, body_sf, mix])
    forms = _get_rate_slots(evidence) if thresholds.size else {}
    forms |= {Slot.RATE: 1.0} if is_poisson else dict.fromkeys((Slot.RATE, Slot.SIZE))
    return Term(Kind.COUNTS, np.concatenate([header, *map(np.ravel, tables)]), forms)


def _build_scenario_term(evidence: Evidence) -> Term:
    numbers = [evidence.base, len(evidence.scenarios)]
    for scenario in evidence.scenarios:
        body_sf = _compute_body_sf(evidence, scenario.loss)
        numbers += [scenario.loss, body_sf, -math.log(scenario.once_in_years), scenario._spread]
    return Term(Kind.SCENARIOS, numbers, _get_rate_slots(evidence))


class CountGroup(NamedTuple):
    """Counts over periods of equal length (years), recorded with the same probability.

    The fractions `mix` of the counted losses had `thresholds`, so the recording probability is
    1/Σ(mix/P(X ≥ threshold)). It is 1 if `thresholds` is empty.
    """

    counts: NDArray[Any]
    period: float
    thresholds: FloatArray = np.empty(0)
    mix: FloatArray = np.empty(0)
    weight: float = 1.0


def group_internal_counts(evidence: Evidence, *, pooled: bool = False) -> Iterator[CountGroup]:
    """With `pooled`, as for a Poisson, the counts that share a threshold are summed."""
    counts, periods = np.array(evidence.counts), np.array(evidence.periods)
    yearly = np.array(evidence.yearly_thresholds or [evidence.threshold] * counts.size)
    for threshold in np.unique(yearly):
        truncation: tuple[Any, ...] = ()
        if evidence.yearly_thresholds is None:
            truncation = _compute_threshold_mix(evidence.all_internal)
        elif threshold > evidence.threshold:
            truncation = np.array([threshold]), np.ones(1)
        mask = yearly == threshold
        if pooled:
            yield CountGroup(counts[mask].sum(keepdims=True), math.fsum(periods[mask]), *truncation)
            continue
        for period in np.unique(periods[mask]):
            yield CountGroup(counts[mask & (periods == period)], float(period), *truncation)


def _group_external_count(evidence: Evidence, source: Source) -> CountGroup:
    assert source.exposure
    group = CountGroup(np.array([source.losses.size]), source.exposure, weight=source.weight)
    if source.highest_threshold > source.threshold:
        thresholds, mix, efficiency = _compute_threshold_mix(source)
        return group._replace(thresholds=thresholds, mix=mix, weight=source.weight * efficiency)
    if evidence.splice_at or source.threshold != max(evidence.base, evidence.origin):
        return group._replace(thresholds=np.array([source.threshold]), mix=np.ones(1))
    return group


def _compute_threshold_mix(source: Source) -> tuple[FloatArray, FloatArray, float]:
    """A loss recorded with probability p represents 1/p losses. That inflates the count's variance,
    so its likelihood is weighted by the third value: Kish's effective sample fraction."""
    sample = source.recorded
    thresholds, repeats = count_amounts(sample.entries, condensed=True)
    sf = np.append(1.0, sample.estimate_sf(padding=1))[np.searchsorted(sample.losses, thresholds)]
    mix = repeats / repeats.sum()
    return thresholds, mix, float((mix @ (1 / sf)) ** 2 / (mix @ sf**-2))
