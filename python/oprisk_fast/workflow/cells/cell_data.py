"""A cell's internal data, in the form that both fitting and sampling take."""

from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..._errors import InputError, add_error_context
from ..._html import format_number
from ...distributions import Severity
from ...distributions.sample import Sample, read_sample
from ...distributions.severity import get_threshold_parameter
from ...fitting import Fit
from ...fitting.exposure import Recording
from ...lossfile.losses import Losses, get_yearly_counts
from ...modelfile.family_keys import FrequencyTable
from ...modelfile.schema import CellTable
from .context import Context


class CellData:
    """A cell's table and its losses. `notes` collects remarks to show beside its figures."""

    def __init__(self, table: CellTable, context: Context) -> None:
        self.table, self.context, self.rng = table, context, context.create_rng(table.name)
        self.losses = None if table.losses is None else context.read(table.losses)
        self.amounts: FloatArray = np.empty(0) if self.losses is None else self.losses.amounts
        self.firms = 1 if table.losses is None else table.losses.firms
        self.notes = (
            [] if self.losses is None else describe_recording(self.losses, table.previous is None)
        )
        self.threshold = self._resolve_threshold()
        self.shared_severity: str | None = None

    def _resolve_threshold(self) -> float | None:
        """Return the amount from which the cell counts losses, or None if it is unspecified."""
        table, losses = self.table, self.losses
        if table.estimate == "mle":
            return None if losses is None else losses.threshold
        start = table.severity.parameters.get(get_threshold_parameter(table.severity.kind) or "")
        if losses is not None:
            table.reject_keys("beside losses: set it in losses", "threshold")
            if start and (count := int((losses.amounts < start).sum())):
                raise InputError(
                    f"the severity begins at {start:,.12g}, but {count:,} of the losses are "
                    f"smaller: set threshold = {start:.12g} in losses"
                )
            return start if losses.threshold is None else losses.threshold
        if table.threshold is not None or start is not None or table.previous:
            return start if table.threshold is None else table.threshold
        thresholds = [
            (self.context.read(e).threshold or 0) * e.scale for e in table.external if e.weight
        ]
        return min(thresholds, default=None)

    def build_specified_severity(self) -> Severity | None:
        """Return the severity truncated at the threshold, or None if it must be estimated."""
        with add_error_context("severity"):
            return self.table.severity.build_truncated(self.threshold)


def get_sample_options(losses: Losses) -> dict[str, Any]:
    """Return the `threshold` and `censored_at` arguments that accompany `losses.amounts`."""
    is_constant = losses.thresholds is None or not len(losses)
    threshold = losses.threshold if is_constant else losses.thresholds
    return {"threshold": threshold, "censored_at": losses.censored_at}


def build_sample(losses: Losses) -> Sample:
    """Return the losses with their thresholds and censoring limits, from the lowest threshold."""
    return read_sample(
        read_sample(losses.amounts, **get_sample_options(losses))[0], losses.threshold
    )[0]


def build_recording(losses: Losses, severity: Fit | Severity) -> Recording | None:
    """Return the exposure adjustment for varying thresholds, or None if they are constant."""
    if losses.yearly_thresholds is not None:
        return Recording(severity, losses.yearly_thresholds, by_year=True)
    if losses.thresholds is None or not len(losses):
        return None
    if losses.dates is None or losses.annual_counts is None:
        return Recording(severity, losses.thresholds, by_year=False)
    return Recording(severity, losses.thresholds[losses.dates.argsort()], False, in_order=True)


def describe_recording(losses: Losses, from_lowest: bool = True) -> list[str]:
    """Return notes on censoring and, if `from_lowest`, on varying thresholds."""
    notes, low = [], losses.threshold or 0
    thresholds = [
        array for array in (losses.thresholds, losses.yearly_thresholds) if array is not None
    ]
    if from_lowest and (high := np.concatenate([[low], *thresholds]).max()) > low:
        notes.append(
            f"the thresholds run from {format_number(low)} to {format_number(high)}; the "
            f"frequency and the "
            f"severity are those of all losses from {format_number(low)} up, recorded or not"
        )
    if losses.censored_at is not None and (count := np.sum(losses.amounts >= losses.censored_at)):
        notes.append(f'{count:,} of the losses are censored, and count as "at least this amount"')
    return notes


def get_counts_and_exposures(
    losses: Losses, frequency: FrequencyTable, firms: float = 1, *, by_year: bool = True
) -> tuple[list[int], list[float]]:
    """Return loss counts and their exposures in firm-years: per year, or for the whole period."""
    if losses.period is None:
        raise InputError(
            f"{losses.file.name} has no dates, so the period is unknown: "
            "set years in losses, or from and to"
        )
    yearly = get_yearly_counts(losses) if by_year else None
    shapes = [name for name in frequency.missing_parameters if name not in ("rate", "mean")]
    if yearly is None and shapes and losses.period.years > 1:
        raise InputError(
            f"a {frequency.family}'s {shapes[0]} needs the count of each year, which the dates in "
            f"{losses.file.name} do not give for {losses.period}: add dates, or give {shapes[0]}"
        )
    counts, lengths = yearly or ([len(losses)], [losses.period.years])
    return counts, [length * firms for length in lengths]
