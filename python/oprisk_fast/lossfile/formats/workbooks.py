"""Workbooks: select a worksheet, and read it through `workbook_process`."""

import io
import os
import pickle
import re
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import python_calamine

from ..._checks import suggest_match
from ..._errors import InputError
from ..._names import normalize_name
from ..amounts import is_number
from ..headers import HeaderDetector, find_header, score_header
from ..names import is_amount_name
from ..questions import make_choice_error
from . import workbook_process
from .archives import ARCHIVE_ERRORS
from .grid import TOP_ROW_COUNT, SparseGrid

XLS_MAGIC = b"\xd0\xcf\x11\xe0"
# The reading process's limits: a constant, plus an amount for each uncompressed byte.
_BASE_BYTES, _BYTES_PER_BYTE = 2**28, 50
_BASE_SECONDS, _SECONDS_PER_BYTE = 5, 5e-6
_FILLED_CELL = re.compile(rb'c r="([A-Z]{1,7})([0-9]{1,10})"[^<>/]*>')


def read_workbook(
    data: bytes, size: int, sheet: Any, max_rows: int, detector: HeaderDetector | None
) -> tuple[str, SparseGrid, int]:
    """The name and the rows of a worksheet, and the workbook's offset of day numbers.

    The worksheet is `sheet`; or else the one that the `detector` finds; or else that of losses.
    """
    with _start_reader(size) as send_request:

        def call(method: str, *arguments: Any, subject: str = "the workbook") -> Any:
            try:
                result, message = send_request(method, *arguments)
            except EOFError, OSError, pickle.UnpicklingError:
                raise _make_resource_error(data, subject) from None
            if message and "Cell limit" in message:  # calamine stops at 10⁸ cells
                raise _make_resource_error(data, subject)
            if message:
                raise InputError(message)
            return result

        sheets, day_offset = call("open", data)
        names = [name for name, _ in sheets]

        def read_rows(index: int, row_count: int) -> tuple[int, SparseGrid]:
            subject = f"sheet {names[index]!r}"
            height, values, repeated, *arrays = call(
                "read_cells", index, row_count, subject=subject
            )
            # A merged label belongs to each of its rows, but a merged loss counts once.
            for cell in () if detector else repeated:
                values[cell] = "" if is_number(values[cell]) else values[cell]
            columns, row_starts, row_numbers = map(np.array, arrays)
            field_counts = np.full(len(row_numbers), columns.max() + 1, np.int32)
            cells = np.fromiter(values, object)
            return height, SparseGrid(cells, columns, row_starts, row_numbers, field_counts)

        if sheet is None:
            tops = {i: read_rows(i, TOP_ROW_COUNT) for i, (_, shown) in enumerate(sheets) if shown}
            index = _detect_sheet(names, tops, detector)
        else:
            index = _find_named_sheet(names, sheet)
        return names[index], read_rows(index, max_rows + 1)[1], day_offset


@contextmanager
def _start_reader(size: int) -> Iterator[Callable[..., Any]]:
    """A function that calls a `Workbook`: in a subprocess, unless Python is embedded."""
    process = None
    if Path(sys.executable or "").name.lower().startswith("python"):
        limits = _BASE_BYTES + _BYTES_PER_BYTE * size, _BASE_SECONDS + int(_SECONDS_PER_BYTE * size)
        # Rust deadlocks if it prints a backtrace when memory has run out.
        library_path = str(Path(python_calamine.__file__).parents[1])
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-SP", workbook_process.__file__, *map(str, limits)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": library_path, "RUST_BACKTRACE": "0"},
                process_group=0,
            )
    if process is None:
        yield partial(workbook_process.handle_request, workbook_process.Workbook())
        return

    def send_request(*request: Any) -> Any:
        assert process.stdin and process.stdout  # noqa: PT018
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)

    with suppress(BrokenPipeError), process:
        try:
            yield send_request
        finally:
            process.kill()


def _make_resource_error(data: bytes, subject: str) -> InputError:
    cause = (
        "takes far more memory or time than its size explains: look for a stray cell far from the "
        "table, or save the table as CSV"
    )
    if cell := _find_stray_cell(data):
        cause = f"has a stray cell at {cell}, far from its table: delete that row and column"
    return InputError(f"{subject} {cause}", kind="too-large")


def _find_stray_cell(data: bytes) -> str | None:
    """In an .xlsx file, the outermost cell of a large and nearly empty rectangle."""
    with suppress(*ARCHIVE_ERRORS), zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            if "worksheets/" not in member.filename or member.compress_type > zipfile.ZIP_DEFLATED:
                continue
            with archive.open(member) as stream:
                cells = _FILLED_CELL.findall(stream.read(member.file_size))
            columns = {
                name: workbook_process.parse_column_name(name.decode()) for name in dict(cells)
            }
            points = np.array([(columns[name] + 1, int(row)) for name, row in cells], float)
            if cells and np.prod(np.ptp(points, axis=0) + 1) > 2**22 + 20 * len(cells):
                outermost = (points / (np.median(points, axis=0) + 1)).max(axis=1).argmax()
                return b"".join(cells[outermost]).decode()
    return None


def _find_named_sheet(names: list[str], sheet: Any) -> int:
    for index, name in enumerate(names):
        if normalize_name(name) == normalize_name(sheet):
            return index
    if str(sheet) in map(str, range(1, len(names) + 1)):
        return int(sheet) - 1
    raise InputError(f"there is no sheet {sheet!r}; {suggest_match(str(sheet), names)}")


def _score_loss_sheet(grid: SparseGrid) -> tuple[bool, bool]:
    """Whether a sheet holds a table, and whether its header names losses."""
    rows = grid.get_top_rows()
    has_numbers = any(is_number(cell) for row in rows for cell in filter(None, row))
    if (header := find_header(rows)) is None:
        return has_numbers, False
    # A cover sheet's title may name losses too, but it is a single cell above wider rows.
    is_single = grid.count_filled_by_row() == 1
    is_title = is_single[header] and 2 * is_single.sum() < len(rows)
    has_amount_name = any(map(is_amount_name, filter(None, rows[header])))
    return has_numbers or score_header(rows[header])[0] == 2, has_amount_name and not is_title


def _detect_sheet(
    names: list[str], tops: dict[int, tuple[int, SparseGrid]], detector: HeaderDetector | None
) -> int:
    """`tops` has the height and the first rows of each visible sheet."""
    grids = {index: grid for index, (_, grid) in tops.items() if len(grid.row_numbers)}
    if not grids:
        raise InputError("the workbook has no visible sheet with anything on it")
    if detector:
        best = [i for i, g in grids.items() if detector.find_header(g.get_top_rows()) is not None]
    else:
        scores = {index: _score_loss_sheet(grid) for index, grid in grids.items()}
        top = max(scores, key=scores.__getitem__)
        # A summary may have the better header, so a much longer table stays a candidate.
        height = max(2 * tops[top][0], 20)
        best = [i for i, s in scores.items() if s == scores[top] or (s[0] and tops[i][0] > height)]
    if len(best := best or list(grids)) > 1:
        problem = f"{detector.content if detector else 'the losses'} could be on any of the sheets"
        raise make_choice_error(problem, "sheet", [names[index] for index in best])
    return best[0]
