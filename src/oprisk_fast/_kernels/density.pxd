from libc.math cimport INFINITY, exp, log

from oprisk_fast._kernels.interrupt cimport OK, Interrupt, InterruptHandler


cdef enum:
    MAX_DIMENSION = 50

# What the samplers and the annealer return, beyond `interrupt.Status`.
cdef enum:
    BAD_START = 4
    NOT_A_NUMBER = 5

ctypedef double (*LogDensity)(int size, const double* x, void* data) noexcept nogil

# An unnormalized log density on the open box from `low` to `high`. It is never evaluated outside
# the box, and may return -inf inside. Bounds may be infinite, or NULL for none.
ctypedef struct Target:
    LogDensity log_density
    void* data
    int size
    const double* low
    const double* high

# One run's evaluation state. After the first error, every point has a log density of -inf.
ctypedef struct Evaluator:
    const Target* target
    const Interrupt* interrupt
    int status
    int countdown
    int stride
    double last_poll
    double last_check
    double low[MAX_DIMENSION]
    double high[MAX_DIMENSION]
    double invalid_point[MAX_DIMENSION]


cdef class Density:
    cdef Target target
    cdef const double[::1] low, high
    cdef object error
    cdef readonly tuple names
    cdef int check_status(self, InterruptHandler handler, int status, const double* x) except -1


cdef int init_evaluator(
    Evaluator* evaluator, const Target* target, const Interrupt* interrupt
) noexcept nogil
cdef int finish_evaluator(const Evaluator* evaluator, double* x) noexcept nogil
cdef void poll_interrupt(Evaluator* evaluator) noexcept nogil
cdef void record_invalid_point(Evaluator* evaluator, const double* x) noexcept nogil


cdef inline double evaluate(Evaluator* evaluator, const double* x) noexcept nogil:
    cdef int j
    cdef double value
    evaluator.countdown -= 1
    if evaluator.countdown <= 0:
        poll_interrupt(evaluator)
    if evaluator.status != OK:
        return -INFINITY
    for j in range(evaluator.target.size):
        if not evaluator.low[j] < x[j] < evaluator.high[j]:
            return -INFINITY
    value = evaluator.target.log_density(evaluator.target.size, x, evaluator.target.data)
    if value < INFINITY:
        return value
    record_invalid_point(evaluator, x)
    return -INFINITY


# Samplers use unconstrained ("free") coordinates u: x itself, the log of its distance from a single
# bound, or its logit between two. A normal step in u is a lognormal step in a positive x.

cdef inline double to_free(double x, double low, double high) noexcept nogil:
    if high == INFINITY:
        return x if low == -INFINITY else log(x - low)
    return log(high - x) if low == -INFINITY else log((x - low) / (high - x))


cdef inline double from_free(double u, double low, double high) noexcept nogil:
    if high == INFINITY:
        return u if low == -INFINITY else low + exp(u)
    return high - exp(u) if low == -INFINITY else low + (high - low) / (1 + exp(-u))


cdef inline double log_jacobian(double x, double u, double low, double high) noexcept nogil:
    """ln |dx/du|."""
    if high == INFINITY:
        return 0 if low == -INFINITY else u
    return u if low == -INFINITY else log((x - low) * ((high - x) / (high - low)))


cdef inline double jacobian_slope(double x, double low, double high) noexcept nogil:
    """The derivative of `log_jacobian` with respect to u."""
    if high == INFINITY:
        return 0 if low == -INFINITY else 1
    return 1 if low == -INFINITY else 1 - 2 * (x - low) / (high - low)
