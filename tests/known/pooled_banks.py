"""The pooled gross 99.9% VaR of synthetic banks, beside that of their true cells."""

import runpy
import tempfile
from pathlib import Path

import numpy as np

import oprisk_fast as op
from known.row import Row
from oprisk_fast.files import load_model
from support.banks import draw_losses, lognormal_bank

SOURCE = "The generator"
ABOUT = """
Each synthetic bank has Poisson counts, lognormal losses from 0.01 with a cap of 2,000, ten years of
data and a t copula. Its cells' parameters follow from their business line and event type, with or
without an effect of each cell's own. The figure is the gross 99.9% VaR with `few_losses = "pool"`,
and the truth is that of the cells that generated the data. With eight banks of each kind, this
study detects only large errors.
"""
EXAMPLE = Path(__file__).parents[2] / "examples/bank"
COPULA = op.Dependence("t", correlation=0.25, df=4)
MODEL = """
[[group]]
by = ["line", "event"]
losses = { file = "losses.csv", threshold = 0.01, from = 2015, to = 2024 }
frequency = { family = "poisson" }
severity = { family = "lognormal", max_loss = 2000 }
min_losses = 40
few_losses = "pool"

[dependence]
copula = "t"
correlation = 0.25
df = 4
"""
KINDS = {
    "20 cells that follow their labels": {"lines": 4, "events": 5},
    "20 cells with effects of their own": {"lines": 4, "events": 5, "own": 0.5},
    "6 cells with effects of their own": {"lines": 3, "events": 2, "own": 0.5},
}


def _true_var(cells):
    return (
        op.simulate(cells, dependence=COPULA, years=50_000, rng=1).gross.value_at_risk(0.999).value
    )


def _example_cells():
    made, cells = runpy.run_path(str(EXAMPLE / "make_losses.py")), []
    for line, (volume, size) in made["LINES"].items():
        for event, (rate, median, sigma) in made["EVENTS"].items():
            severity = op.Lognormal(np.log(median * size), sigma)
            frequency = op.Poisson(rate * volume * severity.sf(0.01))
            recorded = op.Truncated(severity, 0.01, max_loss=2000)
            cells.append(op.Cell(f"{line} / {event}", frequency, recorded))
    return cells


def _estimate(model, text, uncertainty=True):
    model.write_text(text)
    run = load_model(model).run(years=50_000, seed=1, uncertainty=uncertainty)
    return run.result.gross.value_at_risk(
        0.999
    ).value, uncertainty and run.uncertainty.value_at_risk()


def _example(model):
    truth = _true_var(_example_cells())
    yield Row("The example bank: the VaR of its generator", 507, truth, 5)
    text = (EXAMPLE / "pooled.toml").read_text()
    text = text.replace('"losses.csv"', repr(str(EXAMPLE / "losses.csv")))
    for estimate in ("mle", "bayes"):
        var, span = _estimate(model, text.replace("min_l", f'estimate = "{estimate}"\nmin_l'))
        yield Row(f"The example bank, pooled, {estimate}", 507, var, 0.3 * 507)
        yield Row(f"Its interval, {span}, contains that", 1, span.low <= 507 <= span.high, 0)


def _study(model, kind, banks):
    rng, held, pooled, borrowed = np.random.default_rng(1), 0, [], []
    for _ in range(banks):
        cells = lognormal_bank(rng, **KINDS[kind])
        draw_losses(model.with_name("losses.csv"), cells, rng)
        truth, (var, span) = _true_var(cells), _estimate(model, MODEL)
        held += span.low <= truth <= span.high
        pooled.append(var / truth)
        borrowed.append(_estimate(model, MODEL.replace('"pool"', '"borrow"'), False)[0] / truth)
    error, rival = (np.sqrt(np.mean(np.log(ratios) ** 2)) for ratios in (pooled, borrowed))
    noise = 3 * np.sqrt(0.95 * 0.05 * banks)
    yield Row(f"{kind}: intervals with the true VaR, of {banks}", 0.95 * banks, held, noise)
    yield Row(f"{kind}: median of estimate / truth", 1, np.median(pooled), 0.3)
    what = f"{kind}: r.m.s. of ln(estimate / truth), where borrowing has {rival:.2g}"
    yield Row(what, 0, error, np.log(2))


def rows(banks=8) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.toml")
        return [*_example(model), *(row for kind in KINDS for row in _study(model, kind, banks))]
