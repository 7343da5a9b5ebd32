"""Copulas, as samplers of scores whose ranks have the copula's dependence.

A cell's score in a year is shift + scale · shock, where all cells share the shift and the scale. A
high score means a high loss, and all cells' scores have the same marginal distribution.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._checks import FloatArray
from ..._kernels.coupling import LOG_EXPONENTIAL, NORMAL, interpolate_quantiles
from ..._kernels.streams import RandomStream
from ...distributions.numerics import bisect_floats

_R2_STEPS = (0xC13FA9A902A6328F, 0x91E10DA5C79E7B1D)  # fractions of 2**64
# Quantiles are interpolated in the logit, to within 1e-5 standard deviations.
_MAX_LOGIT, _KNOT_COUNT = 37.0, 4097


def draw_quasi_normal(stream: RandomStream, size: int) -> FloatArray:
    """Draw `size` standard normals by randomised quasi-Monte Carlo.

    Draw i is the quantile at (u + i·step) mod 1 for one uniform u, so each draw has the exact
    marginal distribution and the set has low discrepancy. Paired with `draw_quasi_gamma`, the draws
    are independent and follow the two-dimensional R₂ sequence.
    """
    return _draw_from_table(_tabulate_quantiles(None), stream, size, _R2_STEPS[0])


def draw_quasi_gamma(stream: RandomStream, shape: float, size: int) -> FloatArray:
    """As `draw_quasi_normal`, for a gamma with `shape` ≥ 0.5."""
    return np.exp(_draw_from_table(_tabulate_quantiles(shape), stream, size, _R2_STEPS[1]))


@lru_cache(16)
def _tabulate_quantiles(shape: float | None) -> FloatArray:
    """Return values and slopes, (2, knots − 1), of log-gamma quantiles, or normal ones for None."""
    probabilities = special.expit(np.linspace(-_MAX_LOGIT, 0, _KNOT_COUNT // 2 + 1))
    if shape is None:
        lower, upper = special.ndtri(probabilities), -special.ndtri(probabilities)
    else:
        inverses = special.gammaincinv, special.gammainccinv
        lower, upper = (np.log(inverse(shape, probabilities)) for inverse in inverses)
    values = np.concatenate([lower, upper[-2::-1]])
    return np.array([values[:-1], np.diff(values)])


def _draw_from_table(table: FloatArray, stream: RandomStream, size: int, step: int) -> FloatArray:
    if not size:
        return np.zeros(0)
    return interpolate_quantiles(
        table, _MAX_LOGIT, int(stream.uniform(1)[0] * 2**52) << 12, step, size
    )


class Factors(NamedTuple):
    """`shift` and `scale` are (years,). `shocks` is (cells, years), or a kernel code if i.i.d."""

    shift: FloatArray
    scale: FloatArray
    shocks: FloatArray | int


class Copula(ABC):
    # Whether the conditional factors are the same whichever cell is conditioned on.
    exchangeable = False

    def __init__(self, cell_count: int) -> None:
        self.cell_count = cell_count

    @abstractmethod
    def survival(self, scores: FloatArray) -> FloatArray:
        """P(score > `scores`)."""

    @abstractmethod
    def invert_survival(self, survival: FloatArray) -> FloatArray:
        """Return the scores with these `survival` probabilities."""

    @abstractmethod
    def draw_factors(
        self, stream: RandomStream, years: int, starts: NDArray[np.intp], conditions: FloatArray
    ) -> Factors:
        """Draw the factors. Years starts[c] to starts[c + 1] are conditional on cell c's score
        being the same slice of `conditions`, and may be correlated. Later years are
        unconditional."""

    def draw_scores(self, stream: RandomStream, years: int) -> FloatArray:
        """Draw unconditional scores: (cells, years), or (1, years) if comonotonic."""
        no_conditions = np.zeros(self.cell_count + 1, np.intp), np.zeros(0)
        shift, scale, shocks = self.draw_factors(stream, years, *no_conditions)
        if not scale.any():
            return shift[None]
        if isinstance(shocks, int):
            size = years * self.cell_count
            drawn = (
                stream.normal(size) if shocks == NORMAL else np.log(_draw_exponential(stream, size))
            )
            shocks = drawn.reshape(-1, years)
        shocks *= scale
        shocks += shift
        return shocks


def _draw_exponential(stream: RandomStream, size: int) -> FloatArray:
    return -np.log(stream.uniform(size))


def _draw_log_gamma(stream: RandomStream, shape: float, size: int) -> FloatArray:
    """Draw logarithms of gamma variates, which themselves underflow for a small `shape`."""
    return np.log(stream.gamma(shape + 1, size)) - _draw_exponential(stream, size) / shape


class OneFactor(Copula):
    """The t copula, or with no `df` the Gaussian, with one `correlation` of 0 or more."""

    exchangeable = True

    def __init__(self, cell_count: int, correlation: float, df: float | None = None) -> None:
        super().__init__(cell_count)
        self.correlation, self.df = correlation, df

    def survival(self, scores: FloatArray) -> FloatArray:
        tail = special.ndtr(-scores) if self.df is None else special.stdtr(self.df, -scores)
        return np.asarray(tail, float)

    def invert_survival(self, survival: FloatArray) -> FloatArray:
        low = special.ndtri(survival) if self.df is None else special.stdtrit(self.df, survival)
        return -np.asarray(low, float)

    def _draw_t_scale(self, stream: RandomStream, years: int, conditions: FloatArray) -> FloatArray:
        """Draw the factors sqrt(df/χ²), (years,), that turn normal scores into t scores."""
        if self.df is None:
            return np.ones(years)
        gammas = draw_quasi_gamma(stream, (self.df + 1) / 2, len(conditions))
        conditional = (self.df + conditions * conditions) / gammas
        free = self.df / stream.gamma(self.df / 2, years - len(conditions))
        return np.sqrt(np.minimum(np.concatenate([conditional, free]) / 2, 1e300))

    def draw_factors(
        self, stream: RandomStream, years: int, starts: NDArray[np.intp], conditions: FloatArray
    ) -> Factors:
        t_scale, rho = self._draw_t_scale(stream, years, conditions), self.correlation
        count = len(conditions)
        common = [draw_quasi_normal(stream, count), stream.normal(years - count)]
        shift = np.concatenate(common) * t_scale * rho**0.5
        shift[:count] = rho * conditions + (1 - rho) ** 0.5 * shift[:count]
        return Factors(shift, t_scale * (1 - rho) ** 0.5, NORMAL)


class FullMatrix(OneFactor):
    """The t or Gaussian copula with any correlation matrix.

    Exchangeable cells, such as those of one business unit, form a block that shares a factor, and
    each adds an idiosyncratic shock. Any other cell is a block by itself.
    """

    exchangeable = False

    def __init__(self, matrix: FloatArray, df: float | None) -> None:
        super().__init__(len(matrix), 0.0, df)
        # If correlation between blocks exceeds that within them, fall back to one per cell.
        for blocks in (_find_blocks(matrix), np.arange(len(matrix))):
            members = [np.flatnonzero(blocks == block) for block in range(blocks.max() + 1)]
            self._covariance = matrix[np.ix_([m[0] for m in members], [m[-1] for m in members])]
            values, vectors = np.linalg.eigh(self._covariance)
            if values[0] > -1e-9:
                break
        self._block = blocks
        # The symmetric square root also exists for a singular matrix.
        self._root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        loadings = np.bincount(self._block) @ self._root
        norm = np.linalg.norm(loadings)
        self._leading = loadings / norm if norm > 1e-6 else 0 * loadings
        self._residual_sd = np.sqrt(np.maximum(1 - np.diag(self._covariance), 0))

    def draw_factors(
        self, stream: RandomStream, years: int, starts: NDArray[np.intp], conditions: FloatArray
    ) -> Factors:
        t_scale, count = self._draw_t_scale(stream, years, conditions), len(conditions)
        normals = stream.normal(years * len(self._root)).reshape(-1, years)
        # Use quasi-random draws along the sum of the scores, which drives the total's variance.
        step = draw_quasi_normal(stream, count) - self._leading @ normals[:, :count]
        normals[:, :count] += self._leading[:, None] * step
        common = self._root @ normals
        # Condition by regression on the difference between the fixed and the drawn score.
        residuals = conditions / t_scale[:count]
        blocks = np.repeat(self._block, np.diff(starts))
        noise = self._residual_sd[blocks] * stream.normal(count)
        residuals -= common[blocks, np.arange(count)] + noise
        for cell in np.flatnonzero(np.diff(starts)).tolist():
            rows = slice(starts[cell], starts[cell + 1])
            common[:, rows] += self._covariance[:, self._block[cell], None] * residuals[rows]
        shocks = common if len(common) == self.cell_count else np.empty((self.cell_count, years))
        for cell, block in enumerate(self._block.tolist() * (shocks is not common)):
            np.multiply(stream.normal(years), self._residual_sd[block], out=shocks[cell])
            shocks[cell] += common[block]
            rows = slice(starts[cell], starts[cell + 1])
            shocks[cell, rows] = conditions[rows] / t_scale[rows]
        return Factors(np.zeros(years), t_scale, shocks)


def _find_blocks(matrix: FloatArray) -> NDArray[np.intp]:
    """Return each cell's block index. Two cells share one if swapping them preserves `matrix`."""
    blocks, first_cells = np.empty(len(matrix), np.intp), list[int]()
    sums = np.sort(matrix).sum(axis=1)
    for cell, row in enumerate(matrix):
        for block in np.flatnonzero(sums[first_cells] == sums[cell]):
            differs = row != matrix[first_cells[block]]
            differs[[cell, first_cells[block]]] = False
            if not differs.any():
                blocks[cell] = block
                break
        else:
            blocks[cell] = len(first_cells)
            first_cells.append(cell)
    return blocks


