"""The keys that name a loss file and say how to read it."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from .._errors import InputError
from ..lossfile.questions import validate_accept
from ..lossfile.reader_options import validate_option
from .validation import Integer, OneOrMany, Positive, TomlTable


def _check_path(file: str) -> str:
    if re.search(r"[\x00-\x1f]", file):
        raise InputError(f"{file!r} holds a control character: write paths with / in place of \\")
    return file


def _check_label(label: Any) -> Any:
    if isinstance(label, dict | list):
        raise InputError(f"must be text or a number, not {label!r}")
    return label


def _validate_reader_option(value: Any, info: ValidationInfo) -> Any:
    key = str(info.field_name)
    try:
        validate_option(key, value)
    except InputError as error:
        # The location in the model file names the key already.
        raise InputError(re.sub(f"^{key}:? ", "", str(error))) from None
    return value


Option = Annotated[Any, AfterValidator(_validate_reader_option)]
Path = Annotated[str, Field(min_length=1), AfterValidator(_check_path)]
Label = Annotated[Any, BeforeValidator(_check_label)]
Where = dict[str, OneOrMany[Label]]
Accept = Annotated[OneOrMany[str], AfterValidator(lambda kinds: list(validate_accept(kinds)))]


class FileTable(TomlTable):
    """A loss file and how to read it: the arguments of `read_losses`."""

    file: Path
    threshold: Option = None
    amount: str | None = None
    date: str | None = None
    sheet: Label = None
    where: Where = Field(default_factory=dict)
    years: Positive | None = None
    start: Label = Field(None, alias="from")
    end: Label = Field(None, alias="to")
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    header_row: Annotated[Integer, Field(ge=0)] | None = None
    skip: Option = None
    negate: bool = False
    exclude: Where = Field(default_factory=dict)
    event: str | None = None
    recovery: str | None = None
    currency: Option = None
    index: Option = None
    scale: Positive = 1
    censored_at: Option = None
    year_starts: Annotated[Integer, Field(ge=1, le=12)] = 1
    duplicates: Option = None
    event_amount: Option = None
    label_map: Option = None

    def to_reader_arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in FileTable.model_fields if name != "file"}


class LossesTable(FileTable):
    """A cell's internal losses. `firms` is the number of similar firms that the file covers."""

    firms: Positive = 1
