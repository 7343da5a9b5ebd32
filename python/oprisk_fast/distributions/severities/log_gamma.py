"""The log-gamma severity."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..family import POSITIVE
from ..numerics import gamma_logpdf, gamma_logsf, gamma_mass, log_excess
from ..parametric import DataSummary, Form, Parametric, PriorSpec
from ..sample import Sample
from ..search_space import Axis, SearchSpace, around, make_log_axis


class LogGamma(Parametric):
    """ln(X/minimum) is gamma distributed. This is not `scipy.stats.loggamma`.

    Parameters
    ----------
    shape : float
        Above 0. At 1 this is the Pareto.
    rate : float
        The gamma's rate, above 0, which is the tail index of X.
    minimum : float
        The smallest loss, above 0.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "log-gamma"
    _slow = True
    _supports: ClassVar = {"shape": POSITIVE, "rate": POSITIVE, "minimum": POSITIVE}
    _fixed_parameters: ClassVar = {"minimum": 1.0}
    _growth: ClassVar = {"shape": "exponential"}
    shape: float
    rate: float
    minimum: float

    def __init__(
        self, shape: float, rate: float, minimum: float = 1.0, *, max_loss: float | None = None
    ) -> None:
        super().__init__(shape, rate, minimum, max_loss=max_loss)

    def _logpdf(self, x: Any) -> Any:
        density = gamma_logpdf(self.shape, self.rate * log_excess(x, self.minimum))
        return np.where(x < self.minimum, -np.inf, density + np.log(self.rate / x))

    def _logsf(self, x: Any) -> Any:
        return gamma_logsf(self.shape, self.rate * log_excess(x, self.minimum))

    def _from_gamma(self, gamma: Any) -> Any:
        return np.maximum(np.exp(np.log(self.minimum) + gamma / self.rate), self.minimum)

    def _ppf(self, p: Any) -> Any:
        return self._from_gamma(special.gammaincinv(self.shape, p))

    def _isf(self, s: Any) -> Any:
        return self._from_gamma(special.gammainccinv(self.shape, s))

    def _tail_index(self) -> Any:
        return self.rate

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        rate = self.rate - k
        ends = (rate * log_excess(x, self.minimum) for x in (low, high))
        factor = k * np.log(self.minimum) - self.shape * np.log1p(-k / self.rate)
        closed = np.exp(factor + np.log(gamma_mass(self.shape, *ends)))
        if np.all(rate > 0):
            return closed
        return np.where(rate > 0, closed, super()._integrate_power(k, low, high))

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        mean, sd = sample.log_moments
        smallest, logs = sample.losses[0], sample.logs
        # With a shape below 1 the likelihood has a pole where the minimum meets the smallest loss,
        # so it keeps half a spacing away. Far below, the family tends to the lognormal.
        spacing = logs[min(np.searchsorted(logs, logs[0] + 1e-12), logs.size - 1)] - logs[0]
        nearest, farthest = np.clip(spacing / 2, 1e-12, 0.01 * sd), min(30 * sd, 200)
        minimum = Axis(
            lambda u: smallest * np.exp(-np.exp(u)),
            lambda value: np.log(np.log(smallest / value)),
            smallest * np.exp(-farthest),
            smallest * np.exp(-nearest),
        )
        starts = []
        for gap in (0.05 * sd, 2 * sd):
            excess = mean - logs[0] + gap
            shape, rate = (excess / sd) ** 2, excess / sd**2
            starts.append({"shape": shape, "rate": rate, "minimum": smallest * np.exp(-gap)})
        axes = {"shape": make_log_axis(1e-4, 1e8), "rate": around(1 / sd, 1e5), "minimum": minimum}
        return SearchSpace(axes, starts)

    @classmethod
    def _get_spread_bounds(cls, spread: float) -> dict[str, tuple[float, float]]:
        return {"rate": (0, 10 / spread)}

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        return {"shape": ("lognormal", 2.0, 3.0), "rate": ("gamma", 1, 0.02)}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        height, width = data.log_ratio, data.log_spread
        return {"shape": (height / width) ** 2, "rate": height / width**2}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        logs = np.log(losses / origin)
        return np.log(logs).mean(), logs.mean()

    @classmethod
    def _get_conjugate_forms(cls, truncated: bool) -> dict[str, Form]:
        return {} if truncated else {"rate": 1.0}
