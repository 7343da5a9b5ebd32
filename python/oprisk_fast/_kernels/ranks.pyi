import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray

def rank_normalize(
    ascending: FloatArray, order: NDArray[np.intp], median: float
) -> tuple[FloatArray, FloatArray]: ...
