"""The keys of a model file."""

import inspect
from typing import Annotated, Any, Literal, NamedTuple, Self

import pydantic
from pydantic import AfterValidator, Field, PlainValidator

from .._checks import validate_choice, validate_level
from .._errors import InputError, add_error_context
from .._names import normalize_name
from ..capital import Appetite, Dependence, Insurance, Variant
from ..capital.model.answers import Answers
from ..capital.model.cell import MAX_CELLS
from ..capital.model.labels import Labels
from ..capital.model.variant import check_variant_names
from ..capital.results.capital_allocation import RULES
from ..capital.results.result import LEVELS
from ..capital.simulation import MAX_YEARS, METHODS
from .bayes_keys import BayesKeys
from .dependence_keys import DependenceKeys
from .family_keys import FrequencyTable, SeverityTable
from .insurance_keys import CellPolicies, SharedPolicies
from .loss_keys import Accept, LossesTable, Where
from .measure_keys import MeasuresTable
from .validation import (
    MAX_LENGTH_1000,
    Integer,
    OneOrMany,
    Positive,
    TomlTable,
    make_validator,
    to_list,
    validate_table,
)
from .workshop_keys import WorkshopTable

FORMAT = 1
_Levels = Annotated[OneOrMany[float], Field(min_length=1), MAX_LENGTH_1000]
_Text = Annotated[str, MAX_LENGTH_1000]


class VariantTable(TomlTable):
    """The arguments of `Variant`, which validates those that are typed `Any` here."""

    name: Annotated[str, Field(min_length=1), MAX_LENGTH_1000]
    cells: OneOrMany[str] | None = None
    where: Where | None = None
    frequency_factor: Any = None
    severity_factor: Any = None
    drop_largest: Any = None
    add_loss: Any = None
    threshold: Any = None
    dependence: DependenceKeys | None = None
    policy: SharedPolicies | None = None

    @pydantic.model_validator(mode="after")
    def _check_keys(self) -> Self:
        try:
            self.to_variant(None if self.dependence is None else Dependence("comonotonic"))
        except InputError as error:
            # The location in the model file already names the variant.
            raise InputError(str(error).removeprefix(f"{error.location}: ")) from None
        return self

    def to_variant(self, dependence: Dependence | None) -> Variant:
        """Build the variant. `dependence` is the resolved one, with any correlation sheet read."""
        keys: dict[str, Any] = dict(self) | {"dependence": dependence}
        return Variant(**keys)


def _check_variant_names(tables: list[VariantTable]) -> list[VariantTable]:
    check_variant_names([table.name for table in tables])
    return tables


type Variants = Annotated[OneOrMany[VariantTable], AfterValidator(_check_variant_names)]


def _check_years(years: int) -> int:
    if years > MAX_YEARS:
        raise InputError(f"{years:,} is too many; the limit is {MAX_YEARS:,}", kind="too-large")
    return years


def _check_levels(levels: list[float]) -> list[float]:
    return list(dict.fromkeys(validate_level(value, "a level") for value in levels))


def _check_rule(rule: str) -> str:
    return validate_choice("rule", rule, RULES)


def _check_labels(labels: Labels, by: list[str]) -> None:
    for column in (column for column in by if column in labels):
        raise InputError(f"labels: {column!r} is in by, so each cell has that label from its rows")


class RunTable(TomlTable):
    years: Annotated[Integer, Field(ge=1), AfterValidator(_check_years)] | None = None
    seed: Annotated[Integer, Field(ge=0)] | None = None
    levels: Annotated[_Levels, AfterValidator(_check_levels)] = [*LEVELS]
    method: Annotated[
        str, AfterValidator(lambda name: validate_choice("method", name, METHODS))
    ] = "auto"
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    relief_cap: Annotated[float, Field(ge=0, le=1)] = 0.2
    allocate_by: OneOrMany[_Text] | None = None
    allocation_rule: Annotated[str, AfterValidator(_check_rule)] = "auto"
    unit: _Text | None = None
    uncertainty: bool = True
    accept: Accept = []


class CellKeys(BayesKeys):
    """The keys common to `[[cell]]` and `[[group]]`."""

    estimate: Literal["mle", "bayes"] = "mle"
    losses: LossesTable | None = None
    frequency: FrequencyTable
    severity: SeverityTable
    extrapolate: bool = False
    accept: Accept = []
    insurance: CellPolicies = []
    labels: Annotated[Labels, PlainValidator(Labels)] = Labels()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_key_locations(cls, raw: Any) -> Any:
        """Detect misplaced keys: TOML assigns a key to the last header, whatever its indent."""
        if not isinstance(raw, dict):
            return raw
        for key in sorted(raw.keys() & inspect.signature(Insurance).parameters.keys()):
            raise InputError(f"{key!r} belongs in a policy: put [[cell.insurance]] above it")
        policies = raw.get("insurance")
        for policy in policies if isinstance(policies, list) else [policies]:
            for key in sorted(policy.keys() & cls.list_keys()) if isinstance(policy, dict) else ():
                raise InputError(f"{key!r} is no term of a policy: move it above the policy")
        if isinstance(raw.get("severity"), dict) and "threshold" in raw["severity"]:
            raise InputError("severity: unknown key 'threshold' here: it belongs in 'losses'")
        return raw

    @pydantic.model_validator(mode="after")
    def _check_estimate(self) -> Self:
        if self.estimate == "mle":
            for key in sorted(self.model_fields_set & set(BayesKeys.model_fields)):
                misplaced = "; otherwise it belongs in 'losses'" * (key in LossesTable.list_keys())
                raise InputError(f'{key} needs estimate = "bayes"{misplaced}')
            for key, table in (("frequency", self.frequency), ("severity", self.severity)):
                if self.losses is None and (missing := table.missing_parameters):
                    raise InputError(
                        f"{key}: {table.family} needs {' and '.join(missing)}; "
                        "or give the cell losses to fit it to"
                    )
        return self


