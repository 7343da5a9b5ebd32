"""Estimate the tail's shape xi = 1/(tail index) from the largest losses, and choose its start."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._checks import FloatArray, validate_float, validate_integer, validate_vector
from .._errors import Diagnostic, InputError, emit_warnings
from .._parallel import CancellationToken, run_tasks
from ..distributions.sample import Sample, read_sample
from .columns import Table, build_interval


def compute_log_excess_moments(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For k = 1 … n − 1, two moments of the first k descending `logs` minus the next one."""
    logs = logs - logs[..., :1]
    k, base = np.arange(1, logs.shape[-1]), logs[..., 1:]
    first = np.cumsum(logs[..., :-1], axis=-1) / k
    second = np.cumsum(logs[..., :-1] ** 2, axis=-1) / k
    return first - base, second - 2 * base * first + base**2


def _read_descending(losses: Any, subject: str, min_count: int = 3) -> FloatArray:
    amounts = read_sample(losses)[0].losses
    positive = Sample(amounts[amounts > 0])
    positive.check_size(subject, min_count)
    return positive.losses[::-1]


def _validate_k(k: Any, min_k: int, max_k: int) -> Any:
    if k is None:
        return np.arange(min_k, max_k + 1)
    ranks = validate_vector("k", np.atleast_1d(k))
    if np.any(invalid := (ranks < min_k) | (ranks > max_k) | (ranks != np.round(ranks))):
        raise InputError(
            f"k must be an integer from {min_k} to {max_k:,}, not {ranks[invalid][0]:g}"
        )
    return ranks.astype(np.intp).reshape(np.shape(k))


def hill(losses: Any, k: Any = None) -> Table:
    """Hill's estimator, for xi > 0: the mean of ln(X₍ᵢ₎/X₍ₖ₊₁₎) over the k largest losses.

    Parameters
    ----------
    losses : array_like
    k : int or array_like, optional
        How many of the largest losses to use. By default every possible number.

    Returns
    -------
    Table
        `k`, the `threshold` X₍ₖ₊₁₎, `xi`, its standard error `se` = xi/√k, and the 95% interval
        from `low` to `high`. The interval is exact for a Pareto tail, where k times the estimate
        is gamma distributed. It leaves out the bias, which grows with k.
    """
    x = _read_descending(losses, "Hill's estimator")
    k = _validate_k(k, 1, x.size - 1)
    xi = compute_log_excess_moments(np.log(x))[0][k - 1]
    bounds = [k * xi / special.gammaincinv(k, p) for p in (0.975, 0.025)]
    return Table("Hill", k=k, threshold=x[k], **build_interval("xi", xi, xi / np.sqrt(k), bounds))


