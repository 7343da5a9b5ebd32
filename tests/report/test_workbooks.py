"""The workbooks of `--xlsx`, read back and compared with the JSON."""

import datetime
import json
import math
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
from python_calamine import CalamineWorkbook

import oprisk_fast as op
from oprisk_fast import report
from oprisk_fast.cli import main
from oprisk_fast.files import load_model
from oprisk_fast.report.pages.page import Code, Facts, Section, TableBlock
from oprisk_fast.report.tables.entries import Numeric, format_bounds, format_digits, format_percent
from oprisk_fast.report.workbooks import sheet as sheet_module
from oprisk_fast.report.workbooks.book import write_book
from oprisk_fast.report.workbooks.values import convert_entry, convert_table
from support import workbooks

pytestmark = [
    pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning"),
    pytest.mark.xdist_group("workbook"),
]

DANISH = Path(__file__).parents[2] / "examples/danish/danish_fire.csv"
NAMES = ["=SUM(A1) '\"&", "https://example.com/<b>", "{=A1}"]
FITTED = f"""
[run]
years = 20_000
seed = 3
levels = [0.95, 0.99]
unit = "x!A1"

[[cell]]
name = {json.dumps(NAMES[0])}
losses = {{ file = "fire.csv", threshold = 20 }}
frequency = {{ family = "poisson" }}
severity = {{ family = "pareto" }}
insurance = [{{ deductible = 100, limit = 400 }}]
"""
SPECIFIED = """
[[cell]]
name = {0}
frequency = {{ family = "poisson", rate = 2 }}
severity = {{ family = "gpd", xi = {1}, scale = 30 }}
"""
MODEL = (
    FITTED
    + "".join(SPECIFIED.format(json.dumps(name), 0.3) for name in NAMES[1:])
    + '[dependence]\ncopula = "gaussian"\ncorrelation = [[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]]\n'
)


def to_approx(value):
    """A workbook stores 16 significant digits."""
    return pytest.approx(value, rel=1e-15, abs=0)


def run_command(output_directory, command, text, *options):
    shutil.copy(DANISH, output_directory / "fire.csv")
    (output_directory / "model.toml").write_text(text)
    outputs = [
        "--xlsx",
        str(output_directory / "out.xlsx"),
        "--json",
        str(output_directory / "out.json"),
    ]
    assert (
        main([command, str(output_directory / "model.toml"), "--jobs", "1", *options, *outputs])
        == 0
    )
    return workbooks.read(output_directory / "out.xlsx"), json.loads(
        (output_directory / "out.json").read_text()
    )


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    return tmp_path_factory.mktemp("workbook")


@pytest.fixture(scope="module")
def run_outputs(output_directory):
    return run_command(output_directory, "run", MODEL)


def test_summary_sheet_matches_json(run_outputs):
    book, figures = run_outputs
    assert book.sheetnames[:2] == ["Summary", "Exceedance"]
    assert book.sheetnames[-2:] == ["Warnings", "Inputs"]
    total = figures["total"]
    capital, gross, net, shortfall, mean = workbooks.values(book["Summary"])
    assert capital["Value"] == to_approx(total["capital"][1]["value"])
    bounds = total["uncertainty"]["levels"][1]["capital"]
    assert [capital[f"95% confidence interval, {bound}"] for bound in ("low", "high")] == to_approx(
        [bounds["low"], bounds["high"]]
    )
    for row, figure in [
        (gross, total["gross"]["levels"][1]["var"]),
        (net, total["net"]["levels"][1]["var"]),
        (shortfall, total["gross"]["levels"][1]["es"]),
        (mean, total["gross"]["mean"]),
    ]:
        assert row["Value"] == to_approx(figure["value"])
    assert mean["95% confidence interval, low"] == "–"
    computed = {row["Figure"]: row for row in workbooks.values(book["Summary"], -1)}
    for basis in ("gross", "net"):
        at_99 = total[basis]["levels"][1]
        expected = {"VaR 99%": at_99["var"], "ES 99%": at_99["es"], "Mean": total[basis]["mean"]}
        for name, figure in expected.items():
            error = "not known" if figure["se"] is None else to_approx(figure["se"])
            assert computed[name][f"{basis.capitalize()} ±"] == error
    assert datetime.date.today().isoformat() in book["Summary"]["A2"].value


