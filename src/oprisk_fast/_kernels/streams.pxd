from libc.math cimport exp, log, sqrt
from libc.stdint cimport uint32_t, uint64_t

from oprisk_fast._kernels.simd cimport Generator, Table


cdef enum:
    CACHE_SIZE = 64

ctypedef struct Key:
    uint64_t low
    uint64_t high

# Arrays are filled directly from `generator`; single draws come from the two caches.
ctypedef struct Stream:
    Generator generator
    const Table* simd
    int uniforms_left
    int normals_left
    double uniforms[CACHE_SIZE]
    double normals[CACHE_SIZE]


cdef class RandomStream:
    cdef Stream stream


cdef Key as_key(object pair) except *
cdef void init_stream(
    Stream* stream, Key key, uint32_t cell, uint64_t block, uint32_t purpose
) noexcept nogil


cdef inline double next_uniform(Stream* stream) noexcept nogil:
    if stream.uniforms_left == 0:
        stream.simd.uniform(&stream.generator, stream.uniforms, CACHE_SIZE)
        stream.uniforms_left = CACHE_SIZE
    stream.uniforms_left -= 1
    return stream.uniforms[stream.uniforms_left]


cdef inline double next_normal(Stream* stream) noexcept nogil:
    if stream.normals_left == 0:
        stream.simd.normal(&stream.generator, stream.normals, CACHE_SIZE)
        stream.normals_left = CACHE_SIZE
    stream.normals_left -= 1
    return stream.normals[stream.normals_left]


cdef inline double next_gamma(Stream* stream, double shape) noexcept nogil:
    """Marsaglia and Tsang's method, with scale 1."""
    cdef double boost = 1, d, c, z, v, u
    if shape < 1:
        boost = exp(log(next_uniform(stream)) / shape)
        shape += 1
    d = shape - 1.0 / 3
    c = 1 / sqrt(9 * d)
    while True:
        z = next_normal(stream)
        v = 1 + c * z
        if v <= 0:
            continue
        v = v * v * v
        u = next_uniform(stream)
        z *= z
        # Written so that a NaN shape ends the loop.
        if u < 1 - 0.0331 * z * z or not log(u) >= 0.5 * z + d * (1 - v + log(v)):
            return boost * d * v
