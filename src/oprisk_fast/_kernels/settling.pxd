from oprisk_fast._kernels.policy cimport apply_layer

# A shared policy's terms, applied to the year's total claims on its layer.
ctypedef struct AnnualTerms:
    double deductible
    double limit
    double share  # the insurer's share, times the recovery rate and the haircut
    double reinstatable  # the maximum used limit that is reinstated
    double price  # the reinstatement premium per unit of limit


cdef inline double compute_claim(
    double x, double deductible, double limit, double step
) noexcept nogil:
    """Return the claim of loss x. `deductible`, `limit` and `step` are those of a `Policy`."""
    return min(x - deductible, limit) + step if x > deductible else 0


cdef inline double apply_annual_layer(const AnnualTerms* terms, double claims) noexcept nogil:
    return apply_layer(claims, terms.deductible, terms.limit)


cdef inline double compute_payment(const AnnualTerms* terms, double used) noexcept nogil:
    return terms.share * used


cdef inline double compute_premium(const AnnualTerms* terms, double used) noexcept nogil:
    return terms.price * min(used, terms.reinstatable)
