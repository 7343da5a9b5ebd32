"""The rounding and the text of a run's tables."""

import re

import pytest

import oprisk_fast as op
from oprisk_fast._html import format_entry
from oprisk_fast.report.tables import history_tables, run_tables, total_tables
from oprisk_fast.report.tables.entries import format_interval
from oprisk_fast.report.tables.evidence_tables import group_reasons
from oprisk_fast.workflow.model import get_figures

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

FIRE = """
[[cell]]
name = "fire"
losses = { file = "fire.csv", threshold = 10 }
frequency = { family = "poisson" }
severity = { family = "gpd" }
"""


def format_cell(severity, name="a", rate=2):
    return (
        f'[[cell]]\nname = "{name}"\nfrequency = {{family = "poisson", rate = {rate}}}\n'
        f"severity = {{{severity}}}\n"
    )


def test_estimate_without_standard_error_has_three_digits(model):
    assert str(op.Estimate(4_663_630_836.2)) == "4,660,000,000"
    assert str(op.Estimate(12_345, 0)) == "12,345"
    run = model(format_cell('family = "pareto", alpha = 1.5, minimum = 1e6')).run(
        years=20_000, seed=1
    )
    rows = dict(
        row[:2] for row in run_tables.tabulate_annual_loss(run, "", get_figures(run).total)[1]
    )
    for name in ("Mean", "ES 99.9%"):
        assert len(format_entry(rows[name]).replace(",", "").rstrip("0")) <= 3


@pytest.mark.full_ranges
def test_run_table_reports_interval_of_upper_bound(model):
    run = model(FIRE).run(years=20_000, seed=1)
    for description in (
        run_tables.describe_uncertainties(run)[0],
        total_tables.describe_precision(run),
    ):
        match = re.search(
            r"upper bound varies with the seed: read it as ([\d,]+) to ([\d,]+)", description
        )
        low, high = (float(bound.replace(",", "")) for bound in match.groups())
        assert low < run.uncertainty.capital().high < high
    mean = history_tables.tabulate_history(get_figures(run).cells[0].history)[1][0][2]
    assert re.fullmatch(r"\d{3}", format_entry(mean))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [("", "95% confidence interval"), ('estimate = "bayes"', "95% credible interval")],
)
def test_headline_names_interval_by_estimation_method(model, keys, expected):
    run = model(FIRE + keys).run(years=5_000, seed=1)
    assert expected in run_tables.format_headline(run)
    header, _ = run_tables.tabulate_annual_loss(run, "", get_figures(run).total)
    assert header[2] == "Monte Carlo error"


def test_cross_check_shows_error_of_fft_total(model):
    cells = "".join(format_cell('family = "lognormal", mu = 0, sigma = 1', name) for name in "ab")
    copula = '[dependence]\ncopula = "gaussian"\ncorrelation = 0.3\n'
    run = model(copula + cells).run(years=20_000, seed=1, check=True)
    total, first, _ = (format_entry(row[2]) for row in run_tables.tabulate_checks(run)[1])
    assert total == str(run.checks[0].fft)
    assert "±" in total
    assert "±" not in first


def test_capped_capital_has_no_monte_carlo_error(model):
    capped = format_cell('family = "lognormal", mu = 5, sigma = 1, max_loss = 60', rate=0.01)
    line = run_tables.describe_uncertainties(model(capped).run(years=50_000, seed=1))[1]
    assert line.startswith("Monte Carlo error: none in the capital, as the years ranked around")


def test_infinite_mean_warns_once(model):
    run = model(format_cell('family = "pareto", alpha = 0.9, minimum = 1')).run(
        years=20_000, seed=1
    )
    assert len([w for w in run.warnings if re.search("the mean (loss )?is infinite", w)]) == 1


@pytest.mark.parametrize(
    ("singular", "plural"),
    [
        ("it has no losses of its own", "each has no losses of its own"),
        ("the cell has no yearly counts", "each has no yearly counts"),
        ("its thresholds differ", "each one's thresholds differ"),
    ],
)
def test_group_reasons_pluralizes(singular, plural):
    assert group_reasons("None of", [("a", singular)], 2) == [f"None of a: {singular}."]
    assert group_reasons("None of", [(n, singular) for n in "abc"], 2) == [
        f"None of a; b and 1 more: {plural}."
    ]


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (163_456_789.0, 191_234_567.0, "163,000,000–191,000,000"),
        (2035.9123, 2037.8456, "2,035.9–2,037.8"),
        (-3.14159, -1.23456, "-3.14 to -1.23"),
        (0.0, float("inf"), "0 to infinite"),
    ],
)
def test_format_interval_rounds_by_width(low, high, expected):
    assert format_interval(low, high) == expected
