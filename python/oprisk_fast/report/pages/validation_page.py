"""The report of `oprisk validate`."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

from ..._errors import capture_warnings
from ...workflow.validation.pack import Validation
from ..plots import change_plots
from ..tables import run_tables, validation_tables
from ..tables.change_tables import group_effects
from ..tables.entries import format_bounds, format_level, format_within, get_interval_label
from .cell_sections import build_cells
from .page import Block, Cards, Plot, Plots, Section, TableBlock, Warnings, write_page
from .sections import (
    add_seed,
    build_model_listing,
    build_reproducibility,
    build_row_plot,
    format_model_path,
)

_MAX_BARS = 20
# Beyond this many cells the page would be too slow to make, and too large to send.
_MAX_PLOTTED_CELLS = 60


def _build_summary(validation: Validation) -> Section:
    bounds, estimate = validation.parameter_range, run_tables.get_capital(validation.run)[0]
    capital: Any = estimate if bounds is None else format_within(validation.capital, bounds)
    choice = validation_tables.format_model_range(validation)
    label = get_interval_label(validation.run.uncertainty) if bounds else "none"
    cards = [
        (f"Capital at {format_level(validation.level)}", capital, validation.unit or ""),
        ("Parameter uncertainty", format_bounds(bounds), label),
        ("Model choice", choice, "plausible families and copulas" if choice else "no other"),
    ]
    warnings = run_tables.summarize_warnings(validation.warnings, "--json lists them all")
    blocks: list[Block] = [
        Cards(cards),
        " ".join(validation_tables.describe_uncertainties(validation)),
        validation_tables.describe_method(validation),
        Warnings(warnings) if warnings else "There are no warnings.",
    ]
    return Section("Summary", "summary", blocks, sheet="Summary")


def _build_plots(validation: Validation) -> dict[str, Plot]:
    """Return the plots by the anchor of their section."""
    groups = group_effects(validation.sensitivities, len(validation.run.cells) > 1)
    bars = dict(list(groups.items())[:_MAX_BARS])
    plots = {
        "sensitivities": build_row_plot(
            "The furthest fall and rise from each change. Thin lines: Monte Carlo error.",
            partial(change_plots.plot_tornado, bars=bars, unit=validation.unit),
            bars,
        )
    }
    if validation.backtest.p_value is not None:
        years = validation.backtest.years
        draw = partial(change_plots.plot_backtest, years=years, unit=validation.unit)
        caption = (
            "Each year's loss, beside the model as it would have been fitted before that year."
        )
        plots["backtest"] = Plot(caption, draw, height=2.6)
    if any(loss.change for loss in validation.next_loss):
        caption = "The capital after one more loss. The band is the Monte Carlo error."
        draw = partial(change_plots.plot_next_loss, validation=validation)
        plots["next"] = Plot(caption, draw, height=2.6)
    if models := [
        pair for pair in validation_tables.list_alternatives(validation) if pair[1].change
    ]:
        caption = "The capital under other models. The line is this model's"
        if validation.parameter_range:
            caption += f", and the band its {get_interval_label(validation.run.uncertainty)}"
        draw = partial(change_plots.plot_models, validation=validation, models=models)
        plots["models"] = build_row_plot(caption + ".", draw, [label for label, _ in models])
    return plots


def build_sections(validation: Validation, command: Sequence[str] = ()) -> list[Section]:
    """The last section records `command`; by default, one that reproduces the figures."""
    sections, plots = [_build_summary(validation)], _build_plots(validation)
    model = validation.run.model
    for anchor, (title, content) in validation_tables.build_contents(validation, None).items():
        blocks: list[Block] = [Plots([plots[anchor]], columns=1)] if anchor in plots else []
        blocks += [item if isinstance(item, str) else TableBlock(*item) for item in content]
        sheet = "A bad year" if anchor == "year" else title
        sections.append(Section(title, anchor, blocks, sheet=sheet))
    inputs = [{"file": model.path.name, "sha256": model.sha256}, *validation.run.inputs]
    command = command or ["oprisk", "validate", model.path.name, "--years", str(validation.years)]
    command = add_seed(command, validation.seed)
    closing = build_reproducibility(command, validation.seed, inputs, build_model_listing(model))
    return [*sections, closing]


def format_titles(validation: Validation) -> tuple[str, str]:
    unit = f", amounts in {validation.unit}" if validation.unit else ""
    return "Validation of the model", format_model_path(validation.run.model) + unit


@capture_warnings()
def write_validation(
    path: str | os.PathLike[str], validation: Validation, command: Sequence[str]
) -> None:
    """Write the report of `validation`; `command` is recorded for reproducibility."""
    *sections, last = build_sections(validation, command)
    cells = build_cells(validation.run, _MAX_PLOTTED_CELLS)
    write_page(path, *format_titles(validation), [*sections, cells, last])
