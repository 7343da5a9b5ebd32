"""Detect the rows that are not losses: totals, repeated headers, units and footnotes."""

import functools
import itertools
import math
import re
from typing import Any

import numpy as np

from .._checks import FloatArray
from .._names import normalize_name, normalize_whitespace
from .amounts import is_number
from .column import Mask
from .money_units import parse_unit
from .sheets import Sheet
from .text import quote_cell

_SUMS = (
    "total|totals|totale|totaal|totalt|sum|suma|somme|i alt|razem|summe|gesamtsumme|zwischensumme"
    "|endsumme|gesamt|insgesamt|ergebnis|gesamtergebnis|teilergebnis|итого|всего|合計|合计|총계|σ|∑"
)
_SUM = rf"(?:(?:grand|sub|sous)[- ]?)?(?:{_SUMS})"
_STATISTIC = "average|mean|median|mittelwert|count|anzahl|max|maximum|min|minimum"
_WORDS = f"{_SUMS}|{_STATISTIC}".split("|")
_STEMS = [word for word in _WORDS if not any(other in word for other in set(_WORDS) - {word})]
_BARE_LABEL = re.compile(
    rf"\W*(?:{_SUM}|{_STATISTIC})(?: (?:of )?(?:loss(?:es)?|amount|\d{{4}}))?\W*", re.I
)
_LABEL = re.compile(
    rf"^{_BARE_LABEL.pattern}$|^\W*{_SUM}(?!\w)|\b(?:(?:sub)?total|summe|gesamt|ergebnis)\W*$",
    re.I,
)
_BRACKETED = re.compile(r"[\[(].*[\])]")
_NOTE = re.compile(
    r"^[#*(©]|^[-=_ ]{3,}$|^(?:source|notes?|quelle|exported|generated|end of|total)\b"
    r"|^\d+ (?:rows?|records?)\b",
    re.I,
)
_SENTENCE = re.compile(r"\w: |:$|^(?:\S+ ){3}")


