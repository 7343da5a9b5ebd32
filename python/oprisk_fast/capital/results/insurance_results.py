"""The results of shared policies, and of programmes priced on common simulated years."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ... import _checks, _html
from ..._errors import Diagnostic
from ..model.insurance import Policy
from .estimate import Estimate
from .measures import Label, LossDistribution


class PolicyLabel(Label):
    """Its `detail` is the policy's name."""

    def __str__(self) -> str:
        return f"policy {self.detail!r}"


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyResult:
    """The annual figures of one shared policy.

    Attributes
    ----------
    policy : Policy
    cells : tuple of str
        The names of the cells that it covers.
    recovery : LossDistribution
        What it pays in a year, before any reinstatement premium.
    expected_recovery, expected_reinstatement_premium : Estimate
        What it pays, and what restoring its limit costs, in a mean year.
    attach_probability : Estimate
        The probability that annual claims exceed the annual deductible, even if they go unpaid.
    exhaust_probability : Estimate
        The probability that they use up the annual limit; 0 if there is none.
    """

    policy: Policy
    cells: tuple[str, ...]
    recovery: LossDistribution
    expected_recovery: Estimate
    expected_reinstatement_premium: Estimate
    attach_probability: Estimate
    exhaust_probability: Estimate
    _relief_cap: float = field(repr=False)
    _relief: Callable[[float, float], Estimate] = field(repr=False)  # of a level and a cap

    def relief(self, level: float = 0.999, *, capped: bool = True) -> Estimate:
        """How much the capital would rise if this policy alone were cancelled.

        Several policies' reliefs need not add up to the relief of all together.

        Parameters
        ----------
        level
            That of the VaR.
        capped
            If false, the rise of the total's net VaR, which the cap on relief does not limit.

        Returns
        -------
        Estimate
        """
        return self._relief(_checks.validate_level(level), self._relief_cap if capped else 1.0)


_FIGURES = ("expected_recovery", "net_var", "capital", "relief_before_cap", "relief")


class _Paired(Protocol):
    """An estimate on common random numbers, whose differences have their own errors."""

    def less(self, other: Any) -> Estimate: ...


@dataclass(frozen=True, kw_only=True)
class PricedProgramme:
    """What one list of policies costs, and what it does.

    Attributes
    ----------
    name, policies
        As given.
    premium
        The sum of the policies' premiums; None if one of them states none.
    expected_recovery
        What these policies pay in a mean year.
    net_var, capital
        Those of the total, with these policies and the cells' own insurance.
    relief_before_cap, relief
        By how much these policies lower the net VaR, and the capital.
    efficient
        Whether it lowers the capital, and no other does so by more for the same premium, or by as
        much for less.
    """

    name: str
    policies: tuple[Policy, ...] = field(repr=False)
    premium: float | None
    expected_recovery: Estimate
    net_var: Estimate
    capital: Estimate
    relief_before_cap: Estimate
    relief: Estimate
    efficient: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Programmes(Mapping[str, PricedProgramme]):
    """What `price_programmes` returns: a `PricedProgramme` for each name, in the order given.

    Attributes
    ----------
    gross_var, net_var, capital
        Those of the total with no shared policy, from the same years.
    level, relief_cap, years
        As given, and the years simulated.
    warnings
        What to know about the model and the figures.
    """

    gross_var: Estimate
    net_var: Estimate
    capital: Estimate
    level: float
    relief_cap: float
    years: int
    warnings: tuple[Diagnostic, ...]
    _priced: Mapping[str, PricedProgramme]
    _capitals: Mapping[str, _Paired]

    def __getitem__(self, name: str) -> PricedProgramme:
        return self._priced[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priced)

    def __len__(self) -> int:
        return len(self._priced)

    @property
    def efficient(self) -> list[PricedProgramme]:
        """The efficient programmes, the cheapest first."""
        return sorted((p for p in self.values() if p.efficient), key=lambda p: p.premium or 0)

    def difference(self, name: str, other: str) -> Estimate:
        """The capital with programme `name`, less that with `other`.

        Both come from the same years, so the error is far below that of either.

        Parameters
        ----------
        name, other
            The names of two programmes.

        Returns
        -------
        Estimate
        """
        first, second = (
            self._capitals[_checks.validate_choice("a name", x, self)] for x in (name, other)
        )
        return first.less(second)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each programme, and a column `…_se` after each estimate."""
        import pandas

        columns: dict[str, Any] = {"premium": np.array([p.premium for p in self.values()], float)}
        for figure in _FIGURES:
            columns[figure] = [getattr(p, figure).value for p in self.values()]
            columns[f"{figure}_se"] = [getattr(p, figure).se for p in self.values()]
        columns["efficient"] = [p.efficient for p in self.values()]
        return pandas.DataFrame(columns, pandas.Index(list(self), name="programme"))

    def __repr__(self) -> str:
        count = f"{len(self):,} programme{'s' * (len(self) > 1)}"
        return f"<{count} priced on {self.years:,} years, {len(self.efficient):,} efficient>"

    def _repr_html_(self) -> str:
        header = ["", "Premium", "Mean paid", "Net VaR", "Capital", "Before the cap", "Relief"]
        shown = self.efficient or [*self.values()][:60]
        rows = [[p.name, p.premium, *(getattr(p, x) for x in _FIGURES)] for p in shown]
        which = "The efficient" if self.efficient else "The first"
        caption = f"{which} {len(shown):,} of {len(self):,} programmes, at {100 * self.level:.10g}%"
        return _html.render_table(caption, header, rows, self.warnings)
