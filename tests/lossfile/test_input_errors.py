"""Each known input error gives the capital of the corrected input, or is refused."""

import json
import shlex
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from oprisk_fast import InputError, Posterior
from oprisk_fast.cli import main
from oprisk_fast.files import fit_losses, inspect_losses, load_model, read_losses

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

CASES = Path(__file__).parents[1] / "fixtures/input_errors"
FILES = Path(__file__).parents[1] / "fixtures/misread_files"
CONVERTED = [
    "exclude_years", "header_unit", "index_rates_silent", "ods_merged_losses", "suffix_unit",
    "total_row_dated", "unit_column", "workshop_percent_rate", "workshop_unit",
]  # fmt: skip
# The kind of the refusal, and what its message must name.
REFUSED = {
    "censored": ("censored", "censored_at = 15000"),
    "constant_date_column": ("dates", 'date = "IDATE"'),
    "cumulative_amounts": ("repeated-event", "event_amount"),
    "currencies": ("currency", "set currency"),
    "decimal_mark": ("decimal-mark", "set decimal"),
    "decimal_mark_csv": ("decimal-mark", "set decimal"),
    "duplicated_rows": ("duplicate-rows", "set duplicates"),
    "forgotten_threshold_90": ("forgotten-threshold", "threshold = 20000"),
    "inverted_rates": ("likely-slip", "0.00625"),
    "level_complement": ("likely-slip", "levels = [0.999]"),
    "mistyped_year": ("period", "row 27"),
    "mu_amount": ("likely-slip", "mu is 50"),
    "negative_skip": ("left-out", "negate"),
    "net_amounts": ("net-amounts", "set amount"),
    "partial_years_silent": ("period", 'from = "2021-10-01"'),
    "penalty_beside_costs": ("bad-input", "'Sanction', 'Legal costs'"),
    "placeholder_event": ("repeated-event", '{ "0" = "" }'),
    "rejected_status": ("status", 'exclude = { Status = ["Rejected"] }'),
    "repeated_event": ("duplicate-rows", 'event = "Event ID"'),
    "stray_early_date": ("period", "from = 2019"),
    "trend": ("trend", "from = 2023"),
    "two_file_units": ("unit", "scale = 1000"),
    "where_error_cells": ("left-out", "'#N/A'"),
    "where_typo": ("empty-selection", "'Markets'"),
    "workshop_blank_scenario": ("left-out", "'Rogue trader'"),
    "workshop_currencies": ("currency", "EUR and ¥"),
    "workshop_max": ("likely-slip", 'maximum = "Max"'),
    "xlsb_error": ("bad-input", "row 3: '#REF!'"),
    "years_too_short": ("period", "years is 1"),
}


def compute_capital(path):
    run = load_model(path).run(years=20_000)
    return run.result.capital(run.level)


def test_every_case_is_listed():
    assert sorted([*CONVERTED, *REFUSED]) == sorted(p.name for p in CASES.iterdir() if p.is_dir())


@pytest.mark.parametrize("case", CONVERTED)
def test_stated_meaning_gives_the_expected_capital(case):
    # The expected index is rounded to four digits.
    expected = pytest.approx(compute_capital(CASES / case / "expected.toml"), rel=1e-3)
    assert compute_capital(CASES / case / "model.toml") == expected


@pytest.mark.parametrize("case", REFUSED)
def test_error_is_refused_with_its_key(case):
    kind, hint = REFUSED[case]
    assert load_model(CASES / case / "expected.toml").cells()
    with pytest.raises(InputError) as caught:
        load_model(CASES / case / "model.toml").cells()
    assert caught.value.kind == kind
    assert hint in str(caught.value)


@pytest.mark.parametrize("case", [case for case in REFUSED if REFUSED[case][0] != "bad-input"])
def test_accept_overrides_the_refusal_and_marks_the_warning(case):
    kinds = [REFUSED[case][0], "censored", "repeated-event"]
    run = load_model(CASES / case / "model.toml").run(years=1000, accept=kinds)
    assert REFUSED[case][0] in [warning.kind for warning in run.warnings if warning.accepted]


