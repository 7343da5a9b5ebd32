"""Random streams: eight SFC64 generators, keyed by (root key, cell, block, purpose)."""

import numpy as np

from oprisk_fast._errors import InputError

from oprisk_fast._kernels.simd cimport GROUP, LANES, get_simd_table

# SFC64's author discards twelve outputs after seeding.
cdef enum:
    WARM_UP = 12


cdef inline uint64_t mix_bits(uint64_t x) noexcept nogil:
    """The output function of SplitMix64. It is one to one."""
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL
    return x ^ (x >> 31)


cdef void init_stream(
    Stream* stream, Key key, uint32_t cell, uint64_t block, uint32_t purpose
) noexcept nogil:
    """Streams with one key and different labels start from different states, and SFC64's counter
    then keeps them apart for 2**64 draws. `purpose` is below 2**29."""
    cdef uint64_t golden = 0x9e3779b97f4a7c15ULL, label
    cdef uint64_t discarded[WARM_UP * LANES]
    cdef Generator* generator = &stream.generator
    cdef int lane
    for lane in range(LANES):
        label = <uint64_t>cell << 32 | <uint64_t>purpose << 3 | <uint64_t>lane
        generator.a[lane] = mix_bits(key.low + golden * (label + 1))
        generator.b[lane] = mix_bits(key.high + golden * (block + 1) + generator.a[lane])
        generator.c[lane] = mix_bits(generator.b[lane] + golden)
    generator.counter = 1
    stream.simd = get_simd_table()
    stream.uniforms_left = stream.normals_left = 0
    stream.simd.bits(generator, discarded, WARM_UP * LANES)


cdef Key as_key(object pair) except *:
    cdef Key key
    key.low, key.high = pair
    return key


def derive_root_key(rng):
    """Two 64-bit words from anything that `numpy.random.default_rng` takes."""
    try:
        source = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"the seed must be a non-negative integer or a NumPy generator, not {rng!r}"
        ) from None
    low, high = source.integers(2**64, size=2, dtype=np.uint64).tolist()
    return low, high


cdef class RandomStream:
    """One stream, for the array work that Python does. Not to be shared between threads."""

    def __init__(self, key, uint32_t cell=0, uint64_t block=0, uint32_t purpose=0):
        init_stream(&self.stream, as_key(key), cell, block, purpose)

    def get_state(self):
        """One row (a, b, c, counter) for each of the eight generators."""
        cdef Generator* g = &self.stream.generator
        return np.array([(g.a[i], g.b[i], g.c[i], g.counter) for i in range(LANES)], np.uint64)

    def bits(self, Py_ssize_t size):
        cdef uint64_t[::1] out = np.empty(size + GROUP, np.uint64)
        with nogil:
            self.stream.simd.bits(&self.stream.generator, &out[0], size)
        return out.base[:size]

    def uniform(self, Py_ssize_t size):
        cdef double[::1] out = np.empty(size + GROUP)
        with nogil:
            self.stream.simd.uniform(&self.stream.generator, &out[0], size)
        return out.base[:size]

    def discard(self, Py_ssize_t size):
        """Draw uniforms into a small buffer and return the last, to time the generator alone."""
        cdef double buffer[512 + 8]
        cdef double* out = buffer + (8 - <size_t>&buffer[0] // 8 % 8)
        cdef Py_ssize_t _buffer
        with nogil:
            for _buffer in range(1 + size // 512):
                self.stream.simd.uniform(&self.stream.generator, out, 512)
        return out[511]

    def normal(self, Py_ssize_t size):
        cdef double[::1] out = np.empty(size + GROUP)
        with nogil:
            self.stream.simd.normal(&self.stream.generator, &out[0], size)
        return out.base[:size]

    def gamma(self, double shape, Py_ssize_t size):
        cdef double[::1] out = np.empty(size)
        cdef Py_ssize_t i
        with nogil:
            for i in range(size):
                out[i] = next_gamma(&self.stream, shape)
        return out.base
