/* exp, log and the normal quantile on one vector. The polynomials for exp and log are Chebyshev
 * fits on their reduced ranges. */

#define LOG2_E 0x1.71547652b82fep0
#define LN2 0x1.62e42fefa39efp-1
/* ln 2 in two parts; the first has enough trailing zeros for its multiples to be exact. */
#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33
/* Adding this rounds to an integer, and leaves it in the low bits. */
#define ROUNDER 0x1.8p52

/* Arguments that overflow, underflow or are not numbers are rare, and go to the C library. */
static __attribute__((noinline, cold)) vd map_lanes(double (*function)(double), vd x) {
    for (int i = 0; i < WIDTH; i++) x[i] = function(x[i]);
    return x;
}

#if WIDTH == 8
#include "tabulated.h"
#endif

/* e^x, less one if asked, as 2^k e^r with |r| <= ln 2 / 2. */
INLINE void vexp_n(const int ways, vd *x, const int minus_one) {
    static const double c[] = {
        1.0,                    0.5000000000000001,     0.16666666666666669,
        0.041666666666624164,   0.008333333333330065,   0.0013888888917196719,
        0.00019841269863040545, 2.4801521322368692e-05, 2.7557268480310024e-06,
        2.7620075879983367e-07, 2.5100375832561234e-08};
    vd rounded[WAYS], r[WAYS], p[WAYS];
    if (!all_smaller(ways, x, 700)) {
        EACH x[j] = map_lanes(minus_one ? expm1 : exp, x[j]);
        return;
    }
#if WIDTH == 8
    if (!minus_one) {
        exps_by_table(ways, x);
        return;
    }
#endif
    EACH rounded[j] = vfma(x[j], splat(LOG2_E), splat(ROUNDER + 1023));
    EACH p[j] = rounded[j] - (ROUNDER + 1023);
    EACH r[j] = vfma(p[j], splat(-LN2_LOW), vfma(p[j], splat(-LN2_HIGH), x[j]));
    POLYNOMIAL(p, r, c);
    EACH {
        vd power = (vd)((vu)rounded[j] << 52);
        x[j] = vfma(p[j] * r[j], power, minus_one ? power - 1 : power);
    }
}

#if WIDTH < 8
/* sign * ln x for normal x > 0, as k ln 2 + 2 atanh((m - 1)/(m + 1)), m within sqrt 2 of 1. */
INLINE void logs_of_normal(const int ways, vd *x, const double sign) {
    const double c[] = {sign * 2,                   sign * 0.666666666666667,
                        sign * 0.39999999999899505, sign * 0.28571428625975487,
                        sign * 0.2222221113479508,  sign * 0.18182889125261723,
                        sign * 0.15331721600556042, sign * 0.14616449685043406};
    const uint64_t root_half = 0x3fe6a09e667f3bcdull, two_to_52 = 0x4330000000000000ull;
    vd k[WAYS], s[WAYS], z[WAYS];
    EACH {
        vu shifted = (vu)x[j] + (BITS_OF_ONE - root_half);
        vd m = (vd)((shifted & FRACTION_BITS) + root_half);
        s[j] = (m - 1) / (m + 1);
        k[j] = (vd)(shifted >> 52 | two_to_52) - (0x1p52 + 1023);
    }
    EACH z[j] = s[j] * s[j];
    POLYNOMIAL(x, z, c);
    EACH x[j] = vfma(k[j], splat(sign * LN2), s[j] * x[j]);
}
#endif

INLINE void vlog_n(const int ways, vd *x) {
    unsigned normal_lanes = ALL_LANES;
    EACH normal_lanes &= less_mask(splat(DBL_MIN), x[j]) & less_mask(x[j], splat(1e308));
    if (__builtin_expect(normal_lanes == ALL_LANES, 1)) logs_of_normal(ways, x, 1);
    else EACH x[j] = map_lanes(log, x[j]);
}

INLINE vd vexp(vd x) { return vexp_n(1, &x, 0), x; }
INLINE vd vexpm1(vd x) { return vexp_n(1, &x, 1), x; }
INLINE vd vlog(vd x) { return vlog_n(1, &x), x; }

/* The normal quantile is Wichura's algorithm AS 241: three ratios of polynomials. */
#define NORMAL_CENTRE 0.425

INLINE void evaluate_rational(const int ways, vd *x, const double *numerator,
                              const double *denominator) {
    vd dividend[WAYS], divisor[WAYS];
    polynomial(ways, dividend, x, numerator, 8);
    polynomial(ways, divisor, x, denominator, 8);
    EACH x[j] = dividend[j] / divisor[j];
}

/* The z with P(Z < z) = 1/2 + q, for |q| <= NORMAL_CENTRE. */
INLINE void central_quantiles(const int ways, vd *q) {
    static const double numerator[] = {3.3871328727963666080,  133.14166789178437745,
                                 1971.5909503065514427,  13731.693765509461125,
                                 45921.953931549871457,  67265.770927008700853,
                                 33430.575583588128105,  2509.0809287301226727};
    static const double denominator[] = {1.0,                   42.313330701600911252,
                                    687.18700749205790830, 5394.1960214247511077,
                                    21213.794301586595867, 39307.895800092710610,
                                    28729.085735721942674, 5226.4952788528545610};
    vd r[WAYS];
    EACH r[j] = vfma(-q[j], q[j], splat(0.180625));
    evaluate_rational(ways, r, numerator, denominator);
    EACH q[j] *= r[j];
}

/* The z with P(Z > z) = s, for s <= 1/2 - NORMAL_CENTRE. */
INLINE void outer_quantiles(const int ways, vd *s) {
    static const double near_numerator[] = {1.42343711074968357734,    4.63033784615654529590,
                                      5.76949722146069140550,    3.64784832476320460504,
                                      1.27045825245236838258,    0.241780725177450611770,
                                      0.0227238449892691845833,  7.74545014278341407640e-4};
    static const double near_denominator[] = {1.0,                       2.05319162663775882187,
                                         1.67638483018380384940,    0.689767334985100004550,
                                         0.148103976427480074590,   0.0151986665636164571966,
                                         5.47593808499534494600e-4, 1.05075007164441684324e-9};
    static const double far_numerator[] = {6.65790464350110377720,    5.46378491116411436990,
                                     1.78482653991729133580,    0.296560571828504891230,
                                     0.0265321895265761230930,  0.00124266094738807843860,
                                     2.71155556874348757815e-5, 2.01033439929228813265e-7};
    static const double far_denominator[] = {1.0,                       0.599832206555887937690,
                                        0.136929880922735805310,   0.0148753612908506148525,
                                        7.86869131145613259100e-4, 1.84631831751005468180e-5,
                                        1.42151175831644588870e-7, 2.04426310338993978564e-15};
    vd r[WAYS];
    vlog_n(ways, s);
    EACH r[j] = vsqrt(-s[j]), s[j] = r[j] - 1.6;
    evaluate_rational(ways, s, near_numerator, near_denominator);
    if (all_smaller(ways, r, 5)) return;
    EACH {
        vd far = r[j] - 5;
        evaluate_rational(1, &far, far_numerator, far_denominator);
        s[j] = blend((vu)(r[j] < 5), s[j], far);
    }
}
