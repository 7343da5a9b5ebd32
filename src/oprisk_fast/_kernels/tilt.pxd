from libc.stdint cimport int32_t, uint64_t

from oprisk_fast._kernels.streams cimport Stream


cdef enum:
    OCTAVES = 64

# A box of ranked_draws.pyx: the start and width of each side, its sampling probability, and the
# importance weight of its years.
ctypedef struct Box:
    double probability
    double probability_width
    double rank
    double rank_width
    double mass
    double weight

# The importance distribution of a year's two uniforms: that of its maximum loss, and that of its
# small-loss sum. One of the two has `density`, and the other stays uniform.
ctypedef struct Tilt:
    double density[OCTAVES]  # from 2**-(i + 1) to 2**-i; the last octave reaches down to 0
    double share  # fraction of the years in which the maximum loss has this density
    # With a posterior, `boxes` replace the above, and the second uniform indexes `order`.
    const Box* boxes
    Py_ssize_t box_count
    const int32_t* order

# A block's position in its strata.
ctypedef struct Strata:
    const Tilt* tilt
    Py_ssize_t years
    Py_ssize_t done
    uint64_t phase


cdef void init_strata(
    Strata* strata, const Tilt* tilt, Py_ssize_t years, Stream* stream
) noexcept nogil
cdef void fill_tilted(
    Strata* strata, Stream* stream, Py_ssize_t n, double* waits, double* small, double* weights
) noexcept nogil
