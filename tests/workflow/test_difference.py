"""`oprisk diff`, against Shapley values of FFT figures."""

import json
import math
import zipfile
from pathlib import Path

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.capital.paired import shapley as sharing
from oprisk_fast.cli import main
from oprisk_fast.files import diff_models, load_model
from support.changes import compute_fft_vars, compute_gaussian_var, compute_shapley
from support.models import near

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "difference-format-1.json"
STEPS = [
    ("frequency", "a"),
    ("severity", "a"),
    ("removed", "b"),
    ("added", "c"),
    ("insurance", None),
]
YEARS = 2**14


def format_cell(name, rate, mu, sigma, extra=""):
    return f"""
    [[cell]]
    name = "{name}"
    frequency = {{ family = "poisson", rate = {rate} }}
    severity = {{ family = "lognormal", mu = {mu}, sigma = {sigma} }}
    {extra}
    """


def get_cells(applied):
    """Return (rate, mu, sigma, limit above 50) by cell name, after the `applied` steps."""
    has = {name for name, _ in applied}.__contains__
    first = 8 + 4 * has("frequency"), 0.5, 1.6 + 0.2 * has("severity"), 40 + 160 * has("insurance")
    cells = {"a": first, "same": (5, 1, 1, 0), "b": (3, 2, 1.2, 0), "c": (30, 0, 1.4, 0)}
    return {
        x: cells[x] for x in ["a", "same", *["b"] * (not has("removed")), *["c"] * has("added")]
    }


def format_model(applied, run='unit = "EUR m"'):
    return f"[run]\nseed = 1\n{run}\n" + "".join(
        format_cell(
            name, *values, f"insurance = {{ deductible = 50, limit = {limit} }}" * bool(limit)
        )
        for name, (*values, limit) in get_cells(applied).items()
    )


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def write_model(text):
        path = tmp_path_factory.mktemp("models") / "model.toml"
        path.write_text(text)
        return path

    return write_model


@pytest.fixture(scope="module")
def files(write):
    return write(format_model([])), write(format_model(STEPS))


@pytest.fixture(scope="module")
def difference(files):
    return diff_models(*files, years=YEARS)


def get_changes(difference):
    return {(step.name, step.cell): step.change for step in difference.steps}


def test_steps_match_fft_shapley_values(difference, files, monkeypatch):
    def compute_figures(applied):
        insured = get_cells(applied).values()
        gross, net = (
            compute_gaussian_var(cells, 0, size=2**14)
            for cells in ([x[:3] for x in insured], insured)
        )
        return np.array([gross, net, max(net, 0.8 * gross)])

    expected = compute_shapley(STEPS, compute_figures)
    monkeypatch.setattr(sharing, "MOST_EXACT", 4)
    monkeypatch.setattr(sharing, "_SETS", 100)
    sampled = diff_models(*files, years=YEARS)
    assert (difference.orders, sampled.orders) == (None, 20)
    for item in (difference, sampled):
        assert get_changes(item).keys() == expected.keys()
        for step in item.steps:
            values = expected[step.name, step.cell]
            for actual, value in zip((step.gross, step.net, step.change), values, strict=True):
                assert abs(actual.value - value) <= 4 * actual.se + 0.05  # the FFT's own error
                assert actual.se < 0.01 * item.new.value
        total = math.fsum(step.change.value for step in item.steps)
        assert item.old.value + total == pytest.approx(item.new.value, rel=1e-12)
        assert vars(item.together(item.steps)) == pytest.approx(vars(item.change))
    assert near(difference.old, compute_figures([])[2])
    assert near(difference.new, compute_figures(STEPS)[2])


def test_swapping_models_negates_steps(difference, files):
    reverse, names = (
        diff_models(*files[::-1], years=YEARS),
        {"added": "removed", "removed": "added"},
    )
    assert (reverse.old, reverse.new) == (difference.new, difference.old)
    for (name, cell), step in get_changes(difference).items():
        flipped = op.Estimate(-step.value, step.se, -step.high, -step.low)
        assert get_changes(reverse)[names.get(name, name), cell] == flipped


