"""The starters of `oprisk init`, and the ICAAP example compared with NumPy."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.cli import main
from oprisk_fast.cli.starters import STARTERS
from oprisk_fast.files import load_model
from oprisk_fast.report.pages.assumption_sections import build_dependence, build_workshop
from support import icaap
from support.models import near


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize("template", [name for name in STARTERS if name != "losses"])
def test_starter_runs_without_warnings(template):
    assert main(["init", ".", "--template", template]) == 0
    assert main(["run", "model.toml", "--years", "200000", "--jobs", "1", "--json", "a.json"]) == 0
    result = json.loads(Path("a.json").read_text())
    assert result["warnings"] == []
    assert {entry["file"] for entry in result["inputs"]} == {*STARTERS[template].data}


def test_init_rejects_unknown_template(capsys):
    assert main(["init", "new", "--template", "workshops"]) == 2
    assert "did you mean 'workshop'" in capsys.readouterr().err
    assert os.listdir() == []


def test_run_prints_answers_and_repairs_and_protects_sheets(capsys):
    Path("s.csv").write_text("name,rate,typical,severe\na,2,1.5,9\nb,2,1,5\nc,2,1,5")
    Path("c.csv").write_text(",a,b,c\na,1,1,0\nb,1,1,1\nc,0,1,1")
    Path("model.toml").write_text(
        '[[workshop]]\nfile = "s.csv"\nsevere_once_in_years = 10\n[dependence]\n'
        'copula = "gaussian"\ncorrelation = { file = "c.csv", repair = true }'
    )
    assert main(["run", "model.toml", "--years", "20000", "--jobs", "1"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["a", "2/2", "1.5/1.5", "9/9", "10/10"] in lines
    assert ["a", "with", "c", "0", "0.157"] in lines
    for sheet in ("s.csv", "c.csv"):
        assert main(["run", "model.toml", "--csv", sheet]) == 2
        assert "would overwrite an input" in capsys.readouterr().err


@pytest.fixture(scope="module")
def example():
    return load_model(icaap.FOLDER / "model.toml").run(uncertainty=False)


def test_icaap_example_matches_numpy_fft(example):
    assert example.warnings == ()
    for cell, expected in zip(
        example.result.cells.values(), icaap.scenario_vars(0.999), strict=True
    ):
        var = cell.gross.value_at_risk(0.999)
        assert abs(var.value - expected) < 4 * var.se + 2 * icaap.STEP
    cells = [cell.cell for cell in example.cells.values()]
    independent = op.simulate(cells, years=50_000, rng=1).gross.value_at_risk(0.999)
    assert near(independent, icaap.independent_var(0.999))


def test_icaap_example_matches_numpy_simulation(example):
    total = sum(icaap.years_by_unit(years := 200_000, np.random.default_rng(1)).values())
    for level in (0.99, 0.999):
        exceedances, expected = np.sum(total > example.result.capital(level)), years * (1 - level)
        assert abs(exceedances - expected) < 4 * expected**0.5


def test_icaap_report_has_answers_and_unit_correlations(example):
    _, quantiles, three_points, implied = build_workshop(example).blocks
    assert (len(quantiles.rows), len(three_points.rows), len(implied.rows)) == (21, 4, 25)
    row = dict(zip(quantiles.header, quantiles.rows[0], strict=True))
    assert (row["Severe, stated"].value, row["Severe, modelled"].value) == (30, pytest.approx(30))
    markets = build_dependence(example).blocks[-1].rows[2]
    assert markets == ["Markets", "0.10", "0.25", "0.50", "0.20", "0.25"]
