"""What every distribution shares: declared parameters, immutability, equality and a repr."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import FloatArray, check_memory, validate_float, validate_integer
from .._errors import InputError
from .sampler_spec import SamplerSpec


@dataclass(frozen=True)
class Support:
    """The values that one numeric parameter may take."""

    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    is_integer: bool = False
    infinite: bool = False

    @property
    def positive(self) -> bool:
        return 0 in (self.above, self.at_least)

    def check(self, name: str, value: Any) -> float:
        bounds = {"above": self.above, "at_least": self.at_least, "at_most": self.at_most}
        number = validate_float(name, value, infinite=self.infinite, **bounds)
        return validate_integer(name, number) if self.is_integer else number


REAL = Support()
POSITIVE = Support(above=0)
NOT_NEGATIVE = Support(at_least=0)
PROBABILITY = Support(at_least=0, at_most=1)


@dataclass(frozen=True)
class Description:
    """A family and its parameters: numbers, lists or descriptions, and None for an open bound."""

    family: str
    parameters: dict[str, Any]


class Family(ABC):
    """An immutable distribution.

    `_supports` names the parameters in order. A parameter that is not one number has the support
    None, and its class checks it.
    """

    family: ClassVar[str]
    _supports: ClassVar[dict[str, Support | None]]
    # The name under which the kernels know the family, if they do.
    _code: ClassVar[str | None] = None
    # False for a family whose parameters can only be specified, for example by an expert.
    _estimable: ClassVar[bool] = True
    _values: dict[str, Any]

    def __init__(self, *values: Any) -> None:
        pairs, owner = zip(self._supports.items(), values, strict=True), type(self).__name__
        self._store({k: rule.check(f"{owner} {k}", v) if rule else v for (k, rule), v in pairs})

    def _store(self, values: dict[str, Any]) -> None:
        # The negative binomial's parameter `mean` must not hide the method.
        vars(self).update({k: v for k, v in values.items() if k != "mean"}, _values=values)

    @classmethod
    def _make_batch(cls, **parameters: Any) -> Self:
        """An unchecked instance, whose parameters may be arrays with one value for each draw."""
        defaults = cls.__init__.__defaults__ or ()
        values = dict(zip(reversed(cls._supports), reversed(defaults), strict=False)) | parameters
        batch = cls.__new__(cls)
        batch._store({name: values[name] for name in cls._supports})
        return batch

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name, in the order that the class takes them."""
        return dict(self._values)

    def _describe(self) -> Description:
        return Description(self.family, {k: _to_plain(v) for k, v in self._arguments().items()})

    @abstractmethod
    def _build_spec(self) -> SamplerSpec: ...

    def _arguments(self) -> dict[str, Any]:
        return self._values

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"

    def _key(self) -> tuple[Any, ...]:
        values = self._arguments().values()
        return type(self), *(v.tobytes() if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name}: {type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


def describe(distribution: Family) -> Description:
    return distribution._describe()


def take_rows(batch: Any, rows: Any) -> Any:
    """Index the array parameters of `batch` by `rows`, recursively. Scalars are unchanged."""
    if isinstance(batch, tuple):
        return tuple(take_rows(item, rows) for item in batch)
    if isinstance(batch, np.ndarray):
        return batch[rows] if batch.ndim else batch
    if not isinstance(batch, Family) or getattr(batch, "_shape", None) == ():
        return batch
    subset = batch._make_batch(**{k: take_rows(v, rows) for k, v in batch._values.items()})
    vars(subset).update({k: v for k, v in vars(batch).items() if k == "max_loss"})
    return subset


def get_supports(family: type[Family]) -> dict[str, Support | None]:
    return family._supports


def is_estimable(family: type[Family]) -> bool:
    return family._estimable


def _to_plain(value: Any) -> Any:
    if isinstance(value, Family):
        return value._describe()
    if isinstance(value, tuple):
        return [_to_plain(item) for item in value]
    return None if value == np.inf else value


def as_float_array(values: ArrayLike) -> FloatArray:
    """The argument of a distribution function as floats."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"a distribution function takes numbers: {error}") from None


def to_scalar(values: Any) -> Any:
    """A float for a scalar, else the array."""
    return float(values) if np.ndim(values) == 0 else values


def validate_size(size: Any) -> tuple[int, ...]:
    """The checked shape of a sample that fits in memory."""
    lengths = size if isinstance(size, tuple) else (size,)
    shape = tuple(validate_integer("size", length) for length in lengths)
    check_memory("the sample", 8 * float(np.prod(shape, dtype=np.float64)))
    return shape
