"""The argument checks that every layer shares."""

import pytest

import oprisk_fast as op
from oprisk_fast.files import read_losses

RAGGED = [[1, 2], [3]]
LOSSES = [4.0, 5.0, 9.0, 12.0, 30.0]
CALLS = {
    "deductible": lambda: op.Insurance(deductible=RAGGED),
    "years": lambda: op.fit(op.Poisson, [1, 2], years=RAGGED),
    "threshold": lambda: op.fit(op.Lognormal, LOSSES, threshold=RAGGED),
    "censored_at": lambda: op.fit(op.Lognormal, LOSSES, censored_at=RAGGED),
}


@pytest.mark.parametrize("name", CALLS)
def test_ragged_list_error_names_parameter(name):
    with pytest.raises(op.InputError, match=f"{name} must"):
        CALLS[name]()


def test_sample_posterior_rejects_ragged_threshold():
    with pytest.raises(op.InputError, match="threshold must"):
        op.sample_posterior(op.Lognormal, LOSSES, threshold=RAGGED)


def test_read_losses_rejects_ragged_threshold(tmp_path):
    (tmp_path / "a.csv").write_text("loss\n4\n5\n")
    with pytest.raises(op.InputError, match="threshold must be a number"):
        read_losses(tmp_path / "a.csv", threshold=RAGGED)
