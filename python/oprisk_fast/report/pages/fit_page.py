"""The report of `oprisk fit`."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

from ..._html import format_number, format_significant
from ...capital import Estimate
from ...fitting import Candidate, Ranking
from ...fitting.fitted import get_sample
from ...lossfile.losses import Losses
from ...workflow.family_choice import Findings, format_with_interval, list_inputs
from ...workflow.group_choice import GroupFindings
from ..plots.severity_choice import plot_annual_vars
from ..plots.single_losses import plot_qq, plot_stability, plot_tail
from ..tables import fit_tables
from ..tables.entries import CONFIDENCE_INTERVAL, format_level
from ..tables.loss_tables import tabulate_reconciliation
from .cell_sections import MAX_PLOTTED_CELLS
from .page import Block, Cards, Code, Facts, Plot, Plots, Section, TableBlock, Warnings, write_page
from .sections import build_reproducibility, build_tail_plots

_MAX_ALTERNATIVES = 4


def _build_summary(findings: Findings) -> Section:
    ranking, frequency, annual = findings.ranking, findings.frequency, findings.annual
    proposed = ranking.proposed
    splice = proposed if proposed in ranking.splices else ranking.tail
    start, count = fit_tables.get_tail_start(splice)
    cards: list[tuple[str, Any, str]] = []
    if annual is not None:
        value, low, high = format_with_interval(annual.proposed, annual.low, annual.high)
        interval = f"{CONFIDENCE_INTERVAL} {low} to {high}"
        cards.append((f"Annual {format_level(annual.level)} VaR", value, interval))
    remark = (
        "empirical body, GPD tail"
        if proposed in ranking.splices
        else f"AIC {proposed.fit.aic:,.1f}"
    )
    cards.append(("Proposed severity", proposed.fit.family, remark))
    if start is not None:
        cards.append(("The tail starts at", format_number(start, 4), f"{count:,} losses lie above"))
    if frequency is not None:
        rate = format_significant(frequency.distribution.mean(), 3)
        cards.append(("Losses a year", rate, frequency.family))
    facts = [("Data", str(findings.losses))]
    facts.append(("Severity", fit_tables.format_estimates(proposed.fit)))
    facts.append(("One loss", fit_tables.describe_quantile(ranking, proposed)))
    facts += [("Counts", line) for line in fit_tables.describe_frequency(findings)]
    blocks: list[Block] = [Cards(cards), *fit_tables.format_headline(findings)[1:]]
    blocks += [Warnings(findings.warnings), Facts(facts), Code("For a model file", findings.block)]
    return Section("Summary", "summary", blocks)


def _build_ranking(findings: Findings, *, plotted: bool = True) -> list[Block]:
    ranking, annual = findings.ranking, findings.annual
    blocks: list[Block] = [TableBlock(*fit_tables.tabulate_severities(findings))]
    blocks += [f"{family} was not fitted: {reason}" for family, reason in ranking.failed.items()]
    others = [candidate for candidate in ranking.by_weight if candidate is not ranking.proposed]
    alternatives = {candidate.name: candidate.fit for candidate in others[:_MAX_ALTERNATIVES]}
    draw = partial(plot_tail, model=ranking.proposed.fit, others=alternatives)
    plots = [Plot("Log-log plot of the losses against the leading severities.", draw)]
    if annual is not None:
        caption = (
            "Each severity's VaR with its 95% confidence interval. The band is the interval over "
            "them all. The proposal is orange, and those with no weight are grey."
        )
        draw = partial(plot_annual_vars, ranking=ranking, annual=annual)
        plots.insert(0, Plot(caption, draw, height=0.7 + 0.2 * len(annual.each), left=1.5))
    return blocks + [Plots(plots, columns=1)] * plotted


def _build_tables(ranking: Ranking) -> list[Block]:
    tables = fit_tables.tabulate_families(ranking), fit_tables.tabulate_tests(ranking)
    return [TableBlock(*table) for table in tables]


def _build_details(ranking: Ranking, candidate: Candidate) -> list[Block]:
    fit = candidate.fit
    facts = [(name, Estimate(value, fit.se[name])) for name, value in fit.parameters.items()]
    descriptions = [("One loss", fit_tables.describe_quantile(ranking, candidate))]
    descriptions.append(("Tests of fit (p)", fit_tables.format_tests(candidate)))
    if fraction := fit.mass_below_threshold:
        below = f"{100 * fraction:.3g}% of all losses, by this fit"
        descriptions.append(("Below the threshold", below))
    plots = [
        Plot("Log-log plot.", partial(plot_tail, model=fit)),
        Plot("QQ plot.", partial(plot_qq, model=fit)),
    ]
    return [Facts([*facts, *descriptions]), Warnings(fit.warnings), Plots(plots)]


def _build_tail(findings: Findings) -> Section:
    tail, losses = findings.ranking.tail, get_sample(findings.ranking.best.fit)
    start = None if tail is None else tail.fit.parameters["splice_at"]
    stability = Plot(
        "The GPD's xi by threshold, with a 95% confidence band. It is level once the GPD holds.",
        partial(plot_stability, losses=losses, splice_at=start),
    )
    blocks: list[Block] = [Plots([*build_tail_plots(losses, start, None), stability])]
    blocks.append(TableBlock(*fit_tables.tabulate_thresholds(findings)))
    ranking, children = findings.ranking, []
    for candidate, anchor in {ranking.proposed: "proposed-tail", tail: "gpd-tail"}.items():
        if candidate is not None and candidate in ranking.splices:
            title = f"GPD {candidate.name}, empirical body"
            children.append(Section(title, anchor, _build_details(ranking, candidate)))
    return Section("The tail", "tail", blocks, children)


def _build_closing_sections(losses: Losses, command: Sequence[str], seed: int) -> list[Section]:
    inputs = [entry | {"file": os.path.basename(entry["file"])} for entry in list_inputs(losses)]
    table = TableBlock(*tabulate_reconciliation(losses))
    section = Section("Reconciliation", "reconciliation", [table])
    return [section, build_reproducibility(command, seed, inputs)]


def write_group_fits(
    path: str | os.PathLike[str], group_findings: GroupFindings, command: Sequence[str]
) -> None:
    """Write the report of `oprisk fit --by`."""
    losses = group_findings.losses
    blocks: list[Block] = [
        Facts([("Data", str(losses))]),
        TableBlock(*fit_tables.tabulate_groups(group_findings)),
        Warnings(group_findings.warnings),
        Code("For a model file", group_findings.block),
    ]
    fitted = [(name, findings) for name, _, findings in group_findings.rows if findings]
    children, severities = [], dict(fit_tables.format_group_estimates(group_findings))
    for index, (name, findings) in enumerate(fitted):
        facts = [("Data", str(findings.losses)), ("Severity", severities[name])]
        facts += [("Counts", line) for line in fit_tables.describe_frequency(findings)]
        ranking = _build_ranking(findings, plotted=index < MAX_PLOTTED_CELLS)
        ranking += _build_tables(findings.ranking)
        children.append(Section(name, f"group-{index + 1}", [Facts(facts), *ranking]))
    sections = [Section("Summary", "summary", blocks)]
    sections.append(Section("Each group", "groups", [], children))
    sections += _build_closing_sections(losses, command, group_findings.seed)
    subtitle = f"{len(losses):,} losses in {len(group_findings.groups):,} groups"
    write_page(path, f"Fit of {losses.file.name}", subtitle, sections)


def write_fit(path: str | os.PathLike[str], findings: Findings, command: Sequence[str]) -> None:
    """Write the report of `findings`; `command` is recorded for reproducibility."""
    ranking, losses = findings.ranking, findings.losses
    families = [
        Section(candidate.fit.family, f"family-{index}", _build_details(ranking, candidate))
        for index, candidate in enumerate(ranking.candidates, 1)
    ]
    sections = [
        _build_summary(findings),
        Section("Ranking", "ranking", _build_ranking(findings)),
        _build_tail(findings),
        Section("Each family", "families", _build_tables(ranking), families),
        *_build_closing_sections(losses, command, findings.seed),
    ]
    write_page(path, f"Fit of {losses.file.name}", f"{len(losses):,} losses", sections)
