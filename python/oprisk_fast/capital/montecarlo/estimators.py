"""Risk measures and their errors from simulated years.

Independent years of equal weight give errors by the textbook formulas. Where years are weighted and
stratified, or share a finite set of posterior draws, errors come from the spread between
independent batches.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..._errors import InputError
from ..._kernels.binning import select_between, sum_above
from ..results.estimate import Z95, Estimate, build_symmetric_estimate, widen_estimate
from ..results.measures import Label, LossDistribution, Spectrum
from .schedule import STORED_YEARS
from .simulated_years import Bins, Points, joined, merged

FEW_YEARS = 100


def sample_mean(years: FloatArray, sums: FloatArray, squares: FloatArray | None) -> Estimate:
    """A mean from each batch's sum. Sums of `squares` say that the years are independent."""
    total, batches = years.sum(), len(years)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        mean = sums.sum() / total
        if squares is not None:
            return build_symmetric_estimate(
                mean, np.sqrt(max(squares.sum() / total - mean**2, 0) / (total - 1))
            )
        spread = np.sum((sums - years * mean) ** 2) * batches / (batches - 1)
    return build_symmetric_estimate(
        mean, np.sqrt(spread) / total, float(special.stdtrit(batches - 1, 0.975))
    )


def _skewed(mean: Estimate, gaps: FloatArray) -> Estimate:
    """A run that misses the rare heavy years has a low mean and a low error at once. So the
    interval reaches further up, by the Edgeworth term for the skewness of the batches' `gaps`."""
    with np.errstate(all="ignore"):
        lean = np.sum((gaps / np.linalg.norm(gaps)) ** 3) * (2 * Z95**2 + 1) / 6
    return replace(mean, high=mean.high + lean * mean.se) if lean > 0 else mean


