"""What a run returns for each of its variants."""

from collections.abc import Mapping
from dataclasses import dataclass

from ... import _checks
from ..._errors import InputError
from ..model.variant import Variant
from .estimate import Estimate


@dataclass(frozen=True)
class Shift:
    """What a change to a model does.

    Attributes
    ----------
    gross, net, capital : Estimate
        The changes in the gross VaR, the net VaR and the capital.
    """

    gross: Estimate
    net: Estimate
    capital: Estimate


def _get_at_level[Figure](figures: Mapping[float, Figure], level: float) -> Figure:
    if _checks.validate_level(level) not in figures:
        levels = ", ".join(f"{available:.12g}" for available in figures)
        raise InputError(f"the variants were run for the levels {levels}, and not for {level:.12g}")
    return figures[level]


@dataclass(frozen=True, eq=False, repr=False)
class VariantLoss:
    """The total annual loss under a variant. Each figure is the model's, plus its change."""

    _mean: Estimate
    _vars: Mapping[float, Estimate]
    _shortfalls: Mapping[float, Estimate]

    def mean(self) -> Estimate:
        """The expected loss.

        Returns
        -------
        Estimate
        """
        return self._mean

    def value_at_risk(self, level: float) -> Estimate:
        """The VaR.

        Parameters
        ----------
        level
            One of the variant's `levels`.

        Returns
        -------
        Estimate
        """
        return _get_at_level(self._vars, level)

    def expected_shortfall(self, level: float) -> Estimate:
        """The mean loss beyond the VaR.

        Parameters
        ----------
        level
            One of the variant's `levels`.

        Returns
        -------
        Estimate
        """
        return _get_at_level(self._shortfalls, level)


@dataclass(frozen=True, eq=False, repr=False)
class VariantResult:
    """The model with one variant's changes.

    Attributes
    ----------
    variant : Variant
    cells : tuple of str
        The names of the cells that it changes.
    years : int
        The simulated years that it shares with the model.
    gross, net
        The total loss, with its `mean()`, `value_at_risk(level)` and `expected_shortfall(level)`.
    """

    variant: Variant
    cells: tuple[str, ...]
    years: int
    gross: VariantLoss
    net: VariantLoss
    _capitals: Mapping[float, Estimate]
    _changes: Mapping[float, Shift]

    @property
    def levels(self) -> tuple[float, ...]:
        """Those at which it has figures."""
        return tuple(self._changes)

    def capital(self, level: float = 0.999) -> Estimate:
        """The model's capital, plus its change.

        Parameters
        ----------
        level
            One of the variant's `levels`.

        Returns
        -------
        Estimate
        """
        return _get_at_level(self._capitals, level)

    def change(self, level: float = 0.999) -> Shift:
        """What the variant does to the two VaRs and to the capital.

        Parameters
        ----------
        level
            One of the variant's `levels`.

        Returns
        -------
        Shift
            An `Estimate` for each of `gross`, `net` and `capital`.
        """
        return _get_at_level(self._changes, level)

    def __repr__(self) -> str:
        change = self.change(level := max(self.levels)).capital
        return f"<Variant {self.variant.name!r}: capital at {level:.12g} changes by {change}>"
