"""Each plot function draws the expected values on its axes."""

from functools import partial
from urllib.parse import unquote
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import oprisk_fast as op
from oprisk_fast import report
from oprisk_fast.report.plots.canvas import Canvas
from oprisk_fast.report.plots.style import use_report_style

INSURED = op.Cell(
    "a", op.Poisson(10), op.Lognormal(0, 2), insurance=op.Insurance(deductible=500, limit=1500)
)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def get_line_data(ax, label):
    (line,) = (candidate for candidate in ax.lines if candidate.get_label().startswith(label))
    return line.get_xydata().T


def make_quantile_losses(distribution, count, above=0):
    """Losses that lie exactly on the distribution's quantiles."""
    return distribution.isf(distribution.sf(above) * np.arange(1, count + 1) / (count + 1))


@pytest.fixture(scope="module")
def posterior():
    truth = op.Lognormal(1, 1.5)
    return op.sample_posterior(
        op.Lognormal,
        make_quantile_losses(truth, 200, above=1),
        threshold=1,
        years=10,
        external=op.bayes.External(
            make_quantile_losses(truth, 1000, above=10) / 2, threshold=5, scale=2
        ),
        scenarios=[op.bayes.Scenario(250, 30)],
        prior={"mu": op.bayes.NormalPrior(1.2, 0.3)},
        draws=2000,
        rng=1,
    )


def test_plot_exceedance_passes_through_var(ax):
    result = op.simulate(INSURED, method="fft")
    assert report.plot_exceedance(ax, result, unit="EUR") is ax
    for label, loss in (("Gross", result.gross), ("Net", result.net)):
        amounts, probabilities = get_line_data(ax, label)
        amount = np.interp(-np.log(0.002), -np.log(probabilities), amounts)
        assert amount == pytest.approx(loss.value_at_risk(0.998).value, rel=2e-3)
    assert ax.get_xlabel() == "Annual loss (EUR)"


def test_plot_insurance_shows_relief_as_fraction_of_gross_var(ax):
    result = op.simulate(INSURED, method="fft")
    periods, relief = get_line_data(report.plot_insurance(ax, result), "1 −")
    expected = 1 - result.net.value_at_risk(0.999).value / 1779.16
    assert np.interp(1000, periods, relief) == pytest.approx(100 * expected, rel=0.01)


def test_plot_allocation_bars_sum_to_es(ax):
    cells = [op.Cell(f"c{i}", op.Poisson(1 + i), op.Gamma(1, 1)) for i in range(20)]
    result = op.simulate(cells, years=20_000, method="plain", rng=1)
    report.plot_allocation(ax, result, level=0.99)
    total = sum(bar.get_width() for bar in ax.patches)
    assert total == pytest.approx(result.gross.expected_shortfall(0.99).value)
    assert ax.get_yticklabels()[-1].get_text() == "6 other cells"


def test_qq_and_tail_plots_match_model_quantiles(ax):
    model = op.GPD(0.5, 2)
    losses = make_quantile_losses(model, 5000, above=3)
    expected, observed = get_line_data(report.plot_qq(ax, model, losses, threshold=3), "Losses")
    assert observed == pytest.approx(expected)
    assert observed[:10] == pytest.approx(losses[:10])
    assert observed.size < 200
    ax.clear()
    amounts, probabilities = get_line_data(
        report.plot_tail(ax, model, losses, threshold=3), "Losses"
    )
    assert probabilities == pytest.approx(model.sf(amounts))


def test_posterior_plots_use_each_source_threshold(ax, posterior):
    report.plot_qq(ax, posterior)
    for source in ("Internal", "External"):
        expected, observed = get_line_data(ax, source)
        assert np.median(np.abs(np.log(observed / expected))) < 0.03
    ax.clear()
    report.plot_tail(ax, posterior)
    assert get_line_data(ax, "Scenarios").ravel() == pytest.approx([250, 1 / (30 * 20)], rel=0.02)
    amounts, probabilities = get_line_data(ax, "Predictive")
    rates, sf_by_draw = posterior.draws["rate"].ravel(), posterior._get_severities().sf(amounts[-1])
    error = sf_by_draw.std() / np.sqrt(400)
    assert probabilities[-1] == pytest.approx(np.average(sf_by_draw, weights=rates), abs=4 * error)


