"""Loss files as text, workbook or Zstandard. An input is a line of JSON options, then the file."""

import datetime
import inspect
import io
import json
import re
from compression import zstd
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl

from oprisk_fast.files import read_losses
from oprisk_fast.lossfile.questions import ACCEPTABLE_KINDS

from .mutations import archive_of, entries, members_of, mutate_bytes, mutate_tree, pairs_in

COVERED = ("oprisk_fast.lossfile",)
FIXTURES = Path(__file__).parents[1] / "fixtures"
SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".zst")
KEYWORDS = set(inspect.signature(read_losses).parameters) - {"file"}
LEDGER = "Event ID,Date,Gross Loss,Recovered,Ccy,Unit,Threshold\n" + "".join(
    f"E{row // 2},{2018 + row // 4}-0{1 + row // 2}-15,{100 * row**2 + 50.5},{row},"
    f"{'EUR' if row % 3 else 'USD'},{'AB'[row // 8]},10\n"
    for row in range(16)
)
DUPLICATED_LEDGER = LEDGER + "".join(LEDGER.splitlines(keepends=True)[-4:])
ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"
OPTIONS = [
    {"threshold": 100, "years": 4, "amount": "Gross Loss", "date": "Date", "header_row": 1},
    {"where": {"Unit": "A"}, "exclude": {"Ccy": ["USD"]}, "start": 2018, "end": "2022-06-30"},
    {"decimal": ".", "date_order": "dmy", "encoding": "cp1250", "year_starts": 4},
    {"event": "Event ID", "recovery": "Recovered", "skip": ["empty", "text", "negative"]},
    {"currency": {"column": "Ccy", "rates": {"EUR": 1, "USD": 0.9}}, "scale": 1e-3},
    {"index": {"rate": 0.03, "to": 2025}, "threshold": {"column": "Threshold"}},
    {"censored_at": 5000, "negate": False},
    {"sheet": 1, "decimal": ",", "encoding": "utf-16", "negate": True},
    {"event": "Event ID", "event_amount": "latest", "duplicates": "drop", "recovery": "Recovered"},
    {"event": "Event ID", "event_amount": "sum", "duplicates": "keep"},
    {"label_map": {"Unit": {"B": "A"}, "Ccy": {"USD": "EUR"}}, "where": {"Unit": "A"}},
    {"label_map": {"Event ID": {"E0": "", "E1": "E2"}}, "event": "Event ID"},
    {"accept": "currency", "event": "Event ID"},
]
# The ledger mixes currencies and repeats events, so without this most seeds end in a refusal.
ACCEPT_ALL = {"accept": list(ACCEPTABLE_KINDS)}
AMOUNTS = "0|-0|-5|(5)|1e308|1e999|1e-320|nan|inf|1,234|1.234,5|1'000|€ 5|5 USD|1.2M|5%|５|²|٣"
DATES = "0000-00-00|9999-12-31|0001-01-01|31/02/2020|1/2/3|2019/20|FY99|Q5 2020|2020-13|1 Mai 2020"
OTHERS = '| |"|""|"a\nb"|\r|\0|\ufeff|Total|#N/A|=A1|TRUE|Loss|Date|Currency|sep=;|60|2958466'
CELLS = [*f"{AMOUNTS}|{DATES}|{OTHERS}".split("|"), "9" * 400, "1," * 300, "," * 3000]
ATTRIBUTES = ["", "0", "-1", "1048577", "4294967296", "1e308", "XFD1048576", "A1:XFD1048576", "A0"]
ATTRIBUTES += ["s", "b", "e", "d", "str", "inlineStr", "date", "time", "14", "ZZZZZZZZ1"]


def _joined(options, content):
    return json.dumps(options).encode() + b"\n" + content


def _parted(data):
    line, _, content = data.partition(b"\n")
    try:
        options = json.loads(line)
    except ValueError, RecursionError:
        options = {}
    return options if isinstance(options, dict) else {}, content


@cache
def seeds():
    files = sorted(path for path in FIXTURES.rglob("*") if path.suffix in SUFFIXES)
    found = [_joined({"suffix": path.suffix}, path.read_bytes()) for path in files]
    found += [_joined(options, LEDGER.encode()) for options in OPTIONS]
    found += [_joined(ACCEPT_ALL | options, LEDGER.encode()) for options in OPTIONS]
    found += [
        _joined(ACCEPT_ALL | options, DUPLICATED_LEDGER.encode())
        for options in OPTIONS
        if "duplicates" in options
    ]
    text, workbook = LEDGER.encode(), _workbook()
    two_frames = zstd.compress(text[:100]) + zstd.compress(text[100:])
    compressed = zstd.compress(text), two_frames, zstd.compress(workbook)
    found += [_joined(ACCEPT_ALL | {"suffix": ".zst"}, content) for content in compressed]
    return [*found, _joined({}, workbook)]


