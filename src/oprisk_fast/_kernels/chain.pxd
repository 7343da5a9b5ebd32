from libc.stdint cimport int64_t, uint64_t

from oprisk_fast._kernels.density cimport Target
from oprisk_fast._kernels.interrupt cimport Interrupt
from oprisk_fast._kernels.streams cimport Key

# Inputs and outputs of one chain. Each pointer except `out` has one value per parameter.
ctypedef struct Run:
    Key key
    # Chains with one key and different labels are independent.
    uint64_t label
    int64_t warmup
    int64_t draws
    # The start. Receives the last draw or, after NOT_A_NUMBER, the invalid point.
    double* x
    # The random walk's standard deviations, in the free coordinates. Receives the tuned ones.
    double* steps
    # Receives `draws` rows of parameters.
    double* out
    # Receives the acceptance rate after the warm-up. May be NULL.
    double* acceptance


cdef int sample_target(
    const Target* target, Run* run, bint tune, const Interrupt* interrupt
) noexcept nogil
