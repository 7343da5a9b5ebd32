"""A cell's sources other than its internal losses: external losses and scenarios."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_float
from ..._errors import InputError
from ...distributions.sample import validate_sample

# "Within a factor f" is read as a 90% interval.
_Z_90 = 1.645


@dataclass(frozen=True, init=False, eq=False, repr=False)
class External:
    """Losses of other firms.

    Parameters
    ----------
    losses
        The amounts, in the source's own unit.
    threshold
        The amount from which the source records losses, in the same unit; or one for each loss.
        Default: the cell's threshold.
    censored_at
        A loss of this amount or more means "at least this amount"; or one for each loss.
    weight
        From 0 to 1: the power to which the likelihood is raised, so that each external loss
        counts as `weight` internal ones.
    scale
        Multiplies the amounts and their threshold, for a difference in size or currency.
    exposure
        How many years of a firm like yours the source covers. With it the number of losses
        informs the rate; without it the source informs the severity only.
    """

    losses: FloatArray
    threshold: float | None
    weight: float
    scale: float
    exposure: float | None
    # One for each loss, or None. `threshold` is then the lowest.
    thresholds: FloatArray | None
    censored_at: FloatArray | None

    def __init__(
        self,
        losses: ArrayLike,
        *,
        threshold: ArrayLike | None = None,
        censored_at: ArrayLike | None = None,
        weight: float = 1.0,
        scale: float = 1.0,
        exposure: float | None = None,
    ) -> None:
        sample = validate_sample(losses, threshold, censored_at, "external ")
        sample.losses.flags.writeable = False
        if exposure is not None:
            exposure = validate_float("the external exposure", exposure, above=0)
        vars(self).update(
            losses=sample.losses,
            threshold=None if threshold is None else sample.low,
            weight=validate_float("the external weight", weight, at_least=0, at_most=1),
            scale=validate_float("the external scale", scale, above=0),
            exposure=exposure,
            thresholds=sample.thresholds,
            censored_at=sample.limits,
        )

    def _get_options(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("threshold", "weight", "scale", "exposure")}

    def __repr__(self) -> str:
        options = ", ".join(f"{k}={v}" for k, v in self._get_options().items())
        return f"External({len(self.losses):,} losses, {options})"


@dataclass(frozen=True)
class Scenario:
    """An expert's statement: a loss of at least `loss` happens once in `once_in_years` years.

    It adds the likelihood term ln(1/T) ~ N(ln(rate · S(loss)), (ln(error_factor) / 1.645)²): the
    expert is 90% sure that the true interval lies within `error_factor` of T either way.

    Parameters
    ----------
    loss
        The amount of one loss, not of a year's total.
    once_in_years
        T, the mean time between such losses.
    error_factor
        Above 1.
    """

    loss: float
    once_in_years: float
    error_factor: float = 3.0

    def __post_init__(self) -> None:
        for name, low in (("loss", 0), ("once_in_years", 0), ("error_factor", 1)):
            vars(self)[name] = validate_float(f"a scenario's {name}", vars(self)[name], above=low)

    @property
    def _spread(self) -> float:
        return math.log(self.error_factor) / _Z_90

    def __str__(self) -> str:
        return f"at least {self.loss:,.10g} once in {self.once_in_years:,.6g} years"


def validate_items(name: str, values: Any, kind: type) -> tuple[Any, ...]:
    """None, one `kind` or several, as a tuple."""
    if values is None:
        return ()
    items = tuple(values) if isinstance(values, Iterable) else (values,)
    for item in items:
        if not isinstance(item, kind):
            raise InputError(
                f"{name} takes bayes.{kind.__name__} objects, not {type(item).__name__}"
            )
    return items


def check_scenarios(scenarios: Scenario | Iterable[Scenario] | None) -> tuple[Scenario, ...]:
    """Return the scenarios as a tuple; raise if a larger loss has a shorter return period."""
    items = validate_items("scenarios", scenarios, Scenario)
    for small, large in itertools.permutations(items, 2):
        if small.loss < large.loss and large.once_in_years < small.once_in_years:
            raise InputError(
                f'the scenarios "{large}" and "{small}" contradict each other: every loss of at '
                f"least {large.loss:,.10g} is also one of at least {small.loss:,.10g}. Give the "
                f"larger loss a once_in_years above {small.once_in_years:,.6g}, or the smaller "
                f"one a once_in_years below {large.once_in_years:,.6g}"
            )
    return items
