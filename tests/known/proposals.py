"""How far the VaR that `oprisk fit` proposes lies from the truth, and how often its range holds it.

The rule was chosen on other samples than those that measure its error here.
"""

import numpy as np

import oprisk_fast as op
from known.row import Row
from known.severity_truths import FURTHER, MAIN, YEARS, value_at_risk
from oprisk_fast.workflow.annual_var import compute_annual_var

SOURCE = "The generator"
ABOUT = """
Each sample is ten synthetic years with about 500 losses from 10 up. The three main severities are
Lognormal(2, 2.2), GPD(0.7, 15), and Lognormal(3, 1) with a GPD(0.6, 90) tail of 15% above 100; the
further ones, which also vary in size, are in `tests/known/severity_truths.py`. The figure is the
annual 99.9% VaR by FFT. The proposal rule was tuned on different samples.
"""
TRUTHS = MAIN | FURTHER
GROUPS = {name: [name] for name in MAIN} | {f"{len(FURTHER)} further truths": list(FURTHER)}
# The samples of each main truth, and of each further one. A range takes longer than a proposal.
FOR_ERRORS, FOR_RANGES = (70, 5), (40, 4)


def _ranked(name, seed, number):
    truth = TRUTHS[name]
    losses = truth.losses([seed, list(TRUTHS).index(name), number])
    return op.fitting.rank(losses, threshold=truth.threshold, resamples=0, rng=0, n_jobs=1)


def estimates(name, number):
    """The VaR by the proposal, and by the lowest AIC."""
    ranking = _ranked(name, 4, number)
    fits = ranking.proposed.fit, ranking.best.fit
    return [value_at_risk(fit.distribution, fit.n) for fit in fits]


def ends(name, number):
    ranking = _ranked(name, 3, number)
    frequency = op.fit(op.Poisson, [ranking.best.fit.n], years=YEARS)
    annual = compute_annual_var(ranking, lambda _: frequency, 0, rejected_too=False)
    return annual.low, annual.high


def _log_ratios(trial, names, samples):
    """Each figure of `trial` over the true VaR, with a column for each sample."""
    count = samples[names[0] in FURTHER]
    found = [
        np.divide([trial(name, number) for number in range(count)], TRUTHS[name].value_at_risk())
        for name in names
    ]
    return np.log(np.vstack(found)).T


def rows() -> list[Row]:
    found = []
    for group, names in GROUPS.items():
        logs = _log_ratios(estimates, names, FOR_ERRORS)
        error, by_aic = np.sqrt(np.mean(logs**2, axis=1))
        what = f"{group}, {logs.shape[1]} samples: RMS of ln(proposed/true)"
        # Some further truths allow no error as small as 0.9, so there the lowest AIC is the bar.
        allowed = 0.9 if group in MAIN else by_aic
        found.append(Row(f"{what}, which is {by_aic:.2f} by the lowest AIC", 0, error, allowed))
        low, high = _log_ratios(ends, names, FOR_RANGES)
        what = f"{group}, {low.size} samples: coverage, in percent"
        found.append(Row(what, 95, 100 * np.mean((low <= 0) & (high >= 0)), 5))
    return found
