"""A workshop's answers about one scenario, and the distributions that match them exactly."""

__lazy_modules__ = ["scipy.optimize"]

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from scipy.optimize import brentq

from ..._checks import validate_choice, validate_float
from ..._errors import InputError
from ...distributions import (
    GPD,
    SEVERITIES,
    Gamma,
    Lognormal,
    Pareto,
    Poisson,
    Severity,
    Weibull,
)
from ...distributions.severity import apply_cap
from .cell import MAX_RATE

THREE_POINT_FAMILIES = ("pert", "triangular")
_RTOL = 1e-7


def _match_lognormal(median: float, ratio: float, events: float) -> Severity:
    return Lognormal.from_quantiles([median, median * ratio], [0.5, 1 - 1 / events])


def _match_weibull(median: float, ratio: float, events: float) -> Severity:
    shape = math.log(math.log2(events)) / math.log(ratio)
    return Weibull(shape, median / math.log(2) ** (1 / shape))


def _match_pareto(median: float, ratio: float, events: float) -> Severity:
    alpha = math.log(events / 2) / math.log(ratio)
    return Pareto(alpha, median / 2 ** (1 / alpha))


def _build_matcher(
    constructor: Callable[[float, float], Severity], low: float, high: float
) -> Callable[[float, float, float], Severity]:
    """Return a matcher for a (shape, scale) family, which solves for shape in [`low`, `high`]."""

    def match(median: float, ratio: float, events: float) -> Severity:
        def compute_log_error(shape: float) -> float:
            unit_median, severe = constructor(shape, 1).isf([0.5, 1 / events])
            return float(np.log(min(severe / unit_median / ratio, 1e300)))

        shape = brentq(compute_log_error, low, high, xtol=1e-14)
        return constructor(shape, median / constructor(shape, 1).isf(0.5))

    return match


# Arguments: the median, the ratio severe/median, and the severe loss's return period in events.
QUANTILE_FAMILIES = {
    "lognormal": _match_lognormal,
    "weibull": _match_weibull,
    "gamma": _build_matcher(lambda log_shape, scale: Gamma(math.exp(log_shape), scale), -6, 20),
    "pareto": _match_pareto,
    "gpd": _build_matcher(GPD, -20, 20),
}


def _format(value: float) -> str:
    return f"{value:,.10g}"


