"""The risk measures of an annual loss, whichever engine computed its distribution."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, overload

import numpy as np

from ... import _checks
from ..._checks import FloatArray
from ..._errors import InputError, emit_warnings, warn
from ..model.cell import TailIndex, describe_infinite_moment
from .estimate import (
    ArrayInput,
    Estimate,
    EstimateArray,
    build_symmetric_estimate,
    evaluate_measure,
)

_validate_amount = partial(_checks.validate_float, "x", at_least=0)
_validate_order = partial(_checks.validate_float, "order", above=0)


class Spectrum(NamedTuple):
    """A risk spectrum φ on a grid of survival probabilities s = 1 − u, and its integral from 0."""

    survival: FloatArray
    density: FloatArray
    integral: FloatArray


class Label(NamedTuple):
    """The subject of a measure, for its warnings. `cell` is None for the total."""

    cell: str | None
    detail: str = ""

    def __str__(self) -> str:
        return ("the total" if self.cell is None else f"cell {self.cell!r}") + self.detail

    @property
    def net(self) -> Label:
        return Label(self.cell, ", net")

    def warn(self, kind: str, text: str) -> None:
        warn(kind, f"{self}: {text}", self.cell)


class LossDistribution(ABC):
    """The distribution of an annual loss L. Each measure is an `Estimate`.

    Levels, amounts and orders may be arrays, and the measure is then an `EstimateArray`.

    A measure that is infinite, has no standard error, or rests on too few simulated years says so
    in an `OpriskWarning`.
    """

    # Whether the errors are sampling errors, which need a finite variance.
    _sampled = False

    def __init__(self, label: Label, tail_index: float) -> None:
        """`label` starts each warning. Moments of order `tail_index` and above are infinite."""
        self._label = label
        self._tail_index = tail_index

    def __repr__(self) -> str:
        return f"<LossDistribution of {self._label}>"

    @property
    def losses(self) -> FloatArray:
        """The annual totals in the order simulated, for plain runs of up to 10**7 years."""
        raise InputError('only a run with method="plain" keeps its annual totals')

    @overload
    def value_at_risk(self, level: float) -> Estimate: ...
    @overload
    def value_at_risk(self, level: ArrayInput) -> EstimateArray: ...
    def value_at_risk(self, level: Any) -> Any:
        """The least x with P(L ≤ x) ≥ `level`.

        Parameters
        ----------
        level
            Such as 0.999, or several levels.

        Returns
        -------
        Estimate or EstimateArray
            An amount, with its Monte Carlo error.

        Examples
        --------
        >>> import oprisk_fast as op
        >>> cell = op.Cell("fraud", op.Poisson(100), op.Lognormal(0, 2))
        >>> loss = op.simulate(cell, years=100_000, rng=1).gross
        >>> round(loss.value_at_risk(0.999).value, -2)
        5900.0
        """
        return evaluate_measure(self._value_at_risk, (level, _checks.validate_level))

    @overload
    def expected_shortfall(self, level: float) -> Estimate: ...
    @overload
    def expected_shortfall(self, level: ArrayInput) -> EstimateArray: ...
    def expected_shortfall(self, level: Any) -> Any:
        """VaR + E[(L − VaR)⁺]/(1 − level), which is right at atoms too.

        Parameters
        ----------
        level
            Such as 0.999, or several levels.

        Returns
        -------
        Estimate or EstimateArray
            The mean of the worst 1 − level of the years. Infinite if the mean loss is.
        """

        def measure(level: float) -> Estimate:
            return self._if_finite("ES", self._tail_index, lambda: self._expected_shortfall(level))

        return evaluate_measure(measure, (level, _checks.validate_level))

    def mean(self) -> Estimate:
        """E[L], the expected loss."""
        return self._if_finite("mean", self._tail_index, self._mean)

    def std(self) -> Estimate:
        """The standard deviation of L."""
        return self._if_finite("standard deviation", self._tail_index / 2, self._std)

    @overload
    def unexpected_loss(self, level: float) -> Estimate: ...
    @overload
    def unexpected_loss(self, level: ArrayInput) -> EstimateArray: ...
    def unexpected_loss(self, level: Any) -> Any:
        """VaR − E[L]. It is undefined where the mean is infinite.

        Parameters
        ----------
        level
            Such as 0.999, or several levels.

        Returns
        -------
        Estimate or EstimateArray
            An amount, with its Monte Carlo error.
        """
        get_mean = cache(self.mean)

        def measure(level: float) -> Estimate:
            var, mean = self._value_at_risk(level), get_mean()
            if math.isinf(mean.value):
                return Estimate(math.nan)
            # The two errors are positively correlated, so this overstates their difference's.
            return build_symmetric_estimate(var.value - mean.value, math.hypot(var.se, mean.se))

        return evaluate_measure(measure, (level, _checks.validate_level))

    @overload
    def exceedance_probability(self, x: float) -> Estimate: ...
    @overload
    def exceedance_probability(self, x: ArrayInput) -> EstimateArray: ...
    def exceedance_probability(self, x: Any) -> Any:
        """P(L > x).

        Parameters
        ----------
        x
            An amount, or several.

        Returns
        -------
        Estimate or EstimateArray
            An annual probability, with its Monte Carlo error.
        """
        return evaluate_measure(self._exceedance, (x, _validate_amount))

    @overload
    def upper_partial_moment(self, x: float, order: float = 1) -> Estimate: ...
    @overload
    def upper_partial_moment(
        self, x: ArrayInput, order: float | ArrayInput = 1
    ) -> EstimateArray: ...
    @overload
    def upper_partial_moment(self, x: float, order: ArrayInput) -> EstimateArray: ...
    def upper_partial_moment(self, x: Any, order: Any = 1) -> Any:
        """E[((L − x)⁺)^order]. Order 1 is the stop-loss premium.

        Parameters
        ----------
        x
            An amount, or several.
        order
            The power, or several powers.

        Returns
        -------
        Estimate or EstimateArray
            Infinite from the tail index up.
        """

        def measure(x: float, order: float) -> Estimate:
            name, index = f"upper partial moment of order {order:g}", self._tail_index / order
            return self._if_finite(name, index, lambda: self._excess_moment(x, order))

        return evaluate_measure(measure, (x, _validate_amount), (order, _validate_order))

    def spectral(self, phi: Callable[[FloatArray], Any]) -> Estimate:
        """∫ VaR_u φ(u) du, for a function φ ≥ 0 on arrays that integrates to 1 over (0, 1).

        Parameters
        ----------
        phi
            The risk spectrum: the weight of each level.

        Returns
        -------
        Estimate
            An amount, with its Monte Carlo error.
        """
        spectrum = _tabulate_spectrum(phi)
        far, near = np.interp([1e-12, 1e-9], spectrum.survival, spectrum.density)
        # VaR_u φ(u) grows like (1 − u) to the power of minus this.
        growth = 1 / self._tail_index + math.log(far / near, 1e3) if far > 0 and near > 0 else 0
        index = 1 / (growth + 1e-6) if growth > 0 else math.inf
        return self._if_finite("spectral measure", index, lambda: self._spectral(spectrum))

    def _if_finite(self, name: str, index: float, compute: Callable[[], Estimate]) -> Estimate:
        return estimate_if_finite(
            self._label, name, index, self._tail_index, compute, self._sampled
        )

    def _mean(self) -> Estimate:
        return self._partial_moment(0, 1)

    def _exceedance(self, x: float) -> Estimate:
        return self._partial_moment(x, 0)

    def _excess_moment(self, x: float, order: float) -> Estimate:
        return self._partial_moment(x, order)

    def _expected_shortfall(self, level: float) -> Estimate:
        var = self._value_at_risk(level).value
        excess = self._partial_moment(var, 1)
        low, value, high = (var + x / (1 - level) for x in (excess.low, excess.value, excess.high))
        return Estimate(value, excess.se / (1 - level), low, high)

    @abstractmethod
    def _value_at_risk(self, level: float) -> Estimate: ...

    @abstractmethod
    def _quantiles(self, levels: FloatArray) -> FloatArray:
        """VaR at many levels, without errors or warnings."""

    @abstractmethod
    def _partial_moment(self, x: float, order: float) -> Estimate:
        """E[((L − x)⁺)^order], and P(L > x) for order 0. It is known to be finite."""

    def _bound_exceedance(self, x: float, limit: float) -> Estimate:
        """Return P(L > x) with an interval to compare with `limit`, however small it is."""
        return self._exceedance(x)

    @abstractmethod
    def _std(self) -> Estimate: ...

    @abstractmethod
    def _spectral(self, spectrum: Spectrum) -> Estimate: ...


def compute_exceedance_curves(
    losses: list[LossDistribution], level: float
) -> tuple[FloatArray, FloatArray]:
    """Return 160 descending exceedance probabilities, and the amounts, (losses, 160).

    They end at (1 − level)/10, or higher if too few years were simulated for that.
    """
    min_probability = 10 / getattr(losses[0], "_years", 1e11)
    lowest = min(max((1 - level) / 10, min_probability), 1 - level, 0.5)
    probabilities = np.geomspace(0.95, lowest, 160)
    return probabilities, np.array([loss._quantiles(1 - probabilities) for loss in losses])


def estimate_if_finite(
    label: Label,
    name: str,
    index: float,
    tail_index: float,
    compute: Callable[[], Estimate],
    sampled: bool,
) -> Estimate:
    """Return `compute()`, the mean of a quantity whose tail index is `index`, if it is finite.

    A sample mean and its standard error are finite even if the true ones are not, so the model's
    tail index decides.
    """
    reason = "φ is so steep" if math.isinf(tail_index) else describe_infinite_moment(tail_index)
    if index <= 1:
        label.warn("infinite-moment", f"the {name} is infinite, as {reason}")
        return Estimate(math.inf)
    if isinstance(tail_index, TailIndex):
        emit_warnings(tail_index.list_diagnostics(index))
    estimate = compute()
    if not math.isfinite(estimate.value):
        label.warn("overflow", f"the {name} is beyond the range of floating-point numbers")
        return Estimate(math.inf)
    if sampled and index <= 2:
        text = f"the {name} has no standard error, and may be far off, as {reason}"
        label.warn("no-standard-error", text)
        return Estimate(estimate.value)
    if sampled and not math.isfinite(estimate.se):
        label.warn("no-standard-error", f"the error of the {name} could not be computed")
    return replace(estimate, low=0) if estimate.low < 0 else estimate


def _tabulate_spectrum(phi: Callable[[FloatArray], Any]) -> Spectrum:
    edges = np.union1d(np.geomspace(1e-15, 1, 2**18), np.linspace(0, 1, 2**16))
    middle = (edges[1:] + edges[:-1]) / 2
    density = np.broadcast_to(np.asarray(phi(1 - middle), dtype=float), middle.shape)
    if not (np.isfinite(density) & (density >= 0)).all():
        raise InputError("phi must be finite and not negative on (0, 1)")
    integral = np.cumsum(density * np.diff(edges))
    if abs(integral[-1] - 1) > 1e-3:
        raise InputError(f"phi must integrate to 1 over (0, 1), not to {integral[-1]:.6g}")
    density = np.concatenate([density[:1], density]) / integral[-1]
    return Spectrum(edges, density, np.concatenate([[0], integral / integral[-1]]))
