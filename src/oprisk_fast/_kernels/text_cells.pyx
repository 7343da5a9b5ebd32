"""Look up, decode and factorize the text cells of a table.

Cell i is ``text[starts[i]:starts[i + 1]]``, in UTF-8. Cell 0 is empty, and stands for every
empty field. The text ends in eight bytes of padding, as it is read a word at a time.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

cdef enum:
    SIGNAL_INTERVAL = 1 << 18

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL


cdef inline int check_signals(Py_ssize_t step) except -1 nogil:
    if step % SIGNAL_INTERVAL == SIGNAL_INTERVAL - 1:
        with gil:
            PyErr_CheckSignals()
    return 0


def find_cells(const int32_t[::1] columns, const uint32_t[::1] row_starts, int32_t column):
    """The index of each row's cell in one column of a CSR grid, or 0."""
    cdef Py_ssize_t row, low, high, middle
    cdef uint32_t[::1] cells = np.zeros(row_starts.shape[0] - 1, np.uint32)
    with nogil:
        for row in range(cells.shape[0]):
            low = row_starts[row]
            high = min(row_starts[row + 1], low + column + 1) - 1
            while low < high and columns[high] > column:
                middle = (low + high) // 2
                if columns[middle] < column:
                    low = middle + 1
                else:
                    high = middle
            if columns[high] == column:
                cells[row] = high
    return cells.base


def decode_cells(const uint8_t[::1] text, const uint32_t[::1] starts, const uint32_t[::1] cells):
    cdef const char* base = <const char*>&text[0]
    cdef uint32_t cell
    cdef list texts = []
    for cell in cells:
        texts.append(
            PyUnicode_DecodeUTF8(base + starts[cell], starts[cell + 1] - starts[cell], "replace")
        )
    return texts


def parse_digits(const uint8_t[::1] text, const uint32_t[::1] starts, const uint32_t[::1] cells):
    """The integer that each cell's digits form, ignoring other characters."""
    cdef Py_ssize_t i, offset
    cdef uint64_t integer
    cdef double[::1] numbers = np.empty(cells.shape[0])
    with nogil:
        for i in range(cells.shape[0]):
            integer = 0
            for offset in range(starts[cells[i]], starts[cells[i] + 1]):
                if b"0" <= text[offset] <= b"9":
                    integer = 10 * integer + (text[offset] - 48)
            numbers[i] = integer
    return numbers.base


cdef inline uint64_t load_word(const uint8_t* data, Py_ssize_t size, bint by_shape) noexcept nogil:
    """Up to eight bytes as a number. With `by_shape`, each digit is made a zero."""
    cdef const char* masks = b"\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0\0"
    cdef uint64_t value, mask, each = 0x0101010101010101ULL
    memcpy(&value, data, 8)
    memcpy(&mask, masks + 8 - min(size, 8), 8)
    value &= mask
    if by_shape:
        # A digit differs from "0" by less than 10, so adding 118 leaves its top bit clear.
        mask = value ^ (48 * each)
        mask = (~(((mask & (127 * each)) + 118 * each) | mask) >> 7) & each
        value &= ~(15 * mask)
    return value


cdef inline bint are_equal(
    const uint8_t* one, const uint8_t* other, Py_ssize_t size, bint by_shape
) noexcept nogil:
    cdef Py_ssize_t offset, rest
    for offset in range(0, size, 8):
        rest = size - offset
        if load_word(one + offset, rest, by_shape) != load_word(other + offset, rest, by_shape):
            return False
    return True


def factorize(
    const uint8_t[::1] text,
    const uint32_t[::1] starts,
    const uint32_t[::1] cells,
    const uint32_t[::1] sizes,
    bint by_shape,
):
    """A code for each cell, equal where the first `sizes` bytes are equal, and the first row with
    each code. With `by_shape`, all digits count as equal.
    """
    cdef Py_ssize_t n = cells.shape[0], code_count = 0, i, offset, other, size
    cdef int bits = (<object>(2 * n + 1)).bit_length()
    cdef int32_t[::1] buckets = np.zeros(1 << <object>bits, np.int32)
    cdef int32_t[::1] codes = np.empty(n, np.int32), first_rows = np.empty(n, np.int32)
    cdef const uint8_t* cell
    cdef const uint8_t* earlier
    cdef uint64_t hashed
    with nogil:
        for i in range(n):
            check_signals(i)
            cell, size = &text[starts[cells[i]]], sizes[i]
            hashed = size
            for offset in range(0, size, 8):
                hashed = (hashed ^ load_word(cell + offset, size - offset, by_shape)) * GOLDEN
                hashed ^= hashed >> 32
            offset = (hashed * GOLDEN) >> (64 - bits)
            while buckets[offset]:
                other = buckets[offset] - 1
                earlier = &text[starts[cells[other]]]
                if sizes[other] == size and are_equal(cell, earlier, size, by_shape):
                    codes[i] = codes[other]
                    break
                offset = (offset + 1) & (buckets.shape[0] - 1)
            else:
                buckets[offset], codes[i], first_rows[code_count] = i + 1, code_count, i
                code_count += 1
    return codes.base, first_rows.base[:code_count].copy()
