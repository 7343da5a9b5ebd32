"""Read worksheets with calamine, in a process whose memory and time are bounded.

Calamine allocates the whole rectangle around a sheet's cells, and aborts the process if it cannot.
This file runs as a script too, so it imports nothing from the package.

Calamine does not report three things, which are read from the file here: the date system, formulas
that were never calculated, and the merged cells of an .ods file.
"""

import io
import itertools
import os
import pickle
import re
import resource
import signal
import sys
import zipfile
from array import array
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import python_calamine

type _MergedCells = dict[int, list[tuple[int, int]]]
"""By first row, the column and the last row of each merged range. All count from 0."""

_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# The 1904 date system's mark in the main part of an .xlsx, .xlsb, .ods and .xls file.
_DATE_1904 = {
    "workbook.xml": rb"""date1904=["'](?:1|true)""",
    "workbook.bin": rb"(?s)\x99\x01.[\x01\x09\x21\x29\x41\x49\x61\x69]",
    "content.xml": rb"""null-date[^>]*date-value=["']1904""",
    "": rb"\x22\x00\x02\x00\x01\x00",
}


class Workbook:
    """Its methods return plain values, which can be sent through a pipe."""

    def open(self, data: bytes) -> tuple[list[tuple[str, bool]], int]:
        """Each sheet's name and whether it is a visible worksheet; and the day offset."""
        self._book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        self._sheets: dict[int, Any] = {}
        self._main_name, self._main_path, self._main = "", "", data
        if data.startswith(b"PK"):
            self._zip = zipfile.ZipFile(io.BytesIO(data))
            self._paths = {path.lower().replace("\\", "/"): path for path in self._zip.namelist()}
            self._main_path, self._main_name = min(
                (
                    (path, name)
                    for path in self._paths
                    if (name := path.split("/")[-1]) in _DATE_1904 and name
                ),
                key=lambda pair: len(pair[0]),
            )
            self._main = self._read_member(self._main_path)
        is_1904 = re.search(_DATE_1904[self._main_name], self._main[: 2**20])
        shown = python_calamine.SheetTypeEnum.WorkSheet, python_calamine.SheetVisibleEnum.Visible
        sheets = [(s.name, (s.typ, s.visible) == shown) for s in self._book.sheets_metadata]
        return sheets, 1462 if is_1904 else 0

    def read_cells(
        self, index: int, max_rows: int
    ) -> tuple[int, list[Any], list[int], Any, Any, Any]:
        """A sheet's height, and its first non-empty rows as the arrays of a `SparseGrid`.

        The third item has the indices of the values that only repeat a merged cell.
        """
        if index not in self._sheets:
            self._sheets[index] = self._load_sheet(index)
        values: list[Any] = [""]
        columns, row_starts, row_numbers = array("i", [-1]), array("I", [1]), array("i")
        repeated: list[int] = []
        for number, row, merged in itertools.islice(_iter_rows(*self._sheets[index]), max_rows):
            if merged:
                repeated += (i for i, column in enumerate(row, len(values)) if column in merged)
            values += (str(cell) if isinstance(cell, bool) else cell for cell in row.values())
            columns.extend(row)
            row_starts.append(len(values))
            row_numbers.append(number)
        return self._sheets[index][0].height, values, repeated, columns, row_starts, row_numbers

    def _read_member(self, path: str) -> bytes:
        return self._zip.read(self._paths[path.lower()])

    def _load_sheet(self, index: int) -> tuple[Any, _MergedCells, dict[int, dict[int, str]]]:
        is_ods = self._main_name == "content.xml"
        sheet = self._book.get_sheet_by_index(index, load_merged_cells=not is_ods)
        merged: _MergedCells = {}
        ranges = _find_ods_merges(self._main, index) if is_ods else sheet.merged_cell_ranges
        for (first_row, column), (last_row, _) in ranges:
            merged.setdefault(first_row, []).append((column, last_row))
        is_xlsx = self._main_name == "workbook.xml"
        return sheet, merged, self._find_uncalculated(index) if is_xlsx else {}

    def _find_uncalculated(self, index: int) -> dict[int, dict[int, str]]:
        """By row and column, a text for each formula of an .xlsx sheet that has no real result."""
        directory = self._main_path.removesuffix("workbook.xml")
        entry = ElementTree.fromstring(self._main).findall("{*}sheets/{*}sheet")[index]
        link_id = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(self._read_member(f"{directory}_rels/workbook.xml.rels"))
        target = next(e.attrib["Target"] for e in links if e.get("Id") == link_id).lstrip("/")
        xml = self._read_member(target if target.lower() in self._paths else directory + target)
        # A writer that does not calculate stores 0, and asks for a calculation on loading.
        is_stale = re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", self._main)
        missing_values = {None, "", "0"} if is_stale else {None, ""}
        cells: dict[int, dict[int, str]] = {}
        number, has_formulas = 0, re.search(rb"[<:]f[ >/]", xml)
        for _, row in ElementTree.iterparse(io.BytesIO(xml)) if has_formulas else ():
            if row.tag.rpartition("}")[2] != "row":
                continue
            number, column = int(row.get("r", number + 1)), -1
            for cell in row:
                name = cell.get("r", "")
                column = parse_column_name(name) if name else column + 1
                # A formula with a text result may rightly give an empty one.
                is_formula = cell.find("{*}f") is not None and cell.get("t", "n") == "n"
                if is_formula and cell.findtext("{*}v") in missing_values:
                    text = f"a formula without a value{name and ' in '}{name}"
                    cells.setdefault(number - 1, {})[column] = text
            row.clear()
        return cells


