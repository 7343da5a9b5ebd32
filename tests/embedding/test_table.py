"""Calls the function table through ctypes, by the layout of version 1, which must never change."""

import ctypes
import math
import re
from ctypes import byref, c_char_p, c_double, c_int, c_size_t, c_uint64, c_void_p
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast import _embedding, embedding
from support.embedding import doubles

HEADER = Path(op.get_include(), "oprisk_fast.h")
OK, BAD_ARGUMENT, BAD_START, NOT_A_NUMBER = 0, 2, 4, 5
DENSITY = ctypes.CFUNCTYPE(c_double, c_int, ctypes.POINTER(c_double), c_void_p)
P, N = c_void_p, c_size_t
VERSION_1 = {
    "message": (c_char_p, c_int),
    "stream_new": (c_int, c_uint64, c_uint64, P),
    "stream_free": (None, P),
    "uniforms": (c_int, P, P, N),
    "normals": (c_int, P, P, N),
    "frequency_new": (c_int, c_char_p, P, N, P),
    "frequency_free": (None, P),
    "counts": (c_int, P, P, P, N),
    "severity_new": (c_int, c_char_p, P, N, c_double, P),
    "severity_from_python": (c_int, ctypes.py_object, P),
    "severity_free": (None, P),
    "losses": (c_int, P, P, P, N),
    "cell_new": (c_int, P, P, P, N, P),
    "cell_free": (None, P),
    "simulate": (c_int, P, P, N, P, P),
    "mh": (c_int, DENSITY, P, c_int, P, P, P, N, N, P, P, P, P),
    "anneal": (c_int, DENSITY, P, c_int, P, P, P, c_double, c_double, N, c_double, P, P),
}


class Table(ctypes.Structure):
    # CFUNCTYPE releases the GIL for the call.
    _fields_ = [("version", c_int)] + [
        (name, (ctypes.PYFUNCTYPE if "python" in name else ctypes.CFUNCTYPE)(*types))
        for name, types in VERSION_1.items()
    ]


_get_pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
api = Table.from_address(_get_pointer(_embedding.table, b"oprisk_fast._embedding.table"))


def create_handle(function, *arguments):
    handle = c_void_p()
    assert function(*arguments, byref(handle)) == OK
    return handle


@pytest.fixture
def stream():
    handle = create_handle(api.stream_new, 1, 0)
    yield handle
    api.stream_free(handle)


def draw_sample(function, *handles, dtype=float):
    """An odd number of values, with a check that nothing is written past them."""
    out = np.full(20_001 + 64, -7, dtype)
    assert function(*handles, out.ctypes.data, 20_001) == OK
    assert (out[20_001:] == -7).all()
    return out[:20_001]


def test_every_export_is_declared_for_cython_and_ctypes_and_tested():
    exports = re.findall(r"^#define oprisk_(\w+) ", HEADER.read_text(), re.MULTILINE)
    declared = (HEADER.parents[1] / "embedding.pxd").read_text()
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("*.py"))
    assert exports[: len(VERSION_1)] == list(VERSION_1)
    assert re.findall(r"\(\*(\w+)\)\(", HEADER.read_text()) == ["oprisk_log_density", *exports]
    entries = (c_void_p * (1 + len(exports))).from_address(ctypes.addressof(api))[1:]
    for name, entry in zip(exports, entries, strict=True):
        assert f"oprisk_{name}(" in declared
        assert ctypes.cast(getattr(embedding, f"oprisk_{name}"), c_void_p).value == entry
        assert re.search(rf"(api\.|c\.oprisk_){name}\b", tests), name


def test_streams_are_reproducible_and_independent(stream):
    duplicate, other = create_handle(api.stream_new, 1, 0), create_handle(api.stream_new, 1, 1)
    uniforms = draw_sample(api.uniforms, stream)
    np.testing.assert_array_equal(uniforms, draw_sample(api.uniforms, duplicate))
    assert stats.pearsonr(uniforms, draw_sample(api.uniforms, other)).pvalue > 1e-3
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    assert stats.kstest(draw_sample(api.normals, stream), "norm").pvalue > 1e-3
    for handle in (duplicate, other, None):
        api.stream_free(handle)


