"""The FAIR example beside plain NumPy, on more years than the suite can afford."""

from functools import partial

import numpy as np

import oprisk_fast as op
from known.row import Row
from support import fair

SOURCE = "Plain NumPy"
ABOUT = """
The model is `examples/fair`: four synthetic scenarios with uncertain rates, two of them with a
secondary loss and one shared policy. NumPy draws each rate, event and secondary loss of 16 million
years. The allowed difference is four standard errors, ours and NumPy's together.
"""
BATCHES, YEARS = 32, 500_000


def rows():
    result, rng = op.files.load_model(fair.MODEL).run().result, np.random.default_rng(1)
    plain = np.array([fair.annual_losses(YEARS, rng) for _ in range(BATCHES)])
    found = []
    for place, (basis, loss) in enumerate({"Gross": result.gross, "Net": result.net}.items()):
        figures = {
            "mean": (np.mean, loss.mean()),
            "VaR at 99%": (partial(np.quantile, q=0.99), loss.value_at_risk(0.99)),
            "VaR at 99.9%": (partial(np.quantile, q=0.999), loss.value_at_risk(0.999)),
            "probability of over 20,000": (
                lambda x: np.mean(x > 2e4),
                loss.exceedance_probability(2e4),
            ),
        }
        for name, (measure, ours) in figures.items():
            se = np.std([measure(batch) for batch in plain[:, place]], ddof=1) / BATCHES**0.5
            known = measure(plain[:, place])
            found.append(Row(f"{basis} {name}", known, ours.value, 4 * np.hypot(se, ours.se)))
    return found
