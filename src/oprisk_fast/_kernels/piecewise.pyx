"""A density that is a polynomial on each piece: its convolutions, moments and quantiles.

A row of `pieces` holds the coefficients of 1, t, t^2, ..., where t runs from -1 to 1 between two
neighbouring `edges`. There is at least one piece.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals

cdef enum:
    TERMS = 12
    NODES = 10

PIECE_TERMS = TERMS

# Gauss and Legendre's rule, from 0 to 1.
cdef double nodes[NODES]
cdef double weights[NODES]
_rule = np.polynomial.legendre.leggauss(NODES)
nodes[:], weights[:] = ((_rule[0] + 1) / 2).tolist(), (_rule[1] / 2).tolist()

ctypedef struct PiecewiseDensity:
    const double* edges
    const double* pieces
    Py_ssize_t size


cdef PiecewiseDensity build_density(const double[::1] edges, const double[:, ::1] pieces):
    cdef PiecewiseDensity density
    density.edges, density.pieces, density.size = &edges[0], &pieces[0, 0], pieces.shape[0]
    return density


cdef inline Py_ssize_t find_piece(PiecewiseDensity d, double x) noexcept nogil:
    """The last piece that starts at or below x, or else the first."""
    cdef Py_ssize_t low = 0, high = d.size - 1, middle
    while low < high:
        middle = (low + high + 1) // 2
        if d.edges[middle] <= x:
            low = middle
        else:
            high = middle - 1
    return low


cdef inline void evaluate_nodes(
    PiecewiseDensity d, Py_ssize_t i, double start, double width, double* out
) noexcept nogil:
    """Evaluate piece i at the nodes of an interval; `start` is relative to the piece's start."""
    cdef const double* c = d.pieces + TERMS * i
    cdef double t[NODES]
    cdef double scale = 2 / (d.edges[i + 1] - d.edges[i])
    cdef int j, n
    for n in range(NODES):
        t[n] = min(max((start + width * nodes[n]) * scale - 1, -1.0), 1.0)
        out[n] = c[TERMS - 1]
    for j in range(TERMS - 2, -1, -1):
        for n in range(NODES):
            out[n] = out[n] * t[n] + c[j]


cdef inline double evaluate_piece(PiecewiseDensity d, Py_ssize_t i, double x) noexcept nogil:
    cdef double t = 2 * (x - d.edges[i]) / (d.edges[i + 1] - d.edges[i]) - 1, total = 0
    cdef int j
    for j in range(TERMS - 1, -1, -1):
        total = total * t + d.pieces[TERMS * i + j]
    return total


cdef double integrate_piece(
    PiecewiseDensity d, Py_ssize_t i, int order, double low, double high
) noexcept nogil:
    cdef double values[NODES]
    cdef double total = 0, term
    cdef int n, _power
    evaluate_nodes(d, i, low - d.edges[i], high - low, values)
    for n in range(NODES):
        term = weights[n] * (high - low) * values[n]
        for _power in range(order):
            term *= low + (high - low) * nodes[n]
        total += term
    return max(total, 0.0)


cdef double convolve_half(PiecewiseDensity f, PiecewiseDensity g, double x) noexcept nogil:
    """Integrate f(u) g(x - u) up to u = x/2, where u keeps its full precision."""
    cdef double first[NODES]
    cdef double second[NODES]
    cdef double u = max(f.edges[0], x - g.edges[g.size]), total = 0, end
    cdef Py_ssize_t i = find_piece(f, u), j = find_piece(g, x - u)
    cdef int n
    while i < f.size and j >= 0 and u < 0.5 * x:
        end = min(f.edges[i + 1], x - g.edges[j], 0.5 * x)
        if end > u:
            evaluate_nodes(f, i, u - f.edges[i], end - u, first)
            evaluate_nodes(g, j, (x - g.edges[j]) - u, u - end, second)
            for n in range(NODES):
                total += weights[n] * (end - u) * first[n] * second[n]
            u = end
        if f.edges[i + 1] <= end:
            i += 1
        else:
            j -= 1
    return total


def convolve_densities(first, second, const double[::1] x):
    """At each x, the convolution of two densities, each given as its edges and its pieces."""
    cdef PiecewiseDensity f = build_density(first[0], first[1])
    cdef PiecewiseDensity g = build_density(second[0], second[1])
    cdef double[::1] out = np.zeros(len(x))
    cdef Py_ssize_t k
    for k in range(len(x)):
        out[k] = convolve_half(f, g, x[k]) + convolve_half(g, f, x[k])
        PyErr_CheckSignals()
    return out.base


def convolve_atoms(
    edges, pieces, const double[::1] locations, const double[::1] masses, const double[::1] x
):
    """Return at each x the sum over j of masses[j] * density(x - `locations`[j])."""
    cdef PiecewiseDensity d = build_density(edges, pieces)
    cdef double[::1] out = np.zeros(len(x))
    cdef Py_ssize_t k, j
    cdef double u
    for k in range(len(x)):
        for j in range(locations.shape[0]):
            u = x[k] - locations[j]
            if d.edges[0] <= u <= d.edges[d.size]:
                out[k] += masses[j] * evaluate_piece(d, find_piece(d, u), u)
        PyErr_CheckSignals()
    return out.base


def split_moments(edges, pieces, int order, const double[::1] x):
    """For each x within the edges: its piece, and the integrals of x^order times the density over
    that piece up to x, and from x on."""
    cdef PiecewiseDensity d = build_density(edges, pieces)
    cdef Py_ssize_t[::1] indices = np.empty(len(x), np.intp)
    cdef double[:, ::1] integrals = np.empty((2, len(x)))
    cdef Py_ssize_t k, i
    with nogil:
        for k in range(x.shape[0]):
            indices[k] = i = find_piece(d, x[k])
            integrals[0, k] = integrate_piece(d, i, order, d.edges[i], x[k])
            integrals[1, k] = integrate_piece(d, i, order, x[k], d.edges[i + 1])
    return indices.base, integrals.base[0], integrals.base[1]


cdef double invert_piece(
    PiecewiseDensity d, Py_ssize_t i, double mass, bint from_top
) noexcept nogil:
    """Newton's method, which bisects where a step would leave the bracket."""
    cdef double start = d.edges[i], end = d.edges[i + 1], low = start, high = end
    cdef double x = 0.5 * (low + high), excess, next_x
    cdef int _attempt
    for _attempt in range(200):
        excess = mass - integrate_piece(d, i, 0, x, end) if from_top else (
            integrate_piece(d, i, 0, start, x) - mass
        )
        low, high = (low, x) if excess >= 0 else (x, high)
        next_x = x - excess / evaluate_piece(d, i, x)
        if abs(next_x - x) <= 1e-14 * x:
            break
        x = next_x if low < next_x < high else 0.5 * (low + high)
        if high - low <= 1e-14 * x:
            break
    return x


def invert_pieces(
    edges, pieces, const Py_ssize_t[::1] indices, const double[::1] masses, bint from_top
):
    """Return the x in each piece of `indices` with mass `masses` below it, or above if
    `from_top`."""
    cdef PiecewiseDensity d = build_density(edges, pieces)
    cdef double[::1] out = np.empty(len(indices))
    cdef Py_ssize_t k
    with nogil:
        for k in range(indices.shape[0]):
            out[k] = invert_piece(d, indices[k], masses[k], from_top)
    return out.base
