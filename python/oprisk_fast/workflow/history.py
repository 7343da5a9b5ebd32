"""Compare a model with the recorded losses, and warn of conflicts and trends."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._checks import FloatArray
from .._errors import Diagnostic, capture_warnings, emit_warnings, prefix_warnings, warn
from .._html import format_number
from ..capital import LossDistribution
from ..capital.analysis.backtesting import (
    DiscreteAnnualLoss,
    compute_loss_p_value,
    estimate_unrecorded,
)
from ..capital.model.cell import Cell, get_mean_rate
from ..distributions import Frequency, Severity
from ..fitting.frequencies import diagnose_trend
from ..lossfile.losses import Losses, get_yearly_counts
from ..lossfile.period import Period, add_years
from .cells.context import ModelCell

# Family-wise significance levels per run: for a loss above the VaR, and for any other loss.
_ALPHA_ABOVE_VAR, _ALPHA_OUTLIER = 0.02, 0.001
# Per-loss thresholds are approximated by this many of their quantiles.
_THRESHOLD_SAMPLE_SIZE = 32


@dataclass(frozen=True)
class Observed:
    """A recorded value, and the model's probability of at least that value in as many years."""

    value: float
    chance: float | None


@dataclass(frozen=True, kw_only=True)
class History:
    """A field is None if the data do not determine it, and `notes` gives the reason."""

    years: float | None
    mean_year: Observed | None = None
    modelled_mean: float | None = None
    worst_year: Observed | None = None
    worst_year_from: datetime.date | None = None
    largest_loss: Observed | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _AnnualRecord:
    """A period's mean annual loss and, if there are dates, the total of each complete year.

    `unrecorded` is the modelled mean sum of the losses below the threshold in each complete year,
    and `unrecorded_mean` its annual mean over the period.
    """

    years: float
    mean: float
    unrecorded_mean: float
    start: datetime.date | None
    totals: FloatArray | None
    unrecorded: FloatArray = field(default_factory=lambda: np.empty(0))
    firms: float = 1


class ModelledLoss(NamedTuple):
    """The gross annual loss distribution of a cell or of the total, with its mean and VaR."""

    loss: LossDistribution
    mean: float
    var: float


def build_histories(
    cells: Mapping[str, ModelCell], modelled: Mapping[str | None, ModelledLoss], level: float
) -> tuple[History | None, dict[str, History]]:
    """Return the history of the total and of each cell with internal losses. Warn of conflicts.

    `modelled` is keyed by cell name, with the total under None.
    """
    with_losses = {name: cell for name, cell in cells.items() if cell.losses is not None}
    if not with_losses:
        return None, {}
    by_cell, records = {}, {}
    with capture_warnings():
        for name, cell in with_losses.items():
            records[name] = record = _build_record(cell)
            history = _compare_years(record, modelled[name]) if record else History(years=None)
            notes = (*_list_caveats(cell), *history.notes)
            by_cell[name] = replace(history, largest_loss=_compare_largest([cell]), notes=notes)
    total = (
        by_cell[next(iter(with_losses))]
        if len(cells) == 1
        else _build_total_history(cells, records, modelled[None])
    )
    _warn_largest_losses(total, by_cell, modelled, level)
    return total, by_cell


def _get_losses(cell: ModelCell) -> Losses:
    assert cell.losses is not None
    return cell.losses


def _list_caveats(cell: ModelCell) -> list[str]:
    losses = _get_losses(cell)
    if losses.period is None:
        return ["the period is unknown, so there are no years to compare and no probabilities"]
    if losses.censored_at is not None and (losses.amounts >= losses.censored_at).any():
        return ["censored losses may have been larger, so the probabilities may be lower"]
    return []


def estimate_cell_unrecorded(entry: ModelCell) -> tuple[FloatArray, FloatArray]:
    """Return the modelled annual sum below the threshold, and the probability of being recorded.

    Both have shape (years,) for yearly thresholds, and (1,) otherwise.
    """
    losses, fit = _get_losses(entry), entry.frequency_fit
    if losses.yearly_thresholds is not None:
        return estimate_unrecorded(entry.cell, losses.yearly_thresholds)
    if losses.thresholds is not None and len(losses):
        ranks = (np.arange(_THRESHOLD_SAMPLE_SIZE) + 0.5) / _THRESHOLD_SAMPLE_SIZE
        quantiles = np.quantile(losses.thresholds, ranks, method="nearest")
        sums, shares = estimate_unrecorded(entry.cell, quantiles)
        # Inverse-probability weights: a loss recorded with probability p represents 1/p losses.
        means = np.average([sums, shares], axis=1, weights=1 / shares)
        return means[:1], means[1:]
    extrapolated = fit is not None and fit.distribution != entry.frequency
    if extrapolated and losses.threshold:
        return estimate_unrecorded(entry.cell, np.array([losses.threshold]))
    return np.zeros(1), np.ones(1)


