from libc.stdint cimport int32_t, int64_t, uint16_t

from oprisk_fast._kernels.simd cimport Runs


ctypedef struct LossBuffer:
    double threshold
    int64_t* years
    double* amounts
    Py_ssize_t count
    Py_ssize_t capacity
    bint out_of_memory
    # The current tile: its first year and its number of years.
    int64_t tile_start
    int64_t tile_years


cdef class LargeLosses:
    cdef LossBuffer buffer


cdef void store_scattered(
    LossBuffer* buffer, const double* x, Py_ssize_t n, const uint16_t* year_indices, int tile,
    int32_t* indices,
) noexcept nogil
cdef void store_runs(
    LossBuffer* buffer, const double* x, Py_ssize_t n, Runs runs, int32_t* indices
) noexcept nogil


cdef inline void start_tile(LossBuffer* buffer, Py_ssize_t years) noexcept nogil:
    buffer.tile_start += buffer.tile_years
    buffer.tile_years = years
