"""The inputs of the compiled chain: the target density and the proposal settings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._checks import FloatArray
from ..._kernels.density import Density
from ..._kernels.moves import Move
from .options import MHSA

type Key = tuple[int, int]
# Streams below this label belong to the chains, those from it up to the pilot runs.
PILOT = 1 << 31


class Reparameterization(NamedTuple):
    """Coordinates v that straighten a ridge: u[moved] = pivot + v · exp(power · u[by])."""

    moved: int = 0
    by: int = 0
    pivot: float = 0.0
    power: float = 0.0

    def apply(self, u: FloatArray) -> FloatArray:
        v = u.copy()
        v[..., self.moved] -= self.pivot
        v[..., self.moved] *= np.exp(-self.power * u[..., self.by])
        return v

    def invert(self, v: FloatArray) -> FloatArray:
        u = v.copy()
        u[..., self.moved] = self.pivot + v[..., self.moved] * np.exp(self.power * v[..., self.by])
        return u

    def map_covariance(self, u: FloatArray, covariance: FloatArray) -> FloatArray:
        """Map a covariance at `u` to the coordinates v, by the delta method."""
        jacobian = np.eye(len(u))
        jacobian[self.moved, self.by] -= self.power * (u[self.moved] - self.pivot)
        jacobian[self.moved] *= np.exp(-self.power * u[self.by])
        return jacobian @ covariance @ jacobian.T


IDENTITY = Reparameterization()


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """Parameters that depend on each other and on no others, and so are sampled separately.

    Attributes
    ----------
    density
        Factory of the compiled density. Each task creates an instance.
    start, step
        The initial point, and the initial step in the free (unconstrained) coordinates.
    user_start
        For each parameter, whether the user chose its start. With any, every chain begins there.
    conditionals, powers
        Each parameter's Gibbs move, or a walk where none is known; and for a gamma conditional,
        the power of the parameter that has it.
    candidates
        Shape (candidates, parameters): points near which there may be other modes. NaN means the
        value at the first mode. None disables the search.
    """

    names: tuple[str, ...]
    density: Callable[[], Density]
    start: FloatArray
    step: FloatArray
    user_start: tuple[bool, ...]
    conditionals: tuple[Move, ...]
    powers: tuple[float, ...] = ()
    transform: Reparameterization = IDENTITY
    candidates: FloatArray | None = None

    @property
    def is_conjugate(self) -> bool:
        """Whether one Gibbs move draws the whole block."""
        first, *rest = self.conditionals
        return first != Move.WALK and all(move == Move.NONE for move in rest)


@dataclass(frozen=True, eq=False)
class Laplace:
    """A normal approximation in the free coordinates; `widths` and `slopes` are conditional."""

    centre: FloatArray
    covariance: FloatArray
    widths: FloatArray
    slopes: FloatArray


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """Student-t distributions to propose from; `moves.pxd` describes the fields."""

    df: int
    weights: FloatArray
    centres: FloatArray
    covariances: FloatArray
    roots: FloatArray
    inverses: FloatArray
    chances: FloatArray
    heights: FloatArray

    @classmethod
    def build(cls, weights: Any, centres: Any, covariances: Any) -> Self:
        roots = np.linalg.cholesky(covariances)
        logs = np.log(weights) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        derived = roots, np.linalg.inv(roots), np.cumsum(weights), np.exp(logs - logs.max())
        arrays = map(np.ascontiguousarray, (weights, centres, covariances, *derived))
        # The kernel needs df + size to be even.
        return cls(6 - roots.shape[1] % 2, *arrays)

    def merge(self, other: StudentMixture, share: float) -> Self:
        """The components of both mixtures; those of `other` get the total weight `share`."""
        return self.build(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.covariances, other.covariances]),
        )

    def sample_components(self, draws: int, rng: np.random.Generator) -> FloatArray:
        """`draws` points from each component; shape (components · draws, parameters)."""
        count, size = self.centres.shape
        noise = rng.standard_normal((count, draws, size))
        noise *= np.sqrt(self.df / rng.chisquare(self.df, (count, draws, 1)))
        return (self.centres[:, None] + noise @ self.roots.mT).reshape(-1, size)

    def compute_log_terms(self, points: FloatArray) -> FloatArray:
        """ln(weight · density), with a new first axis for the components."""
        size, df = self.centres.shape[1], self.df
        whitened = (points.reshape(-1, size) - self.centres[:, None]) @ self.inverses.mT
        log_c = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * np.pi)
        offsets = log_c + np.log(self.weights) + np.linalg.slogdet(self.inverses)[1]
        logs = offsets[:, None] - (df + size) / 2 * np.log1p(np.vecdot(whitened, whitened) / df)
        return logs.reshape(-1, *points.shape[:-1])


@dataclass(frozen=True, eq=False)
class ChainPlan:
    """The settings of one chain; `moves.pxd` describes the fields."""

    moves: Sequence[Move]
    steps: FloatArray
    tune: bool = True
    powers: tuple[float, ...] = ()
    laplace: Laplace | None = None
    search: MHSA | None = None
    mixture: StudentMixture | None = None
    warp: Reparameterization = IDENTITY
    walk_share: float = 0.0
    thin: int = 1
    hastings: bool = True
