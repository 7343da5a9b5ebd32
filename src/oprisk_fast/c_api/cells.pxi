# Cells, the checks of their policies, and plain simulation.

from libc.stdio cimport fprintf, stderr
from libc.stdlib cimport malloc

from oprisk_fast._kernels.compound cimport Block, Cell, simulate_block
from oprisk_fast._kernels.policy cimport Policy, Terms, as_policy, find_overlap

cdef enum:
    BLOCK_YEARS = 32768


cdef extern from * nogil:
    """
    /* Whether this is the first call with `bit`, in any thread. */
    static int is_first_call(int bit) {
        static int seen;
        return !(__atomic_fetch_or(&seen, 1 << bit, __ATOMIC_RELAXED) & 1 << bit);
    }
    """
    bint is_first_call(int bit)

# The policies follow the handle in memory: their `Terms`, then their `Policy` structs.
ctypedef struct CellHandle:
    HandleHeader header
    Cell cell
    const FrequencyHandle* frequency
    const SeverityHandle* severity
    Terms* terms


cdef int check_policy(const Terms* policy, size_t index) noexcept nogil:
    cdef const Signature* terms = find_signature("policy", "insurance")
    cdef const double* values = <const double*>policy
    cdef size_t i
    for i in range(terms.count):
        if not satisfies_rule(&terms.rules[i], values[i]):
            fail(
                BAD_ARGUMENT, "policies[%zu].%s must be %s, not %.12g", index, terms.rules[i].name,
                terms.rules[i].description, values[i],
            )
            if values[i] == 0:
                append_error(": ", "start from oprisk_default_policy()")
            return BAD_ARGUMENT
    if policy.recovery_probability == policy.recovery_rate == policy.remaining_days == 0:
        return fail(
            BAD_ARGUMENT, "policies[%zu] is only partly filled, and would pay nothing: its "
            "recovery_probability, recovery_rate and remaining_days are 0. Start from "
            "oprisk_default_policy()", index,
        )
    return OK


cdef void warn_zero_term(const char* name, double value, int bit) noexcept nogil:
    """A single zero may be intentional, so it is not an error. A Python warning would need the GIL,
    which a released program may hold while it waits for this thread."""
    if value == 0 and is_first_call(bit):
        fprintf(
            stderr, "oprisk-fast: a policy pays nothing, because its %s is 0. If that term was "
            "left unset, start from oprisk_default_policy().\n", name,
        )


cdef int check_policies(const Terms* policies, size_t count) noexcept nogil:
    cdef size_t i
    cdef size_t pair[2]
    if count and check_array("policies", policies, count):
        return BAD_ARGUMENT
    for i in range(count):
        if check_policy(policies + i, i):
            return BAD_ARGUMENT
    if find_overlap(policies, count, pair):
        return fail(
            BAD_ARGUMENT, "insurance layers overlap: policies[%zu] covers losses from %.12g to "
            "%.12g, and policies[%zu] starts at %.12g", pair[0], policies[pair[0]].deductible,
            policies[pair[0]].deductible + policies[pair[0]].limit, pair[1],
            policies[pair[1]].deductible,
        )
    for i in range(count):
        warn_zero_term("recovery_probability", policies[i].recovery_probability, 0)
        warn_zero_term("recovery_rate", policies[i].recovery_rate, 1)
        warn_zero_term("remaining_days", policies[i].remaining_days, 2)
    return OK


cdef int cell_new(
    const FrequencyHandle* frequency, const SeverityHandle* severity, const Terms* policies,
    size_t count, CellHandle** handle,
) noexcept nogil:
    cdef size_t i
    if handle == NULL:
        return report_null("cell")
    handle[0] = NULL
    if check_handle("frequency", frequency) or check_handle("severity", severity):
        return BAD_ARGUMENT
    if check_policies(policies, count):
        return BAD_ARGUMENT
    cdef size_t size = sizeof(CellHandle) + count * (sizeof(Terms) + sizeof(Policy))
    cdef CellHandle* result = <CellHandle*>new_handle("cell", size)
    if result == NULL:
        return report_status(NO_MEMORY)
    result.frequency, result.severity, result.terms = frequency, severity, <Terms*>(result + 1)
    cdef Policy* applied = <Policy*>(result.terms + count)
    for i in range(count):
        result.terms[i], applied[i] = policies[i], as_policy(policies + i)
    result.cell.frequency, result.cell.severity = &frequency.frequency, &severity.severity
    result.cell.policies, result.cell.policy_count = applied, count
    handle[0] = result
    return OK


cdef int simulate(
    const CellHandle* handle, StreamHandle* source, size_t years, double* gross, double* net
) noexcept nogil:
    cdef Block block
    cdef size_t offset = 0
    cdef int status = OK
    if check_handle("cell", handle) or check_handle("stream", source):
        return BAD_ARGUMENT
    if check_array("gross", gross, years):
        return BAD_ARGUMENT
    cdef double* scratch = <double*>malloc(2 * BLOCK_YEARS * sizeof(double))
    if scratch == NULL:
        return report_status(NO_MEMORY)
    memset(&block, 0, sizeof(block))
    block.key, block.batches = next_key(source), 1
    while offset < years and status == OK:
        block.years = min(years - offset, <size_t>BLOCK_YEARS)
        block.series[0] = gross + offset
        block.series[1] = net + offset if net else scratch + BLOCK_YEARS
        block.series[2] = scratch
        status = simulate_block(&handle.cell, &block, NULL)
        if net and not handle.cell.policy_count:
            memcpy(net + offset, gross + offset, block.years * sizeof(double))
        block.number += 1
        offset += block.years
    free(scratch)
    return report_status(status)