def _workbook():
    book = openpyxl.Workbook()
    book.active.append(["Date", "Loss", "Unit"])
    for row in range(1, 13):
        book.active.append([datetime.date(2018 + row % 4, row, 1), 10.5 * row**2, "AB"[row % 2]])
    book.save(buffer := io.BytesIO())
    # Its properties hold the time of day, and the seeds must repeat.
    members = members_of(buffer.getvalue())
    return archive_of({name: part for name, part in members.items() if "docProps" not in name})


def _mutate_text(content, rng):
    rows = [line.split(",") for line in content.decode(errors="replace").split("\n")]
    row, cell = rng.choice([rows[0], rng.choice(rows), rng.choice(rows)]), rng.choice(CELLS)
    column, separator, encoding = rng.randrange(len(row)), ",", "utf-8"
    match rng.randrange(9):
        case 0:
            rows.insert(rng.randrange(len(rows)), rng.choice([row, [cell], []]))
        case 1:
            del rows[rng.randrange(len(rows)) : rng.choice([len(rows), len(rows) // 2])]
        case 2:
            for each in rows[1:]:
                each[column : column + 1] = [cell]
        case 3:
            rows = [each + each[column : column + 1] * rng.choice([0, 1, 1, 1]) for each in rows]
        case 4:
            separator = rng.choice(";\t| ")
        case 5:
            encoding = rng.choice(["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
        case _:
            row[column] = cell
    return "\n".join(map(separator.join, rows)).encode(encoding, errors="replace")


def _mutate_workbook(members, rng):
    weights = [10 if re.search("sheet|content", name) else 1 for name in members]
    name = rng.choices(list(members), weights)[0]
    pattern, words = rng.choice(
        [
            (rb'(?<==")[^"]*', ATTRIBUTES),
            (rb"(?<=>)[^<>]+(?=</)", CELLS),
            (rb"<(c|row|table:table-cell|table:table-row)\b.*?</\1>", [""]),
            (rb"(?<=<table:table-row)\b", [' table:number-rows-repeated="999999999"']),
            (rb"(?<=<table:table-cell)\b", [' table:number-columns-repeated="999999"']),
        ]
    )
    if found := list(re.finditer(pattern, part := members[name])):
        start, end = rng.choice(found).span()
        members[name] = part[:start] + rng.choice(words).encode() + part[end:]
    else:
        members[name] = mutate_bytes(part, rng)
    return archive_of(members)


def _mutate_zstandard(content, rng):
    """Mutate the payload and recompress it, so that the mutation reaches the parser."""
    try:
        with zstd.open(io.BytesIO(content)) as stream:
            payload = stream.read(2**20)
    except zstd.ZstdError, EOFError:
        return mutate_bytes(content, rng)
    return zstd.compress(mutate_content(payload, rng))


def mutate_content(content, rng):
    if rng.random() < 0.13 or content.startswith(b"\xd0\xcf"):  # the second is the binary .xls
        return mutate_bytes(content, rng)
    if content.startswith(ZSTANDARD_MAGIC):
        return _mutate_zstandard(content, rng)
    if members := members_of(content):
        return _mutate_workbook(members, rng)
    return _mutate_text(content, rng)


def mutate(data, rng):
    options, content = _parted(data)
    if rng.random() < 0.25:
        mutate_tree(options, rng, pairs_in([*OPTIONS, ACCEPT_ALL]))
    else:
        content = mutate_content(content, rng)
    return _joined(options, content)


def read(data, folder):
    options, content = _parted(data)
    if any(key == "file" for _, key in entries(options)):
        return  # no input may name a file outside the scratch folder
    suffix = options.get("suffix", ".xlsx" if content.startswith(b"PK") else ".csv")
    (path := folder / f"losses{suffix if suffix in SUFFIXES else ''}").write_bytes(content)
    losses = read_losses(path, **{key: options[key] for key in KEYWORDS & set(options)})
    assert str(losses)
    assert np.isfinite(losses.amounts).all()
    assert (losses.amounts >= 0).all()
    assert losses.rows == len(losses) + sum(losses.left_out.values())
    assert options.get("accept") or not any(warning.accepted for warning in losses.warnings)
