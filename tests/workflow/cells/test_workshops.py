"""A workshop's sheet: its answers are matched exactly, and its errors are located."""

import inspect
import math
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.files import read_workshop, validate_model
from oprisk_fast.modelfile.workshop_keys import WorkshopTable

pytestmark = pytest.mark.filterwarnings("error::oprisk_fast.OpriskWarning")

HEADER = "name,once_in_years,typical,severe,maximum"
WORKSHOP = '[[workshop]]\nfile = "s.csv"\nsevere_once_in_events = 20\n'
SCIPY = {
    "lognormal": lambda x: stats.lognorm(x.sigma, scale=math.exp(x.mu)),
    "weibull": lambda x: stats.weibull_min(x.shape, scale=x.scale),
    "gamma": lambda x: stats.gamma(x.shape, scale=x.scale),
    "pareto": lambda x: stats.pareto(x.alpha, scale=x.minimum),
    "gpd": lambda x: stats.genpareto(x.xi, x.location, x.scale),
}


@pytest.fixture
def read(tmp_path):
    def read_cells(*lines, **keys):
        (tmp_path / "s.csv").write_text("\n".join(lines), "utf-8")
        has_key = any(key.startswith("severe_once") for key in keys)
        return read_workshop(
            tmp_path / "s.csv", **keys, **{} if has_key else {"severe_once_in_events": 20}
        )

    return read_cells


@pytest.mark.parametrize("family", SCIPY)
@pytest.mark.parametrize(("severe", "events"), [(3.3, 5), (30, 20), (3000, 1000)])
@pytest.mark.filterwarnings("ignore:.*the answers imply")
def test_family_matches_median_and_severe_loss(read, family, severe, events):
    (cell,) = read(HEADER, f"a,4,3,{severe},", severe_once_in_events=events, family=family)
    assert (cell.frequency, cell.severity.family) == (op.Poisson(0.25), family)
    assert SCIPY[family](cell.severity).sf([3, severe]) == pytest.approx([0.5, 1 / events], 1e-9)


def test_simulated_return_periods_match_answers(read):
    """The cap equals the severe loss, which changes neither answer."""
    (cell,) = read(HEADER, "a,0.5,1,10,10", severe_once_in_years=25)
    years, rng = 200_000, np.random.default_rng(1)
    losses = cell.severity.sample(rng.poisson(cell.frequency.rate * years), rng=rng)
    for amount, once_in in [(0, 0.5), (1, 1), (10, 25)]:
        assert abs(np.sum(losses >= amount) - years / once_in) < 4 * math.sqrt(years / once_in)
    assert losses.max() == 10


def test_row_values_override_keys(read):
    a, b, c, d = read(
        "Name,Rate,Typical,Severe,Severe once in years,Family,Minimum,Most-Likely,MAXIMUM",
        "a,2,1,10,,,,,",
        "b,2,1,10,1 in 50 years,Log-normal,,,n/a",
        "c,2,,,50,,1,2,9",
        "d,2,,,,Triangular,0,0,9",
        family="weibull",
    )
    assert (a.severity.family, b.severity.family) == ("weibull", "lognormal")
    assert [a.severity.sf(10), b.severity.sf(10)] == pytest.approx([1 / 20, 1 / 100])
    assert (c.severity, d.severity) == (op.PERT(1, 2, 9), op.Triangular(0, 0, 9))


def test_formatted_sheet_matches_canonical_sheet(read):
    expected = read(f"{HEADER},Unit", "a,2.5,1200,9000,,Retail", "b,10,300,2500,20000,Retail")
    actual = read(
        "Workshop of May;;;;;;",
        "Scenario;onceInYears;Typical loss (EUR);Worst case;maximum_eur;Unit;Status",
        "a;2,5;€1,2m;9.000.000;-;Retail;",
        "old;1;tbd;tbd;;Markets;Retired",
        "b;10 years;300k;2,5 Mio;20m;RETAIL ;",
        name="scenario",
        severe="Worst case",
        exclude={"status": "retired"},
        scale=1e-3,
    )
    assert actual == expected
    frame = pd.DataFrame(
        {"name": ["a"], "rate": 0.4, "typical": 1200, "severe": 9e3, "Unit": "Retail"}
    )
    assert read_workshop(frame, severe_once_in_events=np.int64(20)) == expected[:1]


