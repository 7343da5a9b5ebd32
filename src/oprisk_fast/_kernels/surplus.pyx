"""Paths of the surplus u + ct - L(t). A year's losses fall at independent uniform times."""

import numpy as np

from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport calloc, free

from oprisk_fast._kernels.compiled_cell cimport CompiledCell
from oprisk_fast._kernels.compound cimport Cell
from oprisk_fast._kernels.count_sampler cimport next_count
from oprisk_fast._kernels.interrupt cimport OK, STOPPED, Interrupt, InterruptHandler, is_interrupted
from oprisk_fast._kernels.loss_sampler cimport BUFFER, PADDED_BUFFER, Scratch, fill_losses
from oprisk_fast._kernels.policy cimport Policy, apply_layer
from oprisk_fast._kernels.simd cimport Runs, get_simd_table
from oprisk_fast._kernels.streams cimport Key, Stream, as_key, init_stream, next_uniform

# The purposes of the streams, apart from those of the annual totals.
cdef enum:
    FOR_EVENTS = 64
    FOR_LOSSES

cdef enum:
    STEPS_PER_CHECK = 1 << 16

ctypedef struct PolicyState:
    double claims  # this year so far
    double share  # fraction paid; 0 in a year in which the insurer does not pay

ctypedef struct CellState:
    const Cell* cell
    PolicyState* states
    int64_t remaining  # this year
    Py_ssize_t count_row
    int32_t loss_row
    Py_ssize_t buffered
    double losses[PADDED_BUFFER]
    Stream stream

ctypedef struct Paths:
    double reserve
    double income
    double horizon
    CellState* sources
    Py_ssize_t source_count
    Scratch* scratch
    const Interrupt* interrupt
    int64_t steps
    Py_ssize_t gaps_left
    double gaps[PADDED_BUFFER]
    Stream stream
    int64_t ruined_at_end
    int64_t ruined_ever
    double total_loss


cdef inline bint should_stop(Paths* paths) noexcept nogil:
    paths.steps += 1
    return paths.steps % STEPS_PER_CHECK == 0 and is_interrupted(paths.interrupt)


cdef inline double next_gap(Paths* paths) noexcept nogil:
    if paths.gaps_left == 0:
        get_simd_table().exponential(&paths.stream.generator, paths.gaps, BUFFER)
        paths.gaps_left = BUFFER
    paths.gaps_left -= 1
    return paths.gaps[paths.gaps_left]


cdef void start_path(CellState* source, Stream* stream) noexcept nogil:
    """Uncertain parameters are unknown but constant, so a path keeps one draw for all its years."""
    cdef const Cell* cell = source.cell
    if cell.severity.rows > 1:
        source.loss_row = <int32_t>(next_uniform(stream) * cell.severity.rows)
        source.buffered = 0
    if cell.joint:
        source.count_row = source.loss_row
    elif cell.frequency.rows > 1:
        source.count_row = <Py_ssize_t>(next_uniform(stream) * cell.frequency.rows)


cdef int64_t start_year(CellState* source, Stream* stream) noexcept nogil:
    cdef const Policy* policy
    cdef Py_ssize_t p
    for p in range(source.cell.policy_count):
        policy = source.cell.policies + p
        source.states[p] = PolicyState(
            0, policy.share * (next_uniform(stream) < policy.pay_probability)
        )
    source.remaining = next_count(source.cell.frequency, stream, source.count_row)
    return source.remaining


cdef inline CellState* next_source(Paths* paths, int64_t remaining) noexcept nogil:
    """Select the cell of the next loss, in proportion to its remaining losses this year."""
    cdef CellState* source = paths.sources
    cdef int64_t index
    if paths.source_count > 1:
        index = min(<int64_t>(next_uniform(&paths.stream) * remaining), remaining - 1)
        while index >= source.remaining:
            index -= source.remaining
            source += 1
    return source


