"""MCMC moves. Each proposes in the free coordinates, and calls `accept_or_reject`."""

from libc.math cimport INFINITY, M_PI, cbrt, cosh, exp, fabs, fmax, fmin, log, sinh, sqrt
from libc.string cimport memcpy

from oprisk_fast._kernels.annealing cimport accept_metropolis, anneal_coordinates
from oprisk_fast._kernels.density cimport evaluate, from_free, jacobian_slope, log_jacobian, to_free
from oprisk_fast._kernels.special cimport softplus
from oprisk_fast._kernels.streams cimport next_gamma, next_normal, next_uniform

cdef double ROOT_2PI = sqrt(2 * M_PI)

cdef enum:
    NEWTON_STEPS = 8

# The mode of one parameter's conditional log density, in its free coordinate.
ctypedef struct Peak:
    double mode
    double curvature


cdef inline bint accept_or_reject(
    Chain* chain, int first, int count, const double* u, double log_proposal_ratio
) noexcept nogil:
    """Accept or reject new free coordinates `u` for `count` parameters from `first` on."""
    cdef double previous[MAX_DIMENSION]
    cdef double log_hastings = log_proposal_ratio, low, high, value
    cdef int i, j
    for i in range(count):
        j = first + i
        low, high = chain.evaluator.low[j], chain.evaluator.high[j]
        previous[i] = chain.x[j]
        chain.x[j] = from_free(u[i], low, high)
        log_hastings += log_jacobian(chain.x[j], u[i], low, high)
        log_hastings -= log_jacobian(previous[i], chain.u[j], low, high)
    if not chain.plan.hastings:
        log_hastings = 0
    value = evaluate(&chain.evaluator, chain.x)
    if accept_metropolis(&chain.stream, value - chain.log_density + log_hastings):
        for i in range(count):
            chain.u[first + i] = u[i]
        chain.log_density = value
        chain.mixture_density = 0
        return True
    for i in range(count):
        chain.x[first + i] = previous[i]
    return False


cdef bint update_parameter(Chain* chain, int j) noexcept nogil:
    """Apply the plan's move to parameter j. Return True if the proposal was accepted."""
    cdef int move = chain.plan.moves[j]
    cdef double u
    if move == WALK:
        u = chain.u[j] + chain.steps[j] * next_normal(&chain.stream)
        return accept_or_reject(chain, j, 1, &u, 0)
    if move == ANNEALED or move == NEWTON:
        return propose_at_mode(chain, j)
    if move != NONE:
        draw_conditional(chain, j)
    return True


cdef inline double evaluate_at(Chain* chain, int j, double u) noexcept nogil:
    """The log density with parameter j at the free coordinate u."""
    cdef double saved = chain.x[j], value
    chain.x[j] = from_free(u, chain.evaluator.low[j], chain.evaluator.high[j])
    value = evaluate(&chain.evaluator, chain.x)
    chain.x[j] = saved
    return value


# MH-SA

cdef inline double predict_mode(Chain* chain, int j) noexcept nogil:
    """Return the start of the mode search. It must not depend on parameter j's current value: the
    proposal would then too, and the independence sampler's ratio would be wrong."""
    cdef const Laplace* laplace = &chain.plan.laplace
    cdef double u = laplace.centre[j]
    cdef int k
    for k in range(chain.size):
        if k != j:
            u += laplace.slopes[j * chain.size + k] * (chain.u[k] - laplace.centre[k])
    return u


cdef Peak anneal_peak(Chain* chain, int j, double start) noexcept nogil:
    cdef double low = chain.evaluator.low[j], high = chain.evaluator.high[j]
    cdef double saved = chain.x[j], h = 0.5 * chain.plan.laplace.widths[j], peak_value, u
    cdef Schedule schedule = chain.plan.schedule
    chain.x[j] = from_free(start, low, high)
    schedule.step *= 2 * h * exp(log_jacobian(chain.x[j], start, low, high))
    peak_value = anneal_coordinates(&chain.evaluator, &chain.stream, &schedule, chain.x, j, 1)
    u = to_free(chain.x[j], low, high)
    chain.x[j] = saved
    return Peak(
        u, (2 * peak_value - evaluate_at(chain, j, u - h) - evaluate_at(chain, j, u + h)) / (h * h)
    )


cdef Peak find_newton_peak(Chain* chain, int j, double u) noexcept nogil:
    cdef double h = 0.5 * chain.plan.laplace.widths[j], below, above, curvature = 0, step
    cdef int _
    for _ in range(NEWTON_STEPS):
        below, above = evaluate_at(chain, j, u - h), evaluate_at(chain, j, u + h)
        curvature = (2 * evaluate_at(chain, j, u) - below - above) / (h * h)
        if not 0 < curvature < INFINITY:
            break
        step = (above - below) / (2 * h * curvature)
        u += step if fabs(step) < 8 * h else (8 * h if step > 0 else -8 * h)
        # Within half a standard deviation, another round would gain less than it costs.
        if step * step * curvature < 0.25:
            break
    return Peak(u, curvature)


