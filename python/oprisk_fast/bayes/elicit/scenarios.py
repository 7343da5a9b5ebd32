"""Scenarios outside the likelihood: as a severity of their own, or as a simulated prior."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_float, validate_integer
from ..._errors import InputError
from ...distributions import Pareto, Severity, Spliced
from ..priors.joint import KDEPrior, kde_prior
from ..priors.scalar import ScalarPrior
from ..target.sources import Scenario, check_scenarios
from .free_parameters import FreeParameters


def _sort_scenarios(
    scenarios: Scenario | Iterable[Scenario], rate: float, threshold: float
) -> list[Scenario]:
    """Sort by loss. Raise unless the return periods increase strictly, starting above 1 / rate."""
    ordered = sorted(check_scenarios(scenarios), key=lambda scenario: scenario.loss)
    if not ordered:
        raise InputError("at least one scenario is needed")
    if ordered[0].loss <= threshold:
        raise InputError(
            f'the scenario "{ordered[0]}" says nothing about the size of losses from {threshold:g} '
            f"up: a loss above {threshold:g} would work"
        )
    if rate * ordered[0].once_in_years <= 1:
        raise InputError(
            f'the scenario "{ordered[0]}" is at least as frequent as all losses together, at '
            f"{rate:.4g} a year: a once_in_years above {1 / rate:.4g} would work, or a rate above "
            f"{1 / ordered[0].once_in_years:.4g}"
        )
    for small, large in itertools.pairwise(ordered):
        if small.loss == large.loss or small.once_in_years == large.once_in_years:
            raise InputError(
                f'no survival function passes through both "{small}" and "{large}": merge them, or '
                "give "
                "one of them both a larger loss and a longer once_in_years"
            )
    return ordered


def scenario_severity(
    scenarios: Scenario | Iterable[Scenario], *, rate: float, threshold: float
) -> Severity:
    """The severity that passes through every scenario exactly, with no family assumed.

    P(X > loss) = 1 / (rate · once_in_years) at each scenario and 1 at the threshold. Between
    them it is a straight line on a log-log plot, and the last line runs on as a Pareto tail.
    Error factors play no part.

    Parameters
    ----------
    scenarios
        One or more.
    rate, threshold
        The yearly number of losses from `threshold` up, which must be above 0.

    Returns
    -------
    Severity
        A `Pareto` for one scenario, and a `Spliced` chain of them for several.
    """
    rate = validate_float("rate", rate, above=0)
    threshold = validate_float("threshold", threshold, above=0)
    ordered = _sort_scenarios(scenarios, rate, threshold)
    knots = [(threshold, 1 / rate), *((s.loss, s.once_in_years) for s in ordered)]
    severity: Severity | None = None
    for (low, short), (high, long) in reversed(list(itertools.pairwise(knots))):
        piece = Pareto(math.log(long / short) / math.log(high / low), low)
        severity = piece if severity is None else Spliced(piece, severity, high, short / long)
    assert severity is not None
    return severity


def scenario_prior(
    family: type[Severity] | str,
    scenarios: Scenario | Iterable[Scenario],
    *,
    rate: float | ScalarPrior,
    threshold: float | None = None,
    fixed: Mapping[str, float] | None = None,
    samples: int = 2000,
    bandwidth: str | ArrayLike = "scv",
    kernel: str = "gaussian",
    rng: Any = None,
) -> KDEPrior:
    """A prior on a family's parameters: the KDE of its fits to many simulated sets of scenarios.

    Each sample draws every scenario's true interval within its error factor, keeping larger
    losses the rarer. The family is fitted to the sample by least squares on the log exceedance
    rates, each weighted by its precision. Do not also pass the scenarios to `sample_posterior`:
    they would count twice.

    Parameters
    ----------
    family, threshold, fixed
        As in `fit`.
    scenarios
        At least as many as the family has unknown parameters.
    rate
        The yearly number of losses from `threshold` up, or a prior to draw it from.
    samples
        How many sets to simulate.
    bandwidth, kernel
        As in `kde_prior`.
    rng
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    KDEPrior
        On the parameters that are not fixed.
    """
    space = FreeParameters(family, threshold, fixed)
    generator = np.random.default_rng(rng)
    samples = validate_integer("samples", samples, at_least=20, at_most=10**6)
    median = rate.ppf(0.5) if isinstance(rate, ScalarPrior) else rate
    typical = validate_float("rate", median, above=0)
    ordered = _sort_scenarios(scenarios, typical, space.threshold)
    if len(ordered) < len(space.names):
        raise InputError(
            f"fitting {', '.join(space.names)} takes at least {len(space.names)} scenarios, "
            f"not {len(ordered)}: add some, fix a parameter, or put the scenarios in the likelihood"
        )
    losses = np.array([s.loss for s in ordered])[:, None]
    spreads = np.array([s._spread for s in ordered])[:, None]
    log_rates = -np.log([s.once_in_years for s in ordered])[:, None]

    def evaluate(free: FloatArray, log_sf: FloatArray) -> FloatArray:
        return (space.build_batch(free).logsf(losses) - log_sf) / spreads

    # The fit to the scenarios as stated is the start for all the others.
    centre = log_rates - math.log(typical)
    starts = space.draw_starts(losses[:, 0], generator)
    fits, squares, _ = _solve_least_squares(evaluate, starts, centre)
    start = fits[:, [np.argmin(np.nan_to_num(squares, nan=np.inf))]]

    targets = _simulate_targets(log_rates, spreads, rate, samples, generator)
    fits, _, converged = _solve_least_squares(evaluate, start.repeat(samples, axis=1), targets)
    hint = "put the scenarios in the likelihood"
    space.report_failed_fits(1 - converged.mean(), "simulated sets of scenarios", hint)
    return kde_prior(space.from_free(fits[:, converged]), bandwidth=bandwidth, kernel=kernel)


def _simulate_targets(
    log_rates: FloatArray,
    spreads: FloatArray,
    rate: float | ScalarPrior,
    samples: int,
    generator: np.random.Generator,
) -> FloatArray:
    """Log exceedance probabilities, shape (scenarios, samples), conditional on their order."""
    accepted = np.empty((len(log_rates), 0))
    for _ in range(1000):
        rates = rate.sample(samples, rng=generator) if isinstance(rate, ScalarPrior) else rate
        noise = generator.standard_normal((len(log_rates), samples))
        with np.errstate(all="ignore"):
            drawn = log_rates + spreads * noise - np.log(rates)
            monotone = (np.diff(drawn, axis=0, prepend=0) < 0).all(axis=0)
        accepted = np.hstack([accepted, drawn[:, monotone]])
        if accepted.shape[1] >= samples:
            return accepted[:, :samples]
    raise InputError(
        "within their error factors the scenarios almost always cross each other: give fewer "
        "scenarios further apart, or smaller error factors"
    )


def _solve_least_squares(
    evaluate: Callable[[FloatArray, FloatArray], FloatArray], free: FloatArray, targets: FloatArray
) -> tuple[FloatArray, FloatArray, Any]:
    """Levenberg–Marquardt on every column at once; SciPy would take them one by one.

    Returns the solutions, their sums of squares, and a mask of those that converged.
    """
    identity = np.eye(len(free))
    damping = np.full(free.shape[1], 1e-2)
    with np.errstate(all="ignore"):
        residuals = evaluate(free, targets)
        for _ in range(150):
            offsets = (1e-6 * identity)[:, :, None]
            slopes = [evaluate(free + h, targets) - evaluate(free - h, targets) for h in offsets]
            jacobian = np.nan_to_num(np.transpose(slopes) / 2e-6, posinf=0, neginf=0)
            jacobian = jacobian.clip(-1e50, 1e50)
            gradient = np.einsum("nsp,sn->np", jacobian, residuals)[..., None]
            normal = jacobian.mT @ jacobian
            diagonal = normal * identity + 1e-30 * identity
            newton = np.linalg.solve(normal + 1e-12 * diagonal, gradient)
            converged = (np.abs(newton) < 1e-4).all(axis=(1, 2)) & (np.linalg.det(normal) > 0)
            if converged.all():
                break
            step = np.linalg.solve(normal + damping[:, None, None] * diagonal, gradient)[..., 0].T
            trial = free - step / np.maximum(1, np.abs(step).max(axis=0) / 2)
            proposed = evaluate(trial, targets)
            better = (proposed**2).sum(axis=0) < (residuals**2).sum(axis=0)
            free, residuals = np.where(better, trial, free), np.where(better, proposed, residuals)
            damping = np.clip(np.where(better, damping / 5, damping * 4), 1e-12, 1e12)
        return free, (residuals**2).sum(axis=0), converged
