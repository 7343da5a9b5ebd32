"""Draw losses from a `SamplerSpec`, one buffer at a time, with the SIMD primitives."""

import numpy as np

from oprisk_fast._errors import InputError

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, exp, expm1, isfinite, log, log1p, pow
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, strcmp

from oprisk_fast._kernels.families cimport GAMMA, INVALID, NEEDS_FLOOR, NORMAL, find_family
from oprisk_fast._kernels.interrupt cimport (
    BAD_ARGUMENT, NO_MEMORY, OK, InterruptHandler, defer_error, is_interrupted
)
from oprisk_fast._kernels.simd cimport Column, Table, as_scalar, as_vector, get_simd_table, pad_size
from oprisk_fast._kernels.streams cimport as_key, init_stream, next_gamma, next_uniform


cdef extern from "vector/table.h":
    enum:
        OP_OCTAVES
        OP_PIECE_BITS
        OP_TERMS

OCTAVES, PIECE_BITS, TERMS = OP_OCTAVES, OP_PIECE_BITS, OP_TERMS

cdef double MIN_SURVIVAL = 1e-305
cdef double MAX_SURVIVAL = 1 - 2.0 ** -53


cdef Kind get_kind(const char* code, size_t count) noexcept nogil:
    """Return the kind with this `code` and `count` parameters (losses, if empirical)."""
    cdef const Family* family = find_family(code)
    if family != NULL:
        return CLOSED_FORM if count == family.parameters else UNKNOWN
    if strcmp(code, "empirical") == 0 and count > 0:
        return EMPIRICAL
    if strcmp(code, "table") == 0 and count == 0:
        return TABLE
    if strcmp(code, "split") == 0 and count == 1:
        return SPLIT
    return PYTHON if strcmp(code, "python") == 0 and count == 1 else UNKNOWN


cdef bint to_coefficients(Severity* severity, double* p) noexcept nogil:
    """Replace one row of parameters by the sampler's coefficients. Return False if invalid."""
    cdef double weight = p[0], w = min(weight, MAX_SURVIVAL)
    cdef int status
    if severity.kind == CLOSED_FORM:
        status = severity.family.prepare(p)
        severity.floored |= status == NEEDS_FLOOR
        return status != INVALID
    if severity.kind == SPLIT:
        p[0], p[1], p[2], p[3] = -w / (1 - w), 1 / (1 - w), 1 / max(w, MIN_SURVIVAL), -w
        return 0 <= weight <= 1
    return True


cdef inline double get_item(Column column, Py_ssize_t i) noexcept nogil:
    return column.values[i] if column.values != NULL else column.constant


cdef void draw_closed_form(
    const Severity* severity, Stream* stream, double* x, Py_ssize_t n, const Column* c, Runs rows,
    double* t,
) noexcept nogil:
    """Losses of a closed-form family: from `stream`, or if that is NULL from the survival
    probabilities in `x`. `t` is scratch space."""
    cdef const Table* simd = get_simd_table()
    cdef const double* shifts
    cdef const Family* family = severity.family
    if family.variate == NORMAL:
        if stream != NULL:
            simd.normal(&stream.generator, x, n)
        else:
            simd.normal_isf(x, x, n)
    elif stream != NULL:
        simd.exponential(&stream.generator, x, n)
    else:
        simd.log(x, x, n, -1)

    if family.transform != NULL:
        family.transform(x, n, c, t)
    if not family.ends_in_exp:
        return
    if severity.local_rows > 1:
        shifts = severity.numbers + FIRST_COEFFICIENT * severity.local_rows
        simd.affine_runs(rows, shifts, shifts + severity.local_rows, x, t)
        simd.exp(t, x, n, as_scalar(0), as_scalar(1))
    else:
        simd.exp(x, x, n, c[0], c[1])


cdef double draw_truncated_gamma(Stream* stream, double shape, double low) noexcept nogil:
    """Draw a standard gamma with `shape` < 1, conditional on exceeding `low` > 0. The envelope is
    y^(shape - 1) up to 1, and exponential beyond; the acceptance rate is above 1/3."""
    cdef double breakpoint = max(low, 1.0), drop = expm1(shape * log(low / breakpoint)), y
    cdef double power_mass = -drop / shape * exp(breakpoint - low)
    while True:
        if next_uniform(stream) * (power_mass + 1) < power_mass:
            y = exp(log1p(drop * next_uniform(stream)) / shape)
            if next_uniform(stream) < exp(low - y):
                return y
        else:
            y = breakpoint - log(next_uniform(stream))
            if next_uniform(stream) < pow(y / breakpoint, shape - 1):
                return y


