"""Elicitation, exact updates, credibility, and the tram lines."""

import numpy as np

import oprisk_fast as op
from known.row import Row
from oprisk_fast import bayes

SOURCE = "Closed form or quadrature"
ABOUT = """
The first rows find the gamma prior that matches an expert's statement. The *tram rate* starts from
Gamma(3.846, scale 0.442), and is updated with yearly counts of 0, 1, 0 and 2. The *two hypotheses*
have priors of 0.8 and 0.2, and likelihoods of 0.9 and 0.15. The *motor policies* are Bichsel's, of
1961: 103,704, 14,075, 1,766, 255, 45, 6 and 2 with 0 to 6 claims. The *tram lines* have the tram
rate's prior, and lognormal losses with mu ~ N(2.675, 0.15²) and sigma 0.8; their plug-in model is
Poisson(1.7), with losses whose mean and sd are 20. Their figures may differ by four standard
errors.
"""
MOTOR_POLICIES = [103704, 14075, 1766, 255, 45, 6, 2]


def gamma_rows(what, prior, shape, scale):
    yield Row(f"{what}: gamma shape", shape, prior.shape, 5e-5)
    yield Row(f"{what}: gamma scale", scale, prior.scale, 5e-6)


def elicited():
    prior = bayes.elicit_prior("gamma", mean=1.5, cv=0.5)
    yield from gamma_rows("Mean 1.5, variation 0.5", prior, 4, 0.375)
    prior = bayes.elicit_prior("gamma", mean=1.7, between=(0.5, 2.5), probability=0.8)
    yield from gamma_rows("Mean 1.7, 80% from 0.5 to 2.5", prior, 3.8492, 0.44165)
    prior = bayes.elicit_prior("gamma", mean=0.5, between=(0.25, 0.75), probability=2 / 3)
    yield from gamma_rows("Mean 0.5, 2/3 from 0.25 to 0.75", prior, 3.4074, 0.14674)


def updated():
    prior = bayes.GammaPrior(3.846, scale=0.442)
    years = [(0, 3.846, 0.307), (1, 4.846, 0.235), (0, 4.846, 0.190), (2, 6.846, 0.160)]
    for year, (count, shape, scale) in enumerate(years, 1):
        prior = bayes.update_poisson(prior, count)
        yield Row(f"Tram rate after year {year}: gamma shape", shape, prior.shape, 5e-4)
        yield Row(f"Tram rate after year {year}: gamma scale", scale, prior.scale, 5e-4)
    grid = bayes.update_grid([0.8, 0.2], likelihoods=[0.9, 0.15])
    yield Row("Two hypotheses: posterior of the first", 0.96, grid.weights[0], 1e-12)
    motor = bayes.empirical_rate_prior(np.repeat(range(7), MOTOR_POLICIES), method="moments")
    yield Row("Motor policies by moments: gamma shape", 0.99557, motor.shape, 5e-6)
    yield Row("Motor policies by moments: gamma rate", 6.4172, motor.rate, 5e-5)


def tram_lines():
    prior = {"rate": bayes.GammaPrior(3.846, scale=0.442), "mu": bayes.NormalPrior(2.675, 0.15)}
    belief = op.sample_posterior(
        op.Lognormal, frequency=op.Poisson, prior=prior, fixed={"sigma": 0.8}, draws=500_000, rng=1
    )
    plug_in = op.Cell("tram", op.Poisson(1.7), bayes.elicit_lognormal(mean=20, sd=20))
    predictive, plain = (
        op.simulate(cell, years=2_000_000, rng=2).gross
        for cell in (op.Cell("tram", belief, belief), plug_in)
    )
    for what, known, ours in [
        ("predictive mean", 34.358, predictive.mean()),
        ("predictive VaR 0.95", 115.04, predictive.value_at_risk(0.95)),
        ("predictive VaR 0.999", 292.5, predictive.value_at_risk(0.999)),
        ("plug-in VaR 0.95", 105.01, plain.value_at_risk(0.95)),
    ]:
        yield Row(f"Tram lines: {what}", known, ours.value, 4 * ours.se, "Quadrature and FFT")


def rows() -> list[Row]:
    return [*elicited(), *updated(), *tram_lines()]
