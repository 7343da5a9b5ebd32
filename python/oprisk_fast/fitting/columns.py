"""Named columns of figures, as the exploratory functions return them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from .. import _html

_MAX_ROWS = 30
Z_95 = float(special.ndtri(0.975))


class Table(Mapping[str, Any]):
    """Columns by name: ``table["xi"]`` is an array, or a number if one row was asked for.

    Parameters
    ----------
    caption
        Printed above the table.
    **columns
        Arrays of one length, or single numbers.
    """

    def __init__(self, caption: str, /, **columns: Any) -> None:
        self._caption = caption
        self._columns = {k: v if np.ndim(v) else np.asarray(v).item() for k, v in columns.items()}

    def __getitem__(self, name: str) -> Any:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def _select_rows(self) -> list[tuple[Any, ...]]:
        rows = get_rows(self)
        return rows if len(rows) <= _MAX_ROWS else [*rows[:10], ("…",) * len(self), *rows[-10:]]

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`."""
        import pandas

        return pandas.DataFrame({name: np.atleast_1d(column) for name, column in self.items()})

    def __repr__(self) -> str:
        lines = [
            list(self),
            *([_html.format_entry(entry) for entry in row] for row in self._select_rows()),
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            [self._caption, *("  ".join(map(str.rjust, x, widths, strict=True)) for x in lines)]
        )

    def _repr_html_(self) -> str:
        return _html.render_table(self._caption, list(self), self._select_rows())


def get_rows(table: Table) -> list[tuple[Any, ...]]:
    return list(zip(*(np.atleast_1d(c).tolist() for c in table.values()), strict=True))


def build_interval(name: str, value: Any, se: Any, bounds: Any = None) -> dict[str, Any]:
    """The columns of an estimate, its standard error and its 95% `bounds`, by default normal."""
    low, high = (value - Z_95 * se, value + Z_95 * se) if bounds is None else bounds
    return {name: value, "se": se, "low": low, "high": high}
