"""`oprisk fit`: rank severity families on a loss file, with confidence intervals."""

import argparse
from functools import partial
from typing import Any

from ..._checks import validate_integer
from ..._parallel import check_jobs
from ...fitting.ranking import DEFAULT_FAMILIES, RANKABLE
from ...lossfile.questions import format_keys_as_flags
from ...lossfile.reader import LossReader
from ...lossfile.reader_options import Usage
from ...report.pages.fit_page import write_fit, write_group_fits
from ...workflow.family_choice import FitSettings, propose_model
from ...workflow.group_choice import fit_groups
from ..loss_options import add_loss_arguments, collect_loss_keys, load_losses
from ..outputs import add_overwrite_argument
from ..process import use_worker_processes
from ..progress import show_progress
from ..reporting import add_report_argument, check_destinations, emit_result
from ..text.fit_text import print_fit, print_group_fits

# Fewer refits than this are done before worker processes would have started.
_MIN_PARALLEL_REFITS = 400


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a CSV, TSV or Parquet file or a workbook of losses")
    add("--by", action="append", metavar="COLUMN", help="fit each label of a column; repeatable")
    families = f"families to rank, from {', '.join(RANKABLE)} (default: all but the last two)"
    add("--families", metavar="A,B", help=families)
    tail = "where the tail starts: an amount, a quantile such as 90%%, or auto (the default)"
    add("--splice-at", type=_parse_amount_or_text, metavar="X", help=tail)
    add("--level", type=float, default=0.999, metavar="P", help="level of the VaR (default: 0.999)")
    samples = "bootstrap samples for every family (default: 99, for the proposed one and the tail)"
    add("--resamples", type=int, metavar="N", help=samples)
    add("--seed", type=int, default=0, metavar="N", help="seed of the bootstrap (default: 0)")
    add("--jobs", type=int, metavar="N", help="processes (default: every core, if it pays)")
    add("--json", metavar="FILE", help="write the findings as JSON; - for standard output alone")
    add("--verbose", action="store_true", help="add every family's parameters and tests of fit")
    add_report_argument(parser)
    add_overwrite_argument(parser)
    add_loss_arguments(parser)


def _parse_amount_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(arguments: argparse.Namespace) -> int:
    check_destinations(arguments)
    seed = validate_integer("--seed", arguments.seed)
    reader, keys = LossReader(), {"file": arguments.file} | collect_loss_keys(arguments)
    losses = load_losses(arguments.file, arguments, Usage(), reader)
    families, jobs = arguments.families, check_jobs(arguments.jobs)
    if families is not None:
        families = families.replace(",", " ").split()
    if jobs is None:
        refits = (arguments.resamples or 0) * len(families or DEFAULT_FAMILIES)
        jobs = -1 if refits >= _MIN_PARALLEL_REFITS else 1
    options = {name: getattr(arguments, name) for name in ("splice_at", "level", "resamples")}
    # A refit is many small NumPy calls, which hold the GIL, so threads would not help.
    with use_worker_processes(jobs), show_progress() as progress:
        settings = FitSettings(
            families=families, seed=seed, n_jobs=jobs, progress=progress, **options
        )
        if arguments.by is None:
            findings: Any = propose_model(losses, keys, settings)
        else:
            columns = list(dict.fromkeys(arguments.by))
            with format_keys_as_flags():
                findings = fit_groups(reader, losses, keys, columns, arguments.accept, settings)
    printer, writer = (
        (print_fit, write_fit) if arguments.by is None else (print_group_fits, write_group_fits)
    )
    emit_result(arguments, findings, partial(printer, verbose=arguments.verbose), writer)
    return 0
