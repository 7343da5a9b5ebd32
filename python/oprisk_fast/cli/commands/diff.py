"""`oprisk diff`: why the capital differs between two model files."""

import argparse

from ..._errors import capture_warnings
from ...report.pages.difference_page import write_difference
from ...report.tables import change_tables
from ...workflow.model import list_input_paths, load_model
from ...workflow.model_difference import Difference, diff_models
from ..loss_options import add_accept_argument, parse_number
from ..outputs import add_overwrite_argument, check_outputs
from ..progress import show_progress
from ..reporting import add_report_argument, add_xlsx_argument, check_report_options, emit_result
from ..text.terminal import print_lines, print_table

_MAX_ROWS = 15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("old", metavar="OLD.toml", help="the model file as it was")
    add("new", metavar="NEW.toml", help="the model file as it is")
    add("--years", type=parse_number, metavar="N", help="years to run (default: about 131,072)")
    add("--seed", type=int, metavar="N", help="for both (default: the smaller of theirs)")
    add("--jobs", type=int, default=-1, metavar="N", help="parallel jobs (default: every core)")
    add("--json", metavar="FILE", help="write the steps; with -, print them and nothing else")
    add_report_argument(parser)
    add_xlsx_argument(parser)
    add_overwrite_argument(parser)
    add_accept_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    old = load_model(arguments.old, accept=arguments.accept)
    new = load_model(arguments.new, accept=arguments.accept)
    check_report_options(arguments)
    check_outputs(arguments, [*list_input_paths(old), *list_input_paths(new)])
    options = {"years": arguments.years, "seed": arguments.seed, "n_jobs": arguments.jobs}
    with show_progress() as progress, capture_warnings():
        difference = diff_models(old, new, **options, progress=progress)
    emit_result(arguments, difference, _show, write_difference)
    return 0


def _show(difference: Difference) -> None:
    print_lines(*change_tables.format_difference(difference), style="bold")
    if (kinds := change_tables.tabulate_kinds(difference))[1]:
        print_table(*kinds)
    max_rows = _MAX_ROWS + (len(difference.steps) == _MAX_ROWS + 1)
    header, rows = change_tables.tabulate_steps(difference, max_rows)
    if rows:
        print_table(header, rows, optional=[(3, 4)] * (len(header) > 4) + [(len(header) - 1,)])
    print()
    print_lines(change_tables.describe_difference_method(difference))
