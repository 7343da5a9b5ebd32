"""The command as a process: its standard streams, its signals and its worker processes."""

import io
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, NoReturn, TextIO

import joblib


class Terminated(BaseException):
    """Raised by SIGTERM and SIGHUP, to clean up as Ctrl-C does. `args[0]` is the signal."""


class _ErrorSuppressingStream:
    """A stream for messages that ignores write errors, so that the command continues."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError, ValueError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError, ValueError):
            self._stream.flush()

    def isatty(self) -> bool:
        with suppress(ValueError):
            return self._stream.isatty()
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _redirect_to_null(descriptor: int, flags: int) -> None:
    if (null := os.open(os.devnull, flags)) != descriptor:
        os.dup2(null, descriptor)
        os.close(null)
    os.set_inheritable(descriptor, True)


def _ensure_stream(stream: TextIO | None, descriptor: int, flags: int) -> TextIO:
    """Return `stream`, or a substitute if closed, lest the next opened file take `descriptor`."""
    if stream is None:
        try:
            os.fstat(descriptor)
        except OSError:
            _redirect_to_null(descriptor, flags)
        stream = io.TextIOWrapper(io.FileIO(descriptor, "w", closefd=False))
    if isinstance(stream, io.TextIOWrapper):
        with suppress(OSError, ValueError):
            stream.reconfigure(errors="backslashreplace")
    return stream


@contextmanager
def guard_streams() -> Iterator[None]:
    """Ignore failures of standard error, and report no failure of either stream twice."""
    # Discarded results are an error, so the substitute for standard output is read-only.
    out = _ensure_stream(sys.stdout, 1, os.O_RDONLY)
    err = _ensure_stream(sys.stderr, 2, os.O_WRONLY)
    try:
        with redirect_stdout(out), redirect_stderr(_ErrorSuppressingStream(err)):  # type: ignore[type-var]
            yield
    finally:
        for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
            try:
                stream.flush()
            except OSError:  # Python would try again at exit, and change the exit status
                _redirect_to_null(stream.fileno(), os.O_WRONLY)
            except ValueError:
                pass


@contextmanager
def _handle_signal(signal_number: int, handler: Any) -> Iterator[None]:
    """Install `handler` temporarily, unless the signal is ignored, as under nohup."""
    previous = signal.getsignal(signal_number)
    if threading.current_thread() != threading.main_thread() or previous in (signal.SIG_IGN, None):
        yield
        return
    signal.signal(signal_number, handler)
    try:
        yield
    finally:
        signal.signal(signal_number, previous)


def _terminate(signal_number: int, _frame: Any) -> NoReturn:
    raise Terminated(signal_number)


@contextmanager
def handle_termination() -> Iterator[None]:
    with _handle_signal(signal.SIGTERM, _terminate), _handle_signal(signal.SIGHUP, _terminate):
        yield


def _exit_with_parent(parent_pid: int) -> None:
    """Exit this worker when the parent process has exited, even by SIGKILL."""

    def poll_parent() -> None:
        while os.getppid() == parent_pid:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=poll_parent, daemon=True).start()


@contextmanager
def _suppress_tracker_warnings() -> Iterator[None]:
    """Suppress the warnings of joblib's resource tracker as it cleans up after stopped workers."""
    previous = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, [previous, "ignore:resource_tracker"]))
    try:
        yield
    finally:
        if previous is None:
            del os.environ["PYTHONWARNINGS"]
        else:
            os.environ["PYTHONWARNINGS"] = previous


@contextmanager
def suppress_manager_key_error() -> Iterator[None]:
    """Suppress a harmless `KeyError` in the manager thread of joblib 1.6.

    After killing the workers, that thread may look up a task that it has just dropped.
    """
    previous = threading.excepthook

    def handle_exception(failure: threading.ExceptHookArgs) -> None:
        name = failure.thread and failure.thread.name
        if (name, failure.exc_type) != ("ExecutorManagerThread", KeyError):
            previous(failure)

    threading.excepthook = handle_exception
    try:
        yield
    finally:
        threading.excepthook = previous


@contextmanager
def use_worker_processes(jobs: int) -> Iterator[None]:
    """Run the enclosed tasks in processes, which never outlive the command."""
    with (
        _suppress_tracker_warnings(),
        joblib.parallel_config("loky", initializer=_exit_with_parent, initargs=(os.getpid(),)),
    ):
        if joblib.effective_n_jobs(jobs) > 1:
            # Workers start with SIGINT ignored, or each would print a traceback on Ctrl-C.
            with _handle_signal(signal.SIGINT, signal.SIG_IGN):
                started = joblib.Parallel(jobs, return_as="generator")([joblib.delayed(int)()])
            list(started)
        yield
