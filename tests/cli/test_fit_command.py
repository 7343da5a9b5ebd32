import json
import tomllib
from pathlib import Path

import pytest

import oprisk_fast as op
from oprisk_fast.cli import main
from oprisk_fast.fitting.ranking import DEFAULT_FAMILIES, RANKABLE
from support import danish
from support.synthetic import draw

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-format-1.json"
QUICK = ["--resamples", "0"]


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def oprisk(capsys):
    def run(*arguments, status=0):
        actual_status = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        assert actual_status == status, captured.err
        return captured

    return run


def parse_strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def run_block(oprisk, printed):
    Path("model.toml").write_text(printed[printed.index("[[cell]]") :], encoding="utf-8")
    return parse_strict_json(
        oprisk("run", "model.toml", "--years", 500, "--no-uncertainty", "--json", "-").out
    )["cells"][0]


def test_fit_prints_families_tail_and_excluded_rows(oprisk):
    out = oprisk("fit", danish.FILE, "--threshold", 2, "--splice-at", 10, *QUICK).out
    assert all(f"\n{family} " in out for family in DEFAULT_FAMILIES)
    text = " ".join(out.split())
    assert "1,263 below the threshold" in text
    assert "109 losses above 10" in text
    assert "xi = 0.50 ± 0.14" in text
    assert "Annual 99.9% VaR" in text.split("95% confidence interval")[0]
    assert out.count("\n") <= 60
    assert "99.9% loss" in text
    assert max(map(len, out[: out.index("[[cell]]")].splitlines())) <= 80


def test_fit_verbose_adds_tests_and_parameters(oprisk):
    flags = [danish.FILE, "--threshold", 5, "--families", "gpd,gamma", *QUICK]
    brief, full = (oprisk("fit", *flags, *extra_flags).out for extra_flags in ([], ["--verbose"]))
    for fragment in ("Log-lik.", "gamma: shape =", "Hill xi", "in the file"):
        assert fragment in full
    assert "gamma: shape =" not in brief


@pytest.mark.parametrize("family", RANKABLE)
def test_model_block_reproduces_fit(oprisk, family):
    flags = ["--threshold", 3, "--families", family, "--json", "fit.json", *QUICK]
    cell = run_block(oprisk, oprisk("fit", danish.FILE, *flags).out)
    result = parse_strict_json(Path("fit.json").read_text())
    assert cell["frequency"]["parameters"] == result["frequency"]["parameters"]
    assert family in json.dumps(cell["severity"])
    used = json.dumps(cell["severity"]["parameters"])
    assert all(
        repr(value) in used for value in list(result["families"][0]["parameters"].values())[1:]
    )


def test_model_block_preserves_reader_options_and_special_characters(oprisk):
    line = '[bold]Ü "x" \\ \x1b'
    losses = draw(op.Lognormal(7, 1), 60, 1)
    quoted = line.replace('"', '""')
    rows = [f'{2015 + i % 6};"{quoted}";{x:.2f}'.replace(".", ",") for i, x in enumerate(losses)]
    text = "\n".join(["Jahr;Business line;Betrag", *rows, "2020;other;5,00"])
    Path("my losses.csv").write_text(text, encoding="utf-16")
    flags = ["--where", f"Business line={line}", "--from", 2014, "--to", 2021, "--decimal", ","]
    out = oprisk("fit", "my losses.csv", *flags, "--families", "lognormal", *QUICK).out
    assert "\x1b" not in out
    cell = run_block(oprisk, out)
    assert cell["name"] == line
    assert next(iter(cell["frequency"]["parameters"].values())) == 7.5


def collect_key_paths(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in collect_key_paths(item, path + "[]")}
    if isinstance(value, dict):
        return {
            key for name, item in value.items() for key in collect_key_paths(item, f"{path}.{name}")
        }
    return {path}


