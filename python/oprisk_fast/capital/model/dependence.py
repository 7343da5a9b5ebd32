"""Dependence between the cells' annual totals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._checks import validate_choice, validate_float
from ..._errors import InputError
from .copulas import Clayton, Copula, Frank, FullMatrix, Gumbel, OneFactor
from .correlation_blocks import correct_rounding, describe_invalid

_ARCHIMEDEAN: dict[str, Any] = {"gumbel": Gumbel, "clayton": Clayton, "frank": Frank}
COPULAS = ("gaussian", "t", "comonotonic", *_ARCHIMEDEAN)


@dataclass(frozen=True, init=False)
class Dependence:
    """A copula on the cells' gross annual totals. Net losses follow their gross.

    It determines which of the cells' years coincide, and preserves each marginal distribution.

    Parameters
    ----------
    copula
        "gaussian", "t", "gumbel", "clayton", "frank" or "comonotonic". The Gumbel and the Clayton
        have upper tail dependence, so the Clayton is the one often called "survival".
    correlation
        For "gaussian" and "t": one number for every pair, or a matrix in the order of the cells.
        It is the copula's parameter, not the linear correlation of the losses. A matrix that is
        positive semi-definite only within its rounding is replaced by the nearest valid one.
    df
        For "t": the degrees of freedom. Fewer give stronger tail dependence.
    tau
        For "gumbel", "clayton" and "frank": Kendall's tau of every pair, from 0 to 0.99.

    Examples
    --------
    Comonotonic cells have no diversification, so their VaRs add up:

    >>> import oprisk_fast as op
    >>> cells = [op.Cell(name, op.Poisson(5), op.Lognormal(0, 1)) for name in ("fraud", "fire")]
    >>> result = op.simulate(cells, dependence=op.Dependence("comonotonic"), years=50_000, rng=1)
    >>> total, fraud = result.gross, result.cells["fraud"].gross
    >>> round(total.value_at_risk(0.999).value / fraud.value_at_risk(0.999).value, 1)
    2.0
    """

    copula: str
    correlation: float | tuple[tuple[float, ...], ...] | None
    df: float | None
    tau: float | None = field(default=None, metadata={"optional": True})

    def __init__(
        self,
        copula: str,
        *,
        correlation: Any = None,
        df: float | None = None,
        tau: float | None = None,
    ) -> None:
        validate_choice("copula", copula, COPULAS)
        for name, value, needed in [
            ("tau", tau, copula in _ARCHIMEDEAN),
            ("correlation", correlation, copula in ("gaussian", "t")),
            ("df", df, copula == "t"),
        ]:
            if needed != (value is not None):
                raise InputError(f"the {copula} copula {'needs' if needed else 'takes no'} {name}")
        vars(self).update(
            copula=copula,
            correlation=None if correlation is None else _validate_correlation(correlation),
            df=None if df is None else validate_float("df", df, at_least=0.5),
            tau=None if tau is None else validate_float("tau", tau, at_least=0, at_most=0.99),
        )


def validate_dependence(dependence: Any) -> None:
    if not isinstance(dependence, Dependence | None):
        raise InputError(f"dependence must be a Dependence or None, not {dependence!r}")


def build_copula(dependence: Dependence, cell_count: int) -> Copula:
    """Build the copula of `dependence` for `cell_count` cells."""
    correlation, tau = dependence.correlation, dependence.tau
    if tau is not None:
        archimedean = _ARCHIMEDEAN[dependence.copula]
        return archimedean(cell_count, tau) if tau > 1e-9 else OneFactor(cell_count, 0.0)
    if correlation is None:
        return OneFactor(cell_count, 1.0)
    if isinstance(correlation, float):
        if correlation >= 0:
            return OneFactor(cell_count, correlation, dependence.df)
        if correlation * (cell_count - 1) < -1 - 1e-12:
            minimum = -(10**6 // (cell_count - 1)) / 10**6  # rounded up, so that it is itself valid
            raise InputError(
                f"{cell_count} cells cannot all have a correlation of {correlation:.12g}: the "
                f"matrix is positive semi-definite only from {minimum:g} up"
            )
        return FullMatrix(np.where(np.eye(cell_count), 1.0, correlation), dependence.df)
    if (size := len(correlation)) != cell_count:
        raise InputError(f"the correlation matrix is {size} × {size}, for {cell_count} cells")
    if np.min(correlation) > 1 - 1e-9:  # comonotonic, which the rank tables treat specially
        return OneFactor(cell_count, 1.0, dependence.df)
    return FullMatrix(np.array(correlation), dependence.df)


def _validate_correlation(correlation: Any) -> float | tuple[tuple[float, ...], ...]:
    if np.isscalar(correlation):
        return validate_float("correlation", correlation, at_least=-1, at_most=1)
    try:
        matrix = np.array(correlation, dtype=float)
    except TypeError, ValueError:
        raise InputError("the correlation matrix must be rows of numbers, of one length") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"the correlation matrix must be square, not of shape {matrix.shape}")
    with np.errstate(invalid="ignore"):
        violations = {
            "must lie between -1 and 1": ~(np.abs(matrix) <= 1 + 1e-9),
            "must have 1 on its diagonal": np.diag(np.abs(np.diag(matrix) - 1) > 1e-9),
            "is not symmetric": np.abs(matrix - matrix.T) > 1e-9,
        }
    for message, mask in violations.items():
        for i, j in np.argwhere(mask)[:1]:
            entries = dict.fromkeys([(i, j), (j, i)] if "symmetric" in message else [(i, j)])
            details = (f"row {r + 1}, column {c + 1} is {matrix[r, c]:.12g}" for r, c in entries)
            raise InputError(f"the correlation matrix {message}: {' but '.join(details)}")
    if (valid := correct_rounding(matrix, sizes := np.ones(len(matrix)))) is None:
        message = describe_invalid(matrix, sizes, lambda i, j: f"row {i + 1}, column {j + 1}")
        raise InputError(message)
    return tuple(map(tuple, valid.tolist()))
