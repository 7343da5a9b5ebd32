"""Annual totals of one cell, before and after insurance.

For each tile of years: draw the counts, fill a buffer of losses, apply the layers, and sum by year.
A split cell then adds its small-loss sums. Single losses are stored on request.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint16_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from oprisk_fast._kernels.arrivals cimport (
    Arrivals, count_arrivals, fill_arrival_times, fill_paired_small_sums
)
from oprisk_fast._kernels.count_sampler cimport POISSON, Waits, fill_counts, fill_counts_by_row
from oprisk_fast._kernels.interrupt cimport NO_MEMORY, OK, STOPPED, is_interrupted
from oprisk_fast._kernels.large_losses cimport start_tile, store_runs, store_scattered
from oprisk_fast._kernels.loss_sampler cimport BUFFER, PADDED_BUFFER, Scratch, fill_losses
from oprisk_fast._kernels.policy cimport apply_layer
from oprisk_fast._kernels.simd cimport Runs, as_scalar, as_vector, get_simd_table, pad_size
from oprisk_fast._kernels.small_sums cimport fill_small_sums
from oprisk_fast._kernels.streams cimport Stream, init_stream, next_uniform
from oprisk_fast._kernels.tilt cimport Strata, fill_tilted, init_strata
from oprisk_fast._kernels.variates cimport next_poisson

# The purposes of a cell's streams. Insurance has its own, so a policy leaves the losses unchanged.
cdef enum:
    FOR_COUNTS
    FOR_LOSSES
    FOR_INSURANCE
    FOR_PARAMETERS
    FOR_TILT
    FOR_SMALL_SUMS

cdef enum:
    TILE = 1024  # years; a power of two
    BUFFERS_PER_CHECK = 4096
    MAX_SCATTER_RATE = 16  # losses a year

cdef double MAX_CLAIMS = 1e300  # of a shared layer, so that all cells' sum is finite

ctypedef union YearIndices:
    uint64_t words[BUFFER]
    uint16_t year_indices[BUFFER]

ctypedef struct Workspace:
    double x[PADDED_BUFFER]
    # tail sampling: the minimum survival probability in each loss's year
    double min_survivals[PADDED_BUFFER]
    double gross[TILE]
    double net[TILE]
    double paid[TILE]
    double retained[TILE]  # annual sum of the losses capped at the unlimited layer's deductible
    double survival[TILE]
    double waits[TILE]
    double weights[TILE]
    double small[TILE]
    int64_t counts[TILE]
    int32_t year_rows[TILE]
    int32_t count_rows[TILE]
    int32_t lengths[PADDED_BUFFER]
    int32_t years[PADDED_BUFFER]
    int32_t rows[PADDED_BUFFER]
    int32_t indices[PADDED_BUFFER]
    Stream count_stream
    Stream loss_stream
    Stream insurance_stream
    Stream parameter_stream
    Stream tilt_stream
    Stream small_stream
    Strata strata
    Arrivals arrivals
    double* claims  # TILE for each policy
    Scratch* scratch
    const Policy* unlimited  # the layer with no limit, if any
    LossBuffer* large
    const Interrupt* interrupt
    uint64_t buffers


cdef inline bint should_stop(Workspace* work, const Severity* severity) noexcept nogil:
    work.buffers += 64 if severity.slow else 1
    if work.buffers < BUFFERS_PER_CHECK:
        return False
    work.buffers = 0
    return is_interrupted(work.interrupt)


cdef inline void add_franchise(
    Workspace* work, const Policy* policy, double* claims, Py_ssize_t year
) noexcept nogil:
    """Under a franchise, a loss above the deductible also claims the deductible."""
    claims[year] += policy.step
    if policy == work.unlimited:
        work.retained[year] -= policy.step


cdef void scatter_losses(
    const Cell* cell, Workspace* work, const uint16_t* year_indices, Py_ssize_t n
) noexcept nogil:
    """Add each loss in `work.x` to the year `year_indices[i] % TILE`."""
    cdef const Policy* policy
    cdef double* claims
    cdef Py_ssize_t i, p, j
    for i in range(n):
        work.gross[year_indices[i] % TILE] += work.x[i]
    for p in range(cell.policy_count):
        policy, claims = cell.policies + p, work.claims + p * TILE
        for j in range(get_simd_table().find(work.x, n, 1, policy.deductible, work.years)):
            i = work.years[j]
            claims[year_indices[i] % TILE] += min(work.x[i] - policy.deductible, policy.limit)
            if policy.step:
                add_franchise(work, policy, claims, year_indices[i] % TILE)
    if work.unlimited != NULL:
        for i in range(n):
            work.retained[year_indices[i] % TILE] += min(work.x[i], work.unlimited.deductible)
    if work.large != NULL:
        store_scattered(work.large, work.x, n, year_indices, TILE, work.years)


cdef void invert_and_scatter(
    const Cell* cell, Workspace* work, const uint16_t* year_indices, Py_ssize_t n, int32_t row
) noexcept nogil:
    """Invert the survival probabilities in `work.x`, then scatter the losses."""
    cdef int32_t length = n
    cdef Py_ssize_t i
    for i in range(n, pad_size(n)):
        work.x[i] = 0.5
    if n:
        get_simd_table().clip(work.x, n, 1e-305, 1 - 2.0 ** -53)
        fill_losses(cell.severity, NULL, work.x, n, Runs(&length, &row, 1), work.scratch)
        scatter_losses(cell, work, year_indices, n)


cdef int scatter_tile(
    const Cell* cell, const Block* block, Workspace* work, Py_ssize_t years
) noexcept nogil:
    """For a low Poisson rate: draw the tile's losses, and assign each to a uniform random year.
    This is exact, and a loss-free year costs nothing. Tail sampling first adds each year's maximum,
    and discards any loss that exceeds the maximum of its year."""
    cdef double rate = cell.frequency.parameters[2 * get_single_row(block, cell.frequency.rows)]
    cdef int32_t row = get_single_row(block, cell.severity.rows), length
    cdef YearIndices scattered
    cdef Py_ssize_t n = 0, i, accepted, year
    for year in range(years if block.tilt != NULL else 0):
        work.survival[year] = work.waits[year] * (1 / rate)
        work.x[n], scattered.year_indices[n] = work.survival[year], year
        n += work.survival[year] < 1
        if n == BUFFER or year == years - 1:
            invert_and_scatter(cell, work, scattered.year_indices, n, row)
            n = 0
    cdef int64_t remaining = next_poisson(&work.count_stream, rate * TILE)
    while remaining > 0:
        n = length = min(remaining, <int64_t>BUFFER)
        remaining -= n
        get_simd_table().bits(&work.count_stream.generator, scattered.words, (n + 3) // 4)
        if block.tilt == NULL:
            fill_losses(
                cell.severity, &work.loss_stream, work.x, n, Runs(&length, &row, 1), work.scratch
            )
            scatter_losses(cell, work, scattered.year_indices, n)
        else:
            get_simd_table().uniform(&work.loss_stream.generator, work.x, n)
            accepted = 0
            for i in range(n):
                year = scattered.year_indices[i] % TILE
                work.x[accepted], scattered.year_indices[accepted] = work.x[i], year
                accepted += (year < years) & (work.x[i] > work.survival[year])
            invert_and_scatter(cell, work, scattered.year_indices, accepted, row)
        if should_stop(work, cell.severity):
            return STOPPED
    return OK


cdef inline int32_t get_single_row(const Block* block, Py_ssize_t rows) noexcept nogil:
    """Return the batch's parameter row, or -1 if it has several."""
    return 0 if rows == 1 else block.batch if rows == block.batches else -1


