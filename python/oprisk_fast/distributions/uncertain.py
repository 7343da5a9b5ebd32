"""What a cell needs from a distribution whose parameters are uncertain."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._errors import Diagnostic
from .frequency import Frequency
from .severity import Severity


class Moments(NamedTuple):
    """The orders from which the moments of a mixture over uncertain parameters are infinite.

    `theory` is that of the exact mixture, and `cause` names what sets it. `practice` is higher
    where the values that make a moment infinite are too unlikely to move any figure.
    """

    theory: float = math.inf
    practice: float = math.inf
    cause: str = ""


class Uncertain(ABC):
    """Draws of the parameters of a frequency, a severity or both, such as a posterior.

    Attributes
    ----------
    warnings : tuple of str
        Diagnostics of the draws. A simulation passes them on to its result.
    """

    warnings: tuple[Diagnostic, ...]

    @abstractmethod
    def _get_frequencies(self) -> Frequency | None:
        """A batch with one row for each draw, chain after chain."""

    @abstractmethod
    def _get_severities(self) -> Severity | None:
        """A batch in the same order, with any threshold and splice applied."""

    @property
    def _moments(self) -> tuple[Moments, Moments]:
        """Of the count and of the uncapped loss, beyond what single draws show."""
        return Moments(), Moments()

    @property
    @abstractmethod
    def frequency(self) -> Frequency | None:
        """The frequency at the mean of the draws, if they describe one."""

    @property
    @abstractmethod
    def severity(self) -> Severity | None:
        """The severity at the mean of the draws, if they describe one."""
