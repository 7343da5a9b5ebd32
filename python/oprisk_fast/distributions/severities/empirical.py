"""Observed losses as a severity."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_vector
from ..._errors import InputError, Unsupported
from ..family import Description
from ..sample import Sample
from ..sampler_spec import SamplerSpec
from ..severity import Severity

# A level such as 0.07 of 100 losses means a step exactly, although the product rounds to more.
_ROUNDING = 1e-13


class Empirical(Severity):
    """Each observed loss is equally likely, and no other amount occurs.

    It has atoms only, so `pdf` is 0 everywhere.

    Parameters
    ----------
    losses : array_like
        One or more amounts, each 0 or more. They are kept in ascending order.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "empirical"
    _supports: ClassVar = {"losses": None}
    losses: FloatArray
    # The number of losses observed, where `losses` repeats them to weight them.
    _observed = 0

    def __init__(self, losses: ArrayLike, *, max_loss: float | None = None) -> None:
        ordered = np.sort(validate_vector("losses", losses, at_least=0))
        if not ordered.size:
            raise InputError("an Empirical severity needs at least one loss")
        ordered.flags.writeable = False
        super().__init__(ordered, max_loss=max_loss)

    def __repr__(self) -> str:
        cap = "" if self.max_loss is None else f", max_loss={self.max_loss!r}"
        span = f"from {self.losses[0]:g} to {self.losses[-1]:g}"
        return f"Empirical(<{self._observed or self.losses.size:,} losses {span}>{cap})"

    def _describe(self) -> Description:
        summary = {"count": self._observed or self.losses.size}
        ends = {"smallest": float(self.losses[0]), "largest": float(self.losses[-1])}
        cap = {} if self.max_loss is None else {"max_loss": self.max_loss}
        return Description(self.family, summary | ends | cap)

    def _count_up_to(self, x: Any) -> Any:
        return np.searchsorted(self.losses, x, side="right")

    def _logpdf(self, x: Any) -> Any:
        return np.full(np.shape(x), -np.inf)

    def _cdf(self, x: Any) -> Any:
        return self._count_up_to(x) / self.losses.size

    def _sf(self, x: Any) -> Any:
        return (self.losses.size - self._count_up_to(x)) / self.losses.size

    def _logsf(self, x: Any) -> Any:
        return np.log(self._sf(x))

    def _ppf(self, p: Any) -> Any:
        rank = np.ceil((p - _ROUNDING) * self.losses.size).astype(np.intp)
        return self.losses.take(rank - 1, mode="clip")

    def _isf(self, s: Any) -> Any:
        return self._ppf(1 - s)

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        sums = np.concatenate([[0.0], np.cumsum(self.losses**k)])
        return (sums[self._count_up_to(high)] - sums[self._count_up_to(low)]) / self.losses.size

    @cached_property
    def _descending(self) -> FloatArray:
        return self.losses[::-1].copy()

    def _build_range_spec(self, low: float, high: float) -> SamplerSpec:
        if low == 0 and high >= self.losses[-1]:
            return SamplerSpec("empirical", data=self._descending)
        retained = self._descending[(self._descending >= low) & (self._descending <= high)]
        return SamplerSpec("empirical", data=retained)


def fit_product_limit(sample: Sample) -> Empirical:
    """The exact losses, weighted to allow for the thresholds and the censored ones.

    The samplers draw equally likely amounts, so each is repeated in proportion to its weight.
    """
    if not sample.non_iid_reason:
        return Empirical(sample.losses)
    survival = sample.estimate_sf()
    if survival[:-1].min(initial=1) == 0:
        gap = sample.losses[survival.argmin()]
        raise Unsupported(
            f"no loss above {gap:,.12g} has a threshold below that amount, so an empirical "
            "distribution cannot tell what share lies above it",
            "fit a family, or raise the lowest thresholds",
        )
    weights = -np.diff(survival, prepend=1)[~sample.censored]
    weights /= weights.sum()
    size = min(16 / weights.min(), max(2**20, 2 * weights.size))
    repeats = np.diff(np.round(size * weights.cumsum()), prepend=0).astype(np.intp)
    weighted = Empirical(np.repeat(sample.exact.losses, np.maximum(repeats, 1)))
    vars(weighted).update(_observed=weights.size)
    return weighted