def _build_record(cell: ModelCell) -> _AnnualRecord | None:
    losses = _get_losses(cell)
    if (period := losses.period) is None:
        return None
    years, totals, below = period.years, losses.annual_totals, estimate_cell_unrecorded(cell)[0]
    unrecorded_mean = float(np.average(below, weights=np.minimum(years - np.arange(below.size), 1)))
    mean = float(losses.amounts.sum()) / years / cell.firms
    if cell.firms != 1 or totals is None or not totals.size:
        return _AnnualRecord(years, mean, unrecorded_mean, period.start, None, firms=cell.firms)
    return _AnnualRecord(
        years, mean, unrecorded_mean, period.start, totals, np.resize(below, totals.size)
    )


def _compare_years(record: _AnnualRecord, modelled: ModelledLoss) -> History:
    """Compare the mean year and the worst year with the model."""
    model, notes = DiscreteAnnualLoss(modelled.loss), []
    span, probability, worst, worst_start = record.years * record.firms, None, None, None
    if span >= 1:
        probability = model.compute_mean_p_value(record.mean + record.unrecorded_mean, round(span))
    if record.totals is not None:
        index = int(record.totals.argmax())
        highest = float(record.totals[index])
        worst = Observed(highest, model.compute_max_p_value(highest + record.unrecorded))
        worst_start = record.start and add_years(record.start, index)
        notes += ["the last part-year is left out of the worst year"] * (record.years % 1 > 0)
    elif record.firms != 1:
        notes.append("the mean year is of one firm; the losses do not tell one firm's worst year")
    elif span < 1:
        notes.append("the period is under a year, so the mean year has no probability")
    else:
        notes.append("the dates do not tell each year's total, so there is no worst year")
    if record.unrecorded_mean > 0:
        notes.append("the modelled mean and the probabilities cover recordable losses only")
    return History(
        years=record.years,
        mean_year=Observed(record.mean, probability),
        modelled_mean=modelled.mean - record.unrecorded_mean,
        worst_year=worst,
        worst_year_from=worst_start,
        notes=tuple(notes),
    )


def _get_max_amount(losses: Losses) -> float:
    limits = np.inf if losses.censored_at is None else losses.censored_at
    return float(np.minimum(losses.amounts, limits).max(initial=0))


def _compare_largest(cells: Sequence[ModelCell]) -> Observed | None:
    if not (amount := max(_get_max_amount(_get_losses(cell)) for cell in cells)):
        return None
    spans = [(p.cell, span.years * p.firms) for p in cells if (span := _get_losses(p).period)]
    return Observed(
        amount, compute_loss_p_value(amount, spans) if len(spans) == len(cells) else None
    )


def _build_total_history(
    cells: Mapping[str, ModelCell],
    records: Mapping[str, _AnnualRecord | None],
    modelled: ModelledLoss,
) -> History:
    known = {name: record for name, record in records.items() if record and record.firms == 1}
    if missing := [name for name in cells if name not in known]:
        suffix = f" and {len(missing) - 1} more" * (len(missing) > 1)
        reason = f"for lack of internal losses in a known period in cell {missing[0]!r}{suffix}"
        history = History(years=None, notes=(f"the total's years are left out, {reason}",))
    elif (combined := _sum_records(list(known.values()))) is None:
        note = "the total's years are left out, as the cells have no whole year in common"
        history = History(years=None, notes=(note,))
    else:
        history = _compare_years(combined, modelled)
        if any(record.years != combined.years for record in known.values()):
            note = "the total's years are those that all cells cover; its largest loss is of any"
            history = replace(history, notes=(*history.notes, note))
    sources = [cells[name] for name in records]
    notes = dict.fromkeys(
        note for p in sources if _get_losses(p).period for note in _list_caveats(p)
    )
    return replace(history, largest_loss=_compare_largest(sources), notes=(*history.notes, *notes))


def _sum_records(records: Sequence[_AnnualRecord]) -> _AnnualRecord | None:
    """Sum the records over their common period, or else over the years that all of them cover."""
    first = records[0]
    dated = [(r.start, r.totals, r.unrecorded) for r in records if r.start and r.totals is not None]
    aligned = all((record.start, record.years) == (first.start, first.years) for record in records)
    summed = replace(
        first,
        mean=sum(record.mean for record in records),
        unrecorded_mean=sum(record.unrecorded_mean for record in records),
        totals=None,
    )
    if len(dated) < len(records) or len({(start.month, start.day) for start, *_ in dated}) > 1:
        return summed if aligned else None
    start = max(origin for origin, *_ in dated)
    years = min(origin.year + len(totals) for origin, totals, _ in dated) - start.year
    if years < 1:
        return None
    totals, below = np.sum(
        [np.array(rows)[:, start.year - origin.year :][:, :years] for origin, *rows in dated],
        axis=0,
    )
    if aligned:
        return replace(summed, totals=totals, unrecorded=below)
    return _AnnualRecord(years, float(totals.mean()), float(below.mean()), start, totals, below)


