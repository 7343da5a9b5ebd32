"""Exact updates: a prior and data in, a posterior of the prior's own class out."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_counts, validate_float, validate_vector
from ..._errors import InputError
from ...distributions import Frequency, NegativeBinomial, Severity
from .joint import NormalInverseChi2Prior
from .scalar import BetaPrior, GammaPrior, InverseGammaPrior, NormalPrior, Prior, normalize_weights


def require_prior(prior: Any, purpose: str, *kinds: type[Prior]) -> None:
    """Refuse a prior that is not of one of the `kinds`."""
    if not isinstance(prior, kinds):
        raise InputError(
            f"{purpose} needs a {' or '.join(kind.__name__ for kind in kinds)}, not {prior!r}; "
            "sample_posterior takes any prior"
        )


def validate_losses(losses: ArrayLike, name: str = "losses") -> FloatArray:
    """One loss or a column of them, all above 0."""
    values = validate_vector(name, [losses] if np.isscalar(losses) else losses, at_least=0)
    if (values == 0).any():
        raise InputError(f"{name}[{values.argmin()}] is 0; every loss must be above 0")
    return values


def sum_counts(counts: ArrayLike, years: float | None) -> tuple[float, float]:
    """The total of `counts`, and the years that they cover: by default, one each."""
    values = validate_counts(counts)
    period = len(values) if years is None else validate_float("years", years, above=0)
    return float(values.sum()), period


def update_poisson(
    prior: GammaPrior, counts: ArrayLike, *, years: float | None = None
) -> GammaPrior:
    """The posterior of a Poisson rate: Gamma(shape + Σ counts, rate + years).

    Parameters
    ----------
    prior
        A `GammaPrior` on the yearly rate.
    counts
        One count for each year, loss-free years too; or any counts, with `years`.
    years
        The period that the counts cover in all.

    Returns
    -------
    GammaPrior
        The posterior, which can be the next year's prior.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> op.bayes.update_poisson(op.bayes.GammaPrior(6, rate=2), [4, 0, 5])
    GammaPrior(shape=15.0, rate=5.0)
    """
    require_prior(prior, "the exact update of a rate", GammaPrior)
    total, period = sum_counts(counts, years)
    return GammaPrior(prior.shape + total, rate=prior.rate + period)


def predictive_counts(prior: GammaPrior, *, years: float = 1) -> NegativeBinomial:
    """The count of the coming `years`, when it is Poisson and its yearly rate follows `prior`.

    Parameters
    ----------
    prior
        A `GammaPrior` on the yearly rate, such as `update_poisson` returns.
    years
        The length of the coming period.

    Returns
    -------
    NegativeBinomial
        With mean years · shape / rate, and size `shape`.
    """
    require_prior(prior, "the exact predictive count", GammaPrior)
    years = validate_float("years", years, above=0)
    return NegativeBinomial(years * prior.shape / prior.rate, prior.shape)


def update_lognormal(
    prior: Prior, losses: ArrayLike, *, mu: float | None = None, sigma: float | None = None
) -> Any:
    """The posterior of a lognormal's parameters, from losses with no collection threshold.

    With y = ln(losses), n of them, there are three cases.

    - `sigma` is known, and `prior` is a `NormalPrior` on mu. Precisions add, 1/τ² + n/sigma², and
      the mean is (μ₀/τ² + Σy/sigma²) / precision.
    - `mu` is known, and `prior` is an `InverseGammaPrior` on sigma², the variance of y. Its shape
      grows by n/2 and its scale by Σ(y − mu)²/2.
    - Neither is known, and `prior` is a `NormalInverseChi2Prior`. Its weight φ and df grow by n,
      and df · scale² by Σ(y − ȳ)² + φn(ȳ − μ₀)²/(φ + n).

    Parameters
    ----------
    prior
        Of the class that suits what is known.
    losses
        Amounts above 0.
    mu, sigma
        The one that is known, if any.

    Returns
    -------
    Prior
        The posterior, of the class of `prior`.
    """
    logs = np.log(validate_losses(losses))
    size = len(logs)
    if isinstance(prior, NormalPrior) and mu is None and sigma is not None:
        variance = validate_float("sigma", sigma, above=0) ** 2
        precision = prior.sigma**-2 + size / variance
        centre = prior.mu + (logs - prior.mu).sum() / variance / precision
        return NormalPrior(centre, precision**-0.5)
    if isinstance(prior, InverseGammaPrior) and mu is not None and sigma is None:
        squares = np.square(logs - validate_float("mu", mu)).sum()
        return InverseGammaPrior(prior.shape + size / 2, prior.scale + squares / 2)
    if isinstance(prior, NormalInverseChi2Prior) and mu is None and sigma is None:
        weight, df = prior.weight + size, prior.df + size
        centre = prior.mu + (logs - prior.mu).sum() / weight
        squares = np.square(logs - centre).sum() + prior.weight * (centre - prior.mu) ** 2
        scale = np.sqrt((prior.df * prior.scale**2 + squares) / df)
        return NormalInverseChi2Prior(centre, weight, df, scale)
    raise InputError(
        "the exact update of a lognormal takes a NormalPrior on mu with sigma=, an "
        "InverseGammaPrior on sigma² with mu=, or a NormalInverseChi2Prior with neither; "
        f"not {prior!r} with mu={mu} and sigma={sigma}"
    )


def update_pareto(prior: GammaPrior, losses: ArrayLike, *, minimum: float) -> GammaPrior:
    """The posterior of a Pareto's alpha: Gamma(shape + n, rate + Σ ln(losses / minimum)).

    Parameters
    ----------
    prior
        A `GammaPrior` on alpha.
    losses
        Amounts of at least `minimum`.
    minimum
        The Pareto's known minimum; above 0.

    Returns
    -------
    GammaPrior
    """
    require_prior(prior, "the exact update of a Pareto's alpha", GammaPrior)
    minimum, values = validate_float("minimum", minimum, above=0), validate_losses(losses)
    if (values < minimum).any():
        index = int(values.argmin())
        raise InputError(f"losses[{index}] is {values[index]:.12g}, below minimum={minimum:.12g}")
    logs = np.log(values / minimum)
    return GammaPrior(prior.shape + len(logs), rate=prior.rate + logs.sum())


def update_gamma(prior: GammaPrior | InverseGammaPrior, losses: ArrayLike, *, shape: float) -> Any:
    """The posterior of the rate or the scale of gamma losses.

    Parameters
    ----------
    prior
        A `GammaPrior` on the losses' rate, or an `InverseGammaPrior` on their scale, which is the
        same prior.
    losses
        Amounts above 0, with no collection threshold.
    shape
        The losses' known shape; 1 makes them exponential.

    Returns
    -------
    GammaPrior or InverseGammaPrior
        As `prior`, with its first parameter grown by n · shape and its second by Σ losses.
    """
    require_prior(prior, "the exact update of gamma losses", GammaPrior, InverseGammaPrior)
    values = validate_losses(losses)
    new_shape = prior.shape + len(values) * validate_float("shape", shape, above=0)
    if isinstance(prior, GammaPrior):
        return GammaPrior(new_shape, rate=prior.rate + values.sum())
    return InverseGammaPrior(new_shape, prior.scale + values.sum())


def update_binomial(prior: BetaPrior, counts: ArrayLike, *, trials: ArrayLike) -> BetaPrior:
    """The posterior of a binomial's p: Beta(a + successes, b + failures).

    Parameters
    ----------
    prior
        A `BetaPrior` on p.
    counts
        The successes in each period.
    trials
        One number for every count, or one for each.

    Returns
    -------
    BetaPrior
    """
    require_prior(prior, "the exact update of a binomial", BetaPrior)
    successes, trial_counts = validate_counts(counts), validate_counts(trials, "trials")
    if len(trial_counts) not in (1, len(successes)):
        raise InputError(f"trials must be one number or {len(successes)}, not {len(trial_counts)}")
    failures = trial_counts - successes
    if (failures < 0).any():
        index = int(failures.argmin())
        raise InputError(f"counts[{index}] is {successes[index]:g}, which is more than its trials")
    return BetaPrior(prior.a + successes.sum(), prior.b + failures.sum())


def update_negative_binomial(prior: BetaPrior, counts: ArrayLike, *, size: float) -> BetaPrior:
    """The posterior of the success probability p: Beta(a + n · size, b + Σ counts).

    A count is the number of failures before success number `size`, so p = size / (size + mean).

    Parameters
    ----------
    prior
        A `BetaPrior` on p.
    counts
        One count for each period.
    size
        The known size; 1 gives the geometric distribution.

    Returns
    -------
    BetaPrior
    """
    require_prior(prior, "the exact update of a negative binomial", BetaPrior)
    values, size = validate_counts(counts), validate_float("size", size, above=0)
    return BetaPrior(prior.a + len(values) * size, prior.b + values.sum())


class GridUpdate(NamedTuple):
    """What `update_grid` returns.

    Attributes
    ----------
    weights
        Each hypothesis's probability after all the observations.
    history
        The prior probabilities, and then a row after each observation.
    """

    weights: FloatArray
    history: FloatArray


def update_grid(
    weights: ArrayLike,
    data: ArrayLike | None = None,
    *,
    hypotheses: Sequence[Frequency | Severity] | None = None,
    likelihoods: ArrayLike | None = None,
) -> GridUpdate:
    """Bayes' rule on a list of hypotheses: weights × likelihood, one observation at a time.

    Parameters
    ----------
    weights
        Each hypothesis's prior probability. They are scaled to add up to 1.
    data, hypotheses
        Counts or losses, and the distribution that each hypothesis gives them.
    likelihoods
        Alternatively, one likelihood for each hypothesis, or such a row for each observation.

    Returns
    -------
    GridUpdate
        The final `weights`, and their `history`.
    """
    prior = normalize_weights("weights", weights)
    with np.errstate(divide="ignore"):
        if likelihoods is not None and data is None and hypotheses is None:
            rows = np.asarray(likelihoods if np.ndim(likelihoods) == 2 else [likelihoods])
            table = np.log([validate_vector("likelihoods", row, at_least=0) for row in rows])
        elif likelihoods is None and data is not None and hypotheses is not None:
            table = _tabulate_logliks(data, hypotheses)
        else:
            raise InputError("give either data and hypotheses, or likelihoods")
        if table.shape[-1] != len(prior):
            raise InputError(f"there are {len(prior)} weights for {table.shape[-1]} hypotheses")
        logs = np.cumsum(np.vstack([np.log(prior), table]), axis=0)
    highest = logs.max(axis=1, keepdims=True)
    if not np.isfinite(highest).all():
        index = np.isfinite(highest).argmin() - 1
        raise InputError(
            f"observation {index} is impossible under every hypothesis that is left, or has an "
            "infinite density: add a hypothesis that allows it"
        )
    history = np.exp(logs - highest)
    history /= history.sum(axis=1, keepdims=True)
    return GridUpdate(history[-1], history)


def _tabulate_logliks(data: ArrayLike, hypotheses: Sequence[Any]) -> FloatArray:
    if len(hypotheses) and all(isinstance(model, Frequency) for model in hypotheses):
        counts = validate_counts(data, "data")
        return np.column_stack([model.logpmf(counts) for model in hypotheses])
    if len(hypotheses) and all(isinstance(model, Severity) for model in hypotheses):
        losses = validate_losses(data, "data")
        return np.column_stack([model.logpdf(losses) for model in hypotheses])
    raise InputError("hypotheses must be all frequencies or all severities, such as Poisson(2)")
