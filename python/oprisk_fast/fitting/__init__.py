"""Estimate distributions from data, explore the tail, and test the fit."""

from .candidates import Candidate, Ranking
from .columns import Table
from .estimation import fit
from .excesses import mean_excess, single_loss_risk, stability
from .fitted import Fit
from .frequencies import Statistic, dispersion_test
from .g_and_h_letters import letter_values
from .gev import GEVFit, block_maxima, fit_gev
from .goodness import GoodnessOfFit, goodness_of_fit, two_sample_tests
from .ranking import rank
from .tail_estimators import TailStart, dekkers_einmahl_de_haan, double_bootstrap, hill, pickands

__all__ = [
    "Candidate",
    "Fit",
    "GEVFit",
    "GoodnessOfFit",
    "Ranking",
    "Statistic",
    "Table",
    "TailStart",
    "block_maxima",
    "dekkers_einmahl_de_haan",
    "dispersion_test",
    "double_bootstrap",
    "fit",
    "fit_gev",
    "goodness_of_fit",
    "hill",
    "letter_values",
    "mean_excess",
    "pickands",
    "rank",
    "single_loss_risk",
    "stability",
    "two_sample_tests",
]
