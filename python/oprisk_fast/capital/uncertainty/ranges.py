"""`parameter_uncertainty`: a 95% range for each VaR, and for the capital."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ... import _checks, _html
from ..._checks import FloatArray
from ..._errors import Diagnostic, InputError, add_error_context, capture_warnings, emit_warnings
from ..._kernels.streams import derive_root_key
from ..._parallel import CancellationToken, check_jobs, run_tasks
from ..model.cell import Cell
from ..model.copulas import OneFactor
from ..model.dependence import build_copula
from ..results.estimate import Z95
from ..results.measures import Label
from ..results.result import Result
from .cell_replicates import Replicates, Replicator, is_estimated
from .cell_years import FEW_CELLS_YEARS, MANY_CELLS_YEARS, CellYears, SortedYears
from .shared_nets import SharedNets
from .totals import ReplicatedTotal

REPLICATES = 400
# Fewer independent draws than this, for each replicate, leave the ends of a range unsure.
_LEAST_WORTH = 0.25


@dataclass(frozen=True)
class Range:
    """The 2.5%, 50% and 97.5% points of a figure over the parameters that the data allow.

    Attributes
    ----------
    low, median, high
        Those three points, in the unit of the amounts.
    """

    low: float
    median: float
    high: float

    def __str__(self) -> str:
        digits = _html.choose_digits(self.low, self.high)
        return (
            f"{_html.format_significant(self.low, digits)} to "
            f"{_html.format_significant(self.high, digits)}"
        )


def _range(values: FloatArray, shares: Any = (0.025, 0.5, 0.975)) -> Range:
    points = np.quantile(values, shares, method="median_unbiased")
    return Range(*np.where(points < 1e290, points, np.inf).tolist())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Uncertainty:
    """What `parameter_uncertainty` returns.

    Attributes
    ----------
    method : str
        Where the replicates come from: "likelihood", "bootstrap", "posterior" or a workshop's
        "error factors", joined by " + ".
    replicates : int
        How many sets of parameters were tried.
    failed : int
        Refits that failed, and replicates too extreme to simulate, over all cells.
    infinite_mean : int
        Replicates in which some cell's loss has no mean. They count like any other.
    warnings : tuple of str
    """

    method: str
    replicates: int
    failed: int
    infinite_mean: int
    warnings: tuple[Diagnostic, ...]
    _result: Result
    _tails: FloatArray  # rising
    # By cell, or None for the total: gross and net, each by row and tail. Row 0 is the estimate.
    _curves: Mapping[str | None, Sequence[FloatArray]]
    _methods: Mapping[str, str] = field(default_factory=dict)
    _parts: FloatArray | None = None

    def _vars(self, levels: FloatArray, net: bool, cell: str | None) -> FloatArray:
        """By replicate and level. The estimate's own short run tells the error that all share."""
        if 1 - levels.max() < 0.999 * self._tails[0]:
            reach = f"{1 - self._tails[0]:.12g}"
            raise InputError(f"these ranges reach to the level {reach}: compute them for yours")
        place = np.interp(np.log1p(-levels), np.log(self._tails), np.arange(len(self._tails)))
        below = np.minimum(place.astype(int), len(self._tails) - 2)
        curves, share = self._curves[cell][-1 if net else 0], place - below
        found = curves[:, below] * (1 - share) + curves[:, below + 1] * share
        part: Any = self._result if cell is None else self._result.cells[cell]
        members = self._result.cells.values() if cell is None else [part]
        if not any(member.cell.predictive for member in members):
            precise = (part.net if net else part.gross)._quantiles(levels)
            usable = (found[0] > 0) & (precise > 0) & (precise < np.inf)
            found = found * np.divide(precise, found[0], np.ones(len(levels)), where=usable)
        # Where insurance pays next to nothing, the two curves' noise could put net above gross.
        return np.minimum(found[1:], self._vars(levels, False, cell)) if net else found[1:]

    def value_at_risk(
        self, level: float = 0.999, *, net: bool = False, cell: str | None = None
    ) -> Range | None:
        """The range of the total's VaR, or a cell's; None for a cell with nothing estimated.

        Parameters
        ----------
        level
            The level of the VaR.
        net
            After insurance, instead of before it.
        cell
            A cell's name; by default the total.

        Returns
        -------
        Range or None
            The 95% range, and the median.
        """
        if (
            cell is not None
            and _checks.validate_choice("cell", cell, self._result.cells) not in self._methods
        ):
            return None
        return _range(self._vars(np.array([_checks.validate_level(level)]), net, cell)[:, 0])

    def capital(self, level: float = 0.999) -> Range:
        """The range of max(net VaR, (1 − relief_cap) · gross VaR).

        Parameters
        ----------
        level
            The level of the VaRs.

        Returns
        -------
        Range
            The 95% range, and the median.
        """
        return _range(self._capitals(level))

    def _capitals(self, level: float) -> FloatArray:
        gross, net = (
            self._vars(np.array([_checks.validate_level(level)]), n, None) for n in (False, True)
        )
        return np.maximum(net, (1 - self._result.relief_cap) * gross)[:, 0]

    def importance(self) -> dict[str, float]:
        """Each cell's share of the doubt about the total's gross VaR. The shares add up to 1."""
        if self._parts is None:
            return dict.fromkeys(self._result.cells, 1.0)
        parts = self._parts - self._parts.mean(axis=1, keepdims=True)
        shares = parts @ parts.sum(axis=0)
        return dict(zip(self._result.cells, (shares / (shares.sum() or 1)).tolist(), strict=True))

    def __repr__(self) -> str:
        return f"<Uncertainty from {self.replicates} replicates, by {self.method}>"


