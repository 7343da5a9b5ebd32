"""The dependence between the cells, in words and tables."""

import numpy as np

from ..._html import format_number
from ...workflow.model import Run, get_figures
from .entries import Numeric, Rows, format_coarse, format_digits, format_level, format_percent

_MEANINGS = {
    "gaussian": "The cells' losses move together, but their very worst years seldom coincide.",
    "t": "Very bad years tend to strike several cells at once, even at a correlation of 0, and "
    "the more so the fewer the degrees of freedom.",
    "gumbel": "The cells are tied most closely in their bad years.",
    "clayton": "The cells are tied most closely in their bad years.",
    "frank": "The cells' losses move together, but their very worst years seldom coincide.",
    "comonotonic": "Every cell has its worst year at once, so nothing is diversified.",
}


def get_matrix(run: Run) -> np.ndarray | None:
    """Return the correlation matrix, shape (cells, cells), if it was specified pair by pair."""
    dependence = run.result.dependence and run.result.dependence.correlation
    return np.array(dependence) if isinstance(dependence, tuple) and len(dependence) > 1 else None


def describe_copula(run: Run) -> str:
    if (dependence := run.result.dependence) is None:
        return "None: the cells are independent"
    copula = dependence.copula
    phrases = [f"{copula if copula == 't' else copula.capitalize()} copula"]
    if dependence.df is not None:
        phrases.append(
            f"{format_number(dependence.df)} degree{'s' * (dependence.df != 1)} of freedom"
        )
    if dependence.tau is not None:
        phrases.append(f"Kendall's tau {format_number(dependence.tau)}")
    if isinstance(dependence.correlation, float):
        phrases.append(f"correlation {format_number(dependence.correlation)} between any two cells")
    if (matrix := get_matrix(run)) is not None:
        pairs = matrix[np.triu_indices(len(matrix), 1)]
        low, mean, high = (f"{x:z.2f}" for x in (pairs.min(), pairs.mean(), pairs.max()))
        summary = f"correlations from {low} to {high}, {mean} on average"
        phrases.append(summary if low != high else f"correlation {low}")
    return ", ".join(phrases)


def explain_copula(run: Run) -> str:
    if (dependence := run.result.dependence) is None:
        return "A bad year in one cell makes none likelier in another."
    return _MEANINGS[dependence.copula]


def tabulate_diversification(run: Run) -> Rows:
    """Compare the total's gross VaR with the sum of the cells', which is the comonotonic VaR."""
    total, rows = get_figures(run).total, []
    for benefit, measures in zip(total.diversification or (), total.gross.levels, strict=True):
        summed = benefit.gross + measures.var.value
        saved = format_percent(benefit.gross / summed if summed else None, 0)
        var = format_coarse(measures.var)
        figures = format_digits(summed, 3), var, format_digits(benefit.gross, 3), saved
        rows.append([format_level(measures.level), *figures])
    return ["Level", "Sum of the cells' VaRs", "VaR of the total", "Benefit", "Of the sum"], rows


def format_correlation(value: float) -> Numeric:
    return Numeric(f"{value:z.2f}", value)


def tabulate_correlations(run: Run, matrix: np.ndarray) -> Rows:
    rows = zip(run.cells, matrix.tolist(), strict=True)
    return ["Cell", *run.cells], [[name, *map(format_correlation, row)] for name, row in rows]


def tabulate_strongest_pairs(run: Run, matrix: np.ndarray, max_pairs: int) -> Rows:
    names, (first, second) = list(run.cells), np.triu_indices(len(matrix), 1)
    order = np.argsort(-np.abs(matrix[first, second]), kind="stable")[:max_pairs]
    pairs = zip(first[order], second[order], strict=True)
    rows = [[names[i], names[j], format_correlation(matrix[i, j])] for i, j in pairs]
    return ["Cell", "Other cell", "Correlation"], rows
