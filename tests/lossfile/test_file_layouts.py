"""Common layouts, encodings and number formats give the same losses as a canonical file."""

import datetime
import hashlib
import pickle

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oprisk_fast import InputError
from oprisk_fast.files import read_losses
from oprisk_fast.lossfile.amounts import parse_amounts
from oprisk_fast.lossfile.column import Column

pytestmark = pytest.mark.filterwarnings("error")

DATES = [datetime.date(2020, 1, 3), datetime.date(2021, 2, 4), datetime.date(2022, 11, 25)]
AMOUNTS = [1683.75, 17.0, 1234567.5]
CANONICAL_CSV = "date,loss\n2020-01-03,1683.75\n2021-02-04,17\n2022-11-25,1234567.5\n"
DATA_ROWS = CANONICAL_CSV.removeprefix("date,loss\n")
GERMAN_CSV = (
    "Datum;Schadenhöhe\n03.01.2020;1.683,75 €\n04.02.2021;17,- €\n25.11.2022;1.234.567,50 €\n"
)


def write_and_read(tmp_path, content, **options):
    path = tmp_path / "losses.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_losses(path, **options)


def assert_canonical_losses(losses):
    assert losses.amounts.tolist() == AMOUNTS
    assert losses.dates.tolist() == DATES
    assert losses.period.years == 3
    assert losses.rows == len(losses) + sum(losses.left_out.values())


