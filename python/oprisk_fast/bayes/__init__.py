"""Priors, posteriors, and the joining of internal losses, external losses and scenarios."""

from .breakdown import Breakdown, by_source
from .criteria import Criterion
from .elicit.empirical_bayes import bootstrap_prior, empirical_rate_prior, empirical_severity_prior
from .elicit.experts import elicit_lognormal, elicit_mu, elicit_prior, elicit_sigma
from .elicit.scenarios import scenario_prior, scenario_severity
from .mcmc.options import MH, MHSA, KDECascade, Schedule
from .pooling import pool
from .posterior import ParameterSummary, Posterior
from .priors.conjugate import (
    GridUpdate,
    predictive_counts,
    update_binomial,
    update_gamma,
    update_grid,
    update_lognormal,
    update_negative_binomial,
    update_pareto,
    update_poisson,
)
from .priors.credibility import (
    BonusMalus,
    Credibility,
    bonus_malus,
    buhlmann_straub,
    credibility_premium,
)
from .priors.dirichlet import DirichletProcess
from .priors.joint import KDEPrior, NormalInverseChi2Prior, kde_prior
from .priors.scalar import (
    BetaPrior,
    FlatPrior,
    GammaPrior,
    HistogramPrior,
    InverseGammaPrior,
    LognormalPrior,
    NormalPrior,
    Prior,
    ScalarPrior,
    UniformPrior,
)
from .sampling import sample_posterior, update_posterior
from .target.sources import External, Scenario
from .target.user_density import Minimum, anneal

__all__ = [
    "MH",
    "MHSA",
    "BetaPrior",
    "BonusMalus",
    "Breakdown",
    "Credibility",
    "Criterion",
    "DirichletProcess",
    "External",
    "FlatPrior",
    "GammaPrior",
    "GridUpdate",
    "HistogramPrior",
    "InverseGammaPrior",
    "KDECascade",
    "KDEPrior",
    "LognormalPrior",
    "Minimum",
    "NormalInverseChi2Prior",
    "NormalPrior",
    "ParameterSummary",
    "Posterior",
    "Prior",
    "ScalarPrior",
    "Scenario",
    "Schedule",
    "UniformPrior",
    "anneal",
    "bonus_malus",
    "bootstrap_prior",
    "buhlmann_straub",
    "by_source",
    "credibility_premium",
    "elicit_lognormal",
    "elicit_mu",
    "elicit_prior",
    "elicit_sigma",
    "empirical_rate_prior",
    "empirical_severity_prior",
    "kde_prior",
    "pool",
    "predictive_counts",
    "sample_posterior",
    "scenario_prior",
    "scenario_severity",
    "update_binomial",
    "update_gamma",
    "update_grid",
    "update_lognormal",
    "update_negative_binomial",
    "update_pareto",
    "update_poisson",
    "update_posterior",
]
