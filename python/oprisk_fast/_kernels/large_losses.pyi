import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray

class LargeLosses:
    def __init__(self, threshold: float) -> None: ...
    def to_arrays(self) -> tuple[NDArray[np.int64], FloatArray]: ...
