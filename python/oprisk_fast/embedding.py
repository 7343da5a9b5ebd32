"""The compiled API for ctypes and Numba: the functions of oprisk_fast.h, under the same names.

Each is a ctypes function pointer, which Numba calls in nopython code with no GIL. It returns an
error code, and `oprisk_last_error()` names the cause. The header documents the arguments. Here a
handle, a text or a callback is a ``void *``, an `oprisk_policy` is eight doubles, and an
`oprisk_estimate` is four. Pass an array as ``array.ctypes`` in Numba, and as
``numpy.ctypeslib.as_ctypes(array)`` in Python.
"""

import ctypes
from collections.abc import Callable
from ctypes import c_char_p, c_double, c_int, c_size_t, c_uint64, c_void_p, py_object
from typing import Any, NoReturn, Self

from . import _checks
from ._embedding import table
from ._errors import InputError, Unsupported
from ._kernels.policy import TERMS, compile_terms
from .capital import Cell, Insurance
from .capital.model.cell import get_plug_in_distributions
from .capital.model.insurance import require_terms
from .distributions import Frequency, Uncertain
from .fitting import Fit

OPRISK_OK, OPRISK_NO_MEMORY, OPRISK_BAD_ARGUMENT = 0, 1, 2
OPRISK_BAD_START, OPRISK_NOT_A_NUMBER, OPRISK_PYTHON_ERROR = 4, 5, 7

