from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from oprisk_fast._kernels.count_sampler cimport Frequency, Waits
from oprisk_fast._kernels.simd cimport Runs
from oprisk_fast._kernels.small_sums cimport SmallSums
from oprisk_fast._kernels.streams cimport Key, Stream


cdef enum:
    MAX_TILE_YEARS = 1024  # the tile size of compound.pyx
    GAP_COUNT = 32

ctypedef struct Arrivals:
    Key key
    uint32_t cell
    uint64_t block
    Py_ssize_t start  # index within the block of the tile's first year
    double rates[MAX_TILE_YEARS]  # Poisson rate of the non-maximal losses; 0 if not Poisson
    # State of the current year.
    Stream stream
    double time
    double gaps[GAP_COUNT]
    int gaps_left


cdef void count_arrivals(
    Arrivals* arrivals, const Frequency* frequency, const int32_t* rows, int64_t* counts,
    Py_ssize_t years, const Waits* waits,
) noexcept nogil
cdef void fill_arrival_times(
    Arrivals* arrivals, double* x, Runs runs, bint continued
) noexcept nogil
cdef void fill_paired_small_sums(
    Arrivals* arrivals, const SmallSums* sums, double* x, Py_ssize_t years, const int64_t* large
) noexcept nogil
