"""From the amounts as they were booked to one loss for each event, net of recoveries."""

from typing import Any

import numpy as np

from ..._checks import FloatArray
from ..._errors import InputError
from ..._names import normalize_whitespace
from ..amounts import is_number, parse_amount
from ..checks.amount_checks import check_currency_signs, check_decimal_mark
from ..column import Mask
from ..loss_table import ParsedLossTable
from ..questions import AmbiguousInputError, ask_question, format_key, format_setting
from ..reader_options import SKIP_REASONS
from ..reconciliation import LossesBuilder, Step
from ..text import quote_cell

ROUNDING = 1e-12
"""Sums and products of amounts that are equal on paper differ by less than this, relatively."""

_NOUNS = {"amount": "amount", "recovery": "recovery", "threshold": "threshold"}
_NOUNS["censored_at"] = "point of censoring"


def _describe_unparsed(table: ParsedLossTable, key: str, cell: Any) -> str:
    noun, name = _NOUNS[key], table.sheet.names[table.roles[key]]
    if not normalize_whitespace(cell):
        return f"the {noun} in column {name!r} is empty"
    if _is_uncalculated(cell):
        return f"the {noun} in column {name!r} is {cell} (open the workbook, and save it)"
    subject = f"the {noun} {quote_cell(cell)} in column {name!r}"
    if not is_number(cell):
        return f"{subject} is not a number"
    if np.isinf(parse_amount(cell)[:2]).any():
        return f"{subject} is too large"
    mark = table.get_money(table.roles[key]).decimal
    return f"{subject} does not match the decimal mark {mark!r} used for this column"


def _is_uncalculated(cell: Any) -> bool:
    return str(cell).startswith("a formula without a value")


def _classify_unparsed(builder: LossesBuilder) -> dict[str, Mask]:
    """Which amounts are empty, and which are text. Any other that is not parsed is an error."""
    table, unparsed = builder.table, np.flatnonzero(~np.isfinite(builder.amounts))
    masks = {kind: np.zeros(len(builder.rows), bool) for kind in ("empty", "text")}
    if len(unparsed):
        column, rows = table.roles["amount"], builder.rows[unparsed]
        cells = table.get_cells(column).take(rows)
        invalid = rows[cells.test_cells(lambda cell: is_number(cell) or _is_uncalculated(cell))]
        table.reject_rows(invalid, column, lambda cell: _describe_unparsed(table, "amount", cell))
        masks["text"][unparsed] = cells.test_cells(normalize_whitespace)
        masks["empty"][unparsed] = ~masks["text"][unparsed]
    return masks


def _make_skip_error(
    builder: LossesBuilder, masks: dict[str, Mask], is_inverted: bool
) -> InputError:
    """The error for the amounts in the `masks`, with the option that resolves it."""
    table, options = builder.table, builder.options
    negative = masks.get("negative", np.zeros(len(builder.rows), bool))
    is_inverted = is_inverted and bool(negative.any())
    invalid = negative if is_inverted else np.any(list(masks.values()), axis=0)
    rows, first = builder.rows[invalid], invalid.argmax()
    cell = table.get_cells(table.roles["amount"])[rows[0]]
    if not negative[first]:
        problem = _describe_unparsed(table, "amount", cell)
    elif options.event is not None:
        event = quote_cell(table.get_cells(table.roles["event"])[rows[0]])
        problem = f"the sum of event {event} is negative, {builder.amounts[first]:,.12g}"
    else:
        problem = f"the amount {quote_cell(cell)} in column {table.amount_name!r} is negative"
        problem += " once its sign is reversed" * options.negate
    message = builder.sheet.format_row_message(rows, problem)
    if is_inverted and not options.negate:
        hint = f"if the file books losses as negative, set {format_setting('negate', True)}"
        return AmbiguousInputError(f"{message}; most are, so {hint}", "negate", [True])
    kinds = [
        kind for kind in SKIP_REASONS if kind in options.skip or np.any(masks.get(kind, False))
    ]
    counts = ", ".join(f"{mask.sum():,} {kind}" for kind, mask in masks.items() if mask.any())
    hint = (
        f"to leave such amounts out and count them ({counts}), set {format_setting('skip', kinds)}"
    )
    if 2 * len(rows) > len(builder.rows) and (options.amount is None or options.negate):
        hint += f", but check {format_key('negate' if negative.any() else 'amount')} first"
    return AmbiguousInputError(f"{message}; {hint}", "skip", kinds, kinds)


