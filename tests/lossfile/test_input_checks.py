"""Further members of each kind of input error, and ordinary files that resemble them.

All the data are synthetic: 200 lognormal losses at uniform dates in 2019 to 2023.
"""

from compression import zstd

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from oprisk_fast import InputError
from oprisk_fast.files import load_model, read_losses, read_workshop

pytestmark = pytest.mark.filterwarnings("ignore::oprisk_fast.OpriskWarning")

COUNT = 200
RNG = np.random.default_rng(7)
DATES = pd.Series(
    pd.Timestamp("2019-01-01") + pd.to_timedelta(np.sort(RNG.integers(1826, size=COUNT)), "D")
)
LOSSES = RNG.lognormal(9, 1.2, COUNT).round(2)
OTHER = RNG.lognormal(9, 1.2, COUNT).round(2)
INDEX = np.arange(COUNT)
IDS = [f"E{index}" for index in INDEX]
CELL = 'frequency = { family = "poisson" }\nseverity = { family = "lognormal" }\n'


def make_frame(name="Loss", values=LOSSES, **columns):
    return pd.DataFrame({"Date": DATES, name: values} | columns)


def alternate(step, value, otherwise):
    return np.where(INDEX % step == 0, value, otherwise)


def split_events(shares, **columns):
    """Each event in several rows, which hold these shares of its loss."""
    frames = (make_frame(values=(LOSSES * share).round(2), Ref=IDS, **columns) for share in shares)
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)


@pytest.fixture
def build(tmp_path):
    def build_cells(frame, keys="", unit=None, extra="", title=""):
        (tmp_path / "a.csv").write_text(title + frame.to_csv(index=False))
        run = f'[run]\nunit = "{unit}"\n' if unit else ""
        cell = f'[[cell]]\nname = "a"\nlosses = {{ file = "a.csv", {keys} }}\n{CELL}'
        (tmp_path / "model.toml").write_text(run + cell + extra)
        return load_model(tmp_path / "model.toml").cells()

    return build_cells


