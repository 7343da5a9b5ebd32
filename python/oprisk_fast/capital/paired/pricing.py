"""Lays programmes of shared policies on paired years, and finds the efficient ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._checks import FloatArray
from ..._errors import capture_warnings, warn
from ..._kernels.stored_claims import price_policy
from ..._parallel import CancellationToken, run_tasks
from ..model.insurance import Policy
from ..model.insurance_programme import InsuranceProgramme, with_layers
from ..model.shared_layer import SharedLayer, draw_payment_mask
from ..montecarlo.estimators import FEW_YEARS
from ..results.estimate import Estimate
from ..results.insurance_results import PricedProgramme, Programmes
from .paired_errors import Batched, read_totals, read_var, with_capital
from .paired_years import PairedYears
from .settled_layers import drop_round_off

# Each task may have to carry the years to another process.
_TASKS = 16
# Of the gross VaR. So little relief is round-off.
_NOTHING = 1e-9


class Price(NamedTuple):
    recovery: Estimate
    net: Batched
    capital: Batched
    paying_years: float  # the fewest of any policy whose recovery rests on them


def priced(
    paired: PairedYears, covers: Mapping[str, InsuranceProgramme], n_jobs: int | None
) -> Programmes:
    """Each of the `covers` takes the place of the years' own. It leaves its warnings unissued."""
    base = read_totals(paired.draws.totals, paired.weights, paired.level, paired.relief_cap)
    with capture_warnings() as doubts:
        found = _prices(paired, covers, n_jobs)
    premiums = [_total_premium(cover.policies) for cover in covers.values()]
    reliefs = [base.capital.value - each.capital.value for each in found.values()]
    marks = efficient(premiums, reliefs, _NOTHING * base.gross.value)
    programmes = {
        name: PricedProgramme(
            name=name,
            policies=covers[name].policies,
            premium=premium,
            expected_recovery=each.recovery,
            net_var=each.net.estimate(),
            capital=each.capital.estimate(),
            relief_before_cap=base.net.less(each.net),
            relief=base.capital.less(each.capital),
            efficient=mark,
        )
        for (name, each), premium, mark in zip(found.items(), premiums, marks, strict=True)
    }
    return Programmes(
        gross_var=base.gross.estimate(),
        net_var=base.net.estimate(),
        capital=base.capital.estimate(),
        level=paired.level,
        relief_cap=paired.relief_cap,
        years=paired.years,
        warnings=tuple(doubts),
        _priced=programmes,
        _capitals={name: each.capital for name, each in found.items()},
    )


