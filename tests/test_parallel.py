"""Tasks in flight are bounded by the jobs and by memory, on every joblib backend."""

import os
import subprocess
import sys
import threading
import weakref

import joblib
import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast import _memory, _parallel
from oprisk_fast._errors import capture_warnings, warn
from oprisk_fast._parallel import run_tasks
from support.models import W2

MIB = 2**20


@pytest.fixture
def write_system_files(tmp_path, monkeypatch):
    """Mock /proc and /sys with a directory, and return a function that writes files into it."""
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    monkeypatch.setattr(_memory, "_iter_address_limits", lambda: iter(()))

    def write_files(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write_files


V1, V2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
LIMITS = {
    "v2 in a container": ({"proc/self/cgroup": "0::/", V2 + "memory.max": 400 * MIB}, 200),
    **{
        f"v2 with memory.high {high} and memory.max {maximum}": (
            {"proc/self/cgroup": "0::/", V2 + "memory.high": high, V2 + "memory.max": maximum},
            200,
        )
        for high, maximum in [
            (400 * MIB, 800 * MIB),
            (800 * MIB, 400 * MIB),
            (400 * MIB, "max"),
            ("max", 400 * MIB),
        ]
    },
    "v2 on a parent group": (
        {
            "proc/self/cgroup": "0::/jobs/7",
            V2 + "jobs/7/memory.max": "max",
            V2 + "jobs/memory.max": 400 * MIB,
        },
        200,
    ),
    "v2 nearly full, but partly of cached files": (
        {
            "proc/self/cgroup": "0::/",
            V2 + "memory.max": 400 * MIB,
            V2 + "memory.current": 390 * MIB,
            V2 + "memory.stat": f"anon 5\nactive_file {40 * MIB}\ninactive_file {50 * MIB}",
        },
        90,
    ),
    "v1 in a container, which sees its group at the top": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n0::/",
            V1 + "memory.limit_in_bytes": 400 * MIB,
        },
        200,
    ),
    "v1 on a host": (
        {
            "proc/self/cgroup": "4:memory:/slurm/job:7",
            V1 + "memory.limit_in_bytes": 2**63 - 4096,
            V1 + "slurm/job:7/memory.limit_in_bytes": 400 * MIB,
            V1 + "slurm/job:7/memory.usage_in_bytes": 350 * MIB,
            V1 + "slurm/job:7/memory.stat": f"inactive_file 1\ntotal_inactive_file {50 * MIB}",
        },
        90,
    ),
    "a busy machine": ({"proc/meminfo": "MemFree: 7 kB\nMemAvailable: 102400 kB"}, 90),
}


@pytest.mark.parametrize(("files", "expected_mib"), LIMITS.values(), ids=LIMITS)
def test_available_memory_follows_tightest_limit(write_system_files, files, expected_mib):
    write_system_files(files)
    assert _memory.available_memory() == pytest.approx(expected_mib * MIB)
    with pytest.raises(op.InputError, match="the sample would take") as caught:
        op.Lognormal(0, 1).sample((expected_mib + 1) * MIB // 8)
    assert caught.value.kind == "too-large"


def test_available_memory_without_proc_is_half_of_physical(write_system_files):
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert _memory.available_memory() == memory / 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_many_jobs_run_under_address_space_limit():
    code = """
import resource, time
import numpy as np
from oprisk_fast import _memory, _parallel

used = _memory._read_byte_counts(_memory._ROOT / "proc/self/status")["VmSize"]
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)

def work(size, poll):
    held = np.empty(size, np.uint8)
    time.sleep(0.002)
    return held.size

for size in (1, 10**8):
    print(sum(_parallel.run_tasks(work, [size] * 100, 100, task_bytes=size)))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"100", b"10000000000"]


def measure_max_in_flight(jobs, **options):
    """Run 40 tasks, and return the maximum number submitted but not yet consumed."""
    submitted, in_flight = [], []
    tasks = (submitted.append(task) or task for task in range(40))
    for used, result in enumerate(run_tasks(lambda task, _: -task, tasks, jobs, **options)):
        assert result == -used
        in_flight.append(len(submitted) - used)
    return max(in_flight)


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_tasks_in_flight_are_bounded_by_jobs_and_memory(write_system_files, backend):
    write_system_files({"proc/meminfo": "MemAvailable: 102400 kB"})
    with joblib.parallel_config(backend):
        assert measure_max_in_flight(2) == 8
        assert measure_max_in_flight(16, task_bytes=25 * MIB) == 3
        assert measure_max_in_flight(16, task_bytes=500 * MIB) == 1


def test_progress_callback_applies_backpressure(monkeypatch):
    submit, in_flight, started = _parallel._ThreadPool.submit, [], []
    monkeypatch.setattr(_parallel._ThreadPool, "submit", lambda *a: started.append(1) or submit(*a))

    def record_progress(done, years):
        in_flight.append(len(started) - len(in_flight))

    op.simulate(W2, years=200_000, method="plain", rng=1, n_jobs=2, progress=record_progress)
    assert 1 < max(in_flight) <= 8


def test_consumed_results_are_released():
    results = run_tasks(lambda *_: np.zeros(1), range(40), 2)
    used = [weakref.ref(next(results)) for _ in range(30)]
    # A thread may still be returning from its last task.
    assert sum(result() is not None for result in used) <= 2


def test_default_jobs_use_caller_thread_or_joblib_config():
    assert set(run_tasks(lambda *_: threading.get_ident(), range(3), None)) == {
        threading.get_ident()
    }
    barrier = threading.Barrier(3, timeout=60)
    with joblib.parallel_config(n_jobs=3):
        assert sorted(run_tasks(lambda *_: barrier.wait(), range(3), None)) == [0, 1, 2]


def test_failure_cancels_other_tasks_and_threads():
    running, threads = threading.Barrier(2, timeout=60), []

    def run_task(task, poll):
        threads.append(threading.current_thread())
        if task < 2:
            running.wait()
        while task:
            poll()
        raise op.InputError("the first task fails")

    with pytest.raises(op.InputError, match="the first task fails"):
        list(run_tasks(run_task, range(100), 2))
    for thread in threads:
        thread.join(60)
    assert len(threads) <= 3
    assert not any(thread.is_alive() for thread in threads)


def test_task_warnings_are_captured_by_caller():
    with capture_warnings() as diagnostics:
        list(run_tasks(lambda task, _: warn("few-years", f"task {task}"), range(2), 2))
    assert sorted(diagnostics) == ["task 0", "task 1"]


def test_multiprocessing_is_bit_identical_and_closes_early():
    with joblib.parallel_config("multiprocessing"):
        parallel = op.simulate(W2, years=20_000, rng=1, n_jobs=2)
        results = run_tasks(lambda *_: os.getpid(), range(20), 2)
        assert next(results) != os.getpid()
        results.close()
    assert parallel.capital(0.99) == op.simulate(W2, years=20_000, rng=1).capital(0.99)
