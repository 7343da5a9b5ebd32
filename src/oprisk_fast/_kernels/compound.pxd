from libc.stdint cimport uint32_t, uint64_t

from oprisk_fast._kernels.count_sampler cimport Frequency
from oprisk_fast._kernels.interrupt cimport Interrupt
from oprisk_fast._kernels.large_losses cimport LossBuffer
from oprisk_fast._kernels.loss_sampler cimport Severity
from oprisk_fast._kernels.policy cimport Policy
from oprisk_fast._kernels.small_sums cimport SmallSums
from oprisk_fast._kernels.streams cimport Key
from oprisk_fast._kernels.tilt cimport Tilt


cdef enum:
    MAX_SHARED_LAYERS = 100  # layers of one cell

ctypedef struct Cell:
    const Frequency* frequency
    const Severity* severity
    bint joint  # frequency and severity take their parameters from the same posterior draw
    const Policy* policies
    Py_ssize_t policy_count
    # With a split, the frequency and the severity are those of the large losses alone.
    SmallSums small
    # The last `shared_count` policies are shared with other cells, and their claims are exported
    # unsettled. The net loss includes those claims, except for a layer whose `share` is 1.
    Py_ssize_t shared_count

ctypedef struct Block:
    Key key
    uint32_t cell
    uint64_t number
    Py_ssize_t years
    # The block uses slice `batch` of `batches` equal slices of the posterior draws.
    Py_ssize_t batch
    Py_ssize_t batches
    # The tilt and an output buffer of `years` weights; NULL without tail sampling.
    const Tilt* tilt
    double* weights
    bint paired  # with a tilt: draw as in arrivals.pyx
    # Output buffers of `years` values: gross and, if there is a policy, net and paid.
    double* series[3]
    double* claims[MAX_SHARED_LAYERS]  # the same for each shared layer
    # If not NULL, loss-free years are omitted, and this receives a set bit for each other year. The
    # capacity of each series must then be a multiple of 64.
    uint64_t* nonzero_mask
    Py_ssize_t output_count
    LossBuffer* large  # if not NULL, receives the single losses above its threshold


cdef int simulate_block(const Cell* cell, Block* block, const Interrupt* interrupt) noexcept nogil
