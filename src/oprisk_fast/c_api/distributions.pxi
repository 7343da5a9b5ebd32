# Frequencies and severities: by name, with no GIL, or from the objects of the Python API.

from cpython.exc cimport PyErr_SetObject
from libc.math cimport INFINITY, isnan
from libc.stdint cimport int64_t
from libc.string cimport memset

from oprisk_fast._kernels cimport count_sampler, loss_sampler
from oprisk_fast._kernels.count_sampler cimport CountSampler, Frequency
from oprisk_fast._kernels.loss_sampler cimport (
    COLUMNS, FIRST_COEFFICIENT, MASS, LossSampler, Severity
)

# A handle built from Python owns (distribution, sampler). Any other stores its family and
# parameters.
ctypedef struct FamilySpec:
    const Signature* signature
    double parameters[MAX_FAMILY_PARAMETERS]

ctypedef struct FrequencyHandle:
    HandleHeader header
    FamilySpec spec
    Frequency frequency

ctypedef struct SeverityHandle:
    HandleHeader header
    FamilySpec spec
    Severity severity

cdef double MAX_MEAN_COUNT = 1e9
# Below this k, an intermediate value overflows although the loss would not.
cdef double MIN_BURR_K = 0.06


cdef int store_spec(
    FamilySpec* spec, const char* kind, const char* family, const double* parameters, size_t count
) noexcept nogil:
    cdef size_t i
    spec.signature = find_signature(kind, family)
    if spec.signature == NULL or count != spec.signature.count:
        return BAD_ARGUMENT
    for i in range(count):
        # The kernels would take a shape that is not a number for zero.
        if isnan(parameters[i]):
            return BAD_ARGUMENT
        spec.parameters[i] = parameters[i]
    return OK


cdef int set_exception(object error) noexcept:
    """Set a Python exception. Only for the two functions that are called with the GIL."""
    if not isinstance(error, KeyboardInterrupt):
        convert_exception(error)
    PyErr_SetObject(type(error), error)
    return BAD_ARGUMENT


cdef int init_named_frequency(
    FrequencyHandle* result, const char* family, const double* parameters, size_t count
) noexcept nogil:
    cdef const double* pair = result.spec.parameters
    cdef int kind = count_sampler.POISSON, status
    if store_spec(&result.spec, "frequency", family, parameters, count) != OK:
        return reject_family("frequency", family, parameters, count)
    if strcmp(family, "negative-binomial") == 0:
        kind = count_sampler.NEGATIVE_BINOMIAL
    elif strcmp(family, "binomial") == 0:
        kind = count_sampler.BINOMIAL
    cdef double mean = pair[0] * (pair[1] if kind == count_sampler.BINOMIAL else 1)
    if mean > MAX_MEAN_COUNT:
        return fail(
            BAD_ARGUMENT, "the mean count must be at most %g, not %.12g", MAX_MEAN_COUNT, mean
        )
    status = count_sampler.init_frequency(&result.frequency, kind, pair, 1)
    if status == BAD_ARGUMENT:
        return reject_family("frequency", family, parameters, count)
    return report_status(status)


cdef int frequency_new(
    const char* family, const double* parameters, size_t count, FrequencyHandle** handle
) noexcept nogil:
    if handle == NULL:
        return report_null("frequency")
    handle[0] = NULL
    if check_array("family", family, 0) or check_array("parameters", parameters, count):
        return BAD_ARGUMENT
    cdef FrequencyHandle* result = (
        <FrequencyHandle*>new_handle("frequency", sizeof(FrequencyHandle))
    )
    if result == NULL:
        return report_status(NO_MEMORY)
    cdef int status = init_named_frequency(result, family, parameters, count)
    if status == OK:
        handle[0] = result
    else:
        frequency_free(result)
    return status


cdef int frequency_from_python(PyObject* distribution, FrequencyHandle** handle) noexcept:
    cdef CountSampler sampler
    try:
        if handle != NULL:
            handle[0] = NULL
        if handle == NULL or distribution == NULL:
            raise InputError("oprisk_frequency_from_python needs an object and a handle to set")
        _, sampler = owner = engine.compiled_frequency(<object>distribution)
        handle[0] = <FrequencyHandle*>new_owning_handle("frequency", sizeof(FrequencyHandle), owner)
        handle[0].frequency = sampler.frequency
        return OK
    except BaseException as error:
        failure = error
    return set_exception(failure)


cdef void frequency_free(FrequencyHandle* handle) noexcept nogil:
    if handle != NULL and handle.header.owner == NULL:
        count_sampler.free_frequency(&handle.frequency)
    free_handle(handle)


