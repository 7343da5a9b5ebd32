"""`oprisk inspect`: how a loss file would be read, with every open choice at once."""

import argparse
import math
import shlex
from functools import partial
from typing import Any

from ..._errors import InputError, emit_warnings
from ...lossfile.questions import format_keys_as_flags, format_setting
from ...lossfile.reader_options import to_arguments
from ...report.tables.loss_tables import format_amount, tabulate_reconciliation
from ...workflow.inspection import Inspection, inspect_losses
from ...workflow.result_file import format_json
from ..loss_options import add_loss_arguments, collect_loss_keys, list_input_files
from ..outputs import add_overwrite_argument, check_outputs, write_output
from ..reporting import emit_outputs
from ..text.terminal import escape_controls, print_captioned, print_lines

_MAX_LABELS = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a CSV, TSV or Parquet file or a workbook of losses")
    add("--json", metavar="FILE", help="write the findings as JSON; - for standard output alone")
    add_overwrite_argument(parser)
    add_loss_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    check_outputs(arguments, list_input_files(arguments))
    with format_keys_as_flags():
        keys = to_arguments(collect_loss_keys(arguments))
        inspection = inspect_losses(arguments.file, **keys, accept=arguments.accept)
        files = [
            (arguments.json, lambda path: write_output(path, format_json(inspection.to_dict())))
        ]
        warn = partial(emit_warnings, inspection.warnings)
        emit_outputs(files, partial(_show, inspection, arguments), warn)
    if inspection.problem:
        raise InputError(inspection.problem)
    return 0


def _show(inspection: Inspection, arguments: argparse.Namespace) -> None:
    sheet = "" if inspection.sheet is None else f", sheet {inspection.sheet!r}"
    header = f" under the header in row {inspection.header_row}" if inspection.header_row else ""
    print_lines(f"{inspection.file.name}{sheet}: {inspection.rows:,} rows{header}", style="bold")
    columns = [
        [c["name"], c["holds"], c["filled"], c["example"][:24], c["role"] or ""]
        for c in inspection.columns
    ]
    print_captioned("Columns", ["Name", "Holds", "Filled", "Example", "Used as"], columns)
    keys = "row", "date_as_written", "date", "amount_as_written"
    preview = [[*map(row.get, keys), _format_amount(row["amount"])] for row in inspection.preview]
    print_captioned("The first rows", ["Row", "Date", "read as", "Amount", "read as"], preview)
    if inspection.losses is not None:
        assumed = _format_flags(_get_assumed_settings(inspection))
        print()
        print_lines(*[f"Assuming {' '.join(assumed)}:"] * bool(assumed), str(inspection.losses))
        print_captioned(*tabulate_reconciliation(inspection.losses), optional=[(1,)])
        _print_counts("year", inspection.by_year, len(inspection.by_year))
        for name, rows in inspection.by_label.items():
            _print_counts(name, rows, _MAX_LABELS)
    _print_choices(inspection, arguments)


def _format_amount(value: float) -> str | None:
    return None if math.isnan(value) else f"{value:,.12g}"


def _print_counts(name: str, entries: list[dict[str, Any]], max_rows: int) -> None:
    rows = [list(entry.values()) for entry in entries]
    if len(remainder := rows[max_rows:]) > 1:
        _, counts, amounts = zip(*remainder, strict=True)
        rows[max_rows:] = [[f"{len(remainder)} others", sum(counts), sum(amounts)]]
    total = sum(amount for *_, amount in rows)
    table = [
        [label or "(empty)", count, format_amount(amount, total)] for label, count, amount in rows
    ]
    print_captioned(f"By {name}", ["", "Losses", "Amount"], table)


def _get_assumed_settings(inspection: Inspection) -> dict[str, Any]:
    return {
        key: value for choice in inspection.choices for key, value in choice["settings"].items()
    }


def _format_flags(settings: dict[str, Any]) -> list[str]:
    return [format_setting(k, v) for k, v in settings.items() if v is not None and v is not False]


def _print_choices(inspection: Inspection, arguments: argparse.Namespace) -> None:
    print()
    if inspection.choices:
        print_lines("Open choices", style="bold")
    for choice in inspection.choices:
        key, question = choice["key"], choice["question"].removeprefix(str(inspection.file))
        line = f"{'Needed' if choice['required'] else 'Optional'}: {question.lstrip(':, ')}"
        if choice["kind"] is None:
            examples = " or ".join(format_setting(key, value) for value in choice["options"])
            line += f" Consider {examples or format_setting(key, 'N')}"
        print_lines(line, indent=2)
    if inspection.losses is None:
        return
    keys = to_arguments(collect_loss_keys(arguments)) | _get_assumed_settings(inspection)
    flags = _format_flags(keys | {"accept": arguments.accept or None})
    command = " ".join(["oprisk fit", shlex.quote(arguments.file), *flags])
    if any(choice["required"] and not choice["settings"] for choice in inspection.choices):
        print("\nTo fit it, answer the other needed choices, and add them to:")
    else:
        print(
            "\nTo fit it as read here:" if inspection.choices else "No choice is open. To fit it:"
        )
    # Not through rich: a wrapped line would no longer be one command.
    print(f"\n{escape_controls(command)}")
