"""The comparison of a run's model with the recorded losses."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.cli import main
from support.models import SumOfExponentials

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

CASES = Path(__file__).parents[1] / "fixtures/history"
ROWS = [(2021, 1.5), (2021, 2), (2022, 6), (2022, 3), (2022, 1.5), (2023, 2), (2024, 4), (2024, 1)]
EXPONENTIAL = '{ family = "weibull", shape = 1, scale = 2 }'


def format_cell(name="a", losses="", frequency=", rate = 2", severity=EXPONENTIAL, file="few.csv"):
    return (
        f'[[cell]]\nname = "{name}"\nlosses = {{ file = "{file}"{losses} }}\n'
        f'frequency = {{ family = "poisson"{frequency} }}\nseverity = {severity}\n'
    )


@pytest.fixture
def run(model, tmp_path):
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)
    (tmp_path / "few.csv").write_text("year,loss\n" + "".join(f"{y},{x}\n" for y, x in ROWS))
    options = {"years": 40_000, "seed": 1, "uncertainty": False}
    return lambda text, **extra: model(text).run(**options | extra).to_dict()


def get_kinds(document):
    return {entry["kind"] for entry in document["diagnostics"]}


def compute_sf(rate, amount):
    """P(a Poisson number of exponential losses of mean 2 adds up to more than the amount)."""
    return SumOfExponentials(stats.poisson(rate)).sf(amount / 2)


@pytest.mark.parametrize("method", ["plain", "tail", "fft"])
def test_probabilities_match_closed_form(run, method):
    document = run(format_cell(), method=method, years=None if method == "fft" else 40_000)
    history = document["total"]["history"]
    assert history == document["cells"][0]["history"]
    assert (history["years"], history["worst_year_from"], history["notes"]) == (4, "2022-01-01", [])
    expected = {
        "mean_year": (21 / 4, compute_sf(8, 21)),
        "worst_year": (10.5, 1 - (1 - compute_sf(2, 10.5)) ** 4),
        "largest_loss": (6, -math.expm1(-8 * math.exp(-3))),
    }
    for name, (value, p) in expected.items():
        assert history[name] == {"value": value, "chance": pytest.approx(p, abs=0.015)}


def test_total_uses_common_years(run):
    history = run(format_cell() + format_cell("b", ", from = 2022, to = 2025"))["total"]["history"]
    assert (history["years"], history["worst_year"]["value"]) == (3, 21)
    assert history["mean_year"]["chance"] == pytest.approx(compute_sf(12, 35), abs=0.015)
    assert history["largest_loss"]["chance"] == pytest.approx(-math.expm1(-16 * math.exp(-3)))
    assert "all cells cover" in history["notes"][0]


def test_total_has_only_largest_loss_if_cell_lacks_losses(run):
    document = run(format_cell() + format_cell("b").replace('losses = { file = "few.csv" }', ""))
    history = document["total"]["history"]
    assert (history["mean_year"], history["largest_loss"]["value"]) == (None, 6)
    assert "cell 'b'" in history["notes"][0]
    assert "history" not in document["cells"][1]


def test_firms_multiply_exposure(run):
    history = run(format_cell(losses=", firms = 2", frequency=""))["total"]["history"]
    assert history["mean_year"] == pytest.approx(
        {"value": 21 / 8, "chance": compute_sf(8, 21)}, 0.06
    )
    assert history["largest_loss"]["chance"] == pytest.approx(-math.expm1(-8 * math.exp(-3)))
    assert history["worst_year"] is None


def test_modelled_mean_excludes_extrapolated_losses(run):
    text = format_cell(losses=", threshold = 1", frequency="") + "extrapolate = true\n"
    document = run(text, method="fft", years=None)
    # Two recorded losses a year, each 1 plus an exponential of mean 2.
    assert document["total"]["history"]["modelled_mean"] == pytest.approx(6, rel=1e-3)
    assert document["total"]["gross"]["mean"]["value"] == pytest.approx(4 * math.exp(0.5), rel=1e-3)


def test_modelled_mean_adjusts_for_yearly_thresholds(run):
    indexed = ", threshold = 1, index = { rate = 0.5, to = 2024 }"
    history = run(format_cell(losses=indexed), method="fft", years=None)["total"]["history"]
    edges = 1.5 ** np.arange(4)
    recorded = 2 * np.exp(-(edges - 1) / 2) * (edges + 2)
    assert history["modelled_mean"] == pytest.approx(recorded.mean(), rel=1e-3)


def test_censored_loss_counts_at_its_limit(run):
    history = run(format_cell(losses=", censored_at = 5"))["total"]["history"]
    expected = {"value": 5, "chance": -math.expm1(-8 * math.exp(-2.5))}
    assert history["largest_loss"] == pytest.approx(expected)
    assert "censored" in history["notes"][0]


def test_posterior_draw_is_shared_across_years(run):
    history = run(format_cell(frequency="") + 'estimate = "bayes"\n')["total"]["history"]
    # The rate is Gamma(8.5, 4), so the count of such losses is negative binomial.
    expected = 1 - (1 + math.exp(-3)) ** -8.5
    assert history["largest_loss"]["chance"] == pytest.approx(expected, abs=0.005)


def test_loss_above_var_warns(run):
    spliced = '{ family = "spliced", body = "lognormal", tail = "gpd", splice_at = 49458 }'
    document = run(format_cell(frequency="", severity=spliced, file="synthetic_one_huge_loss.csv"))
    (diagnostic,) = (
        entry for entry in document["diagnostics"] if entry["kind"] == "loss-above-var"
    )
    assert diagnostic["cell"] == "a"
    assert "400,000,000" in diagnostic["text"]


def test_loss_above_low_level_var_does_not_warn(run):
    document = run("[run]\nlevels = [0.6]\n" + format_cell())
    assert document["total"]["gross"]["levels"][0]["var"]["value"] < 6
    assert not get_kinds(document)


def test_improbable_largest_loss_warns(run):
    text = format_cell(
        losses=", threshold = 0", frequency="", severity='{ family = "lognormal" }', file="fire.csv"
    )
    assert get_kinds(run(text)) & {"poor-fit", "loss-above-var", "trend"} == {"poor-fit"}


@pytest.mark.parametrize("keys", ["", 'estimate = "bayes"\n'])
def test_trend_is_refused_unless_accepted_or_rate_is_specified(run, keys):
    options = {"severity": '{ family = "lognormal" }', "file": "synthetic_rising_counts.csv"}
    text = format_cell(frequency="", **options) + keys
    with pytest.raises(op.InputError, match=r"10\.8 to 129 losses a year.*from = 2022") as refusal:
        run(text)
    assert (refusal.value.kind, refusal.value.cell) == ("trend", "a")
    (trend,) = (d for d in run(text, accept="trend")["diagnostics"] if d["kind"] == "trend")
    assert (trend["cell"], trend["accepted"]) == ("a", True)
    assert "trend" not in get_kinds(run(format_cell(frequency=", rate = 130", **options) + keys))


def test_trend_is_detected_in_sum_of_sparse_cells(model, tmp_path):
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.linspace(0.3, 2, 10), (30, 10))
    rows = [f"{2015 + j},c{i},1\n" * n for (i, j), n in np.ndenumerate(counts)]
    (tmp_path / "sparse.csv").write_text("year,unit,loss\n" + "".join(rows))
    text = format_cell(frequency="", file="sparse.csv").replace(
        "[[cell]]", '[[group]]\nby = "unit"'
    )
    with pytest.warns(op.OpriskWarning) as caught:
        model(text).cells()
    (trend,) = (item.message for item in caught if item.message.kind == "trend")
    assert str(trend).startswith("all cells together: the counts have a trend")


def test_fit_command_refuses_trend_unless_accepted(tmp_path, capsys):
    file, out = CASES / "synthetic_rising_counts.csv", tmp_path / "fit.json"
    command = ["fit", str(file), "--resamples", "0", "--json", str(out)]
    assert main(command) == 2
    refusal = capsys.readouterr().err
    assert "--from 2022" in refusal
    assert "--accept trend" in refusal
    assert main([*command, "--accept", "trend"]) == 0
    diagnostics = json.loads(out.read_text())["diagnostics"]
    assert [entry["kind"] for entry in diagnostics if entry.get("accepted")] == ["trend"]


def has_trend(counts, **keys):
    return any(w.kind == "trend" for w in op.fit("poisson", counts, **keys).warnings)


def test_trend_false_positive_rate_under_over_dispersion():
    counts = np.random.default_rng(1).negative_binomial(4, 0.1, (600, 10))
    assert sum(map(has_trend, counts)) <= stats.binom(600, 0.01).isf(0.001)


def test_trend_detection_classifies_known_series():
    assert has_trend([90, 71, 60, 44, 35, 30, 21, 18])
    assert has_trend([0, 0, 0, 0, 0, 0, 0, 40])
    assert not has_trend([10, 20, 30, 40, 50, 60], years=[1, 2, 3, 4, 5, 6])
    assert not has_trend(np.arange(100_000, 110_000, 1000))
    assert not has_trend(np.repeat([0, 1, 2, 3], [500, 100, 20, 3]))


def test_history_appears_in_terminal_and_report(run, tmp_path, capsys):
    run(format_cell() + format_cell("b"))
    report = tmp_path / "report.html"
    assert main(["run", str(tmp_path / "model.toml"), "--years=20000", f"--report={report}"]) == 0
    for output in (capsys.readouterr().out, report.read_text()):
        assert output.count("Worst year, 2022") == 3
