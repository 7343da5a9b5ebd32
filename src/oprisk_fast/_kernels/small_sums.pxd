from libc.stdint cimport int64_t

from oprisk_fast._kernels.streams cimport Stream


cdef enum:
    KNOTS = 2049

# The annual sum of a cell's small losses. A table holds its quantiles, conditional on a nonzero
# sum, at KNOTS even steps of ln(F/(1 - F)) within ±MAX_LOG_ODDS; then P(sum > 0).
ctypedef struct SmallSums:
    const double* tables  # one for each number of large losses; the last serves any more
    Py_ssize_t table_count  # 0 if the cell draws every loss
    const double* companions  # if not NULL, each large loss brings a further sum from this table


cdef void fill_small_sums(
    const SmallSums* sums, Stream* stream, double* x, Py_ssize_t n, const int64_t* large
) noexcept nogil