@pytest.mark.parametrize(
    "distribution", [op.Poisson(7), op.NegativeBinomial(7, 2), op.Binomial(9, 0.3)]
)
def test_counts_follow_frequency(stream, distribution):
    values = doubles(*distribution.parameters.values())
    handle = create_handle(api.frequency_new, distribution.family.encode(), values, len(values))
    counts = draw_sample(api.counts, handle, stream, dtype=np.int64)
    assert stats.binomtest(int(np.sum(counts > 4)), len(counts), distribution.sf(4)).pvalue > 1e-3
    api.frequency_free(handle)


@pytest.mark.parametrize(
    "distribution",
    [
        op.Lognormal(1, 2),
        op.Pareto(2, 3),
        op.GPD(0.3, 2, 1),
        op.GAndH(50, 2, 0.5, 0.1),
        op.Weibull(0.5, 2),
        op.Gamma(0.5, 2),
        op.LogGamma(2, 3, 4),
        op.Burr(2, 3, 4),
        op.InverseGaussian(2, 3),
    ],
    ids=repr,
)
def test_losses_follow_severity(stream, distribution):
    values = doubles(*distribution.parameters.values())
    by_name = create_handle(
        api.severity_new, distribution.family.encode(), values, len(values), math.inf
    )
    for handle in (by_name, create_handle(api.severity_from_python, distribution)):
        assert stats.kstest(draw_sample(api.losses, handle, stream), distribution.cdf).pvalue > 1e-3
        api.severity_free(handle)


def test_cell_applies_every_policy_term(stream):
    counts = create_handle(api.frequency_new, b"binomial", doubles(5, 1), 2)
    losses = create_handle(api.severity_new, b"empirical", doubles(12, 15), 2, 10)
    cell = create_handle(
        api.cell_new, counts, losses, doubles(2, 5, 7, 16, 0.2, 0.5, 0.5, 182.5), 1
    )
    gross, net = np.empty((2, 40_000))
    assert api.simulate(cell, stream, 40_000, gross.ctypes.data, net.ctypes.data) == OK
    assert (set(gross), set(net)) == ({50}, {46, 50})
    assert stats.binomtest(int(np.sum(net == 46)), 40_000, 0.4).pvalue > 1e-3
    overlapping = doubles(*[0, 5, 0, 9, 0, 1, 1, 365] * 2)
    assert api.cell_new(counts, losses, overlapping, 2, byref(c_void_p())) == BAD_ARGUMENT
    api.cell_free(cell)
    api.severity_free(losses)
    api.frequency_free(counts)


def test_invalid_arguments_return_error_codes(stream):
    out = byref(c_void_p())
    for family, values in [(b"gpd", [1, 1]), (b"lognormal", [0, -1]), (b"split", [1]), (b"?", [1])]:
        assert api.severity_new(family, doubles(*values), len(values), 9, out) == BAD_ARGUMENT
    for rate in (-1, math.nan, 2e9):
        assert api.frequency_new(b"poisson", doubles(rate), 1, out) == BAD_ARGUMENT
    assert api.uniforms(None, doubles(0), 1) == api.simulate(None, stream, 1, None, None) == 2
    assert b"support" in api.message(BAD_START)

    def run_sampler(density, start):
        x, steps, draws = doubles(start), doubles(1), doubles(*[0] * 99)
        return api.mh(
            DENSITY(density), None, 1, doubles(0), None, stream, 9, 99, x, steps, draws, None
        )

    assert run_sampler(lambda n, x, _: -x[0], 1) == OK
    assert run_sampler(lambda n, x, _: -x[0], -1) == BAD_START
    assert run_sampler(lambda n, x, _: -x[0] if x[0] < 1.5 else math.nan, 1) == NOT_A_NUMBER
    flat, x = DENSITY(lambda n, x, _: 0), doubles(0)
    assert api.anneal(flat, None, 1, None, None, stream, 1, 2, 9, 1, x, doubles(0)) == BAD_ARGUMENT
