"""Sampling a posterior, and updating it with another year's data."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import validate_float
from .._errors import InputError, emit_warnings
from .breakdown import diagnose_boundary_mass, diagnose_prior_conflicts, diagnose_source_conflicts
from .inference import add_warnings, as_posterior, infer
from .mcmc.chains import CHAINS, DRAWS, WARMUP, SamplerConfig, run_chains, spawn_generator
from .mcmc.options import KDECascade, Method
from .posterior import Posterior, require_evidence
from .target.arguments import extend_evidence, gather_evidence, is_family
from .target.evidence import Evidence
from .target.evidence_checks import diagnose_input
from .target.sources import External, Scenario
from .target.user_density import build_user_block, validate_keys


def sample_posterior(
    family: Any,
    data: ArrayLike | None = None,
    *,
    threshold: ArrayLike | None = None,
    censored_at: ArrayLike | None = None,
    years: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    yearly_thresholds: ArrayLike | None = None,
    frequency: Any = None,
    external: External | Iterable[External] | None = None,
    scenarios: Scenario | Iterable[Scenario] | None = None,
    splice_at: float | None = None,
    body: Any = None,
    prior: Any = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Any = None,
    start: Any = None,
    method: Method = "auto",
    cascade: str | KDECascade = "exact",
    draws: int = DRAWS,
    warmup: int = WARMUP,
    chains: int = CHAINS,
    rng: Any = None,
    n_jobs: int | None = None,
) -> Posterior:
    """Sample the posterior of a severity, a frequency, a whole cell, or a density of your own.

    The log posterior is the sum of the log priors, Σ ln(f(x)/S(t)) over each source's losses from
    its threshold t up (times the source's weight), the counts' log likelihood, and one term for
    each scenario.

    Parameters
    ----------
    family
        `Lognormal`, `Pareto`, `GPD`, `Weibull`, `Gamma`, `LogGamma`, `Burr`, `InverseGaussian` or
        `GAndH`; `Poisson` or `NegativeBinomial`; or the model-file name of one. Or a log density:
        a callable that takes an array of parameters, or a `scipy.LowLevelCallable` of the
        signature ``double (int, double *, void *)``.
    data
        The internal losses, or for a frequency the yearly counts. It may be empty.
    threshold
        Smaller losses are left out and counted. It is the GPD's location and the Pareto's minimum;
        other families are truncated there. The rate is that of losses from the threshold up.
        With one for each loss, the posterior describes the losses from the lowest up.
    censored_at
        A loss of this amount or more means "at least this amount". One for all the losses, or one
        for each, with inf where there is none.
    years, counts
        The period that the internal losses cover, or their number in each year. Either adds the
        frequency to the posterior. Beside counts, `years` may list the length of each one's period.
    yearly_thresholds
        Beside a threshold for each loss, the threshold of each count. Without them, each loss's
        threshold is taken to have held for part of the business throughout.
    frequency
        `Poisson` (the default), `NegativeBinomial`, or an instance of either if it is known.
    external, scenarios
        One or more `bayes.External`, and `bayes.Scenario`.
    splice_at, body
        With the GPD: it is the tail above `splice_at`, with probability `tail_weight`. The body is
        the given severity, or by default the internal losses up to `splice_at`.
    prior
        Priors by parameter name (a tuple of names for a joint one), or a joint prior alone.
        Parameters without one get the Jeffreys prior or a weak proper one.
    fixed
        Known parameters, by name.
    bounds
        (low, high) by name; None stands for no bound.
    start
        Where every chain starts, by name. A log density of your own needs it, and may have a
        sequence. By default the chains start scattered around the mode.
    method
        "auto", "mh", "mh-sa" or "gibbs"; or `bayes.MH` or `bayes.MHSA` with your settings.
    cascade
        How the sources are joined: "exact", as one posterior, or "kde" or a `bayes.KDECascade`.
    draws, warmup, chains
        Each chain runs `warmup` iterations that are dropped, and then keeps `draws`.
    rng
        Anything that `numpy.random.default_rng` takes.
    n_jobs
        Chains that run at once, as joblib counts them. The draws do not depend on it.

    Returns
    -------
    Posterior
        Its `warnings` are also issued as `OpriskWarning`.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> losses = op.Lognormal(2, 1).sample(200, rng=1)
    >>> posterior = op.sample_posterior("lognormal", losses, years=10, rng=1)
    >>> sorted(posterior.draws)
    ['mu', 'rate', 'sigma']
    >>> round(posterior.summary["rate"].mean)
    20
    >>> cell = op.Cell("fraud", posterior, posterior)
    """
    config = SamplerConfig.from_arguments(method, draws, warmup, chains, n_jobs)
    stream = spawn_generator(rng)
    model = {
        "threshold": threshold,
        "censored_at": censored_at,
        "yearly_thresholds": yearly_thresholds,
        "years": years,
        "counts": counts,
        "frequency": frequency,
        "external": external,
        "scenarios": scenarios,
        "splice_at": splice_at,
        "body": body,
        "prior": prior,
        "fixed": fixed,
        "cascade": None if cascade == "exact" else cascade,
    }
    if is_family(family):
        evidence = gather_evidence(family, data, bounds=bounds, **model)
        return sample_and_diagnose(evidence, config, stream, start)
    block = build_user_block(family, start, bounds)
    for name, value in {"data": data, **model}.items():
        if value is not None:
            raise InputError(f"{name} requires a family; it cannot be used with a log density")
    posterior = as_posterior(run_chains([block], config, stream), Evidence(), config)
    emit_warnings(posterior.warnings)
    return posterior


def update_posterior(
    posterior: Posterior,
    data: ArrayLike | None = None,
    *,
    threshold: ArrayLike | None = None,
    censored_at: ArrayLike | None = None,
    years: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    yearly_thresholds: ArrayLike | None = None,
    external: External | Iterable[External] | None = None,
    scenarios: Scenario | Iterable[Scenario] | None = None,
    method: Method = "auto",
    draws: int = DRAWS,
    warmup: int = WARMUP,
    chains: int = CHAINS,
    rng: Any = None,
    n_jobs: int | None = None,
) -> Posterior:
    """The posterior after more data: exactly the one that all the data would give at once.

    A posterior keeps its data and priors, so nothing is approximated from year to year.

    Parameters
    ----------
    posterior
        An earlier posterior, perhaps from `Posterior.load`.
    data
        The new internal losses, or for a frequency the new yearly counts. It may be empty.
    threshold, censored_at, yearly_thresholds
        How the new losses were recorded; by default from the posterior's threshold, and in full.
        The posterior goes on counting from its own threshold, and leaves out smaller losses.
    years, counts
        The new period, as for `sample_posterior`. Needed if the posterior has a frequency.
    external, scenarios
        Sources to add to those that the posterior has.
    method, draws, warmup, chains, rng, n_jobs
        As for `sample_posterior`.

    Returns
    -------
    Posterior
        A new one, with the earlier data and these.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> first = op.sample_posterior("poisson", [12, 9, 11], rng=1)
    >>> second = op.bayes.update_posterior(first, [20], rng=2)
    >>> round(first.summary["rate"].mean), round(second.summary["rate"].mean)
    (11, 13)
    """
    config = SamplerConfig.from_arguments(method, draws, warmup, chains, n_jobs)
    sources = {"years": years, "counts": counts, "external": external, "scenarios": scenarios}
    sources |= {"threshold": threshold, "censored_at": censored_at}
    sources["yearly_thresholds"] = yearly_thresholds
    evidence = extend_evidence(require_evidence(posterior), data, **sources)
    return sample_and_diagnose(evidence, config, spawn_generator(rng))


def sample_and_diagnose(
    evidence: Evidence, config: SamplerConfig, rng: np.random.Generator, start: Any = None
) -> Posterior:
    """Sample the posterior, run every diagnostic, and emit the warnings."""
    values = validate_keys("start", start, evidence.free)
    point = {name: validate_float(f"the start of {name}", value) for name, value in values.items()}
    posterior = infer(evidence, config, rng, point)
    diagnostics = diagnose_input(evidence) + diagnose_source_conflicts(posterior, evidence, rng)
    diagnostics += diagnose_prior_conflicts(posterior, rng) + diagnose_boundary_mass(posterior, rng)
    posterior = add_warnings(posterior, diagnostics)
    emit_warnings(posterior.warnings)
    return posterior
