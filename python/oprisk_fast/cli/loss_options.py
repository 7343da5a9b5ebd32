"""The flags that say how to read a loss file. They mirror the keys of `losses` in a model file."""

import argparse
import re
import tomllib
from functools import partial
from typing import Any

from .._errors import InputError
from ..lossfile.dates import ORDERS
from ..lossfile.losses import Losses
from ..lossfile.questions import format_keys_as_flags
from ..lossfile.reader import LossReader
from ..lossfile.reader_options import Usage, to_arguments
from ..modelfile.loss_keys import FileTable

# Each key of the schema, except the file, has a flag of the same name.
_KEYS = [field.alias or name for name, field in FileTable.model_fields.items() if name != "file"]


class _ExtendByWords(argparse.Action):
    """A repeatable flag whose values are separated by commas."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        words = values.replace(",", " ").split()
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or ()), *words])


def parse_number(text: str) -> int | float:
    """Parse a number such as 1000000, 1_000_000 or 1e6."""
    try:
        return int(text) if text.replace("_", "").isdecimal() else float(text)
    except ValueError:
        message = f"write a number as 1234.5, 10_000 or 1e6, not as {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _parse_amount_or_column(text: str) -> Any:
    return parse_number(text) if re.match(r"[-+.\d]|(?i:inf|nan)$", text) else _parse_table(text)


def _parse_table(text: str, key: str = "column") -> dict[str, Any]:
    """Parse an inline TOML table; any other `text` becomes `{key: text}`."""
    try:
        return dict(tomllib.loads(f"it = {text}")["it"]) if text.startswith("{") else {key: text}
    except tomllib.TOMLDecodeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a valid TOML table") from None


def _parse_rates(text: str) -> dict[str, Any]:
    if "=" not in text or text.startswith("{"):
        return _parse_table(text, "file")
    pairs = (pair.partition("=") for pair in text.split(","))
    return {code.strip(): parse_number(rate.strip()) for code, _, rate in pairs}


def _parse_index(text: str) -> dict[str, Any]:
    if rate := re.fullmatch(r"([-+]?\d*[.,]?\d+) ?(%?)", text):
        return {"rate": parse_number(f"{rate[1]}e-2" if rate[2] else rate[1])}
    return _parse_table(text, "file")


def add_loss_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags, but not the file itself."""
    add = parser.add_argument_group("reading the loss file").add_argument
    level: dict[str, Any] = {"type": _parse_amount_or_column, "metavar": "X"}
    add("--threshold", **level, help="collection threshold, or its column; less is left out")
    add("--amount", metavar="COLUMN", help="the column of amounts (default: detected)")
    add("--date", metavar="COLUMN", help="the column of dates (default: detected)")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or position")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep these rows; repeatable")
    add("--years", type=float, metavar="N", help="length of the observation period")
    add("--from", metavar="DATE", help="first year or day of the period")
    add("--to", metavar="DATE", help="last year or day of the period")
    add("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark: '.' or ','")
    add("--date-order", choices=ORDERS, help="how to read 01/02/2024")
    add("--encoding", metavar="NAME", help="code page of a file that is not Unicode, as cp1250")
    add("--header-row", type=int, metavar="N", help="the header's row, or 0 (default: detected)")
    add("--year-starts", type=int, metavar="MONTH", help="first month of the fiscal year, 1 to 12")
    add = parser.add_argument_group("preparing the losses").add_argument
    add("--exclude", action="append", metavar="COLUMN=VALUE", help="drop these rows; repeatable")
    add("--skip", action=_ExtendByWords, metavar="A,B", help="drop amounts: empty, text, negative")
    add("--negate", action="store_true", default=None, help="losses are booked as negative")
    add("--currency", type=_parse_table, metavar="COLUMN", help="for --rates")
    add("--rates", type=_parse_rates, metavar="EUR=1,USD=0.9", help="or a file of rates by year")
    add("--event", metavar="COLUMN", help="add up the rows that share this identifier")
    rule = "add up an event's rows (sum), or take the last (latest)"
    add("--event-amount", choices=["sum", "latest"], metavar="RULE", help=rule)
    add("--duplicates", choices=["drop", "keep"], metavar="RULE", help="drop or keep equal rows")
    mapping = "replace labels, as in '{ Line = { Ret = \"Retail\" } }'"
    add("--label-map", type=partial(_parse_table, key="label_map"), metavar="TABLE", help=mapping)
    add("--recovery", metavar="COLUMN", help="subtract these recoveries, other than insurance")
    add("--censored-at", **level, help='amounts from here up mean "at least this"; or a column')
    add(
        "--index", type=_parse_index, metavar="RATE", help="annual inflation, or a price-index file"
    )
    add("--index-to", type=int, metavar="YEAR", help="the base year of --index")
    add("--scale", type=parse_number, metavar="X", help="a last factor, into the model's unit")
    add_accept_argument(parser)


def add_accept_argument(parser: argparse.ArgumentParser) -> None:
    purpose = "continue despite these kinds of input error; every output records it"
    parser.add_argument("--accept", action=_ExtendByWords, default=[], metavar="A,B", help=purpose)


def _parse_conditions(key: str, conditions: list[str]) -> dict[str, Any]:
    values: dict[str, list[str]] = {}
    for condition in conditions:
        column, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--{key} must look like COLUMN=VALUE, not {condition!r}")
        values.setdefault(column.strip(), []).append(value.strip())
    return {name: v[0] if len(v) == 1 else v for name, v in values.items()}


def collect_loss_keys(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the specified flags as the keys of a model file's `losses` table."""
    keys = {key: value for key in _KEYS if (value := getattr(arguments, key)) is not None}
    for key in ("where", "exclude"):
        if key in keys:
            keys[key] = _parse_conditions(key, keys[key])
    if not arguments.skip:
        keys.pop("skip", None)
    if arguments.currency or arguments.rates:
        keys["currency"] = dict(arguments.currency or {})
        if not keys["currency"].setdefault("rates", arguments.rates):
            raise InputError(
                "--currency requires --rates: EUR=1,USD=0.9, or a file of annual rates"
            )
    if arguments.index:
        keys["index"] = arguments.index | ({"to": arguments.index_to} if arguments.index_to else {})
        if "rate" in keys["index"] and "to" not in keys["index"]:
            raise InputError(f"--index {keys['index']['rate']} requires --index-to (the base year)")
    elif arguments.index_to is not None:
        raise InputError(f"--index-to {arguments.index_to} requires --index")
    return keys


def list_input_files(arguments: argparse.Namespace) -> list[str]:
    """List the loss file, and the files of the exchange rates and the price index."""
    tables = arguments.rates, (arguments.currency or {}).get("rates"), arguments.index
    files = [arguments.file, *(table.get("file") for table in tables if isinstance(table, dict))]
    return [file for file in files if isinstance(file, str)]


def load_losses(
    file: str, arguments: argparse.Namespace, usage: Usage, reader: LossReader | None = None
) -> Losses:
    """Read `file` with the options in `arguments`."""
    keys = to_arguments(collect_loss_keys(arguments)) | {"accept": arguments.accept}
    with format_keys_as_flags():
        return (reader or LossReader()).read_checked(file, keys, usage)
