"""Checks of what the amounts mean: decimal mark, currency, unit, and gross or net."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._names import split_words
from .. import names
from ..amounts import Amounts, parse_amount
from ..column import Column, Rows
from ..loss_table import ParsedLossTable
from ..money_units import are_different_currencies, normalize_currency, parse_unit
from ..questions import MATERIAL_SHARE, ask_question, format_key, format_setting
from ..reader_options import Usage
from ..reconciliation import LossesBuilder, sum_finite
from ..sheets import Sheet
from ..text import quote_cell

type RowCurrencies = tuple[list[str], Any]
"""Normalized names, where "" is unknown, and each row's index into them."""


def check_decimal_mark(
    sheet: Sheet, cells: Column, money: Amounts, rows: Rows, is_grouping_likely: bool = False
) -> None:
    """1,234 is never guessed. 1.234 is a decimal only between commas, with no sign of grouping."""
    if not len(ambiguous := rows[money.ambiguous[rows]]):
        return
    shapes = cells.take(ambiguous).factorize(by_shape=True)[1].to_list()
    has_comma = any("," in shape for shape in shapes)
    # In a grouped column, a value below 1,000 has no mark, and looks larger than those above.
    unmarked = abs(money.values[rows[~money.ambiguous[rows]]])
    has_unmarked = (unmarked > np.median(abs(money.values[ambiguous]))).any()
    is_continental = sheet.delimiter == ";" or is_grouping_likely
    has_currency = money.currency_codes[ambiguous].any()
    if has_comma or is_continental or has_unmarked or has_currency or sheet.delimiter != ",":
        point, comma, *_ = parse_amount(cell := cells[ambiguous[0]])
        ask_question(
            "decimal-mark",
            f"row {sheet.row_numbers[ambiguous[0]]}: is {quote_cell(cell)} {point:.12g} or "
            f"{comma:.12g}? It is read as {point:.12g}, but no other amount shows the mark: set "
            f'{format_key("decimal")} to "." for {point:.12g}, or to "," for {comma:.12g}',
            "decimal",
            [".", ","] if has_comma and not is_continental else [",", "."],
        )


def check_suffixes(sheet: Sheet, cells: Column, values: Any, suffixed: Any, rows: Any) -> None:
    """Among amounts in millions, 1.5M is a million times too large. The arrays go with `rows`."""
    bare = values[~suffixed & (values > 0)]
    if len(bare) and suffixed.any() and np.median(values[suffixed]) > 1000 * bare.max():
        index = suffixed.argmax()
        ask_question(
            "unit",
            f"row {sheet.row_numbers[rows[index]]}: {quote_cell(cells[index])} is read as "
            f"{values[index]:,.12g}, but no amount without a suffix is above {bare.max():,.12g}: "
            'if those are in millions or thousands, say so in the header, as in "Loss (EUR m)"',
            required=len(bare) >= MATERIAL_SHARE * len(values),
        )


def find_row_currencies(table: ParsedLossTable, rows: Rows, column: int | None) -> RowCurrencies:
    """From a `column` of currencies or units; without one, from the signs of the amounts."""
    if column is None:
        return table.amounts.currency_names, table.amounts.currency_codes[rows]
    labels = table.get_labels(column)
    units = (parse_unit(label, whole_text=True) for label in labels.labels[:1000])
    return [
        unit.currency or ("" if unit.multiple else normalize_currency(label))
        for unit, label in zip(units, labels.labels[:1000], strict=True)
    ] + [""] * (len(labels.labels) - 1000), labels.codes[rows]


def infer_row_currencies(table: ParsedLossTable, rows: Rows) -> RowCurrencies:
    """The amounts' currencies, from the first of: `currency`, signs, the header, another column."""
    column = table.roles.get("currency")
    if column is None and not table.amounts.currency_codes[rows].any():
        if table.unit.currency:
            return [table.unit.currency], np.zeros(len(rows), np.int32)
        column = next(iter(table.unit_columns), None)
    return find_row_currencies(table, rows, column)


def _list_used(currency_names: Sequence[str], codes: Any) -> list[str]:
    return list(dict.fromkeys(filter(None, (currency_names[c] for c in np.unique(codes)))))


def find_single_currency(builder: LossesBuilder) -> str | None:
    """The currency of the prepared losses, if the file or the rates determine it."""
    if (currency := builder.options.currency) is not None:
        used = [normalize_currency(code) for code, rate in currency.rates.items() if rate == 1]
    else:
        used = _list_used(*infer_row_currencies(builder.table, builder.booking_rows))
    return used[0] if len(used) == 1 else None