LAYOUTS = {
    "canonical": CANONICAL_CSV,
    "bom": CANONICAL_CSV.encode("utf-8-sig"),
    "utf-16": CANONICAL_CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without bom": CANONICAL_CSV.encode("utf-16-be"),
    "utf-32": CANONICAL_CSV.encode("utf-32"),
    "windows-1252": GERMAN_CSV.encode("cp1252"),
    "german": GERMAN_CSV,
    "crlf": CANONICAL_CSV.replace("\n", "\r\n"),
    "cr": CANONICAL_CSV.replace("\n", "\r"),
    "pipe delimiter": CANONICAL_CSV.replace(",", " | "),
    "declared separator": "sep=;\n" + CANONICAL_CSV.replace(",", ";"),
    "decimal commas": CANONICAL_CSV.replace(",", ";").replace(".", ","),
    "header case": " DATE , Gross Loss (EUR)\n" + DATA_ROWS,
    "camel case": "EventDate,GrossLoss\n" + DATA_ROWS,
    "unknown names": "a,b\n" + DATA_ROWS,
    "no header": DATA_ROWS,
    "title": "Loss report\n\n" + CANONICAL_CSV,
    "padded title": "Loss data, by date,\n,\n" + CANONICAL_CSV,
    "export metadata": "Exported,2024-01-01\nRows,3\nCurrency,EUR\n\n" + CANONICAL_CSV,
    "parent header": "Details,Values\n" + CANONICAL_CSV,
    "units": "date,loss\n,EUR m\n" + DATA_ROWS,
    "dash in unit row": "date,loss\n,-\n" + DATA_ROWS,
    "dashes in unit row": "date,loss,fee\n,-,-\n" + DATA_ROWS,
    "empty rows": CANONICAL_CSV.replace("\n", "\n,\n  \n"),
    "trailing separators": CANONICAL_CSV.replace("\n", ",\n"),
    "trailing separators under the header": "date,loss\n" + DATA_ROWS.replace("\n", ",\n"),
    "repeated header": CANONICAL_CSV.replace("2021-", "date,loss\n2021-"),
    "footnotes": CANONICAL_CSV + "\nSource: loss database, all units, unaudited\n3 rows selected\n",
    "total": CANONICAL_CSV + "Total,1236268.25\n",
    "stale total": CANONICAL_CSV + "Grand total:,5\n",
    "total without a value": CANONICAL_CSV + "Summe,\n",
    "unlabelled total": CANONICAL_CSV + ",1236268\n",
    "total in first row": "date,loss\nTotal,1236268.25\n" + DATA_ROWS,
    "dated total": "date,loss,note\n" + DATA_ROWS + "2022-12-31,1236268.25,Total\n",
    "subtotals": "date,loss,line\n2020-01-03,1683.75,A\n2021-02-04,17,A\n,1700.75,A Total\n"
    "2022-11-25,1234567.5,B\n,1234567.5,B Total\n,1236268.25,Grand Total\n,412089,Average\n",
    "total in free text": "date,loss,note\n2020-01-03,1683.75,Total\n2021-02-04,17,x\n"
    "2022-11-25,1234567.5,Total loss of a branch\n",
    "qualified name": "Date,Loss (in EUR at year end),n\n" + DATA_ROWS.replace("\n", ",1\n"),
    "other columns": "Loss ID,Loss type,Recovery amount,Date,Year,Amount\n"
    + "".join(f"{n},x,5,{DATES[n]},{DATES[n].year},{AMOUNTS[n]}\n" for n in range(3)),
    "row names": '"","when","x"\n' + "".join(f'"{n}",{DATES[n]},{AMOUNTS[n]}\n' for n in range(3)),
    "line break in a field": 'date,loss,note\n2020-01-03,1683.75,"a\n1,2,3"\n'
    + DATA_ROWS.split("\n", 1)[1],
    "space after a quote": CANONICAL_CSV.replace("2021-02-04,", '"2021-02-04" ,'),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_file_layout_does_not_change_losses(tmp_path, layout):
    assert_canonical_losses(write_and_read(tmp_path, LAYOUTS[layout]))


@pytest.mark.parametrize(
    "cells",
    [
        ["1,683.75", "17", "1,234,567.50"],
        ["$1,683.75", "$ 17.00", "USD 1,234,567.5"],
        ["1'683.75", "17.–", "CHF 1’234’567.50"],
        ["1\xa0683,75", "17,0", "1\u202f234\u202f567,5 kr."],
        ["₹1,683.75", "+17", "12,34,567.50"],
        ["1.68375E+03", "1.7e1", "１２３４５６７.５"],
    ],
)
def test_amount_formats_are_parsed(tmp_path, cells):
    rows = "".join(f'{day},"{cell}"\n' for day, cell in zip(DATES, cells, strict=True))
    assert_canonical_losses(write_and_read(tmp_path, "date,loss\n" + rows))


@pytest.mark.parametrize(
    "date_format",
    [
        *["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y"],
        *["%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT23:30:00+02:00", "%d%b%Y"],
        *["%m/%d/%Y 1:05 PM", "%Y年%m月%d日", "%d. %B %Y", "%Y-%m-%d 00:00:00.000"],
    ],
)
def test_date_formats_are_parsed(tmp_path, date_format):
    rows = [f'"{day:{date_format}}",{amount}' for day, amount in zip(DATES, AMOUNTS, strict=True)]
    assert_canonical_losses(write_and_read(tmp_path, "\n".join(["date,loss", *rows])))


def test_serial_dates_and_localized_months_are_parsed(tmp_path):
    rows = "43833,1683.75\n4 févr. 2021,17\n25 de noviembre de 2022,1234567.5\n"
    assert_canonical_losses(write_and_read(tmp_path, "date,loss\n" + rows))


@pytest.mark.parametrize(
    ("text", "amounts"),
    [
        ("loss\n1,5\n2,25\n7\n", [1.5, 2.25, 7]),
        ("1,5\n2,25\n", [1.5, 2.25]),
        ("1.5\n2\n", [1.5, 2]),
        ("x\n1,234.5\n2,000\n", [1234.5, 2000]),
        ("id,loss\n1,10\n2,30\nTotal,41\n", [10, 30]),
        ("id,loss\n1,10\n2,30\n3,5\n,45\n", [10, 30, 5]),
        ("id,note,loss\n1,a,5\n2,b,6\nSubtotal,,12\n3,c,4\n,Total of all,9\n", [5, 6, 4]),
        ("loss,owner\n5,Max Weber\n5,b\n10,Max Weber\n", [5, 5, 10]),
        ("Loss report\nloss\n5\n7\nTotal\n", [5, 7]),
        ("loss\n1\n2\n3\n6\n", [1, 2, 3, 6]),
    ],
)
def test_file_without_dates_has_no_period(tmp_path, text, amounts):
    losses = write_and_read(tmp_path, text)
    assert losses.amounts.tolist() == amounts
    assert losses.period is losses.dates is losses.annual_counts is None


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 10**14), min_size=1), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_amounts_round_trip(cents, separators):
    cells = [f"{c / 100:,.2f}".translate(str.maketrans(",.", separators)) for c in cents]
    assert parse_amounts(Column.from_cells(cells), None).values.tolist() == [c / 100 for c in cents]