@pytest.mark.parametrize(
    ("case", "before", "after"),
    [
        ("cumulative_amounts", 'event = "', 'event_amount = "latest", event = "'),
        ("duplicated_rows", 'event = "', 'duplicates = "drop", event = "'),
        ("placeholder_event", 'event = "', 'label_map = { "Event ID" = { 0 = "" } }, event = "'),
        ("where_error_cells", "where", 'label_map = { Line = { "#N/A" = "Retail" } }, where'),
        ("two_file_units", "[run]", '[run]\nunit = "EUR"'),
    ],
)
def test_suggested_key_gives_the_expected_capital(tmp_path, case, before, after):
    model = shutil.copytree(CASES / case, tmp_path / case) / "model.toml"
    model.write_text(model.read_text().replace(before, after))
    expected = compute_capital(CASES / case / "expected.toml")
    assert compute_capital(model) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "case",
    [
        "censored",
        "decimal_mark_csv",
        "forgotten_threshold_90",
        "mistyped_year",
        "rejected_status",
        "trend",
    ],
)
def test_inspect_prints_a_command_that_fit_and_run_accept(case, capsys, tmp_path):
    path = CASES / case / "losses.csv"
    (choice,) = (choice for choice in inspect_losses(path).choices if choice["required"])
    with pytest.raises(InputError) as caught:
        fit_losses(path)
    assert caught.value.kind == choice["kind"] == REFUSED[case][0]
    assert main(["inspect", str(path)]) == 0
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert main([*command, "--families", "lognormal", "--resamples", "0", "--json", "-"]) == 0
    (tmp_path / "model.toml").write_text(json.loads(capsys.readouterr().out)["model_block"])
    assert load_model(tmp_path / "model.toml").cells()


def test_refusal_lists_the_questions_of_every_table(tmp_path):
    text = "[run]\nlevels = [0.001]\n"
    for case in ("censored", "rejected_status", "penalty_beside_costs"):
        cell = (CASES / case / "model.toml").read_text().partition("[[cell]]")[2]
        text += "[[cell]]" + cell.replace('"a"', f'"{case}"').replace(
            "losses.csv", str(CASES / case / "losses.csv")
        )
    text += f'[[workshop]]\nfile = "{CASES}/workshop_max/workshop.csv"\nsevere_once_in_events = 20'
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_model(tmp_path / "model.toml").run()
    for key in ("levels =", "censored_at =", "exclude =", "set amount", "maximum ="):
        assert key in str(caught.value)


@pytest.mark.parametrize("table", ["[run]", "[[cell]]", None])
def test_every_output_records_accept_and_no_absolute_path(tmp_path, monkeypatch, capsys, table):
    monkeypatch.chdir(shutil.copytree(CASES / "currencies", tmp_path / "secret/case"))
    text = Path("model.toml").read_text() + 'estimate = "bayes"\nsampler = { draws = 200 }\n'
    accepted = text.replace(table, f'{table}\naccept = "currency"') if table else text
    Path("model.toml").write_text(accepted)
    flags = "--json a.json --csv a.csv --report a.html --xlsx a.xlsx --save-posteriors saved"
    flags += " --accept currency" * (not table)
    assert main(["run", "model.toml", "--years", "2000", *flags.split()]) == 0
    outputs = [
        capsys.readouterr().err,
        *(Path(name).read_text() for name in ("a.json", "a.html")),
        zipfile.ZipFile("a.xlsx").read("xl/sharedStrings.xml").decode(),
        " ".join(Posterior.load("saved/a.npz").warnings),
    ]
    for output in outputs:
        assert "(accepted: currency)" in output
        assert "secret" not in output
    assert "accepted(kind=currency)" in Path("a.csv").read_text()
    assert [d["kind"] for d in json.loads(outputs[1])["diagnostics"] if d.get("accepted")] == [
        "currency"
    ]


