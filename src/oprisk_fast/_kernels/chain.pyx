"""Runs one Markov chain: warm-up with tuning, then the draws."""

import numpy as np

from libc.math cimport INFINITY, exp, sqrt
from libc.string cimport memset

from oprisk_fast._kernels.annealing cimport as_schedule
from oprisk_fast._kernels.density cimport (
    BAD_START, MAX_DIMENSION, Density, evaluate, finish_evaluator, init_evaluator, to_free
)
from oprisk_fast._kernels.interrupt cimport BAD_ARGUMENT, OK, InterruptHandler
from oprisk_fast._kernels.moves cimport (
    NONE, WALK, Chain, Laplace, Mixture, Plan, Reparameterization, propose_from_mixture,
    update_parameter, walk_jointly,
)
from oprisk_fast._kernels.streams cimport as_key, init_stream, next_uniform

# The optimal acceptance rate of a one-dimensional random walk on a normal target.
cdef double TARGET_ACCEPTANCE = 0.44


cdef inline void run_iteration(Chain* chain, double gain, double* accepted) noexcept nogil:
    cdef bint is_accepted
    cdef int j
    if chain.plan.mixture.count:
        is_accepted = propose_from_mixture(chain)
        if chain.plan.moves[0] == NONE:
            for j in range(chain.size):
                accepted[j] += is_accepted
            if next_uniform(&chain.stream) < chain.plan.walk_share:
                walk_jointly(chain)
            return
    for j in range(chain.size):
        is_accepted = update_parameter(chain, j)
        accepted[j] += is_accepted
        if gain and chain.plan.moves[j] == WALK:
            chain.steps[j] *= exp(gain * (is_accepted - TARGET_ACCEPTANCE))


cdef int run_plan(
    const Target* target, const Plan* plan, Run* run, const Interrupt* interrupt
) noexcept nogil:
    cdef Chain chain
    cdef double accepted[MAX_DIMENSION]
    cdef int64_t i
    cdef int j, _
    if init_evaluator(&chain.evaluator, target, interrupt) != OK or run == NULL:
        return BAD_ARGUMENT
    if not run.x or not run.steps or not run.out or run.warmup < 0 or run.draws < 1:
        return BAD_ARGUMENT
    chain.plan, chain.size, chain.mixture_density = plan, target.size, 0
    for j in range(chain.size):
        if not 0 < run.steps[j] < INFINITY:
            return BAD_ARGUMENT
        chain.x[j], chain.steps[j], accepted[j] = run.x[j], run.steps[j], 0
        chain.u[j] = to_free(run.x[j], chain.evaluator.low[j], chain.evaluator.high[j])
    chain.log_density = evaluate(&chain.evaluator, chain.x)
    if chain.log_density == -INFINITY and chain.evaluator.status == OK:
        return BAD_START
    init_stream(&chain.stream, run.key, 0, run.label, 0)

    for i in range(run.warmup):
        if chain.evaluator.status != OK:
            break
        run_iteration(&chain, 1 / sqrt(i + 1) if plan.tune else 0, accepted)
    memset(accepted, 0, sizeof(accepted))
    for i in range(run.draws):
        if chain.evaluator.status != OK:
            break
        for _ in range(plan.thin):
            run_iteration(&chain, 0, accepted)
        for j in range(chain.size):
            run.out[i * chain.size + j] = chain.x[j]

    for j in range(chain.size):
        run.x[j], run.steps[j] = chain.x[j], chain.steps[j]
        if run.acceptance != NULL:
            run.acceptance[j] = accepted[j] / run.draws / plan.thin
    return finish_evaluator(&chain.evaluator, run.x)


cdef int sample_target(
    const Target* target, Run* run, bint tune, const Interrupt* interrupt
) noexcept nogil:
    """Random-walk Metropolis-Hastings, one parameter at a time."""
    cdef int moves[MAX_DIMENSION]
    cdef Plan plan
    cdef int j
    for j in range(MAX_DIMENSION):
        moves[j] = WALK
    memset(&plan, 0, sizeof(plan))
    plan.moves, plan.thin, plan.tune, plan.hastings = moves, 1, tune, True
    return run_plan(target, &plan, run, interrupt)


cdef const double* get_data(object array) except NULL:
    """Return the address of a contiguous array, which the caller keeps alive."""
    if not array.flags.c_contiguous:
        raise ValueError(f"array must be C-contiguous; got strides={array.strides}")
    cdef const double[::1] values = array.reshape(-1)
    return &values[0]


def run_chain(Density density, settings, start, key, label, warmup, draws, poll=None):
    """Run a `ChainPlan`. Return the draws (draws, parameters), acceptance rates and step sizes."""
    cdef const int[::1] moves = np.array(settings.moves, np.intc)
    cdef const double[::1] powers = np.array(settings.powers or settings.steps, np.float64)
    cdef double[::1] x = np.array(start, np.float64)
    cdef double[::1] steps = np.array(settings.steps, np.float64)
    cdef double[::1] acceptance = np.empty(density.target.size)
    cdef double[:, ::1] out = np.empty((draws, density.target.size))
    cdef Run run
    cdef InterruptHandler handler = InterruptHandler(poll)
    cdef Plan plan
    cdef int status
    run.key, run.label, run.warmup, run.draws = as_key(key), label, warmup, draws
    run.x, run.steps, run.out, run.acceptance = &x[0], &steps[0], &out[0, 0], &acceptance[0]
    memset(&plan, 0, sizeof(plan))
    plan.moves, plan.powers = &moves[0], &powers[0]
    plan.thin, plan.tune, plan.hastings = settings.thin, settings.tune, settings.hastings
    laplace, search, mixture = settings.laplace, settings.search, settings.mixture
    if laplace is not None:
        plan.laplace = Laplace(
            get_data(laplace.centre), get_data(laplace.widths), get_data(laplace.slopes)
        )
    if search is not None:
        plan.schedule = as_schedule(search.schedule)
        plan.published_width = search.width == "published"
        plan.heavy_share = search.heavy_share
    if mixture is not None:
        scaled, scaling, pivot, power = settings.warp
        plan.walk_share = settings.walk_share
        plan.mixture = Mixture(
            len(mixture.centres), mixture.df, Reparameterization(scaled, scaling, pivot, power),
            get_data(mixture.centres), get_data(mixture.roots), get_data(mixture.inverses),
            get_data(mixture.chances), get_data(mixture.heights),
        )
    with nogil:
        status = run_plan(&density.target, &plan, &run, &handler.interrupt)
    density.check_status(handler, status, &x[0])
    return out.base, acceptance.base, steps.base
