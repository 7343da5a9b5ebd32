"""Premium principles, for a cell's annual loss or for what a policy pays on it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import FloatArray
from ..._errors import InputError, Unsupported, warn
from ..lattice.annual_terms import has_annual_terms
from ..lattice.compound_sum import Bounded, CompoundSum, IndependentSum, build_claims_sum
from ..lattice.layers import LossShare
from ..lattice.refinement import Lattice, warn_if_imprecise
from ..model.cell import Cell
from ..model.insurance import Insurance

PRINCIPLES = ("expected-value", "standard-deviation", "variance", "exponential")


def _compute_mgf_minus_one(share: LossShare, theta: float) -> float:
    """E[e^(θY)] − 1 = ∫ θ·e^(θy)·P(Y > y) dy; infinite where it diverges."""
    severity = share.severity
    top = float(share.apply(np.asarray(severity.isf(0.0))))
    body, tail = np.geomspace(1e-12, 0.5, 100), np.exp(-np.arange(0, 690, 0.25))
    edges = np.ravel([band[:2] for band in share.bands])
    knots = share.apply(np.concatenate([severity.ppf(body), severity.isf(tail), edges]))
    knots = knots[knots < np.inf]
    if top < math.inf:
        further = np.linspace(0, top, 2049)
    else:
        # A lognormal's integral appears to converge for hundreds of decades before it diverges, so
        # test the far hazard rate, which must not be decreasing.
        far = knots.max() * np.array([1e10, 1e20])
        hazard = -share.logsf(far) / far
        if share.tail_index < math.inf or hazard[1] <= theta or hazard[1] < hazard[0] * (1 - 1e-6):
            return math.inf
        further = knots.max() * np.geomspace(1, 1e4, 2049)
    knots = np.unique(np.concatenate([[0.0], knots, further, share.atoms[0]]))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(knots)[:, None] / 2
    amounts = knots[:-1, None] + halves * (1 + nodes)
    logs = theta * amounts + share.logsf(amounts)
    finite = logs[np.isfinite(logs)]
    if top == math.inf and finite[-1] > finite.max() - 20:
        return math.inf
    return float(theta * np.sum(np.exp(logs) * halves * weights))


class _AnnualLayer:
    """Z = min(max(A − deductible, 0), limit) for the year's claims A, under the annual terms."""

    def __init__(self, claims: CompoundSum, policy: Insurance) -> None:
        self._claims, self._lattice = claims, Lattice(IndependentSum((claims,)))
        self._deductible, self._limit = policy.annual_deductible, policy._annual_limit
        self._is_identity = not has_annual_terms(policy)

    def _integrate(self, function: Callable[[FloatArray], FloatArray]) -> Bounded:
        """E[function(A − deductible)]."""

        def integrand(amounts: FloatArray, survival: FloatArray) -> FloatArray:
            masses, excess = -np.diff(survival), amounts - self._deductible
            return np.where(masses > 0, masses * function(excess), 0)

        return self._lattice.integrate(integrand)

    def mean(self) -> Bounded:
        return self._lattice.compute_layer_mean(self._deductible, self._deductible + self._limit)

    def variance(self, mean: float) -> Bounded:
        if self._is_identity or (self._limit == math.inf and self._claims.tail_index <= 2):
            return Bounded(self._claims.cumulant(2), 0.0)
        return self._integrate(lambda x: (x.clip(0, self._limit) - mean) ** 2)

    def _log_mgf_of_excess(self, theta: float) -> float:
        """ln E[e^(θ(A − deductible))], in closed form."""
        count = self._claims.count
        excess = _compute_mgf_minus_one(self._claims.states[0][1], theta) if count.mean else 0.0
        if excess == math.inf:
            return math.inf
        with np.errstate(all="ignore"):
            return float(count.log_pgf_real(excess)) - theta * self._deductible

    def _is_limit_negligible(self, theta: float, unlimited: float) -> bool:
        """Whether the limit takes under 1e-9 off E[e^(θZ)], by Chernoff's bound."""
        return unlimited < math.inf and any(
            self._log_mgf_of_excess(theta + shift) - shift * self._limit < max(unlimited, 0) - 21
            for shift in theta * 2.0 ** np.arange(-6, 7)
        )

    def log_mgf(self, theta: float) -> Bounded:
        unlimited, name = self._log_mgf_of_excess(theta), self._claims.name
        if math.isnan(unlimited) and self._limit == math.inf:
            raise Unsupported(
                f"the exponential premium of cell {name!r} rests on counts too rare for its table",
                "lower the loading, or set an annual limit",
                name,
            )
        if self._limit < math.inf and not self._is_limit_negligible(theta, unlimited):
            # Scaled down by as much as keeps e^(θ · limit) within range.
            scale = max(theta * self._limit - 600, 0)
            value, error = self._integrate(
                lambda x: np.exp(theta * x.clip(0, self._limit) - scale) - math.exp(-scale)
            )
            log = float(np.logaddexp(0, scale + np.log(value)))
            lower = value + math.exp(-scale) - error
            return Bounded(log, math.log1p(error / lower) if lower > 0 else math.inf)
        if self._deductible == 0 or unlimited == math.inf:
            return Bounded(unlimited, 0.0)
        # e^max(x, 0) = e^x + max(1 - e^x, 0), and the second term needs no tail.
        below, error = self._integrate(lambda x: -np.expm1(theta * np.minimum(x, 0)))
        log = float(np.logaddexp(unlimited, np.log(below)))
        return Bounded(log, error * math.exp(-log))


