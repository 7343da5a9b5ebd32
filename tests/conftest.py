import gc
import shutil
import signal
import sys

import pytest

from oprisk_fast._kernels import simd
from oprisk_fast.capital.uncertainty import ranges

_REPLICATES, _FEW_REPLICATES = ranges.REPLICATES, 24


def pytest_configure(config):
    config.addinivalue_line("markers", "full_ranges: ranges get their usual number of replicates")
    ranges.REPLICATES = _FEW_REPLICATES  # also in fixtures that several tests share
    # A suite started in the background inherits an ignored Ctrl-C, and would pass that on to the
    # processes that its tests interrupt.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _initialize_hypothesis():
    """Hypothesis registers its PRNG on first use, and warns if `gc.get_referrers` finds no owner.

    That function skips frozen objects, so the first use must precede `gc.freeze`.
    """
    from hypothesis import given, settings, strategies

    @settings(database=None, deadline=None)
    @given(strategies.none())
    def run_example(_):
        pass

    run_example()


def pytest_collection_finish():
    if "hypothesis" in sys.modules:
        _initialize_hypothesis()
    # Or each full collection would walk every module and every test again.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _few_replicates(request, monkeypatch):
    """Every run has a range, and most tests need only that it is there."""
    full = request.node.get_closest_marker("full_ranges")
    monkeypatch.setattr(ranges, "REPLICATES", _REPLICATES if full else _FEW_REPLICATES)


@pytest.fixture(params=simd.list_instruction_sets())
def instruction_set(request):
    """Runs a test once on each instruction set that this processor has."""
    before = simd.get_instruction_set()
    simd.set_instruction_set(request.param)
    yield request.param
    simd.set_instruction_set(before)


@pytest.fixture
def model(tmp_path, request):
    """Loads a model from its text, beside the Danish losses as fire.csv."""
    from oprisk_fast.files import load_model

    shutil.copy(request.config.rootpath / "examples/danish/danish_fire.csv", tmp_path / "fire.csv")

    def load(text):
        path = tmp_path / "model.toml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return load_model(path)

    return load
