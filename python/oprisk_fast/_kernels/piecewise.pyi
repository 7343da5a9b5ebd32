import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray

PIECE_TERMS: int

def convolve_densities(
    first: tuple[FloatArray, FloatArray], second: tuple[FloatArray, FloatArray], x: FloatArray
) -> FloatArray: ...
def convolve_atoms(
    edges: FloatArray, pieces: FloatArray, locations: FloatArray, masses: FloatArray, x: FloatArray
) -> FloatArray: ...
def split_moments(
    edges: FloatArray, pieces: FloatArray, order: int, x: FloatArray
) -> tuple[NDArray[np.intp], FloatArray, FloatArray]: ...
def invert_pieces(
    edges: FloatArray,
    pieces: FloatArray,
    indices: NDArray[np.intp],
    masses: FloatArray,
    from_top: bool,
) -> FloatArray: ...
