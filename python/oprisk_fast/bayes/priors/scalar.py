"""Priors on one parameter. An exact posterior is one of these too, ready to be the next prior."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_float, validate_integer, validate_level, validate_vector
from ..._errors import InputError


class Prior(ABC):
    """A prior on one parameter or several. Immutable."""

    kind: ClassVar[str]

    @abstractmethod
    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of the density.

        Parameters
        ----------
        x
            Values of the parameter. A joint prior takes its `names` along the last axis.

        Returns
        -------
        float or ndarray
            -inf outside the support.
        """

    @abstractmethod
    def sample(self, size: int, *, rng: Any = None) -> FloatArray:
        """Independent draws from the prior.

        Parameters
        ----------
        size
            How many draws.
        rng
            Anything that `numpy.random.default_rng` takes.

        Returns
        -------
        ndarray
            A joint prior gives one column for each of its `names`.
        """

    @abstractmethod
    def mean(self) -> Any:
        """The mean; inf where it is infinite."""

    def _arguments(self) -> dict[str, Any]:
        """The constructor arguments that reproduce this prior."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}

    def _pack_numbers(self) -> tuple[float, ...]:
        """The numbers that the compiled samplers read."""
        return tuple(self._arguments().values())

    def _validate_fields(self, *names: str, **bounds: Any) -> None:
        for name in names:
            label = f"the {self.kind} prior's {name}"
            vars(self)[name] = validate_float(label, vars(self)[name], **bounds)


class ScalarPrior(Prior):
    """A prior on one parameter."""

    @abstractmethod
    def _to_scipy(self) -> Any:
        """The same distribution, frozen, in SciPy's terms."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lowest and highest value that the prior allows."""

    def logpdf(self, x: ArrayLike) -> Any:
        return self._to_scipy().logpdf(x)

    def sample(self, size: int, *, rng: Any = None) -> FloatArray:
        size = validate_integer("size", size)
        return self._to_scipy().rvs(size=size, random_state=np.random.default_rng(rng))

    def mean(self) -> float:
        return float(self._to_scipy().mean())

    def std(self) -> float:
        """The standard deviation; inf where it is infinite."""
        return float(self._to_scipy().std())

    def cdf(self, x: ArrayLike) -> Any:
        """The probability that the parameter is at most `x`.

        Parameters
        ----------
        x
            Values of the parameter.

        Returns
        -------
        float or ndarray
            In the shape of `x`.
        """
        return self._to_scipy().cdf(x)

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile at probability `q`.

        Parameters
        ----------
        q
            Probabilities, from 0 to 1.

        Returns
        -------
        float or ndarray
            In the shape of `q`.
        """
        return self._to_scipy().ppf(q)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed interval that holds the parameter with probability `level`.

        Parameters
        ----------
        level
            Between 0 and 1.

        Returns
        -------
        low, high : float
        """
        low, high = self._to_scipy().interval(validate_level(level))
        return float(low), float(high)


@dataclass(frozen=True)
class NormalPrior(ScalarPrior):
    """The parameter is normal.

    Parameters
    ----------
    mu
        The mean.
    sigma
        The standard deviation; above 0.
    """

    kind = "normal"
    support = (-math.inf, math.inf)
    mu: float
    sigma: float

    def __post_init__(self) -> None:
        self._validate_fields("mu")
        self._validate_fields("sigma", above=0)

    def _to_scipy(self) -> Any:
        return scipy.stats.norm(self.mu, self.sigma)


@dataclass(frozen=True)
class LognormalPrior(ScalarPrior):
    """The parameter's logarithm is normal.

    Parameters
    ----------
    mu, sigma
        The mean and the standard deviation of the logarithm, not of the parameter itself.
    """

    kind = "lognormal"
    support = (0.0, math.inf)
    mu: float
    sigma: float

    def __post_init__(self) -> None:
        self._validate_fields("mu", above=-700, below=700)
        self._validate_fields("sigma", above=0)

    def _to_scipy(self) -> Any:
        return scipy.stats.lognorm(self.sigma, scale=math.exp(self.mu))


@dataclass(frozen=True, init=False)
class GammaPrior(ScalarPrior):
    """Density proportional to x^(shape − 1) · exp(−rate · x), with mean shape / rate.

    Parameters
    ----------
    shape
        Above 0. As a prior on a yearly rate, it is equivalent to `shape` losses in `rate` years.
    rate, scale
        One of the two, with scale = 1 / rate. Texts differ, so it must be named.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> prior = op.bayes.GammaPrior(6, rate=2)
    >>> prior.mean(), [round(end, 2) for end in prior.interval(0.9)]
    (3.0, [1.31, 5.26])
    """

    kind = "gamma"
    support = (0.0, math.inf)
    shape: float
    rate: float

    def __init__(
        self, shape: float, *, rate: float | None = None, scale: float | None = None
    ) -> None:
        if (rate is None) == (scale is None):
            raise InputError("a gamma prior takes either rate or scale (= 1 / rate): name one")
        if rate is None:
            rate = 1 / validate_float("the gamma prior's scale", scale, above=0)
        vars(self).update(shape=shape, rate=rate)
        self._validate_fields("shape", "rate", above=0)

    @property
    def scale(self) -> float:
        """1 / rate."""
        return 1 / self.rate

    def _to_scipy(self) -> Any:
        return scipy.stats.gamma(self.shape, scale=self.scale)


