"""Panjer's recursion, scaled so that it starts even where P(L = 0) underflows."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport exp, fabs, log

# One step multiplies by at most the rate, 1e9, so values stay far from overflow.
cdef double RESCALE_THRESHOLD = 1e150
# Smaller values add nothing, and their products would be slow subnormals.
cdef double NEGLIGIBLE = 1e-150


cdef inline double dot(const double* x, const double* y, Py_ssize_t size) noexcept nogil:
    # Eight running sums, since the compiler may not reorder a single one.
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef double total = 0
    cdef Py_ssize_t i, lane
    for i in range(size // 8):
        for lane in range(8):
            sums[lane] += x[8 * i + lane] * y[8 * i + lane]
    for i in range(size - size % 8, size):
        total += x[i] * y[i]
    for lane in range(8):
        total += sums[lane]
    return total


cdef void rescale_values(double* values, Py_ssize_t size, double divisor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        values[i] /= divisor
        if fabs(values[i]) < NEGLIGIBLE:
            values[i] = 0


def run_recursion(masses, double a, double b, double log_first, double extra=0):
    """g[k] = extra masses[k] + the sum over j = 1..k of (a + b j/k) masses[j] g[k - j], from
    g[0] = exp(log_first). With `extra`, for the (a, b, 1) class, nothing is scaled."""
    cdef Py_ssize_t size = len(masses)
    # Reversed, so that each sum runs forwards through both arrays.
    cdef const double[::1] unweighted = np.ascontiguousarray(masses[::-1], dtype=np.float64)
    cdef const double[::1] weighted = np.ascontiguousarray((masses * np.arange(size))[::-1])
    cdef Py_ssize_t max_index = np.flatnonzero(masses).max(initial=0)
    scaled = np.zeros(size)
    cdef double[::1] g = scaled
    cdef double log_scale = 0 if extra else log_first
    cdef Py_ssize_t k, terms
    g[0] = exp(log_first) if extra else 1
    with nogil:
        for k in range(1, size):
            terms = min(k, max_index)
            g[k] = b / k * dot(&weighted[size - 1 - terms], &g[k - terms], terms)
            g[k] += extra * unweighted[size - 1 - k]
            if a != 0:
                g[k] += a * dot(&unweighted[size - 1 - terms], &g[k - terms], terms)
            if g[k] > RESCALE_THRESHOLD:
                log_scale += log(g[k])
                rescale_values(&g[0], k + 1, g[k])
            elif fabs(g[k]) < NEGLIGIBLE:
                g[k] = 0
            if k % 4096 == 0:
                with gil:
                    PyErr_CheckSignals()
    return scaled * np.exp(log_scale)
