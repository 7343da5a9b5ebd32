"""The Pareto severity."""

import math
from typing import Any, ClassVar

import numpy as np

from ..._checks import FloatArray
from ..family import POSITIVE
from ..numerics import integrate_exp, log_excess
from ..parametric import DataSummary, Form, HazardSeverity, PriorSpec
from ..sample import Sample
from ..search_space import SearchSpace, around


class Pareto(HazardSeverity):
    """P(X > x) = (x/minimum)^(−alpha), from the minimum up.

    Parameters
    ----------
    alpha : float
        The tail index, above 0. The mean is infinite at 1 or less.
    minimum : float
        The smallest loss, above 0.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "pareto"
    _supports: ClassVar = {"alpha": POSITIVE, "minimum": POSITIVE}
    _threshold_parameter = "minimum"
    alpha: float
    minimum: float

    def __init__(self, alpha: float, minimum: float, *, max_loss: float | None = None) -> None:
        super().__init__(alpha, minimum, max_loss=max_loss)

    def _logsf(self, x: Any) -> Any:
        return -self.alpha * log_excess(x, self.minimum)

    def _logpdf(self, x: Any) -> Any:
        return np.where(x < self.minimum, -np.inf, np.log(self.alpha / x) + self._logsf(x))

    def _at_hazard(self, hazard: Any) -> Any:
        return self.minimum * np.exp(hazard / self.alpha)

    def _tail_index(self) -> Any:
        return self.alpha

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        start = np.maximum(low, self.minimum)
        integral = integrate_exp(k - self.alpha, log_excess(high, start))
        return self.alpha * start**k * self._sf(start) * integral

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        alpha = 1 / sample.log_moments[1]
        return SearchSpace({"alpha": around(alpha, 1e4)}, [{"alpha": alpha}])

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        return {"alpha": ("power", -1) if data.enough else ("gamma", 2, 1)}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"alpha": math.log(2) / data.log_ratio}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        return [np.log(losses / threshold).sum()]

    @classmethod
    def _get_conjugate_forms(cls, truncated: bool) -> dict[str, Form]:
        return {"alpha": 1.0}
