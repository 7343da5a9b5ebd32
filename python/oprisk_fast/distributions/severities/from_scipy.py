"""A frozen `scipy.stats` distribution as a severity."""

import pickle
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from ..._errors import InputError
from ..family import Description
from ..numerics import suppress_warnings
from ..severity import Severity
from ..uncertain import Uncertain
from .scipy_forms import (
    Atoms,
    NumericalInverse,
    PartialMoment,
    RandomVariable,
    approximate_far_logsf,
    pickle_variable,
    repair_tail,
)

# These have a distribution function of their own, but it is an integral for each point.
_INTEGRATED = ("geninvgauss", "genhyperbolic")


class SciPySeverity(Severity):
    """A frozen `scipy.stats` distribution, floored at zero.

    Its functions are SciPy's, except in a far tail where those lose precision. Samples come from a
    table of its quantiles.
    """

    family = "scipy"
    _supports: ClassVar = {"frozen": None}
    frozen: Any

    def __init__(self, frozen: Any, *, max_loss: float | None = None) -> None:
        super().__init__(frozen, max_loss=max_loss)
        low, high = frozen.support()
        if np.ndim(low) or np.ndim(high):
            raise InputError(f"{self!r} must have one number for each parameter, not arrays")
        if not low < high:
            raise InputError(f"{self!r} has parameters that SciPy does not accept")
        if high <= 0:
            raise InputError(f"{self!r} has no mass above zero")
        if is_discrete(frozen):
            self._functions  # noqa: B018, as it counts the atoms

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _functions=self._functions, _moments=self._moments)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        frozen = self.frozen if hasattr(self.frozen, "dist") else pickle_variable(self.frozen)
        return _restore, (frozen, self.max_loss, self._tables)

    @cached_property
    def _functions(self) -> Any:
        if is_discrete(self.frozen):
            return Atoms(self.frozen, repr(self))
        functions = self.frozen
        if not hasattr(self.frozen, "dist"):
            functions = RandomVariable(self.frozen)
        elif self._is_generic("_ppf") and (
            self._is_generic("_cdf") or self.frozen.dist.name in _INTEGRATED
        ):
            # It refuses some densities, such as those with a pole. SciPy's own search remains.
            with suppress(RuntimeError):
                functions = NumericalInverse(self.frozen)
        with suppress_warnings():
            return functions if self._get_upper_bound() < np.inf else repair_tail(functions)

    @cached_property
    def _moments(self) -> dict[int, PartialMoment]:
        return {}

    @property
    def _atoms(self) -> Any:
        """The amounts that have a positive probability."""
        return getattr(self._functions, "amounts", ())

    def _is_generic(self, formula: str) -> bool:
        """Whether the family inherits SciPy's generic `formula`, which loops over the points."""
        family = type(getattr(self.frozen, "dist", None))
        return getattr(family, formula, None) is getattr(scipy.stats.rv_continuous, formula)

    @property
    def _needs_root_search(self) -> bool:
        """Whether quantiles are best found from the survival function, all at once."""
        is_integral = self._is_generic("_cdf") or self._name.endswith(_INTEGRATED)
        return self._is_generic("_ppf") and not is_integral

    @cached_property
    def _median(self) -> float:
        return float(self.frozen.median())

    def _get_parameters(self) -> dict[str, Any]:
        if not hasattr(self.frozen, "dist"):
            return {}
        names = [*(self.frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        arguments = dict(zip(names, self.frozen.args, strict=False)) | self.frozen.kwds
        return {name: np.asarray(value).tolist() for name, value in arguments.items()}

    @property
    def _name(self) -> str:
        dist = getattr(self.frozen, "dist", None)
        return f"scipy.stats.{' '.join(str(self.frozen).split()) if dist is None else dist.name}"

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._get_parameters().items())
        cap = "" if self.max_loss is None else f" capped at {self.max_loss:g}"
        return self._name + f"({arguments})" * hasattr(self.frozen, "dist") + cap

    def _describe(self) -> Description:
        cap = {} if self.max_loss is None else {"max_loss": self.max_loss}
        return Description(self._name, self._get_parameters() | cap)

    def _logpdf(self, x: Any) -> Any:
        return self._functions.logpdf(x)

    def _logsf(self, x: Any) -> Any:
        below = self._functions.cdf(x)
        # SciPy's general logsf finds the median anew for each point.
        above = np.log(self._sf(x)) if self._is_generic("_logsf") else self._functions.logsf(x)
        # Some formulas underflow, or break down, far beyond the last of the mass.
        invalid = ~np.greater(above, -np.inf) & (x > self._median)
        if np.any(invalid):
            above = np.where(invalid, np.fmin(approximate_far_logsf(self._logpdf, x), -690), above)
        return np.where(below < 0.5, np.log1p(-below), above)

    def _sf(self, x: Any) -> Any:
        return self._functions.sf(x)

    def _cdf(self, x: Any) -> Any:
        return self._functions.cdf(x)

    def _ppf(self, p: Any) -> Any:
        return super()._ppf(p) if self._needs_root_search else np.maximum(self._functions.ppf(p), 0)

    def _isf(self, s: Any) -> Any:
        if self._needs_root_search:
            return super()._isf(s)
        with suppress_warnings():
            x = np.array(self._functions.isf(s), dtype=float)
            # Many of SciPy's families take ppf(1 − s), which loses precision, and all below 1e-16.
            s = np.broadcast_to(s, x.shape)
            invalid = np.array(~np.less(x, np.inf) & (s > 0))
            if self._get_upper_bound() == np.inf and not is_discrete(self.frozen):
                far = (s > 0) & (s < 1e-4)
                invalid[far] |= ~(np.abs(self._sf(x[far]) / s[far] - 1) < 1e-10)
            if invalid.any():
                x[invalid] = self._solve_quantile(1 - s[invalid], s[invalid])
        return np.maximum(x, 0)

    def _get_upper_bound(self) -> Any:
        return self.frozen.support()[1]

    def _get_negative_mass(self) -> Any:
        return self._functions.cdf(-5e-324)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        if is_discrete(self.frozen):
            return self._functions.integrate_power(k, low, high)
        with suppress_warnings():
            if k not in self._moments:
                self._moments[k] = PartialMoment(self, k)
            return self._moments[k].integrate_power(low, high)

    def _tail_index(self) -> Any:
        return self._density_tail_index

    @cached_property
    def _density_tail_index(self) -> float:
        """SciPy has no tail index, so estimate it from the density, its most accurate function."""
        if self._get_upper_bound() < np.inf:
            return np.inf
        median, upper = self._functions.ppf(np.array([0.5, 0.9]))
        for decades in (40, 20, 10, 5, 2):
            steps = 10.0 ** (decades * np.array([1.0, 1.5, 2.0]))
            if is_discrete(self.frozen):
                logs = self.frozen.logpmf(median + np.rint(steps))
            else:
                logs = self._functions.logpdf(median + (upper - median) * steps)
            near, far = -np.diff(logs) / (0.5 * decades * np.log(10)) - 1
            if np.isfinite(near) and np.isfinite(far):
                # A power law has one slope. A lognormal's keeps growing.
                digits = 12 if abs(far - near) < 1e-12 else 6
                return np.inf if far > 1.1 * near else round(float(far), digits)
        return np.inf


def _restore(frozen: Any, max_loss: float | None, tables: dict[Any, Any]) -> SciPySeverity:
    frozen = pickle.loads(frozen) if isinstance(frozen, bytes) else frozen
    severity = SciPySeverity(frozen, max_loss=max_loss)
    severity._tables.update(tables)
    return severity


def _is_variable(value: Any, *bases: str) -> bool:
    """Whether it is one of SciPy's newer distributions, whose base classes are private."""
    return hasattr(value, "iccdf") and any(base.__name__ in bases for base in type(value).__mro__)


def is_discrete(frozen: Any) -> bool:
    older = isinstance(getattr(frozen, "dist", None), scipy.stats.rv_discrete)
    return older or _is_variable(frozen, "DiscreteDistribution")


def as_severity(severity: Any) -> Severity:
    """`severity` itself, or a frozen `scipy.stats` distribution wrapped as one.

    Parameters
    ----------
    severity
        A severity of this package, or a SciPy distribution with its parameters set.

    Returns
    -------
    Severity
        With this package's methods.
    """
    if isinstance(severity, Severity):
        return severity
    if isinstance(severity, type) and issubclass(severity, Severity):
        name, parameters = severity.__name__, ", ".join(severity._supports)
        raise InputError(f"{name} needs its parameters: write {name}({parameters})")
    if isinstance(severity, Uncertain):
        raise InputError(
            "a posterior goes straight into a Cell, not into another distribution. To truncate or "
            "splice it, give sample_posterior a threshold, or splice_at and body; or pass its "
            ".severity, the distribution at the posterior means"
        )
    families = scipy.stats.rv_continuous | scipy.stats.rv_discrete
    newer = _is_variable(severity, "ContinuousDistribution", "DiscreteDistribution", "Mixture")
    if newer or isinstance(getattr(severity, "dist", None), families):
        return SciPySeverity(severity)
    if isinstance(severity, families) and not severity.shapes:
        return SciPySeverity(severity())
    raise InputError(
        "a severity must be a distribution such as Lognormal(0, 2), or a frozen "
        f"scipy.stats distribution such as scipy.stats.lognorm(2), not {severity!r:.80}"
    )