def test_workbook_sheet_is_detected_and_merged_cells_repeat(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Loss"])
    book.active.append([2020, 5])
    sheet = book.create_sheet("Answers")
    for row in [["Title"], [*HEADER.split(","), "Unit"], ["a", 5, 1, 9, 50, "A"], ["b", 5, 2, 8]]:
        sheet.append(row)
    sheet.merge_cells("E3:E4")
    sheet.merge_cells("F3:F4")
    book.save(path := tmp_path / "s.xlsx")
    cells = read_workshop(path, severe_once_in_events=20)
    assert [(cell.severity.max_loss, cell.labels["unit"]) for cell in cells] == [(50, "A")] * 2
    with pytest.raises(op.InputError, match=r"s\.xlsx, sheet 'Answers', row 3: nothing says how"):
        read_workshop(path)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(op.InputError, match="any of the sheets 'Answers', 'Answers Copy': set sh"):
        read_workshop(path, severe_once_in_events=20)


def test_formula_error_in_maximum_is_rejected(tmp_path):
    book = openpyxl.Workbook()
    for row in [HEADER.split(","), ["a", 5, 1, 9, 50], ["b", 5, 2, 8, "#REF!"]]:
        book.active.append(row)
    book.save(path := tmp_path / "s.xlsx")
    with pytest.raises(op.InputError, match="row 3: '#REF!' in column 'maximum' is no number"):
        read_workshop(path, severe_once_in_events=20)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,5,10,4,,,,", "severe loss, 4, is below the typical one: .* above 10 would work"),
        ("b,5,10,10,,,,", "above 10 would work"),
        ("b,5,1,10,8,,,", "maximum, 8, is below the severe loss: one of 10 or more would work"),
        ("b,5,1,10,0.5,,,", "below the typical and the severe loss: one of 10 or more"),
        ("b,50,1,10,,,,", "once in 20 years: .* above 100 would work, .* once in 10 years"),
        ("b,10,1,10,,,,", "above 20 would work"),
        ("A ,5,1,10,,,,", "the name 'A' is that of row 2 too: a name of its own would work"),
        (",5,1,10,,,,", "no name"),
        ("b,,1,10,,,,", "fill in once_in_years or rate"),
        ("b,0,1,10,,,,", "once_in_years must be above 0"),
        ("b,6m,1,10,,,,", "'6m' in column 'once_in_years' is no number"),
        ("b,5,-1,10,,,,", "typical must be above 0"),
        ("b,5,1,,,,,", "it lacks severe"),
        ("b,5,1,10,tbd,,,", "'tbd' .* leave it empty for no cap"),
        ("b,5,1,10,20,0.5,,", "answers of both kinds"),
        ("b,5,,,20,3,2,", "most likely loss, 2, is below the minimum: one of 3 or more"),
        ("b,5,,,2,1,3,", "maximum, 2, is below the most likely loss: one of 3 or more"),
        ("b,5,,,,1,3,", "it lacks maximum"),
        ("b,5,1,10,,,,pert", "a pert is not set by typical and severe"),
        ("b,5,1,10,,,,weibul", "did you mean 'weibull'"),
        ("b,5,1,1e300,,,,gamma", "no gamma has a median of 1"),
        ("b,5,1,200,3,000,,,,x", "more fields than the header"),
    ],
)
def test_invalid_row_error_has_row_and_hint(read, row, message):
    with pytest.raises(op.InputError, match=rf"s\.csv, row 3: .*{message}"):
        read(f"{HEADER},minimum,most likely,family", "a,1,1,5,,,,", row, severe_once_in_years=20)


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        ([HEADER, "a,5,1,9,"], {"severe_once_in_years": None}, "set severe_once_in_events = 20 if"),
        ([HEADER], {"severe_once_in_years": 9, "severe_once_in_events": 9}, "and not both"),
        ([HEADER], {"severe_once_in_events": 2}, "severe_once_in_events must be above 2"),
        ([HEADER], {}, "there are no scenarios"),
        (["risk,rate,typical,severe", "a,1,1,9"], {}, "name = \"...\", from 'risk'"),
        (["name,rate (per month),typical,severe", "a,1,1,9"], {}, "no column 'once_in_years'"),
        ([f"{HEADER},rate", "a,5,1,9,,0.5"], {}, "is a rate of 0.2, not 0.5"),
        ([f"{HEADER},Severe (net)", "a,5,1,9,,5"], {}, "could be severe: rename one"),
        ([HEADER, 'a,5,"1,200","9,000",'], {}, "is '1,200' 1200 or 1.2"),
        ([HEADER, *(f"s{n},5,1,9," for n in range(1001))], {}, "the limit is 1,000"),
    ],
)
def test_invalid_sheet_is_rejected(read, lines, keys, message):
    with pytest.raises(op.InputError, match=message):
        read(*lines, **keys)


