"""A simulated loss, with a warning wherever a figure or its error bar cannot be trusted."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..._errors import Diagnostic, emit_warnings
from ..results.estimate import Estimate
from ..results.measures import Label, Spectrum
from .estimators import FEW_YEARS
from .schedule import STORED_YEARS
from .table_errors import TwinnedEstimators
from .year_tables import ORDINARY

# Ranks carry dependence only as far into the tail as one coupled block reaches.
_FEW_COUPLED_YEARS = 25
_HEAVIEST = max(8, 1 / ORDINARY)  # of the weights of tail sampling, for one cell or for several


def coupling_doubts(together: float, level: float) -> list[Diagnostic]:
    """A warning if coupling `together` years at a time is too few for this level."""
    text = (
        f"the cells are coupled {together:,} years at a time, too few to carry all of "
        f"their dependence to the {100 * level:.10g}% level; the total may be too low, "
        'so use method "tail"'
    )
    return [Diagnostic("coupling", text)] if together * (1 - level) < _FEW_COUPLED_YEARS else []


def check_unseen(label: Label, what: str, unseen: float, moment: Estimate) -> None:
    """Warn if more of a moment lies in losses too rare for this run than its error allows."""
    if unseen > moment.se + 1e-3 * moment.value:
        label.warn(
            "unseen-losses",
            f"the {what} rests on losses too rare for this run to see, so it and its error tend "
            'to be too low; simulate more years, or use method "tail"',
        )


class SimulatedLoss(TwinnedEstimators):
    def __init__(
        self,
        *parts: Any,
        unseen: Callable[[int], float] | None,
        together: float,
        sample: Callable[[], FloatArray] | None,
        failing: float = 0.0,
        **kept: Any,
    ) -> None:
        """`unseen(k)` is the part of E[L^k] that the run is too short to see. A copula couples
        `together` years at a time. `sample` simulates ordinary years in place of weighted ones.
        `failing` is the chance that a policy pays nothing, for the policy where it is highest."""
        super().__init__(*parts, **kept)
        self._unseen, self._together, self._sample = unseen, together, sample
        self._failing = failing

    @property
    def losses(self) -> FloatArray:
        if self._sample is None or self._years > STORED_YEARS:
            return self._totals
        return self._sample()

    def _check_count(self, years: float, where: str, what: str = "it") -> bool:
        """Whether there are enough years. It warns if there are not."""
        if years >= FEW_YEARS - 1e-6:
            return True
        worth = "the equivalent of " if self._weighted and years != self._years else ""
        self._label.warn(
            "few-years",
            f"only {worth}{years + 1e-6:.0f} simulated years {where}, too few to "
            f"trust {what} or its error; simulate more years",
        )
        return False

    def _check_reach(self, what: str, moment: Estimate, order: int = 1) -> None:
        # With a lower tail index, `estimate_if_finite` gives no error.
        if self._unseen is not None and self._tail_index > 2 * order:
            check_unseen(self._label, what, self._unseen(order), moment)

    def _value_at_risk(self, level: float) -> Estimate:
        estimate, beyond = self._quantile(level)
        name = f"the {100 * level:.10g}% VaR"
        if self._check_count(beyond, f"lie beyond {name}") and estimate.high > 0:
            self._check_count(self._years * level, f"lie below {name}")
        # Tail sampling favours large losses, but not the years in which cover fails.
        if self._weighted and self._failing > 1 - level:
            self._check_count(self._years * self._failing, "have an insurer's default", name)
        emit_warnings(coupling_doubts(self._together, level))
        if math.isinf(estimate.value):
            self._label.warn("overflow", "the VaR is beyond the range of floating-point numbers")
        return estimate

    def _expected_shortfall(self, level: float) -> Estimate:
        estimate, tail = super()._expected_shortfall(level), self._years * (1 - level)
        with_loss = math.inf if self._weighted else self._largest(tail)[1][-1:].sum()
        if 2 < self._tail_index <= 3 and not self._weighted:
            self._label.warn(
                "unseen-losses",
                f"with a tail index of {self._tail_index:.3g}, plain simulation "
                "tends to understate the ES and its error",
            )
        elif with_loss < FEW_YEARS <= tail:
            self._check_count(with_loss, "have a loss", "the ES")
        elif tail >= FEW_YEARS - 1e-6:
            excess = Estimate(estimate.value * (1 - level), estimate.se * (1 - level))
            self._check_reach("ES", excess)
        return estimate

    def _mean(self) -> Estimate:
        estimate = super()._mean()
        if self._check_count(self._years, "were run", "the mean"):
            self._check_reach("mean", estimate)
        return estimate

    def _exceedance(self, x: float) -> Estimate:
        # Batches give no sound interval for a handful of years, and one of no width for none.
        if self._batched:
            self._check_count(self._years_above(x), f"exceed {x:,.12g}", "that chance")
        chance = super()._exceedance(x)
        if 0 < chance.value < 0.5:
            emit_warnings(coupling_doubts(self._together, 1 - float(f"{chance.value:.1g}")))
        return chance

    def _bound_exceedance(self, x: float, limit: float) -> Estimate:
        emit_warnings(coupling_doubts(self._together, 1 - limit))
        chance = super()._exceedance(x)
        if not self._batched or (seen := self._years_above(x)) >= FEW_YEARS:
            return chance
        # Poisson's interval for so few years, and room for heavy ones that the run has missed.
        low, high = special.gammaincinv([seen or 1, seen + 1], [0.025, 0.975])
        each = chance.value / seen if seen else 1 / self._years
        missed = 3 * _HEAVIEST / self._years * self._weighted
        low, high = min(chance.low, low * each), max(chance.high, high * each + missed)
        return Estimate(chance.value, chance.se, low, min(high, 1))

    def _excess_moment(self, x: float, order: float) -> Estimate:
        estimate, what = super()._excess_moment(x, order), "upper partial moment"
        enough = self._check_count(self._years_above(x), f"exceed {x:,.12g}", f"the {what}")
        if enough and order in (1, 2, 3, 4):
            self._check_reach(what, estimate, int(order))
        return estimate

    def _std(self) -> Estimate:
        std = super()._std()
        if self._check_count(self._years, "were run", "the standard deviation"):
            variance = Estimate(std.value * std.value, 2 * std.value * std.se)
            self._check_reach("standard deviation", variance, 2)
        return std

    def _spectral(self, spectrum: Spectrum) -> Estimate:
        found = super()._spectral(spectrum)
        if (steepest := spectrum.density[np.searchsorted(spectrum.survival, 1 / self._years)]) > 0:
            self._check_reach(
                "spectral measure", Estimate(found.value / steepest, found.se / steepest)
            )
        return found
