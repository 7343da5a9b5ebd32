"""pandas and polars frames, and Parquet files, which polars reads."""

import io
from typing import Any

import numpy as np

from ..._errors import InputError
from ..column import Column
from .grid import DenseGrid, make_size_error

type FrameTable = tuple[list[str], DenseGrid, int]
"""The column names, the non-empty rows, and the month in which the frame's years start."""

PARQUET_MAGIC = b"PAR1"
_MIN_BYTES_PER_CELL = 4


def get_frame_library(source: Any) -> str | None:
    """Returns "pandas" or "polars" for a frame or series of theirs, without importing either."""
    packages = {base.__module__.partition(".")[0] for base in type(source).__mro__}
    is_table = hasattr(source, "to_frame") or hasattr(type(source), "columns")
    return next(iter(packages & {"pandas", "polars"}), None) if is_table else None


def read_parquet(data: bytes, max_rows: int, max_bytes: int) -> FrameTable:
    try:
        import polars
    except ImportError:
        raise InputError(
            "a Parquet file needs polars: pip install 'oprisk-fast[parquet]'", kind="unsupported"
        ) from None
    try:
        frame = polars.scan_parquet(io.BytesIO(data))
        row_count = frame.select(polars.len()).collect().item()
        if row_count > max_rows:
            raise make_size_error("too many rows", f"{max_rows:,}")
        if _MIN_BYTES_PER_CELL * row_count * len(frame.collect_schema()) > max_bytes:
            raise make_size_error("it is too large unpacked", "1 GiB")
        return read_frame(frame)
    except (polars.exceptions.PolarsError, polars.exceptions.PanicException, OSError) as error:
        raise InputError(f"cannot read this as Parquet: {error!s:.200}") from None


def read_frame(frame: Any) -> FrameTable:
    """Rows are numbered from 0. A pandas index is a column if it has a name or holds dates."""
    frame = frame.to_frame() if hasattr(type(frame), "to_frame") else frame
    year_starts = 1
    if get_frame_library(frame) == "polars":
        frame = frame.lazy().collect()
        names, columns = frame.columns, [_convert_polars(series) for series in frame]
    else:
        items = list(frame.items())
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            is_dated = values.inferred_type in ("date", "datetime", "datetime64", "period")
            if name not in frame.columns and (name is not None or is_dated):
                items.append(("date" if name is None else name, values))
        names = [
            " / ".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)
            for name, _ in items
        ]
        columns = [_convert_pandas(series) for _, series in items]
        for frequency in (series.dtype.freq for _, series in items if _has_periods(series)):
            last_month = getattr(frequency, "startingMonth", getattr(frequency, "month", 12))
            year_starts = last_month % 12 + 1
    grid = DenseGrid(columns, np.arange(len(frame), dtype=np.int32))
    if not (filled := grid.count_filled_by_row() > 0).all():
        grid = DenseGrid([column.take(filled) for column in columns], grid.row_numbers[filled])
    return names, grid, year_starts


def _has_periods(series: Any) -> bool:
    return str(series.dtype).startswith("period")


def _convert_floats(values: Any) -> Column:
    # Widened directly, a 32-bit 0.7 becomes 0.699999988, which is below a threshold of 0.7.
    values = values if values.itemsize == 8 else values.astype(str).astype(float)
    index = np.arange(1, len(values) + 1, dtype=np.uint32) * ~np.isnan(values)
    return Column(np.append(np.nan, values), index)


def _convert_codes(codes: Any, distinct: list[Any]) -> Column:
    """`codes` index the `distinct` values, and are −1 where a value is missing."""
    cells = (str(cell) if isinstance(cell, bool | np.bool_) else cell for cell in distinct)
    return Column.from_cells([*cells, ""]).take(codes)


def _convert_pandas(series: Any) -> Column:
    if series.dtype.kind == "f":
        dtype = f"f{getattr(series.dtype, 'itemsize', 8)}"
        return _convert_floats(series.to_numpy(dtype=dtype, na_value=np.nan))
    try:
        codes, distinct = series.factorize()
    except TypeError, NotImplementedError:  # lists or other containers
        codes, distinct = series.map(str).factorize()
    if _has_periods(series):
        return _convert_codes(codes, [f"{p.start_time:%F}/{p.end_time:%F}" for p in distinct])
    return _convert_codes(codes, distinct.tolist())


def _convert_polars(series: Any) -> Column:
    if series.dtype.is_float():
        return _convert_floats(series.to_numpy())
    if series.dtype.is_nested() or str(series.dtype) == "Object" or not series.count():
        return _convert_codes(np.full(len(series), -1), [])
    codes = series.rank("dense").fill_null(0).to_numpy().astype(np.int64) - 1
    used, first_rows = np.unique(codes, return_index=True)
    return _convert_codes(codes, series.gather(first_rows[used >= 0]).to_list())
