"""The Burr severity."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..family import POSITIVE
from ..numerics import log_expm1
from ..parametric import DataSummary, HazardSeverity, PriorSpec
from ..sample import Sample
from ..sampler_spec import SamplerSpec
from ..search_space import SearchSpace, make_log_axis, scale_axis
from .weibull import Weibull


class Burr(HazardSeverity):
    """Burr type XII: P(X > x) = (1 + (x/scale)^c)^(−k). The tail index is c · k.

    Parameters
    ----------
    c, k : float
        Shapes, above 0. With k = 1 this is the log-logistic, and with c = 1 the Lomax.
    scale : float
        Above 0, in the unit of the amounts.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "burr"
    _supports: ClassVar = {"c": POSITIVE, "k": POSITIVE, "scale": POSITIVE}
    c: float
    k: float
    scale: float

    def __init__(self, c: float, k: float, scale: float, *, max_loss: float | None = None) -> None:
        super().__init__(c, k, scale, max_loss=max_loss)

    def _compute_log_odds(self, x: Any) -> Any:
        return self.c * np.log(x / self.scale)

    def _logsf(self, x: Any) -> Any:
        return self.k * special.log_expit(-self._compute_log_odds(x))

    def _logpdf(self, x: Any) -> Any:
        # Two forms of one expression: each is free of cancellation on its own side.
        ratio = x / self.scale
        power = np.where(ratio < 1, special.xlogy(self.c - 1, ratio), -np.log(ratio))
        odds = self.c * np.log(ratio)
        log_divisor = self.k * np.maximum(odds, 0) + (self.k + 1) * np.log1p(np.exp(-np.abs(odds)))
        return np.log(self.c * self.k / self.scale) + power - log_divisor

    def _at_hazard(self, hazard: Any) -> Any:
        return self.scale * np.exp(log_expm1(hazard / self.k) / self.c)

    def _tail_index(self) -> Any:
        return self.c * self.k

    def _kernel(self) -> SamplerSpec:
        if np.all(self.k >= 0.5):
            return super()._kernel()
        # With a small k the sampler's (x/scale)^c overflows though x does not. From e^40 on the
        # tail is Pareto to the last bit.
        weight = np.exp(-40 * self.k)
        with np.errstate(over="ignore"):
            start = np.minimum(self.scale * np.exp(40 / self.c), np.finfo(float).max)
        tail = SamplerSpec("pareto", (self.c * self.k, start))
        body = dataclasses.replace(super()._kernel(), start=weight, mass=-np.expm1(-40 * self.k))
        return SamplerSpec("split", (weight,), children=(tail, body))

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        a, b = 1 + k / self.c, self.k - k / self.c
        if np.any(b <= 0):
            return super()._integrate_power(k, low, high)

        def compute_sf(x: Any) -> Any:
            odds = self._compute_log_odds(x)
            # Far out the argument underflows, and the first term of the series is exact.
            far = np.exp(-b * odds - np.log(b) - special.betaln(a, b))
            return np.where(odds > 600, far, special.betainc(b, a, special.expit(-odds)))

        def compute_cdf(x: Any) -> Any:
            odds = self._compute_log_odds(x)
            return np.where(odds > 0, 1 - compute_sf(x), special.betainc(a, b, special.expit(odds)))

        mass = np.where(
            compute_sf(low) < 0.5,
            compute_sf(low) - compute_sf(high),
            compute_cdf(high) - compute_cdf(low),
        )
        return self.k * np.exp(k * np.log(self.scale) + special.betaln(a, b)) * mass

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        mean, sd = sample.log_moments
        c, middle = np.pi / np.sqrt(3) / sd, np.exp(mean)
        starts = [
            {"c": c, "k": 1.0, "scale": middle},
            {"c": c / 2, "k": 5.0, "scale": middle * np.exp(2 * sd)},
        ]
        # The Weibull limit lies at the end of a long ridge, so one search starts there.
        weibull = Weibull._search_space(sample).starts[0]
        scale_factor = np.exp(min(np.log(1e9) / weibull["shape"], 200))
        starts.append({"c": weibull["shape"], "k": 1e9, "scale": weibull["scale"] * scale_factor})
        max_c: float = 1e3 * c
        if not sample.low:
            # A smooth search cannot reach the corner at the Pareto limit, so it is added as a
            # start.
            max_c = 1e11 * min(c, 10.0)
            alpha = 1 / (mean - sample.logs[0])
            corner = sample.losses[0] * (1 - 30 / max_c)
            starts.append({"c": max_c, "k": alpha / max_c, "scale": corner})
        axes = {"c": make_log_axis(1e-3 * c, max_c), "k": make_log_axis(1e-14, 1e9)}
        return SearchSpace(axes | {"scale": scale_axis(sample)}, starts)

    @classmethod
    def _get_spread_bounds(cls, spread: float) -> dict[str, tuple[float, float]]:
        return {"c": (0, 1.8 / spread)}

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        # The likelihood levels off towards the Weibull and the Pareto, so all three are proper.
        width = 1.5 if data.enough else 0.5
        scale = ("lognormal", math.log(data.typical), 3.0)
        return {"c": ("lognormal", 0.4, width), "k": ("lognormal", 0.0, width), "scale": scale}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"c": 1.5 / data.log_spread, "k": 1.0, "scale": data.typical}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        logs = np.log(losses)
        return np.append(logs.mean(), logs)
