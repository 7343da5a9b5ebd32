"""The probability that losses exceed a reserve plus a constant income."""

import math
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import scipy

from ... import _checks
from ..._errors import InputError, emit_warnings, warn
from ..._kernels.streams import derive_root_key
from ..._kernels.surplus import count_ruin
from ..._parallel import CancellationToken, run_tasks
from ..lattice.annual_terms import build_total
from ..model.cell import Cell, as_cells
from ..montecarlo.engine import MAX_LOSSES, MAX_YEARS
from ..montecarlo.estimators import FEW_YEARS
from ..results.estimate import Estimate

# Losses and cell-years in one block: a few hundredths of a second.
_BLOCK_STEPS = 2**21


@dataclass(frozen=True)
class Ruin:
    """Ruin probabilities for the surplus U(t) = reserve + income · t − L(t).

    Attributes
    ----------
    at_horizon : Estimate
        P(U(T) < 0).
    within_horizon : Estimate
        P(U(t) < 0 for some t ≤ T).
    safety_loading : float
        income/E[L(1)] − 1. Where method "fft" cannot give the mean, as with a posterior, it is
        the mean over the paths.
    """

    at_horizon: Estimate
    within_horizon: Estimate
    safety_loading: float


def _simulate_block(
    model: tuple[Any, ...], block: tuple[int, int], poll: CancellationToken
) -> tuple[Any, ...]:
    cells, key, surplus = model
    return count_ruin(cells, key, *block, surplus, poll)


def _estimate_proportion(hits: int, paths: int) -> Estimate:
    share = hits / paths
    exact = scipy.stats.binomtest(hits, paths).proportion_ci()
    return Estimate(share, math.sqrt(share * (1 - share) / paths), exact.low, exact.high)


def _compute_mean_loss(cells: tuple[Cell, ...], simulated: float) -> float:
    if min(cell._get_tail_indices()[1] for cell in cells) <= 1:
        return math.inf
    try:
        return build_total(cells, "fft", net=True).mean
    except InputError:
        return simulated


def ruin_probability(
    cells: Cell | Iterable[Cell],
    *,
    reserve: float,
    income: float,
    horizon: float,
    paths: int = 100_000,
    rng: Any = None,
    n_jobs: int | None = None,
) -> Ruin:
    """Simulate the surplus U(t) = reserve + income · t − L(t), loss by loss.

    L(t) is the loss up to time t of independent cells, after their insurance, which pays at once
    and renews each year. Each year's count comes from the frequency, and its losses fall at
    uniform times; a Poisson frequency thus gives a Poisson process. A posterior's parameters are
    drawn once for each path.

    Parameters
    ----------
    cells
        One cell, or several.
    reserve
        The surplus at the start, in the unit of the amounts.
    income
        What comes in per year, at an even pace.
    horizon
        The time T, in years. It need not be whole.
    paths
        How many paths to simulate.
    rng, n_jobs
        As in `simulate`: one seed gives the same bits for any number of jobs.

    Returns
    -------
    Ruin
        The probabilities of ruin at the horizon and before it, with their errors.
    """
    cells = as_cells(cells)
    reserve = _checks.validate_float("reserve", reserve, at_least=0)
    income = _checks.validate_float("income", income, at_least=0)
    horizon = _checks.validate_float("horizon", horizon, above=0, at_most=MAX_YEARS)
    paths = _checks.validate_integer("paths", paths, at_least=1, at_most=MAX_YEARS)
    years, rate = math.ceil(horizon), sum(cell._rate for cell in cells)
    if paths * years > MAX_YEARS or paths * horizon * rate > MAX_LOSSES:
        raise InputError(
            f"{paths:,} paths of {horizon:,.12g} years at {rate:,.6g} losses a year are too many: "
            f"the limits are {MAX_YEARS:,} years and {MAX_LOSSES:.0e} losses in all",
            kind="too-large",
        )
    size = max(1, int(_BLOCK_STEPS / (years * len(cells) + horizon * rate)))
    blocks = enumerate(min(size, paths - start) for start in range(0, paths, size))
    compiled = [cell._compile() for cell in cells]
    work = partial(_simulate_block, (compiled, derive_root_key(rng), (reserve, income, horizon)))
    at_end, any_time, loss = 0, 0, 0.0
    with closing(run_tasks(work, blocks, n_jobs)) as block_results:
        for counts in block_results:
            at_end, any_time, loss = at_end + counts[0], any_time + counts[1], loss + counts[2]

    for cell in cells:
        emit_warnings(cell._list_diagnostics())
    if any_time < FEW_YEARS:
        warn(
            "few-years",
            f"only {any_time} of {paths:,} paths were ruined: use the interval, or increase paths",
        )
    mean = _compute_mean_loss(cells, loss / (paths * horizon))
    loading = income / mean - 1 if mean else math.inf
    return Ruin(_estimate_proportion(at_end, paths), _estimate_proportion(any_time, paths), loading)
