"""A primary and an optional secondary loss as one event, by convolving piecewise polynomials."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..._errors import InputError
from ..._kernels import piecewise as kernel
from ..._kernels.piecewise import convolve_densities
from ..family import PROBABILITY
from ..numerics import accumulate_both_ways
from ..severity import Severity, list_jumps
from .from_scipy import as_severity

_TERMS = kernel.PIECE_TERMS
_NODES = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TO_POWERS = np.array(
    [
        np.pad(np.polynomial.chebyshev.cheb2poly(row), (0, _TERMS - 1 - degree))
        for degree, row in enumerate(np.eye(_TERMS))
    ]
)
_MEANS = np.where(np.arange(_TERMS) % 2, 0, 1 / np.arange(1, _TERMS + 1))
# A piece's mass may have this relative error, or an error of 1% of this times the mass above it.
_RTOL = 1e-9
_MAX_PIECES = 20_000


def _make_tabulation_error() -> InputError:
    return InputError(
        "the sum of the primary and the secondary loss is too rough to tabulate: draw a large "
        "sample of it, and use an empirical severity",
        kind="unsupported",
    )


def _fit_density(
    density: Callable[[FloatArray], Any],
    edges: FloatArray,
    sf_bound: Callable[[FloatArray], Any],
    exact_mass: Callable[[FloatArray, FloatArray], Any] | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Edges (n + 1,) and coefficients (n, terms), by bisecting until a polynomial fits each piece.

    `sf_bound` is a lower bound of the survival function. `exact_mass` gives an interval's mass,
    which reveals a peak between the nodes, and replaces the polynomial at a pole.
    """
    low, high = edges[:-1], edges[1:]
    starts, pieces, count, min_width = [], [], 0, 1e-9 * edges[edges > 0][0]
    while low.size:
        if (count := count + low.size) > 2 * _MAX_PIECES:
            raise _make_tabulation_error()
        width = high - low
        x = low[:, None] + width[:, None] * (1 + _NODES) / 2
        values = np.nan_to_num(np.reshape(density(x.ravel()), x.shape), posinf=0)
        series = values @ _TO_SERIES
        powers = series @ _TO_POWERS
        mass, error = powers @ _MEANS * width, np.abs(series[:, -2:]).sum(axis=1) * width / 10
        # A steep density amplifies the rounding error of the amounts into noise.
        allowed = _RTOL * np.maximum(mass, sf_bound(high) / 100) + 1e-15 * high * np.ptp(values, 1)
        coarse = error > allowed
        if exact_mass is not None:
            exact = exact_mass(low, high)
            coarse |= np.abs(exact - mass) > 100 * allowed + 1e-14
            mass = exact
        is_narrow = width < 1e-13 * high + min_width
        powers[is_narrow] = np.maximum(mass / width, 0)[is_narrow, None] * (np.arange(_TERMS) == 0)
        coarse &= ~is_narrow
        starts.append(low[~coarse])
        pieces.append(powers[~coarse])
        middle = (low + width / 2)[coarse]
        low, high = np.append(low[coarse], middle), np.append(middle, high[coarse])
    order = np.argsort(start := np.concatenate(starts))
    return np.append(start[order], edges[-1]), np.concatenate(pieces)[order]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The density has a row of `pieces` between each two `edges`, and each edge has an atom."""

    edges: FloatArray
    pieces: FloatArray
    atoms: FloatArray
    _sums: dict[int, tuple[FloatArray, FloatArray]] = field(default_factory=dict)

    def _accumulate(self, order: int) -> tuple[FloatArray, FloatArray]:
        """Forward and backward cumulative moments of the sequence: atom, piece, atom, …"""
        if order not in self._sums:
            moments = np.empty(2 * self.edges.size - 1)
            moments[::2] = np.where(self.atoms > 0, self.atoms * self.edges**order, 0)
            moments[1::2] = kernel.split_moments(self.edges, self.pieces, order, self.edges[:-1])[2]
            self._sums[order] = accumulate_both_ways(moments)
        return self._sums[order]

    def split(self, order: int, x: Any) -> tuple[Any, Any]:
        """E[X^order; X ≤ x] and E[X^order; X > x]."""
        points = np.clip(np.nan_to_num(np.ravel(x)), self.edges[0], self.edges[-1])
        index, before, after = kernel.split_moments(self.edges, self.pieces, order, points)
        below, above = self._accumulate(order)
        sides = np.array([below[2 * index + 1] + before, above[2 * index + 2] + after])
        sides[:, np.ravel(x) < self.edges[0]] = [[0], [above[0]]]
        sides[:, points == self.edges[-1]] = [[below[-1]], [0]]
        return sides[0].reshape(np.shape(x)), sides[1].reshape(np.shape(x))

    def sum_shifted(self, offsets: FloatArray, masses: FloatArray, x: Any) -> FloatArray:
        """Σ mass · density(x − offset)."""
        points = np.array(x, float).ravel()
        return kernel.convolve_atoms(self.edges, self.pieces, offsets, masses, points).reshape(
            np.shape(x)
        )

    def invert_cdf(self, levels: FloatArray, from_top: bool) -> FloatArray:
        """The quantiles at `levels`, which are survival probabilities if `from_top`."""
        below, above = self._accumulate(0)
        # Rounding must not move a level that equals an atom's cumulative mass to the next amount.
        if from_top:
            index = np.searchsorted(-above, -levels * (1 + 1e-14)).clip(1, above.size - 1) - 1
        else:
            index = np.searchsorted(below, levels * (1 - 1e-14)).clip(1, below.size - 1) - 1
        result, inside = self.edges[index // 2], index % 2 == 1
        masses = levels - (above[index + 1] if from_top else below[index])
        result[inside] = kernel.invert_pieces(
            self.edges, self.pieces, index[inside] // 2, masses[inside], from_top
        )
        return result


_MAX_ATOMS = 100
# The sum is tabulated down to this survival probability of each summand, and each summand 10¹⁰
# times further. Beyond that, the sum's tail is the sum of the summands' tails.
_MIN_SURVIVAL = 1e-50
_MAX_AMOUNT = 1e100
_SCORES = np.array([-7, -5, -3, -1.5, 0, 1.5, 3, 5, 7, 9, 11, 13])


class WithSecondary(Severity):
    """One event costs a primary loss and, with some probability, a secondary loss as well.

    The two amounts are independent. Insurance and `max_loss` apply to their sum.

    Parameters
    ----------
    primary, secondary : Severity or frozen scipy.stats distribution
        Either may be a `WithSecondary` in turn, to add further forms of loss.
    probability : float
        The probability that the secondary loss follows.
    max_loss : float, optional
        A cap: the loss is min(X, max_loss).

    Examples
    --------
    >>> import oprisk_fast as op
    >>> event = op.WithSecondary(op.PERT(10, 40, 250), op.Uniform(100, 900), probability=0.2)
    >>> round(event.mean(), 4)
    170.0
    """

    family = "with-secondary"
    _supports: ClassVar = {"primary": None, "secondary": None, "probability": PROBABILITY}
    _estimable = False
    primary: Severity
    secondary: Severity
    probability: float
    _sum: Piecewise

    def __init__(
        self, primary: Any, secondary: Any, probability: float, *, max_loss: float | None = None
    ) -> None:
        terms = as_severity(primary), as_severity(secondary)
        super().__init__(*terms, probability, max_loss=max_loss)
        with np.errstate(all="ignore"):
            vars(self).update(_sum=_convolve(*terms, self.probability))

    @property
    def _terms(self) -> list[tuple[float, Severity]]:
        both = [(1.0, self.primary), (self.probability, self.secondary)]
        return [(weight, term) for weight, term in both if weight]

    @property
    def _atoms(self) -> FloatArray:
        return self._sum.edges[self._sum.atoms > 0]

    @property
    def _end(self) -> float:
        return float(self._sum.edges[-1])

    def _extrapolate(self, function: str, x: Any) -> Any:
        """The logarithm of the density or of the survival function, past the table's end."""
        logs = [np.log(weight) + getattr(term, function)(x) for weight, term in self._terms]
        return np.logaddexp.reduce(logs)

    def _logpdf(self, x: Any) -> Any:
        near = np.log(np.maximum(self._sum.sum_shifted(np.zeros(1), np.ones(1), x), 0))
        return np.where(x > self._end, self._extrapolate("logpdf", x), near)

    def _cdf(self, x: Any) -> Any:
        below, above = self._sum.split(0, x)
        return np.where(below < 0.5, below, 1 - above - self._remainder)

    @cached_property
    def _remainder(self) -> float:
        return float(np.exp(self._extrapolate("logsf", self._end)))

    def _logsf(self, x: Any) -> Any:
        below, above = self._sum.split(0, x)
        near = np.where(below < 0.5, np.log1p(-below), np.log(above + self._remainder))
        far = x > self._end
        return np.where(far, self._extrapolate("logsf", x), near) if np.any(far) else near

    def _solve_quantile(self, p: Any, s: Any) -> Any:
        p, s = np.broadcast_arrays(p, s)
        result, left, far = np.empty(p.shape), p < s, (s < self._remainder) | (s == 0)
        result[left] = self._sum.invert_cdf(p[left], from_top=False)
        result[~left] = self._sum.invert_cdf(s[~left] - self._remainder, from_top=True)
        if far.any():
            result[far] = super()._solve_quantile(p[far], s[far])
        return result

    def _integrate_power(self, k: int, low: Any, high: Any) -> Any:
        (before, after_low), (up_to, after) = self._sum.split(k, low), self._sum.split(k, high)
        near = np.maximum(np.where(up_to < after_low, up_to - before, after_low - after), 0)
        if not np.any(high > self._end):
            return near
        start = np.maximum(low, self._end)
        return near + sum(c * term._partial_moment(k, start, high) for c, term in self._terms)

    def _get_upper_bound(self) -> Any:
        return sum(term.isf(0.0) for _, term in self._terms)

    def _tail_index(self) -> Any:
        return min(term.tail_index for _, term in self._terms)

    def _get_negative_mass(self) -> Any:
        return 1 - np.prod([1 - weight * term.mass_below_zero for weight, term in self._terms])