class CellTable(CellKeys):
    name: Annotated[_Text, Field(min_length=1)]


class Origin(NamedTuple):
    """The row of a workshop's sheet that a cell comes from."""

    file: str
    sheet: str | None
    row: int
    answers: Answers


class ScenarioCellTable(CellTable):
    """A cell generated from a row of a workshop's sheet; it never appears in a model file."""

    origin: Annotated[Origin, PlainValidator(Origin._make), Field(exclude=True, repr=False)]


class GroupTable(CellKeys):
    """One cell for each combination of values in the columns `by`."""

    name: _Text | None = None
    losses: LossesTable
    by: Annotated[OneOrMany[str], Field(min_length=1), MAX_LENGTH_1000]
    min_losses: Annotated[Integer, Field(ge=0)] = 10
    few_losses: Literal["error", "borrow", "pool"] = "error"
    override: Annotated[OneOrMany[dict[str, Any]], MAX_LENGTH_1000] = []
    _shared: dict[str, Any]

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _store_shared_keys(cls, raw: Any, validate: Any) -> Self:
        group = validate(raw)
        # Store validated values to avoid revalidation. `losses` stays raw, for merging overrides.
        shared = {key: getattr(group, key) for key in CellKeys.list_keys() if key in raw}
        group._shared = shared | {"losses": raw["losses"]}  # noqa: SLF001
        columns = dict.fromkeys(map(normalize_name, group.by))
        _check_labels(group.labels, group.by)
        for number, override in enumerate(group.override, 1):
            with add_error_context(f"override {number}"):
                where = validate_table(
                    _Selector, {k: v for k, v in override.items() if k == "where"}
                )
                for column in map(normalize_name, where.where):
                    if column not in columns:
                        validate_choice("column", column, columns)
                _check_labels(group.build_cell_table("any", [override]).labels, group.by)
        return group

    def build_cell_table(self, name: str, overrides: list[dict[str, Any]]) -> CellTable:
        """Return a cell's table: the shared keys, each replaced by the last override to set it."""
        raw = {"name": name, **self._shared}
        for override in overrides:
            losses = override.get("losses", {})
            if not isinstance(losses, dict) or {"file", "sheet", "where"} & set(losses):
                raise InputError("losses must be a table without file, sheet or where")
            with add_error_context("labels"):
                labels = Labels(raw.get("labels")) | override.get("labels", {})
            raw |= {key: value for key, value in override.items() if key != "where"} | {
                "losses": raw["losses"] | losses,
                "labels": labels,
            }
        return validate_table(CellTable, raw)


class _Selector(TomlTable):
    where: Where


class BaselTable(TomlTable):
    business_indicator: Positive
    euros_per_unit: Positive
    annual_losses: list[Annotated[float, Field(ge=0)]] | None = None
    use_losses: bool = True
    loss_floor: Annotated[float, Field(ge=0)] | None = None


class ModelTable(TomlTable):
    format: int = FORMAT
    run: RunTable = Field(default_factory=RunTable)
    cell: OneOrMany[CellTable] = []
    group: OneOrMany[GroupTable] = []
    workshop: OneOrMany[WorkshopTable] = []
    dependence: DependenceKeys | None = None
    variant: Variants = []
    policy: SharedPolicies = []
    basel: BaselTable | None = None
    measures: MeasuresTable = Field(default_factory=MeasuresTable)
    appetite: Annotated[Appetite, make_validator(Appetite)] | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_format_and_size(cls, raw: Any) -> Any:
        # Runs before key validation, because a later format may have unknown keys.
        if raw.get("format", FORMAT) != FORMAT:
            raise InputError(f"format is {raw['format']!r}, but this release reads format {FORMAT}")
        # A lower bound: each group and workshop yields at least one cell.
        kinds = ("cell", "group", "workshop")
        check_cell_count(sum(len(to_list(raw.get(key, []))) for key in kinds))
        return raw

    @pydantic.model_validator(mode="after")
    def _check_cells(self) -> Self:
        if not (self.cell or self.group or self.workshop):
            raise InputError("there are no cells: add a [[cell]], a [[group]] or a [[workshop]]")
        return self


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"there are {count:,} cells; the limit is {MAX_CELLS:,}", kind="too-large")
