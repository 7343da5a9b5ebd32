"""Finds a posterior's mode and curvature, which give every sampler its scale and its start."""

import numpy as np

from ..._checks import FloatArray
from ..._errors import InputError
from ..._kernels.chain import run_chain
from ..._kernels.density import Density
from ..._kernels.moves import Move
from ..._newton import decompose_hessian, differentiate, search_line
from .chain_plan import PILOT, ChainPlan, Key, Laplace, ParameterBlock

# A tuned random walk steps this many conditional standard deviations.
STEP_PER_WIDTH = 2.4
_PILOT_ROUNDS = 6
_NEWTON_ROUNDS = 60
_STEP_LENGTHS = 2.0 ** np.arange(1, -9, -1)


def fit_laplace(block: ParameterBlock, density: Density, key: Key) -> Laplace:
    """A short tuned random walk locates the bulk and its scales; Newton's method finds the mode."""
    x = find_start(block, density, key)
    if block.is_conjugate:
        # A chain that makes no move still checks the start.
        run_chain(density, ChainPlan([Move.NONE] * len(x), block.step), x, key, PILOT, 0, 1)
        # A conjugate posterior has one mode or none, and may be too wide for a walk to converge.
        if laplace := _run_newton(density, density.to_free(x), block.step):
            return laplace
        raise InputError(
            f"the posterior of {' and '.join(block.names)} is improper: give a proper prior",
            kind="improper-posterior",
        )
    steps = block.step
    for attempt in range(_PILOT_ROUNDS):
        plan = ChainPlan([Move.WALK] * len(x), steps)
        draws, acceptance, steps = run_chain(density, plan, x, key, PILOT + attempt, 100, 30)
        x = draws[-1]
        if (np.abs(acceptance - 0.45) < 0.35).all():
            break
    u, widths = density.to_free(x), steps / STEP_PER_WIDTH
    _check_divergence(density, u, widths)
    laplace = _run_newton(density, u, widths)
    # If the mode is flat, or on a bound of the support, the walk's scales are more reliable.
    if laplace is None or (laplace.widths > 10 * widths).any():
        return _build_laplace(u, widths, np.eye(len(u)))
    return laplace


def _run_newton(density: Density, u: FloatArray, widths: FloatArray) -> Laplace | None:
    """Derivatives are in units of the widths, so that the parameters' own units do not matter."""

    def evaluate(points: FloatArray) -> FloatArray:
        return -density.free_log_density(points)

    for iteration in range(_NEWTON_ROUNDS):
        # A wide stencil smooths over kinks; a narrow one fits beside an edge of the support.
        for step in (0.25, 0.01):
            value, gradient, hessian = differentiate(evaluate, u, step, widths)
            if np.isfinite(hessian).all():
                break
        else:
            return None
        # Less curvature than this is rounding error.
        eigenvalues, axes = decompose_hessian(hessian, max(1e-13 * abs(value), 1e-12), 1e-7)
        precision = (axes * eigenvalues) @ axes.T
        rescale = np.clip(np.diag(precision) ** -0.5, 0.1, 10)
        if iteration > _NEWTON_ROUNDS // 3:
            # Damping: far from a quadratic, the widths oscillate.
            rescale **= 0.25
        move = np.linalg.solve(precision, -gradient)
        limit = min(1, 30 / (np.abs(move).max() + 1e-300))
        trials = u + np.outer(_STEP_LENGTHS, move * widths * limit)
        widths, precision = widths * rescale, precision * np.outer(rescale, rescale)
        best, best_value = search_line(evaluate, trials)
        if (gain := value - best_value) > 0:
            u = best
        if gain < 0.01 and np.abs(np.log(np.diag(precision) / rescale**2)).max() < 1.4:
            return _build_laplace(u, widths, precision)
    return None


def _build_laplace(centre: FloatArray, units: FloatArray, precision: FloatArray) -> Laplace:
    scales = np.outer(units, units)
    covariance, precision = np.linalg.inv(precision) * scales, precision / scales
    diagonal = np.diag(precision)
    return Laplace(centre, covariance, diagonal**-0.5, -precision / diagonal[:, None])


def draw_starts(density: Density, laplace: Laplace, chains: int, key: Key) -> FloatArray:
    """Overdispersed starts, shape (chains, parameters), so that R̂ can detect poor mixing."""
    noise = np.random.default_rng(key).standard_normal((chains, len(laplace.centre)))
    offsets = 2 * noise @ np.linalg.cholesky(laplace.covariance).T
    min_log = density.free_log_density(laplace.centre[None])[0] - 10 - 4 * len(laplace.centre)
    for _ in range(20):
        outlying = density.free_log_density(laplace.centre + offsets) < min_log
        if not outlying.any():
            break
        offsets[outlying] /= 2
    offsets[outlying] = 0
    return density.from_free(laplace.centre + offsets)


def find_feasible(
    density: Density, u: FloatArray, step: FloatArray, rng: np.random.Generator, trials: int
) -> FloatArray | None:
    """`u`, or if its density is 0, about the nearest point of positive density; else None."""
    if density.free_log_density(u[None])[0] > -np.inf:
        return u
    # Each trial keeps some coordinates fixed, as they may lie in a narrow histogram bin.
    noise = rng.standard_normal((trials, u.size)) * (rng.random((trials, u.size)) < 0.7)
    points = u + noise * step * np.geomspace(0.1, 100, trials)[:, None]
    feasible = density.free_log_density(points) > -np.inf
    return points[feasible.argmax()] if feasible.any() else None


def find_start(block: ParameterBlock, density: Density, key: Key) -> FloatArray:
    """The block's start, with the values that the user did not set moved into the support."""
    if all(block.user_start):
        return block.start
    rng, step = np.random.default_rng(key), np.where(block.user_start, 0, block.step)
    for point in [block.start, *(() if block.candidates is None else block.candidates)]:
        guess = np.where(block.user_start | np.isnan(point), block.start, point)
        if (u := find_feasible(density, density.to_free(guess), step, rng, 3000)) is not None:
            # The guess may lie on a bound, and outside it by a rounding error.
            return np.where(block.user_start, block.start, density.from_free(u))
    if any(block.user_start):
        return block.start
    raise InputError(
        f"no values of {', '.join(block.names)} were found that the priors, the bounds and "
        "the data all allow: widen the priors or the bounds, or give a start"
    )


def _check_divergence(density: Density, u: FloatArray, widths: FloatArray) -> None:
    """Raise if the search diverged, as it does on a density that never decays."""
    x = density.from_free(u)
    diverged = np.where(x == u, np.maximum(np.abs(u), widths) > 1e30, np.abs(u) > 300)
    if diverged.any():
        j = int(diverged.argmax())
        raise InputError(
            f"the posterior is improper, or nearly so: the search diverged to {density.names[j]} "
            f"= {x[j]:.3g}. Give it a more informative prior, or bounds",
            kind="improper-posterior",
        )
