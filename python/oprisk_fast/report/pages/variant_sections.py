"""The sections of a run's report on shared policies, variants and insurance programmes."""

from functools import partial

from ...workflow.model import Run
from ..plots.change_plots import plot_changes
from ..plots.programme_plot import plot_programmes
from ..tables import change_tables, policy_tables
from .page import Block, Plot, Plots, Section, TableBlock
from .sections import build_row_plot

_MAX_VARIANT_BARS = 30


def build_policies(run: Run) -> Section | None:
    if not run.result.policies:
        return None
    blocks: list[Block] = [
        TableBlock(*policy_tables.tabulate_relief(run)),
        policy_tables.RELIEF_LEGEND + " The reliefs need not add up to that of all insurance.",
        TableBlock(*policy_tables.tabulate_annual_figures(run)),
        "A policy attaches when a year's claims pass its annual deductible, and is exhausted when "
        "they use up its annual limit. The net loss includes reinstatement premiums, but not the "
        "premium itself.",
        TableBlock(*policy_tables.tabulate_recoveries(run)),
        TableBlock(*policy_tables.tabulate_terms(run)),
    ]
    return Section("Shared policies", "policies", blocks, sheet="Policies")


def build_variants(run: Run) -> Section | None:
    if not run.result.variants:
        return None
    changes = {
        name: variant.change(run.level).capital for name, variant in run.result.variants.items()
    }
    largest = sorted(changes, key=lambda name: -abs(changes[name].value))[:_MAX_VARIANT_BARS]
    bars = {name: changes[name] for name in sorted(largest, key=lambda x: -changes[x].value)}
    caption = f"{change_tables.format_variant_caption(run)}. Thin lines: Monte Carlo error."
    caption += f" These are the {len(bars)} largest." * (len(bars) < len(changes))
    chart = build_row_plot(caption, partial(plot_changes, changes=bars, unit=run.unit), bars)
    table = change_tables.tabulate_variants(run, every_level=True)
    blocks: list[Block] = [
        Plots([chart], columns=1),
        TableBlock("Each variant's capital, and its change ± the Monte Carlo error", *table),
    ]
    return Section("Variants", "variants", blocks, sheet="Variants")


def build_programmes(run: Run) -> Section | None:
    if (programmes := run.result.programmes) is None:
        return None
    draw = partial(plot_programmes, programmes=programmes, unit=run.unit)
    plots = [Plot("Premium against relief of capital. Thin lines: Monte Carlo error.", draw)]
    if any(
        programme.relief.value != programme.relief_before_cap.value
        for programme in programmes.values()
    ):
        plots.append(Plot("The same before the cap on relief.", partial(draw, capped=False)))
    blocks: list[Block] = [
        Plots(plots, columns=len(plots)),
        TableBlock(*policy_tables.tabulate_programmes(programmes)),
        policy_tables.EFFICIENCY_LEGEND,
    ]
    return Section("Insurance programmes", "programmes", blocks, sheet="Programmes")
