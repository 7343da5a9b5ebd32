# What a kernel returns.
cdef enum Status:
    OK = 0
    NO_MEMORY = 1
    BAD_ARGUMENT = 2
    STOPPED = 3

# A long loop calls `check(context)` every few milliseconds, and stops on a nonzero result.
ctypedef struct Interrupt:
    int (*check)(void* context) noexcept nogil
    void* context


cdef int defer_error(object error) except -1


cdef class InterruptHandler:
    cdef Interrupt interrupt
    cdef object poll
    cdef object error
    cdef int check_status(self, int status) except -1


cdef inline bint is_interrupted(const Interrupt* interrupt) noexcept nogil:
    return interrupt != NULL and interrupt.check(interrupt.context) != 0
