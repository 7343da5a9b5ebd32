"""Losses as the estimators see them: checked, sorted, and with their recording range."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._checks import FloatArray, is_array, validate_float, validate_vector
from .._errors import Diagnostic, InputError

MIN_LOSS_COUNT = 3
# Samples with more distinct amounts than this are condensed to quadrature nodes.
MAX_UNCONDENSED = 200


@dataclass(frozen=True, eq=False)
class Sample:
    """Losses in ascending order, which could be recorded only from `low` to `high`.

    Each may have a higher threshold of its own, and a limit. One at its limit is censored: it
    means "at least this", and comes after the exact losses of that amount.
    """

    losses: FloatArray
    low: float = 0.0
    high: float = np.inf
    thresholds: FloatArray | None = None
    limits: FloatArray | None = None

    @cached_property
    def censored(self) -> NDArray[np.bool_]:
        return self.losses >= (np.inf if self.limits is None else self.limits)

    @cached_property
    def entries(self) -> FloatArray:
        """The threshold of each loss."""
        thresholds = 0.0 if self.thresholds is None else self.thresholds
        return np.broadcast_to(np.maximum(thresholds, self.low), self.losses.shape)

    @cached_property
    def highest_threshold(self) -> float:
        return self.low if self.thresholds is None else float(self.entries.max(initial=self.low))

    @cached_property
    def non_iid_reason(self) -> str:
        """Why the losses are not an i.i.d. sample from one distribution; empty if they are."""
        if self.limits is not None and self.censored.any():
            return "censored losses"
        return "thresholds that differ" if self.highest_threshold > self.low else ""

    def select(self, mask: Any, **changes: Any) -> Sample:
        """The subset that a mask or an index selects, with `changes` to the other fields."""
        columns = {name: getattr(self, name) for name in ("losses", "thresholds", "limits")}
        return replace(self, **{k: v[mask] for k, v in columns.items() if v is not None} | changes)

    def above(self, amount: float) -> Sample:
        """The sample as if only losses over `amount` had been recorded."""
        return self.select(slice(np.searchsorted(self.losses, amount, "right"), None), low=amount)

    def record(self, amounts: FloatArray, limits: FloatArray | None) -> Sample:
        """The sample of true `amounts`, one per loss, censored at `limits` and sorted."""
        if limits is None and self.thresholds is None:
            return Sample(np.sort(amounts), self.low, self.high)
        observed = amounts if limits is None else np.minimum(amounts, limits)
        sample = replace(self, losses=observed, limits=limits)
        return sample.select(np.lexsort((sample.censored, observed)))

    @property
    def exact(self) -> Sample:
        """The uncensored losses, without per-loss thresholds or limits."""
        return self if self.limits is None and self.thresholds is None else self._exact

    @cached_property
    def _exact(self) -> Sample:
        return Sample(self.losses[~self.censored], self.low, self.high)

    def get_survival_terms(self, *, condensed: bool = False) -> tuple[FloatArray, FloatArray]:
        """Amounts x and powers w, such that the likelihood is that of the exact losses times
        Π P(X ≥ x)^w. X is a loss from `low` up."""
        amounts, powers = [], []
        for sign, points in (1, self.losses[self.censored]), (-1, self.entries):
            values, repeats = count_amounts(points[points > self.low], condensed=condensed)
            amounts.append(values)
            powers.append(sign * repeats)
        return np.concatenate(amounts), np.concatenate(powers)

    def count_at_risk(self) -> NDArray[np.intp]:
        """For each loss, the size of the risk set: losses ≥ it whose threshold is ≤ it."""
        size = self.losses.size
        if self.thresholds is None:
            return np.arange(size, 0, -1)
        return np.searchsorted(np.sort(self.thresholds), self.losses, "right") - np.arange(size)

    def estimate_sf(self, padding: int = 0) -> FloatArray:
        """The product-limit estimate of the probability of a larger loss, after each loss.

        With `padding` = 1 it gives plotting positions, as rank/(n + 1) does.
        """
        return np.cumprod(1 - ~self.censored / (self.count_at_risk() + padding), dtype=np.float64)

    @property
    def range_text(self) -> str:
        above = f" from {self.low:g} up" if self.low else ""
        return above + (f" to {self.high:g}" if self.high < np.inf else "")

    def check_size(self, subject: str, min_count: int = MIN_LOSS_COUNT) -> None:
        """Raise unless there are `min_count` exact losses, not all equal, to estimate `subject`."""
        exact, min_count = self.exact.losses, max(min_count, MIN_LOSS_COUNT)
        where = self.range_text + " that are not censored" * (exact.size < self.losses.size)
        if exact.size < min_count:
            raise InputError(
                f"too few losses for {subject}: {exact.size}{where}, and it needs at least "
                f"{min_count}",
                kind="too-few-data",
            )
        if exact[-1] - exact[0] <= 1e-12 * exact[-1]:
            raise InputError(
                f"all {exact.size:,} losses{where} are equal, to {exact[0]:g}: "
                f"{subject} needs losses that differ",
                kind="too-few-data",
            )

    def check_positive(self, subject: str) -> None:
        if self.losses[0] == 0:
            raise InputError(
                f"{np.count_nonzero(self.losses == 0):,} of the losses are 0, which {subject} "
                "cannot give: leave them out with a threshold above 0"
            )

    @cached_property
    def logs(self) -> FloatArray:
        return np.log(self.losses[self.losses > 0])

    @cached_property
    def log_moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of ln x."""
        return float(self.logs.mean()), max(float(self.logs.std()), 1e-12)

    @property
    def pareto_xi(self) -> float:
        """About 1/|alpha| of the power law that a deep truncation tends to."""
        mean, sd = self.log_moments
        below, above = mean - np.log(self.low) if self.low else np.inf, np.log(self.high) - mean
        if self.low and self.non_iid_reason:
            below = np.log(self.losses / self.entries).sum() / self.exact.losses.size
        if max(below, above) == np.inf:
            return float(min(below, above))
        # In a narrow range only the offset of the mean from the centre identifies the power.
        return float(max(min(below, above), 2 * sd * sd / max(abs(above - below), 1e-9 * sd)))

    def condense(self) -> tuple[FloatArray, FloatArray]:
        """A few hundred ascending nodes and their weights, which approximate a sample mean.

        The ranks are split into groups that shrink to single losses at both ends. Two nodes match
        the first three moments of ln x in each group, so a smooth mean is accurate to about 1e-6.
        """
        logs, count = self.logs, self.logs.size
        limit = np.log(2 * count)
        starts = np.unique((count * special.expit(np.arange(-limit, limit, 0.25))).astype(np.intp))
        sizes = np.diff(starts, append=count)
        means = np.add.reduceat(logs, starts) / sizes
        offsets = logs - np.repeat(means, sizes)
        second = np.add.reduceat(offsets * offsets, starts) / sizes + 1e-40
        skew_shift = np.add.reduceat(offsets * offsets * offsets, starts) / sizes / (2 * second)
        half_width = np.sqrt(second + skew_shift * skew_shift)
        sides = np.array([[-1.0], [1.0]])
        amounts = np.exp(means + skew_shift + sides * half_width).T.ravel()
        shares = (sizes * (1 - sides * skew_shift / half_width) / (2 * self.losses.size)).T.ravel()
        amounts = np.clip(amounts, self.losses[-count], self.losses[-1])
        if count == self.losses.size:
            return amounts, shares
        return np.append(0.0, amounts), np.append(1 - count / self.losses.size, shares)


