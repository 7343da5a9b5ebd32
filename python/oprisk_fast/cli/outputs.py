"""Validate and write a command's output paths. `-` stands for standard output.

An existing file is replaceable if its content is an output of this or an earlier release.
"""

import argparse
import json
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from .._errors import InputError
from .._writing import check_writable, find_descriptor, is_same_file, write_atomically
from ..workflow.result_file import CSV_COLUMNS

_PREFIX_BYTES = 4096
# A spreadsheet that saves the file again may change the delimiter, the quotes and the BOM.
_CSV_HEADER = "\ufeff?" + "[,;\t]".join(f'"?{name}"?' for name in CSV_COLUMNS) + "[\r\n]"
# A workbook that was saved again keeps the description, but may hold the user's own sheets.
_UNMODIFIED_WORKBOOK = (
    r"<dc:description>oprisk-fast [^<]+</dc:description><cp:lastModifiedBy></cp:lastModifiedBy>"
    r"<dcterms:created[^>]*>([^<]+)</dcterms:created><dcterms:modified[^>]*>\1<"
)
_FILE_FLAGS = ("--json", "--csv", "--report", "--xlsx", "--checkpoint")
_OTHER_FORMATS = {".xlsx", ".xls", ".ods", ".pdf", ".docx", ".doc"}


def _read_prefix(path: Path, zip_member: str | None = None) -> str:
    if zip_member is None:
        with path.open("rb") as file:
            return file.read(_PREFIX_BYTES).decode(errors="replace")
    with zipfile.ZipFile(path) as archive, archive.open(zip_member) as member:
        return member.read(_PREFIX_BYTES).decode(errors="replace")


def _is_json_output(path: Path) -> bool:
    # The prefix is tested first, so that a large unrelated file is never parsed.
    if not re.match(r'\{\s*"format":\s*\d+,\s*"version":\s*"', _read_prefix(path)):
        return False
    document = json.loads(path.read_bytes())
    return "warnings" in document and ("inputs" in document or "diagnostics" in document)


_DETECTORS: dict[str, Callable[[Path], object]] = {
    "--json": _is_json_output,
    "--csv": lambda path: re.match(_CSV_HEADER, _read_prefix(path)),
    "--report": lambda path: '\n<meta name="generator" content="oprisk-fast ' in _read_prefix(path),
    "--xlsx": lambda path: re.search(_UNMODIFIED_WORKBOOK, _read_prefix(path, "docProps/core.xml")),
    "--save-posteriors": lambda path: (
        '{"kind": "oprisk-fast posterior"' in _read_prefix(path, "header.npy")
    ),
}


def is_replaceable(path: Path, flag: str) -> bool:
    """Whether `path` is absent, empty, no regular file, or in the format that `flag` writes."""
    if not path.is_file() or not path.stat().st_size:
        return True
    detect_format = _DETECTORS[flag]
    try:
        return bool(detect_format(path))
    # The ZIP and JSON readers raise errors of many classes on a corrupt file.
    except Exception:
        return False


def _is_log(path: str) -> bool:
    """Whether standard output or standard error adds to this file's earlier content."""
    with suppress(OSError):
        status = os.stat(path)
        return status.st_size > 0 and any(os.path.samestat(status, os.fstat(n)) for n in (1, 2))
    return False


def add_overwrite_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace files that are not earlier outputs"
    )


def check_replaceable(path: str | Path, flag: str) -> None:
    """Raise if `path` has content other than an earlier output of `flag`."""
    if not is_replaceable(Path(path), flag):
        raise InputError(
            f"{path} exists and is not an unmodified output of {flag}: choose another path, or "
            "add --overwrite to replace it"
        )


def check_outputs(arguments: argparse.Namespace, inputs: Iterable[str | Path]) -> None:
    """Reject an output path that is unwritable, an input, repeated, or not replaceable."""
    outputs = {flag: getattr(arguments, flag.removeprefix("--"), None) for flag in _FILE_FLAGS}
    reserved = {Path(path): "an input of this run" for path in inputs}
    on_stdout = [flag for flag, path in outputs.items() if path == "-"]
    if len(on_stdout) > 1:
        raise InputError(f"only one of {' and '.join(on_stdout)} can go to standard output")
    for flag, path in outputs.items():
        if path is None or path == "-":
            continue
        if flag != "--xlsx" and (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
            kind = "html" if flag == "--report" else flag.removeprefix("--")
            raise InputError(f"{flag} writes {kind.upper()}, not {suffix}: end the name in .{kind}")
        check_writable(path)
        for other, description in reserved.items():
            if is_same_file(Path(path), other):
                raise InputError(f"{flag} {path} would overwrite {description}")
        reserved[Path(path)] = f"the output of {flag}"
        if find_descriptor(Path(path)) is not None:
            continue
        if _is_log(path):
            raise InputError(f"{flag} {path} would replace the log that this command appends to")
        # `Checkpoint` validates its own file. It deletes that file, so --overwrite does not apply.
        if flag != "--checkpoint" and not arguments.overwrite:
            check_replaceable(path, flag)


def is_terminal(path: str) -> bool:
    """Whether output to `path` may be displayed. Every character device counts as a terminal."""
    return sys.stdout.isatty() if path == "-" else Path(path).is_char_device()


def write_output(path: str, text: str) -> None:
    """Write `text` atomically as UTF-8, whatever the terminal's encoding."""
    data = text.encode(errors="backslashreplace")
    if path != "-":
        with write_atomically(path) as file:
            file.write(data)
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
    else:
        sys.stdout.write(text)
