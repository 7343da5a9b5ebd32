"""Choose a lattice for each measure, and refine it until the value converges."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ..._checks import FloatArray
from ..._errors import Unsupported, warn
from ...distributions.numerics import bisect_floats
from .compound_sum import Bounded, IndependentSum
from .discretisation import Window, check_recursion, find_lattice_unit

# Maps interval midpoints (n,) and P(L > x) at their edges (n + 1,) to each interval's term (n,).
type Integrand = Callable[[FloatArray, FloatArray], FloatArray]


def _extrapolate_sum(logs: FloatArray, increments: FloatArray) -> Bounded:
    """Sum `increments` at ascending log amounts `logs`, and extrapolate geometrically.

    Under a power law, equal intervals of the logarithm contribute in a fixed ratio.
    """
    total, size = float(increments.sum()), np.abs(increments)
    if not size[-1] > 1e-18 * size.sum():
        return Bounded(total, 0.0)
    remaining = np.append(np.cumsum(size[::-1])[::-1], 0)
    ends = logs[-1] - (logs[-1] - logs[0]) * np.array([0.3, 0.2, 0.1, 0])
    first, second, third = -np.diff(np.interp(ends, logs, remaining))
    if not first > second > third:
        return Bounded(total, math.inf)
    rest, other = (third * ratio / (1 - ratio) for ratio in (third / second, second / first))
    # Assume that the ratio keeps drifting for about rest/third further intervals.
    error = 3 * abs(rest - other) * (1 + rest / third)
    return Bounded(total + math.copysign(rest, increments[-1]), error)


def integrate_far_tail(
    portfolio: IndependentSum,
    amounts: FloatArray,
    survival: FloatArray,
    integrand: Integrand,
    pieces: int,
) -> Bounded:
    """Sum `integrand` beyond the last knot of a survival function, over `pieces` intervals.

    The value uses the larger of two tails: that of a single loss, shifted by the other losses, and
    an exponential at the latest decay rate. The error extends down to the unshifted single-loss
    tail and, for light tails, up to a slower decay.
    """
    end, tail = amounts[-1], survival[-1]
    if tail <= 0:
        return Bounded(0.0)
    with np.errstate(all="ignore"):
        single = float(bisect_floats(lambda x: portfolio.exceedance_rate(np.asarray(x)) <= tail))
    # A power law must not underflow before the end.
    span = min(140, 690 - math.log(end), 550 / portfolio.tail_index or 140)
    gaps = end * np.expm1(span * np.linspace(0, 1, pieces + 1) ** 2)
    atoms = np.concatenate([share.atoms[0] for _, share in portfolio.iter_shares()])
    ahead = atoms[(atoms > single) & (atoms < single + gaps[-1])] - single
    gaps = np.union1d(gaps, np.outer(ahead, [1 - 1e-9, 1 + 1e-9]))
    heavy = portfolio.exceedance_rate(single + gaps)

    def extrapolate_exponential(reference: float, delay: float = 0.0) -> FloatArray:
        """Return a tail that decays after `delay` at its mean rate since the level `reference`."""
        index = np.searchsorted(-survival, -reference)
        decay = max(end - amounts[index], 1e-9 * end) / max(math.log(survival[index] / tail), 1)
        return tail * np.exp(-np.maximum(gaps - delay, 0) / decay)

    def integrate(tails: FloatArray) -> Bounded:
        tails = np.minimum.accumulate(np.append(tail, tails[1:]))
        increments = integrand(end + (gaps[:-1] + gaps[1:]) / 2, tails)
        return _extrapolate_sum(np.log1p(gaps / end), increments)

    value, error = integrate(np.maximum(heavy, extrapolate_exponential(100 * tail)))
    single_rate = portfolio.exceedance_rate(end + gaps)
    model_error = abs(value - integrate(single_rate).value)
    if single_rate[0] < tail / 2:
        # The survival may be flat up to the next atom, so its last slope may mislead.
        last_atom = atoms[atoms <= end].max(initial=0)
        slow = extrapolate_exponential(portfolio.positive_mass / 2, last_atom)
        model_error = max(model_error, abs(integrate(np.maximum(heavy, slow)).value - value))
    return Bounded(value, error + model_error if math.isfinite(value) else math.inf)


_TARGET = 1e-5  # relative error
_LATE_TARGET = 1e-4  # where a doubling is costly: after five, or with many annual terms
_WARNING_THRESHOLD = 2e-4  # a larger relative error gives a warning
_MIN_POINTS = 2**10
_MAX_POINTS = {"fft": 2**19, "panjer": 2**16}  # each takes about a second
_MAX_WORK = 2**24  # points times the transforms of annual terms
_COSTLY_TRANSFORMS = 50
_MAX_CACHED_POINTS = 2**17  # in one distribution's cache
_MIN_TAIL = 1e-10
_ROUND_OFF = 1e-13  # in a probability
_MEAN_ROUND_OFF = 1e-12  # relative

type Locator = Callable[[Window], float]  # returns the amount that a window must contain


def warn_if_imprecise(figure: Bounded, name: str, cell: str | None) -> None:
    """Warn if the relative error of `figure` exceeds `_WARNING_THRESHOLD`."""
    if not figure.error <= _WARNING_THRESHOLD * abs(figure.value) and figure.value != math.inf:
        warn(
            "lattice-error",
            f"{name} is {figure.value:.6g} with a numerical error of up to {figure.error:.2g}: "
            "it has not converged on the finest lattice",
            cell,
        )


class Lattice:
    """The distribution of an `IndependentSum`. No result depends on earlier calls."""

    def __init__(self, portfolio: IndependentSum, method: str = "fft") -> None:
        if method == "panjer":
            check_recursion(portfolio)
        self.portfolio = portfolio
        self.method = method
        self._costly = portfolio.transform_count > _COSTLY_TRANSFORMS
        self._windows: dict[tuple[int, int], Window] = {}

    @cached_property
    def _unit(self) -> float:
        return find_lattice_unit(self.portfolio)

    def _get_window(self, exponent: int, points: int) -> Window:
        if (window := self._windows.get((exponent, points))) is None:
            if not abs(exponent + math.log2(self._unit)) < 900:
                raise Unsupported(f"these losses are too extreme for method {self.method!r}")
            window = Window.compute(self.portfolio, self.method, self._unit * 2.0**exponent, points)
            # Copy on write, so that other threads never see a dict change.
            cache = self._windows | {(exponent, points): window}
            while sum(size for _, size in cache) > _MAX_CACHED_POINTS and len(cache) > 1:
                del cache[max(cache, key=lambda key: key[1])]
            self._windows = cache
        return window

    def _find_exponent(self, amount: float) -> int:
        amount = min(amount, 1e300) if amount > 0 else self._unit
        return math.ceil(math.log2(amount) - math.log2(self._unit) + 0.1)

    def _guess_exponent(self, tail: float) -> int:
        mean = self.portfolio.mean if self.portfolio.mean < math.inf else 0.0
        return self._find_exponent(self.portfolio.bound_single_loss(tail) + mean)

    def _fit_window(self, exponent: int, points: int, locate: Locator) -> int:
        """Return the exponent of the narrowest window that contains the amount `locate(window)`."""
        may_shrink = True
        while True:
            window = self._get_window(exponent, points)
            filled = (locate(window) - window.low) / (window.step * points)
            if filled > 0.95:
                exponent += 1
                may_shrink = False
            elif may_shrink and 0 < filled < 0.4:
                exponent -= min(int(math.log2(0.8 / filled)), 8)
            else:
                return exponent

    def _converge(self, refinements: Iterable[Bounded], noise: float = 0.0) -> Bounded:
        """Return the first of the `refinements` that meets the target error, or else the last.

        Halving the step usually cuts the error by 4, and at worst by √2; three times the change
        covers both. The previous change guards against two lattices that agree by coincidence.
        """
        values: list[float] = []
        error = math.inf
        for value, extra_error in refinements:
            values.append(value)
            if len(values) >= 3:
                change = max(abs(value - values[-2]), abs(values[-2] - values[-3]) / 4)
                error = max(3 * change, extra_error)
                target = _TARGET if len(values) <= 5 and not self._costly else _LATE_TARGET
                if error <= max(target * abs(value), noise):
                    break
        return Bounded(values[-1], error + noise)

    def _list_sizes(self, min_points: int, max_points: int) -> list[int]:
        """Return doubling point counts: at least three, which an error estimate needs."""
        min_points //= 4 if self._costly else 1
        affordable = _MAX_WORK // max(self.portfolio.transform_count, 1)
        max_points = max(min(max_points, affordable), 4 * min_points)
        return [min_points << i for i in range((max_points // min_points).bit_length())]

    def refine(self, evaluate: Callable[[int], Bounded], noise: float) -> Bounded:
        """Call `evaluate` with increasing point counts until its value converges."""
        sizes = self._list_sizes(_MIN_POINTS, _MAX_POINTS[self.method])
        return self._converge(map(evaluate, sizes), noise)

    def get_window_to(self, amount: float, points: int) -> Window:
        """Return a window that ends slightly above `amount`."""
        exponent = self._fit_window(self._find_exponent(amount), points, lambda _: amount)
        return self._get_window(exponent, points)

    def _iter_refinements(self, exponent: int, locate: Locator) -> Iterator[tuple[Window, float]]:
        for points in self._list_sizes(_MIN_POINTS, _MAX_POINTS[self.method]):
            exponent = self._fit_window(exponent, points, locate)
            window = self._get_window(exponent, points)
            yield window, locate(window)

    def _iter_quantile_windows(self, tail: float) -> Iterator[tuple[Window, float]]:
        if tail < _MIN_TAIL * 0.999:
            raise Unsupported(
                f"method {self.method!r} supports a level of at most 1 − {_MIN_TAIL:g}, not "
                f"1 − {tail:.3g}: round-off would exceed the tail probability"
            )
        exponent = self._guess_exponent(tail)
        return self._iter_refinements(exponent, lambda w: float(w.quantiles(np.array(tail))))

    @property
    def mean(self) -> Bounded:
        return Bounded(self.portfolio.mean, sum(summand.mean.error for summand in self.portfolio))

    def _is_loss_free(self, tail: float) -> bool:
        return self.portfolio.positive_mass <= tail * (1 + 1e-12)

    def quantile(self, tail: float) -> Bounded:
        """The smallest x with P(L > x) ≤ `tail`."""
        if self._is_loss_free(tail):
            return Bounded(0.0)
        value, error = self._converge(
            Bounded(x, 2 * w.step if w.measure_unresolved(x) and not w.is_atom(x) else 0.0)
            for w, x in self._iter_quantile_windows(tail)
        )
        # An atom then reads 500, and not 500.00000000000006.
        return Bounded(float(f"{value:.15g}"), error)

    def shortfall(self, tail: float) -> Bounded:
        """VaR + E[(L − VaR)⁺]/tail. The exact mean supplies all that lies past the window."""
        mean, error = self.mean
        if self._is_loss_free(tail):
            return Bounded(mean / tail, error / tail)
        windows = self._iter_quantile_windows(tail)
        refinements = (Bounded(x + w.stop_loss(x) / tail) for w, x in windows)
        return self._converge(refinements, _MEAN_ROUND_OFF * mean / tail)

    def exceedance(self, amount: float) -> Bounded:
        """P(L > amount)."""
        if amount <= 0 or self.portfolio.positive_mass == 0:
            error = sum(summand.positive_mass.error for summand in self.portfolio)
            return Bounded(1.0, 0.0) if amount < 0 else Bounded(self.portfolio.positive_mass, error)
        windows = self._iter_refinements(self._find_exponent(amount), lambda _: amount)
        refinements = (Bounded(w.sf(x), w.measure_unresolved(x)) for w, x in windows)
        return self._converge(refinements, _ROUND_OFF)

    def stop_loss(self, amount: float) -> Bounded:
        """E[(L − amount)⁺]."""
        mean, error = self.mean
        if amount <= 0 or self.portfolio.positive_mass == 0:
            return Bounded(mean - min(amount, 0), error)
        windows = self._iter_refinements(self._find_exponent(amount), lambda _: amount)
        refinements = (Bounded(w.stop_loss(x)) for w, x in windows)
        return self._converge(refinements, _MEAN_ROUND_OFF * mean)

    def compute_layer_mean(self, low: float, high: float) -> Bounded:
        """E[min(L, high) − min(L, low)]."""
        if high == math.inf:
            return self.stop_loss(low) if self.portfolio.mean < math.inf else Bounded(math.inf, 0)
        if high <= low or self.portfolio.positive_mass == 0:
            return Bounded(0.0)

        def evaluate(points: int) -> Bounded:
            first, last = (x and self.get_window_to(x, points).limited_mean(x) for x in (low, high))
            return Bounded(max(last - first, 0), 0.0)

        noise = _MEAN_ROUND_OFF * min(self.portfolio.mean, high * self.portfolio.positive_mass)
        return self.refine(evaluate, noise)

    def _iter_windows(self, points: int, tail: float) -> Iterator[Window]:
        """Yield wider and wider windows, from the median positive loss until P(L > x) ≤ `tail`."""
        middle = np.array(self.portfolio.positive_mass / 2)
        guess = self._guess_exponent(float(middle))
        exponent = self._fit_window(guess, points, lambda w: float(w.quantiles(middle)))
        while True:
            yield (window := self._get_window(exponent, points))
            if window.survival[-1] <= tail:
                return
            exponent += 2

    @property
    def _noise_floor(self) -> float:
        """The smallest survival probability that is clearly above round-off."""
        # With annual terms, a small probability may be the difference of large ones.
        scale = max(s.count.mean for s in self.portfolio) if self.portfolio.transform_count else 0
        return _MIN_TAIL * max(self.portfolio.positive_mass, min(scale, 1))

    def approximate_quantiles(self, tails: FloatArray, points: int = 2 * _MIN_POINTS) -> FloatArray:
        """Return many quantiles without error bounds. The default `points` suffices for plots."""
        amounts = np.where(tails >= self.portfolio.positive_mass, 0.0, np.inf)
        if amounts.any():
            for window in self._iter_windows(points, max(tails.min(), _MIN_TAIL)):
                amounts = np.where(np.isinf(amounts), window.quantiles(tails), amounts)
        return amounts

    def _build_full_curve(self, points: int) -> tuple[FloatArray, FloatArray]:
        """Return the survival function's knots, from 0 to where it reaches `_noise_floor`."""
        amounts, survival = np.zeros(0), np.zeros(0)
        for window in self._iter_windows(points, self._noise_floor):
            x, s = window.curve
            new = x > (amounts[-1] if amounts.size else -1)
            amounts, survival = np.append(amounts, x[new]), np.append(survival, s[new])
        survival = np.minimum.accumulate(survival)
        end = int(np.searchsorted(-survival, -self._noise_floor)) + 1
        return amounts[:end], survival[:end]

    def moment(self, about: float, order: float, *, above: bool = False) -> Bounded:
        """E[|L − about|^order], or with `above` only its part from L > about."""

        def integrand(amounts: FloatArray, survival: FloatArray) -> FloatArray:
            gaps = np.maximum(amounts - about, 0) if above else np.abs(amounts - about)
            # In logarithms, since the far tail multiplies a huge power by a tiny probability.
            with np.errstate(divide="ignore", over="ignore"):
                return np.exp(order * np.log(gaps) + np.log(np.maximum(-np.diff(survival), 0)))

        return self.integrate(integrand)

    def integrate(self, integrand: Integrand) -> Bounded:
        """Return the sum of `integrand` over the whole distribution."""
        if self.portfolio.positive_mass <= 100 * self._noise_floor:
            at_zero = float(integrand(np.zeros(1), np.array([1.0, 0.0])).sum())
            return Bounded(at_zero, math.inf if self.portfolio.positive_mass else 0.0)

        def evaluate(points: int) -> Bounded:
            amounts, survival = self._build_full_curve(points)
            body = float(integrand((amounts[:-1] + amounts[1:]) / 2, survival).sum())
            far = integrate_far_tail(self.portfolio, amounts, survival, integrand, 4 * points)
            return Bounded(body + far.value, far.error)

        # The full curve takes about a dozen windows, so each has a lower size limit.
        max_points = 2**14 if self.method == "panjer" or self.portfolio.transform_count else 2**16
        return self._converge(map(evaluate, self._list_sizes(2 * _MIN_POINTS, max_points)))
