# The inverse Gaussian's tails and quantiles, which have no form free of cancellation.
from libc.math cimport M_PI, asinh, exp, fabs, fmax, fmin, log

from oprisk_fast._kernels.special cimport log_normal_sf, mills_ratio


cdef inline double inverse_gaussian_ratio(
    double r, double s, bint upper
) noexcept nogil:
    """Return P(X > x) if `upper`, else P(X <= x), divided by the normal density at a = r - s, where
    r = sqrt(shape x)/mu and s = sqrt(shape/x)."""
    cdef double w = 1 / (r * r)
    if not upper:
        return mills_ratio(s - r) + mills_ratio(r + s)
    if s > 1e-4 * fmax(r, 1):
        return mills_ratio(r - s) - mills_ratio(r + s)
    # That difference would cancel, so use the derivative at its midpoint.
    if r < 35:
        return 2 * s * (1 - r * mills_ratio(r))
    return 2 * s * w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))


cdef inline double invert_inverse_gaussian(double z, double root) noexcept nogil:
    """Return ln(x/mu) at the normal score z, for `root` = sqrt(shape/mu). Each log tail is concave
    in it, so Halley's method converges. It starts at the lower of two bounds, the second from the
    Lévy distribution."""
    cdef double target = log_normal_sf(fabs(z)), w = 2 * asinh(z / (2 * root))
    cdef double r, s, a, ratio, slope, step, curvature
    cdef int _
    w = fmin(w, log(2 / M_PI * root * root) - 2 * (target if z > 0 else log(0.5)))
    for _ in range(60):
        r = root * exp(w / 2)
        s = root * root / r
        a, ratio = r - s, inverse_gaussian_ratio(r, s, z > 0)
        slope = (-s if z > 0 else s) / ratio
        step = (log(ratio) - 0.5 * a * a - 0.5 * log(2 * M_PI) - target) / slope
        curvature = -0.5 - 0.5 * a * (r + s) - slope
        step /= fmin(fmax(1 - 0.5 * step * curvature, 0.5), 2)
        w -= step
        if not fabs(step) * fmax(root, 1) > 1e-4:
            break
    return w
