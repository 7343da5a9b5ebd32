"""Cross-check of a simulated VaR against two figures that share no sampling code with it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ... import _checks
from ..._checks import FloatArray
from ..._errors import InputError, Unsupported
from ..lattice.annual_terms import build_total
from ..lattice.compound_sum import build_gross_sum
from ..lattice.copula_total import estimate_total_var
from ..lattice.solver import LatticeLoss, inline_policies
from ..model.cell import Cell
from ..montecarlo.schedule import BATCHES
from ..results.estimate import Z95, Estimate
from ..results.measures import Label, LossDistribution
from ..results.result import Result
from .approximations import approximate_with_mean

# The probability that a correct run has any row flagged.
_FALSE_ALARM_RATE = 0.001
# The single-loss figure gets a note beyond this relative gap.
_MAX_APPROXIMATION_ERROR = 0.1


@dataclass(frozen=True)
class Comparison:
    """One VaR by three methods.

    Attributes
    ----------
    cell : str or None
        The cell's name; None for the total.
    net : bool
        Whether the figures are after insurance.
    level : float
    simulated : Estimate
    fft : Estimate or None
        None where FFT does not apply. For a total under a copula it comes from the cells' lattices
        and draws of the copula, and its error includes that of those draws.
    single_loss : float or None
        The single-loss approximation with its mean correction; None where it does not apply.
    disagrees : bool
        Whether simulation and FFT differ by more than their errors allow.
    note : str
        What disagrees, or why a figure is missing or inaccurate; else empty.
    """

    cell: str | None
    net: bool
    level: float
    simulated: Estimate
    fft: Estimate | None
    single_loss: float | None
    disagrees: bool
    note: str


class _Subject(NamedTuple):
    name: str | None
    net: bool
    cells: list[Cell]
    loss: LossDistribution

    @property
    def label(self) -> Label:
        return Label(self.name, ", net" * self.net)


def _iter_subjects(result: Result) -> Iterator[_Subject]:
    covered = result._cover.attach_layers([source.cell for source in result.cells.values()])
    all_cells, by_name = list(covered), {cell.name: cell for cell in covered}
    for name, source in result._list_results()[: 1 if len(all_cells) == 1 else None]:
        cells = all_cells if name is None else [by_name[name]]
        yield _Subject(name, False, cells, source.gross)
        if any(cell._all_insurance for cell in cells):
            yield _Subject(name, True, cells, source.net)


def _compute_var_interval(
    loss: LossDistribution, var: Estimate, level: float, years: int, alpha: float
) -> tuple[float, float]:
    """Return a confidence interval for the VaR with the small error probability `alpha`."""
    # Student's t is right for errors from batches, and errs on the safe side otherwise.
    critical, usual = -special.stdtrit(BATCHES - 1, [alpha / 2, 0.025])
    low, high = (var.value + (end - var.value) * critical / usual for end in (var.low, var.high))
    if min(var.value - var.low, var.high - var.value) <= 1e-9 * var.value:
        # An interval that ends on an atom has no width to scale, so use order statistics.
        margin = critical * math.sqrt(level * (1 - level) / years)
        ranks = loss._quantiles(np.array([max(level - margin, 0), level + margin]))
        low, high = min(low, ranks[0]), max(high, ranks[1])
    return low, high


def _compute_reference(
    result: Result, subject: _Subject, level: float, alpha: float
) -> tuple[Estimate, FloatArray, float, float | None]:
    """Return the FFT estimate, its Monte Carlo interval at `alpha` (of zero width without a
    copula), the bound on its discretisation error, and the single-loss approximation."""
    for cell in subject.cells:
        build_gross_sum(cell, "the other engines")
    cells = inline_policies(subject.cells, "the other engines") if subject.net else subject.cells
    if result.dependence is not None and len(cells) > 1:
        total = estimate_total_var(cells, result.dependence, 1 - level, net=subject.net)
        low, high = total.get_interval(Z95) + np.array([-total.error, total.error])
        fft = Estimate(total.value, (high - low) / (2 * Z95), max(low, 0), high)
        return fft, total.get_interval(-special.ndtri(alpha / 2)), total.error, None
    portfolio = build_total(cells, "fft", net=subject.net)
    label = Label(subject.name, f"{subject.label.detail}, by FFT")
    fft = LatticeLoss(label, portfolio, "fft").value_at_risk(level)
    single = None if portfolio.transform_count else approximate_with_mean(portfolio, 1 - level)
    return fft, np.full(2, fft.value), fft.high - fft.value, single


def _compare(result: Result, subject: _Subject, level: float, alpha: float) -> Comparison:
    simulated = subject.loss.value_at_risk(level)
    keys = (subject.name, subject.net, level, simulated)
    try:
        fft, (fft_low, fft_high), error, single = _compute_reference(result, subject, level, alpha)
    except Unsupported as exception:
        return Comparison(*keys, None, None, False, exception.reason)
    low, high = _compute_var_interval(subject.loss, simulated, level, result.years or 1, alpha)
    # The two sampling errors are independent, and the lattices' error is a bound.
    gap = fft.value - simulated.value
    toward = (high, fft_low) if gap > 0 else (low, fft_high)
    allowed = math.hypot(toward[0] - simulated.value, toward[1] - fft.value)
    disagrees = bool(abs(gap) > allowed + error + 1e-9 * fft.value)
    note = ""
    if disagrees:
        note = (
            f"the simulated {100 * level:.10g}% VaR of {simulated} and the FFT figure of "
            f"{fft.value:,.6g} differ by more than their errors allow"
        )
        subject.label.warn("cross-check", note)
    elif not math.isfinite(high):
        note = "too few years were simulated for a comparison"
    elif single is not None and abs(single - fft.value) > _MAX_APPROXIMATION_ERROR * fft.value:
        note = "the single-loss figure is inaccurate here, as no one loss dominates a tail year"
    return Comparison(*keys, fft, single, disagrees, note)


def cross_check(result: Result, *, level: float = 0.999) -> tuple[Comparison, ...]:
    """Compare a simulated VaR with the FFT figure and the single-loss approximation.

    There is a row for the total, and for each cell if there are several; and a second, net row for
    each that has insurance. A row disagrees, and warns, if the FFT figure lies outside a range so
    wide that a sound run has any row flagged about once in a thousand. The approximation has no
    error bar, so it raises no flag.

    Under a copula, the total's FFT figure joins the cells' lattices by draws of its own.

    Parameters
    ----------
    result
        What `simulate` gave, by any method that simulates.
    level
        The level of the VaR.

    Returns
    -------
    tuple of Comparison
        The rows.
    """
    level = _checks.validate_level(level)
    if not isinstance(result, Result) or result.years is None:
        raise InputError(f"a cross-check needs the result of a simulation, not {result!r}")
    subjects = list(_iter_subjects(result))
    alpha = _FALSE_ALARM_RATE / len(subjects)
    return tuple(_compare(result, subject, level, alpha) for subject in subjects)
