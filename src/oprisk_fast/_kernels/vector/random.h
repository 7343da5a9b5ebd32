/* Buffers of random bits, uniforms, exponentials and normals. */

/* WIDTH of the eight generators, in registers. Narrow vectors process the eight in slices. */
typedef struct {
    vu a, b, c, counter;
} Slice;

INLINE vu next_bits(Slice *s) {
    vu word = s->a + s->b + s->counter;
    s->counter += 1;
    s->a = s->b ^ s->b >> 11;
    s->b = s->c + (s->c << 3);
    s->c = (s->c << 24 | s->c >> 40) + word;
    return word;
}

INLINE vd to_unit_binade(vu word) { return (vd)((word & FRACTION_BITS) | BITS_OF_ONE); }
INLINE vd as_uniform(vu word) { return to_unit_binade(word) - (1 - 0x1p-53); }

/* `convert` maps four words of a lane to four values. The eight lanes' values are interleaved. */
INLINE void generate(OpGenerator *g, double *out, ptrdiff_t n, void convert(const int, vd *)) {
    const int ways = OP_GROUP / OP_LANES;
    for (int lane = 0; lane < OP_LANES; lane += WIDTH) {
        Slice s = {(vu)load(g->a + lane), (vu)load(g->b + lane), (vu)load(g->c + lane),
                   g->counter + (vu){0}};
        for (double *cursor = out + lane; cursor < out + n; cursor += OP_GROUP) {
            vd x[OP_GROUP / OP_LANES];
            EACH x[j] = (vd)next_bits(&s);
            convert(ways, x);
            EACH store(cursor + j * OP_LANES, x[j]);
        }
        store(g->a + lane, (vd)s.a);
        store(g->b + lane, (vd)s.b);
        store(g->c + lane, (vd)s.c);
    }
    g->counter += n / OP_LANES;
}

INLINE void make_bits(const int ways, vd *x) {}
INLINE void make_uniforms(const int ways, vd *x) { EACH x[j] = as_uniform((vu)x[j]); }

INLINE void make_exponentials(const int ways, vd *x) {
    make_uniforms(ways, x);
    logs_of_normal(ways, x, -1);
}

/* Box-Muller. An angle within 45 degrees of zero, turned by 45 degrees, covers one quadrant, and
 * two spare bits pick the signs. */
INLINE void make_normals(const int words, vd *x) {
    static const double sine[] = {1.5707963267948966,    -0.6459640975062443,
                                  0.07969262624604301,   -0.004681754132340976,
                                  0.0001604411507421909, -3.59864335298231e-06,
                                  5.633933781537854e-08};
    static const double cosine[] = {1.0,                  -1.2337005501361513,
                                    0.25366950789986475,  -0.02086348073494657,
                                    0.000919259950041661, -2.520013526428479e-05,
                                    4.6552961874867623e-07};
    const int ways = words / 2;
    vd t[WAYS], z[WAYS], s[WAYS], c[WAYS];
    make_exponentials(ways, x);
    EACH x[j] = vsqrt(x[j]);
    EACH t[j] = to_unit_binade((vu)x[ways + j]) - 1.5, z[j] = t[j] * t[j];
    POLYNOMIAL(s, z, sine);
    POLYNOMIAL(c, z, cosine);
    EACH {
        vu word = (vu)x[ways + j];
        x[ways + j] = (vd)((vu)(x[j] * vfma(-s[j], t[j], c[j])) ^ (word << 1 & SIGN_BIT));
        x[j] = (vd)((vu)(x[j] * vfma(s[j], t[j], c[j])) ^ (word & SIGN_BIT));
    }
}

static void fill_bits(OpGenerator *g, uint64_t *out, ptrdiff_t n) {
    generate(g, (double *)out, pad_size(n), make_bits);
}

static void fill_uniform(OpGenerator *g, double *out, ptrdiff_t n) {
    generate(g, out, pad_size(n), make_uniforms);
}

static void fill_exponential(OpGenerator *g, double *out, ptrdiff_t n) {
    generate(g, out, pad_size(n), make_exponentials);
}

static void fill_normal(OpGenerator *g, double *out, ptrdiff_t n) {
    generate(g, out, pad_size(n), make_normals);
}
