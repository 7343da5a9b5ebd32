"""Default priors for the parameters that have none, and checks for improper posteriors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import Diagnostic, InputError
from ...distributions import GPD, Lognormal, Poisson
from ..priors.registry import PRIORS
from ..priors.scalar import FlatPrior, GammaPrior, LognormalPrior
from .evidence import JEFFREYS_WEIGHT, Evidence

_MIN_EFFECTIVE_COUNT = 10


@dataclass(frozen=True)
class PowerPrior:
    """The improper density x^exponent."""

    exponent: float
    support = (0.0, math.inf)

    def logpdf(self, x: ArrayLike) -> Any:
        return self.exponent * np.log(np.asarray(x))


@dataclass(frozen=True)
class JeffreysXi:
    """The density 1/((1 + xi)√(1 + 2 xi)) of the GPD's shape."""

    support = (-0.5, math.inf)

    def logpdf(self, x: Any) -> Any:
        return -np.log1p(x) - np.log1p(2 * x) / 2


# What a family may name as a default prior.
_BY_KIND: dict[str, Any] = PRIORS | {
    "gamma": lambda shape, rate: GammaPrior(shape, rate=rate),
    "power": PowerPrior,
    "jeffreys-xi": JeffreysXi,
}


def complete_priors(evidence: Evidence) -> tuple[dict[tuple[str, ...], Any], list[Diagnostic]]:
    """A prior for every free parameter, and diagnostics of the resulting posterior."""
    if not evidence.free:
        raise InputError("every parameter is fixed, so there is nothing to sample")
    missing = [name for name in evidence.free if name not in evidence.prior_names]
    free = [name for name in evidence.severity_names if name in evidence.free]
    sufficient = _has_enough_losses(evidence, min(len(free), 2))
    defaults = _build_severity_priors(evidence, sufficient) | _build_frequency_priors(evidence)
    defaults["tail_weight"] = JEFFREYS_WEIGHT
    _require_informed(evidence, missing, sufficient)
    diagnostics = _check_flat_priors(evidence, free) + _diagnose_ties(evidence)
    uninformed = [name for name in missing if name in free and not sufficient]
    if uninformed and not (evidence.years or evidence.has_exposure):
        uninformed += [name for name in missing if name in evidence.frequency_names[:1]]
    if len(uninformed) > len({scenario.loss for scenario in evidence.scenarios}):
        text = (
            f"the scenarios are too few to identify {', '.join(uninformed)}, so the results depend "
            f"on the default priors: give {len(uninformed)} scenarios at different amounts, or "
            "priors"
        )
        diagnostics.append(Diagnostic("default-prior", text))
    if sufficient:
        diagnostics += _diagnose_small_sample(evidence, [name for name in missing if name in free])
    return {**evidence.priors, **{(name,): defaults[name] for name in missing}}, diagnostics


def _has_enough_losses(evidence: Evidence, min_count: int) -> bool:
    exact = np.concatenate([[], *(sample.exact for sample in evidence.samples)])
    if not exact.size or evidence.effective_count < min_count:
        return False
    return exact.max() > (exact.min() if min_count > 1 else evidence.origin)


def _diagnose_small_sample(evidence: Evidence, missing: list[str]) -> list[Diagnostic]:
    """The default priors are so wide that few losses leave real mass on implausibly heavy tails."""
    count = evidence.effective_count
    if count >= _MIN_EFFECTIVE_COUNT or len(missing) <= len({s.loss for s in evidence.scenarios}):
        return []
    text = (
        f"the effective sample size is only {count:.3g} losses, so the severity's high quantiles "
        f"depend mostly on the default priors of {', '.join(missing)}: specify priors, or add "
        "external losses or scenarios"
    )
    return [Diagnostic("default-prior", text)]


def _build_severity_priors(evidence: Evidence, sufficient: bool) -> dict[str, Any]:
    family = evidence.severity
    specs = family._default_priors(evidence.summarize_data(sufficient)) if family else {}
    return {name: _BY_KIND[kind](*numbers) for name, (kind, *numbers) in specs.items()}


