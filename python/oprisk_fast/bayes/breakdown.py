"""Auxiliary runs on subsets of the evidence: the posterior of each source, conflicts between
sources or with a prior, and posterior mass at a prior's bound."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import FloatArray
from .._errors import Diagnostic, InputError, prefix_warnings
from ..distributions import GPD
from .inference import infer
from .mcmc.chains import SamplerConfig, spawn_generator
from .mcmc.convergence import ESS_LIMIT
from .posterior import Posterior, require_evidence
from .priors.scalar import BetaPrior, FlatPrior, HistogramPrior, NormalPrior
from .scenario_check import CONFLICT, diagnose_scenario_fit
from .target.default_priors import complete_priors
from .target.evidence import JEFFREYS_WEIGHT, Evidence, Source
from .target.terms import compute_ranges, get_natural_range

_TAIL_PROBABILITY = 0.00135
_PRIOR_DRAWS = 2000
_SHORT_RUN = SamplerConfig("auto", draws=600, warmup=100, chains=1, single_mode=True)
# A bound is reported if, without it, this share of the posterior lies outside the prior's support.
_MASS_BEYOND_BOUND = 0.85


@dataclass(frozen=True, eq=False)
class Breakdown:
    """A posterior broken down by source.

    Attributes
    ----------
    posteriors
        Under "internal", "external" and "scenarios", the posterior from that source alone, with
        the default priors; under "all", the posterior itself. A source that is absent, or too
        small to stand alone, has no entry. External losses without an exposure have no frequency.
    warnings
        Conflicts between the sources or with a prior, and why a source has no entry.
    """

    posteriors: dict[str, Posterior]
    warnings: tuple[Diagnostic, ...]


def by_source(posterior: Posterior, *, rng: Any = None, n_jobs: int | None = None) -> Breakdown:
    """Sample each source of `posterior` alone, with as many draws as it has.

    Parameters
    ----------
    posterior
        One of a family, and not of a log density of your own.
    rng, n_jobs
        As for `sample_posterior`.

    Returns
    -------
    Breakdown
        The `posteriors` by source, and `warnings` of conflicts between them.
    """
    return sample_by_source(posterior, require_evidence(posterior), rng, n_jobs)


def sample_by_source(
    posterior: Posterior, evidence: Evidence, rng: Any, n_jobs: int | None
) -> Breakdown:
    """`evidence` may hold sources that reached the posterior as priors."""
    chains, draws = next(iter(posterior.draws.values())).shape
    config = SamplerConfig.from_arguments("auto", draws, 1000, chains, n_jobs)
    stream = spawn_generator(rng)
    subsets = {}
    if evidence.losses.size or evidence.years:
        subsets["internal"] = _select_internal(evidence)
    if evidence.external_sources:
        subsets["external"] = _exclude_internal(replace(evidence, scenarios=()))
    if evidence.scenarios:
        subsets["scenarios"] = _exclude_internal(replace(evidence, external=()))
    posteriors, diagnostics = {}, []
    for name, subset in subsets.items():
        try:
            posteriors[name] = infer(subset, config, stream)
        except InputError as error:
            text = f"there are no figures from the {name} data alone: {error}"
            diagnostics.append(Diagnostic("source-alone", text))
    for name, result in posteriors.items():
        diagnostics += prefix_warnings(f"{name} alone: ", result.warnings)
    inherited = [text for text in posterior.warnings if text.kind in ("source-conflict", "saved")]
    return Breakdown(posteriors | {"all": posterior}, (*inherited, *diagnostics))


def diagnose_source_conflicts(
    posterior: Posterior, evidence: Evidence, rng: np.random.Generator
) -> list[Diagnostic]:
    """Diagnose statistically significant differences between the sources."""
    diagnostics = _as_conflicts(_find_loss_conflicts(evidence, rng))
    return diagnostics + diagnose_scenario_fit(evidence.scenarios, posterior, posterior)


def _as_conflicts(messages: list[str]) -> list[Diagnostic]:
    return [Diagnostic("source-conflict", f"the sources conflict: {text}") for text in messages]


def _select_internal(evidence: Evidence) -> Evidence:
    subset = replace(evidence, external=(), scenarios=(), priors={}, cascade=None)
    return subset if evidence.years else subset.drop_frequency()


def _exclude_internal(evidence: Evidence) -> Evidence:
    """Only internal losses inform a splice's body and tail weight, so those two are retained."""
    above, below = evidence.splice_counts if evidence.splice_at else (0, 0)
    weight = BetaPrior(JEFFREYS_WEIGHT.a + above, JEFFREYS_WEIGHT.b + below)
    specified = None if evidence.losses.size else evidence.priors.get(("tail_weight",))
    return replace(evidence, priors={}, cascade=None).drop_internal(specified or weight)


