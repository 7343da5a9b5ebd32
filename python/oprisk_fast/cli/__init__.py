"""The `oprisk` command."""

__lazy_modules__ = ["oprisk_fast.cli.text.terminal"]

import argparse
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any, NoReturn

from .._errors import InputError, OpriskWarning
from .._version import __version__
from . import commands
from .process import Terminated, guard_streams, handle_termination, suppress_manager_key_error
from .text.terminal import print_error, print_message

__all__ = ["main"]

# Each key names a module that `commands` imports lazily.
_COMMANDS = {
    "run": "compute capital from a model file",
    "validate": "test a model, and show the sensitivity of its capital",
    "diff": "show why the capital differs between two model files",
    "init": "write a starter model into a directory",
    "inspect": "show how a loss file would be read",
    "fit": "rank severity families on a loss file",
    "compare": "compare the posterior samplers",
    "info": "print the version and the instruction set in use",
}
_EXIT_BAD_INPUT, _EXIT_TEMPFAIL = 2, 75  # 75 is EX_TEMPFAIL of sysexits.h


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _dispatch(argv: Sequence[str]) -> int:
    parser = _Parser(prog="oprisk", description="Operational-risk capital, with error bars.")
    parser.add_argument("--version", action="version", version=f"oprisk-fast {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        command = subparsers.add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False
        )
        if name in argv[:1]:
            module = getattr(commands, name)
            module.add_arguments(command)
            command.set_defaults(command=module.run, argv=["oprisk", *argv])
    if not argv:
        parser.print_help(sys.stderr)
        return _EXIT_BAD_INPUT
    try:
        arguments = parser.parse_args(argv)
    except SystemExit:  # --help or --version has been printed
        return 0
    return int(arguments.command(arguments))


@contextmanager
def _configure_messages() -> Iterator[None]:
    """Print each warning once, as one line, and suppress the tracebacks that Dask logs."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print_message("warning", str(message))

    disabled = logging.root.manager.disable
    with warnings.catch_warnings():
        warnings.simplefilter("always", OpriskWarning)
        # After Ctrl-C, joblib remarks on the tasks that were dropped.
        warnings.filterwarnings("ignore", ".*adjusting the input task iterator")
        warnings.showwarning = show_once
        logging.disable(logging.ERROR)
        try:
            yield
        finally:
            logging.disable(disabled)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    It is 0, or 2 for bad input, or 75 if the workers were lost, or 128 plus the signal that
    stopped it.
    """
    with guard_streams(), suppress_manager_key_error():
        try:
            with _configure_messages(), handle_termination():
                status = _dispatch(sys.argv[1:] if argv is None else list(argv))
                sys.stdout.flush()
            return status
        except KeyboardInterrupt:
            print_message("oprisk", "interrupted")
            return 128 + signal.SIGINT
        except Terminated as stop:
            print_message("oprisk", "terminated")
            return 128 + int(stop.args[0])
        except BrokenPipeError:
            return 128 + signal.SIGPIPE
        except BrokenExecutor:
            print_message(
                "error", "a worker process was killed, possibly out of memory; reduce --jobs"
            )
            return _EXIT_TEMPFAIL
        except (InputError, MemoryError, OSError) as error:
            print_error(error)
            is_transient = getattr(error, "kind", "") == "cluster-lost"
            return _EXIT_TEMPFAIL if is_transient else _EXIT_BAD_INPUT
