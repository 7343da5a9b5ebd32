"""The Basel standardised capital of a model, from its `[basel]` table and its cells' losses."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import add_error_context, warn
from ..capital.analysis.basel import (
    LOSS_WINDOW_YEARS,
    StandardisedCapital,
    describe_losses,
    standardised_capital,
)
from ..lossfile.losses import Losses
from ..modelfile.schema import BaselTable
from .basel_bookings import Bookings, read_bookings
from .cells.context import Context, ModelCell

# Times are in years. Two that differ by less than this tolerance are the same day.
_EPSILON = 1e-4


class _Span(NamedTuple):
    """A time interval in fractional years. The bounds may be arrays."""

    start: Any
    end: Any

    @property
    def years(self) -> Any:
        return self.end - self.start

    def intersect(self, other: _Span) -> _Span:
        return _Span(np.maximum(self.start, other.start), np.minimum(self.end, other.end))


def _add_one_unit(dates: Any) -> Any:
    """The next day, month or year, according to the unit of `dates`."""
    unit: Any = np.datetime_data(dates.dtype)
    return dates + np.timedelta64(1, unit)


def _to_time(dates: Any) -> Any:
    """Convert dates to fractional years. Months count as 1/12, so anniversaries differ by 1."""
    months = dates.astype("datetime64[M]")
    first, following = (month.astype("datetime64[D]") for month in (months, _add_one_unit(months)))
    return 1970 + (months.astype(int) + (dates - first) / (following - first)) / 12


def _to_date(time: float) -> datetime.date:
    months, fraction = divmod((time - 1970) * 12 + _EPSILON, 1)
    first, following = (np.datetime64(int(months) + i, "M").astype("datetime64[D]") for i in (0, 1))
    return (first + np.timedelta64(int(fraction * (following - first).astype(int)), "D")).item()


def _get_observed_span(losses: Losses, latest: float) -> _Span:
    """Return the observation span. An undated period ends as near `latest` as its losses allow."""
    assert losses.period is not None
    years, start, end = losses.period.years, losses.period.start, losses.period.end
    if start and end:
        return _Span(_to_time(np.datetime64(start)), _to_time(_add_one_unit(np.datetime64(end))))
    if losses.dates is not None and len(losses):
        first = _to_time(losses.dates.min().astype("datetime64[Y]"))
        latest = max(min(latest, first + years), _to_time(_add_one_unit(losses.dates.max())))
    return _Span(latest - years, latest)


def _get_end_time(losses: Losses) -> float:
    """Return the end of the period, or else of the year of the last loss; -inf without dates."""
    assert losses.period is not None
    if losses.period.end:
        return _to_time(_add_one_unit(np.datetime64(losses.period.end)))
    if losses.dates is None or not len(losses):
        return -math.inf
    return _to_time(_add_one_unit(losses.dates.max().astype("datetime64[Y]")))


def _sum_bookings(name: str, bookings: Bookings, losses: Losses, span: _Span, used: _Span) -> float:
    """Sum the bookings that fall in `used`, a subinterval of the cell's observation `span`."""
    is_complete, total = used.years > span.years - _EPSILON, float(bookings.amounts.sum())
    # A period with only a length contains every row.
    has_bounds = losses.period is not None and losses.period.start is not None
    if bookings.days is not None and (has_bounds or not is_complete):
        times = _Span(_to_time(bookings.days[0]), _to_time(_add_one_unit(bookings.days[1])))
        # A booking that is dated by its month or year alone may lie only partly inside.
        return float(bookings.amounts @ (times.intersect(used).years / times.years).clip(0))
    if not is_complete and total:
        text = f"the losses of cell {name!r} cannot be placed in time, so all its years count"
        warn("basel", f"basel: {text}; give annual_losses to set it", name)
    return total * used.years / span.years


def _warn_about_cells(names: list[str], template: str) -> None:
    if names:
        suffix = f" and {len(names) - 1} more" if len(names) > 1 else ""
        cells = f"cell {names[0]!r}{suffix}"
        warn("basel", "basel: " + template.replace("{}", cells), None if suffix else names[0])


