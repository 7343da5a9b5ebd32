"""Correlations from a labelled sheet, and the nearest valid matrix."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest

import oprisk_fast as op
from oprisk_fast.capital.model.correlation_blocks import correct_rounding
from oprisk_fast.files import read_correlation
from oprisk_fast.modelfile.dependence_keys import CorrelationTable

pytestmark = pytest.mark.filterwarnings("error::oprisk_fast.OpriskWarning")

MATRIX = [[1, 0.25, -0.1], [0.25, 1, 0.5], [-0.1, 0.5, 1]]
FULL = ",a,b,c|a,1,0.25,-0.1|b,0.25,1,0.5|c,-0.1,0.5,1"


def make_cells(names="abc", units="XXY"):
    return [
        op.Cell(name, op.Poisson(1), op.Lognormal(0, 1), labels={"Unit": unit})
        for name, unit in zip(names, units, strict=True)
    ]


@pytest.fixture
def read(tmp_path):
    def read_matrix(text, cells=None, **keys):
        (tmp_path / "c.csv").write_text(text.replace("|", "\n"), "utf-8")
        return read_correlation(tmp_path / "c.csv", cells or make_cells(), **keys)

    return read_matrix


def project_alternately(matrix):
    """Higham's alternating projections, with Dykstra's correction."""
    correction = np.zeros_like(matrix)
    for _ in range(500):
        values, vectors = np.linalg.eigh(residual := matrix - correction)
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T
        correction = matrix - residual
        np.fill_diagonal(matrix, 1)
    return matrix


@pytest.mark.parametrize(
    "text",
    [
        FULL,
        "Cell,C,a,B|b,0.5,0.25,1|c,1,-0.1,0.5|A ,-0.1,1,0.25",
        "Correlations||,a,b,c|a,1|b,0.25,1|c,-0.1,0.5,1",
        ",a,b,c|a,-,25%,−10 %|b,,-,50%|c,,,-",
        ",a,b|b,0.25,|c,-0.1,0.5",
        ";a;b;c|a;1,000;0,250;-0,100|b;;1,000;0,500|c;;;1,000",
        ",a,b,c|a,100,25,-10|b,,100,50|c,,,100",
        "No,Cell,a,b,c|1,a,1,,|2,b,0.25,1,|3,c,-0.1,0.5,1",
        "c,b,a,|-0.1,0.25,1,a|0.5,1,0.25,b|1,0.5,-0.1,c",
    ],
)
def test_sheet_layouts_give_same_matrix(read, text):
    assert read(text).tolist() == MATRIX


def test_numeric_labels_and_frames_are_read(read):
    numbered = FULL.translate(str.maketrans("abc", "123"))
    assert read(numbered, make_cells("123")).tolist() == MATRIX
    frame = pd.DataFrame(MATRIX, list("abc"), list("abc")).iloc[::-1]
    assert read_correlation(frame, make_cells()).tolist() == MATRIX
    assert {*inspect.signature(read_correlation).parameters} == {
        *CorrelationTable.list_keys(),
        "cells",
    }


def test_cells_sharing_label_use_diagonal(read):
    expected = [[1, 0.6, 0.2], [0.6, 1, 0.2], [0.2, 0.2, 1]]
    assert read(",y,x|y,,|x,0.2,0.6", by="unit").tolist() == expected
    with pytest.warns(op.OpriskWarning, match="the diagonal is 1 for 'X', so all cells of one"):
        assert read(",X,Y|X,1,|Y,0.2,1", by="unit")[0, 1] == 1


@pytest.mark.parametrize(
    ("text", "by", "message"),
    [
        (FULL.replace("c", "cc"), None, "row 4: no cell is named 'cc': .* did you mean 'c'"),
        (",a,b,c,d|a,1,0,0,0|b,,1,0,0|c,,,1,0", None, "row 1: no cell is named 'd': delete"),
        (",a,b|a,1,0|b,0,1", None, "there is no row for 'c': add a row and a column"),
        (",X,Y|X,1,0|Y,0,1", None, "row 2: no cell is named 'X': set by = \"Unit\""),
        (FULL, "unit", "row 2: no cell has the unit 'a': .* leave out by"),
        (",X,Y|X,1,0|Y,0,1", "units", "has no label 'units'; did you mean 'Unit'"),
        (",X,Y|X,,|Y,0.2,", "unit", "row 2: the diagonal is empty, but 'X' has 2 cells"),
        (FULL.replace("b,0.25", "b,0.3"), None, "row 2: .* 0.25 here, but 0.3 in row 3: make"),
        (",a,b,c|a,1|b,0.2,1|c,,0.5,1", None, "row 4: 'c' and 'a' have no correlation"),
        (FULL.replace("0.25", "25"), None, "row 2: 25 under 'b' is not between -1 and 1: write"),
        (FULL.replace(",1", ",100"), None, "the diagonal is 100, but the rest is below 1"),
        (FULL.replace("a,1", "a,0.9"), None, "row 2: 'a' has 0.9 with itself"),
        (FULL.replace("c,-0.1", "c,low"), None, "row 4: 'low' under 'a' is no correlation"),
        (FULL + "|B,0.25,1,0.5", None, "row 5: 'B' labels row 3 too"),
        (FULL.replace(",a,b,c", ",a,b,b"), None, "row 1: two columns are labelled 'b'"),
        (",a,b,c", None, "there is no matrix"),
    ],
)
def test_invalid_sheet_error_has_row_and_hint(read, text, by, message):
    with pytest.raises(op.InputError, match=message):
        read(text, by=by)


def test_indefinite_matrix_error_names_worst_pairs(read):
    text = ",a,b,c,d|a,1|b,0.1,1|c,0.1,0.9,1|d,0.1,0.9,-0.5,1"
    with pytest.raises(op.InputError, match=r"not positive semi-definite.*repair = true") as caught:
        read(text, make_cells("abcd", "XXXX"))
    assert "'b' with 'c' (row 4) has 0.9, and would have 0.6" in str(caught.value)
    assert "'a'" not in str(caught.value)
    with pytest.raises(
        op.InputError, match=r"matrix: row 1, column 2 has 1, and would have 0\.761"
    ):
        op.Dependence("gaussian", correlation=[[1, 1, 0], [1, 1, 1], [0, 1, 1]])


@pytest.mark.parametrize("units", ["abcdefgh", "aaaaabbcdddddddd"])
@pytest.mark.parametrize("seed", range(3))
def test_repair_gives_nearest_cell_matrix(units, seed):
    labels = sorted(set(units))
    by_label = np.random.default_rng(seed).uniform(-1, 1, (len(labels),) * 2)
    by_label = np.tril(by_label) + np.tril(by_label, -1).T
    groups = [labels.index(unit) for unit in units]
    by_cell = np.where(np.eye(len(units)), 1, by_label[np.ix_(groups, groups)])
    cells = make_cells([f"cell {n}" for n in range(len(units))], units)
    with pytest.warns(op.OpriskWarning, match="The largest changes") as caught:
        actual = read_correlation(
            pd.DataFrame(by_label, labels, labels), cells, by="unit", repair=True
        )
    assert caught[0].message.kind == "repaired-matrix"
    assert actual == pytest.approx(project_alternately(by_cell), abs=1e-6)
    assert op.Dependence("t", correlation=actual, df=4).correlation == tuple(map(tuple, actual))


def build_matrix(adjacent, outer):
    return np.array([[1, adjacent, outer], [adjacent, 1, adjacent], [outer, adjacent, 1]])


def test_matrix_valid_within_rounding_is_accepted(read, model):
    rounded = build_matrix(0.761, 0.157)
    expected = pytest.approx(project_alternately(rounded), abs=1e-7)
    for matrix in (rounded, rounded.astype(np.float32)):
        assert op.Dependence("gaussian", correlation=matrix).correlation == expected
    assert read(",a,b,c|a,1|b,76.1%,1|c,15.7%,76.1%,1") == expected
    model(f"{MODEL}correlation = {rounded.tolist()}")


@pytest.mark.parametrize("decimals", [2, 3, 6])
@pytest.mark.parametrize(("size", "rank"), [(4, 2), (12, 3), (56, 10), (150, 1), (150, 75)])
def test_rounded_singular_matrix_is_accepted(size, rank, decimals):
    loadings = np.random.default_rng(size).normal(size=(size, rank + 1))
    rounded = np.corrcoef(loadings).round(decimals)
    used = op.Dependence("gaussian", correlation=rounded).correlation
    assert np.linalg.eigvalsh(used)[0] > -1e-9
    assert used == pytest.approx(rounded, abs=1.5 * 10.0**-decimals)


def test_rounding_does_not_hide_one_wrong_entry():
    matrix = np.corrcoef(np.random.default_rng(1).normal(size=(56, 10))).round(2)
    matrix[0, 1] = matrix[1, 0] = matrix[0, 1] + 0.05
    with pytest.raises(op.InputError, match="matrix: row 1, column 2 has"):
        op.Dependence("gaussian", correlation=matrix)


def test_rounding_tolerance_applies_by_label(read):
    # Two cells with correlation 0.33 admit at most √0.665 = 0.8155 with a third.
    assert np.linalg.eigvalsh(read(",X,Y|X,0.33,|Y,0.82,", by="unit"))[0] > -1e-9
    with pytest.raises(op.InputError, match="not positive semi-definite"):
        read(",X,Y|X,0.33,|Y,0.83,", by="unit")


def test_rounding_tolerance_handles_unequal_groups():
    rng = np.random.default_rng(0)
    for _ in range(100):
        loadings = rng.normal(size=(20, 2))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        rounded = (loadings @ loadings.T).round(3)
        assert correct_rounding(rounded, rng.integers(1, 60, 20)) is not None


def test_messages_distinguish_stated_from_valid_entries(read):
    # The fourth decimal of 0.1571 rules out rounding as the cause.
    text = ",a,b,c|a,1|b,0.761,1|c,0.1571,0.761,1"
    with pytest.raises(op.InputError, match=re.escape("has 0.761, and would have 0.7607")):
        read(text)
    with pytest.warns(op.OpriskWarning, match=re.escape("from 0.761 to 0.7607")):
        read(text, repair=True)


MODEL = """
[run]
years = 20_000
seed = 1
levels = [0.99]
[[workshop]]
file = "s.csv"
[dependence]
copula = "t"
df = 4
"""


def test_run_uses_and_reports_repaired_matrix(model, tmp_path):
    rows = (f"{name},1,0,1,{maximum}\n" for name, maximum in zip("abc", (3, 6, 9), strict=True))
    (tmp_path / "s.csv").write_text("name,rate,minimum,most_likely,maximum\n" + "".join(rows))
    (tmp_path / "c.csv").write_text(",c,a,b\nc,1,0,1\na,0,1,1\nb,1,1,1")
    with pytest.warns(op.OpriskWarning, match="'c' with 'b' .row 4. from 1 to 0.761"):
        run = model(MODEL + 'correlation = { file = "c.csv", repair = true }').run()
    document = run.to_dict()
    used = document["dependence"]["correlation"]
    assert used == pytest.approx(project_alternately(1 - np.eye(3, k=2) - np.eye(3, k=-2)))
    assert [entry["file"] for entry in document["inputs"]] == ["s.csv", "c.csv"]
    expected = {"labels": ["c", "a"], "stated": 0, "used": used[0][2]}
    assert document["correlation_sheet"]["repairs"][2] == expected
    assert model(f"{MODEL}correlation = {used}").run().result.capital(0.99) == run.result.capital(
        0.99
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('correlation = "c.xlsx"', 'write { file = "c.xlsx" }'),
        ('correlation = { file = "c.csv" }\nrepair = true', "'repair' here: it belongs in correl"),
        ('correlation = { file = "c.csv", repare = true }', "did you mean 'repair'"),
        ('correlation = { file = "c.csv" }\ntau = 0.2', "the t copula takes no tau"),
    ],
)
def test_misplaced_dependence_key_is_named(model, keys, message):
    with pytest.raises(op.InputError, match=message):
        model(MODEL + keys)