def test_tail_diagnostics_recover_pareto_shape(ax):
    losses = make_quantile_losses(op.Pareto(4, 1), 20_000)
    thresholds, excess = report.plot_mean_excess(ax, losses).lines[0].get_xydata().T
    assert excess[:50] == pytest.approx(thresholds[:50] / 3, rel=0.02)
    for plot, index in ((report.plot_hill, -1), (report.plot_stability, 0)):
        ax.clear()
        assert plot(ax, losses).lines[0].get_ydata()[index] == pytest.approx(0.25, abs=0.01)


def test_parameter_plots_match_prior_and_draws(ax, posterior):
    values, heights = get_line_data(report.plot_posterior(ax, posterior, "mu"), "Prior")
    shape = stats.norm.pdf(values, 1.2, 0.3)
    assert heights == pytest.approx(shape / stats.norm.pdf(0, 0, 0.3), rel=0.01)
    values, heights = get_line_data(ax, "Posterior")
    assert values @ heights / heights.sum() == pytest.approx(posterior.summary["mu"].mean, abs=0.02)
    ax.clear()
    steps, draws = report.plot_trace(ax, posterior, "mu").lines[3].get_xydata().T
    assert (draws == posterior.draws["mu"][3, steps.astype(int)]).all()
    ax.clear()
    stems = report.plot_autocorrelation(ax, posterior, "mu", lags=5).lines[0].get_ydata()
    assert stems[1::3] == pytest.approx(posterior.autocorrelation("mu", 5))
    ax.clear()
    report.plot_efficiency(ax, {"auto": posterior}, "mu", seconds={"auto": 2})
    assert ax.lines[0].get_xdata() == pytest.approx([posterior.summary["mu"].ess_bulk / 2])


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_empty_plot_shows_reason(ax):
    rare = op.simulate(op.Cell("a", op.Poisson(1e-9), op.Pareto(0.5, 1)), method="fft")
    report.plot_exceedance(ax, rare)
    report.plot_allocation(ax, rare)
    report.plot_hill(ax, [3, 3, 3])
    report.plot_qq(ax, op.Gamma(1, 1), [])
    expected = ["loss-free", "infinite", "Too few", "no losses"]
    assert all(
        fragment in text.get_text() for fragment, text in zip(expected, ax.texts, strict=True)
    )
    assert not ax.lines


def test_plot_labels_preserve_special_characters():
    names = ["$x$", r"$\frac$ \$", "<b>&amp;'\"", '0.123456 id="a"', "火灾"]
    cells = [op.Cell(name, op.Poisson(1), op.Gamma(1, 1)) for name in names]
    result = op.simulate(cells, years=20_000, method="plain", rng=1)
    plot = partial(report.plot_allocation, result=result, level=0.99, unit="$ or $")
    with use_report_style():
        url = Canvas().draw(plot, 6, 3, 2)
    assert "'" not in url
    texts = set(ElementTree.fromstring(unquote(url.split(",", 1)[1])).itertext())
    assert texts >= {*names, "99% ES contribution ($ or $)"}


def test_canvas_resets_reused_axes(posterior):
    plots = [
        partial(report.plot_efficiency, posteriors={"auto": posterior}, name="mu"),
        partial(report.plot_hill, losses=[1]),
        partial(report.plot_tail, model=posterior),
        partial(report.plot_trace, posterior=posterior, name="mu"),
    ]
    shared = Canvas()
    with matplotlib.rc_context({"font.size": 30}):
        with use_report_style():
            for plot in plots:
                assert shared.draw(plot, 4, 3, 1) == Canvas().draw(plot, 4, 3, 1)
        assert matplotlib.rcParams["font.size"] == 30
