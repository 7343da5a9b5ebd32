"""A file or a frame as rows under named columns, whatever the rows mean."""

import functools
import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError, add_error_context
from .._names import normalize_whitespace
from .column import Rows
from .formats import frames
from .formats.archives import ZIP_MAGIC, decompress
from .formats.delimited import read_delimited
from .formats.grid import TOP_ROW_COUNT, DenseGrid, SparseGrid, make_size_error
from .formats.workbooks import XLS_MAGIC, read_workbook
from .headers import HeaderDetector, find_header, find_named_column, match_columns, read_header
from .money_units import Unit, parse_unit
from .questions import format_key
from .text import decode_text, quote_cell, read_bytes

type Sample = dict[int, Any]
"""The filled cells of a column among the sampled rows, by row."""

MAX_ROWS = 10**7
MAX_BYTES = 2**30
MAX_COLUMNS = 2**14
FRAME_PATH = Path("<frame>")
_SAMPLE_SIZE = 200
_TITLE_SEPARATOR = re.compile(r"\bin |[(\[)\]:;]|, | - ", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"(?:^|,)\D{0,4}\d+,\d+(?:\.\d+)?,")


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """The non-empty rows under the header, indexed from 0. `path` is as the user wrote it.

    `name` is that of a worksheet, or of the member of a zip file. `full_grid` includes the header
    and the rows above it. `overfull_rows` have more fields than the header. `day_offset` is added
    to a date that is written as a serial number. `year_starts` is the first month of the fiscal
    year, where the dates state one.
    """

    path: Path
    sha256: str
    grid: SparseGrid | DenseGrid
    full_grid: SparseGrid | None = None
    name: str | None = None
    delimiter: str | None = None
    is_encoding_assumed: bool = False
    day_offset: int = 0
    year_starts: int = 1
    names: Sequence[str] = ()
    unnamed: frozenset[int] = frozenset()
    header_row: int | None = None
    overfull_rows: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def row_numbers(self) -> NDArray[np.int32]:
        """Each row's number in the file."""
        return self.grid.row_numbers

    @functools.cached_property
    def sampled_rows(self) -> Rows:
        return np.linspace(0, len(self) - 1, min(len(self), _SAMPLE_SIZE)).astype(np.intp)

    @functools.cached_property
    def samples(self) -> list[Sample]:
        """For each column, its filled cells in the `sampled_rows`."""
        samples: list[Sample] = [{} for _ in self.names]
        for row in self.sampled_rows.tolist():
            for column, cell in self.grid.get_row(row).items():
                if column < len(samples):
                    samples[column][row] = cell
        return samples

    @functools.cached_property
    def used_columns(self) -> list[int]:
        """The columns that have a name, or a sampled cell."""
        return [c for c, sample in enumerate(self.samples) if sample or c not in self.unnamed]

    def describe_input(self) -> dict[str, Any]:
        """The sheet's entry among the inputs of a result."""
        entry = {"file": str(self.path), "sha256": self.sha256, "rows": len(self)}
        return entry | ({} if self.name is None else {"sheet": self.name})

    def make_error(self, message: str, row: Any = None) -> InputError:
        return InputError(f"{self.format_location(row)}: {message}")

    def format_location(self, row: Any = None) -> str:
        location = str(self.path) + ("" if self.name is None else f", sheet {self.name!r}")
        return location + ("" if row is None else f", row {self.row_numbers[row]}")

    def format_row_preview(self, row: int) -> str:
        """A row's number, and its first cell."""
        return (
            f"{self.row_numbers[row]} ({quote_cell(next(iter(self.grid.get_row(row).values())))})"
        )

    def format_encoding_hint(self, texts: Iterable[Any]) -> str:
        """A clause for a message about `texts`, if they may have been misdecoded; else ""."""
        if not self.is_encoding_assumed or "".join(map(str, texts)).isascii():
            return ""
        return (
            "; the file is not UTF-8 and was read as Windows-1252: "
            f"if it has another code page, set {format_key('encoding')} (such as 'cp1250')"
        )

    def find_column(self, name: Any, key: str) -> int:
        """The column of that name, which the option `key` refers to."""
        try:
            return find_named_column(self.names, str(name), key)
        except InputError as error:
            raise self.make_error(f"{error}{self.format_encoding_hint(self.names)}") from None

    def find_role_columns(self, names_by_role: dict[str, str]) -> dict[str, int]:
        columns = {role: self.find_column(name, role) for role, name in names_by_role.items()}
        for role, column in columns.items():
            if (first := next(other for other in columns if columns[other] == column)) != role:
                raise self.make_error(f"{first} and {role} name the same column")
        return columns

    def find_unit(self, column: int) -> Unit:
        """The unit in a column's header, a row of units, a title or a footnote."""
        units = [parse_unit(self.names[column])]
        units.append(parse_unit(self.samples[column].get(0, ""), whole_text=True))
        if (grid := self.full_grid) is not None and self.header_row is not None:
            titles = grid.get_top_rows(
                0, int(np.sum(grid.row_numbers[:TOP_ROW_COUNT] < self.header_row))
            )
            last_rows = grid.get_top_rows(max(len(grid.row_numbers) - 5, len(titles) + 1))
            footnotes = [row for row in last_rows if len(row) == 1 < len(self.names)]
            for cell in (cell for row in titles + footnotes for cell in row):
                phrases = _TITLE_SEPARATOR.split(str(cell)[:200])
                units += (parse_unit(phrase, whole_text=True) for phrase in phrases)
        multiples, currencies = (list(filter(None, field)) for field in zip(*units, strict=True))
        return Unit(next(iter(multiples), None), next(iter(currencies), None))

    def check_field_counts(self, rows: Rows) -> None:
        if len(overfull := np.intersect1d(self.overfull_rows, rows).astype(np.intp)):
            hint = f"put quotes around any value that holds a {self.delimiter!r}"
            problem = f"there are more fields than the header's {len(self.names)}; {hint}"
            raise InputError(self.format_row_message(overfull, problem))

    def format_row_message(self, rows: Rows, message: str) -> str:
        """A message about the first of the `rows`, which lists the next five."""
        if len(rows) > 1:
            others = ", ".join(map(str, self.row_numbers[rows[1:6]]))
            others += f" and {len(rows) - 6:,} more" if len(rows) > 6 else ""
            message += f" (see also row{'s' * (len(rows) > 2)} {others})"
        return f"{self.format_location(rows[0])}: {message}"

    def with_columns(self, required: Sequence[str]) -> Sheet:
        """This sheet, or the one under another row that has more of the `required` names."""

        def count_matches(names: Sequence[str]) -> int:
            return sum(bool(match_columns(names, name)) for name in required)

        if self.full_grid is None or (count := count_matches(self.names)) == len(required):
            return self
        rows = [list(map(normalize_whitespace, row)) for row in self.full_grid.get_top_rows()]
        best = max(range(len(rows)), key=lambda index: count_matches(rows[index]))
        return (
            _apply_header(self, self.full_grid, best) if count_matches(rows[best]) > count else self
        )


