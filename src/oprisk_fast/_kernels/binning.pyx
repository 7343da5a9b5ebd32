"""Passes over annual totals: tail selection and histogram binning.

`totals` has shape (batches, years, columns), and `weights` (batches, years). A total that is
negative through round-off counts as zero.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from oprisk_fast._kernels.simd cimport get_simd_table


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil

cdef enum:
    PREFETCH_DISTANCE = 16
    OCTAVES = 4096  # each sign and exponent of a double
    IGNORED_BITS = 46  # low bits of a loss that its bin index ignores: 64 bins per octave
    BIN_COUNT = 1 << (63 - IGNORED_BITS)


def find_above(const double[::1] values, double threshold):
    """Return the indices at which `values` exceed `threshold`."""
    cdef int32_t[::1] indices = np.empty(len(values), np.int32)
    cdef Py_ssize_t count = 0
    if len(values):
        with nogil:
            count = get_simd_table().find(&values[0], values.shape[0], 1, threshold, &indices[0])
    return indices.base[:count].copy()


def sum_above(chunks, double threshold, Py_ssize_t batches):
    """Return, with shape (2, batches), the weight above `threshold` and the weighted excess over
    it."""
    cdef double[:, ::1] sums = np.zeros((2, batches))
    cdef const double[::1] values, weights
    cdef double weight, excess, masked_weight
    cdef Py_ssize_t i, batch
    for chunk in chunks:
        values, weights, batch, weight, excess = chunk.values, chunk.weights, chunk.batch, 0, 0
        for i in range(values.shape[0]):
            # A product, because a branch here would be mispredicted half of the time.
            masked_weight = weights[i] * <int>(values[i] > threshold)
            weight += masked_weight
            excess += masked_weight * (values[i] - threshold)
        sums[0, batch] += weight
        sums[1, batch] += excess
    return sums.base


def select_between(chunks, double low, double high):
    """Return the values of weighted `Points` in (low, high], their weights, and the weight
    above."""
    cdef double[:, ::1] selected = np.empty((2, 1 + sum([len(chunk.values) for chunk in chunks])))
    cdef const double[::1] values, weights
    cdef int32_t[::1] indices = np.empty(max([len(chunk.values) for chunk in chunks]), np.int32)
    cdef double weight_above = 0
    cdef double indicator[2]
    cdef Py_ssize_t i, index, count = 0
    cdef bint is_above
    indicator[:] = [0, 1]  # a look-up, which no compiler turns back into a branch
    for chunk in chunks:
        values, weights = chunk.values, chunk.weights
        if not values.shape[0]:
            continue
        for i in range(get_simd_table().find(&values[0], values.shape[0], 1, low, &indices[0])):
            index = indices[i]
            is_above = values[index] > high
            selected[0, count], selected[1, count] = values[index], weights[index]
            count += not is_above
            weight_above += weights[index] * indicator[is_above]
    return selected.base[0, :count].copy(), selected.base[1, :count].copy(), weight_above


cdef inline int64_t get_bin_index(double loss) noexcept nogil:
    cdef int64_t word
    memcpy(&word, &loss, 8)
    return max(word, 0) >> IGNORED_BITS


def select_years_near(
    const double[:, :, ::1] totals, int column, const double[:, ::1] weights, double min_weight,
    double max_weight,
):
    """Return the losses and weights of the selected years, and the total weight of larger years.
    The selection includes every year whose exceedance weight is between `min_weight` and
    `max_weight`."""
    cdef const double* losses = &totals[0, 0, column]
    cdef const double* weight = &weights[0, 0]
    cdef Py_ssize_t count = weights.shape[0] * weights.shape[1], stride = totals.shape[2]
    cdef Py_ssize_t year, size = 0
    cdef double[::1] masses = np.zeros(BIN_COUNT)
    cdef double[:, ::1] selected = np.empty((2, count))
    cdef int64_t index, high = 0, low, lowest = BIN_COUNT
    cdef double weight_above = 0, cumulative
    with nogil:
        for year in range(count):
            index = get_bin_index(losses[stride * year])
            masses[index] += weight[year]
            high, lowest = max(high, index), min(lowest, index)
        while high > lowest and weight_above + masses[high] < min_weight:
            weight_above += masses[high]
            high -= 1
        low, cumulative = high, weight_above + masses[high]
        while low > lowest and cumulative < max_weight:
            low -= 1
            cumulative += masses[low]
        for year in range(count):
            selected[0, size], selected[1, size] = max(losses[stride * year], 0.0), weight[year]
            index = get_bin_index(losses[stride * year])
            size += (low <= index) & (index <= high)
    return *selected.base[:, :size], weight_above


def compute_layer_means(
    const double[:, :, ::1] totals, int column, const double[:, ::1] weights, double low,
    double high,
):
    """Return each batch's weighted mean of the annual loss in the layer from `low` to `high`."""
    cdef double[::1] means = np.empty(weights.shape[0])
    cdef Py_ssize_t batch, year, years = weights.shape[1]
    cdef double total
    with nogil:
        for batch in range(weights.shape[0]):
            total = 0
            for year in range(years):
                total += weights[batch, year] * (
                    min(max(totals[batch, year, column], low), high) - low
                )
            means[batch] = total / years
    return means.base


