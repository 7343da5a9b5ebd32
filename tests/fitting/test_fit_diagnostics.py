"""Estimates that lie at a boundary, or that come from an estimator outside its range."""

from functools import partial

import numpy as np
import pytest

import oprisk_fast as op
from support.synthetic import draw

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")


def get_kinds(fit):
    return {warning.kind for warning in fit.warnings}


@pytest.mark.parametrize("method", ["letter-values", "mle"])
def test_truncated_g_and_h_warns_when_h_is_zero(method):
    truth = op.Truncated(op.GAndH(6, 10, 1.8, 0.15), 10)
    fit = op.fit(op.GAndH, draw(truth, 1000, 12), threshold=10, method=method)
    assert fit.parameters["h"] == 0
    assert any(w.kind == "fit-boundary" and "h = 0" in w for w in fit.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gpd", "fixed": {"location": 0}},
        {"family": "gpd", "fixed": {"scale": 1}},
        {"family": "spliced", "splice_at": 0.3, "fixed": {"location": 0.3}},
    ],
    ids=repr,
)
def test_short_tailed_gpd_fit_has_nan_standard_errors(options):
    fit = op.fit(data=draw(op.GPD(-0.6, 1), 150, 3), **options)
    assert fit.parameters["xi"] < -0.5
    assert np.isnan(fit.se["xi"])
    assert "fit-boundary" in get_kinds(fit)


@pytest.mark.parametrize(
    ("family", "counts", "fixed", "name"),
    [
        (op.Binomial, [4, 4, 4], None, "p"),
        (op.Binomial, [4, 4, 4], {"trials": 4}, "p"),
        (op.Binomial, [0, 0, 0], {"trials": 4}, "p"),
        (op.NegativeBinomial, [0, 0, 0], {"size": 2}, "mean"),
    ],
)
def test_frequency_fit_at_boundary_has_nan_standard_error(family, counts, fixed, name):
    with pytest.warns(op.OpriskWarning, match="boundary"):
        assert np.isnan(op.fit(family, counts, fixed=fixed).se[name])


def test_binomial_fit_finds_trials_for_tiny_fixed_p():
    fit = op.fit(op.Binomial, [3, 5, 4], fixed={"p": 1e-8})
    assert fit.distribution.mean() == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(("method", "heavy", "light"), [("pwm", 0.7, 0), ("moments", 0.4, -0.2)])
def test_moment_estimators_warn_unless_a_heavy_tail_is_ruled_out(method, heavy, light):
    def detect_bias_warnings(xi):
        fits = [op.fit(op.GPD, x, method=method) for x in draw(op.GPD(xi, 1), (50, 100), 1)]
        return [("estimator-bias" in get_kinds(fit)) for fit in fits]

    # One sample in a hundred looks light to every estimator, and one in six by its estimate.
    assert sum(detect_bias_warnings(heavy)) >= 48
    assert sum(detect_bias_warnings(light)) <= 3


@pytest.mark.parametrize("function", [partial(op.fit, op.Poisson), op.fitting.dispersion_test])
def test_years_argument_rejects_calendar_years(function):
    with pytest.raises(op.InputError, match="lists calendar years"):
        function([3, 4, 5], years=[2020, 2021, 2022])
    with pytest.warns(op.OpriskWarning, match="looks like calendar years"):
        function([3, 4, 5], years=[2018, 2021, 2022])
