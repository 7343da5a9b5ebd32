"""Generated models, and what every engine must agree on for each."""

import itertools
import math
import warnings
from collections import Counter

import numpy as np
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from scipy import stats

import oprisk_fast as op
from oprisk_fast.capital.analysis.cross_check import _compute_var_interval
from oprisk_fast.capital.simulation import METHODS

LATTICES = ("fft", "panjer")


def between(low, high):
    """Round numbers, evenly in the logarithm. They make atoms and edges fall together."""
    return st.sampled_from([float(f"{x:.2g}") for x in np.geomspace(low, high, 12)])


PLAIN = st.one_of(
    st.builds(op.Lognormal, st.sampled_from([-1, 0, 2]), between(0.2, 2.5)),
    st.builds(op.GPD, st.sampled_from([-0.6, 0, 0.2, 0.6, 1.2]), between(0.5, 20)),
    st.builds(op.Pareto, between(0.7, 6), between(0.5, 5)),
    st.builds(op.Weibull, between(0.4, 3), between(0.5, 20)),
    st.builds(op.Gamma, between(0.3, 8), between(0.5, 5)),
    st.builds(op.LogGamma, between(0.7, 4), between(1.2, 6)),
    st.builds(op.Burr, between(0.8, 3), between(0.8, 3), between(1, 10)),
    st.builds(op.InverseGaussian, between(1, 10), between(0.5, 20)),
    st.builds(op.GAndH, between(1, 8), between(1, 10), between(0.3, 2), between(0.01, 0.3)),
)
SCIPY = st.one_of(
    st.builds(stats.betaprime, between(1, 3), between(1.1, 5)),
    st.builds(stats.fisk, between(1.2, 5)),
    st.builds(stats.beta, between(0.5, 4), between(0.5, 4), st.just(1), between(2, 30)),
    st.builds(stats.norm, between(1, 10), between(1, 5)),
    st.builds(stats.poisson, between(0.5, 20)),
)
SEVERITIES = st.one_of(
    PLAIN,
    SCIPY,
    st.builds(op.Empirical, st.lists(between(0.5, 60), min_size=1, max_size=6)),
    st.builds(lambda s, high: op.Truncated(s, s.ppf(0.5), s.isf(high)), PLAIN, between(1e-9, 0.1)),
    st.builds(lambda a, b, w: op.Mixture([a, b], [w, 1 - w]), PLAIN, SCIPY, between(0.01, 0.9)),
    st.builds(
        lambda body, xi, w: op.Spliced(body, op.GPD(xi, 3, body.ppf(0.9)), body.ppf(0.9), w),
        PLAIN,
        between(0.1, 0.9),
        between(0.01, 0.3),
    ),
)


def counts(most):
    return st.one_of(
        st.builds(op.Poisson, between(0.05, most)),
        st.builds(op.NegativeBinomial, between(0.2, most), between(1, 20)),
        st.builds(op.Binomial, st.integers(1, most), st.sampled_from([0.05, 0.3, 0.5, 1])),
    )


@st.composite
def cells(draw, name, most):
    """Layers sit at quantiles of the severity, so that they matter."""
    severity = op.distributions.as_severity(draw(SEVERITIES))
    edges = [float(f"{x:.2g}") for x in severity.isf([0.3, 0.1, 0.02, 0.002])]
    edges = sorted({0.0, math.inf, *edges})
    cuts = sorted(draw(st.sets(st.sampled_from(edges), max_size=3)))
    policies = []
    for low, high in itertools.pairwise(cuts):
        size = high - low if high < math.inf else 1 + low
        terms = {
            "annual_deductible": st.sampled_from([0.5 * size, 2 * size]),
            "annual_limit": st.sampled_from([0.7 * size, size, 3 * size]),
            "default_probability": st.just(0.1),
            "recovery_rate": st.just(0.8),
            "remaining_days": st.sampled_from([60, 200]),
        }
        chosen = draw(st.fixed_dictionaries({}, optional=terms))
        policies.append(op.Insurance(deductible=low, limit=high - low, **chosen))
    cap = draw(st.sampled_from([None, None, edges[-2] or 1, 30 * edges[-2] or 1]))
    return op.Cell(name, draw(counts(most)), severity, insurance=policies, max_loss=cap)