class NonLossRows:
    """The rows of a sheet that are not losses, as `totals` and `notes`.

    `messages` has, by row, the reason why its classification is uncertain.

    A word such as "Total" alone proves nothing: it can be a counterparty, or start a description.
    So a row with a date is a total only if it also holds the sum of the rows above it.
    """

    def __init__(self, sheet: Sheet, amount: int, values: FloatArray, dated: Mask | None) -> None:
        self._sheet, self._amount, self._values, self._dated = sheet, amount, values, dated
        self.totals: list[int] = []
        self.messages: dict[int, str] = {}
        self._find_totals()
        self._find_unlabelled_totals()
        self.notes = sorted(self._find_notes() - set(self.totals))

    def _has_date(self, row: int) -> bool:
        return self._dated is not None and bool(self._dated[row])

    def _get_other_cells(self, row: int) -> list[str]:
        """The filled cells of a row, but for its amount."""
        cells = (
            cell for column, cell in self._sheet.grid.get_row(row).items() if column != self._amount
        )
        return list(filter(None, map(normalize_whitespace, cells)))

    def _find_notes(self) -> set[int]:
        sheet, cells = self._sheet, self._sheet.grid.get_column(self._amount)
        unparsed = np.isnan(self._values)
        name = normalize_name(sheet.names[self._amount])
        rows = np.flatnonzero(unparsed)
        notes = rows[
            cells.take(rows).test_cells(lambda cell: normalize_name(cell) == name)
        ].tolist()
        if len(sheet) and unparsed[0] and not self._has_date(0):
            blank = not normalize_whitespace(cells[0]).strip("-") and len(sheet.names) > 1
            is_unit = parse_unit(cells[0], whole_text=True).size or _BRACKETED.fullmatch(
                str(cells[0])
            )
            if is_unit or (blank and not "".join(self._get_other_cells(0)).strip("-")):
                notes.append(0)
        last = np.flatnonzero(~unparsed).max(initial=-1)
        for row in (rows if self._dated is None else rows[~self._dated[rows]]).tolist():
            first = next(
                filter(None, map(normalize_whitespace, sheet.grid.get_row(row).values())), ""
            )
            # Right under a table without dates, a sentence may describe a loss with no amount.
            gap = sheet.row_numbers[row] - sheet.row_numbers[last] > row - last
            is_separate = gap or self._dated is not None
            # A word alone below a gap, such as "Confidential", has neither date nor amount to lose.
            is_stamp = gap and self._dated is not None and self._get_other_cells(row) == [first]
            is_stamp = is_stamp and not normalize_whitespace(cells[row])
            footnote = row > last and (
                _NOTE.search(first) or (is_separate and _SENTENCE.search(first)) or is_stamp
            )
            if footnote or re.match("# |---", first):
                notes.append(row)
        return set(notes)

    def _find_labels(self) -> dict[int, str]:
        labels: dict[int, str] = {}
        for rows, columns, cells in self._sheet.grid.iter_text_chunks():
            other_cells = np.flatnonzero(columns != self._amount)
            # The label pattern treats all digits alike, so each shape is matched once.
            codes, shapes = cells.take(other_cells).factorize(by_shape=True)
            if matches := _match_labels(shapes.to_list()):
                hits = other_cells[np.isin(codes, matches)]
                for row, cell in zip(rows[hits].tolist(), cells.take(hits).to_list(), strict=True):
                    if not _BARE_LABEL.fullmatch(labels.get(row, "")):
                        labels[row] = normalize_whitespace(cell)
        return labels

    def _find_undated(self) -> Mask:
        """The rows without a date; in a file without dates, those with nothing but an amount."""
        if self._dated is not None:
            return ~self._dated
        is_only_cell = (
            self._sheet.grid.count_filled_by_row()
            == self._sheet.grid.get_column(self._amount).filled
        )
        return np.asarray(is_only_cell & (len(self._sheet.names) > 1))

    def _find_totals(self) -> None:
        values, labels, undated = self._values, self._find_labels(), self._find_undated()
        counted = np.isfinite(values)
        last = int(np.flatnonzero(counted).max(initial=-1))
        footer = len(values)
        while footer - 1 in labels or footer - 1 > last:
            footer -= 1
        in_body = {label for row, label in labels.items() if row < footer}
        # Entry i is the sum, or the number, of the amounts above row i.
        sums = np.append(0, np.cumsum(np.where(counted, values, 0), dtype=np.longdouble))
        counts = np.append(0, np.cumsum(counted))
        run_start, sum_of_totals = 0, 0.0
        for row in sorted({*labels, last, *np.flatnonzero(undated & counted).tolist()} - {-1}):
            value, label = float(values[row]), labels.get(row, "")
            is_marked = bool(label) or bool(undated[row] and counts[row] >= 2)
            candidate_sums = (
                sums[row] - sums[run_start],
                sums[row] - sum_of_totals,
                sums[-1] - value,
            )
            # Totals are often rounded more coarsely than the rows that they add up.
            tolerance = 1e-2 if is_total_label(label) else 1e-4 if is_marked else 1e-7
            adds_up = any(math.isclose(value, x, rel_tol=tolerance) for x in candidate_sums)
            adds_up = adds_up and value != 0
            is_total, message = self._classify_row(
                row,
                label,
                adds_up=adds_up,
                is_marked=is_marked,
                row_count=int(counts[row] - counts[run_start]),
                is_footer=row >= footer and label not in in_body,
            )
            if message:
                outcome = "it is left out as a total" if is_total else "it is kept as a loss"
                self.messages[row] = f"row {self._sheet.row_numbers[row]} {message}: {outcome}"
            if is_total:
                self.totals.append(row)
                run_start, sum_of_totals = row + 1, sum_of_totals + (value if counted[row] else 0)

    def _find_unlabelled_totals(self) -> None:
        """Subtotals under a year or a business line's name, above or below their rows.

        One matching sum may be a coincidence; sums that account for every row are not.
        """
        counted = np.isfinite(self._values)
        counted[self.totals] = False
        for (side, step), grand in itertools.product((("above", -1), ("below", 1)), (0, 1)):
            rows = np.flatnonzero(counted)[::step]
            values = self._values[rows]
            # A grand total beside the subtotals is a third of all the amounts.
            if grand and not (
                len(rows) and math.isclose(3 * values[0], values.sum(), rel_tol=1e-6)
            ):
                continue
            bounds = np.array(_find_leading_sums(values[grand:])) + grand
            sizes = np.diff(bounds) - 1
            if not len(sizes):
                continue
            matches = sorted([*rows[:grand].tolist(), *rows[bounds[:-1]].tolist()])
            is_single_total = side == "below" and sizes[0] >= 5 and not self._has_date(matches[0])
            is_certain = bounds[-1] == len(rows) and (np.sum(sizes >= 3) >= 2 or is_single_total)
            if is_certain or np.sum(sizes >= 8) >= 3:
                others = f", and so are {len(matches) - 1:,} more" if len(matches) > 1 else ""
                outcome = "left out as totals" if is_certain else "kept as losses"
                self.messages[matches[0]] = (
                    f"row {self._sheet.row_numbers[matches[0]]} is the sum of the rows "
                    f"{side}{others}: such rows are {outcome}"
                )
            if is_certain:
                for row in matches[1:]:
                    self.messages.pop(row, None)
                self.totals = sorted(self.totals + matches)
                return

    def _classify_row(
        self,
        row: int,
        label: str,
        *,
        adds_up: bool,
        is_marked: bool,
        row_count: int,
        is_footer: bool,
    ) -> tuple[bool, str]:
        """Whether a row is a total, and the reason if that is uncertain.

        `row_count` is the number of amounts since the last total. `is_footer` if the row ends
        the table, with a label that no row in its body has.
        """
        is_bare = bool(_BARE_LABEL.fullmatch(label))
        is_sum = "is the sum of the rows above"
        no_sum = f"says {quote_cell(label)}, but is not the sum of the rows above"
        if self._has_date(row):
            above = self._values[row - row_count : row]
            is_large = is_bare and row_count >= 5 and self._values[row] > np.nansum(above) / 2
            if adds_up and label and (is_bare or row_count >= 2):
                return True, "" if is_bare else is_sum
            return False, is_sum if adds_up and row_count >= 5 else no_sum if is_bare and (
                is_footer or is_large
            ) else ""
        if adds_up and is_marked:
            return True, ""
        if not label:
            # A few small whole numbers add up by chance, as 1, 2, 3 and 6 do.
            is_certain = adds_up and row_count >= (4 if self._values[row].is_integer() else 3)
            return is_certain, is_sum if is_certain else ""
        other_cells = self._get_other_cells(row)
        is_only_cell = sum(not is_number(cell) for cell in other_cells) == 1
        if self._dated is not None:
            return is_bare or (is_only_cell and is_footer), ""
        if (is_bare and is_footer) or len(other_cells) < self._usual_cell_count:
            return is_bare or is_only_cell, ""
        return is_only_cell and is_footer, no_sum if is_only_cell and (is_bare or is_footer) else ""

    @functools.cached_property
    def _usual_cell_count(self) -> int:
        return max(len(self._get_other_cells(row)) for row in range(min(len(self._sheet), 20)))


