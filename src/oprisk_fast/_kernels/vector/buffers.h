/* Elementwise functions, searches and sums over buffers. */

INLINE ptrdiff_t pad_size(ptrdiff_t n) { return (n + OP_GROUP - 1) & -(ptrdiff_t)OP_GROUP; }

/* A constant is read like an array, through an index masked to zero, so one loop serves both. */
#define DECLARE_COLUMN(column)                                                                  \
    vd column##_splat[WAYS];                                                                  \
    for (int j = 0; j < WAYS; j++) column##_splat[j] = splat(column.constant);                \
    const double *column##_data = column.values ? column.values : (const double *)column##_splat; \
    const ptrdiff_t column##_mask = column.values ? -1 : 0
#define AT(column) load(column##_data + (i & column##_mask) + j * WIDTH)

/* Runs the statements on v[0 .. ways), loaded from `x` at i, and stores them in `out`. */
#define MAP(...)                                                     \
    for (ptrdiff_t i = 0, end = pad_size(n); i < end; i += WAYS * WIDTH) { \
        const int ways = WAYS;                                       \
        vd v[WAYS];                                                  \
        EACH v[j] = load(x + i + j * WIDTH);                         \
        __VA_ARGS__;                                                 \
        EACH store(out + i + j * WIDTH, v[j]);                       \
    }

static void map_log(const double *x, double *out, ptrdiff_t n, double factor) {
    MAP(vlog_n(ways, v); EACH v[j] *= factor)
}

static void map_exp(const double *x, double *out, ptrdiff_t n, OpColumn shift, OpColumn slope) {
    DECLARE_COLUMN(shift);
    DECLARE_COLUMN(slope);
    MAP(EACH v[j] = vfma(v[j], AT(slope), AT(shift)); vexp_n(ways, v, 0))
}

static void map_expm1(const double *x, double *out, ptrdiff_t n, OpColumn offset, OpColumn scale,
                      OpColumn slope) {
    DECLARE_COLUMN(offset);
    DECLARE_COLUMN(scale);
    DECLARE_COLUMN(slope);
    MAP(EACH v[j] *= AT(slope); vexp_n(ways, v, 1); EACH v[j] = vfma(v[j], AT(scale), AT(offset)))
}

static void map_affine(const double *x, double *out, ptrdiff_t n, OpColumn shift, OpColumn slope) {
    DECLARE_COLUMN(shift);
    DECLARE_COLUMN(slope);
    MAP(EACH v[j] = vfma(v[j], AT(slope), AT(shift)))
}

static void clip(double *x, ptrdiff_t n, double low, double high) {
    double *out = x;
    MAP(EACH v[j] = vmin(vmax(v[j], splat(low)), splat(high)))
}

/* Comparisons are gathered 64 to a word, so that a miss costs no branch. */
INLINE uint64_t compare_64(const double *x, double sign, double edge) {
    uint64_t hits = 0;
    UNROLLED for (int j = 0; j < 64; j += WIDTH)
        hits |= (uint64_t)less_mask(splat(edge), sign * load(x + j)) << j;
    return hits;
}

static ptrdiff_t find(const double *x, ptrdiff_t n, double sign, double edge, int32_t *indices) {
    int32_t *end = indices, i = 0;
    for (; i + 64 <= n; i += 64) {
        uint64_t hits = compare_64(x + i, sign, edge);
        if (hits) end = append_indices(end, hits, i);
    }
    for (; i < n; i++) {
        *end = i;
        end += sign * x[i] > edge;
    }
    return end - indices;
}

static ptrdiff_t pack(const double *x, const double *selector, ptrdiff_t n, double *out,
                      uint64_t *mask) {
    double *end = out;
    for (ptrdiff_t i = 0; i < n; i += 64) {
        uint64_t hits = compare_64(selector + i, 1, 0);
        if (n - i < 64) hits &= ((uint64_t)1 << (n - i)) - 1;
        end = append_values(end, *mask++ = hits, x + i);
    }
    return end - out;
}

static void map_central(const double *x, double *out, ptrdiff_t n) {
    MAP(EACH v[j] = 0.5 - v[j]; central_quantiles(ways, v))
}

