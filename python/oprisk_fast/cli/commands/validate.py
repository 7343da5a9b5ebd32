"""`oprisk validate`: the validator's pack for a model file."""

import argparse

from ..._errors import capture_warnings
from ...report.pages.validation_page import write_validation
from ...report.tables import run_tables, validation_tables
from ...workflow.model import list_input_paths, load_model
from ...workflow.validation.pack import Validation, validate_model
from ..loss_options import add_accept_argument, parse_number
from ..outputs import add_overwrite_argument, check_outputs
from ..progress import show_progress
from ..reporting import add_report_argument, add_xlsx_argument, check_report_options, emit_result
from ..text.terminal import print_captioned, print_lines

_MAX_ROWS = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.toml", help="the model file")
    add("--years", type=parse_number, metavar="N", help="years for each change (default: 131,072)")
    add("--seed", type=int, metavar="N", help="default: the model's, or else one is drawn")
    add("--jobs", type=int, default=-1, metavar="N", help="parallel jobs (default: every core)")
    add("--json", metavar="FILE", help="write the figures; with -, print them and nothing else")
    add_report_argument(parser)
    add_xlsx_argument(parser)
    add_overwrite_argument(parser)
    add_accept_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    model = load_model(arguments.model, accept=arguments.accept)
    check_report_options(arguments)
    check_outputs(arguments, list_input_paths(model))
    options = {"years": arguments.years, "seed": arguments.seed, "n_jobs": arguments.jobs}
    with show_progress() as progress, capture_warnings():
        validation = validate_model(model, **options, progress=progress)
    emit_result(arguments, validation, _show, write_validation)
    return 0


def _show(validation: Validation) -> None:
    print_lines(run_tables.format_headline(validation.run), style="bold")
    print_lines(
        *validation_tables.describe_uncertainties(validation),
        validation_tables.describe_method(validation),
    )
    for title, content in validation_tables.build_contents(validation, _MAX_ROWS).values():
        print()
        print_lines(title.upper(), style="bold")
        for item in content:
            if isinstance(item, str):
                print_lines(item)
            else:
                print_captioned(*item, optional=[(4,)] * (title == "Sensitivities"))
