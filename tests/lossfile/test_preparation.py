"""Events, recoveries, currencies, indices, thresholds and censoring, and their reconciliation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from oprisk_fast import InputError, OpriskWarning
from oprisk_fast.files import read_losses
from support.refusals import assert_refused_unless_accepted

pytestmark = pytest.mark.filterwarnings("error")

BOOKINGS_CSV = """id,date,line,status,ccy,loss,refund
a,2021-02-01,Retail,ok,EUR,100,
b,2020-06-01,Trading,ok,USD,200,50
a,2020-12-01,Retail,ok,USD,40,10
c,2022-03-01,Retail,Rejected,EUR,900,-
d,2023-05-01,Retail,ok,EUR,30,
d,2023-06-01,Retail,ok,EUR,-25,
b,2021-01-05,Trading,ok,USD,,20
"""
CURRENCY = {"column": "ccy", "rates": {"EUR": 1, "usd": 0.5}}
BOOKING_OPTIONS = {
    "event": "id",
    "recovery": "refund",
    "currency": CURRENCY,
    "exclude": {"status": "rejected"},
}
YEARLY_CSV = "year,loss,minimum,cap\n2020,10,10,\n2020,9,10,\n2022,50,10,50\n2023,30,20,100\n"


@pytest.fixture
def read_reconciled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write_and_read(content, table="", **options):
        (tmp_path / "losses.csv").write_text(content)
        (tmp_path / "table.csv").write_text(table)
        losses = read_losses("losses.csv", **options)
        assert_reconciled(losses)
        return losses

    return write_and_read


def assert_reconciled(losses):
    *steps, final_step = losses.reconciliation
    assert (steps[0].rows, final_step.rows) == (losses.rows, len(losses))
    assert sum(step.rows for step in steps) == final_step.rows
    assert losses.rows == len(losses) + sum(losses.left_out.values())
    assert final_step.amount == pytest.approx(losses.amounts.sum())
    assert sum(step.amount for step in steps) == pytest.approx(final_step.amount, abs=1e-6)


def test_preparation_steps_run_in_order(read_reconciled):
    index = {"rate": 0.1, "to": 2022}
    losses = read_reconciled(BOOKINGS_CSV, **BOOKING_OPTIONS, threshold=10, index=index, scale=0.1)
    assert_allclose(losses.amounts, [115 * 0.121, 65 * 0.121])
    assert losses.dates.astype(str).tolist() == ["2020-12-01", "2020-06-01"]
    assert (losses.row_numbers.tolist(), losses.annual_counts.tolist()) == ([2, 3], [2, 0, 0, 0])
    assert [(s.step, s.rows, round(s.amount, 6)) for s in losses.reconciliation] == [
        ("in the file", 7, 1245),
        ("left out by exclude", -1, -900),
        ("currencies converted", 0, -120),
        ("merged into their events", -3, 0),
        ("recoveries subtracted", 0, -40),
        ("left out below the threshold", -1, -5),
        ("indexed to 2022", 0, 37.8),
        ("scaled by 0.1", 0, -196.02),
        ("modelled", 2, 21.78),
    ]
    assert_allclose(losses.thresholds, [1.21, 1.21])
    assert_allclose(losses.yearly_thresholds, [1.21, 1.1, 1, 1 / 1.1])
    assert losses.threshold == pytest.approx(1 / 1.1)


def test_period_filter_applies_to_entire_events(read_reconciled):
    assert read_reconciled(
        BOOKINGS_CSV, **BOOKING_OPTIONS, start=2020, end=2020
    ).amounts.tolist() == [115, 65]
    assert read_reconciled(
        BOOKINGS_CSV, **BOOKING_OPTIONS, start=2021, end=2023
    ).amounts.tolist() == [5]


def test_exclude_drops_rows_matching_any_column(read_reconciled):
    exclude = {"status": ["Rejected"], "ccy": "USD", "id": "d"}
    assert read_reconciled(BOOKINGS_CSV, exclude=exclude).amounts.tolist() == [100]


def test_negate_converts_debits_to_losses(read_reconciled):
    text = "date,amount,refund\n2020-01-03,(50),-5\n2020-01-04,-70,\n2020-01-05,8,\nTotal,-112,\n"
    losses = read_reconciled(text, negate=True, skip="negative", recovery="refund", years=1)
    assert losses.amounts.tolist() == [45, 70]
    assert losses.left_out == {"as totals": 1, "with a negative amount": 1}
    assert losses.reconciliation[0].amount == -224


def test_event_sums_tolerate_rounding_error(read_reconciled):
    text = "id,loss\na,0.7\na,0.1\nb,0.1\nb,0.2\nb,-0.3\n"
    assert read_reconciled(text, event="id", threshold=0.8).amounts.tolist() == [0.8]
    assert read_reconciled(text, event="id").left_out["with an amount of zero"] == 1


@pytest.mark.parametrize(
    ("table", "fixed_rates"),
    [
        ("Year,EUR,USD\n2020,1,0.5\n2021,1,0.25\n2023,1,\n", {}),
        ("Jahr;Währung;Kurs\n2020;USD;0,500\n2021;USD;0,250\n", {"EUR": 1}),
        ("Year,USD,Source\n2020,0.5,made up\n2021,0.25,made up\n", {"EUR": 1}),
    ],
)
def test_booking_is_converted_at_rate_of_its_year(read_reconciled, table, fixed_rates):
    currency = {"column": "ccy", "rates": {"file": "table.csv", **fixed_rates}}
    losses = read_reconciled(BOOKINGS_CSV, table, **BOOKING_OPTIONS | {"currency": currency})
    assert losses.amounts.tolist() == [115, 70, 5]
    assert [entry["file"] for entry in losses.other_inputs] == ["table.csv"]


def test_currency_symbols_select_rates_from_undated_table(read_reconciled):
    currency = {"rates": {"file": "table.csv"}}
    losses = read_reconciled(
        "loss\n€5\n$8\nGBP 1\n", "Currency,Rate\nEUR,1\nUSD,0.5\nGBP,2\n", currency=currency
    )
    assert losses.amounts.tolist() == [5, 4, 2]


def test_index_table_adjusts_amounts_and_thresholds(read_reconciled):
    table = "Year,CPI\n2020,100\n2021,110\n2022,125\n2023,200\n"
    losses = read_reconciled(YEARLY_CSV, table, threshold=10, index={"file": "table.csv"})
    assert_allclose(losses.amounts, [20, 80, 30])
    assert_allclose(losses.yearly_thresholds, [20, 2000 / 110, 16, 10])
    frame = pd.DataFrame({"year": [2020, 2022, 2023], "a": [100.0, 200, 400], "b": 1.0})
    losses = read_reconciled(YEARLY_CSV, index={"file": frame, "column": "a", "to": 2022})
    assert_allclose(losses.amounts, [20, 18, 50, 15])
    assert losses.threshold is losses.thresholds is losses.yearly_thresholds is None


def test_threshold_column_sets_per_loss_thresholds(read_reconciled):
    losses = read_reconciled(YEARLY_CSV, threshold={"column": "minimum"}, scale=2)
    assert (losses.amounts.tolist(), losses.threshold) == ([20, 100, 60], 20)
    assert losses.thresholds.tolist() == [20, 20, 40]
    assert losses.yearly_thresholds.tolist() == [20, 20, 20, 40]
    mixed_thresholds = read_reconciled(YEARLY_CSV + "2023,30,5,\n", threshold={"column": "minimum"})
    assert (mixed_thresholds.threshold, mixed_thresholds.yearly_thresholds) == (5, None)
    constant_threshold = read_reconciled(
        YEARLY_CSV.replace(",20,", ",10,"), threshold={"column": "minimum"}
    )
    assert (
        constant_threshold.threshold,
        constant_threshold.thresholds,
        constant_threshold.yearly_thresholds,
    ) == (10, None, None)


def test_yearly_thresholds_handle_fiscal_and_partial_years(read_reconciled):
    text = "date,loss\n2021-08-01,10\n2022-02-01,10\n"
    options = {"threshold": 10, "index": {"rate": 0.5, "to": 2022}}
    losses = read_reconciled(text, start="2021-07-01", end="2022-09-30", **options)
    assert_allclose(losses.thresholds, [15, 10])
    assert_allclose(losses.yearly_thresholds, [10 * 1.5 ** (184 / 365), 10])
    fiscal = read_reconciled("year,loss\n2021/22,10\n2022/23,10\n", year_starts=7, **options)
    assert fiscal.yearly_thresholds.tolist() == fiscal.thresholds.tolist() == [15, 10]


def test_yearly_thresholds_are_none_for_undated_empty_years(read_reconciled):
    options = {"threshold": 10, "index": {"rate": 0.5, "to": 2023}}
    assert len(read_reconciled(YEARLY_CSV, years=4, **options).yearly_thresholds) == 4
    longer_period = read_reconciled(YEARLY_CSV, years=6, **options)
    assert (longer_period.threshold, longer_period.yearly_thresholds) == (10, None)


def test_skipped_row_requires_no_date(read_reconciled):
    text = (
        "line,date,loss\nRetail,,\na,2020-01-03,5\nb,2020-02-03,\nc,unknown,tbd\nd,2020-03-03,6\n"
    )
    losses = read_reconciled(text, skip=["empty", "text"], start=2020, end=2020)
    assert losses.left_out == {"with text for an amount": 1, "with an empty amount": 2}


def test_censored_at_follows_index_scale_and_recovery(read_reconciled):
    losses = read_reconciled(YEARLY_CSV, censored_at={"column": "cap"})
    assert losses.censored_at.tolist() == [np.inf, np.inf, 50, 100]
    losses = read_reconciled(
        YEARLY_CSV, censored_at=30, index={"rate": 0.07, "to": 2020}, scale=0.3
    )
    assert (losses.amounts >= losses.censored_at).tolist() == [False, False, True, True]
    assert "2 of them censored" in str(losses)
    assert read_reconciled(YEARLY_CSV).censored_at is None
    net = read_reconciled("loss,refund\n50,20\n45,20\n", censored_at=50, recovery="refund")
    assert (net.amounts.tolist(), net.censored_at.tolist()) == ([30, 25], [30, 30])


def build_currency_option(**values):
    return {"currency": {"column": "ccy", "rates": values}}


@pytest.mark.parametrize(
    ("text", "table", "options", "message"),
    [
        (
            BOOKINGS_CSV,
            "",
            BOOKING_OPTIONS | build_currency_option(EUR=1),
            "row 3: there is no rate for the currency 'USD'",
        ),
        (
            BOOKINGS_CSV,
            "y,USD\n2020,0.5\n",
            BOOKING_OPTIONS | build_currency_option(file="table.csv", EUR=1),
            "row 8: .*'USD' in 2021",
        ),
        (BOOKINGS_CSV.replace("EUR,100", ",100"), "", BOOKING_OPTIONS, "row 2: it has no currency"),
        (
            BOOKINGS_CSV.replace("USD,200", "USD,€200"),
            "",
            BOOKING_OPTIONS,
            "row 3: .* not in the currency",
        ),
        (
            BOOKINGS_CSV,
            "year,USD\n2020,1\n2020,2\n",
            BOOKING_OPTIONS | build_currency_option(file="table.csv"),
            "table.csv, row 3: USD is given twice",
        ),
        (
            BOOKINGS_CSV,
            "year,USD\n2020,0\n",
            BOOKING_OPTIONS | build_currency_option(file="table.csv"),
            "row 2: '0' is no number above 0",
        ),
        (
            YEARLY_CSV,
            "year,i\n2020,1\n2023,2\n",
            {"index": {"file": "table.csv"}},
            "row 4: .* no value for 2022",
        ),
        (
            YEARLY_CSV,
            "year,i\n2020,1\n2022,2\n2023,2\n",
            {"index": {"file": "table.csv"}, "threshold": 1},
            "no value for 2021, which is in the period",
        ),
        (
            YEARLY_CSV,
            "year,i\n2020,1\n",
            {"index": {"file": "table.csv", "to": 2025}},
            "no value for 2025",
        ),
        (YEARLY_CSV, "year,i,j\n2020,1,1\n", {"index": {"file": "table.csv"}}, "set its column"),
        ("loss\n5\n", "", {"index": {"rate": 0.1, "to": 2020}, "years": 1}, "index needs a date"),
        (
            "loss,refund\n5,1\n5,6\n",
            "",
            {"recovery": "refund"},
            "row 3: the recovery of 6 .* above its loss of 5",
        ),
        (
            "loss,refund\n5,1\n5,-1\n",
            "",
            {"recovery": "refund"},
            "row 3: the recovery .* is negative",
        ),
        (
            "loss,refund\n5,1\n5,some\n",
            "",
            {"recovery": "refund"},
            "row 3: the recovery 'some' .* not a number",
        ),
        (
            BOOKINGS_CSV.replace(",,20", ",,190"),
            "",
            BOOKING_OPTIONS,
            "row 3: the event's recovery of 120",
        ),
        (
            BOOKINGS_CSV.replace("-25", "-35"),
            "",
            BOOKING_OPTIONS,
            "row 6: the sum of event 'd' is negative",
        ),
        (
            BOOKINGS_CSV.replace("12-01,Retail", "12-01,Trading"),
            "",
            BOOKING_OPTIONS | {"where": {"line": "Retail"}},
            "row 4: event 'a' has 'Trading' in column 'line', but 'Retail' in row 2",
        ),
        (
            "id,loss,t\na,5,1\na,5,2\n",
            "",
            {"event": "id", "threshold": {"column": "t"}},
            "row 3: .* disagree on their threshold",
        ),
        (
            "loss,t\n5,1\n5,\n",
            "",
            {"threshold": {"column": "t"}},
            "row 3: the threshold .* is empty",
        ),
        (
            "loss,t\n5,1\n6,0\n",
            "",
            {"censored_at": {"column": "t"}},
            "row 3: the point of censoring, 0",
        ),
        (
            YEARLY_CSV,
            "",
            {"censored_at": 5, "threshold": 5},
            "censored_at must be above the threshold",
        ),
        ("loss\n1e300\n", "", {"scale": 1e300}, "row 2: the loss is too large"),
        ('loss\n1.5\n"2,5"\n2.5\n', "", {"skip": "text"}, "row 3: .* decimal mark"),
    ],
)
def test_invalid_input_error_names_row(read_reconciled, text, table, options, message):
    with pytest.raises(InputError, match=message):
        read_reconciled(text, table, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": ["emty"]}, "did you mean 'empty'"),
        ({"negate": "no"}, "negate: must be true or false"),
        ({"index": 0.03}, "index: must be a table"),
        ({"index": {"rate": 3, "to": 2020}}, "for 3% write 0.03"),
        ({"index": {"rate": 0.03}}, "rate requires to, the base year"),
        ({"index": {"rate": 0.03, "file": "a"}}, "either a yearly rate, or a file"),
        ({"currency": {"column": "a"}}, "needs rates"),
        ({"currency": {"rates": {"EUR": 0}}}, "rate of EUR must be above 0"),
        ({"threshold": {"colum": "a"}}, "did you mean 'column'"),
        ({"year_starts": 13}, "at most 12"),
        ({"scale": 0}, "scale must be above 0"),
        ({"exclude": {"year": []}}, "is empty"),
        ({"recovery": "loss", "amount": "loss"}, "amount and recovery name the same column"),
    ],
)
def test_invalid_option_is_refused(read_reconciled, options, message):
    with pytest.raises(InputError, match=message):
        read_reconciled(YEARLY_CSV, **options)


@pytest.mark.parametrize(
    ("text", "options", "kind", "message", "amounts"),
    [
        (
            "ccy,loss\n" + "".join(f"EUR,{n}.5\nＪＰＹ,{n}60\n" for n in range(1, 7)),
            build_currency_option(EUR=1, JPY=160),
            "likely-slip",
            "JPY .* 160, which seems inverted: is 0.00625 meant",
            [amount for n in range(1, 7) for amount in (n + 0.5, (100 * n + 60) * 160)],
        ),
        (
            "net loss,refund\n5,1\n",
            {"recovery": "refund"},
            "net-amounts",
            "'net loss', which seems net already",
            [4],
        ),
        (
            "loss,capped\n5000,1\n",
            {"censored_at": {"column": "capped"}},
            "likely-slip",
            "row 2: .* 'capped' must hold amounts, and not flags",
            [5000],
        ),
        (
            "ccy,loss,t\nEUR,50,9\nUSD,50,9\n",
            {"currency": CURRENCY, "threshold": {"column": "t"}},
            "currency",
            "is 9 in every currency.*set threshold",
            [50, 25],
        ),
    ],
)
def test_suspicious_option_is_refused_unless_accepted(
    read_reconciled, text, options, kind, message, amounts
):
    losses = assert_refused_unless_accepted(read_reconciled, kind, message, text, **options)
    assert losses.amounts.tolist() == amounts


def test_excluded_year_shortens_period(read_reconciled):
    losses = read_reconciled(YEARLY_CSV, exclude={"year": 2023})
    assert (losses.amounts.tolist(), losses.warnings) == ([10, 9, 50], ())
    assert str(losses.period) == "2020 to 2022 (3 years)"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (YEARLY_CSV, {"exclude": {"minimum": 30}}, "no row has '30'"),
        ("id,loss\n,5\n,6\na,7\n", {"event": "id"}, "2 row.* nothing in column 'id'"),
        ("loss,insurance\n5,1\n", {"recovery": "insurance"}, "gross of insurance"),
    ],
)
def test_suspicious_option_warns(read_reconciled, text, options, message):
    with pytest.warns(OpriskWarning, match=message):
        read_reconciled(text, **options)


@pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")
@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from("abcdef"),
            st.integers(2018, 2023),
            st.sampled_from(["EUR", "USD"]),
            st.integers(1, 10**4),
            st.integers(0, 4),
        ),
        min_size=1,
        max_size=20,
    )
)
def test_prepared_bookings_match_pandas(rows):
    frame = pd.DataFrame(rows, columns=["id", "year", "ccy", "loss", "refund"])
    frame["refund"] = frame.refund * frame.loss / 4
    options = {"threshold": 500, "index": {"rate": 0.05, "to": 2024}, "scale": 1e-3}
    options |= {"duplicates": "keep", "event_amount": "sum"}
    losses = read_losses(frame, event="id", recovery="refund", currency=CURRENCY, **options)
    frame["net"] = (frame.loss - frame.refund) * frame.ccy.map({"EUR": 1, "USD": 0.5})
    events = frame.groupby("id", sort=False).agg({"net": "sum", "year": "min"}).query("net >= 500")
    assert_allclose(losses.amounts, events.net * 1.05 ** (2024 - events.year) / 1000)
    assert_reconciled(losses)
