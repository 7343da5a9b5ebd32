import pickle

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast.distributions import as_severity

DISCRETE = {
    "poisson": stats.poisson(3),
    "shifted": stats.binom(9, 0.3, loc=100),
    "table": stats.rv_discrete(values=([0.5, 10, 1000], [0.9, 0.09, 0.01])),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_severity_preserves_atoms(name):
    frozen, severity = DISCRETE[name], pickle.loads(pickle.dumps(as_severity(DISCRETE[name])))
    assert severity.mean() == pytest.approx(frozen.mean(), rel=1e-12)
    assert severity.mass_below_zero == 0
    amounts, counts = np.unique(severity.sample(100_000, rng=1), return_counts=True)
    probabilities = frozen.pmf(amounts)
    assert (probabilities > 0).all()
    assert (np.abs(counts - 1e5 * probabilities) < 4.5 * np.sqrt(1e5 * probabilities) + 1).all()


def test_discrete_severity_rejects_too_many_atoms():
    with pytest.raises(op.InputError, match="more than 2,000 possible amounts"):
        as_severity(stats.zipf(2.5))


def test_as_severity_accepts_random_variable():
    severity = as_severity(stats.exp(stats.Normal(mu=0, sigma=1)))
    assert severity.isf(1e-9) == pytest.approx(op.Lognormal(0, 1).isf(1e-9))
    assert stats.kstest(severity.sample(10_000, rng=1), stats.lognorm(1).cdf).pvalue > 1e-3


class Density(stats.rv_continuous):
    def _pdf(self, x):
        return 0.5 * (x + 1)


@pytest.mark.parametrize(
    ("frozen", "cdf"),
    [
        (stats.exponnorm(2, 9), stats.exponnorm(2, 9).cdf),
        (Density(a=-1, b=1)(loc=1), lambda x: x**2 / 4),
    ],
    ids=["no quantile formula", "only a density"],
)
def test_ppf_inverts_cdf_without_scipy_formula(frozen, cdf):
    severity, levels = as_severity(frozen), np.array([0.001, 0.3, 0.999999])
    assert cdf(severity.ppf(levels)) == pytest.approx(levels, abs=1e-11)
    assert stats.kstest(severity.sample(10_000, rng=1), cdf).pvalue > 1e-3


def test_empirical_rejects_dates():
    with pytest.raises(op.InputError, match="these are dates"):
        op.Empirical(np.arange("2020-01", "2020-03", dtype="datetime64[D]"))


@pytest.mark.parametrize(
    "frozen",
    [
        stats.betaprime(2, 1.05),
        stats.fisk(1.05),
        stats.f(3, 2.1),
        stats.genpareto(0.999),
        stats.beta(0.1, 0.1, 5),
        stats.gamma(0.01),
        stats.lognorm(5),
        stats.poisson(3, loc=0.1),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_mean_matches_scipy_with_heavy_tails_poles_and_shifts(frozen):
    assert as_severity(frozen).mean() == pytest.approx(frozen.mean(), rel=1e-9)


def test_inaccurate_tail_is_integrated_from_density():
    severity = as_severity(stats.fisk(2))
    assert severity.sf(1e15) == pytest.approx(1e-30, rel=1e-9, abs=0)
    assert severity.isf([1e-14, 1e-30]) == pytest.approx([1e7, 1e15], rel=1e-9)
    assert op.Truncated(severity, 1e10).mean() == pytest.approx(2e10, rel=1e-9)


def test_tail_index_is_estimated_for_discrete_power_law():
    assert as_severity(stats.zipf(8)).tail_index == pytest.approx(7, rel=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.Normal(mu=30, sigma=2),
        lambda: stats.exp(stats.Normal(mu=1, sigma=0.5)),
        lambda: stats.make_distribution(stats.gamma)(a=2.0),
    ],
    ids=["normal", "transformed", "made"],
)
def test_result_with_random_variable_pickles(make):
    result = op.simulate(op.Cell("a", op.Poisson(2), make(), max_loss=50), method="fft")
    copy = pickle.loads(pickle.dumps(result))
    assert copy.gross.value_at_risk(0.99) == result.gross.value_at_risk(0.99)
    assert copy.cells["a"].cell.severity.ppf(0.5) == pytest.approx(make().median())


def test_as_severity_accepts_discrete_random_variable():
    assert as_severity(stats.Binomial(n=4, p=0.3)).sf(2.5) == pytest.approx(
        stats.binom.sf(2, 4, 0.3)
    )
