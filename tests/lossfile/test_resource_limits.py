"""Time and memory scale with the non-empty cells of a file, not with their bounding box."""

import gzip
import resource
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from oprisk_fast import InputError
from oprisk_fast.files import read_losses
from oprisk_fast.lossfile import sheets
from oprisk_fast.lossfile.formats import workbooks
from oprisk_fast.lossfile.reader import LossReader

FIXTURE_DIRECTORY = Path(__file__).parents[1] / "fixtures"
OUTLYING_CELL_WORKBOOK = FIXTURE_DIRECTORY / "loss_files/stray_cell.xlsx"
ROWS = [f"{2020 + index % 5}-03-{1 + index % 28:02},{index * index + 0.5}" for index in range(1000)]
requires_memory_limit = pytest.mark.skipif(
    sys.platform != "linux", reason="the memory limit is enforced only on Linux"
)


def measure_peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def count_calls(function):
    """Return the result and the number of Python calls, a deterministic measure of work."""
    call_count = 0

    def record_call(frame, event, argument):
        nonlocal call_count
        call_count += event == "call"

    sys.setprofile(record_call)
    try:
        return function(), call_count
    finally:
        sys.setprofile(None)


def write_csv(tmp_path, lines):
    (tmp_path / "a.csv").write_text("\n".join(lines))
    return tmp_path / "a.csv"


def rewrite_archive(source, target, transform):
    with (
        zipfile.ZipFile(source) as source_archive,
        zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as target_archive,
    ):
        for name in source_archive.namelist():
            target_archive.writestr(name, transform(name, source_archive.read(name)))
    return target


@requires_memory_limit
def test_outlying_cell_is_refused_before_grid_allocation():
    def get_peak_rss():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    initial_rss = get_peak_rss()
    with pytest.raises(InputError, match="sheet 'S' has a stray cell at XFD5000") as caught:
        read_losses(OUTLYING_CELL_WORKBOOK)
    assert caught.value.kind == "too-large"
    assert get_peak_rss() - initial_rss < 2**26


@requires_memory_limit
def test_outlying_cell_on_unselected_sheet_is_ignored(tmp_path):
    workbook = openpyxl.Workbook()
    for row in ["loss"], [5], [7]:
        workbook.active.append(row)
    other_sheet = workbook.create_sheet("Other")
    other_sheet["A1"] = other_sheet["XFD1048576"] = "x"
    workbook.save(tmp_path / "a.xlsx")
    assert read_losses(tmp_path / "a.xlsx", sheet=1).amounts.tolist() == [5, 7]
    with pytest.raises(InputError, match="sheet 'Other' has a stray cell"):
        read_losses(tmp_path / "a.xlsx")


@requires_memory_limit
@pytest.mark.parametrize("repeat_count", [b"100000", b"999999999"])
def test_excessive_ods_row_repetition_is_refused(tmp_path, monkeypatch, repeat_count):
    def repeat_rows(name, data):
        row = b"<table:table-row"
        return data.replace(row, row + b' table:number-rows-repeated="%s"' % repeat_count)

    monkeypatch.setenv("RUST_BACKTRACE", "1")
    monkeypatch.setattr(workbooks, "_BASE_BYTES", 2**25)
    with pytest.raises(InputError, match=r"far more memory|as a workbook"):
        read_losses(
            rewrite_archive(
                FIXTURE_DIRECTORY / "synthetic_losses.ods", tmp_path / "a.ods", repeat_rows
            )
        )


def test_workbook_is_read_without_subprocess(monkeypatch):
    monkeypatch.setattr(sys, "executable", "")
    assert len(read_losses(FIXTURE_DIRECTORY / "synthetic_losses.xls")) == 3


@pytest.mark.parametrize("last_header", ["", "x"])
def test_empty_columns_use_bounded_memory(tmp_path, last_header):
    padding = "," * 16_000
    path = write_csv(
        tmp_path, [f"date,loss{padding}{last_header}", *(row + padding for row in ROWS[:200])]
    )
    losses, peak_bytes = measure_peak_bytes(lambda: read_losses(path, years=5))
    assert len(losses) == 200
    assert peak_bytes < 5 * path.stat().st_size


def test_short_rows_under_wide_header_use_bounded_memory(tmp_path):
    names = ",".join(f"c{index}" for index in range(400))
    path = write_csv(tmp_path, [f"date,loss,{names}", *ROWS])
    losses, peak_bytes = measure_peak_bytes(lambda: read_losses(path, years=5))
    assert len(losses) == 1000
    assert peak_bytes < 2**22


def test_wide_table_needs_bounded_calls_per_cell(tmp_path):
    values = np.random.default_rng(1).lognormal(5, 1, (50, 498)).round(2)
    rows = [
        ",".join([row, *map(str, extra_values)])
        for row, extra_values in zip(ROWS, values, strict=False)
    ]
    path = write_csv(
        tmp_path, ["date,loss," + ",".join(f"c{index}" for index in range(498)), *rows]
    )
    losses, call_count = count_calls(lambda: read_losses(path, years=5))
    assert len(losses) == 50
    assert call_count < 10 * values.size


def test_cached_selection_allocates_only_for_selected_rows(tmp_path):
    rows = (f"{ROWS[index % 1000]},{index % 200}" for index in range(100_000))
    path, reader = write_csv(tmp_path, ["date,loss,line", *rows]), LossReader()
    period = {"start": 2020, "end": 2024}
    reader.read(path, {"where": {"line": 0}, **period})
    losses, peak_bytes = measure_peak_bytes(
        lambda: reader.read(path, {"where": {"line": 1}, **period})
    )
    assert len(losses) == 500
    assert peak_bytes < 100_000


def test_byte_limit_applies_to_decompressed_size(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 10**5)
    data = b"loss\n" + b"1\n" * 10**5
    (tmp_path / "a.gz").write_bytes(gzip.compress(data))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", data)
    for name in ("a.gz", "a.zip"):
        with pytest.raises(InputError, match="too large unpacked") as caught:
            read_losses(tmp_path / name)
        assert caught.value.kind == "too-large"
