"""Newton's method by central differences, for fits and for the mode of a posterior.

SciPy's minimisers call the objective once per point. Here one call evaluates the entire difference
stencil as a batch, which also gives the Hessian for standard errors and proposals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from ._checks import FloatArray

# From points of shape (m, d) to m values.
type Objective = Callable[[FloatArray], FloatArray]

# Balances the truncation error of second differences against rounding in a mean of logarithms.
_STEP = 2e-4
# Smaller curvatures are indistinguishable from that rounding error.
_MIN_CURVATURE = 2e-6
# Above this condition number, a small gradient error moves the optimum along the ridge.
_RIDGE_CONDITION = 1e4
_STEP_LENGTHS = np.array([4.0, 1.0, 0.3]), 0.3 ** np.arange(2, 14)


@dataclass(frozen=True, eq=False)
class NewtonResult:
    point: FloatArray
    value: float
    hessian: FloatArray
    converged: bool


@cache
def _build_stencil(size: int) -> FloatArray:
    axes = np.eye(size)
    half = np.array([*axes, *(a + b for a, b in combinations(axes, 2))])
    return np.concatenate([np.zeros((1, size)), half, -half])


def differentiate(
    objective: Objective, point: FloatArray, step: float, units: Any = 1.0
) -> tuple[float, FloatArray, FloatArray]:
    """The value, gradient (d,) and Hessian (d, d) at `point`, with variables scaled by `units`."""
    size = point.size
    values = objective(point + step * units * _build_stencil(size))
    with np.errstate(invalid="ignore"):
        forward, backward = (values[1:] - values[0]).reshape(2, -1)
        second = (forward + backward) / step**2
        hessian = np.diag(second[:size])
        for mixed, (i, j) in zip(second[size:], combinations(range(size), 2), strict=True):
            hessian[i, j] = hessian[j, i] = (mixed - second[i] - second[j]) / 2
        return values[0], (forward - backward)[:size] / (2 * step), hessian


def decompose_hessian(
    hessian: FloatArray, floor: float, ratio: float = 0.0
) -> tuple[Any, FloatArray]:
    """The Hessian's eigenvalues and eigenvectors. The eigenvalues are made positive, so that a step
    descends, and are at least `floor` and at least `ratio` times the largest."""
    eigenvalues, axes = np.linalg.eigh(hessian)
    return np.maximum(np.abs(eigenvalues), max(floor, ratio * eigenvalues.max(initial=0))), axes


def search_line(objective: Objective, trials: FloatArray) -> tuple[FloatArray, float]:
    """The best of `trials`, and its value."""
    values = evaluate_objective(objective, trials)
    return trials[values.argmin()], values.min()


def compute_covariance(hessian: FloatArray, count: int) -> FloatArray | None:
    """The inverse information of `count` observations; None if some direction is flat."""
    if not np.isfinite(hessian).all():
        return None
    eigenvalues, axes = np.linalg.eigh(hessian)
    return (axes / eigenvalues) @ axes.T / count if np.all(eigenvalues > _MIN_CURVATURE) else None


def evaluate_objective(objective: Objective, points: Any) -> FloatArray:
    """The objective, with infinity wherever it is not a finite number."""
    values = objective(np.atleast_2d(points))
    return np.where(np.isfinite(values), values, np.inf)


def minimise(
    objective: Objective,
    start: Any,
    low: FloatArray,
    high: FloatArray,
    max_steps: int,
    min_gain: float,
) -> NewtonResult:
    """Newton's method, projected on the box [low, high], with a line search along each step.

    It stops after `max_steps`, or once a step lowers the objective by less than `min_gain`.
    """
    point = np.clip(start, low, high)
    value = evaluate_objective(objective, point)[0]
    for _ in range(max_steps):
        # The function need not exist outside the box, so the stencil stays inside.
        centre = np.clip(point, low + _STEP, high - _STEP)
        _, gradient, hessian = differentiate(objective, centre, _STEP)
        if not np.isfinite(hessian).all():
            return NewtonResult(point, value, hessian, converged=True)
        gradient = gradient + hessian @ (point - centre)
        step = _solve_step(gradient, hessian, point <= low, point >= high)
        if not min_gain and -gradient @ step < 1e-8 and np.linalg.cond(hessian) > _RIDGE_CONDITION:
            gradient = gradient + _estimate_gradient_error(objective, centre)
            step = _solve_step(gradient, hessian, point <= low, point >= high)
        if -gradient @ step < 1e-11 and np.abs(step).max() < 1e-3:
            # The gain is below the resolution of the objective's values, but not of its gradient.
            return NewtonResult(np.clip(point + step, low, high), value, hessian, converged=True)
        for lengths in _STEP_LENGTHS:
            # A step stops at the first bound that it meets, so as to stay on a narrow ridge.
            to_bound = np.where(step > 0, high - point, low - point) / step
            lengths = np.minimum(lengths, np.min(to_bound[step != 0], initial=np.inf) * (1 + 1e-12))
            trials = np.clip(point + lengths[:, None] * step, low, high)
            best_point, best_value = search_line(objective, trials)
            if best_value < value:
                break
        else:
            return NewtonResult(point, value, hessian, converged=-gradient @ step < 1e-4)
        point, value, gain = best_point, best_value, value - best_value
        if gain < min_gain:
            return NewtonResult(point, value, hessian, converged=True)
    return NewtonResult(point, value, hessian, converged=False)


def _estimate_gradient_error(objective: Objective, point: FloatArray) -> FloatArray:
    """The truncation error of the central-difference gradient, by Richardson extrapolation."""
    moves = _STEP * np.array([0.5, -0.5, 1, -1])[:, None, None] * np.eye(point.size)
    values = objective(point + moves.reshape(-1, point.size)).reshape(4, -1)
    with np.errstate(invalid="ignore"):
        error = np.array([4, -4, -2, 2]) @ values / (3 * _STEP)
    return np.where(np.isfinite(error), error, 0)


def _solve_step(gradient: FloatArray, hessian: FloatArray, at_low: Any, at_high: Any) -> FloatArray:
    """A descending Newton step that holds fixed each variable whose bound is active."""
    free = ~((at_low & (gradient > 0)) | (at_high & (gradient < 0)))
    while True:
        step = np.zeros_like(gradient)
        eigenvalues, axes = decompose_hessian(hessian[np.ix_(free, free)], 0.01 * _MIN_CURVATURE)
        step[free] = -axes @ np.clip(axes.T @ gradient[free] / eigenvalues, -1, 1)
        blocked = (at_low & (step < 0)) | (at_high & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked
