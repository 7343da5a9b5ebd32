"""From the method asked for to the way that years are drawn. `auto` takes the least work."""

import math
from collections.abc import Sequence

import numpy as np

from ..._errors import Unsupported
from ..model.cell import Cell
from ..model.copulas import OneFactor
from ..model.dependence import Dependence, build_copula
from ..model.insurance_programme import InsuranceProgramme
from ..model.shared_layer import approximate_standalone_net
from .cell_sampler import CellSampler, sampler_of
from .direct import TRIAL_KEY, DirectYears
from .importance_sampling import Tilt, tilt_of, variance_ratio, weighted_quantiles
from .pilot import plan_tail
from .tabled import TabledYears

# Fewer years than this would not repay a trial.
FEWEST_TRIED = 10_000
FIRST_ROUND = 2**16  # years, of a run to a tolerance
# Nanoseconds for a cell's plain year among others: to add it up, and to reorder it for a copula.
_TO_ADD, _TO_REORDER = 10, 60
_SPLIT_YEAR = 15


def choose(
    cells: Sequence[Cell],
    cover: InsuranceProgramme,
    dependence: Dependence | None,
    method: str,
    level: float,
    years: int,
    tolerance: float | None,
    key: tuple[int, int],
    n_jobs: int | None,
) -> tuple[str, DirectYears | TabledYears]:
    """The name of the method used, and its years. "unweighted" is the faster of plain and hybrid.

    `years` is the most that the run may take.
    """
    cells = cover.attach_layers(cells)
    copula = None if dependence is None else build_copula(dependence, len(cells))
    may_weight = method == "tail" or (method == "auto" and years >= FEWEST_TRIED)
    likely = years if tolerance is None else min(years, max(tolerance**-2, FIRST_ROUND))
    if may_weight and len(cells) > 1:
        coupling = copula or OneFactor(len(cells), 0.0)
        plan = plan_tail(cells, coupling, level, likely, n_jobs)
        cost = sum(
            min(each.plain_cost, np.inf if cell.predictive else _SPLIT_YEAR)
            for cell, each in zip(cells, plan.samplers, strict=True)
        )
        cost += len(cells) * (_TO_ADD + _TO_REORDER * (copula is not None))
        # Reordered years carry dependence only so far into the tail.
        if method == "tail" or plan.work < cost or (copula is not None and level > 0.999):
            insured = any(cell._all_insurance for cell in cells)
            return "tail", TabledYears(key, coupling, plan, insured, cover)

    repaying = {"plain": 0, "hybrid": math.inf}.get(method, likely)
    samplers = [sampler_of(cell, level, repaying) for cell in cells]
    if may_weight and len(cells) == 1:
        tilt = tilt_of(samplers[0].largest_share, level=level)
        trial = samplers[0], cover, tilt, level, likely
        if method == "tail" or _pays(*trial, tolerance is not None):
            return "tail", DirectYears(samplers, key, cover, tilt=tilt)
    split = any(sampler.split for sampler in samplers)
    for cell, sampler in zip(cells, samplers, strict=True):
        if method == "hybrid" and not split and sampler.refusal:
            raise Unsupported(sampler.refusal, cell=cell.name)
    coupled = (dependence.copula, copula) if dependence and copula and len(cells) > 1 else None
    predictive = any(cell.predictive for cell in cells)
    name = "hybrid" if split or method == "hybrid" else "plain"
    return name, DirectYears(samplers, key, cover, copula=coupled, predictive=predictive)


def _pays(
    sampler: CellSampler,
    cover: InsuranceProgramme,
    tilt: Tilt,
    level: float,
    years: float,
    to_tolerance: bool,
) -> bool:
    """Whether tail sampling lowers variance × time, by a short trial: for both gross and net, or in
    a run to a tolerance for the one that would take longer to reach it."""
    span = (0, min(max(int(years) // 128, 2048), 8192), 0, 1)
    series, weights = sampler.kernel.sample_tail(TRIAL_KEY, 0, span, tilt)
    series = approximate_standalone_net(cover.layers, series)
    ratios = np.array([variance_ratio(losses, weights, level) for losses in series[:2]])
    if to_tolerance:
        levels = np.maximum(1 - (1 - level) * np.array([2, 0.5]), 0)
        low, high = np.array([weighted_quantiles(x, weights, levels) for x in series[:2]]).T
        if (low > 0).all() and 0 < (slopes := np.log(high / low)).max() < np.inf:
            ratios *= (slopes / slopes.max()) ** 2
    return bool(ratios.max() * sampler.tail_cost < sampler.plain_cost)