class _Summand(NamedTuple):
    """One of the two losses. `corners` are the amounts where its density may jump or kink."""

    density: Piecewise
    atoms: FloatArray
    masses: FloatArray
    corners: FloatArray
    quantiles: FloatArray  # at `_SCORES`, and at `_MIN_SURVIVAL`


def _tabulate_summand(severity: Severity, name: str) -> _Summand:
    start, end = severity.ppf(0.0), min(severity.isf(1e-10 * _MIN_SURVIVAL), 4 * _MAX_AMOUNT)
    quantiles = np.append(severity.isf(special.ndtr(-_SCORES)), severity.isf(_MIN_SURVIVAL))
    quantiles = np.minimum(quantiles, _MAX_AMOUNT)
    jumps = np.unique(np.concatenate([[0.0], *list_jumps(severity)]))
    jumps = jumps[(jumps >= start) & (jumps <= end)]
    before = np.nextafter(jumps, -1)
    masses = np.asarray(severity._get_mass(before, jumps))
    # A continuous distribution function also moves a little from one float to the next.
    is_atom = masses > 1e-9 * severity.sf(before) + 8 * severity.pdf(before) * (jumps - before)
    atoms, masses = jumps[is_atom], masses[is_atom]
    if atoms.size > _MAX_ATOMS:
        raise InputError(
            f"the {name} loss takes {atoms.size:,} separate amounts, and at most {_MAX_ATOMS} "
            "can be added to another loss: fit a continuous family to them",
            kind="too-large",
        )
    mode = severity.parameters.get("most_likely", start)
    corners = np.unique([start, mode, *jumps, *[end] * (end == severity.isf(0.0))])
    min_edge = 1e-12 * severity.isf(severity.sf(0.0) / 2)
    edges = _refine_edges(np.concatenate([corners, quantiles[quantiles > min_edge], [end]]))
    edges, pieces = _fit_density(
        severity.pdf,
        edges,
        severity.sf,
        lambda low, high: severity._get_mass(
            low, np.where(np.isin(high, atoms), np.nextafter(high, 0), high)
        ),
    )
    density = Piecewise(edges, pieces, np.zeros(edges.size))
    return _Summand(density, atoms, masses, corners, quantiles)


