"""The VaR of a total under a copula, from the cells' lattices, to cross-check a simulation.

It deliberately shares neither code nor importance sampling with the simulation. Each copula is
drawn by its textbook construction, from one shared uniform and one per cell. The shared uniform and
one cell's are each tilted towards 0 with probability 1/2, and the years are reweighted.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from ..._checks import FloatArray
from ..._errors import Unsupported
from ..model.cell import Cell
from ..model.dependence import Dependence
from .annual_claims import list_payment_outcomes
from .annual_terms import build_total
from .compound_sum import build_gross_sum
from .layers import LossShare
from .refinement import Lattice

_ENGINE = "the other engines"
# The tables hold quantiles at these logits of the exceedance probability.
_LOGITS = np.linspace(-22, 12, 2**13)
_TABLE_TARGET = 3e-4
_BATCH = 2**19  # cell-years
_MAX_YEARS = 2**19


class TotalVar(NamedTuple):
    """A VaR. `get_interval(z)` gives the VaRs z Monte Carlo standard errors to either side, and
    `error` bounds the discretisation error."""

    value: float
    error: float
    get_interval: Callable[[float], FloatArray]


def _solve_frank_theta(tau: float) -> float:
    def compute_residual(theta: float) -> float:
        area = scipy.integrate.quad(lambda t: 1 / special.exprel(t) - 1, 0, theta)[0]
        return 1 + 4 * area / theta**2 - tau

    return float(scipy.optimize.brentq(compute_residual, tau, 8 / (1 - tau)))


def _compute_tails(
    dependence: Dependence, rng: Any, shared: FloatArray, scores: FloatArray
) -> FloatArray:
    """Return exceedance probabilities, (cells, years): low for small `shared` and high `scores`."""
    tau = dependence.tau or 0.0
    if dependence.df is not None:
        half = dependence.df / 2
        return special.stdtr(2 * half, -scores * np.sqrt(half / special.gammaincinv(half, shared)))
    if tau < 1e-6:
        return special.ndtr(-scores)
    # Marshall and Olkin: the generator's inverse at E/V, for exponentials E and a frailty V.
    if dependence.copula == "clayton":
        shape = (1 - tau) / (2 * tau)
        small = (np.log(shared) + special.gammaln(shape + 1)) / shape
        log_v = np.log(np.maximum(special.gammaincinv(shape, shared), 1e-300))
        log_v = np.where(small < -100, small, log_v)
        return np.exp(-shape * np.logaddexp(0, np.log(-special.log_ndtr(-scores)) - log_v))
    exponentials, extra = -special.log_ndtr(scores), rng.exponential(size=shared.size)
    if dependence.copula == "gumbel":
        # V to the power 1 − tau, for a positive stable V, by Chambers, Mallows and Stuck.
        angle = np.pi * (1 - shared)
        power = np.sin((1 - tau) * angle) ** (1 - tau) * (np.sin(tau * angle) / extra) ** tau
        return -np.expm1(-(exponentials ** (1 - tau)) * np.sin(np.pi * shared) / power)
    theta = _solve_frank_theta(tau)
    log_series = 1 + np.floor(extra / -np.log1p(-np.exp(-theta * (1 - shared))))
    return np.log1p(np.expm1(theta) * -np.expm1(-exponentials / log_series)) / theta


class _CopulaSampler:
    """Importance sampling of a copula. A cell is tilted with the probability in `cell_weights`."""

    def __init__(self, dependence: Dependence, cell_weights: FloatArray, tail: float) -> None:
        self._dependence, self._cell_weights = dependence, cell_weights
        self._floor = tail / cell_weights.size
        self._span = math.log1p(1 / self._floor)
        correlation = 1.0 if dependence.copula == "comonotonic" else dependence.correlation or 0.0
        self._matrix = np.where(np.eye(cell_weights.size), 1.0, correlation)
        values, vectors = np.linalg.eigh(self._matrix)
        self._factor = vectors * np.sqrt(values.clip(0))

    def _tilt(self, uniforms: FloatArray) -> FloatArray:
        return self._floor * np.expm1(self._span * uniforms)

    def _tilted_pdf(self, uniforms: FloatArray) -> FloatArray:
        return 1 / (self._span * (uniforms + self._floor))

    def draw(self, rng: Any, years: int) -> tuple[FloatArray, FloatArray]:
        """Return the cells' exceedance probabilities, (cells, years), and the weights, (years,)."""
        scores = self._factor @ rng.standard_normal((self._cell_weights.size, years))
        picked = np.flatnonzero(rng.random(years) < 0.5)
        cells = rng.choice(self._cell_weights.size, picked.size, p=self._cell_weights)
        high = -special.ndtri(self._tilt(rng.random(picked.size)))
        scores[:, picked] += self._matrix[:, cells] * (high - scores[cells, picked])
        density = (1 + self._cell_weights @ self._tilted_pdf(special.ndtr(-scores))) / 2
        shared = rng.random(years)
        if self._dependence.copula not in ("gaussian", "comonotonic"):
            shared = np.where(rng.random(years) < 0.5, self._tilt(shared), shared)
            density *= (1 + self._tilted_pdf(shared)) / 2
        with np.errstate(divide="ignore", over="ignore"):
            return _compute_tails(self._dependence, rng, shared, scores), 1 / density


