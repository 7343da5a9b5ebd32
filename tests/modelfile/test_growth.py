"""Work is proportional to the size of the model file, or a limit rejects it. Counts calls."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import oprisk_fast as op
from oprisk_fast._checks import suggest_match
from oprisk_fast._errors import Diagnostic, capture_warnings, emit_warnings
from oprisk_fast.files import load_model
from oprisk_fast.workflow.cells import groups

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
LEAF = '{ family = "lognormal", mu = 1, sigma = 1 }'
MIXTURE = 'family = "mixture", weights = [0.5, 0.5], components = [{inner}, {leaf}]'
TRUNCATED = 'family = "truncated", severity = {inner}, low = 0.1'
NESTINGS = {
    "mixture": [MIXTURE],
    "capped mixture": [MIXTURE + ", max_loss = 1000"],
    "truncated below": [TRUNCATED],
    "truncated": [TRUNCATED + ", high = 100"],
    "truncated mixture": [MIXTURE, TRUNCATED + ", high = 100"],
    "body": ['family = "spliced", body = {inner}, tail = {leaf}, splice_at = 3, tail_weight = 0.2'],
    "tail": ['family = "spliced", body = {leaf}, tail = {inner}, splice_at = 3, tail_weight = 0.8'],
}
GROUP = """
[[group]]
by = "unit"
losses = { file = "units.csv", years = 1 }
frequency = { family = "poisson", rate = 1 }
"""


def format_cell(severity=LEAF, extra=""):
    frequency = 'frequency = { family = "poisson", rate = 1 }'
    return f'[[cell]]\nname = "a"\n{frequency}\nseverity = {severity}\n{extra}\n'


def nest_severity(forms, depth):
    severity = LEAF
    for level in range(depth):
        severity = "{" + forms[level % len(forms)].format(inner=severity, leaf=LEAF) + "}"
    return severity


def count_calls(function, max_calls=np.inf):
    """Count the Python calls that `function` makes. Fail as soon as they exceed `max_calls`."""
    count = 0

    def trace(*_):
        nonlocal count
        if (count := count + 1) > max_calls:
            pytest.fail(f"more than {max_calls:,} calls")

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        function()
    finally:
        sys.settrace(previous)
    return count


@pytest.mark.parametrize("forms", NESTINGS.values(), ids=NESTINGS)
def test_nested_severity_cost_is_polynomial(model, forms):
    def evaluate(depth):
        severity = model(format_cell(nest_severity(forms, depth))).cells()[0].severity
        return severity.logsf([1, 50]), severity.isf([0.9, 0.01]), severity.mean()

    evaluate(1)
    # A truncation or splice checks the mass of every nested severity, so its cost is quadratic.
    growth = 3 if forms[-1].startswith(MIXTURE) else 9
    assert count_calls(
        lambda: evaluate(9), max_calls=1.2 * growth * count_calls(lambda: evaluate(3))
    )


def test_nested_mixture_equals_flat_mixture():
    path = Path(__file__).parents[1] / "fixtures/nested_mixtures.toml"
    severity = load_model(path).cells()[0].severity
    share, x = 0.5**10, np.array([0.01, 1, 30, 1e4])
    expected = share * stats.lognorm.sf(x, 1) + (1 - share) * stats.lognorm.sf(x, 1, scale=np.e)
    np.testing.assert_allclose(severity.sf(x), expected, rtol=1e-12)
    np.testing.assert_allclose(severity.isf(expected[1:]), x[1:], rtol=1e-10)


def test_nested_caps_and_truncations_apply():
    inner = op.Mixture([op.Weibull(1, 1), op.Weibull(1, 4)], [0.3, 0.7], max_loss=5)
    outer = op.Mixture([op.Truncated(inner, 1), op.Weibull(1, 2)], [0.6, 0.4])
    severity, x = op.Truncated(outer, 0.5, 8), np.array([0.6, 1, 2, 4.99, 5, 7])

    def sf(x):
        mixed = 0.3 * np.exp(-np.maximum(x, 1)) + 0.7 * np.exp(-np.maximum(x, 1) / 4)
        truncated = mixed * (x < 5) / (0.3 * np.exp(-1) + 0.7 * np.exp(-1 / 4))
        return 0.6 * truncated + 0.4 * np.exp(-x / 2)

    expected = (sf(x) - sf(8)) / (sf(0.5) - sf(8))
    np.testing.assert_allclose([severity.sf(x), 1 - severity.cdf(x)], [expected] * 2, rtol=1e-12)
    np.testing.assert_allclose(np.exp(outer.logsf(x)), sf(x), rtol=1e-12)
    np.testing.assert_allclose(severity.isf(expected), x, rtol=1e-9)


def test_wide_mixture_has_shallow_sampler_tree():
    def get_depth(recipe):
        return 1 + max(map(get_depth, recipe.children), default=0)

    weights = np.arange(1, 101) / 5050
    components = [op.Lognormal(np.log(size), 1e-4) for size in range(1, 101)]
    severity = op.Mixture(components, weights)
    assert get_depth(severity._build_spec()) <= 12
    counts = np.bincount(np.rint(severity.sample(200_000, rng=1)).astype(int))[1:]
    assert stats.chisquare(counts, 200_000 * weights).pvalue > 1e-3


def test_override_cost_is_linear(model, tmp_path, monkeypatch):
    class Stop(Exception):
        pass

    def stop(*_):
        raise Stop

    def expand(size):
        rows = "".join(f"u{unit},{unit + 1.5}\n" for unit in range(size))
        (tmp_path / "units.csv").write_text("unit,loss\n" + rows)
        keys = f"weights = {[1 / size] * size}, components = [{', '.join([LEAF] * size)}]"
        overrides = [f'[[group.override]]\nwhere = {{ unit = "u{n}" }}\n' for n in range(size)]
        text = f'{GROUP}severity = {{ family = "mixture", {keys} }}\n' + "".join(overrides)
        with pytest.raises(Stop):
            model(text).cells()

    monkeypatch.setattr("oprisk_fast.workflow.model.build_cell", stop)
    expand(2)
    assert count_calls(lambda: expand(80), max_calls=4.4 * count_calls(lambda: expand(20)))


def test_cell_limit_stops_reading_groups(model, tmp_path, monkeypatch):
    (tmp_path / "units.csv").write_text("unit,loss\n" + "".join(f"u{n},1.5\n" for n in range(600)))
    calls, original = [], groups.find_label_combinations
    monkeypatch.setattr(
        groups, "find_label_combinations", lambda *args: calls.append(1) or original(*args)
    )
    with pytest.raises(op.InputError, match="1,200 cells; the limit is 1,000"):
        model(f"{GROUP}severity = {LEAF}\n" * 50).cells()
    assert len(calls) == 2


def test_warning_deduplication_is_linear():
    class Counted(Diagnostic):
        __hash__ = str.__hash__

        def __eq__(self, other):
            return str.__eq__(self, other)

    diagnostics = [Counted("few-years", f"cell {number % 1000}") for number in range(2000)]
    with capture_warnings() as captured:
        count_calls(lambda: emit_warnings(diagnostics), max_calls=10 * len(diagnostics))
    assert captured == diagnostics[:1000]


def test_suggest_match_bounds_memory_for_long_word():
    word = "".join(map(chr, range(0x4E00, 0x5E00))) * 100
    tracemalloc.start()
    try:
        assert suggest_match(word + "a", [word + "b"]).startswith("did you mean")
        assert tracemalloc.get_traced_memory()[1] < 20 * len(word)
    finally:
        tracemalloc.stop()


TOO_LARGE = {
    "at most 20 deep": format_cell(nest_severity([MIXTURE], 21)),
    "the limits are 60 tables and lists, and 20 severities": format_cell(
        nest_severity([MIXTURE], 40)
    ),
    "nested too deeply: the limits": "a = " + "[" * 10_000,
    "nested too deeply": "a." * 3000 + "a = 1",
    "too deeply": "[" + '"a" . ' * 3000 + "a]",
    "seed is beyond the range": "run.seed = 0x" + "f" * 5000 + "\n" + format_cell(),
    "name must have at most 1,000 characters": format_cell().replace('"a"', f'"{"a" * 1001}"'),
    "unit must have at most 1,000 characters": f'run.unit = "{"a" * 1001}"\n' + format_cell(),
    "levels must have at most 1,000 entries": f"run.levels = {[0.9] * 1001}\n" + format_cell(),
    "insurance must have at most 1,000": format_cell(extra=f"insurance = [{'{},' * 1001}]"),
    "override must have at most 1,000": f"{GROUP}severity = {LEAF}\noverride = [{'{},' * 1001}]",
    "1,001 cells": "[[group]]\n" * 1001,
}


@pytest.mark.parametrize(("message", "text"), TOO_LARGE.items(), ids=TOO_LARGE)
def test_oversized_input_reports_limit(model, message, text):
    with pytest.raises(op.InputError, match=message) as caught:
        model(text)
    assert caught.value.kind == "too-large"


def test_maximum_depth_is_accepted(model):
    assert model(format_cell(nest_severity([MIXTURE], 20))).cells()[
        0
    ].severity.mean() == pytest.approx(np.e**1.5)
