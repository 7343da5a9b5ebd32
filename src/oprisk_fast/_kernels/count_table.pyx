"""A tabulated count distribution: its sampler and its probability generating function."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport cos, exp, expm1, fabs, log, log1p, sin

# A term of a generating function this far below the sum changes nothing.
cdef double NEGLIGIBLE = 1e-20

# With z = exp(-v) and the minimum count f, the sums over the entries of mass times:
ctypedef struct PgfSums:
    double pgf  # z^(count - f)
    double deficit  # 1 - z^(count - f), summed separately to stay accurate for tiny v
    double moment  # count * z^(count - f)


cdef int64_t invert_count(const CountTable* table, double survival) noexcept nogil:
    """Return the minimum count k with P(N > k) < `survival`."""
    cdef Py_ssize_t low = 0, high = table.size - 1, middle
    while low < high:
        middle = (low + high) // 2
        if table.entries[middle].survival < survival:
            high = middle
        else:
            low = middle + 1
    return <int64_t>table.entries[low].count


cdef inline double compute_decay(const CountEntry* entry, double v, double t) noexcept nogil:
    """1 - z^gap, for the gap to the next entry and t = 1 - z."""
    cdef double gap = entry[1].count - entry.count
    return t if gap == 1 else -expm1(-gap * v)


cdef PgfSums compute_pgf_sums(const CountEntry* entry, double v) noexcept nogil:
    cdef PgfSums sums = PgfSums(0, 0, 0)
    cdef double t = -expm1(-v), power = 1, deficit = 0, decrement
    while True:
        sums.pgf += entry.mass * power
        sums.deficit += entry.mass * deficit
        sums.moment += entry.mass * power * entry.count
        if entry.survival == 0 or power < NEGLIGIBLE * sums.pgf:
            sums.deficit += entry.survival
            return sums
        decrement = power * compute_decay(entry, v, t)
        power, deficit = power - decrement, deficit + decrement
        entry += 1


cdef int64_t draw_conditional_count(
    const CountTable* table, double wait, double uniform, double* survival
) noexcept nogil:
    """Draw a count conditional on `Waits` of count_sampler.pxd.

    Given N > 0, ln E[z^N] is convex in v = -ln z and asymptotically linear, so Newton's method from
    v = 0 converges quickly and monotonically.
    """
    cdef const CountEntry* entry = table.entries
    cdef double p_zero = 0, p_nonzero = 1, p, target, v = 0, step
    cdef PgfSums sums
    cdef int _attempt
    if entry.count == 0:
        p_zero, p_nonzero = entry.mass, entry.survival
        entry += 1
    p = -expm1(-wait)
    if not (p < p_nonzero and exp(-wait) > p_zero):
        survival[0] = 1
        return 0
    target = log1p(-p / p_nonzero) if p < 0.5 * p_nonzero or p_zero > 0.5 else (
        log((exp(-wait) - p_zero) / p_nonzero)
    )
    for _attempt in range(100):
        sums = compute_pgf_sums(entry, v)
        if sums.deficit < sums.pgf:
            step = log1p(-sums.deficit / p_nonzero)
        else:
            step = log(sums.pgf / p_nonzero)
        step = (step - entry.count * v - target) * sums.pgf / sums.moment
        if not step > 1e-10 * v:
            break
        v += step
    cdef double t = -expm1(-v), remaining = uniform * sums.moment, power = 1
    survival[0] = t
    while entry.survival > 0 and power > 0:
        remaining -= entry.mass * power * entry.count
        if remaining <= 0:
            break
        power -= power * compute_decay(entry, v, t)
        entry += 1
    return <int64_t>entry.count


cdef inline double complex complex_expm1(double x, double y) noexcept nogil:
    cdef double half = sin(0.5 * y)
    return expm1(x) * cos(y) - 2 * half * half + 1j * (exp(x) * sin(y))


cdef void add_powers(
    const CountEntry* entry, double complex log_z, double complex* total, double complex* excess
) noexcept nogil:
    # Real arithmetic, since C's complex multiplication checks for NaN at every step.
    cdef double x = 1, y = 0, x_minus_one = 0, gap = 0, dx, dy
    cdef double total_x = entry.mass, total_y = 0, excess_x = 0
    cdef double complex growth = 0
    while entry.survival > 0:
        if entry[1].count - entry.count != gap:
            gap = entry[1].count - entry.count
            growth = complex_expm1(gap * log_z.real, gap * log_z.imag)
        entry += 1
        dx, dy = x * growth.real - y * growth.imag, x * growth.imag + y * growth.real
        x, y, x_minus_one = x + dx, y + dy, x_minus_one + dx
        total_x += entry.mass * x
        total_y += entry.mass * y
        excess_x += entry.mass * x_minus_one
        if fabs(x) + fabs(y) < NEGLIGIBLE * fabs(total_x):
            excess_x -= entry.survival
            break
    total[0], excess[0] = total_x + 1j * total_y, excess_x + 1j * total_y


def compute_power_sums(const double[:, ::1] entries, const double complex[::1] logs):
    """For each ln z: the sums of mass * z^(count - f) and of mass * (z^(count - f) - 1), where f is
    the first entry's count."""
    cdef double complex[:, ::1] sums = np.empty((2, len(logs)), complex)
    cdef Py_ssize_t i
    with nogil:
        for i in range(logs.shape[0]):
            add_powers(<const CountEntry*>&entries[0, 0], logs[i], &sums[0, i], &sums[1, i])
            if i % 256 == 255:
                with gil:
                    PyErr_CheckSignals()
    return sums.base
