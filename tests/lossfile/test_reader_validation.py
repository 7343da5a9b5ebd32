"""Invalid and ambiguous loss files, `where`, and the observation period."""

import datetime

import pytest

from oprisk_fast import InputError, OpriskWarning
from oprisk_fast.files import read_losses
from oprisk_fast.lossfile import sheets
from support.refusals import assert_refused_unless_accepted

pytestmark = pytest.mark.filterwarnings("error")

ONE_ROW_CSV = "date,loss\n2020-01-03,5.5\n"
BUSINESS_LINES_CSV = (
    "date,line,loss\n2015-06-01,Retail,1\n2017-03-01,Détail,2\n2017-09-01, retail ,4\n"
    "2019-08-01,Trading,open\n"
)


@pytest.fixture
def read_csv(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "losses.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_losses(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *[
            (f"{ONE_ROW_CSV}\n2020-02-03,{cell}\n", f"row 4: the amount .* {problem}")
            for problem, cells in {
                "not a number": [
                    "n/a",
                    "NaN",
                    "inf",
                    "about 5",
                    "5x",
                    "1_000",
                    "5%",
                    "1.2.3",
                    "5²",
                ],
                "negative": ["-5", "(5.00)", "5-", "−5", "-€5", "€ -5", "$(5)"],
                "empty": ["", " "],
                "too large": ["1e999"],
                "decimal mark": ['"2,5"'],
            }.items()
            for cell in cells
        ],
        ("loss\nabc\n1\n2\n", "row 2: the amount 'abc'"),
        ("loss\n1\n2\nsee the note\n", "row 4: the amount"),
        ("line,x\nfraud,unknown\nb,5\n", "row 2: the amount 'unknown'"),
        ("line,loss\nfraud claims,unknown\nb,5\n", "row 2: the amount 'unknown'"),
        ("loss above deductible,n\n5,1\n", "set amount"),
        ("1\n2\nn/a\n3\n", "row 3: the amount 'n/a'"),
        ("line,loss\nA,1\nFire in the main warehouse,\n", "row 3: the amount .* empty"),
        (ONE_ROW_CSV + "2020-02-03,1,234.5\n", "row 3: there are more fields"),
        ("date,loss,note\n2020-01-03,5,\n2020-01-04,6,\n2020-02-03,1,234.5,\n", "row 4: there are"),
        ('date,loss,note\n2020-01-03,5,"a\n2020-01-04,6,"b"\n', "row 2 opens a quote"),
        (ONE_ROW_CSV + "2020-02-30,1\n", "row 3: '2020-02-30' in column 'date' is not a date"),
        (ONE_ROW_CSV + ",1\n", "row 3: the date in column 'date' is empty"),
        ("date,loss\n13/01/2020,1\n14/01/2020,1\n01/13/2020,1\n", "row 4: .* date_order"),
        ("date,loss\n2020-01-03,€5\n2020-01-04,$5\n", "row 3: .* one currency"),
        ("date,gross loss,net loss\n2020-01-03,5,4\n", "'gross loss', 'net loss': set amount"),
        ("id,name\n1,a\n2,b\n", "no column of amounts"),
        ("date,line\n2020-01-03,a\n", "no column of amounts"),
        ("occurred,booked,loss\n2020-12-03,2021-01-05,5\n", "'occurred', 'booked': set date"),
        ("2020,15\n2021,17\n", "add a header row"),
        ("", "is empty"),
        ("date,loss\n", "no losses under the header"),
        ("<html><table>", "no CSV file"),
        (b"\x1f\x8b\x08\x00\x01\x02", "no CSV file"),
        (b"PK\x03\x04 cut short", "as a workbook"),
        (b"\xd0\xcf\x11\xe0 cut short", "as a workbook"),
    ],
)
def test_invalid_file_error_names_row_and_cause(read_csv, content, message):
    with pytest.raises(InputError, match=rf"losses\.csv.*{message}"):
        read_csv(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amount": "los"}, "no column 'los'; did you mean 'loss'"),
        ({"where": {"lime": "a"}}, "no column 'lime'"),
        ({"amount": "date", "date": "date"}, "same column"),
        ({"threshold": -1}, "threshold must be at least 0"),
        ({"years": 0}, "years must be above 0"),
        ({"years": 2, "start": 2020}, "not both"),
        ({"start": 2021, "end": 2020}, "ends .* before it starts"),
        ({"start": "01/02/2020"}, "from must be a year or a date"),
        ({"sheet": "A"}, "no workbook"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"encoding": "punycode"}, "unknown encoding"),
        ({"encoding": 1252}, "unknown encoding"),
        ({"encoding": "cp\0"}, "unknown encoding"),
        ({"date_order": "dym"}, "unknown date_order"),
    ],
)
def test_invalid_option_is_refused(read_csv, options, message):
    with pytest.raises(InputError, match=message):
        read_csv(ONE_ROW_CSV, **options)


