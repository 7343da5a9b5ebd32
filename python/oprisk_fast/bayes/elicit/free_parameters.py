"""A family's free parameters, for the priors that are built from many fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks import FloatArray, validate_choice, validate_float
from ..._errors import InputError, warn
from ...distributions import SEVERITIES, Severity, Truncated
from ...distributions.parametric import Parametric


class FreeParameters:
    """The parameters of a severity family that neither `fixed` nor the threshold determines.

    Free coordinates have a row for each parameter: its logarithm if it is positive, else its value.
    """

    def __init__(self, family: Any, threshold: float | None, fixed: Mapping[str, float] | None):
        if isinstance(family, str):
            family = SEVERITIES[validate_choice("family", family, SEVERITIES)]
        if not (isinstance(family, type) and issubclass(family, Parametric)) or not all(
            family._supports.values()
        ):
            raise InputError(f"family must be a parametric severity like Lognormal, not {family!r}")
        self.family: type[Parametric] = family
        threshold = 0.0 if threshold is None else threshold
        self.threshold = validate_float("threshold", threshold, at_least=0)
        supports = {name: support for name, support in family._supports.items() if support}
        anchor = (
            {family._threshold_parameter: self.threshold} if family._threshold_parameter else {}
        )
        self.known: dict[str, float] = family._fixed_parameters | anchor
        self.fixed = dict(fixed or {})
        for name, value in self.fixed.items():
            support = supports[validate_choice("parameter", name, supports)]
            self.known[name] = support.check(name, value)
        if family._threshold_parameter and not (
            self.known[family._threshold_parameter] or family._gives_zero
        ):
            raise InputError(
                f"a {family.__name__} needs a threshold above 0, which is its "
                f"{family._threshold_parameter}"
            )
        self.names = [name for name in supports if name not in self.known]
        if not self.names:
            raise InputError(f"fixed covers every {family.family} parameter, so none has a prior")
        self.positive = [supports[n].positive for n in self.names]

    def from_free(self, free: FloatArray) -> dict[str, FloatArray]:
        rows = zip(self.names, self.positive, free, strict=True)
        return {name: np.exp(row) if positive else row for name, positive, row in rows}

    def to_free(self, values: Mapping[str, Any]) -> FloatArray:
        rows = zip(self.names, self.positive, strict=True)
        return np.array([np.log(values[n]) if positive else values[n] for n, positive in rows])

    def build_batch(self, free: FloatArray) -> Severity:
        """The recorded losses' distribution at each column."""
        severity = self.family._make_batch(**self.known, **self.from_free(free))
        low = self.threshold
        return Truncated._make_batch(severity=severity, low=low) if low else severity

    def draw_starts(self, losses: FloatArray, generator: np.random.Generator) -> FloatArray:
        """Scattered points from which to search for a fit to losses of about this size."""
        size = np.log(losses.min())
        free = generator.normal(0, 1, (len(self.names), 64))
        for row, name, positive in zip(free, self.names, self.positive, strict=True):
            if name == self.family._scale:
                row[:] = size - 2 + 2 * row
            elif not positive:
                row[:] = np.abs(row)
        return free

    def report_failed_fits(self, share: float, subject: str, hint: str) -> None:
        """Raise if over 50% of the fits failed, and warn if over 2% did."""
        message = f"{share:.0%} of the {subject} have no best {self.family.family} fit"
        if share > 0.5:
            raise InputError(f"{message}: choose another family, or {hint}")
        if share > 0.02:
            warn("failed-refits", f"{message}, and are left out, so the prior is too narrow")
