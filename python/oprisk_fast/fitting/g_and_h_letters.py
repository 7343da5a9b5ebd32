"""Letter values, and the g-and-h estimators that are based on them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from .._checks import FloatArray
from .._errors import Diagnostic, InputError
from ..distributions import GAndH, PolynomialGAndH, Severity
from ..distributions.numerics import log_exprel
from ..distributions.sample import Sample, read_sample
from ..distributions.search_space import make_linear_axis
from .columns import Table
from .fitted import Fit, get_sample
from .likelihood_draws import draw_from_likelihood
from .maximum_likelihood import (
    Components,
    OptimizationResult,
    mask_low_mass,
    perturb,
    search,
    sum_loglik,
    sum_survival,
    truncate_to,
)

_ERROR_DRAWS = 300
_INVERSION_STEPS = 40


def _get_depths(count: int) -> FloatArray:
    """The tail probabilities 1/4, 1/8, …, as long as two of `count` losses lie beyond."""
    return np.exp2(-np.arange(2, math.floor(math.log2(count / 2)) + 1, dtype=np.float64))


def _get_levels(depths: FloatArray) -> FloatArray:
    return np.concatenate([depths[::-1], [0.5], 1 - depths])


def _compute_quantiles(sample: Sample, levels: FloatArray) -> FloatArray:
    return np.quantile(sample.losses, levels, method="median_unbiased")


def _split_at_median(quantiles: FloatArray) -> tuple[FloatArray, float, FloatArray]:
    middle = quantiles.size // 2
    return quantiles[:middle][::-1], float(quantiles[middle]), quantiles[middle + 1 :]


def _estimate_g(quantiles: FloatArray, z: FloatArray) -> FloatArray:
    lower, median, upper = _split_at_median(quantiles)
    with np.errstate(all="ignore"):
        skews = np.log((upper - median) / (median - lower)) / z
    # A letter value of 0 may have been floored, so the formula's value there is unknown.
    return np.where(np.isfinite(skews) & (lower > 0), skews, np.nan)


def letter_values(losses: Any) -> Table:
    """The quantiles at alpha = 1/4, 1/8, … from each end, with their exploratory statistics.

    Parameters
    ----------
    losses : array_like
        At least 8.

    Returns
    -------
    Table
        `alpha`; the quantiles `lower` and `upper`; `mid_summary`, their mean, which rises under a
        right skew; `pseudo_sigma`, (upper − lower)/(2z) with z = Φ⁻¹(1 − alpha), which rises if
        the tails are heavier than normal; and `g`, ln((upper − median)/(median − lower))/z,
        which is constant for a g-and-h.
    """
    sample, _ = read_sample(losses)
    sample.check_size("letter values", 8)
    depths = _get_depths(sample.losses.size)
    quantiles, z = _compute_quantiles(sample, _get_levels(depths)), -special.ndtri(depths)
    lower, median, upper = _split_at_median(quantiles)
    return Table(
        f"Letter values about the median {median:.6g}",
        alpha=depths,
        lower=lower,
        upper=upper,
        mid_summary=(lower + upper) / 2,
        pseudo_sigma=(upper - lower) / (2 * z),
        g=_estimate_g(quantiles, z),
    )


def _regress(quantiles: FloatArray, z: FloatArray, degree: int) -> tuple[FloatArray, bool]:
    """a, b and the coefficients of g and of h; and whether a negative h was clipped to 0."""
    _, median, upper = _split_at_median(quantiles)
    skews = _estimate_g(quantiles, z)
    has_g, distinct = ~np.isnan(skews), upper > median
    if has_g.sum() <= degree or distinct.sum() < degree + 2:
        raise InputError(
            "too many losses are equal, or 0, for letter values: the quantiles on each side of "
            f"the median ({median:g}) must differ from it"
        )
    if degree:
        g = polynomial.polyfit(z[has_g] ** 2, skews[has_g], degree)
    else:
        g = np.array([np.median(skews[has_g])])
    z = z[distinct]
    corrected = np.log((upper[distinct] - median) / z) - log_exprel(polynomial.polyval(z**2, g) * z)
    line = polynomial.polyfit(z**2, corrected, degree + 1)
    if is_clipped := bool(not degree and line[1] < 0):
        line = np.array([corrected.mean(), 0.0])
    return np.array([median, np.exp(line[0]), *g, *(2 * line[1:])]), is_clipped


def _list_names(degree: int) -> list[str]:
    if not degree:
        return list(GAndH._supports)
    return ["a", "b", *(f"{letter}{i}" for letter in "gh" for i in range(degree + 1))]


def _group_terms(parameters: Mapping[str, Any], degree: int) -> dict[str, Any]:
    """The arguments of `PolynomialGAndH`, except z_max."""
    terms = {k: tuple(parameters[f"{k}{i}"] for i in range(degree + 1)) for k in "gh"}
    return {"a": parameters["a"], "b": parameters["b"], **terms}


def _simulate_levels(size: int, count: int, rng: np.random.Generator) -> FloatArray:
    """The letter values of `count` uniform samples of this `size`."""
    shares = np.diff(_get_levels(_get_depths(size)), prepend=0, append=1)
    # The gaps between uniform order statistics are Dirichlet, so no full sample is needed.
    return np.cumsum(rng.dirichlet(shares * (size + 1), count), axis=1)[:, :-1]


def _simulate_errors(severity: Severity, count: int, degree: int) -> list[float]:
    """The estimator's standard deviations over letter values drawn from the fit, with seed 0."""
    z, estimates = -special.ndtri(_get_depths(count)), []
    for quantiles in severity.ppf(_simulate_levels(count, _ERROR_DRAWS, np.random.default_rng(0))):
        try:
            estimates.append(_regress(quantiles, z, degree)[0])
        except InputError:
            continue
    if len(estimates) < _ERROR_DRAWS / 2:
        return [math.nan] * len(_list_names(degree))
    return np.std(estimates, axis=0, ddof=1).tolist()