def test_detail_sheets_match_json(run_outputs):
    book, figures = run_outputs
    for index, name in enumerate(["Cells at other levels", "Cells"]):
        rows = {row["Cell"]: row for row in workbooks.values(book[name])}
        for cell in figures["cells"]:
            row, var = rows.pop(cell["name"]), cell["gross"]["levels"][index]["var"]
            assert [row["VaR"], row["VaR ±"]] == to_approx([var["value"], var["se"]])
            assert row["Net ES"] == to_approx(cell["net"]["levels"][index]["es"]["value"])
        assert not rows
    rows = {(row["Cell"], row["Parameter"]): row for row in workbooks.values(book["Parameters"])}
    fit, alpha = figures["cells"][0]["severity"]["fit"], rows[NAMES[0], "alpha"]
    assert alpha["Value"] == to_approx(fit["parameters"]["alpha"])
    assert alpha["± error"] == to_approx(fit["se"]["alpha"])
    assert (rows[NAMES[0], "limit"]["Value"], rows[NAMES[2], "xi"]["Value"]) == (400, 0.3)
    (data,) = workbooks.values(book["Data"])
    assert (data["Losses"], data["From"]) == (36, datetime.datetime(1980, 1, 1))
    assert workbooks.values(book["Dependence"], -1)[1][NAMES[2]] == 0.2
    warnings = [(row["Kind"], row["Warning"]) for row in workbooks.values(book["Warnings"])]
    assert (
        warnings
        == [(diagnostic["kind"], diagnostic["text"]) for diagnostic in figures["diagnostics"]]
        != []
    )
    inputs = workbooks.texts([book["Inputs"]])
    assert any(figures["inputs"][0]["sha256"] in text for text in inputs)
    lines = [line for line in MODEL.splitlines() if line]
    assert inputs[-len(lines) :] == lines


def test_exceedance_chart_references_table_and_passes_through_var(run_outputs):
    book, figures = run_outputs
    sheet = book["Exceedance"]
    rows = {row["Annual exceedance probability"]: row for row in workbooks.values(sheet)}
    assert list(rows) == sorted(rows, reverse=True)
    assert rows[0.01]["Return period (years)"] == 100
    for basis, series in zip(("gross", "net"), sheet._charts[0].series, strict=False):
        var = figures["total"][basis]["levels"][1]["var"]["value"]
        x, y = (sheet[axis.numRef.f.partition("!")[2]] for axis in (series.xVal, series.yVal))
        points = {
            probability.value: amount.value for (amount,), (probability,) in zip(x, y, strict=True)
        }
        assert points[0.01] == to_approx(var)
        assert points == {probability: row[basis.capitalize()] for probability, row in rows.items()}


def test_workbook_has_no_numbers_as_text_formulas_or_links(output_directory, run_outputs):
    assert workbooks.figures_as_text(run_outputs[0]) == set()
    with zipfile.ZipFile(output_directory / "out.xlsx") as archive:
        sheets = b"".join(
            archive.read(name) for name in archive.namelist() if "worksheets/" in name
        )
    assert b"<f" not in sheets.replace(b"<filter", b"")
    assert b"<hyperlink" not in sheets
    assert (
        run_outputs[0]["Parameters"].freeze_panes,
        run_outputs[0]["Parameters"].print_title_rows,
    ) == (
        "A5",
        "$4:$4",
    )


