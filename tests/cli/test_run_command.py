"""`oprisk run`, `init` and `info`, and the error handling of every command."""

import io
import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest

import oprisk_fast as op
from oprisk_fast._errors import Diagnostic
from oprisk_fast._kernels import simd
from oprisk_fast.cli import main, progress
from oprisk_fast.files import Model
from oprisk_fast.report.tables.run_tables import summarize_warnings


def format_cell(name, severity='family = "lognormal", mu = 0, sigma = 1'):
    return (
        f"[[cell]]\nname = {json.dumps(name)}\n"
        f'frequency = {{family = "poisson", rate = 2}}\nseverity = {{{severity}}}\n'
    )


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    Path("model.toml").write_text("[run]\nyears = 20_000\nseed = 1\n" + format_cell("a"))


@pytest.fixture
def oprisk(capsys):
    def call(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return capsys.readouterr()

    return call


@pytest.mark.full_ranges
def test_run_reports_danish_example_figures(oprisk, request):
    model = request.config.rootpath / "examples/danish/model.toml"
    out, err = oprisk("run", model, "--years", "1e5", "--json", "result.json", "--csv", "a.csv")
    total = json.loads(Path("result.json").read_text())["total"]
    var = total["gross"]["levels"][2]["var"]
    assert abs(var["value"] - 2036.8) < 4 * var["se"]
    interval = total["uncertainty"]["levels"][2]["capital"]
    assert 850 < interval["low"] < 1100 < 6000 < interval["high"] < 25_000
    bounds = op.capital.Range(**interval)
    expected = f"Capital at 99.9%: 1,600 DKK m, with a 95% confidence interval of {bounds}\n"
    assert out.startswith(expected)
    assert f"Monte Carlo error: ± {0.8 * var['se']:.2g} in the capital" in out
    assert '"capital_range",0.999' in Path("a.csv").read_text()
    bare = oprisk("run", model, "--years", "1e5", "--no-uncertainty").out
    assert bare.startswith(f"Capital at 99.9%: {op.Estimate(0.8 * var['value'], 0.8 * var['se'])} ")
    assert "no interval was requested" in bare
    for fact in ["100,000 years", "2,167 losses", "(11 years)", "rate 197", "xi 0.49699", "binds"]:
        assert fact in out
    assert "warning: cell 'fire': the counts are over-dispersed" in err
    assert Path("a.csv").read_text().startswith('"cell","basis"')


def test_run_fits_bank_example_in_80_columns(oprisk, request):
    model = request.config.rootpath / "examples/bank/model.toml"
    out, err = oprisk("run", model, "--years", 5000, "--json", "result.json")
    assert max(map(len, out.splitlines())) <= 80
    assert len(out.splitlines()) < 160
    assert len(err.splitlines()) < 15
    assert "the 36 smaller cells" in out
    for fact in [
        "Basel",
        "t copula",
        "Diversification",
        "contribution",
        "borrowed",
        "2015 to 2024",
    ]:
        assert fact in out
    total = json.loads(Path("result.json").read_text())["total"]
    contributions = total["allocation"][0]["net"].values()
    assert sum(contributions) == pytest.approx(total["net"]["levels"][0]["es"]["value"])


def test_json_to_stdout_suppresses_tables(oprisk):
    out, err = oprisk("run", "model.toml", "--json", "-", "--seed", 5, "--method", "plain")
    result = json.loads(out)
    assert (result["seed"], result["method"]) == (5, "plain")
    assert "simulate more years" in err


def test_run_stops_at_tolerance(oprisk):
    out, _ = oprisk("run", "model.toml", "--tolerance", 0.01, "--years", "1e8", "--json", "-")
    result = json.loads(out)
    var = result["total"]["gross"]["levels"][2]["var"]
    assert var["se"] <= 0.01 * var["value"]
    assert result["years"] < 10**8


@pytest.mark.parametrize("method", ["plain", "fft"])
def test_run_check_reports_agreement(oprisk, method):
    out, _ = oprisk("run", "model.toml", "--check", "--method", method)
    assert f"method {method}" in out
    assert re.search(r"Total .* agrees", out)


def test_run_prints_infinite_as_text(oprisk):
    Path("model.toml").write_text(
        format_cell("a", 'family = "gpd", xi = 1.2, scale = 1') + format_cell("b")
    )
    out, _ = oprisk("run", "model.toml", "--years", 5000)
    assert re.search(r"Mean +infinite", out)
    assert re.search(r"ES 99.9% +infinite", out)
    assert not re.search(r"\b(inf|nan)\b", out)


def test_run_prints_mass_floored_at_zero(oprisk):
    severity = 'family = "g-and-h", a = 5.8, b = 11.02, g = 2.072, h = 0.04'
    Path("model.toml").write_text(format_cell("a", severity))
    assert re.search(r"1\.3\d% of its mass", oprisk("run", "model.toml", "--years", 100).out)


@pytest.mark.parametrize("count", [2, 6])
def test_run_prints_names_without_markup(oprisk, count):
    names = ["[bold]x[/y]", "\x1b[2J", ":smile:", "$x$", "<script>", "=SUM(A1)"][:count]
    Path("model.toml").write_text("".join(map(format_cell, names)))
    out, err = oprisk("run", "model.toml", "--years", 100)
    assert all(name.replace("\x1b", "\\x1b") in out for name in names)
    assert "\x1b" not in out + err


@pytest.mark.parametrize("count", [1, 2, 6])
def test_run_escapes_line_breaks_and_bidi_controls(oprisk, count):
    names = ["two\nlines", "a\u202eb", "c\u2067d", "e\u2028f", "g\rh", "i\u200fj"][:count]
    Path("model.toml").write_text('run.unit = "\\u202em\\n"\n' + "".join(map(format_cell, names)))
    out, err = oprisk("run", "model.toml", "--years", 100, "--check", "--json", "result.json")
    assert all(ascii(name)[1:-1] in out and name not in out + err for name in names)
    assert (out + err).replace("\n", "").isprintable()
    assert [c["name"] for c in json.loads(Path("result.json").read_text())["cells"]] == names


def test_run_supports_ascii_terminal(monkeypatch):
    Path("model.toml").write_text(format_cell("Détail"))
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main(["run", "model.toml", "--years", "2000"]) == 0
    assert re.search(rb"(?s)\+/-.*D\\xe9tail", terminal.buffer.getvalue())


def test_narrow_terminal_does_not_truncate_figures(oprisk, monkeypatch):
    figures = re.findall(r"VaR 99.9% +(\S+ ± \S+)", oprisk("run", "model.toml").out)
    monkeypatch.setenv("COLUMNS", "20")
    assert figures[0] in oprisk("run", "model.toml").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run none.toml", "cannot read none.toml"),
        ("run", "required: MODEL.toml"),
        ("walk", "invalid choice"),
        ("run model.toml --years 0", "years must be at least 1"),
        ("run model.toml --years nan", "years must be a whole number"),
        ("run model.toml --years many", "--years"),
        ("run model.toml --years 1e12", "the limit is"),
        ("run model.toml --seed -1", "seed must be at least 0"),
        ("run model.toml --jobs 0", "must not be 0"),
        ("run model.toml --method fast", "unknown method"),
        ("run model.toml --tolerance 2", "tolerance must be below 1"),
        ("run model.toml --years 1,000", "write a number as"),
        ("run model.toml --csv a.xlsx", "end the name in .csv"),
        ("run .", "did you mean model.toml"),
        ("run losses.csv", "a loss file, not a model file"),
        ("init model.toml", "cannot create the directory"),
    ],
)
def test_command_prints_one_error_for_invalid_input(oprisk, arguments, message):
    out, err = oprisk(*arguments.split(), status=2)
    assert not out
    assert re.fullmatch(f"error: .*{message}.*\n", err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--json none/a.json", "cannot write none/a.json"),
        ("--report none/a.html", "cannot write none/a.html"),
        ("--csv .", "path is a directory"),
        ("--json ./model.toml", "would overwrite an input"),
        ("--csv link.csv", "would overwrite an input"),
        ("--json a --csv ./a", "would overwrite the output of --json"),
        ("--json - --csv -", "only one of"),
    ],
)
def test_output_paths_are_validated_before_run(oprisk, monkeypatch, arguments, message):
    oprisk("init", "new")
    Path("model.toml").write_text(format_cell("a") + 'losses = {file = "new/losses.csv"}')
    Path("link.csv").symlink_to("new/losses.csv")
    monkeypatch.setattr(Model, "run", lambda *_, **__: pytest.fail("the run started"))
    assert message in oprisk("run", "model.toml", *arguments.split(), status=2).err


