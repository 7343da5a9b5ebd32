from libc.stdint cimport int32_t

from oprisk_fast._kernels.families cimport Family
from oprisk_fast._kernels.simd cimport Runs
from oprisk_fast._kernels.streams cimport Stream


cdef enum:
    BUFFER = 512  # losses per call: with the scratch space, this fits the L1 cache
    PADDED_BUFFER = 576  # BUFFER, plus the padding that a primitive may access

# A severity's numbers: the window of survival probabilities, then up to four coefficients.
cdef enum:
    START
    MASS
    FIRST_COEFFICIENT
    COLUMNS = 6

cdef enum Kind:
    UNKNOWN
    CLOSED_FORM  # one of families.pyx
    EMPIRICAL
    TABLE
    SPLIT
    PYTHON

ctypedef double (*InverseGamma)(double shape, double s, int unused) noexcept nogil

# See distributions/sampler_spec.py.
ctypedef struct Severity:
    Kind kind
    const Family* family
    Py_ssize_t rows  # 1, or one per posterior draw; the maximum over this tree
    int depth  # of the splits below
    double* numbers  # COLUMNS columns, each `local_rows` long
    Py_ssize_t local_rows
    bint varies[COLUMNS]
    bint windowed
    bint floored  # the formula reaches below zero
    bint slow  # a loss, here or within a split, may take a microsecond
    double low
    double high
    double cap
    double* data
    Py_ssize_t size
    const Severity* children[2]
    InverseGamma inverse_gamma
    void* inverse  # the Python function of that kind

# Scratch space. Drawing from a severity takes `depth + 1` of these in a row.
ctypedef struct Scratch:
    double columns[COLUMNS][PADDED_BUFFER]
    double temporary[PADDED_BUFFER]
    int32_t indices[PADDED_BUFFER]
    int32_t rows[PADDED_BUFFER]
    int32_t ones[PADDED_BUFFER]


cdef int init_severity(
    Severity* severity, const char* code, size_t count, const double* numbers, Py_ssize_t rows
) noexcept nogil
cdef int attach_data(Severity* severity, const double* data, Py_ssize_t size) noexcept nogil
cdef void free_severity(Severity* severity) noexcept nogil
cdef void fill_losses(
    const Severity* severity, Stream* stream, double* x, Py_ssize_t n, Runs rows, Scratch* scratch
) noexcept nogil
cdef int sample_losses(
    const Severity* severity, Stream* stream, double* out, Py_ssize_t n
) noexcept nogil


cdef class LossSampler:
    cdef Severity severity
    cdef object recipe
    cdef tuple children
