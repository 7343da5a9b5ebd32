/* Sums over a sample, for likelihoods. table.h says what each computes. */

/* `x` with the lanes from index `count` on set to zero. */
INLINE vd mask_tail(vd x, ptrdiff_t count) { return count >= WIDTH ? x : keep_first(x, (int)count); }

/* One logarithm serves a product of up to 17 factors. Each is at least 2^-53, so the product cannot
 * underflow; where it could overflow, it is limited to two. */
static double sum_log1p(const double *x, ptrdiff_t n, double slope) {
    const ptrdiff_t run = slope < 1e18 ? 16 * WIDTH : WIDTH;
    const ptrdiff_t aligned = n & -(ptrdiff_t)WIDTH;
    const vd one = splat(1), k = splat(slope);
    vd total = splat(0), product = vfma(keep_first(load(x + aligned), (int)(n - aligned)), k, one);
    ptrdiff_t i = 0;
    do {
        for (ptrdiff_t end = i + run < aligned ? i + run : aligned; i < end; i += WIDTH)
            product *= vfma(load(x + i), k, one);
        total += vlog(product);
        product = one;
    } while (i < aligned);
    return reduce_add(total);
}

static double sum_expm1(const double *x, ptrdiff_t n, double slope) {
    vd total = splat(0);
    for (ptrdiff_t i = 0; i < n; i += WIDTH) total += vexpm1(mask_tail(load(x + i), n - i) * slope);
    return reduce_add(total);
}

/* ln(1 + e^t) is max(t, 0) + ln(1 + e^-|t|), and one logarithm serves a product of up to 960 such
 * factors. The product is kept less one, so that tiny terms keep their digits. */
static double sum_softplus(const double *x, ptrdiff_t n, double shift, double slope) {
    vd linear_sum = splat(0);
    double total = 0;
    for (ptrdiff_t i = 0; i < n;) {
        vd growth = splat(0);
        for (ptrdiff_t end = i + 960 < n ? i + 960 : n; i < end; i += WIDTH) {
            vd t = mask_tail((load(x + i) - shift) * slope, n - i);
            vd small = mask_tail(vexp(vmax(-vabs(t), splat(-690))), n - i);
            linear_sum += vmax(t, splat(0));
            growth = vfma(growth, 1 + small, small);
        }
        double all = 0;
        for (int j = 0; j < WIDTH; j++) all += growth[j] * (1 + all);
        total += log1p(all);
    }
    return total + reduce_add(linear_sum);
}

static double sum_gaussian_kernels(const double *points, ptrdiff_t n, int size,
                                   const double *center) {
    vd total = splat(0);
    for (ptrdiff_t i = 0; i < n; i += WIDTH) {
        vd square = splat(0);
        for (int j = 0; j < size; j++) {
            vd gap = load(points + j * n + i) - center[j];
            square = vfma(gap, gap, square);
        }
        total += mask_tail(vexp(vmax(-0.5 * square, splat(-690))), n - i);
    }
    return reduce_add(total);
}

/* The g-and-h density needs the z with y = E(z) exp(h z^2 / 2), E(z) = (e^(g z) - 1) / g, for each
 * standardised loss y. Turning the signs of y, z and g together leaves that true, so y > 0 here. */
typedef struct {
    vd g, log_y, upper_bound, z;
} Root;

/* Each of the two factors alone bounds z from above. */
INLINE Root init_root(vd y, double g, double h, double log_e_right, double log_e_left) {
    Root root;
    vu right = (vu)(y >= 0);
    y = vmax(vabs(y), splat(1e-100));
    root.g = blend(right, splat(g), splat(-g));
    root.log_y = vlog(y);
    vd gy = root.g * y;
    vd by_g = blend((vu)(vabs(gy) < 1e-4), y * 1.0001, vlog(vmax(1 + gy, splat(1e-300))) / root.g);
    by_g = blend((vu)(gy > -1), by_g, splat(1e6));
    vd log_e = blend(right, splat(log_e_right), splat(log_e_left));
    vd by_h = vsqrt(vmax((root.log_y - log_e) * (2 / h), splat(1)));
    root.upper_bound = root.z = vmin(by_g, by_h);
    return root;
}

/* One step of Halley's method on ln E(z) + h z^2 / 2 - ln y; returns its size relative to z. */
INLINE vd refine_root(Root *root, double h) {
    vd z = root->z, gz = root->g * z, growth = vexpm1(gz);
    vd residual = vfma(0.5 * h * z, z, vlog(growth / root->g) - root->log_y);
    /* The first two derivatives with respect to ln z. */
    vd ratio = gz / growth, log_slope = ratio + gz, slope = vfma(h * z, z, log_slope);
    vd curvature = vfma(2 * h * z, z, log_slope * (1 - ratio));
    vd step = residual * slope /
              vmax(vfma(-0.5 * residual, curvature, slope * slope), 0.25 * slope * slope);
    /* (2 - s) / (2 + s) is e^-s to third order, and with |s| <= 1 it keeps z positive. */
    step = vmax(vmin(step, splat(1)), splat(-1));
    root->z = vmin(z * (2 - step) / (2 + step), root->upper_bound * 1.000001);
    return vabs(step);
}

static double sum_g_and_h(const double *x, ptrdiff_t n, const double *v, double *score,
                          double *terms) {
    enum { INTERLEAVE = 4, MAX_STEPS = 60 };
    /* These floors do not change the result, and avoid special cases for g = 0 and h = 0. */
    const double g = fabs(v[2]) < 1e-30 ? 1e-30 : v[2], h = fmax(v[3], 1e-30);
    const double log_e_right = log(expm1(g) / g), log_e_left = log_e_right - g;
    vd total = splat(0);
    for (ptrdiff_t i = 0; i < n; i += INTERLEAVE * WIDTH) {
        /* Several vectors at once, since each step is one long chain of dependent operations. */
        Root roots[INTERLEAVE];
        int count = 0;
        for (ptrdiff_t offset = i; offset < n && count < INTERLEAVE; offset += WIDTH) {
            vd y = mask_tail((load(x + offset) - v[0]) * (1 / v[1]), n - offset);
            roots[count++] = init_root(y, g, h, log_e_right, log_e_left);
        }
        /* Convergence is cubic: after a step of 1e-4, the error is about 1e-12. */
        for (int steps = 0, converged = 0; !converged && steps < MAX_STEPS; steps++) {
            vd largest = splat(0);
            for (int k = 0; k < count; k++) largest = vmax(refine_root(roots + k, h), largest);
            converged = all_below(largest, splat(1e-4));
        }
        if (i == 0) *score = copysign(roots[0].z[0], x[0] - v[0]);
        for (int k = 0; k < count; k++) {
            vd z = roots[k].z, growth = vexpm1(roots[k].g * z);
            vd slope = vfma(h * z, growth / roots[k].g, 1 + growth);
            vd density = -mask_tail(vfma(0.5 * (1 + h) * z, z, vlog(slope)), n - i - k * WIDTH);
            if (terms) store(terms + i + k * WIDTH, density);
            total += density;
        }
    }
    return reduce_add(total);
}

#define SUMS {sum_log1p, sum_expm1, sum_softplus, sum_gaussian_kernels, sum_g_and_h}
