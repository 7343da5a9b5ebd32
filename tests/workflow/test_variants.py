"""`[[variant]]`, compared with models whose files are edited directly."""

import csv
import json

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.cli import main
from support.models import near

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

# Synthetic: twelve losses of unit a, and one of b, in each of five years.
AMOUNTS = (1 + np.random.default_rng(3).lognormal(1, 1.2, 65)).round(3)
AMOUNTS[[7, 12]] = 300, 200
ROWS = [(2015 + n // 13, "ab"[n % 13 == 12], x) for n, x in enumerate(AMOUNTS)]
RUN = '[run]\nseed = 1\nmethod = "fft"\nlevels = [0.99, 0.999]\nuncertainty = false\n'
GROUP = """
[[group]]
by = "unit"
losses = { file = "losses.csv", threshold = 1, from = 2015, to = 2019 }
frequency = { family = "poisson" }
severity = { family = "lognormal", max_loss = 5000 }
few_losses = "borrow"

[[cell]]
name = "given"
frequency = { family = "poisson", rate = 2 }
severity = { family = "weibull", shape = 0.7, scale = 10 }
insurance = { deductible = 20, limit = 50 }
"""
VARIANT = '[[variant]]\nname = "{}"\n{}\n'.format


@pytest.fixture
def load(model, tmp_path):
    def load_model(text, rows=ROWS):
        lines = "".join(f"{year}-06-01,{unit},{amount}\n" for year, unit, amount in rows)
        (tmp_path / "losses.csv").write_text("date,unit,loss\n" + lines)
        return model(text)

    return load_model


def test_loss_changes_match_edited_file(load):
    cases = {
        "drop_largest = 2": (GROUP, [row for row in ROWS if row[2] not in (300, 200)]),
        'cells = "a"\nadd_loss = [400, 3]': (GROUP, [*ROWS, (2019, "a", 400), (2019, "a", 3)]),
        "threshold = 2\ndrop_largest = true": (
            GROUP.replace("threshold = 1", "threshold = 2"),
            [row for row in ROWS if row[2] != 300],
        ),
    }
    run = load(RUN + GROUP + "".join(VARIANT(n, keys) for n, keys in enumerate(cases))).run()
    for result, (text, rows) in zip(run.result.variants.values(), cases.values(), strict=True):
        edited = load(RUN + text, rows).run().result
        assert result.cells == ("a", "b")  # b borrows from a's losses
        for level in run.levels:
            change = result.change(level).capital
            assert near(change, edited.capital(level) - run.result.capital(level))
            assert change.se < 0.05 * abs(change.value)


def test_python_variants_override_model_and_resample_posterior(load):
    text = """
    [run]
    seed = 1
    years = 20_000
    uncertainty = false
    [[cell]]
    name = "a"
    estimate = "bayes"
    losses = { file = "losses.csv" }
    frequency = { family = "poisson" }
    severity = { family = "lognormal" }
    """
    variants = [op.Variant("less", drop_largest=2)]
    run = load(text + VARIANT("unused", "frequency_factor = 2")).run(variants=variants)
    edited = (
        load(text, [row for row in ROWS if row[2] < 200]).run().result.gross.value_at_risk(0.999)
    )
    (result,) = run.result.variants.values()
    assert result.change().capital.high < 0
    assert abs(result.capital().value - edited.value) < 4 * np.hypot(result.capital().se, edited.se)


def test_variant_outputs_agree(load, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ties.csv").write_text(",given,a,b\ngiven,1,1,1\na,1,1,1\nb,1,1,1\n")
    copula = 'dependence = { copula = "gaussian", correlation = { file = "ties.csv" } }'
    load(
        RUN
        + GROUP
        + VARIANT("=<b>", 'where = { unit = "a" }\nfrequency_factor = 1.2')
        + VARIANT("tied", copula)
    )
    assert (
        main(["run", "model.toml", "--json", "r.json", "--csv", "r.csv", "--report", "r.html"]) == 0
    )
    result = json.loads((tmp_path / "r.json").read_text())
    scaled, coupled = result["variants"]
    assert (scaled["name"], scaled["cells"], coupled["cells"]) == ("=<b>", ["a"], [])
    assert [change["level"] for change in scaled["change"]] == [0.99, 0.999]
    assert scaled["total"]["net"].keys() == result["total"]["net"].keys()
    capital, change = (
        scaled["total"]["capital"][1]["value"],
        scaled["change"][1]["capital"]["value"],
    )
    assert capital == result["total"]["capital"][1]["value"] + change
    summed = sum(cell["gross"]["levels"][1]["var"]["value"] for cell in result["cells"])
    assert near(op.Estimate(**coupled["total"]["gross"]["levels"][1]["var"]), summed)
    assert "ties.csv" in [entry["file"] for entry in result["inputs"]]

    with open("r.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["measure"] == "variant_capital_change"]
    assert (rows[1]["cell"], float(rows[1]["value"])) == ("'=<b>", change)
    expected = f"+{op.Estimate(**scaled['change'][1]['capital'])}"
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("=<b>"))
    page = (tmp_path / "r.html").read_text()
    assert expected in line
    assert expected in page
    assert (
        "<b>"
        not in page.replace("&lt;b&gt;", "")
        .partition('id="variants"')[2]
        .partition("</section>")[0]
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('cells = "given"\ndrop_largest = 1', "cell 'given', which has no losses"),
        ('cells = ["a", "given"]\nthreshold = 2', "threshold cannot apply to cell 'given'"),
        ('cells = "b"\ndrop_largest = 5', r"drop_largest is 5, but its cells have 5 loss\(es\)"),
        ("drop_largest = 1.5", "drop_largest must be a whole number"),
        ("add_loss = 10", "add_loss needs one cell, not 3"),
        ('cells = "a"\nadd_loss = 0.5', "lies below the threshold of cell 'a', 1"),
        ('cells = "a"\nadd_loss = 1e6', "lies above the max_loss of cell 'a', 5,000"),
        ("threshold = 1", "the threshold is 1 already"),
        ("threshold = 0.5", "such losses were not recorded"),
        ("threshold = 1000", "cell 'a'"),
        ('where = { unit = "c" }\nseverity_factor = 2', "no cell has unit 'c'"),
        ('cells = "a"', "it changes nothing"),
        ("frequency = 2", "unknown key 'frequency': did you mean 'frequency_factor'"),
        ('dependence = { copula = "t" }', "dependence: the t copula needs correlation"),
    ],
)
def test_inapplicable_variant_fails_before_simulation(load, keys, message):
    def progress(stage, *_):
        assert stage != "Simulating"

    with pytest.raises(op.InputError, match=f"model.toml: variant 'v': (?!variant).*{message}"):
        load(RUN + GROUP + VARIANT("v", keys)).run(progress=progress)


def test_variant_rejects_fixed_frequency_and_duplicate_name(load):
    fixed = GROUP.replace('{ family = "poisson" }', '{ family = "poisson", rate = 3 }')
    with pytest.raises(op.InputError, match="its frequency is given for this threshold"):
        load(RUN + fixed + VARIANT("v", "threshold = 2")).run()
    with pytest.raises(op.InputError, match="two variants are named 'v'"):
        load(RUN + GROUP + 2 * VARIANT("v", "frequency_factor = 2"))
