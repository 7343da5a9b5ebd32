"""Empirical Bayes: priors estimated from other banks' data, in closed form or by simulation."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._checks import (
    FloatArray,
    validate_choice,
    validate_counts,
    validate_integer,
    validate_vector,
)
from ..._errors import InputError, capture_warnings, warn
from ..._parallel import CancellationToken, check_jobs, run_tasks
from ...distributions import Gamma, Lognormal, Pareto, Severity
from ...fitting import fit
from ..inference import infer
from ..mcmc.chains import SamplerConfig
from ..priors.conjugate import validate_losses
from ..priors.credibility import split_banks
from ..priors.joint import KDEPrior, NormalInverseChi2Prior, kde_prior
from ..priors.scalar import GammaPrior, InverseGammaPrior, LognormalPrior, NormalPrior, Prior
from ..target.arguments import gather_evidence
from .free_parameters import FreeParameters

_ROUNDS = 5
_FITS_PER_TASK = 50


def empirical_rate_prior(
    counts: Any, *, exposures: ArrayLike | None = None, method: str = "likelihood"
) -> GammaPrior:
    """The gamma distribution of Poisson rates across banks, or across policies.

    Parameters
    ----------
    counts
        For each bank, one count, or a list with a count for each year.
    exposures
        For each bank, the years that its counts cover in all, times its size relative to yours.
        Left out, each count covers one year.
    method
        "likelihood" maximises the marginal likelihood, which is negative binomial. "moments"
        matches the mean and variance of the counts: with unit exposures,
        rate = mean / (variance − mean) and shape = mean · rate, the variance with divisor n − 1.

    Returns
    -------
    GammaPrior
        On the yearly rate of a bank of your size.

    Notes
    -----
    The prior's precision is capped at that of the pooled counts. It warns at that cap.
    """
    validate_choice("method", method, ("likelihood", "moments"))
    table = counts.to_numpy().tolist() if hasattr(counts, "to_numpy") else counts
    banks = split_banks(table, "counts")
    if all(map(np.isscalar, banks)):
        totals, periods = validate_counts(banks), np.ones(len(banks))
    else:
        rows = [validate_counts(bank, f"counts[{i}]") for i, bank in enumerate(banks)]
        totals, periods = np.array([(row.sum(), len(row)) for row in rows]).T
    if exposures is not None:
        periods = validate_vector("exposures", exposures, at_least=0)
        if len(periods) != len(totals):
            raise InputError(f"{len(totals)} banks need as many exposures, not {len(periods)}")
    if not periods.all():
        raise InputError(f"exposures[{periods.argmin()}] is 0: leave that bank out")
    if not totals.any():
        raise InputError("counts are all 0; the variance of the rates requires a positive count")
    if method == "likelihood":
        return _fit_gamma_prior(totals, periods, "rate")
    mean = totals.sum() / periods.sum()
    between = periods @ (totals / periods - mean) ** 2 - (len(totals) - 1) * mean
    between /= periods.sum() - periods @ periods / periods.sum()
    if between <= mean**2 / totals.sum():
        _warn_narrow_prior("rate")
        between = mean**2 / totals.sum()
    return GammaPrior(mean**2 / between, rate=mean / between)


def empirical_severity_prior(
    family: type[Severity] | str,
    banks: Sequence[ArrayLike],
    *,
    threshold: float | None = None,
    fixed: Mapping[str, float] | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
) -> dict[str | tuple[str, ...], Prior]:
    """The distribution of severity parameters across banks that maximises the marginal likelihood.

    It is exact and conjugate for the Pareto, and with no threshold for the lognormal (sigma unknown
    or fixed) and the gamma of fixed shape. Otherwise each parameter gets a normal prior, or a
    lognormal one if it is positive, and the marginal likelihood is integrated over posterior draws
    for each bank.

    Parameters
    ----------
    family, threshold, fixed
        As in `sample_posterior`. Losses below the threshold are left out, with a warning.
    banks
        Each bank's losses, in one unit.
    rng, n_jobs
        For the draws, where they are needed.

    Returns
    -------
    dict
        Priors by parameter name, or by a tuple of names, as `sample_posterior` takes them.

    Notes
    -----
    The prior's precision is capped at that of the pooled losses. It warns at that cap.
    """
    space = FreeParameters(family, threshold, fixed)
    samples = [validate_losses(x, f"banks[{i}]") for i, x in enumerate(split_banks(banks, "banks"))]
    low = max(space.threshold, space.known.get("minimum", 0))
    losses = [retained for bank in samples if len(retained := bank[bank >= low])]
    if left_out := sum(map(len, samples)) - sum(map(len, losses)):
        warn("left-out", f"{left_out:,} losses below {low:g} are left out")
    if len(losses) < 2 or sum(map(len, losses)) < 5 or np.ptp(np.concatenate(losses)) == 0:
        raise InputError(
            "banks needs 5 or more losses, not all equal, in at least 2 banks; got "
            f"{sum(map(len, losses))} in {len(losses)}"
        )
    sizes = np.array([len(bank) for bank in losses], dtype=float)
    if space.family is Pareto:
        logs = np.array([np.log(bank / low).sum() for bank in losses])
        return {"alpha": _fit_gamma_prior(sizes, logs, "alpha")}
    if space.family is Gamma and not low and space.names == ["scale"]:
        sums = np.array([bank.sum() for bank in losses])
        rate_prior = _fit_gamma_prior(sizes * space.known["shape"], sums, "scale")
        return {"scale": InverseGammaPrior(rate_prior.shape, rate_prior.rate)}
    if space.family is Lognormal and not low and "mu" in space.names:
        means, variances = np.array([(y.mean(), y.var()) for y in map(np.log, losses)]).T
        if "sigma" in space.known:
            return {"mu": _fit_normal_prior(means, space.known["sigma"] ** 2 / sizes)}
        return {("mu", "sigma"): _fit_lognormal_prior(sizes, means, sizes * variances)}
    return dict(_fit_priors_by_sampling(space, losses, rng, n_jobs).items())


def _maximise(
    compute_loglik: Callable[[FloatArray], float],
    start: Sequence[float],
    max_precisions: Mapping[str, float],
) -> FloatArray:
    """Optimize the hyperparameters. The first are log precisions, capped by `max_precisions`."""
    caps = [*max_precisions.values(), *[math.inf] * (len(start) - len(max_precisions))]
    best = scipy.optimize.minimize(
        lambda x, *_: -compute_loglik(x),
        np.minimum(start, caps),
        method="L-BFGS-B",
        jac="3-point",
        bounds=[(min(c, x0) - 40, min(c, x0 + 40)) for x0, c in zip(start, caps, strict=True)],
        tol=1e-15,
    ).x
    for (name, cap), value in zip(max_precisions.items(), best, strict=False):
        if value > cap - 1e-6:
            _warn_narrow_prior(name)
    return best


def _fit_gamma_prior(events: FloatArray, exposures: FloatArray, name: str) -> GammaPrior:
    """The best gamma prior for banks whose likelihoods are θ^events · exp(−θ · exposure)."""
    pooled = events.sum() / exposures.sum()
    (count, expected), repeats = np.unique([events, pooled * exposures], axis=1, return_counts=True)

    def compute_loglik(x: FloatArray) -> float:
        shape, rate = math.exp(x[0]), math.exp(x[0] - x[1])
        gammas = scipy.special.gammaln(shape + count) - scipy.special.gammaln(shape)
        logs = gammas - shape * np.log1p(expected / rate) - count * np.log(rate + expected)
        return repeats @ logs

    log_shape, log_mean = _maximise(compute_loglik, [1, 0], {name: math.log(events.sum())})
    return GammaPrior(math.exp(log_shape), rate=math.exp(log_shape - log_mean) / pooled)


def _fit_normal_prior(means: FloatArray, noises: FloatArray) -> NormalPrior:
    """The best normal prior for banks whose sample means have the variances `noises`."""

    def average(variances: FloatArray) -> float:
        return np.average(means, weights=1 / variances)

    def compute_loglik(x: FloatArray) -> float:
        variances = math.exp(-x[0]) + noises
        return -np.sum(np.log(variances) + (means - average(variances)) ** 2 / variances) / 2

    start = -math.log(means.var() + noises.min())
    (log_precision,) = _maximise(compute_loglik, [start], {"mu": math.log((1 / noises).sum())})
    variance = math.exp(-log_precision)
    return NormalPrior(average(variance + noises), math.sqrt(variance))


def _fit_lognormal_prior(
    sizes: FloatArray, means: FloatArray, squares: FloatArray
) -> NormalInverseChi2Prior:
    """The best conjugate prior, from each bank's count, mean and sum of squares of log losses."""
    if not squares.any():
        raise InputError("sigma needs a bank with two different losses: add one, or fix sigma")
    centre = means.mean()

    def compute_loglik(x: FloatArray) -> float:
        weight, df, variance = np.exp(x[:3])
        updated = squares + weight * sizes / (weight + sizes) * (means - centre - x[3]) ** 2
        return np.sum(
            scipy.special.gammaln((df + sizes) / 2)
            - scipy.special.gammaln(df / 2)
            - np.log1p(sizes / weight) / 2
            - df / 2 * np.log1p(updated / (df * variance))
            - sizes / 2 * np.log(df * variance + updated)
        )

    start = [1, 2, math.log(squares.sum() / (sizes - 1).sum()), 0]
    best = _maximise(compute_loglik, start, dict.fromkeys(("mu", "sigma"), math.log(sizes.sum())))
    weight, df, variance = np.exp(best[:3])
    return NormalInverseChi2Prior(centre + best[3], weight, df, math.sqrt(variance))


