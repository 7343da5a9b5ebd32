"""`oprisk run`: from a model file to capital."""

import argparse
import contextlib
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..._errors import InputError, capture_warnings
from ..._html import escape_controls
from ...capital.cluster import connect
from ...capital.model.cell import list_posteriors
from ...capital.montecarlo.checkpoint import Checkpoint
from ...capital.simulation import METHODS
from ...report import write_run, write_xlsx
from ...report.tables.run_tables import summarize_warnings
from ...workflow.cells.saved_posteriors import (
    check_output_directory,
    make_file_name,
    save_posteriors,
)
from ...workflow.model import Model, Run, list_input_paths, load_model
from ..loss_options import add_accept_argument, parse_number
from ..outputs import (
    add_overwrite_argument,
    check_outputs,
    check_replaceable,
    is_replaceable,
    is_terminal,
    write_output,
)
from ..progress import show_progress
from ..reporting import (
    OutputWriters,
    add_report_argument,
    add_xlsx_argument,
    check_report_options,
    emit_outputs,
)
from ..text.run_text import print_run
from ..text.terminal import print_message


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.toml", help="the model file; 'oprisk init DIR' writes one")
    years_help = "years to simulate; with a tolerance, the maximum"
    add("--years", type=parse_number, metavar="N", help=years_help)
    add("--seed", type=int, metavar="N", help="default: the model's, or else one is drawn")
    add("--jobs", type=int, default=-1, metavar="N", help="parallel jobs (default: every core)")
    add("--method", metavar="M", help=f"one of {', '.join(METHODS)}")
    add("--tolerance", type=float, metavar="X", help="the VaR's relative standard error to reach")
    add(
        "--no-uncertainty",
        dest="uncertainty",
        action="store_false",
        default=None,
        help="skip the confidence or credible intervals for parameter uncertainty",
    )
    add("--check", action="store_true", help="compare with the FFT and single-loss figures")
    add("--json", metavar="FILE", help="write the result; with -, print it and nothing else")
    add("--csv", metavar="FILE", help="write the capital table; - as for --json")
    add_report_argument(parser)
    add_xlsx_argument(parser)
    add(
        "--save-posteriors", metavar="DIR", help="write each Bayesian cell's posterior, to build on"
    )
    add_overwrite_argument(parser)
    add_accept_argument(parser)
    add("--checkpoint", metavar="FILE", help="keep the state there; if it exists, resume from it")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def run(arguments: argparse.Namespace) -> int:
    model = load_model(arguments.model, accept=arguments.accept)
    if arguments.checkpoint == "-":
        raise InputError("--checkpoint requires the name of a file; got '-'")
    check_outputs(arguments, list_input_paths(model))
    if arguments.save_posteriors is not None:
        check_output_directory(arguments.save_posteriors, list_input_paths(model))
        if not arguments.overwrite:
            _check_posterior_files(model, arguments)
    check_report_options(arguments)
    checkpoint = None if arguments.checkpoint is None else Checkpoint(arguments.checkpoint)
    cluster = (
        contextlib.nullcontext() if arguments.scheduler is None else connect(arguments.scheduler)
    )
    with cluster, show_progress() as progress, capture_warnings():
        finished = model.run(
            years=arguments.years,
            seed=arguments.seed,
            method=arguments.method,
            tolerance=arguments.tolerance,
            uncertainty=arguments.uncertainty,
            check=arguments.check,
            n_jobs=arguments.jobs,
            progress=progress,
            checkpoint=checkpoint,
        )
    files: OutputWriters = [
        (arguments.save_posteriors, partial(save_posteriors, finished.cells, finished.warnings)),
        (arguments.json, lambda path: write_output(path, finished.to_json())),
        (arguments.csv, partial(_write_csv, finished)),
        (arguments.report, partial(_write_with_progress, "Report", write_run, finished)),
        (arguments.xlsx, partial(_write_with_progress, "Workbook", write_xlsx, finished)),
    ]
    emit_outputs(files, partial(print_run, finished), partial(_warn, finished))
    if checkpoint is not None:
        checkpoint.remove()
    return 0


def _check_posterior_files(model: Model, arguments: argparse.Namespace) -> None:
    directory, flag = Path(arguments.save_posteriors), "--save-posteriors"
    # The file names come from the estimated cells, so estimate only if a collision is possible.
    if all(is_replaceable(path, flag) for path in directory.glob("*.npz")):
        return
    with capture_warnings():
        cells = model.cells(seed=arguments.seed, n_jobs=arguments.jobs)
    for cell in filter(list_posteriors, cells):
        check_replaceable(directory / make_file_name(cell.name), flag)


def _write_csv(finished: Run, path: str) -> None:
    table = finished.to_csv()
    if is_terminal(path):
        # All text is quoted, so this escapes a newline in a name but not the one after a row.
        table = re.sub('"[^"]*"', lambda field: escape_controls(field[0]), table)
    elif path != "-" and not table.isascii():
        # Without the BOM, Excel reads names with accents in a Windows code page.
        table = "\ufeff" + table
    write_output(path, table)


def _write_with_progress(
    stage: str, write: Callable[[str, Run], None], finished: Run, path: str
) -> None:
    with show_progress() as progress:
        progress(stage, 0, 1)
        write(path, finished)


def _warn(finished: Run) -> None:
    for message in summarize_warnings(finished.warnings, "--json lists them all"):
        print_message("warning", message)