def pickands(losses: Any, k: Any = None) -> Table:
    """Pickands' estimator, for any xi: log₂((X₍ₖ₎ − X₍₂ₖ₎)/(X₍₂ₖ₎ − X₍₄ₖ₎)), the largest first.

    Parameters
    ----------
    losses : array_like
    k : int or array_like, optional
        At most a quarter of the losses. By default every possible number.

    Returns
    -------
    Table
        The columns of `hill`, with X₍₄ₖ₎ as the `threshold` and a normal interval. Where equal
        losses leave it undefined, xi is NaN.
    """
    x = _read_descending(losses, "Pickands' estimator", 4)
    k = _validate_k(k, 1, x.size // 4)
    with np.errstate(all="ignore"):
        xi = np.log2((x[k - 1] - x[2 * k - 1]) / (x[2 * k - 1] - x[4 * k - 1]))
    xi = np.where(np.isfinite(xi), xi, np.nan)
    se = np.sqrt((2 * 4**xi + 1) / k) / (2 * np.log(2) ** 2 * special.exprel(xi * np.log(2)))
    return Table("Pickands", k=k, threshold=x[4 * k - 1], **build_interval("xi", xi, se))


def dekkers_einmahl_de_haan(losses: Any, k: Any = None) -> Table:
    """The moment estimator, for any xi: H + 1 − 1/(2(1 − H²/M)).

    H is Hill's estimate and M the second moment of the same log excesses.

    Parameters
    ----------
    losses : array_like
    k : int or array_like, optional
        How many of the largest losses to use, from 2. By default every possible number.

    Returns
    -------
    Table
        The columns of `hill`, with a normal interval.
    """
    x = _read_descending(losses, "the Dekkers–Einmahl–de Haan estimator")
    k = _validate_k(k, 2, x.size - 1)
    first, second = (moment[k - 1] for moment in compute_log_excess_moments(np.log(x)))
    with np.errstate(all="ignore"):
        xi = np.where(x[k - 1] < x[0], first + 1 - 0.5 / (1 - first**2 / second), np.nan)
        bounded = (1 - xi) ** 2 * (1 - 2 * xi) * (1 - xi + 6 * xi**2) / (1 - 3 * xi) / (1 - 4 * xi)
    se = np.sqrt(np.where(xi < 0, bounded, 1 + xi**2) / k)
    return Table("Dekkers–Einmahl–de Haan", k=k, threshold=x[k], **build_interval("xi", xi, se))


_MIN_LOSS_COUNT = 100
_MIN_TAIL_COUNT = 25
# Over all smaller tails, a true Pareto deviates by this many standard errors in 1% of samples.
_MAX_DRIFT = 3.6
# The first bootstrap has n^(1 − ε) losses, for the best of these ε.
_EPSILONS = (0.05, 0.1, 0.15, 0.2, 0.25)


@dataclass(frozen=True)
class TailStart:
    """Where the double bootstrap puts the start of the tail.

    Attributes
    ----------
    threshold : float
        An observed loss; the tail is what lies above it.
    k : int
        The number of losses above it.
    n1, k1, n2, k2 : int
        The sizes of the two bootstraps, and the best number of tail losses in each.
    warnings : tuple of str
    """

    threshold: float
    k: int
    n1: int
    k1: int
    n2: int
    k2: int
    warnings: tuple[Diagnostic, ...]


def extrapolate_k(n1: int, k1: int, k2: int) -> int:
    """The best number of tail losses in the whole sample, from those of the two bootstraps."""
    log_n, log_k = math.log(n1), math.log(k1)
    return round(k1**2 / k2 * (log_k / (2 * log_n - log_k)) ** (2 * (log_n - log_k) / log_n))


def _select_k(
    logs: FloatArray, size: int, resamples: int, rng: np.random.Generator, poll: CancellationToken
) -> tuple[int, float]:
    """The k that minimises the bootstrap mean of (M − 2·Hill²)², and that minimum."""
    total, rows = np.zeros(size - 1), max(1, 2**17 // size)
    for done in range(0, resamples, rows):
        poll()
        ranks = np.sort(rng.integers(logs.size, size=(min(rows, resamples - done), size)))
        hill, second = compute_log_excess_moments(logs[ranks])
        total += np.sum((second - 2 * hill**2) ** 2, axis=0)
    # At k = 1 the logarithm in the final formula vanishes.
    k = 2 + int(total[1:].argmin())
    return k, total[k - 1] / resamples


def _limit_drift(logs: FloatArray, k: int) -> int:
    """Reduce `k` until Hill's estimate on no smaller tail differs significantly from that on k.

    The bootstrap's criterion also vanishes where the bias changes sign, deep inside the body.
    """
    hill = compute_log_excess_moments(logs[: k + 1])[0]
    while k > _MIN_TAIL_COUNT:
        smaller = np.arange(_MIN_TAIL_COUNT, k)
        drift = np.sqrt(smaller) * np.abs(hill[smaller - 1] - hill[k - 1])
        if drift.max() <= _MAX_DRIFT * hill[k - 1]:
            break
        k = int(smaller[drift.argmax()])
    return k


def locate_tail(
    sample: Sample, rng: Any, resamples: int | None = None, n_jobs: int | None = None
) -> TailStart:
    """`double_bootstrap`, with no warning emitted."""
    positive = Sample(sample.losses[sample.losses > 0], sample.low)
    positive.check_size(
        "the double bootstrap (give splice_at as an amount, or as '80%')", _MIN_LOSS_COUNT
    )
    logs, count = positive.logs[::-1], positive.losses.size
    if resamples is None:
        resamples = int(np.clip(2e7 / count, 50, 500))
    resamples = validate_integer("resamples", resamples, at_least=10, at_most=10**6)

    def run_trial(
        task: tuple[float, np.random.Generator], poll: CancellationToken
    ) -> tuple[Any, ...]:
        n1 = round(count ** (1 - task[0]))
        n2 = round(n1**2 / count)
        (k1, q1), (k2, q2) = (_select_k(logs, size, resamples, task[1], poll) for size in (n1, n2))
        # In theory the larger bootstrap has the larger k; a trial where it has not comes last.
        return k2 > k1, q1**2 / q2 if q2 else math.inf, n1, k1, n2, k2

    tasks = zip(_EPSILONS, np.random.default_rng(rng).spawn(len(_EPSILONS)), strict=True)
    *_, n1, k1, n2, k2 = min(run_tasks(run_trial, tasks, n_jobs))
    best = extrapolate_k(n1, k1, k2)
    k = _limit_drift(logs, int(np.clip(best, _MIN_TAIL_COUNT, 0.9 * count)))
    threshold = float(positive.losses[-k - 1])
    if np.count_nonzero(positive.losses > threshold) < _MIN_TAIL_COUNT:
        # Equal amounts straddle the rank, so step down to the next one.
        below = positive.losses[positive.losses < threshold]
        threshold = float(below[-1]) if below.size else threshold
    above = int(np.count_nonzero(positive.losses > threshold))
    # `tail_count` extrapolates from the two bootstraps, so `best` is not bounded by `count`.
    reason = f"it chose {best:,} of {count:,} losses, "
    if best >= count:
        reason = f"its estimate of the tail size is not below the sample size of {count:,}"
    elif k < min(best, int(0.9 * count)):
        reason += "but Hill's estimate on fewer contradicts it"
    else:
        reason += "too few" if best < k else "nearly all"
    text = (
        f"the double bootstrap found no clear start of the tail: {reason}, so the largest "
        f"{above:,} losses are taken; check the stability table"
    )
    diagnostics = (Diagnostic("tail-start", text),) if k != best else ()
    return TailStart(threshold, above, n1, k1, n2, k2, diagnostics)


def double_bootstrap(
    losses: Any, *, resamples: int | None = None, rng: Any = None, n_jobs: int | None = None
) -> TailStart:
    """Choose the tail that minimises the mean squared error of Hill's estimator.

    Bootstraps of n₁ = n^(1 − ε) and n₂ = n₁²/n losses each give the kᵢ that minimises the mean Qᵢ
    of (M(k) − 2·Hill(k)²)², where M is the second moment of the log excesses. Then
    k = k₁²/k₂ · [ln k₁/(2 ln n₁ − ln k₁)]^(2(ln n₁ − ln k₁)/ln n₁), at the ε that minimises Q₁²/Q₂.

    It assumes a power tail. The tail keeps at least 25 losses and at most 90% of them, and is cut
    back if Hill's estimate on a smaller tail contradicts it. Either correction gives a warning.

    Parameters
    ----------
    losses : array_like
        At least 100 amounts above 0.
    resamples : int, optional
        For each bootstrap: 500, falling to 50 for a very large sample.
    rng, n_jobs : optional
        The seed, and the number of joblib workers, which does not change the answer.

    Returns
    -------
    TailStart
        The `threshold`, and the number `k` of losses above it.
    """
    start = locate_tail(read_sample(losses)[0], rng, resamples, n_jobs)
    emit_warnings(start.warnings)
    return start


def resolve_splice(
    sample: Sample, splice_at: Any, rng: Any, n_jobs: int | None = None
) -> tuple[float, tuple[Diagnostic, ...]]:
    """The amount that `splice_at` specifies, and its diagnostics."""
    sample.check_size("a spliced fit")
    if not isinstance(splice_at, str):
        return validate_float("splice_at", splice_at, above=0), ()
    if splice_at == "auto":
        # Hill's estimator needs every loss of the tail, at its true amount.
        iid = Sample(sample.losses[sample.losses >= sample.highest_threshold], sample.low)
        if sample.censored.any() or (sample.non_iid_reason and iid.logs.size < _MIN_LOSS_COUNT):
            point = resolve_splice(sample.exact, "75%", rng)[0]
            text = (
                f"the double bootstrap cannot allow for {sample.non_iid_reason}, so the automatic "
                f"start of the tail is {point:,.6g}, with a quarter of the exact losses above: set "
                "splice_at to choose another start"
            )
            return point, (Diagnostic("tail-start", text),)
        start = locate_tail(iid, rng, n_jobs=n_jobs)
        return start.threshold, start.warnings
    try:
        level = float(splice_at.removesuffix("%")) / 100 if splice_at.endswith("%") else math.nan
    except ValueError:
        level = math.nan
    if not 0 < level < 1:
        raise InputError(
            f"splice_at must be an amount, a quantile such as '90%', or 'auto', not {splice_at!r}"
        )
    rank = max(math.ceil(level * sample.losses.size - 1e-9), 1)
    return validate_float(f"the {splice_at} quantile", sample.losses[rank - 1], above=0), ()
