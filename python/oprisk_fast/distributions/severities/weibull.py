"""The Weibull severity."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..._kernels.families import SERIES_TERMS
from ..family import POSITIVE
from ..numerics import gamma_mass
from ..parametric import DataSummary, HazardSeverity, PriorSpec
from ..sample import Sample
from ..search_space import SearchSpace, make_log_axis, scale_axis


class Weibull(HazardSeverity):
    """P(X > x) = exp(−(x/scale)^shape).

    Parameters
    ----------
    shape : float
        Above 0. Below 1 the tail is heavier than the exponential's.
    scale : float
        Above 0, in the unit of the amounts.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "weibull"
    _supports: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    _ridge = (1, 0, -1.0)
    _growth: ClassVar = {"shape": "explosive", "scale": "power"}
    shape: float
    scale: float

    def __init__(self, shape: float, scale: float, *, max_loss: float | None = None) -> None:
        super().__init__(shape, scale, max_loss=max_loss)

    def _logsf(self, x: Any) -> Any:
        return -((x / self.scale) ** self.shape)

    def _logpdf(self, x: Any) -> Any:
        power = special.xlogy(self.shape - 1, x / self.scale)
        return np.log(self.shape / self.scale) + power + self._logsf(x)

    def _at_hazard(self, hazard: Any) -> Any:
        return self.scale * hazard ** (1 / self.shape)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        order = 1 + k / self.shape
        mass = gamma_mass(order, -self._logsf(low), -self._logsf(high))
        closed = np.exp(k * np.log(self.scale) + special.gammaln(order) + np.log(mass))
        # With a tiny shape the mass underflows, though the product does not.
        lost = (mass < 1e-290) & (order > 20) & (low < high)
        if not np.any(lost):
            return closed
        return np.where(lost, super()._integrate_power(k, low, high), closed)

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        mean, sd = sample.log_moments
        # On the way to its Pareto limit, stop where e^(−200) of the mass is recorded.
        shape = np.pi / np.sqrt(6) / sd
        min_shape = max(1 / (200 * sample.pareto_xi), 1e-4 * shape)
        axes = {"shape": make_log_axis(min_shape, 1e4 * shape), "scale": scale_axis(sample)}
        return SearchSpace(axes, [{"shape": shape, "scale": np.exp(mean + np.euler_gamma / shape)}])

    @classmethod
    def _get_spread_bounds(cls, spread: float) -> dict[str, tuple[float, float]]:
        return {"shape": (0, 1.3 / spread)}

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        shape = ("lognormal", -0.5, 1.5 if data.enough else 0.7)
        return {"shape": shape, "scale": ("lognormal", math.log(data.typical), data.vague_sd)}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"shape": min(1 / data.log_spread, 1.0), "scale": data.typical}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        unit = threshold or losses.min()
        logs = np.log(losses / unit)
        # The coefficients of Σ expm1(k·logs), as a power series in k times the largest of them.
        shares, power, series = logs / (logs.max() or 1.0), np.ones_like(logs), []
        for order in range(1, SERIES_TERMS + 1):
            series.append(float(power @ shares) / math.factorial(order))
            power *= shares
        return np.concatenate([[math.log(unit), logs.sum(), logs.max()], series, logs])
