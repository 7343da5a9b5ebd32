"""Real Dask clusters on the loopback interface."""

import gc
import os
import re
import signal
import socket
import subprocess
import sys
import warnings
from contextlib import nullcontext

import joblib
import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast._parallel import run_tasks
from oprisk_fast.capital import cluster as backend
from oprisk_fast.capital.cluster import connect
from oprisk_fast.cli import main
from oprisk_fast.cli.commands import run
from support.error_kinds import expect_error
from support.models import W2, W4

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning"),
]
# The scheduler serves HTTP even without a dashboard, and by default on a fixed port.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
MODEL = """
run = { years = 200_000, method = "plain" }
[[cell]]
name = "a"
frequency = { family = "poisson", rate = 25 }
severity = { family = "lognormal", mu = 0, sigma = 1 }
"""


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "scheduler_kwargs": NO_DASHBOARD, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def collect_figures(result):
    return result.net.value_at_risk(0.999), result.gross.mean().value, result.allocation(0.99)


def test_chains_and_predictive_years_match_threads(cluster):
    def run_workload():
        losses = op.GPD(0.3, 2).sample(200, rng=1)
        posterior = op.sample_posterior(op.GPD, losses, threshold=0, years=20, method="mh", rng=1)
        cell = op.Cell("a", posterior, posterior)
        return posterior.draws["xi"], collect_figures(op.simulate([cell, W4], years=20_000, rng=1))

    with connect(cluster.scheduler_address):
        remote = run_workload()
    np.testing.assert_equal(remote, run_workload())


def test_fast_methods_and_intervals_match_threads(cluster):
    def run_workload():
        fitted = op.Cell("a", W2.frequency, op.fit(op.GPD, W2.severity.sample(200, rng=1)))
        options = {"years": 20_000, "dependence": op.Dependence("clayton", tau=0.3), "rng": 1}
        runs = [op.simulate([fitted, W4], method=m, **options) for m in ("hybrid", "tail")]
        return [
            *map(collect_figures, runs),
            op.capital.parameter_uncertainty(runs[1], rng=1).capital(),
        ]

    with connect(cluster.scheduler_address):
        remote = run_workload()
    np.testing.assert_equal(remote, run_workload())


def test_joblib_dask_backend_matches_threads(cluster):
    with distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        remote = op.simulate([W2, W4], years=20_000, rng=1)
    assert collect_figures(remote) == collect_figures(op.simulate([W2, W4], years=20_000, rng=1))


def test_killed_worker_changes_no_bit(cluster):
    with distributed.Client(cluster, set_as_default=False) as client:
        worker_pids = list(client.run(os.getpid).values())[:1]

    def kill_one(done, years):
        if worker_pids and done > years / 4:
            os.kill(worker_pids.pop(), signal.SIGKILL)

    options = {"years": 2 * 10**7, "method": "plain", "rng": 1}
    # Dask would try for 30 seconds to fetch an answer from the dead worker.
    brief = dask.config.set({"distributed.comm.timeouts.connect": "4s"})
    with brief, connect(cluster.scheduler_address):
        remote = op.simulate(W4, progress=kill_one, **options)
    assert not worker_pids
    assert collect_figures(remote) == collect_figures(op.simulate(W4, n_jobs=2, **options))


def test_unreachable_scheduler_raises(monkeypatch):
    monkeypatch.setattr(backend, "_REPLY_TIMEOUT", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with expect_error("cannot reach", kind="cluster"), connect(address):
            op.simulate(W2, years=10)


@pytest.fixture
def small_cluster(monkeypatch):
    """A scheduler and one worker in this process, with a short poll interval."""
    monkeypatch.setattr(backend, "_POLL_INTERVAL", 0.05)
    options = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_kwargs": NO_DASHBOARD}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, silence_logs=50, **options
    ) as cluster:
        yield cluster


def call_once(action):
    """A progress callback that acts at the first answer."""
    pending = [action]
    return lambda *progress: pending and progress[-2] and pending.pop()()


def run_command(address, tmp_path, monkeypatch, action):
    (model := tmp_path / "model.toml").write_text(MODEL)
    monkeypatch.setattr(run, "show_progress", lambda: nullcontext(call_once(action)))
    return main(["run", str(model), "--scheduler", address])


def test_command_warns_then_fails_without_workers(
    small_cluster, tmp_path, monkeypatch, capsys, caplog
):
    monkeypatch.setattr(backend, "_RECOVERY_TIMEOUT", 0.2)
    address = small_cluster.scheduler_address
    assert run_command(address, tmp_path, monkeypatch, lambda: small_cluster.scale(0)) == 75
    warning, error = capsys.readouterr().err.splitlines()
    assert re.fullmatch(f"warning: waiting up to .*{address}: it has no workers left", warning)
    assert re.fullmatch(f"error: .*{address} could not finish.*no workers left", error)
    gc.collect()  # which is when asyncio logs the errors of forgotten tasks
    assert not [record for record in caplog.records if record.name == "asyncio"]


def test_run_resumes_when_worker_returns(small_cluster):
    waited = []

    def send_worker(warning, *_):
        if getattr(warning, "kind", None) == "cluster-lost":
            waited.append(small_cluster.scale(1))

    options = {"years": 200_000, "method": "plain", "rng": 1}
    with warnings.catch_warnings(action="always"), connect(small_cluster.scheduler_address):
        warnings.showwarning = send_worker
        remote = op.simulate(W2, progress=call_once(lambda: small_cluster.scale(0)), **options)
    assert waited
    assert collect_figures(remote) == collect_figures(op.simulate(W2, **options))


def test_nested_run_preserves_outer_tasks(small_cluster):
    with connect(small_cluster.scheduler_address):
        outer = run_tasks(lambda task, _: task, range(10), None)
        sums = [sum(run_tasks(lambda task, _: task, [number, 1], None)) for number in outer]
        by_joblib = joblib.Parallel()(joblib.delayed(abs)(-number) for number in range(1, 11))
    assert sums == by_joblib == list(range(1, 11))


def test_killed_scheduler_gives_one_message(tmp_path, monkeypatch, capfd, caplog):
    code = """
import distributed, sys
cluster = distributed.LocalCluster(
    n_workers=1, threads_per_worker=1, processes=False, silence_logs=50,
    host="127.0.0.1", protocol="tcp",
    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
)
print(cluster.scheduler_address, flush=True)
sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as scheduler:
        address = scheduler.stdout.readline().strip()
        assert run_command(address, tmp_path, monkeypatch, scheduler.kill) == 75
    assert re.fullmatch(f"error: .*{address} could not finish.*\n", capfd.readouterr().err)
    assert not caplog.records