@pytest.mark.parametrize(
    ("lines", "kind", "text"),
    [
        ([HEADER, "a,5,1,9,", "Total,5,1,9,", "Made up"], "left-out", "3 ('Total'), 4 ('Made up')"),
        ([f"{HEADER},Deductible", "a,5,1,9,,2"], "likely-slip", "insurance is set in the model"),
        ([f"{HEADER},severe once in years", "a,10,1,9,,25"], "extrapolation", "give a maximum"),
    ],
)
def test_suspicious_rows_warn(read, lines, kind, text):
    with pytest.warns(op.OpriskWarning) as caught:
        assert len(read(*lines)) == 1
    assert [(item.message.kind, text in str(item.message)) for item in caught] == [(kind, True)]


@pytest.mark.parametrize(
    ("lines", "kind", "text"),
    [
        (["name,rate,typical,severe,Max", "a,5,1,9,20"], "likely-slip", 'set maximum = "Max"'),
        (
            ["name,rate,typical (EUR k),severe (EUR m)", "a,5,1000,9"],
            "unit",
            "'typical (EUR k)' and 'severe (EUR m)' name different units",
        ),
        ([HEADER, "a,5,€1,$9,"], "currency", "in $ and EUR"),
    ],
)
def test_suspicious_sheet_is_refused_unless_accepted(read, lines, kind, text):
    with pytest.raises(op.InputError, match=re.escape(text)) as refusal:
        read(*lines)
    assert refusal.value.kind == kind
    with pytest.warns(op.OpriskWarning) as caught:
        assert len(read(*lines, accept=kind)) == 1
    (warning,) = (item.message for item in caught)
    assert (warning.kind, text in str(warning)) == (kind, True)
    assert str(warning).endswith(f"(accepted: {kind})")


def test_suffixed_amounts_are_converted_to_header_unit(read):
    (cell,) = read("name,rate,typical (k),severe (k)", "a,1,900k,2m")
    assert cell.severity.ppf([0.5, 0.95]) == pytest.approx([900, 2000])


def test_table_keys_match_read_workshop_parameters():
    assert {*inspect.signature(read_workshop).parameters} == {*WorkshopTable.list_keys()}


@pytest.mark.full_ranges
@pytest.mark.parametrize("sizes", ["2,20,,,", ",,30,1,5"], ids=["lognormal", "pert"])
def test_error_factor_sets_var_interval(read, sizes):
    """Against the FFT's VaR on a grid of rates, times the error of the amounts."""
    (cell,) = read(f"{HEADER},minimum,most_likely", f"a,5,{sizes}", error_factor=2)
    spread, scores = math.log(2) / 1.645, np.linspace(-4, 4, 5)
    rates = (op.Poisson(0.2 * math.exp(spread * z)) for z in scores)
    results = [op.simulate(op.Cell("a", rate, cell.severity), method="fft") for rate in rates]
    rate_scores, size_scores = np.random.default_rng(1).standard_normal((2, 10**5))
    logs = np.interp(rate_scores, scores, np.log([result.capital() for result in results]))
    expected = np.quantile(np.exp(logs + spread * size_scores), [0.025, 0.5, 0.975])
    uncertainty = op.capital.parameter_uncertainty(op.simulate(cell, method="fft"), rng=1)
    actual = uncertainty.capital()
    # From 400 independent replicates the ends would have a standard error of 6%.
    assert [actual.low, actual.median, actual.high] == pytest.approx(expected, rel=0.08)
    assert uncertainty.method == "error factors"