cdef inline double heavy_tailed_pdf(double z, double heavy_share) noexcept nogil:
    """A standard normal, mixed with twice a Student t of 3 degrees of freedom."""
    cdef double base = 3 + 0.25 * z * z
    return (
        (1 - heavy_share) / ROOT_2PI * exp(-0.5 * z * z)
        + heavy_share * (3 * sqrt(3) / M_PI) / (base * base)
    )


cdef bint propose_at_mode(Chain* chain, int j) noexcept nogil:
    cdef const Plan* plan = chain.plan
    cdef double low = chain.evaluator.low[j], high = chain.evaluator.high[j]
    cdef double start = predict_mode(chain, j), heavy = plan.heavy_share
    cdef double mode, skew, width, centre, z, z_current, u
    cdef Peak peak
    if plan.moves[j] == NEWTON:
        peak = find_newton_peak(chain, j, start)
    else:
        peak = anneal_peak(chain, j, start)
    # Only a logit's Jacobian slope depends on the location.
    mode = from_free(peak.mode, low, high) if high - low < INFINITY or plan.published_width else 0
    skew = jacobian_slope(mode, low, high)
    # A positive parameter whose log has a width above 1 has its mode near zero, far from most of
    # the mass. There, and where the peak is not concave, use the Laplace fit with heavy tails.
    if skew * skew < peak.curvature < INFINITY:
        if not plan.published_width:
            width = 1 / sqrt(peak.curvature)
        elif skew == 0:
            width = cbrt(1 / (peak.curvature * ROOT_2PI))
        else:
            width = exp(0.5 - log_jacobian(mode, peak.mode, low, high))
            width = cbrt(width / (peak.curvature * ROOT_2PI))
        # A lognormal's mode lies width² below the mean of its log.
        centre = peak.mode + skew * width * width
    else:
        centre, width, heavy = start, plan.laplace.widths[j], fmax(heavy, 0.5)
    z = next_normal(&chain.stream)
    if next_uniform(&chain.stream) < heavy:
        z *= 2 * sqrt(1.5 / next_gamma(&chain.stream, 1.5))
    u = centre + width * z
    z_current = (chain.u[j] - centre) / width
    if heavy == 0:
        return accept_or_reject(chain, j, 1, &u, 0.5 * (z * z - z_current * z_current))
    return accept_or_reject(
        chain, j, 1, &u, log(heavy_tailed_pdf(z_current, heavy) / heavy_tailed_pdf(z, heavy))
    )


# Gibbs. The plan names the conditional's family; three values of the log density then give its two
# parameters exactly, whatever priors, sources and weights went into it.

cdef double draw_free(
    Chain* chain, int j, int family, double noise_scale, double shift
) noexcept nogil:
    """A draw of u. `noise_scale` scales a normal's noise, and `shift` is added to a gamma's
    shape."""
    cdef double centre = chain.plan.laplace.centre[j], h = chain.plan.laplace.widths[j]
    cdef double power = chain.plan.powers[j], below, above, slope, curvature, shape, rate, shape_sum
    if family != NORMAL:
        h = fmin(h, 1)
    below, above = evaluate_at(chain, j, centre - h), evaluate_at(chain, j, centre + h)
    slope, curvature = (above - below) / (2 * h), 2 * evaluate_at(chain, j, centre) - below - above
    if family == NORMAL:
        centre += slope * h * h / curvature
        return centre + noise_scale * h / sqrt(curvature) * next_normal(&chain.stream)
    if family == GAMMA:
        # (shape power - 1) u - rate exp(power (u - centre))
        rate = curvature / (2 * cosh(power * h) - 2)
        shape = (slope + 1 + rate * sinh(power * h) / h) / power + shift
        return centre + log(fmax(next_gamma(&chain.stream, shape), 1e-200) / rate) / power
    # (a - 1) u - (a + b - 2) softplus(u)
    below, above = softplus(centre - h), softplus(centre + h)
    shape_sum = curvature / (below + above - 2 * softplus(centre))
    shape = slope + 1 + shape_sum * (above - below) / (2 * h)
    return log(next_gamma(&chain.stream, shape) / next_gamma(&chain.stream, shape_sum + 2 - shape))


cdef inline void set_parameter(Chain* chain, int j, double u) noexcept nogil:
    """Set parameter j, unless rounding has put the draw on a bound."""
    cdef double x = from_free(u, chain.evaluator.low[j], chain.evaluator.high[j])
    if chain.evaluator.low[j] < x < chain.evaluator.high[j]:
        chain.u[j], chain.x[j] = u, x


