"""Compares each scenario's return period with the model's."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import FloatArray
from .._errors import Diagnostic
from ..distributions import Uncertain
from ..distributions.severity import step_down
from .target.sources import Scenario

# Sources that agree differ by this many standard deviations in about 1 comparison of 370.
CONFLICT = 3.0


@dataclass(frozen=True)
class ModelledScenario:
    """A scenario, and the model's return period in years: predictive, and its 95% interval."""

    loss: float
    once_in_years: float
    error_factor: float
    modelled_once_in_years: float
    low: float
    high: float


def _compute_log_rates(loss: float, frequency: Any, severity: Any) -> tuple[FloatArray, FloatArray]:
    """For each draw, the log of the annual rate of all losses, and of those from `loss` up."""
    counts: Any = frequency._get_frequencies() if isinstance(frequency, Uncertain) else frequency
    sizes: Any = severity._get_severities() if isinstance(severity, Uncertain) else severity
    with np.errstate(divide="ignore"):
        total = np.log(np.atleast_1d(counts.mean()))
    return np.fmax(total, -700), np.fmax(total + sizes.logsf(step_down(loss)), -700)


def compute_return_period(scenario: Scenario, frequency: Any, severity: Any) -> ModelledScenario:
    """`frequency` and `severity` are distributions or posteriors."""
    rates = np.exp(_compute_log_rates(scenario.loss, frequency, severity)[1])
    statistics = rates.mean(), *np.quantile(rates, [0.975, 0.025])
    years = (1 / float(rate) if rate > 1e-300 else math.inf for rate in statistics)
    return ModelledScenario(scenario.loss, scenario.once_in_years, scenario.error_factor, *years)


def diagnose_scenario_fit(
    scenarios: Iterable[Scenario], frequency: Any, severity: Any, hint: str | None = None
) -> list[Diagnostic]:
    """At most one diagnostic per scenario. Pass `hint` if they are not terms of the likelihood."""
    diagnostics, advice = [], hint or "Revisit it, change its error_factor, or try another family"
    rates = {item: _compute_log_rates(item.loss, frequency, severity) for item in scenarios}
    too_frequent = [
        item
        for item, (total, _) in rates.items()
        if -math.log(item.once_in_years) > np.quantile(total, 0.975) + 1e-9
    ]
    for scenario, (total, logs) in rates.items():
        mean = float(np.logaddexp.reduce(logs)) - math.log(logs.size)
        subject = f'the scenario "{scenario}"'
        outcome = f"modelled as once in {_format_period(mean)} years"
        # An infeasible scenario distorts the fit to the others, so they are not tested.
        conflict = not (hint or too_frequent) and _describe_conflict(scenario, logs, total)
        if scenario in too_frequent:
            rate = float(np.exp(total).mean())
            text = (
                f"the sources conflict: {subject} is more frequent than all of the cell's losses "
                f"together, whose rate is {rate:,.3g} a year, or once in "
                f"{_format_period(math.log(rate))} "
                f"years. It is {outcome}: revisit it, or the rate"
            )
            diagnostics.append(Diagnostic("source-conflict", text))
        elif conflict:
            text = f"the sources conflict: {subject} {conflict}. It is {outcome}. {advice}"
            diagnostics.append(Diagnostic("source-conflict", text))
        elif abs(mean + math.log(scenario.once_in_years)) > math.log(scenario.error_factor):
            text = f"{subject} is {outcome}, off by more than a factor of {scenario.error_factor:g}"
            diagnostics.append(Diagnostic("scenario-gap", f"{text}. {advice}"))
    return diagnostics


def _describe_conflict(scenario: Scenario, logs: FloatArray, total: FloatArray) -> str | None:
    """Dividing a scenario's normal term out of the posterior of its log rate gives the
    leave-one-out estimate without another run."""
    variance, specified = scenario._spread**2, -math.log(scenario.once_in_years)
    residual, error = max(variance - logs.var(), 0.1 * variance), specified - logs.mean()
    if abs(error) <= CONFLICT * math.sqrt(residual):
        return None
    text = f"is {abs(error) / math.sqrt(residual):.1f} standard deviations from the other evidence"
    others = specified - error * variance / residual
    # That assumes a normal posterior, which fails where the total rate truncates it.
    if residual == 0.1 * variance or others > np.median(total):
        return text
    return f"{text}, which puts such a loss at about once in {_format_period(others)} years"


def _format_period(log_rate: float) -> str:
    years = float(f"{math.exp(min(-log_rate, 700)):.3g}")
    return f"{years:,.9g}"
