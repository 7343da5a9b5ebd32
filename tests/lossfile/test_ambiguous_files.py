"""Detection of the header, the columns and the values in ambiguous files."""

import datetime
from pathlib import Path

import pytest

from oprisk_fast import InputError, OpriskWarning
from oprisk_fast.files import read_losses
from support.refusals import assert_refused_unless_accepted

pytestmark = pytest.mark.filterwarnings("error")

FIXTURE_DIRECTORY = Path(__file__).parents[1] / "fixtures/loss_files"
DATES = [f"{2019 + index % 5}-0{1 + index % 9}-1{index % 10}" for index in range(20)]
AMOUNTS = [round(1000 * 1.37**index, 2) for index in range(20)]
RATINGS = [1 + index * 2 % 5 for index in range(20)]


@pytest.fixture
def read_csv(tmp_path):
    def write_and_read(content, **options):
        if isinstance(content, dict):
            rows = [content, *zip(*content.values(), strict=True)]
            content = "\n".join(";".join(map(str, row)) for row in rows)
        (tmp_path / "losses.csv").write_text(content)
        return read_losses(tmp_path / "losses.csv", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("name", "options", "column", "first_year"),
    [
        ("rating_column", {}, "Impact (EUR)", 2019),
        ("suffix_beside_costs", {}, "Gross Loss", 2019),
        ("row_like_a_header", {}, "Gross Loss Amount", 2019),
        ("row_like_a_header", {"amount": "Gross Loss Amount"}, "Gross Loss Amount", 2019),
        ("fiscal_2005", {}, "Loss", 2005),
        ("fiscal_2019", {}, "Loss", 2019),
        ("two_digit_years", {}, "Loss", 1959),
        ("suffixes", {}, "Loss", 2019),
        ("debits", {"negate": True}, "Amount", 2019),
        ("sparse_date", {}, "Loss", 2019),
    ],
)
def test_reader_detects_amount_column_and_period(name, options, column, first_year):
    losses = read_losses(FIXTURE_DIRECTORY / f"{name}.csv", **options)
    assert (len(losses), losses.amounts.sum(), losses.amount_column) == (40, 904_980, column)
    assert losses.period.start == datetime.date(first_year, 1, 1)
    assert losses.annual_counts.sum() == 40
    assert losses.annual_counts.all()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("unknown_amounts", r'row 5: .*\(1 empty, 3 text\), set skip = \["empty", "text"\]'),
        ("negative_rows", r'row 5: .*set skip = \["negative"\]'),
        ("debits", "row 2: .*set negate = true"),
        ("unknown_date", "row 6: 'Unknown' .* give years"),
        ("all_zero", "every amount in column 'Loss' is zero"),
    ],
)
def test_error_message_names_resolving_option(name, message):
    with pytest.raises(InputError, match=message):
        read_losses(FIXTURE_DIRECTORY / f"{name}.csv")


def test_skipped_amounts_are_counted():
    losses = read_losses(FIXTURE_DIRECTORY / "unknown_amounts.csv", skip=["empty", "text"])
    assert len(losses) == 36
    assert losses.left_out == {"with an empty amount": 1, "with text for an amount": 3}
    losses = read_losses(FIXTURE_DIRECTORY / "negative_rows.csv", skip="negative")
    assert (len(losses), losses.left_out) == (38, {"with a negative amount": 2})
    with pytest.raises(InputError, match=r"row 11: the amount 'Unknown'.*\"empty\", \"text\""):
        read_losses(FIXTURE_DIRECTORY / "unknown_amounts.csv", skip="empty")


@pytest.mark.parametrize(
    ("name", "options", "kind", "loss_count"),
    [
        ("unknown_date", {"years": 5}, "dates", 40),
        ("all_zero", {"years": 5}, "left-out", 0),
    ],
)
def test_suspicious_file_warns(name, options, kind, loss_count):
    with pytest.warns(OpriskWarning):
        losses = read_losses(FIXTURE_DIRECTORY / f"{name}.csv", **options)
    assert ([warning.kind for warning in losses.warnings], len(losses)) == ([kind], loss_count)


