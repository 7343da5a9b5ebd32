"""Simulated annealing: maximize a target's log density."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from oprisk_fast._kernels.density cimport (
    BAD_START, MAX_DIMENSION, Density, evaluate, finish_evaluator, init_evaluator
)
from oprisk_fast._kernels.interrupt cimport BAD_ARGUMENT, OK, InterruptHandler
from oprisk_fast._kernels.streams cimport as_key, init_stream, next_normal


cdef Schedule as_schedule(object schedule) except *:
    return Schedule(schedule.temperature, schedule.cooling, schedule.steps, schedule.step)


cdef double anneal_coordinates(
    Evaluator* evaluator, Stream* stream, const Schedule* schedule, double* x, int first, int count
) noexcept nogil:
    """Anneal `count` coordinates of `x` from `first` on. Leaves the best point seen in `x`, and
    returns its log density."""
    cdef double best_point[MAX_DIMENSION]
    cdef double temperature = schedule.temperature, current = evaluate(evaluator, x)
    cdef double best = current, previous, value
    cdef int j = first
    cdef int64_t _
    memcpy(best_point, x + first, count * sizeof(double))
    for _ in range(schedule.steps):
        if evaluator.status != OK:
            break
        if count > 1:
            j = first + <int>(count * next_uniform(stream))
        previous = x[j]
        x[j] += schedule.step * next_normal(stream)
        value = evaluate(evaluator, x)
        # Outside the support every proposal is accepted, so that the search can enter it.
        if current == -INFINITY or accept_metropolis(stream, (value - current) / temperature):
            current = value
            if value > best:
                best = value
                memcpy(best_point, x + first, count * sizeof(double))
        else:
            x[j] = previous
        temperature *= schedule.cooling
    memcpy(x + first, best_point, count * sizeof(double))
    return best


cdef int anneal_target(
    const Target* target, const Schedule* schedule, Key key, double* x, double* value,
    const Interrupt* interrupt,
) noexcept nogil:
    """Maximize the log density. `x` holds the start, and receives the best point or, after
    NOT_A_NUMBER, the invalid point. `value` receives the best log density."""
    cdef Evaluator evaluator
    cdef Stream stream
    if init_evaluator(&evaluator, target, interrupt) != OK:
        return BAD_ARGUMENT
    if schedule == NULL or not x or not value:
        return BAD_ARGUMENT
    if not (0 < schedule.temperature < INFINITY and 0 < schedule.step < INFINITY):
        return BAD_ARGUMENT
    if not 0 < schedule.cooling <= 1 or schedule.steps < 1:
        return BAD_ARGUMENT
    if evaluate(&evaluator, x) == -INFINITY and evaluator.status == OK:
        return BAD_START
    init_stream(&stream, key, 0, 0, 0)
    value[0] = anneal_coordinates(&evaluator, &stream, schedule, x, 0, target.size)
    return finish_evaluator(&evaluator, x)


def anneal(Density density, start, schedule, key):
    """Return the best point evaluated, and its log density."""
    cdef double[::1] x = np.array(start, np.float64)
    cdef Schedule c_schedule = as_schedule(schedule)
    cdef Key c_key = as_key(key)
    cdef InterruptHandler handler = InterruptHandler()
    cdef double value = 0
    cdef int status
    with nogil:
        status = anneal_target(
            &density.target, &c_schedule, c_key, &x[0], &value, &handler.interrupt
        )
    density.check_status(handler, status, &x[0])
    return x.base, value
