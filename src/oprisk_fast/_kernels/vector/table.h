/* The lane-wide primitives, as one table of functions per instruction set.
 *
 * Buffers need no alignment. A primitive rounds `n` up to a multiple of OP_GROUP and reads and
 * writes that far, so a buffer must have that capacity. `out` may be the input buffer.
 */
#ifndef OPRISK_SIMD_TABLE_H
#define OPRISK_SIMD_TABLE_H

#include <stddef.h>
#include <stdint.h>

enum { OP_LANES = 8, OP_GROUP = 32 };

/* The layout of a quantile table; distributions/sampler_spec.py builds to it. */
enum { OP_OCTAVES = 72, OP_PIECE_BITS = 3, OP_TERMS = 8 };

/* Eight SFC64 generators in step. There are eight on every instruction set, so all of them see
 * the same numbers in the same order. */
typedef struct {
    uint64_t a[OP_LANES], b[OP_LANES], c[OP_LANES], counter;
} OpGenerator;

/* An operand that is either one value per element or, if `values` is NULL, a constant. */
typedef struct {
    const double *values;
    double constant;
} OpColumn;

/* Consecutive nonempty ranges of a buffer, each with a label such as its year. */
typedef struct {
    const int32_t *length, *label;
    ptrdiff_t count;
} OpRuns;

/* Maps a score x to a stratum of a rank table. The exponent and leading `bits` of 1 + |x| count
 * steps from 0; `strata` has an entry for each step, and x = 0 lies just below the entry `zero`. */
typedef struct {
    const uint16_t *strata;
    ptrdiff_t size, zero;
    int bits;
} OpStratumMap;

/* Sums over a sample, for likelihoods. Each may read, and ignores, eight values past the last. */
typedef struct {
    /* The sum of ln(1 + slope * x), for 0 <= x <= 1 and slope > -1. Its error is absolute: a few
     * ulp of 1 for each term. */
    double (*log1p)(const double *x, ptrdiff_t n, double slope);
    /* The sum of exp(slope * x) - 1. */
    double (*expm1)(const double *x, ptrdiff_t n, double slope);
    /* The sum of ln(1 + exp(slope * (x - shift))). No term is taken as less than e^-690. */
    double (*softplus)(const double *x, ptrdiff_t n, double shift, double slope);
    /* The sum of exp(-|center - point|^2 / 2) over n points, held as `size` rows of n coordinates.
     * No term is taken as less than e^-690. */
    double (*gaussian_kernels)(const double *points, ptrdiff_t n, int size, const double *center);
    /* The sum of the g-and-h log densities, less ln(b sqrt(2 pi)) each; `v` is (a, b, g, h).
     * `score` receives the normal score of x[0]. `terms` receives the terms, and up to eight values
     * past them; it may be NULL. */
    double (*g_and_h)(const double *x, ptrdiff_t n, const double *v, double *score, double *terms);
} OpSums;

typedef struct {
    const char *name;
    void (*bits)(OpGenerator *, uint64_t *out, ptrdiff_t n);
    /* On the open interval (0, 1), in steps of 2^-52. */
    void (*uniform)(OpGenerator *, double *out, ptrdiff_t n);
    void (*exponential)(OpGenerator *, double *out, ptrdiff_t n);
    void (*normal)(OpGenerator *, double *out, ptrdiff_t n);
    /* factor * ln x */
    void (*log)(const double *x, double *out, ptrdiff_t n, double factor);
    /* exp(shift + slope * x) */
    void (*exp)(const double *x, double *out, ptrdiff_t n, OpColumn shift, OpColumn slope);
    /* offset + scale * (exp(slope * x) - 1) */
    void (*expm1)(const double *x, double *out, ptrdiff_t n, OpColumn offset, OpColumn scale,
                  OpColumn slope);
    /* The z with P(Z > z) = s, for s in (0, 1). */
    void (*normal_isf)(const double *s, double *out, ptrdiff_t n);
    /* shift + slope * x */
    void (*affine)(const double *x, double *out, ptrdiff_t n, OpColumn shift, OpColumn slope);
    /* values[floor((shift + slope * s) * size)], or the nearest of them. */
    void (*pick)(const double *s, double *out, ptrdiff_t n, double shift, double slope,
                 const double *values, ptrdiff_t size);
    /* The loss at survival probability s, from a quantile table. */
    void (*quantile)(const double *s, double *out, ptrdiff_t n, const double *pieces);
    /* For each of exactly n scores: finds its stratum, and adds that stratum's row of four and its
     * tilt to the year's sums. `scores` is overwritten. */
    void (*add_rows)(double *scores, ptrdiff_t n, OpStratumMap map, const double *rows,
                     const double *tilts, double *sums, double *tilt_sums, uint16_t *strata);
    /* NaN becomes `low`. */
    void (*clip)(double *x, ptrdiff_t n, double low, double high);
    /* Stores the indices i < n with sign * x[i] > edge, and returns their count. Reads exactly n
     * values. */
    ptrdiff_t (*find)(const double *x, ptrdiff_t n, double sign, double edge, int32_t *indices);
    /* Copies the x[i], i < n, with selector[i] > 0, sets their bits in `mask`, and returns their
     * count. All buffers need a capacity of n rounded up to a multiple of 64. */
    ptrdiff_t (*pack)(const double *x, const double *selector, ptrdiff_t n, double *out,
                      uint64_t *mask);
    /* Each run filled with values[label]. Writes up to OP_GROUP past the last run. */
    void (*fill_runs)(OpRuns runs, const double *values, double *out);
    /* The same with shifts[label] + slopes[label] * x. Here `out` must not be `x`. */
    void (*affine_runs)(OpRuns runs, const double *shifts, const double *slopes, const double *x,
                        double *out);
    /* totals[label] += the run's sum of min(max(x - deductible, 0), limit), for x >= 0.
     * Reads up to OP_GROUP past the last run. */
    void (*sum_runs)(OpRuns runs, const double *x, double deductible, double limit,
                     double *totals);
    OpSums sums;
} OpTable;

/* The tables that this processor can run, slowest first; NULL past the last. */
const OpTable *op_table(int index);

#endif