def test_total_row_is_detected_in_long_file(tmp_path):
    amounts = np.arange(10_000) + 0.25
    rows = "".join(f"{index},{amount}\n" for index, amount in enumerate(amounts))
    losses = write_and_read(tmp_path, f"id,loss\n{rows}Total,{amounts.sum()}\n")
    assert (losses.amounts.tolist(), losses.left_out) == (amounts.tolist(), {"as totals": 1})


def test_danish_file_gives_known_counts(request):
    path = request.config.rootpath / "examples/danish/danish_fire.csv"
    losses = read_losses(path, threshold=1)
    assert (len(losses), losses.period.years, losses.annual_counts.sum()) == (2167, 11, 2167)
    assert np.sum(losses.amounts == 1) == 11
    assert losses.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    truncated = pickle.loads(pickle.dumps(read_losses(path, threshold=10)))
    assert (len(truncated), truncated.left_out) == (109, {"below the threshold": 2058})
    assert "2,058 below the threshold" in repr(truncated)


def write_workbook(path, **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return workbook


TABLE = [["Date", "Loss"], *zip(DATES, AMOUNTS, strict=True)]


def test_reader_handles_offset_table_with_mixed_cell_types(tmp_path):
    rows = [
        [],
        [None, "Loss events", None, datetime.date(2023, 1, 9)],
        [],
        [None, "Line", "Date", "Gross loss", "Code"],
        [None, "Retail", datetime.datetime(2020, 1, 3, 9, 30), 1683.75, 1],
        [None, None, "4 Feb 2021", "17,00 €", 1.0],
        [None, None, DATES[2], 1234567.5, "1"],
        [None, "Other", DATES[2], 9, 1],
        [None, "Total", None, "=SUM(D5:D8)"],
    ]
    path = tmp_path / "losses.xlsx"
    workbook = write_workbook(path, Notes=[["Made up"], ["Version", 2]], Events=rows, Empty=[])
    workbook["Events"].merge_cells("B5:B7")
    workbook.save(path)
    losses = read_losses(path, where={"line": "retail", "code": 1})
    assert_canonical_losses(losses)
    assert (losses.sheet, losses.left_out) == ("Events", {"as totals": 1, "by where": 1})


def test_numeric_workbook_cell_has_no_decimal_ambiguity(tmp_path):
    write_workbook(tmp_path / "a.xlsx", Data=[["Loss"], [1.234], ["2,5"]])
    assert read_losses(tmp_path / "a.xlsx").amounts.tolist() == [1.234, 2.5]


@pytest.mark.parametrize("amount", [5, "€5"])
def test_merged_amount_counts_once(tmp_path, amount):
    workbook = write_workbook(
        tmp_path / "a.xlsx", Data=[["Line", "Loss"], ["a", amount], ["b"], ["c", 7]]
    )
    workbook["Data"].merge_cells("B2:B3")
    workbook.save(tmp_path / "a.xlsx")
    assert read_losses(tmp_path / "a.xlsx", skip="empty").amounts.tolist() == [5, 7]


def test_sheet_option_selects_by_name_or_position(tmp_path):
    path = tmp_path / "losses.xlsx"
    write_workbook(path, Old=[*TABLE[:2], [DATES[1], "n/a"]], New=TABLE)
    with pytest.raises(InputError, match="'Old', 'New': set sheet"):
        read_losses(path)
    with pytest.raises(InputError, match=r"no sheet 'Neww'; .*'New'"):
        read_losses(path, sheet="Neww")
    with pytest.raises(InputError, match="sheet 'Old', row 3: the amount 'n/a'"):
        read_losses(path, sheet=1)
    assert_canonical_losses(read_losses(path, sheet="new"))
