"""A cell with more or fewer losses, or with larger or smaller ones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...distributions import Frequency, Severity
from ...distributions.frequency import thin_frequency
from ...distributions.uncertain import Moments, Uncertain
from ..model.cell import Cell

_AMOUNTS = ("deductible", "limit", "annual_deductible", "annual_limit")


class ScaledCell(NamedTuple):
    """The years of `cell`, each multiplied by `unit`."""

    cell: Cell
    unit: float = 1.0


def scaled(cell: Cell, frequency: float = 1.0, severity: float = 1.0) -> ScaledCell:
    """The mean count and each loss times these factors. Policies and `max_loss` stay as they are.

    Few families can be scaled, so the losses are kept, and all else is put in a larger unit.
    """
    if frequency != 1:
        counts = cell.frequency
        more = _JoinedDraws(counts, counts, frequency) if isinstance(counts, Uncertain) else None
        cell = replace(
            cell,
            frequency=more or thin_frequency(cell._frequencies, frequency),
            severity=more if more and cell.severity is counts else cell.severity,
        )
    if severity != 1:
        sizes = cell.severity
        if isinstance(sizes, Severity) and sizes.max_loss is not None:
            sizes = sizes._with_cap(sizes.max_loss / severity)
        policies = tuple(
            replace(policy, **{term: getattr(policy, term) / severity for term in _AMOUNTS})
            for policy in cell.insurance
        )
        cap = cell.max_loss and cell.max_loss / severity
        cell = replace(cell, severity=sizes, insurance=policies, max_loss=cap)
    return ScaledCell(cell, severity)


def with_frequency_of(other: Cell, cell: Cell) -> Cell:
    """`cell` with the `other`'s frequency. Two joint posteriors are drawn row beside row, as each
    of them is, which keeps the years paired."""
    counts, sizes = other.frequency, cell.severity
    if other is not cell and counts is other.severity and sizes is cell.frequency:
        assert isinstance(counts, Uncertain)
        counts = sizes = _JoinedDraws(counts, sizes)
    return replace(cell, frequency=counts, severity=sizes)


@dataclass(frozen=True, eq=False)
class _JoinedDraws(Uncertain):
    """The draws of `counts`, each with its mean times `factor`, beside those of `sizes`."""

    counts: Uncertain
    sizes: Uncertain
    factor: float = 1.0
    warnings = ()

    def _get_frequencies(self) -> Frequency | None:
        batch = self.counts._get_frequencies()
        if batch is None or self.factor == 1:
            return batch
        given, name = batch.parameters, batch._scale
        values = given[name] * self.factor
        rule = batch._supports[name]
        assert rule is not None
        rule.check(f"the largest draw of {name}", np.max(values))
        return batch._make_batch(**given | {name: values})

    def _get_severities(self) -> Severity | None:
        return self.sizes._get_severities()

    @property
    def _moments(self) -> tuple[Moments, Moments]:
        return self.counts._moments[0], self.sizes._moments[1]

    @property
    def frequency(self) -> Frequency | None:
        return self.counts.frequency and thin_frequency(self.counts.frequency, self.factor)

    @property
    def severity(self) -> Severity | None:
        return self.sizes.severity
