from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._checks import FloatArray

MAX_PARAMETERS: int

class Density:
    names: tuple[str, ...]
    def free_log_density(self, points: FloatArray) -> FloatArray: ...
    def to_free(self, points: ArrayLike) -> FloatArray: ...
    def from_free(self, points: ArrayLike) -> FloatArray: ...

class UserDensity(Density):
    def __init__(
        self, names: Sequence[str], low: ArrayLike, high: ArrayLike, function: Any, sign: float
    ) -> None: ...
