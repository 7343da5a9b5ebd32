"""A risk-appetite curve, and the assessment of an annual loss against it."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import validate_choice, validate_vector
from ..._errors import InputError, capture_warnings, emit_warnings
from ..model.labels import check_count
from .estimate import Estimate
from .measures import LossDistribution
from .result import CellResult, Result

MAX_APPETITE_POINTS = 100
_INTERIOR_POINTS = 7  # amounts tested between two adjacent points


@dataclass(frozen=True)
class AppetitePoint:
    """The modelled `chance` that a year's loss exceeds `amount`, beside its `limit`.

    The `verdict` is "breached" if its 95% error interval lies above the limit, "within" if it lies
    at or below it, and "undecided" if the interval contains the limit.

    Attributes
    ----------
    amount, limit
        An annual loss, and the highest acceptable probability of exceeding it.
    chance
        The modelled exceedance probability, with its error.
    verdict
        "breached", "undecided" or "within".
    """

    amount: float
    limit: float
    chance: Estimate
    verdict: str


@dataclass(frozen=True)
class Assessment:
    """What `Appetite.assess` returns.

    Attributes
    ----------
    basis : str
        "gross" or "net".
    verdict : str
        The worst of the points': "breached", then "undecided", then "within".
    points : tuple of AppetitePoint
        The specified points, by ascending amount.
    between : tuple of AppetitePoint
        The worst amount of each interval in which the probability is significantly above the line
        between two points, neither of which is breached. These do not count in the verdict.
    """

    basis: str
    verdict: str
    points: tuple[AppetitePoint, ...]
    between: tuple[AppetitePoint, ...]


@dataclass(frozen=True, init=False)
class Appetite:
    """A risk appetite: the highest acceptable annual exceedance probability of each amount.

    Parameters
    ----------
    amounts
        Annual losses, above zero.
    chances
        One for each amount, such as 0.05 for once in 20 years. They must not rise with it.
    basis
        "net" judges the loss after insurance, and "gross" the loss before it.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> result = op.simulate(op.Cell("a", op.Poisson(2), op.Lognormal(0, 1)), method="fft")
    >>> assessment = op.Appetite([10, 30], [0.1, 0.001]).assess(result)
    >>> [point.verdict for point in assessment.points]
    ['within', 'breached']
    """

    amounts: tuple[float, ...]
    chances: tuple[float, ...]
    basis: str

    def __init__(self, amounts: Any, chances: Any, *, basis: str = "net") -> None:
        amounts, chances = (
            validate_vector(name, [values] if np.isscalar(values) else values).tolist()
            for name, values in (("amounts", amounts), ("chances", chances))
        )
        if not amounts or len(amounts) != len(chances):
            counts = f"amounts has {len(amounts)} entries and chances has {len(chances)}"
            raise InputError(f"{counts}; the lengths must be equal and at least 1")
        check_count("amounts", len(amounts), MAX_APPETITE_POINTS)
        points = sorted(zip(amounts, chances, strict=True))
        _check_points(points)
        amounts, chances = zip(*points, strict=True)
        validate_choice("basis", basis, ("net", "gross"))
        vars(self).update(amounts=amounts, chances=chances, basis=basis)

    def assess(self, result: Result | CellResult) -> Assessment:
        """Set the annual loss of a result, or of one of its cells, against this appetite.

        Parameters
        ----------
        result
            What `simulate` gave, or one of its `cells`.

        Returns
        -------
        Assessment
            A verdict for each point of the appetite, and one for the whole.
        """
        if not isinstance(result, Result | CellResult):
            raise InputError(f"an appetite assesses what simulate returns, not {result!r:.60}")
        loss: LossDistribution = getattr(result, self.basis)
        with capture_warnings() as diagnostics:
            pairs = zip(self.amounts, self.chances, strict=True)
            points = [_assess_point(loss, amount, limit) for amount, limit in pairs]
        emit_warnings(diagnostics)
        verdicts = {point.verdict for point in points}
        verdict = next(word for word in ("breached", "undecided", "within") if word in verdicts)
        with capture_warnings():
            between = [_find_worst_between(loss, *pair) for pair in itertools.pairwise(points)]
        return Assessment(self.basis, verdict, tuple(points), tuple(filter(None, between)))


def _check_points(points: list[tuple[float, float]]) -> None:
    for amount, probability in points:
        if amount <= 0:
            raise InputError(f"amounts must be above 0, not {amount:,.12g}")
        if not 0 < probability <= 1:
            hint = f" (for {probability:g}% write {probability / 100:g})" * (1 < probability <= 100)
            raise InputError(f"chances must be above 0 and at most 1, not {probability:g}{hint}")
    for (amount, probability), (next_amount, next_probability) in itertools.pairwise(points):
        if amount == next_amount:
            raise InputError(f"amounts contains {amount:,.12g} twice")
        if next_probability > probability:
            raise InputError(
                f"chances must not rise with the amount, but {amount:,.12g} has {probability:g} "
                f"and {next_amount:,.12g} has {next_probability:g}; each is an exceedance "
                "probability, such as 0.01 for once in 100 years"
            )


def _assess_point(loss: LossDistribution, amount: float, limit: float) -> AppetitePoint:
    estimate = loss._bound_exceedance(amount, limit)
    verdict = "breached" if estimate.low > limit else "undecided"
    verdict = "within" if limit == 1 or estimate.high <= limit else verdict
    return AppetitePoint(amount, limit, estimate, verdict)


def _find_worst_between(
    loss: LossDistribution, left: AppetitePoint, right: AppetitePoint
) -> AppetitePoint | None:
    """Return the worst breach of the log-log line between two points, if any."""
    if "breached" in (left.verdict, right.verdict):
        return None
    ends = [(point.amount, point.limit) for point in (left, right)]
    line = np.geomspace(ends[0], ends[1], _INTERIOR_POINTS + 2)[1:-1].tolist()
    # The exceedance probability is non-increasing, so a limit above the left one is met.
    assessed = (_assess_point(loss, x, limit) for x, limit in line if limit < left.chance.high)
    above = [point for point in assessed if point.verdict == "breached"]
    return max(above, key=lambda point: point.chance.value / point.limit, default=None)
