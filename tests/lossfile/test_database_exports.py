"""Exports of loss databases: multi-row headers, subtotals, duplicates and long files."""

import datetime
import random
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from oprisk_fast import InputError, OpriskWarning
from oprisk_fast.files import read_losses
from oprisk_fast.lossfile.amounts import parse_amount, parse_amounts
from oprisk_fast.lossfile.column import Column
from support.refusals import assert_refused_unless_accepted

pytestmark = pytest.mark.filterwarnings("error")

FIXTURE_DIRECTORY = Path(__file__).parents[1] / "fixtures"
AMOUNTS = np.round(np.random.default_rng(1).lognormal(8, 1.5, (4, 12)), 2)
AMOUNTS[1, :2] = 5000  # the second equals the sum of the preceding rows, but is not a subtotal


@pytest.fixture
def read_lines(tmp_path):
    def write_and_read(lines, **options):
        (tmp_path / "losses.csv").write_text("\n".join(lines), newline="")
        return read_losses(tmp_path / "losses.csv", **options)

    return write_and_read


@pytest.mark.parametrize("extension", ["xls", "ods"])
def test_reader_supports_xls_and_ods(extension):
    losses = read_losses(FIXTURE_DIRECTORY / f"synthetic_losses.{extension}")
    assert losses.amounts.tolist() == [1683.75, 17, 1234567.5]
    assert losses.dates.astype(str).tolist() == ["2020-01-03", "2021-02-04", "2022-11-25"]
    assert losses.left_out == {"as totals": 1}


def test_reader_joins_merged_header_and_skips_footer(tmp_path):
    workbook = openpyxl.Workbook()
    sheet = workbook.active
    sheet.append(["Line", "Dates", None, "Amount (EUR)", None])
    sheet.append([None, "Occurred", "Booked", "Gross", "Net"])
    for cells in ("A1:A2", "B1:C1", "D1:E1"):
        sheet.merge_cells(cells)
    for year, gross in (2020, 5.5), (2021, 8.5):
        sheet.append(["A", datetime.date(year, 12, 1), datetime.date(year + 1, 1, 9), gross, 1])
    sheet["A7"] = "Confidential"
    workbook.save(path := tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"'Amount \(EUR\) / Gross', 'Amount \(EUR\) / Net'"):
        read_losses(path)
    losses = read_losses(path, amount="gross", date="Dates / Booked", where={"line": "a"})
    assert losses.amounts.tolist() == [5.5, 8.5]
    assert (losses.period.start.year, losses.left_out) == (2021, {"as notes": 1})


def test_parent_header_disambiguates_equal_column_names(read_lines):
    lines = [",Gross,,Net,", "Date,Amount,Share,Amount,Share", "2020-01-03,5.5,1,4.5,1"]
    assert read_lines(lines, amount="gross / amount").amounts.tolist() == [5.5]


def test_summary_sheet_is_not_selected_automatically(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.title = "Events"
    for row in [["Year", "Effect"], *([2020, amount] for amount in AMOUNTS.flat)]:
        workbook.active.append(row)
    summary = workbook.create_sheet("Summary")
    for row in ["Year", "Gross loss"], [2020, AMOUNTS.sum()]:
        summary.append(row)
    workbook.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="'Events', 'Summary': set sheet"):
        read_losses(tmp_path / "a.xlsx")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("grand_total", [False, True])
def test_subtotals_labelled_only_by_year_are_excluded(read_lines, step, grand_total):
    rows = [
        f"{year},{amount:.2f}"
        for year, amounts in enumerate(AMOUNTS, 2020)
        for amount in [*amounts, amounts.sum()]
    ]
    rows += [f"2023,{AMOUNTS.sum():.2f}"] * grand_total
    with pytest.warns(OpriskWarning, match="left out as totals"):
        losses = read_lines(["year,loss", *rows[::step]])
    assert losses.amounts[::step].tolist() == AMOUNTS.ravel().tolist()


def test_total_in_first_row_is_excluded(read_lines):
    rows = [f"2020-06-01,A,{amount}" for amount in AMOUNTS[0]]
    with pytest.warns(OpriskWarning, match="row 2 is the sum of the rows below"):
        assert (
            len(read_lines(["date,line,loss", f",All,{AMOUNTS[0].sum():.2f}", *rows], years=1))
            == 12
        )


def test_coincidental_sums_are_retained(read_lines):
    amounts = [1, 1, 2, 4, 1, 2, 2, 5, 3, 9, 1, 7]
    assert len(read_lines(["year,loss", *(f"2020,{amount}" for amount in amounts)])) == 12


def test_repeated_event_is_refused_and_net_amount_warns(read_lines):
    lines = ["Event ID,Net loss", "a,1.5", "b,2.5", ",3.5", ",9.5", "a,1.5"]
    message = r"1 row\(s\) repeat an earlier value of column 'Event ID', the first being row 6"
    with pytest.raises(InputError, match=f"(?s)row 6: set duplicates.*{message}") as refusal:
        read_lines(lines)
    assert refusal.value.kind == "duplicate-rows"
    losses = assert_refused_unless_accepted(
        read_lines, "repeated-event", message, lines, duplicates="keep"
    )
    assert losses.amounts.tolist() == [1.5, 2.5, 3.5, 9.5, 1.5]
    (net_warning,) = (warning for warning in losses.warnings if not warning.accepted)
    assert len(losses.warnings) == 2
    assert "insurance counts twice" in net_warning
    assert not read_lines(lines[:-1], amount="net loss").warnings


@pytest.mark.parametrize(
    ("period", "years"), [({"years": 2023}, 2023), ({"start": 2020, "end": 2030}, 11)]
)
def test_period_far_longer_than_dates_is_refused_unless_accepted(read_lines, period, years):
    rows = [f"{year},{amount}" for year, amounts in enumerate(AMOUNTS, 2020) for amount in amounts]
    message = "run only from 2020-01-01 to 2023-12-31.*from = 2020 and to = 2023"
    losses = assert_refused_unless_accepted(
        read_lines, "period", message, ["year,loss", *rows], **period
    )
    assert (len(losses), losses.period.years) == (48, years)
    assert not read_lines(["year,loss", *rows], years=5).warnings


@pytest.mark.parametrize("decimal", [".", ","])
def test_parse_amounts_matches_parse_amount(decimal):
    tokens = [*"019.,., '€$-()e\xa0５²", "00", "23", "456", "007", "1234567890123", "EUR", "E+"]
    tokens += ["K", " Mio.", "bn"]
    rng = random.Random(1)
    cells = ["".join(rng.choices(tokens, k=rng.randint(0, 5))) for _ in range(3000)]
    cells += ["0,123", "1,123", "0.123", "1.123", "1.e3", "1e−3"]
    column, expected = (
        parse_amounts(Column.from_cells(cells), decimal),
        [parse_amount(cell) for cell in cells],
    )
    np.testing.assert_array_equal(column.values, [cell[decimal == ","] for cell in expected])
    assert [column.currency_names[code] for code in column.currency_codes] == [
        cell.currency for cell in expected
    ]


@pytest.mark.parametrize("line_suffix", ["", "\r"])
def test_error_reports_row_number_in_long_file(read_lines, line_suffix):
    rows = ['2020-01-03 10:30,5.5,"two\nlines"', "", "2020-12-30T01:02:03Z,6.5,x"] * 1500
    with pytest.raises(InputError, match="row 6002: the amount 'x'"):
        read_lines(line + line_suffix for line in ["date,loss,note", *rows, "2020-01-03,x,"])
