/* Losses read from tables. Indices are computed in vectors and then used one at a time: on many
 * processors the gather instructions are slower than that. */

/* Rounding y - 1/2 to the nearest integer rounds y down. */
static void map_pick(const double *x, double *out, ptrdiff_t n, double shift, double slope,
                     const double *values, ptrdiff_t size) {
    MAP(EACH v[j] = vfma(v[j], splat(slope * size), splat(shift * size - 0.5));
        EACH v[j] = vmin(vmax(v[j], splat(0)), splat(size - 1)) + ROUNDER)
    for (ptrdiff_t i = 0; i < n; i += 8) UNROLLED for (int j = 0; j < 8; j++) {
        uint64_t rounded;
        memcpy(&rounded, out + i + j, sizeof rounded);
        double value = values[(uint32_t)rounded];
        __asm__("" : "+r"(value)); /* Keeps the compiler from making a gather of it after all. */
        out[i + j] = value;
    }
}

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

/* A piece whose first number is NaN is halved, and its second says where the halves are. */
INLINE double evaluate_piece(const double *pieces, const double *c, double y) {
    while (__builtin_expect(isnan(c[0]), 0)) {
        c = pieces + OP_TERMS * ((ptrdiff_t)c[1] + (y >= 0));
        y = 2 * y + (y >= 0 ? -1 : 1);
    }
    const pair *terms = (const pair *)c;
    pair sum = terms[OP_TERMS / 2 - 1];
    for (int i = OP_TERMS / 2 - 2; i >= 0; i--) sum = sum * (y * y) + terms[i];
    return sum[0] + sum[1] * y;
}

/* The exponent and leading bits of min(s, 1 - s) pick a piece; the other bits are its argument. */
static void map_quantile(const double *s, double *out, ptrdiff_t n, const double *pieces) {
    enum { CHUNK = 4 * OP_GROUP };
    const uint64_t lowest = (1022 - OP_OCTAVES) << OP_PIECE_BITS, two = 0x4000000000000000ull;
    _Alignas(64) uint64_t piece[CHUNK];
    for (; n > 0; n -= CHUNK, s += CHUNK, out += CHUNK) {
        ptrdiff_t size = n < CHUNK ? n : CHUNK;
        for (ptrdiff_t i = 0; i < size; i += WIDTH) {
            vd x = load(s + i), p = vmax(vmin(x, 1 - x), splat(ldexp(0.5, -OP_OCTAVES)));
            vu bits = (vu)vmin(p, splat(0.5 - 0x1p-54)), left = (vu)(0.5 - x) >> 63;
            store(piece + i, (vd)(2 * ((bits >> (52 - OP_PIECE_BITS)) - lowest) + left));
            store(out + i, (vd)((bits << OP_PIECE_BITS & FRACTION_BITS) | two) - 3);
        }
        for (ptrdiff_t i = 0; i < size; i++)
            out[i] = evaluate_piece(pieces, pieces + OP_TERMS * piece[i], out[i]);
    }
}

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

static void add_rows(double *scores, ptrdiff_t n, OpStratumMap map, const double *rows,
                     const double *tilts, double *sums, double *tilt_sums, uint16_t *strata) {
    const int shift = 52 - map.bits;
    /* The largest 1 + |x| that the map reaches, above zero and below it. */
    const vd above = (vd)(BITS_OF_ONE + ((uint64_t)(map.size - map.zero - 1) << shift) + (vu){0});
    const vd under = (vd)(BITS_OF_ONE + ((uint64_t)(map.zero - 1) << shift) + (vu){0});
    for (ptrdiff_t i = 0; i < n; i += WIDTH) {
        vd x = load(scores + i);
        vu negative = 0 - ((vu)x >> 63);
        vu steps = ((vu)vmin(1 + vabs(x), blend(negative, under, above)) - BITS_OF_ONE) >> shift;
        store(scores + i, (vd)((steps ^ negative) + (uint64_t)map.zero));
    }
    _Pragma("GCC unroll 4") for (ptrdiff_t i = 0; i < n; i++) {
        uint64_t step;
        memcpy(&step, scores + i, sizeof step);
        size_t stratum = map.strata[step];
        __asm__("" : "+r"(stratum)); /* No gather instructions. */
        strata[i] = (uint16_t)stratum;
        ((quad *)sums)[i] += ((const quad *)rows)[stratum];
        tilt_sums[i] += tilts[stratum];
    }
}
