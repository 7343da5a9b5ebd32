"""FFT and Panjer with no grid given, ruin, and the Basel standardised approach."""

import math

import oprisk_fast as op
from known.annual_losses import DANISH, INSURED, MODELS, title
from known.row import Row
from oprisk_fast.capital.analysis.basel import standardised_capital
from oprisk_fast.capital.analysis.ruin import ruin_probability

SOURCE = "Tilted FFT"
ABOUT = """
The models are those of the table above. No grid is given, and a figure may differ by 0.02%.
"""


def _row(what, known, ours):
    return Row(what, known, float(ours), 2e-4 * known)


def _single_cells(method, name):
    for rate, severity, var, es in MODELS:
        loss = op.simulate(op.Cell("a", op.Poisson(rate), severity), method=method).gross
        model = f"{name}: {title(rate, severity)}"
        yield _row(f"{model}, 99.9% VaR", var, loss.value_at_risk(0.999))
        if es and method == "fft":
            yield _row(f"{model}, 99.9% ES", es, loss.expected_shortfall(0.999))


def _insured():
    for known in INSURED:
        result = op.simulate(known.cell, method="fft")
        for what, figure, estimate in known.beside(result):
            yield _row(f"FFT: {what}", figure, estimate)
        if known is DANISH:
            yield _row("FFT: Danish fire, capital", 1629.4, result.capital(0.999))


def _ruin():
    cell = op.Cell("a", op.Poisson(1), op.Weibull(1, 2))
    ruin = ruin_probability(cell, reserve=6, income=3, horizon=200, paths=50_000, rng=1)
    what = "Ruin: exponential losses of mean 2, reserve 6, loading 0.5, long horizon"
    ours = ruin.within_horizon
    yield Row(what, math.exp(-1) / 1.5, ours.value, 4 * ours.se, "Closed form")


def _basel():
    ours = standardised_capital(35e9).capital / 1e9
    yield Row("Basel: BIC for an indicator of €35bn, in €bn", 5.37, ours, 1e-12, "The formula")
    for ratio, multiplier in ((0.5, 0.82970), (1, 1), (2, 1.24109)):
        ours = standardised_capital(35e9, [ratio * 5.37e9 / 15] * 10).multiplier
        yield Row(f"Basel: ILM at LC/BIC = {ratio}", multiplier, ours, 1e-5, "The formula")


def rows():
    return [
        *_single_cells("fft", "FFT"),
        *_insured(),
        *_single_cells("panjer", "Panjer"),
        *_ruin(),
        *_basel(),
    ]