cdef void draw_gammas(
    const Severity* severity, Stream* stream, double* x, Py_ssize_t n, const Column* c
) noexcept nogil:
    """Draw gamma or log-gamma losses with per-loss shapes. Inversion is slow, so with a `stream` it
    is used only after 16 direct draws have fallen outside the truncation."""
    cdef const Column* p = c + FIRST_COEFFICIENT
    cdef bint is_log_gamma = severity.family.ends_in_exp
    cdef double low = log(severity.low) if is_log_gamma else severity.low
    cdef double high = log(severity.high) if is_log_gamma else severity.high
    cdef double y = 0, standard_low, s
    cdef Py_ssize_t i
    cdef int _attempt
    for i in range(n):
        standard_low = (low - get_item(p[2], i)) / get_item(p[1], i)
        for _attempt in range(16 if stream != NULL else 0):
            # A small shape puts nearly all the mass below any threshold.
            if severity.windowed and get_item(p[0], i) < 1 and 0 < standard_low < INFINITY:
                y = draw_truncated_gamma(stream, get_item(p[0], i), standard_low)
            else:
                y = next_gamma(stream, get_item(p[0], i))
            y = get_item(p[2], i) + get_item(p[1], i) * y
            if not severity.windowed or low <= y <= high:
                break
        else:
            s = x[i] if stream == NULL else (
                get_item(c[START], i) + get_item(c[MASS], i) * next_uniform(stream)
            )
            y = severity.inverse_gamma(get_item(p[0], i), min(s, 1.0), 0)
            y = get_item(p[2], i) + get_item(p[1], i) * y
        x[i] = y
    if is_log_gamma:
        get_simd_table().exp(x, x, n, as_scalar(0), as_scalar(1))


cdef void call_inverse(
    const Severity* severity, double* x, Py_ssize_t n, Column rows
) noexcept with gil:
    cdef Py_ssize_t i
    cdef const double[:] losses
    try:
        draws = np.array([get_item(rows, i) for i in range(n)], np.intp)
        losses = (<object>severity.inverse)(draws, np.array([x[i] for i in range(n)]))
        for i in range(n):
            x[i] = losses[i]
    except BaseException as error:
        defer_error(error)
        for i in range(n):
            x[i] = NAN


cdef inline bint needs_clip(const Severity* severity) noexcept nogil:
    return severity.low > 0 or min(severity.high, severity.cap) < INFINITY


cdef void draw_split(
    const Severity* severity, double* x, Py_ssize_t n, const Column* c, Runs rows, Scratch* scratch
) noexcept nogil:
    """Invert a two-component severity. The first child, usually a tail, receives few losses.
    Running the second on all of them, then overwriting those few, is faster than partitioning."""
    cdef const Table* simd = get_simd_table()
    cdef const Severity* body = severity.children[1]
    cdef double* tail = scratch.temporary
    cdef Py_ssize_t i, run = 0, end = 0, count
    cdef Runs tail_rows = Runs(&scratch.ones[0], &scratch.rows[0], 0)
    if c[3].values == NULL:
        count = simd.find(x, n, -1, c[3].constant, scratch.indices)
    else:
        simd.affine(x, tail, n, c[3], as_scalar(1))
        count = simd.find(tail, n, -1, 0, scratch.indices)
    for i in range(count):
        tail[i] = x[scratch.indices[i]] * get_item(c[2], scratch.indices[i])
    if severity.children[0].rows > 1:
        tail_rows.count = count
        for i in range(count):
            while end <= scratch.indices[i]:
                end += rows.length[run]
                run += 1
            scratch.ones[i] = 1
            scratch.rows[i] = rows.label[run - 1]
    if body.kind == EMPIRICAL and c[3].values == NULL and not (body.windowed or needs_clip(body)):
        simd.pick(x, x, n, c[0].constant, c[1].constant, body.data, body.size)
    else:
        simd.affine(x, x, n, c[0], c[1])
        simd.clip(x, n, 1 - MAX_SURVIVAL, MAX_SURVIVAL)
        fill_losses(body, NULL, x, n, rows, scratch + 1)
    for i in range(count, pad_size(count)):
        tail[i] = 0.5
    simd.clip(tail, count, MIN_SURVIVAL, MAX_SURVIVAL)
    fill_losses(severity.children[0], NULL, tail, count, tail_rows, scratch + 1)
    for i in range(count):
        x[scratch.indices[i]] = tail[i]


