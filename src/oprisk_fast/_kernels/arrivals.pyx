"""Tail sampling with common random numbers: annual losses vary smoothly with the parameters.

In a shared stream, one extra loss would shift the random numbers of all later years, so each year
has separate streams. Its losses arrive in descending order, as a Poisson process in their survival
probability: a higher rate increases each slightly, and appends the smallest losses.
"""

from libc.math cimport exp, expm1

from oprisk_fast._kernels.count_sampler cimport NEGATIVE_BINOMIAL, POISSON, fill_counts_by_row
from oprisk_fast._kernels.simd cimport GROUP, get_simd_table
from oprisk_fast._kernels.small_sums cimport fill_small_sums
from oprisk_fast._kernels.streams cimport init_stream, next_gamma

# The purposes of a year's streams. They come after those of whole blocks.
cdef enum:
    FOR_COUNT
    FOR_GAPS
    FOR_COMPANIONS
    PURPOSE_COUNT
    FIRST_PURPOSE = 64


cdef inline void init_year_stream(Arrivals* arrivals, Py_ssize_t year, int purpose) noexcept nogil:
    purpose += FIRST_PURPOSE + PURPOSE_COUNT * (arrivals.start + year)
    init_stream(&arrivals.stream, arrivals.key, arrivals.cell, arrivals.block, purpose)
    arrivals.time = arrivals.gaps_left = 0


cdef inline double next_gap(Arrivals* arrivals) noexcept nogil:
    if arrivals.gaps_left == 0:
        get_simd_table().exponential(&arrivals.stream.generator, arrivals.gaps, GAP_COUNT)
        arrivals.gaps_left = GAP_COUNT
    arrivals.gaps_left -= 1
    return arrivals.gaps[arrivals.gaps_left]


cdef void count_arrivals(
    Arrivals* arrivals, const Frequency* frequency, const int32_t* rows, int64_t* counts,
    Py_ssize_t years, const Waits* waits,
) noexcept nogil:
    """Draw counts like `fill_counts_by_row`, from per-year streams."""
    cdef const double* pair
    cdef double largest, rate, dispersion, time
    cdef Py_ssize_t year
    cdef Waits year_waits
    for year in range(years):
        arrivals.rates[year] = 0
        if frequency.kind != POISSON and frequency.kind != NEGATIVE_BINOMIAL:
            year_waits = Waits(waits.waits + year, waits.survivals + year)
            init_year_stream(arrivals, year, FOR_COUNT)
            fill_counts_by_row(
                frequency, &arrivals.stream, rows + year if rows else NULL, counts + year, 1,
                &year_waits,
            )
            continue
        pair = frequency.parameters + (2 * rows[year] if rows else 0)
        dispersion = 0 if frequency.kind == POISSON else pair[0] / pair[1]
        largest = waits.waits[year]
        largest = expm1(largest / pair[1]) / dispersion if dispersion else largest / pair[0]
        waits.survivals[year], counts[year] = largest, largest < 1
        if not largest < 1:
            continue
        rate = pair[0]
        if dispersion:
            init_year_stream(arrivals, year, FOR_COUNT)
            rate = (
                next_gamma(&arrivals.stream, pair[1] + 1) * dispersion / (1 + dispersion * largest)
            )
        arrivals.rates[year] = rate = rate * (1 - largest)
        init_year_stream(arrivals, year, FOR_GAPS)
        time = next_gap(arrivals)
        while time < rate:
            counts[year] += 1
            time += next_gap(arrivals)


cdef void fill_arrival_times(
    Arrivals* arrivals, double* x, Runs runs, bint continued
) noexcept nogil:
    """Fill `x` with the arrival times of the counted losses, scaled to [0, 1); the maximum is at 0.
    `continued` is true if the first run's year began in the previous call."""
    cdef Py_ssize_t run, i, start = 0, end = 0
    cdef double rate, time
    for run in range(runs.count):
        start, end = end, end + runs.length[run]
        if run or not continued:
            x[start] = 0
            start += 1
            if start < end or run == runs.count - 1:
                init_year_stream(arrivals, runs.label[run], FOR_GAPS)
        rate, time = arrivals.rates[runs.label[run]], arrivals.time
        for i in range(start, end):
            if rate:
                time += next_gap(arrivals)
                x[i] = time / rate
            else:
                x[i] = exp(-next_gap(arrivals))
        arrivals.time = time


cdef void fill_paired_small_sums(
    Arrivals* arrivals, const SmallSums* sums, double* x, Py_ssize_t years, const int64_t* large
) noexcept nogil:
    """Draw sums like `fill_small_sums`, from per-year streams."""
    cdef double buffer[GROUP]
    cdef Py_ssize_t year
    if sums.companions == NULL:
        fill_small_sums(sums, NULL, x, years, large)
        return
    for year in range(years):
        buffer[0] = x[year]
        if large[year]:
            init_year_stream(arrivals, year, FOR_COMPANIONS)
        fill_small_sums(sums, &arrivals.stream, buffer, 1, large + year)
        x[year] = buffer[0]
