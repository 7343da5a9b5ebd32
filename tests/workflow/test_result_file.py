"""A run from Python, its JSON and its CSV."""

import csv
import io
import json
import pickle

import numpy as np
import pytest

import oprisk_fast as op
from oprisk_fast.files import load_model, load_result

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

CELL = """
[[cell]]
name = {}
frequency = {{ family = "poisson", rate = 3 }}
severity = {{ family = "lognormal", mu = 0, sigma = 1 }}
"""


@pytest.fixture(scope="module")
def fixtures(request):
    return request.config.rootpath / "tests/fixtures"


@pytest.fixture(scope="module")
def run(fixtures):
    return load_model(fixtures / "model_format_1.toml").run()


def collect_paths(value, path=()):
    """Return the key path of every leaf of a JSON value."""
    if not isinstance(value, dict | list):
        return {path}
    items = value.items() if isinstance(value, dict) else ((0, item) for item in value)
    return set().union(*(collect_paths(item, (*path, key)) for key, item in items))


def test_json_keeps_format_1_keys(run, fixtures):
    stored = load_result(fixtures / "result_format_1.json")
    assert stored["total"]["capital"][1]["level"] == 0.99
    assert collect_paths(stored) <= collect_paths(run.to_dict())


def test_json_matches_result(run, tmp_path):
    (tmp_path / "result.json").write_text(run.to_json())
    stored = load_result(tmp_path / "result.json")
    assert stored == run.to_dict()
    assert (stored["seed"], stored["years"], stored["method"]) == (7, 20_000, "plain")
    assert stored["inputs"][0]["rows"] == 2167
    fire = stored["cells"][0]
    assert fire["losses"]["left_out"] == {"below the threshold": 2058}
    assert fire["net"]["levels"][1]["var"] == vars(run.result.cells["fire"].net.value_at_risk(0.99))
    assert stored["total"]["capital"][1]["value"] == run.result.capital(0.99)


def test_infinite_value_is_null_with_warning(run):
    stored = json.loads(run.to_json(), parse_constant=pytest.fail)
    assert stored["total"]["gross"]["mean"] == dict.fromkeys(["value", "se", "low", "high"])
    assert any("the mean is infinite" in warning for warning in stored["warnings"])


def test_run_emits_warnings_and_pickles(fixtures):
    with pytest.warns(op.OpriskWarning) as caught:
        run = load_model(fixtures / "model_format_1.toml").run(years=np.int64(2000))
    assert tuple(str(warning.message) for warning in caught) == run.warnings
    assert pickle.loads(pickle.dumps(run)).to_csv() == run.to_csv()


def test_generated_seed_reproduces_run(model):
    loaded = model(CELL.format('"a"'))
    first, other = loaded.run(years=5000), loaded.run(years=5000)
    assert first.seed != other.seed
    assert loaded.run(years=5000, seed=first.seed, n_jobs=2).to_json() == first.to_json()
    direct = op.simulate(loaded.cells(), years=5000, rng=first.seed)
    assert direct.capital() == first.result.capital()


def test_csv_matches_result(run):
    rows = {tuple(row[:4]): row[4:] for row in csv.reader(io.StringIO(run.to_csv()))}
    var = run.result.cells["fire"].gross.value_at_risk(0.99)
    assert rows["fire", "gross", "var", "0.99"] == [*map(str, vars(var).values()), "DKK m"]
    assert rows["", "gross", "mean", ""][0] == "infinite"
    assert float(rows["", "", "capital", "0.99"][0]) == run.result.capital(0.99)


def test_csv_escapes_formula_prefixes(model):
    names = ["=SUM(A1)", "+1", "-1", "@a", " =1", "\t1"]
    cells = "".join(CELL.format(json.dumps(name)) for name in [*names, "a;=1"])
    text = model('[run]\nunit = "=x"\n' + cells).run(years=1000).to_csv()
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {row["cell"] for row in rows} == {"", "a;=1", *(f"'{name}" for name in names)}
    assert {row["unit"] for row in rows} == {"'=x"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "ver', "not valid JSON"),
        ("[1]", "not a result"),
        ('{"format": 1}', "lacks 'version'"),
        ('{"format": 2}', "this release reads format 1"),
    ],
)
def test_invalid_result_file_is_rejected(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(op.InputError, match=message):
        load_result(tmp_path / "result.json")


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
def test_external_only_cell_reports_untruncated_family(model):
    text = """[[cell]]
    name = "a"
    estimate = "bayes"
    external = { file = "fire.csv", threshold = 10 }
    frequency = { family = "poisson" }
    severity = { family = "lognormal" }
    scenario = [{ loss = 250, once_in_years = 40 }]
    """
    severity = model(text).run(years=100, seed=1).to_dict()["cells"][0]["severity"]
    assert (severity["family"], severity["truncated_at"]) == ("lognormal", 10)
