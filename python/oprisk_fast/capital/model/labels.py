"""Cell labels, the selection of cells by name or label, and allocation units."""

import datetime
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ..._checks import suggest_match
from ..._errors import InputError, add_error_context
from ..._names import normalize_name, normalize_whitespace

MAX_LABELS = 1000
MAX_LENGTH = 32_767  # the capacity of an Excel cell


def validate_text(description: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{description} must be text, and not empty; got {value!r:.60}")
    return value


def check_count(plural: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"there are {count:,} {plural}; the limit is {limit:,}", kind="too-large")


def to_tuple(value: Any, scalar_types: Any = (str, bytes, Mapping)) -> tuple[Any, ...]:
    """Return the items of an iterable. Anything else, and any of `scalar_types`, is one item."""
    is_many = isinstance(value, Iterable) and not isinstance(value, scalar_types)
    return tuple(value) if is_many else (value,)


class Labels(Mapping[str, str]):
    """An immutable mapping whose keys ignore case and spacing. Blank values are dropped."""

    def __init__(self, labels: Any = None) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(
                f"labels must pair names with values, such as unit with Retail; got {labels!r:.60}"
            )
        check_count("labels", len(labels or ()), MAX_LABELS)
        self._pairs: dict[str, tuple[str, str]] = {}
        for name, value in (labels or {}).items():
            if not isinstance(name, str) or not normalize_whitespace(name):
                raise InputError(f"a label's name must be text, and not empty; got {name!r:.60}")
            if (same := self._pairs.get(normalize_name(name))) is not None:
                raise InputError(f"the labels {same[0]!r:.60} and {name!r:.60} have the same name")
            if text := _to_text(name, value):
                self._pairs[normalize_name(name)] = normalize_whitespace(name), text

    def __getitem__(self, name: str) -> str:
        if (pair := self._pairs.get(normalize_name(name))) is None:
            raise KeyError(name)
        return pair[1]

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._pairs.values())

    def __len__(self) -> int:
        return len(self._pairs)

    def __or__(self, other: Mapping[str, Any]) -> Labels:
        """Merge, with priority to `other`. A blank value in `other` removes the label."""
        added, replaced = Labels(other), set(map(normalize_name, other))
        remaining = {k: v for k, v in self.items() if normalize_name(k) not in replaced}
        return Labels(remaining | dict(added))

    def __hash__(self) -> int:
        return hash(frozenset(self._pairs.values()))

    def __repr__(self) -> str:
        return repr(dict(self))


def _to_text(name: str, value: Any) -> str:
    """Empty for None and for NaN, which is how pandas writes a blank."""
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if not isinstance(value, str | numbers.Real | np.bool_ | datetime.date):
        raise InputError(f"the label {name!r:.60} must be text or a number, not {value!r:.60}")
    if max(len(name), len(text := normalize_whitespace(value))) > MAX_LENGTH:
        message = f"the label {name!r:.60} is too long: the limit is {MAX_LENGTH:,} characters"
        raise InputError(message, kind="too-large")
    return text


class Labelled(Protocol):
    """A cell, or its table in a model file."""

    @property
    def name(self) -> str: ...
    @property
    def labels(self) -> Mapping[str, str]: ...


def group_by_label(cells: Sequence[Labelled], label: str) -> tuple[str, dict[str, list[int]]]:
    """Return the label's name, and the cell indices for each of its values.

    Both are spelt as in the first cell that has them. Cells without the label are omitted.
    """
    names = {normalize_name(name): name for cell in reversed(cells) for name in cell.labels}
    if normalize_name(label) not in names:
        hint = suggest_match(str(label), names.values()) if names else "none has any labels"
        raise InputError(f"no cell has the label {label!r:.60}; {hint}")
    spellings: dict[str, str] = {}
    indices: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        if (value := cell.labels.get(label)) is not None:
            indices.setdefault(spellings.setdefault(normalize_name(value), value), []).append(index)
    return names[normalize_name(label)], indices


def select_cells[AnyCell: Labelled](
    cells: Iterable[AnyCell],
    names: str | Iterable[str] | None = None,
    where: Mapping[str, Any] | None = None,
) -> list[AnyCell]:
    """Return the cells with these `names`, or with all the labels of `where`, in model order.

    A list in `where` matches any of its values. With neither argument every cell is selected. An
    unknown name or value is an error, and so is an empty selection.
    """
    cells = list(cells)
    if names is not None and where is not None:
        raise InputError("give either cells or where, not both")
    indices = set(range(len(cells)))
    if names is not None:
        indices = _find_by_name(cells, _validate_selection("cells", names))
    elif where is not None:
        if not isinstance(where, Mapping):
            raise InputError(f"where must pair labels with values, not be {where!r:.60}")
        for label, values in where.items():
            accepted = _validate_selection(f"where: {label!r:.60}", values)
            indices &= _find_by_label(cells, label, accepted)
        if not indices:
            raise InputError(f"no cell has all the values in where: {where!r:.200}")
    return [cells[index] for index in sorted(indices)]


def _validate_selection(parameter: str, values: Any) -> list[Any]:
    if not (items := list(to_tuple(values))):
        raise InputError(f"{parameter} is an empty list, so it selects no cell")
    return items


def _find_by_name(cells: Sequence[Labelled], names: list[Any]) -> set[int]:
    exact = {cell.name: index for index, cell in enumerate(cells)}
    normalized: dict[str, list[int]] = {}
    if not all(isinstance(name, str) and name in exact for name in names):
        for name, index in exact.items():
            normalized.setdefault(normalize_name(name), []).append(index)
    indices = set()
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"cells must be a list of the cells' names, not hold {name!r:.60}")
        matches = [exact[name]] if name in exact else normalized.get(normalize_name(name), [])
        if len(matches) != 1:
            raise InputError(f"no cell is named {name!r:.200}; {suggest_match(name, exact)}")
        indices.add(matches[0])
    return indices


def _find_by_label(cells: Sequence[Labelled], label: str, values: list[Any]) -> set[int]:
    name, indices = group_by_label(cells, label)
    by_value = {normalize_name(value): members for value, members in indices.items()}
    for value in (value for value in values if normalize_name(value) not in by_value):
        hint = suggest_match(str(value), indices)
        raise InputError(f"no cell has {name} {normalize_whitespace(value)!r:.60}; {hint}")
    return {index for value in values for index in by_value[normalize_name(value)]}


BY_CELL = "cell"
MAX_ALLOCATIONS = 20

# Cell indices by label value.
type Units = dict[str, list[int]]


def build_units(cells: Sequence[Labelled], allocate_by: Any) -> dict[str, Units]:
    """Partition the cells by "cell", then by each label of `allocate_by`; empty if that is."""
    labels = () if allocate_by is None else to_tuple(allocate_by, str)
    if not all(isinstance(label, str) for label in labels):
        raise InputError(f'allocate_by must be "cell" or names of labels, not {allocate_by!r:.60}')
    if len(labels) > MAX_ALLOCATIONS:
        message = f"allocate_by has {len(labels):,} labels; the limit is {MAX_ALLOCATIONS}"
        raise InputError(message, kind="too-large")
    by_name = {BY_CELL: {cell.name: [index] for index, cell in enumerate(cells)}} if labels else {}
    for label in (label for label in labels if normalize_name(label) != BY_CELL):
        with add_error_context("allocate_by"):
            name, units = group_by_label(cells, label)
        if unlabelled := [index for index, cell in enumerate(cells) if label not in cell.labels]:
            units.setdefault(f"(no {name})", []).extend(unlabelled)
        by_name[name] = {value: sorted(indices) for value, indices in units.items()}
    return by_name
