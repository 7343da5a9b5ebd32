"""`oprisk compare`: the samplers side by side, on one posterior."""

import argparse
from typing import Any

from ..._checks import validate_choice, validate_integer
from ..._errors import InputError
from ..._html import escape_controls
from ...bayes.mcmc.chains import SamplerConfig
from ...bayes.target.arguments import gather_evidence
from ...bayes.target.evidence import Evidence
from ...distributions import SAMPLED
from ...lossfile.reader_options import Usage
from ...report.pages.compare_page import write_compare
from ...report.tables import compare_tables
from ...workflow.cells.cell_data import get_sample_options
from ...workflow.sampler_trials import (
    SAMPLERS,
    SamplerComparison,
    build_published_evidence,
    compare_samplers,
)
from ..loss_options import add_loss_arguments, collect_loss_keys, load_losses
from ..outputs import add_overwrite_argument
from ..reporting import add_report_argument, check_destinations, emit_result
from ..text.terminal import create_console, print_captioned, print_lines

_FAMILIES = list(SAMPLED)
_PUBLISHED = "35 synthetic losses whose logs have mean 16.143 and sd 0.913; lognormal, flat prior"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", help="losses (default: the published lognormal set-up)")
    add("--family", metavar="NAME", help=f"for FILE: {', '.join(_FAMILIES)} (default: the first)")
    add("--samplers", metavar="A,B", help=f"from {', '.join(SAMPLERS)} (default: all)")
    add("--draws", type=int, default=5000, metavar="N", help="of each chain (default: 5000)")
    add("--warmup", type=int, default=500, metavar="N", help="of each chain (default: 500)")
    add("--chains", type=int, default=4, metavar="N", help="(default: 4)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--json", metavar="FILE", help="write the figures as JSON; - for standard output alone")
    add_report_argument(parser)
    add_overwrite_argument(parser)
    add_loss_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_destinations(arguments)
    config = SamplerConfig.from_arguments(
        "auto", arguments.draws, arguments.warmup, arguments.chains, None
    )
    names = (arguments.samplers or "").replace(",", " ").split() or list(SAMPLERS)
    samplers = [validate_choice("sampler", name, SAMPLERS) for name in dict.fromkeys(names)]
    seed = validate_integer("--seed", arguments.seed)
    comparison = compare_samplers(*_build_evidence(arguments), samplers, config, seed)
    emit_result(arguments, comparison, _show, write_compare)
    return 0


def _build_evidence(arguments: argparse.Namespace) -> tuple[Evidence, str, list[dict[str, Any]]]:
    if arguments.file is None:
        for key in [*collect_loss_keys(arguments), *(["family"] if arguments.family else [])]:
            raise InputError(f"--{key.replace('_', '-')} is about a loss file: name one")
        return build_published_evidence(), _PUBLISHED, []
    family = validate_choice("family", arguments.family or _FAMILIES[0], _FAMILIES)
    losses = load_losses(arguments.file, arguments, Usage(fits_rate=False, family=family))
    evidence = gather_evidence(family, losses.amounts, **get_sample_options(losses))
    record = {"file": arguments.file, "sha256": losses.sha256, "rows": losses.rows}
    return evidence, f"{losses}; {family}, default priors", [record]


def _show(comparison: SamplerComparison) -> None:
    console, config = create_console(), comparison.effort
    console.print(escape_controls(comparison.setup))
    console.print(
        f"{config.chains} chains of {config.draws:,} draws after {config.warmup:,} of warm-up, "
        f"on one core; seed {comparison.seed}"
    )
    for name in comparison.trials[0].scores:
        print_captioned(*compare_tables.tabulate_scores(comparison, name), optional=[(7, 8)])
    print()
    print_lines(compare_tables.LEGEND)
