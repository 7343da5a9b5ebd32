"""Checks of which rows count: losses that are left out, and totals or reversals that are kept."""

import re
from typing import Any

import numpy as np

from ..amounts import is_number, parse_amount
from ..column import Rows
from ..dates import is_date, to_years
from ..loss_table import ParsedLossTable
from ..non_loss_rows import is_total_label
from ..questions import MATERIAL_SHARE, ask_question, format_key, format_setting
from ..reader_options import Usage
from ..reconciliation import LossesBuilder, sum_finite
from ..text import quote_cell


def is_material(table: ParsedLossTable, rows: Rows, among: Rows) -> bool:
    """Whether the `rows` are a material share of those `among`, by count or by amount."""
    amount, total = (sum_finite(abs(table.amounts.values[each])) for each in (rows, among))
    return len(rows) >= MATERIAL_SHARE * len(among) or amount >= MATERIAL_SHARE * total


def ask_to_exclude(
    builder: LossesBuilder, kind: str, text: str, labels: dict[str, list[Any]], required: bool
) -> None:
    """Ask a question whose answer adds the `labels`, by column, to `exclude`."""
    exclude = builder.options.exclude
    option = exclude | {name: [*exclude.get(name, []), *values] for name, values in labels.items()}
    text += f": to leave that out, set {format_setting('exclude', option)}"
    ask_question(kind, text, "exclude", [option], required=required)


def check_header(builder: LossesBuilder, usage: Usage) -> None:
    """A loss above the detected header would be lost."""
    table, options = builder.table, builder.options
    grid, header_row = table.sheet.full_grid, table.sheet.header_row
    if grid is None or header_row is None or options.header_row or options.amount:
        return
    for index in range(np.sum(grid.row_numbers[:1000] < header_row)):
        row = grid.get_row(index)
        has_date = any(is_date(row.get(column)) for column in table.booking_dates)
        if has_date and is_number(row.get(table.roles["amount"])):
            text = (
                f"row {header_row} is taken for the header, but row {grid.row_numbers[index]} "
                f"above it looks like a loss: set {format_key('header_row')}, to 0 if there is none"
            )
            ask_question("left-out", text, "header_row", [header_row, 0])
            return


def _find_hidden_totals(builder: LossesBuilder) -> Rows:
    """Rows that hold the sum of the others of their year or label, or a last row near the total."""
    table, dates = builder.table, builder.observation.dates
    rows = table.records[table.amounts.values[table.records] > 0]
    amounts = table.amounts.values[rows]
    tolerances = np.clip(0.011, 1e-6 * amounts, 1e-4 * amounts)  # a sum may be rounded to the cent
    groupings = [table.get_labels(column).codes[rows] for column in table.label_columns]
    for codes in [*groupings, to_years(dates.first[rows].clip(1))] if dates else groupings:
        counts, sums = np.bincount(codes), np.bincount(codes, amounts)
        is_total = (counts[codes] > 5) & (abs(2 * amounts - sums[codes]) < tolerances)
        if is_total.sum() >= max(2, np.sum(counts > 5) / 2):
            return rows[is_total]
    is_grand_total = len(rows) > 20 and abs(2 * amounts[-1] / amounts.sum() - 1) < 1e-3
    return rows[-1:] if is_grand_total else rows[:0]


def check_totals(builder: LossesBuilder, usage: Usage) -> None:
    """A row that may be a total is reported if it is left out, and refused if it would count."""
    table, sheet, messages = builder.table, builder.sheet, builder.table.non_losses.messages
    rows = np.array(sorted(messages), np.intp)
    for row in rows[np.isin(rows, table.non_losses.totals)][:3].tolist():
        ask_question("total-row", messages[row], required=False)
    for row in rows[np.isin(rows, builder.booking_rows)][:3].tolist():
        above = abs(table.amounts.values[table.records[table.records < row][-5:]])
        required = len(above) == 5 and abs(table.amounts.values[row]) > np.nanmax(above)
        cells = sheet.grid.get_row(row).items()
        if labels := {sheet.names[c]: [cell] for c, cell in cells if is_total_label(cell)}:
            ask_to_exclude(builder, "total-row", messages[row], labels, required)
        else:
            text = f"{messages[row]}; delete it if it is a total"
            ask_question("total-row", text, required=required)
    totals = table.compute_once("hidden totals", lambda: _find_hidden_totals(builder))
    if len(totals := totals[np.isin(totals, builder.booking_rows) & ~np.isin(totals, rows)]):
        listed = ", ".join(map(str, sheet.row_numbers[totals[:10]]))
        text = f"{len(totals):,} row(s) hold the sum of other rows, but count as losses"
        hint = f"delete row {listed}, or set {format_key('exclude')}"
        ask_question("total-row", f"{text}: {hint}", "exclude")


def check_skipped_text(builder: LossesBuilder, usage: Usage) -> None:
    """`skip = ["text"]` is for unknown amounts, and not for amounts such as "ca. 500"."""
    table, rows = builder.table, builder.selected_rows
    if "text" not in builder.options.skip:
        return
    unparsed = rows[np.isnan(table.amounts.values[rows])]
    cells = table.get_cells(table.roles["amount"]).take(unparsed).to_list()
    matches = (None if is_date(cell) else re.search(r"[1-9][\d.,']*", str(cell)) for cell in cells)
    amounts = np.array([np.fmin(*parse_amount(m[0])[:2]) if m else np.nan for m in matches])
    numeric = np.flatnonzero(amounts > 0)
    is_many = len(numeric) >= max(5, MATERIAL_SHARE * len(rows))
    if is_many or np.nansum(amounts) > MATERIAL_SHARE * sum_finite(abs(table.amounts.values[rows])):
        text = (
            f"{len(numeric):,} amount(s) that hold digits are skipped as text, the first being "
            f"{quote_cell(cells[numeric[0]])} in row "
            f"{table.sheet.row_numbers[unparsed[numeric[0]]]}"
        )
        ask_question("left-out", f"{text}: write them as numbers", "skip")


def check_skipped_reversals(builder: LossesBuilder, usage: Usage) -> None:
    """Skipping a reversal leaves in the loss that it reverses."""
    table, rows = builder.table, builder.booking_rows
    if "negative" not in builder.options.skip or builder.options.event is not None:
        return
    values = table.amounts.values[builder.selected_rows]
    reversed_rows = rows[np.isin(table.amounts.values[rows], -values[values < 0])]
    # Where amounts are round, some match by coincidence.
    is_distinct = len(np.unique(table.amounts.values[rows])) > len(rows) / 2
    if len(reversed_rows) >= np.sum(values < 0) / 2 > 0 and is_distinct:
        text = (
            f"{len(reversed_rows):,} loss(es) are reversed by a negative amount that is skipped, "
            f"the first being row {table.sheet.row_numbers[reversed_rows[0]]}: to net them, set "
            f"{format_key('event')}"
        )
        ask_question("left-out", text, "event", required=is_material(table, reversed_rows, rows))
