"""Atomic file output."""

import fcntl
import io
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ._errors import InputError


def _make_temporary_path(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")


def find_descriptor(path: Path) -> int | None:
    """The file descriptor that a path such as /dev/stdout or /dev/fd/3 refers to, or None.

    Such a path links to the open file; reopening or replacing it would truncate a log.
    """
    for _ in range(40):  # as many links as Linux follows
        directory = os.path.realpath(path.parent)
        if re.fullmatch(rf"/dev/fd|/proc/{os.getpid()}(/task/\d+)?/fd", directory):
            return int(path.name) if re.fullmatch("[0-9]{1,9}", path.name) else None
        if not path.is_symlink():
            break
        path = directory / path.readlink()
    return None


def _is_device(path: Path) -> bool:
    """Pipes and devices are written to; renaming a file over one would destroy it."""
    return path.exists() and not path.is_file() and not path.is_dir()


@contextmanager
def _convert_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"cannot write {path}: {cause}", kind="file-access") from None


def is_same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.is_file() and first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def check_not_input_path(path: str | os.PathLike[str], inputs: Iterable[Path]) -> None:
    """Raise if writing `path` would replace one of the `inputs`."""
    if any(is_same_file(Path(path), input_path) for input_path in inputs):
        raise InputError(f"{path} is an input of this run, and is not overwritten")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now if `path` could not be written later."""
    target = Path(path)
    with _convert_os_errors(target):
        if (descriptor := find_descriptor(target)) is not None:
            if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                raise OSError(f"descriptor {descriptor} is open for reading only")
            return
        if target.is_dir():
            raise OSError("path is a directory")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("path is read-only")
        if not _is_device(target):
            temporary_path = _make_temporary_path(Path(os.path.realpath(target)))
            try:
                temporary_path.write_bytes(b"\0")
            finally:
                temporary_path.unlink(missing_ok=True)


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only if the block exits without an exception."""
    check_writable(path)
    with _convert_os_errors(Path(path)):
        if (descriptor := find_descriptor(Path(path))) is not None or _is_device(Path(path)):
            # A stream supports neither rollback nor seeking, so buffer the content.
            yield (content := io.BytesIO())
            if descriptor == 1 and sys.stdout is not None:
                sys.stdout.flush()
            with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
                stream.write(content.getbuffer())
            return
        target = Path(os.path.realpath(path))
        temporary_path = _make_temporary_path(target)
        try:
            with open(temporary_path, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary_path)
            temporary_path.replace(target)
        finally:
            temporary_path.unlink(missing_ok=True)
