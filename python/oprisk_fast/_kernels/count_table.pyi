import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray

def compute_power_sums(
    entries: FloatArray, logs: NDArray[np.complex128]
) -> NDArray[np.complex128]: ...
