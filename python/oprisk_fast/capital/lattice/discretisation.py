"""Discretisation, and compounding by FFT or Panjer's recursion, on one window of a lattice.

A distribution is its survival sequence P(Y > k) for k = 0 … n − 1, in lattice steps. Mass beyond
the last point cannot affect a sum at or below it, so the truncation is exact.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy

from ..._checks import FloatArray
from ..._errors import Unsupported
from ..._kernels import panjer
from .compound_sum import IndependentSum, compute_union
from .count_distributions import Count, TabledCount
from .layers import LossShare

type Discretise = Callable[[Any], FloatArray]

# The transform is four windows long, and damped by exp(-8) a window. Wrap-around is then
# exp(-32) = 1e-14, and undoing the damping multiplies round-off by at most 3,000.
_PADDING = 4
_TILT = 8.0
# The window starts where the probability of a smaller sum is at most exp(-40).
_LOG_NEGLECTED = -40.0


def compound_by_fft(
    portfolio: IndependentSum, discretise: Discretise, points: int, start: int | None = None
) -> tuple[int, FloatArray]:
    """Return the window's `start`, and P(L > start + k) for k < `points`, in lattice steps.

    At a high rate L is far from zero, and a window from zero would waste its points. Unless `start`
    is given, it comes from Chernoff's bound on the lower tail.
    """
    size = _PADDING * points
    steps = np.arange(points)
    damping = np.exp(-_TILT / points * steps)
    turns = np.arange(size // 2 + 1)
    z_minus_one = scipy.special.expm1(-_TILT / points - 2j * np.pi / size * turns)

    # E[z^Y] - 1 = (z - 1) Σ P(Y > k) z^k
    def transform(share: Any) -> Any:
        return z_minus_one * scipy.fft.rfft(discretise(share) * damping, size)

    log_transform = sum(summand.log_transform(transform) for summand in portfolio)
    if start is None and sum(summand.count.mean for summand in portfolio) > -_LOG_NEGLECTED:
        # A loss cut off at the window's length must still carry the year past its end, so the
        # bound has to hold for the other losses alone.
        decays = _TILT / points * 2.0 ** np.arange(2, 7)
        weights = np.expm1(-decays)[:, None] * np.exp(-decays[:, None] * steps)
        bound = sum(
            summand.log_lower_bound(lambda share: np.maximum(weights @ discretise(share), -1))
            for summand in portfolio
        )
        start = int(np.max((_LOG_NEGLECTED - bound) / decays, initial=0))
    start = start or 0
    log_transform += _TILT / points * start + 2j * np.pi / size * (turns * (start % size) % size)
    damped = scipy.fft.irfft(scipy.special.expm1(log_transform) / z_minus_one, size)
    return start, damped[:points] / damping


def check_recursion(portfolio: IndependentSum) -> None:
    """Refuse a count that has no Panjer recursion, or for which it is numerically unstable."""
    for summand in portfolio:
        name = summand.name
        unstable = -summand.count.contagion * summand.count.mean > 0.5 + 1e-12
        if isinstance(summand.count, TabledCount):
            if (ratios := summand.count.table._ratios) is None:
                reason = f"the count of cell {name!r} is not of the (a, b, 1) class"
                raise Unsupported(f"{reason} that Panjer's method needs", "use method 'fft'", name)
            unstable = ratios[0] < -1 - 1e-11
        if unstable:
            reason = "Panjer's recursion is unstable for the binomial p above 0.5"
            raise Unsupported(f"{reason} of cell {name!r}", "use method 'fft'", name)


def _run_recursion(count: Count, survival: FloatArray) -> FloatArray:
    masses = -np.diff(survival, prepend=1.0)
    masses[np.abs(masses) < 1e-150] = 0
    if isinstance(count, TabledCount):
        return _run_ab1_recursion(count, survival, masses)
    step = count.mean / (1 + count.contagion * count.mean * survival[0])
    a, b = count.contagion * step, (1 - count.contagion) * step
    return panjer.run_recursion(masses, a, b, float(count.log_pgf(-survival[0])))


def _run_ab1_recursion(count: TabledCount, survival: FloatArray, masses: FloatArray) -> FloatArray:
    """For the (a, b, 1) class. Its recursion suffers cancellation if P(N = 0) is large, so the
    positive part is computed from the (a, b, 0) or the zero-truncated count."""
    assert count.table._ratios is not None
    (a, b), positive_mass = count.table._ratios, count.table.sf(0)
    if a + b > 0:
        base = Count((a + b) / (1 - a), a / (a + b))
        compound = _run_recursion(base, survival) * (positive_mass / -np.expm1(base.log_pgf(-1.0)))
    else:
        first = max(np.exp(count.log_pgf(-survival[0])) - count.table.pmf(0), 1e-300)
        scale = 1 / (1 - a * masses[0])
        extra = scale * count.table.pmf(1)
        compound = panjer.run_recursion(masses, scale * a, scale * b, np.log(first), extra)
    compound[0] = np.exp(count.log_pgf(-survival[0]))
    return compound


def _iter_compound_masses(
    portfolio: IndependentSum, discretise: Discretise
) -> Iterable[FloatArray]:
    # Independent Poisson cells are one Poisson cell, which takes one recursion.
    rate = 0.0
    pooled: Any = 0.0
    for summand in portfolio:
        if summand.count == Count(summand.count.mean, 0.0) and len(summand.states) == 1:
            rate += summand.count.mean
            pooled = pooled + summand.count.mean * discretise(summand.states[0][1])
        else:
            states = [w * _run_recursion(summand.count, discretise(s)) for w, s in summand.states]
            yield np.sum(states, axis=0)
    if rate:
        yield _run_recursion(Count(rate, 0.0), pooled / rate)


def compound_by_panjer(
    portfolio: IndependentSum, discretise: Discretise, points: int, start: int | None = None
) -> tuple[int, FloatArray]:
    """As `compound_by_fft`, but the recursion always starts from zero."""
    masses = np.ones(1)
    for other in _iter_compound_masses(portfolio, discretise):
        masses = scipy.signal.fftconvolve(masses, other)[:points] if masses.size > 1 else other
    return 0, 1 - np.cumsum(masses)


# A unit finer than this fraction of the likeliest atom is below the step of most lattices.
_MAX_DENOMINATOR = 2**14


def find_lattice_unit(portfolio: IndependentSum) -> float:
    """Return a common divisor of the likeliest atoms. Lattice steps are this times 2^j."""
    amounts, rates = np.hstack([pair for summand in portfolio for pair in summand.iter_atoms()])
    if amounts.size == 0:
        return 1.0
    likeliest = amounts[np.argsort(-rates, kind="stable")[:64]]
    division = 1
    for ratio in likeliest[1:] / likeliest[0]:
        fraction = Fraction(ratio).limit_denominator(_MAX_DENOMINATOR)
        finer = math.lcm(division, fraction.denominator)
        if finer <= _MAX_DENOMINATOR and math.isclose(fraction, ratio, rel_tol=1e-13):
            division = finer
    return float(likeliest[0]) / division


def _is_integer(positions: FloatArray) -> np.ndarray:
    return np.abs(positions - np.rint(positions)) <= 1e-13 * positions


def _discretise_share(share: LossShare, step: float, points: int) -> FloatArray:
    """Split each amount between its two neighbours so that the mean is unchanged.

    Rounding to the nearest point would bias every loss, and a high rate multiplies that bias.
    """
    return np.diff(share.limited_mean(step * np.arange(points + 1, dtype=np.float64))) / step


def _find_lattice_atoms(share: LossShare, step: float) -> tuple[FloatArray, FloatArray]:
    amounts, masses = share.atoms
    is_on_lattice = _is_integer(amounts / step)
    return np.rint(amounts[is_on_lattice] / step), masses[is_on_lattice]


def _discretise_atoms(share: LossShare, step: float, points: int) -> FloatArray:
    """Keep the atoms that lie on the lattice, and move all else out of the window."""
    positions, masses = _find_lattice_atoms(share, step)
    inside = positions < points
    atoms = np.bincount(positions[inside].astype(int), masses[inside], points)
    return share.positive_mass - atoms.cumsum()


@dataclass(frozen=True, eq=False)
class Window:
    """P(L > x) from x = start · step on. `survival` and `atoms` have the shape (points,).

    `atoms` is the true point mass at each lattice point, from years whose losses are all atoms. The
    remaining mass represents a density, spread over half a step on either side.
    """

    step: float
    start: int
    survival: FloatArray
    atoms: FloatArray
    # E[L] with the same discretisation errors as `survival`, so that they cancel in a tail mean.
    mean: float

    @classmethod
    def compute(cls, portfolio: IndependentSum, method: str, width: float, points: int) -> Window:
        engine = compound_by_fft if method == "fft" else compound_by_panjer
        step = width / points
        discretised = IndependentSum(summand.to_lattice(width, points) for summand in portfolio)
        # Locating the window needs each `LossShare` twice. A `Curve` is needed once.
        cached = lru_cache(2**22 // points)(lambda share: _discretise_share(share, step, points))

        def discretise(share: LossShare) -> FloatArray:
            return (cached if isinstance(share, LossShare) else cached.__wrapped__)(share)

        start, survival = engine(discretised, discretise, points)
        off_lattice = compute_union(
            summand.compute_hit_probability(
                s.positive_mass - _find_lattice_atoms(s, step)[1].sum() for _, s in summand.states
            )
            for summand in discretised
        )
        atoms = np.zeros(points)
        if portfolio.positive_mass - off_lattice > 1e-12 * portfolio.positive_mass:
            discretise_atoms = partial(_discretise_atoms, step=step, points=points)
            _, beyond = engine(discretised, discretise_atoms, points, start)
            atoms = -np.diff(beyond, prepend=1.0)
        if start == 0:
            atoms[0] = 1 - portfolio.positive_mass
        return cls(step, start, survival, atoms, discretised.mean)

    @property
    def low(self) -> float:
        return self.start * self.step

    @cached_property
    def _continuous_mass(self) -> FloatArray:
        return -np.diff(self.survival, prepend=1.0) - self.atoms

    @cached_property
    def curve(self) -> tuple[FloatArray, FloatArray]:
        """The knots (amounts, survival) of the piecewise linear survival function."""
        after_atom = self.survival + self._continuous_mass / 2
        after_atom[0] = 1 - self.atoms[0]
        survival = np.column_stack([after_atom + self.atoms, after_atom, self.survival])
        positions = np.arange(self.survival.size)[:, None] + [0, 0, 0.5]
        is_knot = (self.atoms != 0)[:, None] | [False, False, True]
        is_knot[0] = True
        survival = np.minimum.accumulate(survival[is_knot].clip(0, 1))
        return (self.start + positions[is_knot]) * self.step, survival

    def quantiles(self, tails: FloatArray) -> FloatArray:
        """The smallest x with P(L > x) ≤ tail; infinite where that is past the window."""
        amounts, survival = self.curve
        # Where a level is met exactly, round-off must not carry the quantile to the next atom.
        slack = np.minimum(1e-11, 1e-7 * tails)
        indices = np.searchsorted(-survival, -(tails + slack))
        after = indices.clip(1, amounts.size - 1)
        drop = np.maximum(survival[after - 1] - survival[after], 1e-300)
        fraction = ((tails - survival[after]) / drop).clip(0, 1)
        inside = amounts[after] - fraction * (amounts[after] - amounts[after - 1])
        return np.where(indices < amounts.size, inside, np.inf)

    def sf(self, amount: float) -> float:
        if amount < self.low:
            return 1.0
        position = np.array(amount / self.step)
        if _is_integer(position):
            amount = float(np.rint(position)) * self.step
        return float(np.interp(amount, *self.curve))

    def limited_mean(self, amount: float) -> float:
        """E[min(L, amount)] on the lattice itself, whose mean is `mean`."""
        if amount <= self.low:
            return amount
        index, fraction = divmod(amount / self.step - self.start, 1)
        steps = self.survival[: int(index)].sum() + fraction * self.survival[int(index)]
        return float(self.low + steps * self.step)

    def stop_loss(self, amount: float) -> float:
        return max(self.mean - self.limited_mean(amount), 0)

    def is_atom(self, amount: float) -> bool:
        position = np.array(amount / self.step)
        index = round(float(position)) - self.start
        return bool(_is_integer(position)) and self.atoms[index] > 1e-12

    def measure_unresolved(self, amount: float) -> float:
        """Return the mass of a spike or step near `amount` that the lattice has smoothed out.

        The usual cause is an atom between lattice points. Two refinements may then agree by
        coincidence, so that their difference would understate the error.
        """
        index = round(amount / self.step) - self.start
        near = self._continuous_mass[max(index - 4, 1) : max(index + 5, 1)]
        if near.size == 0 or near.max() < 1e-13 or np.ptp(near) < 0.2 * near.max():
            return 0.0
        return float(near.sum() - near.size * near.min())