@pytest.mark.parametrize(
    ("name", "options", "kind", "message", "loss_count"),
    [
        (
            "two_currencies",
            {},
            "currency",
            "'Local Currency Code' holds EUR, JPY.*set currency",
            40,
        ),
        ("bookings", {}, "repeated-event", 'row 3, .*set event = "Loss Event ID"', 40),
        ("debits", {"skip": "negative"}, "left-out", "40 of 40 .* negative.*set negate", 0),
    ],
)
def test_suspicious_file_is_refused_unless_accepted(name, options, kind, message, loss_count):
    path = FIXTURE_DIRECTORY / f"{name}.csv"
    losses = assert_refused_unless_accepted(read_losses, kind, message, path, **options)
    assert ([warning.kind for warning in losses.warnings], len(losses)) == ([kind], loss_count)


@pytest.mark.parametrize(
    "other_columns",
    [
        {"Severity": RATINGS},
        {"Severity": ["High", "Low"] * 10},
        {"Severity": ["n/a", *RATINGS[1:]]},
        {"Claims": RATINGS},
        {"Impact score": RATINGS},
        {"Claim": list(range(501, 521))},
        {"Loss flag": [0, 1] * 10},
    ],
)
@pytest.mark.parametrize("name", ["Impact (EUR)", "Value", "Gross loss"])
def test_column_detection_prefers_amounts_to_ratings_counts_and_ids(read_csv, other_columns, name):
    assert read_csv({**other_columns, name: AMOUNTS}).amounts.tolist() == AMOUNTS


@pytest.mark.parametrize(
    "columns",
    [
        {"Severity": RATINGS, "Effect": AMOUNTS},
        {"Impact": RATINGS, "Effect": AMOUNTS},
        {"Revenue (EUR)": AMOUNTS, "Effect": AMOUNTS},
        {"Loss": RATINGS, "Value (EUR)": AMOUNTS},
        {"Gross loss": ["unknown"] * 15 + AMOUNTS[:5], "Net loss": AMOUNTS},
        {"Gross loss": [f"ca. {amount}" for amount in AMOUNTS], "Damage": AMOUNTS},
        {"Gross loss": [""] * 20, "Legal costs": AMOUNTS},
    ],
)
def test_ambiguous_amount_column_is_refused(read_csv, columns):
    with pytest.raises(
        InputError,
        match="'{}', '{}': set amount".format(*columns).replace("(", ".").replace(")", "."),
    ):
        read_csv(columns)


def test_column_detection_falls_back_to_small_integers(read_csv):
    assert read_csv({"Loss": RATINGS, "Staff": list(range(40, 100, 3))}).amounts.tolist() == RATINGS


def test_sparse_date_column_is_replaced_only_by_consistent_column(read_csv):
    sparse_dates = [day if index % 4 == 0 else "" for index, day in enumerate(DATES)]
    assert (
        read_csv(
            {"Date": sparse_dates, "Year": [d[:4] for d in DATES], "Loss": AMOUNTS}
        ).date_column
        == "Year"
    )
    with pytest.raises(InputError, match="'Entered', 'Date': set date"):
        read_csv({"Date": sparse_dates, "Entered": DATES[1:] + DATES[:1], "Loss": AMOUNTS})


def test_header_detection_skips_data_rows_with_header_keywords(read_csv):
    words = ["Month end", "Data loss"]
    columns = {"a": DATES, "b": words * 10, "c": words[::-1] * 10, "d": AMOUNTS}
    assert read_csv(columns).amounts.tolist() == AMOUNTS
    text = (
        "Booking date;Kind;Gross loss amount\n2020-01-03;x;5\nNo date;Loss;unknown\n2020-02-03;x;7"
    )
    with pytest.raises(InputError, match="row 3: 'No date'"):
        read_csv(text)


def test_column_options_determine_header_row(read_csv):
    text = "Year,Loss,Unit\n2020,12,all\n\nt,x\n2020-01-03,5\n2020-02-04,7\n"
    for options in {"amount": "x", "date": "t"}, {"header_row": 4}:
        losses = read_csv(text, **options)
        assert (losses.amounts.tolist(), losses.row_numbers.tolist()) == ([5, 7], [5, 6])
    with pytest.raises(InputError, match="header_row is 3, but that row is empty"):
        read_csv(text, header_row=3)


def test_header_row_option_selects_late_or_absent_header(read_csv):
    assert len(read_csv("a, b, c\n" * 150 + "when;x\n2020-01-03;5,5\n", header_row=151)) == 1
    losses = read_csv("n/a\n5\n7\n", header_row=0, skip="text")
    assert (losses.rows, losses.amount_column) == (3, "column 1")