def test_missing_file_or_directory_path_is_refused(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            read_losses(path)


def test_reader_enforces_byte_and_row_limits(read_csv, tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as sparse_file:
        sparse_file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="the limit is 1 GiB"):
        read_losses(tmp_path / "huge.csv")
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="the limit is 2 in a loss file"):
        read_csv("loss\n1\n2\n4\n")


@pytest.mark.parametrize(
    ("text", "expected_with_point", "expected_with_comma"),
    [('id,loss\n1,950\n2,"1,234"\n', 1234, 1.234), ("id;loss\n1;950\n2;1.234\n", 1.234, 1234)],
)
def test_ambiguous_decimal_mark_requires_decimal_option(
    read_csv, text, expected_with_point, expected_with_comma
):
    with pytest.raises(InputError, match=r"row 3: is '1.234' .*set decimal"):
        read_csv(text)
    assert read_csv(text, decimal=".").amounts[1] == expected_with_point
    assert read_csv(text, decimal=",").amounts[1] == expected_with_comma


def test_three_decimal_places_are_parsed_as_fraction(read_csv):
    assert read_csv("id,loss\n1,1.234\n2,12.500\n").amounts.tolist() == [1.234, 12.5]


@pytest.mark.parametrize("text", ["loss\n1.234\n12.500\n", "id\tloss\n1\t1.234\n2\t12.500\n"])
def test_three_decimal_places_are_ambiguous_without_comma_delimiter(read_csv, text):
    with pytest.raises(InputError, match=r"1\.234 or 1234") as caught:
        read_csv(text)
    assert caught.value.kind == "decimal-mark"
    assert read_csv(text, decimal=".").amounts.tolist() == [1.234, 12.5]
    assert read_csv(text, decimal=",").amounts.tolist() == [1234, 12500]


def test_date_order_is_required_only_if_result_depends_on_it(read_csv):
    text = "date,loss\n01/02/2023,1\n03/09/2024,2\n"
    losses = read_csv(text)
    assert (losses.period.years, losses.dates.dtype) == (2, "datetime64[Y]")
    with pytest.raises(InputError, match=r"row 3: the date '03/09/2024' .*date_order"):
        read_csv(text, end="2024-06-30")
    assert len(read_csv(text, end="2024-06-30", date_order="dmy")) == 1
    assert len(read_csv(text, end="2024-06-30", date_order="mdy")) == 2


def test_ambiguous_two_digit_year_requires_date_order(read_csv):
    text = "date,loss\n21/03/05,1\n22/11/28,2\n23/01/17,2\n"
    with pytest.raises(
        InputError, match=r"row 2: .* leaves open its year \(see also rows 3, 4\): set date_order"
    ):
        read_csv(text)
    assert read_csv(text, date_order="ymd").period.years == 3


def test_where_preserves_period_of_unfiltered_file(read_csv):
    losses = read_csv(BUSINESS_LINES_CSV, where={"LINE": "Retail"})
    assert losses.amounts.tolist() == [1, 4]
    assert losses.annual_counts.tolist() == [1, 0, 1, 0, 0]
    assert (str(losses.period), losses.left_out) == ("2015 to 2019 (5 years)", {"by where": 2})
    assert len(read_csv(BUSINESS_LINES_CSV, where={"line": ["retail", "De\u0301tail"]})) == 3


def test_where_on_year_column_narrows_period(read_csv):
    assert read_csv("year,loss\n2019,1\n2020,2\n2021,4\n", where={"year": 2020}).period.years == 1


def test_unmatched_where_value_is_reported(read_csv):
    with pytest.raises(InputError, match=r"no row has 'Retial'.*did you mean 'Retail'"):
        read_csv(BUSINESS_LINES_CSV, where={"line": "Retial"})
    with pytest.warns(OpriskWarning, match="no row has 'Custody'"):
        assert len(read_csv(BUSINESS_LINES_CSV, where={"line": "Custody"}, years=5)) == 0


def test_where_matches_labels_in_legacy_encodings(read_csv):
    assert len(read_csv(BUSINESS_LINES_CSV.encode("cp1252"), where={"line": "Détail"})) == 1
    cp1251_content = BUSINESS_LINES_CSV.replace("Détail", "Розница").encode("cp1251")
    with pytest.raises(InputError, match="set encoding"):
        read_csv(cp1251_content, where={"line": "Розница"}, years=5)
    assert len(read_csv(cp1251_content, where={"line": "Розница"}, encoding="cp1251")) == 1


