"""The methods "fft" and "panjer": a result computed on a lattice.

A named policy is supported only if it is equivalent to insurance of a single cell.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import scipy.special

from ..._checks import FloatArray
from ..._errors import Unsupported, capture_warnings, emit_warnings
from ..model.cell import Cell
from ..model.insurance import Insurance, Policy
from ..model.insurance_programme import InsuranceProgramme
from ..model.shared_layer import normalize_insurer
from ..results.estimate import Z95, Estimate
from ..results.insurance_results import PolicyLabel, PolicyResult
from ..results.measures import Label, LossDistribution, Spectrum, estimate_if_finite
from ..results.result import CellResult, Result
from .annual_claims import Claim, Claims, Curve, get_annual_band
from .annual_terms import (
    build_claims_lattice,
    build_total,
    compute_expected_payment,
    has_annual_terms,
)
from .compound_sum import (
    Bounded,
    CompoundSum,
    Count,
    IndependentSum,
    Transform,
    to_loss_bands,
    weight_outcomes,
)
from .layers import Band, LossShare
from .refinement import Lattice, warn_if_imprecise


def inline_policies(cells: Sequence[Cell], engine: str) -> list[Cell]:
    """Return copies of `cells` with each shared policy moved into its one cell's `insurance`."""

    def refuse(reason: str) -> NoReturn:
        raise Unsupported(f"{engine} cannot model {reason}", "simulate it instead")

    insurers: dict[str, Policy] = {}
    copies = [copy.copy(cell) for cell in cells]
    for cell in copies:
        policies = [policy for layer in cell._layers for policy in layer.policies]
        for layer in (layer for layer in cell._layers if len(layer.cells) > 1):
            refuse(f"policy {layer.policies[0].name!r}, which {len(layer.cells)} cells share")
        for policy in (policy for policy in policies if policy.franchise):
            refuse(f"the franchise of policy {policy.name!r}")
        ascending = sorted(policies, key=lambda policy: policy.deductible)
        for lower, upper in itertools.pairwise(ascending):
            if upper.deductible * (1 + 1e-14) < lower._loss_interval[1]:
                refuse(f"policies {lower.name!r} and {upper.name!r}, which share a layer")
        for policy in policies:
            insurer = normalize_insurer(policy) if 0 < policy.default_probability < 1 else None
            if insurer and (first := insurers.setdefault(insurer, policy)) is not policy:
                refuse(f"policies {first.name!r} and {policy.name!r}, which default together")
        vars(cell).update(insurance=cell._all_insurance, _layers=())
    return copies


def compute_claims_exceedance(cell: Cell, policy: Policy, above: float) -> Bounded:
    return (
        build_claims_lattice(cell, policy).exceedance(above) if above < math.inf else Bounded(0.0)
    )


def compute_reinstatement_cost(cell: Cell, policy: Policy) -> Bounded:
    """Return the mean annual reinstatement premium."""
    low, _, _, restored, price = policy._annual_terms
    if not (price := price * policy._pay_probability):
        return Bounded(0.0)
    return build_claims_lattice(cell, policy).compute_layer_mean(low, low + restored).scale(price)


def build_payments(cell: Cell, policy: Policy) -> CompoundSum:
    """Return the annual payment of `policy`."""
    count = Count.from_frequency(cell._frequencies)
    pays = policy._pay_probability * (policy._share > 0)
    bands = to_loss_bands(policy, [get_annual_band(policy)])
    outcomes = weight_outcomes(pays, tuple(bands), ())
    states = tuple((p, LossShare(cell._severities, paid)) for p, paid in outcomes)
    if pays and has_annual_terms(policy):
        return _Payments(cell.name, count, states, cell, policy)
    return CompoundSum(cell.name, count, states)


