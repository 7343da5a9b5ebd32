"""The hierarchical model of several cells' parameters, and its chains."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._checks import FloatArray, check_memory
from ..._kernels.density import Density
from ..._kernels.hierarchy import run_hierarchy
from ..._kernels.streams import derive_root_key
from ..._parallel import CancellationToken, run_tasks
from .chains import SamplerConfig

# The prior scale of a spread, in standard errors of an estimate from a single loss.
_SPREAD_SCALE = 0.5
# The prior of the cells' common mean is this many times as wide.
_COMMON_MEAN_FACTOR = 4.0


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A cell's free parameters are origin + basis · z, and z is a sum of normal effects.

    The basis makes one loss carry about unit information on each z, and none on two at once. So the
    ridge of a truncated family lies along an axis, and each z can be pooled by itself.
    """

    origin: FloatArray
    basis: FloatArray
    scales: FloatArray  # of the half-normal prior of each z's spreads
    members: NDArray[np.intp]  # by level and cell, the index of its effect
    counts: FloatArray  # each cell's number of losses

    @classmethod
    def from_draws(
        cls,
        draws: FloatArray,
        max_scales: FloatArray,
        labels: Sequence[tuple[Hashable, ...]],
        counts: FloatArray,
    ) -> Self:
        """From `draws`, shape (draws, free parameters): the posterior of all losses combined.

        `max_scales` caps each parameter's prior scale. The basis is ordered by ascending cap.
        """
        order = np.argsort(max_scales, kind="stable")
        covariance = np.atleast_2d(np.cov(draws[:, order].T)) * counts.sum()
        root = np.linalg.cholesky(covariance)
        scales = np.minimum(_SPREAD_SCALE, max_scales[order] / np.diag(root))
        levels = [np.zeros(len(labels), np.intp)]
        for column in zip(*labels, strict=True):
            indices = {label: index for index, label in enumerate(dict.fromkeys(column))}
            # A label that all cells share, or that none do, adds nothing.
            if 1 < len(indices) < len(labels):
                levels.append(levels[-1].max() + 1 + np.array([indices[x] for x in column]))
        levels.append(levels[-1].max() + 1 + np.arange(len(labels)))
        basis = np.ascontiguousarray(root[np.argsort(order)])
        return cls(draws.mean(axis=0), basis, scales, np.array(levels), counts)

    def first_spreads(self) -> FloatArray:
        return np.outer([_COMMON_MEAN_FACTOR, *[1] * (len(self.members) - 1)], self.scales)

    def sample(
        self,
        likelihoods: Sequence[Callable[[], Density] | None],
        config: SamplerConfig,
        rng: np.random.Generator,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """z, shape (chains, draws, cells, parameters); the spreads, shape (chains, draws, levels,
        parameters); and each cell's acceptance rate."""
        check_memory("the draws", 24.0 * config.total_draws * len(likelihoods) * len(self.origin))
        key = derive_root_key(rng)

        def run(index: int, poll: CancellationToken) -> tuple[FloatArray, ...]:
            densities = [factory() if factory else None for factory in likelihoods]
            return run_hierarchy(densities, self, key, index, config.warmup, config.draws, poll)

        chains = run_tasks(run, range(config.chains), config.n_jobs)
        points, spreads, accepted = map(np.array, zip(*chains, strict=True))
        return points, spreads, accepted.min(axis=0)

    def compute_cavity(self, z: FloatArray, spreads: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Means and sds, shape (cells, parameters), conditional on only the other cells' losses.

        Each cell's likelihood is approximated as normal, and divided out of the posterior.
        """
        means, variances = z.mean(axis=(0, 1)), np.square(spreads).mean(axis=(0, 1))
        shared = self.members[:, :, None] == self.members[:, None, :]
        centres, cavity = np.empty((2, *means.shape))
        for k, mean in enumerate(means.T):
            precision = np.linalg.inv(np.tensordot(variances[:, k], shared, 1))
            marginal = np.diag(np.linalg.inv(precision + np.diag(self.counts)))
            cavity[:, k] = 1 / (1 / marginal - self.counts)
            centres[:, k] = mean - cavity[:, k] * (precision @ mean)
        return self.origin + centres @ self.basis.T, np.sqrt(cavity @ np.square(self.basis.T))
