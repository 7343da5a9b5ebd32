"""The `--report` and `--xlsx` flags, and the writing and printing of a command's results."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from .._errors import Diagnostic, InputError, OpriskWarning
from ..report import write_xlsx
from ..report.plots.style import require_report_extra
from ..report.tables.run_tables import summarize_warnings
from ..report.workbooks.results import check_workbook
from ..workflow.result_file import format_json
from .loss_options import list_input_files
from .outputs import check_outputs, write_output
from .text.terminal import print_error, print_message

type OutputWriters = Sequence[tuple[str | None, Callable[[str], Any]]]
"""For each output its path, or None if it was not requested, and its writer."""


def add_report_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="write a self-contained report")


def add_xlsx_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--xlsx", metavar="FILE.xlsx", help="write an Excel workbook")


def check_report_options(arguments: argparse.Namespace) -> None:
    """Validate `--report` and `--xlsx`, and their packages, before the computation starts."""
    if arguments.report == "-":
        raise InputError("--report requires the name of a file; got '-'")
    if arguments.report is not None:
        require_report_extra()
    if getattr(arguments, "xlsx", None) is not None:
        check_workbook(arguments.xlsx)


def check_destinations(arguments: argparse.Namespace) -> None:
    """Check `--json` and `--report` for a command that reads at most one file."""
    check_report_options(arguments)
    check_outputs(arguments, list_input_files(arguments))


def emit_outputs(files: OutputWriters, show: Callable[[], None], warn: Callable[[], None]) -> None:
    """Write each file that has a path, then show the results, then their warnings.

    The computation may have taken hours, so a failed step does not skip the others. A writer
    returns None, or the paths that it wrote in a directory.
    """
    written: list[Any] = []
    failures: list[Exception] = []

    @contextmanager
    def capture_failure() -> Iterator[None]:
        try:
            yield
            sys.stdout.flush()
        except Exception as error:
            failures.append(error)

    try:
        for path, write in files:
            if path is not None:
                with capture_failure():
                    paths = write(path)
                    written += [path] if paths is None else paths
    finally:
        if all(path != "-" for path, _ in files):
            with capture_failure():
                show()
        warn()
    for path in written:
        if path != "-":
            print_message("wrote", str(path))
    # A broken pipe is not reported, and a full standard output repeats one error in each step.
    errors = list({str(f): f for f in failures if not isinstance(f, BrokenPipeError)}.values())
    for failure in errors[:-1]:
        print_error(failure)
    if failures:
        raise (errors or failures)[-1]


def _warn(diagnostics: Iterable[Diagnostic]) -> None:
    # Use `warnings.warn`, so that a warning printed while reading is not repeated.
    for message in summarize_warnings(diagnostics, "--json lists them all"):
        warnings.warn(OpriskWarning(str(message)), stacklevel=1)


def emit_result(
    arguments: argparse.Namespace,
    result: Any,
    show: Callable[[Any], None],
    write_report: Callable[[str, Any, list[str]], None],
) -> None:
    """Print `result`, and write it as `--json`, `--report` and `--xlsx` request."""
    files = [
        (arguments.json, lambda path: write_output(path, format_json(result.to_dict()))),
        (arguments.report, lambda path: write_report(path, result, arguments.argv)),
        (getattr(arguments, "xlsx", None), lambda path: write_xlsx(path, result)),
    ]
    emit_outputs(files, partial(show, result), partial(_warn, result.warnings))
