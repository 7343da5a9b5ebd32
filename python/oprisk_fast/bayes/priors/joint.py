"""Priors on several parameters at once, and the bandwidth rules of kernel density estimates."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_choice, validate_integer, validate_vector
from ..._errors import InputError
from .scalar import InverseGammaPrior, Prior

# The radius of a compact kernel of variance 1. Its density is ∝ 1 − (|u|/radius)^power.
_RADIUS = {"epanechnikov": math.sqrt(5), "triangular": math.sqrt(6), "rectangular": math.sqrt(3)}
_POWER = {"epanechnikov": 2.0, "triangular": 1.0, "rectangular": math.inf}
KERNELS = ("gaussian", *_RADIUS)
_CHUNK_SIZE = 1 << 18
RULES = ("scv", "silverman")
# The bias term of the criterion is a mean over pairs of draws. A million pairs are sufficient.
_MAX_PAIRED_DRAWS = 1500


class JointPrior(Prior):
    """A prior on the parameters in `names`. Points hold them along their last axis."""

    names: tuple[str, ...]

    def _as_points(self, x: ArrayLike) -> FloatArray:
        points = np.asarray(x, dtype=np.float64)
        if len(self.names) == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            return points[..., None]
        if points.shape[-1:] != (len(self.names),):
            raise InputError(f"each point must hold {', '.join(self.names)}, along the last axis")
        return points


@dataclass(frozen=True)
class NormalInverseChi2Prior(JointPrior):
    """The conjugate prior of the lognormal's `mu` and `sigma`.

    sigma² is scaled inverse χ², that is df · scale² / χ²(df); given sigma, mu is normal around
    `mu` with variance sigma² / weight. Densities and draws are in (mu, sigma).

    Parameters
    ----------
    mu, weight
        The prior estimate of mu, and its weight as a number of losses.
    df, scale
        The weight of the prior estimate of sigma, as a number of losses, and that estimate.
    """

    kind = "normal-inverse-chi2"
    names = ("mu", "sigma")
    mu: float
    weight: float
    df: float
    scale: float

    def __post_init__(self) -> None:
        self._validate_fields("mu")
        self._validate_fields("weight", "df", "scale", above=0)

    @property
    def _variance(self) -> InverseGammaPrior:
        return InverseGammaPrior(self.df / 2, self.df * self.scale**2 / 2)

    def logpdf(self, x: ArrayLike) -> Any:
        mu, sigma = np.moveaxis(self._as_points(x), -1, 0)
        safe = np.where(sigma > 0, sigma, 1.0)
        log_sigma = self._variance.logpdf(safe**2) + np.log(2 * safe)
        log_mu = scipy.stats.norm.logpdf(mu, self.mu, safe / math.sqrt(self.weight))
        return np.where(sigma > 0, log_sigma + log_mu, -np.inf)[()]

    def sample(self, size: int, *, rng: Any = None) -> FloatArray:
        generator, size = np.random.default_rng(rng), validate_integer("size", size)
        sigma = self.scale * np.sqrt(self.df / generator.chisquare(self.df, size))
        return np.column_stack([generator.normal(self.mu, sigma / math.sqrt(self.weight)), sigma])

    def mean(self) -> FloatArray:
        """The means of mu and sigma. With df ≤ 1 neither exists."""
        if self.df <= 1:
            return np.array([math.nan, math.inf])
        ratio = scipy.special.poch(self.df / 2, -0.5)
        return np.array([self.mu, self.scale * math.sqrt(self.df / 2) * ratio])

    def std(self) -> FloatArray:
        """The standard deviations of mu and sigma; inf with df ≤ 2."""
        if self.df <= 2:
            return np.full(2, math.inf)
        variance = self._variance.mean()
        return np.sqrt([variance / self.weight, variance - self.mean()[1] ** 2])


@dataclass(frozen=True, init=False, eq=False, repr=False)
class KDEPrior(JointPrior):
    """A kernel density estimate: equal kernels, one around each point.

    `kde_prior` builds one from draws and chooses the bandwidth. A sampler ignores whatever mass
    falls outside a parameter's support.

    Parameters
    ----------
    points
        One row for each draw, one column for each of `names`.
    bandwidth
        The covariance matrix of one kernel; in one dimension its variance, whatever the kernel.
    names
        The parameters.
    kernel
        "gaussian"; in one dimension also "epanechnikov", "triangular" or "rectangular".
    """

    kind = "kde"
    points: FloatArray
    bandwidth: FloatArray
    names: tuple[str, ...]
    kernel: str

    def __init__(
        self,
        points: ArrayLike,
        bandwidth: ArrayLike,
        names: Sequence[str],
        *,
        kernel: str = "gaussian",
    ) -> None:
        labels = tuple(np.atleast_1d(np.array(names, dtype=object)))
        if not labels or len({name for name in labels if isinstance(name, str)}) < len(labels):
            raise InputError(f"a KDE prior needs distinct parameter names, not {labels}")
        vars(self).update(names=labels, kernel=validate_choice("kernel", kernel, KERNELS))
        size = len(labels)
        if size > 1 and kernel != "gaussian":
            raise InputError(f"the {kernel} kernel is for one parameter; use 'gaussian' for {size}")
        try:
            rows, matrix = np.array(points, dtype=float), np.array(bandwidth, dtype=float, ndmin=2)
        except TypeError, ValueError:
            raise InputError("points and bandwidth must be arrays of numbers") from None
        rows = self._as_points(rows)
        if rows.ndim != 2 or not len(rows) or not np.isfinite(rows).all():
            raise InputError("a KDE prior needs one or more rows of finite points")
        if matrix.shape != (size, size) or not _is_covariance(matrix):
            raise InputError(f"bandwidth must be symmetric, positive definite and {size}×{size}")
        rows.flags.writeable = matrix.flags.writeable = False
        vars(self).update(points=rows, bandwidth=matrix)

    def __repr__(self) -> str:
        widths = ", ".join(f"{width:.4g}" for width in np.sqrt(np.diag(self.bandwidth)))
        return (
            f"<KDEPrior on {', '.join(self.names)}: {len(self.points):,} points, "
            f"{self.kernel} kernel with sd {widths}>"
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, KDEPrior)
            and (self.names, self.kernel) == (other.names, other.kernel)
            and np.array_equal(self.points, other.points)
            and np.array_equal(self.bandwidth, other.bandwidth)
        )

    def __hash__(self) -> int:
        return hash((self.names, self.kernel, self.points.shape))

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest value that a prior on one parameter allows."""
        radius = _RADIUS.get(self.kernel, math.inf) * math.sqrt(self.bandwidth[0, 0])
        return float(self.points.min() - radius), float(self.points.max() + radius)

    def _whiten(self) -> tuple[FloatArray, FloatArray, float]:
        """W, the points times W (a row for each parameter), and the log of the density's factor.

        With u = W x − point, the density is factor · Σ k(u), where k is exp(−|u|²/2), or within
        |u| < 1 one of 1 − u², 1 − |u| and 1.
        """
        matrix = np.linalg.inv(np.linalg.cholesky(self.bandwidth)) / _RADIUS.get(self.kernel, 1.0)
        if self.kernel == "gaussian":
            area = (2 * math.pi) ** (len(self.names) / 2)
        else:
            area = 2 - 2 / (_POWER[self.kernel] + 1)
        log_factor = np.log(np.diag(matrix)).sum() - math.log(area * len(self.points))
        return matrix, matrix @ self.points.T, float(log_factor)

    def _pack_numbers(self) -> tuple[float, ...]:
        """The numbers of points and parameters, the index in KERNELS, the log factor, W,
        W·points."""
        matrix, points, log_factor = self._whiten()
        header = map(float, (*self.points.shape, KERNELS.index(self.kernel), log_factor))
        return (*header, *matrix.ravel().tolist(), *points.ravel().tolist())

    def logpdf(self, x: ArrayLike) -> Any:
        values = self._as_points(x)
        matrix, points, log_factor = self._whiten()
        rows = values.reshape(-1, len(self.names)) @ matrix.T
        sums = np.empty(len(rows))
        step = max(1, _CHUNK_SIZE // len(self.points))
        for start in range(0, len(rows), step):
            chunk = slice(start, start + step)
            squares = scipy.spatial.distance.cdist(rows[chunk], points.T, "sqeuclidean")
            sums[chunk] = self._sum_kernels(squares)
        return (sums + log_factor).reshape(values.shape[:-1])[()]

    def _sum_kernels(self, squares: FloatArray) -> FloatArray:
        if self.kernel == "gaussian":
            return scipy.special.logsumexp(-squares / 2, axis=1)
        densities = 1 - np.minimum(squares, 1) ** (_POWER[self.kernel] / 2)
        with np.errstate(divide="ignore"):
            return np.log(densities.sum(axis=1))

    def sample(self, size: int, *, rng: Any = None) -> FloatArray:
        generator = np.random.default_rng(rng)
        shape = validate_integer("size", size), len(self.names)
        if self.kernel == "gaussian":
            noise = generator.standard_normal(shape)
        elif self.kernel == "triangular":
            noise = (2 * generator.triangular(0, 0.5, 1, shape) - 1) * _RADIUS[self.kernel]
        else:
            # The other compact kernels are symmetric betas.
            order = 2 if self.kernel == "epanechnikov" else 1
            noise = (2 * generator.beta(order, order, shape) - 1) * _RADIUS[self.kernel]
        centres = generator.choice(self.points, shape[0])
        return centres + noise @ np.linalg.cholesky(self.bandwidth).T

    def mean(self) -> FloatArray:
        return self.points.mean(axis=0)

    def std(self) -> FloatArray:
        """Each parameter's standard deviation: that of the points, widened by the kernel."""
        return np.sqrt(self.points.var(axis=0) + np.diag(self.bandwidth))


def _is_covariance(matrix: FloatArray) -> bool:
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        return False
    # Test the correlation matrix, so that the parameters' units do not matter.
    spread = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(spread, spread)
    return np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-14


def kde_prior(
    draws: Mapping[str, ArrayLike], *, bandwidth: str | ArrayLike = "scv", kernel: str = "gaussian"
) -> KDEPrior:
    """A smooth prior through draws of one parameter or several.

    Parameters
    ----------
    draws
        Equally many draws of each parameter, by name, such as ``posterior.draws``.
    bandwidth
        "scv" for the full matrix that minimises the smoothed cross-validation criterion;
        "silverman" for (4 / ((d + 2) n))^(2 / (d + 4)) times the covariance of n draws of d
        parameters; or the covariance matrix of one kernel itself.
    kernel
        "gaussian"; for one parameter also "epanechnikov", "triangular" or "rectangular". Each
        is scaled to the variance that the rule chooses for the Gaussian kernel.

    Returns
    -------
    KDEPrior
        A joint prior on those parameters, as `sample_posterior` takes it.
    """
    if not hasattr(draws, "keys") or not len(draws.keys()):
        raise InputError("draws must map each parameter's name to its draws")
    names = list(draws.keys())
    columns = [validate_vector(f"the draws of {name}", np.ravel(draws[name])) for name in names]
    if len({len(column) for column in columns}) > 1:
        sizes = ", ".join(f"{len(c):,} of {name}" for name, c in zip(names, columns, strict=True))
        raise InputError(f"each parameter needs equally many draws, not {sizes}")
    points = np.column_stack(columns)
    if isinstance(bandwidth, str):
        rule = validate_choice("bandwidth rule", bandwidth, RULES)
        root = _decompose_covariance(points, names)
        size, dimension = points.shape
        factor = (4 / ((dimension + 2) * size)) ** (2 / (dimension + 4))
        # The pilot kernel is isotropic after whitening by `root`. Clusters and outliers make the
        # covariance a poor scale, so while the result is far from Silverman's, whiten by it.
        for _ in range(3 if rule == "scv" else 0):
            whitened = np.linalg.solve(root, points.T).T.astype(np.float64)
            change = _minimize_scv(whitened, factor) / factor
            root = root @ np.linalg.cholesky(change)
            if np.linalg.eigvalsh(change)[0] > 0.6:
                break
        bandwidth = factor * root @ root.T
    return KDEPrior(points, bandwidth, names, kernel=kernel)


def _decompose_covariance(points: FloatArray, names: list[str]) -> FloatArray:
    size, dimension = points.shape
    if size < dimension + 2:
        raise InputError(f"a bandwidth rule needs at least {dimension + 2} draws, not {size}")
    for name, column in zip(names, points.T, strict=True):
        if np.ptp(column) == 0:
            raise InputError(f"every draw of {name} is {column[0]:g}: leave it out, and fix it")
    correlation = np.atleast_2d(np.corrcoef(points.T))
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError(f"the draws of {', '.join(names)} are collinear: leave one out")
    return points.std(axis=0, ddof=1)[:, None] * np.linalg.cholesky(correlation)


def _estimate_pilot_variance(squares: FloatArray, size: int, dimension: int) -> float:
    """2G for draws of unit covariance, from the squared distances of their pairs.

    With ψ(k) = ∫ f Δᵏf, the two leading biases of a kernel estimate of ψ(k) cancel at one
    variance, which depends on ψ(k + 1). Start from a normal's ψ(5), and estimate downwards to
    ψ(2), the roughness on which the bias of a KDE depends.
    """

    def evaluate(order: int, distances: FloatArray | float, variance: float) -> FloatArray:
        """The iterated Laplacian of a normal density, at squared `distances`."""
        half = np.asarray(distances) / (2 * variance)
        factor = (-2 / variance) ** order * math.factorial(order)
        polynomial = scipy.special.genlaguerre(order, dimension / 2 - 1).coeffs
        peak = (2 * math.pi * variance) ** (-dimension / 2)
        return factor * peak * np.polyval(polynomial, half) * np.exp(-half)

    roughness = float(evaluate(5, 0.0, 2.0))
    for order in (4, 3, 2):
        at_zero = float(evaluate(order, 0.0, 1.0))
        variance = (-2 * at_zero / (size * roughness)) ** (2 / (dimension + 2 * order + 2))
        if order > 2:
            total = 2 * evaluate(order, squares, variance).sum()
            roughness = (total + size * float(evaluate(order, 0.0, variance))) / size**2
    return variance


def _minimize_scv(points: FloatArray, start: float) -> FloatArray:
    """The H that minimises the estimated integrated squared error, for draws of unit covariance.

    SCV(H) = φ(0; 2H) / n + mean over i, j of (φ(·; 2H + 2G) − 2 φ(·; H + 2G) + φ(·; 2G))(Xi − Xj),
    where φ(·; V) is the normal density with covariance V, and G is the pilot bandwidth.
    """
    size, dimension = points.shape
    paired = min(size, _MAX_PAIRED_DRAWS)
    # A fixed shuffle, since even steps through ordered or interleaved draws can miss a cluster.
    chosen = points[np.random.default_rng(0).permutation(size)[:paired]].T
    first, second = np.triu_indices(paired, 1)
    differences = chosen[:, first] - chosen[:, second]
    squares = np.einsum("ij,ij->j", differences, differences)
    pilot = _estimate_pilot_variance(squares, paired, dimension) * np.eye(dimension)
    lower = np.tril_indices(dimension)
    products = differences[lower[0]] * differences[lower[1]]
    repeats = np.where(lower[0] == lower[1], 1.0, 2.0)

    def average_pairs(covariance: FloatArray) -> tuple[float, FloatArray]:
        """The mean of φ(Xi − Xj; covariance), and its derivative by the covariance."""
        inverse = np.linalg.inv(covariance)
        # Far pairs add nothing, and their subnormal exponentials would be slow.
        kernels = np.exp(np.maximum((-0.5 * repeats * inverse[lower]) @ products, -100))
        moments = np.zeros_like(covariance)
        moments[lower] = moments.T[lower] = 2 * (products @ kernels)
        total = 2 * kernels.sum() + paired
        factor = np.linalg.det(2 * math.pi * covariance) ** -0.5 / paired**2
        return factor * total, factor / 2 * (inverse @ moments @ inverse - total * inverse)

    def build_root(free: FloatArray) -> FloatArray:
        root = np.zeros((dimension, dimension))
        root[lower] = free
        np.fill_diagonal(root, np.exp(np.diag(root)))
        return root * width

    def evaluate(free: FloatArray) -> tuple[float, FloatArray]:
        root = build_root(free)
        matrix = root @ root.T
        wide, d_wide = average_pairs(2 * matrix + pilot)
        narrow, d_narrow = average_pairs(matrix + pilot)
        variance = np.linalg.det(4 * math.pi * matrix) ** -0.5 / size
        value = variance + wide - 2 * narrow + constant
        gradient = 2 * (2 * d_wide - 2 * d_narrow - variance / 2 * np.linalg.inv(matrix)) @ root
        gradient *= np.where(np.eye(dimension), root, width)
        return math.log(value), gradient[lower] / value

    constant = average_pairs(pilot)[0]
    width = math.sqrt(min(start, pilot[0, 0]))
    best = scipy.optimize.minimize(
        evaluate,
        np.zeros(len(repeats)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-6, 6)] * len(repeats),
        options={"gtol": 1e-4},
    )
    root = build_root(best.x)
    return root @ root.T
