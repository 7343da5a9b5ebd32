"""The largest single loss of a year, in one cell or in any of several."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, overload

import numpy as np

from ... import _checks
from ..._checks import FloatArray
from ...distributions import Uncertain
from ...distributions.family import take_rows
from ..model.cell import Cell, as_cells
from ..model.dependence import Dependence, build_copula, validate_dependence
from ..model.insurance import Policy
from ..model.shared_layer import SharedLayer
from ..montecarlo.schedule import BATCHES
from ..paired.paired_errors import Batched
from ..paired.paired_years import PairedYears, most_years
from ..results.estimate import ArrayInput, Estimate, EstimateArray, map_broadcast

_MIN_LOG, _MAX_LOG = -746.0, 709.0
# Convergence tolerances: relative to the probability, and to its standard error.
_RTOL, _SE_FRACTION = 1e-9, 0.2


class QuantileTarget(NamedTuple):
    """Seeks the smallest amount at which field `row` of the `Estimate` is at most `tail`."""

    tail: float
    row: int
    guess: float
    slope: float = -2.0  # the initial log-log slope


def solve_targets(
    survival: Callable[[FloatArray], FloatArray],
    targets: Sequence[QuantileTarget],
    caps: Sequence[float],
) -> list[QuantileTarget]:
    """Return `targets` with their solutions as `guess`. `survival` may jump at `caps`."""
    searches = [_Search(target, caps) for target in targets]
    active = searches
    while active:
        estimates = survival(np.array([search.amount for search in active])).T
        active = [s for s, fields in zip(active, estimates, strict=True) if not s.step(fields)]
    return [search.target._replace(guess=search.amount, slope=search.slope) for search in searches]


def _log(value: float) -> float:
    return math.log(value) if value else _MIN_LOG


class _Search:
    def __init__(self, target: QuantileTarget, caps: Sequence[float]) -> None:
        self.target, self._caps, self._steps = target, caps, 0
        self.amount, self.slope = min(target.guess, math.exp(_MAX_LOG)), target.slope
        self._low, self._high = -1.0, math.inf  # amounts known to be too small, and large enough
        self._last = (math.nan, math.nan)

    def step(self, numbers: FloatArray) -> bool:
        """Take the four fields of the estimate at `amount`, and update it. Return True when
        done."""
        tail, log_amount = float(numbers[self.target.row]), _log(self.amount)
        # A slightly higher target finds the left end of a plateau.
        excess = math.log(tail / self.target.tail) - 2 * _RTOL if tail > 0 else -math.inf
        if tail > 0 and abs(excess) < max(_RTOL, _SE_FRACTION * numbers[1] / numbers[0]):
            return True
        if excess > 0:
            self._low = self.amount
        else:
            self._high = self.amount
        if self._low >= self._high * (1 - 2e-12) or not self._high or self._low > 8e307:
            self.amount = self._high
            return True
        self._steps += 1
        secant = math.exp(min(self._propose_log_amount(log_amount, excess), _MAX_LOG))
        try_cap = self._steps > 4 or not tail or self.amount in self._caps
        self.amount = (self._choose_cap() if try_cap else 0) or secant
        return False

    def _choose_cap(self) -> float:
        """Return the middle cap, or amount just below a cap, within the bracket; else 0."""
        candidates = (x for cap in self._caps for x in (cap * (1 - 1e-12), cap))
        inside = [x for x in candidates if self._low < x < self._high]
        return inside[len(inside) // 2] if inside else 0.0

    def _propose_log_amount(self, log_amount: float, excess: float) -> float:
        (before, earlier), self._last = self._last, (log_amount, excess)
        has_secant = self._steps > 1 and log_amount != before
        slope = (excess - earlier) / (log_amount - before) if has_secant else self.slope
        if -math.inf < slope < 0:
            self.slope = slope
        secant = log_amount - excess / slope if slope < 0 else math.nan
        low, high = _log(self._low) if self._low >= 0 else -math.inf, _log(self._high)
        max_step = 2.0 ** min(self._steps, 10)
        inside = max(low, log_amount - max_step) < secant < min(high, log_amount + max_step)
        if inside and (self._steps < 8 or self._steps % 3):
            return secant
        if math.isinf(high - low):
            return log_amount + math.copysign(max_step, excess or -1)
        return (low + high) / 2


# Below this annual rate of exceedances, the hazard is proportional to the rate.
_LINEAR = 1e-8
_MAX_TOTAL_DRAWS, _MIN_CELL_DRAWS = 2**17, 2**10


class CellMaximum:
    """One cell's annual maximum: P(max > x) = 1 − G(F(x)), with the count's generating function G
    and the severity's cdf F. A posterior has a row for each of up to `max_draws` draws."""

    def __init__(self, cell: Cell, max_draws: int) -> None:
        self._frequency, self._severity = cell._frequencies, cell._severities
        self._rate = cell._rate
        counts, sizes = np.size(self._frequency.mean()), math.prod(self._severity._shape)
        self._draws = draws = min(max(counts, sizes), max_draws)
        if isinstance(cell.frequency, Uncertain):
            self._frequency = take_rows(self._frequency, np.arange(draws) * counts // draws)
        if isinstance(cell.severity, Uncertain):
            # Reversed, since two posteriors that were sampled with one seed may be correlated.
            order = np.arange(draws)[:: 1 if cell.frequency is cell.severity else -1]
            self._severity = take_rows(self._severity, order * sizes // draws)
        with np.errstate(divide="ignore"):
            self._min_share = np.clip(np.divide(_LINEAR, self._frequency.mean()), 2.0**-53, 1)

    def sf(self, amounts: FloatArray) -> FloatArray:
        """P(max > amount), (amounts, batches). Each batch has a contiguous block of draws."""
        shares = self._severity.sf(amounts[:, None])
        with np.errstate(all="ignore"):
            # 1 − share would lose a tiny share, so G is read further from 1 and scaled back.
            argument = 1 - np.maximum(shares, self._min_share)
            logs = np.log(self._frequency.pgf(argument)) * (shares / (1 - argument))
        by_draw = np.abs(np.expm1(np.fmin(logs, 0)))
        if by_draw.shape[1] < BATCHES:
            return by_draw.mean(axis=1, keepdims=True).repeat(BATCHES, axis=1)
        edges = np.arange(BATCHES + 1) * self._draws // BATCHES
        return np.add.reduceat(by_draw, edges[:-1], axis=1) / np.diff(edges)

    def approximate_quantiles(self, tails: FloatArray) -> FloatArray:
        """Return the quantiles for a Poisson count of the same mean."""
        shares = np.minimum(-np.log1p(-tails) / max(self._rate, 1e-300), 1)
        return np.median(self._severity.isf(shares[:, None]), axis=1)


_MAX_YEARS, _MIN_YEARS, _LEVEL = 2**15, 2**12, 0.999
_CELL_YEARS = 2**21
# Losses retained per year in the cell with the highest rate; nearly every year has one.
_RETAINED_RATE = 8
_MIN_EFFECTIVE_YEARS = 10


class Coincidence:
    """The simulated ratio P(K ≥ 1)/E[K], where K counts the cells with a loss above an amount.

    E[K] is the sum of the cells' exact probabilities. The ratio has a small variance.
    """

    def __init__(self, cells: Sequence[Cell], dependence: Dependence, seed: Any) -> None:
        cells = [replace(cell, insurance=()) if cell.insurance else cell for cell in cells]
        busy = (cell for cell in cells if cell._rate > _RETAINED_RATE)
        thresholds = (np.median(cell._severities.isf(_RETAINED_RATE / cell._rate)) for cell in busy)
        self._threshold = float(max([1e-300, *thresholds]))
        policies = [_build_layer(self._threshold).policies]
        target_years = min(max(_CELL_YEARS // len(cells), _MIN_YEARS), _MAX_YEARS)
        years, self._draws = min(most_years(cells, policies), target_years), None
        if years >= _MIN_YEARS:
            self._draws = PairedYears(cells, dependence, _LEVEL, 1, years, seed, (), policies).draws

    def estimate_ratio(self, amount: float) -> Batched | None:
        """None if too few years have such a loss. `gap` bounds the sampling and binning error."""
        draws, amount = self._draws, max(amount, 1e-300)
        if draws is None or not self._threshold <= amount < 1e290:
            return None
        counts, layer = np.zeros((2, *draws.weights.shape)), _build_layer(amount)
        for index, table in enumerate(draws.tables):
            draws.add(counts, index, table, np.sign(table.years.claims(layer)[0]), amount)
        hit_weights = draws.weights * (counts > 0)
        hits, totals = hit_weights.sum(axis=2), (draws.weights * counts).sum(axis=2)
        years = hits[0].sum() ** 2 / (np.square(hit_weights[0]).sum() or 1)  # effective sample size
        if years < _MIN_EFFECTIVE_YEARS:
            return None
        value = hits[0].sum() / totals[0].sum()
        gap = value * (1 / years + draws.blur(hit_weights[0].mean()))
        return Batched(value, value + (hits[1] - value * totals[1]) / totals[0].mean(), gap)


def _build_layer(amount: float) -> SharedLayer:
    return SharedLayer((), (Policy("largest", deductible=amount, limit=amount),))


_T95 = 2.0395  # for the 32 batches
_MAX_GUESS_CELLS = 64


@dataclass(frozen=True, eq=False, repr=False)
class LargestLoss:
    """The distribution of a year's largest gross loss, which is 0 in a year with no loss.

    `largest_loss` makes it. A figure that is exact has a standard error of 0.
    """

    _maxima: Sequence[CellMaximum]
    _caps: Sequence[float]
    _coincidence: Coincidence | None

    @overload
    def exceedance_probability(self, amount: float) -> Estimate: ...
    @overload
    def exceedance_probability(self, amount: ArrayInput) -> EstimateArray: ...
    def exceedance_probability(self, amount: Any) -> Any:
        """The probability that a year holds a loss above `amount`.

        Parameters
        ----------
        amount
            One amount, or an array of them.

        Returns
        -------
        Estimate or EstimateArray
        """
        validate = partial(_checks.validate_float, "amount", at_least=0)
        amounts = map_broadcast(float, 1, (amount, validate))[0]
        return _to_estimates(self._estimate_sf(amounts.ravel(), {}), amount)

    @overload
    def quantile(self, level: float) -> Estimate: ...
    @overload
    def quantile(self, level: ArrayInput) -> EstimateArray: ...
    def quantile(self, level: Any) -> Any:
        """The quantile of the annual maximum loss at `level`.

        Parameters
        ----------
        level
            One level, or an array of them. 0.99 gives the loss with a return period of 100 years.

        Returns
        -------
        Estimate or EstimateArray
        """
        tails = 1 - map_broadcast(float, 1, (level, _checks.validate_level))[0].ravel()
        subset = self._maxima[:: 1 + len(self._maxima) // _MAX_GUESS_CELLS]
        guesses = np.max([maximum.approximate_quantiles(tails) for maximum in subset], axis=0)
        pairs = zip(tails.tolist(), guesses.tolist(), strict=True)
        targets = [QuantileTarget(tail, 0, guess) for tail, guess in pairs]
        survival = partial(self._estimate_sf, cache={})
        targets = solve_targets(survival, targets, self._caps)
        bounds = [target._replace(row=row) for row in (2, 3) for target in targets]
        targets += solve_targets(survival, bounds, self._caps)
        values, *ends = np.reshape([target.guess for target in targets], (3, -1))
        low, high = np.minimum(ends[0], values), np.maximum(ends[1], values)
        with np.errstate(invalid="ignore"):
            return _to_estimates(np.array([values, (high - low) / (2 * _T95), low, high]), level)

    def __repr__(self) -> str:
        count = len(self._maxima)
        return f"<The largest loss of a year in {count:,} cell{'s' * (count > 1)}>"

    def _estimate_sf(self, amounts: FloatArray, cache: dict[float, Estimate]) -> FloatArray:
        """Return the fields of an `Estimate`, (4, amounts), adding new amounts to `cache`."""
        new = sorted(set(amounts.tolist()) - cache.keys())
        for subset in (new[start : start + 32] for start in range(0, len(new), 32)):
            by_amount = np.stack([maximum.sf(np.array(subset)) for maximum in self._maxima], axis=1)
            for amount, by_cell in zip(subset, by_amount, strict=True):
                cache[amount] = self._combine_cells(amount, by_cell)
        return np.array([astuple(cache[x]) for x in amounts.tolist()]).reshape(-1, 4).T

    def _combine_cells(self, amount: float, by_cell: FloatArray) -> Estimate:
        """Return P(any cell has a loss above `amount`) from `by_cell`, (cells, batches)."""
        means = by_cell.mean(axis=1)
        with np.errstate(divide="ignore"):
            value = -np.expm1(np.log1p(-means).sum())
            batches = -np.expm1(np.log1p(-by_cell).sum(axis=0))
        lower, upper, ratio_error = means.max(), min(means.sum(), 1), 0.0  # under any dependence
        if self._coincidence is not None and lower < upper:
            if (ratio := self._coincidence.estimate_ratio(amount)) is None:
                return Estimate(value, (upper - lower) / (2 * _T95), lower, upper)
            value = np.clip(ratio.value * means.sum(), lower, upper)
            ratio_error = ratio.gap * means.sum()
            batches = ratio.batches * by_cell.sum(axis=0)
        se = math.hypot(np.std(batches - batches[0], ddof=1) / math.sqrt(BATCHES), ratio_error)
        return Estimate(value, se, max(value - _T95 * se, 0), min(value + _T95 * se, 1))


def _to_estimates(numbers: FloatArray, argument: Any) -> Any:
    if not _checks.is_array(argument):
        return Estimate(*numbers[:, 0])
    return EstimateArray(*numbers.reshape(4, *np.shape(argument)))


def largest_loss(
    cells: Cell | Iterable[Cell], *, dependence: Dependence | None = None, rng: Any = None
) -> LargestLoss:
    """The distribution of the largest single loss of a year, before insurance.

    It is exact for independent cells: P(no loss above x) is the product of their G(F(x)), where G
    is the count's generating function and F the severity's distribution function. A posterior is
    averaged over its draws. Under a copula, how often large losses share a year is simulated.

    Parameters
    ----------
    cells
        One cell, or several.
    dependence, rng
        As for `simulate`.

    Returns
    -------
    LargestLoss

    Examples
    --------
    >>> import oprisk_fast as op
    >>> fire = op.Cell("fire", op.Poisson(10), op.Pareto(2, 1))
    >>> round(op.capital.largest_loss(fire).quantile(0.999).value, 1)
    100.0
    """
    cells = as_cells(cells)
    validate_dependence(dependence)
    coincidence = None
    if dependence is not None and len(cells) > 1:
        build_copula(dependence, len(cells))
        coincidence = Coincidence(cells, dependence, rng)
    caps = sorted({cell._severities._cap for cell in cells} - {math.inf})
    draws = max(_MAX_TOTAL_DRAWS // max(sum(cell.predictive for cell in cells), 1), _MIN_CELL_DRAWS)
    return LargestLoss([CellMaximum(cell, draws) for cell in cells], caps, coincidence)
