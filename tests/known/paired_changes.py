"""How well variants and the steps of a difference match FFT, over seeds, at the default size."""

import numpy as np

import oprisk_fast as op
from known.row import Row
from oprisk_fast.capital.paired.steps import Side, steps_between
from oprisk_fast.capital.paired.what_ifs import what_if, with_priced
from support.changes import LEVEL, TWO_PERCENT, compute_gaussian_var, compute_shapley

SOURCE = "FFT, and nominal coverage"
ABOUT = """
Each row counts, in percent of 100 seeds at the default size, the changes in the 99.9% VaR that lie
within 10% of the change by FFT, or whose 95% Monte Carlo bounds contain it. The difference is
between Poisson-lognormal cells under a Gaussian copula, whose total is found by FFT given the
common factor. Its known steps are the Shapley values of those figures.
"""
# With these, a true 95% falls below 89% once in 230 rows.
SEEDS = 100


def _held(estimates, exact):
    return 100 * np.mean([estimate.low <= exact <= estimate.high for estimate in estimates])


def _variant(name, cells, dependence, exact):
    result = op.simulate(cells, dependence=dependence, rng=0)
    more = [what_if(op.Variant("more", cells="a", frequency_factor=1.02), cells)]
    shifts = [with_priced(result, more, [LEVEL], s).variants["more"].change() for s in range(SEEDS)]
    net = [shift.net for shift in shifts]
    within = np.mean([abs(change.value / exact[1] - 1) <= 0.1 for change in net])
    yield Row(f"2% more losses, {name}: within 10%", 100, 100 * within, 2)
    yield Row("... in the interval", 95, _held(net, exact[1]), 6)


def _difference():
    """Cell a gets more losses and b larger ones, c is added, and the correlation rises."""

    def own(made):
        cells = {"a": (8 + 2 * ("frequency" in made), 0.5, 1.7)}
        cells["b"] = (3, 2 + 0.2 * ("severity" in made), 1.2)
        return cells | ({"c": (40, 0.5, 1)} if "added" in made else {}), 0.3 + 0.2 * (
            "dependence" in made
        )

    def side(made):
        cells, correlation = own(made)
        listed = [op.Cell(x, op.Poisson(n), op.Lognormal(*rest)) for x, (n, *rest) in cells.items()]
        return Side(listed, op.Dependence("gaussian", correlation=correlation), 0.2, LEVEL)

    steps = ("frequency", "severity", "added", "dependence")
    exact = compute_shapley(
        steps, lambda made: compute_gaussian_var(own(made)[0].values(), own(made)[1])
    )
    found = [steps_between(side(()), side(steps), None, s, lambda *_: None) for s in range(SEEDS)]
    for part in found[0].parts:
        shares = [each.share([part]).capital for each in found]
        what = f"A difference of four steps, {part.name}: in the interval"
        yield Row(what, 95, _held(shares, exact[part.name]), 6)


def rows() -> list[Row]:
    found = [row for name, case in TWO_PERCENT.items() for row in _variant(name, *case())]
    return [*found, *_difference()]
