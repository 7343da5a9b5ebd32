"""`fit`, and the `Estimator` that it validates and runs, which a bootstrap can run again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import FloatArray, validate_choice, validate_integer
from .._errors import Diagnostic, InputError, Unsupported, emit_warnings
from ..distributions import (
    FITTED,
    FREQUENCIES,
    GPD,
    SEVERITIES,
    Empirical,
    Frequency,
    Lognormal,
    Mixture,
    PolynomialGAndH,
    Spliced,
    Truncated,
)
from ..distributions.sample import Sample, diagnose_ties, read_sample, validate_column
from ..distributions.severities.empirical import fit_product_limit
from . import splicing
from .exposure import Recording, fit_recorded_counts
from .fitted import Fit, get_sample
from .frequencies import diagnose_trend, fit_counts, read_counts
from .g_and_h_letters import fit_by_letter_values
from .gpd_estimators import fit_gpd
from .maximum_likelihood import fit_by_likelihood, fix_at_threshold
from .mixtures import fit_mixture
from .tail_estimators import resolve_splice


@dataclass(frozen=True, eq=False)
class Estimator:
    family: Any
    method: str = "mle"
    fixed: Mapping[str, float] = field(default_factory=dict)
    # The range in which losses are recorded.
    low: float = 0.0
    high: float = np.inf
    # Each of these belongs to one kind of family.
    lengths: FloatArray | None = None
    degree: int = 0
    components: tuple[Any, ...] = ()
    body: Estimator | None = None
    tail: Estimator | None = None

    def run(self, data: FloatArray | Sample, near: Mapping[str, float] | None = None) -> Fit:
        """Fit counts or sorted losses, and emit no warning. `near` is a bootstrap's start."""
        if issubclass(self.family, Frequency):
            assert self.lengths is not None
            assert not isinstance(data, Sample)
            fit = fit_counts(self.family, data, self.lengths, self.fixed)
            return replace(fit, _refit=self.run)
        sample = data if isinstance(data, Sample) else Sample(data, self.low, self.high)
        fit = self._fit_severity(sample, near)
        censored = sample.losses.size - sample.exact.losses.size
        # A copy, so that the fit does not keep what the estimators have cached.
        return replace(fit, censored=censored, _sample=replace(sample), _refit=self.run)

    def _fit_severity(self, sample: Sample, near: Mapping[str, float] | None) -> Fit:
        family = self.family
        if family is Empirical:
            return _fit_empirical(sample)
        if family is Spliced:
            return self._fit_splice(sample, near)
        if self.method == "letter-values":
            return fit_by_letter_values(sample, self.degree, near)
        sample.check_size(f"a {family.family} fit")
        for component in self.components or [family]:
            if not component._gives_zero:
                sample.check_positive(f"the {component.family}")
        if family is Mixture:
            return fit_mixture(self.components, sample, near)
        free = family._supports.keys() - self.fixed.keys() - fix_at_threshold(family, sample).keys()
        sample.check_size(f"a {family.family} fit", len(free) + 1)
        if sample.non_iid_reason and self.method != "mle":
            reason = f"method {self.method!r} cannot allow for {sample.non_iid_reason}"
            raise Unsupported(reason, "use 'mle'")
        if family is GPD and not (self.fixed or sample.non_iid_reason) and sample.high == np.inf:
            return fit_gpd(sample, self.method)
        return fit_by_likelihood(family, sample, self.fixed, near)

    def _fit_splice(self, sample: Sample, near: Mapping[str, float] | None) -> Fit:
        assert self.tail is not None
        splice_at = self.tail.low
        above = splicing.select_tail(sample, splice_at)
        start = near and {k.removeprefix("body_"): near[k] for k in near if k.startswith("body_")}
        body = self.fit_body(sample, start or None)
        return splicing.join_fits(sample, splice_at, body, self.tail.run(above, near))

    def fit_body(self, sample: Sample, near: Mapping[str, float] | None = None) -> splicing.Body:
        """A splice's body, and the weight that it leaves to the tail."""
        assert self.tail is not None
        splice_at, estimator = self.tail.low, self.body
        if estimator is None:
            return splicing.fit_empirical_body(sample, splice_at)
        if counted := splicing.count_body(sample, splice_at):
            fit = estimator.run(counted[0], near)
            return splicing.Body(fit.distribution, fit, *counted[1:])
        censored = splicing.censor_at_splice(sample, splice_at)
        initial = estimator.run(censored.exact.losses, near)
        return splicing.fit_joint_body(estimator.family, censored, splice_at, initial, near)


