"""Checks of rows that belong together: duplicates, bookings and snapshots of one event."""

import re
from collections import Counter
from typing import Any

import numpy as np
from scipy import special

from ..._checks import FloatArray
from ..._names import normalize_name, normalize_whitespace, split_words
from .. import names
from ..column import Codes, Mask, Rows
from ..column_choice import compute_share
from ..dates import is_date
from ..loss_table import ParsedLossTable
from ..questions import ask_question, format_key, format_setting
from ..reader_options import Usage
from ..reconciliation import LossesBuilder
from ..sheets import Sample
from ..text import quote_cell
from .row_checks import is_material

_IDENTIFIER = re.compile(r"[^\W\d]{1,8}[-_/ ]?\d[\w/-]*")
_DUMMY_IDENTIFIER = re.compile(r"0+|9{3,}|-1")
_CUMULATIVE = re.compile(r"\b(?:cumul\w*|kumul\w*|to date|[iy]td)\b")


def _find_duplicates(table: ParsedLossTable) -> Rows:
    """The records that repeat an earlier one, where a coincidence is unlikely."""
    rows = table.records[abs(table.amounts.values[table.records]) > 0]
    originals = table.find_originals(rows)
    if not (is_copy := originals != rows).any():
        return rows[:0]
    if table.event_codes is not None:
        # Three or more equal bookings are instalments, unless nearly every row has as many.
        counts = np.bincount(originals)[originals]
        return rows[is_copy & ((counts == 2) | (np.bincount(counts)[counts] > 0.9 * len(rows)))]
    if any(map(names.is_event_name, table.sheet.names)):
        return rows[is_copy]
    return rows[is_copy & _exceeds_coincidence(table, rows, is_copy.sum())]


def _get_days(table: ParsedLossTable, rows: Rows) -> Any:
    return next((dates.first[rows] for dates in table.booking_dates.values()), rows * 0)


def _exceeds_coincidence(table: ParsedLossTable, rows: Rows, copy_count: Any) -> bool:
    """Rounded amounts repeat by coincidence, and a share of those pairs has the same date too."""
    amount_counts = np.unique_counts(table.amounts.values[rows]).counts
    same_date_share = np.sum((np.unique_counts(_get_days(table, rows)).counts / len(rows)) ** 2)
    expected = same_date_share * np.sum(amount_counts * (amount_counts - 1) / 2)
    return bool(special.pdtrc(copy_count - 1, 2 * expected) < 1e-5)


def _check_near_duplicates(table: ParsedLossTable) -> None:
    """Two exports may differ in a running number or a source, but not in date and amount."""
    rows = table.records[table.amounts.values[table.records] > 0]
    if len(np.unique(amounts := table.amounts.values[rows])) > 0.75 * len(rows):
        return
    counts = np.unique_counts(amounts + 1j * _get_days(table, rows)).counts
    pair_count = np.sum(counts == 2)
    if pair_count > max(len(rows) / 4, 10) and _exceeds_coincidence(table, rows, pair_count):
        text = f"{pair_count:,} pairs of rows have the same date and amount, as if exported twice"
        hint = f"delete the copies, or set {format_setting('duplicates', 'keep')}"
        ask_question("duplicate-rows", f"{text}: {hint}", "duplicates")


def check_duplicates(builder: LossesBuilder, usage: Usage) -> None:
    """Overlapping exports repeat whole rows."""
    table, rows = builder.table, builder.booking_rows
    if builder.options.duplicates == "keep":
        return
    copies = table.compute_once("duplicates", lambda: _find_duplicates(table))
    if not len(copies) and table.event_codes is None:
        table.compute_once("near duplicates", lambda: _check_near_duplicates(table))
    elif len(selected := rows[np.isin(rows, copies)]):
        ask_question(
            "duplicate-rows",
            f"{len(copies):,} row(s) equal an earlier row in every column, the first being row "
            f"{table.sheet.row_numbers[copies[0]]}: set {format_key('duplicates')} "
            'to "drop" or "keep"',
            "duplicates",
            ["drop", "keep"],
            required=is_material(table, selected, rows),
        )


def _holds_codes(sample: Sample) -> bool:
    is_varied = len(set(sample.values())) > max(len(sample) / 10, 10)
    return (
        is_varied
        and compute_share(sample, lambda c: _IDENTIFIER.fullmatch(str(c)) and not is_date(c)) > 0.9
    )


