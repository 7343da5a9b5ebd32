"""Write a workbook from the sections of a report."""

import dataclasses
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..._errors import InputError
from ..._version import __version__
from ..._writing import write_atomically
from ..pages.page import (
    Cards,
    Code,
    Collapsible,
    Facts,
    Plots,
    Section,
    TableBlock,
    Warnings,
    append_date,
)
from . import chart
from .sheet import SheetWriter, compute_column_widths
from .values import convert_entry, convert_table

# A table of more rows than a screen shows needs a frozen header, and a sheet has only one.
_MAX_SHORT_ROWS = 35
_MAX_BLOCKS_ABOVE_FROZEN = 3
# Excel holds about 200 number formats. The rest are reserved for standard and user formats.
_MAX_NUMBER_FORMATS = 140


@dataclasses.dataclass(frozen=True)
class _Heading:
    text: str


def require_xlsx_extra() -> None:
    """Raise `InputError` if the package that writes workbooks is missing."""
    try:
        import xlsxwriter  # noqa: F401
    except ImportError:
        raise InputError(
            "a workbook needs XlsxWriter, which is not installed: run `pip install XlsxWriter`, "
            "or install oprisk-fast with its `xlsx` extra"
        ) from None


def _tabulate_cards(cards: Cards) -> TableBlock:
    interval_flags = [
        isinstance(getattr(value, "value", None), tuple) for _, value, _ in cards.cards
    ]
    rows = [
        [label, *(("", value) if is_interval else (value, ""))[: 1 + any(interval_flags)], remark]
        for (label, value, remark), is_interval in zip(cards.cards, interval_flags, strict=True)
    ]
    return TableBlock("", ["Figure", "Value", *["Interval"] * any(interval_flags), "Remark"], rows)


def _flatten_blocks(blocks: Iterable[Any]) -> Iterator[Any]:
    """Expand collapsible blocks, convert cards to tables, and drop plots and empty blocks."""
    for block in blocks:
        if isinstance(block, Collapsible):
            yield from _flatten_blocks(block.blocks)
        elif isinstance(block, Cards):
            yield _tabulate_cards(block)
        elif block and not isinstance(block, Plots) and getattr(block, "rows", True):
            yield block


def _group_by_sheet(sections: Iterable[Section]) -> Iterator[tuple[str, list[Any]]]:
    """Yield (sheet name, blocks). A long table among other tables moves to a separate sheet."""
    sheets: dict[str, list[Any]] = {}
    for section in sections:
        if section.sheet is not None:
            blocks = sheets.setdefault(section.sheet, [])
            for member in (section, *section.children):
                blocks += [_Heading(member.title), *_flatten_blocks(member.blocks)]
    for name, blocks in sheets.items():
        moved: list[tuple[str, list[Any]]] = []
        tables = [block for block in blocks if isinstance(block, TableBlock)]
        if (
            len(tables) == 1
            and len(tables[0].rows) > _MAX_SHORT_ROWS
            and _find_frozen_table(blocks) is None
        ):
            blocks[1:] = [*tables, *(block for block in blocks[1:] if block is not tables[0])]
        for index, block in enumerate(blocks):
            if len(
                getattr(block, "rows", ())
            ) > _MAX_SHORT_ROWS and block is not _find_frozen_table(blocks):
                moved.append((new_name := f"{name} ({len(moved) + 2})", [blocks[0], block]))
                blocks[index] = f"{block.caption or 'The table'}: see the sheet {new_name}."
        yield from [(name, blocks), *moved]


def _find_frozen_table(blocks: Sequence[Any]) -> Any:
    """Return the sheet's only table if it is near enough to the top to freeze its header."""
    tables = [index for index, block in enumerate(blocks) if isinstance(block, TableBlock)]
    if len(tables) != 1 or tables[0] > _MAX_BLOCKS_ABOVE_FROZEN:
        return None
    above = blocks[1 : tables[0]]
    is_near = all(isinstance(block, str) for block in above) and sum(map(len, above)) < 400
    return blocks[tables[0]] if is_near else None


def _write_blocks(
    sheet: SheetWriter, blocks: Sequence[Any], tables: dict[int, Any], frozen: Any
) -> None:
    pending_chart: tuple[chart.Chart, int] | None = None
    for index, block in enumerate(blocks):
        if isinstance(block, str):
            sheet.write_paragraph(block)
        elif isinstance(block, _Heading):
            sheet.write_paragraph(block.text, "heading")
        elif isinstance(block, Warnings):
            for message in block.messages:
                sheet.write_paragraph(f"Warning: {message}", "warning")
        elif isinstance(block, Facts):
            for label, entry in block.pairs:
                sheet.write_fact(label, convert_entry(entry))
        elif isinstance(block, Code):
            sheet.write_paragraph(block.caption, "caption")
            for line in block.text.rstrip("\n").split("\n"):
                sheet.write_paragraph(line, "code")
        elif isinstance(block, chart.Chart):
            pending_chart = block, sheet.row
            sheet.row += chart.HEIGHT_IN_ROWS
        else:
            if block.caption:
                sheet.write_paragraph(block.caption, "caption")
            header, rows = tables[index]
            sheet.write_table(header, rows, frozen=block is frozen)
            if pending_chart is not None:
                chart.insert_chart(sheet, *pending_chart, header, rows)
                pending_chart = None
        sheet.write_gap()


def _convert_tables(blocks: Sequence[Any], used_formats: set[str | None]) -> dict[int, Any]:
    """Convert tables, by block index. Round to tens if the number formats fit Excel's limit."""
    for round_to_tens in (True, False):
        tables = {
            index: convert_table(block.header, block.rows, round_to_tens)
            for index, block in enumerate(blocks)
            if isinstance(block, TableBlock)
        }
        codes = {
            value.number_format for _, rows in tables.values() for row in rows for value in row
        }
        if len(used_formats | codes) <= _MAX_NUMBER_FORMATS:
            break
    used_formats |= codes
    return tables


def _add_sheet(
    book: Any,
    formats: Any,
    used_formats: set[str | None],
    name: str,
    blocks: list[Any],
    subtitle: str,
) -> None:
    title, *body = blocks
    tables = _convert_tables(body, used_formats)
    widths = compute_column_widths([*tables.values()])
    labels = [label for block in body if isinstance(block, Facts) for label, _ in block.pairs]
    widths[0] = max([widths[0], *(min(len(label) + 2, 48) for label in labels)])
    sheet = SheetWriter(book, formats, name, widths)
    sheet.write_paragraph(title.text, "title")
    sheet.write_paragraph(subtitle, "faint")
    sheet.worksheet.freeze_panes(1, 0)
    sheet.write_gap()
    _write_blocks(sheet, body, tables, _find_frozen_table(blocks))


def write_book(
    path: str | os.PathLike[str], title: str, subtitle: str, sections: Sequence[Section]
) -> None:
    """Write atomically a workbook with the `sections` whose `sheet` is set."""
    require_xlsx_extra()
    import xlsxwriter

    content, formats, used_formats = io.BytesIO(), dict[Any, Any](), set[str | None]()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"title": title, "comments": f"oprisk-fast {__version__}"})
        for index, (name, blocks) in enumerate(_group_by_sheet(sections)):
            sheet_blocks = blocks if index else [_Heading(title), *blocks[1:]]
            _add_sheet(book, formats, used_formats, name, sheet_blocks, append_date(subtitle))
    with write_atomically(path) as file:
        file.write(content.getbuffer())
