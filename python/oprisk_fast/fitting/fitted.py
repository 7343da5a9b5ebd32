"""The result of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _html
from .._checks import FloatArray
from .._errors import Diagnostic
from ..distributions.sample import Sample


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit:
    """A distribution estimated from data.

    Attributes
    ----------
    family : str
        The family's name in a model file.
    distribution : Frequency or Severity
        The fitted distribution of the recorded losses, so from the threshold up.
    parameters, se : dict
        The estimates and their standard errors. A parameter that was given has the error 0, and
        NaN means that no valid error exists.
    loglik : float
        The log-likelihood of `data`. With an empirical body, that of the tail alone.
    method : str
        The estimator.
    data : ndarray
        The losses used, in ascending order, or the counts. A censored loss stands at its limit.
    threshold : float or None
        The collection threshold; the lowest, where each loss has its own.
    left_out : int
        The number of losses below their threshold.
    censored : int
        The number of losses in `data` that mean "at least this".
    ground_up : Severity or None
        The distribution of all losses, recorded or not. None where the model says nothing below
        the threshold, as with a GPD, a Pareto or an empirical body.
    warnings : tuple of str
        Diagnostics of the fit.
    """

    family: str
    distribution: Any
    parameters: dict[str, float]
    se: dict[str, float]
    loglik: float
    data: FloatArray
    method: str = "mle"
    threshold: float | None = None
    left_out: int = 0
    censored: int = 0
    ground_up: Any = None
    warnings: tuple[Diagnostic, ...] = ()
    # How many parameters were estimated; NaN where likelihoods cannot be compared.
    _free: float
    _at_boundary: bool = False
    # The fits of a splice's parts; an empirical body has none.
    _body: Fit | None = None
    _tail: Fit | None = None
    _is_auto_splice: bool = False  # the splice point was chosen from the losses
    # For a pooled fit, a batch at the draws that it shares with the other cells of its pool.
    _draws: Any = None
    _sample: Sample | None = None
    # Batches at `OptimizationResult.perturb`, one for each independent factor of the likelihood.
    _perturbed: tuple[Any, ...] | None = None
    # The losses that were left out, if one threshold holds for all.
    _omitted: FloatArray = field(default_factory=lambda: np.empty(0))
    # For counts, the years that each covers.
    _lengths: FloatArray | None = None
    # Repeats this fit on other data, starting near the given parameters.
    _refit: Callable[[FloatArray | Sample, Any], Fit] = field(default=None)  # type: ignore[assignment]

    @property
    def n(self) -> int:
        """The number of losses or counts used."""
        return self.data.size

    @property
    def aic(self) -> float:
        """2·(estimated parameters) − 2·loglik. Lower is better. NaN with an empirical body."""
        return 2 * self._free - 2 * self.loglik

    @property
    def bic(self) -> float:
        """ln(n)·(estimated parameters) − 2·loglik. Lower is better."""
        return math.log(self.n) * self._free - 2 * self.loglik

    @property
    def mass_below_threshold(self) -> float:
        """The share of all losses that the fit puts below the threshold, unrecorded."""
        if self.ground_up is None or not self.threshold:
            return 0.0
        return self.ground_up.cdf(self.threshold)

    def _format_caption(self) -> str:
        above = f" from {self.threshold:g} up" if self.threshold else ""
        notes = [f"{self.left_out:,} left out"] * bool(self.left_out)
        notes += [f"{self.censored:,} censored"] * bool(self.censored)
        if self._sample and self._sample.highest_threshold > self._sample.low:
            notes.append(f"thresholds up to {self._sample.highest_threshold:g}")
        aside = f" ({', '.join(notes)})" if notes else ""
        return (
            f"{self.family} by {self.method}, n = {self.n:,}{above}{aside}, "
            f"log-likelihood {self.loglik:,.3f}"
        )

    def __repr__(self) -> str:
        lines = [*_format_estimates(self), *(f"warning: {warning}" for warning in self.warnings)]
        return "\n  ".join([f"Fit: {self._format_caption()}", *lines])

    def _repr_html_(self) -> str:
        rows = [(name, value, self.se[name] or "given") for name, value in self.parameters.items()]
        header = ["Parameter", "Estimate", "Standard error"]
        return _html.render_table(self._format_caption(), header, rows, notes=self.warnings)


def _format_estimates(fit: Fit) -> list[str]:
    """Each parameter as "name = value ± error"."""
    return [
        f"{name} = {_html.format_number(value)}"
        + (f" ± {_html.format_number(fit.se[name], 3)}" if fit.se[name] > 0 else "")
        for name, value in fit.parameters.items()
    ]


def format_condition(fit: Fit) -> str:
    """The suffix for a figure of `fit.distribution`, if that is conditional on a threshold."""
    return (
        f" given a loss of at least {_html.format_number(fit.threshold)}" if fit.threshold else ""
    )


def get_sample(fit: Fit) -> Sample:
    """The losses of a severity's fit, with their thresholds and limits."""
    return fit._sample or Sample(fit.data)


def get_splice_fits(fit: Fit) -> tuple[Fit | None, Fit | None]:
    """The fits of a splice's body and tail."""
    return fit._body, fit._tail