def _find_loss_conflicts(evidence: Evidence, rng: np.random.Generator) -> list[str]:
    external = evidence.external_sources
    if len(external) + bool(evidence.losses.size) < 2:
        return []
    subsets = [_select_internal(evidence)] + [
        _exclude_internal(replace(evidence, external=(source,), scenarios=()))
        for source in evidence.external
        if source.weight
    ]
    runs = []
    for sample, subset in zip((evidence.internal, *external), subsets, strict=True):
        try:
            runs.append((sample, infer(subset, _SHORT_RUN, rng)))
        except InputError:
            continue  # A source too small to sample is too small to contradict another.
    pairs = itertools.combinations(runs, 2)
    return [text for first, second in pairs for text in _compare_sources(*first, *second)]


def _compare_sources(a: Source, fit_a: Posterior, b: Source, fit_b: Posterior) -> list[str]:
    """Compare two sources on the range that both record: above the higher of their thresholds."""
    cutoff = max(a.threshold, b.threshold)
    pooled = np.concatenate([sample.losses[sample.losses > cutoff] for sample in (a, b)])
    if not pooled.size:
        return []
    messages = []
    amounts = np.quantile(pooled, [0.1, 0.5, 0.9])
    log_shares = []
    for posterior in (fit_a, fit_b):
        family = posterior._evidence.build_family(posterior._flatten_draws())
        with np.errstate(invalid="ignore"):
            logs = family.logsf(amounts[:, None]) - (family.logsf(cutoff) if cutoff else 0)
        log_shares.append(np.clip(np.nan_to_num(logs, nan=-700), -700, -1e-12))
    # On the complementary log-log scale a share's posterior is near normal.
    scores = _compute_z_scores(*(np.log(-logs) for logs in log_shares))
    if scores[worst := int(scores.argmax())] > CONFLICT:
        value_a, value_b = (math.exp(np.median(logs[worst])) for logs in log_shares)
        prefix = f"of the losses of at least {cutoff:,.6g}, " if cutoff else ""
        messages.append(
            f"{prefix}the {a.name} data put {value_a:.1%} above {amounts[worst]:,.4g} "
            f"and the {b.name} data {value_b:.1%}, {scores[worst]:.1f} standard deviations apart. "
            "Check the external threshold and scale, or lower the weight"
        )
    if fit_a.frequency and fit_b.frequency:
        rates = [_draw_log_rates(posterior, cutoff) for posterior in (fit_a, fit_b)]
        if (score := _compute_z_scores(*rates)[0]) > CONFLICT:
            value_a, value_b = (math.exp(np.median(logs)) for logs in rates)
            messages.append(
                f"the {a.name} data give {value_a:,.3g} losses a year of at least {cutoff:,.6g} "
                f"and the {b.name} data {value_b:,.3g}, {score:.1f} standard deviations apart. "
                "Check the external exposure, or leave it out"
            )
    return messages


def _draw_log_rates(posterior: Posterior, amount: float) -> FloatArray:
    return posterior._evidence.compute_log_rate(posterior._thin_draws(1000), amount)[None]


def _compute_z_scores(first: FloatArray, second: FloatArray) -> FloatArray:
    """For each row, the distance of the medians in standard deviations of their difference."""
    (low_a, a, high_a), (low_b, b, high_b) = (
        np.quantile(draws, [0.16, 0.5, 0.84], axis=1) for draws in (first, second)
    )
    # Each spread is measured on the side that faces the other source.
    spread = np.where(a < b, np.hypot(high_a - a, b - low_b), np.hypot(a - low_a, high_b - b))
    return np.abs(a - b) / np.where(spread > 0, spread, np.inf)


def diagnose_prior_conflicts(posterior: Posterior, rng: np.random.Generator) -> list[Diagnostic]:
    """Compare each of the user's priors with the posterior from the losses and counts only."""
    priors = {k: p for k, p in posterior._evidence.priors.items() if not isinstance(p, FlatPrior)}
    # A run of so few draws has a warning already, and the check would cost more than it did.
    too_short = next(iter(posterior.draws.values())).size < ESS_LIMIT
    data = _sample_without_priors(posterior, rng) if priors and not too_short else {}
    messages = []
    for names, prior in priors.items():
        with np.errstate(over="ignore", divide="ignore"):
            prior_draws = prior.sample(2 * _PRIOR_DRAWS, rng=rng).reshape(-1, len(names))
        if names == ("variance",):
            names, prior_draws = ("sigma",), np.sqrt(prior_draws)
        for name, column in zip(names, np.sort(prior_draws, axis=0).T, strict=True):
            if name not in data:
                continue
            below = np.searchsorted(column, data[name]).mean() / column.size
            # The data may also lie in the tail of a vague prior, but that does not shift the
            # posterior.
            moved = abs(np.mean(data[name] < np.median(posterior.draws[name])) - 0.5) > 0.25
            if moved and min(below, 1 - below) < _TAIL_PROBABILITY:
                low, high = np.quantile(column, [0.025, 0.975], method="nearest")
                messages.append(
                    f"the prior puts {name} between {low:,.3g} and {high:,.3g} (95%), "
                    f"and the data alone near {np.median(data[name]):,.4g}"
                )
    return _as_conflicts(messages)


