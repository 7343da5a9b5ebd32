"""Placeholder identifiers, currency conflicts, error cells and mistyped years (synthetic data)."""

import io
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

from oprisk_fast import InputError
from oprisk_fast.files import inspect_losses, read_losses
from oprisk_fast.lossfile.reader import LossReader
from support.refusals import assert_refused_unless_accepted

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

ROOT = Path(__file__).parents[2]
CURRENCY = {"column": "Ccy", "rates": {"EUR": 1, "JPY": 0.00625, "CAD": 0.5, "USD": 0.9}}
DISTINCT_EVENTS_CSV = "id,date,loss\n" + "".join(
    f"E{index},{2011 + index % 10}-06-01,{index + 1}\n" for index in range(40)
)


@pytest.fixture
def read_content(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "losses"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_losses(path, **options)

    return write_and_read


def join_warnings(losses, kind):
    return " ".join(warning for warning in losses.warnings if warning.kind == kind)


def build_workbook(rows, *, column_offset=0, edit_xml=lambda xml: xml):
    workbook, original, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    workbook.active.append(["#REF!"] * 5)
    sheet = workbook.create_sheet("Losses")
    for row in rows:
        sheet.append([None] * column_offset + row)
    workbook.save(original)
    with (
        zipfile.ZipFile(original) as source_archive,
        zipfile.ZipFile(edited, "w") as target_archive,
    ):
        for name in source_archive.namelist():
            target_archive.writestr(
                name,
                edit_xml(source_archive.read(name))
                if "sheet2" in name
                else source_archive.read(name),
            )
    return edited.getvalue()


def build_rows(cell, valid_value=5):
    return [["Date", "Loss", "X"], ["2020-01-05", 2000, valid_value], ["2021-01-05", 1000, cell]]


@pytest.mark.parametrize(
    "placeholder", ["n/a", "N/A", "-", "?", "TBD", "unknown", "#REF!", "#DIV/0!"]
)
def test_placeholder_identifier_does_not_merge_rows(read_content, placeholder):
    losses = read_content(f"id,loss\na,1\n{placeholder},10\na,2\n{placeholder},30\n", event="id")
    assert losses.amounts.tolist() == [3, 10, 30]
    assert (
        f"2 row(s) have {placeholder!r} in column 'id', the first being row 3" in losses.warnings[0]
    )


def test_identifiers_resembling_placeholders_merge_rows(read_content):
    losses = read_content("id,loss\nNo 1,1\nNo 1,2\n0,5\n0,6\n1,9\n", event="id")
    assert (losses.amounts.tolist(), losses.warnings) == ([3, 11, 9], ())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2015-01-01,100\n" * 12, "'1' .* far more rows .* 12 rows .42, 43.* of 1,200"),
        ("0,2015-01-01,70\n0,2015-02-01,30\n", "'0' .* one loss of 100"),
        ("1,2015-01-01,100\n" * 12 + "2,2015-01-01,7\n" * 11, "(?s)'1' .* '2' "),
    ],
)
def test_outlying_event_is_refused_unless_accepted(read_content, rows, message):
    losses = assert_refused_unless_accepted(
        read_content, "repeated-event", message, DISTINCT_EVENTS_CSV + rows, event="id"
    )
    assert losses.amounts.sum() == 820 + sum(int(row.split(",")[2]) for row in rows.splitlines())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'9' .* spans 9 years.* one loss of 100"),
        ({"start": 2012}, "'9' .* are left out as one"),
    ],
)
def test_event_with_outlying_date_span_warns(read_content, options, message):
    text = DISTINCT_EVENTS_CSV + "9,2011-01-01,70\n9,2020-01-01,30\n"
    losses = read_content(text, event="id", **options)
    assert re.search(message, join_warnings(losses, "repeated-event"))


def test_similar_events_are_not_flagged(read_content):
    rows = (f"E{index % 20},{2010 + index // 20}-06-01,{index + 1}\n" for index in range(240))
    assert not read_content(
        "id,date,loss\n" + "".join(rows), event="id", event_amount="sum"
    ).warnings
    example = (ROOT / "examples/events/events.xlsx").read_bytes()
    currency = {"column": "Ccy", "rates": {"EUR": 1, "USD": 1, "GBP": 1}}
    losses = read_content(
        example, event="Event ID", date="Occurred", skip=["empty", "text"], currency=currency
    )
    assert not join_warnings(losses, "repeated-event")


