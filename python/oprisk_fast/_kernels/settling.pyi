from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray

def settle(
    terms: Sequence[float],
    claims: FloatArray,
    pays: NDArray[np.uint8] | None,
    retained: FloatArray | None,
) -> tuple[FloatArray, FloatArray]: ...
def add_claims(
    tables: FloatArray, cells: NDArray[np.int64], strata: NDArray[np.uint16], claims: FloatArray
) -> None: ...
def add_claim_contributions(
    tables: FloatArray,
    k: int,
    cells: NDArray[np.int64],
    strata: NDArray[np.uint16],
    bins: NDArray[np.int32],
    rates: FloatArray,
    shares: FloatArray,
) -> None: ...
