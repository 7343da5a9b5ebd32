"""A posterior's log density as a sum of terms: priors, losses, counts and scenarios.

`bayes.target.terms` writes each term's numbers, in the order in which they are read here.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, fabs, fmin, log, log1p, pow
from libc.string cimport memcpy

from oprisk_fast._kernels.density cimport Density
from oprisk_fast._kernels.families cimport Family, find_family
from oprisk_fast._kernels.simd cimport get_simd_table
from oprisk_fast._kernels.special cimport log_gamma

# Indices into the parameter vector. The severity's parameters are at 0 to 3.
cpdef enum Slot:
    RATE = 4
    SIZE = 5
    TAIL_WEIGHT = 6
    SLOTS = 7

cpdef enum Kind:
    LOSSES
    COUNTS
    SCENARIOS
    NORMAL
    LOGNORMAL
    POWER
    BETA
    HISTOGRAM
    JEFFREYS_XI
    NORMAL_GIVEN_SIGMA
    KDE
    SURVIVALS

ctypedef struct Term:
    int kind
    int first_number
    int slots[SLOTS]

ctypedef struct Model:
    const Family* family  # NULL where Python computes the likelihood
    void* density
    int count
    const Term* terms
    const double* numbers
    int free[SLOTS]
    bint needs_log[SLOTS]
    double values[SLOTS]
    double logs[SLOTS]


cdef double call_python(
    const Model* model, const double* v, double x, Py_ssize_t n, const double* losses
) noexcept with gil:
    """Return ln P(X >= x) if n is 0, else the log-likelihood of `losses` truncated below x."""
    cdef TermDensity density = <TermDensity>model.density
    cdef Py_ssize_t i
    if density.error is not None:
        return NAN
    try:
        severity = density.factory([v[i] for i in range(<int>RATE)])
        log_sf = severity.logsf(x) if x else 0
        if n == 0:
            return log_sf
        start = losses - &density.numbers[0]
        return float(severity.logpdf(density.numbers[start : start + n]).sum()) - n * log_sf
    except BaseException as error:
        density.error = error
        return NAN


cdef inline double log_survival(
    const Model* model, const double* v, const double* logs, double x
) noexcept nogil:
    """ln P(X >= x). It is 0 at x = 0 even where losses are floored there."""
    if x <= 0:
        return 0
    return model.family.log_survival(v, logs, x) if model.family else call_python(model, v, x, 0, v)


cdef inline double log_likelihood(
    const Model* model, const double* v, const double* logs, const double* a
) noexcept nogil:
    """`a` holds the threshold, the number of losses, and the family's statistics."""
    if model.family == NULL:
        return call_python(model, v, a[0], <Py_ssize_t>a[1], a + 2)
    return model.family.log_likelihood(v, logs, a[0], a[1], a + 2)


cdef double sum_log_survivals(
    const Model* model, const double* v, const double* logs, const double* a
) noexcept nogil:
    """`a` holds the row count, then rows of an amount x and the exponent of P(X >= x): positive for
    censored losses, and negative for thresholds."""
    cdef double total = 0
    cdef int i
    for i in range(<int>a[0]):
        total += a[2 + 2 * i] * log_survival(model, v, logs, a[1 + 2 * i])
    return total


cdef inline double log_share(
    const Model* model, const double* v, const double* logs, const double* row, double log_base
) noexcept nogil:
    """Return ln P(loss >= row[0]) for the cell; row[1] is that probability in a splice's body."""
    cdef double tail = v[<int>TAIL_WEIGHT]
    if row[1]:
        return log(tail + (1 - tail) * row[1])
    return logs[<int>TAIL_WEIGHT] + log_survival(model, v, logs, row[0]) - log_base


