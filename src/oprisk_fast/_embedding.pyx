"""The table behind include/oprisk_fast.h. Its functions are in c_api/: they check their arguments
and call the kernels."""

from cpython.pycapsule cimport PyCapsule_New

include "c_api/failures.pxi"
include "c_api/handles.pxi"
include "c_api/engine.pxi"
include "c_api/distributions.pxi"
include "c_api/cells.pxi"
include "c_api/results.pxi"
include "c_api/densities.pxi"


cdef extern from "oprisk_fast.h":
    enum:
        OPRISK_API_VERSION

    # The handles' types differ between the header and this module, so these are set untyped.
    ctypedef struct oprisk_table:
        int version
        void* message
        void* stream_new
        void* stream_free
        void* uniforms
        void* normals
        void* frequency_new
        void* frequency_free
        void* counts
        void* severity_new
        void* severity_from_python
        void* severity_free
        void* losses
        void* cell_new
        void* cell_free
        void* simulate
        void* mh
        void* anneal
        void* last_error
        void* frequency_from_python
        void* result_new
        void* result_free
        void* value_at_risk
        void* expected_shortfall
        void* warning


cdef oprisk_table functions
functions.version = OPRISK_API_VERSION
functions.message = <void*>message
functions.stream_new = <void*>stream_new
functions.stream_free = <void*>free_handle
functions.uniforms = <void*>uniforms
functions.normals = <void*>normals
functions.frequency_new = <void*>frequency_new
functions.frequency_free = <void*>frequency_free
functions.counts = <void*>counts
functions.severity_new = <void*>severity_new
functions.severity_from_python = <void*>severity_from_python
functions.severity_free = <void*>severity_free
functions.losses = <void*>losses
functions.cell_new = <void*>cell_new
functions.cell_free = <void*>free_handle
functions.simulate = <void*>simulate
functions.mh = <void*>mh
functions.anneal = <void*>anneal
functions.last_error = <void*>last_error
functions.frequency_from_python = <void*>frequency_from_python
functions.result_new = <void*>result_new
functions.result_free = <void*>free_handle
functions.value_at_risk = <void*>value_at_risk
functions.expected_shortfall = <void*>expected_shortfall
functions.warning = <void*>warning

table = PyCapsule_New(&functions, "oprisk_fast._embedding.table", NULL)
