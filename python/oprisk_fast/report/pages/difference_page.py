"""The report of `oprisk diff`."""

import os
from collections.abc import Sequence
from functools import partial

from ..._errors import capture_warnings
from ...workflow.model_difference import Difference
from ..plots.change_plots import list_waterfall_bars, plot_waterfall
from ..tables import change_tables
from ..tables.change_tables import format_change, format_relative
from ..tables.entries import format_level
from ..tables.run_tables import summarize_warnings
from .page import Block, Cards, Plots, Section, TableBlock, Warnings, write_page
from .sections import (
    add_seed,
    build_model_listing,
    build_reproducibility,
    build_row_plot,
    format_model_path,
)


def _build_summary(difference: Difference) -> Section:
    unit = difference.unit or ""
    relative_change = format_relative(difference.change.value, difference.old.value)
    cards = [
        (f"Old capital at {format_level(difference.old_level)}", difference.old, unit),
        (f"New capital at {format_level(difference.level)}", difference.new, unit),
        ("Change", format_change(difference.change, difference.old.value), relative_change or ""),
    ]
    blocks: list[Block] = [Cards(cards), change_tables.describe_difference_method(difference)]
    chart = build_row_plot(
        "From the old capital to the new. The thin lines are the steps' Monte Carlo errors.",
        partial(plot_waterfall, difference=difference),
        ["Old capital", *(label for label, _ in list_waterfall_bars(difference)), "New capital"],
    )
    summary = change_tables.format_difference(difference)[1]
    blocks.append(Plots([chart], columns=1) if difference.steps else summary)
    if warnings := summarize_warnings(difference.warnings, "--json lists them all"):
        blocks.append(Warnings(warnings))
    return Section("Summary", "summary", blocks, sheet="Summary")


def _build_steps(difference: Difference) -> Section:
    steps = change_tables.tabulate_steps(difference)
    tables = {"The steps of each kind together": change_tables.tabulate_kinds(difference)}
    tables["Each step's share of the change, the largest first"] = steps
    blocks = [TableBlock(caption, *table) for caption, table in tables.items() if table[1]]
    return Section("Steps", "steps", blocks, sheet="Steps")


def build_sections(difference: Difference, command: Sequence[str] = ()) -> list[Section]:
    """The last section records `command`; by default, one that reproduces the figures."""
    paths = [str(model.path) for model in difference.models]
    command = command or ["oprisk", "diff", *paths, "--years", str(difference.years)]
    inputs = [
        entry | {"file": f"{side}: {entry['file']}"}
        for side, entries in difference.inputs.items()
        for entry in entries
    ]
    command = add_seed(command, difference.seed)
    listings = map(build_model_listing, difference.models)
    closing = build_reproducibility(command, difference.seed, inputs, *listings)
    steps = [_build_steps(difference)] if difference.steps else []
    return [_build_summary(difference), *steps, closing]


def format_titles(difference: Difference) -> tuple[str, str]:
    old, new = map(format_model_path, difference.models)
    unit = f", amounts in {difference.unit}" if difference.unit else ""
    return "Why the capital changed", f"From {old} to {new}{unit}"


@capture_warnings()
def write_difference(
    path: str | os.PathLike[str], difference: Difference, command: Sequence[str]
) -> None:
    """Write the report of `difference`; `command` is recorded for reproducibility."""
    write_page(path, *format_titles(difference), build_sections(difference, command))
