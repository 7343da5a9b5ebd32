"""Target densities for the samplers and the annealer, including user-supplied ones."""

import numpy as np

from oprisk_fast._errors import InputError

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport NAN
from libc.string cimport memcpy
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from oprisk_fast._kernels.interrupt cimport BAD_ARGUMENT, STOPPED, is_interrupted

MAX_PARAMETERS = MAX_DIMENSION


cdef double get_time() noexcept nogil:
    cdef timespec time
    clock_gettime(CLOCK_MONOTONIC, &time)
    return time.tv_sec + 1e-9 * time.tv_nsec


cdef int init_evaluator(
    Evaluator* evaluator, const Target* target, const Interrupt* interrupt
) noexcept nogil:
    cdef int j
    if target == NULL or target.log_density == NULL or not 0 < target.size <= MAX_DIMENSION:
        return BAD_ARGUMENT
    for j in range(target.size):
        evaluator.low[j] = -INFINITY if target.low == NULL else target.low[j]
        evaluator.high[j] = INFINITY if target.high == NULL else target.high[j]
        if not evaluator.low[j] < evaluator.high[j]:
            return BAD_ARGUMENT
    evaluator.target = target
    evaluator.interrupt = interrupt
    evaluator.status = OK
    evaluator.countdown = evaluator.stride = 1
    evaluator.last_poll = evaluator.last_check = get_time()
    return OK


cdef int finish_evaluator(const Evaluator* evaluator, double* x) noexcept nogil:
    """Return the run's status. After NOT_A_NUMBER, `x` receives the invalid point."""
    if evaluator.status == NOT_A_NUMBER:
        memcpy(x, evaluator.invalid_point, evaluator.target.size * sizeof(double))
    return evaluator.status


cdef void poll_interrupt(Evaluator* evaluator) noexcept nogil:
    """Check for an interrupt every 20 ms. A density may take nanoseconds or seconds, so the number
    of evaluations between clock reads adapts to their cost."""
    cdef double time = get_time()
    evaluator.stride = min(2 * evaluator.stride, 256) if time - evaluator.last_poll < 1e-3 else 1
    evaluator.countdown = evaluator.stride
    evaluator.last_poll = time
    if time - evaluator.last_check > 0.02 and evaluator.status == OK:
        evaluator.last_check = time
        if is_interrupted(evaluator.interrupt):
            evaluator.status = STOPPED


cdef void record_invalid_point(Evaluator* evaluator, const double* x) noexcept nogil:
    evaluator.status = NOT_A_NUMBER
    memcpy(evaluator.invalid_point, x, evaluator.target.size * sizeof(double))


cdef class Density:
    """Owns a target, and converts a kernel's status to an exception. Not thread-safe."""

    def __init__(self, names, low, high):
        self.names = tuple(names)
        self.low = np.array(low, np.float64)
        self.high = np.array(high, np.float64)
        self.target.size = len(self.names)
        self.target.low = &self.low[0]
        self.target.high = &self.high[0]

    cdef int check_status(self, InterruptHandler handler, int status, const double* x) except -1:
        cdef int j
        if self.error is not None:
            raise self.error
        if status != BAD_START and status != NOT_A_NUMBER:
            return handler.check_status(status)
        point = ", ".join([f"{self.names[j]} = {x[j]:.6g}" for j in range(self.target.size)])
        if status == BAD_START:
            raise InputError(f"the start, {point}, lies outside the support")
        raise InputError(
            f"the function returned NaN, or an infinity of the wrong sign, at {point}; "
            "if that point is impossible, give bounds that leave it out"
        )

    def free_log_density(self, const double[:, ::1] points):
        """The log density of the free coordinates, at each row."""
        cdef double[::1] out = np.empty(points.shape[0])
        cdef double x[MAX_DIMENSION]
        cdef double jacobian
        cdef Py_ssize_t i, j
        cdef Evaluator evaluator
        cdef InterruptHandler handler = InterruptHandler()
        handler.check_status(init_evaluator(&evaluator, &self.target, &handler.interrupt))
        with nogil:
            for i in range(points.shape[0]):
                jacobian = 0
                for j in range(self.target.size):
                    x[j] = from_free(points[i, j], evaluator.low[j], evaluator.high[j])
                    jacobian += log_jacobian(
                        x[j], points[i, j], evaluator.low[j], evaluator.high[j]
                    )
                out[i] = evaluate(&evaluator, x)
                if out[i] > -INFINITY:
                    out[i] += jacobian
        self.check_status(handler, evaluator.status, evaluator.invalid_point)
        return out.base

    def to_free(self, points):
        """Rows of parameters as rows of free coordinates."""
        return self.convert(points, True)

    def from_free(self, points):
        """The inverse of `to_free`."""
        return self.convert(points, False)

    def convert(self, points, bint forward):
        result = np.array(points, np.float64, order="C")
        cdef double[:, ::1] rows = result.reshape(-1, self.target.size)
        cdef Py_ssize_t i, j
        for i in range(rows.shape[0]):
            for j in range(rows.shape[1]):
                if forward:
                    rows[i, j] = to_free(rows[i, j], self.low[j], self.high[j])
                else:
                    rows[i, j] = from_free(rows[i, j], self.low[j], self.high[j])
        return result


cdef double call_python(int size, const double* x, void* data) noexcept with gil:
    cdef UserDensity density = <UserDensity>data
    cdef double[::1] point
    cdef int j
    try:
        # A new array each time: the function may keep it, or write to it.
        point = np.empty(size)
        for j in range(size):
            point[j] = x[j]
        result = density.function(point.base)
        try:
            value = result if isinstance(result, float) else np.asarray(result).item()
            return density.sign * <double>value
        except (TypeError, ValueError):
            raise InputError(f"the function must return one number, not {result!r}") from None
    except BaseException as error:
        density.error = error
        return NAN


cdef double call_compiled(int size, const double* x, void* data) noexcept nogil:
    return (<UserDensity>data).sign * (<UserDensity>data).compiled(
        size, x, (<UserDensity>data).context
    )


cdef class UserDensity(Density):
    """`sign` times a Python callable, or a `scipy.LowLevelCallable` of the right signature."""

    cdef object function
    cdef double sign
    cdef LogDensity compiled
    cdef void* context

    def __init__(self, names, low, high, function, double sign):
        super().__init__(names, low, high)
        self.function = function
        self.sign = sign
        self.target.data = <void*>self
        self.target.log_density = call_python
        if not callable(function):
            capsule = tuple.__getitem__(function, 0)
            self.compiled = <LogDensity>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
            self.context = PyCapsule_GetContext(capsule)
            self.target.log_density = call_compiled