def _warn_narrow_prior(name: str) -> None:
    warn(
        "narrow-prior",
        f"the banks do not differ significantly in {name}, so its prior is as narrow as the "
        "pooled estimate; that understates the uncertainty if your bank differs from them",
    )


def _fit_priors_by_sampling(
    space: FreeParameters, banks: list[FloatArray], rng: Any, n_jobs: int | None
) -> dict[str, Prior]:
    """Independent normal priors on the free coordinates that maximise the marginal likelihood.

    Draw each bank's posterior under a working prior q. The bank's marginal likelihood under a
    prior p is then proportional to the mean of p/q over its draws. That is precise only near q,
    so each round moves q to a widened copy of the best p.
    """
    generator = np.random.default_rng(rng)
    model: dict[str, Any] = {"threshold": space.threshold or None, "fixed": space.fixed}
    config = SamplerConfig("auto", 2000, 300, 2, check_jobs(n_jobs), single_mode=True)
    size = sum(map(len, banks))
    with capture_warnings():
        pooled = fit(space.family, np.concatenate(banks), method="mle", **model)
    values = {name: pooled.parameters[name] for name in space.names}
    errors = np.array([pooled.se.get(name, math.nan) for name in space.names])
    with np.errstate(divide="ignore", invalid="ignore"):
        centre = space.to_free(values)
        errors = errors / np.where(space.positive, list(values.values()), 1)
    if not (np.isfinite(centre).all() and np.isfinite(errors).all()):
        raise InputError(
            f"the {space.family.family} fit to all banks' losses is at a boundary, so no prior "
            "can be centred on it: choose another family, or fix a parameter"
        )

    def build_priors(centre: FloatArray, spread: FloatArray) -> dict[str, Prior]:
        rows = zip(space.names, space.positive, centre, spread, strict=True)
        return {n: (LognormalPrior if logged else NormalPrior)(m, s) for n, logged, m, s in rows}

    spread = errors * math.sqrt(size) / 2
    for _ in range(_ROUNDS):
        working = 1.5 * spread
        prior = build_priors(centre, working)
        # The working prior is only a proposal, so skip the diagnostics of `sample_posterior`.
        posteriors = [
            infer(gather_evidence(space.family, bank, prior=prior, **model), config, generator)
            for bank in banks
        ]
        draws = np.array([space.to_free(p.draws).reshape(len(centre), -1) for p in posteriors])
        standardized = (draws - centre[:, None]) / working[:, None]
        shift, factor = _fit_normal_to_draws(standardized, errors / working)
        centre, spread = centre + shift * working, factor * working
    for name, sd, min_sd in zip(space.names, spread, errors, strict=True):
        if sd < min_sd * 1.001:
            _warn_narrow_prior(name)
    return build_priors(centre, spread)


