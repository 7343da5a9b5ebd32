from oprisk_fast._kernels.annealing cimport Schedule
from oprisk_fast._kernels.density cimport MAX_DIMENSION, Evaluator
from oprisk_fast._kernels.streams cimport Stream

# How one parameter is updated. The last four draw from a known conditional distribution.
cpdef enum Move:
    NONE
    WALK
    ANNEALED
    NEWTON
    NORMAL
    GAMMA
    BETA
    NORMAL_GAMMA

# Linearizes a curved ridge: u[scaled] = pivot + v[scaled] exp(power u[scaling]). Power 0 is the
# identity.
ctypedef struct Reparameterization:
    int scaled
    int scaling
    double pivot
    double power

# A mixture of `count` Student-t components in the reparameterized coordinates v. Each has a centre,
# the Cholesky factor of its scale matrix (`roots`), that factor's inverse, a cumulative
# probability, and a normalizer: its probability divided by the factor's determinant.
ctypedef struct Mixture:
    int count
    int df
    Reparameterization transform
    const double* centres
    const double* roots
    const double* inverses
    const double* cumulative_probabilities
    const double* normalizers

# A normal approximation in the free coordinates, fixed before the chain starts. Given the others,
# parameter j lies about widths[j] from centre[j] + sum over k != j of slopes[j, k] (u - centre)[k].
ctypedef struct Laplace:
    const double* centre
    const double* widths
    const double* slopes

ctypedef struct Plan:
    const int* moves
    # For GAMMA and NORMAL_GAMMA: the power of the parameter that is gamma distributed.
    const double* powers
    Laplace laplace
    Schedule schedule
    bint published_width
    double heavy_share
    # With a mixture, an iteration first proposes all parameters from it jointly. If their moves are
    # NONE, it then takes a joint random-walk step with probability `walk_share`.
    Mixture mixture
    double walk_share
    int thin
    bint tune
    # False only in the control of the calibration test, which must then fail.
    bint hastings

ctypedef struct Chain:
    Evaluator evaluator
    Stream stream
    const Plan* plan
    int size
    double x[MAX_DIMENSION]
    double u[MAX_DIMENSION]
    double steps[MAX_DIMENSION]
    double log_density
    # The mixture's density at u, or zero if that is not known.
    double mixture_density


cdef bint update_parameter(Chain* chain, int j) noexcept nogil
cdef bint propose_from_mixture(Chain* chain) noexcept nogil
cdef bint walk_jointly(Chain* chain) noexcept nogil