def test_validation_workbook_matches_json(tmp_path):
    book, figures = run_command(tmp_path, "validate", FITTED, "--years", "4096")
    capital, parameters, _ = workbooks.values(book["Summary"])
    assert capital["Value"] == to_approx(figures["capital"])
    assert parameters["Interval, high"] == to_approx(figures["parameter_range"]["high"])
    rows = {(r["What is changed"], r["How"]): r for r in workbooks.values(book["Sensitivities"])}
    assert len(rows) == len(figures["sensitivities"])
    for effect in figures["sensitivities"]:
        row, change = rows[effect["name"], effect["setting"]], effect["change"]["capital"]
        assert row["Change in capital"] == to_approx(change["value"])
        assert row["Change in capital ±"] == to_approx(change["se"])
    (tests,) = workbooks.values(book["Tests of fit"])
    assert tests["AD"] == to_approx(figures["fit_tests"][0]["severity"]["tests"]["ad"]["p_value"])
    assert workbooks.values(book["The largest losses"])[0]["Date"] == datetime.datetime(1980, 7, 15)
    assert {header for _, header, _ in workbooks.figures_as_text(book)} == {"How"}


def test_workbook_uses_text_for_infinite_mean_and_empty_curve(model, tmp_path):
    report.write_xlsx(tmp_path / "a.xlsx", model(SPECIFIED.format('"a"', 1.2)).run(method="fft"))
    (row,) = workbooks.values(workbooks.read(tmp_path / "a.xlsx")["Cells"])
    assert (row["Mean"], row["Mean ±"], row["ES"]) == ("infinite", "not known", "infinite")
    rare = model(SPECIFIED.format('"a"', 0.1).replace("rate = 2", "rate = 1e-9")).run(method="fft")
    report.write_xlsx(tmp_path / "b.xlsx", rare)
    assert "There is no curve to draw." in workbooks.texts(workbooks.read(tmp_path / "b.xlsx"))


@pytest.mark.parametrize(
    ("entry", "codes"),
    [
        (op.Estimate(497.1234, 0.894), ["#,##0.00", "#,##0.00"]),
        (op.Estimate(497_213_456, 312_000), ['#,##0.00,,"m"', '#,##0,"k"']),
        (op.Estimate(1.23456e-7, 2.1e-9), ["0.000E+00", "0.0E+00"]),
        (format_percent(0.12345), ["#,##0.0%"]),
        (format_percent(0.02, 0, "+"), ["+#,##0%;-#,##0%;#,##0%"]),
        (format_digits(12.34, 2, " years"), ['#,##0" years"']),
        (Numeric("at least 2.5", 2.5), ['"at least "#,##0.0']),
        (Numeric("2019", 2019), ["0"]),
        (Numeric("<0.001", 0.00042, template="0.0004"), ["#,##0.0000"]),
        (Numeric("next to nothing", 0.0123), ["#,##0.000"]),
        (format_bounds(op.capital.Range(9.14, 50, 14_321)), ["#,##0.0", '#,##0,"k"']),
        (20_000, ["#,##0"]),
    ],
    ids=str,
)
def test_number_format_matches_text_digits(entry, codes):
    assert [value.number_format for value in convert_entry(entry)] == codes


def test_round_to_tens_preserves_value():
    ((value,),) = convert_table(["Capital"], [[format_digits(406.5, 2)]], round_to_tens=True)[1]
    assert (value.content, value.number_format) == (406.5, '[<405]0;[<=415]"410";0')


def test_round_to_tens_respects_format_limit(tmp_path):
    tables = {
        "Few": [format_digits(406.5, 2)],
        "Many": [format_digits(1004.0 + 10 * n, 3) for n in range(300)],
    }
    tables["Last"] = [format_digits(5120.0, 2)]
    sections = [
        Section(name, "", [TableBlock("", ["x"], [[entry] for entry in entries])], sheet=name)
        for name, entries in tables.items()
    ]
    write_book(tmp_path / "a.xlsx", "", "", sections)
    few, many, last = (
        {row["x"].number_format for row in workbooks.tables(sheet)[0]}
        for sheet in workbooks.read(tmp_path / "a.xlsx")
    )
    assert (few, last) == ({'[<405]0;[<=415]"410";0'}, {'[<5050]0;[<=5150]"5100";0'})
    assert many == {"#,##0"}