cdef void draw_rows(
    Workspace* work, const Block* block, Py_ssize_t rows, const int32_t* order, int32_t* out,
    Py_ssize_t years,
) noexcept nogil:
    """Select one of the batch's posterior draws per year: uniformly, or from `order` by the year's
    second uniform."""
    cdef Py_ssize_t start = rows * block.batch // block.batches, year
    cdef double size = rows * (block.batch + 1) // block.batches - start
    if order != NULL:
        for year in range(years):
            out[year] = order[start + <int32_t>(work.small[year] * size)]
        return
    get_simd_table().uniform(&work.parameter_stream.generator, work.survival, years)
    for year in range(years):
        out[year] = <int32_t>start + <int32_t>(work.survival[year] * size)


cdef void draw_counts(
    const Cell* cell, const Block* block, Workspace* work, Py_ssize_t years
) noexcept nogil:
    """Draw each year's count and its row of severity parameters."""
    cdef const Frequency* frequency = cell.frequency
    cdef int32_t* rows = NULL
    cdef const int32_t* order = block.tilt.order if block.tilt != NULL else NULL
    cdef Waits waits
    if cell.severity.rows > 1:
        draw_rows(work, block, cell.severity.rows, order, work.year_rows, years)
    if frequency.rows > 1 and cell.joint:
        rows = work.year_rows
    elif frequency.rows > 1:
        rows = work.count_rows
        draw_rows(work, block, frequency.rows, NULL, rows, years)
    if block.tilt != NULL:
        waits = Waits(&work.waits[0], &work.survival[0])
        if block.paired:
            count_arrivals(&work.arrivals, frequency, rows, work.counts, years, &waits)
        else:
            fill_counts_by_row(frequency, &work.count_stream, rows, work.counts, years, &waits)
    elif rows != NULL:
        fill_counts_by_row(frequency, &work.count_stream, rows, work.counts, years, NULL)
    else:
        fill_counts(frequency, &work.count_stream, work.counts, years)