def test_loss_above_header_is_refused_unless_accepted(read_csv):
    text = "2020-01-02,4\ndate,loss\n2020-01-03,5\n"
    message = "row 1 above it looks like a loss: set header_row"
    assert assert_refused_unless_accepted(read_csv, "left-out", message, text).amounts.tolist() == [
        5
    ]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *[("25K", 25e3), ("22.06k", 22060), ("$1.2 million", 1.2e6), ("3 Mio.", 3e6)],
        *[("1,5 Mio. €", 1.5e6), ("€2m", 2e6), ("USD 1.1bn", 1.1e9), ("2,5 Mrd. EUR", 2.5e9)],
        *[("12 TEUR", 12e3), ("12 kEUR", 12e3), ("7 MM", 7e6), ("₹3.5 lakh", 3.5e5)],
        *[("5 kr", 5), ("5 MAD", 5), ("5 THB", 5), ("5 BRL", 5), ("5 KRW", 5)],
    ],
)
def test_magnitude_suffix_scales_amount(read_csv, cell, expected):
    assert read_csv({"id": [1], "loss": [cell]}).amounts.tolist() == [expected]


@pytest.mark.parametrize("cell", ["5 CR", "5 mil", "1e3K", "5-10k", "5 KM"])
def test_invalid_suffix_is_refused(read_csv, cell):
    with pytest.raises(InputError, match="is not a number"):
        read_csv({"id": [1], "loss": [cell]})


def test_suffix_in_column_of_millions_is_refused_unless_accepted(read_csv):
    message = "row 4: '1.5M' is read as 1,500,000"
    losses = assert_refused_unless_accepted(read_csv, "unit", message, "loss\n1.2\n0.4\n1.5M\n")
    assert losses.amounts.tolist() == [1.2, 0.4, 1.5e6]


@pytest.mark.parametrize(
    "cells",
    ["2009/10 2011/12", "2009-10 2011-12", "2009/2010 2011-2012", "FY09/10 FY11/12", "FY09 FY11"],
)
def test_fiscal_year_labels_determine_period(read_csv, cells):
    losses = read_csv({"FY": cells.split(), "loss": [5, 7]}, year_starts=4)
    assert (str(losses.period), losses.annual_counts.tolist()) == (
        "2009-04-01 to 2012-03-31 (3 years)",
        [1, 0, 1],
    )


def test_month_is_not_parsed_as_fiscal_year(read_csv):
    losses = read_csv({"month": ["2005/05", "2005/06", "2005/11"], "loss": [5, 7, 8]})
    assert losses.dates.astype(str).tolist() == ["2005-05", "2005-06", "2005-11"]


def test_annual_counts_follow_fiscal_years(read_csv):
    columns = {
        "date": ["2020-03-31", "2020-04-01", "2021-03-31", "2021-09-01"],
        "loss": AMOUNTS[:4],
    }
    assert read_csv(columns, year_starts=4).annual_counts.tolist() == [1, 2, 1]
    assert read_csv(columns, year_starts=4, years=3).annual_counts.tolist() == [1, 2, 1]
    for bound in 2020, "2020/21":
        assert (
            read_csv(columns, year_starts=4, start=bound, end=bound).amounts.tolist()
            == AMOUNTS[1:3]
        )


def test_future_date_warns(read_csv):
    with pytest.warns(
        OpriskWarning, match="future, the first being row 2, on 2068-01-10; two-digit"
    ):
        read_csv("date,loss\n10-Jan-68,5\n")


@pytest.mark.parametrize(
    "columns", [{"Txn Ccy": ["Euro", "Yen"] * 10}, {"WAERS": ["EUR", "JPY"] * 10}]
)
def test_currency_column_is_detected_by_header_or_values(read_csv, columns):
    message = f"column {next(iter(columns))!r} .* taken to be in one currency.*set currency"
    losses = assert_refused_unless_accepted(
        read_csv, "currency", message, {**columns, "Loss": AMOUNTS}
    )
    assert losses.amounts.tolist() == AMOUNTS
    assert not read_csv({**columns, "Loss (EUR)": AMOUNTS}).warnings


def test_repeated_event_is_detected_despite_unique_row_id(read_csv):
    columns = {"ID": range(20), "Risk Event Ref": ["a", "b"] * 10, "Loss": AMOUNTS}
    message = "column 'Risk Event Ref', the first being row 4"
    losses = assert_refused_unless_accepted(read_csv, "repeated-event", message, columns)
    assert losses.amounts.tolist() == AMOUNTS