cdef void fill_losses(
    const Severity* severity, Stream* stream, double* x, Py_ssize_t n, Runs rows, Scratch* scratch
) noexcept nogil:
    """Draw up to BUFFER losses: from `stream` or, if that is NULL, from the survival probabilities
    in `x`. `rows` labels each run with its parameter row, if there are several."""
    cdef const Table* simd = get_simd_table()
    cdef int kind = severity.kind, j
    cdef bint gamma = kind == CLOSED_FORM and severity.family.variate == GAMMA
    # In exp(a + b y), `draw_closed_form` applies a and b by run, which is quicker.
    cdef bint by_run = kind == CLOSED_FORM and severity.family.ends_in_exp and not gamma
    cdef Column c[COLUMNS]
    for j in range(COLUMNS):
        if severity.varies[j] and not (by_run and 0 <= j - FIRST_COEFFICIENT < 2):
            simd.fill_runs(rows, severity.numbers + j * severity.local_rows, scratch.columns[j])
            c[j] = as_vector(scratch.columns[j])
        else:
            c[j] = as_scalar(severity.numbers[j * severity.local_rows])
    if stream != NULL and not gamma and (severity.windowed or kind != CLOSED_FORM):
        simd.uniform(&stream.generator, x, n)
        stream = NULL
    if stream == NULL and severity.windowed:
        simd.affine(x, x, n, c[START], c[MASS])
        simd.clip(x, n, MIN_SURVIVAL, MAX_SURVIVAL)

    if gamma:
        draw_gammas(severity, stream, x, n, c)
    elif kind == EMPIRICAL:
        simd.pick(x, x, n, 0, 1, severity.data, severity.size)
    elif kind == TABLE:
        simd.quantile(x, x, n, severity.data)
    elif kind == SPLIT:
        draw_split(severity, x, n, c + FIRST_COEFFICIENT, rows, scratch)
    elif kind == PYTHON:
        call_inverse(severity, x, n, c[FIRST_COEFFICIENT])
    else:
        draw_closed_form(severity, stream, x, n, c + FIRST_COEFFICIENT, rows, scratch.temporary)

    if needs_clip(severity) or severity.floored or kind == TABLE:
        simd.clip(x, n, severity.low, min(severity.high, severity.cap))


cdef int sample_losses(
    const Severity* severity, Stream* stream, double* out, Py_ssize_t n
) noexcept nogil:
    """Any number of losses from a severity with one row of parameters."""
    cdef double x[PADDED_BUFFER]
    cdef Py_ssize_t size
    cdef Scratch* scratch = <Scratch*>calloc(severity.depth + 1, sizeof(Scratch))
    if scratch == NULL:
        return NO_MEMORY
    for size in range(PADDED_BUFFER):
        x[size] = 0
    while n > 0:
        size = min(n, <Py_ssize_t>BUFFER)
        fill_losses(severity, stream, x, size, Runs(NULL, NULL, 0), scratch)
        memcpy(out, x, size * sizeof(double))
        out += size
        n -= size
    free(scratch)
    return OK


cdef int init_severity(
    Severity* severity, const char* code, size_t count, const double* numbers, Py_ssize_t rows
) noexcept nogil:
    """`numbers` has COLUMNS to a row: start, mass and the parameters. `severity` must be zeroed.
    Call `free_severity` whatever this returns."""
    cdef double p[COLUMNS]
    cdef Py_ssize_t row
    cdef int j
    severity.kind, severity.family = get_kind(code, count), find_family(code)
    if severity.kind == UNKNOWN:
        return BAD_ARGUMENT
    severity.rows = severity.local_rows = rows
    severity.high = severity.cap = INFINITY
    severity.numbers = <double*>malloc(COLUMNS * rows * sizeof(double))
    if severity.numbers == NULL:
        return NO_MEMORY
    for row in range(rows):
        memcpy(p, numbers + COLUMNS * row, sizeof(p))
        severity.windowed |= p[START] != 0 or p[MASS] != 1
        if not to_coefficients(severity, p + FIRST_COEFFICIENT) or not p[MASS] > 0:
            return BAD_ARGUMENT
        for j in range(COLUMNS):
            if not isfinite(p[j]):
                return BAD_ARGUMENT
            severity.numbers[j * rows + row] = p[j]
            severity.varies[j] |= p[j] != severity.numbers[j * rows]
    return OK


