# A policy's terms as the user specifies them. The layout is that of `oprisk_policy`.
ctypedef struct Terms:
    double deductible
    double limit
    double annual_deductible
    double annual_limit
    double default_probability
    double recovery_probability
    double recovery_rate
    double remaining_days

# A policy as the kernels apply it.
ctypedef struct Policy:
    double deductible
    double limit
    double annual_deductible
    double annual_limit
    double pay_probability  # that the insurer is solvent and accepts the claim
    double share  # the recovery rate times the haircut
    double step  # of a franchise: added to the claim of each loss that passes the deductible


cdef bint find_overlap(const Terms* policies, size_t count, size_t* pair) noexcept nogil
cdef Policy as_policy(const Terms* terms) noexcept nogil


cdef inline double apply_layer(double x, double deductible, double limit) noexcept nogil:
    return min(max(x - deductible, 0.0), limit)
