import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray

type _Text = NDArray[np.uint8]
type _Indices = NDArray[np.uint32]
type _Codes = NDArray[np.int32]

def find_cells(columns: _Codes, row_starts: _Indices, column: int) -> _Indices: ...
def decode_cells(text: _Text, starts: _Indices, cells: _Indices) -> list[str]: ...
def parse_digits(text: _Text, starts: _Indices, cells: _Indices) -> FloatArray: ...
def factorize(
    text: _Text, starts: _Indices, cells: _Indices, sizes: _Indices, by_shape: bool
) -> tuple[_Codes, _Codes]: ...
