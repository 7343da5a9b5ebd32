"""`[measures]` and `[appetite]`, from the model file to each output."""

import csv
import io
import math

import pytest

import oprisk_fast as op
from oprisk_fast import report
from oprisk_fast.cli import main

# One exponential loss a year, so every measure has a closed form.
CELL = """
[[cell]]
name = "a"
frequency = { family = "binomial", trials = 1, p = 1 }
severity = { family = "weibull", shape = 1, scale = 1 }
"""
MEASURES = """
[run]
years = 50_000
seed = 1
levels = 0.99
unit = "EUR"
[measures]
std = true
unexpected_loss = true
exceedance_probability = 3
upper_partial_moment = [2, { amount = 2, order = 2 }]
spectral = [{ exponential = 50 }, { proportional_hazard = 0.8 }]
premium = { principle = "variance", loading = 0.5 }
ruin_probability = { reserve = 1, income = 1, horizon = 1, paths = 20_000 }
[appetite]
amounts = [1, 3, 5]
chances = [0.5, 0.04, 0.005]
"""
EXPECTED = {
    "std": 1,
    "unexpected_loss": math.log(100) - 1,
    "exceedance_probability(amount=3)": math.exp(-3),
    "upper_partial_moment(amount=2, order=1)": math.exp(-2),
    "upper_partial_moment(amount=2, order=2)": 2 * math.exp(-2),
    "spectral(exponential=50)": math.log(50) + 0.5772157,
    "spectral(proportional_hazard=0.8)": 1.25,
    "premium(principle=variance, loading=0.5)": 1.5,
    "ruin_at_horizon(reserve=1, income=1, horizon=1)": math.exp(-2),
    "ruin_within_horizon(reserve=1, income=1, horizon=1)": math.exp(-1) - math.exp(-2),
    "appetite(amount=5, limit=0.005)": math.exp(-5),
}


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_csv_measures_match_closed_forms(model, method):
    run = model(CELL + MEASURES).run(method=method)
    rows = {row["measure"]: row for row in csv.DictReader(io.StringIO(run.to_csv()))}
    for name, expected in EXPECTED.items():
        tolerance = 4 * float(rows[name]["se"] or 0) + 1e-6
        assert float(rows[name]["value"]) == pytest.approx(expected, abs=tolerance), name
    in_euros = [name for name in EXPECTED if rows[name]["unit"] == "EUR"]
    assert in_euros == [list(EXPECTED)[index] for index in (0, 1, 3, 5, 6, 7)]


def test_appetite_breaches_appear_in_every_output(model, tmp_path, capsys):
    loaded = model(CELL + MEASURES)
    run = loaded.run()
    total = run.to_dict()["total"]
    assert [p["verdict"] for p in total["appetite"]["points"]] == ["within", "breached", "breached"]
    assert total["measures"][1]["arguments"] == {"level": 0.99}
    report.write_run(tmp_path / "report.html", run)
    assert main(["run", str(loaded.path)]) == 0
    for output in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        for fragment in ("breached at 3 and 5 EUR", "Unexpected loss 99%", "Premium, variance"):
            assert fragment in output


def test_by_cell_adds_cell_measures(model):
    text = CELL + CELL.replace('"a"', '"b"') + "insurance = { deductible = 2, limit = 1 }\n"
    text += "[measures]\nexceedance_probability = 2.5\n"
    assert "measures" not in model(text).run(method="fft").to_dict()["cells"][1]
    (entry,) = model(text + "by_cell = true").run(method="fft").to_dict()["cells"][1]["measures"]
    probabilities = entry["gross"]["value"], entry["net"]["value"]
    assert probabilities == pytest.approx((math.exp(-2.5), math.exp(-3.5)), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[measures]\nunexpected = true", "measures: unknown key 'unexpected': did you mean"),
        ("[measures]\nexceedance_probability = [1, -1]", "probability 2 must be at least 0"),
        ("[measures]\nspectral = {}", "give either exponential or proportional_hazard"),
        ('[measures]\npremium = { principle = "varience", loading = 1 }', "mean 'variance'"),
        ("[appetite]\namounts = [1]", "appetite: the key 'chances' is missing"),
        ('[appetite]\namounts = 1\nchances = 0.1\nbasis = "Net"', "did you mean 'net'"),
        (
            CELL.replace('"a"', '"b"') + MEASURES + '[dependence]\ncopula = "comonotonic"',
            "measures: ruin_probability: .* no dependence",
        ),
    ],
)
def test_invalid_measure_key_is_named(model, text, message):
    with pytest.raises(op.InputError, match=message):
        model(CELL + text).run()
