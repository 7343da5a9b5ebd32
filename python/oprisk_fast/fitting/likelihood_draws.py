"""Draws of a family's parameters, in proportion to their likelihood.

The likelihood is weighted by Hannig's fiducial Jacobian, which measures a change of parameters by
how far it moves the logarithms of the quantiles. That needs no prior, gives the exact intervals of
the lognormal, and gives no weight to a ridge along which the distribution hardly changes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._checks import FloatArray
from .._newton import decompose_hessian, differentiate
from ..distributions import Severity
from ..distributions.parametric import Parametric
from ..distributions.sample import Sample
from .fitted import Fit
from .maximum_likelihood import build_mean_loglik, truncate_to

_POINTS, _CENTRES, _ROUNDS = 600, 40, 10
_DF = 5  # of the proposals, whose tails must be heavier than the likelihood's
_STEP = 1e-5

type _MeanLoglik = Callable[[dict[str, Any]], FloatArray]


class _FiducialDensity:
    """The log density, on the axes of the family's search space."""

    def __init__(
        self, family: type[Parametric], sample: Sample, fit: Fit, loglik: _MeanLoglik | None
    ) -> None:
        space = family._search_space(sample).axes
        self._axes = {name: axis for name, axis in space.items() if fit.se[name] != 0}
        self._fixed = {k: v for k, v in fit.parameters.items() if k not in self._axes}
        self._family, self._sample = family, sample
        self._loglik = loglik or build_mean_loglik(
            lambda values: [(1.0, self._build(values))], sample, True
        )
        bounds = [[a.position(a.low), a.position(a.high)] for a in self._axes.values()]
        self.low, self.high = np.sort(bounds).reshape(-1, 2).T
        estimate = [axis.position(fit.parameters[name]) for name, axis in self._axes.items()]
        self.start = np.clip(estimate, self.low + 1e-3, self.high - 1e-3)
        amounts = np.unique(sample.exact.losses[sample.exact.losses > sample.low])
        self._amounts = np.quantile(amounts, [0.06, 0.19, 0.31, 0.44, 0.56, 0.69, 0.81, 0.94])

    def _build(self, values: dict[str, Any]) -> Severity:
        return truncate_to(self._sample, self._family._make_batch(**values, **self._fixed))

    def _to_parameters(self, points: FloatArray) -> dict[str, Any]:
        return {name: axis.value(points[i]) for i, (name, axis) in enumerate(self._axes.items())}

    def build_severities(self, points: FloatArray) -> Severity:
        return self._build(self._to_parameters(points.T))

    def get_loglik(self, points: FloatArray) -> FloatArray:
        return self._sample.losses.size * self._loglik(self._to_parameters(points.T[..., None]))

    def __call__(self, points: FloatArray) -> FloatArray:
        size = points.shape[1]
        moved = points + _STEP * np.eye(size + 1, size, -1)[:, None]
        perturbed = self._build(self._to_parameters(moved.reshape(-1, size).T[..., None]))
        logs = perturbed.logsf(self._amounts).reshape(size + 1, len(points), -1)
        density = self._build(self._to_parameters(points.T[..., None])).logpdf(self._amounts)
        slopes = (logs[1:] - logs[0]) * np.exp(logs[0] - density) / self._amounts
        volume = np.linalg.slogdet(np.nan_to_num(np.einsum("ipk,jpk->pij", slopes, slopes)))[1]
        return np.nan_to_num(self.get_loglik(points) + volume / 2, nan=-np.inf, posinf=-np.inf)


def draw_from_likelihood(
    family: type[Parametric],
    sample: Sample,
    fit: Fit,
    count: int,
    rng: np.random.Generator,
    loglik: _MeanLoglik | None = None,
) -> tuple[Severity, float]:
    """A batch of `count` recorded severities, and their effective sample size.

    Adaptive importance sampling: each round proposes around some of the draws so far, and so
    follows a ridge. `loglik` replaces the full likelihood for an estimator that uses grouped data.
    """
    with np.errstate(all="ignore"):
        target = _FiducialDensity(family, sample, fit, loglik)
        if not (size := len(target.start)):
            return fit.distribution, np.inf
        hessian = differentiate(lambda points: -target.get_loglik(points), target.start, 2e-4)[2]
        if not np.isfinite(hessian).all():
            hessian = np.eye(size) * sample.losses.size
        eigenvalues, axes = decompose_hessian(hessian, 1.0)
        centres, root = target.start[None], axes / np.sqrt(eigenvalues) * 1.2
        points, weights, ess = centres, np.array([1e-9]), 0.0
        for _ in range(_ROUNDS):
            noise = rng.standard_normal((_POINTS, size)) @ root.T
            noise *= np.sqrt(_DF / rng.chisquare(_DF, (_POINTS, 1)))
            trials = np.resize(centres, noise.shape) + noise
            trials = trials[((trials > target.low) & (trials < target.high)).all(axis=1)]
            gaps = (trials[:, None] - centres) @ np.linalg.inv(root).T
            logpdf = -(_DF + size) / 2 * np.log1p(np.square(gaps).sum(axis=2) / _DF)
            logs = (
                target(trials) - special.logsumexp(logpdf, axis=1) if len(trials) else np.zeros(0)
            )
            if not logs.max(initial=-np.inf) > -1e300:
                root = root / 3
                continue
            shares = special.softmax(logs)
            ess += (round_ess := 1 / float(shares @ shares))
            points, weights = np.vstack([points, trials]), np.append(weights, round_ess * shares)
            if ess >= 1.5 * min(count, 400):
                break
            # The square root flattens the weights, so that the next round explores more widely.
            pool = _resample(points, weights ** (0.5 if round_ess < 30 else 1), 10 * _CENTRES, rng)
            covariance = np.atleast_2d(np.cov(pool.T)) + 0.02 * root @ root.T
            centres, root = pool[:_CENTRES], 0.5 * np.linalg.cholesky(covariance)
        return target.build_severities(_resample(points, weights, count, rng)), ess


def _resample(
    points: FloatArray, weights: FloatArray, count: int, rng: np.random.Generator
) -> FloatArray:
    """By systematic resampling, in a random order."""
    positions = (rng.permutation(count) + rng.random()) / count * weights.sum()
    return points.take(np.searchsorted(np.cumsum(weights), positions), axis=0, mode="clip")