cdef int counts(
    const FrequencyHandle* handle, StreamHandle* source, int64_t* out, size_t n
) noexcept nogil:
    if check_handle("frequency", handle) or check_handle("stream", source):
        return BAD_ARGUMENT
    if check_array("out", out, n):
        return BAD_ARGUMENT
    count_sampler.fill_counts(&handle.frequency, &source.stream, out, n)
    return OK


cdef int check_losses(const double* amounts, size_t count) noexcept nogil:
    cdef size_t i
    if count == 0:
        return fail(BAD_ARGUMENT, "an empirical severity needs at least one loss")
    for i in range(count):
        if not 0 <= amounts[i] < INFINITY:
            return fail(
                BAD_ARGUMENT, "an empirical loss must be finite and at least 0, but "
                "parameters[%zu] is %.12g", i, amounts[i],
            )
    return OK


cdef int init_named_severity(
    SeverityHandle* result, const char* family, const double* parameters, size_t count
) noexcept nogil:
    cdef double row[COLUMNS]
    cdef int status
    memset(row, 0, sizeof(row))
    row[MASS] = 1
    if strcmp(family, "empirical") == 0:
        return check_losses(parameters, count) or report_status(
            loss_sampler.init_severity(&result.severity, family, count, row, 1)
            or loss_sampler.attach_data(&result.severity, parameters, count)
        )
    if store_spec(&result.spec, "severity", family, parameters, count) != OK:
        return reject_family("severity", family, parameters, count)
    if strcmp(family, "burr") == 0 and 0 < parameters[1] < MIN_BURR_K:
        return fail(
            BAD_ARGUMENT, "burr k is %.12g; below %g, use oprisk_severity_from_python",
            parameters[1], MIN_BURR_K,
        )
    memcpy(&row[<int>FIRST_COEFFICIENT], parameters, count * sizeof(double))
    status = loss_sampler.init_severity(&result.severity, family, count, row, 1)
    if status == BAD_ARGUMENT:
        return reject_family("severity", family, parameters, count)
    return report_status(status)


cdef int severity_new(
    const char* family, const double* parameters, size_t count, double max_loss,
    SeverityHandle** handle,
) noexcept nogil:
    if handle == NULL:
        return report_null("severity")
    handle[0] = NULL
    if check_array("family", family, 0) or check_array("parameters", parameters, count):
        return BAD_ARGUMENT
    if not max_loss > 0:
        return fail(
            BAD_ARGUMENT, "max_loss must be above 0, or INFINITY for no cap, not %.12g", max_loss
        )
    cdef SeverityHandle* result = <SeverityHandle*>new_handle("severity", sizeof(SeverityHandle))
    if result == NULL:
        return report_status(NO_MEMORY)
    cdef int status = init_named_severity(result, family, parameters, count)
    if status == OK:
        result.severity.cap = max_loss
        handle[0] = result
    else:
        severity_free(result)
    return status


cdef int severity_from_python(PyObject* distribution, SeverityHandle** handle) noexcept:
    cdef LossSampler sampler
    try:
        if handle != NULL:
            handle[0] = NULL
        if handle == NULL or distribution == NULL:
            raise InputError("oprisk_severity_from_python needs an object and a handle to set")
        _, sampler = owner = engine.compiled_severity(<object>distribution)
        handle[0] = <SeverityHandle*>new_owning_handle("severity", sizeof(SeverityHandle), owner)
        handle[0].severity = sampler.severity
        return OK
    except BaseException as error:
        failure = error
    return set_exception(failure)


cdef void severity_free(SeverityHandle* handle) noexcept nogil:
    if handle != NULL and handle.header.owner == NULL:
        loss_sampler.free_severity(&handle.severity)
    free_handle(handle)


cdef int losses(
    const SeverityHandle* handle, StreamHandle* source, double* out, size_t n
) noexcept nogil:
    if check_handle("severity", handle) or check_handle("stream", source):
        return BAD_ARGUMENT
    return check_array("out", out, n) or report_status(
        loss_sampler.sample_losses(&handle.severity, &source.stream, out, n)
    )


cdef list to_list(const double* values, size_t count):
    return [values[i] for i in range(count)]


cdef object to_python_frequency(const FrequencyHandle* handle):
    cdef const Signature* signature = handle.spec.signature
    if handle.header.owner != NULL:
        return (<object>handle.header.owner)[0]
    parameters = to_list(handle.spec.parameters, signature.count)
    return engine.named_frequency(signature.family.decode(), parameters)


cdef object to_python_severity(const SeverityHandle* handle):
    cdef const Signature* signature = handle.spec.signature
    if handle.header.owner != NULL:
        return (<object>handle.header.owner)[0]
    if signature == NULL:
        family, parameters = "empirical", [to_list(handle.severity.data, handle.severity.size)]
    else:
        family = signature.family.decode()
        parameters = to_list(handle.spec.parameters, signature.count)
    return engine.named_severity(family, parameters, handle.severity.cap)
