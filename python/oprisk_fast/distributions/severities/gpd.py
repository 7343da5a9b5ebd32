"""The generalised Pareto severity."""

import math
from typing import Any, ClassVar

import numpy as np

from ..._checks import FloatArray
from ..family import NOT_NEGATIVE, POSITIVE, REAL
from ..numerics import integrate_exp, log1p_ratio
from ..parametric import DataSummary, HazardSeverity, PriorSpec
from ..sample import Sample
from ..search_space import SearchSpace, make_linear_axis, make_log_axis


class GPD(HazardSeverity):
    """The generalised Pareto: P(X > x) = (1 + xi·(x − location)/scale)^(−1/xi).

    Parameters
    ----------
    xi : float
        Above 0 the tail is heavy, with index 1/xi; at 0 it is exponential; below 0 it ends at
        location − scale/xi. The mean is infinite from 1 up.
    scale : float
        Above 0, in the unit of the amounts.
    location : float
        The smallest loss, 0 or more.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "gpd"
    _supports: ClassVar = {"xi": REAL, "scale": POSITIVE, "location": NOT_NEGATIVE}
    _threshold_parameter = "location"
    _estimators = ("mle", "pwm", "moments")
    _gives_zero = True
    xi: float
    scale: float
    location: float

    def __init__(
        self, xi: float, scale: float, location: float = 0.0, *, max_loss: float | None = None
    ) -> None:
        super().__init__(xi, scale, location, max_loss=max_loss)

    def _logsf(self, x: Any) -> Any:
        y = np.maximum(x - self.location, 0) / self.scale
        inside = (self.xi * y > -1) & (y < np.inf)
        return np.where(inside, -y * log1p_ratio(self.xi * y), -np.inf)

    def _logpdf(self, x: Any) -> Any:
        inside = (x >= self.location) & (self.xi * (x - self.location) >= -self.scale)
        # At xi = −1 the density is flat up to and including the end point.
        power = np.where(self.xi == -1, 0.0, (1 + self.xi) * self._logsf(x))
        return np.where(inside, power - np.log(self.scale), -np.inf)

    def _at_hazard(self, hazard: Any) -> Any:
        return self.location + self.scale * integrate_exp(self.xi, hazard)

    def _tail_index(self) -> Any:
        return np.where(self.xi > 0, np.divide(1, self.xi), np.inf)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        if k > 1 and np.any(high < np.inf):
            return super()._integrate_power(k, low, high)
        # Above any level the excess is again a GPD, with the same xi and this scale.
        start = np.maximum(low, self.location)
        scale = self.scale + self.xi * (start - self.location)
        above = self._sf(start)
        if k == 1:
            width = self._logsf(start) - self._logsf(high)
            ends = start - np.where(width < np.inf, np.maximum(high, start) * np.exp(-width), 0.0)
            total = ends + scale * integrate_exp(self.xi - 1, width)
        else:
            total, excess = start**k, 1.0
            for j in range(1, k + 1):
                excess = excess * j * scale / (1 - j * self.xi)
                total = total + math.comb(k, j) * start ** (k - j) * excess
            total = np.where(k * self.xi < 1, total, np.inf)
        return np.where(above > 0, above * total, 0.0)

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        excesses = sample.losses - sample.low
        scale = float(np.median(excesses[excesses > 0]))
        # The second start covers the largest loss whatever xi is fixed at.
        starts = [{"xi": 0.3, "scale": scale}, {"xi": 0.0, "scale": 2 * sample.losses[-1]}]
        scale_axis = make_log_axis(1e-8 * scale, 1e4 * sample.losses[-1])
        return SearchSpace({"xi": make_linear_axis(-1, 20), "scale": scale_axis}, starts)

    def _diagnose_irregularity(self) -> str | None:
        if self.xi > -0.5:
            return None
        edge = ", the boundary of the search" if self.xi == -1 else ""
        return (
            f"the gpd has xi = {self.xi:.3g}{edge}: it ends at {self.isf(0):.6g}, and standard "
            "errors do not exist for xi ≤ −0.5"
        )

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        # Jeffreys' prior leaves the posterior improper unless some source starts at the location.
        if data.enough and not all(data.truncated):
            return {"xi": ("jeffreys-xi",), "scale": ("power", -1)}
        xi = ("normal", 0.5, 1.0 if data.enough else 0.4)
        return {"xi": xi, "scale": ("lognormal", math.log(data.spread), 3.0)}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"xi": 0.3, "scale": data.spread}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        largest = float(losses.max()) - threshold
        excess = (losses - threshold) / (largest or 1.0)
        square = excess * excess
        sums = excess.sum(), square.sum(), (square * excess).sum(), (square * square).sum()
        return np.concatenate([[largest, *sums], excess])
