"""Expand a `[[group]]` into cells, and pool their severities if `few_losses = "pool"`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._checks import suggest_match
from ..._errors import InputError, Unsupported, add_error_context, capture_warnings
from ..._names import normalize_name
from ...bayes.mcmc.chains import SamplerConfig, spawn_generator
from ...bayes.pooling import DRAWS, Pool, require_pooled
from ...bayes.target.arguments import extend_evidence, init_evidence
from ...bayes.target.evidence import Evidence
from ...distributions import SAMPLED
from ...fitting import Fit
from ...lossfile.text import quote_cell
from ...modelfile.loss_keys import FileTable
from ...modelfile.schema import CellTable, GroupTable, check_cell_count
from ...modelfile.validation import to_list
from .cell_data import CellData, get_sample_options
from .context import Context
from .input_checks import warn_of_copied_limits

# Normalized column -> normalized label -> (original spelling, label tuples of matching cells).
type _LabelIndex = dict[str, dict[str, tuple[str, set[tuple[str, ...]]]]]


def expand_group(group: GroupTable, context: Context, title: str | None = None) -> list[CellTable]:
    """Return the group's cell tables, sorted by their labels.

    If `title` is set, warn when an annual limit is copied to several cells.
    """
    combinations = find_label_combinations(group.losses, group.by, context)
    index: _LabelIndex = {normalize_name(column): {} for column in group.by}
    for labels in combinations:
        for column, label in zip(group.by, labels, strict=True):
            by_label = index[normalize_name(column)]
            by_label.setdefault(normalize_name(label), (label, set()))[1].add(labels)
    overrides: dict[tuple[str, ...], list[dict[str, Any]]] = {labels: [] for labels in combinations}
    for number, override in enumerate(group.override, 1):
        with add_error_context(f"override {number}"):
            where = override["where"]
            for labels in _select_cells(index, where) if where else combinations:
                overrides[labels].append(override)
    tables = []
    # The location of each `insurance` key -> the cells that inherit it.
    copies: dict[str, list[CellTable]] = {}
    locations = {id(item): f", override {number}" for number, item in enumerate(group.override, 1)}
    for labels in combinations:
        name = " / ".join([group.name, *labels] if group.name else labels)
        table = group.build_cell_table(name, overrides[labels])
        assert table.losses is not None
        losses = filter_by_labels(table.losses, group.by, labels)
        cell_labels = table.labels
        for column, label in zip(group.by, labels, strict=True):
            cell_labels |= {column: label}
        tables.append(table.model_copy(update={"losses": losses, "labels": cell_labels}))
        sources = [locations[id(item)] for item in overrides[labels] if "insurance" in item]
        copies.setdefault(sources[-1] if sources else "", []).append(table)
    for location, inheritors in copies.items() if title else ():
        warn_of_copied_limits(inheritors[0].insurance, len(inheritors), f"{title}{location}")
    return tables


def filter_by_labels[AnyFile: FileTable](
    table: AnyFile, by: Sequence[str], labels: Sequence[str]
) -> AnyFile:
    """Return a copy of `table` that selects the rows with `labels` in the columns `by`."""
    where = {column: [label] for column, label in zip(by, labels, strict=True)}
    return table.model_copy(update={"where": table.where | where})


def find_label_combinations(
    table: FileTable, by: Sequence[str], context: Context
) -> list[tuple[str, ...]]:
    """Return the sorted label combinations of the table's rows in the columns `by`."""
    combinations = context.reader.find_groups(table.file, table.to_reader_arguments(), by)
    check_cell_count(len(combinations))
    return combinations


def _select_cells(index: _LabelIndex, where: dict[str, Any]) -> set[tuple[str, ...]]:
    """Return the cells that an override's `where` selects. An empty selection is an error."""
    by_column = []
    for column, requested in where.items():
        by_label = index[normalize_name(column)]
        for value in to_list(requested):
            if normalize_name(value) not in by_label:
                hint = suggest_match(str(value), (label for label, _ in by_label.values()))
                raise InputError(f"no cell has {column} {quote_cell(value)}; {hint}")
        labels = set(map(normalize_name, to_list(requested)))
        by_column.append({cell for label in labels for cell in by_label[label][1]})
    if not (selected := set.intersection(*by_column)):
        raise InputError("no cell has all the values in its where")
    return selected