@pytest.mark.parametrize(
    ("options", "years", "counts", "outside_count"),
    [
        ({}, 3, [1, 0, 2], 0),
        ({"threshold": 2}, 3, [0, 0, 2], 0),
        ({"years": 5}, 5, [1, 0, 2, 0, 0], 0),
        ({"start": 2017, "end": 2022}, 6, [0, 1, 0, 2, 0, 0], 0),
        ({"start": "2019"}, 2, [0, 2], 1),
        ({"start": datetime.date(2018, 7, 1), "end": "2020-06-30"}, 2, [1, 1], 1),
        ({"start": 2018, "end": "2020-07-01"}, 2.5, [1, 0], 1),
    ],
)
def test_period_options_determine_annual_counts(read_csv, options, years, counts, outside_count):
    losses = read_csv("date,loss\n2018-08-01,1\n2020-06-30,2\n2020-12-31,4\n", **options)
    assert losses.period.years == years
    assert losses.annual_counts.tolist() == counts
    assert losses.left_out.get("outside the period", 0) == outside_count


@pytest.mark.parametrize(
    "cells", ["2018 2020", "2018.0 FY2020", "1 3", "2018-03 2020-Q4", "Mar-18 12/2020"]
)
def test_year_and_month_labels_determine_period(read_csv, cells):
    losses = read_csv("year,loss\n{},5\n{},7\n".format(*cells.split()))
    assert (losses.period.years, losses.annual_counts.tolist()) == (3, [1, 0, 1])


def test_mid_year_bound_is_refused_for_year_only_dates(read_csv):
    with pytest.raises(InputError, match=r"row 3: .*whole calendar years"):
        read_csv("year,loss\n2018,5\n2020,7\n", end="2020-06-30")


def test_header_only_file_gives_zero_counts(read_csv):
    losses = read_csv("date,loss\n", years=3)
    assert (len(losses), losses.annual_counts.tolist()) == (0, [0, 0, 0])


def test_invalid_date_is_refused_even_with_years_option(read_csv):
    with pytest.raises(InputError, match="row 3: 'All' in column 'date' is not a date"):
        read_csv(ONE_ROW_CSV + "All,12\n", years=1)


def test_zero_amounts_are_excluded_and_counted(read_csv):
    assert read_csv("loss\n0\n2\n0.00\n").left_out == {"with an amount of zero": 2}


MONTHLY_CSV = "date,loss\n" + "".join(
    f"2020-{month:02}-{day:02},{month}.5\n" for month in range(1, 13) for day in (5, 15, 25)
)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (MONTHLY_CSV + "2024-01-10,1\n", {"years": 2}, "years is 2, but the losses run"),
        (MONTHLY_CSV + ",1\n", {"years": 1}, "row 38: the date .* is empty"),
        ("loss\n1\n20\n3\n40\n64\n", {}, "row 6 is the sum of the rows above: it is left out"),
        ("damage,loss\ntotal,10\npartial,30\n", {}, "row 2 says 'total', .* it is kept"),
    ],
)
def test_suspicious_rows_emit_one_warning(read_csv, text, options, message):
    with pytest.warns(OpriskWarning, match=message):
        assert len(read_csv(text, **options).warnings) == 1


@pytest.mark.parametrize(
    ("date", "message", "years"),
    [
        ("2002-05-01", r"row 38 \(2002-05-01\), .* only from 2020-01-05 to 2020-12-25", 19),
        ("2021-01-10", 'only from 2020-01-05 to 2021-01-10.* to = "2021-01-31"', 2),
    ],
)
def test_date_that_extends_period_is_refused_unless_accepted(read_csv, date, message, years):
    losses = assert_refused_unless_accepted(read_csv, "period", message, f"{MONTHLY_CSV}{date},1\n")
    assert (len(losses), losses.period.years, len(losses.warnings)) == (37, years, 1)


@pytest.mark.parametrize(
    ("text", "options", "kind", "message", "amounts"),
    [
        ("loss,currency\n1,EUR\n2,USD\n", {}, "currency", "holds EUR, USD.*set currency", [1, 2]),
        (
            "line,loss\na,1\n,2\n",
            {"where": {"line": "a"}},
            "left-out",
            "nothing in column 'line'.* row 3",
            [1],
        ),
    ],
)
def test_suspicious_labels_are_refused_unless_accepted(
    read_csv, text, options, kind, message, amounts
):
    losses = assert_refused_unless_accepted(read_csv, kind, message, text, **options)
    assert (losses.amounts.tolist(), len(losses.warnings)) == (amounts, 1)
