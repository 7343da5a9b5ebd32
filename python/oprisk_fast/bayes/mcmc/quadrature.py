"""The exact moments of a low-dimensional posterior, as a reference for the samplers."""

from dataclasses import dataclass

import numpy as np

from ..._checks import FloatArray
from ..._errors import InputError
from .chain_plan import ParameterBlock
from .laplace import fit_laplace


@dataclass(frozen=True)
class ExactMoments:
    """One parameter's posterior moments, by quadrature."""

    mean: float
    sd: float


def compute_exact_moments(block: ParameterBlock) -> dict[str, ExactMoments]:
    """For one or two parameters, by the trapezoid rule. A parameter has no entry unless a coarser
    and narrower grid gives the same moments to a thousandth of its standard deviation."""
    if len(block.names) > 2:
        return {}
    try:
        means, sds = _integrate_moments(block, 4.6, 241)
        coarse = _integrate_moments(block, 4.0, 151)
    except InputError:
        return {}
    converged = np.abs(coarse - np.array([means, sds])).max(axis=0) < 1e-3 * sds
    rows = zip(block.names, means.tolist(), sds.tolist(), converged, strict=True)
    return {name: ExactMoments(mean, sd) for name, mean, sd, valid in rows if valid}


def _integrate_moments(block: ParameterBlock, half_width: float, points: int) -> FloatArray:
    """Shape (2, parameters): means and sds. The nodes are sinh-spaced, to cover long tails."""
    density, size = block.density(), len(block.names)
    laplace = fit_laplace(block, density, (0, 0))
    axis = np.linspace(-half_width, half_width, points)
    nodes = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
    free = laplace.centre + np.sinh(nodes) @ np.linalg.cholesky(laplace.covariance).T
    logs = density.free_log_density(free)
    weights = np.exp(logs - logs.max()) * np.cosh(nodes).prod(axis=1)
    x, weights = density.from_free(free)[weights > 0], weights[weights > 0] / weights.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        means = weights @ x
        return np.array([means, np.sqrt(weights @ np.square(x - means))])
