"""Looks up the yearly sum of a cell's small losses. splitting.py makes the tables."""

from libc.math cimport log

from oprisk_fast._kernels.simd cimport get_simd_table, pad_size
from oprisk_fast._kernels.streams cimport next_uniform

# A probability of 1e-10, below which the FFT's round-off dominates.
cdef double MAX_LOG_ODDS = 23.04
TABLE_KNOTS, TABLE_MAX_LOG_ODDS = KNOTS, MAX_LOG_ODDS


cdef inline double interpolate(const double* table, double log_odds) noexcept nogil:
    cdef double position = (log_odds + MAX_LOG_ODDS) * ((KNOTS - 1) / (2 * MAX_LOG_ODDS))
    position = min(max(position, 0.0), KNOTS - 1.000001)
    cdef int knot = <int>position
    return table[knot] + (position - knot) * (table[knot + 1] - table[knot])


cdef void fill_small_sums(
    const SmallSums* sums, Stream* stream, double* x, Py_ssize_t n, const int64_t* large
) noexcept nogil:
    """Replace survival probabilities by sums, given each year's number of `large` losses."""
    cdef const double* table = sums.tables
    cdef Py_ssize_t i
    cdef int64_t _loss, last = sums.table_count - 1
    cdef double odds
    for i in range(n, pad_size(n)):
        x[i] = 0.5
    if last:
        for i in range(n):
            x[i] = table[min(large[i], last) * (KNOTS + 1) + KNOTS] / x[i] - 1
    else:
        odds = table[KNOTS]
        for i in range(n):
            x[i] = odds / x[i] - 1
    get_simd_table().clip(x, n, 1e-300, 1e300)
    get_simd_table().log(x, x, n, 1)
    for i in range(n):
        table = sums.tables + (min(large[i], last) * (KNOTS + 1) if last else 0)
        x[i] = interpolate(table, x[i]) if x[i] > -690 else 0
    for i in range(n if sums.companions != NULL else 0):
        for _loss in range(large[i]):
            odds = sums.companions[KNOTS] / next_uniform(stream) - 1
            x[i] += interpolate(sums.companions, log(odds)) if odds > 0 else 0
