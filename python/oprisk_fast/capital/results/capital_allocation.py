"""The capital allocated to cells or business units, and their stand-alone capital."""

from dataclasses import dataclass, field

from ... import _html
from .estimate import Estimate
from .measures import LossDistribution

RULES = ("auto", "es", "var")


@dataclass(frozen=True)
class StandAlone:
    """The figures of a unit if it were the whole firm.

    Attributes
    ----------
    gross, net : Estimate
        Its VaR before and after insurance.
    capital : Estimate
        The net VaR, or what the cap on relief leaves of the gross VaR if that is more.
    """

    gross: Estimate
    net: Estimate
    capital: Estimate


@dataclass(frozen=True)
class CapitalAllocation:
    """What `Result.capital_allocation` returns.

    Attributes
    ----------
    level : float
        That of the capital.
    by : str
        "cell", or the name of a label.
    rule : str
        "es" if the parts follow the contributions to the ES, and "var" if those to the VaR.
    parts : dict of Estimate
        By the cell's name or the label's value. They add up to the capital.
    stand_alone : dict of StandAlone
        With the same keys.
    cells : dict of tuple of str, or None
        For a label: the names of the cells in each part.
    """

    level: float
    by: str
    rule: str
    parts: dict[str, Estimate]
    stand_alone: dict[str, StandAlone]
    cells: dict[str, tuple[str, ...]] | None = field(default=None, metadata={"optional": True})

    def _repr_html_(self) -> str:
        rows = [[name, part, self.stand_alone[name].capital] for name, part in self.parts.items()]
        measure = "ES" if self.rule == "es" else "VaR"
        caption = f"Capital at {100 * self.level:.10g}%, by the contributions to the {measure}"
        return _html.render_table(caption, [self.by, "Allocated", "Stand-alone"], rows)


def apply_relief_cap(gross: Estimate, net: Estimate, relief_cap: float) -> Estimate:
    """Return max(net, (1 − relief_cap) · gross) of two VaRs, with the error of the larger."""
    if relief_cap == 1 or not (1 - relief_cap) * gross.value > net.value:
        return net
    return Estimate(*((1 - relief_cap) * number for number in vars(gross).values()))


def compute_standalone(
    gross: LossDistribution, net: LossDistribution, level: float, relief_cap: float
) -> StandAlone:
    gross_var, net_var = gross.value_at_risk(level), net.value_at_risk(level)
    return StandAlone(gross_var, net_var, apply_relief_cap(gross_var, net_var, relief_cap))
