import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import oprisk_fast as op
from oprisk_fast import fitting
from support import danish
from support.synthetic import draw


@pytest.mark.parametrize(
    ("estimator", "truth", "xi", "k"),
    [
        (fitting.hill, op.Pareto(2, 1), 0.5, 300),
        (fitting.pickands, op.GPD(0.5, 1), 0.5, 300),
        (fitting.pickands, op.GPD(0, 1), 0, 300),
        (fitting.dekkers_einmahl_de_haan, op.Pareto(2, 1), 0.5, 300),
        (fitting.dekkers_einmahl_de_haan, op.GPD(-0.5, 1, 1000), -0.5, 600),
    ],
)
def test_xi_intervals_have_nominal_coverage(estimator, truth, xi, k):
    rows = [estimator(losses, k) for losses in draw(truth, (400, 1500), 1)]
    covered = np.mean([row["low"] < xi < row["high"] for row in rows])
    assert abs(covered - 0.95) < 3.2 * np.sqrt(0.95 * 0.05 / 400)


def test_hill_returns_every_k_by_default():
    table = fitting.hill(danish.LOSSES)
    assert table["xi"][108] == fitting.hill(danish.LOSSES, 109)["xi"]
    assert table.to_pandas().shape == (2166, 6)
    assert len(repr(table).splitlines()) < 30
    assert "<th>xi</th>" in table._repr_html_()
    assert np.isnan(fitting.pickands([1, 2, 5, 5], 1)["xi"])


def test_mean_excess_matches_definition():
    table = fitting.mean_excess(danish.LOSSES)
    for row in (0, 60, -1):
        excesses = danish.LOSSES[table["threshold"][row] < danish.LOSSES] - table["threshold"][row]
        actual = [table[name][row] for name in ("count", "mean_excess", "se")]
        assert_allclose(actual, [excesses.size, excesses.mean(), stats.sem(excesses)])


def test_stability_is_constant_for_gpd():
    table = fitting.stability(draw(op.GPD(0.3, 2), 20_000, 1), [0, 2, 6])
    assert np.all(np.abs(table["xi"] - 0.3) < 3 * table["se"])
    error = table["scale_se"] + table["threshold"] * table["se"]
    assert np.all(np.abs(table["modified_scale"] - 2) < 3 * error)
    assert fitting.stability(danish.LOSSES)["count"].min() >= 10


def test_single_loss_risk_matches_gpd_formula():
    fit = op.fit(op.Spliced, danish.LOSSES, splice_at=10)
    xi, scale = fit.parameters["xi"], fit.parameters["scale"]
    quantile = 10 + scale / xi * ((0.001 * 2167 / 109) ** -xi - 1)
    risk = fitting.single_loss_risk(fit, 0.999)
    expected = [quantile, (quantile + scale - 10 * xi) / (1 - xi)]
    assert_allclose([risk["quantile"], risk["shortfall"]], expected)
    assert fitting.single_loss_risk(op.GPD(1, 1), [0.9])["shortfall"] == [np.inf]


@pytest.mark.parametrize("xi", [0.6, 0, -0.25])
def test_gev_loglik_is_at_least_scipys(xi):
    maxima = stats.genextreme.rvs(-xi, 30, 5, size=200, random_state=1)
    fit = fitting.fit_gev(maxima)
    location, scale, shape = fit.parameters.values()
    reference = stats.genextreme(-shape, location, scale)
    assert_allclose(fit.loglik, reference.logpdf(maxima).sum())
    assert fit.loglik >= -stats.genextreme.nnlf(stats.genextreme.fit(maxima), maxima) - 1e-8
    assert_allclose(fit.return_level([2, 100])["loss"], reference.isf([0.5, 0.01]))
    assert_allclose(fitting.fit_gev(1e6 * maxima).parameters["scale"], 1e6 * scale, rtol=1e-6)


def test_return_level_errors_are_calibrated():
    truth = stats.genextreme(-0.2, 10, 3)
    rows = [fitting.fit_gev(x).return_level(20) for x in truth.rvs((60, 200), random_state=2)]
    assert sum(row["low"] < truth.isf(0.05) < row["high"] for row in rows) >= 52
    scores = [(row["loss"] - truth.isf(0.05)) / row["se"] for row in rows]
    assert abs(np.std(scores) - 1) < 3 / np.sqrt(120)


def test_block_maxima_report_empty_blocks():
    dates = ["2020-01-31", "2020-03-01", "2020-12-01", "2021-01-01"]
    assert fitting.block_maxima([1, 4, 2, 3], dates).tolist() == [4, 3]
    with pytest.warns(op.OpriskWarning, match="2 of the 5 quarters have no loss"):
        assert fitting.block_maxima([1, 4, 2, 3], dates, block="quarter").tolist() == [4, 2, 3]


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_double_bootstrap_balances_bias_and_variance():
    # For this Burr, Hill's mean squared error is least at k = 2·n^(2/3), about 500.
    samples = draw(op.Burr(2, 1, 1), (7, 4000), 1)
    starts = [fitting.double_bootstrap(losses, resamples=50, rng=1) for losses in samples]
    assert 250 < np.median([start.k for start in starts]) < 1000
    losses, start = samples[0], starts[0]
    assert start.k == np.count_nonzero(losses > start.threshold)
    assert start == fitting.double_bootstrap(losses, resamples=50, rng=1, n_jobs=2)