def _refine_edges(amounts: FloatArray) -> FloatArray:
    """At least two edges, each at most twice the one before it, unless that is zero."""
    edges = np.unique(amounts)
    if edges.size == 1:
        return np.append(edges, 2 * edges[0] or 1)
    powers = 2.0 ** np.arange(np.ceil(np.log2(edges[edges > 0][0])), np.log2(edges[-1]))
    return np.union1d(edges, powers)


@lru_cache(64)
def _convolve(primary: Severity, secondary: Severity, probability: float) -> Piecewise:
    first, second = _tabulate_summand(primary, "primary"), _tabulate_summand(secondary, "secondary")
    # Where no secondary loss follows, it is 0.
    offsets = np.append(0, second.atoms)
    masses = np.append(1 - probability, probability * second.masses)
    tables = [(item.density.edges, item.density.pieces) for item in (first, second)]

    def compute_density(x: FloatArray) -> FloatArray:
        both = convolve_densities(tables[0], tables[1], x)
        both += second.density.sum_shifted(first.atoms, first.masses, x)
        return probability * both + first.density.sum_shifted(offsets, masses, x)

    def compute_sf_bound(x: FloatArray) -> FloatArray:
        marginal = np.maximum(primary.sf(x), probability * secondary.sf(x))
        return np.maximum(marginal, 1e-6 * _MIN_SURVIVAL)

    amounts = np.add.outer(first.atoms, offsets).ravel()
    probabilities = np.outer(first.masses, masses).ravel()
    amounts, probabilities = amounts[probabilities > 0], probabilities[probabilities > 0]
    start = first.corners[0] + second.corners[0] * (probability == 1)
    end = max([first.quantiles[-1] + second.quantiles[-1] * (probability > 0), *amounts])
    breakpoints = [
        [start, end],
        amounts,
        first.density.edges[first.density.edges < first.quantiles[-5]] * (probability < 1),
        first.quantiles + second.quantiles,
        np.add.outer(first.corners, np.append(0, second.corners)),
        np.add.outer(first.corners, second.quantiles),
        np.add.outer(first.quantiles, second.corners),
    ]
    edges = _refine_edges(np.concatenate([np.ravel(item) for item in breakpoints]).clip(start, end))
    edges, pieces = _fit_density(compute_density, edges, compute_sf_bound)
    atoms = np.bincount(np.searchsorted(edges, amounts), probabilities, edges.size).astype(float)
    mass = Piecewise(edges, pieces, 0 * atoms).split(0, np.inf)[0]
    target_mass = 1 - atoms.sum() - primary.sf(end) - probability * secondary.sf(end)
    if not abs(mass - target_mass) < 1e-7:
        raise _make_tabulation_error()
    return Piecewise(edges, pieces * (target_mass / mass if mass > 1e-3 else 1), atoms)