class Estimators(LossDistribution):
    """The figures alone; `SimulatedLoss` adds their warnings."""

    _sampled = True

    def __init__(
        self,
        label: Label,
        tail_index: float,
        parts: Sequence[Points] | Sequence[Bins],
        *,
        batched: bool,
        weighted: bool,
    ) -> None:
        super().__init__(label, tail_index)
        self._kept = parts
        self._batched = batched
        self._weighted = weighted
        self._years = sum(part.years for part in parts)
        # The largest years in falling order, their cumulative weights, and the weight they cover.
        self._sorted: tuple[Points, FloatArray, float] | None = None
        # The same for a stretch of them, with the weight above it.
        self._window: tuple[Points, FloatArray, float, float] | None = None
        # An edge, and each part's years above it.
        self._tails: tuple[float, list[Points]] | None = None

    def __getstate__(self) -> dict[str, object]:
        caches = ("_sorted", "_window", "_tails")
        return {
            k: v for k, v in vars(self).items() if k not in ("_totals", "_guide")
        } | dict.fromkeys(caches)

    @cached_property
    def _totals(self) -> FloatArray:
        if self._weighted and self._years <= STORED_YEARS:
            raise InputError(
                'tail sampling weights its years, so they are no sample: use method="plain" or '
                '"hybrid"'
            )
        if self._bins:
            raise InputError(
                "this run kept summaries, not annual totals: those are kept for up to 10**7 "
                "years, and for single cells while cells × years is at most 2**25"
            )
        totals = np.concatenate([part.every_year() for part in self._parts()])
        totals.flags.writeable = False
        return totals

    @cached_property
    def _bins(self) -> list[Bins]:
        return [part for part in self._kept if isinstance(part, Bins)]

    def _parts(self, edge: float = 0) -> list[Points]:
        return [p.from_near(edge).points() if isinstance(p, Bins) else p for p in self._kept]

    def _above(self, edge: float) -> list[Points]:
        known = self._tails
        if known is not None and known[0] <= edge:
            return [part.above(edge) for part in known[1]]
        tails = [part.above(edge) for part in self._parts(edge)]
        if 20 * sum(len(part.values) for part in tails) < self._years:
            self._tails = edge, tails
        return tails

    def _largest(self, weight: float) -> tuple[Points, FloatArray]:
        """The largest years in falling order, with more than `weight` if there is that much."""
        known = self._sorted
        if known is None or known[2] <= weight:
            known = self._sorted = self._sort_largest(weight)
        return known[0], known[1]

    @cached_property
    def _guide(self) -> tuple[Points, FloatArray]:
        """One part, thinned and falling, and its shares of the years: about where quantiles lie."""
        first = self._parts()[0]
        stride = 1 + len(first.values) // 8192
        guide = first.take(slice(None, None, stride)).falling()
        return guide, guide.cumulative() * stride / guide.years

    def _near(self, least: float, most: float) -> tuple[Points, FloatArray]:
        """As `_largest(most)`, but perhaps without those that have under `least` above them. Half
        of a weighted run's years lie beyond its VaR, and need no sorting."""
        if self._bins or not self._weighted or not most < 1.1 * least:
            return self._largest(most)
        if self._window is None or not self._window[2] <= least <= most < self._window[3]:
            guide, shares = self._guide
            ranks = np.searchsorted(shares * self._years, [0.9 * least, 1.1 * most]) + np.array(
                [-8, 8]
            )
            high, low = guide.values.take(ranks, mode="clip")
            values, weights, above = select_between(self._kept, low, high)
            near = Points(0, self._years, values, weights).falling()
            self._window = near, above + near.cumulative(), above, above + weights.sum()
        near, cumulative, above, covered = self._window
        return (near, cumulative) if above <= least <= most < covered else self._largest(most)

    def _sort_largest(self, weight: float) -> tuple[Points, FloatArray, float]:
        if self._bins:
            top = merged(self._bins).points().falling()
            return top, top.cumulative(), math.inf
        guide, shares = self._guide
        rank = int(np.searchsorted(shares, 1.25 * weight / self._years)) + 16
        while True:
            edge = guide.values[rank] if rank < len(guide.values) else 0.0
            top = joined(self._above(edge)).falling()
            cumulative = top.cumulative()
            covered = math.inf if edge == 0 else float(cumulative[-1:].sum())
            if covered > weight:
                return top, cumulative, covered
            rank *= 4

    def _read(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The least losses with at most `weights` above them, and their bins' doubt."""
        # 1 - level is rarely exact, and must not cost a whole year.
        weights = weights + self._years * 2.0**-52
        top, cumulative = self._near(float(weights.min()), float(weights.max()))
        rank = np.searchsorted(cumulative, weights, side="right")
        inside = rank < len(cumulative)
        losses, doubt = np.zeros((2, len(weights)))
        rank = rank[inside]
        losses[inside] = top.values[rank]
        if top.weights is not None and top.reach is not None and top.doubt is not None:
            below = np.minimum((cumulative[rank] - weights[inside]) / top.weights[rank], 1)
            losses[inside] += top.reach[rank] * (2 * below - 1)
            doubt[inside] = top.doubt[rank]
        return np.where(weights < 0, np.inf, losses), doubt

    def _quantiles(self, levels: FloatArray) -> FloatArray:
        return self._read(self._years * (1 - np.asarray(levels, dtype=float)))[0]

    def _years_above(self, edge: float) -> float:
        """How many plain years the ones above `edge` are worth."""
        with np.errstate(all="ignore"):
            tops = self._above(edge)
            weight = sum(float(top.cumulative()[-1:].sum()) for top in tops)
            if not self._weighted or weight == 0:
                return weight
            # Kish's effective number. Very many light years do not make up for a few heavy ones,
            # which under a light tail hold most of the probability and nearly all of the error.
            return max(weight, weight**2 / sum(top.squared_weights().sum() for top in tops))

    def _around(self, weight: float, value: float) -> tuple[float, float]:
        """Edges just below and above the VaR `value`, which has `weight` above it, or its bin."""
        if self._bins and value > 0:
            top, cumulative = self._largest(weight)
            mean = top.values.take(np.searchsorted(cumulative, weight, side="right"), mode="clip")
            low, high = self._bins[0].grid.edges(mean)
            # An atom on a bin's lower edge stays in that bin, however its mean is rounded.
            return low * (1 - 1e-12), max(high * (1 - 1e-12), mean * (1 + 1e-12))
        return value * (1 - 1e-12), value

    def _value_at_risk(self, level: float) -> Estimate:
        return self._quantile(level)[0]

    def _quantile(self, level: float) -> tuple[Estimate, float]:
        """The VaR, and how many simulated years lie beyond it."""
        tail = self._years * (1 - level)
        if self._batched:
            # An interval for P(L > VaR), read back through the quantile function.
            self._near(*((tail, tail) if self._weighted else (0, 1.5 * tail)))
            value = float(self._read(np.array([tail]))[0][0])
            # At an atom, each end of the interval is decided by the chance on its own side.
            chances = [self._tail_mean(edge, 0) for edge in self._around(tail, value)]
            down, up = ((chance.high - chance.value) * self._years for chance in chances)
            if not math.isfinite(down + up):
                return Estimate(value), tail
            reach = down / (chances[0].se * self._years) if down > 0 else Z95
            weights = [tail + down, tail, tail - up]
        else:
            # The count beyond the true VaR is binomial. Its 2.5% and 97.5% points, by the
            # Cornish-Fisher expansion, are the ranks of the order statistics around it.
            reach, margin = Z95, Z95 * math.sqrt(tail * level)
            centre = tail + (Z95**2 - 1) * (2 * level - 1) / 6
            weights = [math.ceil(centre + margin - 0.5), tail, math.ceil(centre - margin - 1.5)]
        losses, doubts = self._read(np.array(weights, dtype=float))
        (low, value, high), doubt = losses.tolist(), float(doubts[1])
        if math.isinf(value):
            return Estimate(value), tail
        below, above = (math.hypot(gap, doubt) for gap in (value - low, high - value))
        se = (below + above) / (2 * reach) if math.isfinite(high) else math.nan
        beyond = tail
        if self._weighted and tail < FEW_YEARS:
            # Where heavy years matter at a lower level they matter here too, seen or not.
            top, cumulative = self._largest(FEW_YEARS)
            worth = np.maximum(cumulative**2 / np.cumsum(top.squared_weights()), cumulative)
            # The years of an atom count together.
            ends = np.flatnonzero(np.diff(top.values, append=-1))
            start, stop = np.searchsorted(cumulative[ends], [tail, FEW_YEARS])
            if start < len(ends):
                beyond = float(worth[ends[start : stop + 1]].min())
        return Estimate(value, se, max(value - below, 0), value + above), beyond

    def _expected_shortfall(self, level: float) -> Estimate:
        estimate = super()._expected_shortfall(level)
        tail = self._years * (1 - level)
        if self._bins:
            # The excess over the VaR is no better known than the VaR's place within its bin.
            return widen_estimate(estimate, float(self._read(np.array([tail]))[1][0]))
        return estimate

    def _exceedance(self, x: float) -> Estimate:
        chance = super()._exceedance(x)
        return replace(
            chance,
            value=min(chance.value, 1),
            low=np.clip(chance.low, 0, 1),
            high=min(chance.high, 1),
        )

    def _average(self, edge: float, term: Callable[[Points], FloatArray]) -> Estimate:
        """The mean of a term that is zero for losses up to `edge`."""
        years, sums, squares = np.zeros((3, 1 + max(part.batch for part in self._kept)))
        with np.errstate(over="ignore", invalid="ignore"):
            for top in self._above(edge):
                terms = term(top)
                weighted = terms if top.weights is None else terms * top.weights
                years[top.batch] += top.years
                sums[top.batch] += weighted.sum()
                squares[top.batch] += (weighted * terms).sum()
        return sample_mean(years, sums, None if self._batched else squares)

    def _tail_mean(self, edge: float, order: int) -> Estimate:
        """Of 1 or, for order 1, of the excess, in the years or bins whose value is above `edge`."""
        if order and (self._bins or not self._weighted):
            return self._average(edge, lambda top: np.maximum(top.values - edge, 0))
        if self._bins or not self._weighted:
            return self._average(edge, lambda top: (top.values > edge).astype(float))
        batches, sizes = zip(*((part.batch, part.years) for part in self._kept), strict=True)
        years = np.bincount(batches, sizes).astype(float)
        sums = sum_above(self._kept, edge, len(years))[order]
        mean = sample_mean(years, sums, None)
        return _skewed(mean, sums - years * mean.value) if order else mean

    def _partial_moment(self, x: float, order: float) -> Estimate:
        if order == 1 or (order == 0 and self._batched and not self._bins):
            return self._tail_mean(x, int(order))
        if order > 0:
            return self._average(x, lambda top: np.maximum(top.values - x, 0) ** order)
        chance = self._average(x, lambda top: _share_above(top, x))
        if self._batched:
            return chance
        # Clopper and Pearson's interval holds for small counts too.
        hits, misses = self._years * chance.value, self._years * (1 - chance.value)
        low = special.betaincinv(hits, misses + 1, 0.025) if hits > 0 else 0
        high = special.betaincinv(hits + 1, misses, 0.975) if misses > 0 else 1
        return Estimate(chance.value, chance.se, float(low), float(high))

    def _std(self) -> Estimate:
        mean = self._partial_moment(0, 1).value
        if not self._weighted and self._years_above(0) == self._years:
            # The other form would lose the digits of a spread that is small beside the mean.
            shifted, shift = self._average(0, lambda top: np.square(top.values - mean)), 0.0
        else:
            # (L - mean)² - mean², which is zero in a loss-free year.
            shifted = self._average(0, lambda top: top.values * (top.values - 2 * mean))
            shift = mean * mean
        std = math.sqrt(max(shifted.value + shift, 0))
        return build_symmetric_estimate(std, shifted.se / (2 * std) if std > 0 else 0)

    def _spectral(self, spectrum: Spectrum) -> Estimate:
        top, cumulative = self._largest(float(self._years))
        if not len(cumulative):
            return build_symmetric_estimate(0, 0)
        survival = cumulative / self._years
        steps = top.values - np.append(top.values[1:], 0)
        value = np.sum(steps * np.interp(survival, spectrum.survival, spectrum.integral))
        # A year's influence on the measure is the integral of φ(F(x)) up to its loss.
        slopes = np.interp(survival, spectrum.survival, spectrum.density)
        influence, losses = np.cumsum((steps * slopes)[::-1]), top.values[::-1].copy()
        error = self._average(0, lambda part: np.interp(part.values, losses, influence))
        shift = value - error.value
        return Estimate(value, error.se, error.low + shift, error.high + shift)


def _share_above(points: Points, x: float) -> FloatArray:
    """How much of each point, all of which reach above x, lies above it."""
    if points.reach is None:
        return np.ones(len(points.values))
    with np.errstate(divide="ignore"):
        return np.minimum((points.values + points.reach - x) / (2 * points.reach), 1)
