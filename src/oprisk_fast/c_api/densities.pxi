# Sampling and annealing of a caller-supplied log density.

from oprisk_fast._kernels.annealing cimport Schedule, anneal_target
from oprisk_fast._kernels.chain cimport Run, sample_target
from oprisk_fast._kernels.density cimport MAX_DIMENSION, LogDensity, Target


cdef int check_positive(const char* name, double value) noexcept nogil:
    if 0 < value < INFINITY:
        return OK
    return fail(BAD_ARGUMENT, "%s must be finite and above 0, not %.12g", name, value)


cdef int check_target(const Target* target, const double* x) noexcept nogil:
    cdef int j
    cdef double low, high
    if target.log_density == NULL:
        return report_null("log_density")
    if not 0 < target.size <= MAX_DIMENSION:
        return fail(
            BAD_ARGUMENT, "size must be from 1 to %d, not %d", <int>MAX_DIMENSION, target.size
        )
    if x == NULL:
        return report_null("x")
    for j in range(target.size):
        low = target.low[j] if target.low else -INFINITY
        high = target.high[j] if target.high else INFINITY
        if not low < high:
            return fail(
                BAD_ARGUMENT, "low[%d] is %.12g, which is not below high[%d], %.12g",
                j, low, j, high,
            )
        if not low < x[j] < high:
            return fail(
                BAD_START, "the start x[%d] must lie strictly between %.12g and %.12g, "
                "not at %.12g", j, low, high, x[j],
            )
    return OK


cdef int report_at_point(int status, const double* x, int size) noexcept nogil:
    cdef char text[32]
    cdef int j
    if status == BAD_START:
        fail(status, "the log density is -inf at the start, x =")
    elif status == NOT_A_NUMBER:
        fail(status, "the log density is NaN or +inf at x =")
    else:
        return report_status(status)
    for j in range(size):
        snprintf(text, sizeof(text), "%.12g", x[j])
        append_error(" ", text)
    return status


cdef int mh(
    LogDensity log_density, void* data, int size, const double* low, const double* high,
    StreamHandle* source, size_t warmup, size_t draws, double* x, double* steps, double* out,
    double* acceptance,
) noexcept nogil:
    cdef Target target = Target(log_density, data, size, low, high)
    cdef Run run
    cdef int j, status = (
        check_handle("stream", source) or check_array("steps", steps, 0)
        or check_array("out", out, draws) or check_target(&target, x)
    )
    if status != OK:
        return status
    if draws == 0 or <Py_ssize_t>warmup < 0:
        return fail(
            BAD_ARGUMENT,
            "draws must be at least 1, and warmup at least 0; got draws=%zu, warmup=%zd", draws,
            <Py_ssize_t>warmup,
        )
    for j in range(size):
        if check_positive("each of steps", steps[j]):
            return BAD_ARGUMENT
    run.key, run.label, run.warmup, run.draws = next_key(source), 0, warmup, draws
    run.x, run.steps, run.out, run.acceptance = x, steps, out, acceptance
    return report_at_point(sample_target(&target, &run, True, NULL), x, size)


cdef int anneal(
    LogDensity log_density, void* data, int size, const double* low, const double* high,
    StreamHandle* source, double temperature, double cooling, size_t moves, double step, double* x,
    double* best,
) noexcept nogil:
    cdef Target target = Target(log_density, data, size, low, high)
    cdef Schedule schedule = Schedule(temperature, cooling, moves, step)
    cdef int status = (
        check_handle("stream", source) or check_array("best", best, 0)
        or check_positive("temperature", temperature) or check_positive("step", step)
        or check_target(&target, x)
    )
    if status != OK:
        return status
    if not 0 < cooling <= 1:
        return fail(BAD_ARGUMENT, "cooling must be above 0 and at most 1, not %.12g", cooling)
    if <Py_ssize_t>moves < 1:
        return fail(BAD_ARGUMENT, "moves must be at least 1, not %zd", <Py_ssize_t>moves)
    return report_at_point(
        anneal_target(&target, &schedule, next_key(source), x, best, NULL), x, size
    )
