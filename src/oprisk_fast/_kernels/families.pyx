"""The compiled part of each severity family: its sampler and its likelihood.

A family is a few functions and one call of `register_family`; families.pxd says what each does.
"""

from libc.math cimport INFINITY, M_PI, exp, fabs, fmax, log, log1p, sqrt
from libc.string cimport strcmp

from oprisk_fast._kernels.inverse_gaussian cimport inverse_gaussian_ratio, invert_inverse_gaussian
from oprisk_fast._kernels.simd cimport as_scalar, as_vector, get_simd_table
from oprisk_fast._kernels.special cimport log_gamma, log_gamma_sf, log_normal_sf, softplus

cdef enum:
    MAX_FAMILIES = 32
    TERMS = 80  # of the power series that approximates a sum over Weibull losses
    # The node counts of the two Gauss rules of each g-and-h panel, and the maximum panel count.
    FINE = 6
    COARSE = 4
    PANELS = 64

SERIES_TERMS, RULE_SIZES, MAX_PANELS = TERMS, (FINE, COARSE), PANELS
# For each code, whether the family has a compiled likelihood.
HAS_LIKELIHOOD = {}

cdef Family families[MAX_FAMILIES]
cdef int family_count = 0


cdef int register_family(Family family) except -1:
    global family_count
    assert family_count < MAX_FAMILIES
    families[family_count] = family
    family_count += 1
    HAS_LIKELIHOOD[family.code.decode()] = family.log_likelihood != NULL
    return 0


cdef const Family* find_family(const char* code) noexcept nogil:
    cdef int i
    for i in range(family_count):
        if strcmp(code, families[i].code) == 0:
            return &families[i]
    return NULL


cdef inline ParameterStatus to_status(bint is_valid) noexcept nogil:
    return VALID if is_valid else INVALID


cdef inline double avoid_zero(double shape) noexcept nogil:
    """Replace a zero shape by 1e-30, where expm1(shape * y)/shape equals y to the last bit."""
    return shape if fabs(shape) > 1e-30 else 1e-30


cdef ParameterStatus prepare_lognormal(double* p) noexcept nogil:
    return to_status(p[1] > 0)


cdef double lognormal_logsf(const double* v, const double* logs, double x) noexcept nogil:
    return log_normal_sf((log(x) - v[0]) / v[1])


cdef double lognormal_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is the mean and the variance of ln x."""
    cdef double deviation = v[0] - stats[0]
    cdef double total = -n * (logs[1] + 0.5 * (stats[1] + deviation * deviation) / (v[1] * v[1]))
    return total - n * lognormal_logsf(v, logs, threshold) if threshold else total

register_family(Family(
    "lognormal", 2, NORMAL, prepare_lognormal, NULL, True, lognormal_logsf, lognormal_loglik
))


cdef ParameterStatus prepare_power(double* p) noexcept nogil:
    """For a loss of p[1] exp(y/p[0])."""
    cdef ParameterStatus status = to_status(p[0] > 0 and p[1] > 0)
    p[0], p[1] = log(p[1]), 1 / p[0]
    return status


cdef double pareto_logsf(const double* v, const double* logs, double x) noexcept nogil:
    return -v[0] * fmax(log(x) - logs[1], 0)


cdef double pareto_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is the sum of ln(x/threshold)."""
    return n * logs[0] - v[0] * stats[0]

register_family(
    Family("pareto", 2, EXPONENTIAL, prepare_power, NULL, True, pareto_logsf, pareto_loglik)
)


cdef ParameterStatus prepare_gpd(double* p) noexcept nogil:
    cdef double xi = avoid_zero(p[0]), scale = p[1], location = p[2]
    p[0], p[1], p[2] = location, scale / xi, xi
    return NEEDS_FLOOR if scale > 0 and location < 0 else to_status(scale > 0)


cdef void transform_gpd(double* y, Py_ssize_t n, const Column* c, double* t) noexcept nogil:
    get_simd_table().expm1(y, y, n, c[0], c[1], c[2])


cdef double gpd_logsf(const double* v, const double* logs, double x) noexcept nogil:
    cdef double y = fmax(x - v[2], 0) / v[1]
    if v[0] * y <= -1:
        return -INFINITY
    return -y if v[0] * y == 0 else -log1p(v[0] * y) / v[0]


cdef double gpd_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """Above any threshold the excess is again GPD, with the same xi. `stats` is the largest excess,
    the first four power sums of the excesses in that unit, and those excesses."""
    cdef double xi = v[0], scale = v[1] + xi * (threshold - v[2]), log_scale
    cdef double scaled_max, k, mean_log
    scaled_max = stats[0] / scale
    k = xi * scaled_max
    if scale <= 0 or k <= -1:
        return -INFINITY
    log_scale = logs[1] if threshold == v[2] else log(scale)
    if fabs(k) > 1e-3:
        return (
            -n * log_scale - (1 + 1 / xi) * get_simd_table().sums.log1p(stats + 5, <Py_ssize_t>n, k)
        )
    # Dividing by a small xi would magnify the sum's error; four terms are good to 1e-12 here.
    mean_log = stats[1] - k * (stats[2] / 2 - k * (stats[3] / 3 - k * stats[4] / 4))
    return -n * log_scale - (1 + xi) * scaled_max * mean_log

