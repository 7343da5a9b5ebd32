"""A column of cells. Only its distinct values become Python objects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._kernels import text_cells
from .._names import normalize_whitespace

type Rows = NDArray[np.intp]
type Mask = NDArray[np.bool_]
type Codes = NDArray[np.int32]


@dataclass(frozen=True)
class TextBuffer:
    """Cell i is `text[starts[i]:starts[i + 1]]`, in UTF-8. Cell 0 is empty."""

    text: NDArray[np.uint8]
    starts: NDArray[np.uint32]

    @classmethod
    def from_chunks(cls, chunks: Sequence[tuple[bytes, NDArray[np.uint32]]]) -> Self:
        """From results of `encode_cells`. The kernels read 8 bytes at a time, hence the padding."""
        text = np.frombuffer(b"".join([*(data for data, _ in chunks), bytes(8)]), np.uint8)
        sizes = np.concatenate([np.zeros(2, np.uint32), *(sizes for _, sizes in chunks)])
        return cls(text, np.cumsum(sizes, dtype=np.uint32))

    def get_sizes(self, index: NDArray[np.uint32]) -> NDArray[np.uint32]:
        return self.starts[1:].take(index) - self.starts.take(index)


def encode_cells(cells: Sequence[str]) -> tuple[bytes, NDArray[np.uint32]]:
    """The concatenated UTF-8 of the cells, and the size of each in bytes."""
    text = "".join(cells)
    encoded = cells if text.isascii() else [cell.encode(errors="replace") for cell in cells]
    return text.encode(errors="replace"), np.fromiter(map(len, encoded), np.uint32, len(cells))


@dataclass(frozen=True)
class Column:
    """Each row's `index` into `values`, whose entry 0 is the empty cell."""

    values: TextBuffer | NDArray[Any]
    index: NDArray[np.uint32]

    @classmethod
    def from_cells(cls, cells: Sequence[Any]) -> Self:
        index = np.arange(1, len(cells) + 1, dtype=np.uint32)
        index[[i for i, cell in enumerate(cells) if isinstance(cell, str) and not cell.strip()]] = 0
        if all(isinstance(cell, str) for cell in cells):
            return cls(TextBuffer.from_chunks([encode_cells(cells)]), index)
        return cls(np.fromiter(["", *cells], object), index)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, row: Any) -> Any:
        return self.take([row]).to_list()[0]

    @property
    def filled(self) -> Mask:
        return self.index > 0

    def take(self, rows: Any) -> Column:
        return Column(self.values, np.ascontiguousarray(self.index[rows]))

    def to_list(self) -> list[Any]:
        if isinstance(self.values, TextBuffer):
            return text_cells.decode_cells(self.values.text, self.values.starts, self.index)
        return np.where(self.filled, self.values[self.index].astype(object), "").tolist()

    def factorize(self, *, by_shape: bool = False, max_bytes: Any = None) -> tuple[Codes, Column]:
        """Each row's index into the distinct cells, and those cells.

        With `by_shape`, all digits compare equal. Text is compared up to `max_bytes`.
        """
        if isinstance(buffer := self.values, TextBuffer):
            sizes = buffer.get_sizes(self.index)
            sizes = sizes if max_bytes is None else np.minimum(sizes, max_bytes).astype(np.uint32)
            codes, first_rows = text_cells.factorize(
                buffer.text, buffer.starts, self.index, sizes, by_shape
            )
            return codes, self.take(first_rows)
        used, inverse = np.unique(self.index, return_inverse=True)
        code_by_cell: dict[Any, int] = {}
        cells = Column(self.values, used).to_list()
        codes = np.array([code_by_cell.setdefault(c, len(code_by_cell)) for c in cells], np.int32)
        return codes[inverse], Column(self.values, used[np.unique(codes, return_index=True)[1]])

    def parse_digits(self) -> NDArray[np.float64]:
        """The integer that each cell's digits form, or 0 if it has none."""
        if not isinstance(self.values, TextBuffer):
            return self.to_text().parse_digits()
        return text_cells.parse_digits(self.values.text, self.values.starts, self.index)

    def to_text(self) -> Column:
        """The same cells as text, so that 7, 7.0 and "7" are equal."""
        if isinstance(self.values, TextBuffer):
            return self
        codes, distinct = self.factorize()
        return Column.from_cells(list(map(normalize_whitespace, distinct.to_list()))).take(codes)

    def test_cells(self, predicate: Callable[[Any], Any]) -> Mask:
        """The predicate for each row. It is called once for each distinct cell."""
        codes, distinct = self.factorize()
        return np.array([bool(predicate(cell)) for cell in distinct.to_list()], bool)[codes]
