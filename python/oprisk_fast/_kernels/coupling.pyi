import numpy as np
from numpy.typing import NDArray

from .._checks import FloatArray
from .streams import RandomStream

NORMAL: int
LOG_EXPONENTIAL: int

def fill_rank_table(
    ascending: NDArray[np.int64],
    gross: FloatArray,
    net: FloatArray,
    weights: FloatArray,
    edges: FloatArray,
    offsets: FloatArray,
    rows: FloatArray,
    weight_above: FloatArray | None = None,
) -> None: ...
def draw_conditioning_scores(
    uniforms: FloatArray, levels: FloatArray, scores: FloatArray
) -> tuple[NDArray[np.intp], FloatArray]: ...
def interpolate_quantiles(
    table: FloatArray, max_log_odds: float, phase: int, step: int, size: int
) -> FloatArray: ...
def aggregate_cells(
    stream: RandomStream,
    shocks: int | FloatArray,
    shift: FloatArray,
    scale: FloatArray,
    starts: NDArray[np.intp],
    fixed_scores: FloatArray,
    stratum_lookup: NDArray[np.uint16],
    bits: int,
    zero: int,
    rows: FloatArray,
    tilts: FloatArray,
) -> tuple[FloatArray, FloatArray, NDArray[np.uint16]]: ...
def add_contributions(
    rows: FloatArray,
    column: int,
    strata: NDArray[np.uint16],
    bins: NDArray[np.int32],
    weights: FloatArray,
    shares: FloatArray,
) -> None: ...
