"""Convergence diagnostics of draws of shape (chains, draws): rank-normalised split R̂ and ESS."""

import math
from dataclasses import dataclass

import numpy as np

from ..._checks import FloatArray
from ..._kernels.ranks import rank_normalize

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
# A well-mixed chain decorrelates within these lags, where dot products are faster than the FFT.
_DIRECT_LAGS = (10, 64)


@dataclass(frozen=True)
class Convergence:
    """R̂, and the effective sample sizes for the bulk and for the 5% and 95% quantiles."""

    r_hat: float
    ess_bulk: float
    ess_tail: float

    @property
    def failure(self) -> str | None:
        """The criteria that the draws fail, or None."""
        ess = min(self.ess_bulk, self.ess_tail)
        if math.isnan(self.r_hat):
            return "it never moved"
        failures = [f"R-hat {self.r_hat:.3f}"] * (self.r_hat > R_HAT_LIMIT)
        failures += [f"ESS {np.floor(ess):.0f}"] * (not ess >= ESS_LIMIT)
        return ", ".join(failures) or None


def diagnose_convergence(draws: FloatArray) -> Convergence:
    """Diagnose one parameter. R̂ is the worse of that of the ranks and of the folded ranks."""
    halves = _split_chains(draws)
    flat = halves.ravel()
    order = flat.argsort()
    ascending = flat[order]
    if ascending[0] == ascending[-1]:
        return Convergence(math.nan, math.nan, math.nan)
    normalized = rank_normalize(ascending, order, _interpolate_quantile(ascending, 0.5))
    scores, deviations = (x.reshape(halves.shape) for x in normalized)
    r_hat = max(_compute_r_hat(scores), _compute_r_hat(deviations))
    tails = [_compute_ess(halves <= _interpolate_quantile(ascending, p)) for p in (0.05, 0.95)]
    return Convergence(r_hat, _compute_ess(scores), min(tails))


def estimate_mcse(draws: FloatArray) -> float:
    """The standard error of the mean of the draws."""
    return float(draws.std(ddof=1)) / math.sqrt(estimate_ess(draws))


def estimate_ess(draws: FloatArray) -> float:
    """The effective sample size for the mean."""
    return _compute_ess(_split_chains(draws))


def compute_autocorrelation(draws: FloatArray, lags: int) -> FloatArray:
    """The autocorrelation at lags 0 to `lags`, pooled over the chains."""
    covariance = _compute_autocovariance(draws - draws.mean(axis=1, keepdims=True), lags + 1)
    return covariance / covariance[0] if covariance[0] else np.ones_like(covariance)


def _split_chains(draws: FloatArray) -> FloatArray:
    half, odd = divmod(draws.shape[1], 2)
    if not odd:
        return draws.reshape(-1, half)
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _interpolate_quantile(ascending: FloatArray, p: float) -> float:
    below, share = divmod(p * (len(ascending) - 1), 1)
    low, high = ascending[int(below) : int(below) + 2]
    return low + share * (high - low)


def _compute_r_hat(scores: FloatArray) -> float:
    """Scores have a mean near 0 and a variance near 1, so that raw sums of squares are safe."""
    length, means = scores.shape[1], scores.mean(axis=1)
    within = np.mean(np.vecdot(scores, scores) - length * means**2) / (length - 1)
    if within < 1e-12:
        return math.inf
    return math.sqrt((length - 1) / length + means.var(ddof=1) / within)


def _compute_autocovariance(centred: FloatArray, lags: int) -> FloatArray:
    length = centred.shape[1]
    if lags <= _DIRECT_LAGS[-1]:
        sums = [np.vecdot(centred[:, k:], centred[:, : length - k]).sum() for k in range(lags)]
        return np.array(sums) / centred.size
    padded = 1 << (length + lags).bit_length()
    power = np.square(np.abs(np.fft.rfft(centred, padded))).sum(axis=0)
    return np.fft.irfft(power, padded)[:lags] / centred.size


def _compute_ess(chains: np.ndarray) -> float:
    """Geyer's initial monotone sequence: sum pairs of autocorrelations while they are positive."""
    length = chains.shape[1]
    means = chains.mean(axis=1)
    centred = chains - means[:, None]
    max_lags = max(2, (length - 1) // 2 * 2)
    for lags in (*(n for n in _DIRECT_LAGS if n < max_lags), max_lags):
        covariance = _compute_autocovariance(centred, lags)
        total = covariance[0] + means.var(ddof=1)
        if total == 0:
            return float(chains.size)
        rho = 1 - (covariance[0] * length / (length - 1) - covariance) / total
        rho[0] = 1
        pairs = rho[::2] + rho[1::2]
        if (pairs <= 0).any():
            break
    last = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    tau = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(rho[2 * last], 0)
    return float(chains.size / max(tau, 1 / math.log10(chains.size)))
