"""Poisson and binomial variates whose parameters change from draw to draw."""

from libc.math cimport M_PI, exp, fabs, floor, log1p, sqrt
from libc.stdint cimport int32_t

from oprisk_fast._kernels.simd cimport pad_size
from oprisk_fast._kernels.streams cimport next_gamma, next_uniform

# Below this rate a Poisson is drawn by inversion, and from it by Hörmann's transformed rejection.
cdef enum:
    LOW_RATE = 10
    HIGH_RATE = 100000  # from here the rounding of k / rate would show in its logarithm


cdef inline double stirling_error(double k) noexcept nogil:
    """ln k! - (k ln k - k + ln(2 pi k)/2), to 1e-12 from k = 10."""
    cdef double r = 1 / k, q = r * r
    return r * (1.0 / 12 - q * (1.0 / 360 - q * (1.0 / 1260 - q * (1.0 / 1680))))


cdef bint is_below_pmf(double height, double k, double rate) noexcept nogil:
    """Whether `height` is at most P(N = k)."""
    cdef double mass
    cdef int i
    if k >= 10:
        # The usual k ln(rate) - rate - ln k! loses ten digits at a rate of 1e9.
        mass = k - rate - k * log1p((k - rate) / rate) - stirling_error(k)
        return height * sqrt(2 * M_PI * k) <= exp(mass)
    mass = exp(-rate)
    for i in range(1, <int>k + 1):
        mass *= rate / i
    return height <= mass


cdef inline int64_t search_upward(double u, double mass, double a, double b) noexcept nogil:
    """Invert a count with P(0) = mass and P(k) = (a + b/k) P(k - 1); -1 if rounding leaves u
    beyond the last count."""
    cdef int64_t k = 0
    while u > mass:
        u -= mass
        k += 1
        mass *= a + b / k
        if not mass > 1e-300:
            return -1
    return k


cdef inline double propose_count(
    double rate, double u, double v, double* b, double* k
) noexcept nogil:
    """A count, not yet rounded down, from u in (-1/2, 1/2). The squeeze accepts it if the result is
    positive. There is no branch here, so that a loop of these is vectorised."""
    cdef double margin = 0.5 - fabs(u)
    b[0] = 0.931 + 2.53 * sqrt(rate)
    k[0] = (2 * (0.02483 * b[0] - 0.059) / margin + b[0]) * u + rate + 0.43
    return min(margin - 0.07, (0.9277 - v) * (b[0] - 2) - 3.6224)


cdef inline double compute_height(double u, double v, double b) noexcept nogil:
    """A proposal is accepted if this is at most its probability."""
    cdef double square = (0.5 - fabs(u)) * (0.5 - fabs(u))
    cdef double hat = (b - 3.4) * (0.02483 * b - 0.059 + b * square)
    return v * square * (1.1239 * (b - 3.4) + 1.1328) / hat


cdef int64_t next_poisson(Stream* stream, double rate) noexcept nogil:
    cdef double b, u, v, k
    cdef int64_t count = -1
    if not rate >= LOW_RATE:
        while count < 0:
            count = search_upward(next_uniform(stream), exp(-rate), 0, rate)
        return count
    while True:
        u = next_uniform(stream) - 0.5
        v = next_uniform(stream)
        if propose_count(rate, u, v, &b, &k) > 0:
            return <int64_t>k
        if k >= 0 and is_below_pmf(compute_height(u, v, b), floor(k), rate):
            return <int64_t>k


cdef void add_poissons(Stream* stream, const double* rates, int64_t* out, int n) noexcept nogil:
    """Add a Poisson variate to each of up to POISSON_BATCH counts. This is `next_poisson` in
    passes, so that its arithmetic is vectorized and its acceptance tests are branch-free."""
    cdef double rate[POISSON_BATCH]
    cdef double u[POISSON_BATCH]
    cdef double v[POISSON_BATCH]
    cdef double b[POISSON_BATCH]
    cdef double k[POISSON_BATCH]
    cdef double slack[POISSON_BATCH]
    cdef double heights[POISSON_BATCH]
    cdef double ratios[POISSON_BATCH]
    cdef int64_t drawn[POISSON_BATCH]
    cdef int32_t pending[POISSON_BATCH]
    cdef int32_t undecided[POISSON_BATCH]
    cdef Py_ssize_t i, j, count = 0, undecided_count
    for i in range(n):
        if LOW_RATE <= rates[i] < HIGH_RATE:
            pending[count], rate[count] = i, rates[i]
            count += 1
        else:
            drawn[i] = next_poisson(stream, rates[i]) if rates[i] > 0 else 0
    while count:
        stream.simd.uniform(&stream.generator, u, count)
        stream.simd.uniform(&stream.generator, v, count)
        for i in range(count):
            slack[i] = propose_count(rate[i], u[i] - 0.5, v[i], &b[i], &k[i])
        # A count that is later rejected is overwritten in the next round.
        for i in range(count):
            drawn[pending[i]] = <int64_t>max(k[i], 0.0) if k[i] < 1e18 else 0
        undecided_count = stream.simd.find(slack, count, -1, 0, undecided)
        for j in range(undecided_count):
            i = undecided[j]
            pending[j], rate[j], u[j], v[j], b[j] = pending[i], rate[i], u[i], v[i], b[i]
            k[j] = drawn[pending[j]] if 0 <= k[i] < 1e18 else -1
        for j in range(undecided_count):
            v[j] = compute_height(u[j] - 0.5, v[j], b[j])
            u[j] = max(k[j], 1.0)
            heights[j], ratios[j] = v[j] * v[j] * 2 * M_PI * u[j], u[j] / rate[j]
        for j in range(undecided_count, pad_size(undecided_count)):
            heights[j] = ratios[j] = 1
        stream.simd.log(heights, heights, undecided_count, 0.5)
        stream.simd.log(ratios, ratios, undecided_count, 1)
        for j in range(undecided_count):
            slack[j] = k[j] - rate[j] - k[j] * ratios[j] - stirling_error(u[j]) - heights[j]
        count = 0
        for j in range(undecided_count):
            if k[j] < 10:
                slack[j] = 1 if k[j] >= 0 and is_below_pmf(v[j], k[j], rate[j]) else -1
            pending[count], rate[count] = pending[j], rate[j]
            count += slack[j] < 0
    for i in range(n):
        out[i] += drawn[i]


cdef int64_t next_binomial(Stream* stream, double trials, double p) noexcept nogil:
    """Draw a binomial by recursive halving: the median of the trials' uniforms is a beta
    variate."""
    cdef double successes = 0, rank, middle
    cdef int64_t count = -1
    while trials * min(p, 1 - p) > 30:
        rank = floor(trials / 2) + 1
        middle = next_gamma(stream, rank)
        middle /= middle + next_gamma(stream, trials + 1 - rank)
        if middle < p:
            successes += rank
            trials -= rank
            p = (p - middle) / (1 - middle)
        else:
            trials = rank - 1
            p /= middle
    cdef double min_p = min(p, 1 - p), odds = min_p / (1 - min_p)
    while count < 0 or count > trials:
        count = search_upward(
            next_uniform(stream), exp(trials * log1p(-min_p)), -odds, (trials + 1) * odds
        )
    return <int64_t>successes + (count if p <= 0.5 else <int64_t>trials - count)
