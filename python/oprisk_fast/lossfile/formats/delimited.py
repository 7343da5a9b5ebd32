"""CSV and TSV files: detect the delimiter, and split the text with `csv.reader`."""

import csv
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._errors import InputError
from ..amounts import is_number
from ..column import TextBuffer, encode_cells
from ..headers import find_header, score_header
from .grid import TOP_ROW_COUNT, SparseGrid

_OTHER_FORMAT = re.compile(r"\s*(?:<[?!a-zA-Z]|%PDF|[{\[]\s*[{\"])|.*[\x01-\x08]")
# A Markdown code fence, or the line that declares the delimiter.
_DIRECTIVE = re.compile(r'(?m)^(?:```|"?sep=)[^\r\n]*')
_CHUNK_FIELDS = 2**13


def read_delimited(
    text: str, header_row: int | None, max_rows: int
) -> tuple[SparseGrid, str | None]:
    """Just over `max_rows` rows at most, and the delimiter, which is None for a single column."""
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    if _OTHER_FORMAT.match(text[:1000]):
        raise InputError("this is no CSV file, TSV file or workbook: export it as one")
    declared = re.match(r'"?sep=([^\r\n" ])', text)
    if declared or "```" in text:
        text = _DIRECTIVE.sub("", text)
    data = text.encode(errors="replace")
    delimiter = declared[1] if declared else _detect_delimiter(data, header_row)
    return _build_grid(_iter_chunks(data, delimiter or "\0"), max_rows), delimiter


def _open_lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _iter_chunks(data: bytes, delimiter: str) -> Iterator[tuple[list[str], Any, Any]]:
    """The fields of some rows in one list, the field count of each row, and its first line."""
    reader = csv.reader(_open_lines(data), delimiter=delimiter, skipinitialspace=True)
    last_lines, multiline_row = [0], None
    try:
        while True:
            fields: list[str] = []
            ends, last_lines = [0], last_lines[-1:]
            for row in reader:
                fields += row
                last_lines.append(reader.line_num)
                ends.append(field_count := len(fields))
                if field_count > _CHUNK_FIELDS:
                    break
            if len(ends) == 1:
                break
            first_lines = np.array(last_lines[:-1], np.int32) + 1
            multiline_row = multiline_row or next(iter(first_lines[np.diff(last_lines) > 1]), None)
            yield fields, np.diff(ends).astype(np.int32), first_lines
        # A stray quote is harmless within a line, but across lines it may swallow whole rows.
        if multiline_row:
            options: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True}
            deque(csv.reader(_open_lines(data), strict=True, **options), maxlen=0)
    except csv.Error:
        row_number = multiline_row or last_lines[-1] + 1
        problem = "opens a quote that is not closed, or is far too long"
        raise InputError(f"row {row_number} {problem}") from None


def _build_grid(chunks: Iterator[tuple[list[str], Any, Any]], max_rows: int) -> SparseGrid:
    texts, row_count = [], 0
    # Cell 0 is the empty cell, so the first row starts at cell 1.
    arrays = [tuple(np.array(values, np.int32) for values in ([-1], [1], [], []))]
    for fields, field_counts, first_lines in chunks:
        text, sizes = encode_cells(list(map(str.strip, fields)))
        filled = np.flatnonzero(sizes)
        rows = np.repeat(np.arange(len(field_counts)), field_counts)[filled]
        columns = (filled - (np.cumsum(field_counts) - field_counts)[rows]).astype(np.int32)
        cell_counts = np.bincount(rows, minlength=len(field_counts)).astype(np.int32)
        used = cell_counts > 0
        texts.append((text, sizes[filled]))
        arrays.append((columns, cell_counts[used], first_lines[used], field_counts[used]))
        if (row_count := row_count + int(used.sum())) > max_rows:
            break
    columns, cell_counts, row_numbers, field_counts = map(np.concatenate, zip(*arrays, strict=True))
    row_starts = np.cumsum(cell_counts, dtype=np.uint32)
    return SparseGrid(TextBuffer.from_chunks(texts), columns, row_starts, row_numbers, field_counts)


def _detect_delimiter(data: bytes, header_row: int | None) -> str | None:
    """The delimiter that gives the best header and the most uniform field counts."""
    below = itertools.islice(_open_lines(data), max((header_row or 0) - 1, 0), None)
    top = itertools.islice(filter(str.strip, below), TOP_ROW_COUNT)
    lines = [line.rstrip("\r\n")[:50_000] for line in top]
    best, best_score = None, (False, 0, 0.0)
    for delimiter in filter("".join(lines).count, "\t;|,"):
        field_counts, rows = [], []
        for line in lines:
            stripped = line.rstrip(delimiter)
            rows.append(next(csv.reader([stripped], delimiter=delimiter, skipinitialspace=True)))
            field_counts.append(max(len(rows[-1]), 1) + len(line) - len(stripped))
        header = 0 if header_row else find_header(rows)
        field_counts = field_counts[header or 0 :]
        if field_counts[0] < 2:
            continue
        role_count, width = (0, 0) if header is None else score_header(rows[header])
        uniform_share = Counter(field_counts).most_common(1)[0][1] / len(field_counts)
        split_share = sum(count > 1 for count in field_counts) / len(field_counts)
        score = (width > 1, role_count, round(uniform_share + split_share, 1))
        if score > best_score and (split_share > 0.5 or role_count == 2):
            best, best_score = delimiter, score
    # Without a header of two names, 12,5 is one number and not two columns.
    if best == "," and not best_score[0] and sum(map(is_number, lines)) > len(lines) / 2:
        if all(re.match(r"(19|20)\d\d,", line) for line in lines):
            raise InputError("add a header row: is this a year and an amount, or one number?")
        return None
    return best
