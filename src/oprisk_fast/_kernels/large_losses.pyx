"""Store the single losses above a threshold, with their years, as compound.pyx draws them."""

import numpy as np

from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from oprisk_fast._kernels.simd cimport get_simd_table


cdef class LargeLosses:
    """A buffer to pass to a `CompiledCell` as `large`. Not thread-safe.

    Years are numbered from 0, including loss-free years, consecutively across blocks. A split cell
    draws only the losses above its split, so no others are stored.
    """

    def __cinit__(self, double threshold):
        self.buffer.threshold = threshold

    def __dealloc__(self):
        free(self.buffer.years)
        free(self.buffer.amounts)

    def to_arrays(self):
        """Return each loss's year and amount, in the order drawn, which is not sorted by year."""
        cdef int64_t[::1] years = np.empty(self.buffer.count, np.int64)
        cdef double[::1] amounts = np.empty(self.buffer.count)
        if self.buffer.count:
            memcpy(&years[0], self.buffer.years, self.buffer.count * sizeof(int64_t))
            memcpy(&amounts[0], self.buffer.amounts, self.buffer.count * sizeof(double))
        return years.base, amounts.base


cdef Py_ssize_t find_and_reserve(
    LossBuffer* buffer, const double* x, Py_ssize_t n, int32_t* indices
) noexcept nogil:
    """Return the number of losses above the threshold, and reserve capacity for them."""
    cdef Py_ssize_t count = get_simd_table().find(x, n, 1, buffer.threshold, indices)
    cdef Py_ssize_t capacity = 2 * (buffer.count + count) + 1024
    if buffer.count + count <= buffer.capacity:
        return count
    cdef void* years = realloc(buffer.years, capacity * sizeof(int64_t))
    if years != NULL:
        buffer.years = <int64_t*>years
    cdef void* amounts = realloc(buffer.amounts, capacity * sizeof(double))
    if amounts != NULL:
        buffer.amounts = <double*>amounts
    if years == NULL or amounts == NULL:
        buffer.out_of_memory = True
        return 0
    buffer.capacity = capacity
    return count


cdef void store_scattered(
    LossBuffer* buffer, const double* x, Py_ssize_t n, const uint16_t* year_indices, int tile,
    int32_t* indices,
) noexcept nogil:
    """Store large losses by `year_indices` modulo `tile`; a block's last tile may be partial."""
    cdef Py_ssize_t i, year
    for i in range(find_and_reserve(buffer, x, n, indices)):
        year = year_indices[indices[i]] & (tile - 1)
        buffer.years[buffer.count] = buffer.tile_start + year
        buffer.amounts[buffer.count] = x[indices[i]]
        buffer.count += year < buffer.tile_years


cdef void store_runs(
    LossBuffer* buffer, const double* x, Py_ssize_t n, Runs runs, int32_t* indices
) noexcept nogil:
    """Store the large losses of `runs`, whose labels are years."""
    cdef Py_ssize_t i, run = -1, end = 0
    for i in range(find_and_reserve(buffer, x, n, indices)):
        while indices[i] >= end:
            run += 1
            end += runs.length[run]
        buffer.years[buffer.count] = buffer.tile_start + runs.label[run]
        buffer.amounts[buffer.count] = x[indices[i]]
        buffer.count += 1
