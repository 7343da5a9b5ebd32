"""The keys of `[measures]`, each named after the corresponding Python function or method."""

from typing import Annotated, Any, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from .._checks import validate_choice
from .._errors import InputError
from ..capital.analysis.premiums import PRINCIPLES
from .validation import Integer, OneOrMany, Positive, TomlTable

type _Amount = Annotated[float, Field(ge=0)]
_MAX_LENGTH_100 = Field(max_length=100)


class PartialMomentTable(TomlTable):
    amount: _Amount
    order: Positive = 1


def _expand_amount(value: Any) -> Any:
    return value if isinstance(value, dict) else {"amount": value}


class SpectrumTable(TomlTable):
    # Beyond these bounds the weight function is too concentrated near level 1 to tabulate.
    exponential: Annotated[float, Field(gt=0, le=1e9)] | None = None
    proportional_hazard: Annotated[float, Field(ge=0.25, le=1)] | None = None

    @pydantic.model_validator(mode="after")
    def _check_single_key(self) -> Self:
        if len(self.model_fields_set) != 1:
            raise InputError("give either exponential or proportional_hazard")
        return self


class PremiumTable(TomlTable):
    principle: Annotated[
        str, AfterValidator(lambda name: validate_choice("principle", name, PRINCIPLES))
    ]
    loading: _Amount


class RuinTable(TomlTable):
    reserve: _Amount
    income: _Amount
    horizon: Positive
    paths: Annotated[Integer, Field(ge=1)] = 100_000


type _PartialMoment = Annotated[PartialMomentTable, BeforeValidator(_expand_amount)]


class MeasuresTable(TomlTable):
    std: bool = False
    unexpected_loss: bool = False
    exceedance_probability: Annotated[OneOrMany[_Amount], _MAX_LENGTH_100] = []
    upper_partial_moment: Annotated[OneOrMany[_PartialMoment], _MAX_LENGTH_100] = []
    spectral: Annotated[OneOrMany[SpectrumTable], _MAX_LENGTH_100] = []
    premium: Annotated[OneOrMany[PremiumTable], _MAX_LENGTH_100] = []
    ruin_probability: RuinTable | None = None
    by_cell: bool = False
