"""Validation of insurance terms and of shared policies."""

from dataclasses import dataclass, replace

import pytest

import oprisk_fast as op
from oprisk_fast.capital.model.insurance_programme import build_programme
from support.error_kinds import expect_error
from support.policies import CELLS


@dataclass(frozen=True, kw_only=True, repr=False)
class WithCorridor(op.Insurance):
    corridor: float = 0.0


@pytest.mark.parametrize("method", ["plain", "tail", "fft", "panjer"])
def test_every_engine_rejects_unknown_term(method):
    cell = op.Cell("a", op.Poisson(1), op.Lognormal(0, 1), insurance=WithCorridor(corridor=1))
    with expect_error("the corridor of policy 1 in cell 'a'", kind="unsupported"):
        op.simulate(cell, years=1000, method=method)


LAYER = {"deductible": 5, "limit": 50}


@pytest.mark.parametrize(
    ("terms", "pattern"),
    [
        ({"share": 1.1}, "share must be .*at most 1"),
        ({"reinstatements": 1}, "reinstatements need a limit"),
        ({"limit": 5, "reinstatements": 1, "annual_limit": 12}, "annual limit of 10, but .* is 12"),
        ({"limit": 5, "reinstatements": 0.5}, "reinstatements must be a whole number"),
        ({"limit": 5, "reinstatements": 1, "reinstatement_premium": 1}, "so it needs premium"),
        ({"premium": 1, "reinstatement_premium": 1}, "so it needs reinstatements"),
        ({"franchise": "yes"}, "franchise must be true or false"),
        ({"insurer": " "}, "insurer must be text"),
    ],
)
def test_invalid_terms_name_policy_and_parameter(terms, pattern):
    with expect_error(f"policy 'p': .*{pattern}"):
        op.Policy("p", **terms)


@pytest.mark.parametrize(
    ("second", "pattern"),
    [
        ({"cells": ["z"]}, "policy 'q': no cell is named 'z'"),
        ({"cells": []}, "policy 'q': .*no cell"),
        ({"where": {"unit": "Retail"}}, "policy 'q': .*no cell has the label 'unit'"),
        ({**LAYER, "share": 0.5}, "in cell 'a'.*from 5 to 55, and their shares add up to 1.1"),
        ({"cells": "b", "deductible": 54}, "overlap in cell 'b'.*from 54 to 55"),
        ({"deductible": 55, "limit": 60, "franchise": True}, "a franchise that pays from 0"),
        (
            {"deductible": 55, "insurer": "m", "default_probability": 0.1},
            "default_probability of 0 in policy 'p'",
        ),
    ],
)
def test_incompatible_policies_are_rejected(second, pattern):
    policies = [op.Policy("p", **LAYER, share=0.6, insurer="M"), op.Policy("q", **second)]
    with expect_error(pattern):
        build_programme(CELLS, policies)


def test_policy_overlapping_cell_insurance_is_rejected():
    cell = replace(CELLS[0], insurance=op.Insurance(limit=6))
    with expect_error("its own insurance 1 and policy 'p'"):
        build_programme([cell], op.Policy("p", **LAYER))


def test_shares_and_layers_tolerate_round_off():
    lower = {"deductible": 0.1, "limit": 0.2}
    policies = [op.Policy(f"{share}", **lower, share=share) for share in (0.7, 0.2, 0.1)]
    cover = build_programme(CELLS, [*policies, op.Policy("upper", deductible=0.3)])
    assert [len(layer.policies) for layer in cover.layers] == [3, 1]
