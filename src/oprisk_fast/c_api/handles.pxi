# The header common to all handles, and the handles of random streams.

from cpython.ref cimport Py_INCREF, Py_XDECREF, PyObject
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, strcmp

from oprisk_fast._kernels.simd cimport GROUP, Generator
from oprisk_fast._kernels.streams cimport Key, Stream, init_stream


cdef extern from "Python.h" nogil:
    bint Py_IsInitialized()

ctypedef struct HandleHeader:
    const char* kind  # ctypes and Numba pass untyped addresses, which are easily swapped
    PyObject* owner  # the Python objects whose memory the handle points into, if any


cdef void* new_handle(const char* kind, size_t size) noexcept nogil:
    cdef HandleHeader* header = <HandleHeader*>calloc(1, size)
    if header != NULL:
        header.kind = kind
    return header


cdef int check_handle(const char* kind, const void* handle) noexcept nogil:
    if handle == NULL:
        return report_null(kind)
    cdef const char* actual_kind = (<const HandleHeader*>handle).kind
    if actual_kind != kind and strcmp(actual_kind, kind) != 0:
        return fail(BAD_ARGUMENT, "`%s` is the handle of a %s", kind, actual_kind)
    return OK


cdef void* new_owning_handle(const char* kind, size_t size, object owner) except NULL:
    cdef HandleHeader* header = <HandleHeader*>new_handle(kind, size)
    if header == NULL:
        raise MemoryError
    Py_INCREF(owner)
    header.owner = <PyObject*>owner
    return header


cdef void release_owner(HandleHeader* header) noexcept with gil:
    Py_XDECREF(header.owner)


cdef void free_handle(void* handle) noexcept nogil:
    # A host's static destructors run after Python has ended.
    if handle != NULL and (<HandleHeader*>handle).owner != NULL and Py_IsInitialized():
        release_owner(<HandleHeader*>handle)
    free(handle)


ctypedef struct StreamHandle:
    HandleHeader header
    Stream stream


cdef int stream_new(uint64_t seed, uint64_t number, StreamHandle** handle) noexcept nogil:
    if handle == NULL:
        return report_null("stream")
    handle[0] = <StreamHandle*>new_handle("stream", sizeof(StreamHandle))
    if handle[0] == NULL:
        return report_status(NO_MEMORY)
    init_stream(&handle[0].stream, Key(seed, 0), 0, number, 0)
    return OK


cdef Key next_key(StreamHandle* source) noexcept nogil:
    cdef uint64_t description[GROUP]
    source.stream.simd.bits(&source.stream.generator, description, GROUP)
    return Key(description[0], description[1])


cdef int fill_exactly(
    Stream* stream, void (*fill)(Generator*, double*, Py_ssize_t) noexcept nogil, double* out,
    size_t n,
) noexcept nogil:
    """Fill exactly `n` values: a primitive writes whole groups, and `out` has no padding."""
    cdef double last[GROUP]
    cdef size_t aligned_count = n - n % GROUP
    fill(&stream.generator, out, aligned_count)
    fill(&stream.generator, last, n - aligned_count)
    memcpy(out + aligned_count, last, (n - aligned_count) * sizeof(double))
    return OK


cdef int uniforms(StreamHandle* source, double* out, size_t n) noexcept nogil:
    if check_handle("stream", source) or check_array("out", out, n):
        return BAD_ARGUMENT
    return fill_exactly(&source.stream, source.stream.simd.uniform, out, n)


cdef int normals(StreamHandle* source, double* out, size_t n) noexcept nogil:
    if check_handle("stream", source) or check_array("out", out, n):
        return BAD_ARGUMENT
    return fill_exactly(&source.stream, source.stream.simd.normal, out, n)