def _fit_regression(sample: Sample, degree: int) -> tuple[dict[str, float], list[Diagnostic]]:
    depths = _get_depths(sample.losses.size)
    z = -special.ndtri(depths)
    values, is_clipped = _regress(_compute_quantiles(sample, _get_levels(depths)), z, degree)
    parameters = dict(zip(_list_names(degree), values.tolist(), strict=True))
    if not degree:
        text = "the letter values give a negative h, so the g-and-h is at its boundary h = 0"
        return parameters, [Diagnostic("fit-boundary", text)] if is_clipped else []
    for z_max in np.linspace(z[-1], z[0], 50).tolist():
        if PolynomialGAndH._make_batch(
            **_group_terms(parameters, degree), z_max=z_max
        )._is_increasing():
            text = (
                "the fitted polynomials would make the quantile function non-monotone, so they are "
                f"held constant from z = {z_max:.3g}, short of the last letter value at {z[-1]:.3g}"
            )
            diagnostics = [Diagnostic("fit-boundary", text)] if z_max < z[-1] else []
            return parameters | {"z_max": z_max}, diagnostics
    raise InputError(
        f"degree={degree} gives a non-monotone quantile function for these losses: "
        "fit a lower degree, or the g-and-h"
    )


def _count_intervals(sample: Sample, inner: FloatArray) -> tuple[FloatArray, Any, Any]:
    """Group the exact losses between the `inner` amounts, with each interval clipped to the loss's
    threshold and limit. Returns the edges, each interval's two edge indices, and the counts."""
    exact = sample.select(~sample.censored)
    edges = np.array([sample.low or -np.inf, *inner, sample.high])
    index = np.searchsorted(inner, exact.losses)
    if not sample.non_iid_reason:
        indices = np.arange(inner.size + 1)
        return edges, (indices, indices + 1), np.bincount(index, minlength=indices.size)
    lower = np.maximum(edges[index], np.where(exact.entries > 0, exact.entries, -np.inf))
    upper = np.minimum(edges[index + 1], np.inf if exact.limits is None else exact.limits)
    # A loss at its own threshold may also be a letter value, and then belongs above it.
    upper = np.where(upper > lower, upper, edges[np.minimum(index + 2, inner.size + 1)])
    pairs, counts = np.unique([lower, upper], axis=1, return_counts=True)
    edges = np.union1d(edges, pairs)
    return edges, np.searchsorted(edges, pairs), counts


