from libc.math cimport exp
from libc.stdint cimport int64_t

from oprisk_fast._kernels.density cimport Evaluator, Target
from oprisk_fast._kernels.interrupt cimport Interrupt
from oprisk_fast._kernels.streams cimport Key, Stream, next_uniform

# `steps` proposals x + `step` * z, z ~ N(0, 1). Each multiplies `temperature` by `cooling`.
ctypedef struct Schedule:
    double temperature
    double cooling
    int64_t steps
    double step


cdef Schedule as_schedule(object schedule) except *
cdef double anneal_coordinates(
    Evaluator* evaluator, Stream* stream, const Schedule* schedule, double* x, int first, int count
) noexcept nogil
cdef int anneal_target(
    const Target* target, const Schedule* schedule, Key key, double* x, double* value,
    const Interrupt* interrupt,
) noexcept nogil


cdef inline bint accept_metropolis(Stream* stream, double log_ratio) noexcept nogil:
    """Return True with probability min(1, e^log_ratio), and False for NaN."""
    if log_ratio >= 0:
        return True
    cdef double u = next_uniform(stream)
    # 1 + r <= e^r <= 1 / (1 - r + r²/2) settles most cases without the exponential.
    if u < 1 + log_ratio:
        return True
    return u * (1 - log_ratio * (1 - 0.5 * log_ratio)) < 1 and u < exp(log_ratio)
