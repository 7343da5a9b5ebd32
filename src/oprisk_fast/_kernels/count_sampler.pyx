"""Samplers for the yearly count of losses."""

import numpy as np

from libc.math cimport expm1, floor
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from oprisk_fast._kernels.count_table cimport CountEntry, draw_conditional_count, invert_count
from oprisk_fast._kernels.interrupt cimport (
    BAD_ARGUMENT, NO_MEMORY, OK, InterruptHandler, is_interrupted
)
from oprisk_fast._kernels.streams cimport as_key, init_stream, next_gamma, next_uniform
from oprisk_fast._kernels.variates cimport POISSON_BATCH, add_poissons, next_binomial, next_poisson

cdef enum:
    MAX_TABLE_SIZE = 4096  # a larger alias table would not stay in the cache
    WORD_COUNT = 256

KINDS = {
    "poisson": POISSON,
    "negative-binomial": NEGATIVE_BINOMIAL,
    "binomial": BINOMIAL,
    "table": TABULATED,
}


cdef void fill_counts_by_row(
    const Frequency* frequency, Stream* stream, const int32_t* rows, int64_t* out, Py_ssize_t n,
    const Waits* waits,
) noexcept nogil:
    """Draw a count for each of the parameter `rows`, or `n` for row 0 if `rows` is NULL."""
    cdef double rates[POISSON_BATCH]
    cdef const double* pair
    cdef Py_ssize_t start = 0, size, i, year
    if frequency.kind == TABULATED:
        for year in range(n):
            if waits == NULL:
                out[year] = next_count(frequency, stream, 0)
            else:
                out[year] = draw_conditional_count(
                    &frequency.pmf, waits.waits[year], next_uniform(stream), &waits.survivals[year]
                )
        return
    while start < n:
        size = min(n - start, <Py_ssize_t>POISSON_BATCH)
        for i in range(size):
            year = start + i
            pair = frequency.parameters + (2 * rows[year] if rows else 0)
            if waits == NULL:
                out[year] = draw_partial_count(frequency.kind, stream, pair[0], pair[1], &rates[i])
            else:
                out[year] = draw_conditional_partial_count(
                    frequency.kind, stream, pair[0], pair[1], &rates[i], waits.waits[year],
                    &waits.survivals[year],
                )
        add_poissons(stream, rates, out + start, size)
        start += size


cdef inline int64_t draw_partial_count(
    int kind, Stream* stream, double first, double second, double* rate
) noexcept nogil:
    """Return a partial count, and set the `rate` of the Poisson variate that completes it."""
    if kind == BINOMIAL:
        rate[0] = 0
        return next_binomial(stream, first, second)
    rate[0] = first if kind == POISSON else next_gamma(stream, second) / second * first
    return 0


cdef inline int64_t draw_conditional_partial_count(
    int kind, Stream* stream, double first, double second, double* rate, double wait,
    double* survival,
) noexcept nogil:
    """Like `draw_partial_count`, conditional on `Waits`. The remainder is of the same family."""
    cdef double t, dispersion = 0
    if kind == POISSON:
        t = wait / first
    elif kind == NEGATIVE_BINOMIAL:
        dispersion = first / second
        t = expm1(wait / second) / dispersion
    else:
        t = -expm1(-wait / first) / second
    survival[0] = t
    if not t < 1 or first == 0:
        rate[0] = 0
        return 0
    if kind == POISSON:
        first -= wait
    elif kind == NEGATIVE_BINOMIAL:
        second += 1
        first = second * dispersion * (1 - t) / (1 + dispersion * t)
    else:
        first -= 1
        second *= (1 - t) / (1 - second * t)
    return 1 + draw_partial_count(kind, stream, first, second, rate)


cdef int64_t next_count(const Frequency* frequency, Stream* stream, Py_ssize_t row) noexcept nogil:
    cdef const double* pair = frequency.parameters + 2 * row
    cdef double rate
    if frequency.kind == TABULATED:
        return invert_count(&frequency.pmf, next_uniform(stream))
    cdef int64_t count = draw_partial_count(frequency.kind, stream, pair[0], pair[1], &rate)
    return count + next_poisson(stream, rate)


cdef void fill_counts(
    const Frequency* frequency, Stream* stream, int64_t* out, Py_ssize_t n
) noexcept nogil:
    """Draw `n` counts for parameter row 0."""
    cdef uint64_t words[WORD_COUNT]
    cdef const AliasEntry* table = frequency.table
    cdef int bits = frequency.table_bits
    cdef int64_t slot, alias, start = frequency.table_start
    cdef Py_ssize_t i, size
    if table == NULL:
        fill_counts_by_row(frequency, stream, NULL, out, n, NULL)
        return
    while n > 0:
        size = min(n, <Py_ssize_t>WORD_COUNT)
        stream.simd.bits(&stream.generator, words, size)
        for i in range(size):
            slot = words[i] >> (64 - bits)
            alias = table[slot].alias
            # Arithmetic, because a branch here would be mispredicted half of the time.
            out[i] = start + alias + (words[i] << bits < table[slot].threshold) * (slot - alias)
        if frequency.kind == TABULATED:
            for i in range(size):
                out[i] = <int64_t>frequency.pmf.entries[out[i]].count
        out += size
        n -= size