def _fit_empirical(sample: Sample) -> Fit:
    if not sample.losses.size:
        raise InputError(
            f"too few losses for an empirical severity: there are none{sample.range_text}"
        )
    if sample.censored[-1]:
        raise Unsupported(
            "an empirical severity cannot allow for censored losses at the top",
            "fit a family, or a splice",
        )
    distribution = fit_product_limit(sample)
    return Fit(
        family=Empirical.family,
        distribution=distribution,
        parameters={},
        se={},
        loglik=np.nan,
        data=sample.losses,
        method="empirical",
        ground_up=None if sample.low else distribution,
        _free=np.nan,
    )


_FAMILIES: dict[str, Any] = FREQUENCIES | SEVERITIES
_MIN_RELIABLE_COUNT = 25


def fit(
    family: Any,
    data: Any,
    *,
    threshold: Any = None,
    censored_at: Any = None,
    method: str | None = None,
    fixed: Mapping[str, float] | None = None,
    years: Any = None,
    severity: Any = None,
    yearly_thresholds: Any = None,
    body: Any = None,
    tail: Any = None,
    splice_at: float | str | None = None,
    components: Sequence[Any] | None = None,
    degree: int | None = None,
    rng: Any = 0,
) -> Fit:
    """Estimate a severity from losses, or a frequency from counts.

    Parameters
    ----------
    family : class or str
        A family, such as `GPD`, or its name in a model file.
    data : array_like
        Loss amounts; or the number of losses in each year, those with none included.
    threshold : float or array_like, optional
        The amount from which losses are recorded. Smaller ones are left out and counted, and equal
        ones kept. The GPD takes it as its location, the Pareto as its minimum, and any other
        family is truncated there: the likelihood is Π f(x)/P(X ≥ threshold). With one for each
        loss, the fit describes the losses from the lowest up.
    censored_at : float or array_like, optional
        A loss of this amount or more means "at least this amount". One for all the losses, or one
        for each, with inf where there is none.
    method : str, optional
        "mle" by default. The GPD also has "pwm" (probability-weighted moments) and "moments". The
        g-and-h has "letter-values", its default, and "mle". For a splice, the tail's method.
    fixed : dict, optional
        Parameters to hold at given values under "mle". For a splice, the tail's.
    years : float or array_like, optional
        For counts: the length of the whole period, or of each count's. For pooled data, the
        firm-years. By default each count covers one year.
    severity : Fit or Severity, optional
        For counts whose thresholds differ: the distribution of the losses that the frequency is to
        count. Each count is then taken as only the share of them that reached its threshold.
    yearly_thresholds : array_like, optional
        With `severity`: the threshold of each count. By default the counts are those of the fit's
        own losses, and each of their thresholds held for part of the business throughout.
    body, tail : class or str, optional
        For `Spliced`: "empirical" and "gpd" by default, or any parametric severity.
    splice_at : float or str, optional
        For `Spliced`: an amount, a quantile of the losses such as "90%", or "auto" (the default)
        for the double bootstrap.
    components : list of classes or str, optional
        For `Mixture`: from 2 to 4 families, the one for small losses first. Two lognormals by
        default.
    degree : int, optional
        For `PolynomialGAndH`: the degree in z² of g and h, from 1 (the default) to 3.
    rng : optional
        For the double bootstrap; anything that `numpy.random.default_rng` takes.

    Returns
    -------
    Fit
        Its `warnings` are also emitted as `OpriskWarning`.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> losses = op.Lognormal(2, 1).sample(20_000, rng=1)
    >>> fit = op.fit("lognormal", losses, threshold=3)
    >>> {name: round(value, 1) for name, value in fit.parameters.items()}
    {'mu': 2.0, 'sigma': 1.0}
    >>> op.fit("poisson", [12, 9, 0, 11]).distribution
    Poisson(rate=8.0)
    """
    family = find_family("family", family, list(_FAMILIES))
    if not family._estimable:
        raise InputError(
            f"family {family.family!r} cannot be fitted: specify its parameters, or fit another "
            "family",
            kind="unsupported",
        )
    for option, value, applicable in [
        ("threshold", threshold, [*SEVERITIES]),
        ("censored_at", censored_at, [*SEVERITIES]),
        ("years", years, [*FREQUENCIES]),
        ("severity", severity, [*FREQUENCIES]),
        ("yearly_thresholds", yearly_thresholds, [*FREQUENCIES]),
        ("body", body, ["spliced"]),
        ("tail", tail, ["spliced"]),
        ("splice_at", splice_at, ["spliced"]),
        ("components", components, ["mixture"]),
        ("degree", degree, ["polynomial-g-and-h"]),
    ]:
        if value is not None and family.family not in applicable:
            raise InputError(f"{option} does not apply to a {family.family} fit")
    if issubclass(family, Frequency):
        counts, lengths = read_counts(data, years)
        estimator = replace(_get_estimator(family, method, fixed), lengths=lengths)
        if recording := _build_recording(severity, yearly_thresholds, counts):
            result = fit_recorded_counts(family, counts, lengths, estimator.fixed, recording)
            result = replace(result, _refit=estimator.run)
        else:
            result = estimator.run(counts)
        shares = recording.get_shares(counts, lengths) if recording else 1.0
        trend = diagnose_trend(counts, lengths, shares, result.distribution.mean())
        result = replace(result, warnings=(*trend, *result.warnings))
    else:
        sample, left_out = read_sample(data, threshold, censored_at)
        warnings: tuple[Diagnostic, ...] = ()
        if family is Spliced:
            point, warnings = resolve_splice(
                sample, "auto" if splice_at is None else splice_at, rng
            )
            estimator = plan_splice(sample, point, body, tail, method, fixed)
        else:
            estimator = build_estimator(family, sample, method, fixed, components, degree)
        result = finalize_fit(
            estimator.run(sample), threshold, left_out, (*diagnose_ties(sample), *warnings)
        )
        if family is Spliced and splice_at in (None, "auto"):
            result = replace(result, _is_auto_splice=True)
    emit_warnings(result.warnings)
    return result


