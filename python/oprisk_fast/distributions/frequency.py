"""Distributions of the number of losses in a year."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy import special

from .._checks import validate_float
from .._errors import InputError
from .._kernels.count_sampler import CountSampler
from .._kernels.streams import derive_root_key
from .family import POSITIVE, PROBABILITY, Family, Support, as_float_array, to_scalar, validate_size
from .sampler_spec import SamplerSpec

_MAX_RATE = 1e9
_RATE = Support(at_least=0, at_most=_MAX_RATE)


class Frequency(Family):
    """The distribution of N, the number of losses in one year. Functions broadcast."""

    # Of a `Classical` count: the parameter that the mean is proportional to.
    _scale: ClassVar[str]

    @property
    def _canonical(self) -> Frequency:
        """The equivalent distribution that the engines accept: `Classical` or `CountTable`."""
        return self

    @abstractmethod
    def _evaluate(self, function: str, x: ArrayLike) -> Any:
        """Evaluate the `function` ("pmf", "logpmf", "cdf", "sf" or "ppf") at `x`, as in SciPy."""

    @abstractmethod
    def _thin(self, share: float) -> Frequency: ...

    @abstractmethod
    def _get_contagion(self) -> Any:
        """The c of variance = mean + c · mean²."""

    @abstractmethod
    def mean(self) -> Any:
        """E[N], in losses a year."""

    @abstractmethod
    def pgf(self, z: ArrayLike) -> Any:
        """E[z^N], for real or complex `z`.

        Parameters
        ----------
        z
            One point, or an array of them.

        Returns
        -------
        float, complex or ndarray
        """

    def var(self) -> Any:
        """The variance of N."""
        return self.mean() * (1 + self._get_contagion() * self.mean())

    def std(self) -> Any:
        """The standard deviation of N."""
        return to_scalar(np.sqrt(self.var()))

    def pmf(self, k: ArrayLike) -> Any:
        """P(N = k).

        Parameters
        ----------
        k
            Counts.

        Returns
        -------
        float or ndarray
        """
        return self._evaluate("pmf", k)

    def logpmf(self, k: ArrayLike) -> Any:
        """ln P(N = k).

        Parameters
        ----------
        k
            Counts.

        Returns
        -------
        float or ndarray
        """
        return self._evaluate("logpmf", k)

    def cdf(self, k: ArrayLike) -> Any:
        """P(N ≤ k).

        Parameters
        ----------
        k
            Counts.

        Returns
        -------
        float or ndarray
        """
        return self._evaluate("cdf", k)

    def sf(self, k: ArrayLike) -> Any:
        """P(N > k).

        Parameters
        ----------
        k
            Counts.

        Returns
        -------
        float or ndarray
        """
        return self._evaluate("sf", k)

    def ppf(self, p: ArrayLike) -> Any:
        """The least count k with P(N ≤ k) ≥ p.

        Parameters
        ----------
        p
            Probabilities.

        Returns
        -------
        float or ndarray
        """
        return to_scalar(np.maximum(self._evaluate("ppf", p), 0))

    def sample(self, size: int | tuple[int, ...], *, rng: Any = None) -> NDArray[np.int64]:
        """Independent counts from the compiled sampler.

        Parameters
        ----------
        size
            How many to draw, or the shape of the array.
        rng
            A seed, or anything else that `numpy.random.default_rng` takes.

        Returns
        -------
        ndarray
            The counts.
        """
        shape, sampler = validate_size(size), CountSampler(self._build_spec())
        return sampler.sample(derive_root_key(rng), math.prod(shape)).reshape(shape)


class Classical(Frequency):
    """A count of the (a, b, 0) class, which its mean and its contagion describe in full."""

    @abstractmethod
    def _to_scipy(self) -> tuple[Any, ...]:
        """The `scipy.stats` family, then its arguments."""

    def _evaluate(self, function: str, x: ArrayLike) -> Any:
        family, *arguments = self._to_scipy()
        return to_scalar(getattr(family, function)(as_float_array(x), *arguments))

    def _thin(self, share: float) -> Frequency:
        parameters = self.parameters
        return type(self)(**parameters | {self._scale: parameters[self._scale] * share})

    def _build_spec(self) -> SamplerSpec:
        return SamplerSpec(str(self._code), tuple(self._values.values()))


class Poisson(Classical):
    """P(N = k) = e^(−rate) · rate^k / k!.

    Parameters
    ----------
    rate : float
        The mean and the variance, in losses a year; from 0 to 10⁹.
    """

    family = _code = "poisson"
    _supports: ClassVar = {"rate": _RATE}
    _scale = "rate"
    rate: float

    def __init__(self, rate: float) -> None:
        if isinstance(rate, Family):
            raise InputError(f"for a rate that is uncertain, write MixedPoisson({rate!r})")
        super().__init__(rate)

    def _to_scipy(self) -> tuple[Any, ...]:
        return scipy.stats.poisson, self.rate

    def _get_contagion(self) -> Any:
        return 0.0

    def mean(self) -> Any:
        return self.rate

    def pgf(self, z: ArrayLike) -> Any:
        return np.exp(self.rate * (np.asarray(z) - 1))


class NegativeBinomial(Classical):
    """A Poisson count whose rate is gamma distributed: variance = mean + mean²/size.

    Parameters
    ----------
    mean : float
        Losses a year; from 0 to 10⁹.
    size : float
        The shape of the gamma, above 0. A large size is close to the Poisson, and 1 is geometric.
    """

    family = _code = "negative-binomial"
    _supports: ClassVar = {"mean": _RATE, "size": POSITIVE}
    _scale = "mean"
    size: float

    def __init__(self, mean: float, size: float) -> None:
        super().__init__(mean, size)

    def _to_scipy(self) -> tuple[Any, ...]:
        # SciPy takes p, and 1 − p rounds away as the size grows. Past 1e8 times the mean the
        # Poisson limit is the closer of the two.
        if np.all(self.size > 1e8 * self.mean()):
            return scipy.stats.poisson, self.mean()
        return scipy.stats.nbinom, self.size, self.size / (self.size + self.mean())

    def _get_contagion(self) -> Any:
        return 1 / self.size

    def mean(self) -> Any:
        return self._values["mean"]

    def pgf(self, z: ArrayLike) -> Any:
        return np.exp(-self.size * special.log1p(self.mean() / self.size * (1 - np.asarray(z))))


class Binomial(Classical):
    """The number of losses among independent exposures.

    Parameters
    ----------
    trials : int
        Exposures in a year.
    p : float
        The probability that one exposure gives a loss. The mean, trials · p, is at most 10⁹.
    """

    family = _code = "binomial"
    # Integers are exact in a double up to 2**53.
    _supports: ClassVar = {
        "trials": Support(at_least=0, at_most=2**53, is_integer=True),
        "p": PROBABILITY,
    }
    _scale = "p"
    trials: int
    p: float

    def __init__(self, trials: int, p: float) -> None:
        super().__init__(trials, p)
        validate_float("Binomial trials × p", self.mean(), at_most=_MAX_RATE)

    def _to_scipy(self) -> tuple[Any, ...]:
        return scipy.stats.binom, self.trials, self.p

    def _get_contagion(self) -> Any:
        return -1 / max(self.trials, 1)

    def mean(self) -> Any:
        return self.trials * self.p

    def var(self) -> Any:
        return self.mean() * (1 - self.p)

    def pgf(self, z: ArrayLike) -> Any:
        step = self.p * (np.asarray(z) - 1)
        with np.errstate(all="ignore"):
            # The power is exact where the logarithm does not exist, and loses precision near 1.
            near_one = np.exp(self.trials * special.log1p(step))
            return np.where(abs(step) < 0.5, near_one, (1 + step) ** self.trials)[()]


def thin_frequency(frequency: Frequency, share: float) -> Frequency:
    """The count after retaining each loss with probability `share`; above 1, the inverse."""
    return frequency._thin(share)