@dataclass(frozen=True)
class PoolMember:
    """A cell's pool, its `labels` in that pool, and the pool's size."""

    pool: Pool
    labels: tuple[str, ...]
    cell_count: int
    loss_count: int

    def fit(self, data: CellData) -> Fit:
        return self.pool.fit(self.labels, _build_evidence(data), data.rng)


def find_pool_member(data: CellData, group: GroupTable | None) -> PoolMember | None:
    """Return the cell's membership of a pool, or None if it is estimated separately."""
    if group is None or group.few_losses != "pool":
        return None
    member = sample_pools(group, data.context.pool_context).get(
        (data.table.name, _get_pool_key(data))
    )
    if member is not None:
        data.shared_severity = "pooled"
        size = f"{member.cell_count} cells with {member.loss_count:,} losses"
        data.notes.append(f"severity pooled among {size}")
    return member


def _get_pool_key(data: CellData) -> str | None:
    """Return the key that the cells of one pool share, or None if the cell cannot be pooled."""
    table, severity = data.table, data.table.severity
    if severity.family not in SAMPLED or severity.method or table.previous is not None:
        return None
    if data.build_specified_severity() is not None:
        return None
    return repr((severity.family, sorted(severity.parameters.items())))


def _build_evidence(data: CellData) -> Evidence:
    severity = data.table.severity
    assert data.losses is not None
    with add_error_context("severity"):
        model = init_evidence(
            severity.kind, None, threshold=data.threshold or None, fixed=severity.parameters
        )
        return extend_evidence(model, data.amounts, **get_sample_options(data.losses))


def _build_sampler_config(
    group: GroupTable, tables: list[CellTable], context: Context
) -> SamplerConfig:
    sampler = group.sampler
    if sampler.method != "auto" or sampler.start is not None:
        raise Unsupported("a pool has a sampler of its own", "set only draws, warmup and chains")
    for table in tables:
        if table.sampler != sampler and not (table.scenario or table.external or table.prior):
            raise InputError(f"cell {table.name!r} is sampled with its pool: set sampler for all")
    draws = sampler.draws if "draws" in sampler.model_fields_set else DRAWS
    return SamplerConfig.from_arguments(
        "auto", draws, sampler.warmup, sampler.chains, context.n_jobs
    )


def sample_pools(group: GroupTable, context: Context) -> dict[tuple[str, str | None], PoolMember]:
    """Sample the group's pools, once per context. Return the members by (cell name, pool key)."""
    if id(group) in context.pools:
        return context.pools[id(group)]
    with add_error_context('few_losses = "pool"'):
        if group.severity.missing_parameters:
            require_pooled(group.severity.family)
        if group.severity.method:
            raise InputError("severity: method applies only to an unpooled fit: leave it out")
    by_pool: dict[str, dict[tuple[str, ...], CellData]] = {}
    evidence: dict[tuple[str, ...], Evidence] = {}
    for table in expand_group(group, context):
        # Discard the warnings: `build_cell` emits them later.
        with add_error_context(f"cell {table.name!r}", table.name), capture_warnings():
            data = CellData(table, context)
            assert table.losses is not None
            labels = tuple(str(table.losses.where[column]) for column in group.by)
            if (pool_id := _get_pool_key(data)) is not None:
                by_pool.setdefault(pool_id, {})[labels], evidence[labels] = (
                    data,
                    _build_evidence(data),
                )
    members: dict[tuple[str, str | None], PoolMember] = {}
    for pool_id, cells in (
        (pool_id, cells) for pool_id, cells in by_pool.items() if len(cells) > 1
    ):
        tables = [data.table for data in cells.values()]
        with add_error_context(f"the pool of {len(cells)} {tables[0].severity.family} cells"):
            rng = spawn_generator(context.create_rng(f"pool of {tables[0].name}"))
            pool = Pool(
                {key: evidence[key] for key in cells},
                _build_sampler_config(group, tables, context),
                rng,
            )
        loss_count = sum(len(data.amounts) for data in cells.values())
        for labels, data in cells.items():
            members[data.table.name, pool_id] = PoolMember(pool, labels, len(cells), loss_count)
    context.pools[id(group)] = members
    return members
