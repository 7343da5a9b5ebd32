"""The samplers and the annealer on a user's own function."""

import _thread
import ctypes
import math
import threading
import time

import numpy as np
import pytest
import scipy

import oprisk_fast as op
from oprisk_fast import bayes
from support.posteriors import SAMPLERS, assert_moments, assert_same_draws, raises_input_error

SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double), ctypes.c_void_p
)
OPTIONS = {"start": {"a": 0, "b": 1}, "bounds": {"b": (0, None)}, "rng": 1, "chains": 2}
ignore_warnings = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")


def log_density(x):
    """b is gamma with shape 3, and given b, a is normal around it."""
    return 2 * math.log(x[1]) - x[1] - 0.5 * (x[0] - x[1]) ** 2


@ignore_warnings
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_samplers_accept_python_callable(sampler):
    options = {"method": SAMPLERS[sampler], "draws": 1000, "warmup": 100}
    posterior = op.sample_posterior(log_density, **OPTIONS, **options)
    assert_moments(posterior, {"a": (3, 2), "b": (3, math.sqrt(3))})


@ignore_warnings
def test_low_level_callable_receives_user_data_and_matches_python():
    power = ctypes.c_double(2)

    @SIGNATURE
    def evaluate(size, x, data):
        factor = ctypes.cast(data, ctypes.POINTER(ctypes.c_double))[0]
        return factor * math.log(x[size - 1]) - x[1] - 0.5 * (x[0] - x[1]) ** 2

    compiled = scipy.LowLevelCallable(evaluate, ctypes.cast(ctypes.pointer(power), ctypes.c_void_p))
    options = {"method": "mh", "draws": 50, "warmup": 20, "n_jobs": 2}
    assert_same_draws(
        *(op.sample_posterior(f, **OPTIONS, **options) for f in (compiled, log_density))
    )


@pytest.mark.parametrize(("start", "unit"), [(0.0, 1e-9), (0.0, 1e9), (1e4, 1.0)])
def test_sampler_handles_any_scale_and_distant_start(start, unit):
    posterior = op.sample_posterior(
        lambda x: -0.5 * (x[0] / unit - 3) ** 2, start=[start], draws=1000, warmup=100, rng=1
    )
    assert_moments(posterior, {"x0": (3 * unit, unit)})


def test_sampler_handles_mode_on_undeclared_bound():
    posterior = op.sample_posterior(
        lambda x: -x[0] if x[0] > 0 else -math.inf, start=[0.5], draws=1500, warmup=100, rng=1
    )
    assert posterior.warnings == ()
    assert_moments(posterior, {"x0": (1, 1)})


@ignore_warnings
def test_mh_sa_anneals_in_every_iteration_for_each_parameter():
    def count_calls(steps, draws):
        visited = []
        method = bayes.MHSA(schedule=bayes.Schedule(steps=steps))
        options = {"method": method, "draws": draws, "warmup": 0, "chains": 1, "rng": 1}
        op.sample_posterior(lambda x: visited.append(0) or -x @ x, start=[0, 0], **options)
        return len(visited)

    assert count_calls(30, 20) - count_calls(10, 20) == 20 * 20 * 2


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_exception_in_callable_propagates(n_jobs):
    calls = iter(range(5000))

    def evaluate(x):
        if next(calls, None) is None:
            raise ZeroDivisionError("mine")
        return -(x[0] ** 2)

    with pytest.raises(ZeroDivisionError, match="mine"):
        op.sample_posterior(evaluate, start=[0], method="mh", n_jobs=n_jobs)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: math.nan if x[0] > 1 else -(x[0] ** 2), {}, r"returned NaN.* at x0 = \d"),
        (lambda x: math.inf, {}, "infinity of the wrong sign"),
        (lambda x: -math.inf, {}, "the start, x0 = 0, lies outside the support"),
        (lambda x: 0.0, {"bounds": [(1, 2)]}, "outside the support"),
        (lambda x: 0.0, {"bounds": [(2, 1)]}, "upper bound of x0 must be above 2"),
        (lambda x: 0.0, {"bounds": (0, 1)}, r"one \(low, high\) for each"),
        (lambda x: None, {}, "must return one number, not None"),
        (lambda x: [1, 2], {}, "must return one number"),
        (lambda x: 0.0, {"start": None}, "needs a start"),
        (lambda x: 0.0, {"start": [0] * 51}, "the limit is 1 to 50"),
        (lambda x: 0.0, {"threshold": 1}, "threshold requires a family"),
        (3, {}, "must be callable"),
    ],
)
def test_sample_posterior_rejects_invalid_function_or_start(function, options, message):
    with raises_input_error(message):
        op.sample_posterior(function, **{"start": [0], "rng": 1} | options)


def test_low_level_callable_with_wrong_signature_is_rejected():
    function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda x: x)
    with raises_input_error("signature"):
        op.sample_posterior(scipy.LowLevelCallable(function), start=[0])


@pytest.mark.parametrize("sampler", ["auto", "mh", "newton"])
@pytest.mark.parametrize(
    ("function", "bounds"),
    [
        (lambda x: 0.0, None),
        (lambda x: -math.log(x[0]), [(0, None)]),
        (lambda x: -math.log1p(math.exp(-abs(x[0]))) + min(x[0], 0), None),
    ],
)
def test_improper_density_raises_or_warns(function, bounds, sampler):
    options = {"method": SAMPLERS[sampler], "draws": 500, "warmup": 100, "rng": 1}
    with op._errors.capture_warnings() as messages:
        try:
            op.sample_posterior(function, start=[1], bounds=bounds, **options)
        except op.InputError as error:
            messages.append(str(error))
    assert "improper" in messages[0]


@pytest.mark.parametrize(
    "work",
    [
        lambda: op.sample_posterior(op.GPD, [1, 2, 5, 9], method="mh", warmup=10**12),
        lambda: op.sample_posterior(op.GPD, [1, 2, 5, 9], method="mh-sa", warmup=10**12, n_jobs=2),
        lambda: bayes.anneal(sum, [0.5], bounds=[(0, 1)], schedule=bayes.Schedule(steps=10**12)),
    ],
)
def test_keyboard_interrupt_stops_run_and_threads(work):
    threading.Timer(0.15, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        work()
    time.sleep(0.3)
    before = time.process_time()
    time.sleep(0.2)
    assert time.process_time() - before < 0.05


def compute_rastrigin(x):
    return 20 + sum(v * v - 10 * math.cos(2 * math.pi * v) for v in x.tolist())


def test_anneal_finds_global_minimum():
    best = bayes.anneal(compute_rastrigin, [4, -3], rng=1)
    assert np.abs(best.x).max() < 0.01
    assert best.value == compute_rastrigin(best.x)


def test_anneal_returns_best_visited_point_within_bounds():
    visited = []

    def evaluate(x):
        visited.append(x[0])
        return (x[0] - 5) ** 2

    schedule = bayes.Schedule(temperature=1e6, cooling=1, steps=300)
    best = bayes.anneal(evaluate, {"a": 0.5}, bounds={"a": (0, 2)}, schedule=schedule, rng=1)
    assert best.x[0] == max(visited) < 2
    assert min(visited) > 0
    assert visited[-1] != max(visited)


def test_anneal_accepts_low_level_callable():
    function = SIGNATURE(lambda size, x, data: (x[0] - 2) ** 2)
    schedule = bayes.Schedule(steps=500, cooling=0.97)
    best = bayes.anneal(scipy.LowLevelCallable(function), [0], schedule=schedule, rng=1)
    assert best.x[0] == pytest.approx(2, abs=0.02)
