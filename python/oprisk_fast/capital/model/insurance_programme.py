"""A model's shared policies, resolved against its cells and validated together."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from ..._errors import InputError, add_error_context
from .cell import Cell
from .insurance import Insurance, Policy
from .labels import Labelled, check_count, select_cells, to_tuple
from .shared_layer import SHARE_TOLERANCE, SharedLayer, normalize_insurer

# The compound kernel's maximum number of layers.
MAX_POLICIES = 100


class InsuranceProgramme(NamedTuple):
    policies: tuple[Policy, ...] = ()
    layers: tuple[SharedLayer, ...] = ()

    def get_layers(self, cell: int) -> tuple[SharedLayer, ...]:
        """Return the layers of cell index `cell`, in the order of its kernel's claim series."""
        return tuple(layer for layer in self.layers if cell in layer.cells)

    def get_cell_indices(self, policy: Policy) -> tuple[int, ...]:
        return next(layer.cells for layer in self.layers if policy in layer.policies)

    def attach_layers(self, cells: Sequence[Cell]) -> tuple[Cell, ...]:
        """Return the cells as the engines take them, each with its shared layers."""
        return tuple(with_layers(cell, self.get_layers(index)) for index, cell in enumerate(cells))


def with_layers(cell: Cell, layers: tuple[SharedLayer, ...]) -> Cell:
    if layers == cell._layers:
        return cell
    duplicate = copy.copy(cell)
    vars(duplicate).update(_layers=layers)
    return duplicate


def as_policies(policies: Policy | Iterable[Policy] | None) -> tuple[Policy, ...]:
    """Return `policies` as a tuple, with every check that does not depend on the cells."""
    policy_tuple = () if policies is None else to_tuple(policies, ())
    if not all(isinstance(policy, Policy) for policy in policy_tuple):
        raise InputError(f"policies must be a Policy or a list of them, not {policies!r:.200}")
    check_count("policies", len(policy_tuple), MAX_POLICIES)
    names: set[str] = set()
    insurers: dict[str, Policy] = {}
    for policy in policy_tuple:
        if policy.name in names:
            raise InputError(f"two policies are named {policy.name!r}")
        names.add(policy.name)
        insurer = normalize_insurer(policy)
        first = insurers.setdefault(insurer, policy) if insurer else policy
        if first.default_probability != policy.default_probability:
            raise InputError(
                f"insurer {policy.insurer!r} has a default_probability of "
                f"{first.default_probability:.12g} in policy {first.name!r} and of "
                f"{policy.default_probability:.12g} in policy {policy.name!r}: an insurer "
                "defaults on all its policies together, so the values must be equal"
            )
    return policy_tuple


class Insurable(Labelled, Protocol):
    """A cell, or its table in a model file."""

    @property
    def insurance(self) -> Sequence[Insurance]: ...


def build_programme(
    cells: Sequence[Insurable], policies: Policy | Iterable[Policy] | None
) -> InsuranceProgramme:
    policy_tuple = as_policies(policies)
    cell_indices = {cell.name: index for index, cell in enumerate(cells)}
    by_layer: dict[tuple[tuple[int, ...], tuple[float, ...]], list[Policy]] = {}
    by_cell: dict[int, list[Policy]] = {}
    for policy in policy_tuple:
        with add_error_context(f"policy {policy.name!r}"):
            members = select_cells(cells, policy.cells, policy.where)
        selected = sorted({cell_indices[cell.name] for cell in members})
        by_layer.setdefault((tuple(selected), policy._per_loss_terms), []).append(policy)
        for index in selected:
            by_cell.setdefault(index, []).append(policy)
    for index, cell_policies in by_cell.items():
        _check_overlap(cells[index], cell_policies)
    layers = (SharedLayer(indices, tuple(group)) for (indices, _), group in by_layer.items())
    return InsuranceProgramme(policy_tuple, tuple(layers))


class _CoveredInterval(NamedTuple):
    start: float
    end: float
    share: float
    title: str


def _check_overlap(cell: Insurable, policies: Sequence[Policy]) -> None:
    """Refuse shares that sum above 1 on any loss interval: each policy sees the gross loss."""
    intervals = [
        _CoveredInterval(*insurance._loss_interval, 1, f"its own insurance {number}")
        for number, insurance in enumerate(cell.insurance, 1)
    ]
    for policy in policies:
        note = ", a franchise that pays from 0" * policy.franchise
        title = f"policy {policy.name!r} (share {policy.share:.12g}{note})"
        intervals.append(_CoveredInterval(*policy._loss_interval, policy.share, title))
    for start in sorted({interval.start for interval in intervals}):
        # 0.1 + 0.2 is a little over 0.3.
        active = [x for x in intervals if x.start <= start * (1 + 1e-14) < x.end]
        if (shares := sum(interval.share for interval in active)) > 1 + SHARE_TOLERANCE:
            end = min(interval.end for interval in active)
            span = f"to {end:,.12g}" if math.isfinite(end) else "up"
            *titles, last = (interval.title for interval in active)
            raise InputError(
                f"insurance layers overlap in cell {cell.name!r}: {', '.join(titles)} and {last} "
                f"cover losses from {start:,.12g} {span}, and their shares add up to "
                f"{shares:.12g}, which is above 1",
                cell=cell.name,
            )