def _build_recording(severity: Any, yearly_thresholds: Any, counts: FloatArray) -> Recording | None:
    if severity is None and yearly_thresholds is not None:
        raise InputError("yearly_thresholds needs severity, to give each year's recorded share")
    if severity is None or isinstance(severity, Recording):
        return severity
    if isinstance(severity, Fit) and severity._sample is None:
        raise InputError(f"severity must describe losses, and not be a {severity.family} fit")
    if yearly_thresholds is not None:
        thresholds = validate_column("yearly_thresholds", yearly_thresholds, counts.size, "counts")
        return Recording(severity, thresholds, by_year=True)
    if not isinstance(severity, Fit) or severity.n != counts.sum():
        raise InputError("severity needs yearly_thresholds, unless it is a fit of these losses")
    return Recording(severity, get_sample(severity).entries, by_year=False)


def find_family(role: str, family: Any, names: list[str]) -> Any:
    if isinstance(family, str):
        return _FAMILIES[validate_choice(role, family, names)]
    if isinstance(family, type) and family in _FAMILIES.values():
        return _FAMILIES[validate_choice(role, getattr(family, "family", None), names)]
    raise InputError(f"{role} must be a class such as Lognormal, or its name, not {family!r:.80}")


def _get_estimator(family: Any, method: str | None, fixed: Mapping[str, float] | None) -> Estimator:
    methods = getattr(family, "_estimators", ("mle",))
    if method is None:
        method = "mle" if fixed and "mle" in methods else methods[0]
    validate_choice(f"{family.family} method", method, methods)
    if fixed is not None and not isinstance(fixed, Mapping):
        raise InputError(f"fixed must map parameter names to values, not {fixed!r}")
    if fixed and (method != "mle" or family in (Mixture, Empirical)):
        raise InputError(f"no parameter can be fixed in a {family.family} fit by {method!r}")
    checked = {
        validate_choice(f"{family.family} parameter", name, family._supports): value
        for name, value in (fixed or {}).items()
    }
    return Estimator(
        family, method, {k: family._supports[k].check(k, v) for k, v in checked.items()}
    )