def _fit_normal_to_draws(draws: FloatArray, min_sds: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The best means and sds, from draws (bank, parameter, draw) under a standard normal prior."""
    count = draws.shape[1]
    working = (draws**2).sum(axis=1) / 2

    def evaluate(x: FloatArray) -> tuple[float, FloatArray]:
        scores = (draws - x[:count, None]) / np.exp(x[count:, None])
        logs = working - (scores**2).sum(axis=1) / 2 - x[count:].sum()
        shares = scipy.special.softmax(logs, axis=1)[:, None]
        d_mean = (shares * scores).sum(axis=(0, 2)) / np.exp(x[count:])
        d_spread = (shares * (scores**2 - 1)).sum(axis=(0, 2))
        return -scipy.special.logsumexp(logs, axis=1).sum(), -np.concatenate([d_mean, d_spread])

    # Far from the working prior the weights rest on a few draws, so one round may not go there.
    bounds = [(-2.0, 2.0)] * count + [(math.log(max(sd, 0.15)), 0.3) for sd in min_sds]
    best = scipy.optimize.minimize(evaluate, np.zeros(2 * count), jac=True, bounds=bounds).x
    return best[:count], np.exp(best[count:])


def bootstrap_prior(
    family: type[Severity] | str,
    losses: ArrayLike,
    *,
    threshold: float | None = None,
    fixed: Mapping[str, float] | None = None,
    samples: int = 1000,
    size: int | None = None,
    bandwidth: str | ArrayLike = "scv",
    kernel: str = "gaussian",
    rng: Any = None,
    n_jobs: int | None = None,
) -> KDEPrior:
    """A prior from pooled losses whose banks are unknown: the KDE of fits to resamples of them.

    Parameters
    ----------
    family, losses, threshold, fixed
        As in `fit`.
    samples
        How many resamples to draw, with replacement, and fit by maximum likelihood.
    size
        The losses in each resample, which is the prior's weight as a number of losses. By
        default all of them, which treats the pool as if it were your own bank's record.
    bandwidth, kernel
        As in `kde_prior`.
    rng, n_jobs
        The seed, and the number of joblib workers, which does not change the answer.

    Returns
    -------
    KDEPrior
        On the parameters that are not fixed.
    """
    space = FreeParameters(family, threshold, fixed)
    samples = validate_integer("samples", samples, at_least=20, at_most=10**6)
    model: dict[str, Any] = {"threshold": threshold, "fixed": space.fixed}
    # This fit reports any problem with the losses themselves, once.
    pooled = fit(space.family, losses, method="mle", **model)
    if pooled.left_out:
        warn("left-out", f"{pooled.left_out:,} losses below {space.threshold:g} are left out")
    amounts = pooled.data
    if size is not None:
        size = validate_integer("size", size, at_least=5, at_most=10**7)

    def refit(generators: list[np.random.Generator], poll: CancellationToken) -> list[list[float]]:
        rows = []
        for generator in generators:
            poll()
            with contextlib.suppress(InputError):
                resample = np.sort(generator.choice(amounts, size or len(amounts)))
                result = pooled._refit(resample, pooled.parameters)
                # A fit at a regular boundary value, such as h = 0, still has standard errors.
                if not result._at_boundary or any(se > 0 for se in result.se.values()):
                    rows.append([result.parameters[name] for name in space.names])
        return rows

    seed = np.random.default_rng(rng).integers(2**63, size=2)
    streams = np.random.default_rng(seed).spawn(samples)
    tasks = (streams[i : i + _FITS_PER_TASK] for i in range(0, samples, _FITS_PER_TASK))
    fits = [row for rows in run_tasks(refit, tasks, n_jobs) for row in rows]
    space.report_failed_fits(1 - len(fits) / samples, "resamples", "raise size")
    draws = dict(zip(space.names, np.transpose(fits), strict=True))
    return kde_prior(draws, bandwidth=bandwidth, kernel=kernel)
