"""A cell's replicates, from its fits, its posteriors or its Dirichlet process."""

__lazy_modules__ = ["oprisk_fast.bayes.priors.dirichlet"]

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import capture_warnings
from ...bayes.priors.dirichlet import DirichletProcess
from ...distributions import Empirical, Frequency, Mixture, Severity, Spliced, Truncated, Uncertain
from ...distributions.family import take_rows
from ...distributions.severities.composite import MIN_MASS
from ...distributions.severity import apply_cap
from ...fitting import Fit
from ...fitting.replicates import (
    RESAMPLES,
    Draws,
    draw_frequencies,
    draw_severities,
    resample_empirical,
    split_count,
)
from ..model.cell import Cell
from ..model.insurance_programme import with_layers
from .error_factors import within_error_factor


@dataclass(frozen=True)
class Replicates:
    """`batches` pairs a number of replicates with a cell whose parameters have a row for each."""

    estimate: Cell  # with no posterior
    batches: list[tuple[int, Cell]]
    draws: Draws  # of the severity, with the methods of both parts
    infinite_mean: Any  # for each replicate


def is_estimated(cell: Cell) -> bool:
    fitted = any(fit is not None and fit._free != 0 for fit in cell._fits)
    doubted = cell.predictive or cell._error_factor > 1
    return fitted or doubted or isinstance(cell.severity, DirichletProcess)


class Replicator:
    """Cells that share a fit of their severity, as by borrowing, share its draws."""

    def __init__(self, count: int, key: tuple[int, int]) -> None:
        self._count, self._key = count, key
        self._known: dict[Any, Draws] = {}

    def _rng(self, *labels: bytes) -> np.random.Generator:
        return np.random.default_rng([*self._key, *map(zlib.crc32, labels)])

    def _some(self, batch: Any) -> Any:
        """The same draws of every posterior, so that joint ones stay so."""
        rows = max(np.size(value) for value in _numbers(batch))
        return take_rows(batch, np.arange(self._count) * rows // self._count)

    def __call__(self, cell: Cell) -> Replicates:
        with capture_warnings():
            estimate = with_layers(cell.plug_in(), cell._layers)
        rng, (counted, fit) = self._rng(cell.name.encode()), cell._fits
        frequency: Frequency = cell._frequencies
        methods = {"posterior"} if cell.predictive else set()
        if isinstance(cell.frequency, Uncertain):
            frequency = self._some(frequency)
        elif counted is not None and counted._free:
            frequency = draw_frequencies(counted, self._count, rng)
            methods.add("likelihood")
        draws = self._of_fit(fit) if fit is not None else self._of_severity(cell, rng)
        if cell._error_factor > 1:
            frequency, draws = within_error_factor(cell, self._count, self._rng())
        batches, infinite, start = [], [], 0
        for size, severity in draws.batches:
            rows, severity = (
                slice(start, start := start + size),
                apply_cap(severity, cell._severities.max_loss),
            )
            batches.append((size, with_parts(cell, take_rows(frequency, rows), severity)))
            infinite.append(np.broadcast_to(np.asarray(severity.tail_index) <= 1, size))
        if fit is not None and counted is not None:
            # Not the cell's own, which may add the losses below the threshold.
            estimate = with_parts(
                cell, counted.distribution, apply_cap(fit.distribution, cell._severities.max_loss)
            )
        both = Draws([], draws.methods | methods, draws.failed, draws.ess)
        return Replicates(estimate, batches, both, np.concatenate(infinite))

    def _of_fit(self, fit: Fit) -> Draws:
        key = repr(fit.parameters), fit.data.tobytes()
        if key not in self._known:
            # The seed must not turn on last digits, which differ between processors.
            rounded = fit.data.clip(max=np.finfo(np.float32).max).astype(np.float32)
            rng = self._rng(fit.family.encode(), rounded.tobytes())
            self._known[key] = draw_severities(fit, self._count, rng)
        return self._known[key]

    def _of_severity(self, cell: Cell, rng: np.random.Generator) -> Draws:
        severity, uncertain = cell._severities, isinstance(cell.severity, Uncertain)
        severity = self._some(severity) if uncertain else severity
        body = severity.body if uncertain and isinstance(severity, Spliced) else None
        if not isinstance(severity, DirichletProcess) and not isinstance(
            body, Empirical | DirichletProcess
        ):
            return Draws([(self._count, severity)])
        batches, start = [], 0
        for size in split_count(self._count, RESAMPLES):
            some = take_rows(severity, slice(start, start := start + size))
            drawn = _redrawn(severity if body is None else body, size, rng)
            batches.append(
                (
                    size,
                    drawn
                    if body is None
                    else Spliced._make_batch(**some.parameters | {"body": drawn}),
                )
            )
        return Draws(batches, {"posterior" if body is None else "bootstrap"})


def _numbers(batch: Any) -> list[Any]:
    return [np.zeros(batch._shape)] if isinstance(batch, Severity) else [*batch.parameters.values()]


def with_parts(cell: Cell, frequency: Frequency, severity: Severity) -> Cell:
    other = Cell(cell.name, frequency, severity, insurance=cell.insurance, labels=cell.labels)
    return with_layers(other, cell._layers)


def _redrawn(severity: Any, size: int, rng: np.random.Generator) -> Severity:
    """For a Dirichlet process: the weights of the losses seen, and of each tenth of the base's
    remaining tail, are Dirichlet."""
    if isinstance(severity, Empirical):
        return resample_empirical(severity, rng)
    edges = np.unique([0, *severity.base.isf(0.1 ** np.arange(1, 9)), np.inf])
    starts = np.where(edges > 0, np.nextafter(edges, np.inf), 0)
    pieces = (
        Truncated._make_batch(severity=severity.base, low=low, high=high)
        for low, high in zip(starts, edges[1:], strict=False)
    )
    parts: list[Any] = [piece for piece in pieces if piece._mass > MIN_MASS]
    worths = [severity.concentration * piece._mass for piece in parts]
    if severity.losses is not None:
        parts.append(resample_empirical(severity.losses, rng))
        worths.append(severity.losses.losses.size)
    weights = np.maximum(rng.dirichlet(worths, size), 1e-30)
    return Mixture._make_batch(components=tuple(parts), weights=tuple(weights.T))
