from oprisk_fast._kernels.compound cimport Block, Cell
from oprisk_fast._kernels.large_losses cimport LargeLosses


cdef class CompiledCell:
    cdef Cell cell
    cdef const double[:, ::1] policies
    cdef const double[:, ::1] tables
    cdef const double[::1] companions
    cdef tuple arguments
    cdef double rate
    cdef object ranked
    cdef Block build_block(self, key, cell, span, LargeLosses large) except *
    cdef list allocate_series(self, Block* block, Py_ssize_t years)
    cdef int run_blocks(self, Block* block, Py_ssize_t blocks, poll) except -1