class Archimedean(Copula):
    """By Marshall and Olkin: each cell has an exponential E, and all share a frailty V.

    The score is ln(V/E), or where `sign` is −1 its negative. Kendall's `tau` sets the strength.
    """

    sign = 1.0
    exchangeable = True

    def __init__(self, cell_count: int, tau: float) -> None:
        super().__init__(cell_count)
        self.tau = tau

    @abstractmethod
    def _draw_log_frailty(self, stream: RandomStream, years: int) -> FloatArray: ...

    @abstractmethod
    def _draw_conditional_log_frailty(
        self, stream: RandomStream, scores: FloatArray
    ) -> FloatArray: ...

    def draw_factors(
        self, stream: RandomStream, years: int, starts: NDArray[np.intp], conditions: FloatArray
    ) -> Factors:
        conditional = self._draw_conditional_log_frailty(stream, conditions)
        free = self._draw_log_frailty(stream, years - len(conditions))
        shift = self.sign * np.concatenate([conditional, free])
        return Factors(shift, np.full(years, -self.sign), LOG_EXPONENTIAL)


class Gumbel(Archimedean):
    """V is positive stable, of index 1 − tau."""

    def survival(self, scores: FloatArray) -> FloatArray:
        return -np.expm1(-np.exp((self.tau - 1) * scores))

    def invert_survival(self, survival: FloatArray) -> FloatArray:
        return np.log(-np.log1p(-survival)) / (self.tau - 1)

    def _draw_log_frailty(self, stream: RandomStream, years: int) -> FloatArray:
        """Kanter's formula."""
        angle, index = np.pi * stream.uniform(years), 1 - self.tau
        rest = self.tau * np.log(np.sin(self.tau * angle) / _draw_exponential(stream, years))
        return np.log(np.sin(index * angle)) + (rest - np.log(np.sin(angle))) / index

    def _draw_conditional_log_frailty(self, stream: RandomStream, scores: FloatArray) -> FloatArray:
        """Conditioning multiplies V's density by V exp(−t V), with t = exp(−score). Rejection
        sampling gives the exponential tilt, and an added gamma variate the factor V. For a low
        score, V is a sum of enough pieces that the acceptance rate of each exceeds 1/3."""
        pieces = np.maximum(np.ceil(np.exp((self.tau - 1) * scores)), 1).astype(np.intp)
        scales = np.log(pieces) / (self.tau - 1)
        edges = np.repeat(scores - scales, pieces)
        logs, pending = np.empty(len(edges)), np.arange(len(edges))
        while size := len(pending):
            logs[pending] = self._draw_log_frailty(stream, size)
            pending = pending[
                logs[pending] - edges[pending] > np.log(_draw_exponential(stream, size))
            ]
        logs = np.logaddexp.reduceat(logs, np.cumsum(pieces) - pieces) + scales
        return np.logaddexp(logs, scores + _draw_log_gamma(stream, self.tau, len(scores)))