def _select_edges(sample: Sample) -> FloatArray:
    levels = np.union1d(_get_levels(_get_depths(sample.exact.losses.size)), [0.375, 0.625])
    inner = np.unique(_compute_quantiles(sample.exact, levels))
    return inner[(inner > sample.low) & (inner < sample.exact.losses[-1])]


def _build_grouped_loglik(sample: Sample, inner: FloatArray) -> Callable[[Any], FloatArray]:
    """For a batch of severities: the mean log-likelihood of the counts between `inner` amounts."""
    count, terms = sample.losses.size, sample.get_survival_terms(condensed=True)
    edges, (lower, upper), shares = _count_intervals(sample, inner)

    def compute_loglik(batch: Any) -> FloatArray:
        above = batch._sf(edges)
        mass = above[:, :1] - above[:, -1:]
        masses = (above.take(lower, axis=1) - above.take(upper, axis=1)) / mass
        total = np.sum(special.xlogy(shares / count, masses) + mask_low_mass(mass), axis=1)
        return total + sum_survival([(1.0, truncate_to(sample, batch))], *terms) / count

    return compute_loglik


def _needs_matching(sample: Sample) -> bool:
    """The regression needs the letter values of all losses, and not of those recorded."""
    return bool(sample.low or sample.high < np.inf or sample.non_iid_reason)


def _match_quantiles(
    sample: Sample, degree: int, near: Mapping[str, float] | None
) -> tuple[OptimizationResult, dict[str, float], tuple[Components, ...] | None]:
    """Match the quantiles of the truncated distribution to the letter values.

    The distance is the multinomial likelihood of the counts between letter values, which weights
    each quantile by its precision. Also returns z_max, if any, and the perturbed batches.
    """
    inner = _select_edges(sample)
    if inner.size < len(_list_names(degree)):
        raise InputError(f"too many losses{sample.range_text} are equal for letter values")
    grouped = _build_grouped_loglik(sample, inner)
    axes, starts = GAndH._search_space(sample)
    fixed = {}
    if degree:
        constant = _match_quantiles(sample, 0, None)[0].parameters
        with np.errstate(all="ignore"):
            fixed = {"z_max": float(np.clip(GAndH(**constant)._to_score(inner[-1]), 1, 8))}
        terms = {name: make_linear_axis(-10, 10) for name in _list_names(degree)[2:]}
        axes = {"a": axes["a"], "b": axes["b"], **terms}
        # A start at h = 0 would lie on the boundary of the monotone quantile functions.
        first = {"g0": constant["g"], "h0": max(constant["h"], 0.05)}
        starts = [dict.fromkeys(terms, 0.0) | constant | first]

    def make_batch(parameters: dict[str, Any]) -> Any:
        if degree:
            return PolynomialGAndH._make_batch(**_group_terms(parameters, degree), **fixed)
        return GAndH._make_batch(**parameters)

    def build(parameters: dict[str, Any]) -> Components:
        return [(1.0, truncate_to(sample, make_batch(parameters)))]

    def compute_loglik(parameters: dict[str, Any]) -> FloatArray:
        total = grouped(batch := make_batch(parameters))
        return np.where(batch._is_increasing()[:, 0], total, -np.inf) if degree else total

    best = search("the g-and-h", compute_loglik, sample.losses.size, axes, starts, near=near)
    return best, fixed, perturb(best, build) if sample.non_iid_reason else None


