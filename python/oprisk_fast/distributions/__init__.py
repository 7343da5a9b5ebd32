"""Immutable distributions of the number of losses in a year, and of the size of one loss."""

from .counts.derived_counts import (
    MixedPoisson,
    SciPyFrequency,
    ZeroModified,
    ZeroTruncated,
    as_frequency,
)
from .counts.table import CountTable
from .frequency import Binomial, Frequency, NegativeBinomial, Poisson
from .parametric import Parametric
from .severities.bounded import PERT, Triangular, Uniform
from .severities.burr import Burr
from .severities.composite import Mixture, Spliced, Truncated
from .severities.empirical import Empirical
from .severities.from_scipy import as_severity
from .severities.g_and_h import GAndH, PolynomialGAndH
from .severities.gamma import Gamma
from .severities.gpd import GPD
from .severities.inverse_gaussian import InverseGaussian
from .severities.log_gamma import LogGamma
from .severities.lognormal import Lognormal
from .severities.pareto import Pareto
from .severities.secondary import WithSecondary
from .severities.weibull import Weibull
from .severity import Severity
from .uncertain import Uncertain as Uncertain

# A ranking assigns random streams by index in this tuple, so a new family goes after GAndH.
_PARAMETRIC: tuple[type[Parametric], ...] = (
    Lognormal, GPD, Pareto, Weibull, Gamma, LogGamma, Burr, InverseGaussian, GAndH,
)  # fmt: skip
_NONPARAMETRIC: tuple[type[Severity], ...] = (
    PolynomialGAndH, Empirical, Truncated, Spliced, Mixture, PERT, Triangular, Uniform,
    WithSecondary,
)  # fmt: skip
_COUNTS: tuple[type[Frequency], ...] = (
    Poisson, NegativeBinomial, Binomial, MixedPoisson, CountTable, ZeroModified, ZeroTruncated,
    SciPyFrequency,
)  # fmt: skip
# By their names in a model file.
FREQUENCIES = {family.family: family for family in _COUNTS}
SEVERITIES = {family.family: family for family in (*_PARAMETRIC, *_NONPARAMETRIC)}
FITTED = {family.family: family for family in _PARAMETRIC if family._overrides("_search_space")}
SAMPLED = {family.family: family for family in _PARAMETRIC if family._overrides("_default_priors")}

__all__ = [
    "GPD",
    "PERT",
    "Binomial",
    "Burr",
    "CountTable",
    "Empirical",
    "Frequency",
    "GAndH",
    "Gamma",
    "InverseGaussian",
    "LogGamma",
    "Lognormal",
    "MixedPoisson",
    "Mixture",
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "PolynomialGAndH",
    "Severity",
    "Spliced",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "WithSecondary",
    "ZeroModified",
    "ZeroTruncated",
    "as_frequency",
    "as_severity",
]
