"""Each failure of the compiled API names its cause."""

import ctypes
import math
from concurrent.futures import ThreadPoolExecutor
from ctypes import POINTER, byref, c_double, c_int, c_void_p

import pytest

import oprisk_fast as op
from oprisk_fast import embedding as c
from oprisk_fast.embedding import Handle
from support.embedding import doubles

INF = math.inf
DENSITY = ctypes.CFUNCTYPE(c_double, c_int, POINTER(c_double), c_void_p)


def get_error_message(status):
    assert status != c.OPRISK_OK
    return c.oprisk_last_error().decode()


def get_constructor_error(new, *arguments):
    handle = c_void_p(1)
    text = get_error_message(new(*arguments, byref(handle)))
    assert handle.value is None
    return text


def build_cell_arguments(*terms):
    return Handle(op.Poisson(1)), Handle(op.Pareto(2, 1)), doubles(*terms), len(terms) // 8


@pytest.mark.parametrize(
    ("family", "values", "expected"),
    [
        ("poisson", [-1], "poisson rate must be at least 0 and at most 1000000000, not -1"),
        ("poisson", [math.nan], "and at most 1000000000, not nan"),
        ("poisson", [2e9], "the mean count must be at most 1e+09"),
        ("binomial", [2.5, 0.5], "whole, not 2.5"),
        ("binomial", [2], "`count` is 1, but the parameters of binomial are: "),
        ("count-table", [1], 'no family "count-table"; use oprisk_frequency_from_python'),
    ],
)
def test_invalid_frequency_error_names_parameter(family, values, expected):
    assert expected in get_constructor_error(
        c.oprisk_frequency_new, family.encode(), doubles(*values), len(values)
    )


@pytest.mark.parametrize(
    ("family", "values", "cap", "expected"),
    [
        ("lognormal", [0, -1], INF, "lognormal sigma must be above 0 and finite, not -1"),
        ("lognormal", [0, 1], 0, "max_loss must be above 0, or INFINITY for no cap"),
        ("gpd", [1, 1], INF, "the parameters of gpd are: xi scale location"),
        ("gpd", [math.nan, 1, 0], INF, "gpd xi must be finite, not nan"),
        ("burr", [1, 0.01, 1], INF, "burr k is 0.01; below 0.06"),
        ("empirical", [1, -2], INF, "parameters[1] is -2"),
        ("pert", [1, 2, 3], INF, 'no family "pert"; use oprisk_severity_from_python, or one of: '),
    ],
)
def test_invalid_severity_error_names_parameter(family, values, cap, expected):
    arguments = family.encode(), doubles(*values), len(values), cap
    assert expected in get_constructor_error(c.oprisk_severity_new, *arguments)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ([5, 10, 0, 0, 0, 0, 0, 0], "annual_limit must be above 0, not 0: start from oprisk_def"),
        ([5, 10, 0, INF, 0, 0, 0, 0], "policies[0] is only partly filled"),
        ([5, 10, 0, INF, 2, 1, 1, 365], "default_probability must be at least 0 and at most 1"),
        ([0, 5, 0, 9, 0, 1, 1, 365, 4, 5, 0, 9, 0, 1, 1, 365], "and policies[1] starts at 4"),
    ],
)
def test_invalid_policy_error_names_term(terms, expected):
    assert expected in get_constructor_error(c.oprisk_cell_new, *build_cell_arguments(*terms))


def test_zero_policy_term_warns_once(capfd):
    for _ in range(2):
        cell = c_void_p()
        assert (
            c.oprisk_cell_new(*build_cell_arguments(5, 10, 0, INF, 0, 1, 1, 0), byref(cell))
            == c.OPRISK_OK
        )
        c.oprisk_cell_free(cell)
    assert capfd.readouterr().err.count("pays nothing, because its remaining_days is 0") == 1


def test_swapped_or_null_handle_error_names_argument():
    stream, severity, out = Handle.stream(1), Handle(op.Pareto(2, 1)), doubles(0)
    assert get_error_message(c.oprisk_losses(stream, severity, out, 1)).endswith(
        "is the handle of a stream"
    )
    assert get_error_message(c.oprisk_losses(severity, None, out, 1)) == "`stream` is NULL"
    assert get_error_message(c.oprisk_losses(severity, stream, None, 1)) == "`out` is NULL"
    assert "negative" in get_error_message(c.oprisk_losses(severity, stream, out, -1))


def test_density_error_names_point():
    def run_sampler(density, start):
        state = Handle.stream(1), 9, 9, doubles(start), doubles(1), doubles(*[0] * 9), None
        return get_error_message(c.oprisk_mh(DENSITY(density), None, 1, doubles(0), None, *state))

    assert run_sampler(lambda *_: 0, -1).endswith("strictly between 0 and inf, not at -1")
    assert run_sampler(lambda *_: -INF, 2) == "the log density is -inf at the start, x = 2"
    assert "NaN or +inf at x = " in run_sampler(lambda n, x, _: 0 if x[0] == 2 else math.nan, 2)


def test_last_error_is_thread_local():
    get_error_message(c.oprisk_stream_new(1, 0, None))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(c.oprisk_last_error).result() == b""
        pool.submit(c.oprisk_normals, Handle.stream(1), None, 1).result()
    assert c.oprisk_last_error() == b"`stream` is NULL"
