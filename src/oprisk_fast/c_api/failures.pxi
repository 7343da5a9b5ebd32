# Error codes, and each thread's last error message.

from oprisk_fast._errors import InputError

from cpython.exc cimport PyErr_SetInterrupt
from libc.stdio cimport snprintf
from libc.string cimport strlen

from oprisk_fast._kernels.density cimport BAD_START, NOT_A_NUMBER
from oprisk_fast._kernels.interrupt cimport BAD_ARGUMENT, NO_MEMORY, OK


cdef extern from "oprisk_fast.h":
    enum:
        OPRISK_NOT_IMPORTED
        OPRISK_PYTHON_ERROR

cdef extern from * nogil:
    """
    #include <stdarg.h>

    static _Thread_local char error_message[1024];

    __attribute__((format(printf, 2, 3))) static int fail(int status, const char *format, ...) {
        va_list values;
        va_start(values, format);
        vsnprintf(error_message, sizeof(error_message), format, values);
        va_end(values);
        return status;
    }
    """
    char error_message[1024]
    # Stores the printf-formatted message, and returns `status`.
    int fail(int status, const char* format, ...)


cdef void append_error(const char* before, const char* text) noexcept nogil:
    cdef size_t used = strlen(error_message)
    snprintf(&error_message[used], sizeof(error_message) - used, "%s%s", before, text)


cdef const char* last_error() noexcept nogil:
    return error_message


# Released programs may keep these sentences, or hand them to another thread, so they stay constant.
cdef const char* message(int status) noexcept nogil:
    if status == OK:
        return "no error"
    if status == NO_MEMORY:
        return "out of memory"
    if status == BAD_ARGUMENT:
        return "an argument is missing, unknown or out of range"
    if status == BAD_START:
        return "the start lies outside the support"
    if status == OPRISK_NOT_IMPORTED:
        return "oprisk_import() has not been called"
    if status == OPRISK_PYTHON_ERROR:
        return "Python raised an exception"
    return "the log density is not a number" if status == NOT_A_NUMBER else "unknown error code"


cdef int report_status(int status) noexcept nogil:
    """Record the generic message for `status`, and return it."""
    return OK if status == OK else fail(status, "%s", message(status))


cdef int report_null(const char* name) noexcept nogil:
    return fail(BAD_ARGUMENT, "`%s` is NULL", name)


cdef int check_array(const char* name, const void* values, size_t length) noexcept nogil:
    if values == NULL:
        return report_null(name)
    if <Py_ssize_t>length < 0:
        return fail(BAD_ARGUMENT, "the length of `%s` is negative: %zd", name, <Py_ssize_t>length)
    return OK


cdef int convert_exception(object error) noexcept:
    """Convert a caught exception to a status. Ctrl-C is re-armed for Python to raise."""
    cdef int status = BAD_ARGUMENT if isinstance(error, InputError) else OPRISK_PYTHON_ERROR
    if isinstance(error, MemoryError):
        return report_status(NO_MEMORY)
    try:
        text = str(error) if status == BAD_ARGUMENT else f"{type(error).__name__}: {error}"
        truncated = text.removesuffix(": ").encode(errors="replace")[:sizeof(error_message) - 1]
        # Truncation may have split a UTF-8 character.
        encoded = truncated.decode(errors="ignore").encode()
        fail(status, "%s", <const char*>encoded)
    except BaseException:
        report_status(status)
    if isinstance(error, KeyboardInterrupt):
        PyErr_SetInterrupt()
    return status
