"""The stratified draws of tail sampling, and their weights. See importance_sampling.py."""

from libc.math cimport ldexp
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from oprisk_fast._kernels.simd cimport get_simd_table, pad_size
from oprisk_fast._kernels.streams cimport next_uniform

TILT_OCTAVES = OCTAVES

cdef enum:
    CHUNK = 256  # years; a multiple of what `pad_size` rounds up to

# 2**64 / golden ratio: the increment of a low-discrepancy Weyl sequence.
cdef uint64_t GOLDEN_STEP = 0x9e3779b97f4a7c15ULL
cdef double ALMOST_ONE = 1 - 2.0 ** -53


cdef void init_strata(
    Strata* strata, const Tilt* tilt, Py_ssize_t years, Stream* stream
) noexcept nogil:
    strata.tilt, strata.years, strata.done = tilt, years, 0
    strata.phase = <uint64_t>(next_uniform(stream) * 2.0 ** 52) << 12


cdef inline double get_density(const Tilt* tilt, double probability) noexcept nogil:
    cdef int64_t word
    memcpy(&word, &probability, 8)
    return tilt.density[min(1022 - (word >> 52), <int64_t>OCTAVES - 1)]


cdef void invert_tilt(const Tilt* tilt, double* u, Py_ssize_t n) noexcept nogil:
    """Replace the ascending levels `u` by the tilted density's quantiles."""
    cdef int octave = OCTAVES - 1
    cdef double low = 0, high = ldexp(1, -octave), start = 0, slope = 1 / tilt.density[octave]
    cdef double end = high * tilt.density[octave]
    cdef Py_ssize_t i
    for i in range(n):
        while u[i] > end and octave > 0:
            octave -= 1
            low, high, start, slope = high, 2 * high, end, 1 / tilt.density[octave]
            end += low * tilt.density[octave]
        u[i] = min(low + (u[i] - start) * slope, high * ALMOST_ONE)


cdef inline double next_weyl(Strata* strata) noexcept nogil:
    strata.phase += GOLDEN_STEP
    return (<int64_t>(strata.phase >> 12) + 0.5) * 2.0 ** -52


cdef void sample_boxes(
    Strata* strata, Py_ssize_t n, double* u, double* ranks, double* weights
) noexcept nogil:
    """Replace the ascending levels `u` by the exceedance probabilities of the maximum losses."""
    cdef const Box* box = strata.tilt.boxes
    cdef const Box* last = box + strata.tilt.box_count - 1
    cdef double start = 0, fraction
    cdef Py_ssize_t i
    for i in range(n):
        while u[i] > start + box.mass and box < last:
            start += box.mass
            box += 1
        fraction = min((u[i] - start) / box.mass, 1.0)
        u[i] = min(max(box.probability + box.probability_width * fraction, 1e-300), ALMOST_ONE)
        ranks[i] = min(box.rank + box.rank_width * next_weyl(strata), ALMOST_ONE)
        weights[i] = box.weight


cdef void sample_mixture(
    Strata* strata, Py_ssize_t n, double* u, double* small, double* weights
) noexcept nogil:
    """Like `sample_boxes`; levels below `share` tilt the maximum, the others the small-loss sum."""
    cdef const Tilt* tilt = strata.tilt
    cdef double share = tilt.share, other
    cdef Py_ssize_t i, first = 0
    for i in range(n):
        first += u[i] < share
    for i in range(first):
        u[i] *= 1 / share
    for i in range(first, n):
        u[i] = max(u[i] - share, 1e-300) * (1 / (1 - share))
    invert_tilt(tilt, u, first)
    invert_tilt(tilt, u + first, n - first)
    for i in range(n):
        other = next_weyl(strata)
        small[i], u[i] = (other, u[i]) if i < first else (u[i], other)
        weights[i] = share * get_density(tilt, u[i]) + (1 - share) * get_density(tilt, small[i])
    for i in range(n):
        weights[i] = 1 / weights[i]


cdef void fill_tilted(
    Strata* strata, Stream* stream, Py_ssize_t n, double* waits, double* small, double* weights
) noexcept nogil:
    """For the next `n` years, fill the maximum loss's wait, the second uniform, and the weight."""
    cdef double step = 1.0 / strata.years, p
    cdef double logs[CHUNK]
    cdef Py_ssize_t i, start = 0, size
    get_simd_table().uniform(&stream.generator, waits, n)
    for i in range(n):
        waits[i] = min((strata.done + i + waits[i]) * step, ALMOST_ONE)
    (sample_boxes if strata.tilt.boxes else sample_mixture)(strata, n, waits, small, weights)
    strata.done += n
    for i in range(n, pad_size(n)):
        small[i] = 0.5

    # The wait is -ln(1 - p). For a small p the series keeps the digits that 1 - p loses.
    while start < n:
        size = min(n - start, <Py_ssize_t>CHUNK)
        for i in range(pad_size(size)):
            logs[i] = 1 - waits[start + i] if i < size else 0.5
        get_simd_table().log(logs, logs, size, -1)
        for i in range(size):
            p = waits[start + i]
            waits[start + i] = logs[i] if p > 1e-4 else p * (1 + p * (0.5 + p * (1.0 / 3)))
        start += size