register_family(
    Family("gpd", 3, EXPONENTIAL, prepare_gpd, transform_gpd, False, gpd_logsf, gpd_loglik)
)


cdef void transform_weibull(double* y, Py_ssize_t n, const Column* c, double* t) noexcept nogil:
    get_simd_table().log(y, y, n, 1)


cdef double weibull_logsf(const double* v, const double* logs, double x) noexcept nogil:
    return -exp(v[0] * (log(x) - logs[1]))


cdef double weibull_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is ln c, the sum of ln(x/c), the largest ln(x/c), the series' coefficients, and each
    ln(x/c), where c is the threshold or else the smallest loss. Measured from c, the truncation
    term cancels exactly."""
    cdef double exponent = v[0] * (stats[0] - logs[1]), scaled_max = v[0] * stats[2], hazard = 0
    # No term is negative, and the remainder is at most a Poisson(scaled_max) tail: under 3e-15.
    cdef double term_count = 21 + 2.3 * scaled_max
    cdef int order
    if term_count < TERMS:
        for order in range(<int>term_count, 0, -1):
            hazard = (hazard + stats[2 + order]) * scaled_max
    else:
        hazard = get_simd_table().sums.expm1(stats + 3 + TERMS, <Py_ssize_t>n, v[0])
    if threshold == 0:
        hazard += n
    return n * (logs[0] + exponent) + v[0] * stats[1] - exp(exponent) * hazard

register_family(Family(
    "weibull", 2, EXPONENTIAL, prepare_power, transform_weibull, True, weibull_logsf,
    weibull_loglik,
))


cdef ParameterStatus prepare_burr(double* p) noexcept nogil:
    cdef ParameterStatus status = to_status(p[0] > 0 and p[1] > 0 and p[2] > 0)
    p[0], p[1], p[2] = log(p[2]), 1 / p[0], 1 / p[1]
    return status


cdef void transform_burr(double* y, Py_ssize_t n, const Column* c, double* t) noexcept nogil:
    get_simd_table().expm1(y, y, n, as_scalar(0), as_scalar(1), c[2])
    get_simd_table().log(y, y, n, 1)


cdef double burr_logsf(const double* v, const double* logs, double x) noexcept nogil:
    return -v[1] * softplus(v[0] * (log(x) - logs[2]))


cdef double burr_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is the mean of ln x, and each ln x."""
    cdef double total = n * (logs[0] + logs[1] + v[0] * (stats[0] - logs[2]))
    cdef double hazard = (
        (v[1] + 1) * get_simd_table().sums.softplus(stats + 1, <Py_ssize_t>n, logs[2], v[0])
    )
    # Above this, the truncation term cancels every significant digit of the hazard.
    if hazard > 1e12:
        return -INFINITY
    return total - hazard - n * burr_logsf(v, logs, threshold) if threshold else total - hazard

register_family(Family(
    "burr", 3, EXPONENTIAL, prepare_burr, transform_burr, True, burr_logsf, burr_loglik
))


cdef ParameterStatus prepare_inverse_gaussian(double* p) noexcept nogil:
    cdef ParameterStatus status = to_status(p[0] > 0 and p[1] > 0)
    p[0], p[1], p[2] = log(p[0]), 1, sqrt(p[1] / p[0])
    return status


