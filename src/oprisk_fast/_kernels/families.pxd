from oprisk_fast._kernels.simd cimport Column


# The standard variate y from which a family's loss is made. A gamma's shape is coefficient 0.
cdef enum Variate:
    NORMAL
    EXPONENTIAL
    GAMMA

cdef enum ParameterStatus:
    INVALID
    VALID
    NEEDS_FLOOR

# The compiled functions of a severity family. `p` and `v` hold its parameters in the order of its
# class, and `logs` their logarithms.
ctypedef struct Family:
    const char* code
    size_t parameters
    Variate variate
    # Replaces the parameters by the coefficients c that the sampler works with.
    ParameterStatus (*prepare)(double* p) noexcept nogil
    # Turns a buffer of y into losses, in place; `t` is scratch space. NULL leaves y as it is.
    void (*transform)(double* y, Py_ssize_t n, const Column* c, double* t) noexcept nogil
    # The sampler then takes exp(c[0] + c[1] y); of a gamma, exp(c[2] + c[1] y).
    bint ends_in_exp
    # ln P(X >= x) for x > 0. This and the next are NULL where the family has no compiled posterior.
    double (*log_survival)(const double* v, const double* logs, double x) noexcept nogil
    # The log-likelihood of n losses truncated below `threshold`, up to a constant. `stats` is the
    # result of the class's `_statistics`.
    double (*log_likelihood)(
        const double* v, const double* logs, double threshold, double n, const double* stats
    ) noexcept nogil


# NULL if no family has this code.
cdef const Family* find_family(const char* code) noexcept nogil
