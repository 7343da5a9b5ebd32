"""Settings of the samplers, the annealer and the KDE cascade."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..._checks import validate_choice, validate_float, validate_integer
from ..._errors import InputError
from ..priors.joint import KERNELS


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How simulated annealing cools.

    Each move shifts one random coordinate by `step` · z, with z standard normal. At the temperature
    t, a move that is worse by Δ is accepted with probability exp(−Δ/t).

    Parameters
    ----------
    temperature
        The first temperature.
    cooling
        The temperature is multiplied by this after every move; at most 1.
    steps
        The number of moves.
    step
        The size of a move. Within MH-SA it is in units of the parameter's conditional standard
        deviation.
    """

    temperature: float = 1.0
    cooling: float = 0.85
    steps: int = 40
    step: float = 0.5

    def __post_init__(self) -> None:
        vars(self).update(
            temperature=validate_float("temperature", self.temperature, above=0),
            cooling=validate_float("cooling", self.cooling, above=0, at_most=1),
            steps=validate_integer("steps", self.steps, at_least=1, at_most=10**15),
            step=validate_float("step", self.step, above=0),
        )


def check_schedule(schedule: Any) -> Schedule:
    if not isinstance(schedule, Schedule):
        raise InputError(f"schedule must be a bayes.Schedule, not {schedule!r}")
    return schedule


@dataclass(frozen=True, kw_only=True)
class MH:
    """Random-walk Metropolis–Hastings, one parameter at a time.

    Parameters
    ----------
    step
        The walk's standard deviation, for all parameters or by name. It applies to the logarithm
        of a positive parameter. By default it is tuned during the warm-up.
    """

    step: float | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.step, Mapping):
            items = self.step.items()
            steps = {k: validate_float(f"the step of {k}", x, above=0) for k, x in items}
            vars(self).update(step=steps)
        elif self.step is not None:
            vars(self).update(step=validate_float("step", self.step, above=0))


@dataclass(frozen=True, kw_only=True)
class MHSA:
    """Metropolis–Hastings that proposes from around the mode of each conditional posterior.

    Parameters
    ----------
    search
        How the mode m is found, in every iteration and for each parameter: "anneal" or "newton".
    schedule
        The annealing schedule.
    width
        The proposal's standard deviation, from the curvature k of the log density at m. "laplace"
        is k^(−1/2), or 1/(m√k) for the log of a positive parameter. "published" is
        (k√(2π))^(−1/3), or (√e/(k·m³·√(2π)))^(1/3); it depends on the parameter's unit.
    heavy_share
        The share of proposals that come from a wide Student t, so that the chain cannot stick in
        the tails.
    """

    search: str = "anneal"
    schedule: Schedule = field(default_factory=Schedule)
    width: str = "laplace"
    heavy_share: float = 0.05

    def __post_init__(self) -> None:
        validate_choice("search", self.search, ("anneal", "newton"))
        validate_choice("width", self.width, ("laplace", "published"))
        check_schedule(self.schedule)
        share = validate_float("heavy_share", self.heavy_share, at_least=0, at_most=1)
        vars(self).update(heavy_share=share)


@dataclass(frozen=True, kw_only=True)
class KDECascade:
    """The two-step cascade: a KDE of the draws from the other sources is the prior of step two.

    Parameters
    ----------
    bandwidth
        "scv" for smoothed cross-validation, or "silverman".
    kernel
        "gaussian"; for one parameter also "epanechnikov", "triangular" or "rectangular".
    points
        How many draws of step one the KDE keeps, evenly spaced.
    """

    bandwidth: str = "scv"
    kernel: str = "gaussian"
    points: int = 2000

    def __post_init__(self) -> None:
        validate_choice("bandwidth", self.bandwidth, ("scv", "silverman"))
        validate_choice("kernel", self.kernel, KERNELS)
        vars(self).update(points=validate_integer("points", self.points, at_least=50))


type Method = str | MH | MHSA


def check_method(method: Any) -> Method:
    """ "auto", "gibbs", or the settings of one of the other two samplers."""
    if isinstance(method, MH | MHSA):
        return method
    name = validate_choice("method", method, ("auto", "mh", "mh-sa", "gibbs"))
    return MH() if name == "mh" else MHSA() if name == "mh-sa" else name


def check_cascade(cascade: Any) -> KDECascade | None:
    """The settings of the KDE cascade, or None for the exact one."""
    if isinstance(cascade, KDECascade):
        return cascade
    return KDECascade() if validate_choice("cascade", cascade, ("exact", "kde")) == "kde" else None
