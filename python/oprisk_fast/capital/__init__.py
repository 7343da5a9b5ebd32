"""From cells to capital: engines, risk measures and comparisons."""

from .._embedding import register_engine
from . import embedded
from .analysis.annual_maximum import LargestLoss, largest_loss
from .analysis.approximations import approximate_var
from .analysis.basel import StandardisedCapital, standardised_capital
from .analysis.cross_check import Comparison, cross_check
from .analysis.premiums import premium
from .analysis.programmes import price_programmes
from .analysis.ruin import Ruin, ruin_probability
from .cluster import connect
from .model.cell import Cell
from .model.dependence import Dependence
from .model.insurance import Insurance, Policy
from .model.variant import Variant
from .results.appetite import Appetite, AppetitePoint, Assessment
from .results.capital_allocation import CapitalAllocation, StandAlone
from .results.estimate import Estimate, EstimateArray
from .results.insurance_results import PolicyResult, PricedProgramme, Programmes
from .results.measures import LossDistribution
from .results.result import CellResult, Result
from .results.variant_result import Shift, VariantLoss, VariantResult
from .simulation import simulate
from .uncertainty.ranges import Range, Uncertainty, parameter_uncertainty

register_engine(embedded)

__all__ = [
    "Appetite",
    "AppetitePoint",
    "Assessment",
    "CapitalAllocation",
    "Cell",
    "CellResult",
    "Comparison",
    "Dependence",
    "Estimate",
    "EstimateArray",
    "Insurance",
    "LargestLoss",
    "LossDistribution",
    "Policy",
    "PolicyResult",
    "PricedProgramme",
    "Programmes",
    "Range",
    "Result",
    "Ruin",
    "Shift",
    "StandAlone",
    "StandardisedCapital",
    "Uncertainty",
    "Variant",
    "VariantLoss",
    "VariantResult",
    "approximate_var",
    "connect",
    "cross_check",
    "largest_loss",
    "parameter_uncertainty",
    "premium",
    "price_programmes",
    "ruin_probability",
    "simulate",
    "standardised_capital",
]
