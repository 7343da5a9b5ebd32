"""Goodness-of-fit tests of each cell's internal losses and counts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ..._errors import InputError, Unsupported, warn
from ...bayes import Posterior
from ...bayes.posterior import require_evidence
from ...distributions import Uncertain
from ...distributions.frequency import thin_frequency
from ...fitting import adequacy
from ...fitting.fitted import get_splice_fits
from ...fitting.frequencies import Statistic
from ..cells.cell_data import build_sample
from ..cells.context import Context, ModelCell
from ..model import Run
from .evaluator import ChangeEvaluator

# Three tests at this level reject about 3% of correct models; fewer if they are correlated.
ALPHA = 0.01
_MAX_THOROUGH_CELLS = 5
_THOROUGH, _QUICK = adequacy.StoppingRule(99, 10, 499), adequacy.StoppingRule(19, 3, 199)
_MAX_QUICK_LOSSES = 5_000


@dataclass(frozen=True)
class FitTestResults:
    """The `tests` of a frequency or a severity, or in `untested` the reason for none."""

    family: str
    method: str | None = None
    tests: dict[str, dict[str, float]] = field(default_factory=dict)
    rejected: bool = False
    resamples: int | None = None
    failed_refits: int = 0
    untested: str | None = None


@dataclass(frozen=True)
class CellTests:
    cell: str
    losses: int
    frequency: FitTestResults
    severity: FitTestResults


def _build_results(
    family: str, method: str, tests: dict[str, Statistic], **fields: Any
) -> FitTestResults:
    rejected = any(test.p_value <= ALPHA for test in tests.values())
    return FitTestResults(
        family, method, {k: v._asdict() for k, v in tests.items()}, rejected, **fields
    )


def _test_frequency(family: str, entry: ModelCell, rng: np.random.Generator) -> FitTestResults:
    losses = entry.losses
    if losses is None or losses.annual_counts is None:
        raise Unsupported("the cell has no yearly counts")
    if losses.thresholds is not None:
        raise Unsupported("its thresholds differ, so the yearly counts are not alike")
    estimate: Any = entry.frequency_fit.distribution if entry.frequency_fit else entry.frequency
    frequency: Any = estimate.frequency if isinstance(estimate, Uncertain) else estimate
    if entry.firms != 1:
        if frequency.family != "poisson":
            raise Unsupported("its counts are those of several firms")
        frequency = thin_frequency(frequency, entry.firms)
    tests = adequacy.assess_counts(frequency, losses.annual_counts.tolist(), rng)
    return _build_results(family, "simulated counts", tests)


def _draw_severity(posterior: Posterior, rng: np.random.Generator) -> Any:
    index = rng.integers(next(iter(posterior.draws.values())).size)
    values = {name: float(draws.flat[index]) for name, draws in posterior.draws.items()}
    return require_evidence(posterior).build_severity(values)


def _test_severity(
    rounds: adequacy.StoppingRule | str, family: str, entry: ModelCell, rng: np.random.Generator
) -> FitTestResults:
    if entry.losses is None:
        raise Unsupported("the cell has no losses of its own")
    if isinstance(rounds, str):
        raise Unsupported(rounds)
    fit, severity, sample = entry.severity_fit, entry.severity, build_sample(entry.losses)
    table = entry.table
    if fit is not None and entry.shared_severity is None:
        body, tail = get_splice_fits(fit)
        method = "bootstrap of the tail" if tail and not body else "bootstrap"
        result, failed = adequacy.assess_fit(fit, rounds, rng)
    elif isinstance(severity, Posterior):
        method = "posterior predictive"
        result, failed = adequacy.assess_severities(
            lambda: _draw_severity(severity, rng), sample, rounds, rng
        )
    elif family == "empirical" and table.severity.missing_parameters:
        raise Unsupported("an empirical severity is its own data")
    else:
        fixed: Any = fit.distribution if fit else severity
        if table.extrapolate and not fit:
            fixed = table.severity.build_truncated(entry.losses.threshold)
        method = f"{entry.shared_severity if fit else 'given'} severity"
        result, failed = adequacy.assess_severities(lambda: fixed, sample, rounds, rng)
    fields = {"resamples": result.resamples, "failed_refits": failed}
    return _build_results(family, method, result.statistics, **fields)


def _test_cell(run: Run, name: str, rounds: adequacy.StoppingRule | str) -> CellTests:
    """If `rounds` is a string, it is the reason that the severity is not tested."""
    entry = run.cells[name]
    table, rng = (
        entry.table,
        Context(run.model.path.parent, run.seed, None).create_rng(f"test {name}"),
    )

    def run_test(family: str, test: Any, *arguments: Any) -> FitTestResults:
        try:
            return test(*arguments, family, entry, rng)
        except InputError as error:
            return FitTestResults(family, untested=str(error))

    frequency = run_test(table.frequency.family, _test_frequency)
    severity = run_test(table.severity.family, _test_severity, rounds)
    return CellTests(name, 0 if entry.losses is None else len(entry.losses), frequency, severity)


def run_cell_tests(evaluator: ChangeEvaluator, name: str) -> CellTests:
    return _test_cell(
        evaluator.run, name, _THOROUGH if len(evaluator.tables) <= _MAX_THOROUGH_CELLS else _QUICK
    )


def run_quick_tests(run: Run, ranked: Sequence[str], max_cells: int) -> list[CellTests]:
    """Test the cells with losses. Severity tests need refits, so only `max_cells` cells get one."""
    results: list[CellTests] = []
    for name in ranked:
        if (losses := run.cells[name].losses) is None:
            continue
        rounds: adequacy.StoppingRule | str = _QUICK
        if len(results) >= max_cells:
            rounds = f"only the {max_cells} cells with the largest VaR have one here"
        elif len(losses) > _MAX_QUICK_LOSSES:
            rounds = f"with over {_MAX_QUICK_LOSSES:,} losses it would slow the report"
        results.append(_test_cell(run, name, rounds))
    return results


def count_rejections(cells: list[CellTests], component: str) -> tuple[int, list[str], float]:
    """For "frequency" or "severity", return the number of cells tested, the rejected cells, and an
    upper bound on the expected number of false rejections."""
    tested = [cell for cell in cells if getattr(cell, component).tests]
    rejected = [cell.cell for cell in tested if getattr(cell, component).rejected]
    return len(tested), rejected, 3 * ALPHA * len(tested)


def warn_rejections(cells: list[CellTests]) -> None:
    """Warn if more cells are rejected than false positives would explain."""
    for component in ("frequency", "severity"):
        tested, rejected, _ = count_rejections(cells, component)
        if rejected and special.bdtrc(len(rejected) - 1, tested, 3 * ALPHA) < 0.1:
            names = ", ".join(map(repr, rejected[:3])) + " and others" * (len(rejected) > 3)
            text = f"a test of fit rejects the {component} of {names} at the {ALPHA:.0%} level"
            warn("poor-fit", text, rejected[0] if len(rejected) == 1 else None)
