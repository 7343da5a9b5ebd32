"""A short run of the comparison that `make validation` makes at length."""

import oprisk_fast as op
from oprisk_fast.capital.simulation import METHODS
from support import generated_models


def test_engines_agree_on_generated_models():
    compared, failed = generated_models.compare(
        4, most_cells=2, most_losses=4, years=20_000, start=1
    )
    assert failed == []
    assert set(compared) == {"closed forms", *METHODS} - {"fft"}


def test_comparison_detects_slightly_wrong_model():
    right, wrong = (op.Cell("a", op.Poisson(5), op.Gamma(2, scale)) for scale in (3, 3.2))
    result = op.simulate(wrong, method="plain", years=20_000, rng=1)
    checks = generated_models._simulation(op.simulate(right, method="fft"), result, 0.9)
    assert [agrees for _, agrees in checks] == [False] * 3
