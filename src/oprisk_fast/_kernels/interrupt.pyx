"""Let Ctrl-C or a cancellation stop a kernel that has released the GIL."""

import threading

from cpython.exc cimport PyErr_CheckSignals

_deferred = threading.local()


cdef int defer_error(object error) except -1:
    """Store an exception from a kernel's Python callback for this thread's `InterruptHandler`."""
    vars(_deferred).setdefault("error", error)
    return 0


cdef int raise_deferred() except -1:
    if "error" in vars(_deferred):
        raise vars(_deferred).pop("error")
    return 0


cdef int check(void* context) noexcept with gil:
    cdef InterruptHandler handler = <InterruptHandler>context
    try:
        raise_deferred()
        PyErr_CheckSignals()
        if handler.poll is not None:
            handler.poll()
    except BaseException as error:
        handler.error = error
        return 1
    return 0


cdef class InterruptHandler:
    """Pass `&handler.interrupt` to a kernel, and its status to `handler.check_status`."""

    def __init__(self, poll=None):
        self.poll = poll
        self.interrupt.check = check
        self.interrupt.context = <void*>self

    cdef int check_status(self, int status) except -1:
        raise_deferred()
        if self.error is not None:
            raise self.error
        if status == NO_MEMORY:
            raise MemoryError
        if status != OK:
            raise RuntimeError(f"a kernel failed with status {status}")
        return 0