def _skip_amounts(builder: LossesBuilder, masks: dict[str, Mask]) -> None:
    options, negative_count = builder.options, np.sum(builder.amounts < 0)
    is_inverted = bool(negative_count > np.sum(builder.amounts > 0))
    refused = {kind: mask for kind, mask in masks.items() if kind not in options.skip}
    if any(mask.any() for mask in refused.values()):
        raise _make_skip_error(builder, refused, is_inverted)
    if "negative" in masks and len(builder.rows) > 4 and is_inverted:
        text = f"{negative_count:,} of {len(builder.rows):,} amounts are negative, and are skipped"
        hint = f"{'remove' if options.negate else 'set'} {format_key('negate')}"
        ask_question(
            "left-out", f"{text}: if those are the losses, {hint}", "negate", [not options.negate]
        )
    remaining = np.ones(len(builder.rows), bool)
    for kind, mask in masks.items():
        builder.drop(mask[remaining], SKIP_REASONS[kind])
        remaining &= ~mask


def parse_money_column(builder: LossesBuilder, key: str, default: float | None) -> FloatArray:
    """The current rows' values in the column of `key`. An empty cell or a dash is the `default`."""
    table, rows, column = builder.table, builder.rows, builder.table.roles[key]
    values = table.get_money(column).values[rows]
    unparsed = np.flatnonzero(~np.isfinite(values))
    if default is not None and len(unparsed):
        cells = table.get_cells(column).take(rows[unparsed])
        filled = cells.test_cells(lambda cell: normalize_whitespace(cell).strip("-–— "))
        values[unparsed[~filled]], unparsed = default, unparsed[filled]
    table.reject_rows(rows[unparsed], column, lambda cell: _describe_unparsed(table, key, cell))
    return values


def _has_recovery(builder: LossesBuilder) -> Any:
    table = builder.table
    if "recovery" not in table.roles:
        return np.False_
    return abs(table.get_money(table.roles["recovery"]).values[builder.rows]) > 0


def skip_undated(builder: LossesBuilder) -> None:
    """A row that `skip` leaves out for its amount needs no date."""
    table, all_dates = builder.table, builder.table.booking_dates.values()
    for kind in (kind for kind in ("empty", "text") if kind in builder.options.skip and all_dates):
        mask = np.isnan(builder.amounts) & ~_has_recovery(builder)
        mask[mask] = np.all([dates.first[builder.rows[mask]] == 0 for dates in all_dates], 0)
        cells = table.get_cells(table.roles["amount"]).take(builder.rows[mask])
        is_text = cells.test_cells(normalize_whitespace)
        mask[mask] = ~cells.test_cells(is_number) & (is_text == (kind == "text"))
        builder.drop(mask, SKIP_REASONS[kind])


def take_amounts(builder: LossesBuilder) -> None:
    """Skip or refuse the invalid amounts, and read the further columns of money."""
    table, options, masks = builder.table, builder.options, _classify_unparsed(builder)
    if options.event is None:
        masks["negative"] = builder.amounts < 0
    else:
        recovery_only = masks["empty"] & _has_recovery(builder)
        builder.amounts[recovery_only], masks["empty"][recovery_only] = 0, False
    _skip_amounts(builder, masks)
    for key, default in (("recovery", 0), ("threshold", None), ("censored_at", np.inf)):
        if key in table.roles:
            builder.columns[key] = parse_money_column(builder, key, default)
    # Whole euros have no third decimal, and dotted dates go with a dot between thousands.
    is_grouping_likely = table.unit.size == 1 or any(
        str(cell).count(".") == 2
        for column in table.booking_dates
        for cell in [*table.sheet.samples[column].values()][:1]
    )
    for key in ("amount", *builder.columns):
        column = table.roles[key]
        cells, money = table.get_cells(column), table.get_money(column)
        check_decimal_mark(builder.sheet, cells, money, builder.rows, is_grouping_likely)
        check_currency_signs(table, key, _NOUNS[key], builder.rows)
    if (
        options.negate
        and "recovery" in builder.columns
        and (builder.columns["recovery"] <= 0).all()
    ):
        builder.columns["recovery"] = 0 - builder.columns["recovery"]


