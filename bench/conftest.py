"""Benchmarks end in one table of ratios, since only ratios carry over to another machine.

A test times one contender with `measure`, or stores any other figure in `figures`. A module's
`ratios()` yields (what, formula, target); a formula takes `figures`, and is skipped if one of its
figures was not measured. The whole list of timings runs several times over, and each keeps its
best, so that a slow minute on a shared machine does not fall on one contender.
"""

import math
import os
import platform
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import pytest  # noqa: E402

from oprisk_fast import __version__  # noqa: E402
from oprisk_fast._kernels import simd  # noqa: E402

FIGURES = {}
MODULES = {}


def pytest_addoption(parser):
    parser.addoption("--passes", type=int, default=4, help="how often to run all timings")


def pytest_generate_tests(metafunc):
    if "measure" in metafunc.fixturenames:
        once = metafunc.definition.get_closest_marker("once")
        metafunc.parametrize("turn", range(1 if once else metafunc.config.getoption("passes")))


def pytest_configure(config):
    config.addinivalue_line("markers", "once: a timing too long to repeat in every pass")


def pytest_collection_modifyitems(items):
    MODULES.update({item.module.__name__: item.module for item in items})
    items.sort(key=lambda item: item.callspec.params.get("turn", 0) if _timed(item) else 0)


def _timed(item):
    return "measure" in item.fixturenames


@pytest.fixture
def figures():
    return FIGURES


@pytest.fixture(
    params=[path for path in simd.list_instruction_sets() if path != "baseline"] or ["baseline"]
)
def widest(request):
    """Runs a test on each of the wide instruction sets."""
    before = simd.get_instruction_set()
    simd.set_instruction_set(request.param)
    yield request.param
    simd.set_instruction_set(before)


@pytest.fixture
def measure(benchmark, turn):
    """`measure(name, function)` stores the best seconds under `name`, and returns the result."""

    def run(name, function, rounds=2, warm=True):
        result = benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(warm and not turn))
        FIGURES[name] = min(FIGURES.get(name, math.inf), benchmark.stats.stats.min)
        return result

    return run


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    terminalreporter.section("ratios")
    write(
        f"oprisk-fast {__version__}, {simd.get_instruction_set()}, {_processor()}, "
        f"{os.cpu_count()} cores"
    )
    for module in MODULES.values():
        for what, formula, target in module.ratios():
            try:
                value = formula(FIGURES)
            except KeyError:
                continue
            verdict = ""
            if target:
                sign, bound = target.split()
                met = value >= float(bound) if sign == ">=" else value <= float(bound)
                verdict = f"target {target:<8} {'met' if met else 'MISSED'}"
            shown = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
            write(f"{what:<68}{shown:>11}  {verdict}")
