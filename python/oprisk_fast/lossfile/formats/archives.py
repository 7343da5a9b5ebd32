"""Extract a file from gzip, Zstandard or zip compression."""

import gzip
import io
import zipfile
import zlib
from compression import zstd
from pathlib import PurePosixPath
from typing import Any

from ..._checks import suggest_match
from ..._errors import InputError
from ..._names import normalize_name
from ..questions import make_choice_error
from .grid import make_size_error

ZIP_MAGIC = b"PK\x03\x04"
ARCHIVE_ERRORS = (
    zipfile.BadZipFile, zlib.error, zstd.ZstdError, OSError, EOFError, ValueError, RuntimeError
)  # fmt: skip
_STREAM_FORMATS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\x28\xb5\x2f\xfd": ("Zstandard", zstd.open),
}
_WORKBOOK_MEMBERS = {"[content_types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_SUFFIXES = (
    ".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".gz", ".zst"
)  # fmt: skip


def decompress(data: bytes, member_name: Any, limit: int) -> tuple[bytes, str | None, int]:
    """The innermost file; its name, if `member_name` selected it; and its uncompressed size."""
    selected = None
    for _ in range(3):
        stream_format = next((f for m, f in _STREAM_FORMATS.items() if data.startswith(m)), None)
        try:
            if stream_format:
                data = _read_stream(stream_format[1](io.BytesIO(data)), limit)
                continue
            if not data.startswith((ZIP_MAGIC, b"PK\x05\x06")):
                return data, selected, len(data)
            archive = zipfile.ZipFile(io.BytesIO(data))
            if _WORKBOOK_MEMBERS.intersection(map(str.lower, archive.namelist())):
                size = sum(member.file_size for member in archive.infolist())
                _check_size(size, limit)
                return data, selected, size
            member, selected = _select_member(archive, member_name)
            _check_size(member.file_size, limit)
            if member.flag_bits & 1:
                raise InputError("the zip file has a password: unpack it first")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # For the other methods, zipfile does not bound the output of one read.
                raise InputError("the zip file is packed by an unusual method: unpack it first")
            data = _read_stream(archive.open(member), limit)
        except InputError:
            raise
        except ARCHIVE_ERRORS as error:
            if stream_format:
                problem = f"this is no CSV file, but a damaged {stream_format[0]} file"
                raise InputError(f"{problem}: {error}") from None
            raise InputError(f"cannot read this as a workbook or a zip file: {error}") from None
    raise InputError("it is packed too many times over: unpack it first")


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise make_size_error("it is too large unpacked", "1 GiB")


def _read_stream(stream: Any, limit: int) -> bytes:
    """Seeking measures the content without storing it, so an oversized file takes no memory."""
    with stream:
        _check_size(size := stream.seek(limit + 1), limit)
        stream.seek(0)
        return stream.read(size + 1)


def _select_member(archive: zipfile.ZipFile, name: Any) -> tuple[zipfile.ZipInfo, str | None]:
    members = {
        member.filename: member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith((".", "~$"))
    }
    for path in members if name is not None else ():
        if normalize_name(name) in map(normalize_name, (path, PurePosixPath(path).name)):
            return members[path], path
    tables = [path for path in members if path.lower().endswith(_TABLE_SUFFIXES)] or list(members)
    if not tables:
        raise InputError("the zip file is empty")
    if len(tables) == 1:
        return members[tables[0]], None
    if name is not None:
        raise InputError(f"it holds no file {name!r}; {suggest_match(str(name), tables[:100])}")
    raise make_choice_error("the losses could be in any of the files", "sheet", tables)
