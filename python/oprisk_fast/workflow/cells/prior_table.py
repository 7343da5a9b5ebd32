"""A cell's `prior` table: priors specified by their parameters, or elicited from statements."""

from collections.abc import Callable, Mapping
from typing import Any

from ..._checks import validate_choice
from ..._errors import InputError, add_error_context
from ...bayes import elicit_mu, elicit_prior, elicit_sigma
from ...bayes.priors.joint import JointPrior
from ...bayes.priors.registry import PRIORS, serialize_prior
from ...bayes.priors.scalar import Prior
from ...bayes.target.evidence import Evidence
from ...distributions import Lognormal
from ...modelfile.validation import check_keys, make_validator

type Priors = dict[tuple[str, ...], Prior]
_ELICITATION_KEYS = ("mean", "sd", "cv", "between", "probability", "quantiles")


def add_priors(priors: Priors, additions: Mapping[Any, Prior], source: str) -> None:
    """Add priors keyed by a name or a tuple of names. A second prior on a parameter is an error."""
    for key, prior in additions.items():
        names = key if isinstance(key, tuple) else (key,)
        for name in names:
            if any(name in existing for existing in priors):
                raise InputError(f"{name} has two priors, one of them from {source}: drop one")
        priors[names] = prior


def parse_priors(
    table: Mapping[str, dict[str, Any]], model: Evidence, fixed: Mapping[str, float]
) -> Priors:
    """Return the priors that `table` specifies for the free parameters of `model`.

    `fixed` holds the cell's specified parameters that `model` omits.
    """
    known = {**fixed, **model.known}
    derived = ["mean_loss", "variance"] if model.severity is Lognormal else []
    priors: Priors = {}
    for key, entry in table.items():
        if key in known and key not in model.free:
            raise InputError(
                f"{key} is known to be {known[key]:,.12g}, so it takes no prior: leave its "
                "value out of the frequency or severity, or drop the prior"
            )
        check_keys([key], [*model.free, *derived, "joint"])
        with add_error_context(key):
            names, prior = _parse_prior(key, _parse_quantile_levels(entry), model)
        add_priors(priors, {names: prior}, key)
    return priors


def describe_priors(priors: Mapping[Any, Prior]) -> list[str]:
    """Return one line per prior, to show the distribution that each statement resolved to."""
    lines = []
    for key, prior in priors.items():
        numbers = (
            f"{k} {v:.5g}" for k, v in serialize_prior(prior).items() if isinstance(v, float)
        )
        names = " and ".join(key) if isinstance(key, tuple) else key
        lines.append(f"prior of {names}: {prior.kind}({', '.join(numbers)})".removesuffix("()"))
    return lines


def _construct_prior(constructor: Callable[..., Prior], entry: dict[str, Any]) -> Prior:
    return make_validator(constructor).func(entry)  # type: ignore[call-arg]


def _parse_prior(key: str, entry: dict[str, Any], model: Evidence) -> tuple[tuple[str, ...], Prior]:
    if key == "mean_loss":
        if "sigma" not in model.known or model.threshold:
            raise InputError(
                "it sets the prior of mu only where the severity gives sigma and the cell has no "
                "threshold; otherwise put the prior on mu, or use scenarios"
            )
        check_keys(entry, _ELICITATION_KEYS)
        terms = {"mean_loss" if term == "mean" else term: entry[term] for term in entry}
        return ("mu",), elicit_mu(sigma=model.known["sigma"], **terms)
    if key == "sigma" and "ratio" in entry:
        if model.threshold:
            raise InputError(
                "a threshold changes the ratio of two quantiles, so the ratio no longer gives "
                "sigma: state sigma itself, or use scenarios"
            )
        return (key,), _construct_prior(elicit_sigma, entry)
    if key != "joint" and ("family" not in entry or not entry.keys().isdisjoint(_ELICITATION_KEYS)):
        if "family" not in entry:
            if entry.keys().isdisjoint(_ELICITATION_KEYS):
                raise InputError(
                    'it needs a family, as in { family = "gamma", shape = 4, scale = 0.4 }, or a '
                    "statement, as in { mean = 1.5, cv = 0.5 }"
                )
            check_keys(entry, ["family", *_ELICITATION_KEYS])
        return (key,), _construct_prior(
            elicit_prior, {"family": _choose_default_family(key, model)} | entry
        )
    kinds = [kind for kind in PRIORS if issubclass(PRIORS[kind], JointPrior) == (key == "joint")]
    kind = validate_choice("prior family", entry.pop("family", None), kinds)
    prior = _construct_prior(PRIORS[kind], entry)
    return getattr(prior, "names", (key,)), prior


def _choose_default_family(name: str, model: Evidence) -> str:
    if name == "variance":
        return "inverse-gamma"
    support = model.get_support(name)
    if support.at_most == 1:
        return "beta"
    return "gamma" if support.positive else "normal"


def _parse_quantile_levels(entry: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of `entry` with the keys of `quantiles` converted from strings to floats."""
    if "quantiles" not in entry:
        return dict(entry)
    try:
        quantiles = dict(entry["quantiles"].items())
        # Unquoted, 0.5 = 10 is the key 5 in the table 0.
        quantiles |= {f"0.{digits}": value for digits, value in quantiles.pop("0", {}).items()}
        return entry | {"quantiles": {float(level): value for level, value in quantiles.items()}}
    except AttributeError, ValueError:
        raise InputError("write quantiles as { 0.5 = 10, 0.99 = 200 }") from None