cdef void draw_survivals(
    Workspace* work, Py_ssize_t n, Runs runs, bint continued, bint paired
) noexcept nogil:
    """Tail sampling: draw survival probabilities uniformly above that of each year's maximum, which
    comes first. `continued` is true if the first run's year began in the previous buffer."""
    cdef double* x = work.x
    cdef Py_ssize_t run, i = 0
    if paired:
        fill_arrival_times(&work.arrivals, x, runs, continued)
    else:
        get_simd_table().uniform(&work.loss_stream.generator, x, n)
        for run in range(runs.count):
            if run or not continued:
                x[i] = 0
            i += runs.length[run]
    get_simd_table().fill_runs(runs, work.survival, work.min_survivals)
    get_simd_table().affine(
        work.min_survivals, work.scratch.temporary, n, as_scalar(1), as_scalar(-1)
    )
    get_simd_table().affine(
        x, x, n, as_vector(work.min_survivals), as_vector(work.scratch.temporary)
    )
    get_simd_table().clip(x, n, 1e-305, 1 - 2.0 ** -53)


cdef int sum_tile(
    const Cell* cell, const Block* block, Workspace* work, Py_ssize_t years
) noexcept nogil:
    """Sum the losses by year, for any frequency. A year may span any number of buffers."""
    cdef Runs runs = Runs(&work.lengths[0], &work.years[0], 0)
    cdef Runs rows = Runs(&work.lengths[0], &work.rows[0], 0)
    cdef Py_ssize_t year = 0, n, count, i
    cdef int64_t length
    cdef bint continued = False, unfinished
    cdef const Policy* policy
    while year < years:
        n = count = 0
        while year < years and work.counts[year] <= BUFFER - n:
            length = work.counts[year]
            work.lengths[count] = length
            work.years[count] = year
            count += length > 0
            n += length
            year += 1
        unfinished = year < years and n < BUFFER
        if unfinished:
            work.counts[year] -= BUFFER - n
            work.lengths[count] = BUFFER - n
            work.years[count] = year
            count += 1
            n = BUFFER
        runs.count = rows.count = count
        if cell.severity.rows > 1:
            for i in range(count):
                work.rows[i] = work.year_rows[work.years[i]]
        if block.tilt == NULL:
            fill_losses(cell.severity, &work.loss_stream, work.x, n, rows, work.scratch)
        else:
            draw_survivals(work, n, runs, continued, block.paired)
            fill_losses(cell.severity, NULL, work.x, n, rows, work.scratch)
        continued = unfinished

        get_simd_table().sum_runs(runs, work.x, 0, INFINITY, work.gross)
        for i in range(cell.policy_count):
            policy = cell.policies + i
            add_run_claims(work, runs, n, policy, work.claims + i * TILE)
        if work.unlimited != NULL:
            get_simd_table().sum_runs(runs, work.x, 0, work.unlimited.deductible, work.retained)
        if work.large != NULL:
            store_runs(work.large, work.x, n, runs, work.indices)
        if should_stop(work, cell.severity):
            return STOPPED
    return OK


