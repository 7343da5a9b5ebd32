/* A vector of WIDTH doubles, and the few operations that the vector extensions do not offer.
 * Only this file and tabulated.h know one instruction set from another. */

typedef double vd __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t vu __attribute__((vector_size(8 * WIDTH)));

#define INLINE static inline __attribute__((always_inline))
#define SIGN_BIT 0x8000000000000000ull
#define FRACTION_BITS 0x000fffffffffffffull
#define BITS_OF_ONE 0x3ff0000000000000ull

INLINE vd splat(double x) { return x - (vd){0}; }

INLINE vd load(const void *from) {
    vd x;
    memcpy(&x, from, sizeof x);
    return x;
}

INLINE void store(void *to, vd x) { memcpy(to, &x, sizeof x); }
INLINE vd vabs(vd x) { return (vd)((vu)x & ~SIGN_BIT); }

/* `mask` is the result of a comparison. */
INLINE vd blend(vu mask, vd yes, vd no) { return (vd)((mask & (vu)yes) | (~mask & (vu)no)); }

/* vmin and vmax give their second argument where either is NaN.
 * less_mask(a, b) sets bit i where a[i] < b[i]. keep_first(x, n) zeroes the lanes from n on. */
#if WIDTH == 8
INLINE vd vfma(vd a, vd b, vd c) { return _mm512_fmadd_pd(a, b, c); }
INLINE vd vmin(vd a, vd b) { return _mm512_min_pd(a, b); }
INLINE vd vmax(vd a, vd b) { return _mm512_max_pd(a, b); }
INLINE vd vsqrt(vd x) { return _mm512_sqrt_pd(x); }
INLINE unsigned less_mask(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE vd keep_first(vd x, int n) { return _mm512_maskz_mov_pd((__mmask8)((1u << n) - 1), x); }
INLINE double reduce_add(vd x) { return _mm512_reduce_add_pd(x); }
#else
#if WIDTH == 4
INLINE vd vfma(vd a, vd b, vd c) { return _mm256_fmadd_pd(a, b, c); }
INLINE vd vmin(vd a, vd b) { return _mm256_min_pd(a, b); }
INLINE vd vmax(vd a, vd b) { return _mm256_max_pd(a, b); }
INLINE vd vsqrt(vd x) { return _mm256_sqrt_pd(x); }
INLINE unsigned less_mask(vd a, vd b) {
    return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LT_OQ));
}
INLINE double reduce_add(vd x) {
    __m128d half = _mm256_castpd256_pd128(x) + _mm256_extractf128_pd(x, 1);
    return half[0] + half[1];
}
#else
#if defined(__SSE2__)
INLINE vd vfma(vd a, vd b, vd c) { return a * b + c; }
INLINE vd vmin(vd a, vd b) { return _mm_min_pd(a, b); }
INLINE vd vmax(vd a, vd b) { return _mm_max_pd(a, b); }
INLINE vd vsqrt(vd x) { return _mm_sqrt_pd(x); }
INLINE unsigned less_mask(vd a, vd b) { return _mm_movemask_pd(_mm_cmplt_pd(a, b)); }
#else
#if defined(__aarch64__)
INLINE vd vfma(vd a, vd b, vd c) { return vfmaq_f64(c, a, b); }
#else
INLINE vd vfma(vd a, vd b, vd c) { return a * b + c; }
#endif
INLINE vd vmin(vd a, vd b) { return blend((vu)(a < b), a, b); }
INLINE vd vmax(vd a, vd b) { return blend((vu)(a > b), a, b); }
INLINE vd vsqrt(vd x) { return (vd){sqrt(x[0]), sqrt(x[1])}; }
INLINE unsigned less_mask(vd a, vd b) { return (a[0] < b[0]) | (a[1] < b[1]) << 1; }
#endif
INLINE double reduce_add(vd x) { return x[0] + x[1]; }
#endif
INLINE vd keep_first(vd x, int n) {
    static const int64_t window[8] = {-1, -1, -1, -1, 0, 0, 0, 0};
    return (vd)((vu)x & (vu)load(window + 4 - n));
}
#endif

/* Appends x[i] for each bit i of `hits`, and returns the new end. May write 64 values. */
INLINE double *append_values(double *end, uint64_t hits, const double *x) {
#if WIDTH == 8
    for (int i = 0; i < 64; i += 8, hits >>= 8) {
        store(end, _mm512_mask_compress_pd(load(x + i), hits, load(x + i)));
        end += __builtin_popcount((uint8_t)hits);
    }
#else
    for (; hits; hits &= hits - 1) *end++ = x[__builtin_ctzll(hits)];
#endif
    return end;
}

/* Appends start + i for each bit i of `hits`, and returns the new end. May write 64 indices. */
INLINE int32_t *append_indices(int32_t *end, uint64_t hits, int32_t start) {
#if WIDTH == 8
    typedef int32_t vi __attribute__((vector_size(64)));
    vi indices = start + (vi){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    for (int i = 0; i < 4; i++, hits >>= 16, indices += 16) {
        store(end, (vd)_mm512_mask_compress_epi32((__m512i)indices, hits, (__m512i)indices));
        end += __builtin_popcount((uint16_t)hits);
    }
#else
    for (; hits; hits &= hits - 1) *end++ = start + __builtin_ctzll(hits);
#endif
    return end;
}

#define ALL_LANES ((1u << WIDTH) - 1)
INLINE int all_below(vd a, vd b) { return less_mask(a, b) == ALL_LANES; }

/* A polynomial is a long dependency chain, so a single vector is bound by latency. The functions of
 * this directory take `ways` vectors, and interleave each step across them. */
#define WAYS 4
#if defined(__clang__)
#define UNROLLED /* Clang would unroll before it inlines, and so before it knows the count. */
#else
#define UNROLLED _Pragma("GCC unroll 32")
#endif
#define EACH UNROLLED for (int j = 0; j < ways; j++)

/* Whether every |x| is below `bound`. A NaN makes the sum NaN, and the result false. */
INLINE int all_smaller(const int ways, const vd *x, double bound) {
    vd squares = x[0] * x[0];
    EACH if (j) squares = vfma(x[j], x[j], squares);
    if (__builtin_expect(all_below(squares, splat(bound * bound)), 1)) return 1;
    int smaller = 1;
    EACH smaller &= all_below(vabs(x[j]), splat(bound));
    return smaller;
}

/* out = c[0] + c[1] x + ... */
INLINE void polynomial(const int ways, vd *out, const vd *x, const double *c, const int terms) {
    EACH out[j] = splat(c[terms - 1]);
    UNROLLED for (int i = terms - 2; i >= 0; i--) EACH out[j] = vfma(out[j], x[j], splat(c[i]));
}

#define POLYNOMIAL(out, x, c) polynomial(ways, out, x, c, sizeof c / sizeof *c)
