"""File contents as text, and the cell texts that stand for a missing value."""

import codecs
import difflib
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import charset_normalizer

from .._errors import InputError
from .._names import normalize_name, normalize_whitespace

# Latin-1 decodes the five bytes that Windows-1252 leaves undefined.
_CODE_PAGES = ["cp1252", "latin_1"]
_PRIORITIES = {name: rank for rank, name in enumerate(["utf_8", *_CODE_PAGES])}
_ENCODINGS = [*_PRIORITIES, "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_PLACEHOLDER = re.compile(
    r"\W*+(?:unk(?:nown)?|n\W?[adkv]|na[nt]|null|none|nil|missing|tb[acd]|pending|open|ongoing"
    r"|various|undated|not? \w+|unbekannt|offen|k\W?a|inconnue?|desconocid[ao]|onbekend)?\W*+"
)
_ERROR = re.compile(
    r"#(?:N/A|NV|DIV/0!|NAME\?|[^\W\d]{3,12}!|[¡¿]\w{3,12}[!?]|GETTING_DATA)|Err:\d{3}"
    r"|a formula without a value.*"
)


def _suggest_file_name(path: Path) -> str:
    """A hint at a file whose name differs by letter case, a typo or a hidden extension."""
    with suppress(OSError):
        names = {name.casefold(): name for name in os.listdir(path.parent)}
        requested = path.name.casefold()
        matches = [name for name in sorted(names) if name.startswith(f"{requested}.")]
        matches += difflib.get_close_matches(requested, names, 1, 0.85)
        if matches and names[matches[0]] != path.name:
            return f"; did you mean {names[matches[0]]!r}?"
    return ""


def read_bytes(path: Path, *, limit: int, limit_text: str) -> bytes:
    """The content of a file or pipe of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            chunks: list[bytes] = []
            size, read_count = path.stat().st_size, 0
            while max(size, read_count) <= limit and (chunk := file.read(max(size, 2**20))):
                chunks.append(chunk)
                read_count += len(chunk)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = _suggest_file_name(path) if isinstance(error, FileNotFoundError) else ""
        raise InputError(f"cannot read {path}: {reason}{hint}", kind="file-access") from None
    if max(size, read_count) > limit:
        raise InputError(f"{path} is too large: the limit is {limit_text}", kind="too-large")
    return b"".join(chunks)


def _rank_match(match: charset_normalizer.CharsetMatch) -> tuple[bool, int]:
    """The library's own ranking decodes some valid UTF-8 as Windows-1252."""
    head = str(match)[:1000]
    return head.count("\0") > len(head) / 10, _PRIORITIES.get(match.encoding, len(_PRIORITIES))


def decode_text(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether it was assumed to be Windows-1252 because it is not Unicode.

    A byte-order mark overrides `encoding`.
    """
    if encoding is None or data.startswith((codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE)):
        matches = charset_normalizer.from_bytes(
            data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
        )
        match = min(matches, key=_rank_match)
        return str(match), match.encoding in _CODE_PAGES
    try:
        if codecs.lookup(encoding).name in ("idna", "punycode"):  # these take quadratic time
            raise LookupError
        return data.decode(encoding), False
    except UnicodeError as error:
        raise InputError(f"the text is not valid {encoding}: {error}") from None
    except LookupError, TypeError, ValueError:
        raise InputError(f"unknown encoding {encoding!r}: use a name such as 'cp1252'") from None


def is_placeholder(cell: Any) -> bool:
    """Whether a cell is empty, or says that its value is unknown."""
    return bool(_PLACEHOLDER.fullmatch(normalize_name(cell)))


def is_error(cell: Any) -> bool:
    """Whether a cell holds a spreadsheet error, such as #REF!, or an uncalculated formula."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell.strip()))


def quote_cell(cell: Any) -> str:
    """A cell for a message: in quotes, and truncated to 60 characters."""
    text = normalize_whitespace(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
