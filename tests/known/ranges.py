"""How often the 95% range from the parameters holds the true VaR, in percent."""

import numpy as np

import oprisk_fast as op
from known.row import Row

SOURCE = "Nominal coverage"
ABOUT = """
Each row draws 300 synthetic samples of ten years with Poisson counts, fits the true family, and
counts the confidence intervals that contain the true 99.9% VaR. That is computed by FFT, and for
the ten cells (five lognormal, five GPD) by a long run. A cell must reach 90 to 98, and the total at
least 88: a total's interval is conservative.
"""
SAMPLES, LEVEL, YEARS = 300, 0.999, 10
SPLICE = op.Spliced(op.Truncated(op.Lognormal(3, 0.8), 10), op.GPD(0.5, 40, 50), 50, 0.2)
TRUTHS = {
    "Lognormal(2, 2.2) from 10": (op.Truncated(op.Lognormal(2, 2.2), 10), op.Lognormal, {}),
    "GPD(0.6, 20) from 10": (op.GPD(0.6, 20, 10), op.GPD, {}),
    "a splice at 50 with a GPD(0.5, 40) tail": (SPLICE, op.Spliced, {"splice_at": 50}),
}
T_COPULA = op.Dependence("t", correlation=0.25, df=4)


def fitted(true, family, rng, **options):
    """A cell fitted to ten synthetic years of the `true` one."""
    counts = true.frequency.sample(YEARS, rng=rng)
    losses = true.severity.sample(int(counts.sum()), rng=rng)
    severity = op.fit(family, losses, threshold=10, **options)
    return op.Cell(true.name, op.fit(op.Poisson, counts), severity)


def held(truth, cells, rng, dependence=None):
    result = op.simulate(cells, years=30_000, dependence=dependence, rng=rng)
    found = op.capital.parameter_uncertainty(result, rng=rng).value_at_risk(LEVEL)
    return found.low <= truth <= found.high


def one_cell(name, losses):
    severity, family, options = TRUTHS[name]
    true = op.Cell("a", op.Poisson(losses / YEARS), severity)
    truth = op.simulate(true, method="fft").gross.value_at_risk(LEVEL).value
    rngs = np.random.default_rng([losses, len(name)]).spawn(SAMPLES)
    share = np.mean([held(truth, fitted(true, family, rng, **options), rng) for rng in rngs])
    return Row(f"{name}, {losses} losses", 94, 100 * share, 4)


def ten_cells():
    severities = [op.Truncated(op.Lognormal(2 + n / 5, 2.1 - n / 10), 10) for n in range(5)]
    severities += [op.GPD(0.3 + n / 15, 40 - 5 * n, 10) for n in range(5)]
    cells = [op.Cell(f"{n}", op.Poisson(10 + 5 * (n % 3)), s) for n, s in enumerate(severities)]
    truth = op.simulate(cells, dependence=T_COPULA, rng=0).gross.value_at_risk(LEVEL).value
    families, found = [op.Lognormal] * 5 + [op.GPD] * 5, []
    for rng in np.random.default_rng(10).spawn(SAMPLES):
        fits = [fitted(true, family, rng) for true, family in zip(cells, families, strict=True)]
        found.append(held(truth, fits, rng, T_COPULA))
    return Row("Ten cells of 100 to 200 losses, t copula", 94, 100 * np.mean(found), 6)


def rows() -> list[Row]:
    return [*(one_cell(name, losses) for name in TRUTHS for losses in (100, 500)), ten_cells()]
