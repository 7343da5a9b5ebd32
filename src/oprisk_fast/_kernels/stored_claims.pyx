"""A layer's claims in years simulated without it, from their stored large losses.

The years are equal batches, concatenated. A total has two rows: one from the pooled tables, and one
from the batch's tables.
"""

import numpy as np

from libc.stdint cimport int32_t, uint8_t, uint16_t

from oprisk_fast._kernels.settling cimport (
    AnnualTerms, apply_annual_layer, compute_claim, compute_payment, compute_premium
)


cdef class StoredLosses:
    """A cell's losses above a threshold, descending, with its years' gross losses and weights."""

    cdef const int32_t[::1] years
    cdef const double[::1] amounts, gross, weights
    cdef Py_ssize_t batches
    cdef tuple arguments

    def __cinit__(self, years, amounts, gross, weights, batches):
        self.arguments = years, amounts, gross, weights, batches
        self.years, self.amounts, self.gross, self.weights, self.batches = self.arguments

    def __reduce__(self):
        return StoredLosses, self.arguments

    def compute_claims(self, claim, double max_claims):
        """Return each year's claims, capped at `max_claims`, and each batch's weighted mean.

        `claim` is (deductible, limit, step) for `compute_claim`. With no deductible the threshold
        may equal the limit, since the rest of the gross loss is claimed in full.
        """
        cdef double deductible = claim[0], limit = claim[1], step = claim[2], claimed
        cdef Py_ssize_t count = self.gross.shape[0], n_large = 0, i
        cdef int32_t year, size = count // self.batches
        cdef double[::1] claims = np.zeros(count + self.batches)
        cdef double* means = &claims[count]
        with nogil:
            while n_large < self.amounts.shape[0] and self.amounts[n_large] > (deductible or limit):
                n_large += 1
            if not deductible:
                for i in range(n_large):
                    claims[self.years[i]] += self.amounts[i]
                for year in range(count):
                    claimed = self.gross[year] - claims[year]
                    # Beside a huge loss, the rest is only round-off.
                    claims[year] = (
                        min(claimed, max_claims) if claimed > 1e-13 * self.gross[year] else 0
                    )
                    means[year // size] += self.weights[year] * claims[year]
            for i in range(n_large):
                year = self.years[i]
                claimed = min(
                    compute_claim(self.amounts[i], deductible, limit, step),
                    max_claims - claims[year],
                )
                claims[year] += claimed
                means[year // size] += self.weights[year] * claimed
            for i in range(self.batches):
                means[i] /= size
        return claims.base[:count], claims.base[count:]


def group_by_stratum(const uint16_t[:, ::1] strata, Py_ssize_t n_strata):
    """Return each batch's year indices sorted by stratum, and each stratum's start offset."""
    cdef int32_t[:, ::1] order = np.empty((strata.shape[0], strata.shape[1]), np.int32)
    cdef int32_t[:, ::1] starts = np.zeros((strata.shape[0], n_strata + 2), np.int32)
    cdef Py_ssize_t batch, i
    with nogil:
        for batch in range(strata.shape[0]):
            for i in range(strata.shape[1]):
                starts[batch, strata[batch, i] + 2] += 1
            for i in range(n_strata):
                starts[batch, i + 2] += starts[batch, i + 1]
            for i in range(strata.shape[1]):
                order[batch, starts[batch, strata[batch, i] + 1]] = i
                starts[batch, strata[batch, i] + 1] += 1
    return order.base, starts.base


def add_indexed(
    const double[::1] values, const int32_t[:, :, ::1] pointers, const double[:, ::1] max_losses,
    double threshold, const uint16_t[:, ::1] strata, const int32_t[:, ::1] order,
    const int32_t[:, ::1] starts, double[:, :, ::1] sums,
):
    """Add values[pointers[batch, picked[batch, year], row]] to sums[row, batch, year].

    The values are 0 from the first stratum whose `max_losses` is at most `threshold`, so a high
    layer visits only the years of the preceding strata, which `group_by_stratum` lists.
    """
    cdef double[:, ::1] table = np.empty((pointers.shape[1], 2))
    cdef Py_ssize_t batch, n_strata, i, year
    cdef const uint16_t* year_strata
    cdef const int32_t* years
    cdef const double* pair
    cdef double* pooled
    cdef double* within
    with nogil:
        for batch in range(strata.shape[0]):
            n_strata = 0
            while n_strata < max_losses.shape[1] and max_losses[batch, n_strata] > threshold:
                table[n_strata, 0] = values[pointers[batch, n_strata, 0]]
                table[n_strata, 1] = values[pointers[batch, n_strata, 1]]
                n_strata += 1
            year_strata, years = &strata[batch, 0], &order[batch, 0]
            pooled, within = &sums[0, batch, 0], &sums[1, batch, 0]
            if 2 * starts[batch, n_strata] > strata.shape[1]:
                # For a low layer it is quicker to take all years in turn.
                for i in range(n_strata, table.shape[0]):
                    table[i, 0] = table[i, 1] = 0
                for year in range(strata.shape[1]):
                    pair = &table[year_strata[year], 0]
                    pooled[year] += pair[0]
                    within[year] += pair[1]
                continue
            for i in range(starts[batch, n_strata]):
                year = years[i]
                pair = &table[year_strata[year], 0]
                pooled[year] += pair[0]
                within[year] += pair[1]


def price_policy(
    terms, const double[:, :, ::1] claims, const uint8_t[::1] pays, const double[:, ::1] weights,
    double[:, :, ::1] net,
):
    """Subtract one policy's recoveries from `net`, with the `terms` and `pays` of `settle`.

    Return sums of shape (6, 2, batches), assuming that the insurer always pays. With c for a year's
    claims, p for its payment and w for its weight, they are of wc, wp, w²c, w²p, w²c² and w²cp.
    """
    cdef AnnualTerms annual = AnnualTerms(terms[0], terms[1], terms[2], terms[3], terms[4])
    cdef double[:, :, ::1] sums = np.empty((6, 2, claims.shape[1]))
    cdef Py_ssize_t size = claims.shape[2], row, batch, i
    cdef bint always_pays = pays is None
    cdef double used, paid, w, c, p, c1, p1, c2, p2, cc, cp
    with nogil:
        for batch in range(claims.shape[1]):
            for row in range(2):
                c1 = p1 = c2 = p2 = cc = cp = 0
                for i in range(size):
                    used, w = apply_annual_layer(&annual, claims[row, batch, i]), weights[batch, i]
                    paid = compute_payment(&annual, used)
                    c, p = w * claims[row, batch, i], w * paid
                    c1, p1, c2, p2 = c1 + c, p1 + p, c2 + w * c, p2 + w * p
                    cc, cp = cc + c * c, cp + c * p
                    paid -= compute_premium(&annual, used)
                    net[row, batch, i] -= paid if always_pays else paid * pays[batch * size + i]
                sums[0, row, batch], sums[1, row, batch], sums[2, row, batch] = c1, p1, c2
                sums[3, row, batch], sums[4, row, batch], sums[5, row, batch] = p2, cc, cp
    return sums.base
