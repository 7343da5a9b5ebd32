"""Diagnostics of `fit_losses` on the largest loss and the splice point. Losses are synthetic."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oprisk_fast as op
from oprisk_fast.files import fit_losses
from oprisk_fast.workflow.family_choice import filter_warnings

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

HUGE = Path(__file__).parents[1] / "fixtures" / "history" / "synthetic_one_huge_loss.csv"


def join_warnings(warnings, kind):
    return " ".join(w for w in warnings if w.kind == kind)


def test_loss_above_var_is_reported_with_row():
    findings = fit_losses(HUGE, n_jobs=1)
    row = findings.losses.row_numbers[findings.losses.amounts.argmax()]
    assert f"400,000,000 in row {row}, is above" in join_warnings(
        findings.warnings, "loss-above-var"
    )
    assert "rejected" in join_warnings(findings.warnings, "poor-fit")
    assert "rounded" not in join_warnings(findings.warnings, "poor-fit")
    assert not join_warnings(filter_warnings(findings, 1000), "loss-above-var")


@pytest.mark.parametrize("years", [None, 10])
def test_only_improbable_loss_is_reported(years):
    amounts = op.Lognormal(2, 1).sample(500, rng=1)
    options = {"families": ["lognormal"], "resamples": 0, "years": years, "n_jobs": 1}
    assert "largest loss," not in " ".join(
        fit_losses(pd.DataFrame({"loss": amounts}), **options).warnings
    )
    findings = fit_losses(pd.DataFrame({"loss": np.append(amounts, 1e6)}), **options)
    assert "largest loss, 1,000,000 in row 500" in " ".join(findings.warnings)


def test_tail_start_warning_names_proposed_splice_point():
    body, tail = np.linspace(1, 10, 300), 10 + op.GPD(0.5, 20).sample(300, rng=1)
    frame = pd.DataFrame({"loss": np.minimum(np.append(body, tail), 300)})
    findings = fit_losses(frame, censored_at=300, resamples=0, n_jobs=1)
    proposed, automatic = (
        item.fit.parameters["splice_at"]
        for item in (findings.ranking.proposed, findings.ranking.tail)
    )
    assert proposed != automatic
    assert f"the proposed tail starts at {proposed:,.6g}," in join_warnings(
        findings.warnings, "tail-start"
    )
    assert f"tail starts at {automatic:,.6g}" not in join_warnings(findings.warnings, "tail-start")
