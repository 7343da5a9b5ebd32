"""Normal scores of the ranks of draws, for R-hat and the effective sample size."""

import numpy as np

from libc.math cimport INFINITY, fmin

from oprisk_fast._kernels.simd cimport GROUP, get_simd_table


cdef inline double blom_position(Py_ssize_t before, Py_ssize_t after, Py_ssize_t n) noexcept nogil:
    """Blom's upper-tail plotting position of ties with the ranks `before` + 1 to `after`."""
    return (n + 0.625 - 0.5 * (before + after + 1)) / (n + 0.25)


def rank_normalize(const double[::1] ascending, const Py_ssize_t[::1] order, double median):
    """Return the normal scores of the draws and of |draw - median|, in the original order.

    `ascending` is ``draws[order]``, sorted. Ties, which every rejection makes, share their mean
    rank.
    """
    cdef Py_ssize_t n = ascending.shape[0], low = 0, high, left, right, i
    cdef double[::1] scores = np.full(n + GROUP, 0.5), distance_scores = np.full(n + GROUP, 0.5)
    cdef double position, distance
    with nogil:
        while low < n:
            high = low + 1
            while high < n and ascending[high] == ascending[low]:
                high += 1
            position = blom_position(low, high, n)
            for i in range(low, high):
                scores[order[i]] = position
            low = high

        # The draws within a distance of the median are the index range from `low` to `high`.
        low = high = n // 2
        while high - low < n:
            left, right = low, high
            distance = fmin(
                median - ascending[low - 1] if low else INFINITY,
                ascending[high] - median if high < n else INFINITY,
            )
            while left and not median - ascending[left - 1] > distance:
                left -= 1
            while right < n and not ascending[right] - median > distance:
                right += 1
            position = blom_position(high - low, right - left, n)
            for i in range(left, low):
                distance_scores[order[i]] = position
            for i in range(high, right):
                distance_scores[order[i]] = position
            low, high = left, right
        get_simd_table().normal_isf(&scores[0], &scores[0], n)
        get_simd_table().normal_isf(&distance_scores[0], &distance_scores[0], n)
    return scores.base[:n], distance_scores.base[:n]
