"""Aggregate cells under a copula, from rank tables of their years. See year_tables.py."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint16_t, uint64_t

from oprisk_fast._kernels.simd cimport (
    GROUP, StratumMap, as_scalar, as_vector, get_simd_table, pad_size
)
from oprisk_fast._kernels.streams cimport RandomStream


cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil

cdef enum:
    PREFETCH_DISTANCE = 24
    CACHE_BYTES = 1 << 19  # bytes of tables that the L2 cache keeps from one tile to the next
    MAX_BATCHES = 64
    TILE = 1024  # years; their sums stay in the L2 cache while the cells' tables pass

# The distribution of the idiosyncratic shocks that `aggregate_cells` draws.
NORMAL, LOG_EXPONENTIAL = range(2)


def fill_rank_table(
    const int64_t[::1] ascending, const double[::1] gross, const double[::1] net,
    const double[::1] weights, const double[::1] edges, const double[::1] offsets,
    double[:, :, :] rows, double[::1] weight_above=None,
):
    """For each batch and stratum, select one year from all batches and one from that batch.

    The years are equal batches, concatenated; `ascending` sorts them by gross loss. A stratum spans
    two `edges` of the survival probability, and is sampled at the fraction `offsets[batch]` of its
    width. Odd strata use 1 - offset, so that errors cancel. `rows` (batches, strata, 4) receives
    the pooled gross and net, then the batch's. `weight_above`, if not None, receives for each year
    the weight of larger years plus half of its weight.
    """
    cdef Py_ssize_t batches = rows.shape[0], n_strata = rows.shape[1], count = ascending.shape[0]
    cdef Py_ssize_t position, year = 0, batch, stratum, pooled_done = 0, rank = 0
    cdef double size = count // batches, pooled = 0, pooled_target, per_batch = 1 / size
    cdef const int64_t[::1] order = np.argsort(offsets)
    cdef double within[MAX_BATCHES]
    cdef double within_target[MAX_BATCHES]
    cdef Py_ssize_t within_done[MAX_BATCHES]
    cdef Py_ssize_t last[MAX_BATCHES]
    cdef bint has_above = weight_above is not None
    assert batches <= MAX_BATCHES
    with nogil:
        for batch in range(batches):
            within[batch] = within_done[batch] = last[batch] = 0
            within_target[batch] = size * get_level(&edges[0], 0, offsets[batch])
        pooled_target = count * get_level(&edges[0], 0, offsets[order[0]])
        for position in range(count - 1, -1, -1):
            if position >= PREFETCH_DISTANCE:
                prefetch(&weights[ascending[position - PREFETCH_DISTANCE]])
                prefetch(&gross[ascending[position - PREFETCH_DISTANCE]])
                prefetch(&net[ascending[position - PREFETCH_DISTANCE]])
            year = ascending[position]
            batch = <Py_ssize_t>((year + 0.5) * per_batch)
            within[batch] += weights[year]
            pooled += weights[year]
            last[batch] = year
            if has_above:
                weight_above[year] = pooled - weights[year] / 2
            while within[batch] > within_target[batch] and within_done[batch] < n_strata:
                stratum = within_done[batch]
                rows[batch, stratum, 2], rows[batch, stratum, 3] = gross[year], net[year]
                within_done[batch] += 1
                within_target[batch] = (
                    size * get_level(&edges[0], min(stratum + 1, n_strata - 1), offsets[batch])
                )
            # The smallest year also fills the strata beyond the total weight.
            while (pooled > pooled_target or position == 0) and pooled_done < n_strata:
                batch = order[batches - 1 - rank if pooled_done % 2 else rank]
                rows[batch, pooled_done, 0], rows[batch, pooled_done, 1] = gross[year], net[year]
                rank += 1
                if rank == batches:
                    rank, pooled_done = 0, pooled_done + 1
                batch = order[batches - 1 - rank if pooled_done % 2 else rank]
                pooled_target = (
                    count * get_level(&edges[0], min(pooled_done, n_strata - 1), offsets[batch])
                )
        for batch in range(batches):
            for stratum in range(within_done[batch], n_strata):
                year = last[batch]
                rows[batch, stratum, 2], rows[batch, stratum, 3] = gross[year], net[year]


cdef inline double get_level(const double* edges, Py_ssize_t stratum, double offset) noexcept nogil:
    cdef double fraction = 1 - offset if stratum % 2 else offset
    return edges[stratum] + fraction * (edges[stratum + 1] - edges[stratum])


def draw_conditioning_scores(
    const double[::1] uniforms, const double[::1] levels, const double[:, ::1] scores
):
    """Return `starts` and `fixed_scores` for `aggregate_cells`, by stratified sampling with one
    year per uniform.

    `levels` is the cumulative probability, from 0 to 1, of each cell's strata in turn. `scores` (3,
    strata) holds the coefficients of a quadratic for each stratum.
    """
    cdef Py_ssize_t count = uniforms.shape[0], width = scores.shape[1], last = levels.shape[0] - 2
    cdef Py_ssize_t year, index = 0, stratum = 0, cell = 0
    cdef int64_t[::1] starts = np.full((last + 1) // width + 1, count, np.int64)
    cdef double[::1] fixed_scores = np.empty(count)
    cdef double x, spacing = 1.0 / max(count, 1)
    with nogil:
        starts[0] = 0
        for year in range(count):
            x = min((year + uniforms[year]) * spacing, 1 - 1e-15)
            while index < last and levels[index + 1] <= x:
                index, stratum = index + 1, stratum + 1
                if stratum == width:
                    cell, stratum = cell + 1, 0
                    starts[cell] = year
            x = (x - levels[index]) / (levels[index + 1] - levels[index])
            fixed_scores[year] = (
                scores[0, stratum] + x * (scores[1, stratum] + x * scores[2, stratum])
            )
    return starts.base, fixed_scores.base


def interpolate_quantiles(
    const double[:, ::1] table, double max_log_odds, uint64_t phase, uint64_t step, Py_ssize_t size
):
    """Return the quantiles at the probabilities (`phase` + i `step`) / 2**64, modulo 1.

    `table` holds values and slopes at evenly spaced log odds from -`max_log_odds` to
    `max_log_odds`.
    """
    cdef double[::1] out = np.ones(size + GROUP)
    cdef double x, per_unit = table.shape[1] / (2 * max_log_odds)
    cdef Py_ssize_t i, knot
    with nogil:
        for i in range(size):
            x = <int64_t>((phase + i * step) >> 12) + 0.5
            out[i] = x / (2.0 ** 52 - x)
        get_simd_table().log(&out[0], &out[0], size, 1)
        for i in range(size):
            x = (out[i] + max_log_odds) * per_unit
            knot = <Py_ssize_t>x
            out[i] = table[0, knot] + (x - knot) * table[1, knot]
    return out.base[:size]


cdef inline void prefetch_range(const void* start, Py_ssize_t size) noexcept nogil:
    """Prefetch `size` bytes: the hardware does not prefetch a randomly accessed table."""
    cdef Py_ssize_t i
    for i in range(0, size, 64):
        prefetch(<const char*>start + i)


def aggregate_cells(
    RandomStream stream, shocks, const double[::1] shift, const double[::1] scale,
    const int64_t[::1] starts, const double[::1] fixed_scores, const uint16_t[::1] stratum_lookup,
    int bits, Py_ssize_t zero, const double[:, :, ::1] rows, const double[:, ::1] tilts,
):
    """Return each year's sums of the cells' `rows` and `tilts`, and the strata (cells, years).

    A cell's score is shift + scale * shock, except that cell c takes the scores `fixed_scores` in
    the years from starts[c] to starts[c + 1]. `shocks` is NORMAL, LOG_EXPONENTIAL or an array
    (cells, years). `stratum_lookup`, `bits` and `zero` form an `OpStratumMap`.
    """
    cdef Py_ssize_t years = shift.shape[0], cells = rows.shape[0], cell, start = 0, n, half, i
    cdef const double[:, ::1] shock_array = shocks if isinstance(shocks, np.ndarray) else None
    cdef bint draws_shocks = shock_array is None, normal = draws_shocks and shocks == NORMAL
    cdef bint needs_prefetch = 40 * cells * rows.shape[1] > CACHE_BYTES and rows.shape[1] < TILE
    cdef StratumMap stratum_map = StratumMap(
        &stratum_lookup[0], stratum_lookup.shape[0], zero, bits
    )
    cdef double[:, ::1] sums = np.zeros((years, 4))
    cdef double[::1] tilt = np.zeros(years)
    cdef uint16_t[:, ::1] strata = np.empty((cells, years), np.uint16)
    cdef double[:, ::1] buffer = np.zeros((3, TILE + GROUP))
    cdef double* scores = &buffer[0, 0]
    with nogil:
        while start < years:
            n = min(years - start, <Py_ssize_t>TILE)
            for i in range(n):
                buffer[1, i], buffer[2, i] = shift[start + i], scale[start + i]
            for cell in range(cells):
                if needs_prefetch:
                    prefetch_range(&rows[cell, 0, 0], 32 * rows.shape[1])
                    prefetch_range(&tilts[cell, 0], 8 * rows.shape[1])
                    prefetch_range(&strata[cell, start], 2 * n)
                if normal:
                    # Antithetic pairs, which cost half as much to draw.
                    half = pad_size((n + 1) // 2)
                    get_simd_table().normal(&stream.stream.generator, scores, half)
                    get_simd_table().affine(
                        scores, scores + half, half, as_scalar(0), as_scalar(-1)
                    )
                elif draws_shocks:
                    get_simd_table().exponential(&stream.stream.generator, scores, n)
                    get_simd_table().log(scores, scores, n, 1)
                else:
                    for i in range(n):
                        scores[i] = shock_array[cell, start + i]
                get_simd_table().affine(
                    scores, scores, n, as_vector(&buffer[1, 0]), as_vector(&buffer[2, 0])
                )
                for i in range(max(starts[cell], start), min(starts[cell + 1], start + n)):
                    scores[i - start] = fixed_scores[i]
                get_simd_table().add_rows(
                    scores, n, stratum_map, &rows[cell, 0, 0], &tilts[cell, 0], &sums[start, 0],
                    &tilt[start], &strata[cell, start],
                )
            start += n
    return sums.base, tilt.base, strata.base


def add_contributions(
    const double[:, :, ::1] rows, int column, const uint16_t[:, :] strata,
    const int32_t[::1] bins, const double[::1] weights, double[:, ::1] shares,
):
    """Add each year's weighted loss to shares[1 + cell, bin], and its weight to shares[0, bin]."""
    cdef Py_ssize_t cell, year, years = bins.shape[0]
    cdef const double* losses
    cdef double* cell_shares
    with nogil:
        for year in range(years):
            shares[0, bins[year]] += weights[year]
        for cell in range(rows.shape[0]):
            losses, cell_shares = &rows[cell, 0, column], &shares[1 + cell, 0]
            for year in range(years):
                cell_shares[bins[year]] += weights[year] * losses[4 * <size_t>strata[cell, year]]
