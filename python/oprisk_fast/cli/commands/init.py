"""`oprisk init`: a starter model, and synthetic data for it to read."""

import argparse
import os
import shlex
from contextlib import ExitStack
from pathlib import Path

from ..._checks import validate_choice
from ..._errors import InputError
from ..._html import escape_controls
from ..._writing import write_atomically
from ..starters import STARTERS, build_starter_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = "; ".join(f"{name}: {starter.description}" for name, starter in STARTERS.items())
    parser.add_argument("directory", metavar="DIR", help="where to write; made if it is missing")
    parser.add_argument(
        "--template", metavar="NAME", default="losses", help=f"{kinds} (default: losses)"
    )


def run(arguments: argparse.Namespace) -> int:
    directory = Path(arguments.directory)
    files = build_starter_files(validate_choice("template", arguments.template, STARTERS))
    for path in filter(os.path.lexists, (directory / name for name in files)):
        raise InputError(f"{path} exists, and is left as it is: choose another directory")
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the directory {directory}: {error.strerror}") from None
    with ExitStack() as stack:
        for name, content in files.items():
            stack.enter_context(write_atomically(directory / name)).write(content)
    *data, model = files
    data_note = f", and synthetic data for it in {' and '.join(data)}" if data else ""
    print(escape_controls(f"Wrote {directory / model}{data_note}. Next:"))
    print(escape_controls(f"  oprisk run {shlex.quote(str(directory / model))}"))
    return 0