@dataclass(frozen=True, kw_only=True)
class Answers:
    """One row of a workshop's sheet. Unanswered fields are None.

    "Once in N years" is a rate of 1/N events per year, not an annual probability of 1/N.
    """

    once_in_years: float | None = None
    rate: float | None = None
    typical: float | None = None
    severe: float | None = None
    severe_once_in_events: float | None = None
    severe_once_in_years: float | None = None
    minimum: float | None = None
    most_likely: float | None = None
    maximum: float | None = None
    error_factor: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.specified.items():
            if name == "error_factor":
                validate_float(name, value, at_least=1, at_most=1000)
            elif name in ("minimum", "most_likely"):
                validate_float(name, value, at_least=0)
            else:
                validate_float(name, value, above=0)
        self._check_frequency()
        if self.is_three_point:
            self._check_three_points()
        else:
            self._check_amounts()
            self._check_return_period()

    @property
    def specified(self) -> dict[str, float]:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in values if value is not None}

    @property
    def is_three_point(self) -> bool:
        return self.minimum is not None or self.most_likely is not None

    @property
    def families(self) -> tuple[str, ...]:
        """The severity families that these answers can determine, with the default first."""
        return THREE_POINT_FAMILIES if self.is_three_point else tuple(QUANTILE_FAMILIES)

    @property
    def frequency(self) -> Poisson:
        return Poisson(self._rate)

    @property
    def _rate(self) -> float:
        return self.rate or 1 / self.specified["once_in_years"]

    @property
    def events(self) -> float:
        """The return period of the severe loss, in events: 1 / P(X ≥ severe)."""
        return self.severe_once_in_events or self._rate * self.specified["severe_once_in_years"]

    def _check_frequency(self) -> None:
        if self.rate is None and self.once_in_years is None:
            raise InputError("the frequency is missing: fill in once_in_years or rate")
        validate_float("the number of events a year", self._rate, at_most=MAX_RATE)
        if self.rate and self.once_in_years and abs(self.rate * self.once_in_years - 1) > _RTOL:
            raise InputError(
                f"once in {_format(self.once_in_years)} years is a rate of "
                f"{_format(1 / self.once_in_years)}, not {_format(self.rate)}: keep one of the two"
            )

    def _require(self, *names: str) -> list[float]:
        if missing := [name for name in names if name not in self.specified]:
            raise InputError(
                f"it lacks {' and '.join(missing)}: fill in typical and severe, or else minimum, "
                "most_likely and maximum"
            )
        return [self.specified[name] for name in names]

    def _check_three_points(self) -> None:
        if self.typical is not None or self.severe is not None:
            raise InputError(
                "it has answers of both kinds: keep typical and severe, or else minimum and "
                "most_likely"
            )
        low, mode, high = self._require("minimum", "most_likely", "maximum")
        if mode < low:
            raise InputError(
                f"the most likely loss, {_format(mode)}, is below the minimum: one of "
                f"{_format(low)} or more would work"
            )
        if high < mode or high == low:
            bound = f"above {_format(low)}" if mode == low else f"of {_format(mode)} or more"
            problem = "below the most likely loss" if high < mode else "the minimum too"
            raise InputError(f"the maximum, {_format(high)}, is {problem}: one {bound} would work")

    def _check_amounts(self) -> None:
        typical, severe = self._require("typical", "severe")
        if severe <= typical:
            raise InputError(
                f"the severe loss, {_format(severe)}, is {'below' if severe < typical else 'just'} "
                f"the typical one: a severe loss above {_format(typical)} would work"
            )
        if self.maximum is not None and self.maximum < severe:
            raise InputError(
                f"the maximum, {_format(self.maximum)}, is below the "
                f"{'typical and the ' * (self.maximum < typical)}severe loss: one of "
                f"{_format(severe)} or more would work, or none"
            )

    def _check_return_period(self) -> None:
        events, years = self.severe_once_in_events, self.severe_once_in_years
        if events is None and years is None:
            raise InputError(
                "nothing says how rare the severe loss is: set severe_once_in_events = 20 if it is "
                "the worst of 20 events, or severe_once_in_years = 20 if it is seen once in 20 "
                "years; a column of either name sets it row by row"
            )
        if events and years and abs(self._rate * years / events - 1) > _RTOL:
            raise InputError(
                f"once in {_format(events)} events is once in {_format(events / self._rate)} "
                f"years, not {_format(years)}: keep one of severe_once_in_events and "
                "severe_once_in_years"
            )
        if self.events > 2 * (1 + _RTOL):
            return
        if events:
            raise InputError(
                f"severe_once_in_events is {_format(events)}, but one event in 2 is above the "
                "typical loss already: a number above 2 would work"
            )
        assert years is not None
        raise InputError(
            f"the severe loss cannot come once in {_format(years)} years: the event comes once in "
            f"{1 / self._rate:,.6g}, and so one above the typical loss once in "
            f"{2 / self._rate:,.6g}. A severe_once_in_years above {2 / self._rate:,.6g} would "
            f"work, or an event more often than once in {years / 2:,.6g} years, or "
            "severe_once_in_events"
        )

    def build_severity(self, family: str | None = None) -> Severity:
        """Return the `family` distribution that matches the answers; default lognormal or PERT."""
        families = self.families
        family = validate_choice(
            "family", family or families[0], [*QUANTILE_FAMILIES, *THREE_POINT_FAMILIES]
        )
        if family not in families:
            answered = (
                "minimum, most_likely and maximum" if self.is_three_point else "typical and severe"
            )
            raise InputError(
                f"a {family} is not set by {answered}: choose from {', '.join(families)}"
            )
        if self.is_three_point:
            constructor: Callable[..., Severity] = SEVERITIES[family]
            return constructor(self.minimum, self.most_likely, self.maximum)
        typical, severe = amounts = self._require("typical", "severe")
        try:
            with np.errstate(all="ignore"):
                severity = QUANTILE_FAMILIES[family](typical, severe / typical, self.events)
            if np.allclose(severity.sf(amounts), [0.5, 1 / self.events], rtol=_RTOL, atol=0):
                return apply_cap(severity, self.maximum)
        except ArithmeticError, ValueError:
            pass
        raise InputError(
            f"no {family} has a median of {_format(typical)} and {_format(severe)} once in "
            f"{self.events:,.6g} events: try another family, or a rarer severe loss"
        )
