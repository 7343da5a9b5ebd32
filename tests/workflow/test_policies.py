"""`[[policy]]`, from the model file to each output."""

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
frequency = { family = "poisson", rate = 3 }
severity = { family = "lognormal", mu = 1, sigma = 1.3 }
"""
NAME = "=<b>crime"
MODEL = (
    "[run]\nyears = 20_000\nseed = 1\nlevels = [0.99]\nrelief_cap = 0.1\n"
    + "".join(CELL % pair for pair in [("a", "Retail"), ("b", "retail"), ("c", "Markets")])
    + f'[[policy]]\nname = "{NAME}"\nwhere = {{ unit = "Retail" }}\n'
    + "deductible = 5\nlimit = 30\nreinstatements = 1\nreinstatement_premium = 0.5\npremium = 9\n"
)
GROUP = """
[[group]]
by = ["type"]
losses = { file = "losses.csv", years = 5 }
frequency = { family = "poisson" }
severity = { family = "lognormal", mu = 0, sigma = 1 }
"""


def test_policy_outputs_match_simulate(model, tmp_path, capsys):
    loaded = model(MODEL)
    run = loaded.run()
    (entry,), result = run.to_dict()["policies"], run.result.policies[NAME]
    assert (entry["name"], entry["cells"], entry["premium"]) == (NAME, ["a", "b"], 9)
    (at_level,) = entry["levels"]
    assert op.Estimate(**at_level["relief"]) == result.relief(0.99)
    assert at_level["relief"]["value"] < at_level["relief_before_cap"]["value"]
    assert op.Estimate(**entry["exhaust_probability"]) == result.exhaust_probability
    direct = op.simulate(loaded.cells(), policies=loaded.policies, years=20_000, level=0.99, rng=2)
    recovery = direct.policies[NAME].expected_recovery
    assert abs(recovery.value - entry["expected_recovery"]["value"]) < 6 * recovery.se

    rows = {row["measure"]: row for row in csv.DictReader(io.StringIO(run.to_csv()))}
    assert float(rows[f"policy_relief(name={NAME})"]["value"]) == at_level["relief"]["value"]

    report.write_run(tmp_path / "report.html", run)
    page = (tmp_path / "report.html").read_text()
    assert "<b>crime" not in page
    assert main(["run", str(loaded.path), "--xlsx", str(tmp_path / "book.xlsx")]) == 0
    for output in (capsys.readouterr().out, page):
        for fragment in (
            "Attaches",
            "Exhausted",
            str(result.relief(0.99)),
            str(result.expected_recovery),
        ):
            assert fragment in output
    book = workbooks.read(tmp_path / "book.xlsx")
    row = workbooks.values(book["Policies"])[0]
    assert (row["Policy"], row["Premium"]) == (NAME, 9)
    assert row["After the cap"] == pytest.approx(at_level["relief"]["value"])
    assert not workbooks.figures_as_text(book)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('where = { unit = "Retail" }', 'where = { unit = "Retial" }', "Retial"),
        ("limit = 30\n", "", "reinstatements need a limit"),
        ("premium = 9", "premium = 9\nshares = 1", "did you mean 'share'"),
    ],
)
def test_invalid_policy_error_names_file_and_policy(model, old, new, cause):
    with pytest.raises(op.InputError, match=f"model.toml: .*policy.*crime.*{cause}"):
        model(MODEL.replace(old, new)).cells()


def test_annual_limit_copied_by_group_warns(model, tmp_path, recwarn):
    (tmp_path / "losses.csv").write_text("type,loss\na,1\nb,2\nc,3\n")
    override = "[[group.override]]\nwhere = { type = %s }\ninsurance = [{ %s = 2 }]\n"
    for cells, term in [('"a"', "annual_limit"), ('["a", "b"]', "limit")]:
        model(GROUP + override % (cells, term)).cells()
    assert not [item for item in recwarn if "annual_limit" in str(item.message)]
    with pytest.warns(op.OpriskWarning, match="override 1: each of 2 cells .* makes 4 in all"):
        model(GROUP + override % ('["a", "b"]', "annual_limit")).cells()
