"""What a severity family declares, so that it can be fitted and given a posterior."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from scipy import special

from .._checks import FloatArray
from .sample import Sample
from .search_space import SearchSpace
from .severity import Severity

# A prior's kind and parameters, such as ("normal", 0, 1); `bayes/` builds the prior from it.
type PriorSpec = tuple[Any, ...]
# How a log density depends on a parameter x, all others held: as a normal, as a normal whose
# variance is proportional to sigma², as a beta, or as x^a exp(-b x^p), for which the form is the
# number p. With p = 0 it is a bare power, which goes with any other p. None is no known form.
type Form = str | float | None
NORMAL, NORMAL_IN_SIGMA, BETA = "normal", "normal in sigma", "beta"
# How E[X^k] grows with a parameter x: as x^k, e^(kx) or e^((kx)²/2) as x rises; as x^(1 − k) as x
# falls to 0, or there faster than any prior can fall.
type Growth = Literal["power", "exponential", "gaussian", "inverse", "explosive"]


class DataSummary(NamedTuple):
    """The statistics of the data that a posterior's default priors and initial values use."""

    typical: float  # a typical loss
    spread: float  # a typical distance from it
    origin: float  # the lower end of the family's support
    enough: bool  # the losses can inform the parameters; if not, the priors must be tighter
    truncated: tuple[bool, ...]  # for each source of losses
    free: tuple[str, ...]

    @property
    def log_spread(self) -> float:
        return math.log1p(self.spread / self.typical)

    @property
    def log_ratio(self) -> float:
        """About ln(typical/origin)."""
        return max(math.log(self.typical / (self.origin or self.typical)), 0.1)

    @property
    def vague_sd(self) -> float:
        """The standard deviation of a vague prior on a logarithm."""
        return 10.0 if self.enough else 3.0


class Parametric(Severity):
    """A family with numeric parameters. Omitting an optional method disables its use case."""

    _estimators: ClassVar[tuple[str, ...]] = ("mle",)
    _gives_zero: ClassVar[bool] = False
    # The parameter that grows with the amounts; and one that is an amount of either sign.
    _scale: ClassVar[str] = "scale"
    _shift: ClassVar[str | None] = None
    # Parameters that a posterior fixes at these values: a support's end that no threshold sets.
    _fixed_parameters: ClassVar[dict[str, float]] = {}
    # A truncated family may tend to a Pareto along a ridge on which, for a typical loss x, (first −
    # ln x)·second^(−power) is almost constant: the two parameter indices, and the power.
    _ridge: ClassVar[tuple[int, int, float] | None] = None
    # For the moments under a posterior: the parameters that raise them but not the tail index.
    _growth: ClassVar[dict[str, Growth]] = {"scale": "power"}

    @classmethod
    def _search_space(cls, sample: Sample) -> SearchSpace:
        """For a fit: an axis for each parameter that the threshold does not set, and the starts."""
        raise NotImplementedError

    @classmethod
    def _get_spread_bounds(cls, spread: float) -> dict[str, tuple[float, float]]:
        """For a mixture: bounds that keep the standard deviation of ln X above about `spread`."""
        return {}

    def _diagnose_irregularity(self) -> str | None:
        """For a fit: why the likelihood's curvature gives no standard errors here, if so."""
        return None

    @classmethod
    def _default_priors(cls, data: DataSummary) -> dict[str, PriorSpec]:
        """For a posterior: a prior for each parameter. It must be proper unless `data.enough`."""
        raise NotImplementedError

    @classmethod
    def _first_guess(cls, data: DataSummary) -> dict[str, float]:
        """For a posterior: initial values, which may ignore truncation."""
        raise NotImplementedError

    @classmethod
    def _pack_losses(cls, losses: FloatArray, threshold: float, origin: float) -> Any:
        """The sufficient statistics, or packed losses, that the compiled likelihood reads."""
        return losses

    @classmethod
    def _get_conjugate_forms(cls, truncated: bool) -> dict[str, Form]:
        """For Gibbs sampling: the parameters in which the likelihood has a known form."""
        return {}

    @classmethod
    def _overrides(cls, method: str) -> bool:
        return getattr(cls, method).__func__ is not getattr(Parametric, method).__func__


class HazardSeverity(Parametric):
    """A severity whose quantiles are a closed form in the cumulative hazard −ln P(X > x)."""

    @abstractmethod
    def _at_hazard(self, hazard: Any) -> Any: ...

    def _ppf(self, p: Any) -> Any:
        return self._at_hazard(-np.log1p(-p))

    def _isf(self, s: Any) -> Any:
        return self._at_hazard(0.0 - np.log(s))


class ScoreSeverity(Parametric):
    """A severity that is an increasing function of a standard normal score."""

    @abstractmethod
    def _to_score(self, x: Any) -> Any: ...

    @abstractmethod
    def _from_score(self, z: Any) -> Any: ...

    def _logsf(self, x: Any) -> Any:
        return special.log_ndtr(-self._to_score(x))

    def _sf(self, x: Any) -> Any:
        return special.ndtr(-self._to_score(x))

    def _cdf(self, x: Any) -> Any:
        return special.ndtr(self._to_score(x))

    def _ppf(self, p: Any) -> Any:
        return self._from_score(special.ndtri(p))

    def _isf(self, s: Any) -> Any:
        return self._from_score(-special.ndtri(s))
