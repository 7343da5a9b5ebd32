"""Fit many severity families to the same losses, and rank them."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np

from .. import _checks
from .._errors import Diagnostic, InputError
from ..distributions import FITTED, Lognormal, Spliced
from ..distributions.sample import Sample, diagnose_ties, read_sample
from .candidates import (
    MIN_TAIL_COUNT,
    Candidate,
    Ranking,
    choose_proposal,
    compute_weights,
    diagnose_ranking,
    has_empirical_body,
)
from .estimation import Estimator, build_estimator, finalize_fit, find_family, plan_splice
from .fitted import Fit
from .goodness import bootstrap
from .tail_estimators import resolve_splice

DEFAULT_FAMILIES = (*FITTED, "spliced")
RANKABLE = (*DEFAULT_FAMILIES, "polynomial-g-and-h", "mixture")
# Above this many losses the bootstrap takes minutes, and rejects every family anyway.
MAX_BOOTSTRAP_LOSSES = 20_000
_RESAMPLES = 99
_MIN_INTERVAL_RESAMPLES = 39
_SPLICE_LEVELS = ("50%", "75%", "90%", "97%", "99%")


def _spawn_streams(rng: Any) -> dict[str, np.random.Generator]:
    """Each family has its own stream, so its figures do not depend on which others are ranked."""
    names = [*RANKABLE, "tail", "splice_at"]
    return dict(zip(names, np.random.default_rng(rng).spawn(len(names)), strict=True))


def _evaluate_candidate(
    fit: Fit, level: float, resamples: int, rngs: Mapping[str, Any], n_jobs: int | None
) -> Candidate:
    tested, measure, rng = fit, methodcaller("ppf", level), rngs[fit.family]
    if fit._tail is not None and fit._body is None:
        # The interval then holds the tail's weight fixed; it is NaN for a level within the body.
        above = (1 - level) / fit.parameters["tail_weight"]
        tested, measure, rng = fit._tail, methodcaller("isf", above), copy.deepcopy(rngs["tail"])
    goodness, quantiles = bootstrap(tested, resamples, rng, n_jobs, measure)
    low = high = math.nan
    if quantiles.size >= _MIN_INTERVAL_RESAMPLES:
        low, high = np.quantile(quantiles, [0.025, 0.975], method="weibull").tolist()
    fit = replace(fit, warnings=fit.warnings + goodness.warnings)
    return Candidate(fit, goodness.statistics, fit.distribution.ppf(level), low, high)


def _choose_resamples(count: int) -> tuple[int, list[Diagnostic]]:
    if count <= MAX_BOOTSTRAP_LOSSES:
        return _RESAMPLES, []
    text = (
        f"with over {MAX_BOOTSTRAP_LOSSES:,} losses the bootstrap is skipped, so there are no "
        "p-values, nor intervals for one loss: set resamples to run it"
    )
    return 0, [Diagnostic("no-bootstrap", text)]


def _build_other_splices(sample: Sample, main_point: float) -> dict[str, Estimator]:
    """Splices at `_SPLICE_LEVELS`, except those with nearly the same tail as `main_point`."""
    estimators, exact = {}, sample.exact.losses
    counts = [np.count_nonzero(exact > main_point)]
    for share in _SPLICE_LEVELS:
        point = float(np.quantile(exact, float(share[:-1]) / 100, method="inverted_cdf"))
        count = np.count_nonzero(exact > point)
        if point and count >= MIN_TAIL_COUNT and all(abs(count - n) > 0.2 * n for n in counts):
            estimators[f"tail above {share}"] = plan_splice(sample, point)
            counts.append(count)
    return estimators


def rank(
    losses: Any,
    *,
    threshold: Any = None,
    censored_at: Any = None,
    families: Sequence[Any] | None = None,
    splice_at: float | str | None = None,
    level: float = 0.999,
    resamples: int | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Ranking:
    """Fit severity families to the same losses, test each, weigh them, and propose one.

    No warning is emitted, as most would concern rejected families: they are in the result.

    Parameters
    ----------
    losses : array_like
    threshold, censored_at : float or array_like, optional
        As in `fit`.
    families : list of classes or str, optional
        By default the nine parametric families and "spliced". "mixture" (of two lognormals) and
        "polynomial-g-and-h" can be named too. The proposal is then one of those named; but
        "spliced" takes an empirical body if the data rule them all out.
    splice_at : float or str, optional
        As in `fit`. By default "auto", or "75%" with fewer than 100 losses, and some higher and
        lower points are then tried too.
    level : float
        The level of the single loss that is shown for each family.
    resamples : int, optional
        For each bootstrap: 99 by default, and none with over 20,000 losses.
    rng, n_jobs : optional
        The seed, and the number of joblib workers, which does not change the answer.
    progress : callable, optional
        Called with the number of fits done, and the number in all.

    Returns
    -------
    Ranking
        Every candidate, and the one that is `proposed`.
    """
    sample, left_out = read_sample(losses, threshold, censored_at)
    sample.check_size("a fit")
    level = _checks.validate_level(level)
    if isinstance(families, str | type):
        families = [families]
    names = DEFAULT_FAMILIES if families is None else families
    chosen = list(dict.fromkeys(find_family("family", item, list(RANKABLE)) for item in names))
    if not chosen:
        raise InputError("families is empty: name at least one")
    default_resamples, skipped = _choose_resamples(sample.losses.size)
    warnings = diagnose_ties(sample) + skipped * (resamples is None)
    resamples = _checks.validate_integer(
        "resamples", default_resamples if resamples is None else resamples, at_most=10**6
    )

    rngs = _spawn_streams(rng)
    estimators = {f.family: build_estimator(f, sample) for f in chosen if f is not Spliced}
    failed: dict[str, str] = {}
    if Spliced in chosen or splice_at is not None:
        default = "auto" if sample.logs.size >= 100 else "75%"
        location = default if splice_at is None else splice_at
        try:
            point, point_diagnostics = resolve_splice(sample, location, rngs["splice_at"], n_jobs)
            estimators["tail"] = plan_splice(sample, point)
            estimators["tail"].run(sample)
        except InputError as error:
            if splice_at is not None:
                raise
            estimators.pop("tail", None)
            failed["spliced"] = str(error)
        else:
            warnings += point_diagnostics
            if Spliced in chosen:
                estimators["spliced"] = plan_splice(sample, point, Lognormal)
            if splice_at is None:
                estimators |= _build_other_splices(sample, point)

    results = {}
    for done, (name, estimator) in enumerate(estimators.items(), 1):
        try:
            fit = finalize_fit(estimator.run(sample), threshold, left_out)
        except InputError as error:
            failed[name] = str(error)
        else:
            results[name] = _evaluate_candidate(fit, level, resamples, rngs, n_jobs)
        if progress is not None:
            progress(done, len(estimators))
    return _build_ranking(results, failed, level, resamples, warnings, named=families is not None)


def _build_ranking(
    results: dict[str, Candidate],
    failed: dict[str, str],
    level: float,
    resamples: int,
    warnings: list[Diagnostic],
    *,
    named: bool,
) -> Ranking:
    splices = [item for item in results.values() if has_empirical_body(item.fit)]
    ordered = sorted((c for c in results.values() if c not in splices), key=lambda c: c.fit.aic)
    if not ordered:
        raise InputError(f"no family could be fitted: {next(iter(failed.values()))}")
    items = ordered + sorted(splices, key=lambda item: item.fit.parameters["splice_at"])
    fits, count = [item.fit for item in items], len(ordered)
    weights = compute_weights(fits)
    any_splice = not named or ("spliced" in results and not weights[:count].any())
    choice = choose_proposal(fits, weights, range(len(fits) if any_splice else count))
    by_item = {c: replace(c, weight=w) for c, w in zip(items, weights.tolist(), strict=True)}
    tail = by_item[results["tail"]] if "tail" in results else None
    ranked = tuple(by_item.values())
    ranking = Ranking(ranked[:count], tail, failed, level, resamples, (), ranked[count:], choice)
    return replace(ranking, warnings=(*warnings, *diagnose_ranking(ranking)))


def _update_diagnostics(old: Ranking, new: Ranking, *extra: Diagnostic) -> Ranking:
    outdated = diagnose_ranking(old)
    retained = [diagnostic for diagnostic in old.warnings if diagnostic not in outdated]
    return replace(new, warnings=(*retained, *extra, *diagnose_ranking(new)))


def get_best_family(ranking: Ranking) -> Candidate:
    """The proposal, unless that is one of the `splices`, whose name a candidate has too."""
    return ranking.proposed if ranking.proposed in ranking.candidates else ranking.best


def bootstrap_proposal(ranking: Ranking, seed: int, n_jobs: int | None) -> Ranking:
    """Add the bootstraps of the proposal, the best family and the tail to a ranking with none.

    Given the ranking's own `seed`, these are the figures of a full bootstrap.
    """
    (resamples, skipped), rngs = _choose_resamples(ranking.proposed.fit.n), _spawn_streams(seed)
    evaluated = {
        item: replace(
            _evaluate_candidate(item.fit, ranking.level, resamples, rngs, n_jobs),
            weight=item.weight,
        )
        for item in dict.fromkeys([ranking.proposed, get_best_family(ranking), ranking.tail])
        if item is not None
    }
    tested = replace(
        ranking,
        candidates=tuple(evaluated.get(item, item) for item in ranking.candidates),
        splices=tuple(evaluated.get(item, item) for item in ranking.splices),
        tail=ranking.tail and evaluated[ranking.tail],
        resamples=resamples,
    )
    return _update_diagnostics(ranking, tested, *skipped)


def exclude_splices(ranking: Ranking) -> Ranking:
    """Propose no splice, if there is another family: for cells too small to have a tail."""
    items = (*ranking.candidates, *ranking.splices)
    indices = [i for i, item in enumerate(items) if item.fit._tail is None] or [ranking._choice]
    choice = choose_proposal(
        [item.fit for item in items], np.array([item.weight for item in items]), indices
    )
    return _update_diagnostics(ranking, replace(ranking, _choice=choice))
