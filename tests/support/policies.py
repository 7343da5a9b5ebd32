"""Shared policies in NumPy: every loss is drawn, and each term is applied by its definition."""

import numpy as np
from scipy import stats

import oprisk_fast as op

# By cell: the Poisson rate, and the lognormal's mu and sigma.
PARAMETERS = {"a": (3.0, 1.0, 1.3), "b": (1.5, 1.5, 1.1), "c": (0.5, 2.0, 1.2), "d": (2, 0.5, 1)}
CELLS = [op.Cell(k, op.Poisson(n), op.Lognormal(mu, s)) for k, (n, mu, s) in PARAMETERS.items()]


def simulate_cell(policies, years, rng, rate, mu, sigma):
    """Return annual amounts, (1 + policies, years): the gross loss, then each policy's claims."""
    year = np.repeat(np.arange(years), rng.poisson(rate, years))
    losses = rng.lognormal(mu, sigma, len(year))
    claims = [
        np.minimum(losses, p.limit) * (losses > p.deductible)
        if p.franchise
        else np.clip(losses - p.deductible, 0, p.limit)
        for p in policies
    ]
    return np.array([np.bincount(year, amounts, years) for amounts in (losses, *claims)])


def draw_t_scores(correlation, df, years, rng):
    normals = stats.multivariate_normal(cov=correlation, allow_singular=True).rvs(years, rng)
    return normals.T / np.sqrt(rng.chisquare(df, years))


def simulate_reference(policies, years, rng, scores=None, parameters=PARAMETERS):
    """Return annual amounts by (quantity, cell or policy name); the name is None for the total."""
    cells = {}
    for index, (name, values) in enumerate(parameters.items()):
        rows = simulate_cell(policies, years, rng, *values)
        if scores is not None:
            rows[:, np.argsort(scores[index])] = rows[:, np.argsort(rows[0])]
        cells[name] = rows
    annual = {("gross", name): rows[0] for name, rows in cells.items()}
    annual |= {("net", name): rows[0].copy() for name, rows in cells.items()}
    annual |= {("paid", name): np.zeros(years) for name in cells}
    solvency = {}
    for row, p in enumerate(policies, 1):
        claims = sum(cells[name][row] for name in p.cells or cells)
        top = p.annual_limit if p.reinstatements is None else (1 + p.reinstatements) * p.limit
        used = np.clip(claims - p.annual_deductible, 0, top)
        annual["attached", p.name], annual["exhausted", p.name] = used > 0, used >= top
        used *= solvency.setdefault(p.insurer or p.name, rng.random(years)) >= p.default_probability
        used *= rng.random(years) < p.recovery_probability
        paid, premium = p.share * p.recovery_rate * used, np.zeros(years)
        if p.reinstatement_premium:
            restored = np.minimum(used / p.limit, p.reinstatements)
            premium = p.reinstatement_premium * p.premium * restored
        annual["paid", p.name], annual["premium", p.name] = paid, premium
        for name in p.cells or cells:
            fraction = np.divide(cells[name][row], claims, np.zeros(years), where=claims > 0)
            annual["net", name] -= fraction * (paid - premium)
            annual["paid", name] += fraction * paid
    for basis in ("gross", "net", "paid"):
        annual[basis, None] = sum(annual[basis, name] for name in cells)
    for p in policies:
        annual["without", p.name] = (
            annual["net", None] + annual["paid", p.name] - annual["premium", p.name]
        )
    return annual