cdef inline void add_run_claims(
    Workspace* work, Runs runs, Py_ssize_t n, const Policy* policy, double* claims
) noexcept nogil:
    """Add the runs' claims on `policy`, unless no year's gross total exceeds the deductible."""
    cdef double largest = 0
    cdef Py_ssize_t run, i, end = 0
    for run in range(runs.count):
        largest = max(largest, work.gross[runs.label[run]])
    if not largest > policy.deductible:
        return
    get_simd_table().sum_runs(runs, work.x, policy.deductible, policy.limit, claims)
    if not policy.step:
        return
    run = -1
    for i in range(get_simd_table().find(work.x, n, 1, policy.deductible, work.indices)):
        while work.indices[i] >= end:
            run += 1
            end += runs.length[run]
        add_franchise(work, policy, claims, runs.label[run])


cdef void add_small_sums(const Cell* cell, Workspace* work, Py_ssize_t years) noexcept nogil:
    """No layer boundary lies among the small losses, so a layer covers all of them or none."""
    accumulate(work.gross, work.small, years)
    cdef Py_ssize_t p
    for p in range(cell.policy_count):
        if cell.policies[p].deductible == 0:
            accumulate(work.claims + p * TILE, work.small, years)
    if work.unlimited != NULL and work.unlimited.deductible > 0:
        accumulate(work.retained, work.small, years)


cdef inline void accumulate(double* totals, const double* x, Py_ssize_t years) noexcept nogil:
    get_simd_table().affine(x, totals, years, as_vector(totals), as_scalar(1))


cdef void settle_policies(const Cell* cell, Workspace* work, Py_ssize_t years) noexcept nogil:
    """Apply the annual terms. Under an unlimited layer, gross - recovery would suffer catastrophic
    cancellation, so the net loss is summed from the retained amounts."""
    cdef const Policy* policy
    cdef double* claims
    cdef double* net = work.net
    cdef double* paid = work.paid
    cdef double due, share
    cdef Py_ssize_t year, p, unshared_count = cell.policy_count - cell.shared_count
    memcpy(
        net, &work.gross[0] if work.unlimited == NULL else &work.retained[0], years * sizeof(double)
    )
    memset(paid, 0, years * sizeof(double))
    for p in range(unshared_count):
        policy, claims = cell.policies + p, work.claims + p * TILE
        for year in range(years):
            share = policy.share
            if policy.pay_probability < 1:
                share *= next_uniform(&work.insurance_stream) < policy.pay_probability
            due = apply_layer(claims[year], policy.annual_deductible, policy.annual_limit)
            due = due * share if share > 0 else 0
            paid[year] += due
            if policy != work.unlimited:
                net[year] -= due
            elif share == 1 and policy.annual_limit == INFINITY:
                net[year] += min(claims[year], policy.annual_deductible)
            else:
                net[year] += claims[year] - due if due < INFINITY else INFINITY
    if work.unlimited != NULL and work.unlimited >= cell.policies + unshared_count:
        claims = work.claims + (work.unlimited - cell.policies) * TILE
        for year in range(years):
            net[year] = max(net[year], 0.0) if paid[year] or claims[year] else work.gross[year]
        return
    for year in range(years if unshared_count else 0):
        net[year] = max(min(net[year], work.gross[year]), 0.0) if paid[year] else work.gross[year]


cdef void export_tile(
    const Cell* cell, Block* block, Workspace* work, Py_ssize_t start, Py_ssize_t years
) noexcept nogil:
    cdef const double* tiles[3]
    cdef const double* tile
    cdef double* out
    cdef Py_ssize_t series, count = years, unshared_count = cell.policy_count - cell.shared_count
    tiles[0], tiles[1], tiles[2] = &work.gross[0], &work.net[0], &work.paid[0]
    for series in range(3 + cell.shared_count if cell.policy_count else 1):
        if series < 3:
            tile, out = tiles[series], block.series[series] + block.output_count
        else:
            tile = work.claims + (unshared_count + series - 3) * TILE
            out = block.claims[series - 3] + block.output_count
            get_simd_table().clip(<double*>tile, years, 0, MAX_CLAIMS)
        if block.nonzero_mask == NULL:
            memcpy(out, tile, years * sizeof(double))
        else:
            count = get_simd_table().pack(
                tile, work.gross, years, out, block.nonzero_mask + start // 64
            )
    if block.tilt != NULL:
        memcpy(block.weights + start, work.weights, years * sizeof(double))
    block.output_count += count


