"""Validation rules for policy terms, shared by the Python and C APIs."""

import numpy as np

cdef enum:
    TERM_COUNT = 8

_AMOUNT = {"at_least": 0}
_LIMIT = {"above": 0, "infinite": True}
_PROBABILITY = {"at_least": 0, "at_most": 1}
# The fields of `Terms`, each with the arguments of `validate_float` that it must pass.
TERMS = {
    "deductible": _AMOUNT,
    "limit": _LIMIT,
    "annual_deductible": _AMOUNT,
    "annual_limit": _LIMIT,
    "default_probability": _PROBABILITY,
    "recovery_probability": _PROBABILITY,
    "recovery_rate": _PROBABILITY,
    "remaining_days": {"at_least": 0, "infinite": True},
}


cdef bint find_overlap(const Terms* policies, size_t count, size_t* pair) noexcept nogil:
    """Return whether two layers overlap. If so, `pair` receives their indices."""
    cdef size_t i, j
    cdef double layer_top
    for i in range(count):
        layer_top = policies[i].deductible + policies[i].limit
        for j in range(count):
            # 0.1 + 0.2 is a little over 0.3.
            if j != i and policies[i].deductible <= policies[j].deductible:
                if layer_top > policies[j].deductible * (1 + 1e-14):
                    pair[0], pair[1] = i, j
                    return True
    return False


cdef Policy as_policy(const Terms* terms) noexcept nogil:
    cdef double days = terms.remaining_days
    return Policy(
        terms.deductible, terms.limit, terms.annual_deductible, terms.annual_limit,
        (1 - terms.default_probability) * terms.recovery_probability,
        terms.recovery_rate * (min(days, 365) / 365 if days > 90 else 0), 0,
    )


def compile_terms(Terms terms):
    """The fields of `Policy`, by name, for a dict of terms."""
    return as_policy(&terms)


def find_overlapping_layers(policies):
    """Return the indices of two overlapping layers in `policies`, the lower first, or None."""
    cdef size_t pair[2]
    rows = [[terms[name] for name in TERMS] for terms in policies]
    cdef const double[:, ::1] table = np.array(rows, float).reshape(-1, TERM_COUNT)
    if len(rows) > 1 and find_overlap(<const Terms*>&table[0, 0], len(rows), pair):
        return pair[0], pair[1]
    return None
