"""Blocks and sections that several kinds of report share."""

import platform
import re
import shlex
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..._errors import Diagnostic
from ..._kernels import simd
from ..._version import __version__
from ...bayes import Posterior
from ...bayes.posterior import (
    SUMMARY_HEADER,
    format_posterior_caption,
    format_summary_rows,
    require_evidence,
)
from ...bayes.target.default_priors import complete_priors
from ...distributions.sample import Sample
from ...workflow.model import Model
from ..plots.change_plots import MAX_LABEL_LENGTH
from ..plots.parameters import plot_autocorrelation, plot_posterior, plot_trace
from ..plots.single_losses import plot_hill, plot_mean_excess
from .page import Block, Code, Collapsible, Facts, Plot, Plots, Section, TableBlock


def build_tail_plots(sample: Sample, splice_at: float | None, unit: str | None) -> list[Plot]:
    """Return mean-excess and Hill plots; none if a loss is censored, as they need exact amounts."""
    if sample.censored.any():
        return []
    losses = sample.losses[sample.losses >= sample.highest_threshold]
    return [
        Plot(
            "Mean excess, with a 95% confidence band. A GPD tail makes it a straight line.",
            partial(plot_mean_excess, losses=losses, splice_at=splice_at, unit=unit),
        ),
        Plot(
            "Hill plot, with a 95% confidence band. Read xi where it is level.",
            partial(plot_hill, losses=losses, splice_at=splice_at),
        ),
    ]


def build_row_plot(caption: str, draw: Callable[..., Any], labels: Collection[str]) -> Plot:
    """Size a plot to have one row for each of `labels`."""
    label_length = min(max(16, *map(len, labels)), MAX_LABEL_LENGTH)
    return Plot(caption, draw, height=0.8 + 0.24 * len(labels), left=0.3 + 0.056 * label_length)


def describe_priors(posterior: Posterior) -> list[tuple[str, str]]:
    evidence, facts = require_evidence(posterior), []
    for names, prior in complete_priors(evidence)[0].items():
        rounded = re.sub(r"\d+\.\d{5,}", lambda number: f"{float(number[0]):.5g}", repr(prior))
        default = ", the default" * (names not in evidence.priors)
        facts.append((f"Prior of {', '.join(names)}", rounded + default))
    return facts


def build_posterior_blocks(posterior: Posterior, others: Mapping[str, Posterior]) -> list[Block]:
    """Return the summary table, the priors and, last, a row of plots for each parameter."""
    kinds: dict[str, Any] = {
        "prior and posterior": partial(plot_posterior, others=others),
        "trace": plot_trace,
        "autocorrelation": plot_autocorrelation,
    }
    plots = [
        Plot(f"{name}: {kind}", partial(plot, posterior=posterior, name=name))
        for name in posterior.draws
        for kind, plot in kinds.items()
    ]
    summary = TableBlock(
        format_posterior_caption(posterior), SUMMARY_HEADER, format_summary_rows(posterior)
    )
    return [summary, Facts(describe_priors(posterior)), Plots(plots, columns=3)]


def add_seed(command: Sequence[str], seed: int) -> Sequence[str]:
    has_seed = any(word.startswith("--seed") for word in command)
    return command if has_seed else [*command, "--seed", str(seed)]


def build_reproducibility(
    command: Sequence[str], seed: int, inputs: Iterable[Mapping[str, Any]], *extra_blocks: Block
) -> Section:
    """Build the closing section: the versions, seed, input hashes and command."""
    software = (
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"{simd.get_instruction_set()} kernels on {platform.machine()}"
    )
    facts = [("Version", f"oprisk-fast {__version__}"), ("Seed", str(seed))]
    facts.append(("Computed with", software))
    for entry in inputs:
        sheet = f", sheet {entry['sheet']}" if entry.get("sheet") else ""
        rows = f", {entry['rows']:,} rows" if entry.get("rows") else ""
        facts.append(("Input", f"{entry['file']}{sheet}{rows}\nSHA-256 {entry['sha256']}"))
    blocks = [Facts(facts), Code("Command", shlex.join(command)), *extra_blocks]
    return Section("Reproducibility", "repeat", blocks, sheet="Inputs")


def format_model_path(model: Model) -> str:
    """Include the parent directory, as many files are named "model.toml"."""
    return "/".join(model.path.absolute().parts[-2:])


def build_model_listing(model: Model) -> Collapsible:
    name = f"Model file, {model.path.name}"
    return Collapsible(name, [Code(name, model.text)])


def build_warnings_sheet(warnings: Sequence[Diagnostic]) -> Section:
    rows = [[diagnostic.kind, diagnostic.cell or "", str(diagnostic)] for diagnostic in warnings]
    table = TableBlock("", ["Kind", "Cell", "Warning"], rows) if rows else "There are no warnings."
    return Section("Warnings", "warnings", [table], sheet="Warnings")
