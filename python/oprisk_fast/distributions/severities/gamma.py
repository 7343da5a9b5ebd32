"""The gamma severity."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..family import POSITIVE
from ..numerics import gamma_logpdf, gamma_logsf, gamma_mass
from ..parametric import DataSummary, Form, Parametric, PriorSpec
from ..sample import Sample
from ..search_space import SearchSpace, around, make_log_axis


class Gamma(Parametric):
    """The density is proportional to x^(shape − 1) · e^(−x/scale); the mean is shape · scale.

    Parameters
    ----------
    shape : float
        Above 0.
    scale : float
        Above 0, in the unit of the amounts. It is the reciprocal of the rate.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "gamma"
    _slow = True
    _supports: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    _growth: ClassVar = {"shape": "power", "scale": "power"}
    shape: float
    scale: float

    def __init__(self, shape: float, scale: float, *, max_loss: float | None = None) -> None:
        super().__init__(shape, scale, max_loss=max_loss)

    def _logpdf(self, x: Any) -> Any:
        return gamma_logpdf(self.shape, x / self.scale) - np.log(self.scale)

    def _logsf(self, x: Any) -> Any:
        return gamma_logsf(self.shape, x / self.scale)

    def _ppf(self, p: Any) -> Any:
        return self.scale * special.gammaincinv(self.shape, p)

    def _isf(self, s: Any) -> Any:
        return self.scale * special.gammainccinv(self.shape, s)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        mass = gamma_mass(self.shape + k, low / self.scale, high / self.scale)
        return np.power(self.scale, k) * special.poch(self.shape, k) * mass

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        mean = float(sample.losses.mean())
        gap = max(np.log(mean) - sample.log_moments[0], 1e-14)
        # A close approximation to the root of the untruncated likelihood equation.
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        axes = {"shape": make_log_axis(1e-4, 1e4 * shape), "scale": around(mean / shape)}
        return SearchSpace(axes, [{"shape": shape, "scale": mean / shape}])

    @classmethod
    def _get_spread_bounds(cls, spread: float) -> dict[str, tuple[float, float]]:
        return {"shape": (0, spread**-2)}

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        scale: PriorSpec = ("lognormal", math.log(data.typical), data.vague_sd)
        if data.enough and not any(data.truncated):
            # Conjugate, for the Gibbs sampler.
            min_scale = min(data.typical, data.spread**2 / data.typical)
            scale = ("inverse-gamma", 0.001, 1e-4 * min_scale)
        return {"shape": ("lognormal", 0.0, 3.0 if data.enough else 1.5), "scale": scale}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"shape": 1.0, "scale": data.typical}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        return np.log(losses).mean(), losses.mean()

    @classmethod
    def _get_conjugate_forms(cls, truncated: bool) -> dict[str, Form]:
        return {} if truncated else {"scale": -1.0}
