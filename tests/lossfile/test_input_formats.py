"""Compressed files, Parquet and data frames give the same losses as a CSV file."""

import datetime
import gzip
import hashlib
import io
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from oprisk_fast import InputError
from oprisk_fast.files import read_losses
from oprisk_fast.lossfile import sheets

pytestmark = pytest.mark.filterwarnings("error")

CSV = b"date,line,loss\n2020-01-03,A,1683.75\n2021-02-04,B,17\n2022-11-25,A,1234567.5\n"
DATES = [datetime.date(2020, 1, 3), datetime.date(2021, 2, 4), datetime.date(2022, 11, 25)]
AMOUNTS = [1683.75, 17, 1234567.5]
WORKBOOK = (Path(__file__).parents[1] / "fixtures/synthetic_losses.ods").read_bytes()


def build_zip(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name.replace("_", "."), data)
    return buffer.getvalue()


def build_parquet():
    pl.read_csv(CSV, try_parse_dates=True).write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def read_data(tmp_path):
    def write_and_read(data, **options):
        (tmp_path / "losses").write_bytes(data)
        return read_losses(tmp_path / "losses", **options)

    return write_and_read


@pytest.mark.parametrize(
    "build_content",
    [
        lambda: gzip.compress(CSV),
        lambda: gzip.compress(CSV[:30]) + gzip.compress(CSV[30:]),
        lambda: gzip.compress(CSV.decode().encode("utf-16")),
        lambda: build_zip(a_csv=CSV, README_txt="Made up", **{"x/_a_csv": b"\0"}),
        lambda: build_zip(a_ods=WORKBOOK),
        lambda: build_zip(a_gz=gzip.compress(CSV)),
        build_parquet,
    ],
)
def test_file_format_does_not_change_losses(read_data, build_content):
    losses = read_data(data := build_content())
    assert (losses.amounts.tolist(), losses.dates.tolist()) == (AMOUNTS, DATES)
    assert losses.sha256 == hashlib.sha256(data).hexdigest()


def test_sheet_option_selects_zip_member(read_data):
    data = build_zip(a_csv=b"loss\n1\n", b_csv=CSV)
    with pytest.raises(InputError, match=r"'a\.csv', 'b\.csv': set sheet"):
        read_data(data)
    assert read_data(data, sheet="B.csv").amounts.tolist() == AMOUNTS


@pytest.mark.parametrize(
    ("build_content", "message"),
    [
        (lambda: gzip.compress(CSV)[:-9], "damaged gzip file"),
        (lambda: build_zip(a_csv=CSV).replace(b"a.csv", b"b.csv", 1), "or a zip file"),
        (build_zip, "zip file is empty"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(CSV))), "too many times"),
        (lambda: build_parquet()[:-20], "cannot read this as Parquet"),
    ],
)
def test_corrupt_file_is_refused(read_data, build_content, message):
    with pytest.raises(InputError, match=message):
        read_data(build_content())


def test_parquet_enforces_row_limit_and_requires_polars(read_data, monkeypatch):
    data = build_parquet()
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="too many rows"):
        read_data(data)
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(InputError, match=r"oprisk-fast\[parquet\]"):
        read_data(data)


def build_pandas_frame(**options):
    return pd.read_csv(io.BytesIO(CSV), **options)


@pytest.mark.parametrize(
    "build_frame",
    [
        build_pandas_frame,
        lambda: build_pandas_frame(dtype=str),
        lambda: build_pandas_frame(parse_dates=["date"], dtype={"line": "category"}),
        lambda: build_pandas_frame(parse_dates=["date"], index_col="date").rename_axis(None),
        lambda: build_pandas_frame(index_col=["date", "line"])["loss"],
        lambda: build_pandas_frame().convert_dtypes().assign(tags=[[1], [], [2]], open=True),
        lambda: build_pandas_frame().assign(loss=list(map(Decimal, AMOUNTS))).reindex([0, 9, 1, 2]),
        lambda: pl.read_csv(CSV),
        lambda: pl.scan_csv(CSV, try_parse_dates=True),
        lambda: (
            pl.read_csv(CSV, try_parse_dates=True)
            .cast({"date": pl.Datetime, "line": pl.Categorical, "loss": pl.Decimal(12, 2)})
            .with_columns(tags=[1], open=True, nothing=None)
        ),
    ],
)
def test_data_frame_gives_same_losses_as_csv(build_frame):
    losses = read_losses(build_frame(), where={"line": "a"})
    assert (losses.amounts.tolist(), losses.dates.tolist()) == (AMOUNTS[::2], DATES[::2])
    assert (losses.left_out, losses.file.name) == ({"by where": 1}, "<frame>")


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("amounts", [[5.0, None, 7.0], [5, None, 7], ["5", None, "7"]])
def test_missing_frame_value_is_empty_amount(library, amounts):
    frame = library.DataFrame({"year": [2020, 2021, 2022], "loss": amounts})
    with pytest.raises(InputError, match="<frame>, row 1: the amount in column 'loss' is empty"):
        read_losses(frame)
    assert read_losses(frame, skip="empty").annual_counts.tolist() == [1, 0, 1]


def test_unsupported_source_type_is_refused():
    with pytest.raises(InputError, match="must be a path, or a pandas or polars frame"):
        read_losses([1, 2, 3])
