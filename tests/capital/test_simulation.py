import math
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from support.error_kinds import expect_error
from support.models import EXPONENTIAL, W2, W4, near

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

CELL = op.Cell("a", op.Poisson(2), EXPONENTIAL)
RUNS = {
    "plain": {"cells": [W2, W4], "years": 30_001, "method": "plain"},
    "tail": {"cells": [W2, W4], "years": 20_000, "method": "tail"},
    "copula": {
        "cells": [CELL, W4],
        "years": 300_000,
        "dependence": op.Dependence("t", correlation=0.3, df=4),
    },
    "hybrid": {"cells": [W2, W4], "years": 30_001, "method": "hybrid"},
    "reordered": {
        "cells": [CELL, W4],
        "years": 300_000,
        "method": "plain",
        "dependence": op.Dependence("gumbel", tau=0.3),
    },
    "streamed": {"cells": W4, "years": 10**7 + 1, "method": "plain"},
    "tolerance": {"cells": W4, "tolerance": 0.002},
}


def format_figures(result):
    losses = [result.gross, result.net, *(cell.net for cell in result.cells.values())]
    estimates = [(loss.mean(), loss.expected_shortfall(0.99)) for loss in dict.fromkeys(losses)]
    # As text, in which NaN equals NaN. A float's repr holds all of its bits.
    return repr((estimates, result.expected_recovery, result.allocation(0.9), result.years))


@pytest.mark.parametrize("name", RUNS)
def test_seed_gives_same_bits_for_any_jobs(name):
    one, two, seven = (
        format_figures(op.simulate(**RUNS[name], rng=5, n_jobs=n)) for n in (1, 2, 7)
    )
    assert one == two == seven


def test_another_seed_gives_other_bits():
    assert len({format_figures(op.simulate(CELL, years=1000, rng=seed)) for seed in (5, 6)}) == 2


def test_processes_give_same_bits_as_threads():
    with joblib.parallel_config(backend="loky"):
        by_processes = op.simulate(**RUNS["tail"], rng=5, n_jobs=2)
    assert format_figures(by_processes) == format_figures(op.simulate(**RUNS["tail"], rng=5))


def test_concurrent_calls_match_serial_calls():
    def run_seed(seed):
        return format_figures(op.simulate(**RUNS["plain"], rng=seed, n_jobs=2))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run_seed, range(4))) == [run_seed(seed) for seed in range(4)]


def test_equal_cells_and_years_are_independent():
    duplicate = op.Cell("b", CELL.frequency, CELL.severity)
    cells = op.simulate([CELL, duplicate], years=100_000, method="plain", rng=1).cells
    a, b = cells["a"].gross.losses, cells["b"].gross.losses
    for x, y in [(a, b), (a[1:], a[:-1]), (a, np.arange(len(a)))]:
        assert stats.pearsonr(x, y).pvalue > 1e-3


def test_models_and_results_pickle():
    result = op.simulate(**RUNS["tail"], rng=1)
    assert pickle.loads(pickle.dumps(W4)) == W4
    assert format_figures(pickle.loads(pickle.dumps(result))) == format_figures(result)


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_frozen_scipy_distribution_works_as_severity(method):
    cell = op.Cell("a", op.Poisson(10), stats.lognorm(2))
    loss = op.simulate(cell, years=200_000, method=method, rng=1).gross
    assert near(loss.value_at_risk(0.999), 1779.16)


def test_progress_reaches_total():
    calls = []
    op.simulate(CELL, years=1000, rng=1, progress=lambda *pair: calls.append(pair))
    assert calls == sorted(calls)
    assert calls[-1] == (1000, 1000)


def test_mass_below_zero_is_reported():
    assert "1.38% of the severity" in op.simulate(W4, years=10, rng=1).warnings[0]


def test_result_converts_to_pandas_and_html():
    result = op.simulate([op.Cell("<b>", op.Poisson(1), EXPONENTIAL), W4], years=1000, rng=1)
    rows = result.to_pandas([0.9]).query("cell == 'W4' and basis == 'net' and measure == 'var'")
    assert rows["value"].tolist() == [result.cells["W4"].net.value_at_risk(0.9).value]
    assert "&lt;b&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: op.simulate(CELL, years=0), "years must be at least 1"),
        (lambda: op.simulate(CELL, years=2.5), "whole number"),
        (lambda: op.simulate(CELL, years=math.nan), "finite"),
        (lambda: op.simulate(CELL, method="tale"), "did you mean 'tail'"),
        (lambda: op.simulate(CELL, rng=-1), "seed"),
        (lambda: op.simulate(CELL, n_jobs=0), "n_jobs"),
        (lambda: op.simulate(CELL, relief_cap=2), "relief_cap"),
        (lambda: op.simulate(CELL, tolerance=0), "tolerance"),
        (lambda: op.simulate([]), "a Cell or a list"),
        (lambda: op.simulate([CELL, CELL]), "two cells are named 'a'"),
        (lambda: op.simulate(CELL, years=9).gross.value_at_risk(99.9), "write 0.999"),
        (lambda: op.simulate(CELL, years=9).gross.expected_shortfall(1), "between 0 and 1"),
        (lambda: op.Cell("a", EXPONENTIAL, EXPONENTIAL), "cell 'a': the frequency"),
        (lambda: op.Cell("a", op.Poisson(1), op.Poisson(1)), "cell 'a'"),
        (lambda: op.Cell("", op.Poisson(1), EXPONENTIAL), "name"),
        (lambda: op.Insurance(deductible=-1), "deductible must be at least 0"),
        (lambda: op.Insurance(recovery_rate=80), "recovery_rate"),
        (
            lambda: op.Cell(
                "a",
                op.Poisson(1),
                EXPONENTIAL,
                insurance=[op.Insurance(deductible=5), op.Insurance(deductible=1, limit=5)],
            ),
            "policy 2 covers losses from 1 to 6, and policy 1 starts at 5",
        ),
    ],
)
def test_invalid_input_names_parameter(call, message):
    with expect_error(message):
        call()


@pytest.mark.parametrize(
    ("cells", "options", "pattern"),
    [
        (CELL, {"years": 10**11 + 1}, "years .* the limit is 100,000,000,000"),
        (op.Cell("a", op.Poisson(1e9), EXPONENTIAL), {"method": "plain"}, "at most 100,000 years"),
        ([CELL] * 1001, {}, "cells; the limit is 1,000"),
    ],
)
def test_oversized_run_is_rejected(cells, options, pattern):
    with expect_error(pattern, kind="too-large"):
        op.simulate(cells, **options)


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_stops_run_within_one_year(jobs):
    """A task here is seconds long and the run takes days, so the kernel itself has to stop."""
    code = f"""
import threading, time, oprisk_fast as op
cell = op.Cell("a", op.Poisson(1e9), op.Truncated(op.Gamma(2, 1), 1))
try:
    threading.Timer(0.5, print, ["running"], dict(flush=True)).start()
    op.simulate(cell, years=10**5 - 1, method="plain", n_jobs={jobs})
except KeyboardInterrupt:
    print("stopped")
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(0.2)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()
