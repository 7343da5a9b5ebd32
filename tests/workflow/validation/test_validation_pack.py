"""`validate_model`, compared with models that are edited directly and solved by FFT."""

import datetime
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.cli import main
from oprisk_fast.files import load_model, validate_model
from oprisk_fast.fitting.adequacy import assess_counts
from oprisk_fast.workflow.validation import backtest, fit_tests, model_range, sensitivities
from oprisk_fast.workflow.validation.evaluator import ChangeEvaluator
from oprisk_fast.workflow.variants.refits import CellChange, remove_loss
from support.models import near

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
FIXTURE = Path(__file__).parents[2] / "fixtures" / "validation-format-1.json"

# Synthetic: ten losses in each of six years, and eight tiny ones in another unit.
AMOUNTS = np.random.default_rng(3).lognormal(1, 1.2, 60).round(3)
YEARS = np.repeat(np.arange(2015, 2021), 10)
RUN = "[run]\nyears = 20_000\nseed = 1\nlevels = [0.999]\n"
CELL = """
[[cell]]
name = "a"
losses = { file = "losses.csv", where = { unit = "a" } }
frequency = { family = "poisson" }
severity = { family = "lognormal" }
"""
GROUP = """
[[group]]
by = "unit"
losses = { file = "losses.csv", threshold = 0.001 }
frequency = { family = "poisson" }
severity = { family = "gpd" }
few_losses = "borrow"

[[cell]]
name = "given <b>"
frequency = { family = "poisson", rate = 2 }
severity = { family = "weibull", shape = 0.7, scale = 10 }
insurance = { deductible = 20, limit = 50 }

[dependence]
copula = "gaussian"
correlation = [[1, 0.2, 0.1], [0.2, 1, 0.3], [0.1, 0.3, 1]]
"""


def write_model(directory, text, amounts=AMOUNTS):
    rows = [f"{year}-06-15,a,{amount}" for year, amount in zip(YEARS, amounts, strict=True)]
    rows += [f"{2015 + n % 6}-03-01,b,{0.01 * (n + 1):.2f}" for n in range(8)]
    (directory / "losses.csv").write_text("\n".join(["date,unit,amount", *rows]))
    (directory / "model.toml").write_text(RUN + text)
    return directory / "model.toml"


def make_evaluator(directory, text, amounts=AMOUNTS):
    run = load_model(write_model(directory, text, amounts)).run(uncertainty=False)
    return ChangeEvaluator(run, 8192, None)


def solve_fft(amounts, years=6):
    logs = np.log(amounts)
    cell = op.Cell("a", op.Poisson(len(logs) / years), op.Lognormal(logs.mean(), logs.std()))
    return op.simulate(cell, method="fft").gross


def compute_var(amounts):
    return solve_fft(amounts).value_at_risk(0.999).value


@pytest.fixture(scope="module")
def validation(tmp_path_factory):
    return validate_model(write_model(tmp_path_factory.mktemp("one"), CELL), years=8192)


def test_removed_or_added_loss_matches_edited_file(validation):
    largest, added = validation.largest_losses[0], validation.next_loss[-1]
    assert (largest.amount, largest.row) == (AMOUNTS.max(), AMOUNTS.argmax() + 2)
    assert near(largest.change.capital, compute_var(np.sort(AMOUNTS)[:-1]) - compute_var(AMOUNTS))
    assert near(added.change.capital, compute_var([*AMOUNTS, added.amount]) - compute_var(AMOUNTS))
    logs = np.log(AMOUNTS)
    survival = stats.norm.sf(np.log(added.amount), logs.mean(), logs.std())
    assert added.chance == pytest.approx(-np.expm1(-10 * survival))


def test_backtest_uses_earlier_years_and_reports_power(validation):
    test, probabilities, powers = validation.backtest, [], []
    assert [year.start.year for year in test.years] == [2018, 2019, 2020]
    for year in test.years:
        loss = solve_fft(AMOUNTS[year.start.year > YEARS], year.start.year - 2015)
        var = loss.value_at_risk(0.999).value
        assert year.observed == pytest.approx(AMOUNTS[year.start.year == YEARS].sum())
        assert near(year.var, var)
        probabilities.append(loss.exceedance_probability(year.observed).value)
        powers.append(loss.exceedance_probability(var / 2).value)
    assert test.p_value == pytest.approx(stats.combine_pvalues(probabilities).pvalue, abs=0.03)
    assert test.power == pytest.approx(1 - np.prod(1 - np.array(powers)), rel=0.05)


