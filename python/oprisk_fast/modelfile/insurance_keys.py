"""The insurance keys: `[[cell.insurance]]`, and the `[[policy]]` tables that cells share."""

from typing import Annotated

from pydantic import AfterValidator

from ..capital import Insurance, Policy
from ..capital.model.insurance import check_layers
from ..capital.model.insurance_programme import as_policies
from .validation import MAX_LENGTH_1000, OneOrMany, make_validator


def _check_policies(policies: list[Insurance]) -> list[Insurance]:
    check_layers(policies)
    return policies


type CellPolicies = Annotated[
    OneOrMany[Annotated[Insurance, make_validator(Insurance)]],
    MAX_LENGTH_1000,
    AfterValidator(_check_policies),
]
type SharedPolicies = Annotated[
    OneOrMany[Annotated[Policy, make_validator(Policy)]],
    AfterValidator(lambda items: [*as_policies(items)]),
]