def test_interrupt_preserves_previous_output(oprisk, monkeypatch):
    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    oprisk("run", "model.toml", "--json", "result.json")
    earlier = Path("result.json").read_text()
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(progress, "print_message", interrupt)
    _, err = oprisk("run", "model.toml", "--years", "2e6", "--json", "result.json", status=130)
    assert err == "oprisk: interrupted\n"
    assert sorted(os.listdir()) == ["model.toml", "result.json"]
    assert Path("result.json").read_text() == earlier


def test_run_draws_progress_bar_on_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    assert main(["run", "model.toml"]) == 0
    assert re.search("Simulating.*100%", terminal.getvalue())


def test_summarize_warnings_groups_by_kind():
    many = [Diagnostic("few-years", f"cell 'c{n}': only {n} years", f"c{n}") for n in range(5)]
    assert summarize_warnings([*many, Diagnostic("unit", "other")]) == [
        "cell 'c0': only 0 years (and 4 like it)",
        "other",
    ]
    assert summarize_warnings(many[:3]) == many[:3]


def test_init_writes_runnable_model_and_never_overwrites(oprisk):
    assert "oprisk run 'a b/c/model.toml'" in oprisk("init", "a b/c").out
    out, err = oprisk("run", "a b/c/model.toml", "--years", 200_000)
    assert "Capital at 99.9%" in out
    assert "warning" not in err
    assert "model.toml exists" in oprisk("init", ".", status=2).err
    assert sorted(os.listdir()) == ["a b", "model.toml"]


def test_info_version_and_help_print_expected_text(oprisk):
    assert f"instruction set: {simd.get_instruction_set()} " in oprisk("info").out
    assert op.__version__ in oprisk("--version").out
    assert "--tolerance" in oprisk("run", "--help").out
    assert "init" in oprisk(status=2).err
