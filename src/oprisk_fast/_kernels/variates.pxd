from libc.stdint cimport int64_t

from oprisk_fast._kernels.streams cimport Stream


cdef enum:
    POISSON_BATCH = 256

cdef int64_t next_poisson(Stream* stream, double rate) noexcept nogil
cdef void add_poissons(Stream* stream, const double* rates, int64_t* out, int n) noexcept nogil
cdef int64_t next_binomial(Stream* stream, double trials, double p) noexcept nogil
