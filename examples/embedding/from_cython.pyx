# cython: language_level=3
"""oprisk-fast from Cython: simulate insured years, and sample a custom log density."""

import numpy as np

from libc.math cimport log

from oprisk_fast cimport embedding as c

c.oprisk_import()


cdef check_status(int status):
    if status != c.OPRISK_OK:
        raise ValueError(c.oprisk_last_error().decode())


cdef double* get_data(array) except NULL:
    return <double*><size_t>array.ctypes.data


cdef class Stream:
    cdef c.oprisk_stream* handle

    def __cinit__(self, seed, number=0):
        check_status(c.oprisk_stream_new(seed, number, &self.handle))

    def __dealloc__(self):
        c.oprisk_stream_free(self.handle)


def insured_years(Stream stream not None, double rate, severity, deductible, limit, size_t years):
    """Gross and net annual losses of a Poisson count of any Python severity, under one layer."""
    cdef c.oprisk_frequency* counts = NULL
    cdef c.oprisk_severity* losses = NULL
    cdef c.oprisk_cell* cell = NULL
    cdef c.oprisk_policy policy = c.oprisk_default_policy()
    totals = np.empty((2, years))
    cdef double* gross = get_data(totals)
    cdef int status
    policy.deductible, policy.limit = deductible, limit
    try:
        check_status(c.oprisk_frequency_new("poisson", &rate, 1, &counts))
        c.oprisk_severity_from_python(severity, &losses)
        check_status(c.oprisk_cell_new(counts, losses, &policy, 1, &cell))
        with nogil:
            status = c.oprisk_simulate(cell, stream.handle, years, gross, gross + years)
        check_status(status)
    finally:
        c.oprisk_cell_free(cell)
        c.oprisk_severity_free(losses)
        c.oprisk_frequency_free(counts)
    return totals


cdef double log_posterior(int size, const double* rate, void* data) noexcept nogil:
    """Log density of a Poisson rate under the Jeffreys prior. `data` is (count, years)."""
    cdef const double* observed = <const double*>data
    return (observed[0] - 0.5) * log(rate[0]) - observed[1] * rate[0]


def sample_rate_posterior(Stream stream not None, double count, double years, size_t draws):
    """The posterior's mode by annealing, and draws from it by Metropolis-Hastings."""
    cdef double[2] observed = [count, years]
    cdef double low = 0, x = 1, step = 0.5, best, mode
    rates = np.empty(draws)
    cdef double* out = get_data(rates)
    cdef int status
    check_status(
        c.oprisk_anneal(
            log_posterior, observed, 1, &low, NULL, stream.handle, 1, 0.995, 3000, 0.1, &x, &best
        )
    )
    mode = x
    with nogil:
        status = c.oprisk_mh(
            log_posterior, observed, 1, &low, NULL, stream.handle, 1000, draws, &x, &step, out, NULL
        )
    check_status(status)
    return mode, rates
