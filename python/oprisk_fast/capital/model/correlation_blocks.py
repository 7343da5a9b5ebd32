"""Block correlation matrices: positive semi-definiteness, and the nearest valid matrix.

`blocks[g, h]` is the correlation of a cell of group g with another cell of group h, so the diagonal
is within groups. `sizes[g]` counts the cells of group g; all are 1 for a full matrix.
"""

__lazy_modules__ = ["scipy.optimize"]

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ..._checks import FloatArray
from ..._html import format_distinct

_MIN_EIGENVALUE = -1e-9
# A float keeps no trailing zero, so 0.9 is read as 0.90. Seven decimals cover float32 round-off.
_DECIMAL_COUNTS = range(2, 8)
_MAX_PROJECTIONS = 200


def _reduce_blocks(blocks: FloatArray, sizes: Any) -> tuple[FloatArray, FloatArray]:
    """Return the cell matrix projected on the group sums, and its within-group eigenvalues."""
    contrasts = 1 - np.diag(blocks)
    return blocks * np.sqrt(np.outer(sizes, sizes)) + np.diag(contrasts), contrasts


def _compute_min_eigenvalue(blocks: FloatArray, sizes: Any) -> float:
    """Return the cell matrix's smallest eigenvalue, except the within-group ones, which are ≥ 0."""
    return float(np.linalg.eigvalsh(_reduce_blocks(blocks, sizes)[0])[0])


def expand_to_cells(blocks: FloatArray, groups: NDArray[np.intp]) -> FloatArray:
    """Expand `blocks` to the (cells, cells) matrix, where `groups` holds each cell's group."""
    return np.where(np.eye(len(groups), dtype=bool), 1.0, blocks[np.ix_(groups, groups)])


def find_nearest_valid(blocks: FloatArray, sizes: Any) -> FloatArray:
    """Return the valid blocks that minimise the sum of squared changes over all pairs of cells.

    That is Higham's nearest correlation matrix. It is unique, so it treats a group's cells alike.
    Its dual has one unknown for each group, the shift of its diagonal, and takes a tenth of the
    eigendecompositions that alternating projections do.
    """
    sums, contrasts = _reduce_blocks(blocks, sizes)
    roots = np.sqrt(sizes)

    def project(shifts: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        values, vectors = np.linalg.eigh(sums + np.diag(shifts))
        return np.maximum(values, 0), vectors, np.maximum(contrasts + shifts, 0)

    def evaluate_dual(scaled: FloatArray) -> tuple[float, FloatArray]:
        values, vectors, within = project(scaled / roots)
        squares = values @ values + (sizes - 1) @ within**2
        traces = vectors**2 @ values + (sizes - 1) * within
        return squares / 2 - roots @ scaled, (traces - sizes) / roots

    options: Any = {"gtol": 1e-9, "ftol": 0, "maxfun": 200}
    start = np.zeros(len(blocks))
    solution = minimize(evaluate_dual, start, jac=True, method="L-BFGS-B", options=options)
    values, vectors, within = project(solution.x / roots)
    valid = ((vectors * values) @ vectors.T - np.diag(within)) / np.outer(roots, roots)
    # Rescaling takes the last error out of the diagonal, and keeps the matrix semi-definite.
    deviations = np.sqrt(np.diag(valid) + within)
    valid = np.clip((valid + valid.T) / 2 / np.outer(deviations, deviations), -1, 1)
    return np.where(np.diag(sizes == 1), blocks, valid)


def _infer_rounding_error(blocks: FloatArray) -> float:
    """Half a unit in the last decimal of the entry with the most decimals."""
    for decimals in _DECIMAL_COUNTS:
        if np.abs(blocks.round(decimals) - blocks).max() < 5e-8:
            break
    return 0.5 * 10.0**-decimals


def _is_valid_within_rounding(blocks: FloatArray, sizes: Any) -> bool:
    """Whether a valid matrix rounds to `blocks`, by accelerated alternating projections.

    True proves that one lies within 1.1 times the rounding error of every entry. The Frobenius-
    nearest matrix cannot decide this, as it may move single entries further.
    """
    error = _infer_rounding_error(blocks)
    # The covariance of the groups' means: unequal `sizes` then do not slow the convergence.
    lower, point, upper = (
        _reduce_blocks(np.clip(blocks + shift, -1, 1), sizes)[0] / np.sqrt(np.outer(sizes, sizes))
        for shift in (-error, 0, error)
    )
    previous = point
    for iteration in range(_MAX_PROJECTIONS):
        values, vectors = np.linalg.eigh(point)
        deficit = (vectors * np.maximum(-values, 0)) @ vectors.T
        # `deficit` is semi-definite, so its inner product with any valid matrix is at least 0.
        if np.vdot(deficit, np.where(deficit > 0, upper, lower)) < 0:
            return False
        projected = np.clip(point + deficit, lower, upper)
        # Shrinking `blocks` to the identity removes an eigenvalue of −ε at a change of at most 2ε.
        if np.linalg.eigvalsh(projected)[0] >= -error / 20:
            return True
        point = projected + iteration / (iteration + 3) * (projected - previous)
        previous = projected
    return False


def correct_rounding(blocks: FloatArray, sizes: Any) -> FloatArray | None:
    """`blocks` if valid, the nearest valid ones if rounding explains the deficit, or else None."""
    if _compute_min_eigenvalue(blocks, sizes) >= _MIN_EIGENVALUE:
        return blocks
    return find_nearest_valid(blocks, sizes) if _is_valid_within_rounding(blocks, sizes) else None


def find_largest_changes(
    blocks: FloatArray, valid: FloatArray, limit: int
) -> list[tuple[int, int]]:
    """Return up to `limit` pairs (g, h), g ≤ h, by descending change in correlation."""
    changes = np.triu(np.abs(valid - blocks)).round(7)
    order = np.argsort(-changes, axis=None, kind="stable")[:limit]
    return [divmod(index, len(blocks)) for index in order.tolist() if changes.flat[index] > 0]


def describe_invalid(blocks: FloatArray, sizes: Any, locate: Any) -> str:
    """Return the error message for invalid `blocks`. `locate(g, h)` names an entry's location."""
    valid = find_nearest_valid(blocks, sizes)
    entries = (
        f"{locate(g, h)} has {blocks[g, h]:.12g}, and would have "
        + format_distinct(valid[g, h], blocks[g, h])
        for g, h in find_largest_changes(blocks, valid, 3)
    )
    return (
        "the correlation matrix is not positive semi-definite (minimum eigenvalue "
        f"{_compute_min_eigenvalue(blocks, sizes):.3g}): no cells can have all these correlations "
        f"at once. Largest differences from the nearest valid matrix: {'; '.join(entries)}"
    )