def method_of(uncertainty: Uncertainty, cell: str | None) -> str | None:
    return uncertainty.method if cell is None else uncertainty._methods.get(cell)


def band_of(
    uncertainty: Uncertainty, tails: FloatArray, net: bool, cell: str | None = None
) -> FloatArray:
    """The ends of the range at falling chances of a larger loss."""
    ends = np.quantile(uncertainty._vars(1 - tails, net, cell), [0.025, 0.975], axis=0)
    # The replicates' short runs leave the ends a little uneven.
    return np.sort(ends, axis=1)


def upper_end_of(uncertainty: Uncertainty, level: float) -> Range:
    """Where the upper end of the capital's range would lie with endless replicates, at 95%.

    The number of replicates beyond that end is binomial.
    """
    reach = Z95 * np.sqrt(0.975 * 0.025 / uncertainty.replicates)
    return _range(uncertainty._capitals(level), np.minimum(0.975 + reach * np.arange(-1, 2), 1))


def lies_outside(value: float, low: float, high: float) -> bool:
    """To the digits with which a figure and its range are shown."""
    digits = _html.choose_digits(low, high)
    value, low, high = (float(f"{x:.{digits}g}") for x in (value, low, high))
    return value < low or value > high


def _figures(
    uncertainty: Uncertainty, cell: str | None, levels: Sequence[float]
) -> Iterator[tuple[str, float, Range]]:
    """Each figure of the total or of a cell with its range, the highest level first."""
    result, at = uncertainty._result, np.sort(levels)[::-1]
    part: Any = result if cell is None else result.cells[cell]
    bases = {"VaR": False} | ({} if part.net is part.gross else {"net VaR": True})
    values = [(part.net if net else part.gross)._quantiles(at) for net in bases.values()]
    replicates = [uncertainty._vars(at, net, cell) for net in bases.values()]
    names = list(bases)
    if cell is None and len(bases) > 1:
        names.insert(0, "capital")
        for pair in (values, replicates):
            pair.insert(0, np.maximum(pair[1], (1 - result.relief_cap) * pair[0]))
    for place, level in enumerate(at):
        for name, value, each in zip(names, values, replicates, strict=True):
            yield f"{name} at {100 * level:.10g}%", value[place], _range(each[:, place])


def _meaning(cells: Sequence[Cell], above: bool) -> str:
    """Of a figure of these cells that lies outside its range."""
    if any(cell.predictive for cell in cells):
        return (
            "the figure is predictive, so it mixes all the parameters that the posterior allows, "
            "and a few extreme ones can set it; the range is of the VaR under any one set of them"
        )
    if above and sum(map(is_estimated, cells)) > 1:
        return (
            "a sum of many uncertain estimates tends to be too high, and only the range allows "
            "for that, so the figure is probably too high"
        )
    return (
        f"the estimates lie at the edge of what the losses allow, so the figure is probably too "
        f"{'high' if above else 'low'}; try another estimator or family"
    )


def figures_outside(uncertainty: Uncertainty, levels: Sequence[float]) -> list[Diagnostic]:
    """For the total and for each cell, a warning of the first figure outside its own range."""
    parts, doubts = uncertainty._result.cells, []
    several = len(parts) > 1
    for name in (None, *(uncertainty._methods if several else ())):
        cells = [part.cell for own, part in parts.items() if name in (None, own)]
        label = Label(name if several else cells[0].name)
        with capture_warnings():
            found = _figures(uncertainty, name, levels)
            odd = next((x for x in found if lies_outside(x[1], x[2].low, x[2].high)), None)
        if odd is not None:
            what, value, span = odd
            shown = _html.format_significant(value, _html.choose_digits(span.low, span.high))
            above = bool(value > span.high)
            text = (
                f"{label}: the {what}, {shown}, lies {'above' if above else 'below'} its own 95% "
                f"range of {span}: {_meaning(cells, above)}"
            )
            doubts.append(Diagnostic("estimator-bias", text, label.cell))
    return doubts