def parse_column_name(reference: str) -> int:
    """The column, from 0, of a reference such as AB12."""
    letters = reference.upper().rstrip("0123456789")
    return sum(26**power * (ord(letter) - 64) for power, letter in enumerate(letters[::-1])) - 1


def _find_ods_merges(xml: bytes, index: int) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """The first and the last cell of each range that spans several rows."""
    if not re.search(rb"""rows-spanned=["'](?!1["'])""", xml):
        return
    table = ElementTree.fromstring(xml).findall(f".//{{*}}spreadsheet/{_ODS_TABLE}table")[index]
    row_index = 0
    for row in table.iter(f"{_ODS_TABLE}table-row"):
        column = 0
        for cell in row:
            if (height := int(cell.get(f"{_ODS_TABLE}number-rows-spanned", 1))) > 1:
                yield (row_index, column), (row_index + height - 1, column)
            column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
        row_index += int(row.get(f"{_ODS_TABLE}number-rows-repeated", 1))


def _iter_rows(
    sheet: Any, merged: _MergedCells, uncalculated: dict[int, dict[int, str]]
) -> Iterator[tuple[int, dict[int, Any], set[int]]]:
    """Each non-empty row's number, its cells, and the columns that repeat a merged cell.

    Rows of errors alone are dropped at the end of the sheet, where a formula was filled down.
    """
    if sheet.start is None:
        return
    top, left = sheet.start
    # iter_rows takes less memory, but it builds every empty row above the first cell.
    if top > 1000:
        rows = sheet.to_python(preserve_errors=True)
    else:
        rows = itertools.islice(sheet.iter_rows(preserve_errors=True), top, None)
    spanning: dict[int, tuple[Any, int]] = {}
    pending = []
    for index, row in enumerate(rows, top):
        if row.count("") == len(row) and index not in uncalculated:
            continue
        cells = {c: cell for c, cell in enumerate(row) if not isinstance(cell, str) or cell.strip()}
        errors = {c: x.value for c, x in cells.items() if type(x) is python_calamine.CellError}
        errors |= {c - left: text for c, text in uncalculated.get(index, {}).items() if c >= left}
        if not cells and not errors:
            continue
        has_values = cells.keys() - errors.keys()
        spanning = {c: (cell, last) for c, (cell, last) in spanning.items() if index <= last}
        if spanning or errors:
            cells = dict(
                sorted((cells | errors | {c: x for c, (x, _) in spanning.items()}).items())
            )
        pending.append((index + 1, cells, set(spanning)))
        if has_values:
            yield from pending
            pending.clear()
        for column, last in merged.get(index, []):
            if column - left in cells:
                spanning[column - left] = cells[column - left], last


def handle_request(workbook: Workbook, method: str, *arguments: Any) -> tuple[Any, str | None]:
    """The result of a method call, or else an error message."""
    try:
        return getattr(workbook, method)(*arguments), None
    except MemoryError, KeyboardInterrupt:
        raise
    except python_calamine.PasswordError:
        return None, "the workbook has a password: save a copy without one"
    except BaseException as error:  # a panic in calamine is no Exception
        return None, f"cannot read this as a workbook: {error}"


def _serve_requests(max_bytes: int, cpu_seconds: int) -> None:
    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: cpu_seconds}
    with suppress(OSError), open("/proc/self/statm") as usage:
        page_count = int(usage.read().split()[0])
        limits[resource.RLIMIT_AS] = page_count * os.sysconf("SC_PAGE_SIZE") + max_bytes
    for kind, limit in limits.items():
        with suppress(OSError, ValueError):  # the limit may be lower already
            resource.setrlimit(kind, (limit, limit))
    workbook = Workbook()
    while True:
        request = pickle.load(sys.stdin.buffer)
        signal.alarm(20 * cpu_seconds)  # the limit on CPU time would never end a deadlock
        pickle.dump(handle_request(workbook, *request), sys.stdout.buffer)
        sys.stdout.flush()
        signal.alarm(0)


if __name__ == "__main__":
    _serve_requests(*map(int, sys.argv[1:]))
