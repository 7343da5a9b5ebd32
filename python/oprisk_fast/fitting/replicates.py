"""Replicates of a fit: draws from the parameter uncertainty of its distribution."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import InputError
from ..distributions import FITTED, Binomial, Empirical, Frequency, Poisson, Severity, Spliced
from ..distributions.family import take_rows
from ..distributions.sample import Sample
from .fitted import Fit, get_sample
from .g_and_h_letters import draw_g_and_h
from .goodness import draw_data
from .gpd_estimators import draw_gpd
from .likelihood_draws import draw_from_likelihood
from .tail_estimators import locate_tail

# The number of distinct resamples behind the replicates, where each needs separate work.
RESAMPLES = 40
_SPLICE_POINTS, _REFITS = 20, 100


@dataclass
class Draws:
    """`batches` pairs a number of replicates with their severities: one for all, or a batch."""

    batches: list[tuple[int, Severity]]
    methods: set[str] = field(default_factory=set)
    failed: int = 0  # refits, whose replicates were shared among the others
    ess: float = np.inf  # in independent draws, where the likelihood was sampled


def split_count(count: int, chunk_count: int) -> list[int]:
    """Split `count` into at most `chunk_count` nearly equal integers."""
    return np.diff(np.linspace(0, count, min(chunk_count, count) + 1).astype(int)).tolist()


def resample_empirical(losses: Empirical, rng: np.random.Generator) -> Empirical:
    drawn = rng.choice(losses.losses, losses._observed or losses.losses.size)
    return Empirical(drawn, max_loss=losses.max_loss)


def draw_severities(
    fit: Fit, count: int, rng: np.random.Generator, bodies: int = RESAMPLES
) -> Draws:
    """`count` replicates of the recorded losses' distribution."""
    if fit._draws is not None:
        rows = np.arange(count) * fit._draws._shape[0] // count
        return Draws([(count, take_rows(fit._draws, rows))], {"posterior"})
    if fit.family == Empirical.family:
        sizes = split_count(count, _REFITS)
        return Draws([(n, resample_empirical(fit.distribution, rng)) for n in sizes], {"bootstrap"})
    # Thresholds and censoring tie a parametric body to the tail's weight, so those are refitted.
    if fit.family == Spliced.family and not (fit._body and get_sample(fit).non_iid_reason):
        if fit._is_auto_splice:
            return _draw_auto_splices(fit, count, rng)
        return _draw_splices(fit, count, rng, bodies)
    # The uncertainty is that of the estimator which gave the point estimate.
    if fit.method in ("pwm", "moments") and fit.family in FITTED:
        return Draws([(count, draw_gpd(fit, count, rng))], {"bootstrap"})
    if fit.method == "letter-values" and fit.family in FITTED:
        batch, ess = draw_g_and_h(fit, count, rng)
        return Draws([(count, batch)], {"bootstrap" if ess == np.inf else "likelihood"}, 0, ess)
    if fit.family in FITTED:
        return _draw_by_likelihood(fit, get_sample(fit), count, rng)
    fits, failed = _run_refits(
        lambda: fit._refit(draw_data(fit, rng), fit.parameters), min(count, _REFITS), fit
    )
    sizes = split_count(count, len(fits))
    batches = [(size, refit.distribution) for size, refit in zip(sizes, fits, strict=True)]
    return Draws(batches, {"bootstrap"}, failed)


def _run_refits(refit: Any, count: int, fit: Fit) -> tuple[list[Fit], int]:
    """The refits that succeed, or else `fit` alone; and the number that fail."""
    fits = []
    for _ in range(count):
        try:
            fits.append(refit())
        except InputError:
            continue
    return fits or [fit], count - len(fits)


def _draw_by_likelihood(fit: Fit, sample: Sample, count: int, rng: np.random.Generator) -> Draws:
    batch, ess = draw_from_likelihood(FITTED[fit.family], sample, fit, count, rng)
    return Draws([(count, batch)], {"likelihood"}, ess=ess)


