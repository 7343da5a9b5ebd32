"""Figures computed apart from the project, each beside ours."""

import importlib

AREAS = {
    "simulation": "Simulation",
    "engines": "FFT, Panjer, ruin and Basel",
    "fitting": "Fits",
    "posteriors": "Posteriors",
    "priors": "Priors and credibility",
}
# These take minutes, so the suite has only short runs of them.
STUDIES = {
    "inflated_losses": "Inflated, truncated and censored losses",
    "ranges": "Coverage of confidence intervals for the VaR, in percent",
    "coverage": "Coverage of Monte Carlo bounds, in percent",
    "paired_changes": "Variants and differences against FFT, in percent",
    "programmes": "Programmes and the annual maximum loss: Monte Carlo coverage, in percent",
    "workshop": "The ICAAP example",
    "fair": "The FAIR example",
    "allocation": "Capital allocation: Monte Carlo coverage, in percent",
    "generated_priors": "Samplers under generated priors",
    "proposals": "What `oprisk fit` proposes",
    "generated_models": "Engines on generated models",
    "false_alarms": "False alarms from history, in percent",
    "pooled_banks": "Pooled banks",
    "clean_files": "Input checks on clean loss files",
}


def module_of(area):
    """It has `rows()`, the models behind them in `ABOUT`, and their usual `SOURCE`."""
    return importlib.import_module(f"known.{area}")