def _find_repeating_columns(table: ParsedLossTable) -> list[tuple[int, Codes]]:
    """The columns that identify events and have a value twice, with each row's code."""
    sheet, result = table.sheet, []
    named = [c for c in sheet.used_columns if names.is_event_name(sheet.names[c])][:3]
    # Under an unknown header, identifiers are codes whose repeats mostly share their date.
    candidates = sheet.used_columns[:10] if table.booking_dates else []
    for column in named or [c for c in candidates if _holds_codes(sheet.samples[c])][:3]:
        steps = np.diff(table.get_cells(column).parse_digits())
        if (steps > 0).all() or (steps < 0).all():
            continue
        codes = table.encode_identifiers(column)[0]
        _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
        if len(repeats := np.delete(np.arange(len(codes)), first)) and not named:
            days = next(iter(table.booking_dates.values())).first
            baseline_share = np.mean(days[repeats] == days[first[inverse[repeats] - 1]])
            if (
                len(repeats) < 5
                or np.mean(days[repeats] == days[first[inverse[repeats]]]) < 0.5 + baseline_share
            ):
                continue
        if len(repeats):
            result.append((column, codes))
    return result


def check_repeated_events(builder: LossesBuilder, usage: Usage) -> None:
    """Without `event`, each booking of an event counts as a loss of its own."""
    table, rows = builder.table, builder.booking_rows
    if builder.options.event is not None:
        return
    for column, codes in table.compute_once("repeats", lambda: _find_repeating_columns(table)):
        if len(repeats := np.delete(rows, np.unique(codes[rows], return_index=True)[1])):
            name = table.sheet.names[column]
            ask_question(
                "repeated-event",
                f"{len(repeats):,} row(s) repeat an earlier value of column {name!r}, the first "
                f"being row {table.sheet.row_numbers[repeats[0]]}, and each counts as a separate "
                f"loss: to add up an event's bookings, set {format_setting('event', name)}",
                "event",
                [name],
                required=is_material(table, repeats, rows),
            )
            return


def _has_snapshots(table: ParsedLossTable) -> bool:
    """Whether an event's amounts grow or stay alike from row to row, as bookings do not."""
    assert table.event_codes is not None
    rows = table.records[table.amounts.values[table.records] > 0][:100_000]
    rows = rows[np.lexsort((table.valuation_days[rows], table.event_codes[rows]))]
    is_pair = np.diff(table.event_codes[rows]) == 0
    if is_pair.any() and _CUMULATIVE.search(split_words(table.amount_name)):
        return True
    log_amounts: FloatArray = np.log(table.amounts.values[rows])
    changes: FloatArray = np.diff(log_amounts)[is_pair]
    # One amount on one day in rows that differ may be the event's total, repeated for each unit.
    intervals: FloatArray = np.diff(table.valuation_days[rows])[is_pair]
    repeat_count = int(np.count_nonzero(intervals[changes == 0] == 0))
    if repeat_count > max(0.8 * len(changes), 10) and (table.find_originals(rows) == rows).all():
        return True
    # Other equal amounts are instalments as often as snapshots, so they are no evidence.
    changes = changes[abs(changes) > 1e-3]
    # Bookings rise half of the time, and are seldom within 20% of the one before.
    counts = np.sum(changes > 0), np.sum(abs(changes) < 0.2)
    return any(
        n > 0.8 * len(changes) and special.bdtrc(n - 1, len(changes), 0.5) < 1e-4 for n in counts
    )


def check_snapshots(builder: LossesBuilder, usage: Usage) -> None:
    """Adding up snapshots of a cumulative amount counts most of it several times."""
    table, options = builder.table, builder.options
    if options.event is None or options.event_amount is not None:
        return
    if table.compute_once("snapshots", lambda: _has_snapshots(table)):
        text = (
            f"the rows of an event look like snapshots or copies of its total in column "
            f"{table.amount_name!r}, but are added up: set {format_key('event_amount')} "
            'to "latest" or "sum"'
        )
        ask_question("repeated-event", text, "event_amount", ["latest", "sum"])


