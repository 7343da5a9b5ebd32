import math
import re
import runpy
import subprocess

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from support.embedding import EXAMPLES, build_examples, run_script

# One worker builds them.
pytestmark = pytest.mark.xdist_group("embedding")


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    return build_examples(tmp_path_factory.mktemp("embedding"))


def test_cython_simulates_a_layer(examples):
    module, severity = examples.from_cython, op.Truncated(op.Weibull(1, 1), 1)
    gross, net = module.insured_years(module.Stream(1), 4, severity, 2, 1, 100_000)
    assert abs(gross.mean() - 8) < 4 * stats.sem(gross)
    assert abs((gross - net).mean() - 4 * (math.exp(-1) - math.exp(-2))) < 4 * stats.sem(
        gross - net
    )
    with pytest.raises(ValueError, match=r"poisson rate must be at least 0 .*, not -4"):
        module.insured_years(module.Stream(1), -4, severity, 2, 1, 10)
    with pytest.raises(op.InputError):
        module.insured_years(module.Stream(1), 4, "lognormal", 2, 1, 10)


def test_cython_anneals_and_samples(examples):
    module = examples.from_cython
    mode, draws = module.sample_rate_posterior(module.Stream(1), 33, 10, 200_000)
    assert mode == pytest.approx(3.25, abs=0.01)
    assert stats.kstest(draws[::50], stats.gamma(33.5, scale=0.1).cdf).pvalue > 1e-3


def test_cpp_matches_fft_var_on_host_threads(examples):
    exact = op.simulate(op.Cell("a", op.Poisson(10), op.Lognormal(0, 2)), method="fft").gross
    var = examples.from_cpp.value_at_risk(10, 0, 2, 0.999, 10**6)
    assert abs(exact.exceedance_probability(var).value - 0.001) < 4 * np.sqrt(0.001 / 10**6)
    with pytest.raises(ValueError, match="lognormal sigma must be above 0"):
        examples.from_cpp.value_at_risk(10, 0, -2, 0.999, 100)


def test_c_host_matches_fft_measures(tmp_path):
    run_script(tmp_path, EXAMPLES / "build_host.py")
    printed = subprocess.check_output([tmp_path / "host", "10", "0", "2"], text=True)
    policy = op.Insurance(deductible=500, limit=1500)
    cell = op.Cell("a", op.Poisson(10), op.Lognormal(0, 2), insurance=policy)
    exact = op.simulate(cell, method="fft")
    measures = ("value_at_risk", "expected_shortfall")
    expected = [
        getattr(loss, name)(0.999) for name in measures for loss in (exact.gross, exact.net)
    ]
    estimates = re.findall(r"(\S+) \(se (\S+)\)", printed)
    for (value, se), reference in zip(np.array(estimates, float), expected, strict=True):
        assert abs(value - reference.value) < 4 * se < 0.05 * reference.value


@pytest.mark.numba
def test_numba_calls_the_samplers_and_the_aggregation(capsys):
    example = runpy.run_path(str(EXAMPLES / "from_numba.py"), run_name="__main__")
    assert capsys.readouterr().out.count("The median") == 2

    # The second largest loss is at most x if at most one loss is above x.
    second = example["simulate_second_largest"](op.Poisson(30), op.Weibull(1, 1), 20_000, seed=1)
    assert stats.kstest(second, lambda x: stats.poisson.cdf(1, 30 * np.exp(-x))).pvalue > 1e-3

    # Three exponential losses a year, of which the insurer pays half.
    half = op.Insurance(recovery_rate=0.5)
    cell = op.Cell("a", op.Binomial(3, 1), op.Weibull(1, 1), insurance=half)
    worst = example["simulate_worst_years"](cell, 5, 20_000, seed=1)
    assert stats.kstest(worst, lambda x: stats.gamma.cdf(2 * x, 3) ** 5).pvalue > 1e-3
    assert len(set(worst)) == 20_000