def check_currency_signs(table: ParsedLossTable, key: str, noun: str, rows: Rows) -> None:
    """Refuse a sign in the column of `key` that contradicts the currency of its row."""
    money, name = table.get_money(table.roles[key]), table.sheet.names[table.roles[key]]
    if len(money.currency_names) == 1 or (key == "amount" and "currency" not in table.roles):
        return
    currency_names, codes = infer_row_currencies(table, rows)
    # Zero is zero in any currency.
    is_signed = (money.currency_codes[rows] > 0) & (money.values[rows] != 0)
    signs = money.currency_codes[rows][is_signed]
    # A row of unknown currency is in that of the others, or else in that of the first sign.
    used = _list_used(currency_names, codes) or [money.currency_names[sign] for sign in signs[:1]]
    pairs, inverse = np.unique([signs, codes[is_signed]], return_inverse=True, axis=1)
    expected = [currency_names[code] or used[0] for code in pairs[1]]
    actual = [money.currency_names[sign] for sign in pairs[0]]
    differs = np.array(list(map(are_different_currencies, actual, expected, strict=True)), bool)
    if (conflicts := differs[inverse]).any():
        currency = expected[inverse[conflicts.argmax()]]
        problem = f"in column {name!r} is not in the currency of its row, {currency}"
        table.reject_rows(
            rows[is_signed][conflicts],
            table.roles[key],
            lambda c: f"the {noun} {quote_cell(c)} {problem}",
        )


def _describes_other_amount(table: ParsedLossTable, column: int) -> bool:
    """Whether a column of currencies may go with another amount, as "Local currency" does."""
    words = set(split_words(table.sheet.names[column]).split()) - set(
        split_words(table.amount_name).split()
    )
    others = (split_words(name).split() for name in table.sheet.names if names.is_amount_name(name))
    return bool(table.unit.currency) or any(map(words.intersection, others))


def check_currencies(builder: LossesBuilder, usage: Usage) -> None:
    """Amounts in several currencies must not be added up, nor converted twice."""
    table, rows, option = builder.table, builder.booking_rows, format_key("currency")
    if builder.options.currency is not None:
        currency = parse_unit(table.amount_name).currency
        if (
            currency
            and "currency" in table.roles
            and len(_list_used(*infer_row_currencies(table, rows))) > 1
        ):
            text = f"column {table.amount_name!r} is in {currency} already, but is converted"
            ask_question("currency", f"{text}: remove {option}", "currency")
        return

    def format_hint(used: list[str], **column: str) -> str:
        rates = dict.fromkeys(used[:5], "...")
        setting = format_setting("currency", column | {"rates": rates}).replace('"..."', "...")
        return f"taken to be in one currency: to convert them, set {setting}"

    signs, codes = find_row_currencies(table, rows, None)
    if are_different_currencies(*(used := _list_used(signs, codes))):
        number = table.sheet.row_numbers[rows[(codes > 0) & (codes != codes[codes > 0][0])][0]]
        text = f"row {number}: the amounts have the signs of {', '.join(used)}, but are"
        ask_question("currency", f"{text} {format_hint(used)}", "currency")
    for column in table.unit_columns:
        name = table.sheet.names[column]
        currency_names, codes = find_row_currencies(table, rows, column)
        used, groups = _list_used(currency_names, codes), np.unique(codes)[:50]
        sizes = [abs(table.amounts.values[rows[codes == code]]) for code in groups]
        medians = [np.median(values) for values in sizes if len(values) >= 10] or [1]
        # Sizes that differ tell of currencies even in empty cells, or beside "Loss (EUR)".
        differs = used and max(medians) > 20 * min(medians) and table.unit_factors is None
        required = differs or (len(used) > 1 and not _describes_other_amount(table, column))
        if required or (len(used) > 1 and " " not in name and names.is_currency_name(name)):
            hint = format_hint(used, column=name)
            text = f"column {name!r} holds {', '.join(used[:5]):.100}, but all amounts are {hint}"
            ask_question("currency", text, "currency", [name], answer={}, required=required)


