"""From evidence to a posterior: by the exact cascade, or in two steps through a KDE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._checks import FloatArray
from .._errors import Diagnostic, InputError, prefix_warnings
from .mcmc.chains import Chains, SamplerConfig, run_chains
from .mcmc.convergence import ESS_LIMIT, R_HAT_LIMIT, diagnose_convergence
from .mcmc.options import MH, MHSA
from .posterior import Posterior
from .priors.joint import KDEPrior, kde_prior
from .target.default_priors import complete_priors
from .target.evidence import Evidence
from .target.terms import build_parameter_blocks

# A KDE prior is reliable if its effective number of points under the posterior is at least this.
_MIN_EFFECTIVE_POINTS = 30


def infer(
    evidence: Evidence,
    config: SamplerConfig,
    rng: np.random.Generator,
    start: Mapping[str, float] | None = None,
) -> Posterior:
    """Sample the posterior. Its warnings are attached, not emitted."""
    if evidence.cascade:
        return _run_kde_cascade(evidence, config, rng, start)
    priors, diagnostics = complete_priors(evidence)
    try:
        chains = run_chains(build_parameter_blocks(evidence, priors, start or {}), config, rng)
    except InputError as error:
        # A diagnostic of the priors or the data may name the cause.
        raise InputError(". Also, ".join([str(error), *diagnostics]), kind=error.kind) from None
    posterior = as_posterior(chains, evidence, config)
    for prior in evidence.priors.values():
        if isinstance(prior, KDEPrior):
            diagnostics += _diagnose_kde_overlap(prior, posterior._thin_draws(200))
    return add_warnings(posterior, diagnostics)


def as_posterior(chains: Chains, evidence: Evidence, config: SamplerConfig) -> Posterior:
    """The draws as a posterior, with a warning if they have not converged."""
    draws = {name: chains.draws[name] for name in evidence.free or chains.draws}
    # R̂ of independent draws could only raise false alarms.
    results = {
        name: diagnose_convergence(x) for name, x in draws.items() if name not in chains.exact
    }
    failures = [f"{name} ({result.failure})" for name, result in results.items() if result.failure]
    text = None
    if failures:
        text = (
            f"the chains have not converged for {', '.join(failures)}; R-hat should be at most "
            f"{R_HAT_LIMIT} and ESS at least {ESS_LIMIT}. Take more draws; if that does not "
            "help, the posterior may be improper"
        )
    elif config.total_draws < ESS_LIMIT:
        text = f"{config.total_draws} draws are too few: take at least {ESS_LIMIT}"
    warnings = chains.diagnostics + ((Diagnostic("convergence", text),) if text else ())
    method = config.method
    if isinstance(method, MH | MHSA):
        method = "mh" if isinstance(method, MH) else "mh-sa"
    elif method == "auto":
        method = "independence" if results else "exact"
    return Posterior(draws, method, warnings, chains.acceptance, evidence, results)


def add_warnings(posterior: Posterior, warnings: Sequence[Diagnostic]) -> Posterior:
    return replace(posterior, warnings=tuple(dict.fromkeys((*posterior.warnings, *warnings))))


def _run_kde_cascade(
    evidence: Evidence,
    config: SamplerConfig,
    rng: np.random.Generator,
    start: Mapping[str, float] | None,
) -> Posterior:
    options = evidence.cascade
    assert options
    exact = replace(evidence, cascade=None)
    first = infer(exact.drop_internal(), config, rng)
    informed = first._thin_draws(options.points)
    if not (evidence.scenarios or evidence.has_exposure):
        informed.pop("tail_weight", None)
    kde = kde_prior(informed, bandwidth=options.bandwidth, kernel=options.kernel)
    rest = {
        names: prior
        for names, prior in evidence.priors.items()
        if names != ("variance",) and informed.keys().isdisjoint(names)
    }
    second = replace(exact, external=(), scenarios=(), priors={kde.names: kde, **rest})
    posterior = replace(infer(second, config, rng, start), _evidence=evidence)
    return add_warnings(posterior, prefix_warnings("in step one, ", first.warnings))


def _diagnose_kde_overlap(prior: KDEPrior, draws: Mapping[str, FloatArray]) -> list[Diagnostic]:
    """Beyond its outermost points a KDE decays far faster than the density that it estimates. The
    points' shares of the prior at the posterior draws give the effective number of points."""
    matrix, points, _ = prior._whiten()
    x = np.column_stack([draws[name] for name in prior.names]) @ matrix.T
    squares = np.square(points).sum(axis=0) - 2 * (x @ points) + np.square(x).sum(axis=1)[:, None]
    if prior.kernel == "gaussian":
        shares = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
    else:
        shares = (squares < 1.001).astype(np.float64)
    mean_share = (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0)
    effective = 1 / np.square(mean_share).sum()
    if effective >= min(_MIN_EFFECTIVE_POINTS, len(prior.points) / 10):
        return []
    text = (
        f"the posterior of {' and '.join(prior.names)} is at the edge of the KDE prior, where only "
        f"about {effective:.0f} of its {len(prior.points):,} points contribute. It is biased and "
        "too narrow: use the exact cascade"
    )
    return [Diagnostic("kde-edge", text)]
