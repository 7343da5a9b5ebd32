"""The non-empty rows of a file, before its header is known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ..._kernels import text_cells
from ..column import Column, Rows, TextBuffer

TOP_ROW_COUNT = 100  # rows searched for the header
_CHUNK_ROWS = 2**16

type Chunk = tuple[Rows, NDArray[np.int32], Column]
"""The row, the column and the content of each of some cells."""


def make_size_error(problem: str, limit: str) -> InputError:
    return InputError(f"{problem}: the limit is {limit} in a loss file", kind="too-large")


@dataclass(frozen=True)
class SparseGrid:
    """The filled cells in compressed sparse row form: row i starts at cell `row_starts[i]`.

    `row_numbers` are those in the file, and `field_counts` include empty fields.
    """

    values: TextBuffer | NDArray[Any]
    columns: NDArray[np.int32]
    row_starts: NDArray[np.uint32]
    row_numbers: NDArray[np.int32]
    field_counts: NDArray[np.int32]

    def skip_rows(self, count: int) -> Self:
        names = "row_starts", "row_numbers", "field_counts"
        return replace(self, **{name: getattr(self, name)[count:] for name in names})

    def get_row(self, row: int) -> dict[int, Any]:
        """The filled cells of a row, by column."""
        index = np.arange(*self.row_starts[row : row + 2], dtype=np.uint32)
        cells = Column(self.values, index).to_list()
        return dict(zip(self.columns[index].tolist(), cells, strict=True))

    def get_top_rows(self, start: int = 0, count: int = TOP_ROW_COUNT) -> list[list[Any]]:
        """Rows as lists, each up to its last filled cell."""
        rows = []
        for cells in map(self.get_row, range(start, min(start + count, len(self.row_numbers)))):
            rows.append([""] * (max(cells) + 1))
            for column, cell in cells.items():
                rows[-1][column] = cell
        return rows

    def get_column(self, column: int) -> Column:
        return Column(self.values, text_cells.find_cells(self.columns, self.row_starts, column))

    def count_filled_by_row(self) -> NDArray[Any]:
        return np.diff(self.row_starts)

    def compute_widths(self) -> NDArray[Any]:
        """The number of columns up to each row's last filled cell."""
        return self.columns[self.row_starts[1:] - 1] + 1

    def iter_text_chunks(self) -> Iterator[Chunk]:
        for top in range(0, len(self.row_numbers), _CHUNK_ROWS):
            starts = self.row_starts[top : top + _CHUNK_ROWS + 1]
            rows = np.repeat(np.arange(top, top + len(starts) - 1), np.diff(starts))
            index = np.arange(starts[0], starts[-1], dtype=np.uint32)
            yield rows, self.columns[starts[0] : starts[-1]], Column(self.values, index)


@dataclass(frozen=True)
class DenseGrid:
    """The same interface for a data frame, which comes in columns."""

    columns: list[Column]
    row_numbers: NDArray[np.int32]

    def get_row(self, row: int) -> dict[int, Any]:
        return {column: cells[row] for column, cells in enumerate(self.columns) if cells.index[row]}

    def get_column(self, column: int) -> Column:
        return self.columns[column]

    def count_filled_by_row(self) -> NDArray[Any]:
        return sum((cells.filled for cells in self.columns), np.zeros(len(self.row_numbers), int))

    def iter_text_chunks(self) -> Iterator[Chunk]:
        for column, cells in enumerate(self.columns):
            if isinstance(cells.values, TextBuffer) or cells.values.dtype == object:
                yield np.arange(len(cells)), np.full(len(cells), column, np.int32), cells