def test_diff_separates_copula_from_added_cell(write):
    def build(applied):
        cells = {"a": (8, 0.5, 1.7), "b": (3, 2, 1.2)} | (
            {"c": (40, 0.5, 1)} if "added" in applied else {}
        )
        return cells, 0.6 if "dependence" in applied else 0.2

    def format_text(applied):
        cells, correlation = build(applied)
        copula = f'[run]\nseed = 1\n[dependence]\ncopula = "gaussian"\ncorrelation = {correlation}'
        return copula + "".join(format_cell(name, *values) for name, values in cells.items())

    steps = "added", "dependence"
    expected = compute_shapley(
        steps, lambda applied: compute_gaussian_var(build(applied)[0].values(), build(applied)[1])
    )
    for step in diff_models(write(format_text(())), write(format_text(steps)), years=YEARS).steps:
        assert near(step.change, expected.pop(step.name))
    assert not expected


def test_level_and_relief_cap_are_steps(write):
    insured = format_cell("a", 8, 0.5, 2, "insurance = { deductible = 50, limit = 2000 }")
    old, new = write("[run]\nlevels = [0.99]\nrelief_cap = 0.1" + insured), write(insured)

    def compute_capital(applied):
        gross = compute_fft_vars(load_model(old).cells(), 0.999 if "level" in applied else 0.99)[0]
        return gross * (0.8 if "relief cap" in applied else 0.9)

    expected, result = (
        compute_shapley(("level", "relief cap"), compute_capital),
        diff_models(old, new, seed=1),
    )
    assert (result.old_level, result.level) == (0.99, 0.999)
    assert [step.setting for step in result.steps] == ["0.99 to 0.999", "0.1 to 0.2"]
    assert all(near(step.change, expected[step.name]) for step in result.steps)


def test_equivalent_models_give_no_steps(model, tmp_path, write):
    fire = f"""
    [[cell]]
    name = "fire"
    estimate = "bayes"
    losses = {{ file = "{(tmp_path / "fire.csv").as_posix()}", threshold = 10 }}
    frequency = {{ family = "poisson" }}
    severity = {{ family = "gpd" }}
    """
    old = model("[run]\nseed = 1" + fire + format_cell("a", 1, 0, 1))
    copula = '[dependence]\ncopula = "gaussian"\ncorrelation = [[1, 0], [0, 1]]'
    new = write(
        "[run]\nseed = 2" + format_cell("a", 1.0, 0, 1, 'labels = { unit = "x" }') + fire + copula
    )
    result = diff_models(old, new, years=4096)
    assert (result.steps, result.change, result.seed) == ([], op.Estimate(0, 0, 0, 0), 1)
    assert result.old == result.new


def test_units_must_agree(write, files, capsys):
    dollars = write(format_model([], 'unit = "USD m"'))
    assert main(["diff", str(files[0]), str(dollars)]) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert "is in 'EUR m' and" in error
    assert (
        diff_models(files[0], write(format_model([], 'unit = "eurm"')), years=4096).warnings == ()
    )
    (diagnostic,) = diff_models(files[0], write(format_model([], "")), years=4096).warnings
    assert diagnostic.kind == "unit"


def collect_keys(value):
    if isinstance(value, dict):
        return {(key, *inner) for key, item in value.items() for inner in {(), *collect_keys(item)}}
    return (
        {inner for item in value for inner in collect_keys(item)}
        if isinstance(value, list)
        else set()
    )


def test_diff_command_matches_python_api(difference, files, tmp_path, capsys):
    outputs = {
        flag: tmp_path / f"d.{flag.replace('report', 'html')}"
        for flag in ("json", "report", "xlsx")
    }
    flags = [word for flag, path in outputs.items() for word in (f"--{flag}", str(path))]
    assert main(["diff", *map(str, files), "--years", str(YEARS), *flags]) == 0
    written = json.loads(outputs["json"].read_text())
    assert written == difference.to_dict()
    assert collect_keys(json.loads(FIXTURE.read_text())) <= collect_keys(written)
    largest = f"+{difference.steps[0].change}"
    assert largest in capsys.readouterr().out
    page = outputs["report"].read_text()
    assert all(fragment in page for fragment in (largest, "sigma 1.6 to 1.8", "Old capital</text>"))
    with zipfile.ZipFile(outputs["xlsx"]) as book:
        assert b'name="Steps"' in book.read("xl/workbook.xml")
    assert main(["diff", *map(str, files), "--json", str(files[1])]) == 2
