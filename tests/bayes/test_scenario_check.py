"""Scenarios' return periods, compared with the model's."""

import json
import math

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast import bayes
from oprisk_fast._errors import capture_warnings
from oprisk_fast.bayes.scenario_check import compute_return_period
from oprisk_fast.cli import main
from oprisk_fast.files import load_model
from support.posteriors import MODEL_FILES, get_kinds, make_losses, sample_quietly


def test_scenario_more_frequent_than_fixed_rate_warns():
    with capture_warnings() as diagnostics:
        load_model(MODEL_FILES / "impossible_scenario.toml").cells(seed=1)
    (warning,) = diagnostics
    assert warning.kind == "source-conflict"
    assert '"at least 20 once in 20 years" is more frequent than all of the cell' in warning
    assert "rate is 0.04 a year, or once in 25 years" in warning


def test_scenario_more_frequent_than_estimated_rate_warns():
    losses, scenario = make_losses(op.Lognormal(3, 1), 20), bayes.Scenario(30, 0.2)
    posterior = sample_quietly(op.Lognormal, losses, years=20, scenarios=scenario)
    assert "more frequent than all" in posterior.warnings[0]


def test_modelled_return_period_matches_closed_form():
    """With a known rate of 2, ln(2 S(10)) is linear in alpha, whose posterior is then normal."""
    scenario, prior = bayes.Scenario(10, 50, 2), bayes.NormalPrior(1.8, 0.2)
    options = {"threshold": 1, "frequency": op.Poisson(2), "scenarios": scenario, "prior": prior}
    posterior = sample_quietly(op.Pareto, **options, draws=4000)
    precisions = np.array([(0.2 * math.log(10)) ** -2, (math.log(2) / 1.645) ** -2])
    centre = np.average([1.8 * math.log(10) - math.log(2), math.log(50)], weights=precisions)
    sd = precisions.sum() ** -0.5
    result = compute_return_period(scenario, posterior, posterior)
    actual = result.modelled_once_in_years, result.low, result.high
    expected = np.exp(centre + np.array([-(sd**2) / 2, -1.96 * sd, 1.96 * sd]))
    assert actual == pytest.approx(expected, rel=0.03)
    assert not posterior.warnings


@pytest.mark.parametrize(("factor", "expected"), [(2, []), (5, ["scenario-gap"])])
def test_scenario_gap_warns_beyond_error_factor(factor, expected):
    truth = op.Lognormal(3, 1)
    scenario = bayes.Scenario(100, factor / (100 * truth.sf(100)))
    posterior = sample_quietly(op.Lognormal, make_losses(truth, 1000), years=10, scenarios=scenario)
    assert get_kinds(posterior.warnings) == expected


def test_outputs_show_modelled_and_specified_return_periods(tmp_path, capsys):
    result, report = tmp_path / "result.json", tmp_path / "report.html"
    flags = ["--years", "20000", "--jobs", "1", "--json", str(result), "--report", str(report)]
    assert main(["run", str(MODEL_FILES / "diluted_scenarios.toml"), *flags]) == 0
    document = json.loads(result.read_text())
    rows = document["cells"][0]["scenarios"]
    assert [(row["loss"], row["once_in_years"]) for row in rows] == [(2e4, 20), (1e5, 100)]
    # The base has the weight of 20 losses against 502 observed, none of which is this large.
    assert [row["modelled_once_in_years"] for row in rows] == pytest.approx([522, 2610])
    assert [entry["kind"] for entry in document["diagnostics"]].count("scenario-gap") == 2
    for text in (capsys.readouterr().out, report.read_text()):
        assert "Modelled: once in" in text
        assert "2,610 years" in text.split("Modelled: once in")[1]