def test_double_bootstrap_reduces_k_inside_body():
    truth = op.Spliced(op.Lognormal(2, 0.3), op.Pareto(1.5, 10), 10, 0.15)
    with pytest.warns(op.OpriskWarning, match="no clear start"):
        start = fitting.double_bootstrap(draw(truth, 4000, 1), resamples=100, rng=1)
    assert 9 < start.threshold < 15


def test_double_bootstrap_reports_no_tail_larger_than_the_sample():
    bands = [30, 250, 2500, 25e3, 25e4, 25e5, 25e6]
    losses = np.repeat(bands, [113, 48, 171, 263, 172, 31, 2])
    expected = "tail size is not below the sample size of 800, so the largest 33 losses"
    with pytest.warns(op.OpriskWarning, match=expected):
        fitting.double_bootstrap(losses, rng=0)


def test_letter_value_statistics_are_constant_for_normal():
    losses = stats.norm(50, 3).ppf((np.arange(1, 1025) - 1 / 3) / (1024 + 1 / 3))
    table = fitting.letter_values(losses)
    assert_allclose(table["alpha"], 0.5 ** np.arange(2, 10))
    assert_allclose(table["mid_summary"], 50)
    assert_allclose(table["pseudo_sigma"], 3, rtol=0.005)
    assert_allclose(fitting.letter_values(np.exp(losses / 3))["g"], 1, rtol=0.01)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: fitting.hill(danish.LOSSES, 2167), "bad-input", "from 1 to 2,166"),
        (lambda: fitting.pickands(danish.LOSSES, 600), "bad-input", "from 1 to 541"),
        (lambda: fitting.hill([2, 2, 2]), "too-few-data", "are equal"),
        (
            lambda: fitting.mean_excess(danish.LOSSES, 200),
            "bad-input",
            "too few losses above the threshold 200",
        ),
        (lambda: fitting.stability([1, 2, 3]), "too-few-data", "too few losses"),
        (lambda: fitting.single_loss_risk(op.GPD(0, 1), 99.9), "bad-input", "write 0.999"),
        (lambda: fitting.fit_gev([1, 2, 3]), "too-few-data", "too few"),
        (lambda: fitting.fit_gev(danish.LOSSES[:30]).return_level(1), "bad-input", "above 1 block"),
        (lambda: fitting.block_maxima([1, 2], ["2020"]), "bad-input", "one date for each"),
        (lambda: fitting.block_maxima([1, 2], [2020, 2021]), "bad-input", "they are numbers"),
    ],
)
def test_tail_estimators_reject_invalid_input(call, kind, message):
    with pytest.raises(op.InputError, match=message) as error:
        call()
    assert error.value.kind == kind


def test_single_loss_risk_reports_conditional_and_unconditional_values():
    fit = op.fit(op.GPD, danish.LOSSES, threshold=10)
    risk = fitting.single_loss_risk(fit, [0.5, 0.999])
    assert_allclose(risk["quantile"], [np.median(danish.LOSSES), 94.34], rtol=1e-4)
    assert_allclose(risk["conditional_quantile"][1], 430.66, rtol=1e-4)
    assert "among all 2,167; conditional: given a loss of at least 10" in repr(risk)
    recorded = op.fit(op.GPD, fit.data, threshold=10)
    assert "given a loss of at least 10" in repr(fitting.single_loss_risk(recorded, 0.999))
    ranking = fitting.rank(danish.LOSSES, threshold=10, families="gpd", resamples=0)
    assert "99.9% given a loss of at least 10" in repr(ranking)


def test_return_level_interval_matches_profile_likelihood():
    maxima = fitting.block_maxima(danish.LOSSES, danish.DATES)
    fit = fitting.fit_gev(maxima)
    century = fit.return_level(100)
    assert 195 < century["low"] < 210
    location, xi = np.meshgrid(np.linspace(20, 60, 161), np.linspace(0.01, 2.5, 250))
    for end in (century["low"], century["high"]):
        scale = (end - location) / stats.genextreme.isf(0.01, -xi)
        profile = stats.genextreme.logpdf(maxima[:, None, None], -xi, location, scale).sum(0).max()
        assert 2 * (fit.loglik - profile) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.01)


def test_intervals_of_positive_figures_stay_positive():
    assert fitting.hill(danish.LOSSES)["low"].min() > 0
    assert fitting.mean_excess(draw(op.Pareto(0.8, 1), 200, 1))["low"].min() > 0
    rows = [fitting.hill(losses, 3) for losses in draw(op.Pareto(2, 1), (600, 10), 1)]
    too_low = np.mean([row["high"] < 0.5 for row in rows])
    assert abs(too_low - 0.025) < 3 * np.sqrt(0.025 * 0.975 / 600)