cdef inline double next_net_loss(CellState* source, Scratch* scratch) noexcept nogil:
    cdef const Cell* cell = source.cell
    cdef const Policy* policy
    cdef PolicyState* state
    cdef int32_t size = BUFFER
    cdef double gross, net, due
    cdef Py_ssize_t p
    if source.buffered == 0:
        if cell.severity.rows > 1:
            size = min(source.remaining, <int64_t>BUFFER)
        fill_losses(
            cell.severity, &source.stream, source.losses, size,
            Runs(&size, &source.loss_row, 1), scratch,
        )
        source.buffered = size
    source.buffered -= 1
    source.remaining -= 1
    net = gross = source.losses[source.buffered]
    for p in range(cell.policy_count):
        policy, state = cell.policies + p, source.states + p
        due = -apply_layer(state.claims, policy.annual_deductible, policy.annual_limit)
        state.claims += apply_layer(gross, policy.deductible, policy.limit)
        due += apply_layer(state.claims, policy.annual_deductible, policy.annual_limit)
        net -= state.share * due
    return net


cdef int simulate_path(Paths* paths) noexcept nogil:
    """Simulate one path. The surplus decreases only at a loss, so ruin is checked only there."""
    cdef double year = 0, loss = 0, log_rest, log_rest_at_end, capital
    cdef int64_t remaining
    cdef bint ruined = False
    cdef Py_ssize_t i
    for i in range(paths.source_count):
        start_path(paths.sources + i, &paths.stream)
    while year < paths.horizon:
        year += 1
        remaining = 0
        for i in range(paths.source_count):
            remaining += start_year(paths.sources + i, &paths.stream)
            if should_stop(paths):
                return STOPPED
        log_rest = 0
        log_rest_at_end = log(year - paths.horizon) if year > paths.horizon else -INFINITY
        capital = paths.reserve + paths.income * (year - 1)
        while remaining > 0:
            # The first of n uniform times leaves the share U^(1/n) of the rest of the year.
            log_rest -= next_gap(paths) / remaining
            if log_rest < log_rest_at_end:
                break
            loss += next_net_loss(next_source(paths, remaining), paths.scratch)
            remaining -= 1
            # Income is increasing, so the exact time matters only if the loss exceeds `capital`.
            if not ruined and not loss <= capital:
                capital = paths.reserve + paths.income * (year - exp(log_rest))
                ruined = not loss <= capital
            if should_stop(paths):
                return STOPPED
    paths.ruined_ever += ruined
    paths.ruined_at_end += not loss <= paths.reserve + paths.income * paths.horizon
    paths.total_loss += loss
    return OK


def count_ruin(cells, key, uint64_t block, Py_ssize_t size, surplus, poll=None):
    """Of `size` paths: those below zero at the end, those ever below zero, and their total loss.

    `surplus` is (reserve, yearly income, horizon in years).
    """
    cdef Key c_key = as_key(key)
    cdef InterruptHandler handler = InterruptHandler(poll)
    cdef CompiledCell compiled
    cdef Paths paths
    cdef Py_ssize_t i, depth = 0, policies = 0
    cdef int status = OK
    for compiled in cells:
        depth = max(depth, compiled.cell.severity.depth)
        policies = max(policies, compiled.cell.policy_count)
    cdef double[:, ::1] states = np.zeros((len(cells), 2 * policies + 1))
    paths.reserve, paths.income, paths.horizon = surplus
    paths.source_count = len(cells)
    paths.interrupt = &handler.interrupt
    paths.steps = paths.gaps_left = paths.ruined_at_end = paths.ruined_ever = 0
    paths.total_loss = 0
    init_stream(&paths.stream, c_key, 0, block, FOR_EVENTS)
    paths.sources = <CellState*>calloc(paths.source_count, sizeof(CellState))
    paths.scratch = <Scratch*>calloc(depth + 1, sizeof(Scratch))
    try:
        if paths.sources == NULL or paths.scratch == NULL:
            raise MemoryError
        for i, compiled in enumerate(cells):
            paths.sources[i].cell = &compiled.cell
            paths.sources[i].states = <PolicyState*>&states[i, 0]
            init_stream(&paths.sources[i].stream, c_key, i, block, FOR_LOSSES)
        with nogil:
            while size > 0 and status == OK:
                status = simulate_path(&paths)
                size -= 1
    finally:
        free(paths.sources)
        free(paths.scratch)
    handler.check_status(status)
    return paths.ruined_at_end, paths.ruined_ever, paths.total_loss
