from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray

class StoredLosses:
    def __init__(
        self,
        years: NDArray[np.int32],
        amounts: FloatArray,
        gross: FloatArray,
        weights: FloatArray,
        batches: int,
    ) -> None: ...
    def compute_claims(
        self, claim: Sequence[float], max_claims: float
    ) -> tuple[FloatArray, FloatArray]: ...

def group_by_stratum(
    strata: NDArray[np.uint16], n_strata: int
) -> tuple[NDArray[np.int32], NDArray[np.int32]]: ...
def add_indexed(
    values: FloatArray,
    pointers: NDArray[np.int32],
    max_losses: FloatArray,
    threshold: float,
    strata: NDArray[np.uint16],
    order: NDArray[np.int32],
    starts: NDArray[np.int32],
    sums: FloatArray,
) -> None: ...
def price_policy(
    terms: Sequence[float],
    claims: FloatArray,
    pays: NDArray[np.uint8] | None,
    weights: FloatArray,
    net: FloatArray,
) -> FloatArray: ...