def _simulate(
    tails: FloatArray,
    middles: FloatArray | None,
    shared: SharedNets,
    cell: CellYears,
    poll: CancellationToken,
) -> tuple[list[FloatArray], list[FloatArray], int, list[FloatArray]]:
    """A cell's own curves, its tables for the total, its number of failed replicates, and the
    years that its net curves wait with, if other cells' claims bear on them."""
    with capture_warnings():
        series, weights, failed = cell.simulate(poll)
    ordered = [SortedYears.of(series[0], weights)]

    def at(chances: FloatArray, kept: Sequence[FloatArray]) -> list[FloatArray]:
        years = ordered[0].years_at(chances)
        return [np.take_along_axis(losses, years, axis=1) for losses in kept]

    tables, waiting = [] if middles is None else at(middles, series), []
    if any(len(layer.cells) > 1 for layer in cell.layers):
        waiting = at(shared.middles, series[1:])
    elif len(series) > 1:
        ordered.append(SortedYears.of(shared.net(cell.layers, series[1:], series[2:]), weights))
    return [each.quantiles(tails) for each in ordered], tables, int(failed.sum()), waiting


def parameter_uncertainty(
    result: Result,
    *,
    level: float = 0.999,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Uncertainty | None:
    """How far the VaRs and the capital could move, given the doubt about the parameters.

    The model is simulated again under a few hundred replicates of its parameters. They come from
    the cells' fits, where a `Cell` was given a `Fit`, from posteriors and Dirichlet processes, and
    from a workshop's error factors. The families are taken to be right.

    Parameters
    ----------
    result
        Of `simulate`, by any method.
    level
        The level aimed at. The ranges serve up to a tenth of its chance.
    rng, n_jobs
        As in `simulate`.
    progress
        Called with the cells done and the cells in all.

    Returns
    -------
    Uncertainty or None
        None if nothing in the model is estimated.
    """
    if not isinstance(result, Result):
        raise InputError(f"a range needs the result of simulate, not {result!r:.80}")
    level, key, n_jobs = _checks.validate_level(level), derive_root_key(rng), check_jobs(n_jobs)
    cover = result._cover
    cells = cover.attach_layers([part.cell for part in result.cells.values()])
    if not any(map(is_estimated, cells)):
        return None
    count, length = (
        (REPLICATES, FEW_CELLS_YEARS) if len(cells) <= 8 else (REPLICATES // 2, MANY_CELLS_YEARS)
    )
    replicator, replicates, years = Replicator(count, key), [], []
    for number, cell in enumerate(cells):
        with add_error_context(f"cell {cell.name!r}", cell.name), capture_warnings():
            replicates.append(replicator(cell))
            years.append(CellYears(number, replicates[-1], level, key, length))
    total = None
    if len(cells) > 1:
        together = result.dependence
        copula = (
            OneFactor(len(cells), 0.0) if together is None else build_copula(together, len(cells))
        )
        total = ReplicatedTotal(years, copula, level, key)
    tails = np.union1d(np.geomspace((1 - level) / 10, 0.95, 64), [1 - level, 0.999999])
    curves: dict[str | None, Sequence[FloatArray]] = {}
    failures = {}
    shared, waiting = SharedNets(cover, key), dict[int, Sequence[FloatArray]]()
    work = partial(_simulate, tails, total.middles if total else None, shared)
    answers = run_tasks(work, years, n_jobs)
    for cell, own, (found, tables, failed, kept) in zip(cells, replicates, answers, strict=True):
        waiting |= {len(curves): kept} if kept else {}
        curves[cell.name], failures[cell.name] = found, failed + own.draws.failed
        if total is not None:
            believed = "posterior" in own.draws.methods or cell._error_factor > 1
            total.add(tables, fitted=is_estimated(cell) and not believed)
        if progress is not None:
            progress(len(curves), len(cells))
    if total is not None:
        for number, curve in shared.curves(waiting, total, copula, tails):
            curves[cells[number].name] = [*curves[cells[number].name], curve]
    bases = (False, True)[: 1 + (result.net is not result.gross)]
    curves[None] = [total.curves(tails, net) for net in bases] if total else curves[cells[0].name]
    methods = {
        c.name: own.draws.methods
        for c, own in zip(cells, replicates, strict=True)
        if is_estimated(c)
    }
    warnings = tuple(
        d
        for name, own in zip(failures, replicates, strict=True)
        for d in _doubts(name, own, failures[name])
    )
    ranged = Uncertainty(
        method=" + ".join(sorted(set().union(*methods.values()))),
        replicates=count,
        failed=sum(failures.values()),
        infinite_mean=int(np.any([own.infinite_mean for own in replicates], axis=0).sum()),
        warnings=warnings,
        _result=result,
        _tails=tails,
        _curves=curves,
        _methods={name: " + ".join(sorted(each)) for name, each in methods.items()},
        _parts=None if total is None else np.array(total.parts),
    )
    ranged = replace(ranged, warnings=(*warnings, *figures_outside(ranged, [level])))
    emit_warnings(ranged.warnings)
    return ranged


def _doubts(name: str, own: Replicates, failed: int) -> Iterator[Diagnostic]:
    if failed:
        text = f"{failed} replicate(s) could not be fitted or simulated, so its range is less sure"
        yield Diagnostic("failed-refits", f"cell {name!r}: {text}", name)
    if own.draws.ess < _LEAST_WORTH * len(own.infinite_mean):
        text = (
            f"its likelihood is so irregular that the replicates are worth only "
            f"{own.draws.ess:.0f} draws, so its range may be too narrow"
        )
        yield Diagnostic("convergence", f"cell {name!r}: {text}", name)
