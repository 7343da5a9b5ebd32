"""Memory and time of long runs, the cost of importing, and that of the compiled API."""

import compileall
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support.embedding import build_examples
from workloads import CELLS, LEVEL, value_at_risk

HERE = Path(__file__).parent
LONG_RUNS = {"W4": 10**9, "W2": 10**8}
IMPORTS = {"ours": "oprisk_fast", "base": "numpy, scipy.special, joblib"}
# VmHWM, unlike getrusage, does not start from the parent process's peak.
PEAK = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def python(code):
    return subprocess.check_output([sys.executable, "-c", code], cwd=HERE, text=True)


def peak_megabytes(code):
    if sys.platform != "linux":
        pytest.skip("peak memory is read from /proc")
    return int(python(f"{code}\n{PEAK}").split()[-1]) * 1024 / 1e6


@pytest.mark.parametrize("name", LONG_RUNS)
def test_memory(figures, name):
    run = f"value_at_risk(CELLS['{name}'], {LONG_RUNS[name]}, n_jobs=2)"
    figures["memory", name] = peak_megabytes(f"from workloads import *; assert {run}.value > 0")


def test_memory_of_the_bank(figures):
    arguments = ["run", "../examples/bank/model.toml", "--years", "1000000", "--jobs", "2"]
    code = f"from oprisk_fast.cli import main; assert main({arguments}) == 0"
    figures["memory", "bank"] = peak_megabytes(code)


@pytest.mark.once
@pytest.mark.parametrize("share", [10, 1])
@pytest.mark.parametrize("name", LONG_RUNS)
def test_time_follows_the_years(measure, name, share):
    years = LONG_RUNS[name] // share

    def runs():
        """As many years on both sides, so that both meet as much of the machine's noise."""
        return [value_at_risk(CELLS[name], years) for _ in range(share)]

    var = measure(("long", name, share), runs, 1, False)[0]
    assert abs(var.value - {"W4": 1127.05, "W2": 190364}[name]) < 4 * var.se


@pytest.mark.parametrize("which", IMPORTS)
def test_import(measure, which):
    compileall.compile_dir(HERE.parent / "python", quiet=1)  # as pip does when it installs
    code = f"import sys, {IMPORTS[which]}; print('joblib' in sys.modules)"
    assert measure(("import", which), lambda: python(code), rounds=3) == "True\n"


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    return build_examples(tmp_path_factory.mktemp("embedding")).from_cython


@pytest.mark.parametrize("route", ["compiled", "Python"])
def test_compiled_api(measure, embedded, route):
    """The same work both ways: gross and net annual totals in arrays, and their VaRs."""
    cell, years = CELLS["insured"], 10**6

    def compiled():
        totals = embedded.insured_years(embedded.Stream(1), 100, cell.severity, 500, 1500, years)
        totals.partition(int(LEVEL * years), axis=1)
        return totals[1, int(LEVEL * years)]

    run = compiled if route == "compiled" else lambda: value_at_risk(cell, years).value
    assert np.isclose(measure(("api", route), run), 4350, rtol=0.1)


def ratios():
    for name, years in LONG_RUNS.items():
        yield f"{name}, {years:.0e} years: peak MB", lambda f, n=name: f["memory", n], "<= 500"
        yield (
            f"{name}: time of {years:.0e} years over that of a tenth",
            lambda f, n=name: 10 * f["long", n, 1] / f["long", n, 10],
            "<= 11",
        )
    yield "The bank example, 1e+06 years: peak MB", lambda f: f["memory", "bank"], "<= 1000"
    yield (
        "Import time over that of numpy, scipy.special and joblib",
        lambda f: f["import", "ours"] / f["import", "base"],
        "<= 1.5",
    )
    yield "Compiled API over Python", lambda f: f["api", "compiled"] / f["api", "Python"], "<= 1.1"