def models(most_cells, most_losses):
    return st.integers(1, most_cells).flatmap(
        lambda n: st.tuples(*(cells("abc"[i], most_losses) for i in range(n)))
    )


def _overlap(first, second):
    slack = 1e-9 * abs(first.value)
    return first.low - slack <= second.high and second.low - slack <= first.high


def _closed_forms(model, exact):
    free = math.prod(float(cell.frequency.pgf(cell._severities.cdf(0))) for cell in model)
    yield "P(L > 0)", math.isclose(exact.gross.exceedance_probability(0).value, 1 - free)
    mean = sum(cell.frequency.mean() * cell._severities.mean() for cell in model)
    yield "mean", math.isclose(exact.gross.mean().value, mean)
    if mean < math.inf:
        net, paid = exact.net.mean(), exact.expected_recovery
        yield "net + recovery", abs(net.value + paid.value - mean) <= 2e-4 * mean


def _simulation(exact, result, level):
    """Each limit is one that a sound engine passes about a million times for each failure."""
    for basis in {"gross", "gross" if exact.net is exact.gross else "net"}:
        known, ours = getattr(exact, basis), getattr(result, basis)
        var = known.value_at_risk(level)
        low, high = _compute_var_interval(
            ours, ours.value_at_risk(level), level, result.years, 1e-6
        )
        yield f"{basis} VaR", _overlap(var, op.Estimate(var.value, 0, low, high))
        # A little off the VaR, which may be an atom that rounding puts on either side.
        amount = var.value * 0.98765 + 0.0012345
        chance, seen = known.exceedance_probability(amount), ours.exceedance_probability(amount)
        se = max(seen.se, math.sqrt(chance.value * max(1 - chance.value, 0) / result.years) / 10)
        if chance.value * result.years > 100:
            yield f"{basis} chance", abs(seen.value - chance.value) <= 6 * se + 2 * chance.se + 1e-4
        # A sample's error of a shortfall can be trusted only where no rare year dominates it.
        es = known.expected_shortfall(level)
        if known._tail_index > 5 and 1.01 * var.value < es.value < 2 * var.value:
            seen = ours.expected_shortfall(level)
            yield f"{basis} ES", abs(seen.value - es.value) <= 7 * seen.se + 2 * es.se


def comparisons(model, level, rng, years):
    """The engine or closed form, what was compared with FFT, and whether they agree."""

    def run(method):
        try:
            return op.simulate(model, method=method, level=level, years=years, rng=rng)
        except op.InputError as refusal:
            if refusal.kind != "unsupported":
                raise
            return None

    if (exact := run("fft")) is None:
        return
    yield from (("closed forms", *pair) for pair in _closed_forms(model, exact))
    if other := run("panjer"):
        for basis in ("gross", "net"):
            figures = (getattr(each, basis).value_at_risk(level) for each in (exact, other))
            yield "panjer", f"{basis} VaR", _overlap(*figures)
    for method in (method for method in METHODS if method not in LATTICES):
        if result := run(method):
            yield from ((method, *pair) for pair in _simulation(exact, result, level))


def compare(examples, *, most_cells, most_losses, years, start):
    """How many comparisons were made with each engine, and those that failed, with their models."""
    made, failed = Counter(), []

    @seed(start)
    @settings(
        max_examples=examples,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(models(most_cells, most_losses), st.sampled_from([0.99, 0.9]), st.integers(0, 10**6))
    def check(model, level, rng):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", op.OpriskWarning)
            for engine, what, agrees in comparisons(model, level, rng, years):
                made[engine] += 1
                if not agrees:
                    failed.append((engine, what, level, rng, model))

    check()
    return made, failed
