import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast import bayes
from support.posteriors import raises_input_error

PRIOR = bayes.GammaPrior(1.5, rate=6)


def test_credibility_premium_equals_posterior_mean():
    result = bayes.credibility_premium(PRIOR, [0, 2, 1], mean_loss=100)
    assert (result.weight, result.own, result.collective) == pytest.approx((1 / 3, 100, 25))
    assert result.premium == pytest.approx(100 * bayes.update_poisson(PRIOR, [0, 2, 1]).mean())


def test_bonus_malus_is_the_posterior_mean_and_balances():
    table = bayes.bonus_malus(PRIOR, years=4, claims=60)
    expected = bayes.update_poisson(PRIOR, 2, years=3).mean() / 0.25
    assert table.factors[3, 2] == pytest.approx(expected)
    pmf = bayes.predictive_counts(PRIOR, years=4).pmf(np.arange(61))
    assert pmf @ table.factors[4] == pytest.approx(1)
    assert str(table).splitlines()[2].split()[:3] == ["1", "86%", "143%"]


def test_buhlmann_matches_worked_example():
    # Means 5 and 9; variance within (4 + 9) / 2 = 6.5; between 8 − 6.5/3 = 35/6.
    low, high = bayes.buhlmann_straub([[3, 5, 7], [6, 12, 9]])
    assert low.weight == pytest.approx(35 / 48)
    assert (low.premium, high.premium) == pytest.approx((7 - 70 / 48, 7 + 70 / 48))


def test_buhlmann_straub_finds_the_poisson_gamma_weights_and_balances():
    rng = np.random.default_rng(1)
    exposures = rng.uniform(1, 9, (8000, 4))
    counts = rng.poisson(PRIOR.sample(8000, rng=rng)[:, None] * exposures)
    results = bayes.buhlmann_straub(counts / exposures, exposures=exposures)
    totals = exposures.sum(axis=1)
    assert [b.weight for b in results] == pytest.approx(totals / (totals + 6), abs=0.03)
    assert totals @ [b.premium for b in results] == pytest.approx(counts.sum())


def test_buhlmann_straub_gives_similar_banks_zero_weight():
    with pytest.warns(op.OpriskWarning, match="between-bank variance") as caught:
        results = bayes.buhlmann_straub([[1, 9], [8, 3]])
    assert caught[0].message.kind == "narrow-prior"
    assert [result.premium for result in results] == [5.25, 5.25]


@pytest.mark.parametrize(
    ("records", "exposures", "message"),
    [
        ([[1, 2]], None, "records .* two banks"),
        ([[1], [2]], None, "records .* two or more years"),
        ([[1, 2], [2]], [[1], [1]], "exposures .* records"),
        ([[1, 2], [2]], [[1, 0], [1]], "bank 0"),
    ],
)
def test_buhlmann_straub_rejects_invalid_records(records, exposures, message):
    with raises_input_error(message):
        bayes.buhlmann_straub(records, exposures=exposures)
