"""Two models' shared policies, each widened to the cells of both."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

from ..._errors import InputError
from ..model.cell import Cell
from ..model.insurance import Policy
from ..model.insurance_programme import build_programme
from ..model.labels import select_cells

type _Insured = tuple[Sequence[Cell], Sequence[Policy]]


def widened(own: _Insured, other: _Insured) -> tuple[Policy, ...]:
    """The `own` policies by name, each with the names of its cells.

    A cell that only the `other` model has belongs to the policies of the same names as there, and
    brings those that cover no cell in common. So a cell that joins a policy is no change of cover.
    """
    ours, theirs = (_members(*side) for side in (own, other))
    names = {cell.name for cell in own[0]}
    cells = [*own[0], *(cell for cell in other[0] if cell.name not in names)]
    found = {policy.name: _over(policy, ours[policy.name]) for policy in own[1]}
    for policy in sorted(other[1], key=lambda policy: policy.name):
        lacking = theirs[policy.name] - names
        if policy.name in found and lacking:
            wider = _over(found[policy.name], ours[policy.name] | lacking)
        elif lacking == theirs[policy.name]:
            wider = _over(policy, lacking)
        else:
            continue
        with suppress(InputError):  # it may overlap the other cover of those cells
            build_programme(cells, (found | {policy.name: wider}).values())
            found[policy.name] = wider
    return tuple(found[name] for name in sorted(found))


def _members(cells: Sequence[Cell], policies: Sequence[Policy]) -> dict[str, set[str]]:
    return {p.name: {cell.name for cell in select_cells(cells, p.cells, p.where)} for p in policies}


def _over(policy: Policy, names: Collection[str]) -> Policy:
    return replace(policy, cells=sorted(names), where=None)