def check_column_units(builder: LossesBuilder, usage: Usage) -> None:
    """Suffixes must suit the other amounts, and further columns the currency of the amounts."""
    table, rows = builder.table, builder.booking_rows
    if not table.unit.multiple and (suffixed := table.amounts.suffixed[rows]).any():
        cells = table.get_cells(table.roles["amount"]).take(rows)
        check_suffixes(table.sheet, cells, abs(table.amounts.values[rows]), suffixed, rows)
    for column in (
        table.roles[k] for k in ("recovery", "threshold", "censored_at") if k in table.roles
    ):
        name, values = table.sheet.names[column], table.get_money(column).values[rows]
        unit, used_rows = parse_unit(name), rows[abs(values) > 0]
        if column in table.unconverted_columns:
            text = f"columns {table.amount_name!r} and {name!r} are taken to be in the same unit"
            ask_question(
                "unit", f"{text}: state the unit of each in its header", required=len(used_rows)
            )
        currency_names, codes = infer_row_currencies(table, used_rows)
        differs = np.array([are_different_currencies(unit.currency, n) for n in currency_names])
        for index in np.flatnonzero(differs[codes])[:1]:
            ask_question(
                "currency",
                f"row {table.sheet.row_numbers[used_rows[index]]}: column {name!r} is taken to be "
                f"in {currency_names[codes[index]]}, like the loss: state it in that currency",
            )


def find_insurance_columns(table: ParsedLossTable) -> list[int]:
    """The columns of payments by insurers."""
    return [
        column
        for column in table.sheet.used_columns
        if column != table.roles["amount"]
        and names.is_insurance_name(name := table.sheet.names[column])
        and names.is_payment_name(name)
        and not names.is_date_name(name)
        and np.nanmax(abs(table.get_money(column).values), initial=0) > 1
    ]


def check_net_amounts(builder: LossesBuilder, usage: Usage) -> None:
    """Recoveries and insurance must be subtracted once, and not twice."""
    table, options, rows = builder.table, builder.options, builder.booking_rows
    is_net = names.is_net_name(table.amount_name)

    def is_material(column: int) -> bool:
        total = abs(sum_finite(table.get_money(column).values[rows]))
        return total > MATERIAL_SHARE * abs(sum_finite(table.amounts.values[rows]))

    if is_net and options.recovery is not None:
        text = (
            f"recoveries are subtracted from column {table.amount_name!r}, which seems net already"
        )
        ask_question("net-amounts", text, "recovery", required=is_material(table.roles["recovery"]))
    elif is_net:
        has_insurance = any(map(is_material, find_insurance_columns(table)))
        # Any two of the three make it likely that the figure is net of insurance by mistake.
        required = has_insurance + usage.is_insured + (options.amount is None) >= 2
        if required or options.amount is None:
            text = (
                f"column {table.amount_name!r} is taken for the losses, but they should be gross, "
                f"or insurance counts twice: set {format_key('amount')} to a column of gross losses"
            )
            ask_question("net-amounts", text, "amount", required=required)
    if options.recovery is not None and names.is_insurance_name(options.recovery):
        text = (
            f"column {options.recovery!r} is subtracted from the losses, but they should be gross "
            "of insurance, or a policy in the model counts twice"
        )
        required = usage.is_insured and is_material(table.roles["recovery"])
        ask_question("net-amounts", text, "recovery", required=required)


def check_placeholder_amounts(builder: LossesBuilder, usage: Usage) -> None:
    """0.01 or 999999999 may stand for an unknown amount, and then dominates a fit."""
    amounts = builder.nominal_amounts
    for value in (amounts.min(), amounts.max()) if len(amounts) > 20 else ():
        others = amounts[amounts != value]
        count, is_nines = len(amounts) - len(others), re.fullmatch(r"9{6,}(\.9+)?", f"{value:.15g}")
        is_tiny = 3 <= count < len(others) and value <= 1 and 50 * value < others.min()
        if is_tiny or (is_nines and len(others) and value > 10 * others.max()):
            text = f"{count:,} loss(es) of {value:,.12g} lie far from all others"
            ask_question(
                "likely-slip",
                f"{text}: if that means unknown, set {format_key('exclude')}",
                "exclude",
            )


def check_unit_change(builder: LossesBuilder, usage: Usage) -> None:
    """Exports in units and in thousands may have been joined."""
    amounts, years = builder.nominal_amounts, builder.observation.get_fiscal_years(builder.rows)
    distinct, counts = np.unique(years, return_counts=True)
    if len(years) == len(amounts) and len(distinct := distinct[counts >= 8]) > 1:
        medians = np.array([np.median(amounts[years == year]) for year in distinct])
        if medians.max() > 300 * medians.min() and not isinstance(builder.options.threshold, str):
            low, high = (
                f"{medians[i]:,.4g} in {distinct[i]}" for i in (medians.argmin(), medians.argmax())
            )
            ask_question("unit", f"the median loss is {low}, but {high}: state all in one unit")