def is_total_label(cell: Any) -> bool:
    """Whether a cell says "Total" or the like, and nothing else."""
    return bool(_BARE_LABEL.fullmatch(normalize_whitespace(cell)[:80]))


def _match_labels(cells: list[Any]) -> list[int]:
    texts = [cell.casefold() if isinstance(cell, str) and len(cell) <= 80 else "" for cell in cells]
    # A substring search of the joined text avoids the slow pattern for nearly every cell.
    joined = " ".join(texts)
    stems = [stem for stem in _STEMS if stem in joined]
    candidates = {row for stem in stems for row, text in enumerate(texts) if stem in text}
    return [row for row in candidates if _LABEL.search(cells[row])]


def _find_leading_sums(values: FloatArray) -> list[int]:
    """The bounds of consecutive runs from 0 that each start with the sum of their other values.

    Starting from the sum leaves no choice: read towards it, two equal losses would pass for a run.
    """
    bounds, window = [0], 256
    while (start := bounds[-1]) < len(values):
        total, run = values[start], np.cumsum(values[start + 1 : start + window])
        # A sum may be rounded to the cent.
        matches = np.flatnonzero(np.abs(run - total) < min(1e-9 * total + 0.0051, 1e-5 * total))
        if len(matches):
            bounds.append(start + 2 + int(matches[-1]))
            window = 256
        elif start + window < len(values) and run[-1] < total:
            window *= 8
        else:
            break
    return bounds


def is_footnote(cell: Any) -> bool:
    """Whether a cell reads like a note below a table: a source, a marked remark or a sentence."""
    text = normalize_whitespace(cell)
    return bool(_NOTE.search(text) or re.search(r"\w: |[:.]$", text))
