"""The inputs of a posterior: families, data, scenarios and priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._checks import FloatArray
from ..._kernels.log_posterior import Slot
from ...distributions import Empirical, Frequency, Severity, Spliced, Truncated
from ...distributions.family import PROBABILITY, Support
from ...distributions.parametric import DataSummary, Parametric
from ...distributions.sample import Sample
from ...distributions.severities.empirical import fit_product_limit
from ...fitting.splicing import censor_at_splice, compute_effective_counts
from ..mcmc.options import KDECascade
from ..priors.scalar import BetaPrior, Prior
from .sources import External, Scenario

JEFFREYS_WEIGHT = BetaPrior(0.5, 0.5)
_NO_COUNTS: dict[str, Any] = {"counts": (), "periods": (), "yearly_thresholds": ()}


def resolve_names(key: tuple[str, ...]) -> tuple[str, ...]:
    """The parameters that the prior under `key` covers: one on the variance covers sigma."""
    return ("sigma",) if key == ("variance",) else key


@dataclass(frozen=True, eq=False)
class Source:
    """The losses of one source that the severity family describes, from `threshold` up."""

    name: str
    losses: FloatArray
    threshold: float
    weight: float = 1.0
    exposure: float | None = None
    thresholds: FloatArray | None = None
    limits: FloatArray | None = None

    @cached_property
    def recorded(self) -> Sample:
        """The sorted losses, with their thresholds and limits."""
        sample = Sample(self.losses, self.threshold, np.inf, self.thresholds)
        return sample.record(self.losses, self.limits)

    @property
    def highest_threshold(self) -> float:
        return self.threshold if self.thresholds is None else self.recorded.highest_threshold

    @property
    def exact(self) -> FloatArray:
        """The uncensored losses."""
        return self.losses if self.limits is None else self.losses[self.losses < self.limits]


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """Validated inputs of `sample_posterior`. `losses` holds only those from `threshold` up.

    `priors` holds only the user's. Defaults are recomputed from all the data, so that sequential
    updates give the same posterior as a single run on all the data.
    """

    severity: type[Parametric] | None = None
    frequency: type[Frequency] | None = None
    losses: FloatArray = field(default_factory=lambda: np.empty(0))
    below_threshold: int = 0
    threshold: float = 0.0
    # One for each loss, or None. A censored loss is stored as its limit.
    thresholds: FloatArray | None = None
    limits: FloatArray | None = None
    # Numbers of internal losses, and the years that each number covers.
    counts: tuple[float, ...] = ()
    periods: tuple[float, ...] = ()
    # The threshold of each count; empty if all have `threshold`, and None if it differs within one.
    yearly_thresholds: tuple[float, ...] | None = ()
    external: tuple[External, ...] = ()
    scenarios: tuple[Scenario, ...] = ()
    splice_at: float | None = None
    body: Severity | None = None
    priors: Mapping[tuple[str, ...], Prior] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    cascade: KDECascade | None = None

    @property
    def severity_names(self) -> tuple[str, ...]:
        return tuple(self.severity._supports) if self.severity else ()

    @property
    def frequency_names(self) -> tuple[str, ...]:
        """The log-gamma also has a `rate`, so with it the Poisson's is `frequency_rate`."""
        names = self.frequency._supports if self.frequency else ()
        return tuple(f"frequency_{name}" if name in self.severity_names else name for name in names)

    @property
    def prior_names(self) -> set[str]:
        """The parameters that have a prior from the user."""
        return {name for key in self.priors for name in resolve_names(key)}

    @cached_property
    def slots(self) -> dict[str, int]:
        """Each parameter's index in the kernel's array of values."""
        slots = {name: slot for slot, name in enumerate(self.severity_names)}
        slots |= zip(self.frequency_names, (Slot.RATE, Slot.SIZE), strict=False)
        return slots | ({"tail_weight": Slot.TAIL_WEIGHT} if self.splice_at else {})

    def get_support(self, name: str) -> Support:
        """The values that a parameter's family allows."""
        families = (self.severity, self.frequency)
        supports = [s for family in families if family for s in family._supports.values()]
        return dict(zip(self.slots, supports, strict=False)).get(name) or PROBABILITY

    @property
    def base(self) -> float:
        """The amount above which the severity family describes the cell's losses."""
        return self.splice_at or self.threshold

    @cached_property
    def known(self) -> dict[str, float]:
        """The parameters that are not sampled."""
        if self.severity is None:
            return dict(self.fixed)
        location = (
            {self.severity._threshold_parameter: self.base}
            if self.severity._threshold_parameter
            else {}
        )
        return {**self.severity._fixed_parameters, **self.fixed, **location}

    @cached_property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.slots if name not in self.known)

    @property
    def origin(self) -> float:
        """The lower end of the severity family's support, before truncation."""
        names = (
            [self.severity._threshold_parameter, *self.severity._fixed_parameters]
            if self.severity
            else []
        )
        return next((self.known[name] for name in names if name), 0.0)

    @cached_property
    def internal(self) -> Source:
        return self._select_losses(self.all_internal)

    @cached_property
    def all_internal(self) -> Source:
        """All internal losses, including those in a splice's body."""
        source = Source("internal", self.losses, self.threshold)
        return replace(source, thresholds=self.thresholds, limits=self.limits)

    @cached_property
    def external_sources(self) -> tuple[Source, ...]:
        """The external sources of nonzero weight, scaled to the cell's unit."""
        sources = []
        for number, source in enumerate(self.external, 1):
            if source.threshold is None:
                # Valid whether the source shares the cell's threshold before scaling or after.
                threshold = self.threshold * max(1.0, source.scale)
            else:
                threshold = source.threshold * source.scale
            name = "external" if len(self.external) == 1 else f"external {number}"
            columns = source.thresholds, source.censored_at
            scaled = [None if column is None else column * source.scale for column in columns]
            losses = source.losses * source.scale
            sources.append(Source(name, losses, threshold, source.weight, source.exposure, *scaled))
        return tuple(self._select_losses(sample) for sample in sources if sample.weight)

    def _select_losses(self, source: Source) -> Source:
        """The losses of `source` that the severity family describes."""
        low = max(source.threshold, self.origin)
        observed = np.minimum(source.losses, np.inf if source.limits is None else source.limits)
        sample = Sample(observed, low, np.inf, source.thresholds, source.limits)
        retained = sample.select((observed >= sample.entries) & (observed > (self.splice_at or -1)))
        source = replace(source, losses=retained.losses, threshold=low)
        return replace(source, thresholds=retained.thresholds, limits=retained.limits)

    @property
    def samples(self) -> tuple[Source, ...]:
        """Every source that has losses."""
        return tuple(
            sample for sample in (self.internal, *self.external_sources) if sample.losses.size
        )

    @property
    def effective_count(self) -> float:
        """The weighted number of uncensored losses."""
        return sum(sample.weight * sample.exact.size for sample in self.samples)

    @property
    def has_exposure(self) -> bool:
        return any(sample.exposure for sample in self.external_sources)

    @property
    def left_out(self) -> int:
        supplied = sum(source.losses.size for source in self.external if source.weight)
        return self.below_threshold + supplied - sum(s.losses.size for s in self.external_sources)

    @property
    def count(self) -> float:
        """The number of internal losses in `years`."""
        return sum(self.counts)

    @property
    def years(self) -> float:
        return math.fsum(self.periods)

    def summarize_data(self, sufficient: bool = True) -> DataSummary:
        """The median and interquartile range set the scale of default priors and starting
        points."""
        amounts = np.concatenate([[], *(sample.losses for sample in self.samples)])
        if not amounts.any():
            min_loss = min((scenario.loss for scenario in self.scenarios), default=0.0)
            amounts = np.array([min_loss or 2 * self.origin or self.base or 1.0])
        low, median, high = np.sort(amounts)[np.array([1, 2, 3]) * amounts.size // 4]
        median = float(median or amounts.mean())
        cut = tuple(sample.highest_threshold > self.origin for sample in self.samples)
        spread = float(high - low or median)
        return DataSummary(median, spread, self.origin, sufficient, cut, self.free)

    @cached_property
    def splice_body(self) -> Severity:
        if self.body is None and self.all_internal.recorded.non_iid_reason:
            return fit_product_limit(censor_at_splice(self.all_internal.recorded, self.base))
        return self.body or Empirical(self.losses[self.losses <= self.base])

    @cached_property
    def splice_counts(self) -> tuple[float, float]:
        """The effective numbers of internal losses above and below `splice_at`."""
        return compute_effective_counts(self.all_internal.recorded, self.base)

    def drop_frequency(self) -> Self:
        def drop(mapping: Mapping[Any, Any]) -> dict[Any, Any]:
            names = set(self.frequency_names)
            return {k: v for k, v in mapping.items() if names.isdisjoint(np.atleast_1d(k))}

        changes: dict[str, Any] = {k: drop(getattr(self, k)) for k in ("priors", "fixed", "bounds")}
        return replace(self, frequency=None, **_NO_COUNTS, **changes)

    def drop_internal(self, tail_weight: Prior = JEFFREYS_WEIGHT) -> Self:
        """A splice keeps its body, and gets the prior `tail_weight` unless it has one."""
        rest = replace(self, losses=np.empty(0), thresholds=None, limits=None)
        rest = replace(rest, below_threshold=0, **_NO_COUNTS)
        if self.splice_at:
            priors = dict(self.priors)
            if "tail_weight" in self.free and "tail_weight" not in self.prior_names:
                priors["tail_weight",] = tail_weight
            rest = replace(rest, body=self.splice_body, priors=priors)
        return rest if self.scenarios or self.has_exposure else rest.drop_frequency()

    def build_family(self, values: Mapping[str, Any]) -> Severity:
        """The severity family at the free `values`: unvalidated, untruncated and unspliced."""
        assert self.severity
        merged = {**self.known, **values}
        return self.severity._make_batch(**{name: merged[name] for name in self.severity_names})

    def build_severity(self, values: Mapping[str, Any]) -> Severity | None:
        """The cell's severity; a batch if the values are arrays."""
        if self.severity is None:
            return None
        family = self.build_family(values)
        if self.splice_at:
            weight = {**self.known, **values}["tail_weight"]
            return Spliced._make_batch(
                body=self.splice_body, tail=family, splice_at=self.splice_at, tail_weight=weight
            )
        if self.threshold > self.origin:
            return Truncated._make_batch(severity=family, low=self.threshold)
        return family

    def build_frequency(self, values: Mapping[str, Any]) -> Frequency | None:
        if self.frequency is None:
            return None
        merged = {**self.known, **values}
        pairs = zip(self.frequency._supports, self.frequency_names, strict=True)
        return self.frequency._make_batch(**{name: merged[key] for name, key in pairs})

    def compute_log_rate(self, values: Mapping[str, Any], amount: float) -> Any:
        """The log of the annual rate of losses ≥ `amount`, in the shape of `values`. Without a
        frequency, the log of their probability."""
        frequency, severity = self.build_frequency(values), self.build_severity(values)
        assert severity
        with np.errstate(divide="ignore"):
            logs = severity.logsf(np.nextafter(amount, -1))
            logs = logs + np.log(frequency.mean() if frequency else 1)
        return np.fmax(logs, -700) + np.zeros_like(next(iter(values.values())))