cdef double evaluate_counts(
    const Model* model, const double* v, const double* logs, const double* a
) noexcept nogil:
    """Log-likelihood of counts over equal periods: Poisson if the size is infinite, else negative
    binomial. `a` holds a header of 7 numbers, (count, multiplicity) pairs, then a row of 3 numbers
    for each threshold."""
    cdef double weight = a[0], years = a[1], base = a[2], periods = a[3], total = a[4]
    cdef double log_mean = logs[<int>RATE], inverse_share = 0, mean, size, result
    cdef int values = <int>a[5], thresholds = <int>a[6], i
    cdef const double* rows = a + 7 + 2 * values
    cdef double log_base = log_survival(model, v, logs, base) if thresholds else 0
    if thresholds == 1:
        log_mean += log_share(model, v, logs, rows, log_base)
    elif thresholds:
        for i in range(thresholds):
            inverse_share += (
                rows[3 * i + 2] * exp(-log_share(model, v, logs, rows + 3 * i, log_base))
            )
        log_mean -= log(inverse_share)
    mean = years * exp(log_mean)
    result = total * log_mean if total else 0
    if v[<int>SIZE] == INFINITY:
        return weight * (result - periods * mean)
    size = years * v[<int>SIZE]
    result -= total * log(size + mean) + periods * size * log1p(mean / size)
    for i in range(values):
        result += a[8 + 2 * i] * log_pochhammer(size, a[7 + 2 * i])
    return weight * result


cdef inline double log_pochhammer(double size, double count) noexcept nogil:
    """ln Γ(size + count) - ln Γ(size); by Stirling's series where the two would cancel."""
    if size < 1e4:
        return log_gamma(size + count) - log_gamma(size)
    return (
        (size - 0.5) * log1p(count / size) + count * (log(size + count) - 1)
        - count / (12 * size * (size + count))
    )


cdef double evaluate_scenarios(
    const Model* model, const double* v, const double* logs, const double* a
) noexcept nogil:
    """`a` holds the cell's threshold and the scenario count, then for each scenario: its loss, the
    exceedance probability in a splice's body, its log rate, and that log's standard deviation."""
    cdef double log_base = log_survival(model, v, logs, a[0]), total = 0, z
    cdef const double* row
    cdef int i
    for i in range(<int>a[1]):
        row = a + 2 + 4 * i
        z = (logs[<int>RATE] + log_share(model, v, logs, row, log_base) - row[2]) / row[3]
        total -= 0.5 * z * z
    return total


cdef double evaluate_kde(const Term* term, const double* v, const double* a) noexcept nogil:
    """`a` holds the numbers that `KDEPrior` exports."""
    cdef Py_ssize_t n = <Py_ssize_t>a[0], i
    cdef int size = <int>a[1], kernel = <int>a[2], j, k
    cdef const double* points = a + 4 + size * size
    cdef double point[SLOTS]
    cdef double total = 0, distance, nearest = INFINITY
    for j in range(size):
        point[j] = 0
        for k in range(size):
            point[j] += a[4 + j * size + k] * v[term.slots[k]]
    if kernel:
        for i in range(n):
            distance = fabs(point[0] - points[i])
            if distance < 1:
                total += (
                    1 - (distance * distance if kernel == 1 else distance if kernel == 2 else 0)
                )
        return log(total)
    total = get_simd_table().sums.gaussian_kernels(points, n, size, point)
    if total > 1e-270:
        return log(total)
    # The sum has underflowed, so only the nearest point contributes.
    for i in range(n):
        total = 0
        for j in range(size):
            distance = point[j] - points[j * n + i]
            total += distance * distance
        nearest = fmin(nearest, total)
    return -0.5 * nearest


