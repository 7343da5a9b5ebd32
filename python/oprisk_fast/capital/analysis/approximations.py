"""Closed-form approximations to the value at risk of an annual loss."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from ... import _checks
from ..._errors import InputError, warn
from ..._html import format_distinct
from ...distributions.numerics import bisect_floats
from ..lattice.compound_sum import (
    PER_LOSS_TERMS,
    CompoundSum,
    IndependentSum,
    build_gross_sum,
    build_retained_states,
)
from ..model.cell import Cell, as_cells
from ..model.insurance import require_terms

_METHODS = ("single-loss", "single-loss-mean", "normal-power", "shifted-gamma")


def _find_single_loss(portfolio: IndependentSum, tail: float) -> float:
    """Return the smallest amount that single losses exceed at most `tail` times a year."""
    if sum(1 for _ in portfolio.iter_shares()) == 1:
        return portfolio.bound_single_loss(tail)
    with np.errstate(all="ignore"):
        return float(bisect_floats(lambda x: portfolio.exceedance_rate(np.asarray(x)) <= tail))


def approximate_with_mean(portfolio: IndependentSum, tail: float) -> float:
    """Return the single-loss approximation plus the conditional mean of the year's other losses."""
    largest = _find_single_loss(portfolio, tail)
    if largest in (0, math.inf):
        return largest
    threshold = np.nextafter([largest], 0)
    rates = np.array([summand.exceedance_rate(threshold)[0] for summand in portfolio])
    others = 0.0
    for summand, probability in zip(portfolio, rates / max(rates.sum(), 1e-300), strict=True):
        mean = summand.cumulant(1)
        if mean == math.inf:
            limited = sum(w * share.limited_mean(threshold)[0] for w, share in summand.states)
            mean = summand.count.mean * limited
        # Given one loss, a cell has (1 + contagion) times its usual number of others.
        others += mean * (1 + probability * summand.count.contagion)
    return largest + float(others)


def _approximate_from_moments(portfolio: IndependentSum, level: float, method: str) -> float:
    for summand in portfolio:
        if summand.tail_index <= 3:
            raise InputError(
                f"the {method} approximation needs three moments, and cell {summand.name!r} has a "
                f"tail index of {summand.tail_index:.3g}: set max_loss, or use 'single-loss-mean'",
                kind="unsupported",
            )
    deviation = math.sqrt(max(portfolio.cumulant(2), 0))
    if deviation == 0:
        return portfolio.mean
    skewness = portfolio.cumulant(3) / deviation**3
    if not abs(skewness) <= 1:
        warn(
            "approximation",
            f"the {method} approximation is unreliable at a skewness of "
            f"{format_distinct(skewness, 1)}, above 1",
        )
    if method == "normal-power":
        z = float(scipy.special.ndtri(level))
        score = z + skewness * (z * z - 1) / 6
    else:
        score = float(scipy.stats.pearson3.ppf(level, skewness))
    return max(portfolio.mean + deviation * score, 0.0)


def _build_sum(cell: Cell, engine: str, net: bool) -> CompoundSum:
    gross = build_gross_sum(cell, engine)
    if not net:
        return gross
    require_terms(cell.insurance, PER_LOSS_TERMS, engine, cell.name)
    return replace(gross, states=build_retained_states(cell, cell.insurance, engine))


def approximate_var(
    cells: Cell | Sequence[Cell], level: float, *, method: str = "single-loss", net: bool = False
) -> float:
    """The value at risk of a cell, or of the total of independent cells, in closed form.

    Parameters
    ----------
    cells : Cell or sequence of Cell
        Without parameter uncertainty.
    level : float
        The level p, such as 0.999.
    method : str
        With λ the yearly rate, S the severity's survival function, and μ, σ and γ the mean,
        standard deviation and skewness of the annual loss:

        - "single-loss": S⁻¹((1 − p)/λ); for a total, the x with Σ λ·S(x) = 1 − p. For heavy tails.
        - "single-loss-mean": that, plus the mean of the year's other losses, which is μ for
          Poisson counts. Where μ is infinite, those losses are limited to the first term.
        - "normal-power": μ + σ·(z + γ·(z² − 1)/6), with z = Φ⁻¹(p). For γ up to about 1.
        - "shifted-gamma": the quantile of the shifted gamma with that μ, σ and γ.
    net : bool
        The loss after per-loss insurance, and not the gross loss. Annual terms are refused.

    Returns
    -------
    float
        In the unit of the amounts. It has no error bar: method "fft" of `simulate` has one.
    """
    level = _checks.validate_level(level)
    method = _checks.validate_choice("approximation", method, _METHODS)
    engine = f"the {method} approximation"
    portfolio = IndependentSum(_build_sum(cell, engine, net) for cell in as_cells(cells))
    if not method.startswith("single-loss"):
        return _approximate_from_moments(portfolio, level, method)
    largest = np.array([_find_single_loss(portfolio, 1 - level)])
    if largest[0] > 0 and portfolio.exceedance_rate(largest)[0] == 0:
        warn(
            "approximation",
            f"the single-loss figure at {level:g} is the largest loss possible, {largest[0]:,.6g}; "
            "a year with several large losses may lie well above it",
        )
    with_mean = method == "single-loss-mean"
    return approximate_with_mean(portfolio, 1 - level) if with_mean else float(largest[0])
