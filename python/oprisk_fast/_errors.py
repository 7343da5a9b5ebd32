"""The one error and the one warning that the package raises, each with a kind and a cell."""

import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, Self

_PACKAGE = str(Path(__file__).parent)


class _ClassifiedError(Exception):
    def __init__(self, *args: Any, kind: str = "bad-input", cell: str | None = None) -> None:
        super().__init__(*args)
        self.kind, self.cell = kind, cell


class InputError(_ClassifiedError, ValueError):
    """An argument, a model or a file cannot be used. The message says which, and why.

    Attributes
    ----------
    kind
        One of the kinds that the manual lists, such as "bad-input".
    cell
        The name of the cell at fault, or None.
    """

    location: str | None = None


class Unsupported(InputError):
    """A feature that an engine does not support. `reason` is the message without `advice`."""

    def __init__(self, reason: str, advice: str = "", cell: str | None = None) -> None:
        super().__init__(f"{reason}: {advice}" if advice else reason, kind="unsupported", cell=cell)
        self.reason = reason


class OpriskWarning(_ClassifiedError, UserWarning):
    """A figure was computed, but there is a reason not to trust it.

    Attributes
    ----------
    kind
        One of the kinds that the manual lists, such as "infinite-moment".
    cell
        The name of the cell that it is about, or None.
    """


class Diagnostic(str):
    """The text of a warning, with its `kind` and the name of its `cell` or None.

    It is `accepted` if it is an input error that the user has downgraded to a warning.
    """

    kind: str
    cell: str | None
    accepted: bool

    def __new__(cls, kind: str, text: str, cell: str | None = None, accepted: bool = False) -> Self:
        diagnostic = super().__new__(cls, text)
        diagnostic.kind, diagnostic.cell, diagnostic.accepted = kind, cell, accepted
        return diagnostic

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnostic, (self.kind, str(self), self.cell, self.accepted)

    def with_prefix(self, prefix: str, cell: str | None = None) -> Self:
        copy = type(self)(self.kind, prefix + self)
        vars(copy).update(vars(self), cell=cell or self.cell)
        return copy


class _DiagnosticList(list[Diagnostic]):
    """An append-only list with constant-time membership tests."""

    def __init__(self) -> None:
        self._texts: set[object] = set()
        self._indexed_count = 0

    def __contains__(self, text: object) -> bool:
        added = self[self._indexed_count :]
        self._texts.update(added)
        self._indexed_count += len(added)
        return text in self._texts


_CAPTURED: ContextVar[list[Diagnostic] | None] = ContextVar("captured", default=None)
_CAPTURE_LOCK = threading.Lock()


def prefix_warnings[D: Diagnostic](
    prefix: str, diagnostics: Iterable[D], cell: str | None = None
) -> list[D]:
    """Copies, each with `prefix` before its text."""
    return [diagnostic.with_prefix(prefix, cell) for diagnostic in diagnostics]


@contextmanager
def add_error_context(location: str, cell: str | None = None) -> Iterator[None]:
    """Start the message of any `InputError` with `location`, once."""
    try:
        yield
    except InputError as error:
        if error.location != location:
            error.args, error.location = (f"{location}: {error}",), location
        error.cell = cell or error.cell
        raise


@contextmanager
def capture_warnings() -> Iterator[list[Diagnostic]]:
    """Capture this context's warnings in a list, without duplicates, instead of emitting them."""
    diagnostics = _DiagnosticList()
    token = _CAPTURED.set(diagnostics)
    try:
        yield diagnostics
    finally:
        _CAPTURED.reset(token)


def warn(kind: str, text: str, cell: str | None = None) -> None:
    emit_warnings([Diagnostic(kind, text, cell)])


def emit_warnings(diagnostics: Iterable[Diagnostic]) -> None:
    """Emit each as an `OpriskWarning` that points at the first caller outside the package."""
    if (captured := _CAPTURED.get()) is not None:
        added = list(diagnostics)
        with _CAPTURE_LOCK:  # the tasks of a run share their caller's list
            captured += (diagnostic for diagnostic in added if diagnostic not in captured)
        return
    frame: FrameType | None = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    for diagnostic in diagnostics:
        warning = OpriskWarning(str(diagnostic), kind=diagnostic.kind, cell=diagnostic.cell)
        warnings.warn(warning, stacklevel=depth)