def _draw_splices(
    fit: Fit, count: int, rng: np.random.Generator, resamples: int = RESAMPLES
) -> Draws:
    assert fit._tail is not None
    splice, sample = fit.distribution, get_sample(fit)
    draws = draw_severities(fit._tail, count, rng)
    tails, weight = draws.batches[0][1], splice.tail_weight
    # The beta posterior of a proportion, at the sample size that gives this standard error.
    effective_count = weight * (1 - weight) / fit.se["tail_weight"] ** 2
    effective_count = effective_count if np.isfinite(effective_count) else fit.n
    weights = rng.beta(weight * effective_count + 0.5, (1 - weight) * effective_count + 0.5, count)
    if fit._body is None:
        bodies = [(n, resample_empirical(splice.body, rng)) for n in split_count(count, resamples)]
        body_draws = Draws([*bodies], {"bootstrap"})
    else:
        below = Sample(fit._body.data, sample.low, splice.splice_at)
        body_draws = _draw_by_likelihood(fit._body, below, count, rng)
    batches, start = [], 0
    for size, body in body_draws.batches:
        rows = slice(start, start := start + size)
        arguments = {"body": body, "tail": take_rows(tails, rows), "tail_weight": weights[rows]}
        batches.append((size, Spliced._make_batch(**arguments, splice_at=splice.splice_at)))
    return Draws([*batches], draws.methods | body_draws.methods, ess=min(draws.ess, body_draws.ess))


def _draw_auto_splices(fit: Fit, count: int, rng: np.random.Generator) -> Draws:
    """The splice point is re-estimated on resampled losses, and the original ones are fitted."""
    sample = get_sample(fit)
    amounts = sample.exact.losses[sample.exact.losses >= sample.highest_threshold]
    estimator = fit._refit.__self__  # type: ignore[attr-defined]

    def refit() -> Fit:
        resample = Sample(np.sort(rng.choice(amounts, amounts.size)), sample.low)
        point = locate_tail(resample, rng, resamples=20).threshold
        body = estimator.body and replace(estimator.body, high=point)
        return replace(estimator, body=body, tail=replace(estimator.tail, low=point)).run(sample)

    fits, failed = _run_refits(refit, min(count, _SPLICE_POINTS), fit)
    sizes = split_count(count, len(fits))
    draws = [_draw_splices(fitted, size, rng, 1) for fitted, size in zip(fits, sizes, strict=True)]
    batches = [batch for item in draws for batch in item.batches]
    return Draws(batches, draws[0].methods | {"bootstrap"}, failed, sum(p.ess for p in draws))


def draw_frequencies(fit: Fit, count: int, rng: np.random.Generator) -> Frequency:
    """A batch. The mean is gamma, as under Jeffreys' prior, and a free dispersion inverse χ²."""
    frequency, counts, lengths = fit.distribution, fit.data, fit._lengths
    assert lengths is not None
    values, name = frequency.parameters, frequency._scale
    mean, total = float(frequency.mean()), counts.sum()
    dispersion: Any = 1 + mean * frequency._get_contagion()
    # Thresholds that differ make the error larger than the counts alone would.
    extra = (fit.se[name] / (values[name] or 1)) ** 2 * total / (dispersion or 1)
    if fit.se.get("size", 0) != 0:
        chi_square = np.sum(np.square(counts - mean * lengths) / (mean * lengths))
        dispersion = np.maximum(chi_square / rng.chisquare(counts.size - 1, count), 1 + 1e-9)
        values["size"] = mean / (dispersion - 1)
    if fit.se[name] == 0:
        return frequency._make_batch(**values)
    spread = np.maximum(dispersion * (extra if extra > 1 else 1), 1e-9)
    # With few counts the dispersion is so uncertain that the gamma's scale needs a bound.
    means = (
        rng.gamma(total / spread + 0.5, np.minimum(spread, 10 * total + 1), count) / lengths.sum()
    )
    if isinstance(frequency, Binomial):
        return Binomial._make_batch(
            trials=frequency.trials, p=np.minimum(means / max(frequency.trials, 1), 1)
        )
    return (Poisson if name == "rate" else frequency)._make_batch(**values | {name: means})