@pytest.mark.parametrize("key", ["recovery", "threshold", "censored_at"])
@pytest.mark.parametrize(
    ("content", "currency"),
    [
        ("Ccy,Loss,X\nEUR,100,€5\nJPY,16000,EUR 50\n", CURRENCY),
        ("Ccy,Loss,X\nEUR,100,€5\nJPY,16000,EUR 50\n", None),
        ("Loss,X\n€100,€5\n$200,€50\n", {"rates": CURRENCY["rates"]}),
        ("Loss,X\n€100,€5\n€200,$50\n", None),
        ("Loss (EUR),X\n100,5\n200,$50\n", None),
        ("Loss,X\n100,€5\n200,$50\n", None),
    ],
)
def test_auxiliary_amount_in_other_currency_is_refused(read_content, key, content, currency):
    with pytest.raises(InputError, match=r"row 3: .* in column 'X' is not in"):
        read_content(
            content, currency=currency, **{key: "X" if key == "recovery" else {"column": "X"}}
        )


def test_inspect_reports_recovery_in_other_currency(tmp_path):
    (tmp_path / "a.csv").write_text("Loss,Rec\n€100,$10\n€200,$50\n")
    assert "row 2: the recovery '$10'" in inspect_losses(tmp_path / "a.csv", recovery="Rec").problem


@pytest.mark.parametrize("row", ["EUR,$200", "CAD,USD 200", "CAD,US$200", "EUR,¥200", "USD,C$200"])
def test_symbol_conflicting_with_currency_column_is_refused(read_content, row):
    with pytest.raises(InputError, match=r"row 3: the amount .* is not in the currency"):
        read_content(f"Ccy,Loss\nEUR,€100\n{row}\n", currency=CURRENCY)


def test_symbols_matching_currency_column_are_parsed(read_content):
    content = "Ccy,Loss,X\nCAD,$200,C$20\nJPY,¥1600,JPY 160\nEUR,7,$0\n"
    losses = read_content(content, currency=CURRENCY, recovery="X")
    assert (losses.amounts.tolist(), losses.warnings) == (pytest.approx([90, 9, 7]), ())


@pytest.mark.parametrize(("unit", "expected"), [("k", [99.95, 199.98]), ("m", [50, 180])])
def test_recovery_is_converted_to_unit_of_amounts(read_content, unit, expected):
    column = f"Recovery (EUR {unit})"
    losses = read_content(f"Gross Loss (EUR m),{column}\n100,50\n200,20\n", recovery=column)
    assert (losses.amounts.tolist(), losses.warnings) == (pytest.approx(expected), ())


def test_recovery_in_ambiguous_unit_is_refused_unless_accepted(read_content):
    content = "Gross Loss (EUR m),X (EUR)\n100,50\n200,20\n"
    message = r"'X \(EUR\)' are taken to be in the same unit"
    losses = assert_refused_unless_accepted(
        read_content, "unit", message, content, recovery="X (EUR)"
    )
    assert losses.amounts.tolist() == [50, 180]


def test_recovery_header_in_other_currency_is_refused_unless_accepted(read_content):
    content, options = (
        "Ccy,Loss,X (EUR)\nEUR,9,1\nJPY,1600,5\n",
        {"currency": CURRENCY, "recovery": "X (EUR)"},
    )
    losses = assert_refused_unless_accepted(
        read_content, "currency", "row 3: .* JPY", content, **options
    )
    assert losses.amounts.tolist() == pytest.approx([8, 1595 * 0.00625])


@pytest.mark.parametrize(
    ("options", "valid_value"),
    [
        ({"recovery": "X"}, 5),
        ({"threshold": {"column": "X"}}, 5),
        ({"censored_at": {"column": "X"}}, 5000),
        ({"currency": CURRENCY | {"column": "X"}}, "EUR"),
    ],
)
@pytest.mark.parametrize("column_offset", [0, 27])
def test_error_cell_is_refused_with_row_number(read_content, options, valid_value, column_offset):
    with pytest.raises(InputError, match=r"row 3: .*'#REF!'"):
        read_content(
            build_workbook(build_rows("#REF!", valid_value), column_offset=column_offset), **options
        )