def test_splitting_scenario_preserves_interval_width(read):
    widths = []
    for count in (1, 6):
        cells = read(HEADER, *(f"s{n},{count},2,20," for n in range(count)), error_factor=3)
        ranges = op.capital.parameter_uncertainty(op.simulate(cells, method="fft"), rng=1)
        widths.append(math.log(ranges.capital().high / ranges.capital().low))
    # Independent errors would leave about half of it.
    assert widths[1] == pytest.approx(widths[0], rel=0.15)


MIXED = f"""
[run]
years = 20_000
seed = 1
levels = [0.99]

[[cell]]
name = "fire"
labels = {{ unit = "Property" }}
losses = {{ file = "fire.csv", threshold = 20 }}
frequency = {{ family = "poisson" }}
severity = {{ family = "pareto", max_loss = 500 }}

{WORKSHOP}
insurance = {{ deductible = 5, limit = 10 }}
"""


def test_scenarios_combine_with_fitted_cell(model, tmp_path):
    rows = [f"{HEADER},minimum,most likely,error factor", "a,4,2,20,50,,,2", "b,10,,,30,1,5,"]
    (tmp_path / "s.csv").write_text("\n".join(rows))
    run = model(MIXED).run()
    document = run.to_dict()
    fire, a, b = document["cells"]
    assert "workshop" not in fire
    assert [entry["file"] for entry in document["inputs"]] == ["s.csv", "fire.csv"]
    assert run.uncertainty.method == "error factors + likelihood"
    assert (a["uncertainty"]["method"], b["uncertainty"]) == ("error factors", None)
    assert (a["workshop"]["row"], a["workshop"]["stated"].pop("error_factor")) == (2, 2)
    for sheet in (a["workshop"], b["workshop"]):
        assert {key: sheet["modelled"][key] for key in sheet["stated"]} == pytest.approx(
            sheet["stated"]
        )
    reference = SCIPY["lognormal"](run.cells["a"].severity)
    implied = [a["workshop"]["modelled"][f"{key}_once_in_years"] for key in ("severe", "maximum")]
    assert implied == pytest.approx([80, 4 / reference.sf(50)])
    recovery, expected = (
        a["expected_recovery"],
        reference.expect(lambda x: np.clip(x - 5, 0, 10)) / 4,
    )
    assert abs(recovery["value"] - expected) < 4 * recovery["se"]

    (tmp_path / "s.csv").write_text(f"{HEADER}\nFire,4,2,20,")
    with pytest.raises(op.InputError, match=r"s\.csv, row 2: the name 'Fire' is that of another"):
        model(MIXED).cells()


def test_sheet_amounts_are_converted_to_model_unit(model, tmp_path):
    (tmp_path / "s.csv").write_text(f"{HEADER}\na,4,1.2m,9m,")
    (cell,) = model(f'[run]\nunit = "EUR m"\n{WORKSHOP}').cells()
    assert cell.severity.ppf([0.5, 0.95]) == pytest.approx([1.2, 9])
    (cell,) = model(f'[run]\nunit = "EUR m"\n{WORKSHOP}scale = 1e-6').cells()
    assert cell.severity.ppf(0.5) == pytest.approx(1.2)


def test_validation_matches_other_families_to_answers(model, tmp_path, read):
    lines = HEADER, "a,4,2,10,"
    expected = {
        family: op.simulate(read(*lines, family=family), method="fft").capital() for family in SCIPY
    }
    with warnings.catch_warnings(action="ignore"):
        result = validate_model(model(f'[run]\nmethod = "fft"\n{WORKSHOP}'), years=2**15, seed=1)
    changes = {item.setting: item.change.gross for item in result.model_range.cells[0].families}
    assert {*changes} == {*SCIPY} - {"lognormal"}
    for family, change in changes.items():
        assert abs(change.value - (expected[family] - expected["lognormal"])) < 4 * change.se
