"""Credibility: how far a bank's own record should move its premium from the collective one."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import FloatArray, validate_float, validate_integer, validate_vector
from ..._errors import InputError, warn
from .conjugate import require_prior, sum_counts
from .scalar import GammaPrior


@dataclass(frozen=True)
class Credibility:
    """A blend of one's own record with the collective one.

    Attributes
    ----------
    weight
        The credibility of `own`, from 0 to 1.
    own, collective
        The two means, for one year or one unit of exposure.
    """

    weight: float
    own: float
    collective: float

    @property
    def premium(self) -> float:
        """weight · own + (1 − weight) · collective."""
        return self.weight * self.own + (1 - self.weight) * self.collective


def credibility_premium(
    prior: GammaPrior, counts: ArrayLike, *, years: float | None = None, mean_loss: float = 1
) -> Credibility:
    """The credibility premium for Poisson counts whose rate has a gamma prior.

    The weight is years / (prior.rate + years), and the premium is exactly the posterior mean
    rate times `mean_loss`.

    Parameters
    ----------
    prior, counts, years
        As in `update_poisson`.
    mean_loss
        The mean amount of one loss. With 1, the premium is a number of losses a year.

    Returns
    -------
    Credibility
        The `premium`, and what it blends.
    """
    require_prior(prior, "a credibility premium", GammaPrior)
    total, period = sum_counts(counts, years)
    if period == 0:
        raise InputError("counts is empty: give a count for each year, 0 for a loss-free one")
    cost = validate_float("mean_loss", mean_loss, above=0)
    collective = prior.shape / prior.rate
    return Credibility(period / (prior.rate + period), cost * total / period, cost * collective)


def buhlmann_straub(
    records: Sequence[ArrayLike], *, exposures: Sequence[ArrayLike] | None = None
) -> list[Credibility]:
    """Each bank's credibility premium, with no distribution assumed (Bühlmann–Straub).

    A bank with total exposure w gets the weight w / (w + s²/a). The variance within banks, s²,
    and between them, a, are the unbiased estimates from all records. The collective mean is
    the credibility-weighted mean, so the premiums add up to the losses seen.

    Parameters
    ----------
    records
        For each bank, its loss (or count) per unit of exposure in each year.
    exposures
        The exposures, in the same layout. Left out they are 1, which is Bühlmann's model.

    Returns
    -------
    list of Credibility
        In the order of `records`.
    """
    rows = split_banks(records, "records")
    values = [validate_vector(f"records[{i}]", x) for i, x in enumerate(rows)]
    volumes = [np.ones_like(record) for record in values]
    if exposures is not None:
        rows = split_banks(exposures, "exposures")
        volumes = [validate_vector(f"exposures[{i}]", x) for i, x in enumerate(rows)]
    if [len(row) for row in volumes] != [len(row) for row in values]:
        raise InputError("exposures must hold one number for each number in records")
    for i, row in enumerate(volumes):
        if not len(row) or (row <= 0).any():
            raise InputError(f"bank {i} needs at least one year in records, with exposures above 0")
    df = sum(len(record) - 1 for record in values)
    if df == 0:
        raise InputError("records needs a bank with two or more years, to estimate the variance")
    totals = np.array([row.sum() for row in volumes])
    means = np.array([w @ x for w, x in zip(volumes, values, strict=True)]) / totals
    squares = [w @ (x - mean) ** 2 for w, x, mean in zip(volumes, values, means, strict=True)]
    within = sum(squares) / df
    collective = np.average(means, weights=totals)
    between = totals @ (means - collective) ** 2 - (len(means) - 1) * within
    between /= totals.sum() - totals @ totals / totals.sum()
    if between > 0:
        weights = totals / (totals + within / between)
        collective = np.average(means, weights=weights)
    else:
        warn("narrow-prior", "the between-bank variance is not positive, so every weight is 0")
        weights = np.zeros_like(means)
    return [
        Credibility(float(weight), float(mean), float(collective))
        for weight, mean in zip(weights, means, strict=True)
    ]


def split_banks(table: object, name: str) -> list[Any]:
    """The rows of a table, or the values of a mapping: one entry for each of two or more banks."""
    if isinstance(table, dict):
        table = list(table.values())
    elif hasattr(table, "to_numpy"):
        table = table.to_numpy()
    if not isinstance(table, Sequence | np.ndarray) or isinstance(table, str) or len(table) < 2:
        raise InputError(f"{name} must have one entry for each of at least two banks")
    return list(table)


@dataclass(frozen=True, eq=False, repr=False)
class BonusMalus:
    """What `bonus_malus` returns. It prints as a table.

    Attributes
    ----------
    factors
        `factors[t, k]` is the premium after k claims in t years, over a newcomer's premium. A claim
        in no time cannot happen, so the row t = 0 is 1 and then nan.
    """

    factors: FloatArray

    def __repr__(self) -> str:
        head = "".join(f"{count:8d}" for count in range(self.factors.shape[1]))
        rows = [
            f"{year:14d}" + "".join(f"{factor:8.0%}" for factor in row[~np.isnan(row)])
            for year, row in enumerate(self.factors)
        ]
        return "\n".join([f"years \\ claims{head}", *rows])


def bonus_malus(prior: GammaPrior, *, years: int = 10, claims: int = 5) -> BonusMalus:
    """The experience-rating table for up to `claims` claims in up to `years` years.

    After k claims in t years the factor is the posterior over the prior mean rate:
    (shape + k) / (rate + t) · rate / shape. Over all policies it averages 1 in every year.

    Parameters
    ----------
    prior
        A `GammaPrior` on the yearly rate of claims, across policies.
    years, claims
        The table's last row and last column; at most 1,000.

    Returns
    -------
    BonusMalus
        The table of `factors`.
    """
    require_prior(prior, "a bonus-malus table", GammaPrior)
    period = np.arange(validate_integer("years", years, at_least=1, at_most=1000) + 1)[:, None]
    count = np.arange(validate_integer("claims", claims, at_most=1000) + 1)
    factors = (1 + count / prior.shape) / (1 + period / prior.rate)
    factors[0, 1:] = np.nan
    return BonusMalus(factors)