def read_sheet(
    source: Any,
    path: Path,
    sheet: Any = None,
    encoding: str | None = None,
    header_row: int | None = None,
    detector: HeaderDetector | None = None,
) -> Sheet:
    """Read a frame or a file, whose format is detected by its content. Messages call it `path`.

    `header_row` counts from 1, is 0 for no header, and is detected if it is None. The worksheet and
    the header are those of a table of losses, unless a `detector` describes another table.
    """
    if not isinstance(source, Path):
        with add_error_context(str(path)):
            return _wrap_frame(path, "", frames.read_frame(source), sheet, header_row)
    data = read_bytes(source, limit=MAX_BYTES, limit_text="1 GiB in a loss file")
    sha256 = hashlib.sha256(data).hexdigest()
    with add_error_context(str(path)):
        data, name, size = decompress(data, sheet, MAX_BYTES)
        sheet = sheet if name is None else None
        if data.startswith(frames.PARQUET_MAGIC) and b"\0" in data:
            table = frames.read_parquet(data, MAX_ROWS, MAX_BYTES)
            return _wrap_frame(path, sha256, table, sheet, header_row)
        max_rows, details = MAX_ROWS + TOP_ROW_COUNT, dict[str, Any]()
        if data.startswith((ZIP_MAGIC, XLS_MAGIC)):
            name, grid, details["day_offset"] = read_workbook(data, size, sheet, max_rows, detector)
        else:
            _reject_sheet_option(sheet)
            text, details["is_encoding_assumed"] = decode_text(data, encoding)
            grid, details["delimiter"] = read_delimited(text, header_row, max_rows)
        if not len(grid.row_numbers):
            raise InputError("the file is empty")
        if grid.columns.max() >= MAX_COLUMNS:
            raise make_size_error("too many columns", f"{MAX_COLUMNS:,}")
        result = Sheet(path=path, sha256=sha256, name=name, grid=grid, **details)
        result = _apply_header(result, grid, _locate_header(grid, header_row, detector))
        if len(result) > MAX_ROWS or len(grid.row_numbers) > max_rows:
            raise make_size_error("too many rows", f"{MAX_ROWS:,}")
        return result