def test_workbook_text_round_trips(tmp_path):
    plain = ["007", "1e5", "TRUE", "#N/A", "@a", "-1+1", " a\tb\nc ", "_x0041_", "<r><t>a</t></r>"]
    long, controls = "😀 word" * 9_000, "a\x00b\r\u202e\ud800"
    rows = [[text, math.nan] for text in [*plain, controls, long]]
    blocks = [TableBlock("", ["Name", "=A1"], rows)]
    prose = [long, Facts([("label", long)]), Code("", long)]
    sections = [Section("a", "a", blocks, sheet="Table"), Section("b", "b", prose, sheet="Prose")]
    write_book(tmp_path / "a.xlsx", "Title", "", sections)
    book = CalamineWorkbook.from_path(tmp_path / "a.xlsx")
    header, *rows = book.get_sheet_by_name("Table", load_merged_cells=False).to_python()[3:]
    names = [row[0] for row in rows]
    assert (header[:2], rows[0][1]) == (["Name", "=A1"], "not available")
    assert names[: len(plain) + 1] == [*plain, r"a\x00b\r\u202e\ud800"]
    assert "".join(names[len(plain) + 1 :]) == long
    assert max(len(name.encode("utf-16-le")) // 2 for name in names) <= 32_767
    lines = book.get_sheet_by_name("Prose", load_merged_cells=False).to_python()[3:]
    assert "".join(text for line in lines for text in line) == long + "label" + long * 2


def test_long_table_moves_to_sheet_with_frozen_header(tmp_path):
    short, long = (TableBlock(f"{n} rows", ["n"], [[i] for i in range(n)]) for n in (2, 60))
    write_book(tmp_path / "a.xlsx", "", "", [Section("a", "a", [short, long], sheet="Both")])
    book = workbooks.read(tmp_path / "a.xlsx")
    assert "60 rows: see the sheet Both (2)." in workbooks.texts(book)
    assert [row["n"] for row in workbooks.values(book["Both (2)"])] == list(range(60))
    assert book["Both (2)"].freeze_panes == "A6"


@pytest.mark.parametrize("command", ["run", "validate"])
def test_xlsx_option_is_validated_before_computation(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(FITTED.replace("fire.csv", "losses.xlsx"))
    Path("losses.xlsx").write_text("never read")
    Path("link.xlsx").symlink_to("losses.xlsx")
    expected_errors = {"nowhere/a.xlsx": "cannot write", "-": "end the name in .xlsx"}
    expected_errors |= {"a.xls": "end the name in .xlsx", "link.xlsx": "would overwrite an input"}
    for path, message in expected_errors.items():
        assert main([command, "model.toml", "--xlsx", path]) == 2
        assert message in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    assert main([command, "model.toml", "--xlsx", "a.xlsx"]) == 2
    assert "`xlsx` extra" in capsys.readouterr().err
    assert Path("losses.xlsx").read_text() == "never read"


def test_writers_preserve_inputs_and_previous_workbook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DANISH, "fire.csv")
    Path("model.toml").write_text(FITTED)
    run = load_model("model.toml").run(method="fft", uncertainty=False)
    Path("link.xlsx").symlink_to("fire.csv")
    monkeypatch.chdir("/")
    for write in (report.write_xlsx, report.write_run):
        with pytest.raises(op.InputError, match="is an input of this run"):
            write(tmp_path / "link.xlsx", run)
    with pytest.raises(op.InputError, match="found must be"):
        report.write_xlsx(tmp_path / "a.xlsx", run.result)

    # It needs neither the losses again nor the `report` extra.
    (tmp_path / "fire.csv").unlink()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "jinja2", None)
    report.write_xlsx(tmp_path / "a.xlsx", run)
    before = {path: path.read_bytes() for path in tmp_path.glob("*") if path.exists()}
    monkeypatch.setattr(sheet_module.SheetWriter, "write_table", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        report.write_xlsx(tmp_path / "a.xlsx", run)
    assert {path: path.read_bytes() for path in tmp_path.glob("*") if path.exists()} == before