def count_amounts(amounts: FloatArray, *, condensed: bool) -> tuple[FloatArray, FloatArray]:
    """The distinct amounts and their counts; if many and `condensed`, nodes and weights."""
    values, repeats = np.unique(amounts, return_counts=True)
    if not condensed or values.size <= MAX_UNCONDENSED:
        return values, repeats.astype(float)
    values, shares = Sample(np.sort(amounts)).condense()
    return values, shares * amounts.size


def is_threshold_missing(losses: FloatArray, threshold: float | None, *, min_count: int) -> bool:
    """Whether the losses seem to be recorded only from well above their threshold, if any.

    They are then about as dense at the smallest one, in ln x, as in their middle half. With under
    100 losses, that also happens by chance.
    """
    if losses.size < min_count or 1.5 * (threshold or 0) >= losses.min():
        return False
    smallest, low, lower, upper = np.log(np.quantile(losses, [0, 0.1, 0.25, 0.75]))
    return bool((low - smallest) / 0.1 < 1.2 * (upper - lower) / 0.5)


def diagnose_ties(sample: Sample, owner: str = "the") -> list[Diagnostic]:
    """A diagnostic if the largest amount repeats more often than rounding explains."""
    losses = sample.exact.losses
    if not losses.size or not losses[-1]:
        return []
    top, end = losses[-1], losses.size
    repeats: list[int] = []
    while end and len(repeats) < 6:
        start = int(np.searchsorted(losses, losses[end - 1] * (1 - 1e-9)))
        repeats.append(end - start)
        end = start
    if len(repeats) < 3 or repeats[0] <= 2 * max(repeats[1:]):
        return []
    text = (
        f"{repeats[0]:,} of {owner} {sample.losses.size:,} losses equal the largest, {top:,.12g}: "
        "if amounts were recorded only up to a limit, set censored_at, or the tail is far too light"
    )
    return [Diagnostic("censored", text)]


