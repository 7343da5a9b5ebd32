"""The FAIR example, compared with a NumPy simulation and with the FFT."""

import json

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.cli import main
from oprisk_fast.files import load_model
from support import fair
from support.models import near

YEARS = 400_000


@pytest.fixture(scope="module")
def example():
    return load_model(fair.MODEL).run(years=200_000)


def test_fair_example_matches_numpy_simulation(example):
    assert example.warnings == ()
    reference = fair.annual_losses(YEARS, np.random.default_rng(1))
    for loss, years in zip((example.result.gross, example.result.net), reference, strict=True):
        mean = loss.mean()
        assert abs(mean.value - years.mean()) < 4 * np.hypot(mean.se, years.std() / YEARS**0.5)
        for amount in (2000, 10_000, 30_000):
            actual, expected = loss.exceedance_probability(amount), np.mean(years > amount)
            assert abs(actual.value - expected) < 4 * np.hypot(actual.se, (expected / YEARS) ** 0.5)


def test_fair_example_matches_fft(example):
    expected = op.simulate(
        [model_cell.cell for model_cell in example.cells.values()], method="fft"
    ).gross
    assert near(example.result.gross.value_at_risk(0.999), expected.value_at_risk(0.999).value)


def test_fair_example_reports_breach_and_writes_all_outputs(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    paths = {flag: tmp_path / f"fair.{flag}" for flag in ("json", "csv", "xlsx")}
    flags = [f"--{flag}={path}" for flag, path in paths.items()]
    report = tmp_path / "fair.html"
    assert main(["run", str(fair.MODEL), "--years=200000", f"--report={report}", *flags]) == 0
    points = json.loads(paths["json"].read_text())["total"]["appetite"]["points"]
    assert [point["amount"] for point in points if point["verdict"] == "breached"] == [20_000]
    assert "breached" in capsys.readouterr().out
    assert "Customer data breach" in report.read_text()
