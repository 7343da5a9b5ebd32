import math

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from support.draws import Draws
from support.models import EXPONENTIAL, W1, W2, SumOfExponentials, covers_at_95, near

LIGHT = op.Cell("light", op.Poisson(5), EXPONENTIAL, insurance=[op.Insurance(deductible=2)])
LAYER = op.Insurance(deductible=500, limit=1500, default_probability=0.1)
HEAVY = op.Cell("heavy", op.Poisson(10), op.Lognormal(0, 2), insurance=[LAYER])


def lattice_var(rate, survivals, chances, top, level=0.999):
    """The VaR of a mixture of compound Poisson laws by a tilted FFT, apart from the package."""
    size = 2**18
    edges = (np.arange(size) + 0.5) * top / size
    tilt = np.exp(-20 * np.arange(size) / size)
    cdf = 0
    for survival, chance in zip(survivals, chances, strict=True):
        spectrum = np.fft.rfft(-np.diff(survival(edges), prepend=1) * tilt)
        cdf = cdf + chance * np.cumsum(np.fft.irfft(np.exp(rate * (spectrum - 1))) / tilt)
    return np.interp(level, cdf[: size // 2], edges[: size // 2])


LOGNORMAL = stats.lognorm(2).sf
EXACT = {
    ("light", "gross"): SumOfExponentials(stats.poisson(5)).value_at_risk(0.999),
    ("light", "net"): lattice_var(5, [lambda x: np.exp(-x) * (x < 2)], [1], 64),
    ("heavy", "gross"): 1779.16,
    ("heavy", "net"): lattice_var(
        10, [LOGNORMAL, lambda x: LOGNORMAL(x + 1500 * (x >= 500))], [0.1, 0.9], 4096
    ),
}


@pytest.mark.parametrize("cell", [LIGHT, HEAVY], ids=["light", "heavy"])
@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_unbiased_and_covering_gross_and_net(cell):
    runs = [op.simulate(cell, years=40_000, method="tail", rng=seed) for seed in range(200)]
    for basis in ("gross", "net"):
        estimates = [getattr(run, basis).value_at_risk(0.999) for run in runs]
        values, exact = [each.value for each in estimates], EXACT[cell.name, basis]
        assert abs(np.mean(values) - exact) < 4 * stats.sem(values)
        assert covers_at_95(estimates, exact)


def test_independent_cells_add_up_to_their_pooled_model():
    cells = [op.Cell(f"{rate}", op.Poisson(rate), op.Lognormal(0, 2)) for rate in (89.9, 10, 0.1)]
    result = op.simulate(cells, years=50_000, method="tail", rng=1)
    for loss, var, shortfall in [
        (result.gross, 5853.06, 9470.7),
        (result.cells["10"].gross, 1779.16, 3242.6),
        (result.cells["0.1"].gross, 105.363, 275.54),
    ]:
        assert near(loss.value_at_risk(0.999), var)
        assert near(loss.expected_shortfall(0.999), shortfall)
        assert loss.value_at_risk(0.999).se < 0.005 * var
    assert sum(result.allocation().values()) == pytest.approx(
        result.gross.expected_shortfall(0.999).value
    )


def test_unlike_independent_cells():
    """Counts of any family, a severity with atoms, and a cell that never has a loss."""
    cells = [
        op.Cell("a", op.NegativeBinomial(3, 2), op.Empirical([1.0])),
        op.Cell("b", op.Binomial(4, 0.5), op.Empirical([10.0])),
        op.Cell("c", op.Poisson(0.01), op.Empirical([100.0])),
        op.Cell("d", op.Poisson(0), EXPONENTIAL),
    ]
    loss = op.simulate(cells, years=100_000, method="tail", rng=1).gross
    b, c = np.meshgrid(np.arange(5), np.arange(6))
    for x in (5.5, 42.5, 125.5, 220.5):
        others = stats.binom.pmf(b, 4, 0.5) * stats.poisson.pmf(c, 0.01)
        exact = np.sum(others * stats.nbinom.sf(x - 10 * b - 100 * c, 2, 0.4))
        assert near(loss.exceedance_probability(x), exact)


def test_auto_takes_tail_sampling_only_where_it_pays():
    def chosen(cells, **options):
        return op.simulate(cells, years=20_000, rng=1, **options).method

    assert chosen(W1) == chosen(W2) == chosen([W1, W2]) == "tail"
    assert chosen([W1, W2], dependence=op.Dependence("comonotonic")) == "tail"
    assert chosen(op.Cell("a", op.Poisson(25), op.Lognormal(0, 0.3))) == "plain"
    capped = op.Cell(
        "a", op.Poisson(25), op.Lognormal(0, 2), insurance=[op.Insurance(deductible=5)]
    )
    assert chosen(capped) == "plain"
    # Its net VaR is precise either way, so it is the gross one that a tolerance waits for.
    assert op.simulate(capped, tolerance=0.01, rng=1).method == "tail"
    # With the small losses in a table, their sum's own tail is sampled too.
    assert chosen(op.Cell("a", op.Poisson(100), op.Lognormal(0, 0.3))) == "tail"
    assert op.simulate(op.Cell("a", op.Poisson(1e3), EXPONENTIAL), years=5000).method == "hybrid"


def test_weighted_years_are_not_offered_as_a_sample():
    with pytest.raises(op.InputError, match='method="plain"'):
        _ = op.simulate(W2, years=1000, method="tail", rng=1).gross.losses


@pytest.mark.parametrize(("method", "tolerance"), [("auto", 0.001), ("plain", 0.01)])
def test_run_to_a_tolerance(method, tolerance):
    cell = op.Cell("a", op.Poisson(10), op.Lognormal(0, 2))
    result = op.simulate(cell, tolerance=tolerance, method=method, rng=1)
    var = result.gross.value_at_risk(0.999)
    assert tolerance / 10 < var.se / var.value <= tolerance
    assert near(var, 1779.16)
    assert not result.warnings


def test_a_tolerance_out_of_reach_says_so():
    with pytest.warns(op.OpriskWarning, match="not reached in 200,000 years.*cap"):
        result = op.simulate(HEAVY, tolerance=1e-5, years=200_000, rng=1)
    assert "not reached" in result.warnings[0]
    assert math.isfinite(result.capital())


@pytest.mark.parametrize("cap", [None, 2000])
def test_a_few_heavy_draws_that_make_the_bad_years_are_favoured(cap):
    # Every batch has the same draws, in another order, so the exact mixture is known.
    values, counts = [0.5, 1.5, 4], [90, 9, 1]
    sigma = np.random.default_rng(1).permuted(np.tile(np.repeat(values, counts), (32, 1)), axis=1)
    cell = op.Cell(
        "a",
        op.Poisson(3),
        Draws(None, op.Lognormal._make_batch(mu=0, sigma=sigma.ravel())),
        max_loss=cap,
    )
    exact = lattice_var(3, [stats.lognorm(s).sf for s in values], np.divide(counts, 100), 8192)
    assert exact < 2000
    years = 32_000
    gross = op.simulate(cell, years=years, method="tail", rng=1).gross
    assert near(gross.value_at_risk(0.999), exact)
    chance = gross.exceedance_probability(exact)
    assert near(chance, 0.001)
    assert chance.se**2 < 0.001 * 0.999 / years / 200
