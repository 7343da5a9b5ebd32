"""How often the 95% intervals of the fast methods hold the exact figure, in percent."""

import numpy as np
from scipy import stats

import oprisk_fast as op
from known.row import Row
from support.copulas import TwoCells
from support.draws import Draws

SOURCE = "Nominal coverage"
ABOUT = """
Each row has 1,000 seeds. The single cell is Poisson(60) with Lognormal(0, 1.2), and a layer of 100
over 60. Its posterior variant has Poisson(10), and a sigma of 0.6, 1.2 or 1.6 with probabilities of
90%, 9% and 1%. The two cells are the single one uninsured, and one Lognormal(3, 0.9) loss a year
under that layer. The exact figures are by a separate FFT, and by quadrature over the copula. The
leading cell is Poisson(5) with Lognormal(3, 2), with an independent one with Lognormal(0, 1).
"""
# With these, a true 95% falls outside 93 to 97% once in 270 rows.
SEEDS = 1000
LEVEL = 0.999
LAYER = op.Insurance(deductible=60, limit=100)
FREQUENT = op.Cell("frequent", op.Poisson(60), op.Lognormal(0, 1.2), insurance=LAYER)
SINGLE = op.Cell("single", op.Binomial(1, 1), op.Lognormal(3, 0.9), insurance=LAYER)
UNINSURED = op.Cell("frequent", FREQUENT.frequency, FREQUENT.severity)
COPULAS = {
    "independent": None,
    "t": op.Dependence("t", correlation=0.3, df=4),
    "Gaussian matrix": op.Dependence("gaussian", correlation=[[1, 0.5], [0.5, 1]]),
    "Gumbel": op.Dependence("gumbel", tau=0.3),
}


def _frequent(net, rate=60, sigma=1.2):
    """Amounts and their survival probabilities, by a tilted FFT apart from the package."""
    size, top = 2**20, 2**14
    edges, tilt = (np.arange(size) + 0.5) * top / size, np.exp(-20 * np.arange(size) / size)
    masses = -np.diff(stats.lognorm(sigma).sf(edges + 100 * net * (edges >= 60)), prepend=1)
    lattice = np.fft.irfft(np.exp(rate * (np.fft.rfft(masses * tilt) - 1))) / tilt
    return edges[: size // 2], np.minimum.accumulate(1 - np.cumsum(lattice[: size // 2])).clip(0)


def _alone(amounts, survival):
    var = np.interp(LEVEL, 1 - survival, amounts)
    beyond = np.append(1 - LEVEL, survival[amounts > var]), np.append(var, amounts[amounts > var])
    return var, var + np.trapezoid(*beyond) / (1 - LEVEL)


def _together(dependence, net):
    def single(s):
        gross = stats.lognorm(0.9, scale=np.exp(3)).isf(s)
        return gross - net * np.clip(gross - 60, 0, 100)

    curve = _frequent(False)
    total = TwoCells(dependence, single, lambda x: np.interp(x, *curve))
    return total.value_at_risk(LEVEL), total.expected_shortfall(LEVEL)


def _study(name, cells, exact, **options):
    held = np.zeros((2, 2))
    for seed in range(SEEDS):
        result = op.simulate(cells, **options, rng=seed)
        for net, loss in enumerate((result.gross, result.net)):
            found = loss.value_at_risk(LEVEL), loss.expected_shortfall(LEVEL)
            held[net] += [e.low <= x <= e.high for e, x in zip(found, exact[net], strict=True)]
    for (net, place), count in np.ndenumerate(held):
        what = f"{name}: {('gross', 'net')[net]} 99.9% {('VaR', 'ES')[place]}"
        yield Row(what, 95, 100 * count / SEEDS, 2)


def _posterior():
    """Each batch has the same draws, so that they add no error of their own."""
    values, chances = [0.6, 1.2, 1.6], np.array([0.9, 0.09, 0.01])
    sigma = np.tile(np.repeat(values, (100 * chances).round().astype(int)), 32)
    cell = op.Cell(
        "a",
        op.Poisson(10),
        Draws(None, op.Lognormal._make_batch(mu=0, sigma=sigma)),
        insurance=LAYER,
    )
    curves = [[_frequent(net, 10, each) for each in values] for net in (False, True)]
    exact = [_alone(own[0][0], chances @ [survival for _, survival in own]) for own in curves]
    return _study("tail, one cell with a posterior", cell, exact, method="tail", years=10**5)


def _one_leading_cell():
    """Its interval is the wider of two, so it may be cautious."""
    cells = [op.Cell(f"{mu}", op.Poisson(5), op.Lognormal(mu, 1 + mu / 3)) for mu in (3, 0)]
    exact = op.simulate(cells, method="fft").gross.value_at_risk(LEVEL).value
    runs = (op.simulate(cells, years=2**17, rng=seed).gross for seed in range(SEEDS))
    held = [var.low <= exact <= var.high for var in (run.value_at_risk(LEVEL) for run in runs)]
    what = "tail, one leading cell: gross 99.9% VaR"
    return Row(what, 96, 100 * np.mean(held), 3, "From 93 to 99, about our FFT")


def rows() -> list[Row]:
    alone = [_alone(*_frequent(net)) for net in (False, True)]
    found = [
        *_study("hybrid, one cell", FREQUENT, alone, method="hybrid", years=10**6),
        *_study("tail, one split cell", FREQUENT, alone, method="tail", years=10**5),
        *_posterior(),
    ]
    for name, dependence in COPULAS.items():
        exact = [_together(dependence, net) for net in (False, True)]
        options = {"method": "tail", "years": 50_000, "dependence": dependence}
        found += _study(f"tail, two cells, {name}", [SINGLE, UNINSURED], exact, **options)
    return [*found, _one_leading_cell()]