@pytest.mark.parametrize("extension", ["xls", "ods"])
def test_error_cells_are_detected_in_xls_and_ods(read_content, extension):
    content = (ROOT / f"tests/fixtures/synthetic_errors.{extension}").read_bytes()
    with pytest.raises(InputError, match=r"row 2: the recovery '#DIV/0!' .*see also row 5\)"):
        read_content(content, recovery="Rec")


def test_error_cell_is_detected_without_cell_references(read_content):
    content = build_workbook(
        build_rows("#N/A"), edit_xml=lambda xml: re.sub(rb' r="\w+"', b"", xml)
    )
    with pytest.raises(InputError, match="row 3: the recovery '#N/A'"):
        read_content(content, recovery="X")


def test_formula_is_refused_only_without_cached_value(read_content):
    with pytest.raises(InputError, match=r"row 3: the recovery .* a formula without a value"):
        read_content(build_workbook(build_rows("=B3/2")), recovery="X")
    content = build_workbook(
        build_rows('=""'), edit_xml=lambda xml: xml.replace(b'"C3"', b'"C3" t="str"')
    )
    assert read_content(content, recovery="X").amounts.tolist() == [1995, 1000]


def test_error_cell_in_recovery_row_is_not_an_empty_amount(read_content):
    rows = [["id", "Loss", "X"], ["a", 100, None], ["a", "#REF!", 5], ["b", 30, None]]
    with pytest.raises(InputError, match="row 3: the amount '#REF!'"):
        read_content(build_workbook(rows), event="id", recovery="X")


def test_error_cell_in_event_column_warns(read_content):
    for content in (build_workbook(build_rows("#REF!")), "Loss,X\n2000,5\n1000,#REF!\n"):
        (warning,) = read_content(content, amount="Loss", years=2, event="X").warnings
        assert "'#REF!'" in warning
        assert "row 3" in warning


@pytest.mark.parametrize(("key", "expected"), [("exclude", [1000]), ("where", [2000])])
def test_error_cell_in_filter_column_is_refused_unless_accepted(read_content, key, expected):
    options, message = (
        {"amount": "Loss", "years": 2, key: {"X": 5}},
        "'#REF!' in column 'X'.* row 3",
    )
    for content in (build_workbook(build_rows("#REF!")), "Loss,X\n2000,5\n1000,#REF!\n"):
        losses = assert_refused_unless_accepted(
            read_content, "left-out", message, content, **options
        )
        assert (losses.amounts.tolist(), len(losses.warnings)) == (expected, 1)


def test_find_groups_refuses_error_cell(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(build_workbook(build_rows("#REF!")))
    with pytest.raises(InputError, match="row 3: column 'X' has '#REF!'"):
        LossReader().find_groups(tmp_path / "a.xlsx", {}, ["X"])


def test_unused_error_cells_are_ignored(read_content):
    losses = read_content(build_workbook([*build_rows("#REF!"), [None, "#N/A", "#N/A"]]))
    assert (losses.amounts.tolist(), losses.warnings) == ([2000, 1000], ())


@pytest.mark.parametrize("base_year", [2204, 1925])
def test_distant_base_year_is_refused_unless_accepted(read_content, base_year):
    text, index = "year,loss\n2020,100\n2021,200\n", {"rate": 0.03, "to": base_year}
    message = f"the year {base_year}.*correct index.to"
    losses = assert_refused_unless_accepted(read_content, "likely-slip", message, text, index=index)
    assert losses.amounts[0] == pytest.approx(100 * 1.03 ** (base_year - 2020))


@pytest.mark.parametrize(("first_year", "base_year"), [(2020, 2015), (1980, 2025)])
def test_plausible_base_year_does_not_warn(read_content, first_year, base_year):
    text = f"year,loss\n{first_year},100\n{first_year + 1},200\n"
    assert not read_content(text, index={"rate": 0.03, "to": base_year}).warnings