def test_fit_json_keeps_format_1_keys_and_is_reproducible(oprisk):
    flags = ["--threshold", 5, "--families", "gpd,pareto", "--splice-at", 10, "--resamples", 39]
    out = oprisk("fit", danish.FILE, *flags, "--json", "-").out
    result, stored = parse_strict_json(out), parse_strict_json(FIXTURE.read_text())
    assert result["format"] == stored["format"] == 1
    assert collect_key_paths(stored) <= collect_key_paths(result)
    assert result["tail"]["parameters"] == pytest.approx(stored["tail"]["parameters"])
    assert tomllib.loads(result["model_block"])["cell"][0]["severity"]["family"] == result["best"]
    assert oprisk("fit", danish.FILE, *flags, "--json", "-", "--jobs", 2).out == out


def test_fit_json_best_is_a_family_when_proposal_is_spliced(oprisk):
    """Consumers of the JSON look up `best` by name in `families`."""
    Path("a.csv").write_text("\n".join(["loss", *map(str, draw(op.Lognormal(1, 1.5), 120, 6))]))
    result = parse_strict_json(oprisk("fit", "a.csv", "--seed", 0, "--json", "-").out)
    assert result["proposed"] in result["splices"]
    (best,) = (
        candidate for candidate in result["families"] if candidate["family"] == result["best"]
    )
    assert best is result["families"][0]
    assert best["statistics"]["ks"]["p_value"] > 0
    assert best["quantile"]["low"] < best["quantile"]["high"]


def test_fit_refuses_forgotten_threshold_and_warns_of_unknown_period(oprisk):
    Path("bare.csv").write_text("\n".join(["loss", *map(str, danish.LOSSES[:300])]))
    command = ["fit", "bare.csv", "--families", "gamma", *QUICK]
    error = oprisk(*command, status=2).err
    assert "set --threshold 1.3" in error
    assert "--accept forgotten-threshold" in error
    stderr = " ".join(oprisk(*command, "--accept", "forgotten-threshold").err.split())
    assert "set --threshold 1.3" in stderr
    assert "(accepted: forgotten-threshold)" in stderr
    assert "give --years" in stderr
    untruncated = draw(op.Lognormal(3, 2), 300, 1)
    Path("whole.csv").write_text("\n".join(["loss", *map(str, untruncated)]))
    quiet = oprisk("fit", "whole.csv", "--years", 3, "--families", "gamma", *QUICK)
    assert "give --" not in quiet.err
    assert "--threshold" not in quiet.err


@pytest.mark.parametrize(
    ("amounts", "flags", "message"),
    [
        ([1, 2], [], "too few losses"),
        ([5, 5, 5, 5], [], "are equal"),
        ([1, 2, 4, 9], ["--threshold", 5], "3 below the threshold"),
        ([1, 2, 4, 9], ["--families", "lognorm"], "did you mean 'lognormal'"),
        ([1, 2, 4, 9], ["--level", 99.9], "write 0.999"),
        ([1, 2, 4, 9], ["--splice-at", "top"], "a quantile such as"),
        ([1, 2, 4, 9], ["--resamples", -1], "resamples must be"),
        ([1, 2, 4, 9], ["--json", "losses.csv"], "would overwrite"),
    ],
)
def test_fit_prints_one_error_for_invalid_input(oprisk, amounts, flags, message):
    Path("losses.csv").write_text("\n".join(["loss", *map(str, amounts)]))
    captured = oprisk("fit", "losses.csv", *flags, status=2)
    assert message in captured.err
    assert (captured.out, captured.err.count("\n")) == ("", 1)


def test_fit_bootstraps_only_proposal_and_tail_by_default(oprisk):
    flags = [danish.FILE, "--threshold", 5, "--families", "pareto,gpd", "--splice-at", 10]
    quick, full = (
        parse_strict_json(oprisk("fit", *flags, *extra_flags, "--json", "-").out)
        for extra_flags in ([], ["--resamples", 99])
    )
    assert all(quick[key] == full[key] for key in ("proposed", "tail", "annual"))
    assert sorted(quick["warnings"]) == sorted(full["warnings"])
    other = int(quick["families"][0]["family"] == quick["best"])
    assert quick["families"][other]["statistics"]["ks"]["p_value"] is None
    assert full["families"][other]["statistics"]["ks"]["p_value"] > 0


def test_reader_error_names_flag(oprisk):
    Path("a.csv").write_text("gross loss,net loss\n2,1\n")
    assert "set --amount to one" in oprisk("fit", "a.csv", status=2).err
