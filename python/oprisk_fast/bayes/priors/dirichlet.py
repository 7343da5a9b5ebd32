"""A nonparametric severity: a base distribution, updated towards the observed losses."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._checks import validate_level, validate_vector
from ...distributions import Empirical, Severity, as_severity
from ...distributions.family import POSITIVE, to_scalar
from ...distributions.severities.composite import Blend


class DirichletProcess(Blend):
    """The posterior mean of a Dirichlet process: F = (αH + nFₙ) / (α + n).

    H is the `base`, α the `concentration`, and Fₙ the empirical distribution of the n `losses`.
    Beyond the largest loss the tail is the base's, with weight α / (α + n). As a severity it
    draws each loss from F independently; `band` shows the uncertainty of F itself.

    Parameters
    ----------
    base : Severity or frozen scipy.stats distribution
        The prior mean, such as `scenario_severity` gives.
    concentration : float
        The weight of `base`, as a number of losses; above 0.
    losses : array_like
        The observed losses, if any.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).
    """

    family = "dirichlet-process"
    _supports: ClassVar = {"base": None, "concentration": POSITIVE, "losses": None}
    base: Severity
    concentration: float
    losses: Empirical | None

    def __init__(
        self,
        base: Any,
        concentration: float,
        losses: ArrayLike | Empirical | None = None,
        *,
        max_loss: float | None = None,
    ) -> None:
        if losses is not None and not isinstance(losses, Empirical):
            amounts = validate_vector("losses", losses, at_least=0)
            losses = Empirical(amounts) if len(amounts) else None
        super().__init__(as_severity(base), concentration, losses, max_loss=max_loss)

    @property
    def _amounts(self) -> Any:
        return np.empty(0) if self.losses is None else self.losses.losses

    @property
    def _total_weight(self) -> float:
        return self.concentration + len(self._amounts)

    @cached_property
    def _children(self) -> list[tuple[Any, Severity]]:
        if self.losses is None:
            return [(1.0, self.base)]
        share = self.concentration / self._total_weight
        return [(share, self.base), (len(self._amounts) / self._total_weight, self.losses)]

    def update(self, losses: ArrayLike) -> DirichletProcess:
        """The posterior after these further losses.

        Parameters
        ----------
        losses
            Amounts of 0 or more.

        Returns
        -------
        DirichletProcess
            A new one, with these losses and the earlier ones.
        """
        amounts = np.concatenate([self._amounts, validate_vector("losses", losses, at_least=0)])
        return DirichletProcess(self.base, self.concentration, amounts, max_loss=self.max_loss)

    def band(self, x: ArrayLike, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper end of the credible interval of P(X ≤ x), at each x by itself.

        That probability is Beta(αH + nFₙ, α(1 − H) + n(1 − Fₙ)); the interval has equal tails.

        Parameters
        ----------
        x
            Amounts.
        level
            The interval's probability.

        Returns
        -------
        low, high : float or ndarray
            In the shape of `x`.
        """
        tail = (1 - validate_level(level)) / 2
        below, above = (self._total_weight * np.asarray(p) for p in (self.cdf(x), self.sf(x)))
        # Where no loss can lie on one side of x, the probability is exactly 0 or 1.
        certain = [below == 0, above == 0]
        low, high = (
            to_scalar(np.select(certain, [0.0, 1.0], scipy.special.betaincinv(below, above, q)))
            for q in (tail, 1 - tail)
        )
        return low, high
