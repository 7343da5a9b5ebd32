from libc.stdint cimport int64_t


ctypedef struct CountEntry:
    double count
    double mass  # above 0
    double survival  # P(N > count)

# A count distribution, sorted by ascending count. It does not own `entries`.
ctypedef struct CountTable:
    const CountEntry* entries
    Py_ssize_t size


cdef int64_t invert_count(const CountTable* table, double survival) noexcept nogil
cdef int64_t draw_conditional_count(
    const CountTable* table, double wait, double uniform, double* survival
) noexcept nogil
