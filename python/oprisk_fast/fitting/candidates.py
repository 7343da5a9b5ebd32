"""The result of a ranking, its diagnostics, and the choice of its proposal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import _html
from .._checks import FloatArray
from .._errors import Diagnostic
from .._html import format_significant
from ..distributions import GPD, SAMPLED, LogGamma, Spliced, Truncated
from .columns import Table, get_rows
from .fitted import Fit, format_condition, get_sample
from .frequencies import Statistic
from .maximum_likelihood import sum_loglik


@dataclass(frozen=True, eq=False)
class Candidate:
    """One family's fit, and what it implies.

    Attributes
    ----------
    fit : Fit
    statistics : dict of Statistic
        As in `GoodnessOfFit`.
    quantile, low, high : float
        The single loss at the ranking's level, given that it reaches the threshold, and its 95%
        bootstrap interval. That assumes that the family is right, and needs 39 resamples.
    weight : float
        Its share of the data's support, among the ranking's candidates and splices. It is 0 if
        the data rule it out.
    """

    fit: Fit
    statistics: dict[str, Statistic]
    quantile: float
    low: float
    high: float
    weight: float = math.nan

    @property
    def name(self) -> str:
        """The family; or for a splice with an empirical body, where its tail starts."""
        if not has_empirical_body(self.fit):
            return self.fit.family
        return f"tail above {_html.format_number(self.fit.parameters['splice_at'], 4)}"


@dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """Severity families in order of AIC, and the severity that is proposed.

    Attributes
    ----------
    candidates : tuple of Candidate
        The lowest AIC first. The splice among them has a lognormal body and a GPD tail.
    tail : Candidate or None
        The splice with an empirical body, which has no AIC. Its statistics test the GPD alone.
    failed : dict
        For each family that could not be fitted, the reason.
    level : float
    resamples : int
    warnings : tuple of str
        Diagnostics of the ranking. Each fit also has its own.
    splices : tuple of Candidate
        `tail`, and the same splice at other points, from the lowest point up.
    """

    candidates: tuple[Candidate, ...]
    tail: Candidate | None
    failed: dict[str, str]
    level: float
    resamples: int
    warnings: tuple[Diagnostic, ...]
    splices: tuple[Candidate, ...] = ()
    # The index of the proposal in `candidates + splices`.
    _choice: int = 0

    @property
    def proposed(self) -> Candidate:
        """The candidate or splice whose far tail lies nearest the weighted middle of them all."""
        return (*self.candidates, *self.splices)[self._choice]

    @property
    def by_weight(self) -> list[Candidate]:
        """The candidates and the splices, the best supported first."""
        return sorted((*self.candidates, *self.splices), key=lambda candidate: -candidate.weight)

    @property
    def best(self) -> Candidate:
        """The first candidate that is not at a boundary of its family; failing that, the first."""
        return next((c for c in self.candidates if not c.fit._at_boundary), self.candidates[0])

    def _build_table(self) -> Table:
        rows = [
            {"family": c.fit.family, "loglik": c.fit.loglik, "aic": c.fit.aic, "bic": c.fit.bic}
            | {f"{name}_p": statistic.p_value for name, statistic in c.statistics.items()}
            | {"quantile": c.quantile, "low": c.low, "high": c.high, "weight": c.weight}
            for c in self.candidates
        ]
        loss = f"the single loss at {100 * self.level:g}%{format_condition(self.best.fit)}"
        caption = f"Severities by AIC, with {loss}; proposed: {self.proposed.name}"
        return Table(caption, **{name: [row[name] for row in rows] for name in rows[0]})

    def to_pandas(self) -> Any:
        """One row for each candidate, as a `pandas.DataFrame`."""
        return self._build_table().to_pandas()

    def _list_notes(self) -> list[str]:
        fit_warnings = [warning for item in self.candidates for warning in item.fit.warnings]
        failed = [f"{name} was not fitted: {reason}" for name, reason in self.failed.items()]
        return [*self.warnings, *fit_warnings, *failed]

    def __repr__(self) -> str:
        return "\n".join(
            [repr(self._build_table()), *(f"warning: {note}" for note in self._list_notes())]
        )

    def _repr_html_(self) -> str:
        table = self._build_table()
        return _html.render_table(
            table._caption, list(table), get_rows(table), notes=self._list_notes()
        )


DISAGREEMENTS = ("model-choice", "tail-mismatch")
_MIN_WEIGHT = 0.05
# Amounts are taken to be rounded if more than this share of them are ties.
_MAX_TIED_SHARE = 0.05
_round = partial(format_significant, digits=2)


def find_disagreements(
    ranking: Ranking, subject: str, figure: Callable[[Candidate], tuple[float, float, float]]
) -> list[Diagnostic]:
    """Diagnose where the severities differ on `subject`. `figure` gives (value, low, high)."""
    messages, leader, proposed, tail = {}, ranking.candidates[0], ranking.proposed, ranking.tail
    values = [figure(item)[0] for item in ranking.by_weight if item.weight >= _MIN_WEIGHT]
    if (values := [x for x in values if not math.isnan(x)]) and max(values) > 2 * min(values):
        messages["model-choice"] = (
            f"severities that fit about equally well put {subject} anywhere from "
            f"{_round(min(values))} to {_round(max(values))}: the data do not settle it"
        )
    if tail is not None:
        (value, *_), (other, low, high) = figure(proposed), figure(tail)
        outside = value < low or value > high or not proposed.weight
        if outside and (value > 3 * other or other > 3 * value):
            messages["tail-mismatch"] = (
                f"the proposed {proposed.name} puts {subject} at {_round(value)}, but a GPD on the "
                f"{tail.name} puts it at {_round(other)}: run both, and compare them with the "
                "largest losses in the report"
            )
        elif not leader.weight and leader.fit._tail is None:
            instead = f", and the proposed {proposed.name} at {_round(value)}"
            messages["tail-mismatch"] = (
                f"the {leader.name} has the lowest AIC, but the largest losses reject it: it puts "
                f"{subject} at {_round(figure(leader)[0])}{instead * (proposed is not leader)}"
            )
    return list(map(Diagnostic, messages, messages.values(), strict=True))


def reword_tail_start(ranking: Ranking, diagnostic: Diagnostic) -> Diagnostic:
    """Reword a diagnostic of the automatic splice point, if the proposal uses another point."""
    value, tail = ranking.proposed.fit.parameters.get("splice_at"), ranking.tail
    if diagnostic.kind != "tail-start" or value is None:
        return diagnostic
    if tail is None or value == tail.fit.parameters["splice_at"]:
        return diagnostic
    text = f"the proposed tail starts at {value:,.6g}, and not at the automatic start"
    return Diagnostic(diagnostic.kind, f"{text}; {diagnostic}")


def diagnose_ranking(ranking: Ranking) -> list[Diagnostic]:
    messages, proposed = {}, ranking.proposed
    fit, sample = proposed.fit, get_sample(proposed.fit)
    loss = f"the {100 * ranking.level:g}% loss{format_condition(fit)}"
    if (p_value := min(statistic.p_value for statistic in proposed.statistics.values())) <= 0.02:
        exact = sample.exact.losses
        rounded = int(np.count_nonzero(np.diff(exact) == 0)) > _MAX_TIED_SHARE * exact.size
        messages["poor-fit"] = (
            f"even the proposed severity, the {proposed.name}, is rejected by a test of fit "
            f"(p = {p_value:.2g}){'; rounded amounts alone can cause that' * rounded}"
        )
    if not has_posterior(fit):
        messages["unsupported"] = (
            f'the proposed {fit.family} cannot be used with estimate = "bayes", which covers '
            f"{', '.join(SAMPLED)} and spliced"
        )
    if sample.censored[-1] and proposed.quantile > sample.losses[-1]:
        messages["extrapolation"] = (
            f"{loss} is an extrapolation: the losses are censored at {sample.losses[-1]:,.6g}"
        )
    elif fit.n * (1 - ranking.level) < 1:
        messages["extrapolation"] = (
            f"{loss} is an extrapolation: fewer than one of {fit.n:,} losses is expected above it"
        )
    conflicts = find_disagreements(ranking, loss, lambda item: (item.quantile, item.low, item.high))
    return [*map(Diagnostic, messages, messages.values(), strict=True), *conflicts]


# The lowest AIC is a poor guide to a far quantile. It is determined mostly by the small losses, and
# among families that fit equally well it picks the one that overfits most. The constants here come
# from the study in tests/known/proposals.py.
MIN_TAIL_COUNT = 25
# Akaike's weights are exp(−ΔAIC/2). These fall half as fast, as no family is exactly right.
_AIC_SCALE = 4.0
_MAX_DELTA_AIC = 10.0  # in ΔAIC
# These two represent the usual kinds of tail. Most other families duplicate one of them.
_PRIOR = {"lognormal": 4.0, "gpd": 4.0}
# For the proposal only, a far tail with xi above this is down-weighted, as by a normal prior. That
# biases the proposal low, so a GPD's weight is multiplied by a factor.
_USUAL_XI, _XI_SPREAD, _GPD_FACTOR = 0.75, 0.1, 3.0
# A severity with e times the weight may lie this much further from the centre, in logarithms.
_WEIGHT_BONUS = 0.2


def has_empirical_body(fit: Fit) -> bool:
    return fit._tail is not None and fit._body is None


def has_posterior(fit: Fit) -> bool:
    return fit.family in (*SAMPLED, LogGamma, Spliced.family)


def is_weighed(fit: Fit) -> bool:
    """A fit by letter values has no true AIC, and a tail on a few losses has too much variance."""
    if fit._tail is not None:
        return fit._tail.n - fit._tail.censored >= MIN_TAIL_COUNT
    return fit.method == "mle"


def _compute_spliced_aic(aic: float, model: Fit, tail: Fit) -> float:
    """The AIC of a `model` that has this `aic`, once the GPD `tail` replaces its own."""
    above = get_sample(tail)
    with np.errstate(all="ignore"):
        loglik = sum_loglik(
            Truncated._make_batch(severity=model.distribution, low=above.low), above
        )
    return aic - 2 * (tail.loglik - loglik) + 2 * tail._free if math.isfinite(loglik) else math.inf


def _compute_delta_aics(fits: Sequence[Fit]) -> FloatArray:
    """Each AIC minus the lowest. `fits` are the families by AIC, then the splices by point.

    An empirical body has no likelihood, so that of the best preceding model is used for it.
    """
    scores: list[float] = []
    for fit in fits:
        score = fit.aic
        if has_empirical_body(fit):
            assert fit._tail is not None
            # A model with a higher splice point would be penalised for two tails.
            eligible = [
                index
                for index, other in enumerate(fits[: len(scores)])
                if other.parameters.get("splice_at", 0) <= fit.parameters["splice_at"]
            ]
            best = min(eligible, key=scores.__getitem__, default=0)
            score = _compute_spliced_aic(scores[best], fits[best], fit._tail)
        # A letter-value fit is eligible if its AIC is lower than that of every other fit.
        is_eligible = is_weighed(fit) or (fit._tail is None and not scores)
        scores.append(score if is_eligible and score < math.inf else math.inf)
    minimum = min(scores)
    # If no AIC is finite, the first fit wins.
    return np.subtract(scores, minimum) if minimum < math.inf else np.append(0, scores[1:])


def compute_weights(fits: Sequence[Fit]) -> FloatArray:
    """Shares that add up to 1."""
    deltas, prior = _compute_delta_aics(fits), [_PRIOR.get(fit.family, 1.0) for fit in fits]
    weights = np.where(deltas <= _MAX_DELTA_AIC, np.exp(-deltas / _AIC_SCALE), 0) * prior
    return weights / weights.sum()


def choose_proposal(fits: Sequence[Fit], weights: FloatArray, indices: Sequence[int]) -> int:
    """The index of the fit whose far quantile lies nearest the weighted mean of their logarithms.

    One loss in 100·n exceeds that quantile. With ten years of losses it sets the 99.9% VaR, and
    the choice depends on neither the period nor the level.
    """
    quantiles = [fit.distribution.isf(np.array([1, 0.01]) / fit.n) for fit in fits]
    near, far = np.log(np.clip(quantiles, 1e-300, 1e300)).T
    steepness = np.maximum((far - near) / math.log(100) - _USUAL_XI, 0) / _XI_SPREAD
    factors = [_GPD_FACTOR if fit.family == GPD.family else 1 for fit in fits]
    centre = np.average(far, weights=weights * factors * np.exp(-np.minimum(steepness**2 / 2, 30)))
    deltas = _compute_delta_aics(fits)
    minimum = min(deltas[index] for index in indices)
    offsets = np.abs(far - centre) - _WEIGHT_BONUS * np.log(np.maximum(weights, 1e-9))

    def compute_sort_key(index: int) -> tuple[bool, bool, bool, float]:
        fit, ruled_out = fits[index], bool(deltas[index] > minimum + _MAX_DELTA_AIC)
        # A posterior fixes a log-gamma's minimum, which makes it a different model.
        lacks_posterior = not has_posterior(fit) or fit.family == LogGamma.family
        return ruled_out, lacks_posterior, fit._at_boundary, offsets[index]

    return min(indices, key=compute_sort_key)