def _reject_sheet_option(sheet: Any) -> None:
    if sheet is not None:
        raise InputError(f"{format_key('sheet')} is {sheet!r}, but this is no workbook")


def _wrap_frame(
    path: Path, sha256: str, table: frames.FrameTable, sheet: Any, header_row: int | None
) -> Sheet:
    _reject_sheet_option(sheet)
    if header_row is not None:
        raise InputError(f"{format_key('header_row')} is set, but the columns have their names")
    names, grid, year_starts = table
    return Sheet(
        path=path, sha256=sha256, grid=grid, year_starts=year_starts, **_name_columns(names)
    )


def _name_columns(header: list[str]) -> dict[str, Any]:
    names = [name and normalize_whitespace(name) for name in header]
    return {
        "names": [name or f"column {column + 1}" for column, name in enumerate(names)],
        "unnamed": frozenset(column for column, name in enumerate(names) if not name),
    }


def _locate_header(
    grid: SparseGrid, header_row: int | None, detector: HeaderDetector | None
) -> int | None:
    if header_row is None:
        rows = grid.get_top_rows()
        if detector is None:
            return find_header(rows)
        return (find_header(rows) or 0) if (index := detector.find_header(rows)) is None else index
    if header_row and header_row not in grid.row_numbers:
        raise InputError(f"{format_key('header_row')} is {header_row}, but that row is empty")
    return int(np.searchsorted(grid.row_numbers, header_row)) if header_row else None


def _apply_header(sheet: Sheet, full_grid: SparseGrid, index: int | None) -> Sheet:
    """The rows under row `index` of the grid, and under a second row of names if there is one."""
    header: list[str] = []
    start, width = 0, int(full_grid.field_counts[:TOP_ROW_COUNT].max())
    if index is not None:
        top, width = max(index - 1, 0), int(full_grid.field_counts[index])
        header, start = read_header(full_grid.get_top_rows(top, 4), index - top, width)
        start += top
    grid = full_grid.skip_rows(start)
    widths = grid.compute_widths()
    # Trailing empty columns, of which a spreadsheet may write thousands, get no name.
    header += [""] * (min(width, widths.max(initial=0)) - len(header))
    # Trailing delimiters are harmless, unless an unquoted 1,234 caused them.
    usual = max(
        Counter(grid.field_counts[:TOP_ROW_COUNT].tolist()).most_common(1), default=(width,)
    )
    overfull_rows = [
        row
        for row in np.flatnonzero(
            (widths > width) | (grid.field_counts > max(width, usual[0]))
        ).tolist()
        if widths[row] > width
        or _SPLIT_NUMBER.search(",".join([*grid.get_top_rows(row, 1)[0], ""]))
    ]
    return replace(
        sheet,
        full_grid=full_grid,
        grid=grid,
        header_row=None if index is None else int(full_grid.row_numbers[index]),
        overfull_rows=overfull_rows,
        **_name_columns(header),
    )
