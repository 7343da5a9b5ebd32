"""Exceedance curves as a native spreadsheet chart that references its table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .sheet import SheetWriter
from .values import Value

HEIGHT_IN_ROWS = 21  # of 20 pixels each


class ChartLine(NamedTuple):
    title: str  # of the sheet's column that holds its amounts
    colour: str
    dashes: str = "solid"
    width: float = 2.25


@dataclass(frozen=True)
class Chart:
    """A chart above the next table, whose first column is the exceedance probability.

    That table's caption is the title of the x axis.
    """

    curves: Sequence[ChartLine]


def _configure_axis(title: Any, code: str, low: float, high: float, log: bool) -> dict[str, Any]:
    axis: dict[str, Any] = {
        "name": title,
        "name_font": {"bold": False},
        "num_format": code,
        "label_position": "low",
        "crossing": "min",
        "line": {"color": "#9ca3af"},
        "major_gridlines": {"visible": True, "line": {"color": "#e5e7eb"}},
    }
    if log:
        start, power = (10.0 ** math.floor(math.log10(end) + 1e-9) for end in (low, high))
        end = next(mantissa * power for mantissa in (1, 2, 5, 10) if mantissa * power >= high)
        axis |= {"log_base": 10, "min": start, "max": end}
    return axis


def insert_chart(
    sheet: SheetWriter,
    chart: Chart,
    top: int,
    header: Sequence[str],
    rows: Sequence[Sequence[Value]],
) -> None:
    """Insert `chart` at row `top`, for the table that was last written to `sheet`."""
    name, first = sheet.worksheet.name, sheet.row - len(rows)
    series, amounts = [], []
    for curve in chart.curves:
        index = header.index(curve.title)
        # Text among the amounts would make Excel plot against the point index.
        values = {n: x for n, row in enumerate(rows) if isinstance(x := row[index].content, float)}
        if drawn := [n for n, x in values.items() if 0 < x < 1e290]:
            amounts += [values[n] for n in drawn]
            start, end = first + drawn[0], first + drawn[-1]
            line = {"color": curve.colour, "dash_type": curve.dashes, "width": curve.width}
            references = {"categories": [name, start, index, end, index]}
            references["values"] = [name, start, 0, end, 0]
            series.append(references | {"name": [name, first - 1, index], "line": line})
    if not series:
        return
    scatter = sheet.book.add_chart({"type": "scatter", "subtype": "straight"})
    for options in series:
        scatter.add_series(options)
    low, high, min_probability = min(amounts), max(amounts), rows[-1][0].content
    assert isinstance(min_probability, float)
    code = "0E+00" if high >= 1e12 else "#,##0" if low >= 1 else "General"
    scatter.set_x_axis(_configure_axis([name, first - 2, 0], code, low, high, high > 30 * low))
    decimals = max(1, math.ceil(-math.log10(min_probability) - 2 - 1e-9))
    percent = f"[>=0.01]0%;0.{'0' * decimals}%"
    y_axis = _configure_axis("Annual exceedance probability", percent, min_probability, 1, True)
    scatter.set_y_axis(y_axis)
    scatter.set_title({"none": True})
    scatter.set_legend({"position": "bottom"})
    scatter.set_chartarea({"border": {"none": True}})
    scatter.set_size({"width": 760, "height": 20 * HEIGHT_IN_ROWS - 8})
    sheet.worksheet.insert_chart(top, 0, scatter, {"description": "The loss exceedance curve"})
