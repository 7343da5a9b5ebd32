"""The report of `oprisk compare`."""

import os
from collections.abc import Sequence
from functools import partial

from ...workflow.sampler_trials import SamplerComparison
from ..plots.parameters import plot_efficiency
from ..tables import compare_tables
from .page import Cards, Plot, Plots, Section, TableBlock, Warnings, write_page
from .sections import build_posterior_blocks, build_reproducibility


def _build_summary(comparison: SamplerComparison) -> Section:
    draws = comparison.effort.chains * comparison.effort.draws
    min_ess = [(t, min(score.ess for score in t.scores.values())) for t in comparison.trials]
    fastest, fastest_ess = max(min_ess, key=lambda pair: pair[1] / pair[0].seconds)
    best, best_ess = max(min_ess, key=lambda pair: pair[1])
    cards = [
        ("Most ESS a second", fastest.sampler, f"{fastest_ess / fastest.seconds:,.0f}"),
        ("Most ESS a draw", best.sampler, f"{best_ess / draws:.2f}"),
    ]
    explanation = (
        "The effective sample size (ESS) is how many independent draws a sampler's draws are "
        "worth. Here each sampler is judged by its worst parameter. Times are processor time on "
        "one core, warm-up included, and differ from run to run."
    )
    return Section("Summary", "summary", [Cards(cards), explanation, Warnings(comparison.warnings)])


def _build_parameter_section(comparison: SamplerComparison, name: str, anchor: str) -> Section:
    posteriors = {trial.sampler: trial.posterior for trial in comparison.trials}
    seconds = {trial.sampler: trial.seconds for trial in comparison.trials}
    plot = partial(plot_efficiency, posteriors=posteriors, name=name)
    plots = [
        Plot("How well each sampler mixes.", plot, height=2, left=1.2),
        Plot("What that costs in time.", partial(plot, seconds=seconds), height=2, left=1.2),
    ]
    table = TableBlock(*compare_tables.tabulate_scores(comparison, name))
    return Section(name, anchor, [table, compare_tables.LEGEND, Plots(plots)])


def write_compare(
    path: str | os.PathLike[str], comparison: SamplerComparison, command: Sequence[str]
) -> None:
    """Write the report of `comparison`; `command` is recorded for reproducibility."""
    names = enumerate(comparison.trials[0].scores, 1)
    parameters = [
        _build_parameter_section(comparison, name, f"parameter-{index}") for index, name in names
    ]
    samplers = [
        Section(trial.sampler, f"sampler-{index}", build_posterior_blocks(trial.posterior, {}))
        for index, trial in enumerate(comparison.trials, 1)
    ]
    sections = [
        _build_summary(comparison),
        Section("Each parameter", "parameters", [], parameters),
        Section("Each sampler", "samplers", [], samplers),
        build_reproducibility(command, comparison.seed, comparison.inputs),
    ]
    write_page(path, "Samplers compared", comparison.setup, sections)
