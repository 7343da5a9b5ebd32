"""The count distribution, as the engines that do not simulate need it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...distributions import CountTable, Frequency
from ...distributions.numerics import clipped_log1p


class Thinning(NamedTuple):
    """With this `probability`, `selected` losses are marked, and the `remaining` count is not."""

    probability: float
    selected: int
    remaining: Count


@dataclass(frozen=True)
class Count:
    """A count of the (a, b, 0) class, with variance mean + contagion · mean².

    The contagion is 0 for the Poisson, 1/size for the negative binomial and −1/trials for the
    binomial. Any other count is a `TabledCount`.
    """

    mean: float
    contagion: float

    @staticmethod
    def from_frequency(frequency: Frequency) -> Count:
        mean, contagion = float(frequency.mean()), float(frequency._get_contagion())
        if isinstance(distribution := frequency._canonical, CountTable) and mean:
            return TabledCount(mean, contagion, distribution)
        return Count(mean, contagion)

    @staticmethod
    def from_constant(number: int) -> Count:
        return Count(number, -1 / max(number, 1))

    @property
    def max_count(self) -> float:
        return round(-1 / self.contagion) if self.contagion < 0 else math.inf

    @property
    def third_cumulant_ratio(self) -> float:
        """The third factorial cumulant, over the cube of the mean."""
        return 2 * self.contagion * self.contagion

    def log_pgf(self, w: Any) -> Any:
        """ln E[(1 + w)^N]. Passing w, not 1 + w, keeps the digits that a high rate multiplies."""
        if self.contagion == 0:
            return self.mean * w
        return clipped_log1p(-self.contagion * self.mean * w) / -self.contagion

    def log_pgf_real(self, w: Any) -> Any:
        """`log_pgf` for a real w that may be above 0; NaN where it is unknown."""
        return np.where(self.contagion * self.mean * w < 1, self.log_pgf(w), np.inf)

    def log_pgf_of_others(self, w: Any) -> Any:
        """For w in [−1, 0], a bound on `log_pgf` of the count less one given loss."""
        # A binomial then has one trial fewer.
        return (1 + min(self.contagion, 0)) * self.log_pgf(w)

    def thin_to_mean(self, mean: float) -> Count:
        return Count(mean, self.contagion)

    def list_thinnings(self, share: float, min_mass: float, half_width: int) -> list[Thinning]:
        """Mark each loss with probability `share`. Return the outcomes with a probability above
        `min_mass`, within `half_width` of the mean marked count."""
        # The marked count is of the same family, and so is the remainder conditional on it.
        mean, c = self.mean * share, self.contagion
        numbers = np.arange(-half_width, half_width) + max(int(mean), half_width)
        if c < 0:
            masses = scipy.stats.binom.pmf(numbers, round(-1 / c), min(-c * mean, 1))
        elif c * mean < 1e-8:
            masses = scipy.stats.poisson.pmf(numbers, mean)
        else:
            masses = scipy.stats.nbinom.pmf(numbers, 1 / c, 1 / (1 + c * mean))
        outcomes, likely = [], masses > min_mass
        for mass, k in zip(masses[likely], numbers[likely].tolist(), strict=True):
            scale, rest = 1 + c * k, Count(0.0, 0.0)
            if scale > 1e-12 and share < 1:
                rest = Count((self.mean - mean) * scale / (1 + c * mean), c / scale)
            outcomes.append(Thinning(mass, k, rest))
        return outcomes


@dataclass(frozen=True, eq=False)
class TabledCount(Count):
    """A count given by a table. Its `contagion` determines only its variance."""

    table: CountTable

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    @property
    def max_count(self) -> float:
        return math.inf if self.table._is_cut else float(self.table._entries[-1, 0])

    @property
    def third_cumulant_ratio(self) -> float:
        third = self.table._compute_central_moment(3) - 3 * self.table.var() + 2 * self.mean
        return third / self.mean / self.mean / self.mean

    def log_pgf(self, w: Any) -> Any:
        return self.table._compute_log_pgf(w)

    def log_pgf_real(self, w: Any) -> Any:
        above = self.table._bound_log_pgf(np.maximum(1 + w, 1e-300))
        return np.where(np.abs(above) < 1, self.log_pgf(w), above)

    def log_pgf_of_others(self, w: Any) -> Any:
        return np.minimum(self.log_pgf(w) - clipped_log1p(w), 0)

    def thin_to_mean(self, mean: float) -> Count:
        return Count.from_frequency(self.table._thin(min(mean / self.mean, 1)))

    def list_thinnings(self, share: float, min_mass: float, half_width: int) -> list[Thinning]:
        numbers, masses, _ = self.table._thin(share)._entries.T
        likely = np.flatnonzero(masses > min_mass)[: 2 * half_width]
        return [
            Thinning(mass, k, Count.from_frequency(self.table._condition_on(share, k)))
            for mass, k in zip(masses[likely], numbers[likely].astype(int).tolist(), strict=True)
        ]
