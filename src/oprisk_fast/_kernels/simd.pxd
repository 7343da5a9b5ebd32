# vector/table.h says what each primitive computes, and the capacity that its buffers need.
from libc.stdint cimport int32_t, uint16_t, uint64_t


cdef extern from "vector/table.h" nogil:
    enum:
        LANES "OP_LANES"
        GROUP "OP_GROUP"

    ctypedef struct Generator "OpGenerator":
        uint64_t a[8]
        uint64_t b[8]
        uint64_t c[8]
        uint64_t counter

    ctypedef struct Column "OpColumn":
        const double* values
        double constant

    ctypedef struct Runs "OpRuns":
        const int32_t* length
        const int32_t* label
        Py_ssize_t count

    ctypedef struct StratumMap "OpStratumMap":
        const uint16_t* strata
        Py_ssize_t size
        Py_ssize_t zero
        int bits

    ctypedef struct Sums "OpSums":
        double (*log1p)(const double*, Py_ssize_t, double) noexcept nogil
        double (*expm1)(const double*, Py_ssize_t, double) noexcept nogil
        double (*softplus)(const double*, Py_ssize_t, double, double) noexcept nogil
        double (*gaussian_kernels)(const double*, Py_ssize_t, int, const double*) noexcept nogil
        double (*g_and_h)(const double*, Py_ssize_t, const double*, double*, double*) noexcept nogil

    ctypedef struct Table "OpTable":
        const char* name
        void (*bits)(Generator*, uint64_t*, Py_ssize_t) noexcept nogil
        void (*uniform)(Generator*, double*, Py_ssize_t) noexcept nogil
        void (*exponential)(Generator*, double*, Py_ssize_t) noexcept nogil
        void (*normal)(Generator*, double*, Py_ssize_t) noexcept nogil
        void (*log)(const double*, double*, Py_ssize_t, double) noexcept nogil
        void (*exp)(const double*, double*, Py_ssize_t, Column, Column) noexcept nogil
        void (*expm1)(const double*, double*, Py_ssize_t, Column, Column, Column) noexcept nogil
        void (*normal_isf)(const double*, double*, Py_ssize_t) noexcept nogil
        void (*affine)(const double*, double*, Py_ssize_t, Column, Column) noexcept nogil
        void (*pick)(
            const double*, double*, Py_ssize_t, double, double, const double*, Py_ssize_t
        ) noexcept nogil
        void (*quantile)(const double*, double*, Py_ssize_t, const double*) noexcept nogil
        void (*add_rows)(
            double*, Py_ssize_t, StratumMap, const double*, const double*, double*, double*,
            uint16_t*,
        ) noexcept nogil
        void (*clip)(double*, Py_ssize_t, double, double) noexcept nogil
        Py_ssize_t (*find)(const double*, Py_ssize_t, double, double, int32_t*) noexcept nogil
        Py_ssize_t (*pack)(
            const double*, const double*, Py_ssize_t, double*, uint64_t*
        ) noexcept nogil
        void (*fill_runs)(Runs, const double*, double*) noexcept nogil
        void (*affine_runs)(
            Runs, const double*, const double*, const double*, double*
        ) noexcept nogil
        void (*sum_runs)(Runs, const double*, double, double, double*) noexcept nogil
        Sums sums


cdef const Table* get_simd_table() noexcept nogil


cdef inline Column as_scalar(double constant) noexcept nogil:
    cdef Column column
    column.values = NULL
    column.constant = constant
    return column


cdef inline Column as_vector(const double* values) noexcept nogil:
    cdef Column column
    column.values = values
    column.constant = 0
    return column


cdef inline Py_ssize_t pad_size(Py_ssize_t n) noexcept nogil:
    return (n + GROUP - 1) // GROUP * GROUP