def build_estimator(
    family: Any,
    sample: Sample,
    method: str | None = None,
    fixed: Mapping[str, float] | None = None,
    components: Sequence[Any] | None = None,
    degree: int | None = None,
) -> Estimator:
    """The estimator for any severity except a splice."""
    if family is Truncated:
        raise InputError("to fit a truncated severity, name its own family and give a threshold")
    estimator = replace(_get_estimator(family, method, fixed), low=sample.low)
    if family is PolynomialGAndH:
        degree = validate_integer("degree", 1 if degree is None else degree, at_least=1, at_most=3)
        return replace(estimator, degree=degree)
    if family is Mixture:
        names = [Lognormal, Lognormal] if components is None else components
        if not isinstance(names, list | tuple) or not 2 <= len(names) <= 4:
            raise InputError(f"components must be a list of 2 to 4 families, not {names!r}")
        families = tuple(find_family("component", name, list(FITTED)) for name in names)
        return replace(estimator, components=families)
    return estimator


def plan_splice(
    sample: Sample,
    splice_at: float,
    body: Any = None,
    tail: Any = None,
    method: str | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Estimator:
    """The estimator for a splice; by default an empirical body and a GPD tail."""
    body_type = find_family("body", Empirical if body is None else body, ["empirical", *FITTED])
    tail_type = find_family("tail", GPD if tail is None else tail, list(FITTED))
    below = None if body_type is Empirical else Estimator(body_type, low=sample.low, high=splice_at)
    above = replace(_get_estimator(tail_type, method, fixed), low=splice_at)
    return Estimator(Spliced, low=sample.low, body=below, tail=above)


def finalize_fit(
    result: Fit, threshold: Any, left_out: FloatArray, warnings: Sequence[Diagnostic] = ()
) -> Fit:
    """Add to a severity's fit its threshold, and the diagnostics common to all estimators."""
    sample = get_sample(result)
    threshold = None if threshold is None else sample.low
    # Where thresholds differ, the losses below them are a biased sample of the small ones.
    is_uniform = sample.highest_threshold == sample.low > left_out.max(initial=0)
    below = left_out if is_uniform else left_out[:0]
    result = replace(result, threshold=threshold, left_out=left_out.size, _omitted=below)
    messages, severity, name = {}, result.distribution, f"the {result.family} fit"
    smallest = result._tail or result
    if (count := smallest.n - smallest.censored) < _MIN_RELIABLE_COUNT:
        label, exact = "the tail" if result._tail else name, " exact" * bool(smallest.censored)
        messages["few-losses"] = (
            f"{label} rests on only {count}{exact} losses, too few to trust its high quantiles"
        )
    if (mass_below := result.mass_below_threshold) > 0.5:
        share = f"{mass_below:.1%}" if mass_below < 0.999 else "over 99.9%"
        messages["mass-below-threshold"] = (
            f"{name} puts {share} of its mass below the threshold {threshold:g}: it may "
            "describe the recorded losses well, but do not extrapolate it to smaller ones"
        )
    if (index := severity.tail_index) <= 1:
        messages["infinite-moment"] = f"{name} has tail index {index:.3g}, so its mean is infinite"
    if (floored := severity.mass_below_zero) > 0.001:
        messages["mass-below-zero"] = (
            f"{name} puts {floored:.1%} of its mass below zero, floored at 0"
        )
    if result.loglik == -np.inf:
        messages["poor-fit"] = f"some of the losses lie outside the range that {name} can give"
    new = map(Diagnostic, messages, messages.values(), strict=True)
    return replace(result, warnings=(*warnings, *result.warnings, *new))