def _warn_largest_losses(
    total: History,
    cells: Mapping[str, History],
    modelled: Mapping[str | None, ModelledLoss],
    level: float,
) -> None:
    """Warn only if significant: exceeding the VaR is likely at low levels or over many years."""
    for name, history in cells.items():
        if (largest := history.largest_loss) is None:
            continue
        if largest.chance is None:
            # The period is unknown, so assume ten years.
            probability, probability_text = 10 * (1 - level), ""
        else:
            probability = largest.chance
            probability_text = (
                f"a probability of {format_probability(probability)} in {history.years:,.4g} years"
            )
        owner, var, p_value = "its", modelled[name].var, probability * len(cells)
        overall, total_var = total.largest_loss, modelled[None].var
        if len(modelled) > 2 and overall and overall.value == largest.value > total_var:
            total_probability = probability if overall.chance is None else overall.chance
            owner, var, p_value = "the total's", total_var, min(p_value, total_probability)
        subject = f"cell {name!r}: its largest loss, {format_number(largest.value)},"
        limit = (
            f"{owner} {100 * level:.10g}% VaR of {format_number(var)}"
            if largest.value > var
            else ""
        )
        for diagnostic in _diagnose_outlier(subject, limit, probability_text, p_value):
            warn(diagnostic.kind, str(diagnostic), name)


def _diagnose_outlier(
    subject: str, limit_text: str, likelihood: str, p_value: float
) -> list[Diagnostic]:
    """`limit_text` names the VaR if the loss exceeds it; `likelihood` is empty if unknown."""
    hint = "check that amount; if it is right, choose a heavier tail, or add a scenario"
    if limit_text and p_value < _ALPHA_ABOVE_VAR:
        detail = likelihood and f", and the model gives so large a loss {likelihood}"
        return [Diagnostic("loss-above-var", f"{subject} is above {limit_text}{detail}: {hint}")]
    if likelihood and p_value < _ALPHA_OUTLIER:
        text = f"{subject} is so large that the model gives it {likelihood}: {hint}"
        return [Diagnostic("poor-fit", text)]
    return []


def diagnose_largest_loss(
    losses: Losses,
    frequency: Frequency | None,
    severity: Severity,
    var: float,
    level: float,
    test_count: int,
) -> list[Diagnostic]:
    """Test the largest loss as a run would, with a Bonferroni correction for `test_count` tests."""
    amount = _get_max_amount(losses)
    if frequency is None or losses.period is None:
        # The period is unknown, so condition on the number of losses.
        thresholds = losses.thresholds if losses.thresholds is not None else np.zeros(1)
        shares = severity.sf(np.nextafter(amount, 0)) / np.maximum(severity.sf(thresholds), 1e-300)
        probability = -float(np.expm1(-len(losses) * np.mean(shares)))
        span = f"among {len(losses):,} losses"
    else:
        probability = compute_loss_p_value(
            amount, [(Cell("fit", frequency, severity), losses.period.years)]
        )
        span = f"in {losses.period.years:,.4g} years"
    row = losses.row_numbers[np.argmax(losses.amounts >= amount)]
    return _diagnose_outlier(
        f"the largest loss, {format_number(amount)} in row {row},",
        f"the annual {100 * level:.10g}% VaR of {format_number(var)}" if amount > var else "",
        f"a probability of {format_probability(probability)} {span}",
        probability * test_count,
    )


def format_probability(probability: float) -> str:
    """Format as a percentage, to the precision of these estimates."""
    if not 0.0001 <= probability <= 0.995:
        return "under 0.01%" if probability < 0.5 else "over 99%"
    return f"{100 * probability:.0f}%" if probability >= 0.01 else f"{100 * probability:.1g}%"


class _CountSeries(NamedTuple):
    counts: FloatArray
    lengths: FloatArray
    shares: FloatArray
    rate: float


def check_trends(cells: Mapping[str, ModelCell]) -> None:
    """Test each cell's counts for a trend, then the other cells' sum, which has more power."""
    untrended: dict[Period | None, list[_CountSeries]] = {}
    for name, entry in cells.items():
        if entry.losses is None or (yearly := get_yearly_counts(entry.losses)) is None:
            continue
        if any(warning.kind == "trend" for warning in entry.losses.warnings):
            continue  # the input checks have reported it
        counts, lengths = np.array(yearly, dtype=float)
        with capture_warnings():
            shares = np.resize(estimate_cell_unrecorded(entry)[1], counts.size) * entry.firms
        series = _CountSeries(counts, lengths, shares, get_mean_rate(entry.cell))
        if diagnostics := diagnose_trend(*series, test_count=len(cells)):
            emit_warnings(prefix_warnings(f"cell {name!r}: ", diagnostics, name))
        elif series.rate:
            untrended.setdefault(entry.losses.period, []).append(series)
    for group in (group for group in untrended.values() if len(group) > 1):
        counts, lengths, shares, rates = map(np.array, zip(*group, strict=True))
        summed = counts.sum(axis=0), lengths[0], np.average(shares, axis=0, weights=rates)
        subject = "all" if len(group) == len(cells) else f"{len(group)} of the"
        diagnostics = diagnose_trend(*summed, rates.sum(), test_count=len(untrended))
        emit_warnings(prefix_warnings(f"{subject} cells together: ", diagnostics))