def _compute_mean_loss(
    cells: Mapping[str, Losses], bookings: Mapping[str, Bookings], floor: float
) -> tuple[float, float, str]:
    """Return the last ten years' mean annual loss, the observed year count, and a description."""
    latest = max(map(_get_end_time, cells.values()))
    spans = {name: _get_observed_span(losses, max(latest, 0)) for name, losses in cells.items()}
    end = max(span.end for span in spans.values())
    used = {
        name: span.intersect(_Span(end - LOSS_WINDOW_YEARS, end)) for name, span in spans.items()
    }
    used = {name: span for name, span in used.items() if span.years > _EPSILON}
    start, years, covered_until = min(span.start for span in used.values()), 0.0, -math.inf
    for span in sorted(used.values()):
        years += max(span.end - max(span.start, covered_until), 0)
        covered_until = max(covered_until, span.end)
    period = f"the last {years:.3g} years"
    if latest > -math.inf:
        first, last = _to_date(max(start, 1)), _to_date(end - 10 * _EPSILON)
        is_calendar = (first.month, first.day, last.month, last.day) == (1, 1, 12, 31)
        period = f"{first.year} to {last.year}" if is_calendar else f"{first} to {last}"

    excluded = [name for name in cells if name not in used]
    _warn_about_cells(
        excluded, f"the loss component is for {period}, and leaves out {{}}, observed before that"
    )
    incomplete = [name for name, span in used.items() if span.years < end - start - _EPSILON]
    _warn_about_cells(
        incomplete,
        f"the loss component is for {period}, of which {{}} covers only a part; "
        "its mean over that part stands for the rest",
    )
    above_floor = [
        name for name in used if floor and _get_max_threshold(cells[name]) > floor * (1 + 1e-9)
    ]
    _warn_about_cells(
        above_floor,
        "the loss component lacks the losses between loss_floor and the threshold of {}",
    )
    mean = sum(
        _sum_bookings(name, bookings[name], cells[name], spans[name], span) / span.years
        for name, span in used.items()
    )
    sources = dict.fromkeys(source for name in used for source in bookings[name].sources)
    period = ", ".join([period, *sources])
    subject = f"{len(used)} cells" if len(used) > 1 else f"cell {next(iter(used))!r}"
    return mean, round(years, 3), f"of {subject} in {period}"


def _get_max_threshold(losses: Losses) -> float:
    lowest = losses.threshold or 0.0
    return lowest if losses.thresholds is None else float(losses.thresholds.max(initial=lowest))


def compute_basel_capital(
    table: BaselTable, cells: Mapping[str, ModelCell], context: Context
) -> StandardisedCapital:
    """Without `annual_losses`, use the cells' internal losses, aligned by date."""
    arguments = table.model_dump(exclude_none=True)
    internal = {
        name: cell.losses
        for name, cell in cells.items()
        if cell.losses is not None and cell.losses.period is not None and cell.firms == 1
    }
    if table.annual_losses is not None or not table.use_losses or not internal:
        with add_error_context("basel"):
            return standardised_capital(**arguments)
    _warn_about_cells(
        [name for name in cells if name not in internal],
        "the loss component leaves out {}, for lack of internal losses in a known period; "
        "give annual_losses to set it",
    )
    floor = arguments.pop("loss_floor", None)
    bookings = {
        name: read_bookings(source, losses, floor or 0.0, context)
        for name, losses in internal.items()
        if (source := cells[name].table.losses) is not None
    }
    mean, years, scope = _compute_mean_loss(internal, bookings, floor or 0.0)
    # Only the mean enters the loss component, so equal annual losses are equivalent.
    figure = standardised_capital(**arguments, annual_losses=[mean] * int(years))
    return replace(figure, loss_floor=floor, loss_years=years, losses=describe_losses(floor, scope))
