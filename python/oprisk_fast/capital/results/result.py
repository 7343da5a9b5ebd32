"""The result of a run."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, overload

import numpy as np

from ... import _checks, _html
from ..._checks import FloatArray
from ..._errors import Diagnostic, InputError, Unsupported, capture_warnings, emit_warnings
from ..model.cell import Cell
from ..model.dependence import Dependence
from ..model.insurance_programme import InsuranceProgramme, build_programme
from .capital_allocation import CapitalAllocation, apply_relief_cap
from .estimate import ArrayInput, Estimate, evaluate_elementwise, map_broadcast
from .insurance_results import PolicyResult, Programmes
from .measures import LossDistribution
from .variant_result import VariantResult

LEVELS = (0.99, 0.995, 0.999)


@dataclass(frozen=True, eq=False)
class CellResult:
    """One cell's annual loss before and after insurance, and its mean yearly recovery.

    Attributes
    ----------
    cell
        As given.
    gross, net
        The distributions of its annual loss.
    expected_recovery
        What insurance pays for it in a mean year.
    """

    cell: Cell
    gross: LossDistribution
    net: LossDistribution
    expected_recovery: Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The annual loss of all cells together, and of each.

    Attributes
    ----------
    gross, net
        The total before and after insurance.
    expected_recovery
        What insurance pays in a mean year.
    cells
        Each cell's own result, by name.
    policies
        Each shared policy's result, by name.
    method, years
        The method that was used, and the years simulated (None if it does not simulate).
    dependence, relief_cap
        As given to `simulate`.
    variants
        By name, what each of those given to `simulate` does.
    programmes
        Where variants replace only the policies: those and the model's own, side by side.
    warnings
        Diagnostics of the model and the run. A measure emits its own warnings when called.
    """

    gross: LossDistribution
    net: LossDistribution
    expected_recovery: Estimate
    cells: Mapping[str, CellResult]
    method: str
    years: int | None
    relief_cap: float
    dependence: Dependence | None = None
    variants: Mapping[str, VariantResult] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = ()
    policies: Mapping[str, PolicyResult] = field(default_factory=dict)
    programmes: Programmes | None = None
    # For "gross" and "net": maps n to each cell's mean loss in the total's n worst years.
    _tail_means: Mapping[str, Callable[[float], FloatArray]] = field(default_factory=dict)
    _allocator: Callable[[Result, float, str], CapitalAllocation] | None = None

    @overload
    def capital(self, level: float = 0.999) -> float: ...
    @overload
    def capital(self, level: ArrayInput) -> FloatArray: ...
    def capital(self, level: Any = 0.999) -> Any:
        """max(net VaR, (1 − relief_cap) · gross VaR) of the total.

        Parameters
        ----------
        level
            One level, or an array of them.

        Returns
        -------
        float or ndarray
        """
        return evaluate_elementwise(self._compute_capital, (level, _checks.validate_level))

    def _compute_capital(self, level: float) -> float:
        gross = self.gross.value_at_risk(level)
        net = gross if self.net is self.gross else self.net.value_at_risk(level)
        return apply_relief_cap(gross, net, self.relief_cap).value

    @overload
    def capital_allocation(self, level: float = ..., *, by: str = ...) -> CapitalAllocation: ...
    @overload
    def capital_allocation(
        self, level: ArrayInput, *, by: str = ...
    ) -> list[CapitalAllocation]: ...
    def capital_allocation(self, level: Any = 0.999, *, by: str = "cell") -> Any:
        """The capital shared out among the cells, or among the values of a label.

        Parameters
        ----------
        level
            That of the capital, or a list of levels.
        by
            "cell", or a label that the run's `allocate_by` names. Cells without that label make
            a part of their own, such as "(no unit)".

        Returns
        -------
        CapitalAllocation
            The parts, which add up to the capital, with each unit's stand-alone figures and the
            rule. A list of levels gives a list of these.

        Examples
        --------
        >>> import oprisk_fast as op
        >>> risk = op.Poisson(5), op.Lognormal(0, 1)
        >>> units = {"fraud": "Retail", "theft": "Retail", "errors": "Markets"}
        >>> cells = [op.Cell(name, *risk, labels={"unit": unit}) for name, unit in units.items()]
        >>> result = op.simulate(cells, years=100_000, allocate_by="unit", rng=1)
        >>> retail = result.capital_allocation(0.999, by="unit").parts["Retail"]
        >>> round(retail.value / result.capital(0.999), 1)
        0.7
        """
        if self._allocator is None:
            raise InputError('this run allocates no capital: give it allocate_by="cell" or a label')
        levels = map(_checks.validate_level, level if _checks.is_array(level) else [level])
        with capture_warnings() as diagnostics:
            allocations = [self._allocator(self, value, by) for value in levels]
        emit_warnings(diagnostics)
        return allocations if _checks.is_array(level) else allocations[0]

    @overload
    def diversification(self, level: float = 0.999, *, net: bool = False) -> float: ...
    @overload
    def diversification(self, level: ArrayInput, *, net: bool = False) -> FloatArray: ...
    def diversification(self, level: Any = 0.999, *, net: bool = False) -> Any:
        """The sum of the cells' VaRs less the total's. Very heavy tails make it negative.

        Parameters
        ----------
        level
            One level, or an array of them.
        net
            Whether to take the losses after insurance.

        Returns
        -------
        float or ndarray
        """
        compute = partial(self._compute_diversification, net=net)
        return evaluate_elementwise(compute, (level, _checks.validate_level))

    def _compute_diversification(self, level: float, net: bool) -> float:
        results: list[Any] = [self, *self.cells.values()]
        total, *cells = ((p.net if net else p.gross).value_at_risk(level).value for p in results)
        return math.fsum(cells) - total

    @overload
    def allocation(self, level: float = 0.999, *, net: bool = False) -> dict[str, float]: ...
    @overload
    def allocation(self, level: ArrayInput, *, net: bool = False) -> dict[str, FloatArray]: ...
    def allocation(self, level: Any = 0.999, *, net: bool = False) -> Any:
        """Each cell's mean loss in the years that make up the total's ES. They add up to it.

        Parameters
        ----------
        level
            One level, or an array of them.
        net
            Whether to take the losses after insurance.

        Returns
        -------
        dict
            A float or an array for each cell's name. `capital_allocation` gives parts with errors.
        """
        shares = partial(self._allocate_shortfall, net=net)
        if _checks.is_array(level):
            rows = list(map_broadcast(shares, len(self.cells), (level, _checks.validate_level)))
            return dict(zip(self.cells, rows, strict=True))
        return dict(zip(self.cells, shares(_checks.validate_level(level)), strict=True))

    def _allocate_shortfall(self, level: float, net: bool) -> list[float]:
        total = (self.net if net else self.gross).expected_shortfall(level).value
        if len(self.cells) == 1:
            return [total]
        if self.years is None:
            raise Unsupported(f"method {self.method!r} cannot allocate the ES", "simulate for that")
        basis = "net" if net and self.net is not self.gross else "gross"
        means = self._tail_means[basis](self.years * (1 - level))
        if math.isinf(total):
            indices = [(c.net if net else c.gross)._tail_index for c in self.cells.values()]
            means[np.array(indices) <= 1] = math.inf
        elif means.sum() > 0:
            # The bin that holds the VaR is shared pro rata, which leaves a tiny remainder.
            means *= total / means.sum()
        return list(map(float, means))

    def to_pandas(self, levels: Iterable[float] = LEVELS) -> Any:
        """A DataFrame with a row for each figure. The total's rows have no cell name.

        Parameters
        ----------
        levels
            Those of the VaR and the ES.

        Returns
        -------
        pandas.DataFrame
            Its columns are cell, basis (gross or net), measure (mean, var or es), level, value, se,
            low and high.
        """
        import pandas

        levels = [
            _checks.validate_level(level) for level in np.atleast_1d(np.array(levels, dtype=object))
        ]
        rows = []
        for name, result in self._list_results():
            for basis, loss in (("gross", result.gross), ("net", result.net)):
                figures = [("mean", math.nan, loss.mean())]
                figures += [("var", level, loss.value_at_risk(level)) for level in levels]
                figures += [("es", level, loss.expected_shortfall(level)) for level in levels]
                for measure, level, estimate in figures:
                    keys = {"cell": name, "basis": basis, "measure": measure, "level": level}
                    rows.append(keys | vars(estimate))
        return pandas.DataFrame(rows)

    @property
    def _cover(self) -> InsuranceProgramme:
        cells = [result.cell for result in self.cells.values()]
        return build_programme(cells, [result.policy for result in self.policies.values()])

    def _list_results(self) -> list[tuple[str | None, Result | CellResult]]:
        return [(None, self), *self.cells.items()]

    def __repr__(self) -> str:
        count = len(self.warnings)
        warned = f"; see its {count} warning{'s' * (count > 1)}" if count else ""
        return f"<Result of {describe_run(self)}{warned}>"

    def _repr_html_(self) -> str:
        header = ["", "Mean", "99.9% VaR", "99.9% ES", "Net 99.9% VaR", "Expected recovery"]
        results = self._list_results()[len(self.cells) == 1 :]
        with capture_warnings() as diagnostics:
            rows = [
                [
                    name or "Total",
                    result.gross.mean(),
                    result.gross.value_at_risk(0.999),
                    result.gross.expected_shortfall(0.999),
                    result.net.value_at_risk(0.999),
                    result.expected_recovery,
                ]
                for name, result in results
            ]
            caption = (
                f"Capital at 99.9%: {_html.format_number(self.capital())} ({describe_run(self)})"
            )
        return _html.render_table(
            caption, header, rows, dict.fromkeys([*self.warnings, *diagnostics])
        )


def describe_run(result: Result) -> str:
    cells = f"{len(result.cells)} cell" + "s" * (len(result.cells) > 1)
    return f"{cells}, method {result.method}" + (
        f", {result.years:,} years" if result.years else ""
    )
