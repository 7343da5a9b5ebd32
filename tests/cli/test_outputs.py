"""Which existing files a command replaces."""

import os
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from oprisk_fast.cli import main
from oprisk_fast.cli.outputs import is_replaceable
from oprisk_fast.files import Model

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = """
run = { years = 2000, seed = 1, uncertainty = false }
[[cell]]
name = "a"
frequency = { family = "poisson", rate = 2 }
severity = { family = "lognormal", mu = 0, sigma = 1 }
"""
BAYESIAN_MODEL = MODEL.replace(", mu = 0, sigma = 1", "") + (
    'estimate = "bayes"\nlosses = { file = "losses.csv" }\n'
)
COMMANDS = {
    "run model.toml": "--json --csv --report --xlsx",
    "validate model.toml --years 4096": "--json --report --xlsx",
    "diff model.toml model.toml": "--json --report --xlsx",
    "inspect losses.csv": "--json",
    "fit losses.csv --families lognormal --resamples 0": "--json --report",
    "compare --draws 100 --warmup 50 --chains 2": "--json --report",
}
OUTPUTS = [(command, flag) for command, flags in COMMANDS.items() for flag in flags.split()]
CSV_HEADER = "cell,basis,measure,level,value,se,low,high,unit"


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)
    amounts = np.random.default_rng(1).lognormal(3, 1, 60)
    rows = (f"{2015 + index % 6},{amount:.2f}\n" for index, amount in enumerate(amounts))
    Path("losses.csv").write_text("year,loss\n" + "".join(rows))


def run_command(command):
    return main(command.split())


@pytest.mark.parametrize(("command", "flag"), OUTPUTS)
def test_unrelated_file_requires_overwrite(command, flag, capsys):
    path = Path("out.xlsx" if flag == "--xlsx" else "out")
    shutil.copy("losses.csv", path)
    assert run_command(f"{command} {flag} {path}") == 2
    out, err = capsys.readouterr()
    assert not out
    assert "choose another path, or add --overwrite" in err
    assert path.read_bytes() == Path("losses.csv").read_bytes()
    assert run_command(f"{command} {flag} {path} --overwrite") == 0
    all_flags = ["--json", "--csv", "--report", "--xlsx", "--save-posteriors"]
    assert [other for other in all_flags if is_replaceable(path, other)] == [flag]


def test_empty_files_and_earlier_outputs_are_replaced():
    for name in ("a.json", "a.csv", "state"):
        Path(name).touch()
    command = "run model.toml --json a.json --csv a.csv --checkpoint state"
    assert run_command(command) == 0
    first_result = Path("a.json").read_text()
    assert run_command(f"{command} --seed 2") == 0
    assert Path("a.json").read_text() != first_result
    assert run_command("run model.toml --json /dev/null") == 0


def test_released_outputs_are_replaceable():
    flags = {".json": "--json", ".csv": "--csv", ".html": "--report", ".xlsx": "--xlsx"}
    for path in [*FIXTURES.glob("*format*.json"), *(FIXTURES / "released_outputs").iterdir()]:
        assert is_replaceable(path, flags[path.suffix]), path
    assert is_replaceable(FIXTURES / "posterior_format_1.npz", "--save-posteriors")


@pytest.mark.parametrize(
    ("flag", "content", "expected"),
    [
        ("--csv", f"\ufeff{CSV_HEADER}\r\n,gross,mean\r\n", True),
        ("--csv", CSV_HEADER.replace(",", ";") + "\n", True),
        ("--csv", f"{CSV_HEADER},comment\n", False),
        ("--json", MODEL, False),
        ("--json", '{"format": 1, "version": "2", "losses": [1]}', False),
        ("--json", '{"format": 1, "version": "2", "warnings": [', False),
        ("--report", "<!DOCTYPE html>\n<p>Notes on oprisk-fast 0.1.0</p>", False),
    ],
)
def test_text_formats_are_detected_by_content(flag, content, expected):
    Path("out").write_text(content, "utf-8")
    assert is_replaceable(Path("out"), flag) is expected


def test_user_and_edited_workbooks_are_not_replaceable():
    openpyxl.Workbook().save("user.xlsx")
    edited = openpyxl.load_workbook(FIXTURES / "released_outputs/run.xlsx")
    edited.create_sheet("Notes")
    edited.save("edited.xlsx")
    assert not is_replaceable(Path("user.xlsx"), "--xlsx")
    assert not is_replaceable(Path("edited.xlsx"), "--xlsx")


def test_checkpoint_must_be_a_regular_file(capsys):
    os.mkfifo("pipe")
    with open("log", "w") as log:
        for path in ("pipe", f"/dev/fd/{log.fileno()}"):
            assert run_command(f"run model.toml --checkpoint {path}") == 2
            assert "must be a regular file" in capsys.readouterr().err


@pytest.mark.parametrize("output", ["--json model.toml", "--checkpoint losses.csv"])
def test_overwrite_excludes_inputs_and_checkpoints(output):
    expected = {name: Path(name).read_bytes() for name in ("model.toml", "losses.csv")}
    assert run_command(f"run model.toml {output} --overwrite") == 2
    assert {name: Path(name).read_bytes() for name in expected} == expected


def test_save_posteriors_replaces_only_posteriors(monkeypatch, capsys):
    Path("model.toml").write_text(BAYESIAN_MODEL.replace(", rate = 2", ""))
    os.mkdir("saved")
    for name in ("a", "unrelated"):
        np.savez(f"saved/{name}.npz", losses=[1.0])
    command = "run model.toml --save-posteriors saved"
    with monkeypatch.context() as patch:
        patch.setattr(Model, "run", lambda *_, **__: pytest.fail("the run started"))
        assert run_command(command) == 2
    assert "saved/a.npz exists" in capsys.readouterr().err
    assert run_command(f"{command} --overwrite") == 0
    assert run_command(command) == 0
    assert Path("saved/unrelated.npz").exists()