cdef void draw_conditional(Chain* chain, int j) noexcept nogil:
    cdef int move = chain.plan.moves[j]
    if move == NORMAL_GAMMA:
        # A mean j and its standard deviation j + 1, drawn jointly. With the mean at its centre,
        # integrating it out takes a half from the shape of the precision.
        set_parameter(chain, j, draw_free(chain, j, NORMAL, 0, 0))
        set_parameter(chain, j + 1, draw_free(chain, j + 1, GAMMA, 0, -0.5))
        move = NORMAL
    set_parameter(chain, j, draw_free(chain, j, move, 1, 0))
    chain.log_density, chain.mixture_density = evaluate(&chain.evaluator, chain.x), 0


# Moves of all parameters at once

cdef inline double reparameterize(const Reparameterization* transform, double* u) noexcept nogil:
    """Turn u into v, and return |dv/du|."""
    if transform.power == 0:
        return 1
    cdef double slope = exp(-transform.power * u[transform.scaling])
    u[transform.scaled] = (u[transform.scaled] - transform.pivot) * slope
    return slope


cdef inline double restore_coordinates(
    const Reparameterization* transform, double* v
) noexcept nogil:
    """Turn v into u, and return |dv/du|."""
    if transform.power == 0:
        return 1
    cdef double slope = exp(-transform.power * v[transform.scaling])
    v[transform.scaled] = transform.pivot + v[transform.scaled] / slope
    return slope


cdef double mixture_pdf(const Mixture* mixture, int size, const double* v) noexcept nogil:
    """The unnormalized density. df + size is even, so the exponent is an integer."""
    cdef double deviation[MAX_DIMENSION]
    cdef double total = 0, square, z, base, term
    cdef const double* inverse
    cdef int component, i, j, _
    for component in range(mixture.count):
        inverse = mixture.inverses + component * size * size
        square = 0
        for i in range(size):
            deviation[i] = v[i] - mixture.centres[component * size + i]
            z = 0
            for j in range(i + 1):
                z += inverse[i * size + j] * deviation[j]
            square += z * z
        base, term = mixture.df / (mixture.df + square), mixture.normalizers[component]
        for _ in range((mixture.df + size) // 2):
            term *= base
        total += term
    return total


cdef inline int draw_component(Chain* chain) noexcept nogil:
    cdef const Mixture* mixture = &chain.plan.mixture
    cdef double uniform = next_uniform(&chain.stream)
    cdef int component = 0
    while component < mixture.count - 1 and mixture.cumulative_probabilities[component] < uniform:
        component += 1
    return component


cdef inline void add_noise(Chain* chain, int component, double scale, double* u) noexcept nogil:
    """Add to `u` normal noise with the scale matrix of one mixture component."""
    cdef const double* root = chain.plan.mixture.roots + component * chain.size * chain.size
    cdef double z
    cdef int i, j
    for j in range(chain.size):
        z = scale * next_normal(&chain.stream)
        for i in range(j, chain.size):
            u[i] += root[i * chain.size + j] * z


cdef bint propose_from_mixture(Chain* chain) noexcept nogil:
    """Make an independence Metropolis-Hastings step, with the mixture as the proposal."""
    cdef const Mixture* mixture = &chain.plan.mixture
    cdef double point[MAX_DIMENSION]
    cdef int component = draw_component(chain)
    cdef double half = 0.5 * mixture.df, forward
    if chain.mixture_density == 0:
        memcpy(point, chain.u, chain.size * sizeof(double))
        chain.mixture_density = reparameterize(&mixture.transform, point)
        chain.mixture_density *= mixture_pdf(mixture, chain.size, point)
    memcpy(point, mixture.centres + component * chain.size, chain.size * sizeof(double))
    add_noise(chain, component, sqrt(half / next_gamma(&chain.stream, half)), point)
    forward = mixture_pdf(mixture, chain.size, point)
    forward *= restore_coordinates(&mixture.transform, point)
    if accept_or_reject(chain, 0, chain.size, point, log(chain.mixture_density / forward)):
        chain.mixture_density = forward
        return True
    return False


cdef bint walk_jointly(Chain* chain) noexcept nogil:
    """Make a joint random-walk step, to escape regions where the mixture's density is too low."""
    cdef const Reparameterization* transform = &chain.plan.mixture.transform
    cdef double point[MAX_DIMENSION]
    memcpy(point, chain.u, chain.size * sizeof(double))
    cdef double backward = reparameterize(transform, point)
    add_noise(chain, draw_component(chain), 2.38 / sqrt(chain.size), point)
    cdef double forward = restore_coordinates(transform, point)
    return accept_or_reject(chain, 0, chain.size, point, log(backward / forward))