cdef inline double evaluate_prior(
    const Term* term, const double* v, const double* logs, const double* a
) noexcept nogil:
    cdef double x = v[term.slots[0]], log_x = logs[term.slots[0]], z
    cdef int i
    if term.kind == POWER:  # x^a exp(-b x^p)
        if a[1] == 0:
            return a[0] * log_x
        return a[0] * log_x - a[1] * (x if a[2] == 1 else pow(x, a[2]))
    if term.kind == NORMAL:
        z = (x - a[0]) / a[1]
        return -0.5 * z * z
    if term.kind == LOGNORMAL:
        z = (log_x - a[0]) / a[1]
        return -0.5 * z * z - log_x
    if term.kind == JEFFREYS_XI:
        return -0.5 * log((1 + x) * (1 + x) * (1 + 2 * x))
    if term.kind == BETA:  # x^a (1 - x)^b
        return a[0] * log_x + a[1] * log1p(-x)
    if term.kind == NORMAL_GIVEN_SIGMA:
        z = (x - a[0]) / v[term.slots[1]]
        return -0.5 * a[1] * z * z - logs[term.slots[1]]
    if term.kind == HISTOGRAM:  # the number of bins, their edges, their log densities
        i = 1
        while i < a[0] and x >= a[1 + i]:
            i += 1
        return a[<int>a[0] + 1 + i]
    return evaluate_kde(term, v, a)


cdef double log_posterior(int size, const double* x, void* data) noexcept nogil:
    cdef const Model* model = <const Model*>data
    cdef double v[SLOTS]
    cdef double logs[SLOTS]
    cdef double total = 0
    cdef const Term* term
    cdef const double* a
    cdef int i
    memcpy(v, model.values, sizeof(v))
    memcpy(logs, model.logs, sizeof(logs))
    for i in range(size):
        v[model.free[i]] = x[i]
        if model.needs_log[i]:
            logs[model.free[i]] = log(x[i])
    for i in range(model.count):
        term = model.terms + i
        a = model.numbers + term.first_number
        if term.kind == LOSSES:
            total += a[0] * log_likelihood(model, v, logs, a + 1)
        elif term.kind == SURVIVALS:
            total += a[0] * sum_log_survivals(model, v, logs, a + 1)
        elif term.kind == COUNTS:
            total += evaluate_counts(model, v, logs, a)
        elif term.kind == SCENARIOS:
            total += evaluate_scenarios(model, v, logs, a)
        else:
            total += evaluate_prior(term, v, logs, a)
    # Only overflow gives NaN or +inf here, at parameters far beyond any that have mass.
    return total if total < INFINITY else -INFINITY


cdef class TermDensity(Density):
    """The sum of `terms` over the parameters in the slots `free`; the rest stay at `values`.

    `severity` is a family's kernel code, or a function from its parameters to a distribution.
    """

    cdef Model model
    cdef object factory
    cdef const int[:, ::1] table
    cdef const double[::1] numbers

    def __init__(self, names, low, high, severity, free, values, terms):
        super().__init__(names, low, high)
        cdef Py_ssize_t i
        table = np.zeros((len(terms) + 1, sizeof(Term) // sizeof(int)), np.intc)
        for i, term in enumerate(terms):
            table[i, 0] = term.kind
            table[i, 2 : 2 + len(term.slots)] = term.slots
            table[i + 1, 1] = table[i, 1] + len(term.numbers)
        self.table = table
        # The vector sums read a little past the last value.
        self.numbers = np.concatenate([term.numbers for term in terms] + [np.zeros(8)])
        self.model.density, self.model.count, self.factory = <void*>self, len(terms), severity
        if isinstance(severity, str):
            code = severity.encode()
            self.model.family = find_family(code)
            if self.model.family == NULL or self.model.family.log_likelihood == NULL:
                raise KeyError(f"no compiled likelihood has the code {severity!r}")
        self.model.terms, self.model.numbers = <const Term*>&self.table[0, 0], &self.numbers[0]
        for i, value in enumerate(values):
            self.model.values[i], self.model.logs[i] = value, log(value)
        for i, slot in enumerate(free):
            self.model.free[i], self.model.needs_log[i] = slot, self.low[i] >= 0
        self.target.log_density, self.target.data = log_posterior, &self.model