static void map_outer(const double *x, double *out, ptrdiff_t n) {
    MAP(vu sign[WAYS]; EACH sign[j] = (vu)(0.5 - v[j]) & SIGN_BIT, v[j] = vmin(v[j], 1 - v[j]);
        outer_quantiles(ways, v); EACH v[j] = (vd)((vu)v[j] | sign[j]))
}

static void map_distance(const double *x, double *out, ptrdiff_t n) {
    MAP(EACH v[j] = vabs(0.5 - v[j]))
}

/* 85% of the arguments are central. The others are packed together for the slower formula. */
static void map_normal_isf(const double *s, double *out, ptrdiff_t n) {
    enum { CHUNK = 512 };
    _Alignas(64) double outer[CHUNK];
    int32_t indices[CHUNK];
    for (; n > 0; n -= CHUNK, s += CHUNK, out += CHUNK) {
        ptrdiff_t size = n < CHUNK ? n : CHUNK;
        map_distance(s, outer, size);
        ptrdiff_t count = find(outer, size, 1, NORMAL_CENTRE, indices);
        if (count == size) { /* A high threshold leaves nothing central. */
            map_outer(s, out, size);
            continue;
        }
        for (ptrdiff_t i = 0; i < count; i++) outer[i] = s[indices[i]];
        for (ptrdiff_t i = count; i < pad_size(count); i++) outer[i] = 0.01;
        map_central(s, out, size);
        map_outer(outer, outer, count);
        for (ptrdiff_t i = 0; i < count; i++) out[indices[i]] = outer[i];
    }
}

/* Stores `value` at each i of each run. Only a run's first store may straddle two cache lines, and
 * what passes its end is overwritten by the next run. */
#define OVER_RUNS(setup, value)                                                \
    for (ptrdiff_t k = 0, start = 0, end; k < runs.count; k++, start = end) {  \
        const int ways = WAYS;                                                 \
        ptrdiff_t i = start;                                                   \
        setup;                                                                 \
        end = start + runs.length[k];                                          \
        store(out + i, value);                                                 \
        for (i = (start + WIDTH) & -WIDTH; i < end;) EACH store(out + i, value), i += WIDTH; \
    }

static void fill_runs(OpRuns runs, const double *values, double *out) {
    OVER_RUNS(vd constant = splat(values[runs.label[k]]), constant)
}

static void affine_runs(OpRuns runs, const double *shifts, const double *slopes, const double *x,
                        double *out) {
    OVER_RUNS(vd shift = splat(shifts[runs.label[k]]); vd slope = splat(slopes[runs.label[k]]),
              vfma(load(x + i), slope, shift))
}

/* A run is taken WAYS vectors at a time, and its end is masked: with few and long steps, most runs
 * take the same number, and the loop's branch is predicted. */
INLINE void sum_runs_inline(OpRuns runs, const double *x, double deductible, double limit,
                         double *totals, const int layered) {
    enum { STEP = WAYS * WIDTH };
    static const int64_t window[2 * OP_GROUP] = {[0 ... OP_GROUP - 1] = -1};
    const int ways = WAYS;
    for (ptrdiff_t k = 0; k < runs.count; x += runs.length[k++]) {
        int32_t aligned = (runs.length[k] - 1) & -STEP, rest = runs.length[k] - aligned;
        vd sum[WAYS];
#define TERM(i) \
    (layered ? vmin(vmax(load(x + (i)) - deductible, splat(0)), splat(limit)) : load(x + (i)))
        EACH sum[j] = (vd)((vu)TERM(aligned + j * WIDTH) &
                           (vu)load(window + OP_GROUP - rest + j * WIDTH));
        for (int32_t i = 0; i < aligned; i += STEP) EACH sum[j] += TERM(i + j * WIDTH);
#undef TERM
        totals[runs.label[k]] += reduce_add((sum[0] + sum[1]) + (sum[2] + sum[3]));
    }
}

static void sum_runs(OpRuns runs, const double *x, double deductible, double limit,
                     double *totals) {
    if (deductible == 0 && limit == INFINITY) sum_runs_inline(runs, x, 0, 0, totals, 0);
    else sum_runs_inline(runs, x, deductible, limit, totals, 1);
}
