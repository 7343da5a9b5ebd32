"""Cells made by grouping a loss file's columns."""

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.model.labels import select_cells
from oprisk_fast.files import load_model
from oprisk_fast.lossfile import reader

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

SIZES = {("Retail", "Fraud"): 40, ("Retail", "Damage"): 30, ("Agency", "Fraud"): 2}
GROUP = """
[[group]]
by = ["Line", "type"]
losses = { file = "events.csv" }
frequency = { family = "poisson" }
severity = { family = "lognormal" }
"""
BORROW = GROUP + 'few_losses = "borrow"\n'


@pytest.fixture(autouse=True)
def amounts(tmp_path):
    rng = np.random.default_rng(1)
    amounts = {labels: rng.lognormal(size=size) for labels, size in SIZES.items()}
    rows = [
        f"{2015 + index % 10},{line},{kind},{amount}\n"
        for (line, kind), values in amounts.items()
        for index, amount in enumerate(values)
    ]
    (tmp_path / "events.csv").write_text("year,line,type,loss\n" + "".join(rows))
    return amounts


def format_override(where, keys):
    return f"[[group.override]]\nwhere = {{{where}}}\n{keys}\n"


def test_group_cells_split_losses_and_share_period(model, amounts):
    cells = model(BORROW).cells()
    assert [cell.name for cell in cells] == ["Agency / Fraud", "Retail / Damage", "Retail / Fraud"]
    assert [cell.frequency.rate for cell in cells] == [0.2, 3, 4]
    assert cells[2].severity.mu == pytest.approx(np.log(amounts["Retail", "Fraud"]).mean())
    assert cells[0].severity.mu == pytest.approx(np.log(np.hstack([*amounts.values()])).mean())


def test_later_overrides_replace_earlier_ones(model):
    text = (
        GROUP
        + 'name = "EU"\ninsurance = { limit = 1 }\n'
        + format_override('type = "fraud"', "insurance = { limit = 2 }")
        + format_override(
            'line = ["Agency"]', 'insurance = []\nseverity = {family="pareto", alpha=2, minimum=1}'
        )
        + format_override('type = "Damage"', "losses = { threshold = 0.5 }")
    )
    agency, damage, fraud = model(text).cells()
    labels = {"Line": "Agency", "type": "Fraud"}
    assert agency == op.Cell("EU / Agency / Fraud", op.Poisson(0.2), op.Pareto(2, 1), labels=labels)
    assert (damage.insurance[0].limit, damage.severity.low, fraud.insurance[0].limit) == (1, 0.5, 2)


def test_labels_merge_group_overrides_and_columns(model):
    text = BORROW + 'labels = { region = "EU", owner = "Risk" }\n'
    text += format_override('line = "agency"', 'labels = { Region = "US", owner = "" }')
    agency, damage, _ = model(text).cells()
    assert agency.labels == {"Region": "US", "Line": "Agency", "type": "Fraud"}
    assert damage.labels == {"region": "EU", "owner": "Risk", "Line": "Retail", "type": "Damage"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BORROW + 'labels = { line = "x" }', "labels: 'Line' is in by"),
        (
            BORROW + format_override("", 'labels = { TYPE = "x" }'),
            "override 1: labels: 'type' is in by",
        ),
        (BORROW + 'labels = "Retail"', "labels must pair names with values"),
        (GROUP, "cell 'Agency / Fraud': it has 2 loss.*min_losses of 10.*borrow"),
        (BORROW.replace('"type"', '"tpye"'), "group 1: .*no column 'tpye'; did you mean 'type'"),
        (BORROW + format_override('type = "Fruad"', ""), "override 1: no cell has type 'Fruad'"),
        (
            BORROW + format_override('type = "Damage", line = "Agency"', ""),
            "no cell has all the values",
        ),
        (BORROW + format_override("year = 2015", ""), "override 1: unknown column 'year'"),
        (BORROW + format_override('type = "Fraud"', "insurence = []"), "override 1: .*'insurance'"),
        (BORROW + format_override('type = "Fraud"', 'losses = {file = "a"}'), "without file"),
        (BORROW + "[[group.override]]\ninsurance = []", "override 1: the key 'where' is missing"),
        (BORROW * 2, "two cells are named"),
    ],
    ids=lambda value: value[-30:],
)
def test_invalid_group_is_rejected(model, text, message):
    with pytest.raises(op.InputError, match=message):
        model(text).cells()


def test_unlabelled_loss_is_rejected(model, tmp_path):
    with open(tmp_path / "events.csv", "a") as file:
        file.write("2020,Retail,,5\n")
    with pytest.raises(
        op.InputError, match="row 74: column 'type' has nothing, so the loss is in no group"
    ):
        model(BORROW).cells()


def test_bank_example_reads_file_once(request, monkeypatch):
    read, calls = reader.read_sheet, []
    monkeypatch.setattr(reader, "read_sheet", lambda *a: calls.append(a) or read(*a))
    directory = request.config.rootpath / "examples/bank"
    bank = load_model(directory / "model.toml")
    cells, (crime,) = bank.cells(), bank.policies
    insured, shared = (
        sum(bool(c.insurance) for c in cells),
        select_cells(cells, crime.cells, crime.where),
    )
    assert (len(cells), len(calls), insured, len(shared)) == (56, 1, 10, 16)
    rows = len((directory / "losses.csv").read_text().splitlines()) - 1
    assert 10 * sum(cell.frequency.rate for cell in cells) == pytest.approx(rows)