def _price(annual: _AnnualLayer, policy: Insurance, principle: str, loading: float) -> Bounded:
    """The premium of I · share · Z, where I is 1 in a year when the insurer pays."""
    pays, share = policy._pay_probability, policy._share

    def apply_exponential(log_mgf: float) -> float:
        if log_mgf > 500:
            return (log_mgf + math.log(pays)) / loading
        return math.log1p(pays * math.expm1(log_mgf)) / loading

    def apply_loading(mean: float, variance: float = 0.0) -> float:
        variance = share**2 * pays * (max(variance, 0) + (1 - pays) * mean * mean)
        mean *= pays * share
        risk = {"expected-value": mean, "standard-deviation": math.sqrt(variance)}
        return mean + loading * risk.get(principle, variance)

    if pays * share == 0:
        return Bounded(0.0)
    moments = [annual.log_mgf(loading * share) if principle == "exponential" else annual.mean()]
    if principle in ("standard-deviation", "variance") and moments[0].value < math.inf:
        moments.append(annual.variance(moments[0].value))
    if any(moment.value == math.inf for moment in moments):
        return Bounded(math.inf, 0.0)
    formula: Any = apply_exponential if principle == "exponential" else apply_loading
    price = formula(*(moment.value for moment in moments))
    error = formula(*map(sum, moments)) - price
    return Bounded(price, math.inf if math.isnan(error) else error)


def premium(cell: Cell, principle: str, loading: float, *, layer: Insurance | None = None) -> float:
    """The yearly premium for a cell's whole gross loss, or for one layer of it.

    Parameters
    ----------
    cell : Cell
        Without parameter uncertainty. What is priced is its gross loss, whatever its insurance.
    principle : str
        With L the yearly payment and θ the loading:

        - "expected-value": (1 + θ)·E[L]
        - "standard-deviation": E[L] + θ·sd(L)
        - "variance": E[L] + θ·Var(L), with θ per unit of amount
        - "exponential": ln E[e^(θL)]/θ, with θ per unit of amount
    loading : float
        θ, 0 or more. At 0 every principle gives E[L].
    layer : Insurance, optional
        Price what this policy pays, with all its terms. Annual terms are worked out by FFT.

    Returns
    -------
    float
        In the unit of the amounts. It is infinite, with a warning, where the moment that the
        principle needs does not exist.
    """
    if not isinstance(cell, Cell):
        raise InputError(f"cell must be a Cell, not {cell!r}")
    if not isinstance(layer, Insurance | None):
        raise InputError(f"layer must be an Insurance, not {layer!r}")
    _checks.validate_choice("premium principle", principle, PRINCIPLES)
    loading = _checks.validate_float("loading", loading, at_least=0)
    policy = layer or Insurance()
    annual = _AnnualLayer(build_claims_sum(cell, policy, "a premium principle"), policy)
    with np.errstate(all="ignore"):
        figure = _price(annual, policy, principle if loading else "expected-value", loading)
    warn_if_imprecise(figure, f"the {principle} premium of cell {cell.name!r}", cell.name)
    price = float(figure.value)
    if price == math.inf:
        warn(
            "infinite-moment",
            f"the {principle} premium of cell {cell.name!r} is infinite, or too large to hold: "
            "the tail is too heavy for that principle and loading; a limit or max_loss bounds it",
            cell.name,
        )
    return price
