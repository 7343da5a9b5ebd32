import json
import signal
import subprocess
import sys

import pytest

import oprisk_fast as op
from oprisk_fast.capital.montecarlo import checkpoint, direct
from oprisk_fast.capital.montecarlo.accumulator import Accumulator
from oprisk_fast.cli import main
from oprisk_fast.cli.commands import run as run_command
from oprisk_fast.files import load_model
from support.models import W2, W4

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

RUNS = {
    "summaries": {"cells": W4, "years": 3 * 10**6, "method": "plain"},
    "tolerance": {"cells": W4, "tolerance": 5e-4},
    "copula": {"cells": [W2, W4], "years": 30_000, "dependence": op.Dependence("frank", tau=0.5)},
}
MODEL = """
[run]
years = 1_000_000
method = "plain"

[[cell]]
name = "a"
frequency = { family = "poisson", rate = 1 }
severity = { family = "lognormal", mu = 0, sigma = 1 }
"""
KILLED = """
import os, signal
from oprisk_fast.capital.montecarlo import checkpoint
from oprisk_fast.cli import main

def save_then_die(self, save=checkpoint.Checkpoint._save):
    save(self)
    if self._live[0][1].steps == 3:
        os.kill(os.getpid(), signal.SIGKILL)

checkpoint.Checkpoint.save_if_due = save_then_die
main(["run", "model.toml", "--checkpoint", "state", "--json", "out.json"])
"""


def figures(result):
    losses = [result.net, *(cell.gross for cell in result.cells.values())]
    found = [(loss.value_at_risk(0.999), loss.expected_shortfall(0.99)) for loss in losses]
    return repr((found, result.expected_recovery, result.allocation(), result.years))


def stopped(path, steps=3, **options):
    calls = []

    def stop(done, _):
        calls.append(done)
        if len(calls) == steps:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        op.simulate(**options, checkpoint=path, progress=stop)
    return calls[-1]


@pytest.mark.parametrize("name", RUNS)
def test_a_run_stopped_twice_gives_the_same_bits(tmp_path, monkeypatch, name):
    monkeypatch.setattr(direct, "STORED_YEARS", 100_000)
    path, resumed = tmp_path / "state", []
    stopped(path, 1, **RUNS[name], rng=1)
    done = stopped(path, 5, **RUNS[name], n_jobs=2)
    result = op.simulate(**RUNS[name], checkpoint=path, progress=lambda n, _: resumed.append(n))
    assert figures(result) == figures(op.simulate(**RUNS[name], rng=1))
    assert resumed[0] > done > 0
    assert not path.exists()


def test_a_killed_command_resumes_with_the_seed_that_it_drew(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == -9
    seed = checkpoint.Checkpoint("state").seed
    assert main(["run", "model.toml", "--checkpoint", "state", "--json", "out.json"]) == 0
    assert main(["run", "model.toml", "--seed", str(seed), "--json", "whole.json"]) == 0
    out, whole = (json.loads((tmp_path / name).read_text()) for name in ("out.json", "whole.json"))
    assert out == whole
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"rng": 2},
        {"years": 4 * 10**6},
        {"cells": op.Cell("W4", W4.frequency, W4.severity)},
        {"cells": op.Cell("W4", op.Poisson(0.2), W4.severity, insurance=W4.insurance)},
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, change):
    stopped(path := tmp_path / "state", **RUNS["summaries"], rng=1)
    before = path.read_bytes()
    with pytest.raises(op.InputError, match="of another model") as refusal:
        op.simulate(**RUNS["summaries"] | {"rng": 1} | change, checkpoint=path)
    assert refusal.value.kind == "checkpoint"
    assert path.read_bytes() == before


def test_other_files_and_other_releases_are_refused(tmp_path, monkeypatch):
    stopped(path := tmp_path / "state", **RUNS["copula"])
    whole = path.read_bytes()
    for content, why in [(whole[:-9], "is damaged"), (b"notes", "will not be overwritten")]:
        path.write_bytes(content)
        with pytest.raises(op.InputError, match=why):
            op.simulate(**RUNS["copula"], checkpoint=path)
    path.write_bytes(whole)
    monkeypatch.setattr(checkpoint, "__version__", "99.0")
    with pytest.raises(op.InputError, match=r"is of release .*, not 99\.0"):
        op.simulate(**RUNS["copula"], checkpoint=path)
    with pytest.raises(op.InputError, match="leave out the checkpoint"):
        op.simulate(W2, method="fft", checkpoint=path)


@pytest.mark.parametrize("options", [[], ["--tolerance", "0.02"]])
@pytest.mark.parametrize("signal_number", [None, signal.SIGINT, signal.SIGTERM])
def test_checkpoint_survives_a_failed_output(tmp_path, monkeypatch, signal_number, options):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)
    command = ["run", "model.toml", "--years", "2e5", "--seed", "1", *options]
    assert main([*command, "--json", "expected.json"]) == 0
    command += ["--checkpoint", "state"]
    if signal_number is None:
        assert main([*command, "--json", "/dev/full"]) == 2
    else:
        monkeypatch.setattr(run_command, "write_run", lambda *_: signal.raise_signal(signal_number))
        assert main([*command, "--report", "report.html"]) == 128 + signal_number
    monkeypatch.setattr(Accumulator, "absorb", lambda *_: pytest.fail("simulated again"))
    assert main([*command, "--json", "resumed.json"]) == 0
    assert (tmp_path / "resumed.json").read_text() == (tmp_path / "expected.json").read_text()
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("name", RUNS)
def test_completed_checkpoint_gives_the_same_bits(tmp_path, monkeypatch, name):
    monkeypatch.setattr(direct, "STORED_YEARS", 100_000)
    path = tmp_path / "state"
    expected = op.simulate(**RUNS[name], rng=1, checkpoint=checkpoint.Checkpoint(path))
    monkeypatch.setattr(Accumulator, "absorb", lambda *_: pytest.fail("simulated again"))
    assert figures(op.simulate(**RUNS[name], rng=1, checkpoint=path)) == figures(expected)


def test_model_run_removes_its_checkpoint(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    load_model(tmp_path / "model.toml").run(years=200_000, checkpoint=tmp_path / "state")
    assert not (tmp_path / "state").exists()
