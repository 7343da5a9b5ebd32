"""`allocate_by`, from the model file to each output."""

import csv
import io

import pytest

import oprisk_fast as op
from oprisk_fast import report
from oprisk_fast.cli import main
from support import workbooks

CELL = """
[[cell]]
name = "%s"
labels = { unit = "%s" }
frequency = { family = "poisson", rate = 2 }
severity = { family = "lognormal", mu = 0, sigma = 1 }
"""
CELLS = CELL % ("a", "=<b>Retail") + CELL % ("b", "=<B>retail") + CELL % ("c", "")
CELLS += "insurance = { deductible = 5, limit = 100 }\n"
RUN = "[run]\nyears = 20_000\nseed = 1\nlevels = [0.9, 0.99]\nrelief_cap = 0.05\n"


def test_allocation_appears_in_every_output(model, tmp_path, capsys):
    loaded = model(RUN + 'allocate_by = "Unit"\n' + CELLS)
    run = loaded.run()
    total = run.to_dict()["total"]
    entries = total["capital_allocation"]
    keys = [(level, by) for level in (0.9, 0.99) for by in ("cell", "unit")]
    assert [(item["level"], item["by"]) for item in entries] == keys
    for item, capital in zip(entries[1::2], total["capital"], strict=True):
        assert sum(p["value"] for p in item["parts"].values()) == pytest.approx(capital["value"])
        assert item["cells"] == {"=<b>Retail": ["a", "b"], "(no unit)": ["c"]}
    amount, standalone = (entries[-1][key]["=<b>Retail"] for key in ("parts", "stand_alone"))

    rows = {row["measure"]: row for row in csv.DictReader(io.StringIO(run.to_csv()))}
    assert float(rows["capital_allocation(unit==<b>Retail)"]["se"]) == amount["se"]
    assert float(rows["capital_allocation"]["value"]) == entries[-2]["parts"]["c"]["value"]

    report.write_run(tmp_path / "report.html", run)
    page = (tmp_path / "report.html").read_text()
    assert "<b>Retail" not in page
    assert main(["run", str(loaded.path), "--xlsx", str(tmp_path / "book.xlsx")]) == 0
    for output in (capsys.readouterr().out, page):
        for fragment in (
            "99% by unit",
            str(op.Estimate(**amount)),
            "Allocation rule",
            "Stand-alone",
        ):
            assert fragment in output
    book = workbooks.read(tmp_path / "book.xlsx")
    row = workbooks.values(book["Units"])[0]
    assert (row["Unit"], row["Cells"]) == ("=<b>Retail", 2)
    figures = amount["value"], amount["se"], standalone["capital"]["value"]
    assert (row["Allocated"], row["Allocated ±"], row["Stand-alone"]) == pytest.approx(figures)
    assert not workbooks.figures_as_text(book)


def test_allocation_defaults_to_by_cell(model):
    def list_rules(extra="", **options):
        total = model(RUN + extra + CELLS).run(**options).to_dict()["total"]
        return [(item["by"], item["rule"]) for item in total.get("capital_allocation", [])]

    assert list_rules('allocation_rule = "var"\n') == [("cell", "var")] * 2
    assert list_rules("allocate_by = []\n") == list_rules(method="fft") == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            'allocate_by = ["units"]',
            r"model\.toml: run: allocate_by: no cell has the label 'units'",
        ),
        ('allocation_rule = "ES"', "allocation_rule: unknown rule 'ES': did you mean 'es'"),
        ('allocate_by = "unit"\nmethod = "fft"', "cannot allocate the capital"),
    ],
)
def test_invalid_allocation_key_is_named(model, keys, message):
    with pytest.raises(op.InputError, match=message):
        model(f"{RUN}{keys}\n{CELLS}").run()