def test_fit_carries_accept_into_its_model_block(tmp_path):
    options = {"families": ["lognormal"], "resamples": 0, "accept": "currency"}
    findings = fit_losses(CASES / "currencies/losses.csv", **options)
    (tmp_path / "model.toml").write_text(findings.block)
    assert 'accept = ["currency"]' in findings.block
    assert load_model(tmp_path / "model.toml").cells()


def test_accept_rejects_an_unknown_kind():
    with pytest.raises(InputError, match=r"accept 'curency'.*'currency'"):
        load_model(CASES / "currencies/model.toml", accept="curency")


@pytest.mark.parametrize("bounds", ["", ", from = 2015"])
def test_basel_counts_a_late_booking_in_its_own_year(tmp_path, bounds):
    model = shutil.copytree(FILES, tmp_path / "files") / "late_booking.toml"
    model.write_text(model.read_text().replace('"Event ID"', f'"Event ID"{bounds}'))
    rows = pd.read_csv(FILES / "late_booking.csv", parse_dates=["Date of accounting"])
    expected = 15 * rows.Loss[rows["Date of accounting"].dt.year >= 2015].sum() / 10
    basel = load_model(model).run(years=1000, uncertainty=False).basel
    assert basel.loss_component == pytest.approx(expected)
    assert basel.capital == pytest.approx(990, abs=0.5)


def test_basel_is_net_of_insurance_by_accounting_date(tmp_path, model):
    rows = [
        f"{y}-12-{d},{y + 1}-01-{d},{d + y % 7},{d / 5}"
        for y in range(2012, 2025)
        for d in (10, 25)
    ]
    (tmp_path / "a.csv").write_text("Occurred,Booked,Loss,Insurance recovery\n" + "\n".join(rows))
    text = (FILES / "late_booking.toml").read_text().replace("late_booking", "a")
    run = model(text.replace('event = "Event ID"', 'date = "Occurred"')).run(
        years=1000, uncertainty=False
    )
    net = sum(0.8 * day + year % 7 for year in range(2014, 2024) for day in (10, 25))
    assert run.basel.loss_component == pytest.approx(15 * net / 10)
    assert "net of 'Insurance recovery', dated by 'Booked'" in run.basel.losses


@pytest.mark.parametrize(("suffix", "last_year"), [("xlsx", 2023), ("xls", 2022)])
def test_serial_dates_follow_the_1904_system(suffix, last_year):
    period = read_losses(FILES / f"date1904_serial.{suffix}").period
    assert (period.start.year, period.end.year) == (2018, last_year)


@pytest.mark.parametrize("skip", [None, ["empty", "text"]])
def test_formula_cached_as_zero_is_refused_by_its_cell(skip):
    with pytest.raises(InputError, match=r"row 4: .* formula without a value in B4"):
        read_losses(FILES / "uncalculated_formula.xlsx", skip=skip)


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame({"loss": pl.Series([0.7, 0.6, 1.1], dtype=pl.Float32)}),
        pd.DataFrame({"loss": np.float32([0.7, 0.6, 1.1])}),
        pd.DataFrame({"loss": pd.array([0.7, 0.6, 1.1], "Float32")}),
    ],
)
def test_float32_equal_to_the_threshold_is_kept(frame):
    assert read_losses(frame, threshold=0.7).amounts.tolist() == [0.7, 1.1]


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize(("frequency", "count"), [("Q-MAR", 8), ("Y-MAR", 2)])
def test_pandas_periods_are_fiscal(as_index, frequency, count):
    periods = pd.period_range("2019-04-01", periods=count, freq=frequency)
    frame = pd.DataFrame({"loss": np.arange(count) ** 2 + 20.5}, index=periods)
    losses = read_losses(frame if as_index else frame.reset_index(names="quarter"))
    assert str(losses.period) == "2019-04-01 to 2021-03-31 (2 years)"
    assert losses.annual_counts.tolist() == [count // 2] * 2


def test_inspect_chooses_columns_by_their_values():
    assert inspect_losses(FILES / "fine_beside_flags.csv").losses.amount_column == "Fine"
    inspection = inspect_losses(CASES / "constant_date_column/export_date.csv")
    assert (inspection.losses.date_column, inspection.choices) == ("IDATE", [])