cdef void transform_inverse_gaussian(
    double* y, Py_ssize_t n, const Column* c, double* t
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        y[i] = invert_inverse_gaussian(y[i], c[2].values[i] if c[2].values else c[2].constant)


cdef double inverse_gaussian_logsf(const double* v, const double* logs, double x) noexcept nogil:
    cdef double r = sqrt(v[1] * x) / v[0], s = sqrt(v[1] / x), a = r - s
    cdef double tail = log(inverse_gaussian_ratio(r, s, a > -1))
    tail -= 0.5 * a * a + 0.5 * log(2 * M_PI)
    return tail if a > -1 else log1p(-exp(tail))


cdef double inverse_gaussian_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is the mean m of x, and the mean of (x/m - 1)^2 / x."""
    cdef double deviation = stats[0] / v[0] - 1
    cdef double total = 0.5 * n * (logs[1] - v[1] * (stats[1] + deviation * deviation / stats[0]))
    return total - n * inverse_gaussian_logsf(v, logs, threshold) if threshold else total

register_family(Family(
    "inverse-gaussian", 2, NORMAL, prepare_inverse_gaussian, transform_inverse_gaussian, True,
    inverse_gaussian_logsf, inverse_gaussian_loglik,
))


cdef ParameterStatus prepare_gamma(double* p) noexcept nogil:
    return to_status(p[0] > 0 and p[1] > 0)


cdef double gamma_logsf(const double* v, const double* logs, double x) noexcept nogil:
    return log_gamma_sf(v[0], x / v[1])


cdef double gamma_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is the means of ln x and of x."""
    cdef double total = n * (v[0] * (stats[0] - logs[1]) - stats[1] / v[1] - log_gamma(v[0]))
    return total - n * gamma_logsf(v, logs, threshold) if threshold else total

register_family(Family("gamma", 2, GAMMA, prepare_gamma, NULL, False, gamma_logsf, gamma_loglik))


cdef ParameterStatus prepare_log_gamma(double* p) noexcept nogil:
    cdef ParameterStatus status = to_status(p[0] > 0 and p[1] > 0 and p[2] > 0)
    p[1], p[2] = 1 / p[1], log(p[2])
    return status


cdef double log_gamma_logsf(const double* v, const double* logs, double x) noexcept nogil:
    return log_gamma_sf(v[0], v[1] * (log(x) - logs[2]))


cdef double log_gamma_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is the means of ln y and of y, for y = ln(x/minimum)."""
    cdef double total = n * (v[0] * (stats[0] + logs[1]) - stats[1] * v[1] - log_gamma(v[0]))
    return total - n * log_gamma_logsf(v, logs, threshold) if threshold else total

register_family(Family(
    "log-gamma", 3, GAMMA, prepare_log_gamma, NULL, True, log_gamma_logsf, log_gamma_loglik
))


cdef ParameterStatus prepare_g_and_h(double* p) noexcept nogil:
    cdef ParameterStatus status = NEEDS_FLOOR if p[1] > 0 and p[3] >= 0 else INVALID
    p[1], p[2], p[3] = p[1] / avoid_zero(p[2]), avoid_zero(p[2]), p[3] / 2
    return status


cdef void transform_g_and_h(double* y, Py_ssize_t n, const Column* c, double* t) noexcept nogil:
    get_simd_table().affine(y, t, n, as_scalar(0), as_vector(y))
    get_simd_table().exp(t, t, n, as_scalar(0), c[3])
    get_simd_table().expm1(y, y, n, as_scalar(0), c[1], c[2])
    get_simd_table().affine(y, y, n, c[0], as_vector(t))


cdef inline double compute_score(const double* v, double x) noexcept nogil:
    cdef double buffer[8]
    cdef double z
    cdef int i
    for i in range(8):
        buffer[i] = x
    get_simd_table().sums.g_and_h(buffer, 1, v, &z, NULL)
    return z


cdef inline double sum_g_and_h_panels(const double* v, const double* sample) noexcept nogil:
    """Sum the log densities over a quadrature sample. A panel whose two rules differ by 1e-3 or
    more is summed loss by loss."""
    cdef int panels = <int>sample[0], count = panels * (FINE + COARSE), panel, i
    cdef const double* starts = sample + 2
    cdef const double* weights = starts + panels + 1
    cdef const double* nodes = weights + count
    cdef const double* losses = nodes + count + <Py_ssize_t>sample[1]
    cdef double terms[PANELS * (FINE + COARSE) + 8]
    cdef double total, fine, coarse, z
    cdef Py_ssize_t start
    total = get_simd_table().sums.g_and_h(nodes + count, <Py_ssize_t>sample[1], v, &z, NULL)
    get_simd_table().sums.g_and_h(nodes, count, v, &z, terms)
    for panel in range(panels):
        fine = coarse = 0
        start = panel * (FINE + COARSE)
        for i in range(FINE):
            fine += weights[start + i] * terms[start + i]
        for i in range(FINE, FINE + COARSE):
            coarse += weights[start + i] * terms[start + i]
        # Where the rules agree to 1e-3, the fine rule's error is much smaller.
        if not fabs(fine - coarse) < 1e-3:
            start = <Py_ssize_t>starts[panel]
            fine = get_simd_table().sums.g_and_h(
                losses + start, <Py_ssize_t>starts[panel + 1] - start, v, &z, NULL
            )
        total += fine
    return total


cdef double g_and_h_logsf(const double* v, const double* logs, double x) noexcept nogil:
    return log_normal_sf(compute_score(v, x))


cdef double g_and_h_loglik(
    const double* v, const double* logs, double threshold, double n, const double* stats
) noexcept nogil:
    """`stats` is the number of losses of zero, where the floor acted, and the others condensed."""
    cdef double total = sum_g_and_h_panels(v, stats + 1) - (n - stats[0]) * logs[1]
    if stats[0]:
        total += stats[0] * log_normal_sf(-compute_score(v, 0))
    return total - n * g_and_h_logsf(v, logs, threshold) if threshold else total

register_family(Family(
    "g-and-h", 4, NORMAL, prepare_g_and_h, transform_g_and_h, False, g_and_h_logsf,
    g_and_h_loglik,
))