cdef int simulate_tiles(const Cell* cell, Block* block, Workspace* work) noexcept nogil:
    cdef Py_ssize_t start = 0, years
    cdef int status, row = get_single_row(block, cell.frequency.rows)
    cdef bint scatter = (
        cell.frequency.kind == POISSON and row >= 0
        and get_single_row(block, cell.severity.rows) >= 0
        and cell.frequency.parameters[2 * row] < MAX_SCATTER_RATE and not block.paired
    )
    work.arrivals.key, work.arrivals.cell, work.arrivals.block = block.key, block.cell, block.number
    if block.tilt != NULL:
        init_strata(&work.strata, block.tilt, block.years, &work.tilt_stream)
    while start < block.years:
        years, work.arrivals.start = min(block.years - start, <Py_ssize_t>TILE), start
        memset(work.gross, 0, sizeof(work.gross))
        if cell.policy_count:
            memset(work.retained, 0, sizeof(work.retained))
            memset(work.claims, 0, cell.policy_count * TILE * sizeof(double))
        if block.tilt != NULL:
            fill_tilted(
                &work.strata, &work.tilt_stream, years, work.waits, work.small, work.weights
            )
        elif cell.small.table_count:
            get_simd_table().uniform(&work.small_stream.generator, work.small, years)
        if work.large != NULL:
            start_tile(work.large, years)
        if not scatter:
            draw_counts(cell, block, work, years)
        if cell.small.table_count and block.paired:
            fill_paired_small_sums(&work.arrivals, &cell.small, work.small, years, work.counts)
        elif cell.small.table_count:
            fill_small_sums(&cell.small, &work.small_stream, work.small, years, work.counts)
        status = (scatter_tile if scatter else sum_tile)(cell, block, work, years)
        if status != OK:
            return status
        if cell.small.table_count:
            add_small_sums(cell, work, years)
        if cell.policy_count:
            settle_policies(cell, work, years)
        export_tile(cell, block, work, start, years)
        start += years
    return OK


cdef int simulate_block(const Cell* cell, Block* block, const Interrupt* interrupt) noexcept nogil:
    cdef size_t scratch_size = (cell.severity.depth + 1) * sizeof(Scratch)
    cdef size_t work_size = pad_size(sizeof(Workspace) // 4) * 4
    cdef char* memory = <char*>calloc(
        64 + work_size + scratch_size + cell.policy_count * TILE * sizeof(double), 1
    )
    if memory == NULL:
        return NO_MEMORY
    # A vector that straddles two cache lines takes twice as long to store.
    cdef Workspace* work = <Workspace*>(memory + 64 - <size_t>memory % 64)
    work.scratch = <Scratch*>(<char*>work + work_size)
    work.claims = <double*>(<char*>work.scratch + scratch_size)
    work.interrupt, work.large = interrupt, block.large
    block.output_count = 0
    cdef Py_ssize_t p
    for p in range(cell.policy_count):
        if cell.policies[p].limit == INFINITY:
            if p < cell.policy_count - cell.shared_count or cell.policies[p].share == 1:
                work.unlimited = cell.policies + p
    init_stream(&work.count_stream, block.key, block.cell, block.number, FOR_COUNTS)
    init_stream(&work.loss_stream, block.key, block.cell, block.number, FOR_LOSSES)
    init_stream(&work.insurance_stream, block.key, block.cell, block.number, FOR_INSURANCE)
    init_stream(&work.parameter_stream, block.key, block.cell, block.number, FOR_PARAMETERS)
    init_stream(&work.tilt_stream, block.key, block.cell, block.number, FOR_TILT)
    init_stream(&work.small_stream, block.key, block.cell, block.number, FOR_SMALL_SUMS)
    cdef int status = simulate_tiles(cell, block, work)
    free(memory)
    return NO_MEMORY if block.large != NULL and block.large.out_of_memory else status