def test_backtest_warns_on_growing_losses(tmp_path):
    evaluator = make_evaluator(tmp_path, CELL, AMOUNTS * np.where(YEARS == 2020, 30, 1))
    with pytest.warns(op.OpriskWarning) as caught:
        assert backtest.run_backtest(evaluator, lambda *_: None).breaches == 1
    assert [warning.message.kind for warning in caught] == ["backtest"]


def test_model_range_covers_plausible_families(validation):
    fits = {family: op.fit(family, AMOUNTS) for family in ("lognormal", "gpd", "pareto")}
    effects = {effect.setting: effect for effect in validation.model_range.cells[0].families}
    assert fits["pareto"].aic > fits["lognormal"].aic + 4
    assert "pareto" not in effects
    gpd = op.simulate(op.Cell("a", op.Poisson(10), fits["gpd"]), method="fft").capital()
    assert near(effects["gpd"].change.capital, gpd - compute_var(AMOUNTS))
    deltas = [0, *(effect.change.capital.value for effect in effects.values() if effect.change)]
    assert validation.model_range.high == pytest.approx(validation.capital + max(deltas))
    assert validation.model_range.low == pytest.approx(validation.capital + min(deltas))


def test_fit_tests_accept_true_and_reject_borrowed_severity(validation, tmp_path):
    result = validation.fit_tests[0].severity
    assert not result.rejected
    logs = np.log(AMOUNTS)
    distance = stats.kstest(logs, stats.norm(logs.mean(), logs.std()).cdf).statistic
    assert result.tests["ks"]["value"] == pytest.approx(distance)
    borrowed = fit_tests.run_cell_tests(make_evaluator(tmp_path, GROUP), "b").severity
    assert (borrowed.method, borrowed.rejected) == ("borrowed severity", True)


def test_count_tests_detect_mean_dispersion_and_trend():
    def get_p_values(counts):
        tests = assess_counts(op.Poisson(20), counts, np.random.default_rng(1))
        return {name: test.p_value for name, test in tests.items()}

    steady = [22, 17, 25, 19, 14, 21, 24, 18]
    assert get_p_values(steady)["dispersion"] == pytest.approx(
        op.fitting.dispersion_test(steady).p_value, abs=0.06
    )
    assert min(get_p_values(steady).values()) > 0.2
    assert get_p_values(np.add(steady, 8).tolist())["mean"] < 0.01
    assert get_p_values([9, 12, 15, 19, 22, 25, 28, 31])["trend"] < 0.01


def test_changed_loss_refits_only_cell_and_borrowers(tmp_path):
    evaluator = make_evaluator(tmp_path, GROUP)
    edit = CellChange(losses=partial(remove_loss, AMOUNTS.argmax() + 2))
    cells = evaluator.refit({"a": edit}).cells
    assert list(cells) == ["a", "b"]
    assert cells["a"].frequency.rate == pytest.approx(59 / 6)
    assert cells["b"].frequency.rate == pytest.approx(8 / 6)
    assert cells["b"].severity_fit.n == 67
    assert AMOUNTS.max() not in cells["b"].severity_fit.data


def test_backtest_resamples_pool_without_later_losses(tmp_path):
    """Cell b has few losses, so cell a's last year would leak into it through the pool."""
    text, end = GROUP.replace('"borrow"', '"pool"'), datetime.date(2019, 12, 31)
    parameters = []
    for factor in (1, 30):
        evaluator = make_evaluator(tmp_path, text, AMOUNTS * np.where(YEARS == 2020, factor, 1))
        cells = evaluator.refit(
            {x: backtest._truncate_cell(evaluator, x, end) for x in "ab"}, resample_pools=True
        ).cells
        parameters.append(cells["b"].severity_fit.parameters)
    assert parameters[0] == parameters[1]
    assert fit_tests.run_cell_tests(evaluator, "b").severity.method == "pooled severity"
    edit = CellChange(losses=partial(remove_loss, AMOUNTS[-10:].argmax() + 52))
    assert [cell.severity_fit.n for cell in evaluator.refit({"a": edit}).cells.values()] == [59]


