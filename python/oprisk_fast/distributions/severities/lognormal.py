"""The lognormal severity."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..._checks import FloatArray, validate_float, validate_level, validate_vector
from ..._errors import InputError
from ..family import POSITIVE, REAL
from ..numerics import LOG_ROOT_2PI, log_normal_mass
from ..parametric import NORMAL_IN_SIGMA, DataSummary, Form, PriorSpec, ScoreSeverity
from ..sample import Sample
from ..search_space import SearchSpace, make_log_axis, make_sinh_axis


class Lognormal(ScoreSeverity):
    """ln X is normal.

    Parameters
    ----------
    mu, sigma : float
        The mean and the standard deviation of ln X. The median loss is e^mu.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = _code = "lognormal"
    _supports: ClassVar = {"mu": REAL, "sigma": POSITIVE}
    _scale = "mu"
    _ridge = (0, 1, 2.0)
    _growth: ClassVar = {"mu": "exponential", "sigma": "gaussian"}
    mu: float
    sigma: float

    def __init__(self, mu: float, sigma: float, *, max_loss: float | None = None) -> None:
        super().__init__(mu, sigma, max_loss=max_loss)

    @classmethod
    def from_quantiles(
        cls, quantiles: ArrayLike, levels: ArrayLike, *, max_loss: float | None = None
    ) -> Self:
        """The lognormal with P(X ≤ quantiles[i]) = levels[i].

        Parameters
        ----------
        quantiles : array_like
            Two amounts above 0.
        levels : array_like
            Their two levels: (0.05, 0.95) for a 90% interval, or (0.5, 0.95) for a median and
            the loss that one in twenty exceeds.
        max_loss : float, optional
            A cap, which is applied after the quantiles are matched.

        Returns
        -------
        Lognormal
            The one that passes through both quantiles.

        Examples
        --------
        >>> import oprisk_fast as op
        >>> round(op.Lognormal.from_quantiles([10, 1000], levels=[0.05, 0.95]).ppf(0.5), 6)
        100.0
        """
        amounts = validate_vector("quantiles", quantiles)
        probabilities = validate_vector("levels", levels)
        if not amounts.size == probabilities.size == 2:
            raise InputError(
                "a lognormal takes two quantiles and their two levels, not "
                f"{amounts.size} and {probabilities.size}"
            )
        logs = [math.log(validate_float("a quantile", amount, above=0)) for amount in amounts]
        scores = [float(special.ndtri(validate_level(level, "a level"))) for level in probabilities]
        if not (logs[1] - logs[0]) * (scores[1] - scores[0]) > 0:
            raise InputError(
                f"the higher level needs the larger quantile, but {probabilities[0]:g} has "
                f"{amounts[0]:,.12g} and {probabilities[1]:g} has {amounts[1]:,.12g}"
            )
        sigma = (logs[1] - logs[0]) / (scores[1] - scores[0])
        return cls(logs[0] - sigma * scores[0], sigma, max_loss=max_loss)

    def _to_score(self, x: Any) -> Any:
        return (np.log(x) - self.mu) / self.sigma

    def _from_score(self, z: Any) -> Any:
        return np.exp(self.mu + self.sigma * z)

    def _logpdf(self, x: Any) -> Any:
        z = self._to_score(x)
        return -z * (0.5 * z + self.sigma) - (self.mu + np.log(self.sigma) + LOG_ROOT_2PI)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        shift = k * self.sigma
        mass = log_normal_mass(self._to_score(low) - shift, self._to_score(high) - shift)
        return np.exp(k * self.mu + 0.5 * shift * shift + mass)

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        mean, sd = sample.log_moments
        # On the way to its Pareto limit, stop where e^(−200) of the mass is recorded.
        bound = 20 * min(sample.pareto_xi, 50 * sd)
        axes = {
            "mu": make_sinh_axis(mean, sd, 1e5 * sd),
            "sigma": make_log_axis(1e-6 * sd, bound),
        }
        return SearchSpace(axes, [{"mu": mean, "sigma": sd}])

    @classmethod
    def _get_spread_bounds(cls, spread: float) -> dict[str, tuple[float, float]]:
        return {"sigma": (spread, np.inf)}

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        # Under truncation only a proper prior keeps the posterior from its Pareto limit.
        if data.enough and not any(data.truncated):
            return {"mu": ("flat",), "sigma": ("power", -2 if "mu" in data.free else -1)}
        mu = ("normal", math.log(data.typical), data.vague_sd)
        return {"mu": mu, "sigma": ("lognormal", 0.4, data.vague_sd / 10 + 0.2)}

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        return {"mu": math.log(data.typical), "sigma": data.log_spread}

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        logs = np.log(losses)
        return logs.mean(), logs.var()

    @classmethod
    def _get_conjugate_forms(cls, truncated: bool) -> dict[str, Form]:
        return {} if truncated else {"mu": NORMAL_IN_SIGMA, "sigma": -2.0}
