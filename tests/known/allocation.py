"""How often the 95% intervals of the capital's parts hold the exact figure, in percent."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import oprisk_fast as op
from known.row import Row
from support.copulas import TwoCells
from support.draws import Draws

SOURCE = "Nominal coverage, against quadrature"
ABOUT = """
One unit is a cell with one loss a year: Lognormal(3, 0.7), a small Lognormal(0, 1.2), or
Pareto(0.9) with its infinite mean. Its cover is 100 over 60. The other unit is three exponential
losses: independent with a mean of 14 or, under a copula, comonotonic with a mean of 8 and a
correlation of 0.4 with the first. Each row counts 200 seeds, at 99.9%, and must reach 90.
"""
SEEDS = 200
LEVEL = 0.999
ONE = op.Binomial(1, 1)
LAYER = {"deductible": 60, "limit": 100}
LOGNORMAL = op.Lognormal(3, 0.7), stats.lognorm(0.7, scale=np.exp(3))
PARETO = op.Pareto(0.9, 1), stats.pareto(0.9)
SMALL = op.Lognormal(0, 1.2), stats.lognorm(1.2)


class Case(NamedTuple):
    method: str
    years: int
    copula: str | None = None
    first: tuple = LOGNORMAL
    cover: str | None = None  # "own" or "shared"
    relief_cap: float = 0.2
    rule: str = "es"
    posterior: bool = False

    def _dependence(self, correlation):
        return self.copula and op.Dependence(
            self.copula, correlation=correlation, df=4 if self.copula == "t" else None
        )

    def run(self, seed, **changes):
        severity, own = self.first[0], [op.Insurance(**LAYER)] * (self.cover == "own")
        if self.posterior:
            severity = Draws(None, op.Lognormal._make_batch(mu=3, sigma=np.full(3200, 0.7)))
        cells = [op.Cell("a", ONE, severity, insurance=own, labels={"unit": "A"})]
        part = op.Weibull(1, 8 if self.copula else 14)
        cells += [op.Cell(name, ONE, part, labels={"unit": "B"}) for name in "bcd"]
        matrix = np.ones((4, 4))
        matrix[0, 1:] = matrix[1:, 0] = 0.4
        options = {
            "method": self.method,
            "years": self.years,
            "dependence": self._dependence(matrix),
            "policies": [op.Policy("p", cells=["a"], **LAYER)] * (self.cover == "shared"),
            "relief_cap": self.relief_cap,
            "allocate_by": "unit",
            "allocation_rule": self.rule,
        }
        return op.simulate(cells, **options | changes, rng=seed)

    def exact(self):
        """The parts of the units A and B, that of one of B's cells, and B's own VaR."""

        def parts(insured):
            def first(chance):
                gross = self.first[1].isf(chance)
                return gross - insured * np.clip(gross - 60, 0, 100)

            points = 4001 if self.copula else 100_001
            return TwoCells(self._dependence(0.4), first, second.sf, points).parts(LEVEL, self.rule)

        second = stats.expon(scale=24) if self.copula else stats.gamma(3, scale=14)
        units = parts(False)
        if self.cover:
            relief = units - parts(True)
            units -= relief * min(1, self.relief_cap * units.sum() / relief.sum())
        return [*units, units[1] / 3, second.ppf(LEVEL)]

    def found(self, seed, **changes):
        result = self.run(seed, **changes)
        units, cells = (result.capital_allocation(LEVEL, by=by) for by in ("unit", "cell"))
        return [*units.parts.values(), cells.parts["b"], units.stand_alone["B"].capital]


CASES = {
    "plain, independent": Case("plain", 200_000),
    "plain, one small heavy-tailed unit": Case("plain", 200_000, first=SMALL),
    "plain, t copula, the cap binds": Case("plain", 200_000, "t", cover="own"),
    "plain, Gaussian copula, a posterior": Case("plain", 200_000, "gaussian", posterior=True),
    "plain, infinite mean": Case("plain", 200_000, first=PARETO, rule="var"),
    "tail, independent": Case("tail", 100_000),
    "tail, one small heavy-tailed unit": Case("tail", 100_000, first=SMALL),
    "tail, t copula, the cap binds": Case("tail", 100_000, "t", cover="own"),
    "tail, t copula, a policy": Case("tail", 100_000, "t", cover="shared", relief_cap=1),
    "tail, Gaussian copula, by the VaR": Case("tail", 100_000, "gaussian", rule="var"),
    "tail, infinite mean": Case("tail", 100_000, first=PARETO, rule="var"),
}
SHOWN = {"a unit of one cell": 0, "a unit of three": 1, "one of those": 2, "the three alone": 3}


def rows() -> list[Row]:
    found = []
    for name, case in CASES.items():
        exact, runs = case.exact(), [case.found(seed) for seed in range(SEEDS)]
        for what, at in SHOWN.items():
            held = np.mean([run[at].low <= exact[at] <= run[at].high for run in runs])
            # An interval may be cautious, but a true 95% falls under 90% once in 800 rows.
            found.append(Row(f"{name}: {what}", 95, 100 * held, 5))
    return found
