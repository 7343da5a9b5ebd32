"""A named change to a model."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from ..._checks import validate_float, validate_integer
from ..._errors import InputError, add_error_context
from ..._names import normalize_name
from .dependence import Dependence
from .insurance import Policy
from .insurance_programme import as_policies
from .labels import check_count, to_tuple, validate_text

MAX_VARIANTS = 1000
LOSS_DATA_FIELDS = ("drop_largest", "add_loss", "threshold")
_CELL_FIELDS = ("frequency_factor", "severity_factor", *LOSS_DATA_FIELDS)
_CHANGE_FIELDS = (*_CELL_FIELDS, "dependence", "policy")


@dataclass(frozen=True, repr=False)
class Variant:
    """A what-if, for the `variants` of `simulate` and of `Model.run`.

    It is run on the same random numbers as the model, so that a small change has a small error.
    The changes to losses come first; they need a model file, whose cells are estimated again.

    Parameters
    ----------
    name
        Names the variant in results.
    cells, where
        The names of the cells to change, or the labels that they have. With neither, every cell.
    frequency_factor
        Multiplies each cell's mean count. 0 takes the cells away.
    severity_factor
        Multiplies every loss. Policies and `max_loss` stay where they are.
    drop_largest
        How many of the largest losses, over all these cells together, to remove.
    add_loss
        An amount, or several, that joins the losses of one cell, in the model's unit.
    threshold
        Replaces the `threshold` of the cells' losses.
    dependence
        Replaces the model's.
    policy
        Policies that replace all of the model's shared ones; `[]` takes those away. The cells' own
        `insurance` stays.

    Examples
    --------
    >>> import oprisk_fast as op
    >>> fraud = op.Cell("fraud", op.Poisson(20), op.Lognormal(0, 2))
    >>> more = op.Variant("more", cells=["fraud"], frequency_factor=1.2)
    >>> result = op.simulate(fraud, method="fft", variants=[more], rng=1)
    >>> round(result.variants["more"].change().capital.value / result.capital(), 1)
    0.1
    """

    name: str
    _: KW_ONLY
    cells: Sequence[str] | None = None
    where: Mapping[str, Any] | None = field(default=None, hash=False)
    frequency_factor: float | None = None
    severity_factor: float | None = None
    drop_largest: int | None = None
    add_loss: float | Sequence[float] | None = None
    threshold: float | None = None
    dependence: Dependence | None = None
    policy: Sequence[Policy] | None = None

    def __post_init__(self) -> None:
        validate_text("a variant's name", self.name)
        with add_error_context(f"variant {self.name!r}"):
            specified = self._specified
            vars(self).update({key: _validate_field(key, specified[key]) for key in specified})
            if specified.keys().isdisjoint(_CHANGE_FIELDS):
                raise InputError(f"it changes nothing: give one of {', '.join(_CHANGE_FIELDS)}")
            if self.cells is not None and self.where is not None:
                raise InputError("give either cells or where, not both")
            for key in ("cells", "where") if specified.keys().isdisjoint(_CELL_FIELDS) else ():
                if key in specified:
                    raise InputError(
                        f"{key} has no effect on dependence or policy, which replace the whole "
                        f"model's: a policy takes its own {key}"
                    )

    @property
    def _specified(self) -> dict[str, Any]:
        values = {attribute.name: getattr(self, attribute.name) for attribute in fields(self)[1:]}
        return {key: value for key, value in values.items() if value is not None}

    @property
    def _changes_only_policy(self) -> bool:
        return self._specified.keys() == {"policy"}

    def __repr__(self) -> str:
        changes = "".join(f", {key}={value!r}" for key, value in self._specified.items())
        return f"Variant({self.name!r}{changes})"


def _validate_field(key: str, value: Any) -> Any:
    match key:
        case "cells":
            return tuple(getattr(cell, "name", cell) for cell in to_tuple(value))
        case "frequency_factor" | "threshold":
            return validate_float(key, value, at_least=0)
        case "severity_factor":
            return validate_float(key, value, at_least=1e-12, at_most=1e12)
        case "drop_largest":
            return validate_integer(key, 1 if value is True else value, at_least=1)
        case "add_loss" if to_tuple(value):
            return tuple(validate_float(key, amount, above=0) for amount in to_tuple(value))
        case "where" if isinstance(value, Mapping):
            return dict(value)
        case "dependence" if isinstance(value, Dependence):
            return value
        case "policy":
            return as_policies(value)
    expected = {
        "add_loss": "an amount, or a list of amounts",
        "where": "pairs of labels and values",
        "dependence": "a Dependence",
    }
    raise InputError(f"{key} must be {expected[key]}, not {value!r:.60}")


def as_variants(variants: Variant | Iterable[Variant] | None) -> tuple[Variant, ...]:
    """Validate None, one variant or several with unique names, and return them as a tuple."""
    variant_tuple = () if variants is None else to_tuple(variants)
    if not all(isinstance(variant, Variant) for variant in variant_tuple):
        raise InputError(f"variants must be a list of Variant objects, not {variants!r:.200}")
    check_variant_names([variant.name for variant in variant_tuple])
    return variant_tuple


def check_variant_names(names: Sequence[str]) -> None:
    check_count("variants", len(names), MAX_VARIANTS)
    counts = Counter(map(normalize_name, names))
    for name in (name for name in names if counts[normalize_name(name)] > 1):
        raise InputError(f"two variants are named {name!r}")
