"""Counts derived from another distribution: SciPy's, a mixed Poisson, or a modified zero."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import special

from ..._checks import FloatArray, validate_choice, validate_float, validate_vector
from ..._errors import InputError, Unsupported
from ..family import PROBABILITY, Description, Support
from ..frequency import Binomial, Frequency, NegativeBinomial, Poisson
from ..numerics import LOWEST_SCORE, get_gauss_rule, suppress_warnings
from ..severities.bounded import Ranged
from ..severities.from_scipy import is_discrete
from ..severities.gamma import Gamma
from ..severity import Severity
from .table import (
    MAX_COUNT,
    CountTable,
    DerivedCount,
    build_table,
    make_size_error,
    mix_pmfs,
    tabulate_pmf,
)

_RATE_PARAMETERS = ("scale", "minimum", "most_likely", "maximum")


def _list_families() -> dict[str, Any]:
    return {k: v for k, v in vars(scipy.stats).items() if isinstance(v, scipy.stats.rv_discrete)}


def _get_shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


class SciPyFrequency(DerivedCount):
    """The distribution of `scipy.stats` with this `name`, shape parameters and shift."""

    family = "scipy"
    _supports: ClassVar = {
        "name": None,
        "shapes": None,
        "loc": Support(at_least=-MAX_COUNT, at_most=MAX_COUNT),
    }
    name: str
    shapes: dict[str, Any]
    loc: float

    def __init__(self, name: str, shapes: Mapping[str, Any], loc: float = 0) -> None:
        name = validate_choice("discrete SciPy distribution", name, _list_families())
        names = _get_shapes(_list_families()[name])
        if not isinstance(shapes, Mapping) or set(shapes) != set(names):
            example = ", ".join(f"{key} = …" for key in names)
            raise InputError(f"{name} takes shapes = {{ {example} }}, not {shapes!r:.80}")
        values = {
            key: tuple(validate_vector(f"{name} {key}", shapes[key]).tolist())
            if name == "poisson_binom"
            else validate_float(f"{name} {key}", shapes[key])
            for key in names
        }
        super().__init__(name, values, loc)

    def _describe(self) -> Description:
        shapes = {k: list(v) if isinstance(v, tuple) else v for k, v in self.shapes.items()}
        return Description(
            f"scipy.stats.{self.name}", shapes | ({"loc": self.loc} if self.loc else {})
        )

    def __repr__(self) -> str:
        described = self._describe()
        arguments = ", ".join(f"{name}={value!r}" for name, value in described.parameters.items())
        return f"{described.family}({arguments})"

    def _key(self) -> tuple[Any, ...]:
        return type(self), repr(self)

    def _derive(self) -> Frequency:
        frozen = _list_families()[self.name](*self.shapes.values(), loc=self.loc)
        _validate_support(frozen, self)
        signature: list[Any] = [self.name, self.loc, *self.shapes.values()]
        match signature:
            case "poisson", 0, rate:
                return Poisson(rate)
            case "nbinom", 0, size, p:
                return NegativeBinomial(size * (1 - p) / p, size)
            case "binom", 0, trials, p:
                return Binomial(trials, p)
            case "geom", 0, p:
                return _tabulate(frozen, self, (1 - p, 0.0))
            case "geom", -1, p:
                return NegativeBinomial((1 - p) / p, 1)
            case "logser", 0, p:
                return _tabulate(frozen, self, (p, -p))
        return _tabulate(frozen, self)


def _validate_support(frozen: Any, label: Any) -> tuple[float, float]:
    low, high = frozen.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError(f"{label!r} must have one number for each parameter, not arrays")
    if not low <= high:
        raise InputError(f"{label!r} has parameters that SciPy does not accept")
    if low < 0 or low % 1:
        raise InputError(f"{label!r} starts at {low:g}, but a count is an integer from 0 up")
    return float(low), float(high)


def _tabulate(frozen: Any, label: Any, ratios: tuple[float, float] | None = None) -> CountTable:
    low, high = _validate_support(frozen, label)
    # SciPy's zipfian sums over its entire support for each probability.
    if getattr(label, "name", "") == "zipfian" and high > MAX_COUNT:
        raise make_size_error(label)
    with suppress_warnings():
        counts, masses = tabulate_pmf(frozen, label, low, high)
    return build_table(counts, masses, truncated=counts[-1] < high, ratios=ratios)


def as_frequency(frequency: Any) -> Frequency:
    """Give a discrete SciPy distribution the members of a frequency.

    Parameters
    ----------
    frequency : Frequency or discrete scipy.stats distribution
        Frozen, or made by ``rv_discrete(values=...)``, or of the newer kind. Its values are
        non-negative integers.

    Returns
    -------
    Frequency
        `frequency` itself, if it is one already.

    Examples
    --------
    >>> from scipy import stats
    >>> import oprisk_fast as op
    >>> round(op.distributions.as_frequency(stats.betabinom(10, 2, 3)).mean(), 6)
    4.0
    """
    if isinstance(frequency, Frequency):
        return frequency
    if isinstance(frequency, scipy.stats.rv_discrete) and not frequency.shapes:
        frequency = frequency()
    if not is_discrete(frequency):
        raise InputError(
            "the frequency must be such as Poisson(10), or a frozen discrete distribution of "
            f"scipy.stats, not {frequency!r:.80}"
        )
    family = getattr(frequency, "dist", None)
    if hasattr(family, "xk"):
        assert family is not None
        return CountTable(family.pk, family.xk - family.xk[0] + frequency.support()[0])
    name = getattr(family, "name", "")
    if type(family) is not type(_list_families().get(name, name)):
        return _tabulate(frequency, frequency)
    values = dict(zip([*_get_shapes(family), "loc"], frequency.args, strict=False)) | frequency.kwds
    loc = values.pop("loc", 0)
    return SciPyFrequency(name, values, loc)


class MixedPoisson(DerivedCount):
    """Each year draws a rate, and then a Poisson count with that mean.

    The mean is that of the rate, and the variance is the rate's mean plus its variance.

    Parameters
    ----------
    rate : PERT, Triangular, Uniform or Gamma
        In losses a year. A gamma rate gives the negative binomial.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> count = op.MixedPoisson(op.PERT(0.5, 2, 9.5))
    >>> round(count.mean(), 6), round(count.var(), 6)
    (3.0, 5.321429)
    """

    family = "mixed-poisson"
    _supports: ClassVar = {"rate": None}
    rate: Severity

    def __init__(self, rate: Severity) -> None:
        if not isinstance(rate, Ranged | Gamma) or rate.max_loss is not None:
            raise InputError(
                "rate must be a PERT, triangular, uniform or gamma distribution with no max_loss; "
                f"got {rate!r:.80}"
            )
        super().__init__(rate)

    def _derive(self) -> Frequency:
        if isinstance(rate := self.rate, Gamma):
            return NegativeBinomial(rate.mean(), rate.shape)
        assert isinstance(rate, Ranged)
        if rate.maximum + 10 * rate.maximum**0.5 > MAX_COUNT:
            raise make_size_error(self)
        weights, rates = _build_quadrature(rate)

        def compute_pmf(rows: Any, k: Any) -> FloatArray:
            return np.exp(special.xlogy(k, rates[rows]) - rates[rows] - special.gammaln(k + 1))

        return build_table(*mix_pmfs(weights, rates, MAX_COUNT, compute_pmf), truncated=True)

    def _thin(self, share: float) -> Frequency:
        if share < 1e-100:
            return Poisson(self.mean() * share)
        parameters = self.rate.parameters
        scaled = {name: parameters[name] * share for name in _RATE_PARAMETERS if name in parameters}
        return MixedPoisson(type(self.rate)(**parameters | scaled))


def _build_quadrature(rate: Ranged) -> tuple[FloatArray, FloatArray]:
    """Quadrature weights and rates in the normal score, where the range's ends are smooth.

    No panel spans more than one standard deviation of the count, or contains the mode.
    """
    breakpoints = np.arange(rate.minimum**0.5, rate.maximum**0.5, 0.5)[1:] ** 2
    with np.errstate(all="ignore"):
        scores = rate._to_score(np.append(breakpoints, rate.parameters.get("most_likely", [])))
        grid = np.linspace(LOWEST_SCORE, -LOWEST_SCORE, 39)
        edges = np.union1d(grid, scores[np.abs(scores) < grid[-1]])
        (nodes, weights), widths = get_gauss_rule(), np.diff(edges)[:, None]
        z = (edges[:-1, None] + widths * nodes).ravel()
        return (widths * weights).ravel() * np.exp(-z * z / 2), rate._from_score(z)


class Rescaled(DerivedCount):
    """The counts from 1 up are in the proportions of `frequency`."""

    frequency: Frequency
    zero_probability: float

    def _derive(self) -> Frequency:
        base = self.frequency._canonical
        if not base.sf(0) > 1e-100:
            raise InputError(
                f"{self.frequency!r} never gives a loss, so its zero cannot be changed"
            )
        if isinstance(base, CountTable):
            counts, masses, _ = base._entries.T
            truncated, ratios = base._is_cut, base._ratios
        else:
            mean, c = base.mean(), base._get_contagion()
            max_count = round(-1 / c) if c < 0 else math.inf
            counts, masses = tabulate_pmf(base, self, 0, max_count)
            truncated, divisor = counts[-1] < max_count, max(1 + c * mean, 1e-300)
            ratios = c * mean / divisor, (1 - c) * mean / divisor
        counts, masses = counts[counts > 0], masses[counts > 0]
        zero = self.zero_probability
        masses = np.append(zero, (1 - zero) * masses / masses.sum())
        return build_table(np.append(0, counts), masses, truncated=truncated, ratios=ratios)

    def _thin(self, share: float) -> Frequency:
        inner = self.frequency._thin(share)
        nonzero_mass = (1 - self.zero_probability) * inner.sf(0) / self.frequency.sf(0)
        if nonzero_mass > 1 + 1e-12:
            raise Unsupported(
                f"a {self.family} count with so few loss-free years cannot be multiplied by "
                f"{share:g}",
                "specify the scaled count directly",
            )
        return ZeroModified(inner, max(1 - nonzero_mass, 0)) if inner.sf(0) > 1e-100 else Poisson(0)


class ZeroModified(Rescaled):
    """A count with a specified probability of zero; the other probabilities keep their ratios.

    P(N = k) = (1 − zero_probability) · P(M = k)/P(M > 0) from k = 1 up, where M is `frequency`.

    Parameters
    ----------
    frequency : Frequency or discrete scipy.stats distribution
        The count before the change.
    zero_probability : float
        The probability of a year with no loss. It may be higher or lower than that of `frequency`.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> round(op.ZeroModified(op.Poisson(2), 0.6).mean(), 4)
    0.9252
    """

    family = "zero-modified"
    _supports: ClassVar = {"frequency": None, "zero_probability": PROBABILITY}

    def __init__(self, frequency: Any, zero_probability: float) -> None:
        super().__init__(as_frequency(frequency), zero_probability)


class ZeroTruncated(Rescaled):
    """A count given that the year has at least one loss.

    Parameters
    ----------
    frequency : Frequency or discrete scipy.stats distribution
        The count before the truncation.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> round(op.ZeroTruncated(op.Poisson(2)).mean(), 4)
    2.313
    """

    family = "zero-truncated"
    _supports: ClassVar = {"frequency": None}
    zero_probability = 0.0

    def __init__(self, frequency: Any) -> None:
        super().__init__(as_frequency(frequency))