_P, _N, _X = c_void_p, c_size_t, c_double
_XS, _COUNTS = ctypes.POINTER(c_double), ctypes.POINTER(ctypes.c_int64)
_unwrap = ctypes.PYFUNCTYPE(_P, py_object, c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
_TABLE = ctypes.cast(_unwrap(table, b"oprisk_fast._embedding.table"), ctypes.POINTER(_P))


def _bind_function(index: int, result_type: Any, *argument_types: Any) -> Any:
    """Return the function at `index` in `oprisk_table`. Index 0 holds the version."""
    prototype = ctypes.PYFUNCTYPE if py_object in argument_types else ctypes.CFUNCTYPE
    return prototype(result_type, *argument_types)(_TABLE[index])


oprisk_message = _bind_function(1, c_char_p, c_int)
oprisk_stream_new = _bind_function(2, c_int, c_uint64, c_uint64, _P)
oprisk_stream_free = _bind_function(3, None, _P)
oprisk_uniforms = _bind_function(4, c_int, _P, _XS, _N)
oprisk_normals = _bind_function(5, c_int, _P, _XS, _N)
oprisk_frequency_new = _bind_function(6, c_int, _P, _XS, _N, _P)
oprisk_frequency_free = _bind_function(7, None, _P)
oprisk_counts = _bind_function(8, c_int, _P, _P, _COUNTS, _N)
oprisk_severity_new = _bind_function(9, c_int, _P, _XS, _N, _X, _P)
oprisk_severity_from_python = _bind_function(10, c_int, py_object, _P)
oprisk_severity_free = _bind_function(11, None, _P)
oprisk_losses = _bind_function(12, c_int, _P, _P, _XS, _N)
oprisk_cell_new = _bind_function(13, c_int, _P, _P, _XS, _N, _P)
oprisk_cell_free = _bind_function(14, None, _P)
oprisk_simulate = _bind_function(15, c_int, _P, _P, _N, _XS, _XS)
oprisk_mh = _bind_function(16, c_int, _P, _P, c_int, _XS, _XS, _P, _N, _N, _XS, _XS, _XS, _XS)
oprisk_anneal = _bind_function(17, c_int, _P, _P, c_int, _XS, _XS, _P, _X, _X, _N, _X, _XS, _XS)
oprisk_last_error = _bind_function(18, c_char_p)
oprisk_frequency_from_python = _bind_function(19, c_int, py_object, _P)
oprisk_result_new = _bind_function(20, c_int, _P, _P, _N, _X, _X, c_uint64, _P)
oprisk_result_free = _bind_function(21, None, _P)
oprisk_value_at_risk = _bind_function(22, c_int, _P, _X, _XS, _XS)
oprisk_expected_shortfall = _bind_function(23, c_int, _P, _X, _XS, _XS)
oprisk_warning = _bind_function(24, c_char_p, _P, _N)


def oprisk_default_policy() -> ctypes.Array[c_double]:
    """A policy that pays every loss in full, for `oprisk_cell_new`. Numba cannot call this one.

    Returns
    -------
    ctypes.Array
        Eight doubles, in the order of the parameters of `Insurance`.
    """
    return _pack_policies([Insurance()])


def _pack_policies(policies: list[Insurance]) -> ctypes.Array[c_double]:
    terms = [getattr(policy, name) for policy in policies for name in TERMS]
    return (c_double * len(terms))(*terms)


def _can_pay(policy: Insurance) -> bool:
    terms = compile_terms(vars(policy))
    return terms["pay_probability"] * terms["share"] > 0


class Handle(int):
    """The handle of a frequency, a severity or a cell, for the functions of this module.

    It is the handle's address, so ctypes and Numba take it as it is. The handle is freed with this
    object: keep the object for as long as compiled code uses it, and pass it to no `_free`.

    Parameters
    ----------
    model : Frequency, Severity or Cell
        A frozen `scipy.stats` distribution counts as a severity, and a `Fit` as its distribution.
        Posteriors and shared policies are refused.

    Examples
    --------
    >>> import numpy as np
    >>> import oprisk_fast as op
    >>> from oprisk_fast.embedding import Handle, oprisk_losses
    >>> severity, stream, out = Handle(op.Pareto(2, 10)), Handle.stream(1), np.empty(1000)
    >>> oprisk_losses(severity, stream, np.ctypeslib.as_ctypes(out), out.size)
    0
    >>> bool(out.min() >= 10)
    True
    """

    _free: Callable[[int], None]
    _arguments: tuple[Any, ...]

    def __new__(cls, model: Any) -> Self:
        if isinstance(model, Uncertain) or (isinstance(model, Cell) and model.predictive):
            raise Unsupported(
                "the compiled API draws with fixed parameters, not from a posterior",
                "use simulate, or the cell's plug_in() for the posterior means",
            )
        if isinstance(model, Insurance):
            raise Unsupported(
                "the compiled API takes insurance only within a Cell, and no shared Policy",
                "pass the cell, or use simulate with its policies",
            )
        model = model.distribution if isinstance(model, Fit) else model
        if isinstance(model, Frequency):
            return cls._create(oprisk_frequency_from_python, oprisk_frequency_free, model)
        if not isinstance(model, Cell):
            return cls._create(oprisk_severity_from_python, oprisk_severity_free, model)
        require_terms(model.insurance, TERMS, "the compiled API", model.name)
        # Insurance has defaults, so a zero payout is intentional; the C API would warn or reject.
        paying = [policy for policy in model.insurance if _can_pay(policy)]
        handles = map(cls, get_plug_in_distributions(model))
        return cls._create(
            oprisk_cell_new, oprisk_cell_free, *handles, _pack_policies(paying), len(paying)
        )

    @classmethod
    def stream(cls, seed: int, number: int = 0) -> Self:
        """The handle of a random stream, which serves one thread at a time.

        Parameters
        ----------
        seed, number : int
            From 0 to 2⁶⁴ − 1. Streams that differ in either are independent.

        Returns
        -------
        Handle
        """
        words = {
            "seed": _checks.validate_integer("seed", seed),
            "number": _checks.validate_integer("number", number),
        }
        for name in (name for name, word in words.items() if word >= 2**64):
            raise InputError(f"{name} must be below 2**64, not {words[name]}")
        return cls._create(oprisk_stream_new, oprisk_stream_free, *words.values())

    @classmethod
    def _create(cls, new: Any, free: Any, *arguments: Any) -> Self:
        address = c_void_p()
        if status := new(*arguments, ctypes.byref(address)):
            error = MemoryError if status == OPRISK_NO_MEMORY else InputError
            raise error(oprisk_last_error().decode())
        handle = int.__new__(cls, address.value or 0)
        # A cell points into the handles of its frequency and its severity.
        vars(handle).update(_free=free, _arguments=arguments)
        return handle

    def __del__(self) -> None:
        self._free(self)

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise TypeError("a Handle is an address in this process, and cannot be copied or pickled")


__all__ = [
    "OPRISK_BAD_ARGUMENT",
    "OPRISK_BAD_START",
    "OPRISK_NOT_A_NUMBER",
    "OPRISK_NO_MEMORY",
    "OPRISK_OK",
    "OPRISK_PYTHON_ERROR",
    "Handle",
    "oprisk_anneal",
    "oprisk_cell_free",
    "oprisk_cell_new",
    "oprisk_counts",
    "oprisk_default_policy",
    "oprisk_expected_shortfall",
    "oprisk_frequency_free",
    "oprisk_frequency_from_python",
    "oprisk_frequency_new",
    "oprisk_last_error",
    "oprisk_losses",
    "oprisk_message",
    "oprisk_mh",
    "oprisk_normals",
    "oprisk_result_free",
    "oprisk_result_new",
    "oprisk_severity_free",
    "oprisk_severity_from_python",
    "oprisk_severity_new",
    "oprisk_simulate",
    "oprisk_stream_free",
    "oprisk_stream_new",
    "oprisk_uniforms",
    "oprisk_value_at_risk",
    "oprisk_warning",
]
