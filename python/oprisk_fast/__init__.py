"""Operational-risk capital with honest error bars, on vector kernels."""

# `capital` must be imported eagerly, because it registers the engine with the C API.
__lazy_modules__ = ["oprisk_fast", "oprisk_fast.bayes"]

from pathlib import Path

from . import bayes, capital, distributions, fitting
from . import files as files
from . import report as report
from ._errors import InputError, OpriskWarning
from ._version import __version__
from .bayes import Posterior, sample_posterior
from .capital import (
    Appetite,
    Cell,
    Dependence,
    Estimate,
    Insurance,
    Policy,
    Result,
    Variant,
    simulate,
)
from .distributions import (
    GPD,
    PERT,
    Binomial,
    Burr,
    CountTable,
    Empirical,
    Gamma,
    GAndH,
    InverseGaussian,
    LogGamma,
    Lognormal,
    MixedPoisson,
    Mixture,
    NegativeBinomial,
    Pareto,
    Poisson,
    PolynomialGAndH,
    Spliced,
    Triangular,
    Truncated,
    Uniform,
    Weibull,
    WithSecondary,
    ZeroModified,
    ZeroTruncated,
)
from .fitting import Fit, fit

__all__ = [
    "GPD",
    "PERT",
    "Appetite",
    "Binomial",
    "Burr",
    "Cell",
    "CountTable",
    "Dependence",
    "Empirical",
    "Estimate",
    "Fit",
    "GAndH",
    "Gamma",
    "InputError",
    "Insurance",
    "InverseGaussian",
    "LogGamma",
    "Lognormal",
    "MixedPoisson",
    "Mixture",
    "NegativeBinomial",
    "OpriskWarning",
    "Pareto",
    "Poisson",
    "Policy",
    "PolynomialGAndH",
    "Posterior",
    "Result",
    "Spliced",
    "Triangular",
    "Truncated",
    "Uniform",
    "Variant",
    "Weibull",
    "WithSecondary",
    "ZeroModified",
    "ZeroTruncated",
    "__version__",
    "bayes",
    "capital",
    "distributions",
    "fit",
    "fitting",
    "get_include",
    "sample_posterior",
    "simulate",
]


def get_include() -> str:
    """The folder of oprisk_fast.h, for the `include_dirs` of a C, C++ or Cython extension."""
    return str(Path(__file__).parent / "include")