def _tabulate_cell(lattice: Lattice, tail: float) -> FloatArray:
    """Return quantiles at `_LOGITS`, (2, n): on a converged lattice, and on one half its size."""
    tails = special.expit(_LOGITS)
    # Further out, a year is beyond the total's VaR whatever the exact amount.
    tails = tails.clip(tail * 1e-4)
    weights = np.minimum(tails, 1 - tails) * np.minimum(1, tail / tails) ** 0.5
    fine = lattice.approximate_quantiles(tails, 2**10)
    for doublings in range(11, 16):
        coarse, fine = fine, lattice.approximate_quantiles(tails, 2**doublings)
        if weights @ np.abs(fine - coarse) <= _TABLE_TARGET * (weights @ fine):
            break
    return np.array([fine, coarse])


def _list_net_shares(cell: Cell) -> list[tuple[float, LossShare]]:
    """Return (probability, net annual loss as a share of the gross) for each payment outcome."""
    severity = build_gross_sum(cell, _ENGINE).states[0][1].severity
    for policy in cell.insurance:
        if not policy._pay_probability * policy._share * severity.sf(policy.deductible):
            continue
        if policy.deductible or severity.sf(policy.limit):
            raise Unsupported(
                f"the copula joins gross totals, and under the per-loss terms of cell "
                f"{cell.name!r} the net total is no function of the gross"
            )
        return [(p, LossShare(severity, bands)) for p, bands in list_payment_outcomes(policy)]
    return [(1.0, LossShare(severity))]


def _estimate_quantile(totals: FloatArray, weights: FloatArray, tail: float) -> TotalVar:
    order = np.argsort(-totals)
    totals, weights = totals[order], weights[order] / totals.size
    beyond = np.cumsum(weights)
    index = int(np.searchsorted(beyond, tail))
    se = math.sqrt(max(np.sum(weights[: index + 1] ** 2) - tail**2 / totals.size, 0))

    def get_interval(critical_value: float) -> FloatArray:
        tails = tail + critical_value * se * np.array([1, -1])
        return totals.take(np.searchsorted(beyond, tails), mode="clip")

    return TotalVar(float(totals.take(index, mode="clip")), 0.0, get_interval)


def estimate_total_var(
    cells: Sequence[Cell], dependence: Dependence, tail: float, *, net: bool
) -> TotalVar:
    """Return the smallest amount that the total exceeds with a probability of at most `tail`."""
    for cell in cells:
        build_gross_sum(cell, _ENGINE)
    shares = [_list_net_shares(c) if net else [(1.0, LossShare(c._severities))] for c in cells]
    lattices = [Lattice(build_total([cell], "fft", net=False), "fft") for cell in cells]
    if dependence.copula == "comonotonic" and all(len(states) == 1 for states in shares):
        quantiles = [lattice.quantile(tail) for lattice in lattices]
        pairs = zip(shares, quantiles, strict=True)
        value = sum(float(states[0][1].apply(np.array(x))) for states, (x, _) in pairs)
        return TotalVar(value, sum(error for _, error in quantiles), lambda _: np.full(2, value))
    if tail < 0.999e-6:
        raise Unsupported("a total under a copula is checked up to the level 1 − 1e-06")

    tables = [_tabulate_cell(lattices.pop(0), tail) for _ in cells]
    sizes = np.array([np.interp(special.logit(tail), _LOGITS, table[0]) for table in tables])
    cell_weights = 1 / len(cells) + sizes / (sizes.sum() or 1)
    sampler = _CopulaSampler(dependence, cell_weights / cell_weights.sum(), tail)
    rng = np.random.default_rng(0)
    years = min(_BATCH // len(cells), _MAX_YEARS)
    totals, weights = [], []
    for _ in range(min(max(2**24 // len(cells), 2**15), _MAX_YEARS) // years):
        tails, weight = sampler.draw(rng, years)
        positions = (special.logit(tails) - _LOGITS[0]) / (_LOGITS[1] - _LOGITS[0])
        total = np.zeros((2, years))
        positions = positions.clip(0, _LOGITS.size - 2)
        for table, states, position in zip(tables, shares, positions, strict=True):
            index = position.astype(np.intp)
            gross = table[:, index] + (position - index) * (table[:, index + 1] - table[:, index])
            retained = [share.apply(gross) for _, share in states]
            paid, *unpaid = retained
            total += np.where(rng.random(years) < states[0][0], paid, *unpaid) if unpaid else paid
        totals.append(total)
        weights.append(weight)
    all_weights = np.concatenate(weights)
    fine, coarse = (_estimate_quantile(row, all_weights, tail) for row in np.hstack(totals))
    return fine._replace(error=abs(fine.value - coarse.value) + 1e-5 * fine.value)