def _sample_without_priors(posterior: Posterior, rng: np.random.Generator) -> dict[str, FloatArray]:
    """Draws, under the default priors, of the parameters that the losses and counts inform."""
    data = replace(posterior._evidence, priors={}, scenarios=(), cascade=None)
    if not (data.years or data.has_exposure):
        data = data.drop_frequency()
    # Parameters with too few losses are fixed at their medians, so that the rest are checked.
    for held in ((), ("tail_weight",), ("tail_weight", *data.severity_names)):
        medians = {n: float(np.median(x)) for n, x in posterior.draws.items() if n in held}
        try:
            subset = replace(data, fixed={**data.fixed, **medians})
            return infer(subset, replace(_SHORT_RUN, draws=_PRIOR_DRAWS), rng)._flatten_draws()
        except InputError:
            continue
    return {}


def diagnose_boundary_mass(posterior: Posterior, rng: np.random.Generator) -> list[Diagnostic]:
    """Where the draws concentrate at a bound, confirm by a short run without that prior."""
    evidence, diagnostics = posterior._evidence, []
    for name, allowed in compute_ranges(evidence, complete_priors(evidence)[0]).items():
        intervals = _list_intervals(evidence, name, *allowed)
        x = posterior._thin_draws()[name]
        bounds = [
            bound
            for low, high in intervals
            for bound in (low, high)
            if bound not in get_natural_range(evidence, name)
            and _is_concentrated(np.abs(x[(low <= x) & (x <= high)] - bound), x.size)
        ]
        if not bounds or (relaxed := _sample_unbounded(evidence, name, rng)) is None:
            continue
        inside = sum(np.mean((low < relaxed) & (relaxed < high)) for low, high in intervals)
        if inside < 1 - _MASS_BEYOND_BOUND:
            centre = float(np.median(relaxed))
            bound = min(bounds, key=lambda bound: abs(bound - centre))
            text = (
                f"the posterior of {name} is concentrated at {bound:,.6g}, a bound of its prior; "
                f"without that bound its median is {centre:,.3g}. The results depend on the bound: "
                f"unless that is intended, widen the prior and bounds of {name}"
            )
            diagnostics.append(Diagnostic("prior-bound", text))
    return diagnostics


def _list_intervals(evidence: Evidence, name: str, low: float, high: float) -> list[list[float]]:
    """The intervals from `low` to `high`, excluding a histogram prior's bins of zero weight."""
    prior = evidence.priors.get((name,))
    if not isinstance(prior, HistogramPrior):
        return [[low, high]]
    changes = np.diff(np.array(prior.weights) > 0, prepend=False, append=False)
    ends = np.clip(np.array(prior.edges)[changes], low, high).reshape(-1, 2)
    return ends[ends[:, 0] < ends[:, 1]].tolist()


def _is_concentrated(distances: FloatArray, draw_count: int) -> bool:
    """Whether the draws are densest at the bound. For uniform draws the ratios are 0.2 and 0.56."""
    if distances.size < 0.1 * draw_count or math.isinf(distances[0]):
        return False
    near, middle, far = np.quantile(distances, [0.1, 0.5, 0.9])
    return bool(near <= 0.5 * middle and middle <= 0.52 * far)


def _sample_unbounded(evidence: Evidence, name: str, rng: np.random.Generator) -> FloatArray | None:
    dropped = {name, "variance"} if name == "sigma" else {name}
    priors = {key: prior for key, prior in evidence.priors.items() if dropped.isdisjoint(key)}
    bounds = {key: pair for key, pair in evidence.bounds.items() if key != name}
    if name == "xi" and evidence.severity is GPD and evidence.samples:
        # The default prior ends at −1/2. Below −1 the likelihood has no maximum.
        priors["xi",], bounds["xi"] = NormalPrior(0.5, 2), (-1, np.inf)
    try:
        relaxed = replace(evidence, priors=priors, bounds=bounds, cascade=None)
        return infer(relaxed, _SHORT_RUN, rng).draws[name].ravel()
    except InputError:
        return None  # No data inform the parameter, so none conflict with its bound.
