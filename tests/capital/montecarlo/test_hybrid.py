"""The split of a cell's losses: a table for the small ones' sum, and the large ones drawn."""

import numpy as np
import pytest
from scipy import special, stats

import oprisk_fast as op
from oprisk_fast._kernels.small_sums import TABLE_KNOTS, TABLE_MAX_LOG_ODDS
from oprisk_fast.capital.montecarlo.splitting import WORST, split_of
from support.models import EXPONENTIAL, W1, SumOfExponentials, near

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

COUNTS = {
    op.Poisson(40): stats.poisson(40),
    op.NegativeBinomial(40, 2): stats.nbinom(2, 2 / 42),
    op.Binomial(50, 0.8): stats.binom(50, 0.8),
}


@pytest.mark.parametrize("rate", [8, 300, 1e5, 1e9])
def test_the_table_is_within_its_stated_error(rate):
    """Against the Fourier integral of the exact characteristic function, by Gil-Pelaez."""
    split = split_of(op.Cell("a", op.Poisson(rate), op.Weibull(1, 1)))
    spread, cut = np.sqrt(2 * rate), split.amount
    assert split.error <= WORST * spread
    step = 0.1 / spread
    t = step * (np.arange(400_000 if rate < 100 else 200) + 0.5)
    # Of an exponential loss that is zero beyond the cut, less 1, in a form that keeps its digits.
    less_one = (1j * t * -np.expm1(-cut) - np.exp(-cut) * np.expm1(1j * t * cut)) / (1 - 1j * t)
    positive = split.tables[0, -1]
    assert positive == pytest.approx(-np.expm1(rate * np.expm1(-cut)), rel=1e-12)
    function = (np.exp(rate * less_one) - (1 - positive)) / positive

    def cdf(x):
        return 0.5 - np.sum((function * np.exp(-1j * t * x)).imag / t) * step / np.pi

    for knot in (900, 1024, 1200, 1331, 1500):
        level = special.expit(
            np.linspace(-TABLE_MAX_LOG_ODDS, TABLE_MAX_LOG_ODDS, TABLE_KNOTS)[knot]
        )
        amount = split.tables[0, knot]
        assert cdf(amount - split.error) < level < cdf(amount + split.error)


@pytest.mark.parametrize("method", ["hybrid", "tail"])
@pytest.mark.parametrize("frequency", COUNTS, ids=repr)
def test_both_parts_follow_one_count(frequency, method, instruction_set):
    """A deductible among the ordinary losses makes a tenth of them large."""
    cell = op.Cell("a", frequency, op.Weibull(1, 1), insurance=op.Insurance(deductible=2.3))
    result, exact = op.simulate(cell, years=100_000, method=method, rng=1), COUNTS[frequency]
    for level in (0.05, 0.5, 0.999):
        assert near(
            result.gross.value_at_risk(level), SumOfExponentials(exact).value_at_risk(level)
        )
    assert near(result.gross.std(), np.sqrt(exact.mean() + exact.var()))
    assert near(result.expected_recovery, 40 * np.exp(-2.3))


@pytest.mark.parametrize(
    "insurance",
    [
        [op.Insurance(deductible=20, limit=50, annual_limit=60, recovery_probability=0.7)],
        [op.Insurance(annual_deductible=200, annual_limit=100)],
        [op.Insurance(limit=10, recovery_rate=0.5), op.Insurance(deductible=30)],
    ],
    ids=["a layer", "stop loss", "from the ground"],
)
def test_every_insurance_term_applies(insurance):
    cell = op.Cell("a", op.Poisson(50), op.Lognormal(0, 1.5), insurance=insurance)
    hybrid, plain = (op.simulate(cell, years=100_000, method=m, rng=1) for m in ("hybrid", "plain"))
    assert hybrid.method == "hybrid"
    for basis in ("gross", "net"):
        a, b = (getattr(result, basis).losses for result in (hybrid, plain))
        assert stats.ks_2samp(a.round(6), b.round(6)).pvalue > 1e-3


def test_known_quantiles_to_the_precision_of_tail_sampling():
    loss = op.simulate(W1, years=500_000, method="tail", rng=1).gross
    assert near(loss.value_at_risk(0.999), 5853.06)
    assert loss.value_at_risk(0.999).se < 4


def test_a_billion_losses_a_year_take_no_longer():
    loss = op.simulate(op.Cell("a", op.Poisson(1e9), op.Weibull(1, 1)), years=50_000, rng=1).gross
    # Twice the sum is a non-central chi-square, here as good as normal with its skewness.
    z = stats.norm.isf(0.001)
    assert near(loss.value_at_risk(0.999), 1e9 + np.sqrt(2e9) * z + (z * z - 1) / 2)


def test_a_cell_that_cannot_be_split_is_refused_by_name_and_drawn_by_auto():
    posterior = op.sample_posterior(op.Poisson, [100, 110], rng=1)
    for cell, why in [
        (op.Cell("uncertain", posterior, EXPONENTIAL), "posterior's draws"),
        (op.Cell("whole", op.Poisson(200), op.Empirical([1.0, 2.0])), "steps too sharp"),
    ]:
        with pytest.raises(op.InputError, match=f"cell '{cell.name}'.*{why}") as refusal:
            op.simulate(cell, method="hybrid")
        assert (refusal.value.kind, refusal.value.cell) == ("unsupported", cell.name)
        assert op.simulate(cell, years=9000, rng=1).method == "plain"
