"""Failures of the command's streams and outputs, and its handling of signals."""

import contextlib
import json
import os
import shlex
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import oprisk_fast as op
from oprisk_fast.cli import main, progress
from oprisk_fast.cli.commands import run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and /proc")
OPRISK = [sys.executable, "-m", "oprisk_fast"]
# So few years that there are warnings to write.
MODEL = """
run = { years = 2000, seed = 1 }
[[cell]]
name = "a"
frequency = { family = "poisson", rate = 2 }
severity = { family = "lognormal", mu = 0, sigma = 1 }
"""


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    Path("model.toml").write_text(MODEL)


def run_in_shell(arguments, **options):
    command = f"{shlex.join(OPRISK)} run model.toml {arguments}"
    return subprocess.run(command, shell=True, text=True, check=False, **options)


def read_seed(file):
    return json.loads(Path(file).read_text())["seed"]


@contextlib.contextmanager
def open_broken_stream(failure):
    """A stream that cannot be written to."""
    if failure == "full":
        descriptor = os.open("/dev/full", os.O_WRONLY)
    else:
        reader, descriptor = os.pipe()
        os.close(reader)
    with contextlib.suppress(OSError), open(descriptor, "w", buffering=1) as stream:
        if failure == "closed":
            stream.close()
        yield stream


@pytest.mark.parametrize("failure", ["full", "unread", "closed"])
def test_run_survives_unwritable_stderr(failure, capsys):
    with open_broken_stream(failure) as stream, contextlib.redirect_stderr(stream):
        statuses = [main(["run", name, "--json", "a.json"]) for name in ("model.toml", "no.toml")]
    assert statuses == [0, 2]
    assert read_seed("a.json") == 1
    assert "Capital" in capsys.readouterr().out


def test_closed_stderr_preserves_json_and_status():
    process = run_in_shell("--json - 2>&-", stdout=subprocess.PIPE)
    assert process.returncode == 0
    assert json.loads(process.stdout)["warnings"]


def test_broken_pipe_prints_no_error_and_writes_files():
    with open_broken_stream("unread") as stream:
        process = run_in_shell("--json - --csv a.csv", stdout=stream, stderr=subprocess.PIPE)
    assert process.returncode == 141
    assert {line.split(":")[0] for line in process.stderr.splitlines()} == {"warning", "wrote"}
    assert Path("a.csv").read_text().startswith('"cell"')


def test_closed_stdout_prints_one_error_and_writes_files():
    process = run_in_shell("--json a.json >&-", stderr=subprocess.PIPE)
    assert (process.returncode, read_seed("a.json")) == (2, 1)
    assert process.stderr.endswith("a.json\nerror: cannot write the output: Bad file descriptor\n")


def test_failed_output_does_not_skip_others(capsys, monkeypatch):
    def raise_memory_error(*_):
        raise MemoryError

    monkeypatch.setattr(run, "write_run", raise_memory_error)
    outputs = ["--json", "/dev/full", "--csv", "a.csv", "--report", "a.html"]
    assert main(["run", "model.toml", *outputs]) == 2
    out, err = capsys.readouterr()
    assert "Capital" in out
    for line in ["wrote: a.csv", "error: cannot write /dev/full: No space", "error: out of memory"]:
        assert f"\n{line}" in err


def test_dev_stdout_appends_to_log():
    Path("log").write_text("earlier\n")
    assert run_in_shell("--json /dev/stdout >> log 2>/dev/full").returncode == 0
    earlier, remainder = Path("log").read_text().split("\n", 1)
    result, end = json.JSONDecoder().raw_decode(remainder)
    assert (earlier, result["seed"]) == ("earlier", 1)
    assert remainder[end:].startswith("\nCapital")


@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_descriptor_paths_are_written_as_streams(name):
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        Path("link").symlink_to(f"/dev/fd/{log.fileno()}")
        assert main(["run", "model.toml", "--csv", name.format(log.fileno())]) == 0
    assert Path("log").read_text().startswith('earlier\n"cell"')


def test_posterior_round_trips_through_append_stream():
    posterior = op.sample_posterior(op.Lognormal, op.Lognormal(0, 1).sample(50, rng=1), rng=1)
    with open("saved", "ab") as stream:
        posterior.save(f"/dev/fd/{stream.fileno()}")
    assert op.Posterior.load("saved").summary == posterior.summary


def test_read_only_descriptor_and_log_are_not_replaced(capsys):
    Path("log").write_text("earlier\n")
    with open("log") as log:
        assert main(["run", "model.toml", "--json", f"/dev/fd/{log.fileno()}"]) == 2
    assert "for reading only" in capsys.readouterr().err
    standard_output = os.dup(1)
    with open("log", "a") as log:
        os.dup2(log.fileno(), 1)
    try:
        assert main(["run", "model.toml", "--json", "log"]) == 2
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)
    assert "would replace the log" in capsys.readouterr().err
    assert Path("log").read_text() == "earlier\n"


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGHUP])
def test_signal_during_write_leaves_no_partial_file(signal_number, monkeypatch, capsys):
    previous_handler = signal.signal(
        signal_number, lambda *_: pytest.fail("no handler was installed")
    )
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal_number))
    try:
        assert main(["run", "model.toml", "--json", "a.json"]) == 128 + signal_number
    finally:
        signal.signal(signal_number, previous_handler)
    assert capsys.readouterr().err.endswith("oprisk: terminated\n")
    assert os.listdir() == ["model.toml"]


@pytest.mark.parametrize(
    ("name", "error", "expected_count"),
    [
        ("ExecutorManagerThread", KeyError, 0),
        ("ExecutorManagerThread", OSError, 1),
        ("another", KeyError, 1),
    ],
)
def test_excepthook_suppresses_only_joblib_key_error(name, error, expected_count, monkeypatch):
    def fail():
        raise error

    def interrupt_run(_):
        thread = threading.Thread(target=fail, name=name)
        thread.start()
        thread.join()
        raise KeyboardInterrupt

    reported = []
    monkeypatch.setattr(threading, "excepthook", reported.append)
    monkeypatch.setattr(run, "run", interrupt_run)
    assert main(["run", "model.toml"]) == 130
    assert (len(reported), threading.excepthook) == (expected_count, reported.append)


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGKILL])
def test_workers_exit_with_command(signal_number, request):
    code = """
import sys
from oprisk_fast.cli import main
from oprisk_fast.workflow import family_choice as fit

def rank(*arguments, rank=fit.rank, **options):
    print("started", flush=True)
    return rank(*arguments, **options)

fit.rank = rank
sys.exit(main())
"""
    losses = request.config.rootpath / "examples/danish/danish_fire.csv"
    command = [sys.executable, "-c", code, "fit", losses, "--jobs", "2", "--resamples", "9999"]
    command += ["--threshold", "1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "started\n"
            process.send_signal(signal_number)
            # Every descendant holds the pipes, so they end only when the last one has.
            err = process.communicate(timeout=60)[1]
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    if signal_number == signal.SIGTERM:
        assert (process.returncode, err) == (143, "oprisk: terminated\n")
