"""Lay out paragraphs and tables on one worksheet, for the screen and for print."""

import datetime
import itertools
import math
import unicodedata
from collections.abc import Sequence
from typing import Any

from ..._errors import InputError
from ..._html import escape_controls
from ..plots.style import BLUE
from .values import MISSING, NO_ERROR, Value, make_text

# Widths are in characters, and heights in points.
_MIN_WIDTH, _MAX_WIDTH, _PAGE_WIDTH, _LINE_HEIGHT, _MAX_HEIGHT = 10, 48, 96, 15, 409
# A wider sheet prints in landscape, and a much wider one on several pages.
_MAX_PORTRAIT_WIDTH, _MAX_PRINT_WIDTH = 150, 280
# A spreadsheet cell holds 32,767 UTF-16 units, and a character takes up to two.
_MAX_CELL_LENGTH, _MAX_PARAGRAPH_LENGTH = 16_000, 1_000
_BORDER = {"bottom": 1, "bottom_color": "#dde1e7"}
_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 15, "font_color": BLUE},
    "heading": {"bold": True, "font_size": 13, "font_color": BLUE},
    "faint": {"font_color": "#5b6472"},
    "plain": {},
    "caption": {"bold": True},
    "warning": {"bg_color": "#fff7e8"},
    "code": {"font_name": "Courier New", "font_size": 9},
    "header": {"bold": True, "font_color": "#ffffff", "bg_color": BLUE, "valign": "bottom"}
    | {"left": 1, "left_color": "#ffffff"},
    "entry": _BORDER,
    "missing": _BORDER | {"font_color": "#6b7280", "italic": True},
}


def _measure_width(line: str) -> int:
    if line.isascii():
        return len(line)
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in line)


