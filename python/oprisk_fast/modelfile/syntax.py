"""TOML parsing with a depth limit, and hints for common syntax errors."""

import re
import tomllib
from typing import Any

from .._errors import InputError

MAX_DEPTH = 20
"""The maximum nesting depth of severities. Each level uses one list and one table."""
_MAX_NESTING = 2 * MAX_DEPTH + 20
_KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
# tomllib takes quadratic time and memory for a key of many dotted parts.
_LONG_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:[ \t]*+{_KEY}[ \t]*+\.){{{_MAX_NESTING}}}")


def _make_depth_error() -> InputError:
    limits = f"{_MAX_NESTING} tables and lists, and {MAX_DEPTH} severities"
    return InputError(f"this is nested too deeply: the limits are {limits}", kind="too-large")


def _check_sizes(raw: dict[str, Any]) -> dict[str, Any]:
    """Reject nesting depths and integers too large for Python to format in a message."""
    level = list(raw.items())
    for _ in range(_MAX_NESTING):
        children: list[tuple[str, Any]] = []
        for key, value in level:
            if isinstance(value, dict):
                children += value.items()
            elif isinstance(value, list):
                children += ((key, item) for item in value)
            elif isinstance(value, int) and value.bit_length() > 1023:
                raise InputError(f"{key} is beyond the range of numbers", kind="too-large")
        level = children
    if level:
        raise _make_depth_error()
    return raw


def parse_toml(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):
        raise _make_depth_error()
    try:
        raw = tomllib.loads(text)
    except RecursionError:
        raise _make_depth_error() from None
    except ValueError as error:
        raise InputError(_format_syntax_error(text, error)) from None
    return _check_sizes(raw)


def _format_syntax_error(text: str, error: ValueError) -> str:
    message = f"this is not valid TOML: {error}"
    hint = ""
    if location := re.search(r"\(at line (\d+), column \d+\)$", message):
        line = text.split("\n")[int(location[1]) - 1].strip(" \t")[:2000]
        message += f", in {line[:80]!r}"
        hints = {
            r"\\": "write paths with / in place of \\",
            "[“”„‘’]": 'use straight quotes (") in place of curly ones',
            r"\d,\d": "write numbers as 1234.5 or 1_234.5",
            r"^\[(cell|group)\]": "start each cell with [[cell]], in double brackets",
            "\xa0": "replace the no-break space with a plain one",
            "^```": "remove the code fence",
            r"= *[\d.]+ ?(?:[kmbKM%]|bn)": "write numbers in full: 5_000_000 for 5m, 0.2 for 20%",
            r"= *(?!true|false|inf)[^\W\d]": "put text in quotes",
        }
        hint = next((f"; {tip}" for pattern, tip in hints.items() if re.search(pattern, line)), "")
    if "Unclosed inline table" in str(error) and not hint:
        hint = "; separate the keys of an inline table with commas, and close it with }"
    return message + hint
