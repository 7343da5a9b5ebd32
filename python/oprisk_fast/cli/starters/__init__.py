"""The starter models of `oprisk init`, and the synthetic files that they read."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import NamedTuple

import numpy as np


def _read_resource(name: str) -> bytes:
    return resources.files(__package__).joinpath(name).read_bytes()


def _generate_losses(seed: int, draw_count: int, threshold: float, **labels: list[str]) -> bytes:
    """Ten years of lognormal losses, recorded from the threshold up."""
    rng = np.random.default_rng(seed)
    amounts = rng.lognormal(3, 1.4, size=draw_count)
    amounts = amounts[amounts >= threshold]
    offsets = np.sort(rng.integers(3653, size=len(amounts))).astype("timedelta64[D]")
    days = np.datetime64("2015-01-01") + offsets
    label_columns = (rng.choice(values, len(amounts)) for values in labels.values())
    rows = zip(map(str, days), *label_columns, map("{:.2f}".format, amounts), strict=True)
    return "".join(",".join(row) + "\n" for row in [("date", *labels, "loss"), *rows]).encode()


class Starter(NamedTuple):
    description: str
    data: dict[str, Callable[[], bytes]]


_LABELS = {"unit": ["Retail", "Corporate"], "event_type": ["Fraud", "Execution", "Systems"]}
STARTERS = {
    "losses": Starter(
        "a cell fitted to losses", {"losses.csv": partial(_generate_losses, 1, 400, 10)}
    ),
    "groups": Starter(
        "many cells from one loss file",
        {"losses.csv": partial(_generate_losses, 1, 3000, 10, **_LABELS)},
    ),
    "bayes": Starter(
        "own losses, external losses and scenarios together",
        {
            "losses.csv": partial(_generate_losses, 1, 80, 10),
            "external.csv": partial(_generate_losses, 2, 2000, 25),
        },
    ),
    # The workbook comes ready-made, from examples/icaap/make_workbook.py, and needs no writer.
    "workshop": Starter(
        "scenarios and correlations in a workbook",
        {"scenarios.xlsx": partial(_read_resource, "scenarios.xlsx")},
    ),
    "fair": Starter("a FAIR analysis with a risk appetite", {}),
}


def build_starter_files(template: str) -> dict[str, bytes]:
    """Return the contents by file name, with the model last."""
    data = {name: make() for name, make in STARTERS[template].data.items()}
    return data | {"model.toml": _read_resource(f"{template}.toml")}