cdef Py_ssize_t tabulate_masses(Frequency* frequency, double* mass) noexcept nogil:
    """Fill `mass` with the unnormalized masses of all counts at least 1e-22 times as likely as the
    mode, by P(k) = (a + b/k) P(k - 1). Return their number, or 0 if above MAX_TABLE_SIZE."""
    cdef double first = frequency.parameters[0], second = frequency.parameters[1]
    cdef double a = 0, b = first, last = 1e300, relative_mass = 1
    if frequency.kind == NEGATIVE_BINOMIAL:
        a = first / (first + second)
        b = (second - 1) * a
    elif frequency.kind == BINOMIAL:
        a = -second / (1 - second)
        b = -(first + 1) * a
        last = first
    if not -1e15 < a < 1:
        return 0
    cdef int64_t mode = <int64_t>max(0.0, min(last, b / (1 - a))), k = mode
    cdef Py_ssize_t size = 0
    while k > 0 and relative_mass > 1e-22 and mode - k < MAX_TABLE_SIZE:
        relative_mass /= a + b / k
        k -= 1
    frequency.table_start = k
    while k <= mode or (relative_mass > 1e-22 and k <= last):
        if size == MAX_TABLE_SIZE:
            return 0
        mass[size] = relative_mass
        size += 1
        k += 1
        relative_mass *= a + b / k
    return size


cdef Py_ssize_t copy_masses(Frequency* frequency, double* mass) noexcept nogil:
    """Like `tabulate_masses`, for a TABULATED frequency. The alias table selects an entry index."""
    cdef Py_ssize_t i, size = frequency.pmf.size if frequency.pmf.size <= MAX_TABLE_SIZE else 0
    frequency.table_start = 0
    for i in range(size):
        mass[i] = frequency.pmf.entries[i].mass
    return size


cdef int build_alias_table(Frequency* frequency) noexcept nogil:
    """Build Walker's alias table by Vose's method: fill each small slot from a large one."""
    cdef double mass[MAX_TABLE_SIZE]
    cdef int order[MAX_TABLE_SIZE]  # small slots from the front, large slots from the back
    cdef bint is_tabulated = frequency.kind == TABULATED
    cdef Py_ssize_t size = (
        copy_masses(frequency, mass) if is_tabulated else tabulate_masses(frequency, mass)
    )
    cdef Py_ssize_t slots = 2, i, small_end = 0, large_start
    cdef int small, large
    cdef double total = 0
    if size == 0:
        return OK
    frequency.table_bits = 1
    while slots < size:
        slots *= 2
        frequency.table_bits += 1
    frequency.table = <AliasEntry*>malloc(slots * sizeof(AliasEntry))
    if frequency.table == NULL:
        return NO_MEMORY
    for i in range(size):
        total += mass[i]
    large_start = slots
    for i in range(slots):
        mass[i] = mass[i] * slots / total if i < size else 0
        frequency.table[i].threshold = 0
        frequency.table[i].alias = i
        if mass[i] < 1:
            order[small_end] = i
            small_end += 1
        else:
            large_start -= 1
            order[large_start] = i
    # A large slot that becomes small is processed next, as the two ranges of `order` meet.
    i = 0
    while i < large_start < slots:
        small, large = order[i], order[large_start]
        frequency.table[small].threshold = <uint64_t>(mass[small] * 18446744073709551616.0)
        frequency.table[small].alias = large
        mass[large] = (mass[large] - 1) + mass[small]
        large_start += mass[large] < 1
        i += 1
    return OK


cdef int init_frequency(
    Frequency* frequency, int kind, const double* parameters, Py_ssize_t rows
) noexcept nogil:
    """Copy `rows` pairs of parameters. Call `free_frequency` whatever this returns."""
    cdef Py_ssize_t row
    cdef double first, second
    frequency.kind = kind
    frequency.rows = rows
    frequency.table = NULL
    frequency.parameters = <double*>malloc(2 * rows * sizeof(double))
    if frequency.parameters == NULL:
        return NO_MEMORY
    memcpy(frequency.parameters, parameters, 2 * rows * sizeof(double))
    for row in range(rows):
        first, second = parameters[2 * row], parameters[2 * row + 1]
        if not 0 <= first <= 9e15:
            return BAD_ARGUMENT
        if kind == NEGATIVE_BINOMIAL and not 0 < second < 1e300:
            return BAD_ARGUMENT
        if kind == BINOMIAL and not (first == floor(first) and 0 <= second <= 1):
            return BAD_ARGUMENT
    return build_alias_table(frequency) if rows == 1 else OK


cdef void free_frequency(Frequency* frequency) noexcept nogil:
    free(frequency.parameters)
    free(frequency.table)


cdef class CountSampler:
    """A compiled sampler, built from a frequency's `SamplerSpec`."""

    def __cinit__(self, recipe):
        pairs = np.column_stack(np.broadcast_arrays(*(*recipe.parameters, 0.0)[:2]))
        cdef const double[:, ::1] rows = np.ascontiguousarray(pairs, dtype=float)
        self.recipe = recipe
        if recipe.data is not None:
            self.entries = recipe.data
            self.frequency.pmf.entries = <const CountEntry*>&self.entries[0, 0]
            self.frequency.pmf.size = self.entries.shape[0]
        InterruptHandler().check_status(
            init_frequency(&self.frequency, KINDS[recipe.kind], &rows[0, 0], len(rows))
        )

    def __dealloc__(self):
        free_frequency(&self.frequency)

    def __reduce__(self):
        return CountSampler, (self.recipe,)

    def sample(self, key, Py_ssize_t size):
        cdef int64_t[::1] out = np.empty(size, np.int64)
        cdef InterruptHandler handler = InterruptHandler()
        cdef Stream stream
        cdef Py_ssize_t offset = 0, chunk = 1 << 17
        init_stream(&stream, as_key(key), 0, 0, 0)
        with nogil:
            while offset < size and not is_interrupted(&handler.interrupt):
                fill_counts(&self.frequency, &stream, &out[offset], min(chunk, size - offset))
                offset += chunk
        handler.check_status(OK)
        return out.base
