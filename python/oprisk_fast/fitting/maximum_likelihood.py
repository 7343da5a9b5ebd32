"""Maximise a likelihood and diagnose the optimum; fit a severity to losses within a range."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from .._checks import FloatArray
from .._errors import Diagnostic, InputError
from .._newton import compute_covariance, evaluate_objective, minimise
from ..distributions import Lognormal, Pareto, Severity, Truncated
from ..distributions.parametric import Parametric
from ..distributions.sample import MAX_UNCONDENSED, Sample
from ..distributions.search_space import Axis
from ..distributions.severities.composite import MIN_MASS
from .fitted import Fit

# The mean log-likelihood of one observation, for parameters of shape (m, 1).
type MeanLoglik = Callable[[dict[str, Any]], FloatArray]
# A standard error this large along an axis, a factor of e^10, means an unidentified parameter.
_MAX_AXIS_SE = 10.0
DELTA = 1e-3  # a finite-difference step, in standard errors


@dataclass(frozen=True, eq=False)
class OptimizationResult:
    """The maximiser, with the covariance of the searched parameters; NaN where invalid."""

    parameters: dict[str, float]
    covariance: FloatArray
    warnings: tuple[Diagnostic, ...]

    @property
    def se(self) -> dict[str, float]:
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def perturb(self) -> dict[str, FloatArray] | None:
        """Each parameter as a column (d + 1, 1): the estimate, then a step along each Cholesky
        axis.

        The squared changes of any figure add up to PERTURBATION_STEP² times its variance.
        """
        if self.warnings or not self.parameters:
            return None
        steps = np.pad(DELTA * np.linalg.cholesky(self.covariance), [(0, 0), (1, 0)])
        pairs = zip(self.parameters.items(), steps, strict=True)
        return {name: value + step[:, None] for (name, value), step in pairs}


def search(
    subject: str,
    loglik: MeanLoglik,
    count: int,
    axes: dict[str, Axis],
    starts: Sequence[Mapping[str, Any]],
    *,
    near: Mapping[str, float] | None = None,
    steps: int = 200,
) -> OptimizationResult:
    """Maximise from each of `starts`.

    A bootstrap gives `near`, the parameters that its sample came from. Then there is one search,
    from the likeliest start, and it ends well within a standard error of the maximum.
    """
    max_starts, min_gain = (None, 0.0) if near is None else (1, 2e-3 / count)
    starts = starts if near is None else [near, *starts]

    def compute_objective(points: FloatArray) -> FloatArray:
        return -loglik({k: a.value(points[:, i, None]) for i, (k, a) in enumerate(axes.items())})

    if not axes:
        return OptimizationResult({}, np.empty((0, 0)), ())
    with np.errstate(all="ignore"):
        low, high = np.sort([[a.position(a.low), a.position(a.high)] for a in axes.values()]).T
        points = np.array(
            [[a.position(np.clip(s[k], a.low, a.high)) for k, a in axes.items()] for s in starts]
        )
        values = evaluate_objective(compute_objective, points)
        order = [i for i in np.argsort(values, kind="stable")[:max_starts] if values[i] < np.inf]
        if not order:
            raise InputError(
                f"{subject} cannot give these losses with the parameters that are fixed"
            )
        minima = [minimise(compute_objective, points[i], low, high, steps, min_gain) for i in order]
        # The first of near-equal minima wins, so that the choice does not depend on rounding.
        best_value = min(minimum.value for minimum in minima)
        best = next(minimum for minimum in minima if minimum.value <= best_value + 1e-10)

    coordinates = list(zip(axes.values(), best.point, strict=True))
    estimates = {name: float(a.value(u)) for name, (a, u) in zip(axes, coordinates, strict=True)}
    slopes = np.array([(a.value(u + 1e-6) - a.value(u - 1e-6)) / 2e-6 for a, u in coordinates])
    is_active = np.array([a.closed for a in axes.values()]) & (best.point <= low)
    at_bound = (np.minimum(best.point - low, high - best.point) < 1e-3) & ~is_active
    inner = np.ix_(~is_active, ~is_active)
    matrix = np.full_like(best.hessian, np.nan)
    inverse = compute_covariance(best.hessian[inner], count)
    if at_bound.any():
        edges = [f"{k} = {estimates[k]:.4g}" for k, hit in zip(axes, at_bound, strict=True) if hit]
        reason = f"is at a boundary ({', '.join(edges)}): the data favour a limit of the family"
    elif not best.converged:
        reason = "did not converge, as happens on a long ridge"
    elif inverse is None or np.any(np.diag(inverse) > _MAX_AXIS_SE**2):
        reason = "is at a boundary, or on a ridge where other parameters fit as well"
    else:
        matrix[inner] = inverse
        ends = ", ".join(
            f"{k} = {estimates[k]:g}" for k, flag in zip(axes, is_active, strict=True) if flag
        )
        text = (
            f"the fit of {subject} is at its boundary {ends}, where its tail is lightest: the true "
            "one may be far heavier, and the other standard errors do not allow for that"
        )
        diagnostics = (Diagnostic("fit-boundary", text),) if ends else ()
        return OptimizationResult(estimates, matrix * np.outer(slopes, slopes), diagnostics)
    effect = "so its individual parameters are not identified and have no standard errors"
    return OptimizationResult(
        estimates, matrix, (Diagnostic("fit-boundary", f"the fit of {subject} {reason}, {effect}"),)
    )


# Losses for each call of a density, so that a batch's temporaries stay in the cache.
_CHUNK = 4096
# A batch of distributions of the recorded losses, as the weights and components of a mixture.
type Components = list[tuple[Any, Severity]]


def mask_low_mass(mass: Any) -> Any:
    """0 where a truncation keeps enough mass to be simulated, and −inf elsewhere."""
    return np.where(mass >= 10 * MIN_MASS, 0.0, -np.inf)


def compute_log_densities(recorded: Severity, losses: FloatArray) -> FloatArray:
    """The log-likelihood of each of the sorted `losses`, which lie within the recorded range."""
    if isinstance(recorded, Truncated):
        offset = mask_low_mass(recorded._mass) - np.log(recorded._mass)
        return compute_log_densities(recorded.severity, losses) + offset
    densities = recorded._logpdf(losses)
    if losses[0] == 0 and np.any(atom := recorded._get_negative_mass()):
        return np.where(losses == 0, np.log(atom), densities)
    return densities


def average_chunks(losses: FloatArray, terms: Callable[[FloatArray], FloatArray]) -> Any:
    """The mean of `terms` over the losses, which run along the last axis."""
    chunks = (losses[start : start + _CHUNK] for start in range(0, losses.size, _CHUNK))
    return sum(terms(chunk).sum(axis=-1) for chunk in chunks) / losses.size


def _mix_logs(
    mixture: Components, logs: Callable[[Severity, FloatArray], Any], x: FloatArray
) -> Any:
    if len(mixture) == 1:
        return logs(mixture[0][1], x)
    return reduce(np.logaddexp, (np.log(share) + logs(severity, x) for share, severity in mixture))


def compute_logsf(mixture: Components, amounts: FloatArray) -> Any:
    """ln P(X ≥ amount), along the last axis."""
    return _mix_logs(mixture, lambda severity, x: severity.logsf(x), np.nextafter(amounts, -1))


def sum_survival(mixture: Components, amounts: FloatArray, powers: FloatArray) -> Any:
    """What `Sample.get_survival_terms` add to a log-likelihood."""
    chunks = (slice(start, start + _CHUNK) for start in range(0, amounts.size, _CHUNK))
    return sum(compute_logsf(mixture, amounts[chunk]) @ powers[chunk] for chunk in chunks)


def sum_loglik(recorded: Severity, sample: Sample) -> float:
    with np.errstate(all="ignore"):
        total = compute_log_densities(recorded, sample.exact.losses).sum()
        if sample.non_iid_reason:
            total += sum_survival([(1.0, recorded)], *sample.get_survival_terms())
    return -np.inf if np.isnan(total) else float(total)


def fix_at_threshold(family: type[Parametric], sample: Sample) -> dict[str, float]:
    """The parameter that the threshold sets; at the smallest loss, if it cannot be 0."""
    start = sample.low if sample.low or family._gives_zero else float(sample.losses[0])
    return {family._threshold_parameter: start} if family._threshold_parameter else {}


def truncate_to(sample: Sample, severity: Severity) -> Severity:
    """`severity` given that a loss is recorded."""
    lower_end = (
        np.min(getattr(severity, severity._threshold_parameter))
        if severity._threshold_parameter
        else 0.0
    )
    if sample.high == np.inf and sample.low <= lower_end:
        return severity
    return Truncated._make_batch(severity=severity, low=sample.low, high=sample.high)


def build_mean_loglik(
    build: Callable[[dict[str, Any]], Components], sample: Sample, condensed: bool
) -> MeanLoglik:
    count, exact = sample.losses.size, sample.exact
    nodes = exact.condense() if condensed and exact.losses.size > MAX_UNCONDENSED else None
    factors = sample.get_survival_terms(condensed=condensed) if sample.non_iid_reason else None

    def compute_loglik(parameters: dict[str, Any]) -> FloatArray:
        mixture = build(parameters)
        terms = partial(_mix_logs, mixture, compute_log_densities)
        mean = terms(nodes[0]) @ nodes[1] if nodes else average_chunks(exact.losses, terms)
        if len(mixture) > 1:
            # A component with no usable mass must not be treated as one with zero weight.
            mean = mean + np.ravel(sum(mask_low_mass(getattr(p, "_mass", 1.0)) for _, p in mixture))
        if factors is None:
            return mean
        return (mean * exact.losses.size + sum_survival(mixture, *factors)) / count

    return compute_loglik


def maximise(
    subject: str,
    build: Callable[[dict[str, Any]], Components],
    sample: Sample,
    axes: dict[str, Axis],
    starts: Sequence[Mapping[str, Any]],
    near: Mapping[str, float] | None,
) -> OptimizationResult:
    """Maximise the likelihood of the distribution that `build` makes from the parameters.

    A large sample is searched in condensed form, and only the last steps use every loss. For a
    bootstrap, which gives `near`, the accuracy of the condensed sample is enough.
    """
    count = sample.losses.size
    build_loglik = partial(build_mean_loglik, build, sample)
    best = search(subject, build_loglik(count > MAX_UNCONDENSED), count, axes, starts, near=near)
    if near is not None or count <= MAX_UNCONDENSED:
        return best
    return search(subject, build_loglik(False), count, axes, [best.parameters], steps=20)


def perturb(
    best: OptimizationResult, build: Callable[[dict[str, Any]], Components]
) -> tuple[Components, ...] | None:
    """The `_perturbed` field of a `Fit`."""
    return None if (nearby := best.perturb()) is None else (build(nearby),)


def check_regularity(fit: Fit, components: Sequence[Parametric]) -> Fit:
    """`fit`, with NaN errors and a warning if one of its `components` is irregular."""
    reasons = [reason for component in components if (reason := component._diagnose_irregularity())]
    if not reasons or not fit._free:
        return fit
    warnings = (*fit.warnings, *(Diagnostic("fit-boundary", reason) for reason in reasons))
    return replace(fit, se={k: se and np.nan for k, se in fit.se.items()}, warnings=warnings)


def assemble(
    family: type[Parametric], sample: Sample, parameters: Mapping[str, float], **fields: Any
) -> Fit:
    """The fit with these parameters. Those that `fields["se"]` does not name were fixed."""
    ordered = {name: parameters[name] for name in family._supports}
    severity = family(**ordered)
    recorded = truncate_to(sample, severity)
    se = fields.pop("se")
    fit = Fit(
        family=family.family,
        distribution=recorded,
        parameters=ordered,
        se={name: se.get(name, 0.0) for name in ordered},
        loglik=sum_loglik(recorded, sample),
        data=sample.losses,
        ground_up=None if sample.low and family._threshold_parameter else severity,
        _free=len(se),
        **fields,
    )
    # A body is truncated below its end point, so the irregularity there does not apply.
    return check_regularity(fit, [severity] if sample.high == np.inf else [])


def fit_by_likelihood(
    family: type[Parametric],
    sample: Sample,
    fixed: Mapping[str, float],
    near: Mapping[str, float] | None = None,
) -> Fit:
    """The maximum of Π f(x)/P(low ≤ X ≤ high)."""
    fixed_values = fix_at_threshold(family, sample) | dict(fixed)
    count = sample.losses.size
    is_complete = not (sample.low or sample.non_iid_reason) and sample.high == np.inf
    if family is Lognormal and is_complete and not fixed:
        mu, sigma = float(sample.logs.mean()), float(sample.logs.std())
        se = {"mu": sigma / count**0.5, "sigma": sigma / (2 * count) ** 0.5}
        return assemble(family, sample, {"mu": mu, "sigma": sigma}, se=se)

    def build(parameters: dict[str, Any]) -> Components:
        return [(1.0, truncate_to(sample, family._make_batch(**parameters, **fixed_values)))]

    space = family._search_space(sample)
    axes = {name: axis for name, axis in space.axes.items() if name not in fixed_values}
    best = maximise(f"the {family.family}", build, sample, axes, space.starts, near)
    estimates, se = best.parameters | fixed_values, best.se
    if family is Pareto and not sample.low and "minimum" not in fixed:
        # The smallest of n losses is itself Pareto, with index n·alpha.
        count = int(np.count_nonzero(sample.entries <= estimates["minimum"]))
        se["minimum"] = estimates["minimum"] / (count * estimates["alpha"])
    warnings = best.warnings
    fit = assemble(family, sample, estimates, se=se, warnings=warnings, _at_boundary=bool(warnings))
    return replace(fit, _perturbed=perturb(best, build)) if sample.non_iid_reason else fit
