"""A loss database processed by `inspect`, `fit` and `run` in turn."""

import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from oprisk_fast import InputError
from oprisk_fast.cli import main
from oprisk_fast.files import inspect_losses, load_model
from oprisk_fast.modelfile.loss_keys import FileTable

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

EXAMPLE = Path(__file__).parents[2] / "examples/events"
QUICK = ["--resamples", "0", "--families", "lognormal,gamma"]
UNIT_RATE_FLAGS = "--currency Ccy --rates EUR=1,USD=1"


@pytest.fixture(autouse=True)
def loss_table(tmp_path, monkeypatch):
    """A synthetic export with ambiguous amount and date columns, and one empty amount."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    lines = ["Retail"] * 150 + ['The "desk"'] * 150 + ["Agency"] * 4
    amounts = np.r_[rng.lognormal(8, 1.5, 150), rng.gamma(2, 900, 154)].round(2)
    days = np.datetime64("2019-01-01") + rng.integers(1826, size=304).astype("timedelta64[D]")
    booked = days + np.timedelta64(40, "D")
    columns = {"Ref": np.arange(304), "Occurred": days, "Booked": booked, "Line": lines}
    frame = pd.DataFrame(columns | {"Ccy": ["EUR", "USD"] * 152, "Gross loss": amounts})
    frame = frame.assign(**{"Net loss": amounts / 2, "Recovery": 0, "Status": "Closed"})
    frame.loc[0, "Gross loss"], frame.loc[1:2, "Status"], frame.loc[4, "Ref"] = None, "Rejected", 3
    frame.to_csv("a b.csv", index=False)
    return frame


def run_command(capsys, *arguments):
    assert main(list(arguments)) == 0, capsys.readouterr().err
    return capsys.readouterr().out


def test_inspect_lists_all_open_choices(loss_table, capsys):
    result = json.loads(run_command(capsys, "inspect", "a b.csv", "--json", "-"))
    choices = {choice["key"]: choice for choice in result["choices"]}
    assert {key: choice["assumed"] for key, choice in choices.items() if choice["required"]} == {
        "amount": "Gross loss",
        "date": "Occurred",
        "skip": ["empty"],
        "currency": None,
    }
    assert list(choices)[3:] == ["currency", "exclude", "event", "recovery"]
    assert choices["amount"]["options"] == ["Gross loss", "Net loss"]
    complete = loss_table.dropna()
    by_year = complete.groupby(complete.Occurred.dt.year)["Gross loss"]
    assert [row["count"] for row in result["by_year"]] == by_year.size().tolist()
    assert [row["amount"] for row in result["by_year"]] == pytest.approx(by_year.sum().tolist())
    counts = {row["label"]: row["count"] for row in result["by_label"]["Line"]}
    assert counts == complete.Line.value_counts().to_dict()
    assert [c["holds"] for c in result["columns"][:4]] == ["numbers", "dates", "dates", "text"]
    assert [row["amount"] for row in result["preview"][:2]] == [None, complete["Gross loss"][1]]
    assert inspect_losses(loss_table).by_year == result["by_year"]


def test_inspect_prints_columns_before_error(capsys):
    assert main(["inspect", "a b.csv", "--amount", "Los"]) == 2
    output = capsys.readouterr()
    assert "Gross loss" in output.out
    assert "there is no column 'Los'" in output.err
    with pytest.raises(InputError, match="did you mean 'amount'"):
        inspect_losses("a b.csv", amont="x")


def test_flags_propagate_through_inspect_and_fit_to_model_file(loss_table, capsys):
    flags = "--exclude Status=Rejected --currency Ccy --rates EUR=1,USD=0.5 --recovery Recovery"
    flags += " --event Ref --index 3% --index-to 2024 --scale 1e-3 --header-row 1 --year-starts 1"
    command = shlex.split(
        run_command(capsys, "inspect", "a b.csv", *flags.split()).splitlines()[-1]
    )
    fitted = json.loads(run_command(capsys, *command[1:], *QUICK, "--json", "-"))
    Path("model.toml").write_text(fitted["model_block"])
    output = run_command(capsys, "run", "model.toml", "--years", "1e4", "--json", "out.json")
    (cell,) = json.loads(Path("out.json").read_text())["cells"]
    assert cell["losses"]["reconciliation"] == fitted["losses"]["reconciliation"]
    retained = loss_table.dropna().query("Status == 'Closed'")
    retained = retained.assign(
        euros=retained["Gross loss"] * retained.Ccy.map({"EUR": 1, "USD": 0.5})
    )
    events = retained.groupby("Ref").agg({"euros": "sum", "Occurred": "min"})
    total = (events.euros * 1.03 ** (2024 - events.Occurred.dt.year)).sum() / 1000
    expected = {"step": "modelled", "rows": 300, "amount": pytest.approx(total)}
    assert cell["losses"]["reconciliation"][-1] == expected
    assert f"{total:,.3f}" in output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--currency Ccy", "--currency requires --rates"),
        ("--index 0.03", "--index 0.03 requires --index-to"),
        ("--index-to 2020", "--index-to 2020 requires --index"),
        ("--index {rate", "--index: '{rate'"),
        ("--exclude Status", "COLUMN=VALUE"),
        ("--index a.csv --json a.csv", "would overwrite an input"),
        (
            f"--amount Recovery --date Booked --years 5 {UNIT_RATE_FLAGS} --event Ref --by Lime",
            "did you mean 'Line'",
        ),
    ],
)
def test_fit_rejects_invalid_loss_flags(capsys, flags, message):
    assert main(["fit", "a b.csv", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_loss_flags_cover_schema(capsys):
    flags = re.findall(r"--([a-z-]+)", run_command(capsys, "inspect", "--help"))
    expected = {field.alias or name for name, field in FileTable.model_fields.items()} - {"file"}
    assert {flag.replace("-", "_") for flag in flags} >= expected


def test_fit_by_prints_runnable_group(capsys):
    flags = ["--amount", "Net loss", "--date", "Occurred", "--by", "line", *QUICK]
    flags += UNIT_RATE_FLAGS.split()
    output = run_command(
        capsys, "fit", "a b.csv", *flags, "--json", "out.json", "--report", "out.html"
    )
    result = json.loads(Path("out.json").read_text())
    assert output.endswith(result["model_block"] + "\n")
    assert tomllib.loads(result["model_block"])["group"][0]["few_losses"] == "borrow"
    Path("model.toml").write_text(result["model_block"])
    agency, *cells = load_model("model.toml").cells()
    assert (agency.frequency.rate, agency.severity.family) == (0.8, result["pooled"]["best"])
    assert [cell.severity.family for cell in cells] == ["lognormal", "gamma"]
    for cell, group in zip(cells, result["groups"][1:], strict=True):
        best = group["fit"]["families"][0]
        assert (cell.name, cell.frequency.mean()) == (group["name"], pytest.approx(30))
        assert {k: getattr(cell.severity, k) for k in best["parameters"]} == best["parameters"]
    assert "Reconciliation" in Path("out.html").read_text()


CELL = """
[[cell]]
name = "{}"
frequency = {{ family = "poisson" }}
severity = {{ family = "lognormal" }}
losses = {{
    file = "a b.csv", amount = "Net loss", date = "Occurred", threshold = 200,
    currency = {{ column = "Ccy", rates = {{ EUR = 1, USD = 1 }} }}, {}
}}
"""


@pytest.mark.parametrize(
    ("keys", "captions"),
    [
        ('where = { Line = "Agency" }', ["for 2 cells"]),
        ("to = 2020", ["for cell a", "for cell b"]),
    ],
)
def test_cells_share_reconciliation_unless_rows_overlap(capsys, keys, captions):
    first = CELL.format("a", 'where = { Line = "Retail" }')
    Path("model.toml").write_text(first + CELL.format("b", keys))
    lines = run_command(capsys, "run", "model.toml", "--years", "1e4").splitlines()
    assert [line.rpartition(", ")[2] for line in lines if "Reconciliation" in line] == captions
    if len(captions) == 1:
        assert (
            next(line for line in lines if line.startswith("left out by where")).split()[4]
            == "-150"
        )


def test_external_source_is_prepared_and_reconciled(loss_table, capsys):
    Path("rates.csv").write_text("Currency,Rate\nEUR,1\nUSD,0.5\n")
    keys = 'currency = { column = "Ccy", rates = { file = "rates.csv" } }, skip = "empty"'
    keys += ', from = "2019-02-01", to = "2024-01-31"'
    Path("model.toml").write_text(
        CELL.format("a", "scale = 2")
        + 'estimate = "bayes"\nsampler = { draws = 200, chains = 2 }\n'
        + f'external = {{ file = "a b.csv", amount = "Gross loss", date = "Booked", {keys} }}\n'
    )
    output = run_command(capsys, "run", "model.toml", "--years", "1e4", "--json", "out.json")
    result = json.loads(Path("out.json").read_text())
    total = (loss_table["Gross loss"] * loss_table.Ccy.map({"EUR": 1, "USD": 0.5})).sum()
    (source,) = result["cells"][0]["external_losses"]
    assert source["reconciliation"][-1]["amount"] == pytest.approx(total)
    assert result["cells"][0]["losses"]["threshold"] == 400
    assert [entry["file"] for entry in result["inputs"]] == ["a b.csv", "rates.csv"]
    assert "as an external source" in " ".join(output.split())


def test_load_model_rejects_index_rate_without_base_year(model):
    with pytest.raises(InputError, match="cell 'a': losses: index: rate requires to"):
        model(CELL.format("a", "index = { rate = 0.03 }"))


def test_events_example_matches_pandas(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    rows = pd.read_excel("events.xlsx", header=2, engine="openpyxl").query("Status == 'Closed'")
    tables = pd.read_excel("events.xlsx", ["Rates", "Prices"], index_col=0, engine="openpyxl")
    rates, prices = tables.values()
    gross = rows["Gross loss"].astype(str).str.replace("K", "e3").astype(float)
    years = pd.to_datetime(rows.Occurred).dt.year
    rate = [rates.loc[pair] for pair in zip(years, rows.Ccy, strict=True)]
    rows = rows.assign(net=(gross - rows.Recovered.fillna(0)) * rate, year=years)
    events = rows.groupby(["Event type", "Event ID"]).agg({"net": "sum", "year": "min"})
    events = events.query("net >= 10_000")
    real = events.net * 131 / events.year.map(prices["Price level"]) / 1e6
    cells = load_model("model.toml").run(years=10_000).cells
    assert len(cells) == 3
    for name, cell in cells.items():
        assert cell.losses.amounts == pytest.approx(real[name].to_numpy())
