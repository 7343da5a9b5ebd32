"""No control character in user data reaches a terminal."""

import csv
import io
import json
import os
import pty
import sys
import tty
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pytest

from oprisk_fast.cli import main, progress

CONTROLS = "\x1b]0t\x1b\\\x9b1m\x7f\u202e\u2066"
NAME = f"[/x]{CONTROLS}"
QUOTED_NAME = json.dumps(NAME)
MODEL = f"""
run = {{ years = 4096, seed = 1, uncertainty = false, unit = {QUOTED_NAME} }}
[[group]]
by = [{QUOTED_NAME}]
losses = {{ file = "losses.csv" }}
frequency = {{ family = "poisson" }}
severity = {{ family = "lognormal" }}
[[cell]]
name = "two\\nlines"
frequency = {{ family = "poisson", rate = 1 }}
severity = {{ family = "lognormal", mu = 0, sigma = 1 }}
[[policy]]
name = {QUOTED_NAME}
limit = 5
[[variant]]
name = {QUOTED_NAME}
frequency_factor = 1.2
"""


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    Path(f"{CONTROLS}.toml").write_text(MODEL, "utf-8")
    amounts = np.random.default_rng(1).lognormal(3, 1, 60)
    rows = (f"{2015 + index % 6},{NAME},{amount:.2f}\n" for index, amount in enumerate(amounts))
    Path("losses.csv").write_text(f"year,{NAME},loss\n" + "".join(rows), "utf-8")
    Path(f"{CONTROLS}.csv").symlink_to("losses.csv")


def read_until_closed(descriptor):
    chunks = []
    with suppress(OSError), open(descriptor, "rb", buffering=0) as stream:
        while chunk := stream.read(65536):
            chunks.append(chunk)
    return b"".join(chunks).decode()


def run_on_terminal(command, expected_status=0):
    reader, writer = pty.openpty()
    tty.setraw(writer)
    fields = {"model": f"{CONTROLS}.toml", "losses": f"{CONTROLS}.csv", "name": NAME}
    fields |= {"descriptor": f"/dev/fd/{writer}", "device": os.ttyname(writer)}
    with ThreadPoolExecutor(1) as executor:
        output = executor.submit(read_until_closed, reader)
        with (
            open(writer, "w", encoding="utf-8") as stream,
            redirect_stdout(stream),
            redirect_stderr(stream),
        ):
            status = main([word.format(**fields) for word in command.split()])
    assert status == expected_status, output.result()[-500:]
    return output.result()


def assert_escaped(output):
    assert not [control for control in ["\x1b]", *"\x9b\x7f\u202e\u2066"] if control in output]
    assert "\\u202e" in output


@pytest.mark.parametrize("path", ["-", "{descriptor}", "{device}"])
def test_csv_is_escaped_on_a_terminal(path):
    output = run_on_terminal(f"run {{model}} --csv {path}")
    assert_escaped(output)
    assert '\n"two\\nlines","gross"' in output


@pytest.mark.parametrize(
    "command",
    [
        "run {model} --check --report {device}",
        "run {model} --json -",
        "validate {model} --years 4096",
        "diff {model} {model}",
        "inspect {losses}",
        "fit {losses} --by {name} --families lognormal --resamples 9 --verbose",
        "compare {losses} --draws 100 --warmup 50",
        "init {name}",
    ],
)
def test_output_is_escaped_on_a_terminal(command):
    output = run_on_terminal(command)
    assert_escaped(output)


@pytest.mark.parametrize("command", ["run {name}", "info {name}", "fit {losses} --column {name}"])
def test_errors_are_escaped_on_a_terminal(command):
    assert_escaped(run_on_terminal(command, expected_status=2))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_escapes_the_stage(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: is_terminal
    with progress.show_progress() as report_progress:
        report_progress(NAME, 1, 2)
    assert_escaped(stream.getvalue())
    assert "[/x]" in stream.getvalue()


def test_files_and_pipes_keep_exact_names(capsys):
    assert main(["run", f"{CONTROLS}.toml", "--csv", "-", "--json", "out.json"]) == 0
    expected = {NAME, "two\nlines"}
    assert {row[0] for row in csv.reader(io.StringIO(capsys.readouterr().out))} >= expected
    assert {cell["name"] for cell in json.loads(Path("out.json").read_text())["cells"]} == expected
