"""The inverse Gaussian severity."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..family import POSITIVE
from ..numerics import LOG_ROOT_2PI, log_normal_mass
from ..parametric import DataSummary, Form, Parametric, PriorSpec
from ..sample import Sample
from ..search_space import SearchSpace, around


class InverseGaussian(Parametric):
    """The density is √(shape/(2πx³)) · exp(−shape·(x − mu)²/(2·mu²·x)).

    Parameters
    ----------
    mu : float
        The mean, above 0, in the unit of the amounts.
    shape : float
        Above 0, in the unit of the amounts. The variance is mu³/shape.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "inverse-gaussian"
    _slow = True
    _supports: ClassVar = {"mu": POSITIVE, "shape": POSITIVE}
    _scale = "mu"
    _growth: ClassVar = {"mu": "power", "shape": "inverse"}
    mu: float
    shape: float

    def __init__(self, mu: float, shape: float, *, max_loss: float | None = None) -> None:
        super().__init__(mu, shape, max_loss=max_loss)

    def _compute_terms(self, x: Any) -> tuple[Any, Any]:
        """The a and b of F(x) = Φ(a) + e^(2·shape/mu) · Φ(−b)."""
        growing, decaying = np.sqrt(self.shape) * np.sqrt(x) / self.mu, np.sqrt(self.shape / x)
        return growing - decaying, growing + decaying

    def _logpdf(self, x: Any) -> Any:
        a, _ = self._compute_terms(x)
        density = 0.5 * (np.log(self.shape) - 3 * np.log(x) - a * a) - LOG_ROOT_2PI
        return np.where(x > 0, density, -np.inf)

    def _logsf(self, x: Any) -> Any:
        a, b = self._compute_terms(x)
        cdf = special.ndtr(a) + _reflect(a, b)
        # The difference of two Mills ratios cancels when b is close to a. There it is the slope
        # at the midpoint, with its first correction.
        u, half = np.sqrt(self.shape * x / 2) / self.mu, np.sqrt(self.shape / x / 2)
        value = special.erfcx(u)
        slope = 2 / np.sqrt(np.pi) - 2 * u * value
        third = (4 + 4 * u * u) * slope - 4 * u * value
        w = 1 / (2 * u * u)
        asymptotic = 2 / np.sqrt(np.pi) * w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))
        series = 2 * half * np.where(u > 100, asymptotic, slope + third * half * half / 6)
        direct = special.erfcx(u - half) - special.erfcx(u + half)
        gap = np.where(half < np.where(u > 100, 1e-5 * u, 1e-3), series, direct)
        return np.where(cdf < 0.5, np.log1p(-cdf), np.log(0.5 * gap) - 0.5 * a * a)

    def _solve_quantile(self, p: Any, s: Any) -> Any:
        """Newton's method on the normal score, in ln x. Bisection takes five times as long."""
        if self._shape:
            return super()._solve_quantile(p, s)
        p, s = np.broadcast_arrays(p, s)
        z = np.where(p < s, special.ndtri(p), -special.ndtri(s))
        # Where the first term of F alone has this score.
        x = self.mu * np.exp(2 * np.arcsinh(z / 2 * np.sqrt(self.mu / self.shape)))
        for _ in range(20):
            score = self._to_score(x)
            slope = x * np.exp(self._logpdf(x) + score * score / 2 + LOG_ROOT_2PI)
            step = np.clip((z - score) / slope, -3, 3)
            x = x * np.exp(step)
            if not (np.abs(step) > 1e-9).any():
                break
        x, unconverged = np.array(x), ~(np.abs(step) <= 1e-9)
        if unconverged.any():
            x[unconverged] = super()._solve_quantile(p[unconverged], s[unconverged])
        return x

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        if k > 1:
            return super()._integrate_power(k, low, high)
        (a_low, b_low), (a_high, b_high) = self._compute_terms(low), self._compute_terms(high)
        normal = np.exp(log_normal_mass(a_low, a_high))
        return self.mu * (normal + _reflect(a_low, b_low) - _reflect(a_high, b_high))

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        mean = float(sample.losses.mean())
        shape = mean / max(float(np.mean(mean / sample.losses - 1)), 1e-14)
        axes = {"mu": around(mean, 1e4), "shape": around(shape, 1e4)}
        return SearchSpace(axes, [{"mu": mean, "shape": shape}])

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        # The likelihood levels off as mu grows, and under truncation as the shape falls.
        centre = math.log(data.typical)
        return {"mu": ("lognormal", centre, 2.0), "shape": ("lognormal", centre, 3.0)}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"mu": data.typical + data.spread / 2, "shape": data.typical / data.log_spread**2}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        mean = losses.mean()
        return mean, np.mean(np.square(losses / mean - 1) / losses)

    @classmethod
    def _get_conjugate_forms(cls, truncated: bool) -> dict[str, Form]:
        return {} if truncated else {"shape": 1.0}


def _reflect(a: Any, b: Any) -> Any:
    """e^((b² − a²)/2) · Φ(−b), without overflow."""
    return 0.5 * np.exp(-0.5 * a * a) * special.erfcx(b / np.sqrt(2))
