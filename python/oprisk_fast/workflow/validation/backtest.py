"""A rolling back-test of each recent year's gross loss against a fit to the preceding years."""

import datetime
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from ..._errors import InputError, capture_warnings, warn
from ...capital import Dependence, Estimate, simulate
from ...lossfile.period import add_years, make_period
from ...modelfile.bayes_keys import ExternalTable
from ..variants.refits import CellChange
from .evaluator import ChangeEvaluator

MIN_TRAINING_YEARS, MAX_TEST_YEARS = 3, 10
_SIMULATED_YEARS = 2**15
_DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class BacktestYear:
    """The year from `start`. `chance` is the model's P(loss ≥ `observed`), and `power` its P(loss >
    `var` / 2)."""

    start: datetime.date
    cells: int
    observed: float
    median: float | None = None
    var: Estimate | None = None
    chance: float | None = None
    power: float | None = None
    failure: str | None = None


@dataclass(frozen=True)
class Backtest:
    """`p_value` combines the years' exceedance probabilities by Fisher's method.

    `power` is the probability of at least one VaR exceedance if every loss were twice the model's,
    and `years_needed` is the number of years for a power of 80%.
    """

    years: list[BacktestYear] = field(default_factory=list)
    breaches: int = 0
    expected_breaches: float = 0.0
    p_value: float | None = None
    power: float | None = None
    years_needed: int | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    hindsight: list[str] = field(default_factory=list)