def test_sensitivities_vary_each_source_and_scenario(tmp_path):
    sources = """estimate = "bayes"
sampler = { draws = 500, chains = 2 }
external = { file = "losses.csv", where = { unit = "a" }, scale = 3, weight = 0.5 }
scenario = { loss = 100, once_in_years = 10 }
"""
    evaluator = make_evaluator(tmp_path, CELL + sources)
    changes = {
        (c.name.split()[0], c.setting): c for c in sensitivities.list_sensitivities(evaluator, [])
    }
    assert [setting for name, setting in changes if name == "weight"] == ["at 0", "at 0.25", "at 1"]
    rarer, commoner = (changes["scenario", f"{x} as often"] for x in ("half", "twice"))
    assert (
        evaluator.evaluate(rarer).change.gross.value < evaluator.evaluate(commoner).change.gross.low
    )
    internal = evaluator.refit(changes["weight", "at 0"].cells).cells["a"].severity.summary["mu"]
    assert internal.mean == pytest.approx(np.log(AMOUNTS).mean(), abs=0.1)
    assert fit_tests.run_cell_tests(evaluator, "a").severity.method == "posterior predictive"


@pytest.mark.parametrize(
    "dependence", [op.Dependence("gaussian", correlation=0.5), op.Dependence("frank", tau=1 / 3)]
)
def test_alternative_copulas_preserve_kendall_tau(dependence):
    others = [change.dependence for change in model_range._list_copula_changes(dependence)[0]]
    assert len(others) == 4
    for other in others:
        assert (other.tau or 2 / np.pi * np.arcsin(other.correlation)) == pytest.approx(1 / 3)


def collect_keys(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in collect_keys(item, path)}
    if not isinstance(value, dict) or path.endswith(("left_out", "fixed_thresholds")):
        return {path}
    return {path}.union(*(collect_keys(item, f"{path}.{key}") for key, item in value.items()))


def test_validate_command_counts_failures_and_keeps_format_1(validation, tmp_path, capsys):
    """Cell a has 60 losses, so it may not be fitted to fewer."""
    text = GROUP.replace('few_losses = "borrow"', "min_losses = 60").replace(
        "threshold = 0.001", 'threshold = 0.001, where = { unit = "a" }'
    )
    model = write_model(
        tmp_path, text.replace("[[1, 0.2, 0.1], [0.2, 1, 0.3], [0.1, 0.3, 1]]", "0.2")
    )
    outputs = ["--json", str(tmp_path / "v.json"), "--report", str(tmp_path / "v.html")]
    assert main(["validate", str(model), "--years", "4096", "--jobs", "1", *outputs]) == 0
    out, err = capsys.readouterr()
    document, page = (
        json.loads((tmp_path / "v.json").read_text()),
        (tmp_path / "v.html").read_text(),
    )
    failed = [*document["largest_losses"], *document["backtest"]["years"]]
    assert all("min_losses" in entry["failure"] for entry in failed)
    assert document["failed"] >= len(failed) == 13
    assert f"{document['failed']} of the validation's refits failed" in err
    assert "failed-refits" in {entry["kind"] for entry in document["diagnostics"]}
    assert "No back-test of given <b>: it has no losses of its own." in out
    assert "given &lt;b&gt;" in page
    assert "given <b>" not in page
    stored = json.loads(FIXTURE.read_text())
    assert document["format"] == stored["format"] == 1
    assert collect_keys(stored) <= collect_keys(document) | collect_keys(validation.to_dict())


@pytest.mark.parametrize("years", [100, 1e9, 5000.5])
def test_invalid_years_are_rejected_before_loading(years):
    with pytest.raises(op.InputError, match="years"):
        validate_model("nowhere.toml", years=years)