def _find_outliers(values: Any, event_count: int, minimum: int, factor: int) -> Mask:
    """Values `factor` times all but the top few, so that one outlier does not hide another."""
    mask: Mask = (values >= minimum) & (event_count >= 8)
    if mask.any():
        top_count = max(min(3, event_count // 4), event_count // 1000)
        mask &= values >= factor * np.partition(values, -1 - top_count)[-1 - top_count]
    return mask


def _get_shape(identifier: Any) -> str:
    return re.sub(r"\d", "1", normalize_whitespace(identifier))


def _find_suspect_events(
    table: ParsedLossTable, is_confirmed: bool
) -> dict[int, tuple[str, str, bool]]:
    """By event code: its identifier, why it is suspect, and whether that looks like a dummy."""
    assert table.event_codes is not None
    sizes, rows, codes = table.event_sizes, table.records, table.event_codes
    if (event_count := int(np.count_nonzero(sizes))) == len(rows):
        return {}
    spans = np.zeros(len(sizes), np.int32)
    for column, dates in table.booking_dates.items():
        np.maximum.at(spans, codes[rows], (dates.first - table.event_dates[column].first)[rows])
    reasons = {}
    file_span = np.ptp(_get_days(table, rows))
    is_spanning = np.median(spans[sizes > 0]) > max(0.6 * file_span, 2 * 365)
    if event_count >= 8 and is_spanning and not is_confirmed:
        text = "most events span nearly the whole file: if the identifiers restart each year"
        ask_question("repeated-event", f"{text}, make them unique", "event")
    for event in np.flatnonzero(_find_outliers(spans, event_count, 3 * 365, 3)).tolist():
        reasons[event] = f"spans {spans[event] / 365.25:.0f} years, far more than the rest"
    for event in np.flatnonzero(_find_outliers(sizes, event_count, 10, 5)).tolist():
        reasons[event] = "has far more rows than the rest"
    cells, result = table.get_cells(table.roles["event"]), {}
    row_by_event = np.zeros(len(sizes), np.intp)
    row_by_event[codes[rows]] = rows
    identifiers = cells.take(row_by_event[sizes > 0]).to_text()
    shapes = Counter(_get_shape(cell) for cell in identifiers.take(slice(1000)).to_list())
    digits = np.zeros(len(sizes))
    digits[sizes > 0] = identifiers.parse_digits()
    is_candidate = (sizes > 1) & np.isin(digits, [0, 1, *(10.0 ** np.arange(3, 13) - 1)])
    for event in {*reasons, *np.flatnonzero(is_candidate)[:10_000].tolist()}:
        text, reason = normalize_whitespace(cells[row_by_event[event]]), reasons.get(event)
        is_dummy = bool(_DUMMY_IDENTIFIER.fullmatch(text))
        if is_dummy and not reason and text != "-1":
            # 0 and 999 are ordinary where the numbering passes through them.
            nearby = identifiers.take(abs(digits[sizes > 0] - int(text)) == 1)
            is_dummy = not nearby.test_cells(str.isdecimal).any()
        if reason or is_dummy:
            is_odd = sizes[event] >= 10 and shapes[_get_shape(text)] <= min(3, shapes.total() / 4)
            result[event] = text, reason or "looks like a placeholder", is_dummy or is_odd
    return dict(sorted(result.items(), key=lambda item: -sizes[item[0]]))


def check_placeholder_events(builder: LossesBuilder, usage: Usage) -> None:
    """An identifier such as 0 or 9999 may stand for "unknown", and so merge unrelated losses."""
    table, name, rows = builder.table, builder.options.event, builder.selected_rows
    if table.event_codes is None:
        return
    numbers, events = table.sheet.row_numbers, table.event_codes[rows]
    if len(unidentified := rows[np.isin(rows, table.unidentified_rows)]):
        cells = table.get_cells(table.roles["event"]).take(unidentified).factorize()[1].to_list()
        labels = dict.fromkeys(quote_cell(c) if normalize_name(c) else "nothing" for c in cells)
        text = (
            f"{len(unidentified):,} row(s) have {' or '.join(list(labels)[:5])} in column "
            f"{name!r}, the first being row {numbers[unidentified[0]]}: each is a separate loss"
        )
        ask_question("repeated-event", text, required=False)
    is_confirmed = builder.options.event_amount is not None
    suspects = table.compute_once(
        ("suspects", is_confirmed), lambda: _find_suspect_events(table, is_confirmed)
    )
    for event in [event for event in list(suspects)[:100] if event in events][:3]:
        (identifier, reason, is_dummy), members = suspects[event], rows[events == event]
        merged = builder.nominal_amounts[table.event_codes[builder.rows] == event]
        listed = ", ".join(map(str, numbers[members[:5]])) + ", ..." * (len(members) > 5)
        outcome = f"make one loss of {merged[0]:,.12g}" if len(merged) else "are left out as one"
        maps = builder.options.label_map
        option = maps | {name: maps.get(name or "", {}) | {identifier: ""}}
        ask_question(
            "repeated-event",
            f"event {quote_cell(identifier)} in column {name!r} {reason}, and its {len(members):,} "
            f"rows ({listed}) {outcome}: if that identifier is a placeholder, set "
            f"{format_setting('label_map', option)}",
            "label_map",
            [option],
            required=is_dummy and is_material(table, members, rows),
        )
