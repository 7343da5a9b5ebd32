"""The grid of a delimited file, compared with the rows of the csv module."""

import csv
import io
import random

from oprisk_fast import InputError
from oprisk_fast.lossfile.formats.delimited import read_delimited


def split_with_csv(text, *, strict):
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True, strict=strict)
    rows, line = [], 1
    for row in reader:
        cells = {column: cell.strip() for column, cell in enumerate(row) if cell.strip()}
        rows += [(line + 1, len(row), cells)] * bool(cells)
        is_multiline, line = reader.line_num > line, reader.line_num + 1
        if is_multiline and not strict:
            return None
    return rows


def split_with_reader(text):
    try:
        grid = read_delimited(f"sep=,\n{text}", None, 99)[0]
    except InputError:
        return None
    cells = [{} for _ in grid.row_numbers]
    for column in range(max(grid.field_counts, default=0)):
        for row, cell in zip(cells, grid.get_column(column).to_list(), strict=True):
            row.update({column: cell} if cell else {})
    return list(zip(grid.row_numbers, grid.field_counts, cells, strict=True))


def test_grid_matches_csv_module_cells_and_line_numbers():
    rng, tokens = random.Random(1), [*'a1é,,,"" \xa0\n\n\r', "\r\n", '","']
    for _ in range(2000):
        text = "".join(rng.choices(tokens, k=rng.randint(0, 14)))
        try:
            expected = split_with_csv(text, strict=True)
        except csv.Error:
            expected = split_with_csv(text, strict=False)
        assert split_with_reader(text) == expected, repr(text)


def test_reader_stops_shortly_after_row_limit():
    assert 10 < len(read_delimited("1\n" * 100_000, None, 10)[0].row_numbers) < 10_000
