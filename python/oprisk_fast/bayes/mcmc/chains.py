"""Chooses the proposal for each block of parameters, and runs its chains through joblib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import FloatArray, check_memory, suggest_match, validate_integer
from ..._errors import Diagnostic, InputError
from ..._kernels.chain import run_chain
from ..._kernels.moves import Move
from ..._kernels.streams import derive_root_key
from ..._parallel import CancellationToken, check_jobs, run_tasks
from .chain_plan import (
    PILOT,
    ChainPlan,
    Key,
    Laplace,
    ParameterBlock,
    StudentMixture,
)
from .convergence import ESS_LIMIT, estimate_ess
from .laplace import STEP_PER_WIDTH, draw_starts, find_start, fit_laplace
from .modes import Modes, find_modes
from .options import MH, MHSA, Method, check_method

DRAWS, WARMUP, CHAINS = 10_000, 1_000, 4
_MAX_PILOTS = 7
_PILOT_LENGTH = 1000
# A chain is thinned to about this integrated autocorrelation time, in draws.
_TARGET_TAU = 3
_MAX_THINNING = 16


@dataclass(frozen=True)
class SamplerConfig:
    """The sampler and run length. `single_mode` skips the mode search, for auxiliary runs."""

    method: Method
    draws: int
    warmup: int
    chains: int
    n_jobs: int | None = None
    single_mode: bool = False

    @classmethod
    def from_arguments(
        cls, method: Any, draws: Any, warmup: Any, chains: Any, n_jobs: Any
    ) -> SamplerConfig:
        return cls(
            check_method(method),
            validate_integer("draws", draws, at_least=4, at_most=10**15),
            validate_integer("warmup", warmup, at_most=10**15),
            validate_integer("chains", chains, at_least=1, at_most=10_000),
            check_jobs(n_jobs),
        )

    @property
    def total_draws(self) -> int:
        return self.chains * self.draws


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws of shape (chains, draws) by name, and the names whose draws are independent."""

    draws: dict[str, FloatArray]
    acceptance: dict[str, float]
    exact: frozenset[str]
    diagnostics: tuple[Diagnostic, ...]


@dataclass(frozen=True, eq=False)
class _Task:
    block: ParameterBlock
    plan: ChainPlan
    start: FloatArray
    key: Key
    chain: int
    warmup: int
    draws: int


def spawn_generator(rng: Any) -> np.random.Generator:
    """A new generator, so that the caller's is drawn from only once."""
    return np.random.default_rng(derive_root_key(rng))


def run_chains(
    blocks: Sequence[ParameterBlock], config: SamplerConfig, rng: np.random.Generator
) -> Chains:
    names = [name for block in blocks for name in block.names]
    # The diagnostics of one parameter work on about ten copies of its draws.
    check_memory("the draws", 8.0 * config.total_draws * (len(names) + 10))
    _check_steps(config.method, names)
    tasks, exact, diagnostics = [], set[str](), []
    for block in blocks:
        key, density = derive_root_key(rng), block.density()
        laplace = fit_laplace(block, density, key)
        # A run with fewer than ESS_LIMIT draws gets a convergence warning anyway.
        skip_search = config.single_mode or config.total_draws < ESS_LIMIT
        modes = None if skip_search else find_modes(block, laplace, key)
        if modes and modes.first_is_minor:
            laplace = fit_laplace(replace(block, start=modes.starts[0]), density, key)
        if modes and not modes.complete:
            text = (
                f"the posterior of {' and '.join(block.names)} has more separate modes than the "
                "sampler covers, so their weights may be wrong: use a smoother prior"
            )
            diagnostics.append(Diagnostic("convergence", text))
        if any(block.user_start):
            starts = np.tile(find_start(block, density, key), (config.chains, 1))
        elif modes:
            starts = np.resize(modes.starts, (config.chains, len(block.names)))
        else:
            starts = draw_starts(density, laplace, config.chains, key)
        plan, warmup = _build_plan(block, laplace, modes, config, key), config.warmup
        if config.method == "auto" and block.is_conjugate:
            exact.update(block.names)
            warmup = 0
        tasks += [_Task(block, plan, x, key, i, warmup, config.draws) for i, x in enumerate(starts)]

    draws = {name: np.empty((config.chains, config.draws)) for name in names}
    acceptance = dict.fromkeys(names, 0.0)
    results = run_tasks(_run_task, tasks, config.n_jobs)
    for (rows, accepted), task in zip(results, tasks, strict=True):
        for j, name in enumerate(task.block.names):
            draws[name][task.chain] = rows[:, j]
            acceptance[name] += float(accepted[j])
    means = {name: total / config.chains for name, total in acceptance.items()}
    return Chains(draws, means, frozenset(exact), tuple(diagnostics))


def _run_task(task: _Task, poll: CancellationToken) -> tuple[FloatArray, FloatArray]:
    density = task.block.density()
    streams = task.key, task.chain
    return run_chain(density, task.plan, task.start, *streams, task.warmup, task.draws, poll)[:2]


def _check_steps(method: Method, names: list[str]) -> None:
    if isinstance(method, MH) and isinstance(method.step, Mapping):
        for name in method.step:
            if name not in names:
                hint = suggest_match(name, names)
                raise InputError(f"step names {name!r}, not a parameter: {hint}")
        if missing := [name for name in names if name not in method.step]:
            raise InputError(f"step has no value for {', '.join(missing)}")


