"""Insurance of one cell, and named policies whose annual terms several cells share."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ..._checks import validate_float, validate_integer
from ..._errors import InputError, Unsupported, add_error_context
from ..._kernels import policy
from .labels import to_tuple, validate_text


@dataclass(frozen=True, kw_only=True, repr=False)
class Insurance:
    """One policy. Amounts are in the unit of the losses.

    For each loss X it covers R = min(max(X − deductible, 0), limit). In a year it pays
    recovery_rate · H · min(max(ΣR − annual_deductible, 0), annual_limit), or nothing if the
    insurer defaults or contests the claim, both of which are drawn once a year.

    Parameters
    ----------
    deductible, limit
        Where the layer starts, and how wide it is.
    annual_deductible, annual_limit
        The same, for the year's sum of covered amounts.
    default_probability
        The probability that the insurer is insolvent.
    recovery_probability
        The probability that a solvent insurer pays.
    recovery_rate
        The share of a claim that is paid.
    remaining_days
        The policy's remaining term. The haircut H is 0 up to 90 days, else min(days, 365)/365.

    Examples
    --------
    A layer of 1,500 over 500, from an insurer that fails once in a hundred years:

    >>> import oprisk_fast as op
    >>> op.Insurance(deductible=500, limit=1500, default_probability=0.01)
    Insurance(deductible=500, limit=1500, default_probability=0.01)
    """

    deductible: float = 0.0
    limit: float = math.inf
    annual_deductible: float = 0.0
    annual_limit: float = math.inf
    default_probability: float = 0.0
    recovery_probability: float = 1.0
    recovery_rate: float = 1.0
    remaining_days: float = 365.0

    def __post_init__(self) -> None:
        for name, rule in policy.TERMS.items():
            object.__setattr__(self, name, validate_float(name, getattr(self, name), **rule))

    def __repr__(self) -> str:
        terms = (f"{name}={value:.12g}" for name, value in get_specified_terms(self).items())
        return f"Insurance({', '.join(terms)})"

    @property
    def _pay_probability(self) -> float:
        return policy.compile_terms(vars(self))["pay_probability"]

    @property
    def _share(self) -> float:
        """The recovery rate times the haircut."""
        return policy.compile_terms(vars(self))["share"]

    @property
    def _unbounded(self) -> bool:
        """Whether the annual recovery has no upper bound."""
        unlimited = math.isinf(self.limit) and math.isinf(self.annual_limit)
        return unlimited and self._pay_probability * self._share > 0

    @property
    def _annual_limit(self) -> float:
        return self.annual_limit

    @property
    def _relief_bands(self) -> list[tuple[float, float, float]]:
        """(low, high, slope) bands of the annual claims; the net loss falls by slope per unit."""
        return [(self.annual_deductible, self.annual_deductible + self._annual_limit, self._share)]

    @property
    def _loss_interval(self) -> tuple[float, float]:
        """The (start, end) of the covered part of a single loss."""
        return self.deductible, self.deductible + self.limit


def get_specified_terms(insurance: Insurance) -> dict[str, Any]:
    """Return the terms that differ from their defaults."""
    values = {term: getattr(insurance, term.name) for term in fields(insurance)}
    return {term.name: value for term, value in values.items() if value != term.default}


def require_terms(
    policies: Sequence[Insurance], supported: Collection[str], engine: str, cell: str
) -> None:
    """Refuse any non-default term that is not among those `supported` by `engine`."""
    for number, insurance in enumerate(policies, 1):
        for term in (term for term in get_specified_terms(insurance) if term not in supported):
            title = getattr(insurance, "name", number)
            reason = f"{engine} cannot model the {term} of policy {title!r} in cell {cell!r}"
            raise Unsupported(reason, "simulate it instead" * (term in policy.TERMS), cell)


def check_layers(policies: Sequence[Insurance]) -> None:
    """Refuse layers that overlap, since each sees the gross loss and both would pay for it."""
    if (pair := policy.find_overlapping_layers(map(vars, policies))) is not None:
        lower, upper = (policies[index] for index in pair)
        top = lower.deductible + lower.limit
        end = f"to {top:,.12g}" if math.isfinite(top) else "up, with no limit"
        raise InputError(
            f"insurance layers overlap: policy {pair[0] + 1} covers losses from "
            f"{lower.deductible:,.12g} {end}, and policy {pair[1] + 1} starts at "
            f"{upper.deductible:,.12g}"
        )


@dataclass(frozen=True, repr=False)
class Policy(Insurance):
    """A policy over one cell or several, for the `policies` of `simulate`.

    It takes every term of `Insurance`. The annual terms apply to the sum of all its cells' claims,
    and what it pays goes back to the cells in proportion to their claims.

    Parameters
    ----------
    name
        Names the policy in results.
    cells, where
        The names of its cells, or the labels that they have. With neither it covers every cell.
    franchise
        If true, a loss X above the deductible claims min(X, limit), and any other claims nothing.
    reinstatements
        How often the limit is restored in a year, so that the annual limit is
        (1 + reinstatements) · limit. It may be infinite.
    reinstatement_premium
        The share of `premium` that restoring one whole limit costs. It is charged in proportion to
        the cover used, and counts in the net loss.
    premium
        The yearly price of this policy, for its own `share`. It is no part of the net loss.
    share
        This insurer's part of the layer, whose limits are stated for the whole.
    insurer
        Policies with the same insurer default in the same years.

    Examples
    --------
    >>> op.Policy("crime", cells=["fraud", "theft"], deductible=5, limit=50, reinstatements=1)
    Policy('crime', deductible=5, limit=50, cells=('fraud', 'theft'), reinstatements=1)
    """

    name: str
    cells: Sequence[str] | None = field(default=None, kw_only=True)
    where: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)
    franchise: bool = field(default=False, kw_only=True)
    reinstatements: float | None = field(default=None, kw_only=True)
    reinstatement_premium: float = field(default=0.0, kw_only=True)
    premium: float | None = field(default=None, kw_only=True)
    share: float = field(default=1.0, kw_only=True)
    insurer: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        validate_text("a policy's name", self.name)
        with add_error_context(f"policy {self.name!r}"):
            super().__post_init__()
            if not isinstance(self.franchise, bool):
                raise InputError(f"franchise must be true or false, not {self.franchise!r:.60}")
            if not isinstance(self.where, Mapping | None):
                raise InputError(f"where must map labels to values, not {self.where!r:.60}")
            rate, premium = self.reinstatement_premium, self.premium
            vars(self).update(
                cells=None if self.cells is None else _validate_cell_names(self.cells),
                where=None if self.where is None else dict(self.where),
                reinstatements=self._validate_reinstatements(),
                reinstatement_premium=validate_float("reinstatement_premium", rate, at_least=0),
                premium=None if premium is None else validate_float("premium", premium, at_least=0),
                share=validate_float("share", self.share, above=0, at_most=1),
                insurer=None if self.insurer is None else validate_text("insurer", self.insurer),
            )
            for needed in ("reinstatements", "premium") if rate else ():
                if getattr(self, needed) is None:
                    raise InputError(
                        f"reinstatement_premium is a share of the premium, paid for each "
                        f"reinstatement, so it needs {needed}"
                    )

    def _validate_reinstatements(self) -> float | None:
        if self.reinstatements is None:
            return None
        count = validate_float("reinstatements", self.reinstatements, at_least=0, infinite=True)
        count = count if math.isinf(count) else validate_integer("reinstatements", count)
        if math.isinf(self.limit):
            raise InputError("reinstatements need a limit, which is the cover that each restores")
        implied = (1 + count) * self.limit
        if self.annual_limit < math.inf and not math.isclose(self.annual_limit, implied):
            raise InputError(
                f"a limit of {self.limit:,.12g} with reinstatements = {count:g} makes an annual "
                f"limit of {implied:,.12g}, but annual_limit is {self.annual_limit:,.12g}: "
                "leave one of the two out"
            )
        return count

    def __repr__(self) -> str:
        terms = "".join(
            f", {name}={format(value, '.12g') if isinstance(value, float) else repr(value)}"
            for name, value in get_specified_terms(self).items()
            if name != "name"
        )
        return f"Policy({self.name!r}{terms})"

    @property
    def _share(self) -> float:
        """The paid fraction of a claim: `share` · recovery rate · haircut."""
        return self.share * super()._share

    @property
    def _annual_limit(self) -> float:
        """`annual_limit`, or (1 + reinstatements) · limit."""
        count = self.reinstatements
        return self.annual_limit if count is None else (1 + count) * self.limit

    @property
    def _annual_terms(self) -> tuple[float, float, float, float, float]:
        """The `AnnualTerms` of `_kernels/settling.pxd`. A `_share` of 0 costs no reinstatement."""
        price = self.reinstatement_premium * (self.premium or 0) / self.limit * (self._share > 0)
        restored = self.reinstatements * self.limit if self.reinstatements else 0.0
        return self.annual_deductible, self._annual_limit, self._share, restored, price

    @property
    def _relief_bands(self) -> list[tuple[float, float, float]]:
        low, width, share, restored, price = self._annual_terms
        if not price * min(restored, 1):
            return super()._relief_bands
        return [(low, low + restored, share - price), (low + restored, low + width, share)]

    @property
    def _trigger_points(self) -> tuple[float, float]:
        """The annual claims at attachment and at exhaustion, with a margin for round-off, as a sum
        of full limits may equal either."""
        top = self.annual_deductible + self._annual_limit
        return self.annual_deductible * (1 + 1e-12), top * (1 - 1e-12)

    @property
    def _per_loss_terms(self) -> tuple[float, float, float]:
        """The (deductible, limit, franchise step) from which the kernels compute one claim."""
        step = min(self.deductible, self.limit) * self.franchise
        return self.deductible, self.limit - step, step

    @property
    def _loss_interval(self) -> tuple[float, float]:
        start = 0.0 if self.franchise else self.deductible
        return start, start + self.limit


def _validate_cell_names(cells: Any) -> tuple[str, ...]:
    names = (getattr(cell, "name", cell) for cell in to_tuple(cells, str))
    return tuple(validate_text("the name of a cell", name) for name in names)
