"""Priors from an expert's statement: an estimate and its spread, an interval, or two quantiles."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from ..._checks import validate_choice, validate_float, validate_level
from ..._errors import InputError
from ...distributions import Lognormal
from ..priors import scalar
from ..priors.scalar import BetaPrior, GammaPrior, LognormalPrior, NormalPrior, ScalarPrior

# Each family as a function of its mean, and of a spread from 0 (a point mass) to infinity.
_FACTORIES: dict[str, Callable[[float, float], ScalarPrior]] = {
    "normal": NormalPrior,
    "lognormal": lambda mean, t: LognormalPrior(math.log(mean) - t * t / 2, t),
    "gamma": lambda mean, t: GammaPrior(t**-2, scale=mean * t * t),
    "inverse-gamma": lambda mean, t: scalar.InverseGammaPrior(1 + t**-2, mean / t**2),
    "beta": lambda mean, t: BetaPrior(mean / t**2, (1 - mean) / t**2),
}
FAMILIES = tuple(_FACTORIES)
_LIMITS = {"normal": (None, None), "beta": (0, 1)}
_LOG_SPREADS = np.linspace(math.log(1e-7), math.log(20), 60)
_MAX_LOG_SHAPE = 25.0


def elicit_prior(
    family: str,
    *,
    mean: float | None = None,
    sd: float | None = None,
    cv: float | None = None,
    between: Sequence[float] | None = None,
    probability: float | None = None,
    quantiles: Mapping[float, float] | None = None,
) -> ScalarPrior:
    """The prior that agrees with an expert's statement about one parameter.

    Give `mean` with one of `sd`, `cv` and `between`; or `between` alone; or `quantiles` alone.

    Parameters
    ----------
    family
        "gamma", "lognormal", "inverse-gamma", "normal" or "beta".
    mean
        The point estimate, taken as the prior's mean.
    sd, cv
        Its standard deviation, or its coefficient of variation sd / mean.
    between, probability
        The parameter lies in this (low, high) range with this probability. Without a mean, it is
        as likely to lie below the range as above it. Where two priors fit, the narrower is taken.
    quantiles
        Two quantiles, as {probability: value}.

    Returns
    -------
    ScalarPrior
        Of that family.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> prior = op.bayes.elicit_prior("gamma", mean=0.5, between=(0.25, 0.75), probability=2 / 3)
    >>> round(prior.shape, 2), round(prior.scale, 3)
    (3.41, 0.147)
    """
    validate_choice("prior family", family, FAMILIES)
    terms = {"mean": mean, "sd": sd, "cv": cv, "between": between, "quantiles": quantiles}
    specified = [name for name, value in terms.items() if value is not None]
    if (between is None) != (probability is None):
        raise InputError(f"between and probability must both be set: {between=}, {probability=}")
    if specified == ["quantiles"]:
        return _match_quantiles(family, quantiles)
    if specified == ["between"]:
        low, high = _validate_range(between)
        outside = (1 - validate_level(probability, "probability")) / 2
        return _match_quantiles(family, {outside: low, 1 - outside: high})
    if specified not in (["mean", "sd"], ["mean", "cv"], ["mean", "between"]):
        raise InputError(
            "state a mean with one of sd, cv and between; or between alone; or two quantiles; "
            f"not {' with '.join(specified) or 'nothing'}"
        )
    centre = _validate_value(family, "mean", mean)
    if between is not None:
        bounds, level = _validate_range(between), validate_level(probability, "probability")
        return _match_interval(family, centre, *bounds, level)
    if cv is not None:
        if centre == 0:
            raise InputError("a mean of 0 has no coefficient of variation: give sd")
        sd = validate_float("cv", cv, above=0) * abs(centre)
    return _match_moments(family, centre, validate_float("sd", sd, above=0))


def elicit_lognormal(
    *,
    mean: float | None = None,
    sd: float | None = None,
    cv: float | None = None,
    quantiles: Mapping[float, float] | None = None,
) -> Lognormal:
    """The lognormal severity with a given mean loss and spread, or with two given quantiles.

    From moments, sigma² = ln(1 + cv²) and mu = ln(mean) − sigma²/2, where cv = sd / mean.

    Parameters
    ----------
    mean
        The mean of one loss, with either `sd` or `cv`.
    sd, cv
        Its standard deviation, or its coefficient of variation.
    quantiles
        Alternatively, two quantiles, as {probability: loss}.

    Returns
    -------
    Lognormal
    """
    prior = elicit_prior("lognormal", mean=mean, sd=sd, cv=cv, quantiles=quantiles)
    return Lognormal(*prior._pack_numbers())


def elicit_mu(
    *,
    sigma: float,
    mean_loss: float | None = None,
    sd: float | None = None,
    cv: float | None = None,
    between: Sequence[float] | None = None,
    probability: float | None = None,
    quantiles: Mapping[float, float] | None = None,
) -> NormalPrior:
    """The normal prior on a lognormal's mu, from a statement about the mean loss.

    Parameters
    ----------
    sigma
        The lognormal's known sigma.
    mean_loss
        The point estimate of the mean loss, exp(mu + sigma²/2).
    sd, cv, between, probability, quantiles
        As in `elicit_prior`. They describe the uncertainty of that *mean*, not single losses.

    Returns
    -------
    NormalPrior
    """
    terms: dict[str, Any] = {"between": between, "probability": probability, "quantiles": quantiles}
    prior = elicit_prior("lognormal", mean=mean_loss, sd=sd, cv=cv, **terms)
    centre, spread = prior._pack_numbers()
    return NormalPrior(centre - validate_float("sigma", sigma, above=0) ** 2 / 2, spread)


def elicit_sigma(
    *, ratio: float, levels: Sequence[float], between: Sequence[float], probability: float
) -> ScalarPrior:
    """The gamma prior on a lognormal's sigma, from a statement about the ratio of two quantiles.

    sigma = ln(ratio) / (z₂ − z₁), where z₁ and z₂ are the normal quantiles at `levels`.

    Parameters
    ----------
    ratio
        The estimate of the higher quantile of a loss over the lower. It sets the prior's mean.
    levels
        The two quantiles' levels, such as (0.5, 0.99).
    between, probability
        The ratio lies in this (low, high) range with this probability.

    Returns
    -------
    GammaPrior
    """
    lower, upper = (validate_level(x, "each of levels") for x in _validate_range(levels, "levels"))
    gap = scipy.special.ndtri(upper) - scipy.special.ndtri(lower)
    low, high = _validate_range(between)
    sigmas = (
        math.log(validate_float("ratio", ratio, above=1)) / gap,
        math.log(validate_float("the low end of a range of ratios", low, at_least=1)) / gap,
        math.log(high) / gap,
    )
    level = validate_level(probability, "probability")
    return _match_interval("gamma", *sigmas, level, display=lambda sigma: math.exp(sigma * gap))


def _validate_value(family: str, name: str, value: Any) -> float:
    above, below = _LIMITS.get(family, (0, None))
    return validate_float(f"the {name} of a {family} distribution", value, above=above, below=below)


def _validate_range(pair: Any, name: str = "between") -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise InputError(f"{name} must be two numbers, low and high, not {pair!r}")
    low, high = (validate_float(f"each end of {name}", end) for end in pair)
    if low >= high:
        raise InputError(f"{name} must run from low to high, not from {low:g} to {high:g}")
    return low, high


def _match_moments(family: str, mean: float, sd: float) -> ScalarPrior:
    if family == "normal":
        return NormalPrior(mean, sd)
    cv = sd / mean
    if family == "beta":
        if sd >= (max_sd := math.sqrt(mean * (1 - mean))):
            raise InputError(
                f"a beta prior with mean {mean:g} cannot have an sd of {sd:g}: "
                f"an sd below {max_sd:.4g} (a cv below {max_sd / mean:.4g}) would work"
            )
        spread = sd / math.sqrt(max_sd**2 - sd**2)
    elif family == "lognormal":
        spread = math.sqrt(math.log1p(cv * cv))
    else:
        spread = cv if family == "gamma" else cv / math.hypot(1, cv)
    return _FACTORIES[family](mean, spread)


def _match_interval(
    family: str,
    mean: float,
    low: float,
    high: float,
    probability: float,
    display: Callable[[float], float] = float,
) -> ScalarPrior:
    """The narrowest prior with this `mean` and this `probability` of (low, high).

    `display` converts a parameter value to the expert's units, for messages.
    """
    interval = f"the range from {display(low):g} to {display(high):g}"
    if not low < mean < high:
        raise InputError(
            f"{interval} cannot hold the estimate {display(mean):g}: give an estimate inside that "
            f"range, or a range that starts below {display(mean):g} and ends above it"
        )
    unit = high - low if family == "normal" else 1.0

    def build_prior(log_spread: float) -> ScalarPrior:
        return _FACTORIES[family](mean, unit * math.exp(log_spread))

    def compute_excess(log_spread: float) -> float:
        below, upto = build_prior(log_spread).cdf([low, high])
        return upto - below - probability

    min_excess = math.inf
    for index, log_spread in enumerate(_LOG_SPREADS):
        min_excess = min(min_excess, compute_excess(log_spread))
        if min_excess <= 0 and index == 0:
            raise InputError(f"{interval} is too narrow around {display(mean):.12g}: widen it")
        if min_excess <= 0:
            bracket = _LOG_SPREADS[index - 1], log_spread
            return build_prior(scipy.optimize.brentq(compute_excess, *bracket, xtol=1e-14))
    raise InputError(
        f"probability={probability:g} is too low for {interval} under every {family} prior with "
        f"mean {display(mean):g}: a probability between "
        f"{math.ceil((min_excess + probability) * 1e4) / 1e4:g} and 1 would work, or a narrower "
        "range"
    )


def _match_quantiles(family: str, quantiles: Any) -> ScalarPrior:
    if not isinstance(quantiles, Mapping) or len(quantiles) != 2:
        raise InputError(
            f"quantiles must map two probabilities to values, like {{0.5: 10, 0.99: 200}}, "
            f"not {quantiles!r}"
        )
    (p, low), (q, high) = sorted(
        (validate_level(key, "a quantile's probability"), _validate_value(family, "quantile", x))
        for key, x in quantiles.items()
    )
    if high <= low:
        raise InputError(
            f"the {q:g} quantile, {high:g}, is not above the {p:g} quantile, {low:g}: "
            f"a {q:g} quantile above {low:g} would work"
        )
    if family in ("normal", "lognormal"):
        first, second = (low, high) if family == "normal" else (math.log(low), math.log(high))
        sigma = (second - first) / (scipy.special.ndtri(q) - scipy.special.ndtri(p))
        mu = first - sigma * scipy.special.ndtri(p)
        return NormalPrior(mu, sigma) if family == "normal" else LognormalPrior(mu, sigma)

    # For each shape, the first quantile fixes the other parameter; the second then fixes the shape.
    def build_prior(log_shape: float) -> ScalarPrior:
        shape = math.exp(log_shape)
        if family == "gamma":
            return GammaPrior(shape, rate=float(scipy.special.gammaincinv(shape, p)) / low)
        if family == "inverse-gamma":
            scale = float(scipy.special.gammainccinv(shape, p)) * low
            return scalar.InverseGammaPrior(shape, scale)
        return BetaPrior(shape, float(scipy.special.btdtrib(shape, p, low)))

    def compute_excess(log_shape: float) -> float:
        return build_prior(log_shape).cdf(high) - q

    try:
        min_log_shape = next(x for x in np.arange(0, -8, -0.5) if compute_excess(x) < 0)
        bracket = min_log_shape, _MAX_LOG_SHAPE
        return build_prior(scipy.optimize.brentq(compute_excess, *bracket, xtol=1e-14))
    except StopIteration, ValueError:
        raise InputError(
            f"no {family} prior can be computed with quantiles {low:g} and {high:g} at {p:g} and "
            f"{q:g}: they are too far apart or too close; a lognormal prior would work"
        ) from None