def _build_plan(
    block: ParameterBlock, laplace: Laplace, modes: Modes | None, config: SamplerConfig, key: Key
) -> ChainPlan:
    if config.method == "auto" and not block.is_conjugate:
        return _build_joint_plan(block, laplace, modes, key, config.total_draws)
    plan = _build_componentwise_plan(block, laplace, config.method)
    return replace(plan, mixture=modes.mixture, warp=block.transform) if modes else plan


def _build_componentwise_plan(block: ParameterBlock, laplace: Laplace, method: Method) -> ChainPlan:
    size, steps = len(block.names), STEP_PER_WIDTH * laplace.widths
    if isinstance(method, MH):
        if isinstance(method.step, Mapping):
            steps = np.array([method.step[name] for name in block.names])
        elif method.step is not None:
            steps = np.full(size, method.step)
        return ChainPlan([Move.WALK] * size, steps, tune=method.step is None)
    if isinstance(method, MHSA):
        move = Move.NEWTON if method.search == "newton" else Move.ANNEALED
        return ChainPlan([move] * size, steps, laplace=laplace, search=method)
    return ChainPlan(block.conditionals, steps, powers=block.powers, laplace=laplace)


def _build_joint_plan(
    block: ParameterBlock, laplace: Laplace, modes: Modes | None, key: Key, draw_count: int
) -> ChainPlan:
    """An independence sampler: a Student t at the mode, or a mixture fitted to pilot runs. The
    proposal does not adapt while a chain runs. `draw_count` is the total over all chains."""
    size, density, transform = len(block.names), block.density(), block.transform
    covariance = transform.map_covariance(laplace.centre, laplace.covariance)
    mixture = StudentMixture.build([1.0], [transform.apply(laplace.centre)], [covariance])
    mixture = modes.mixture if modes else mixture
    moves = [Move.NONE] * size
    plan = ChainPlan(moves, laplace.widths, mixture=mixture, warp=transform, walk_share=0.1)
    x = modes.starts[0] if modes else density.from_free(laplace.centre)
    draws, acceptance, _ = run_chain(density, plan, x, key, PILOT + 100, 0, 800)
    # A little under what this proposal reaches on a normal posterior of the same size.
    if acceptance[0] > max(0.91 - 0.035 * size, 0.5):
        return plan
    if acceptance[0] > 0.6 and draw_count < _PILOT_LENGTH:
        # The pilot runs would cost far more than the draws that they improve.
        return replace(plan, walk_share=1.0)

    # Truncation and scenarios bend the posterior into a ridge, which one Student t cannot cover.
    plan, history = replace(plan, walk_share=1.0), []
    for index in range(_MAX_PILOTS):
        label, length = PILOT + 101 + index, _PILOT_LENGTH * (size + 1)
        draws, acceptance, _ = run_chain(density, plan, draws[-1], key, label, 0, length)
        history.append(transform.apply(density.to_free(draws)))
        tau = length / min(estimate_ess(column[None]) for column in history[-1].T)
        if (index or modes) and tau < _TARGET_TAU * (1 + (index > 1)):
            break
        # Include earlier pilots, so that a remote region that one of them visited stays covered.
        points = np.concatenate(history)
        fitted = _fit_mixture(points[:: len(points) // 2000], covariance)
        plan = replace(plan, mixture=fitted.merge(modes.mixture, 0.3) if modes else fitted)
    thin = int(np.clip(tau / _TARGET_TAU + 0.5, 1, _MAX_THINNING))
    return replace(plan, walk_share=0.5 if acceptance[0] > 0.5 else 1.0, thin=thin)


def _fit_mixture(points: FloatArray, mode_covariance: FloatArray) -> StudentMixture:
    """EM, initialized from slices across the principal axis, plus one wide defensive component."""
    count, size = points.shape
    centre = points.mean(axis=0)
    centred = points - centre
    # The second term keeps this positive definite after a pilot that hardly moved.
    overall = centred.T @ centred / count + 1e-3 * mode_covariance
    root = np.linalg.cholesky(overall)
    whitened = centred @ np.linalg.inv(root).T
    spread = np.sqrt(np.diag(overall))
    longest = np.linalg.eigh(overall / np.outer(spread, spread))[1][:, -1]
    components = 2 + 2 * size if size <= 8 else 1
    slices = (centred / spread @ longest).argsort().argsort() * components // count
    shares = (slices == np.arange(components)[:, None]).astype(np.float64)
    for _ in range(8):
        weights = shares.sum(axis=1) + 1
        means = shares @ whitened / weights[:, None]
        offsets = whitened.T - means[:, :, None]
        scatter = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1)
        covariances = (scatter + np.eye(size)) / weights[:, None, None]
        inverses = np.linalg.inv(np.linalg.cholesky(covariances))
        log_factors = np.log(weights) + np.log(np.diagonal(inverses, axis1=1, axis2=2)).sum(axis=1)
        logs = log_factors[:, None] - np.square(inverses @ offsets).sum(axis=1) / 2
        shares = np.exp(logs - logs.max(axis=0))
        shares /= shares.sum(axis=0)
    return StudentMixture.build(
        np.append(0.92 * weights / weights.sum(), 0.08),
        np.vstack([centre + means @ root.T, centre]),
        np.concatenate([root @ covariances @ root.T, 3 * overall[None]]),
    )