def _get_test_totals(evaluator: ChangeEvaluator, name: str) -> dict[datetime.date, float] | str:
    """Return the later half of the cell's annual totals by start date, or the reason for none."""
    entry = evaluator.run.cells[name]
    if (losses := entry.losses) is None:
        return "it has no losses of its own"
    if entry.firms != 1:
        return "its losses are those of several firms"
    totals, start = losses.annual_totals, losses.period.start if losses.period else None
    if totals is None or start is None:
        return "its losses are not placed in a period from one date to another"
    if len(totals) <= MIN_TRAINING_YEARS:
        return f"it has fewer than {MIN_TRAINING_YEARS + 1} whole years"
    first = max(MIN_TRAINING_YEARS, len(totals) // 2)
    return {add_years(start, n): float(totals[n]) for n in range(first, len(totals))}


def _truncate_external(
    evaluator: ChangeEvaluator, table: ExternalTable, end: datetime.date
) -> ExternalTable:
    period = evaluator.context.read(table).period
    if period is None or period.start is None or period.end is None or period.end <= end:
        return table
    if period.start > end:
        return table.model_copy(update={"weight": 0.0})
    years = make_period(period.start, end).years
    exposure = table.exposure and table.exposure * years / period.years
    return table.model_copy(update={"start": period.start, "end": end, "exposure": exposure})


def _truncate_cell(evaluator: ChangeEvaluator, name: str, end: datetime.date) -> CellChange:
    """Restrict the cell's data to dates up to `end`, and disable extrapolation."""
    table, losses = evaluator.tables[name], evaluator.run.cells[name].losses
    assert table.losses is not None
    assert losses is not None
    assert losses.period is not None
    period = {"start": losses.period.start, "end": end}
    keys: dict[str, Any] = {"losses": table.losses.model_copy(update=period), "extrapolate": False}
    if table.external:
        keys["external"] = [_truncate_external(evaluator, source, end) for source in table.external]
    return CellChange(keys)


def _subset_dependence(evaluator: ChangeEvaluator, names: list[str]) -> Dependence | None:
    dependence = evaluator.dependence
    if dependence is None or len(names) == 1:
        return None
    if not isinstance(dependence.correlation, tuple):
        return dependence
    mask = np.isin(list(evaluator.tables), names)
    matrix: Any = np.array(dependence.correlation)[np.ix_(mask, mask)]
    return replace(dependence, correlation=matrix)


def _test_year(
    evaluator: ChangeEvaluator, start: datetime.date, totals: dict[str, float]
) -> BacktestYear:
    year = BacktestYear(start, len(totals), sum(totals.values()))
    try:
        with capture_warnings():
            changes = {name: _truncate_cell(evaluator, name, start - _DAY) for name in totals}
            result = evaluator.refit(changes, resample_pools=True)
            loss = simulate(
                [replace(result.cells[name].cell, insurance=()) for name in totals],
                years=_SIMULATED_YEARS,
                method="tail",
                dependence=_subset_dependence(evaluator, list(totals)),
                level=evaluator.level,
                rng=evaluator.run.seed,
            ).gross
            var, median = loss.value_at_risk(evaluator.level), loss.value_at_risk(0.5).value
            # Evaluate just below the total, so that an atom at the total counts as an exceedance.
            probability, power = (
                min(loss.exceedance_probability(x).value, 1)
                for x in (year.observed * (1 - 1e-12), var.value / 2)
            )
    except InputError as error:
        return replace(year, failure=str(error))
    return replace(
        year, median=median, var=var, chance=probability if year.observed else 1, power=power
    )


def _list_hindsight(evaluator: ChangeEvaluator, names: set[str]) -> list[str]:
    """List the sources of look-ahead bias, and other limits of the comparison."""
    notes = ["the families, the thresholds and all that the model file states are today's"]
    for name in (name for name in evaluator.tables if name in names):
        table, entry = evaluator.tables[name], evaluator.run.cells[name]
        assert entry.losses is not None
        undated = any(not (x.period and x.period.start) for x in entry.external_losses)
        cases = {
            "scenarios and priors are today's": table.scenario or table.prior or table.previous,
            "external losses with no dates are used whole": undated,
            "censored losses count at their limits": entry.losses.censored_at is not None,
            "thresholds differ, and the model counts from the lowest": (
                entry.losses.thresholds is not None
            ),
        }
        notes += [text for text, applies in cases.items() if applies and text not in notes]
    return notes


def run_backtest(evaluator: ChangeEvaluator, progress: Callable[[int, int], None]) -> Backtest:
    by_year: dict[datetime.date, dict[str, float]] = defaultdict(dict)
    left_out = {}
    for name in evaluator.tables:
        if isinstance(totals := _get_test_totals(evaluator, name), str):
            left_out[name] = totals
            continue
        for start, total in totals.items():
            by_year[start][name] = total
    starts, years = sorted(by_year)[-MAX_TEST_YEARS:], list[BacktestYear]()
    for start in starts:
        progress(len(years), len(starts))
        years.append(_test_year(evaluator, start, by_year[start]))
    tested = {name for start in starts for name in by_year[start]}
    for name in evaluator.tables:
        if name not in tested:
            left_out.setdefault(name, f"its years are not among the last {MAX_TEST_YEARS} tested")
    rows = [(y.observed > y.var.value, y.chance, y.power) for y in years if y.var is not None]
    if not rows:
        return Backtest(years, left_out=left_out)
    breaches, probabilities, powers = np.array(rows, float).T
    p_value = float(special.gammaincc(len(rows), -np.log(np.maximum(probabilities, 1e-300)).sum()))
    if p_value < 0.05:
        text = (
            f"in the back-test the {len(rows)} years' losses are too large for the model as fitted "
            f"before each (p = {p_value:.1g}): look for a trend, or for a tail that is too light"
        )
        warn("backtest", text)
    mean_power = min(powers.mean(), 1 - 1e-12)
    return Backtest(
        years,
        int(breaches.sum()),
        len(rows) * (1 - evaluator.level),
        p_value,
        power=float(1 - np.prod(1 - powers)),
        years_needed=math.ceil(math.log(0.2) / math.log1p(-mean_power)) if mean_power else None,
        left_out=left_out,
        hindsight=_list_hindsight(evaluator, tested),
    )