def _build_frequency_priors(evidence: Evidence) -> dict[str, Any]:
    exposed = [sample for sample in evidence.external_sources if sample.exposure]
    years = evidence.years + sum(sample.exposure or 0 for sample in exposed)
    count = evidence.count + sum(s.losses.size for s in exposed)
    # A count above a higher threshold bounds the rate only as well as the severity is known.
    is_complete = any(s.highest_threshold <= max(evidence.base, evidence.origin) for s in exposed)
    rate: Any
    is_observed = evidence.years or (is_complete and not evidence.splice_at)
    if evidence.frequency is Poisson and is_observed:
        rate = PowerPrior(-0.5)
    elif years:
        rate = LognormalPrior(math.log((count + 0.5) / years), 3.0)
    else:
        shortest = min((scenario.once_in_years for scenario in evidence.scenarios), default=1.0)
        rate = LognormalPrior(math.log(10 / shortest), 5.0 if evidence.samples else 2.0)
    return dict(zip(evidence.frequency_names, (rate, LognormalPrior(2.0, 2.0)), strict=False))


def _is_informed(evidence: Evidence, name: str, sufficient: bool) -> bool:
    if name in evidence.frequency_names:
        return bool(evidence.years) or evidence.has_exposure
    return bool(evidence.losses.size) if name == "tail_weight" else sufficient


def _require_informed(evidence: Evidence, missing: list[str], sufficient: bool) -> None:
    for name in missing:
        if _is_informed(evidence, name, sufficient):
            continue
        if name == "tail_weight":
            raise InputError("a splice's tail_weight requires internal losses or a prior")
        if evidence.scenarios:
            continue
        if name in evidence.frequency_names:
            hint = "give years or counts, an exposure, scenarios, or a prior"
            raise InputError(
                f"nothing informs {name}, so its posterior is improper: {hint}",
                kind="improper-posterior",
            )
        count = sum(sample.exact.size for sample in evidence.samples)
        location = f" from {evidence.base:,.10g} up" if evidence.base else ""
        raise InputError(
            f"{count:,} losses{location} are too few, or too alike, to inform {name} under its "
            "default prior; the posterior would be improper or uninformative. Give it a prior, "
            "or add external losses or scenarios",
            kind="too-few-data",
        )


def _check_flat_priors(evidence: Evidence, free: list[str]) -> list[Diagnostic]:
    """Raise if a flat prior is known to give an improper posterior; warn unless known proper."""
    flat = [
        names[0]
        for names, prior in evidence.priors.items()
        if isinstance(prior, FlatPrior)
        and names[0] != "tail_weight"
        and not math.isfinite(evidence.bounds.get(names[0], (0, math.inf))[1])
    ]
    on_severity = [name for name in flat if name in free]
    all_truncated = all(evidence.summarize_data().truncated)
    sufficient = _has_enough_losses(evidence, len(on_severity) + (len(free) > 1))
    tends_to_pareto = evidence.severity is Lognormal and all_truncated and len(on_severity) > 1
    for name in flat:
        plateaus = name == "size" or (tends_to_pareto and name in on_severity)
        if plateaus or not _is_informed(evidence, name, sufficient):
            reason = "the likelihood levels off as it grows" if plateaus else "the data are too few"
            raise InputError(
                f"a flat prior on {name} leaves the posterior improper, since {reason}: "
                "use a proper prior",
                kind="improper-posterior",
            )
    safe = {"rate", "frequency_rate"} | (set() if all_truncated else set(free))
    safe |= {"alpha"} | ({"mu"} if "sigma" not in free else set())
    text = "with a flat prior on {} the posterior may be improper: use a proper prior"
    return [Diagnostic("improper-posterior", text.format(n)) for n in flat if n not in safe]


def _diagnose_ties(evidence: Evidence) -> list[Diagnostic]:
    """Losses at the GPD's location make its likelihood unbounded for xi > others / ties."""
    if evidence.severity is not GPD or not {"xi", "scale"} <= set(evidence.free):
        return []
    ties = sum(int((sample.losses == evidence.origin).sum()) for sample in evidence.samples)
    others = sum(sample.exact.size for sample in evidence.samples) - ties
    if others >= 5 * ties:
        return []
    text = (
        f"{ties:,} losses equal the threshold, so the GPD's likelihood grows without bound and "
        "the posterior may be improper: set the threshold a little lower"
    )
    return [Diagnostic("improper-posterior", text)]
