"""Shared policies: the annual claims summed over cells, and the payments on them."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t
from libc.string cimport memset

cdef enum:
    TILE = 1024  # years
    CELLS_PER_PASS = 4  # cells, whose claims are added in registers


def settle(terms, const double[:, ::1] claims, const uint8_t[::1] pays, double[:, ::1] retained):
    """Return one policy's payments on finite `claims`, before and after reinstatement premiums.

    Arrays have shape (rows, years). `terms` are `AnnualTerms`. `pays` flags the years in which the
    insurer pays, or is None for all. The unpaid amount of `terms.share` * claims is added to
    `retained`, unless that is None. It is computed without cancellation, so it is accurate for any
    claim.
    """
    cdef AnnualTerms annual = AnnualTerms(terms[0], terms[1], terms[2], terms[3], terms[4])
    cdef Py_ssize_t rows = claims.shape[0], years = claims.shape[1], row, i
    cdef double[:, ::1] paid = np.empty((rows, years))
    cdef double[:, ::1] net_paid = np.empty((rows, years)) if annual.price else paid
    cdef const double* x
    cdef double* used
    cdef double* out
    cdef bint always_pays = pays is None, has_retained = retained is not None
    cdef double uncovered
    with nogil:
        for row in range(rows if years else 0):
            x, used = &claims[row, 0], &paid[row, 0]
            for i in range(years):
                used[i] = apply_annual_layer(&annual, x[i])
            for i in range(0 if always_pays else years):
                used[i] *= pays[i]
            for i in range(years if has_retained else 0):
                uncovered = (
                    min(x[i], annual.deductible) + max(x[i] - annual.deductible - annual.limit, 0.0)
                )
                retained[row, i] += annual.share * (uncovered if used[i] else x[i])
            out = &net_paid[row, 0]
            for i in range(years if annual.price else 0):
                out[i] = compute_payment(&annual, used[i]) - compute_premium(&annual, used[i])
            for i in range(years):
                used[i] = compute_payment(&annual, used[i])
    return paid.base, net_paid.base


def add_claims(
    const double[:, :, ::1] tables, const int64_t[::1] cells, const uint16_t[:, ::1] strata,
    double[:, :] claims,
):
    """Set claims[k, year] to the sum over c of tables[c, picked[cells[c], year], k]: a layer's
    claims from the pooled tables (k = 0) and from the batch's tables (k = 1)."""
    cdef Py_ssize_t years = strata.shape[1], count = cells.shape[0], start = 0, n, c, i, j
    cdef double sums[2 * TILE]
    cdef const double* table[CELLS_PER_PASS]
    cdef const uint16_t* year_strata[CELLS_PER_PASS]
    cdef const double* pair
    cdef double pooled, within
    # Pads the last group of cells.
    cdef const double[:, ::1] zeros = np.zeros((tables.shape[1], 2))
    with nogil:
        while start < years:
            n = min(years - start, <Py_ssize_t>TILE)
            memset(sums, 0, sizeof(sums))
            c = 0
            while c < count:
                for j in range(CELLS_PER_PASS):
                    table[j] = &tables[c + j, 0, 0] if c + j < count else &zeros[0, 0]
                    year_strata[j] = &strata[cells[min(c + j, count - 1)], start]
                for i in range(n):
                    pooled, within = sums[2 * i], sums[2 * i + 1]
                    for j in range(CELLS_PER_PASS):
                        pair = table[j] + 2 * year_strata[j][i]
                        pooled, within = pooled + pair[0], within + pair[1]
                    sums[2 * i], sums[2 * i + 1] = pooled, within
                c += CELLS_PER_PASS
            for i in range(n):
                claims[0, start + i], claims[1, start + i] = sums[2 * i], sums[2 * i + 1]
            start += n


def add_claim_contributions(
    const double[:, :, ::1] tables, int k, const int64_t[::1] cells, const uint16_t[:, ::1] strata,
    const int32_t[::1] bins, const double[::1] rates, double[:, ::1] shares,
):
    """Add each cell's claims times the year's rate to shares[1 + cell, bin]. See `add_claims`."""
    cdef Py_ssize_t c, year
    cdef const double* claims
    cdef const uint16_t* year_strata
    cdef double* cell_shares
    with nogil:
        for c in range(cells.shape[0] if bins.shape[0] else 0):
            claims, year_strata = &tables[c, 0, k], &strata[cells[c], 0]
            cell_shares = &shares[1 + cells[c], 0]
            for year in range(bins.shape[0]):
                cell_shares[bins[year]] += rates[year] * claims[2 * <size_t>year_strata[year]]