class Clayton(Archimedean):
    """The survival Clayton copula, with upper tail dependence. V is gamma, of shape 1/theta."""

    sign = -1.0

    @property
    def _shape(self) -> float:
        return (1 - self.tau) / (2 * self.tau)

    def survival(self, scores: FloatArray) -> FloatArray:
        return np.exp(-self._shape * np.logaddexp(0, scores))

    def invert_survival(self, survival: FloatArray) -> FloatArray:
        power = -np.log(survival) / self._shape
        return power + np.log(-np.expm1(-power))

    def _draw_log_frailty(self, stream: RandomStream, years: int) -> FloatArray:
        return _draw_log_gamma(stream, self._shape, years)

    def _draw_conditional_log_frailty(self, stream: RandomStream, scores: FloatArray) -> FloatArray:
        return np.log(stream.gamma(self._shape + 1, len(scores))) - np.logaddexp(0, scores)


class Frank(Archimedean):
    """V has the log-series distribution. Scores are shifted by −theta to centre the upper tail."""

    def __init__(self, cell_count: int, tau: float) -> None:
        super().__init__(cell_count, tau)
        self.theta = float(bisect_floats(lambda theta: _compute_frank_tau(theta) >= tau))

    def survival(self, scores: FloatArray) -> FloatArray:
        laplace_tail = -np.expm1(-np.exp(-scores - self.theta))
        return np.log1p(np.expm1(self.theta) * laplace_tail) / self.theta

    def invert_survival(self, survival: FloatArray) -> FloatArray:
        laplace_tail = np.expm1(self.theta * survival) / np.expm1(self.theta)
        return -np.log(-np.log1p(-laplace_tail)) - self.theta

    def _draw_log_geometric(self, stream: RandomStream, hazards: FloatArray) -> FloatArray:
        return np.log1p(np.floor(_draw_exponential(stream, len(hazards)) / hazards)) - self.theta

    def _draw_log_frailty(self, stream: RandomStream, years: int) -> FloatArray:
        """Kemp's mixture of geometric variates."""
        hazards = -np.log1p(-np.exp(-self.theta * stream.uniform(years)))
        return self._draw_log_geometric(stream, hazards)

    def _draw_conditional_log_frailty(self, stream: RandomStream, scores: FloatArray) -> FloatArray:
        hazards = np.exp(-scores - self.theta) - np.log1p(-np.exp(-self.theta))
        return self._draw_log_geometric(stream, hazards)


def _compute_frank_tau(theta: FloatArray) -> FloatArray:
    """1 + 4 (D₁(theta) − 1)/theta for Debye's function D₁; near 0 by its series."""
    theta = np.clip(theta, 1e-300, 1e6)
    with np.errstate(all="ignore"):
        below = -np.expm1(-theta)
        debye = np.log(below) + (np.pi**2 / 6 - special.spence(below)) / theta
        return np.where(theta < 0.01, theta / 9 - theta**3 / 900, 1 + 4 * (debye - 1) / theta)
