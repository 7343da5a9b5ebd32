"""How often a right model of clean data gets a warning from its history, in percent.

The known figure is none, and the allowed difference is the rate that the manual states.
"""

import tempfile
from pathlib import Path

import numpy as np

import oprisk_fast as op
from known.row import Row
from oprisk_fast.files import load_model
from support.banks import draw_losses, lognormal_bank

SOURCE = "Data from the model"
ABOUT = """
Ten synthetic years are drawn from a model, the same families are fitted, and the runs that warn are
counted. The single cells are Poisson(20) or NegativeBinomial(20, 5) with Lognormal(−3, 1.5) from
0.01, and Poisson(5) with GPD(0.6, 0.05, 0.01), 300 times each. The 56 cells are 50 lognormal banks.
The allowed rate is the [documented one](history.md), plus two standard errors.
"""
ALLOWED = {"trend": 2, "loss-above-var": 2, "poor-fit": 0.5}
MODEL = """
[[group]]
by = ["line", "event"]
losses = {{ file = "losses.csv", threshold = 0.01, from = 2015, to = 2024 }}
frequency = {{ family = "{frequency}" }}
severity = {{ family = "{severity}", max_loss = 2000 }}
few_losses = "borrow"
"""


def _study(name, truth, samples, frequency="poisson", severity="lognormal"):
    alarms, rng = dict.fromkeys(ALLOWED, 0), np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.toml")
        model.write_text(MODEL.format(frequency=frequency, severity=severity))
        for _ in range(samples):
            draw_losses(Path(folder, "losses.csv"), truth(rng), rng)
            run = load_model(model).run(years=20_000, method="plain", seed=1, uncertainty=False)
            for kind in {doubt.kind for doubt in run.warnings} & alarms.keys():
                alarms[kind] += 1
    for kind, count in alarms.items():
        noise = 2 * np.sqrt(ALLOWED[kind] * 100 / samples)
        yield Row(f"{name}: `{kind}`", 0, 100 * count / samples, ALLOWED[kind] + noise)


def rows(cells=300, banks=50) -> list[Row]:
    body = op.Truncated(op.Lognormal(-3, 1.5), 0.01)
    single = {
        "Poisson and lognormal": (op.Poisson(20), body, {}),
        "negative binomial": (op.NegativeBinomial(20, 5), body, {"frequency": "negative-binomial"}),
        "GPD": (op.Poisson(5), op.GPD(0.6, 0.05, 0.01), {"severity": "gpd"}),
    }
    found = []
    for name, (*parts, keys) in single.items():
        truth = [op.Cell("line", *parts)]
        found += _study(f"one cell, {name}", lambda _, truth=truth: truth, cells, **keys)
    return [*found, *_study("56 cells", lognormal_bank, banks)]
