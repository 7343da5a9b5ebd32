"""A count distribution defined by a table, and the base class of those that reduce to one."""

from __future__ import annotations  # help() shows NumPy's aliases without their private modules

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from ..._checks import FloatArray, validate_vector
from ..._errors import InputError, Unsupported
from ..._kernels.count_table import compute_power_sums
from ..family import as_float_array, to_scalar
from ..frequency import Frequency
from ..numerics import clipped_log1p
from ..sampler_spec import SamplerSpec

MAX_COUNT = 100_000
# A derived table omits each count k with P(N = k | N > 0) below this.
MIN_PROBABILITY = 1e-22


class CountTable(Frequency):
    """A yearly count with a stated probability for each value.

    Parameters
    ----------
    probabilities : sequence of float
        Each 0 or more, adding up to 1.
    counts : sequence of int, optional
        The count that each probability is for, up to 100,000. By default 0, 1, 2 and so on.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> op.CountTable([0.5, 0.25, 0.25], counts=[0, 1, 4]).mean()
    1.25
    """

    family = "table"
    _supports: ClassVar = {"probabilities": None, "counts": None}
    _estimable = False
    _shape = ()
    probabilities: tuple[float, ...]
    counts: tuple[int, ...]
    # Whether the underlying distribution has mass above the last count.
    _is_cut = False
    # The a and b of P(k) = (a + b/k) · P(k − 1) from k = 2 up, where that is known to hold.
    _ratios: tuple[float, float] | None = None

    def __init__(self, probabilities: ArrayLike, counts: ArrayLike | None = None) -> None:
        masses = validate_vector("CountTable probabilities", probabilities, at_least=0)
        raw_counts = np.arange(masses.size) if counts is None else counts
        values = validate_vector("CountTable counts", raw_counts, at_least=0)
        if values.size != masses.size:
            raise InputError(f"CountTable has {masses.size} probabilities but {values.size} counts")
        # Probabilities copied from a printout add up only to its six digits.
        if abs((total := math.fsum(masses)) - 1) > 1e-5:
            raise InputError(f"CountTable probabilities must add up to 1, not {total:.8g}")
        order = np.argsort(values)
        values, masses = values[order], masses[order] / (total if abs(total - 1) > 1e-15 else 1)
        for invalid in values[(values % 1 != 0) | (values > MAX_COUNT)]:
            raise InputError(
                f"CountTable counts must be whole numbers up to {MAX_COUNT:,}, not {invalid:,.12g}"
            )
        for duplicate in values[1:][np.diff(values) == 0]:
            raise InputError(f"CountTable counts has {duplicate:g} more than once")
        super().__init__(tuple(masses.tolist()), tuple(values.astype(int).tolist()))

    @cached_property
    def _entries(self) -> FloatArray:
        """Shape (n, 3): each count k with positive mass, P(N = k) and P(N > k)."""
        counts, masses = np.array(self.counts), np.array(self.probabilities)
        counts, masses = counts[masses > 0], masses[masses > 0]
        return np.column_stack([counts, masses, np.append(np.cumsum(masses[:0:-1])[::-1], 0)])

    def _build_spec(self) -> SamplerSpec:
        return SamplerSpec(self.family, (self.mean(),), data=self._entries)

    def _evaluate(self, function: str, x: ArrayLike) -> Any:
        x, (counts, masses, above) = as_float_array(x), self._entries.T
        below = np.where(above < 0.5, 1 - above, np.cumsum(masses))
        if function == "ppf":
            # A level such as 0.1 + 0.7 means a step exactly, although the sum rounds to less.
            result = counts.take(np.searchsorted(below, x * (1 - 4e-16)), mode="clip")
            result = np.where(x == 1, np.inf if self._is_cut else counts[-1], result)
            return to_scalar(np.where((x >= 0) & (x <= 1), result, np.nan))
        rank = np.searchsorted(counts, x, side="right")
        if function in ("cdf", "sf"):
            result = (np.append(0, below) if function == "cdf" else np.append(1, above))[rank]
        else:
            result = np.where(counts[rank - 1] == x, masses[rank - 1], 0.0)
        with np.errstate(divide="ignore"):
            result = np.log(result) if function == "logpmf" else result
        return to_scalar(np.where(np.isnan(x), np.nan, result))

    def _compute_central_moment(self, order: int) -> float:
        return float((self._entries[:, 0] - self.mean()) ** order @ self._entries[:, 1])

    def mean(self) -> Any:
        return float(self._entries[:, 0] @ self._entries[:, 1])

    def var(self) -> Any:
        return self._compute_central_moment(2)

    def _get_contagion(self) -> Any:
        return (self.var() / mean - 1) / mean if (mean := self.mean()) else 0.0

    def _compute_log_pgf(self, w: Any) -> Any:
        """ln E[(1 + w)^N], accurate both near 0 and far below it."""
        logs = clipped_log1p(np.ravel(w).astype(complex))
        total, excess = compute_power_sums(self._entries, logs)
        with np.errstate(all="ignore"):
            result = np.where(abs(excess) < 0.5, clipped_log1p(excess), np.log(total + 1e-300))
        result = (result + self._entries[0, 0] * logs).reshape(np.shape(w))
        return (result if np.iscomplexobj(w) else result.real)[()]

    def _bound_log_pgf(self, radius: Any) -> Any:
        """ln E[radius^N] for radius > 0; NaN where the truncated counts would matter."""
        terms = np.log(self._entries[:, 1]) + np.log(radius)[..., None] * self._entries[:, 0]
        total = special.logsumexp(terms, axis=-1)
        return np.where(self._is_cut & (terms[..., -1] > total - 30) & (radius > 1), np.nan, total)

    def pgf(self, z: ArrayLike) -> Any:
        z = np.asarray(z)
        with np.errstate(all="ignore"):
            result = np.array(np.exp(self._compute_log_pgf(z - (1 + 0j))))
            outside = np.abs(z) > 1 + 1e-12
            result[outside] += 0 * self._bound_log_pgf(np.abs(z[outside]))
        return (result if np.iscomplexobj(z) else result.real)[()]

    def _thin(self, share: float) -> CountTable:
        if share > 1:
            raise Unsupported(
                f"a tabulated count can be thinned, but not multiplied by {share:g}",
                "specify the scaled count directly",
            )
        if share == 1:
            return self
        trials, masses, _ = self._entries.T
        log_factorials = special.gammaln(np.arange(trials[-1] + 1) + 1)

        def compute_pmf(rows: NDArray[np.intp], k: NDArray[np.intp]) -> FloatArray:
            n = trials[rows].astype(np.intp)
            log_binomial = log_factorials[n] - log_factorials[k] - log_factorials[n - k]
            return np.exp(log_binomial + special.xlogy(k, share) + (n - k) * math.log1p(-share))

        return build_table(
            *mix_pmfs(masses, trials * share, trials, compute_pmf), truncated=self._is_cut
        )

    def _condition_on(self, share: float, selected: int) -> CountTable:
        """The remaining count, given `selected` losses, each chosen with probability `share`."""
        trials, masses, _ = self._entries[self._entries[:, 0] >= selected].T
        remaining = trials - selected
        logs = np.log(masses) + special.gammaln(trials + 1) - special.gammaln(remaining + 1)
        logs += special.xlog1py(remaining, -share)
        return build_table(remaining, np.exp(logs - logs.max()), truncated=False)


