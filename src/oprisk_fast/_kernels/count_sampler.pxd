from libc.stdint cimport int32_t, int64_t, uint64_t

from oprisk_fast._kernels.count_table cimport CountTable
from oprisk_fast._kernels.streams cimport Stream


cdef enum FrequencyKind:
    POISSON
    NEGATIVE_BINOMIAL
    BINOMIAL
    TABULATED

ctypedef struct AliasEntry:
    uint64_t threshold
    int64_t alias

ctypedef struct Frequency:
    int kind
    Py_ssize_t rows  # 1, or one for each posterior draw
    double* parameters  # two to a row
    AliasEntry* table  # NULL unless there is one row, and its counts fit a table
    int table_bits
    int64_t table_start
    CountTable pmf  # of the kind TABULATED, which has one row. Set it before `init_frequency`.

# Tail sampling: the condition on each year's maximum loss. P(no loss has a survival probability
# below t) = pgf(1 - t). `survivals` receives the t at which that equals exp(-wait). The count is
# drawn conditional on no loss below t and one loss at t.
ctypedef struct Waits:
    const double* waits
    double* survivals


cdef int init_frequency(
    Frequency* frequency, int kind, const double* parameters, Py_ssize_t rows
) noexcept nogil
cdef void free_frequency(Frequency* frequency) noexcept nogil
cdef int64_t next_count(const Frequency* frequency, Stream* stream, Py_ssize_t row) noexcept nogil
cdef void fill_counts(
    const Frequency* frequency, Stream* stream, int64_t* out, Py_ssize_t n
) noexcept nogil
cdef void fill_counts_by_row(
    const Frequency* frequency, Stream* stream, const int32_t* rows, int64_t* out, Py_ssize_t n,
    const Waits* waits,
) noexcept nogil


cdef class CountSampler:
    cdef Frequency frequency
    cdef object recipe
    cdef const double[:, ::1] entries
