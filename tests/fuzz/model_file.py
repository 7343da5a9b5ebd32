"""Model files: those of the manual, the examples and the fixtures, changed key by key."""

import datetime
import json
import re
import tomllib
from functools import cache
from pathlib import Path

from oprisk_fast.distributions import FREQUENCIES, SEVERITIES
from oprisk_fast.distributions.family import get_supports
from oprisk_fast.files import load_model
from oprisk_fast.modelfile.validation import TomlTable
from oprisk_fast.workflow.model import list_input_paths

from .mutations import ODD, mutate_bytes, mutate_tree, pairs_in

COVERED = ("oprisk_fast.modelfile", "oprisk_fast.distributions.severities")
ROOT = Path(__file__).parents[2]
TIMES = [datetime.date(2020, 1, 1), datetime.datetime(9999, 12, 31), datetime.time(1, 2)]
LEAF = {"family": "lognormal", "mu": 1, "sigma": 1}
TYPICAL = {
    **dict.fromkeys(["severity", "body", "tail"], LEAF),
    **{"components": [LEAF, LEAF], "weights": [0.5, 0.5], "high": 9, "n": 5, "trials": 5},
    **{"losses": [1, 2, 5], "values": [1, 2, 5], "maximum": 9},
}


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _written(tree):
    return "".join(f"{_toml(key)} = {_toml(value)}\n" for key, value in tree.items()).encode()


def _given(families):
    return [
        {"family": name} | {key: TYPICAL.get(key, 0.5) for key in get_supports(family)}
        for name, family in families.items()
    ]


@cache
def seeds():
    files = [*ROOT.glob("examples/*/*.toml"), *ROOT.glob("tests/fixtures/**/*.toml")]
    found = [path.read_bytes() for path in sorted(files)]
    for page in sorted(ROOT.glob("docs/*.md")):
        found += re.findall(rb"(?s)```toml\n(.*?)```", page.read_bytes())
    counts = _given(FREQUENCIES)
    for place, severity in enumerate(_given(SEVERITIES)):
        cell = {"name": "a", "frequency": counts[place % len(counts)], "severity": severity}
        found.append(_written({"cell": [cell]}))
    return found


def _keys_of(table):
    return [*table.list_keys(), *(k for inner in table.__subclasses__() for k in _keys_of(inner))]


@cache
def _grafts():
    """What the seeds hold, and every key of the schema that none of them has."""
    pairs = pairs_in(tomllib.loads(seed.decode()) for seed in seeds())
    unused = sorted(set(_keys_of(TomlTable)) - {key for key, _ in pairs})
    return pairs + [(key, value) for key in unused for value in (1, "a")]


def mutate(data, rng):
    try:
        tree = tomllib.loads(data.decode())
    except ValueError, RecursionError:
        tree = tomllib.loads(rng.choice(seeds()).decode())
    if rng.random() < 0.05:
        return mutate_bytes(data, rng)
    return _written(mutate_tree(tree, rng, _grafts(), ODD + TIMES))


def read(data, folder):
    (path := folder / "model.toml").write_bytes(data)
    model = load_model(path)
    # Files have fuzzers of their own, and a posterior takes as long as the model asks for.
    if list_input_paths(model) == [path] and "bayes" not in model.text:
        model.cells(seed=1)
