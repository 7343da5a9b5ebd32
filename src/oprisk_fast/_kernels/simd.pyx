"""Select the table of SIMD primitives, once, at import."""

import os

import numpy as np


cdef extern from "vector/table.h" nogil:
    const Table* op_table(int index)

cdef const Table* active_table = NULL


cdef const Table* get_simd_table() noexcept nogil:
    return active_table


def list_instruction_sets():
    """The instruction sets that this processor can run, slowest first."""
    names = []
    while op_table(len(names)) != NULL:
        names.append(op_table(len(names)).name.decode())
    return tuple(names)


def get_instruction_set():
    """The instruction set in use."""
    return active_table.name.decode()


def set_instruction_set(name):
    """Switch the whole process to another instruction set. For tests and benchmarks."""
    global active_table
    names = list_instruction_sets()
    if name not in names:
        raise ImportError(f"OPRISK_SIMD is {name!r}, but this processor offers {', '.join(names)}")
    active_table = op_table(names.index(name))


def apply_primitive(str function, values):
    """One of exp, expm1, log and normal_isf on an array, so that tests can measure its error."""
    cdef Py_ssize_t n = len(values)
    out = np.full(n + GROUP, 0.5)
    out[:n] = values
    cdef double[::1] x = out
    if function == "exp":
        active_table.exp(&x[0], &x[0], n, as_scalar(0), as_scalar(1))
    elif function == "expm1":
        active_table.expm1(&x[0], &x[0], n, as_scalar(0), as_scalar(1), as_scalar(1))
    elif function == "log":
        active_table.log(&x[0], &x[0], n, 1)
    elif function == "normal_isf":
        active_table.normal_isf(&x[0], &x[0], n)
    else:
        raise KeyError(function)
    return out[:n]


_requested = os.environ.get("OPRISK_SIMD", "").strip().lower()
set_instruction_set(_requested or list(list_instruction_sets()).pop())