def _prices(
    paired: PairedYears, covers: Mapping[str, InsuranceProgramme], n_jobs: int | None
) -> dict[str, Price]:
    listed, step = [*covers.values()], -(-len(covers) // _TASKS)
    tasks = (listed[start : start + step] for start in range(0, len(listed), step))
    room = 8 * paired.years * (16 + 4 * max(len(cover.policies) for cover in listed))
    answers = run_tasks(partial(_price_each, paired), tasks, n_jobs, task_bytes=room)
    found = dict(zip(covers, (price for some in answers for price in some), strict=True))
    indices = dict(zip(covers, _tail_indices(paired, listed), strict=True))
    infinite = [name for name, index in indices.items() if index <= 1]
    unsure = [name for name, index in indices.items() if 1 < index <= 2]
    remedy = "under so heavy a tail; an annual limit would mend that"
    _warn_of(infinite, "infinite-moment", f"is infinite {remedy}")
    _warn_of(unsure, "no-standard-error", f"has no standard error, and may be far off, {remedy}")
    _warn_of(
        [name for name, price in found.items() if price.paying_years < FEW_YEARS],
        "few-years",
        f"rests on fewer than {FEW_YEARS} years that pass an annual deductible; simulate more",
    )
    for name in infinite + unsure:
        value = math.inf if indices[name] <= 1 else found[name].recovery.value
        found[name] = found[name]._replace(recovery=Estimate(value))
    return found


def _price_each(
    paired: PairedYears, covers: Sequence[InsuranceProgramme], poll: CancellationToken
) -> list[Price]:
    pricer, found = _Pricer(paired), []
    for cover in covers:
        poll()
        found.append(pricer.price(cover))
    return found


class _Pricer:
    """Its two large arrays serve one programme after another."""

    def __init__(self, paired: PairedYears) -> None:
        self._paired, self._draws = paired, paired.draws
        self._before = np.moveaxis(paired.draws.totals[..., 1::2], -1, 0).copy()
        self._net, self._claims = np.empty((2, *self._before.shape))
        self._mass, self._squares = paired.weights.sum(axis=1), np.square(paired.weights).sum()

    def price(self, cover: InsuranceProgramme) -> Price:
        paired, net, claims = self._paired, self._net, self._claims
        net[:] = self._before
        means, fewest = np.zeros((2, len(self._mass))), math.inf
        for layer in cover.layers:
            known = self._add_claims(layer)
            for policy in layer.policies:
                pays = draw_payment_mask(policy, self._draws.key, 0, paired.years)
                sums = price_policy(policy._annual_terms, claims, pays, paired.weights, net)
                means += self._recovery(policy, sums, known)
                if policy.annual_deductible and policy._share * policy._pay_probability:
                    fewest = min(fewest, int((claims[0] > policy.annual_deductible).sum()))
            if layer.withheld:
                drop_round_off(net, claims)
        var = read_var((net[0, ..., None], 0), (net[1, ..., None], 0), paired.weights, paired.level)
        mean = Batched(max(float(means[0].mean()), 0), means[1]).estimate()
        capital = with_capital(paired.base.gross, var, paired.relief_cap).capital
        return Price(replace(mean, low=max(mean.low, 0)), var, capital, fewest)

    def _add_claims(self, layer: SharedLayer) -> FloatArray:
        """Returns each batch's mean claims, by the cells' own years."""
        known, floor = np.zeros(len(self._mass)), layer.policies[0].deductible
        self._claims.fill(0)
        for number in layer.cells:
            table = self._draws.tables[number]
            own, means = table.years.claims(layer)
            self._draws.add(self._claims, number, table, own, floor)
            known += means
        return known

    def _recovery(self, policy: Policy, sums: FloatArray, known: FloatArray) -> FloatArray:
        """By row and batch. The claims are a control variate: the cells' own years know their mean
        far better than the total's do, in which a minor cell's large losses are rare."""
        claiming, paying = sums[:2] / self._mass
        c, p, (c2, p2, cc, cp) = claiming[0].mean(), paying[0].mean(), sums[2:, 0].sum(axis=1)
        slope = policy._share * (policy.annual_deductible == 0)
        if policy.annual_deductible or policy._annual_limit < math.inf:
            with np.errstate(all="ignore"):
                spread = cc - c * (2 * c2 - c * self._squares)
                fitted = (cp - c * p2 - p * (c2 - c * self._squares)) / spread
            slope = np.clip(fitted, 0, policy._share) if spread > 1e-9 * cc else slope
        return policy._pay_probability * (paying + slope * (known - claiming))


def _tail_indices(paired: PairedYears, covers: Sequence[InsuranceProgramme]) -> list[float]:
    """The order from which each programme's recovery has no moments."""
    heavy = {n: cell for n, cell in enumerate(paired.cells) if cell._get_tail_indices()[0] <= 2}
    bare = {number: replace(cell, insurance=()) for number, cell in heavy.items()}
    return [
        min(
            (
                with_layers(cell, cover.get_layers(number))._get_tail_indices()[2]
                for number, cell in bare.items()
            ),
            default=math.inf,
        )
        for cover in covers
    ]


def _warn_of(names: Sequence[str], kind: str, text: str) -> None:
    if names:
        more = f" and {len(names) - 1:,} more" * (len(names) > 1)
        warn(kind, f"programme {names[0]!r}{more}: the expected recovery {text}")


def _total_premium(policies: Sequence[Policy]) -> float | None:
    """None if one of them states none."""
    stated = [policy.premium for policy in policies if policy.premium is not None]
    return math.fsum(stated) if len(stated) == len(policies) else None


def efficient(
    premiums: Sequence[float | None], reliefs: Sequence[float], slack: float
) -> list[bool]:
    """Those with a premium and some relief, that no other matches in one and beats in the other."""
    offers = [(x, -relief) for x, relief in zip(premiums, reliefs, strict=True)]
    best, most = set(), 0.0
    for premium, less in sorted(offer for offer in offers if offer[0] is not None):
        if -less > most + slack:
            best.add((premium, less))
            most = -less
    return [offer in best for offer in offers]