def build_table(
    counts: Any, masses: FloatArray, *, truncated: bool, ratios: tuple[float, float] | None = None
) -> CountTable:
    """The table with probabilities proportional to `masses`, without the negligible counts."""
    mask = (masses > MIN_PROBABILITY * masses[counts > 0].sum()) | ((counts == 0) & (masses > 0))
    pmf, values = masses[mask] / masses[mask].sum(), counts[mask].astype(int)
    table = CountTable._make_batch(probabilities=tuple(pmf.tolist()), counts=tuple(values.tolist()))
    vars(table).update(_is_cut=truncated or bool(masses[counts > values[-1]].any()), _ratios=ratios)
    return table


def mix_pmfs(
    weights: FloatArray, means: FloatArray, max_counts: Any, pmf: Callable[[Any, Any], FloatArray]
) -> tuple[NDArray[np.intp], FloatArray]:
    """The counts from 0 up, and their pmf in a mixture of components with variance ≤ mean.

    `pmf` takes component indices and counts. `max_counts` bounds each component's support.
    """
    half_width = 10 * np.sqrt(means) + 24
    low = np.maximum(means - half_width, 0).astype(np.intp)
    sizes = np.minimum(means + half_width, max_counts).astype(np.intp) + 1 - low
    masses = np.zeros((low + sizes).max())
    for components in np.array_split(np.arange(len(weights)), 1 + sizes.sum() // 2**18):
        rows = np.repeat(components, sizes[components])
        counts = np.arange(rows.size) + np.repeat(
            (low + sizes)[components] - sizes[components].cumsum(), sizes[components]
        )
        masses += np.bincount(counts, weights[rows] * pmf(rows, counts), masses.size)
    return np.arange(masses.size), masses


def make_size_error(distribution: Any) -> InputError:
    return InputError(
        f"{distribution!r:.200} exceeds {MAX_COUNT:,} losses a year, the limit of a count table: "
        "use a negative binomial, or a count with a shorter tail",
        kind="too-large",
    )


def tabulate_pmf(source: Any, label: Any, low: float, high: float) -> tuple[Any, Any]:
    """The non-negligible counts in the support [low, high], and their `source.pmf`."""
    size = 64
    while True:
        counts = np.arange(low, min(low + size, high, MAX_COUNT) + 1)
        masses = np.nan_to_num(source.pmf(counts))
        if counts.size and abs(masses.sum() - 1) < 1e-8:
            nonzero_mass = masses[counts > 0].sum()
            if counts[-1] == high or masses[-16:].max() <= MIN_PROBABILITY * nonzero_mass:
                return counts, masses
        if high <= min(low + size, MAX_COUNT):
            raise InputError(f"the probabilities of {label!r} add up to {masses.sum():.8g}, not 1")
        if low + size >= MAX_COUNT:
            raise make_size_error(label)
        size *= 4


class DerivedCount(Frequency):
    """A count with its own parametrisation, which delegates to an equivalent `_canonical`."""

    _estimable = False
    _shape = ()

    def __init__(self, *values: Any) -> None:
        super().__init__(*values)
        vars(self).update(_derived=self._derive())

    @abstractmethod
    def _derive(self) -> Frequency: ...

    @property
    def _canonical(self) -> Frequency:
        return vars(self)["_derived"]

    def _build_spec(self) -> SamplerSpec:
        return self._canonical._build_spec()

    def _evaluate(self, function: str, x: ArrayLike) -> Any:
        return self._canonical._evaluate(function, x)

    def _thin(self, share: float) -> Frequency:
        return self._canonical._thin(share)

    def _get_contagion(self) -> Any:
        return self._canonical._get_contagion()

    def mean(self) -> Any:
        return self._canonical.mean()

    def var(self) -> Any:
        return self._canonical.var()

    def pgf(self, z: ArrayLike) -> Any:
        return self._canonical.pgf(z)
