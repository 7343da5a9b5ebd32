"""A column of labels, and the rows that hold each."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import suggest_match
from .._names import normalize_name, normalize_whitespace
from .column import Column, Mask, Rows
from .sheets import Sheet
from .text import is_error, quote_cell


def _list_typo_keys(name: str) -> set[str]:
    """Return keys that two names share if they differ by punctuation, or by one typo in letters."""
    prefix = name[:64]
    deletions = {prefix[:i] + prefix[i + 1 :] for i, char in enumerate(prefix) if char.isalpha()}
    return {prefix, prefix[:63], re.sub(r"\W", "", name), *deletions}


class LabelColumn:
    """`codes` has each row's index into `labels`, which are spelled as in their first row.

    Letter case and spacing do not matter. Only the `records` are looked up and counted.
    """

    def __init__(self, sheet: Sheet, name: str, cells: Column, records: Rows) -> None:
        self.sheet, self.name, self.records = sheet, name, records
        self.code_by_name: dict[str, int] = {}
        self.labels: list[str] = []
        codes, distinct = cells.factorize()
        self.codes = np.array(list(map(self._add_label, distinct.to_list())), np.int32)[codes]
        self.blank_code = self.code_by_name.get("", -1)

    def _add_label(self, cell: Any) -> int:
        code = self.code_by_name.setdefault(normalize_name(cell), len(self.labels))
        if code == len(self.labels):
            self.labels.append(normalize_whitespace(cell))
        return code

    def format_label(self, row: Any) -> str:
        return quote_cell(label) if (label := self.labels[self.codes[row]]) else "nothing"

    def get_codes(self, values: Sequence[Any]) -> list[int]:
        """The codes of those `values` that some row has."""
        names = set(map(normalize_name, values)) & self.code_by_name.keys()
        return sorted(self.code_by_name[name] for name in names)

    @functools.cached_property
    def _names_by_typo_key(self) -> dict[str, list[str]]:
        index = defaultdict(list)
        for name in self.code_by_name:
            for key in _list_typo_keys(name):
                index[key].append(name)
        return index

    def find_similar_names(self, name: str) -> list[str]:
        """Return the normalized labels that may be a typo away from `name`, by code."""
        index = self._names_by_typo_key
        names = {other for key in _list_typo_keys(name) for other in index.get(key, ())}
        return sorted(names, key=self.code_by_name.__getitem__)

    def describe_missing(self, key: str, value: Any) -> str:
        hint = suggest_match(normalize_whitespace(value), sorted(filter(None, self.labels[:1000])))
        message = f"{key}: no row has {quote_cell(value)} in column {self.name!r}; {hint:.300}"
        return message + self.sheet.format_encoding_hint([value])

    def require_codes(self, key: str, values: Sequence[Any], *, strict: bool) -> list[int]:
        """`get_codes`. A missing value is an error if `strict`, or if it may be misdecoded."""
        for value in values if len(self.records) else ():
            if not self.get_codes([value]) and (strict or self.sheet.format_encoding_hint([value])):
                raise self.sheet.make_error(self.describe_missing(key, value))
        return self.get_codes(values)

    def has_codes(self, codes: list[int], rows: Rows) -> Mask:
        return np.isin(self.codes[rows], codes)

    @functools.cached_property
    def counts(self) -> Rows:
        """The number of records with each code."""
        return np.bincount(self.codes[self.records], minlength=len(self.labels))

    @functools.cached_property
    def _rows_by_code(self) -> list[Rows]:
        codes = self.codes[self.records].astype(np.min_scalar_type(len(self.labels)))
        return np.split(self.records[np.argsort(codes, kind="stable")], np.cumsum(self.counts))

    def find_rows(self, codes: list[int]) -> Rows:
        """The records with any of the codes, in ascending order."""
        return np.sort(np.concatenate([self.records[:0], *(self._rows_by_code[c] for c in codes)]))

    @functools.cached_property
    def error_codes(self) -> list[int]:
        return [code for code, label in enumerate(self.labels) if is_error(label)]
