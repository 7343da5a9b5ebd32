"""Two models' copulas, each widened to the cells of both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..model.dependence import Dependence

INDEPENDENT = Dependence("gaussian", correlation=0.0)
type _Coupled = tuple[Sequence[str], Dependence | None]


def plainest(given: Dependence | None) -> Dependence:
    """One spelling for each copula."""
    if given is None or given.tau == 0:
        return INDEPENDENT
    if isinstance(given.correlation, tuple):
        matrix = np.array(given.correlation)
        values = np.unique(matrix[~np.eye(len(matrix), dtype=bool)])
        given = replace(given, correlation=values.sum()) if len(values) < 2 else given
    return Dependence("comonotonic") if given.correlation == 1 else given


def on_both(one: _Coupled, other: _Coupled, names: Sequence[str]) -> tuple[Dependence, Dependence]:
    """For the cells of these `names`. The two are equal if they agree on the cells in common."""
    first, second = plainest(one[1]), plainest(other[1])
    if len(names) == 1:
        return INDEPENDENT, INDEPENDENT
    given = [each.correlation for each in (first, second) if each.correlation is not None]
    if all(isinstance(value, float) and value >= 0 for value in given):
        return first, second
    # Both become matrices, so that both are drawn in the same way.
    places = [[names.index(name) for name in side[0]] for side in (one, other)]
    matrices = [_matrix(d, own, len(names)) for d, own in zip((first, second), places, strict=True)]
    common = np.intersect1d(places[0], places[1])
    wide = [_widened(matrices[own], matrices[1 - own], common) for own in (0, 1)]
    if np.allclose(wide[0], wide[1], rtol=0, atol=1e-9):
        wide[1] = wide[0]
    first, second = (
        each if each.correlation is None else replace(each, correlation=matrix.tolist())
        for each, matrix in zip((first, second), wide, strict=True)
    )
    return first, second


def _matrix(given: Dependence, places: Sequence[int], size: int) -> FloatArray:
    """Zero in the rows of the cells that the model lacks."""
    matrix = np.zeros((size, size))
    matrix[np.ix_(places, places)] = given.correlation or 0
    matrix[places, places] = 1
    return matrix


def _widened(own: FloatArray, other: FloatArray, common: Any) -> FloatArray:
    """A cell that is lacking follows the `common` cells as it does in the `other` model.

    Its score is its regression on theirs there, plus its residual. Copying its correlations
    instead could give a matrix that no cells can have.
    """
    lacking = np.flatnonzero(own.diagonal() == 0)
    slopes = other[np.ix_(lacking, common)] @ np.linalg.pinv(other[np.ix_(common, common)])
    scores = np.diag(own.diagonal())
    scores[np.ix_(lacking, common)] = slopes
    wide = scores @ own @ scores.T
    residual = other[np.ix_(lacking, lacking)] - slopes @ other[np.ix_(common, lacking)]
    wide[np.ix_(lacking, lacking)] += residual
    spread = np.sqrt(np.maximum(wide.diagonal(), 1e-300))
    wide = (wide + wide.T) / (2 * np.outer(spread, spread))
    np.fill_diagonal(wide, 1)
    return wide.round(13)  # or cells that are alike would differ by round-off
