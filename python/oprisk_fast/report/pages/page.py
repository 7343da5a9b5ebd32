"""The blocks of a report, and the writer of a self-contained HTML page."""

import datetime
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ... import _html
from ..._errors import capture_warnings
from ..._version import __version__
from ..._writing import write_atomically
from ..plots.axes import Axes
from ..plots.canvas import Canvas
from ..plots.style import use_report_style

# Width and height in inches, for one, two and three plots in a row.
_SIZES = {1: (8.2, 3.6), 2: (4.1, 2.6), 3: (2.75, 2.2)}
_MAX_ROWS, _PREVIEW_ROWS = 16, 10


@dataclass(frozen=True)
class Link:
    text: str
    anchor: str


@dataclass(frozen=True)
class Plot:
    caption: str
    draw: Callable[[Axes], Any]
    height: float | None = None
    left: float = 0.68  # margin; like the height, in inches


@dataclass(frozen=True)
class Cards:
    cards: Sequence[tuple[str, Any, str]]  # a label, a value and a remark


@dataclass(frozen=True)
class Code:
    caption: str
    text: str


@dataclass(frozen=True)
class Warnings:
    messages: Sequence[str]


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, Any]]


@dataclass(frozen=True)
class TableBlock:
    """Entries are text, numbers, estimates or links. The first column, and text, is flush left."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @property
    def visible_rows(self) -> int:
        """The number of rows that a page shows before the table is expanded."""
        return len(self.rows) if len(self.rows) <= _MAX_ROWS else _PREVIEW_ROWS

    def is_text(self, column: int) -> bool:
        entries = (row[column] for row in self.rows)
        is_textual = (isinstance(entry, str | Link) and not _is_numeric(entry) for entry in entries)
        return column == 0 or all(is_textual)


def _is_numeric(entry: str | Link) -> bool:
    return isinstance(entry, str) and entry.lstrip("+-−<")[:1].isdigit()


@dataclass(frozen=True)
class Plots:
    plots: Sequence[Plot]
    columns: int = 2

    def render_image(self, plot: Plot, canvas: Canvas) -> tuple[str, int, int]:
        """Return a data URL, and the width and height in pixels for layout before loading."""
        width, height = _SIZES[self.columns]
        height = plot.height or height
        url = canvas.draw(plot.draw, width, height, plot.left)
        return url, round(width * 96), round(height * 96)


@dataclass(frozen=True)
class Collapsible:
    """Collapsed blocks under a title. With an `anchor`, the title is a heading."""

    title: str
    blocks: Sequence[Block]
    remark: str = ""
    anchor: str | None = None


type Block = str | Cards | Code | Warnings | Facts | TableBlock | Plots | Collapsible


@dataclass(frozen=True)
class Section:
    """If `sheet` is set, its blocks, except plots, also go on that sheet of the workbook."""

    title: str
    anchor: str
    blocks: Sequence[Block]
    children: Sequence[Section] = ()
    sheet: str | None = None


def _escape_controls(value: Any) -> Any:
    is_plain = isinstance(value, str) and not hasattr(value, "__html__")
    return _html.escape_controls(value, keep="\t\n") if is_plain else value


def append_date(subtitle: str) -> str:
    return f"{subtitle}. Written on {datetime.date.today().isoformat()}."


def write_page(
    path: str | os.PathLike[str], title: str, subtitle: str, sections: Sequence[Section]
) -> None:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_escape_controls,
    )
    templates.filters.update(text=_html.format_entry, kind=lambda block: type(block).__name__)
    # The plots recompute figures whose warnings were already emitted.
    with use_report_style(), capture_warnings():
        page = templates.get_template("page.html").render(
            title=title,
            subtitle=subtitle,
            dated=append_date(subtitle),
            sections=sections,
            version=__version__,
            canvas=Canvas(),
        )
    with write_atomically(path) as file:
        file.write(page.encode(errors="replace"))
