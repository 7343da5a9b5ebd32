"""The findings of `oprisk fit`, for a terminal."""

from ...fitting import Candidate, Ranking
from ...lossfile.losses import Losses
from ...report.tables import fit_tables
from ...report.tables.loss_tables import tabulate_reconciliation
from ...workflow.family_choice import Findings
from ...workflow.group_choice import GroupFindings
from .terminal import print_captioned, print_lines


def _print_reconciliation(losses: Losses, verbose: bool) -> None:
    # With two steps, the file's rows are the losses.
    if verbose or len(losses.reconciliation) > 2:
        print_captioned(*tabulate_reconciliation(losses), optional=[(1,)])


def _print_block(block: str) -> None:
    print("\nFor a model file in the current directory:\n")
    # Not through rich: a wrapped or padded line would no longer be TOML.
    print(block)


def _print_severity(ranking: Ranking, candidate: Candidate) -> None:
    title = candidate.name
    if candidate in ranking.splices:
        start, count = fit_tables.get_tail_start(candidate)
        title = f"a GPD on the {count:,} losses above {start:,.7g}, with an empirical body"
    print()
    print_lines(f"{'Proposed' if candidate is ranking.proposed else 'Tail'}: {title}")
    tests = f"Tests of fit{' (p)' * bool(ranking.resamples)}: {fit_tables.format_tests(candidate)}"
    loss = fit_tables.describe_quantile(ranking, candidate)
    print_lines(fit_tables.format_estimates(candidate.fit), tests, loss, indent=2)


def _print_details(findings: Findings) -> None:
    ranking = findings.ranking
    print_captioned(*fit_tables.tabulate_families(ranking))
    print_captioned(*fit_tables.tabulate_tests(ranking))
    print("\nParameters ± standard errors")
    for candidate in (*ranking.candidates, *ranking.splices):
        print_lines(f"{candidate.name}: {fit_tables.format_estimates(candidate.fit)}", indent=2)
        # The proposal's warnings go to standard error.
        diagnostics = () if candidate is ranking.proposed else candidate.fit.warnings
        print_lines(*(f"! {diagnostic}" for diagnostic in diagnostics), indent=4)
    print_captioned(*fit_tables.tabulate_thresholds(findings))


def print_fit(findings: Findings, *, verbose: bool = False) -> None:
    ranking = findings.ranking
    print_lines(*fit_tables.format_headline(findings), style="bold")
    print()
    print_lines(str(findings.losses), *fit_tables.describe_frequency(findings))
    _print_reconciliation(findings.losses, verbose)
    print_captioned(*fit_tables.tabulate_severities(findings), optional=[(4,)])
    print_lines(*(f"{name} was not fitted: {reason}" for name, reason in ranking.failed.items()))
    _print_severity(ranking, ranking.proposed)
    if (tail := ranking.tail) is not None and ranking.proposed not in ranking.splices:
        _print_severity(ranking, tail)
        print_lines(
            *(f"! {diagnostic}" for diagnostic in tail.fit.warnings if not verbose), indent=4
        )
    if verbose:
        _print_details(findings)
    else:
        print("\n--verbose adds each family's parameters and tests, and the tail by threshold.")
    _print_block(findings.block)


def print_group_fits(group_findings: GroupFindings, *, verbose: bool = False) -> None:
    print_lines(str(group_findings.losses))
    _print_reconciliation(group_findings.losses, verbose)
    print_captioned(*fit_tables.tabulate_groups(group_findings), optional=[(3,), (2,)])
    if verbose:
        for name, _, findings in group_findings.rows:
            if findings is not None:
                print_captioned(
                    name, *fit_tables.tabulate_severities(findings)[1:], optional=[(4,)]
                )
        print("\nParameters ± standard errors")
        for name, estimates in fit_tables.format_group_estimates(group_findings):
            print_lines(f"{name}: {estimates}", indent=2)
    else:
        print("\n--verbose adds each group's other severities, and its parameters.")
    _print_block(group_findings.block)