cdef int attach_data(Severity* severity, const double* data, Py_ssize_t size) noexcept nogil:
    severity.data = <double*>malloc(size * sizeof(double))
    if severity.data == NULL:
        return NO_MEMORY
    memcpy(severity.data, data, size * sizeof(double))
    severity.size = size
    return OK


cdef void free_severity(Severity* severity) noexcept nogil:
    free(severity.numbers)
    free(severity.data)


cdef InverseGamma load_inverse_gamma() except NULL:
    """Looked up on first use, so that neither the build nor the import needs it."""
    from scipy.special import cython_special

    return <InverseGamma>PyCapsule_GetPointer(
        cython_special.__pyx_capi__["gammainccinv"],
        b"double (double, double, int __pyx_skip_dispatch)",
    )


cdef class LossSampler:
    """A compiled sampler, built from a severity's `SamplerSpec`."""

    def __cinit__(self, recipe):
        cdef Severity* severity = &self.severity
        cdef LossSampler child
        cdef const double[::1] data
        columns = (recipe.start, recipe.mass, *recipe.parameters, *[0.0] * COLUMNS)[:COLUMNS]
        table = np.column_stack(np.broadcast_arrays(*columns))
        cdef const double[:, ::1] rows = np.ascontiguousarray(table, dtype=float)
        self.recipe = recipe
        self.children = tuple([LossSampler(component) for component in recipe.children])
        count = len(recipe.data if recipe.kind == "empirical" else recipe.parameters)
        code = recipe.kind.encode()
        if get_kind(code, count) == UNKNOWN:
            raise KeyError(f"no kernel has the code {recipe.kind!r} and {count} parameters")
        status = init_severity(severity, code, count, &rows[0, 0], len(rows))
        if status == BAD_ARGUMENT:
            raise InputError(f"these {recipe.kind} parameters are too extreme to draw losses from")
        InterruptHandler().check_status(status)
        severity.low, severity.high, severity.cap = max(recipe.low, 0), recipe.high, recipe.cap
        if recipe.data is not None:
            data = np.ascontiguousarray(recipe.data, dtype=float).ravel()
            InterruptHandler().check_status(attach_data(severity, &data[0], len(data)))
        if severity.kind == CLOSED_FORM and severity.family.variate == GAMMA:
            severity.inverse_gamma = load_inverse_gamma()
        severity.inverse = <void*>recipe.inverse
        severity.slow = recipe.slow or severity.kind == PYTHON
        for index, child in enumerate(self.children):
            if 1 < child.severity.rows != severity.rows > 1:
                counts = f"{child.severity.rows} and {severity.rows}"
                raise InputError(f"severity components have different numbers of draws: {counts}")
            severity.children[index] = &child.severity
            severity.slow |= child.severity.slow
            severity.depth = max(severity.depth, child.severity.depth + 1)
            severity.rows = max(severity.rows, child.severity.rows)

    @property
    def slow(self):
        """Whether a loss drawn from its survival probability may take a microsecond."""
        return self.severity.slow

    def __dealloc__(self):
        free_severity(&self.severity)

    def __reduce__(self):
        return LossSampler, (self.recipe,)

    def sample(self, key, Py_ssize_t size):
        cdef double[::1] out = np.empty(size)
        cdef InterruptHandler handler = InterruptHandler()
        cdef Stream stream
        cdef Py_ssize_t offset = 0, chunk = 1 << 17
        cdef int status = OK if self.severity.rows == 1 else BAD_ARGUMENT
        init_stream(&stream, as_key(key), 0, 0, 1)
        with nogil:
            while offset < size and status == OK and not is_interrupted(&handler.interrupt):
                status = sample_losses(
                    &self.severity, &stream, &out[offset], min(chunk, size - offset)
                )
                offset += chunk
        handler.check_status(status)
        return out.base

    def invert(self, survival):
        """The loss that the kernel gives for each survival probability in (0, 1)."""
        cdef Py_ssize_t size = len(survival), start
        cdef double[::1] x = np.concatenate([survival, np.full(PADDED_BUFFER, 0.5)])
        cdef unsigned char[::1] scratch = np.zeros((self.severity.depth + 1) * sizeof(Scratch), "B")
        InterruptHandler().check_status(OK if self.severity.rows == 1 else BAD_ARGUMENT)
        for start in range(0, size, BUFFER):
            fill_losses(
                &self.severity, NULL, &x[start], BUFFER, Runs(NULL, NULL, 0), <Scratch*>&scratch[0]
            )
        return x.base[:size]