def drop_earlier_snapshots(builder: LossesBuilder) -> None:
    """Keep each event's last row, by valuation date and then by position in the file."""
    assert builder.table.event_codes is not None
    events = builder.table.event_codes[builder.rows]
    order = np.lexsort((builder.table.valuation_days[builder.rows], events))
    is_earlier = np.zeros(len(order), bool)
    is_earlier[order[:-1]] = np.diff(events[order]) == 0
    builder.drop(is_earlier, "as earlier snapshots")


def merge_events(builder: LossesBuilder) -> None:
    """Add up each event's rows, at the position of its first. Reversals are netted."""
    table, rows, columns = builder.table, builder.rows, dict(builder.columns)
    assert table.event_codes is not None
    events: Any = table.event_codes[rows]
    positions = np.arange(len(rows))
    if 8 * len(rows) < len(table.event_codes):  # one cell of many: keep the arrays small
        events = np.unique(events, return_inverse=True)[1]
    first_positions = np.full(events.max(initial=0) + 1, len(rows))
    np.minimum.at(first_positions, events, positions)
    is_first = first_positions[events] == positions
    order = events[is_first]

    def sum_by_event(values: FloatArray) -> FloatArray:
        sums = np.bincount(events, values)[order].astype(float)
        if (values < 0).any():
            sums[abs(sums) < ROUNDING * np.bincount(events, abs(values))[order]] = 0
        return sums

    amounts = sum_by_event(builder.amounts)
    builder.keep(is_first)
    builder.amounts = amounts
    if len(order) < len(rows):
        builder.steps.append(Step("merged into their events", len(order) - len(rows), 0.0))
    for key, values in columns.items():
        if key == "recovery":
            builder.columns[key] = sum_by_event(values)
            continue
        # Exchange rates differ by year, so the values are compared as they are in the file.
        unconverted = table.get_money(table.roles[key]).values[rows]
        lowest = np.full(len(first_positions), np.nan)
        np.fmin.at(lowest, events, unconverted)
        if len(differing := rows[unconverted > lowest[events]]):
            problem = f"the rows of this event disagree on their {_NOUNS[key]}"
            raise InputError(builder.sheet.format_row_message(differing, problem))
        lowest[:] = np.inf
        np.minimum.at(lowest, events, values)
        first_values = builder.columns[key]
        builder.columns[key] = np.where(np.isinf(first_values), lowest[order], first_values)
    _skip_amounts(builder, {"negative": builder.amounts < 0})


def subtract_recoveries(builder: LossesBuilder) -> None:
    """A censoring point is lowered by the recovery too."""
    recoveries = builder.columns.pop("recovery")
    net, name = builder.amounts - recoveries, builder.sheet.names[builder.table.roles["recovery"]]
    net[abs(net) < ROUNDING * builder.amounts] = 0
    owner = "the" if builder.options.event is None else "the event's"
    for mask, problem in ((recoveries < 0, "negative"), (net < 0, "above its loss of {:,.12g}")):
        for index in np.flatnonzero(mask)[:1]:
            subject = f"{owner} recovery of {recoveries[index]:,.12g} in column {name!r}"
            builder.reject(mask, f"{subject} is {problem.format(builder.amounts[index])}")
    builder.set_amounts(net, "recoveries subtracted")
    if "censored_at" in builder.columns:
        builder.columns["censored_at"] = builder.columns["censored_at"] - recoveries