def validate_column(name: str, value: Any, size: int, subject: str = "losses") -> FloatArray:
    """Validate a scalar or `size` amounts, as shape (size,). Only censored_at may be infinite."""
    is_limit = name.endswith("censored_at")
    if not is_array(value):
        bound = {"above" if is_limit else "at_least": 0}
        return np.full(size, validate_float(name, value, infinite=is_limit, **bound))
    try:
        is_infinite = np.ravel(np.asarray(value) == np.inf) & is_limit
    except ValueError as error:
        raise InputError(f"{name} must hold only numbers: {error}") from None
    if is_infinite.any():
        value = np.where(is_infinite, 1.0, np.ravel(value))
    column = np.where(is_infinite, np.inf, validate_vector(name, value, at_least=0))
    if column.size != size:
        raise InputError(f"{name} has {column.size:,} amounts, for {size:,} {subject}")
    if is_limit and not column.all():
        raise InputError(f"{name}[{column.argmin()}] is 0; where there is no limit, give inf")
    return column


def validate_sample(losses: Any, threshold: Any, censored_at: Any, prefix: str = "") -> Sample:
    """The validated arguments in input order, including the losses below their thresholds."""
    amounts = validate_vector(f"{prefix}losses", losses, at_least=0)
    low, thresholds, limits = 0.0, None, None
    if is_array(threshold):
        thresholds = validate_column(f"{prefix}threshold", threshold, amounts.size)
        low = float(thresholds.min()) if amounts.size else 0.0
    elif threshold is not None:
        low = validate_float(f"{prefix}threshold", threshold, at_least=0)
    if censored_at is not None:
        limits = validate_column(f"{prefix}censored_at", censored_at, amounts.size)
    raw = Sample(amounts, low, np.inf, thresholds, limits)
    if limits is not None and (invalid := (limits < raw.entries) & (amounts >= raw.entries)).any():
        index = invalid.argmax()
        raise InputError(
            f"{prefix}losses[{index}] is censored at {limits[index]:,.12g}, "
            f"below its threshold of {raw.entries[index]:,.12g}"
        )
    return raw


def read_sample(
    losses: Any, threshold: Any = None, censored_at: Any = None
) -> tuple[Sample, FloatArray]:
    """The losses from their thresholds up, and those below.

    `losses` may be a `Sample`, which then counts from `threshold`.
    """
    if isinstance(losses, Sample):
        if censored_at is not None or is_array(threshold):
            raise InputError("give the losses beside their thresholds or censored_at")
        low = losses.low if threshold is None else threshold
        mask = losses.losses >= low
        thresholds = losses.entries if low < losses.low else losses.thresholds
        return replace(losses, thresholds=thresholds).select(mask, low=low), losses.losses[~mask]
    raw = validate_sample(losses, threshold, censored_at)
    mask = raw.losses >= raw.entries
    sample = raw if mask.all() else raw.select(mask)
    if sample.highest_threshold == sample.low:
        sample = replace(sample, thresholds=None)
    sample = sample.record(sample.losses, sample.limits)
    sample.losses.flags.writeable = False
    return sample, raw.losses[~mask]