@cython.final
cdef class Binner:
    """A histogram of x - origin for x > 0, with 2**bits bins per octave.

    A bin's key is the leading bits of x - origin; the other bits give an offset d in [0, 1) within
    the bin. A bin holds the sums of w, w d and w d**2 for weights w, and also of w**2 if
    `weighted`. An octave's bins are allocated on first use.
    """

    cdef double* octaves[OCTAVES]
    cdef Py_ssize_t start, stop  # range of the allocated octaves
    cdef int bits, width
    cdef double origin

    def __cinit__(self, int bits, double origin, bint weighted):
        self.bits, self.origin, self.width = bits, origin, 3 + weighted
        self.start, self.stop = OCTAVES, 0

    def __dealloc__(self):
        for octave in range(self.start, self.stop):
            free(self.octaves[octave])

    cdef inline double* get_bin(self, uint64_t key) except NULL nogil:
        cdef uint64_t octave = key >> self.bits
        if self.octaves[octave] == NULL:
            self.octaves[octave] = <double*>calloc(self.width << self.bits, sizeof(double))
            if self.octaves[octave] == NULL:
                with gil:
                    raise MemoryError
            self.start = min(self.start, <Py_ssize_t>octave)
            self.stop = max(self.stop, <Py_ssize_t>octave + 1)
        return self.octaves[octave] + self.width * (key - (octave << self.bits))

    cdef inline void prefetch_bin(self, double x) noexcept nogil:
        """Prefetch the bin of `x`, since the allocated bins exceed the L1 and L2 caches."""
        cdef uint64_t word
        x -= self.origin
        memcpy(&word, &x, 8)
        cdef const double* bins = self.octaves[word >> 52]
        if bins != NULL:
            prefetch(bins + self.width * (word << 12 >> (64 - self.bits)))

    def add(self, const double[::1] values, const double[::1] weights=None):
        cdef Py_ssize_t i
        cdef uint64_t word
        cdef double d, w = 1
        cdef double* sums
        cdef bint weighted = weights is not None, squared = self.width > 3
        with nogil:
            for i in range(values.shape[0]):
                if i + PREFETCH_DISTANCE < values.shape[0]:
                    self.prefetch_bin(values[i + PREFETCH_DISTANCE])
                if not values[i] > 0:
                    continue
                if weighted:
                    w = weights[i]
                d = values[i] - self.origin
                memcpy(&word, &d, 8)
                sums = self.get_bin(word >> (52 - self.bits))
                d = <int64_t>(word << (12 + self.bits) >> 11) * 2.0 ** -53
                sums[0] += w
                sums[1] += w * d
                sums[2] += w * d * d
                if squared:
                    sums[3] += w * w

    def merge(self, const uint64_t[::1] keys, const double[:, ::1] sums):
        """Add the result of another histogram's `export`."""
        cdef Py_ssize_t i, j
        cdef double* bin_sums
        with nogil:
            for i in range(keys.shape[0]):
                bin_sums = self.get_bin(keys[i])
                for j in range(self.width):
                    bin_sums[j] += sums[i, j]

    def export(self):
        """Return the keys of the nonempty bins, and their sums."""
        cdef Py_ssize_t octave, i, count = 0, width = self.width
        for octave in range(self.start, self.stop):
            count += (self.octaves[octave] != NULL) << self.bits
        cdef uint64_t[::1] keys = np.empty(count, np.uint64)
        cdef double[:, ::1] sums = np.empty((count, self.width))
        count = 0
        with nogil:
            for octave in range(self.start, self.stop):
                for i in range((self.octaves[octave] != NULL) << self.bits):
                    if self.octaves[octave][width * i] > 0:
                        keys[count] = (octave << self.bits) + i
                        memcpy(&sums[count, 0], self.octaves[octave] + width * i, width * 8)
                        count += 1
        return keys.base[:count].copy(), sums.base[:count].copy()