@dataclass(frozen=True)
class InverseGammaPrior(ScalarPrior):
    """Density proportional to x^(−shape − 1) · exp(−scale / x).

    The parameter's reciprocal is then ``GammaPrior(shape, rate=scale)``.

    Parameters
    ----------
    shape, scale
        Above 0. The mean is scale / (shape − 1), if shape is above 1.
    """

    kind = "inverse-gamma"
    support = (0.0, math.inf)
    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._validate_fields("shape", "scale", above=0)

    def _to_scipy(self) -> Any:
        return scipy.stats.invgamma(self.shape, scale=self.scale)


@dataclass(frozen=True)
class BetaPrior(ScalarPrior):
    """Density proportional to x^(a − 1) · (1 − x)^(b − 1) between 0 and 1.

    Parameters
    ----------
    a, b
        Above 0. The mean is a / (a + b).
    """

    kind = "beta"
    support = (0.0, 1.0)
    a: float
    b: float

    def __post_init__(self) -> None:
        self._validate_fields("a", "b", above=0)

    def _to_scipy(self) -> Any:
        return scipy.stats.beta(self.a, self.b)


@dataclass(frozen=True)
class UniformPrior(ScalarPrior):
    """Every value from `low` to `high` is equally likely, and no other is possible.

    Parameters
    ----------
    low, high
        Finite, with `low` below `high`.
    """

    kind = "uniform"
    low: float
    high: float

    def __post_init__(self) -> None:
        self._validate_fields("low")
        self._validate_fields("high", above=self.low)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _to_scipy(self) -> Any:
        return scipy.stats.uniform(self.low, self.high - self.low)


@dataclass(frozen=True)
class FlatPrior(ScalarPrior):
    """A constant density over all values. It is improper: only data can make it a distribution."""

    kind = "flat"
    support = (-math.inf, math.inf)

    def logpdf(self, x: ArrayLike) -> Any:
        return np.zeros(np.shape(x))[()]

    def _to_scipy(self) -> Any:
        raise InputError("a flat prior is improper, so it has no draws, moments or quantiles")


@dataclass(frozen=True, init=False)
class HistogramPrior(ScalarPrior):
    """A piecewise uniform prior: the parameter lies in each bin with the given probability.

    Parameters
    ----------
    edges
        The bins' edges, ascending; one more than there are weights.
    weights
        Each bin's probability (not its density), in any unit: they are scaled to add up to 1.
    """

    kind = "histogram"
    edges: tuple[float, ...]
    weights: tuple[float, ...]

    def __init__(self, edges: ArrayLike, weights: ArrayLike) -> None:
        bounds, masses = validate_vector("edges", edges), normalize_weights("weights", weights)
        if len(bounds) != len(masses) + 1:
            raise InputError(
                f"{len(masses)} weights need {len(masses) + 1} edges, not {len(bounds)}"
            )
        if (np.diff(bounds) <= 0).any():
            raise InputError(f"edges must be strictly ascending; got {bounds.tolist()}")
        vars(self).update(edges=tuple(bounds.tolist()), weights=tuple(masses.tolist()))

    @property
    def support(self) -> tuple[float, float]:
        nonzero = np.flatnonzero(self.weights)
        return self.edges[nonzero[0]], self.edges[nonzero[-1] + 1]

    def _pack_numbers(self) -> tuple[float, ...]:
        """The count of bins, their edges, then their log densities."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.weights / np.diff(self.edges))
        return (float(len(logs)), *self.edges, *logs.tolist())

    def _to_scipy(self) -> Any:
        bins = np.array(self.weights), np.array(self.edges)
        return scipy.stats.rv_histogram(bins, density=False)

    def logpdf(self, x: ArrayLike) -> Any:
        with np.errstate(divide="ignore"):
            return super().logpdf(x)


def normalize_weights(name: str, weights: ArrayLike) -> FloatArray:
    """`weights` scaled to add up to 1. Those that already do are kept bit for bit."""
    values = validate_vector(name, weights, at_least=0)
    total = values.sum()
    if not total > 0:
        raise InputError(f"{name} must hold at least one number above 0")
    return values if abs(total - 1) < 1e-14 else values / total