@dataclass(frozen=True)
class _Payments(CompoundSum):
    """Payments under annual terms. As in `AnnualSum`, the `states` describe a one-loss year."""

    cell: Cell
    policy: Policy

    @property
    def transform_count(self) -> int:
        return 8

    @cached_property
    def mean(self) -> Bounded:
        return compute_expected_payment(self.cell, self.policy)

    @cached_property
    def positive_mass(self) -> Bounded:
        attached = compute_claims_exceedance(self.cell, self.policy, self.policy._trigger_points[0])
        return attached.scale(self.policy._pay_probability)

    def iter_atoms(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        yield from super().iter_atoms()
        if (max_payment := self.policy._share * self.policy._annual_limit) < math.inf:
            yield np.array([max_payment]), np.array([self.positive_mass.value])

    def to_lattice(self, width: float, points: int) -> CompoundSum:
        low, high = self.policy._loss_interval
        claim = Claim(self.cell._severities, (Band(low, high, 1.0),))
        band = get_annual_band(self.policy)
        curve = Claims(self.count, claim, points).build_curve((band,), 0, width)
        pays = self.policy._pay_probability
        return _DiscretisedPayments(self.name, self.count, self.states, pays, curve)


@dataclass(frozen=True)
class _DiscretisedPayments(CompoundSum):
    pays: float
    curve: Curve

    @cached_property
    def mean(self) -> Bounded:
        return Bounded(self.pays * self.curve.mean, 0.0)

    def log_transform(self, transform: Transform) -> Any:
        return Count.from_constant(1).log_pgf(self.pays * transform(self.curve))

    def log_lower_bound(self, transform: Transform) -> Any:
        return 0.0


def _to_estimate(value: float, error: float = 0.0) -> Estimate:
    """The interval is the error bound, and `se` relates to it as in a simulation."""
    return Estimate(value, error / Z95, max(value - error, 0), value + error)


def _build_cumulative_weight(
    spectrum: Spectrum, drift: float
) -> Callable[[FloatArray], FloatArray]:
    """Return the function s → ∫₀ˢ φ, over survival probabilities.

    Levels closer to 1 than the table's first are not representable, so there φ is extrapolated as a
    power of 1 − u. The exponent keeps changing at its last rate, times `drift`.
    """
    # φ was called at exactly these, since its argument is rounded to them.
    last, middle, first = np.interp(2.0 ** np.array([-49, -46, -43]), *spectrum[:2])
    power = change = 0.0
    if min(last, middle, first) > 0:
        power, before = math.log(last / middle, 8), math.log(middle / first, 8)
        change = drift * (power - before) / math.log(8)
    edge, integral = spectrum.survival[1], spectrum.integral - spectrum.integral[1]
    depths = np.append(0, np.geomspace(1e-3, 700, 4096))
    # Beyond 12 e-folds the change of an exponent is no guide to its further change.
    curvature = np.where(depths < 12, depths**2 / 2, 12 * depths - 72)
    rate = 1 - min(power, 0.999)
    logs = -rate * depths + np.minimum(change * curvature, rate * depths / 2)
    pieces = np.exp(logs[:-1]) * np.diff(depths) * scipy.special.exprel(np.diff(logs))
    below = last * (2.0**-49 / edge) ** power * edge * np.cumsum(pieces[::-1])[::-1]

    def evaluate(survival: FloatArray) -> FloatArray:
        weights = below[0] + np.interp(survival, spectrum.survival, integral)
        with np.errstate(divide="ignore"):
            depth = np.log(edge) - np.log(survival[survival < edge])
            far = np.interp(depth, depths[:-1], np.log(below + 1e-320), right=-np.inf)
        weights[survival < edge] = np.exp(far)
        return weights / (integral[-1] + below[0])

    return evaluate


class LatticeLoss(LossDistribution):
    """Each measure is computed on demand, on a lattice chosen for it."""

    def __init__(self, label: Label, portfolio: IndependentSum, method: str) -> None:
        super().__init__(label, portfolio.tail_index)
        self._lattice = Lattice(portfolio, method)

    def _check(self, name: str, figure: Bounded) -> Estimate:
        warn_if_imprecise(figure, f"{self._label}: the {name}", self._label.cell)
        return _to_estimate(*figure)

    def _estimate_recovery(self, index: float, insured: list[tuple[Cell, Insurance]]) -> Estimate:
        """Return the mean total payment of the `insured` pairs, whose tail index is `index`."""

        def compute() -> Estimate:
            payments = [compute_expected_payment(*pair) for pair in insured]
            return self._check("expected recovery", Bounded(*np.sum(payments, axis=0)))

        return estimate_if_finite(self._label, "expected recovery", index, index, compute, False)

    def _value_at_risk(self, level: float) -> Estimate:
        return self._check(f"{100 * level:.10g}% VaR", self._lattice.quantile(1 - level))

    def _expected_shortfall(self, level: float) -> Estimate:
        return self._check(f"{100 * level:.10g}% ES", self._lattice.shortfall(1 - level))

    def _quantiles(self, levels: FloatArray) -> FloatArray:
        return self._lattice.approximate_quantiles(1 - np.asarray(levels, dtype=float))

    def _partial_moment(self, x: float, order: float) -> Estimate:
        if order == 0:
            return self._check(f"probability of more than {x:,.12g}", self._lattice.exceedance(x))
        if order == 1:
            return self._check(f"mean loss above {x:,.12g}", self._lattice.stop_loss(x))

        return self._check("upper partial moment", self._lattice.moment(x, order, above=True))

    def _bound_exceedance(self, x: float, limit: float) -> Estimate:
        # Only the interval is compared, so a tiny probability needs no relative precision.
        return _to_estimate(*self._lattice.exceedance(x))

    def _std(self) -> Estimate:
        variances = [
            Lattice(IndependentSum((summand,))).moment(summand.mean.value, 2)
            if summand.transform_count
            else Bounded(summand.cumulant(2), 0.0)
            for summand in self._lattice.portfolio
        ]
        variance, error = np.sum(variances, axis=0)
        std = math.sqrt(max(variance, 0))
        return self._check("standard deviation", Bounded(std, error and error / (std or 1e-300)))

    def _spectral(self, spectrum: Spectrum) -> Estimate:
        def measure(drift: float) -> Bounded:
            weight = _build_cumulative_weight(spectrum, drift)
            return self._lattice.integrate(lambda amounts, sf: -amounts * np.diff(weight(sf)))

        value, error = measure(1)
        # If φ is no power law, its extrapolation beyond the table is uncertain.
        edge = np.array([1e-30])
        weights = (_build_cumulative_weight(spectrum, drift)(edge)[0] for drift in (0, 1))
        if not math.isclose(*weights, rel_tol=1e-6):
            error += 2 * abs(measure(0).value - value)
        # The spectrum is tabulated in steps of this relative size, which shows if it has a jump.
        return self._check("spectral measure", Bounded(value, error + 7e-5 * value))


def _build_losses(
    cells: Sequence[Cell], label: Label, method: str
) -> tuple[LatticeLoss, LatticeLoss, Estimate]:
    gross = LatticeLoss(label, build_total(cells, method, net=False), method)
    if not any(cell.insurance for cell in cells):
        return gross, gross, _to_estimate(0.0)
    net = LatticeLoss(label.net, build_total(cells, method, net=True), method)

    index = min(cell._get_tail_indices()[2] for cell in cells)
    return gross, net, gross._estimate_recovery(index, [(c, p) for c in cells for p in c.insurance])


def _compute_relief(
    gross: LatticeLoss, net: LatticeLoss, without: LatticeLoss, level: float, cap: float
) -> Estimate:
    figures = [loss.value_at_risk(level) for loss in (without, net, gross)]
    floor = (1 - cap) * figures[2].value if cap < 1 else 0
    value = max(figures[0].value, floor) - max(figures[1].value, floor)
    # A figure that the cap overrides passes its error on to the gross one.
    error = sum(x.high - x.value for x in figures[:2] if x.high >= floor)
    if (figures[0].value < floor) != (figures[1].value < floor):
        error += figures[2].high - figures[2].value
    return Estimate(value, error / Z95, value - error, value + error)


def _build_policy_result(
    policy: Policy,
    cells: Sequence[Cell],
    total: tuple[LatticeLoss, LatticeLoss],
    method: str,
    relief_cap: float,
) -> PolicyResult:
    cell, label = next(c for c in cells if policy in c.insurance), PolicyLabel(None, policy.name)
    paid = LatticeLoss(label, IndependentSum((build_payments(cell, policy),)), method)
    cancelled = copy.copy(cell)
    vars(cancelled).update(insurance=tuple(other for other in cell.insurance if other != policy))
    others = build_total([cancelled if c is cell else c for c in cells], method, net=True)
    without = LatticeLoss(Label(None, f", net without {label}"), others, method)
    # The margins are wider than in a simulation, as the lattice's resolution is coarser.
    attaches = policy.annual_deductible * (1 + 1e-7)
    exhausts = (policy.annual_deductible + policy._annual_limit) * (1 - 1e-7)
    return PolicyResult(
        policy=policy,
        cells=(cell.name,),
        recovery=paid,
        expected_recovery=paid._estimate_recovery(paid._tail_index, [(cell, policy)]),
        expected_reinstatement_premium=_to_estimate(*compute_reinstatement_cost(cell, policy)),
        attach_probability=_to_estimate(*compute_claims_exceedance(cell, policy, attaches)),
        exhaust_probability=_to_estimate(*compute_claims_exceedance(cell, policy, exhausts)),
        _relief_cap=relief_cap,
        _relief=partial(_compute_relief, *total, without),
    )


def solve(
    model_cells: Sequence[Cell], cover: InsuranceProgramme, *, method: str, relief_cap: float
) -> Result:
    """The result for independent cells. A term that the method cannot model is refused here."""
    cells = inline_policies(cover.attach_layers(model_cells), f"method {method!r}")
    with capture_warnings() as diagnostics:
        by_cell = [_build_losses([cell], Label(cell.name), method) for cell in cells]
        total = by_cell[0] if len(cells) == 1 else _build_losses(cells, Label(None), method)
        gross, net, recovery = total
        policies = {
            policy.name: _build_policy_result(policy, cells, (gross, net), method, relief_cap)
            for policy in cover.policies
        }
    emit_warnings(diagnostics)
    return Result(
        gross=gross,
        net=net,
        expected_recovery=recovery,
        cells={
            c.name: CellResult(c, *losses) for c, losses in zip(model_cells, by_cell, strict=True)
        },
        policies=policies,
        method=method,
        years=None,
        relief_cap=relief_cap,
        warnings=(
            *(warning for cell in cells for warning in cell._list_diagnostics()),
            *diagnostics,
        ),
    )
