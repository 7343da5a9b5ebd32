"""A user-supplied function as the target of the samplers or of simulated annealing."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..._checks import FloatArray, suggest_match, validate_float, validate_vector
from ..._errors import InputError
from ..._kernels import annealing
from ..._kernels.density import MAX_PARAMETERS, UserDensity
from ..._kernels.moves import Move
from ..._kernels.streams import derive_root_key
from ..mcmc.chain_plan import ParameterBlock
from ..mcmc.options import Schedule, check_schedule

_SIGNATURE = re.compile(r"double \(int, (const )?double( const)? \*, void \*\)")


@dataclass(frozen=True, eq=False)
class Minimum:
    """What `anneal` returns.

    Attributes
    ----------
    x
        The best point that it saw, in the order of `start`.
    value
        The function's value there.
    """

    x: FloatArray
    value: float


def anneal(
    function: Any,
    start: Any,
    *,
    bounds: Any = None,
    schedule: Schedule | None = None,
    rng: Any = None,
) -> Minimum:
    """Minimise a function by simulated annealing.

    Parameters
    ----------
    function
        Takes an array of coordinates and returns a number, inf where a point is impossible. Or a
        `scipy.LowLevelCallable` of the signature ``double (int, double *, void *)``.
    start
        The first point: a sequence, or a mapping from names to values.
    bounds
        (low, high) for each coordinate, or by name. None stands for no bound.
    schedule
        By default 20,000 moves of size 0.5, while the temperature falls from 10 to 10⁻⁸.
    rng
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    Minimum
        The best point `x` that was seen, and its `value`.
    """
    if schedule is None:
        schedule = Schedule(temperature=10, cooling=1e-9 ** (1 / 20_000), steps=20_000)
    block = build_user_block(function, start, bounds, sign=-1.0)
    x, best = annealing.anneal(
        block.density(), block.start, check_schedule(schedule), derive_root_key(rng)
    )
    return Minimum(x, -best)


def build_user_block(function: Any, start: Any, bounds: Any, sign: float = 1.0) -> ParameterBlock:
    if isinstance(function, scipy.LowLevelCallable):
        if not _SIGNATURE.fullmatch(function.signature):
            raise InputError(
                "a LowLevelCallable must have the signature 'double (int, double *, void *)', "
                f"not {function.signature!r}"
            )
    elif not callable(function):
        raise InputError(f"the function must be callable, not {function!r}")
    if start is None:
        raise InputError("a user-supplied function needs a start: one value for each parameter")
    if isinstance(start, Mapping):
        names = tuple(map(str, start))
        point = np.array([validate_float(f"the start of {name}", x) for name, x in start.items()])
    else:
        point = validate_vector("start", [start] if np.isscalar(start) else start)
        names = tuple(f"x{j}" for j in range(len(point)))
    if not 0 < len(names) <= MAX_PARAMETERS:
        raise InputError(f"start has {len(names)} values; the limit is 1 to {MAX_PARAMETERS}")
    if bounds is not None and not isinstance(bounds, Mapping):
        if not hasattr(bounds, "__len__") or len(bounds) != len(names):
            raise InputError(f"bounds must hold one (low, high) for each of {', '.join(names)}")
        bounds = dict(zip(names, bounds, strict=True))
    ranges = check_bounds(bounds, names)
    low, high = np.array([ranges.get(name, (-math.inf, math.inf)) for name in names]).T
    unbounded = np.isinf(low) & np.isinf(high)
    step = np.where(unbounded & (point != 0), 0.1 * np.abs(point), 0.5)
    density = partial(UserDensity, names, low, high, function, sign)
    user_start, moves = (True,) * len(names), (Move.WALK,) * len(names)
    return ParameterBlock(names, density, point, step, user_start, moves, candidates=point[None])


def validate_keys(argument: str, mapping: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return `mapping` as a dict whose keys are all in `names`; None counts as empty."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise InputError(f"{argument} must be a dict keyed by parameter name, not {mapping!r}")
    for name in mapping:
        if name not in names:
            hint = suggest_match(str(name), names)
            raise InputError(f"{argument} names {name!r}, which is not a free parameter: {hint}")
    return dict(mapping)


def check_bounds(bounds: Any, names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, pair in validate_keys("bounds", bounds, names).items():
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"the bounds of {name} must be (low, high), not {pair!r}")
        low, high = pair
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        low = validate_float(f"the lower bound of {name}", low, infinite=True)
        high = validate_float(f"the upper bound of {name}", high, above=low, infinite=True)
        ranges[name] = low, high
    return ranges
