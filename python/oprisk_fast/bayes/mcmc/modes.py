"""Searches for mass far from the first mode, and builds one proposal that covers all modes.

Short random walks start from the mode candidates and from scattered points. Where one ends at a
density that the proposal underweights, a Student t component is added, and importance sampling
refits the mixture. The chains then jump between modes by Metropolis–Hastings, so the modes' weights
are exact however approximate the proposal is.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._checks import FloatArray
from ..._kernels.chain import run_chain
from ..._kernels.moves import Move
from .chain_plan import PILOT, ChainPlan, Key, Laplace, ParameterBlock, StudentMixture
from .laplace import STEP_PER_WIDTH, find_feasible

# Importance sampling fails beyond this many parameters.
_MAX_PARAMETERS = 8
_MAX_COMPONENTS = 24
_STARTS_PER_PARAMETER = 8
_WALK_ROUNDS = 6
_MIN_MASS = 1e-7
# A point is covered if an independence sampler's holding time there is at most this many
# iterations. Only its jumps reach a separated mode, so the limit is lower there.
_MAX_HOLDING, _MAX_HOLDING_SEPARATED = 30, 4


class Modes(NamedTuple):
    """A proposal in the transformed coordinates, and a start in each mode, by descending mass.

    `first_is_minor`: the first mode has under 1% of the mass. `complete`: all modes are covered.
    """

    mixture: StudentMixture
    starts: FloatArray
    first_is_minor: bool
    complete: bool


def find_modes(block: ParameterBlock, laplace: Laplace, key: Key) -> Modes | None:
    """None if the Laplace approximation covers every point that the search visits."""
    if block.candidates is None or block.is_conjugate or len(block.names) > _MAX_PARAMETERS:
        return None
    # A user's function may be undefined at remote points that no chain would visit.
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
        return _search_modes(block, laplace, key)
    return None


def _search_modes(block: ParameterBlock, laplace: Laplace, key: Key) -> Modes | None:
    density, transform, rng = block.density(), block.transform, np.random.default_rng([*key, 1])

    def compute_log(v: FloatArray) -> FloatArray:
        flat = v.reshape(-1, v.shape[-1])
        log_jacobian = transform.power * flat[:, transform.by]
        return (density.free_log_density(transform.invert(flat)) + log_jacobian).reshape(
            v.shape[:-1]
        )

    if not (walks := _run_walks(block, laplace, key, rng)):
        return None
    visited, widths = map(np.array, zip(*walks, strict=True))
    points = transform.apply(visited)
    values, centre = compute_log(points), transform.apply(laplace.centre)
    peaks = points[np.arange(len(points)), values.argmax(axis=1)]
    paths = compute_log(centre + np.linspace(0, 1, 24)[:, None, None] * (peaks - centre))
    has_dip = paths.min(axis=0) < np.minimum(paths[0], paths[-1]) - 3
    separated = has_dip & (paths[-1] > paths[0] - 20)

    covariance = transform.map_covariance(laplace.centre, laplace.covariance)
    mixture = StudentMixture.build([1.0], [centre], [covariance])
    _, log_mass, masses, starts = _refit(mixture, compute_log, rng)
    allowed = np.log(np.where(separated, _MAX_HOLDING_SEPARATED, _MAX_HOLDING))
    while True:
        holding = values - np.logaddexp.reduce(mixture.compute_log_terms(points)) - log_mass
        excess = holding.max(axis=1) - allowed
        if not excess.max() > 0 or len(masses) == _MAX_COMPONENTS:
            break
        # Take the highest density first: its component may cover walks that have not converged.
        walk = np.where(excess > 0, values.max(axis=1), -np.inf).argmax()
        allowed[walk], step = np.inf, holding[walk].argmax()
        covariance = transform.map_covariance(visited[walk, step], np.diag(widths[walk] ** 2))
        component = StudentMixture.build([1.0], [points[walk, step]], [covariance])
        mixture = mixture.merge(component, 1 / (len(masses) + 1))
        for _ in range(3):
            mixture, log_mass, masses, starts = _refit(mixture, compute_log, rng)
    if len(masses) == 1 and not separated.any():
        return None
    order = np.argsort(-masses)[: np.count_nonzero(masses > 1e-3)]
    complete = not (separated & (excess > math.log(_MAX_HOLDING))).any()
    starts = density.from_free(transform.invert(starts[order]))
    return Modes(mixture, starts, bool(masses[0] < 0.01), complete)


def _run_walks(
    block: ParameterBlock, laplace: Laplace, key: Key, rng: np.random.Generator
) -> list[tuple[FloatArray, FloatArray]]:
    """For each start, the last points of a tuned random walk in free coordinates, and its
    scales."""
    assert block.candidates is not None
    density, size = block.density(), len(block.names)
    points = np.where(np.isnan(block.candidates), laplace.centre, density.to_free(block.candidates))
    noise = rng.standard_normal((_STARTS_PER_PARAMETER * size // 2, size))
    noise *= np.geomspace(2, 30, len(noise))[:, None] * np.maximum(block.step, laplace.widths)
    peak, walks = density.free_log_density(laplace.centre[None])[0], []
    for index, u in enumerate([*points, *laplace.centre + noise, *laplace.centre - noise]):
        with suppress(ArithmeticError, ValueError):
            # A density retains its error state, so each walk creates a new one.
            density, steps = block.density(), STEP_PER_WIDTH * laplace.widths
            if (start := find_feasible(density, u, block.step, rng, 100)) is None:
                continue
            x, best = density.from_free(start), density.free_log_density(start[None])[0]
            for stage in range(_WALK_ROUNDS):
                label = PILOT + 1000 + _WALK_ROUNDS * index + stage
                plan = ChainPlan([Move.WALK] * size, steps)
                draws, _, steps = run_chain(density, plan, x, key, label, 50, 20)
                x, free = draws[-1], density.to_free(draws)
                gain = density.free_log_density(free).max() - best
                best += gain
                if gain < 2 or best + 10 * gain < peak - 30:
                    break
            walks.append((free, steps / STEP_PER_WIDTH))
    return walks


def _refit(
    mixture: StudentMixture,
    log_density: Callable[[FloatArray], FloatArray],
    rng: np.random.Generator,
) -> tuple[StudentMixture, float, FloatArray, FloatArray]:
    """One round of population Monte Carlo. Returns the new mixture, the log of the total mass, and
    each component's share and best point. Empty components, except the first, are dropped."""
    count, size = mixture.centres.shape
    points = mixture.sample_components(max(60 * size, 300 * size // count), rng)
    terms = mixture.compute_log_terms(points)
    log_proposal = np.logaddexp.reduce(terms - np.log(count * mixture.weights)[:, None])
    logs = log_density(points) - log_proposal
    total = np.logaddexp.reduce(logs)
    shares = np.exp(logs - total + terms - np.logaddexp.reduce(terms))
    masses = shares.sum(axis=1)
    mask = (masses > _MIN_MASS) | (np.arange(count) == 0)
    shares, masses = shares[mask] + 1e-300, masses[mask]
    shares /= shares.sum(axis=1, keepdims=True)
    # A component with a small effective sample size shrinks to its previous shape.
    ess = np.where(masses > _MIN_MASS, 1 / np.square(shares).sum(axis=1), 0)[:, None]
    centres = (ess * (shares @ points) + mixture.centres[mask]) / (ess + 1)
    offsets = points - centres[:, None]
    scatter = ess[..., None] * ((offsets.mT * shares[:, None]) @ offsets)
    covariances = (scatter + 2 * size * mixture.covariances[mask]) / (ess[..., None] + 2 * size)
    refitted = StudentMixture.build(0.8 * masses + 0.2 / len(masses), centres, covariances)
    return refitted, float(total - math.log(len(points))), masses, points[shares.argmax(axis=1)]