def fit_by_letter_values(
    sample: Sample, degree: int, near: Mapping[str, float] | None = None
) -> Fit:
    """The g-and-h whose g and h are polynomials of this degree in z²; constants at degree 0."""
    family = PolynomialGAndH if degree else GAndH
    sample.check_size(f"the letter values of a {family.family}", 16 << degree)
    se = perturbed = None
    if _needs_matching(sample):
        best, fixed, perturbed = _match_quantiles(sample, degree, near)
        parameters, se, diagnostics = best.parameters | fixed, best.se, list(best.warnings)
    else:
        parameters, diagnostics = _fit_regression(sample, degree)
    if degree:
        severity: Severity = PolynomialGAndH(
            **_group_terms(parameters, degree), z_max=parameters["z_max"]
        )
    else:
        severity = GAndH(**parameters)
    if se is None and near is None:
        errors = _simulate_errors(severity, sample.losses.size, degree)
        se = dict(zip(_list_names(degree), errors, strict=True))
    recorded = truncate_to(sample, severity)
    return Fit(
        family=family.family,
        distribution=recorded,
        parameters=parameters,
        se=dict.fromkeys(parameters, 0.0) | (se or {}),
        loglik=sum_loglik(recorded, sample),
        data=sample.losses,
        method="letter-values",
        ground_up=severity,
        warnings=tuple(diagnostics),
        _free=len(_list_names(degree)),
        _at_boundary=bool(diagnostics),
        _perturbed=perturbed,
    )


def _invert_regression(sample: Sample, count: int, rng: np.random.Generator) -> Severity:
    """For each simulated set of normal letter values, the g-and-h that transforms it into one with
    the same regression estimates as the losses. `draw_gpd` explains the method."""
    depths = _get_depths(sample.losses.size)
    z, observed = -special.ndtri(depths), _compute_quantiles(sample, _get_levels(depths))
    middle, has_g = z.size, ~np.isnan(_estimate_g(observed, z))
    distinct = observed[middle + 1 :] > observed[middle]
    line = np.linalg.pinv(np.vander(z[distinct] ** 2 / 2, 2, increasing=True))

    def regress(quantiles: FloatArray) -> tuple[FloatArray, ...]:
        """`_regress` for each row, on the letter values that are usable in the losses."""
        median = quantiles[:, [middle]]
        upper, lower = quantiles[:, middle + 1 :] - median, median - quantiles[:, middle - 1 :: -1]
        g = np.median((np.log(upper / lower) / z)[:, has_g], axis=1, keepdims=True)
        corrected = (np.log(upper / z) - log_exprel(g * z))[:, distinct]
        return median[:, 0], corrected.mean(axis=1), g[:, 0], corrected @ line[1]

    with np.errstate(all="ignore"):
        median, log_b, target_g, target_h = regress(observed[None])
        target_h = np.maximum(target_h, 0)
        scores = special.ndtri(_simulate_levels(sample.losses.size, count, rng))
        g, h = np.repeat(target_g, count), np.repeat(target_h, count)
        for step in range(_INVERSION_STEPS + 1):
            log_ratios = log_exprel(g[:, None] * scores) + h[:, None] * scores**2 / 2
            median_z, log_b_z, g_z, h_z = regress(scores * np.exp(log_ratios))
            if step < _INVERSION_STEPS:
                g = np.clip(g + np.nan_to_num(target_g - g_z) / 2, -10, 10)
                h = np.clip(h + np.nan_to_num(target_h - h_z) / 2, 0, 5)
        b = np.exp(log_b - log_b_z)
    return GAndH._make_batch(a=median - b * median_z, b=b, g=g, h=h)


def draw_g_and_h(fit: Fit, count: int, rng: np.random.Generator) -> tuple[Severity, float]:
    """Replicates of a g-and-h that use only the statistics that its estimator uses, and their
    effective sample size."""
    sample = get_sample(fit)
    if not _needs_matching(sample):
        return _invert_regression(sample, count, rng), np.inf
    grouped = _build_grouped_loglik(sample, _select_edges(sample))
    return draw_from_likelihood(
        GAndH, sample, fit, count, rng, lambda values: grouped(GAndH._make_batch(**values))
    )
