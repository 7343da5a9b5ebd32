"""Labels on cells, and the selector."""

import pickle

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.model.labels import group_by_label, select_cells
from oprisk_fast.capital.paired.scaling import scaled
from support.error_kinds import expect_error


def build_cell(name, **labels):
    return op.Cell(name, op.Poisson(1), op.Lognormal(0, 1), labels=labels)


CELLS = [
    build_cell("a", Unit="Retail  Bank", tier=1),
    build_cell("b", unit="retail bank", tier=2.0),
    build_cell("c", unit="Markets", tier=np.int64(2)),
    build_cell("d", unit=" ", tier=float("nan")),
]


def test_labels_are_text_and_drop_blanks():
    assert [dict(cell.labels) for cell in CELLS[::3]] == [{"Unit": "Retail Bank", "tier": "1"}, {}]
    assert CELLS[0].labels[" UNIT"] == "Retail Bank"
    assert group_by_label(CELLS, "unit") == ("Unit", {"Retail Bank": [0, 1], "Markets": [2]})


def test_labels_survive_plug_in_scaling_and_pickling():
    process = op.bayes.DirichletProcess(op.Lognormal(0, 1), 5, [1.0, 2.0])
    uncertain = op.Cell("a", op.Poisson(1), process, labels=CELLS[0].labels)
    copy = pickle.loads(pickle.dumps(CELLS[0]))
    for changed in (uncertain.plug_in(), scaled(CELLS[0], 2, 3).cell, copy):
        assert changed.labels == {"Unit": "Retail Bank", "tier": "1"}
    assert len({copy, CELLS[0], build_cell("a")}) == 2


@pytest.mark.parametrize(
    ("selection", "names"),
    [
        ({}, "abcd"),
        ({"names": ["c", "A", "c"]}, "ac"),
        ({"names": "b"}, "b"),
        ({"where": {"UNIT": "RETAIL BANK"}}, "ab"),
        ({"where": {"unit": ["markets", "retail bank"], "tier": "2.0"}}, "bc"),
    ],
)
def test_selection_keeps_model_order(selection, names):
    assert "".join(cell.name for cell in select_cells(CELLS, **selection)) == names


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"names": ["e"]}, "no cell is named 'e'; choose from 'a'"),
        ({"names": []}, "cells is an empty list"),
        ({"names": ["a"], "where": {"tier": 1}}, "not both"),
        ({"where": {"unti": "Markets"}}, "no cell has the label 'unti'; did you mean 'Unit'"),
        ({"where": {"unit": ["Markets", "Retail"]}}, "no cell has Unit 'Retail'; did you mean"),
        ({"where": {"unit": "Markets", "tier": 1}}, "no cell has all the values"),
        ({"where": "Markets"}, "must pair labels with values"),
    ],
)
def test_selection_rejects_unknown_or_empty_match(selection, message):
    with expect_error(message):
        select_cells(CELLS, **selection)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Retail"], "must pair names with values"),
        ({"": "x"}, "name must be text"),
        ({"unit": ["a", "b"]}, "'unit' must be text or a number"),
        ({"unit": "a", "Unit": "b"}, "have the same name"),
    ],
)
def test_invalid_labels_name_their_cell(labels, message):
    with expect_error(f"cell 'a': .*{message}"):
        op.Cell("a", op.Poisson(1), op.Lognormal(0, 1), labels=labels)
