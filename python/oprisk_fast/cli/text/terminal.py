"""Print to a terminal, with users' text shown as typed."""

import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.segment import Segments
from rich.table import Table

from ..._html import escape_controls, format_entry

_RULE_UNDER_HEADER = box.Box("    \n    \n -- \n    \n -- \n -- \n    \n    \n", ascii=True)
_MIN_LABEL_WIDTH = 22


def print_message(kind: str, message: str) -> None:
    """Write one message to standard error. Further lines are indented under it."""
    print(
        f"{escape_controls(kind)}: " + "\n  ".join(map(escape_controls, message.split("\n"))),
        file=sys.stderr,
    )


def print_error(error: Exception) -> None:
    if isinstance(error, MemoryError):
        print_message("error", "out of memory: ask for fewer years or draws, or use a smaller file")
    elif isinstance(error, OSError):
        subject = error.filename or "cannot write the output"
        print_message("error", f"{subject}: {error.strerror or error}")
    else:
        print_message("error", str(error))


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


def create_console(file: TextIO | None = None) -> Console:
    """A console on standard output that reads no markup or emoji codes in text."""
    return _Console(file=file or sys.stdout, markup=False, emoji=False, highlight=False)


def print_lines(*lines: str, style: str | None = None, indent: int = 0) -> None:
    """Print each line, with what does not fit indented on the next."""
    console = create_console()
    for line in lines:
        # A figure and its error stay on one line.
        unbreakable = escape_controls(line).replace(" ± ", "\0±\0").replace(" = ", "\0=\0")
        wrapped = textwrap.wrap(
            " " * indent + unbreakable,
            console.width,
            subsequent_indent=" " * (indent + 2),
            break_on_hyphens=False,
        )
        paragraph = _replace_unencodable(console, "\n".join(wrapped).replace("\0", " "))
        console.print(paragraph, style=style, soft_wrap=True)


def _replace_unencodable(console: Console, text: str) -> str:
    is_unicode = console.encoding.startswith("utf")
    return text if is_unicode else text.replace("±", "+/-").replace("–", "-")


def print_table(
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    *,
    optional: Iterable[Sequence[int]] = (),
    gap: bool = True,
) -> None:
    """Print text, numbers and estimates, after a blank line if `gap`. A figure is never split.

    Where the terminal is narrow, labels and headings wrap, and then the sets of columns in
    `optional` are omitted.
    """
    console = create_console()
    lines = [
        [_replace_unencodable(console, escape_controls(format_entry(entry))) for entry in row]
        for row in [header, *rows]
    ]
    columns = list(zip(*lines, strict=True))
    widths = {index: max(map(cell_len, column)) + 2 for index, column in enumerate(columns)}
    widths[0] = min(widths[0] - 2, _MIN_LABEL_WIDTH)
    if sum(widths.values()) > console.width:
        for index, title in enumerate(lines[0][1:], 1):
            words = [*title.split(), *(line[index] for line in lines[1:])]
            width = max(map(cell_len, words), default=0)
            lines[0][index], widths[index] = textwrap.fill(title, max(width, 1)), width + 2
    for dropped in optional:
        if sum(widths.values()) > console.width:
            widths = {index: width for index, width in widths.items() if index not in dropped}
    table = Table(box=_RULE_UNDER_HEADER, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for index in widths:
        justify: JustifyMethod = "right" if index else "left"
        table.add_column(lines[0][index], justify=justify, overflow="fold", no_wrap=index > 0)
    for line in lines[1:]:
        table.add_row(*(line[index] for index in widths))
    options = console.options.update(width=max(console.width, sum(widths.values())))
    if gap:
        console.print()
    console.print(Segments(console.render(table, options)), crop=False)


def print_captioned(
    caption: str, header: Sequence[str], rows: Sequence[Any], **layout: Any
) -> None:
    """Print a table under its caption, if it has any rows."""
    if rows:
        print()
        print_lines(caption)
        print_table(header, rows, gap=False, **layout)