def _count_lines(content: str, width: float) -> int:
    """Count the wrapped lines. A spreadsheet does not fit the height of merged cells itself."""
    count, width = 0, int(1.06 * width)  # letters are narrower than digits
    for line in content.split("\n"):
        used = 0.0
        for size in map(_measure_width, line.split(" ")):
            if used and used + size > width:
                count, used = count + 1, 0
            count += int(size // (width + 1))
            used += size % (width + 1) + 1
        count += 1
    return count


def _split_text(content: str, max_length: int) -> list[str]:
    """Escape control characters, and split into chunks of at most `max_length` characters."""
    remainder, chunks = escape_controls(content, keep="\t\n"), []
    while len(remainder) > max_length:
        end = remainder.rfind(" ", max_length // 2, max_length) + 1 or max_length
        chunks.append(remainder[:end])
        remainder = remainder[end:]
    return [*chunks, remainder]


def _is_text_column(rows: Sequence[Sequence[Value]], column: int) -> bool:
    return not any(row[column].is_numeric for row in rows)


def compute_column_widths(
    tables: Sequence[tuple[Sequence[str], Sequence[Sequence[Value]]]],
) -> list[float]:
    """Fit every number and a two-line header; the widths sum to at least the page width."""
    widths: dict[int, float] = {0: 20, 1: _MIN_WIDTH}
    for header, rows in tables:
        for index, title in enumerate(header):
            longest = max((_measure_width(row[index].display) for row in rows), default=0)
            heading = max(_measure_width(title) / 2 + 2, *map(_measure_width, title.split(" ")))
            max_width = _PAGE_WIDTH if longest > 2 * _MAX_WIDTH else _MAX_WIDTH
            width = min(max(longest, heading) + 2.5, max_width)
            widths[index] = max(widths.get(index, _MIN_WIDTH), width)
    columns = [*widths.values()]
    shortfall = _PAGE_WIDTH - sum(columns)
    return columns + [shortfall] * (shortfall > 0)


class SheetWriter:
    """Appends rows to a worksheet. Text is always written as a string, never as a formula."""

    def __init__(self, book: Any, formats: dict[Any, Any], name: str, widths: list[float]) -> None:
        self.book, self.worksheet, self.row = book, book.add_worksheet(name), 0
        self._formats, self._widths = formats, widths
        for index, width in enumerate(widths):
            self.worksheet.set_column(index, index, width)
        # Sentences are as wide as a page, however many columns a table has.
        offsets = itertools.accumulate(widths)
        edge = next(index for index, total in enumerate(offsets) if total > _PAGE_WIDTH - 1e-6)
        self._last_column = max(edge, 1)
        self.worksheet.hide_gridlines(2)
        self.worksheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        self.worksheet.set_paper(9)  # A4
        self.worksheet.set_margins(0.5, 0.5, 0.6, 0.7)
        self.worksheet.set_footer("&L&A&RPage &P of &N")
        self.worksheet.fit_to_pages(math.ceil(sum(widths) / _MAX_PRINT_WIDTH), 0)
        if sum(widths) > _MAX_PORTRAIT_WIDTH:
            self.worksheet.set_landscape()

    def _get_format(self, style: str, **properties: Any) -> Any:
        if (key := (style, *properties.items())) not in self._formats:
            options = {"valign": "top"} | _STYLES[style] | properties
            self._formats[key] = self.book.add_format(options)
        return self._formats[key]

    def _write(self, column: int, value: Value, style: str, align: str = "left") -> None:
        content, position = value.content, (self.row, column)
        if isinstance(content, str):
            # Without the prefix, "=A1" or "007" would stop being text once someone edited it.
            prefix = bool(content) and not content[0].isalpha()
            indent = int(align == "left" and column > 0 and style in ("header", "entry", "missing"))
            cell_format = self._get_format(
                style, align=align, indent=indent, text_wrap=True, quote_prefix=prefix
            )
            write = self.worksheet.write_string if content else self.worksheet.write_blank
        else:
            cell_format = self._get_format(style, align=align, num_format=value.number_format)
            is_date = isinstance(content, datetime.date)
            write = self.worksheet.write_datetime if is_date else self.worksheet.write_number
        if write(*position, content, cell_format):
            raise InputError(f"the sheet {self.worksheet.name!r} has more than Excel can hold")

    def _finish_row(self, lines: int, scale: float = 1) -> None:
        self.worksheet.set_row(self.row, min(_LINE_HEIGHT * scale * lines + 1, _MAX_HEIGHT))
        self.row += 1

    def write_gap(self) -> None:
        self.worksheet.set_row(self.row, 9)
        self.row += 1

    def write_paragraph(self, content: str, style: str = "plain", first_column: int = 0) -> None:
        """Write text from `first_column` to the edge of the page."""
        scale = _STYLES[style].get("font_size", 11) / 11
        width = sum(self._widths[first_column : self._last_column + 1])
        width *= 0.95 if style == "code" else 1 / scale
        for chunk in _split_text(content, _MAX_PARAGRAPH_LENGTH):
            if first_column < self._last_column:
                self.worksheet.merge_range(
                    self.row, first_column, self.row, self._last_column, "", self._get_format(style)
                )
            self._write(first_column, make_text(chunk), style)
            self._finish_row(_count_lines(chunk, width), scale)

    def write_fact(self, label: str, values: Sequence[Value]) -> None:
        """Write a label, followed by text or numbers."""
        *above, label = _split_text(label, _MAX_PARAGRAPH_LENGTH)
        for chunk in above:
            self.write_paragraph(chunk, "faint")
        self._write(0, make_text(label), "faint")
        if isinstance(content := values[0].content, str):
            self.write_paragraph(content, first_column=1)
            return
        for index, value in enumerate(values, 1):
            self._write(index, value, "plain")
        self._finish_row(_count_lines(label, self._widths[0]))

    def _write_row(self, values: Sequence[Value], style: str, aligns: Sequence[str]) -> None:
        columns = [
            [*map(make_text, _split_text(entry.content, _MAX_CELL_LENGTH))]
            if isinstance(entry.content, str)
            else [entry]
            for entry in values
        ]
        for line in itertools.zip_longest(*columns, fillvalue=make_text("")):
            heights = [1]
            for index, value in enumerate(line):
                absent = style == "entry" and value.content in (MISSING, NO_ERROR)
                self._write(index, value, "missing" if absent else style, aligns[index])
                if value.number_format is None:
                    heights.append(_count_lines(value.display, self._widths[index] - 2))
            self._finish_row(max(heights))

    def write_table(
        self, header: Sequence[str], rows: Sequence[Sequence[Value]], frozen: bool
    ) -> None:
        """A `frozen` header stays in view, and heads every printed page."""
        aligns = [
            "left" if _is_text_column(rows, index) else "right" for index in range(len(header))
        ]
        aligns[0], top = "left", self.row
        self._write_row([*map(make_text, header)], "header", aligns)
        if frozen:
            is_wide = sum(self._widths) > _MAX_PORTRAIT_WIDTH
            self.worksheet.freeze_panes(self.row, int(is_wide))
            self.worksheet.repeat_rows(top, self.row - 1)
            if is_wide:
                self.worksheet.repeat_columns(0)
        for row in rows:
            self._write_row(row, "entry", aligns)
        if frozen and len(rows) > 12:
            self.worksheet.autofilter(top, 0, self.row - 1, len(header) - 1)