YEARS = DATES.dt.year
REFUSED = {
    "currency in lower case": (make_frame(X=alternate(3, "usd", "eur")), "", "currency"),
    "currency in a column of units": (make_frame(X=alternate(3, "USD k", "EUR k")), "", "currency"),
    "yen under a header in euros": (
        make_frame(
            "Loss (EUR)", LOSSES * alternate(3, 160, 1), Original=alternate(3, "JPY", "EUR")
        ),
        "",
        "currency",
    ),
    "inverted rate in few rows": (
        make_frame(C=alternate(99, "SEK", "EUR")),
        'currency = { column = "C", rates = { EUR = 1, SEK = 11 } }',
        "likely-slip",
    ),
    "penalty beside another cost": (
        make_frame("Remediation cost", LOSSES / 9, Busse=LOSSES),
        "",
        "bad-input",
    ),
    "write-off beside a tax amount": (
        make_frame("Tax amount", LOSSES / 5, Writeoff=LOSSES),
        "",
        "bad-input",
    ),
    "fine beside costs": (make_frame("Costs", LOSSES / 5, Fine=LOSSES), "", "bad-input"),
    "load dates": (
        make_frame(Loaded=alternate(2, "2023-11-30", "2023-12-31")),
        'date = "Loaded"',
        "dates",
    ),
    "one date and no other": (make_frame().assign(Date="2024-01-31"), "", "dates"),
    "threshold far too low": (
        make_frame()[LOSSES > 8000],
        "threshold = 100",
        "forgotten-threshold",
    ),
    "cap before an index": (
        make_frame(values=np.minimum(LOSSES, 4e4)),
        "index = { rate = 0.03, to = 2024 }",
        "censored",
    ),
    "near-miss flag": (make_frame(**{"Near miss": alternate(5, "Y", "N")}), "", "status"),
    "compound status": (
        make_frame(State=alternate(9, "Closed - rejected", "Closed")),
        "",
        "status",
    ),
    "second status": (
        make_frame(S=np.array(["Rejected", "Cancelled", "Open", "Done"])[INDEX % 4]),
        'exclude = { S = "Rejected" }',
        "status",
    ),
    "misspelt exclude": (
        make_frame(S=alternate(5, "Provision", "Paid")),
        'exclude = { S = "Provison" }',
        "empty-selection",
    ),
    "misspelt label": (
        make_frame(L=alternate(9, "Retial", "Retail")),
        'where = { L = "Retail" }',
        "left-out",
    ),
    "labels not filled down": (
        make_frame(L=alternate(4, "Retail", "")),
        'where = { L = "Retail" }',
        "left-out",
    ),
    "skipped text with digits": (
        make_frame(
            values=alternate(5, np.char.add("ca. ", LOSSES.astype(str)), LOSSES.astype(str))
        ),
        'skip = "text"',
        "left-out",
    ),
    "overlapping exports": (
        pd.concat([make_frame()[:120], make_frame()[80:]]),
        "",
        "duplicate-rows",
    ),
    "export pasted three times": (split_events([1, 1, 1]), 'event = "Ref"', "duplicate-rows"),
    "identifiers under an unknown header": (
        split_events([0.7, 0.3]).rename(columns={"Ref": "Vorgang"}),
        "",
        "repeated-event",
    ),
    "snapshots under a plain header": (
        split_events([0.4, 0.7, 1]),
        'event = "Ref"',
        "repeated-event",
    ),
    "revised estimates": (split_events([1.1, 1.05, 1]), 'event = "Ref"', "repeated-event"),
    "placeholder 9999": (
        make_frame(Ref=alternate(9, 9999, INDEX + 1)),
        'event = "Ref"',
        "repeated-event",
    ),
    "placeholder XXX": (
        make_frame(Ref=alternate(9, "XXX", IDS)),
        'event = "Ref"',
        "repeated-event",
    ),
    "missing year": (make_frame()[YEARS != 2021], "", "period"),
    "export cut in spring": (make_frame()[DATES < "2023-03-01"], "", "period"),
    "stray late date": (
        make_frame().assign(Date=DATES.mask(INDEX == 5, "2026-03-01")),
        "",
        "period",
    ),
    "placeholder date": (
        make_frame().assign(Date=DATES.mask(INDEX < 2, "1900-01-01")),
        "",
        "period",
    ),
    "excluded inner year": (make_frame(Year=YEARS), "exclude = { Year = 2021 }", "period"),
    "selected outer years": (make_frame(Year=YEARS), "where = { Year = [2019, 2023] }", "period"),
    "period that ends in the future": (make_frame(), "from = 2019, to = 2199", "period"),
    "migration date": (make_frame().assign(Date=DATES.clip("2021-01-01")), "", "dates"),
    "unit that changes": (make_frame(values=LOSSES / np.where(YEARS > 2021, 1000, 1)), "", "unit"),
    "empty cells for the home currency": (
        make_frame(values=LOSSES * alternate(3, 160, 1), Ccy=alternate(3, "JPY", "")),
        "",
        "currency",
    ),
    "numeric currency codes": (make_frame(Currency=alternate(3, 392, 978)), "", "currency"),
    "euros converted again": (
        make_frame("Loss (EUR)", C=alternate(3, "GBP", "EUR")),
        'currency = { column = "C", rates = { EUR = 1, GBP = 1.2 } }',
        "currency",
    ),
    "rate for 100 units": (
        make_frame(C=alternate(3, "JPY", "EUR")),
        'currency = { column = "C", rates = { EUR = 1, JPY = 0.625 } }',
        "likely-slip",
    ),
    "loss beside a larger exposure": (
        make_frame("Transaction amount", LOSSES * 50, Writeoff=LOSSES),
        "",
        "bad-input",
    ),
    "one loss below the threshold": (
        make_frame()[(LOSSES > 8000) | (LOSSES.argmin() == INDEX)],
        "",
        "forgotten-threshold",
    ),
    "one loss above the cap": (
        make_frame(values=np.where(LOSSES.argmax() == INDEX, LOSSES, LOSSES.clip(0, 2e4))),
        "",
        "censored",
    ),
    "cap before recoveries": (
        make_frame(values=LOSSES.clip(0, 2e4), R=(OTHER / 1000).round(2)),
        'recovery = "R"',
        "censored",
    ),
    "yearly totals at the end": (
        pd.concat([make_frame(), make_frame().groupby(YEARS).agg({"Date": "max", "Loss": "sum"})]),
        "",
        "total-row",
    ),
    "skipped reversals": (
        pd.concat([make_frame(), make_frame(values=-LOSSES)[::5]]),
        'skip = "negative"',
        "left-out",
    ),
    "exports that differ in their source": (
        pd.concat([make_frame(Source="a"), make_frame(Source="b")]),
        "",
        "duplicate-rows",
    ),
    "total repeated for each line": (
        pd.concat([make_frame(Ref=IDS, L="a"), make_frame(Ref=IDS, L="b")]),
        'event = "Ref"',
        "repeated-event",
    ),
    "identifiers that restart each year": (
        make_frame(Ref=YEARS.groupby(YEARS).cumcount()),
        'event = "Ref"',
        "repeated-event",
    ),
    "placeholder amounts": (make_frame(values=alternate(10, 0.01, LOSSES)), "", "likely-slip"),
    "calendar year for years": (make_frame(), "years = 2023", "period"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_error_is_refused(build, case):
    frame, keys, kind = REFUSED[case]
    with pytest.raises(InputError) as caught:
        build(frame, keys)
    assert caught.value.kind == kind, str(caught.value)


ORDINARY = {
    "original currency beside euros": (
        make_frame("Loss (EUR)", Currency=alternate(3, "JPY", "EUR")),
        "",
    ),
    "country codes": (make_frame(Country=alternate(3, "FR", "KR")), ""),
    "grades": (make_frame(Grade=alternate(3, "M", "B")), ""),
    "footnote mark": (make_frame("Loss (b)"), ""),
    "threshold in the header": (make_frame("Loss (over 1 k)"), ""),
    "larger revenue": (make_frame(Revenue=OTHER * 1000), ""),
    "smaller unknown column": (make_frame("Settlement amount", Staff=OTHER // 100), ""),
    "cause that starts like a status": (
        make_frame(Cause=alternate(3, "Duplicate payment", "Fraud")),
        "",
    ),
    "customers that recur": (
        make_frame(Customer=[f"C{n}" for n in RNG.integers(80, size=COUNT)]),
        "",
    ),
    "flag that is empty for no": (
        pd.concat([make_frame(F="Y"), make_frame(values=OTHER, F="")]),
        'where = { F = "Y" }',
    ),
    "similar labels": (
        pd.concat(
            [make_frame(T="External fraud"), make_frame(values=OTHER, T="Internal fraud")[::9]]
        ),
        'where = { T = "External fraud" }',
    ),
    "declining bookings": (split_events([0.75, 0.25]), 'event = "Ref"'),
    "identifiers from zero": (
        split_events([0.75, 0.25]).assign(Ref=np.repeat(INDEX, 2)),
        'event = "Ref"',
    ),
    "dates by month name": (make_frame().assign(Date=DATES.dt.strftime("%b %Y")), ""),
    "identifiers under an unknown header": (make_frame("Szkoda", Numer=640_000 + 7 * INDEX), ""),
    "rejected insurance claims": (
        make_frame(**{"Insurance claim": alternate(3, "Rejected", "")}),
        "",
    ),
    "month-end dates": (make_frame().assign(Date=DATES + pd.offsets.MonthEnd(0)), ""),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_file_gives_the_clean_fit(build, case):
    (cell,) = build(*ORDINARY[case], unit="EUR")
    assert cell.frequency.mean() == pytest.approx(COUNT / 5)
    assert cell.severity.mu == pytest.approx(np.log(LOSSES).mean(), abs=1e-4)


@pytest.mark.parametrize(
    ("frame", "title"),
    [
        *(
            (make_frame(name, LOSSES / 1000), "")
            for name in (
                "loss_eur_k",
                "Betrag TEUR",
                "Loss (€'000)",
                "Loss in thousands",
                "Loss (EUR 1,000)",
                "Loss EUR x1000",
                "Montant en milliers d'euros",
            )
        ),
        (make_frame("Loss (EUR)"), ""),
        (make_frame(values=LOSSES / 1e9), "All amounts in EUR billions\n\n"),
        (make_frame(values=LOSSES / 1000, Unit="EUR k"), ""),
        (
            pd.concat(
                [pd.DataFrame({"Date": [""], "Loss": ["EUR k"]}), make_frame(values=LOSSES / 1000)]
            ),
            "",
        ),
        (make_frame(values=[f"{loss / 1000:.5f}K" for loss in LOSSES]), ""),
    ],
)
def test_stated_unit_is_converted_to_that_of_the_model(build, frame, title):
    (cell,) = build(frame, unit="EUR m", title=title)
    assert cell.severity.mu == pytest.approx(np.log(LOSSES / 1e6).mean(), abs=1e-4)


@pytest.mark.parametrize(
    ("frame", "keys", "extra", "kind"),
    [
        (make_frame("Loss (EUR k)"), "scale = 1e-6", "", "unit"),
        (make_frame("Loss (EUR)", LOSSES / 1e4), "", "", "unit"),
        (make_frame(values=LOSSES * 100), "", "", "unit"),
        (make_frame("Loss (USD k)"), "", "", "currency"),
        (make_frame(values=LOSSES / 1e4, Ccy="GBP"), "", "", "currency"),
        (make_frame("Net loss", LOSSES / 1e4), "", "insurance = { deductible = 1 }", "net-amounts"),
    ],
)
def test_conflict_with_the_model_is_refused(build, frame, keys, extra, kind):
    with pytest.raises(InputError) as caught:
        build(frame, keys, "EUR m", extra)
    assert caught.value.kind == kind


def test_group_reveals_a_threshold_that_its_small_cells_hide(model, tmp_path):
    frame = make_frame(values=1e4 * RNG.pareto(1.2, COUNT).round(5) + 1e4, Line=INDEX % 15)
    frame.to_csv(tmp_path / "a.csv", index=False)
    group = f'[[group]]\nby = "Line"\nlosses = {{ file = "a.csv" }}\n{CELL}'
    with pytest.raises(InputError, match="threshold = 10000") as caught:
        model(group).cells()
    assert caught.value.kind == "forgotten-threshold"
    assert len(model(group + 'accept = "forgotten-threshold"').cells()) == 15


def test_group_of_cells_in_different_currencies_is_refused(model, tmp_path):
    make_frame(Country=alternate(2, "Japan", "Spain"), Ccy=alternate(2, "JPY", "EUR")).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(InputError) as caught:
        model(f'[[group]]\nby = "Country"\nlosses = {{ file = "a.csv" }}\n{CELL}').cells()
    assert caught.value.kind == "currency"


def test_new_options_are_counted_in_the_reconciliation():
    frame = split_events([0.5, 1], Line=alternate(2, "Ret.", "Retail"))
    frame["Valued"] = np.tile(["2024-06-30", "2023-12-31"], COUNT)
    losses = read_losses(
        pd.concat([frame, frame[:10]]),
        date="Date",
        event="Ref",
        event_amount="latest",
        duplicates="drop",
        label_map={"line": {"RET.": "Retail"}},
        where={"Line": "Retail"},
    )
    assert_allclose(losses.amounts, (LOSSES / 2).round(2))
    assert [(step.step, step.rows) for step in losses.reconciliation] == [
        ("in the file", 410),
        ("relabelled by label_map: 206 in Line", 0),
        ("left out as duplicates", -10),
        ("left out as earlier snapshots", -200),
        ("modelled", 200),
    ]
    assert sum(step.amount for step in losses.reconciliation[:-1]) == pytest.approx(
        losses.amounts.sum()
    )


def test_keep_and_sum_confirm_the_default_reading():
    losses = read_losses(split_events([1, 1]), event="Ref", duplicates="keep")
    assert_allclose(losses.amounts, 2 * LOSSES)
    losses = read_losses(split_events([1, 2]), event="Ref", event_amount="sum")
    assert_allclose(losses.amounts, 3 * LOSSES)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"duplicates": True}, "duplicates"),
        ({"event_amount": "latest"}, "event_amount requires event"),
        ({"label_map": {"Loss": "x"}}, "label_map"),
        ({"label_map": {"Lime": {"a": "b"}}}, "label_map: there is no column 'Lime'"),
    ],
)
def test_invalid_option_is_named(options, name):
    with pytest.raises(InputError, match=name):
        read_losses(make_frame(), **options)


def test_rates_of_inflation_are_chained():
    rates = pd.DataFrame({"Year": range(2020, 2024), "Change": ["10%", "-5%", "0%", "20%"]})
    levels = dict(zip(range(2019, 2024), np.cumprod([1, 1.1, 0.95, 1, 1.2]), strict=True))
    losses = read_losses(make_frame(), index={"file": rates})
    assert_allclose(losses.amounts, LOSSES * levels[2023] / YEARS.map(levels))
    with pytest.raises(InputError) as caught:
        read_losses(
            make_frame(),
            index={
                "file": pd.DataFrame({"Year": range(2019, 2024), "CPI": [1.2, 1.8, 2.4, 3.1, 2.9]})
            },
        )
    assert caught.value.kind == "likely-slip"


def test_zstandard_file_is_read(tmp_path):
    data = zstd.compress(make_frame().to_csv(index=False).encode())
    (tmp_path / "a.csv.zst").write_bytes(data)
    assert_allclose(read_losses(tmp_path / "a.csv.zst").amounts, LOSSES)
    (tmp_path / "a.csv.zst").write_bytes(data[:-9])
    with pytest.raises(InputError, match="damaged Zstandard"):
        read_losses(tmp_path / "a.csv.zst")


def test_row_of_errors_inside_a_workbook_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Date", "Loss"], ["2020-01-05", 5], ["#REF!", "#REF!"], ["2021-01-05", 7]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="row 3: '#REF!'"):
        read_losses(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "text",
    [
        "Name,Rate,Typical (EUR k),Severe (EUR m)\nA,20%,1000,9",
        "Name,Rate,Typical,Severe\nA,0.2,1m,9000000",
        "Name,Rate,Typical,Severe\nA,0.2,€1,€9",
        "Name,Rate,Typical (EUR m),Severe\nA,0.2,1000k,9",
        "Amounts in EUR k\n\nName,Rate,Typical,Severe\nA,0.2,1000,9000",
    ],
)
def test_workshop_amounts_are_converted_to_the_unit_of_the_model(model, tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    (cell,) = model(
        'run.unit = "EUR m"\n[[workshop]]\nfile = "w.csv"\nsevere_once_in_events = 20'
    ).cells()
    assert_allclose([cell.frequency.mean(), *cell.severity.ppf([0.5, 0.95])], [0.2, 1, 9])


def test_workshop_headings_and_excluded_blanks_are_no_scenarios(tmp_path):
    rows = "Name,Rate,Typical,Severe\nRetail,,,\nA,1,1,9\nMarkets,,,\nB,1,1,9\nC,,,\n"
    (tmp_path / "w.csv").write_text(rows)
    with pytest.raises(InputError, match=r"row 6 \('C'\)"):
        read_workshop(tmp_path / "w.csv", severe_once_in_events=20)
    cells = read_workshop(tmp_path / "w.csv", severe_once_in_events=20, exclude={"Name": "C"})
    assert [cell.name for cell in cells] == ["A", "B"]


@pytest.mark.parametrize(
    ("column", "values", "kind"),
    [("Status", ["Open", "Retired"], "status"), ("Unit", ["EUR k", "EUR m"], "unit")],
)
def test_workshop_label_that_changes_the_meaning_is_refused(column, values, kind):
    frame = pd.DataFrame({"name": ["A", "B"], "rate": 1, "typical": 1, "severe": 9, column: values})
    with pytest.raises(InputError, match=values[1] if kind == "status" else column) as caught:
        read_workshop(frame, severe_once_in_events=20)
    assert caught.value.kind == kind


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ('"lognormal", mu = 2, sigma = 500', "sigma"),
        ('"gpd", xi = 50, scale = 1', "xi"),
        ('"lognormal", mu = 10, sigma = 1.6, max_loss = 50', "max_loss"),
    ],
)
def test_parameter_that_cannot_be_meant_is_refused(model, keys, name):
    cell = CELL.replace('"poisson"', '"poisson", rate = 1').replace('"lognormal"', keys)
    with pytest.raises(InputError, match=f"{name} is") as caught:
        model(f'[[cell]]\nname = "a"\n{cell}').cells()
    assert caught.value.kind == "likely-slip"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_mark_overrides_the_encoding_option(tmp_path, encoding):
    (tmp_path / "a.csv").write_text("Schadenhöhe\n5\n7\n", encoding)
    assert read_losses(tmp_path / "a.csv", encoding="cp1250").amount_column == "Schadenhöhe"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["損失", "Сумма", "½ loss °"])
def test_unicode_without_a_byte_order_mark_is_read(tmp_path, encoding, name):
    (tmp_path / "a.csv").write_text(f"{name}\n5.5\n7.25\n", encoding)
    assert read_losses(tmp_path / "a.csv").amount_column == name


@pytest.mark.parametrize("pattern", ["%Y%m%d", "%Y", "%Y-%m-%d"])
def test_dates_under_unknown_header_are_found_by_value(tmp_path, pattern):
    ids = [f"{date.year}-{index % 12 + 1:05}" for index, date in enumerate(DATES)]
    frame = pd.DataFrame({"番号": ids, "発生": DATES.dt.strftime(pattern), "損失額": LOSSES})
    frame.to_csv(tmp_path / "a.csv", index=False)
    losses = read_losses(tmp_path / "a.csv", accept="repeated-event")
    assert_allclose(losses.amounts, LOSSES)
    assert_allclose(losses.dates.astype("datetime64[Y]").astype(int) + 1970, DATES.dt.year)
